"""A random topology with ``seed = "replication"``: an ordinary seed for each replication, found by rejection."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import networkx as nx

from cosim.errors import ScenarioError
from cosim.numerics.streams import Streams
from cosim.scenario.resolving.resolve import Parsed
from cosim.scenario.setup import Setup
from cosim.scenario.topologies import EACH_REPLICATION, RandomGeometric, add_links

SEED_KEY = "network.topology.seed"
FIRST_NETWORK = "Each replication has its own random network. Maps, routes, loads and plans are shown for the first."
_NODES_TRIED, _FEWEST_DRAWS = 100_000, 200  # before it gives up: a few seconds

Pairs = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Demand:
    """What one policy asks of a draw."""

    topology: RandomGeometric
    links: Pairs  # that are there in every draw
    routes: Pairs
    some_routes: Pairs  # of sensors that may be skipped

    def is_met_by(self, seed: int) -> bool:
        graph = self.topology.model_copy(update={"seed": seed}).graph()
        graph.add_edges_from(self.links)
        senders = {end: nx.ancestors(graph, end) | {end} for end in {end for _, end in self.routes + self.some_routes}}
        some = not self.some_routes or any(start in senders[end] for start, end in self.some_routes)
        return some and all(start in senders[end] for start, end in self.routes)


@dataclass(frozen=True)
class RandomNetworks:
    """Rivals accept a draw only together, so that they share their nodes' positions even if their radii differ."""

    seed: int  # the scenario's
    demand: Demand
    rivals: frozenset[Demand] = frozenset()
    seeds: dict[int, int] = field(default_factory=dict, init=False, compare=False)  # so far, by replication

    def among(self, others: Iterable["RandomNetworks"]) -> "RandomNetworks":
        alike = (each.demand for each in others if each.demand.topology.nodes == self.demand.topology.nodes)
        return replace(self, rivals=frozenset(alike) - {self.demand})

    def seed_of(self, replication: int) -> int:
        if replication not in self.seeds:
            self.seeds[replication] = self._draw(replication)
        return self.seeds[replication]

    def _draw(self, replication: int) -> int:
        generator = Streams(self.seed, replication).generator("topology seeds")
        draws = max(_FEWEST_DRAWS, _NODES_TRIED // max(self.demand.topology.nodes, 10))
        for _ in range(draws):
            seed = int(generator.integers(2**53))
            if all(demand.is_met_by(seed) for demand in (self.demand, *self.rivals)):
                return seed
        radius = min(demand.topology.radius for demand in (self.demand, *self.rivals))
        problem = f"with a radius of {radius:g}, none of {draws:,} random networks has all the routes that are needed"
        mend = 'Lengthen `radius`, shrink `size`, or set `network.unreachable = "skip"`.'
        raise ScenarioError(problem, mend, key="network.topology")


def random_networks(setup: Setup) -> RandomNetworks | None:
    """`setup` is resolved on the topology's stand-in, where every node has a route, to tell who must reach whom."""
    topology = setup.network.topology
    if not isinstance(topology, RandomGeometric) or topology.seed != EACH_REPLICATION:
        return None
    fixed = nx.DiGraph(setup.graph.edges - topology.graph().edges)
    add_links(fixed, setup.network.links)
    samples = {(sensor.node, sensor.destination) for sensor in setup.sensors}
    others = {(str(traffic.node), traffic.to or setup.sink) for traffic in setup.traffic.values()}
    loops = ((plant.node, plant.controller) for plant in setup.plants if plant.controller)
    others |= {(node, actuator.node) for node, loop in loops for actuator in loop.actuators}
    routes, some = (others, samples) if setup.network.unreachable == "skip" else (others | samples, set())
    return RandomNetworks(setup.seed, Demand(topology, *(tuple(sorted(each)) for each in (fixed.edges, routes, some))))


def with_seed(parsed: Parsed, seed: int) -> Parsed:
    """The same document, with the tables of one of its networks."""
    network = parsed.tables.network
    network = network.model_copy(update={"topology": network.topology.model_copy(update={"seed": seed})})
    return replace(parsed, tables=parsed.tables.model_copy(update={"network": network}))
