"""Slotted ALOHA: a node with a packet sends it in each slot with some probability."""

import math
from collections import defaultdict
from typing import Annotated

from pydantic import AfterValidator

from cosim.events.clock import Alarm, Process
from cosim.events.packet import Packet
from cosim.network.interference import CollisionModel, collision_domains
from cosim.network.medium import Medium, NetworkLayer
from cosim.network.stations import AccessChannel, Station, StationMedium, slot_length
from cosim.routing.layout import Layout
from cosim.routing.links import Link
from cosim.routing.timebase import SlotGrid
from cosim.scenario.kinds import register
from cosim.scenario.values.fields import LONGEST, SECOND, ExactPeriod, Probability, positive

ByNode = dict[str, float]


@register("aloha")
class Aloha(AccessChannel):
    """Packets that collide stay queued, and use up no retry."""

    slot: ExactPeriod | None = None
    """The length of a slot, which holds one packet. By default, that of the longest."""
    probability: Annotated[Probability, AfterValidator(positive)] | None = None
    """That a node with a packet uses a slot. By default, one over the most senders that can meet at a receiver."""

    def open(self, network: NetworkLayer, name: str) -> Medium:
        return AlohaMedium(network, name, self)

    def slot_length(self, layout: Layout, medium: str) -> float:
        return slot_length(layout, medium, self.slot)

    def chance(self, layout: Layout, medium: str) -> float:
        return self.probability or 1 / layout.derived(_most_rivals, medium)

    def turn(self, layout: Layout, link: Link, payload: int) -> int:
        return round(min(self.slot_length(layout, link.medium) / self.chance(layout, link.medium), LONGEST))

    def idle_time(self, layout: Layout, link: Link, payload: int) -> float:
        return (
            self.turn(layout, link, payload) - self.slot_length(layout, link.medium) / 2 + link.exact_airtime(payload)
        )

    def check(self, layout: Layout, medium: str) -> list[str]:
        warnings = super().check(layout, medium)
        self.require_fit(layout, medium, slot := self.slot_length(layout, medium))
        if self.probability == 1 and _most_rivals(layout, medium) > 1 and (self.lifetime or math.inf) >= 2 * slot:
            name, end = layout.media[medium][0].channel, "until a `lifetime` ends" if self.lifetime else "for ever"
            warnings.append(f"Channel {name!r} has `probability = 1`, so nodes that collide once collide {end}.")
        return warnings

    def offered_load(self, layout: Layout, medium: str) -> float:
        """The share of slots in which the busiest node has a packet, or that the senders near one receiver ask for.

        In a jam next to nothing gets through, and the former would be astronomical. The attempts in a slot cap it.
        """
        demands, _, loads = self._equilibrium(layout, medium)
        p, asked = self.chance(layout, medium), _most_heard(layout, medium, demands)
        most = max(p * _most_rivals(layout, medium), math.e * max(demands.values()) / p)
        return max(min(max(loads.values()), most), asked)

    def _equilibrium(self, layout: Layout, medium: str) -> tuple[ByNode, ByNode, ByNode]:
        """Each node's packets a slot: those it must send, and those it can, ``g = p * prod(1 - p * load_j)`` for
        rivals j. Then its load: a packet holds it for ``1 / g`` slots, or ``(1 - (1 - g)^n) / g`` if it lives for n.

        ALOHA can have two equilibria. Starting with every node busy finds the congested one, where long runs end up.
        """
        slot, p = self.slot_length(layout, medium), self.chance(layout, medium)
        life = max(1, self.lifetime / slot) if self.lifetime else math.inf
        places, audiences = collision_domains(layout, medium)
        demands: ByNode = defaultdict(float)
        most: ByNode = defaultdict(float)  # if every packet stayed for all its life
        receivers: dict[str, ByNode] = defaultdict(lambda: defaultdict(float))  # each node's demand, by place
        for each in layout.carried[medium]:
            receivers[each.link.source][places[each.link.target]] += layout.attempt_rate(each) or 1e-30
            demands[each.link.source] += layout.attempt_rate(each) * slot / SECOND
            most[each.link.source] += each.rate * slot / SECOND * life if each.rate else 0
        loads = dict.fromkeys(demands, 1.0)
        for _ in range(30):
            silent = {node: max(1e-9, 1 - p * min(1, load)) for node, load in loads.items()}
            clear: ByNode = defaultdict(lambda: 1.0)
            for node, share in silent.items():
                for place in audiences[node]:
                    clear[place] *= share
            gets = {node: max(1e-9, p * _mean_clear(clear, receivers[node]) / silent[node]) for node in demands}
            loads = {node: min(most[node], demands[node] * (1 - max(0, 1 - g) ** life) / g) for node, g in gets.items()}
        return demands, gets, loads


def _mean_clear(clear: ByNode, demands: ByNode) -> float:
    """The chance of a clear slot at a node's receivers. Their packets' waits add up, so the mean is harmonic."""
    if len(demands) == 1:
        return clear[next(iter(demands))]
    return sum(demands.values()) / sum(demand / max(clear[place], 1e-200) for place, demand in demands.items())


def _most_rivals(layout: Layout, medium: str) -> float:
    return max(1, _most_heard(layout, medium, dict.fromkeys(layout.senders(medium), 1)))


def _most_heard(layout: Layout, medium: str, amounts: ByNode) -> float:
    """The most that the senders' amounts add up to at one receiver."""
    places, audiences = collision_domains(layout, medium)
    heard: ByNode = defaultdict(float)
    for node, amount in amounts.items():
        for place in audiences[node]:
            heard[place] += amount
    receivers = [link.target for _, link, _ in layout.carried.get(medium, ())] or list(places)
    return max(heard[places[node]] for node in receivers)


class AlohaMedium(StationMedium):
    def __init__(self, network: NetworkLayer, name: str, settings: Aloha) -> None:
        super().__init__(network, name, settings)
        self.air = CollisionModel(network.layout, name)
        self.slot = settings.slot_length(network.layout, name)
        self.chance = settings.chance(network.layout, name)

    def offer(self, packet: Packet) -> None:
        if packet.port.airtime(packet.bits) <= self.slot + 0.5:
            super().offer(packet)
        else:
            self.network.drop(packet)  # Only a new route can bring this about.

    def serve(self, station: Station) -> Process:
        clock, grid, buffer = self.clock, SlotGrid(self.slot), station.buffer
        rounds = self.network.rounds or not float(self.slot).is_integer()
        draws = self.network.streams.exponentials("access", self.name, station.node)
        # The number of slots that a node lets pass is geometric, so it can sleep through them.
        scale = -1 / math.log1p(-self.chance) if self.chance < 1 else 0.0
        while True:
            while not station.waiting:
                yield station.sleeper.sleep()
            slot = grid.first_from(clock.now) + int(min(next(draws) * scale, LONGEST))
            yield Alarm(clock, grid.start(slot) - clock.now, self.chooses)
            if not station.waiting:
                continue
            packet, start = buffer.take(), clock.now
            airtime = packet.port.exact_airtime(packet.bits)
            if rounds:
                end, latest = clock.after(start, airtime, grid.lag(slot)), grid.start(slot + 1)
                airtime = (end if end < latest else latest) - start
            self.air.emit(station.node, start, start + airtime)
            yield self.transmit(packet, airtime)
            if self.air.was_clean(packet.port.link.target, start):
                self.settle(station, packet)
                continue
            self.collisions += 1
            if buffer.may_repeat(packet):
                buffer.put_back(packet)
            else:
                self.network.lose(packet)
