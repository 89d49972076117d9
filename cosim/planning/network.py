"""What becomes of a candidate's packets. A planner learns of delays and losses only through `Network.carry`."""

import math
from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats, Ints
from cosim.planning.timetable import Timetable, timetable
from cosim.queueing.laws import delay_law
from cosim.queueing.models import DelayModel
from cosim.queueing.transit import Routes, Transit
from cosim.routing.layout import Layout
from cosim.routing.links import Link
from cosim.scenario.setup import Sensor, Setup


class Packets(NamedTuple):
    """Those of one cycle: when each is sampled, and how it fares."""

    table: Timetable
    transit: Transit

    def of_groups(self, groups: Sequence[Ints]) -> list["Packets"]:
        """Those of each group of sensors, numbered within the group. Every sensor is in one group at most."""
        sent, count = self.table.sensors, sum(map(len, groups))
        if len(groups) == 1 and np.array_equal(groups[0], np.arange(count)) and sent.max(initial=-1) < count:
            return [self]
        members = np.concatenate(groups)
        owner, number = np.full((2, max(members.max(initial=0), sent.max(initial=0)) + 1), len(groups))
        owner[members] = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        number[members] = np.concatenate([np.arange(len(group)) for group in groups])
        order = np.argsort(owner[sent], kind="stable")
        ends = np.searchsorted(owner[sent][order], np.arange(1, len(groups) + 1))
        return [self._only(own, number[sent[own]]) for own in np.split(order, ends)[:-1]]

    def mean_delays(self) -> Floats:
        """For each, from its sample to its arrival."""
        table, transit = self
        means = transit.delays.mean(axis=0) if transit.weights is None else transit.weights @ transit.delays
        return (means + transit.bias)[transit.columns] + table.processing

    def _only(self, own: Ints, sensors: Ints) -> "Packets":
        table, transit = self
        used, columns = np.unique(transit.columns[own], return_inverse=True)
        fates = None if transit.fates is None else transit.fates[:, own]
        return Packets(
            replace(
                table,
                ticks=table.ticks[own],
                sensors=sensors,
                chance=table.chance[own],
                processing=table.processing[own],
            ),
            replace(
                transit, delays=transit.delays[:, used], columns=columns, delivery=transit.delivery[own], fates=fates
            ),
        )


class Outcome(NamedTuple):
    load: float  # on the busiest medium
    packets: list[Packets] | None  # for each group of sensors, unless the network is overloaded
    work: float = 0.0  # see `Forecaster.work`


class Network:
    """A setup's network, or a delay `model` in its place. `propagation` and `delivery` are by sensor, with no load."""

    def __init__(self, setup: Setup, model: DelayModel | None = None) -> None:
        self.setup, self.model, self.layout = setup, model, Layout(setup)
        routes = [self.layout.route(sensor) for sensor in setup.sensors]
        self.propagation = np.array([sum(link.mean_delay for link in route) for route in routes], dtype=float)
        self.delivery = np.array([self.layout.delivery(sensor) for sensor in setup.sensors])
        links = [link for route in routes for link in route]
        self.takes_time = any(link.airtime(1) for link in links)
        self.jitters = any(not isinstance(link.delay, int) for link in links)
        self.couples = self.takes_time or model is not None  # whether one sensor's packets can delay another's
        self._waits: Floats | None = None
        self._last: tuple[object, Timetable] | None = None

    def carry(self, sensors: Sequence[Sensor], groups: Sequence[Ints], most: int, effort: int, draw: int) -> Outcome:
        """Follow a cycle of at most `most` samples, with about `effort` hops for what is random.

        Each `draw` has a luck of its own. It raises `ScenarioError` for packets that a channel cannot carry at all.
        """
        if self._waits is not None:
            delays = self._waits + self.least_delays(sensors)
            return Outcome(0.0, self.at_delays(sensors, groups, most, delays, self.delivery))
        if not (self.couples or self.jitters):
            return Outcome(0.0, self.at_delays(sensors, groups, most, self.propagation, self.delivery))
        layout = self.with_sensors(sensors)
        work = 5e-4 + 1e-5 * len(layout.links) + 3e-5 * len(sensors)
        if self.model:
            table = timetable(self.setup, sensors, most)
            load, transit = self.model.load(layout), self.model.transit(layout, table.handovers())
        else:
            layout.check()
            routes = Routes(layout, draw)
            load = max(routes.loads().values(), default=0.0)
            table = timetable(self.setup, sensors, most, routes.rhythms())
            handovers = table.handovers()
            is_carried = len(table.ticks) and not routes.is_overloaded(handovers, load)
            transit = routes.transit(handovers, effort) if is_carried else None
        if not len(table.ticks):
            return Outcome(load, self.at_delays(sensors, groups, most, self.propagation, self.delivery), work)
        if transit is None:
            return Outcome(load, None, work)
        return Outcome(load, Packets(table, transit).of_groups(groups), work + 3e-7 * transit.hops)

    def at_delays(
        self, sensors: Sequence[Sensor], groups: Sequence[Ints], most: int, delays: Floats, delivery: Floats
    ) -> list[Packets]:
        """Each group's packets over a cycle of its own, if each sensor's have this one delay and delivery."""
        found = []
        for group in groups:
            table = self.timetable([sensors[index] for index in group], most)
            found.append(Packets(table, Transit(delays[None, group], table.sensors, delivery[group][table.sensors])))
        return found

    def only(self, group: Ints, waits: Floats | None) -> Self:
        """The network of some sensors. With `waits`, each one's packets take just so much over its least delay."""
        alone = copy(self)
        alone.setup = replace(self.setup, sensors=tuple(self.setup.sensors[index] for index in group))
        alone.propagation, alone.delivery = self.propagation[group], self.delivery[group]
        if waits is not None:
            alone._waits, alone.couples = waits, False
        return alone

    def least_delays(self, sensors: Sequence[Sensor]) -> Floats:
        """For each, the part of its packets' delay that is neither a wait nor random."""

        def least(link: Link, bits: int) -> int:
            airtime = 0 if link.medium in self._exponential else link.airtime(bits)
            return airtime + (link.delay if isinstance(link.delay, int) else 0)

        routes = (self.layout.route(sensor) for sensor in sensors)
        delays = (
            sum(least(link, each.payload_bits) for link in route) for each, route in zip(sensors, routes, strict=True)
        )
        return np.array(list(delays), dtype=float)

    @cached_property
    def _exponential(self) -> set[str]:
        return {medium for medium in self.layout.carried if delay_law(self.layout, medium).exponential}

    def timetable(self, sensors: Sequence[Sensor], most: int) -> Timetable:
        """The last one is kept, since searches try many bit lengths at the same times."""
        key = most, [(each.timing, each.trigger, each.processing_delay) for each in sensors]
        if self._last is None or self._last[0] != key:
            self._last = key, timetable(self.setup, sensors, most)
        return self._last[1]

    def carries(self, sensors: Sequence[Sensor]) -> bool:
        """Whether it has the capacity for these sensors."""
        layout = self.with_sensors(sensors)
        if self.model:
            return self.model.transit(layout, timetable(self.setup, sensors, 1).handovers()) is not None
        try:
            layout.check()
        except ScenarioError:
            return False
        return max(Routes(layout).loads().values(), default=0.0) <= 1 + 1e-9

    def capacity(self) -> float:
        """A bit rate that the sensors together cannot pass. It is infinite unless all send straight over one medium."""
        routes = [self.layout.route(sensor) for sensor in self.setup.sensors]
        if any(len(route) != 1 for route in routes) or len({route[0].medium for route in routes}) > 1:
            return math.inf
        return max(route[0].bitrate or math.inf for route in routes)

    def likeness(self, sensor: Sensor) -> Hashable:
        """It is the same for sensors whose packets would fare alike if each were alone."""
        route = self.layout.route(sensor)
        return tuple((link.channel, link.bitrate, link.mean_delay, link.delivery) for link in route)

    def rhythms(self, sensors: Sequence[Sensor]) -> list[int | Fraction]:
        """The periods, besides the sensors', with which delays repeat."""
        return Routes(self.with_sensors(sensors)).rhythms()

    def with_sensors(self, sensors: Sequence[Sensor]) -> Layout:
        return Layout(replace(self.setup, sensors=tuple(sensors)))
