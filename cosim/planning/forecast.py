"""The error that a set of sensors will have on a scenario's network, without simulating it."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats
from cosim.numerics.riccati.solver import Cycle, stack
from cosim.planning.alignments import STEADY, drawn_phases, lattice_phases
from cosim.planning.reduction import Reduction
from cosim.planning.sensors import is_on
from cosim.planning.timetable import Timetable, slips, timetable
from cosim.queueing.models import DelayModel
from cosim.queueing.transit import Routes, Transit
from cosim.routing.layout import Layout
from cosim.scenario.setup import Sensor, Setup

# How many packets, or hops, stand for a network whose delays are random, and for a cycle that is too long.
ROUGH, FINE, FINAL = 16_000, 100_000, 600_000
_SURE, _PATIENCE = 0.0015, 3.0  # the standard error at which a final mean over phases stops, or else the effort


@dataclass(frozen=True)
class Forecast:
    mse: float  # infinite if the error does not settle
    load: float = 0.0  # on the busiest medium
    delay: float = math.nan  # nanoseconds from sample to arrival, on average
    delivery: float = math.nan
    refusal: ScenarioError | None = None  # from a channel that cannot carry these packets at all
    table: Timetable | None = None
    transit: Transit | None = None
    drawn: bool = False  # whether it rests on draws, so that more effort would sharpen it
    varies: bool = False  # whether a packet's delay is random
    parts: tuple["Forecast", ...] = ()  # in continuous time, some of those at single phases of which it is the mean


class Forecaster:
    """Forecasts for variations on one setup's sensors. With `perfect`, each sample gives the whole state exactly.

    Its `tick` is the stated step, or in continuous time a nanosecond.
    """

    def __init__(self, setup: Setup, *, model: DelayModel | None = None, perfect: bool = False) -> None:
        self.setup, self.model, self._perfect, self.tick = setup, model, perfect, setup.grid
        self.layout = Layout(setup)
        self.reduction = Reduction(setup, [] if perfect else list(filter(is_on, setup.sensors)))
        self.riccati = self.reduction.riccati(self.tick)
        self._states = len(setup.model.A)
        self._smaller: dict[bytes, Reduction] = {}  # for candidates that leave sensors out
        self._errors: list[float] = []
        self._last: tuple[object, Timetable] | None = None
        routes = [self.layout.route(sensor.node) for sensor in setup.sensors]
        self.propagation = np.array([sum(link.mean_delay for link in route) for route in routes], dtype=float)
        self.delivery = np.array([self.layout.delivery(sensor.node) for sensor in setup.sensors])
        links = [link for route in routes for link in route]
        self.takes_time = any(link.airtime(1) for link in links)
        self.jitters = any(not isinstance(link.delay, int) for link in links)
        # The effort so far, in about seconds. It is counted and not timed, so that every machine plans alike.
        self.work = 0.0

    def __call__(self, sensors: Sequence[Sensor], effort: int = ROUGH) -> Forecast:
        """The steady mean of the filter's own error, over ticks or over continuous time."""
        if (phased := self._alignments(sensors, effort)) is None:
            return self._forecast(sensors, effort)
        own, apart = max(effort // (math.isqrt(effort) // 16), ROUGH // 2), self.setup.continuous_time
        limit, means, first = self.work + _PATIENCE, list[Floats](), list[Forecast]()
        while phased:
            each = [self._forecast(one, own, apart * (len(means) * len(phased) + i)) for i, one in enumerate(phased)]
            if unsettled := [one for one in each if one.mse == math.inf]:
                return replace(unsettled[0], drawn=True)
            means.append(np.mean([(one.mse, one.delay) for one in each], axis=0))
            first, errors = first or each, np.array(means)[:, 0]
            unsure = len(means) < 4 or errors.std(ddof=1) > _SURE * errors.mean() * math.sqrt(len(means))
            more = apart and effort >= FINAL and self.work < limit and unsure
            phased = self._alignments(sensors, effort, len(means)) if more else None
        mse, delay = np.mean(means, axis=0).tolist()
        parts = tuple(first[:16] if apart else ())
        return replace(first[0], mse=self._tied(mse), delay=delay, table=None, transit=None, drawn=True, parts=parts)

    def carries(self, sensors: Sequence[Sensor]) -> bool:
        """Whether the network has the capacity for these sensors."""
        layout = Layout(replace(self.setup, sensors=tuple(sensors)))
        if self.model:
            return self.model.transit(layout, timetable(self.setup, sensors, 1).handovers()) is not None
        try:
            layout.check()
        except ScenarioError:
            return False
        return max(Routes(layout).loads().values(), default=0.0) <= 1 + 1e-9

    def unloaded(self, sensors: Sequence[Sensor]) -> float:
        """The error if packets neither waited nor took airtime, which no real channel can beat."""
        return self._at_delays(sensors, 0 * self.propagation if self.jitters else self.propagation, self.delivery)

    def lifted(self, sensors: Sequence[Sensor], length: int) -> float:
        """The error predicted `length` ticks ahead from the start of a cycle, with no delay and no loss."""
        table = self._timetable(sensors, ROUGH)
        self.charge(len(table.ticks))
        cycle = self.cycle(sensors, table, np.ones(len(table.ticks)))
        if (steady := self.riccati.solve(cycle)) is None:
            return math.inf
        first, factored = table.ticks == 0, steady.factored
        ahead = cycle.retimed(length, table.ticks[first], table.sensors[first], cycle.delivery[first])
        P = self.riccati.after(self.riccati.root(steady.P, cycle) if factored else steady.P, ahead, factored=factored)
        with np.errstate(over="ignore", invalid="ignore"):
            return self._tied(self.riccati.error(P @ P.T if factored else P))

    def by_sensor(self, sensors: Sequence[Sensor], forecast: Forecast) -> tuple[Floats, Floats]:
        """Each one's mean delay and delivery."""
        if forecast.parts:
            delays, delivery = np.mean([self.by_sensor(sensors, part) for part in forecast.parts], axis=0)
            return delays, delivery
        if not (forecast.table and forecast.transit):
            return np.full(len(sensors), forecast.delay), np.full(len(sensors), forecast.delivery)
        sent = forecast.table.sensors
        counts = np.maximum(np.bincount(sent, minlength=len(sensors)), 1)
        delays = np.bincount(sent, _mean_delays(forecast.table, forecast.transit), len(sensors)) / counts
        return delays, np.bincount(sent, forecast.transit.delivery, len(sensors)) / counts

    def continuous(self, sensors: Sequence[Sensor], forecast: Forecast) -> float:
        """The mean over continuous time, if every packet of a sensor took its mean delay."""
        if self.setup.model.discrete or forecast.refusal or not math.isfinite(forecast.delay):
            return math.nan if self.setup.model.discrete else math.inf
        delays, delivery = self.by_sensor(sensors, forecast)
        if self.setup.continuous_time:
            if not (self.takes_time or forecast.varies):
                return forecast.mse
            return self._at_delays(sensors, delays - [sensor.processing_delay for sensor in sensors], delivery)
        instant = self._by_instants.step
        table = timetable(self._by_instants, sensors, ROUGH // 64)
        lags = delays[None, table.sensors] / instant + 0.5  # the midpoint rule
        cycle = self.cycle(sensors, table, delivery[table.sensors])
        return self._tied(self.reduction.riccati(instant).mean_error(cycle, lags)[0])

    def cycle(self, sensors: Sequence[Sensor], table: Timetable, delivery: Floats) -> Cycle:
        kept = self.reduction.kept
        if self._perfect:
            outputs = stack([np.eye(len(kept))] * len(sensors), [np.zeros((len(kept), len(kept)))] * len(sensors))
        else:
            rows = [sensor.C if len(kept) == self._states else sensor.C[:, kept] for sensor in sensors]
            outputs = stack(rows, [sensor.filter_R for sensor in sensors])
        return Cycle(table.length, table.ticks, table.sensors, table.chance * delivery, *outputs)

    def mean(self, cycle: Cycle, lags: Floats, weights: Floats) -> float:
        rounds = 10 if cycle.delivery.min(initial=1) < 1 else 1
        self.charge(len(cycle.ticks) * (len(lags) + rounds) + 40 * (rounds - 1))
        reduction, cycle = self._fitted(cycle)
        parts = reduction.riccati(self.tick).mean_error(cycle, lags) * weights
        # The tail's weights halve. If the error more than doubles along it, an unstable plant has no mean.
        if len(parts) > 12 and parts[-2] > parts[-3] > parts[-4] > parts[-5] and reduction.growth > 0:
            return math.inf
        return math.inf if self._is_rounding(reduction, cycle, parts.sum()) else self._tied(parts.sum())

    def seconds(self, samples: int) -> float:
        """The effort of filtering so many samples, with their replays."""
        return samples * (1.5e-6 + 1e-8 * self._states**2 + 2e-10 * self._states**3)

    def charge(self, samples: int) -> None:
        """Count the effort of one forecast."""
        self.work += 1.5e-4 + 4e-6 * len(self.setup.sensors) + self.seconds(samples + 40) / 2

    @cached_property
    def _by_instants(self) -> Setup:
        """With a step so short that it stands for no time."""
        return replace(self.setup, step=self.tick // math.gcd(self.tick, 1000 if self._states <= 20 else 4))

    def _alignments(self, sensors: Sequence[Sensor], effort: int, batch: int = 0) -> list[Sequence[Sensor]] | None:
        """The sensors at phases whose mean stands for a run, or None if their own do."""
        setup, count = self.setup, math.isqrt(effort) // 16
        is_random = any(each.random_phase for each in sensors) and (len(sensors) > 1 or self.takes_time)
        if not setup.continuous_time:
            return list(drawn_phases(setup, sensors, count)) if is_random else None
        drift = slips(setup, sensors, self._most(ROUGH // 2 if is_random else effort))
        if not is_random and drift.max() <= STEADY:
            return None
        self.work += 5e-6 * count * len(sensors)
        rhythms = Routes(Layout(replace(setup, sensors=tuple(sensors)))).rhythms() if drift.max() > STEADY else []
        return list(lattice_phases(setup, sensors, drift, rhythms, count, batch))

    def _at_delays(self, sensors: Sequence[Sensor], delays: Floats, delivery: Floats) -> float:
        """The error if each sensor's packets have this one delay in the network."""
        errors = []
        for phased in (self.setup.continuous_time and self._alignments(sensors, ROUGH)) or [sensors]:
            table = self._timetable(phased, ROUGH // 8)
            cycle = self.cycle(sensors, table, delivery[table.sensors])
            errors.append(self.mean(cycle, table.lags(delays[table.sensors])[None], np.ones(1)))
        return self._tied(sum(errors) / len(errors))

    def _timetable(self, sensors: Sequence[Sensor], most: int) -> Timetable:
        """The last one is kept, since searches try many bit lengths at the same times."""
        key = most, [(each.timing, each.trigger) for each in sensors]
        if self._last is None or self._last[0] != key:
            self._last = key, timetable(self.setup, sensors, most)
        return self._last[1]

    def _fitted(self, cycle: Cycle) -> tuple[Reduction, Cycle]:
        """The same for a cycle in which some sensors are never heard, so that what only they see need not settle."""
        if self.reduction.is_all_weighted or self._perfect or self.reduction.growth < 0:
            return self.reduction, cycle
        heard = np.bincount(cycle.sensors, cycle.delivery, len(cycle.outputs)) > 0
        if heard.all():
            return self.reduction, cycle
        if (key := heard.tobytes()) not in self._smaller:
            self._smaller[key] = self.reduction.for_fewer([self.setup.sensors[i] for i in np.flatnonzero(heard)])
        columns = np.searchsorted(self.reduction.kept, self._smaller[key].kept)
        return self._smaller[key], cycle._replace(C=np.ascontiguousarray(cycle.C[:, :, columns]))

    def _is_rounding(self, reduction: Reduction, cycle: Cycle, error: float) -> bool:
        """Whether a vast error settles only because rounding shows an unstable mode at its blind period."""
        if reduction.growth <= 0 or reduction.model.discrete or not math.isfinite(error):
            return False
        riccati = reduction.riccati(self.tick)
        if error < 1e15 * riccati.error(np.diag(riccati.sizes(cycle) ** 2)):
            return False
        own, other = riccati.steady(cycle), reduction.faster(self.tick, 1 + 1e-11).steady(cycle)
        return own is None or other is None or not 0.5 < riccati.error(other) / riccati.error(own) < 2

    def _tied(self, error: float) -> float:
        """The error, or an earlier one that differs only by rounding, which must not choose between candidates."""
        if not math.isfinite(error):
            return math.inf
        index = bisect_left(self._errors, error * (1 - 1e-10))
        if index == len(self._errors) or self._errors[index] > error * (1 + 1e-10):
            self._errors.insert(index, float(error))
        return self._errors[index]

    def _most(self, effort: int) -> int:
        """The samples that a cycle may have."""
        return int(min(effort / 8, max(effort / 64, effort * 1e-6 / self.seconds(1))))

    def _forecast(self, sensors: Sequence[Sensor], effort: int, draw: int = 0) -> Forecast:
        if self.model is None and not (self.takes_time or self.jitters):
            table, load = timetable(self.setup, sensors, self._most(effort)), 0.0
            transit: Transit | None = Transit(self.propagation[None], table.sensors, self.delivery[table.sensors])
        else:
            layout = Layout(replace(self.setup, sensors=tuple(sensors)))
            self.work += 5e-4 + 1e-5 * len(layout.links) + 3e-5 * len(sensors)
            try:
                table, load, transit = self._carry(layout, effort, draw)
            except ScenarioError as refusal:
                return Forecast(math.inf, math.nan, refusal=refusal)
        if not len(table.ticks):
            return Forecast(self.mean(self.cycle(sensors, table, np.ones(0)), np.zeros((1, 0)), np.ones(1)), load)
        if transit is None:
            return Forecast(math.inf, load)
        self.work += 3e-7 * transit.hops
        cycle = self.cycle(sensors, table, transit.delivery)
        mse = self.mean(cycle, *table.spread(transit, overtaking=self.jitters))
        means = np.array([_mean_delays(table, transit), transit.delivery]) @ table.chance / table.chance.sum()
        (delay, delivery), varies = means.tolist(), len(transit.delays) > 1
        return Forecast(mse, load, delay, delivery, None, table, transit, varies and transit.weights is None, varies)

    def _carry(self, layout: Layout, effort: int, draw: int) -> tuple[Timetable, float, Transit | None]:
        sensors, most = layout.setup.sensors, self._most(effort)
        if self.model:
            table = timetable(self.setup, sensors, most)
            return table, self.model.load(layout), self.model.transit(layout, table.handovers())
        layout.check()
        routes = Routes(layout, draw)
        load = max(routes.loads().values(), default=0.0)
        table = timetable(self.setup, sensors, most, routes.rhythms())
        handovers = table.handovers()
        if not len(table.ticks) or routes.is_overloaded(handovers, load):
            return table, load, None
        return table, load, routes.transit(handovers, effort)


def _mean_delays(table: Timetable, transit: Transit) -> Floats:
    """For each packet of the cycle, from its sample to its arrival."""
    means = transit.delays.mean(axis=0) if transit.weights is None else transit.weights @ transit.delays
    return (means + transit.bias)[transit.columns] + table.processing
