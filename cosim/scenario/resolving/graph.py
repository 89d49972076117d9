"""Resolving `[network]` into a graph in which every link has a channel."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import networkx as nx
import numpy as np

from cosim.errors import ScenarioError, located, suggest
from cosim.files.graphs.positions import OnGlobe
from cosim.numerics.arrays import Floats
from cosim.scenario import kinds
from cosim.scenario.resolving.plants import COPY_NUMBER, Copy
from cosim.scenario.tables import LinkTable, NetworkTable
from cosim.scenario.topologies import add_links
from cosim.scenario.values import limits

_EARTH_RADIUS = 6_371_000


@runtime_checkable
class ReadFromFile(Protocol):
    def file_notes(self) -> tuple[str, ...]:
        """What was merged, skipped or assumed in reading."""


class Map:
    """The nodes and links while a scenario is resolved. With no topology, a node joins the sink when first named."""

    def __init__(self, network: NetworkTable, warnings: list[str], plants: Collection[Copy] = ()) -> None:
        self.network = network
        self.is_star = network.topology is None and not network.links
        with located("network.topology"):
            self.graph = nx.DiGraph() if network.topology is None else network.topology.graph()
        self.notes = [f"Topology: {note}" for note in self.graph.graph.get("notes", ())]
        add_links(self.graph, _for_each_copy(network.links, plants))
        limits.require(len(self.graph), limits.NODES, "nodes", "Make it smaller.", key="network.topology")
        self._by_id = {str(label): node for node, label in self.graph.nodes(data="id") if label is not None}

        default = "estimator" if network.topology is None else network.topology.default_sink
        sink = default if network.sink is None else network.sink
        homes = {plant: plant.node(plant.estimator.node) for plant in plants if plant.estimator.node is not None}
        if network.sink is None and sink not in self.graph and homes and len(homes) == len(plants):
            sink = self._home(*next(iter(homes.items()))) if not self.is_star else next(iter(homes.values()))
        if self.is_star:
            self.graph.add_node(sink)
        elif network.sink is None and sink not in self.graph:
            mend = f"Name the estimator's node. {suggest('', self.graph)}"
            raise ScenarioError(f"there is no node {sink!r}, the default sink", mend, key="network.sink")
        self.sink = sink
        self.sink = self.node(sink, "network.sink")
        self._place(warnings)
        self.estimators = {plant.name: self._home(plant, homes.get(plant, self.sink)) for plant in plants}
        self._ancestors: dict[str, set[str]] = {}

    def _home(self, plant: Copy, name: str) -> str:
        with plant.blamed():
            return self.node(name, "estimator.node")

    def node(self, name: str, key: str, peer: str | None = None) -> str:
        """The node that something sits on. With no topology, it is one hop from the `peer` that it talks to."""
        if self.is_star and name not in self.graph:
            self.attach(name)
        if self.is_star and peer not in (None, name):
            self.graph.add_edges_from([(name, peer), (peer, name)])
        return self.existing(name, key)

    def reaches(self, source: str, target: str) -> bool:
        if source == target or self.graph.has_edge(source, target):
            return True
        if target not in self._ancestors:
            self._ancestors[target] = nx.ancestors(self.graph, target)
        return source in self._ancestors[target]

    def existing(self, name: str, key: str) -> str:
        """A node by its name, or else by the id that its file gave it."""
        if name in self.graph:
            return name
        if name in self._by_id:
            return self._by_id[name]
        raise ScenarioError(f"there is no node {name!r}", suggest(name, self.graph), key=key)

    def attach(self, name: str) -> None:
        self.graph.add_edges_from([(name, self.sink), (self.sink, name)])

    def others(self) -> list[str]:
        return [node for node in self.graph if node != self.sink]

    def assign_channels(self, channels: Mapping[str, Any]) -> dict[str, Any]:
        """Give every link its channel, and return the channels: an ideal one where the scenario has none."""
        channels = dict(channels) or {"ideal": kinds.build("channel", "ideal", None)}
        default = self.network.channel
        if default is None and len(channels) == 1:
            (default,) = channels
        for source, target, link in self.graph.edges(data=True):
            key = "network.links" if "channel" in link else "network.channel"
            name = link.setdefault("channel", default)
            if name is None:
                mend = f"Give the link a `channel`, or set `network.channel` to one of {', '.join(channels)}."
                raise ScenarioError(f"the link from {source!r} to {target!r} has no channel", mend, key=key)
            if name not in channels:
                raise ScenarioError(f"there is no channel {name!r}", suggest(name, channels), key=key)
        self._note_loss_files(channels)
        return channels

    def _note_loss_files(self, channels: Mapping[str, Any]) -> None:
        """A trace that is the topology too has had its say."""
        said = set(self.graph.graph.get("notes", ()))
        for table in (*channels.values(), *self.network.links):
            if isinstance(table.loss, ReadFromFile):
                self.notes += [f"Loss: {note}" for note in table.loss.file_notes() if note not in said]
                said.update(table.loss.file_notes())

    def _place(self, warnings: list[str]) -> None:
        strangers = []
        for name, position in self.network.positions.items():
            if self.is_star or name in self.graph or name in self._by_id:
                self.graph.nodes[self.node(name, "network.positions")]["position"] = tuple(position)
                self.graph.graph["geographic"] = isinstance(position, OnGlobe)
            else:
                strangers.append(name)
        if strangers:
            warnings.append(f"network.positions: {some(strangers)} in no link, and left out.")


def _for_each_copy(links: Sequence[LinkTable], plants: Collection[Copy]) -> tuple[LinkTable, ...]:
    """A link with a copy's number in the name of an end stands for one link for each number."""
    copies = {plant.number: plant for plant in plants if plant.number is not None}.values()
    return tuple(
        each
        for link in links
        for each in (
            [link.model_copy(update={"source": c.node(link.source), "target": c.node(link.target)}) for c in copies]
            if copies and COPY_NUMBER in link.source + link.target
            else [link]
        )
        if each.source != each.target
    )


def some(names: list[str]) -> str:
    """The subject of a sentence: "'a' is", or "'a', 'b' and 7 more are"."""
    listed = ", ".join(map(repr, names[:4])) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
    return f"{listed} {'is' if len(names) == 1 else 'are'}"


def distance(graph: nx.DiGraph, a: str, b: str) -> float:
    """The same as `distances`, for one pair."""
    if graph.graph.get("geographic"):
        return float(distances(graph, [a, b])[0, 1])
    return math.dist(graph.nodes[a]["position"], graph.nodes[b]["position"])


def distances(graph: nx.DiGraph, nodes: list[str]) -> Floats:
    """The distances between nodes that all have a position: in metres over the Earth, if those are geographic."""
    from scipy.spatial.distance import cdist  # slow to load, and seldom needed

    points = np.array([graph.nodes[node]["position"] for node in nodes])
    if not graph.graph.get("geographic"):
        return cdist(points, points)
    longitude, latitude = np.radians(points).T
    globe = np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
    return 2 * _EARTH_RADIUS * np.arcsin(np.minimum(cdist(globe, globe) / 2, 1))
