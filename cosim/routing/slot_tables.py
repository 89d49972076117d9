"""The table of a TDMA frame, and how one is built from the routes."""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from operator import or_
from typing import Generic, NamedTuple, TypeVar

import networkx as nx

from cosim.errors import ScenarioError, suggest
from cosim.routing.layout import Carried, Layout
from cosim.routing.timebase import SlotGrid

_MOST_SLOTS = 16  # for each flow that a node sends, however much busier it is than the quietest

Owner = TypeVar("Owner")  # of a slot: a node, or a link


@dataclass(frozen=True)
class Schedule(Generic[Owner]):
    """Frames repeat from time 0. Times are nanoseconds."""

    length: float  # of a slot: not whole, if it is by default just as long as a packet
    guard: int  # the end of each slot, which stays silent
    owners: tuple[tuple[Owner, ...], ...]  # of each slot: none if it is idle, several if they cannot interfere

    @property
    def slot(self) -> int:
        return round(self.length)

    @property
    def frame(self) -> int:
        return self.grid.start(len(self.owners))

    @property
    def room(self) -> int:
        """The airtime that one slot holds."""
        return math.ceil(self.length) - self.guard

    def fits(self, airtime: float) -> bool:
        """Whether one slot holds so much, to the nearest nanosecond."""
        return airtime <= self.length - self.guard + 0.5

    def packets(self, airtime: float) -> int:
        """How many of one length a slot holds."""
        return int((self.length - self.guard + 0.5) // airtime)

    @cached_property
    def grid(self) -> SlotGrid:
        return SlotGrid(self.length)

    @cached_property
    def places(self) -> dict[Owner, list[int]]:
        """Each owner's slots, by their place in the frame."""
        places: dict[Owner, list[int]] = {}
        for index, nodes in enumerate(self.owners):
            for node in nodes:
                places.setdefault(node, []).append(index)
        return places

    @cached_property
    def starts(self) -> dict[Owner, list[int]]:
        """When each owner's slots start, within the first frame."""
        return {node: list(map(self.grid.start, places)) for node, places in self.places.items()}

    def mean_wait(self, owner: Owner) -> float:
        """From any time to the start of an owner's next slot."""
        starts = self.starts.get(owner, [0])
        gaps = (after - before for before, after in pairwise([*starts, starts[0] + self.frame]))
        return sum(gap**2 for gap in gaps) / (2 * self.frame)

    def next_slot(self, node: Owner, earliest: int) -> int:
        """A node's first slot from the one numbered `earliest` on."""
        places, place = self.places[node], earliest % len(self.owners)
        index = bisect_left(places, place)
        return earliest - place + (places[index] if index < len(places) else len(self.owners) + places[0])


def find_node(name: str, layout: Layout, key: str) -> str:
    """A node by its name, by the id that its file gave it, or by a sensor on it."""
    graph = layout.setup.graph
    if name in graph:
        return name
    aliases = {sensor.name: sensor.node for sensor in layout.setup.sensors}
    aliases |= {str(label): node for node, label in graph.nodes(data="id") if label is not None}
    if name not in aliases:
        raise ScenarioError(f"there is no node {name!r}", suggest(name, graph), key=key)
    return aliases[name]


class _Claim(NamedTuple):
    """The slots that a node needs, either for its next hop towards the sink or for all its others."""

    node: str
    share: int
    targets: list[str]


def build_slots(layout: Layout, medium: str) -> tuple[tuple[str, ...], ...]:
    """The owners of each slot, in about the shortest frame that greedy colouring can fill."""
    neighbours, claims = layout.neighbours(medium), _claims(layout, medium)
    if layout.all_hear_each_other:
        return tuple((node,) for node, share, _ in claims for _ in range(share))
    occupied: Counter[str] = Counter()  # No frame is shorter than the time for which one node must send or receive.
    for node, share, targets in claims:
        for each in (node, *targets) if len(targets) == 1 else (node,):
            occupied[each] += share
    length = max(occupied.values(), default=0)
    while (colours := _colour(layout, neighbours, claims, length)) is None:
        length += 1 + length // 50
    owners: list[list[str]] = [[] for _ in range(length)]
    for node, slots in colours.items():
        while slots:
            owners[slots.bit_length() - 1].append(node)
            slots ^= 1 << slots.bit_length() - 1
    return tuple(tuple(nodes) for nodes in owners if nodes)


def _colour(
    layout: Layout, neighbours: dict[str, list[str]], claims: list[_Claim], length: int
) -> dict[str, int] | None:
    """Each node's slots as a bit mask, or None if the frame is too short.

    A relay takes the first free slots after those of the nodes that send to it, going round the frame's end.
    Two nodes conflict if either is heard at a receiver of the other's, or is one. That graph is held as the
    slots in use around each node, since on a star its edges would number the square of the nodes.
    """
    heard: dict[str, int] = defaultdict(int)  # the slots in which a node sends, or hears anyone
    listens: dict[str, int] = defaultdict(int)  # and those in which it may be sent to
    earliest: dict[str, int] = defaultdict(int)  # counted on past the frame's end
    colours: dict[str, int] = defaultdict(int)
    addressed: dict[str, list[str]] = defaultdict(list)  # Any of a node's packets may go in any of its slots.
    for node, _, targets in claims:
        addressed[node] += targets
    frame = (1 << length) - 1
    for node, share, targets in claims:
        audience, receivers = [node, *neighbours[node]], (neighbours if layout.routes_can_change else addressed)[node]
        free = frame & ~reduce(or_, [*(heard[each] for each in receivers), *(listens[each] for each in audience)])
        if free.bit_count() < share:
            return None
        start = earliest[node] % length
        ahead = _lowest_bits((free | free << length) >> start, share)
        slots = (ahead << start | ahead << start >> length) & frame
        colours[node] |= slots
        for each in audience:
            heard[each] |= slots
        for each in receivers:
            listens[each] |= slots
        for each in targets:
            earliest[each] = max(earliest[each], earliest[node] + ahead.bit_length())
    return colours


def _lowest_bits(mask: int, count: int) -> int:
    width = bisect_left(range(mask.bit_length()), count, key=lambda width: (mask & (1 << width) - 1).bit_count())
    return mask & (1 << width) - 1


def _claims(layout: Layout, medium: str) -> list[_Claim]:
    """In the order in which packets pass: inwards from the leaves, and then outwards from the sink."""
    hops: dict[tuple[str, bool], list[Carried]] = defaultdict(list)
    for each in layout.carried.get(medium, []):
        hops[each.link.source, layout.exits.get(each.link.source) is each.link].append(each)
    for node in layout.senders(medium):
        if (node, False) not in hops:
            hops.setdefault((node, node in layout.exits), [])  # a spare relay
    shares = _shares(hops)
    tree = nx.DiGraph((node, link.target) for node, link in layout.exits.items())
    inward = [node for node in nx.topological_sort(tree) if (node, True) in hops]
    outward = sorted(
        (node for node, inwards in hops if not inwards), key=lambda node: layout.depths.get(node, math.inf)
    )
    return [_Claim(node, shares[node, True], [layout.exits[node].target]) for node in inward] + [
        _Claim(node, shares[node, False], list(dict.fromkeys(each.link.target for each in hops[node, False])))
        for node in outward
    ]


def _shares(hops: dict[tuple[str, bool], list[Carried]]) -> dict[tuple[str, bool], int]:
    """The number of slots for each group of hops: in proportion to those that it would fill, and one for the quietest.

    A slot holds the longest packet, or several short ones. None is needed for less than a packet of the slowest flow.
    """
    flows = [(key, each.flow.rate, max(1.0, each.airtime)) for key, carried in hops.items() for each in carried]
    longest = max((airtime for _, _, airtime in flows), default=1)
    slowest = min((rate for _, rate, _ in flows if rate), default=1.0)
    carried = [(key, rate / ((longest + 0.5) // airtime)) for key, rate, airtime in flows]
    demands = dict.fromkeys(hops, 0.0)
    for key, demand in carried:
        demands[key] += demand
    least = min(filter(None, demands.values()), default=1.0)
    unit = max(least, slowest, max((demand for _, demand in carried), default=0.0) / _MOST_SLOTS)
    return {key: max(1, math.ceil(demand / unit - 1e-9)) for key, demand in demands.items()}
