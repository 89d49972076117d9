"""The error and the cost that a set of sensors will have on a scenario's network, without simulating it."""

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
from cosim.planning.loops.loop import Candidate
from cosim.planning.loops.solver import CLOSELY, ROUGHLY, Doubt
from cosim.planning.network import Group, Network, Outcome
from cosim.planning.packets import Packets
from cosim.planning.part import Part, planned_parts
from cosim.planning.timetable import slips, timetable
from cosim.queueing.models import DelayModel
from cosim.scenario.setup import Sensor, Setup

# How many packets, or hops, stand for a network whose delays are random, and for a cycle that is too long.
ROUGH, FINE, FINAL = 16_000, 100_000, 600_000
_SURE, _PATIENCE = 0.0015, 3.0  # the standard error at which a final mean over phases stops, or else the effort


@dataclass(frozen=True)
class Forecast:
    objective: float  # the cost of each loop, plus the error of each other part; infinite if any does not settle
    load: float = 0.0  # on the busiest medium
    delay: float = math.nan  # nanoseconds from sample to arrival, on average
    delivery: float = math.nan
    refusal: ScenarioError | None = None  # from a channel that cannot carry these packets at all
    errors: Floats = field(default_factory=lambda: np.zeros(0))  # of each part, if the network carries the packets
    costs: Floats = field(default_factory=lambda: np.zeros(0))  # likewise, and NaN for a part that is no loop
    packets: Sequence[Packets] = ()  # the samples of each part, unless it is a mean over phases
    loops: Sequence[Candidate | None] = ()  # of each part, at the first phases tried
    doubts: frozenset[Doubt] = frozenset()
    drawn: bool = False  # whether it rests on draws, so that more effort would sharpen it
    varies: bool = False  # whether a packet's delay is random
    queues: bool = False  # whether any wait in a queue is random
    noise: float = 0.0  # of a measured objective: its standard error, as a share of it
    is_bound: bool = False  # whether it is only a lower bound, which rules the candidate out without a measurement
    phases: tuple["Forecast", ...] = ()  # in continuous time, some of those at single phases of which it is the mean

    @property
    def objectives(self) -> Floats:
        return np.where(np.isnan(self.costs), self.errors, self.costs)

    @property
    def mse(self) -> float:
        return self.objective if np.isnan(self.costs).all() else float(self.errors.sum())


class Forecaster:
    """Forecasts for variations on one setup's sensors. With `perfect`, each sample gives the whole state exactly.

    With `costs`, linear loops are judged by their cost. Its `tick` is the stated step, or in continuous time 1 ns.
    """

    measures = False  # whether each forecast takes runs of the network

    def __init__(
        self, setup: Setup, *, model: DelayModel | None = None, perfect: bool = False, costs: bool = True
    ) -> None:
        self.setup, self.tick, self.network = setup, setup.grid, Network(setup, model)
        self.parts = planned_parts(setup, perfect=perfect, loops=self.network.layout if costs and not perfect else None)
        self._groups = [part.group for part in self.parts]
        loops = sum(part.loop is not None for part in self.parts)
        self.column = "mse" if not loops else "planned_cost" if loops == len(self.parts) else "objective"
        self._errors: list[float] = []
        self._solved: dict[int, float] = {}
        # The effort so far, in about seconds. It is counted and not timed, so that every machine plans alike.
        self.work = 0.0

    def __call__(self, sensors: Sequence[Sensor], effort: int = ROUGH, beat: float = math.inf) -> Forecast:
        """The steady means, over ticks or over continuous time. A bound may do if they cannot `beat` some objective."""
        senders = self.network.controllers.senders(sensors)
        if (phased := self._alignments(senders, effort)) is None:
            return self._forecast(senders, effort)
        own, apart = max(effort // (math.isqrt(effort) // 16), ROUGH // 2), self.setup.continuous_time
        limit, batches, first = self.work + _PATIENCE, list[Floats](), list[Forecast]()
        while phased:
            each = [self._forecast(one, own, apart * (len(batches) * len(phased) + i)) for i, one in enumerate(phased)]
            if unsettled := [one for one in each if one.objective == math.inf]:
                return replace(unsettled[0], drawn=True)
            batches.append(np.mean([(one.objective, one.delay, *one.errors, *one.costs) for one in each], axis=0))
            first, sums = first or each, np.array(batches)[:, 0]
            unsure = len(batches) < 4 or sums.std(ddof=1) > _SURE * sums.mean() * math.sqrt(len(batches))
            more = apart and effort >= FINAL and self.work < limit and unsure
            phased = self._alignments(senders, effort, len(batches)) if more else None
        means, phases = np.mean(batches, axis=0), tuple(first[:16] if apart else ())
        (errors, costs), doubts = means[2:].reshape(2, -1), frozenset().union(*(one.doubts for one in first))
        mean = replace(first[0], objective=self._tied(means[0]), delay=float(means[1]), errors=errors, costs=costs)
        return replace(mean, packets=(), doubts=doubts, drawn=True, phases=phases)

    def figures(self, forecast: Forecast) -> dict[str, float]:
        """For a table of candidates, whose `column` is the objective."""
        if self.column == "mse":
            return {"mse": forecast.objective}
        cost = float(np.nansum(forecast.costs)) if len(forecast.costs) else math.inf
        return {"mse": forecast.mse, "planned_cost": cost, self.column: forecast.objective}

    def only(self, part: Part, waits: Floats | None = None) -> Self:
        """The forecaster of one part's sensors. See `Network.only` for `waits`."""
        alone = copy(self)
        alone.network = self.network.only(part.group, part.plant, waits)
        alone.setup, alone.parts = alone.network.setup, [part.copied(part.setup, np.arange(len(part.sensors)))]
        alone._groups, alone.work, alone._errors = [alone.parts[0].group], 0.0, []
        return alone

    def waits(self, sensors: Sequence[Sensor], forecast: Forecast) -> list[Floats]:
        """For each part and each of its sources, how much longer than the least its packets take on average."""
        network, count = self.network, len(sensors)
        delays = np.append(self.by_sensor(sensors, forecast)[0], np.zeros(len(network.commands)))
        delays[:count] -= [sensor.processing_delay for sensor in sensors]
        for part, candidate in zip(self.parts, forecast.loops, strict=False):
            if part.loop and candidate and (runs := candidate.traffic.runs):
                means = np.mean([[delay.mean for delay in own] for _, own in runs], axis=0)
                delays[network.sources_of(part.group)[len(part.sensors) :]] = means - part.loop.processing
        waits = np.nan_to_num(delays - network.least_delays(sensors)).clip(min=0)
        return [waits[network.sources_of(group)] for group in self._groups]

    def unloaded(self, sensors: Sequence[Sensor]) -> float:
        """The objective if packets neither waited nor took airtime. No real channel gives less error."""
        network = self.network
        return self._at_delays(sensors, self._groups, network.propagation * (not network.jitters), network.delivery)

    def when_idle(self, sensors: Sequence[Sensor]) -> Forecast:
        """If no packet waited."""
        network, senders = self.network, self.network.controllers.senders(sensors)
        outcome = network.at_delays(senders, self._groups, ROUGH // 8, network.least_delays(senders), network.delivery)
        return self._judged(senders, outcome, ROUGH)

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
        for (group, _), packets in zip(self._groups, forecast.packets, strict=False):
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
            delays = delays - [sensor.processing_delay for sensor in sensors]
            return self._at_delays(sensors, [Group(part.sensors) for part in self.parts], delays, delivery)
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
        self.work += 8e-5
        if (key := hash((part.kind, cycle.length, *(each.tobytes() for each in arrays)))) not in self._solved:
            self._solved[key] = self._solve(part, cycle, lags, weights)
        return self._solved[key]

    def summed(self, errors: Floats, costs: Floats) -> Forecast:
        """From each part's figures."""
        return Forecast(self._tied(np.where(np.isnan(costs), errors, costs).sum()), errors=errors, costs=costs)

    def charge(self, part: Part, samples: int) -> None:
        """Count the effort of one part's forecast."""
        self.work += 1.5e-4 + 4e-6 * len(part.sensors) + part.seconds(samples + 40) / 2

    def _solve(self, part: Part, cycle: Cycle, lags: Floats, weights: Floats) -> float:
        rounds = 10 if cycle.delivery.min(initial=1) < 1 else 1
        self.charge(part, len(cycle.ticks) * (len(lags) + rounds) + 40 * (rounds - 1))
        return part.mean(cycle, lags, weights)

    def _alignments(self, senders: Sequence[Sensor], effort: int, batch: int = 0) -> list[Sequence[Sensor]] | None:
        """The senders at phases whose mean stands for a run, or None if their own do."""
        setup, count, network = self.setup, math.isqrt(effort) // 16, self.network
        # Phases matter only among senders that share a part or a queue.
        groups = [own for own in map(network.senders_of, self._groups) if len(own) > 1]
        groups = [np.arange(len(senders))] if network.couples else groups
        is_random = any(senders[index].random_phase for group in groups for index in group)
        is_random = is_random and (len(senders) > 1 or network.takes_time)
        if not setup.continuous_time:
            return list(drawn_phases(setup, senders, count)) if is_random else None
        drift, most = np.zeros(len(senders)), self._most(ROUGH // 2 if is_random else effort)
        for group in groups:
            drift[group] = slips(setup, [senders[index] for index in group], most)
        if not is_random and drift.max(initial=0) <= STEADY:
            return None
        self.work += 5e-6 * count * len(senders)
        rhythms = network.rhythms(senders) if drift.max() > STEADY else []
        return list(lattice_phases(setup, senders, drift, rhythms, count, batch))

    def _at_delays(self, sensors: Sequence[Sensor], groups: Sequence[Group], delays: Floats, delivery: Floats) -> float:
        """The objective if each source's packets have this one delay in the network."""
        senders, sums = self.network.controllers.senders(sensors), []
        for phased in (self.setup.continuous_time and self._alignments(senders, ROUGH)) or [senders]:
            outcome = self.network.at_delays(phased, groups, ROUGH // 8, delays, delivery)
            sums.append(self._judged(phased, outcome, ROUGH).objective)
        return self._tied(sum(sums) / len(sums))

    def _judged(self, senders: Sequence[Sensor], outcome: Outcome, effort: int) -> Forecast:
        """Each part's figures, for packets that the network carries."""
        network, detail = self.network, CLOSELY if effort >= FINE else ROUGHLY
        errors, costs = np.full((2, len(self.parts)), math.nan)
        loops, doubts = list[Candidate | None](), set[Doubt]()
        for index, (part, samples, commands) in enumerate(zip(self.parts, *outcome[1:3], strict=True)):
            loops.append(None)
            if part.loop and commands:
                own = [senders[place] for place in network.senders_of(part.group)]
                known = [network.distribution(source) for source in network.sources_of(part.group)]
                candidate = part.loop.candidate(own, samples, commands, known, detail.events)
                traffic = candidate.traffic._replace(is_in_order=outcome.queues and not network.jitters)
                loops[index] = candidate = candidate._replace(traffic=traffic)
                costs[index], errors[index], doubt, work = part.loop.figures(candidate, detail)
                doubts |= {doubt, candidate.doubt}
                self.work += work
            # Where the estimate has no part in a stable loop and never settles there, the filter's own error stands.
            if not math.isfinite(errors[index]) and costs[index] != math.inf:
                (table, transit), overtaking = samples, network.jitters
                cycle = part.cycle(senders, table, transit.delivery)
                errors[index] = self.mean(part, cycle, *table.spread(transit, overtaking=overtaking))
        found = self.summed(errors, costs)
        return replace(found, load=outcome.load, packets=outcome.samples, loops=loops, doubts=frozenset(doubts))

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

    def _forecast(self, senders: Sequence[Sensor], effort: int, draw: int = 0) -> Forecast:
        try:
            outcome = self.network.carry(senders, self._groups, self._most(effort), effort, draw)
        except ScenarioError as refusal:
            self.work += 1e-3
            return Forecast(math.inf, math.nan, refusal=refusal)
        self.work += outcome.work
        if not (packets := outcome.samples):
            return Forecast(math.inf, outcome.load)
        found = self._judged(senders, outcome, effort)
        if not len(rates := np.concatenate([table.chance / table.length for table, _ in packets])):
            return found
        fares = np.hstack([[each.mean_delays(), each.transit.delivery] for each in packets])
        (delay, delivery), transit = np.average(fares, axis=1, weights=rates).tolist(), packets[0].transit
        varies = len(transit.delays) > 1
        drawn = (varies and transit.weights is None) or any(each and each.is_random for each in found.loops)
        return replace(found, delay=delay, delivery=delivery, drawn=drawn, varies=varies, queues=outcome.queues)
