"""The controllers of a candidate: their periods, which may follow the sensors', and the commands that they send."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cosim.control.controller import LinearController, loop_of
from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats, Ints
from cosim.planning.periods import exact_period, spelled, with_period
from cosim.planning.sensors import is_on, written
from cosim.planning.timetable import Timetable, share
from cosim.scenario.scenario import Variant
from cosim.scenario.setup import Sensor, Setup
from cosim.scenario.values.fields import SECOND
from cosim.sensors.triggers.periodic import Periodic


class Controlled(NamedTuple):
    """One plant's controller. Sensors are by their places among all, and commands by the `source` of their flows."""

    leaders: list[int]  # the sensors whose shortest period it takes
    starters: list[int]  # those whose samples set it off, if it has no period
    clock: int | None  # else its place among the senders
    commands: Ints  # by actuator
    processing: int


class Controllers:
    """The *senders* of a candidate are its sensors, and then a stand-in for each periodic controller's clock."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._clocks = setup, list[Sensor]()
        self.of: dict[str, Controlled] = {}  # by plant
        source = count = len(setup.sensors)
        for alone, places in setup.by_plant if any(plant.controller for plant in setup.plants) else ():
            if (loop := alone.only.controller) is None:
                continue
            commands = np.arange(source, source := source + len(loop.actuators))
            leaders, starters, clock = places[alone.derived(_leaders)].tolist(), [], None
            if loop.period:
                clock = count + len(self._clocks)
                self._clocks.append(replace(alone.commands_to(loop.actuators[0]), trigger=Periodic()))
            else:
                starters = places[loop.kind.sensors_read(alone)].tolist()
            self.of[alone.only.name] = Controlled(leaders, starters, clock, commands, loop.kind.processing_delay)

    def senders(self, sensors: Sequence[Sensor]) -> Sequence[Sensor]:
        """Senders stay as they are."""
        if not self._clocks or len(sensors) > len(self._setup.sensors):
            return sensors
        leaders = ([sensors[index] for index in self.of[clock.plant].leaders] for clock in self._clocks)
        clocks = (
            with_period(clock, min(map(exact_period, own))) if own else clock
            for clock, own in zip(self._clocks, leaders, strict=True)
        )
        return [*sensors, *clocks]

    def setup_for(self, sensors: Sequence[Sensor]) -> Setup:
        senders, plants, count = self.senders(sensors), self._setup.plants, len(self._setup.sensors)
        if clocks := {clock.plant: clock for clock in senders[count:]}:
            plants = tuple(
                replace(
                    plant,
                    controller=replace(
                        plant.controller, period=own.period, period_excess=own.period_excess, phase=own.phase
                    ),
                )
                if plant.controller and (own := clocks.get(plant.name))
                else plant
                for plant in plants
            )
        return replace(self._setup, plants=plants, sensors=tuple(senders[:count]))

    def runs(self, sensors: Sequence[Sensor], delivery: Floats, *, together: bool) -> dict[str, float]:
        """By plant, how often its controller runs in a second. Samples that are taken at once may arrive `together`."""
        senders = self.senders(sensors)

        def rate(controlled: Controlled) -> float:
            if controlled.clock is not None:
                return float(SECOND / exact_period(senders[controlled.clock]))
            own = {senders[index].timing if together else index: index for index in controlled.starters}.values()
            return sum(float(SECOND / exact_period(senders[i])) * share(senders[i]) * delivery[i] for i in own)

        return {plant: rate(controlled) for plant, controlled in self.of.items()}

    def overrides(self, sensors: Sequence[Sensor], variant: Variant) -> dict[str, Any]:
        """The periods of the controllers that follow these sensors."""
        loops = {plant.name: plant.controller for plant in self._setup.plants if plant.controller}
        values = [
            (loops[clock.plant].group, loops[clock.plant].name, "period", spelled(exact_period(clock), variant))
            for clock in self.senders(sensors)[len(self._setup.sensors) :]
            if self.of[clock.plant].leaders
        ]
        return written(variant, "controllers", values)

    def fixed_periods(self) -> list[Sensor]:
        """The clocks that no plan moves."""
        return [clock for clock in self._clocks if not self.of[clock.plant].leaders]

    def with_commands(self, table: Timetable, plants: Sequence[str], delays: Floats, delivery: Floats) -> Timetable:
        """A timetable of senders as one of packets: the samples, and then these plants' commands.

        A command that a sample sets off leaves after that one's `delays`, with the chance of its `delivery`.
        """
        places = _places(table.sensors)
        none = np.zeros(0, dtype=np.int64)
        own = np.flatnonzero(table.sensors < len(self._setup.sensors))
        parts = [(table.ticks[own], table.sensors[own], table.chance[own], table.processing[own])]
        for controlled in (self.of[plant] for plant in plants):
            senders = controlled.starters if controlled.clock is None else [controlled.clock]
            own = np.sort(np.concatenate([places.get(sender, none) for sender in senders]))
            ticks, chance, ready = table.ticks[own], table.chance[own], table.processing[own]
            if controlled.clock is None:
                ready = ready + np.rint(delays[own]).astype(np.int64) + controlled.processing
                is_first = np.isin(np.arange(len(own)), np.unique(ticks * table.step + ready, return_index=True)[1])
                chance = chance * delivery[own] * is_first  # Samples that arrive together set off one run.
            parts += [(ticks, np.full(len(own), source), chance, ready) for source in controlled.commands]
        ticks, sources, chance, ready = map(np.concatenate, zip(*parts, strict=True))
        return replace(table, ticks=ticks, sensors=sources, chance=chance, processing=ready)


def _places(senders: Ints) -> dict[int, Ints]:
    order = np.argsort(senders, kind="stable")
    distinct, starts = np.unique(senders[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))


def _leaders(setup: Setup) -> list[int]:
    """A controller follows the sensors that have its period, unless its own dynamics were designed for just that."""
    loop = loop_of(setup)
    timing = loop.period, loop.period_excess
    alike = [place for place, sensor in enumerate(setup.sensors) if sensor.timing[:2] == timing and is_on(sensor)]
    if not (alike and isinstance(kind := loop.kind, LinearController) and len((law := kind.start(setup)).A)):
        return alike
    try:
        other = kind.start(setup.with_plant(controller=replace(loop, period=2 * setup.control_period)))
    except ScenarioError:
        return []
    return [] if np.array_equal(law.A, other.A) and np.array_equal(law.B, other.B) else alike
