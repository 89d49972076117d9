"""The error that a set of sensors will have on a scenario's network, without simulating it."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats
from cosim.numerics.riccati.solver import Cycle
from cosim.planning.alignments import STEADY, drawn_phases, lattice_phases
from cosim.planning.network import Network, Packets
from cosim.planning.part import Part, parts_of
from cosim.planning.timetable import slips, timetable
from cosim.queueing.models import DelayModel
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
    errors: Floats = field(default_factory=lambda: np.zeros(0))  # of each part, if the network carries the packets
    packets: Sequence[Packets] = ()  # of each part, unless it is a mean over phases
    drawn: bool = False  # whether it rests on draws, so that more effort would sharpen it
    varies: bool = False  # whether a packet's delay is random
    phases: tuple["Forecast", ...] = ()  # in continuous time, some of those at single phases of which it is the mean


class Forecaster:
    """Forecasts for variations on one setup's sensors. With `perfect`, each sample gives the whole state exactly.

    Its `tick` is the stated step, or in continuous time a nanosecond.
    """

    def __init__(self, setup: Setup, *, model: DelayModel | None = None, perfect: bool = False) -> None:
        self.setup, self.tick = setup, setup.grid
        self.network, self.parts = Network(setup, model), parts_of(setup, perfect=perfect)
        self._groups = [part.sensors for part in self.parts]
        self._errors: list[float] = []
        self._solved: dict[int, float] = {}
        # The effort so far, in about seconds. It is counted and not timed, so that every machine plans alike.
        self.work = 0.0

    def __call__(self, sensors: Sequence[Sensor], effort: int = ROUGH) -> Forecast:
        """The steady mean of the filters' own error, over ticks or over continuous time."""
        if (phased := self._alignments(sensors, effort)) is None:
            return self._forecast(sensors, effort)
        own, apart = max(effort // (math.isqrt(effort) // 16), ROUGH // 2), self.setup.continuous_time
        limit, batches, first = self.work + _PATIENCE, list[Floats](), list[Forecast]()
        while phased:
            each = [self._forecast(one, own, apart * (len(batches) * len(phased) + i)) for i, one in enumerate(phased)]
            if unsettled := [one for one in each if one.mse == math.inf]:
                return replace(unsettled[0], drawn=True)
            batches.append(np.mean([(one.mse, one.delay, *one.errors) for one in each], axis=0))
            first, errors = first or each, np.array(batches)[:, 0]
            unsure = len(batches) < 4 or errors.std(ddof=1) > _SURE * errors.mean() * math.sqrt(len(batches))
            more = apart and effort >= FINAL and self.work < limit and unsure
            phased = self._alignments(sensors, effort, len(batches)) if more else None
        means, phases = np.mean(batches, axis=0), tuple(first[:16] if apart else ())
        mse, delay = self._tied(means[0]), float(means[1])
        return replace(first[0], mse=mse, delay=delay, errors=means[2:], packets=(), drawn=True, phases=phases)

    def only(self, part: Part, waits: Floats | None = None) -> Self:
        """The forecaster of one part's sensors. See `Network.only` for `waits`."""
        alone = copy(self)
        alone.network = self.network.only(part.sensors, waits)
        alone.setup, alone._groups = alone.network.setup, [np.arange(len(part.sensors))]
        alone.parts, alone.work, alone._errors = [part.copied(part.setup, alone._groups[0])], 0.0, []
        return alone

    def unloaded(self, sensors: Sequence[Sensor]) -> float:
        """The error if packets neither waited nor took airtime, which no real channel can beat."""
        network = self.network
        return self._at_delays(sensors, network.propagation * (not network.jitters), network.delivery)

    def lifted(self, sensors: Sequence[Sensor], length: int) -> float:
        """The error predicted `length` ticks ahead from the start of a cycle, with no delay and no loss."""
        total = 0.0
        for part in self.parts:
            table, riccati = self.network.timetable(part.own(sensors), ROUGH), part.riccati
            self.charge(part, len(table.ticks))
            cycle = part.cycle(sensors, table, np.ones(len(table.ticks)))
            if (steady := riccati.solve(cycle)) is None:
                return math.inf
            first, factored = table.ticks == 0, steady.factored
            ahead = cycle.retimed(length, table.ticks[first], table.sensors[first], cycle.delivery[first])
            P = riccati.after(riccati.root(steady.P, cycle) if factored else steady.P, ahead, factored=factored)
            with np.errstate(over="ignore", invalid="ignore"):
                total += riccati.error(P @ P.T if factored else P)
        return self._tied(total)

    def by_sensor(self, sensors: Sequence[Sensor], forecast: Forecast) -> tuple[Floats, Floats]:
        """Each one's mean delay and delivery."""
        if forecast.phases:
            delays, delivery = np.mean([self.by_sensor(sensors, each) for each in forecast.phases], axis=0)
            return delays, delivery
        delays, delivery = np.full(len(sensors), forecast.delay), np.full(len(sensors), forecast.delivery)
        for group, packets in zip(self._groups, forecast.packets, strict=False):
            sent = packets.table.sensors
            counts = np.maximum(np.bincount(sent, minlength=len(group)), 1)
            delays[group] = np.bincount(sent, packets.mean_delays(), len(group)) / counts
            delivery[group] = np.bincount(sent, packets.transit.delivery, len(group)) / counts
        return delays, delivery

    def continuous(self, sensors: Sequence[Sensor], forecast: Forecast) -> float:
        """The mean over continuous time, if every packet of a sensor took its mean delay."""
        if self.is_discrete or forecast.refusal or not math.isfinite(forecast.delay):
            return math.nan if self.is_discrete else math.inf
        delays, delivery = self.by_sensor(sensors, forecast)
        if self.setup.continuous_time:
            if not (self.network.takes_time or forecast.varies):
                return forecast.mse
            return self._at_delays(sensors, delays - [sensor.processing_delay for sensor in sensors], delivery)
        # A step so short that it stands for no time.
        instant = self.tick // math.gcd(self.tick, 1000 if max(part.states for part in self.parts) <= 20 else 4)
        setup, total = replace(self.setup, step=instant), 0.0
        for part in self.parts:
            table = timetable(setup, part.own(sensors), ROUGH // 64)
            sent = part.sensors[table.sensors]
            lags = delays[None, sent] / instant + 0.5  # the midpoint rule
            total += part.reduction.riccati(instant).mean_error(part.cycle(sensors, table, delivery[sent]), lags)[0]
        return self._tied(total)

    @cached_property
    def is_discrete(self) -> bool:
        """Whether any plant is."""
        return any(plant.model.discrete for plant in self.setup.plants)

    def mean(self, part: Part, cycle: Cycle, lags: Floats, weights: Floats) -> float:
        """A part's error. What it or a copy has met before, at any shift in time, is not solved again."""
        if len(self.parts) == 1:
            return self._solve(part, cycle, lags, weights)
        cycle = cycle._replace(ticks=cycle.ticks - cycle.ticks[:1].sum())
        arrays = cycle.ticks, cycle.sensors, cycle.delivery, cycle.R, lags, weights
        self.work += 4e-5
        if (key := hash((part.kind, cycle.length, *(each.tobytes() for each in arrays)))) not in self._solved:
            self._solved[key] = self._solve(part, cycle, lags, weights)
        return self._solved[key]

    def total(self, errors: Sequence[float]) -> float:
        return self._tied(sum(errors))

    def charge(self, part: Part, samples: int) -> None:
        """Count the effort of one part's forecast."""
        self.work += 1.5e-4 + 4e-6 * len(part.sensors) + part.seconds(samples + 40) / 2

    def _solve(self, part: Part, cycle: Cycle, lags: Floats, weights: Floats) -> float:
        rounds = 10 if cycle.delivery.min(initial=1) < 1 else 1
        self.charge(part, len(cycle.ticks) * (len(lags) + rounds) + 40 * (rounds - 1))
        return part.mean(cycle, lags, weights)

    def _alignments(self, sensors: Sequence[Sensor], effort: int, batch: int = 0) -> list[Sequence[Sensor]] | None:
        """The sensors at phases whose mean stands for a run, or None if their own do."""
        setup, count, network = self.setup, math.isqrt(effort) // 16, self.network
        # Phases matter only among sensors that share a part or a queue.
        groups = [np.arange(len(sensors))] if network.couples else [own for own in self._groups if len(own) > 1]
        is_random = any(sensors[index].random_phase for group in groups for index in group)
        is_random = is_random and (len(sensors) > 1 or network.takes_time)
        if not setup.continuous_time:
            return list(drawn_phases(setup, sensors, count)) if is_random else None
        drift, most = np.zeros(len(sensors)), self._most(ROUGH // 2 if is_random else effort)
        for group in groups:
            drift[group] = slips(setup, [sensors[index] for index in group], most)
        if not is_random and drift.max(initial=0) <= STEADY:
            return None
        self.work += 5e-6 * count * len(sensors)
        rhythms = network.rhythms(sensors) if drift.max() > STEADY else []
        return list(lattice_phases(setup, sensors, drift, rhythms, count, batch))

    def _at_delays(self, sensors: Sequence[Sensor], delays: Floats, delivery: Floats) -> float:
        """The error if each sensor's packets have this one delay in the network."""
        errors = []
        for phased in (self.setup.continuous_time and self._alignments(sensors, ROUGH)) or [sensors]:
            packets = self.network.at_delays(phased, self._groups, ROUGH // 8, delays, delivery)
            errors.append(self.total(self._errors_of(sensors, packets)))
        return self._tied(sum(errors) / len(errors))

    def _errors_of(self, sensors: Sequence[Sensor], packets: Sequence[Packets]) -> list[float]:
        return [
            self.mean(
                part,
                part.cycle(sensors, table, transit.delivery),
                *table.spread(transit, overtaking=self.network.jitters),
            )
            for part, (table, transit) in zip(self.parts, packets, strict=True)
        ]

    def _tied(self, error: float) -> float:
        """The error, or an earlier one that differs only by rounding, which must not choose between candidates."""
        if not math.isfinite(error):
            return math.inf
        index = bisect_left(self._errors, error * (1 - 1e-10))
        if index == len(self._errors) or self._errors[index] > error * (1 + 1e-10):
            self._errors.insert(index, float(error))
        return self._errors[index]

    def _most(self, effort: int) -> int:
        """The samples that a cycle may have. Plants that share one get a longer one."""
        seconds = max(part.seconds(1) for part in self.parts)
        plants = math.sqrt(len({part.plant for part in self.parts})) if self.network.couples else 1
        return int(min(effort / 8, max(effort / 64, effort * 1e-6 / seconds)) * min(plants, 8))

    def _forecast(self, sensors: Sequence[Sensor], effort: int, draw: int = 0) -> Forecast:
        try:
            load, packets, work = self.network.carry(sensors, self._groups, self._most(effort), effort, draw)
        except ScenarioError as refusal:
            self.work += 1e-3
            return Forecast(math.inf, math.nan, refusal=refusal)
        self.work += work
        if packets is None:
            return Forecast(math.inf, load)
        errors = self._errors_of(sensors, packets)
        rates = np.concatenate([table.chance / table.length for table, _ in packets])
        if not len(rates):
            return Forecast(self.total(errors), load, errors=np.array(errors), packets=packets)
        fares = np.hstack([[each.mean_delays(), each.transit.delivery] for each in packets])
        delay, delivery = np.average(fares, axis=1, weights=rates).tolist()
        transit = packets[0].transit
        drawn, varies = len(transit.delays) > 1 and transit.weights is None, len(transit.delays) > 1
        return Forecast(self.total(errors), load, delay, delivery, None, np.array(errors), packets, drawn, varies)
