"""Time division: each node sends only in its own slots of a repeating frame."""

import math
from collections import defaultdict
from functools import cache
from typing import Annotated, Any, cast

from pydantic import PlainValidator, WithJsonSchema

from cosim.errors import ScenarioError
from cosim.events.clock import Alarm, Process
from cosim.events.packet import Packet
from cosim.network.medium import Medium, NetworkLayer
from cosim.network.stations import AccessChannel, Station, StationMedium, slot_length
from cosim.queueing.laws import BySender, DelayLaw, Measured
from cosim.routing.layout import Carried, Layout
from cosim.routing.links import Link
from cosim.routing.slot_tables import Schedule, build_slots, find_node
from cosim.scenario.kinds import register
from cosim.scenario.resolving.graph import some
from cosim.scenario.values import fields
from cosim.scenario.values.fields import SECOND, Duration, ExactPeriod
from cosim.scenario.values.settings import shown


def _slots(value: Any) -> str | tuple[str, ...]:
    if isinstance(value, str) and value.strip().casefold() == "auto":
        return "auto"
    if not isinstance(value, list | tuple) or not value:
        raise ScenarioError(
            f"{shown(value)} is not a list of owners", 'Give a list of nodes, with "" for an idle slot, or "auto".'
        )
    return tuple(map(fields.name, value))


Slots = Annotated[str | tuple[str, ...] | None, PlainValidator(_slots), WithJsonSchema({"type": ["array", "string"]})]


@register("tdma")
class Tdma(AccessChannel):
    """Packets that are ready when their node's slot starts go back to back while they fit."""

    slot: ExactPeriod | None = None
    """The length of a slot. By default, just enough for the longest packet and the guard."""
    slots: Slots = None
    """The owner of each slot, "" for idle, or "auto". By default, one for each transmitting node."""
    guard: Duration = 0
    """The end of each slot, which stays silent."""

    def open(self, network: NetworkLayer, name: str) -> Medium:
        return TdmaMedium(network, name, self)

    def schedule(self, layout: Layout, medium: str) -> Schedule[str]:
        """The frame that a medium runs, with the defaults filled in."""
        return layout.derived(_schedule, medium)

    def turn(self, layout: Layout, link: Link, payload: int) -> int:
        schedule = self.schedule(layout, link.medium)
        packets = len(schedule.starts.get(link.source, ())) * schedule.packets(link.exact_airtime(payload))
        return schedule.frame // max(1, packets)

    def idle_time(self, layout: Layout, link: Link, payload: int) -> float:
        return self.schedule(layout, link.medium).mean_wait(link.source) + link.exact_airtime(payload)

    def attempts_within(self, layout: Layout, carried: Carried, time: int) -> int:
        """They come in a burst in each slot."""
        burst = min(
            self.schedule(layout, carried.link.medium).packets(carried.airtime), 1 + int(time // carried.airtime)
        )
        return max(burst, super().attempts_within(layout, carried, time))

    def check(self, layout: Layout, medium: str) -> list[str]:
        schedule, warnings = self.schedule(layout, medium), super().check(layout, medium)
        self.require_fit(layout, medium, schedule.length, self.guard)
        for flow, link, _ in layout.carried[medium]:
            if link.source not in schedule.starts:
                problem = f"node {link.source!r} owns no slot, but must send the packets of {flow.label}"
                raise ScenarioError(problem, 'Add it to the list, or set `slots = "auto"`.', key="slots")
        if spare := [node for node in layout.senders(medium) if node not in schedule.starts]:
            name = layout.media[medium][0].channel
            warnings.append(f"On channel {name!r}, {some(spare)} without a slot: what is rerouted there is dropped.")
        return warnings

    def node_loads(self, layout: Layout, medium: str) -> dict[str, float]:
        """The share of its own slots that each node asks for, given that a slot holds only whole packets."""
        schedule = self.schedule(layout, medium)
        slots: dict[str, float] = defaultdict(float)  # a second
        for each in layout.carried[medium]:
            slots[each.link.source] += layout.attempt_rate(each) / max(1, schedule.packets(each.airtime))
        frame = schedule.length * len(schedule.owners) / SECOND
        return {
            node: rate * frame / len(schedule.starts[node]) if node in schedule.starts else math.inf
            for node, rate in slots.items()
        }

    def delay_law(self, layout: Layout, medium: str) -> DelayLaw:
        if self.keeps_order(layout, medium):
            return BySender(buffer=self.buffer, schedule=self.schedule(layout, medium))
        return Measured(sheds=self.sheds_samples, schedule=self.schedule(layout, medium))

    def offered_load(self, layout: Layout, medium: str) -> float:
        return max(self.node_loads(layout, medium).values())


def _schedule(layout: Layout, medium: str) -> Schedule[str]:
    settings = cast(Tdma, layout.channel(medium))
    if settings.slots is None:
        owners: tuple[tuple[str, ...], ...] = tuple((node,) for node in layout.senders(medium))
    elif isinstance(settings.slots, str):
        owners = build_slots(layout, medium)
    else:
        owners = tuple((find_node(name, layout, "slots"),) if name else () for name in settings.slots)
    return Schedule(slot_length(layout, medium, settings.slot, settings.guard), settings.guard, owners)


class TdmaMedium(StationMedium):
    def __init__(self, network: NetworkLayer, name: str, settings: Tdma) -> None:
        super().__init__(network, name, settings)
        self.schedule = settings.schedule(network.layout, name)
        self.fits = cache(self.schedule.fits)

    def offer(self, packet: Packet) -> None:
        port = packet.port
        if port.link.source in self.schedule.starts and self.fits(port.exact_airtime(packet.bits)):
            super().offer(packet)
        else:
            self.network.drop(packet)  # Only a new route can bring this about, and it must not block the node.

    def serve(self, station: Station) -> Process:
        clock, schedule, grid, slot = self.clock, self.schedule, self.schedule.grid, -1
        room = schedule.length - schedule.guard + 0.5  # as in `Schedule.fits`
        rounds = self.network.rounds or not float(schedule.length).is_integer()
        while True:
            if not station.waiting:
                yield station.sleeper.sleep()
            slot = schedule.next_slot(station.node, first if (first := grid.first_from(clock.now)) > slot else slot + 1)
            start, used = grid.start(slot), 0.0
            yield Alarm(clock, start - clock.now, self.chooses)
            while packet := station.buffer.first_ready(start):
                airtime = packet.port.exact_airtime(packet.bits)
                if (used := used + airtime) > room:
                    break
                if rounds:
                    airtime = min(clock.after(start, used, grid.lag(slot)), grid.start(slot + 1)) - clock.now
                station.buffer.remove(packet)
                yield self.transmit(packet, airtime)
                self.settle(station, packet)
