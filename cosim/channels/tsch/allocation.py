"""Cells from the routes, as a central network manager would allot them.

Links are served from the sink outwards, where the competition is greatest. On a tree that is an edge colouring which
needs no more slots than the busiest node has cells, given enough channel offsets. Each cell goes as near as it can
before one of the next hop, or after one of the hop before.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise

from cosim.channels.tsch.slotframe import Cell, Occupancy, Slotframe, hopping_lengths
from cosim.routing.flows import TRAFFIC, Flow
from cosim.routing.layout import Layout
from cosim.routing.links import Link, independent_attempts
from cosim.scenario.values.fields import SECOND

Routes = Iterable[tuple[Flow, list[Link]]]

_MOST_CELLS = 16  # for each flow on a link, however much busier it is than the quietest
_USAGE = 0.75  # of the cells of a link whose packets come by chance, above which 6TiSCH's MSF adds one


def attempts(layout: Layout, link: Link) -> float:
    """The mean for a packet. One whose acknowledgement is lost is sent again too."""
    back = layout.links.get((link.target, link.source), link)
    failure = 1 - (1 - link.mean_loss) * (1 - back.mean_loss)
    return max(link.attempts, independent_attempts(failure, link.settings.retries)[1])


@dataclass
class _Demand:
    rate: float = 0.0  # attempts a second
    unsure: float = 0.0  # the part of them that event triggers might make
    packets: float = 0.0  # a second, that are sure to come
    busiest: float = 0.0  # those of one flow
    is_random: bool = False
    hops_before: int = 0  # the most that a packet has made
    before: list[Link] = field(default_factory=list)
    after: list[Link] = field(default_factory=list)


class Allocation:
    def __init__(self, layout: Layout, medium: str, routes: Routes, slot: float, channels: int) -> None:
        self.layout, self.medium, self.slot, self.channels = layout, medium, slot, channels
        demands: dict[Link, _Demand] = {}
        routes = list(routes)
        routes += [(flow, list(layout.beside(flow))) for flow, _ in routes if layout.has_spares]
        for flow, route in routes:
            own = [link for link in route if link.medium == medium] if flow.is_used else []
            for hops, link in enumerate(own):
                demand, tries = demands.setdefault(link, _Demand()), attempts(layout, link)
                demand.rate += flow.rate * tries
                demand.unsure += flow.rate * tries * (not flow.rate_is_known)
                demand.packets += flow.rate * flow.rate_is_known
                demand.busiest = max(demand.busiest, flow.rate * tries)
                demand.is_random |= tries > 1 or (flow.role == TRAFFIC and not flow.period)
                demand.hops_before = max(demand.hops_before, hops)
            for first, second in pairwise(own):
                demands[first].after.append(second)
                demands[second].before.append(first)
        self.demands = {link: demands[link] for link in sorted(demands, key=self._precedence)}
        self._ration()

    def shortest(self) -> Slotframe:
        """The quietest link gets one cell and the others more in proportion, more finely if one would be short."""
        rates = [demand.rate for demand in self.demands.values() if demand.rate] or [1.0]
        unit = max(min(rates), *(demand.busiest / _MOST_CELLS for demand in self.demands.values()), 0.0)
        frames = []
        for parts in (1, 2, 4):
            counts = {link: max(1, round(each.rate * parts / unit + 1e-9)) for link, each in self.demands.items()}
            frames.append(frame := self._shortest_for(counts))
            if self._load(frame) <= 1 + 1e-9:
                return frame
        least = min(map(self._load, frames))
        return next(frame for frame in frames if self._load(frame) <= 1.1 * least or self._load(frame) <= 1)

    def within(self, length: int) -> Slotframe | None:
        """The cells that each link would fill, and spare ones if there is room. None if not even one each fits."""
        fills = {link: each.rate * length * self.slot / SECOND for link, each in self.demands.items()}
        spare = {link: fill / _USAGE if self.demands[link].is_random else fill for link, fill in fills.items()}
        if frame := self._place(_whole(spare, 1), length):
            return frame
        sure = _whole({link: each.packets * length * self.slot / SECOND for link, each in self.demands.items()}, 1)
        for least in (sure, dict.fromkeys(sure, 1)):
            share = min(1.0, length / max(1.0, _most_at_a_node(fills)))
            while True:
                counts = {link: max(count, least[link]) for link, count in _whole(fills, share).items()}
                if frame := self._place(counts, length):
                    return frame
                if counts == least:
                    break
                share *= 0.9
        return None

    def sparsest(self) -> Slotframe:
        return self._shortest_for(dict.fromkeys(self.demands, 1))

    def _ration(self) -> None:
        """Event triggers count as sending all that they can, but no more than the other flows leave room for."""
        rates = _by_node({link: each.rate for link, each in self.demands.items()})
        unsure = _by_node({link: each.unsure for link, each in self.demands.items()})
        room = _USAGE * SECOND / self.slot
        cut = max((min(1.0, (rates[node] - room) / rate) for node, rate in unsure.items() if rate), default=0.0)
        for each in self.demands.values() if cut > 0 else ():
            each.rate = max(each.rate - cut * each.unsure, each.packets)
            each.busiest = min(each.busiest, each.rate)

    def _precedence(self, link: Link) -> tuple[float, bool]:
        source, target = (self.layout.depths.get(node, math.inf) for node in (link.source, link.target))
        return min(source, target), source <= target

    def _load(self, frame: Slotframe) -> float:
        return max((each.rate * frame.spacing(link) / SECOND for link, each in self.demands.items()), default=0.0)

    def _shortest_for(self, counts: dict[Link, int]) -> Slotframe:
        lengths = hopping_lengths(max(1, int(_most_at_a_node(counts))), self.channels)
        return next(filter(None, (self._place(counts, length) for length in lengths)))

    def _place(self, counts: dict[Link, int], length: int) -> Slotframe | None:
        if _most_at_a_node(counts) > length:
            return None
        taken, cells = Occupancy(self.layout, self.medium, self.channels), []
        slots: dict[Link, list[int]] = {}
        claimed: Counter[tuple[Link, int]] = Counter()
        for link in self.demands:
            places = []
            for start, direction in self._wishes(link, counts[link], length, slots, claimed):
                free = (1 << length) - 1 & ~(taken.busy[link.source] | taken.busy[link.target])
                for slot in _nearest(free, start % length, direction):
                    if (offset := taken.free_offset(link, slot)) is not None:
                        break
                else:
                    return None
                cells.append(Cell(link, slot, offset))
                taken.add(cells[-1])
                places.append(slot)
            slots[link] = sorted(places)
        return Slotframe(self.slot, length, tuple(cells))

    def _wishes(
        self, link: Link, count: int, length: int, slots: dict[Link, list[int]], claimed: Counter[tuple[Link, int]]
    ) -> list[tuple[int, int]]:
        """For each of a link's cells, the slot to try first and the direction in which to go on."""
        demand, back = self.demands[link], self.layout.links.get((link.target, link.source), link)
        for others, direction in ((demand.after, -1), ([*demand.before, back], 1)):
            if (other := next((each for each in others if each in slots), None)) is not None:
                first, theirs = claimed[other, direction], slots[other]
                claimed[other, direction] += 1  # Links that feed the same one aim at different cells of it.
                aims = (theirs[(first + index * len(theirs) // count) % len(theirs)] for index in range(count))
                return [(aim + direction, direction) for aim in aims]
        return [(demand.hops_before + index * length // count, 1) for index in range(count)]


def _by_node(amounts: Mapping[Link, float]) -> dict[str, float]:
    sums: dict[str, float] = defaultdict(float)
    for link, amount in amounts.items():
        sums[link.source] += amount
        sums[link.target] += amount
    return sums


def _most_at_a_node(amounts: Mapping[Link, float]) -> float:
    return max(_by_node(amounts).values(), default=0.0)


def _whole(fills: dict[Link, float], share: float) -> dict[Link, int]:
    return {link: max(1, math.ceil(fill * share - 1e-6)) for link, fill in fills.items()}


def _nearest(free: int, start: int, direction: int) -> Iterator[int]:
    """The set bits of a mask from `start` on, going round its end."""
    while free:
        if direction > 0:
            ahead = free >> start << start or free
            slot = (ahead & -ahead).bit_length() - 1
        else:
            slot = (free & (2 << start) - 1 or free).bit_length() - 1
        yield slot
        free ^= 1 << slot
