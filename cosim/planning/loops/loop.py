"""A plant's loop in a scenario, and what the equations need of it for each candidate."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from cosim.control.controller import LinearController, LinearLaw, loop_of
from cosim.control.timing import acting_delays
from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.riccati.solver import Cycle, Riccati, stack
from cosim.planning.loops.delays import Distribution
from cosim.planning.loops.signals import Elements
from cosim.planning.loops.solver import Detail, Doubt, Figures, Traffic, solve
from cosim.planning.loops.spans import Motion
from cosim.planning.loops.timing import Timing
from cosim.planning.packets import Packets
from cosim.planning.timetable import timetable
from cosim.routing.layout import Layout
from cosim.scenario.setup import Sensor, Setup


class Candidate(NamedTuple):
    sensors: Sequence[Sensor]  # the loop's own
    traffic: Traffic
    doubt: Doubt = Doubt.NONE

    @property
    def is_random(self) -> bool:
        delays = _streams(self.traffic.samples, self.traffic.runs, 0)
        return any(len(delay.values) > 1 or delay.delivery < 1 for delay, _ in delays)


def loop_likeness(setup: Setup, layout: Layout) -> Hashable:
    """All that a `Loop` depends on, beyond what its filter does."""
    loop, noises = loop_of(setup), (sensor.R.tobytes() for sensor in setup.sensors)
    tables = id(loop.kind), *(id(actuator.table) for actuator in loop.actuators)
    return setup.dynamics, setup.model, tables, *acting_delays(layout, setup), *noises


class Loop:
    """Of the one plant in `setup`, whose controller is linear. Copies share it."""

    def __init__(self, setup: Setup, layout: Layout) -> None:
        self._setup, self.controller = setup, loop_of(setup)
        kind, actuators, model = self.controller.kind, self.controller.actuators, setup.model
        self._motion = Motion(setup.dynamics, model, setup.step, ticked=not setup.continuous_time)
        self._riccati = Riccati(partial(model.transition, setup.grid), np.eye(len(model.A)))
        self.processing = np.array([kind.processing_delay + each.table.processing_delay for each in actuators])
        self._reads = kind.sensors_read(setup)
        self._timing = Timing(
            length=0,
            grid=setup.step if setup.dynamics.discrete else 1,
            samples=(),
            runs=(),
            starters=frozenset(() if self.controller.period else self._reads),
            period=0,
            sequence=kind.sequence,
            zeroes=tuple(actuator.table.fallback == "zero" for actuator in actuators),
            assumed=tuple(acting_delays(layout, setup)),
            is_acknowledged=kind.inputs == "acknowledged",
        )
        self._laws: dict[int, LinearLaw | None] = {}  # by period
        self._solved: dict[int, Figures] = {}

    def candidate(
        self,
        senders: Sequence[Sensor],
        samples: Packets,
        commands: Packets,
        known: Sequence[Distribution | None],
        most: int,
    ) -> Candidate:
        """For its own senders, over a cycle of at `most` so many samples and runs.

        Where the delays of a sensor or then of an actuator are `known` outright, they replace those of the packets.
        """
        count, actuators, step = len(self._setup.sensors), self.controller.actuators, samples.table.step
        sensors, table, starters = senders[:count], timetable(self._setup, senders, most), self._timing.starters
        ticks, who, chances, length = table.ticks, table.sensors, table.chance, table.length
        is_sure = len(samples.transit.delays) == 1
        if is_sure and len(samples.table.ticks) + len(commands.table.ticks) / len(actuators) <= most:
            runs = commands.table.ticks[commands.table.sensors == 0][: 0 if starters else None]
            if samples.table.length != length and not (_repeats(samples) and _repeats(commands)):
                ticks, who = np.append(samples.table.ticks, runs), np.append(samples.table.sensors, 0 * runs + count)
                chances, length = np.append(samples.table.chance, np.ones(len(runs))), samples.table.length
        times = (ticks - ticks.min(initial=length)) * step

        taken: list[tuple[int, int, Distribution]] = []
        for index, sensor in enumerate(sensors):
            own = np.flatnonzero(who == index)
            delays = _delays(samples, index, len(own), sensor.processing_delay, known[index])
            taken += [
                (time, index, delay._replace(delivery=delay.delivery * chance))
                for time, chance, delay in zip(times[own].tolist(), chances[own].tolist(), delays, strict=True)
            ]
        taken.sort(key=lambda sample: sample[:2])

        starts = [place for place, (_, index, _) in enumerate(taken) if index in starters]
        moments = [taken[place][0] for place in starts] if starters else times[who == count].tolist()
        waits = self.processing.tolist()
        acts = [_delays(commands, index, len(moments), wait, known[count + index]) for index, wait in enumerate(waits)]
        made = [(time, list(delays)) for time, *delays in zip(moments, *acts, strict=True)]
        if starters and made:  # One for each sample, of which only the starters' count.
            made = [made[min(int(np.searchsorted(starts, place)), len(made) - 1)] for place in range(len(taken))]

        period = min(sensors[index].period for index in self._reads) if starters else senders[count].period
        timing = replace(self._timing, length=length * step, period=period)
        spreads = [len(each.values) for each, own in _streams(taken, made, count) if known[own] is None]
        doubt = Doubt.POOLED if is_sure and max(spreads, default=1) > 1 else Doubt.NONE
        return Candidate(sensors, Traffic(timing, taken, made, 1 if starters else step), doubt)

    def figures(self, candidate: Candidate, detail: Detail) -> Figures:
        """What it or a copy has met before is not solved again, and takes no work."""
        sensors, traffic, _ = candidate
        delays = [
            (each.values.tobytes(), each.weights.tobytes(), each.delivery)
            for each, _ in _streams(traffic.samples, traffic.runs, 0)
        ]
        times = [sample[:2] for sample in traffic.samples], [time for time, _ in traffic.runs]
        key = hash(
            (
                traffic.timing,
                traffic.is_in_order,
                detail,
                *delays,
                *times[0],
                *times[1],
                *(each.level.tobytes() for each in sensors),
            )
        )
        if key in self._solved:
            return self._solved[key]._replace(work=3e-4)
        elements = self._elements(sensors, traffic.timing)
        found = (
            solve(elements, traffic, self._prior(sensors, traffic), detail) if elements else Figures(math.inf, math.inf)
        )
        return self._solved.setdefault(key, found)

    def _elements(self, sensors: Sequence[Sensor], timing: Timing) -> Elements | None:
        """None if the controller cannot be designed for this period."""
        setup, kind = self._setup, cast(LinearController, self.controller.kind)
        if timing.period not in self._laws:
            try:
                law = kind.start(setup.with_plant(controller=replace(self.controller, period=timing.period)))
                self._laws[timing.period] = law
            except ScenarioError:
                self._laws[timing.period] = None
        if (found := self._laws[timing.period]) is None:
            return None
        rounding = np.zeros(self._motion.inputs)
        for actuator in self.controller.actuators:
            rounding[list(actuator.inputs)] = actuator.level**2 / 12
        return Elements(
            self._motion,
            [sensor.C for sensor in sensors],
            [sensor.R + np.diag(sensor.level**2 / 12) for sensor in sensors],
            [sensor.filter_R for sensor in sensors],
            found,
            found.outputs(setup),
            (found.sensors or ()) if kind.lead == 0 else (),
            [actuator.inputs for actuator in self.controller.actuators],
            kind.lead,
            rounding,
        )

    def _prior(self, sensors: Sequence[Sensor], traffic: Traffic) -> Floats | None:
        """The filter's steady covariance, by the planners' Riccati equation: with the losses, or else without."""
        if not traffic.samples:
            return None
        grid, outputs = self._setup.grid, stack([each.C for each in sensors], [each.filter_R for each in sensors])
        times, who, delays = zip(*traffic.samples, strict=True)
        delivery = np.array([delay.delivery for delay in delays])
        cycle = Cycle(traffic.timing.length // grid, np.array(times) // grid, np.array(who), delivery, *outputs)
        P = self._riccati.steady(cycle)
        return self._riccati.steady(cycle._replace(delivery=np.ceil(delivery))) if P is None else P


def _streams(
    samples: Sequence[tuple[int, int, Distribution]], runs: Sequence[tuple[int, list[Distribution]]], sensors: int
) -> list[tuple[Distribution, int]]:
    """Each packet's delay, and its sensor's place or, after so many `sensors`, its actuator's."""
    commands = [(delay, sensors + actuator) for _, delays in runs for actuator, delay in enumerate(delays)]
    return [(delay, sensor) for _, sensor, delay in samples] + commands


def _repeats(packets: Packets) -> bool:
    """Whether all the packets of a sender fare alike."""
    table, transit = packets
    fares = np.stack([table.sensors, transit.delays[0, transit.columns], transit.delivery])
    return np.unique(fares, axis=1).shape[1] == len(np.unique(table.sensors))


def _delays(packets: Packets, sender: int, count: int, wait: int, known: Distribution | None) -> list[Distribution]:
    """For each of a sender's `count` packets in the loop's cycle, those of its like in the network's."""
    table, transit = packets
    own: Ints = np.flatnonzero(table.sensors == sender)
    found = []
    for turn in range(count):
        alike = own[turn % len(own) :: count] if len(own) else own
        delivery = float(transit.delivery[alike].mean()) if len(own) else 0.0
        if known or not len(own):
            values, weights, _ = known or (np.zeros(1), np.ones(1), 0)
        else:
            rows = np.full(len(transit.delays), 1 / len(transit.delays)) if transit.weights is None else transit.weights
            values, places = np.unique(transit.delays[:, transit.columns[alike]].ravel(), return_inverse=True)
            weights = np.bincount(places, np.repeat(rows, len(alike))) / len(alike)
        found.append(Distribution(values + wait, weights, delivery))
    return found
