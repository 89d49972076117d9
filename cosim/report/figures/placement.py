"""Where to draw the nodes of a graph that gives coordinates for all, some or none of them."""

import math
from collections.abc import Mapping, Sequence

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import shortest_path

from cosim.numerics.arrays import Floats

Point = tuple[float, float]
_MOST_FOR_STRESS = 150  # nodes, as each round of it takes their square
_ROUNDS = 120
_PIVOTS = 30
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def place(graph: nx.Graph, given: Mapping[str, Sequence[float]], root: str = "") -> tuple[dict[str, Point], set[str]]:
    """Every node's point, and the nodes whose points were made up."""
    points: dict[str, Point] = {node: (given[node][0], given[node][1]) for node in graph if node in given}
    if len(set(points.values())) < 2:
        points = {}
    invented = set(graph) - points.keys()
    extent = float(np.ptp(np.array(list(points.values())), axis=0).max()) if points else 0.0
    _beside_neighbours(graph, points, extent / 14)
    order = {node: index for index, node in enumerate(graph)}
    loose = [
        sorted(part, key=order.__getitem__) for part in nx.connected_components(graph.subgraph(order.keys() - points))
    ]
    loose.sort(key=lambda part: (-len(part), order[part[0]]))
    if loose:
        packed = _pack([_spread_out(graph, part, root) for part in loose], wide=8 if points else 1.4)
        if points:  # In a strip under the nodes that have a place.
            corner = np.min(list(points.values()), axis=0)
            hop = min(extent / 10, extent / max(np.ptp(packed[:, 0]), 1))
            packed = corner + hop * (packed - [packed[:, 0].min(), packed[:, 1].max() + 1.5])
        points |= zip((node for part in loose for node in part), map(tuple, packed.tolist()), strict=True)
    return points, invented


def _beside_neighbours(graph: nx.Graph, points: dict[str, Point], offset: float) -> None:
    """Place outwards from the known nodes: each near the centre of its placed neighbours, in a direction of its own."""
    order, turn = {node: index for index, node in enumerate(graph)}, 0
    for layer in list(nx.bfs_layers(graph, list(points)))[1:] if points else ():
        for node in sorted(layer, key=order.__getitem__):
            x, y = np.mean([points[other] for other in graph[node] if other in points], axis=0)
            turn += 1
            points[node] = (x + offset * math.cos(turn * _GOLDEN_ANGLE), y + offset * math.sin(turn * _GOLDEN_ANGLE))


def _spread_out(graph: nx.Graph, nodes: list[str], root: str) -> Floats:
    """Points for one component, nodes by 2, in units of about one hop."""
    if len(nodes) < 3:
        return np.array([[0.0, 0.0], [1.0, 0.0]])[: len(nodes)]
    part = graph.subgraph(nodes)
    hub, most = max(graph.degree(nodes), key=lambda item: item[1])
    if part.number_of_edges() == len(nodes) - 1 and most == 2:  # a line
        hops = nx.shortest_path_length(part, next(node for node in nodes if part.degree[node] == 1))
        return np.array([(hops[node], 0.0) for node in nodes])
    if part.number_of_edges() == most:  # a star
        return _radial(graph, nodes, hub)
    if len(nodes) > _MOST_FOR_STRESS and part.number_of_edges() < 1.05 * len(nodes):
        return _radial(graph, nodes, root if root in part else hub)
    links = nx.to_scipy_sparse_array(graph, nodes, weight=None, dtype=float)
    links.indices, links.indptr = links.indices.astype(np.int32), links.indptr.astype(np.int32)
    # Classical scaling of the hop counts to a few pivots (Brandes and Pich, 2006).
    pivots = np.unique(np.linspace(0, len(nodes) - 1, _PIVOTS).astype(int))
    squares = shortest_path(links, unweighted=True, indices=pivots).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    left, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    points = left[:, :2] * np.sqrt(sizes[:2])
    points *= math.sqrt(squares.max()) / np.ptp(points)
    turns = np.arange(len(nodes))  # Nodes with the same neighbours would lie on each other.
    points += 0.3 * np.column_stack([np.cos(turns * _GOLDEN_ANGLE), np.sin(turns * _GOLDEN_ANGLE)])
    return _relax(points, shortest_path(links, unweighted=True)) if len(nodes) <= _MOST_FOR_STRESS else points


def _relax(points: Floats, hops: Floats) -> Floats:
    """Stress majorization: bring each distance towards its hop count, near pairs counting most."""
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    solver = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    for _ in range(_ROUNDS):
        apart = np.hypot(*(points[:, None] - points).transpose(2, 0, 1))
        pull = weights * hops / np.maximum(apart, 1e-9)
        points = solver @ (pull.sum(axis=1, keepdims=True) * points - pull @ points)
    return points @ np.linalg.svd(points, full_matrices=False)[2].T  # the long way across


def _radial(graph: nx.Graph, nodes: list[str], root: str) -> Floats:
    """A tree on rings around its root, each branch in a wedge as wide as it has leaves."""
    edges = list(nx.bfs_edges(graph, root))
    leaves = dict.fromkeys(nodes, 0)
    for parent, child in reversed(edges):
        leaves[child] = leaves[child] or 1
        leaves[parent] += leaves[child]
    start, taken, depth = {root: 0}, dict.fromkeys(nodes, 0), {root: 0}
    for parent, child in edges:
        start[child], depth[child] = start[parent] + taken[parent], depth[parent] + 1
        taken[parent] += leaves[child]
    angles = np.array([2 * np.pi * (start[node] + leaves[node] / 2) / leaves[root] for node in nodes])
    radii = np.array([depth[node] for node in nodes]) * max(1, math.sqrt(len(nodes)) / max(depth.values()) / 2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])


def _pack(parts: list[Floats], wide: float) -> Floats:
    """The components in rows, a hop apart, in a block about `wide` times as wide as it is high."""
    sizes = np.array([np.ptp(part, axis=0) + 1 for part in parts])
    across = max(sizes[:, 0].max(), math.sqrt(wide * sizes.prod(axis=1).sum()))
    placed, x, top, row = [], 0.0, 0.0, 0.0
    for part, (width, height) in zip(parts, sizes, strict=True):
        if x + width > across:
            x, top, row = 0.0, top - row, 0.0
        placed.append(part - [part[:, 0].min() - x, part[:, 1].max() - top])
        x, row = x + width, max(row, height)
    return np.vstack(placed)
