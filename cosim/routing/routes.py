"""The route between any two nodes, with everything working and around outages."""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

import networkx as nx

from cosim.errors import ScenarioError
from cosim.routing.links import Link
from cosim.routing.shortest_paths import ShortestPaths, weight
from cosim.scenario.setup import Setup

Subject = str | tuple[str, str]  # of an outage: a node, or one direction of a link
NextHops = dict[str, Link]  # towards one destination, by node


class Router:
    """A node's next hop depends only on the destination, so routes that meet stay together."""

    def __init__(self, setup: Setup, links: Mapping[tuple[str, str], Link]) -> None:
        self.setup = setup
        self.links = links
        self.exits = self._towards_sink()
        self._routes: dict[tuple[str, str], list[Link]] = {}

    def route(self, start: str, end: str) -> list[Link]:
        if (links := self._routes.get((start, end))) is None:
            links = self._routes[start, end] = self._find(start, end)
        return links

    def detours(self, nodes: Mapping[str, Iterable[str]], down: Collection[Subject]) -> dict[str, NextHops]:
        """For each destination, the next hops of some nodes and of all on their way. One that is cut off keeps its
        first route.
        """
        paths, tables = None, {}
        for end, starts in nodes.items():
            if end == self.setup.sink:
                tables[end] = self.exits | self._towards_sink(down)
                continue
            if paths is None:
                working = (link for link in self.links.values() if not is_down(link, down))
                paths = ShortestPaths(working, self._weights.__getitem__) if down else self._paths
            table = tables[end] = {}
            for node in starts:
                while node != end and node not in table:
                    links = paths.between(node, end) or self.route(node, end)[:1]
                    table.update((link.source, link) for link in links)
                    node = links[-1].target
        return tables

    def _find(self, start: str, end: str) -> list[Link]:
        if start == end:
            return []
        links = None
        if end != self.setup.sink:
            links = self._paths.between(start, end)
        elif start in self.exits:
            links = [self.exits[start]]
            while link := self.exits.get(links[-1].target):
                links.append(link)
        if links is None:
            one_way = nx.has_path(self.setup.graph.to_undirected(as_view=True), start, end)
            mend = "Links join them, but not in that direction: add the way back" if one_way else "Add a link"
            raise ScenarioError(f"node {start!r} has no route to {end!r}", f"{mend} in `network.links`.")
        return links

    def _towards_sink(self, down: Collection[Subject] = ()) -> NextHops:
        """Nearest nodes first."""
        setup, cost = self.setup, self._cost

        def length(nearer: str, farther: str, _: Any) -> float | None:
            link = self.links[farther, nearer]
            return None if down and is_down(link, down) else cost(link)

        onward, distance = nx.dijkstra_predecessor_and_distance(setup.graph.reverse(False), setup.sink, weight=length)
        return {node: self.links[node, onward[node][0]] for node in distance if node != setup.sink}

    @cached_property
    def _cost(self) -> Callable[[Link], float]:
        payload = max(sensor.payload_bits for sensor in self.setup.sensors)
        costs: dict[str, Callable[[Link], float]] = {
            "hops": lambda link: 1 + 1e-7 * link.mean_loss,  # Among routes of equal length, take the better links.
            "etx": lambda link: 1 / max(1 - link.mean_loss, 1e-12),
            "delay": lambda link: 1 + link.mean_delay + link.airtime(payload),
        }
        cost = costs[self.setup.network.routing]
        return lambda link: cost(link) * link.penalty

    @cached_property
    def _weights(self) -> dict[Link, int]:
        return {link: weight(link, self._cost(link), self.exits) for link in self.links.values()}

    @cached_property
    def _paths(self) -> ShortestPaths:
        return ShortestPaths(self.links.values(), self._weights.__getitem__)


def is_down(link: Link, down: Collection[Subject]) -> bool:
    return link.source in down or link.target in down or (link.source, link.target) in down
