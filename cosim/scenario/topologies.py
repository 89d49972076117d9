"""The kinds of topology: a file, a graph written out, and the generators."""

from typing import Annotated, Any, ClassVar, Self

import networkx as nx
import numpy as np
from pydantic import Field, PlainValidator, PrivateAttr, ValidationInfo, WithJsonSchema, model_validator

from cosim.errors import ScenarioError, located, suggest
from cosim.files.graphs.positions import OnGlobe
from cosim.files.graphs.topologies import read_topology
from cosim.numerics.streams import Streams
from cosim.scenario.kinds import Kind, register
from cosim.scenario.tables import LinkTable, Positions
from cosim.scenario.values import fields, limits
from cosim.scenario.values.fields import SECOND, Flag, Length, Name, Names, PositiveCount
from cosim.scenario.values.inputs import Context

EACH_REPLICATION = "replication"


class Topology(Kind):
    family: ClassVar[str] = "topology"
    default_sink: ClassVar[str] = "0"

    def graph(self) -> nx.DiGraph:
        """A new graph. Nodes may have a `position`, and links the attributes that `Setup.graph` lists."""
        raise NotImplementedError


def add_links(graph: nx.DiGraph, links: tuple[LinkTable, ...]) -> None:
    """A link's way back is added first, so that a link listed in that direction keeps its own values."""
    back = [(link.target, link.source, link) for link in links if not link.directed]
    graph.add_nodes_from(node for link in links for node in (link.source, link.target))
    for source, target, link in [*back, *((link.source, link.target, link) for link in links)]:
        loss = link.loss if link.delivery is None else 1 - link.delivery
        given = {"channel": link.channel, "bitrate": link.bitrate, "delay": link.delay, "loss": loss}
        graph.add_edge(source, target, **{key: value for key, value in given.items() if value is not None})


@register("file")
class TopologyFile(Topology):
    """GraphML, GML, node-link JSON, an edge list, a table of positions, a Cooja simulation or a K7 trace."""

    default_sink: ClassVar[str] = "estimator"
    file: Name
    columns: Names | None = None
    """What an edge list's columns hold, such as ["from", "to", "delay (ms)"]."""
    directed: Flag | None = None
    campaign: Flag | None = None
    """Whether a K7 trace logs only receptions. By default its rows tell."""
    _read: nx.DiGraph = PrivateAttr()

    @model_validator(mode="after")
    def _load(self, info: ValidationInfo) -> Self:
        assert isinstance(info.context, Context)
        self._read = info.context.inputs.read(
            self.file, read_topology, columns=self.columns, directed=self.directed, campaign=self.campaign
        )
        return self

    def graph(self) -> nx.DiGraph:
        graph = self._read.copy()
        for source, target, link in graph.edges(data=True):
            if "delay" in link:
                with located(f"{source} to {target}"):
                    link["delay"] = fields.nanoseconds(round(link["delay"] * SECOND) / SECOND)
            if "delivery" in link:
                link["measured_loss"] = 1 - link.pop("delivery")
        return graph


@register("graph")
class WrittenGraph(Topology):
    """What a NetworkX graph becomes, so that it can be saved with the scenario."""

    default_sink: ClassVar[str] = "estimator"
    nodes: Names = ()
    links: tuple[LinkTable, ...] = ()
    positions: Positions = Field(default_factory=dict)

    def graph(self) -> nx.DiGraph:
        graph = nx.DiGraph(geographic=any(isinstance(each, OnGlobe) for each in self.positions.values()))
        graph.add_nodes_from(self.nodes)
        add_links(graph, self.links)
        nx.set_node_attributes(graph, self.positions, "position")
        return graph


def _numbered(positions: Any, pairs: Any) -> nx.DiGraph:
    graph = nx.DiGraph()
    graph.add_nodes_from((str(i), {"position": (float(x), float(y))}) for i, (x, y) in enumerate(positions))
    for a, b in pairs:
        graph.add_edges_from([(str(a), str(b)), (str(b), str(a))])
    return graph


def _require_size(nodes: int) -> None:
    limits.require(nodes, limits.NODES, "nodes", "Make the topology smaller.")


@register("star")
class Star(Topology):
    """Node 0 at the centre, and the others on a circle around it."""

    nodes: PositiveCount
    spacing: Length = 1.0

    def graph(self) -> nx.DiGraph:
        _require_size(self.nodes)
        angles = np.linspace(0, 2 * np.pi, self.nodes)[:-1]
        rim = self.spacing * np.column_stack([np.cos(angles), np.sin(angles)])
        return _numbered([(0, 0), *rim], ((0, i) for i in range(1, self.nodes)))


@register("line")
class Line(Topology):
    nodes: PositiveCount
    spacing: Length = 1.0

    def graph(self) -> nx.DiGraph:
        _require_size(self.nodes)
        return _numbered(((i * self.spacing, 0) for i in range(self.nodes)), nx.path_graph(self.nodes).edges)


@register("tree")
class Tree(Topology):
    """A balanced tree under node 0, `depth` hops deep."""

    depth: PositiveCount
    branching: PositiveCount = 2
    spacing: Length = 1.0

    def graph(self) -> nx.DiGraph:
        widths, total = [1], 1
        while len(widths) <= self.depth:
            widths.append(widths[-1] * self.branching)
            _require_size(total := total + widths[-1])
        across = widths[-1] * self.spacing
        positions = [((i + 0.5) * across / n, -row * self.spacing) for row, n in enumerate(widths) for i in range(n)]
        return _numbered(positions, (((i - 1) // self.branching, i) for i in range(1, total)))


@register("grid")
class Grid(Topology):
    """Numbered row by row, each node linked to its four neighbours."""

    rows: PositiveCount
    columns: PositiveCount
    spacing: Length = 1.0

    def graph(self) -> nx.DiGraph:
        _require_size(self.rows * self.columns)
        grid = nx.grid_2d_graph(self.rows, self.columns)
        positions = ((column * self.spacing, row * self.spacing) for row, column in grid)
        return _numbered(positions, nx.convert_node_labels_to_integers(grid).edges)


def _seed(value: Any) -> int | str:
    if isinstance(value, str) and (word := value.strip().casefold()).isalpha():
        if word != EACH_REPLICATION:
            raise ScenarioError(f"{value!r} is not a seed", suggest(value, [EACH_REPLICATION, "0", "1", "2"]))
        return word
    return fields.not_negative(fields.integer(value))


_SEED = WithJsonSchema({"anyOf": [{"type": "integer", "minimum": 0}, {"const": EACH_REPLICATION}]})


@register("random_geometric")
class RandomGeometric(Topology):
    """Nodes scattered over a square of side `size`, linked within `radius`. Its own `seed` fixes the draw."""

    nodes: PositiveCount
    radius: Length
    size: Length = 1.0
    seed: Annotated[int | str, PlainValidator(_seed), _SEED] = 0
    """Or "replication", for a new network in each, in which every sensor has a route."""

    def graph(self) -> nx.DiGraph:
        from scipy.spatial import KDTree  # slow to load, and seldom needed

        _require_size(self.nodes)
        if isinstance(
            self.seed, str
        ):  # A stand-in, until `cosim.scenario.resolving.random_networks` has chosen a seed.
            return Line(nodes=self.nodes, spacing=self.size / self.nodes).graph()
        positions = Streams(self.seed, 0).generator("topology").random((self.nodes, 2)) * self.size
        tree = KDTree(positions)
        if tree.count_neighbors(tree, self.radius) > 20 * limits.NODES:
            raise ScenarioError(f"{self.radius:g} makes over a million links", "Shorten it.", key="radius")
        return _numbered(positions, sorted(tree.query_pairs(self.radius)))
