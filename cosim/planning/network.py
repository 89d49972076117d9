"""What becomes of a candidate's packets. A planner learns of delays and losses only through `Network.carry`."""

import math
from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple, Self

import numpy as np

from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats, Ints
from cosim.planning.loops.controllers import Controllers
from cosim.planning.loops.delays import Distribution, sum_of
from cosim.planning.packets import Packets
from cosim.planning.periods import Time, exact_period
from cosim.planning.sensors import packet_bits
from cosim.planning.timetable import Timetable, timetable
from cosim.queueing.laws import delay_law
from cosim.queueing.models import DelayModel
from cosim.queueing.transit import Handovers, Routes, Transit
from cosim.routing.flows import COMMAND, Flow
from cosim.routing.layout import Layout
from cosim.routing.links import Link
from cosim.scenario.setup import Sensor, Setup

_PASSES = 4  # in which to find when samples set off commands, which in turn delay samples


class Group(NamedTuple):
    """Some sensors whose packets are wanted apart from the rest, and the plant whose commands are too, if any."""

    sensors: Ints
    loop: str | None = None


class Outcome(NamedTuple):
    load: float  # on the busiest medium
    samples: Sequence[Packets] = ()  # of each group, unless the network is overloaded
    commands: Sequence[Packets | None] = ()
    work: float = 0.0  # see `Forecaster.work`
    queues: bool = False  # whether any wait in a queue is random


class Network:
    """A setup's network, or a delay `model` in its place.

    `propagation` and `delivery` hold with no load, and go by *source*: the sensors, and then each actuator's commands.
    A candidate is given by its sensors, or by its `Controllers.senders`.
    """

    def __init__(self, setup: Setup, model: DelayModel | None = None) -> None:
        self.setup, self.model, self.layout = setup, model, Layout(setup)
        self.controllers = Controllers(setup)
        self.commands: list[Flow] = [flow for flow in self.layout.flows if flow.role == COMMAND]
        self._routes = [*map(self.layout.route, setup.sensors), *map(self.layout.route, self.commands)]
        self.propagation = np.array([sum(link.mean_delay for link in route) for route in self._routes], dtype=float)
        self.delivery = np.array([math.prod(link.delivery for link in route) for route in self._routes], dtype=float)
        links = [link for route in self._routes for link in route]
        self.takes_time = any(link.airtime(1) for link in links)
        self.jitters = any(not isinstance(link.delay, int) for link in links)
        self.couples = self.takes_time or model is not None  # whether one sender's packets can delay another's
        self._plants = {plant.name: plant for plant in setup.plants}
        self._waits: Floats | None = None
        self._last: tuple[object, Timetable] | None = None
        self._sums: dict[Hashable, Distribution] = {}

    def carry(self, sensors: Sequence[Sensor], groups: Sequence[Group], most: int, effort: int, draw: int) -> Outcome:
        """Follow a cycle of at most `most` samples, with about `effort` hops for what is random.

        Each `draw` has a luck of its own. It raises `ScenarioError` for packets that a channel cannot carry at all.
        """
        senders = self.controllers.senders(sensors)
        if self._waits is not None:
            return self.at_delays(senders, groups, most, self._waits + self.least_delays(senders), self.delivery)
        if not (self.couples or self.jitters):
            return self.at_delays(senders, groups, most, self.propagation, self.delivery)
        layout, routes = self.with_sensors(senders), None
        work = 5e-4 + 1e-5 * len(layout.links) + 3e-5 * len(senders)
        if self.model:
            load, table = self.model.load(layout), timetable(self.setup, senders, most)
        else:
            layout.check()
            routes = Routes(layout, draw)
            load = max(routes.loads().values(), default=0.0)
            table = timetable(self.setup, senders, most, routes.rhythms())
        if not len(table.ticks):
            return self.at_delays(senders, groups, most, self.propagation, self.delivery)._replace(load=load, work=work)

        def transit(packets: Timetable) -> Transit | None:
            handovers = self._handovers(packets)
            if routes is None:
                return self.model.transit(layout, handovers) if self.model else None
            return None if routes.is_overloaded(handovers, load) else routes.transit(handovers, effort)

        is_sample = table.sensors < len(self.setup.sensors)
        delays, delivery = (
            self.least_delays(senders)[table.sensors * is_sample],
            self.delivery[table.sensors * is_sample],
        )
        for _ in range(_PASSES if any(each.starters for each in self.controllers.of.values()) else 1):
            packets = self.controllers.with_commands(table, list(self.controllers.of), delays, delivery)
            if (found := transit(packets)) is None:
                return Outcome(load, work=work)
            carried = Packets(packets, found)
            work, before = work + 3e-7 * found.hops, delays.copy()
            delays[is_sample] = (carried.mean_delays() - packets.processing)[: is_sample.sum()]
            if np.allclose(delays, before, rtol=0.02 * (len(found.delays) > 1), atol=0.5):
                break
        queues = (
            routes is not None
            and self.takes_time
            and len(carried.transit.delays) > 1
            and routes.queues(self._handovers(packets))
        )
        return self._apart(carried, groups)._replace(load=load, work=work, queues=queues)

    def at_delays(
        self, senders: Sequence[Sensor], groups: Sequence[Group], most: int, delays: Floats, delivery: Floats
    ) -> Outcome:
        """Each group's packets over a cycle of its own, if each source's have this one delay and delivery."""
        samples, commands = list[Packets](), list[Packets | None]()
        for group in groups:
            own = self.senders_of(group)
            table = self.timetable([senders[index] for index in own], most)
            if group.loop is None:
                samples.append(Packets(table, Transit(delays[None, own], table.sensors, delivery[own][table.sensors])))
                commands.append(None)
                continue
            table = replace(table, sensors=own[table.sensors])
            table = self.controllers.with_commands(table, [group.loop], delays[table.sensors], delivery[table.sensors])
            found = self._apart(Packets(table, Transit(delays[None], table.sensors, delivery[table.sensors])), [group])
            samples, commands = [*samples, *found.samples], [*commands, *found.commands]
        return Outcome(0.0, samples, commands)

    def only(self, group: Group, plant: str, waits: Floats | None) -> Self:
        """The network of one group of a plant. With `waits`, by source, packets take that over their least delays."""
        alone, count = copy(self), len(self.setup.sensors)
        own, sources = self._plants[plant], group.sensors
        if own.controller:
            sources = np.append(sources, self.controllers.of[plant].commands)
        alone.setup = replace(self.setup, plants=(own,), sensors=tuple(self.setup.sensors[i] for i in group.sensors))
        alone.controllers, alone._routes = Controllers(alone.setup), [self._routes[source] for source in sources]
        alone.commands = [self.commands[source - count] for source in sources[len(group.sensors) :]]
        alone.propagation, alone.delivery = self.propagation[sources], self.delivery[sources]
        if waits is not None:
            alone._waits, alone.couples = np.pad(waits, (0, len(sources) - len(waits))), False
        return alone

    def senders_of(self, group: Group) -> Ints:
        clock = None if group.loop is None else self.controllers.of[group.loop].clock
        return group.sensors if clock is None else np.append(group.sensors, clock)

    def sources_of(self, group: Group) -> Ints:
        return (
            group.sensors if group.loop is None else np.append(group.sensors, self.controllers.of[group.loop].commands)
        )

    def least_delays(self, sensors: Sequence[Sensor]) -> Floats:
        """By source, the part of a packet's delay that is neither a wait nor random."""

        def least(link: Link, bits: int) -> int:
            airtime = 0 if link.medium in self._exponential else link.airtime(bits)
            return airtime + (link.delay if isinstance(link.delay, int) else 0)

        sizes = [each.payload_bits for each in sensors[: len(self.setup.sensors)]] + [
            each.bits for each in self.commands
        ]
        return np.array(
            [sum(least(link, bits) for link in own) for bits, own in zip(sizes, self._routes, strict=True)], float
        )

    def distribution(self, source: int) -> Distribution | None:
        """Of the delay on a route that is random and takes no airtime, far more closely than packets would show it."""
        route = self._routes[source]
        delays = tuple(link.delay for link in route)
        if self.model or self._waits is not None or all(isinstance(each, int) for each in delays):
            return None
        if (key := tuple(map(id, delays))) not in self._sums and not any(link.airtime(1) for link in route):
            self._sums[key] = sum_of(delays)
        return None if any(link.airtime(1) for link in route) else self._sums[key]

    def timetable(self, senders: Sequence[Sensor], most: int) -> Timetable:
        """The last one is kept, since searches try many bit lengths at the same times."""
        key = most, [(each.timing, each.trigger, each.processing_delay) for each in senders]
        if self._last is None or self._last[0] != key:
            self._last = key, timetable(self.setup, senders, most)
        return self._last[1]

    def carries(self, sensors: Sequence[Sensor]) -> bool:
        """Whether it has the capacity for these sensors and their controllers."""
        layout = self.with_sensors(sensors)
        if self.model:
            return self.model.transit(layout, timetable(self.setup, sensors, 1).handovers()) is not None
        try:
            layout.check()
        except ScenarioError:
            return False
        return max(Routes(layout).loads().values(), default=0.0) <= 1 + 1e-9

    def capacity(self) -> float:
        """A bit rate that all the senders cannot pass. It is infinite unless they send straight over one medium."""
        links = [link for route in self._routes for link in route]
        if max(map(len, self._routes)) > 1 or len({link.medium for link in links}) != 1:
            return math.inf
        return (
            max(link.bitrate or math.inf for link in links)
            if all(self._routes[: len(self.setup.sensors)])
            else math.inf
        )

    def command_bits(self) -> dict[str, int]:
        """By plant, what one run of its controller takes from a budget."""
        flows = iter(self.commands)
        own = {plant: list(islice(flows, len(each.commands))) for plant, each in self.controllers.of.items()}
        return {
            plant: sum(packet_bits(self.layout, flow) for flow in each if self.layout.route(flow))
            for plant, each in own.items()
        }

    def likeness(self, source: int) -> Hashable:
        """It is the same for sources whose packets would fare alike if each were alone."""
        return tuple((link.channel, link.bitrate, link.mean_delay, link.delivery) for link in self._routes[source])

    def rhythms(self, sensors: Sequence[Sensor]) -> list[Time]:
        """The periods, besides those that a plan moves, with which delays and commands repeat."""
        fixed = dict.fromkeys(map(exact_period, self.controllers.fixed_periods()))
        return [*Routes(self.with_sensors(sensors)).rhythms(), *fixed]

    def with_sensors(self, sensors: Sequence[Sensor]) -> Layout:
        return Layout(self.controllers.setup_for(sensors), like=self.layout)

    @cached_property
    def _exponential(self) -> set[str]:
        return {medium for medium in self.layout.carried if delay_law(self.layout, medium).exponential}

    def _handovers(self, packets: Timetable) -> Handovers:
        """In a layout's flows, the competing traffic comes before the commands."""
        flows = packets.sensors + len(self.setup.traffic) * (packets.sensors >= len(self.setup.sensors))
        return replace(packets.handovers(), sensors=flows)

    def _apart(self, packets: Packets, groups: Sequence[Group]) -> Outcome:
        looped = [self.controllers.of[group.loop].commands for group in groups if group.loop is not None]
        found = packets.of_groups([group.sensors for group in groups] + looped)
        commands = iter(found[len(groups) :])
        return Outcome(0.0, found[: len(groups)], [None if group.loop is None else next(commands) for group in groups])
