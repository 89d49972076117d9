"""The error that a set of sensors will have on a scenario's network, without simulating it."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim.errors import ScenarioError
from cosim.network.laws.models import DelayModel
from cosim.network.laws.transit import Routes, Transit
from cosim.network.layout import Layout
from cosim.numerics.arrays import Floats
from cosim.numerics.riccati import Cycle, stack
from cosim.numerics.streams import Streams
from cosim.planning.reduction import Reduction
from cosim.planning.sensors import is_on
from cosim.planning.timetable import Timetable, timetable
from cosim.scenario.setup import Sensor, Setup

# How many packets, or hops, stand for a network whose delays are random, and for a cycle that is too long.
ROUGH, FINE, FINAL = 16_000, 100_000, 600_000
_MOST_REPLAYED, _REPLAY_SECONDS = 160_000, 0.6  # samples, and the effort that they may take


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


class Forecaster:
    """Forecasts for variations on one setup's sensors. With `perfect`, each sample gives the whole state exactly."""

    def __init__(self, setup: Setup, *, model: DelayModel | None = None, perfect: bool = False) -> None:
        self.setup, self.model, self._perfect = setup, model, perfect
        self.layout = Layout(setup)
        self.tick = setup.step
        self.reduction = Reduction(setup, [] if perfect else list(filter(is_on, setup.sensors)))
        self.riccati = self.reduction.riccati(self.tick)
        self._states = len(setup.model.A)
        self._instant = setup.step // math.gcd(setup.step, 1000 if self._states <= 20 else 4)  # stands for no time
        self._smaller: dict[bytes, Reduction] = {}  # for candidates that leave sensors out
        self._errors: list[float] = []
        routes = [self.layout.route(sensor.node) for sensor in setup.sensors]
        self.propagation = np.array([sum(link.mean_delay for link in route) for route in routes], dtype=float)
        self.delivery = np.array([self.layout.delivery(sensor.node) for sensor in setup.sensors])
        links = [link for route in routes for link in route]
        self.takes_time = any(link.airtime(1) for link in links)
        self.jitters = any(not isinstance(link.delay, int) for link in links)
        # The effort so far, in about seconds. It is counted and not timed, so that every machine plans alike.
        self.work = 0.0

    def __call__(self, sensors: Sequence[Sensor], effort: int = ROUGH) -> Forecast:
        """The steady mean over ticks of the filter's own error."""
        if not any(sensor.random_phase for sensor in sensors) or (len(sensors) == 1 and not self.takes_time):
            return self._forecast(sensors, effort)
        setup, draws = replace(self.setup, sensors=tuple(sensors)), math.isqrt(effort) // 16
        phased = (setup.with_phases(Streams(0, -1 - draw)).sensors for draw in range(draws))
        each = [self._forecast(drawn, max(effort // draws, ROUGH // 2)) for drawn in phased]
        mse, delay = np.mean([(one.mse, one.delay) for one in each], axis=0).tolist()
        return replace(each[0], mse=self._tied(mse), delay=delay, table=None, transit=None, drawn=True)

    def carries(self, sensors: Sequence[Sensor]) -> bool:
        """Whether the network has the capacity for these sensors."""
        layout = Layout(replace(self.setup, sensors=tuple(sensors)))
        if self.model:
            return self.model.transit(layout, timetable(sensors, self.tick, 1).handovers()) is not None
        try:
            layout.check()
        except ScenarioError:
            return False
        return max(Routes(layout).loads().values(), default=0.0) <= 1 + 1e-9

    def unloaded(self, sensors: Sequence[Sensor]) -> float:
        """The error if packets neither waited nor took airtime, which no real channel can beat."""
        table = timetable(sensors, self.tick, ROUGH // 8)
        lags = table.lags(0 * self.propagation[table.sensors] if self.jitters else self.propagation[table.sensors])
        return self.mean(self.cycle(sensors, table, self.delivery[table.sensors]), lags[None], np.ones(1))

    def lifted(self, sensors: Sequence[Sensor], length: int) -> float:
        """The error predicted `length` ticks ahead from the start of a cycle, with no delay and no loss."""
        table = timetable(sensors, self.tick, ROUGH)
        cycle = self.cycle(sensors, table, np.ones(len(table.ticks)))
        self.charge(len(table.ticks))
        reduction, cycle = self._fitted(cycle)
        if (steady := reduction.riccati(self.tick).solve(cycle)) is None:
            return math.inf
        first, riccati = table.ticks == 0, reduction.riccati(self.tick)
        ahead = cycle.retimed(length, table.ticks[first], table.sensors[first], cycle.delivery[first])
        with np.errstate(over="ignore", invalid="ignore"):
            P = riccati.after(
                riccati.root(steady.P, cycle) if steady.factored else steady.P, ahead, factored=steady.factored
            )
            return self._tied(riccati.error(P @ P.T if steady.factored else P))

    def settles(self, sensors: Sequence[Sensor], delivery: Floats, *, by_chance: bool = True) -> bool:
        """Whether the error would, with no delay and each sensor's `delivery`, and with or without random triggers."""
        table = timetable(sensors, self.tick, ROUGH // 8)
        cycle = self.cycle(sensors, table, delivery[table.sensors] / (1 if by_chance else table.chance))
        return math.isfinite(self.mean(cycle, np.zeros((1, len(table.ticks))), np.ones(1)))

    def by_sensor(self, sensors: Sequence[Sensor], forecast: Forecast) -> tuple[Floats, Floats]:
        """Each one's mean delay and delivery."""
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
        table = timetable(sensors, self._instant, ROUGH // 64)
        delays, delivery = self.by_sensor(sensors, forecast)
        cycle = self.cycle(sensors, table, delivery[table.sensors])
        lags = delays[None, table.sensors] / self._instant + 0.5  # the midpoint rule
        return self._tied(self.reduction.riccati(self._instant).mean_error(cycle, lags)[0])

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
        return self._tied(parts.sum())

    def replays(self, cycle: Cycle, table: Timetable, transit: Transit, batches: int) -> Iterator[float]:
        """The error over stretches in which each packet has its own drawn delay and fate."""
        random = Streams(0, -1).generator("fates")
        samples = min(_MOST_REPLAYED, _REPLAY_SECONDS / self._seconds(1))
        cycles = max(1, int(samples / batches / len(table.ticks)))
        cycles = cycles if len(transit.delays) == 1 else min(cycles, max(1, len(transit.delays) // batches))
        for batch in range(batches):
            rows = np.arange(batch * cycles, (batch + 1) * cycles) % len(transit.delays)
            chance = cycle.delivery if transit.fates is None else transit.fates[rows]
            turn, sample = np.nonzero(random.random((cycles, len(table.ticks))) < chance)
            lags = table.lags(transit.delays[rows][:, transit.columns])[turn, sample]
            ticks = turn * table.length + table.ticks[sample]
            stretch = cycle.retimed(cycles * table.length, ticks, table.sensors[sample], np.ones(len(ticks)))
            yield float(self.riccati.mean_error(stretch, lags[None])[0]) if len(ticks) else math.inf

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

    def _tied(self, error: float) -> float:
        """The error, or an earlier one that differs only by rounding, which must not choose between candidates."""
        if not math.isfinite(error):
            return math.inf
        index = bisect_left(self._errors, error * (1 - 1e-10))
        if index == len(self._errors) or self._errors[index] > error * (1 + 1e-10):
            self._errors.insert(index, float(error))
        return self._errors[index]

    def _forecast(self, sensors: Sequence[Sensor], effort: int) -> Forecast:
        most = int(min(effort / 8, max(effort / 64, effort * 1e-6 / self._seconds(1))))
        if self.model is None and not (self.takes_time or self.jitters):
            table, load = timetable(sensors, self.tick, most), 0.0
            transit: Transit | None = Transit(self.propagation[None], table.sensors, self.delivery[table.sensors])
        else:
            layout = Layout(replace(self.setup, sensors=tuple(sensors)))
            self.work += 5e-4 + 1e-5 * len(layout.links) + 3e-5 * len(sensors)
            try:
                table, load, transit = self._carry(layout, most, effort)
            except ScenarioError as refusal:
                return Forecast(math.inf, math.nan, refusal=refusal)
        if not len(table.ticks):
            return Forecast(self.mean(self.cycle(sensors, table, np.ones(0)), np.zeros((1, 0)), np.ones(1)), load)
        if transit is None:
            return Forecast(math.inf, load)
        self.work += 3e-7 * transit.hops
        cycle = self.cycle(sensors, table, transit.delivery)
        mse = self.mean(cycle, *table.spread(transit, overtaking=self.jitters))
        delay, delivery = table.chance @ _mean_delays(table, transit), table.chance @ transit.delivery
        sent, drawn = table.chance.sum(), transit.weights is None and len(transit.delays) > 1
        return Forecast(
            mse, load, float(delay / sent), float(delivery / sent), None, table, transit, drawn, len(transit.delays) > 1
        )

    def _carry(self, layout: Layout, most: int, effort: int) -> tuple[Timetable, float, Transit | None]:
        sensors, step = layout.setup.sensors, self.tick
        if self.model:
            table = timetable(sensors, step, most)
            return table, self.model.load(layout), self.model.transit(layout, table.handovers())
        layout.check()
        routes = Routes(layout)
        load = max(routes.loads().values(), default=0.0)
        table = timetable(sensors, step, most, routes.rhythms())
        handovers = table.handovers()
        if not len(table.ticks) or load > (0.99 if routes.is_bursty(handovers) else 1 + 1e-9):
            return table, load, None
        return table, load, routes.transit(handovers, effort)

    def _seconds(self, samples: int) -> float:
        return samples * (1.5e-6 + 1e-8 * self._states**2 + 2e-10 * self._states**3)

    def charge(self, samples: int) -> None:
        """Count the effort of filtering so many samples."""
        self.work += 1.5e-4 + 4e-6 * len(self.setup.sensors) + self._seconds(samples + 40) / 2


def _mean_delays(table: Timetable, transit: Transit) -> Floats:
    """For each packet of the cycle, from its sample to its arrival."""
    means = transit.delays.mean(axis=0) if transit.weights is None else transit.weights @ transit.delays
    return (means + transit.bias)[transit.columns] + table.processing
