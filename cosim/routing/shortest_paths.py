"""Cheapest routes between pairs of nodes, by Dijkstra's search from both ends (Pohl, 1971).

A search is kept, and taken up again for the next pair with the same end. So a hub is searched once for all that it
talks to, and two leaves meet at their hub without listing its other neighbours.
"""

import math
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from heapq import heappop, heappush

from cosim.routing.links import Link

Edges = Mapping[str, list[tuple[str, int, Link]]]  # each node's neighbours, with the weight and the link


def weight(link: Link, cost: float, tree: Mapping[str, Link]) -> int:
    """A link's cost as an integer whose last digits break ties, so that no route depends on the order of the search.

    Links of the sink's tree win, whichever way they point. So the way back is the way there, if it costs the same.
    """
    ends = link.source, link.target
    in_tree = any(near in tree and tree[near].target == far for near, far in (ends, ends[::-1]))
    return (round(cost * 2**50) << 64) + (0 if in_tree else (1 + zlib.crc32(repr(sorted(ends)).encode())) ** 3 % 2**47)


class _Search:
    def __init__(self, root: str, edges: Edges) -> None:
        self.edges = edges
        self.distance = {root: 0}
        self.via: dict[str, Link] = {}
        self.heap = [(0, root)]
        self.uses = 0
        # Of the nearest node whose links are yet to be followed.
        self.radius: float = 0
        self.next_work = 1 + len(edges[root])

    def expand(self) -> list[str]:
        """Follow that node's links, and return the nodes that they bring nearer."""
        heap, distances, nearer = self.heap, self.distance, []
        distance, node = heappop(heap)
        for other, length, link in self.edges[node]:
            if other not in distances or distance + length < distances[other]:
                distances[other], self.via[other] = distance + length, link
                heappush(heap, (distances[other], other))
                nearer.append(other)
        while heap and heap[0][0] > distances[heap[0][1]]:
            heappop(heap)
        self.radius, self.next_work = (heap[0][0], 1 + len(self.edges[heap[0][1]])) if heap else (math.inf, 0)
        return nearer


class ShortestPaths:
    def __init__(self, links: Iterable[Link], weigh: Callable[[Link], int]) -> None:
        self._out: Edges = defaultdict(list)
        self._in: Edges = defaultdict(list)
        self._least = math.inf
        for link in links:
            length = weigh(link)
            self._out[link.source].append((link.target, length, link))
            self._in[link.target].append((link.source, length, link))
            self._least = min(self._least, length)
        self._from: dict[str, _Search] = {}
        self._to: dict[str, _Search] = {}

    def between(self, start: str, end: str) -> list[Link] | None:
        """None if there is no route."""
        ahead = self._from.get(start) or self._from.setdefault(start, _Search(start, self._out))
        back = self._to.get(end) or self._to.setdefault(end, _Search(end, self._in))
        if (middle := self._meet(ahead, back)) is None:
            return None
        links, node = [], middle
        while link := ahead.via.get(node):
            links.append(link)
            node = link.source
        links.reverse()
        while link := back.via.get(middle):
            links.append(link)
            middle = link.target
        return links

    def _meet(self, ahead: _Search, back: _Search) -> str | None:
        """A node of the cheapest route. Any route not yet seen has both radii and a link between them."""
        fewer, more = sorted((ahead.distance, back.distance), key=len)
        met = ((distance + more[node], node) for node, distance in fewer.items() if node in more)
        best, middle = min(met, default=(math.inf, None))
        ahead.uses, back.uses = ahead.uses + 1, back.uses + 1
        # The search that has been of use more often does more of the work, since it may well be again.
        price, lead = (back.uses / ahead.uses) ** 2, 0.0
        while ahead.radius + back.radius + self._least < best:
            if lead + price * ahead.next_work < back.next_work:
                side, other, lead = ahead, back, lead + price * ahead.next_work
            else:
                side, other, lead = back, ahead, lead - back.next_work
            for node in side.expand():
                if node in other.distance and (length := side.distance[node] + other.distance[node]) < best:
                    best, middle = length, node
        return middle
