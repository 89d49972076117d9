"""A field, such as temperature, that spreads between neighbouring nodes."""

import networkx as nx
import numpy as np

from cosim.errors import ScenarioError
from cosim.plant.simulated import SimulatedPlant
from cosim.scenario.dynamics import Dynamics
from cosim.scenario.kinds import register
from cosim.scenario.resolving.graph import distances, some
from cosim.scenario.tables import SensorTable
from cosim.scenario.values import limits
from cosim.scenario.values.fields import Length, NonNegative


@register("diffusion")
class DiffusionPlant(SimulatedPlant):
    """One state for each node but the sink, with ``A = -(decay I + coupling L)`` for a graph Laplacian `L`."""

    coupling: NonNegative
    decay: NonNegative = 0.0
    radius: Length | None = None
    """Nodes within this distance are neighbours. Without it, those that share a link are."""

    def dynamics(self, graph: nx.DiGraph, sink: str, step: int) -> Dynamics:
        if self.discrete:
            raise ScenarioError("a diffusion field runs in continuous time", "Remove this key.", key="discrete")
        nodes = [node for node in graph if node != sink]
        limits.require(len(nodes), limits.STATES, "states", "Use a topology with fewer nodes.", key="kind")
        if not nodes:
            raise ScenarioError("the field has no node but the sink", "Give a topology with more.", key="kind")
        if self.radius is None:
            linked = nx.to_numpy_array(graph, nodes, weight=None) > 0
            near = linked | linked.T
        elif unplaced := [node for node in nodes if "position" not in graph.nodes[node]]:
            mend = "Give coordinates in `network.positions`, or remove `radius` to couple along the links."
            raise ScenarioError(f"{some(unplaced)} without a position", mend, key="radius")
        else:
            near = distances(graph, nodes) <= self.radius * (1 + 1e-12)
        laplacian = np.diag(near.sum(axis=1)) - near
        return self.assemble(tuple(nodes), -(self.decay * np.eye(len(nodes)) + self.coupling * laplacian))

    def measured_by_default(self, node: str, table: SensorTable, dynamics: Dynamics) -> tuple[str, ...]:
        return (node,) if node in dynamics.states else ()
