"""The stationary second moments of a Markov jump linear system (Costa, Fragoso and Marques, 2005).

The signals `z` start with a constant 1, so ``X = E[z z'; the chain is at this node]`` holds the node's chance and the
means as well. An edge adds ``chance (A X A' + X[0, 0] N)`` to its target, and ``chance trace(G X)`` to each cost.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats, Ints

_DENSE = 1000  # unknowns, up to which the equations are solved by elimination and not by GMRES


class Step(NamedTuple):
    """``z`` becomes ``A z`` plus noise of covariance `N`. On the way, each matrix in `G` adds ``z' G z`` to a cost."""

    A: Floats
    N: Floats
    G: Floats

    def then(self, other: "Step") -> "Step":
        G = self.G + self.A.T @ other.G @ self.A
        G[:, 0, 0] += (other.G * self.N).sum(axis=(1, 2))
        return Step(other.A @ self.A, other.A @ self.N @ other.A.T + other.N, G)


class Edge(NamedTuple):
    source: int
    target: int  # If it is among the first nodes, then it is in the next cycle.
    chance: float
    step: Step


class JumpSystem:
    """A cycle starts at the first nodes, with these `chances`. No edge comes before one that leads to its source.

    Signals that bear on none of the `costs` are left out, so they need not be stable. With a `leak`, every signal
    loses that share of itself in each cycle.
    """

    def __init__(self, chances: Floats, edges: Sequence[Edge], costs: Sequence[int], leak: float = 0.0) -> None:
        self._chances, self._edges = chances, _pruned(edges, costs)
        for edge in self._edges:
            edge.step.A[1:, 1:] *= 1 - leak * (edge.target < len(chances))
        sizes = {edge.source: edge.step.A.shape[1] for edge in self._edges}
        self._sizes = [sizes[node] for node in range(len(chances))]
        self._halves = [tuple(each[1:] for each in np.triu_indices(size)) for size in self._sizes]
        self._ends = np.cumsum([len(rows) for rows, _ in self._halves])

    def costs(self) -> Floats | None:
        """Their stationary means over a cycle, or None unless the system is stable in the mean square."""
        with np.errstate(all="ignore"):
            if not all(np.isfinite(part).all() for edge in self._edges for part in edge.step):
                return None
            moments = _doubled(self._edges[0].step) if len(self._edges) == 1 else self._solved()
            if moments is None:
                return None
            self._cycle(at := dict(enumerate(moments)))
            found = np.sum([chance * (step.G * at[node]).sum(axis=(1, 2)) for node, _, chance, step in self._edges], 0)
        return found.clip(min=0) if np.isfinite(found).all() else None

    def _cycle(self, moments: dict[int, Floats]) -> dict[int, Floats]:
        """The moments one cycle later. Those of the nodes on the way are added. Each may be a stack of several."""
        later: dict[int, Floats] = {}
        for source, target, chance, (A, N, _) in self._edges:
            if (X := moments.get(source)) is not None:
                into = later if target < len(self._chances) else moments
                into[target] = into.get(target, 0) + chance * (A @ X @ A.T + X[..., :1, :1] * N)
        return later

    def _solved(self) -> list[Floats] | None:
        """It is stable just if ``X = T(X) + I`` has a positive definite solution, where `T` is the cycle's map."""
        start = [np.pad([[chance]], (0, size - 1)) for chance, size in zip(self._chances, self._sizes, strict=True)]
        driven = self._cycle(dict(enumerate(start)))
        spreads = self._spreads(start)
        units = self._packed({node: np.outer(spread, spread) for node, spread in enumerate(spreads)})
        identity = np.concatenate([rows == columns for rows, columns in self._halves])
        if not np.isfinite(units).all():
            return None
        if (found := self._solve(np.array([identity, self._packed(driven) / units]), units)) is None:
            return None
        try:
            for X in self._unpacked(found[0]).values():
                np.linalg.cholesky(X[1:, 1:])
        except np.linalg.LinAlgError:
            return None
        return [X + first for X, first in zip(self._unpacked(found[1] * units).values(), start, strict=True)]

    def _spreads(self, start: list[Floats]) -> list[Floats]:
        """About how large each signal gets, so that the equations are the same in any units."""
        squares = [np.diag(X).copy() for X in start]
        for turn in range(max(self._sizes) + 2):
            later = self._cycle({node: np.diag(own) for node, own in enumerate(squares)})
            before, squares = squares, [np.maximum(own, np.diag(later[node])) for node, own in enumerate(squares)]
            if turn >= 2 and all((own <= 100 * old).all() for own, old in zip(squares, before, strict=True)):
                break
        return [np.sqrt(np.where(own > 0, own, own[0])) for own in squares]

    def _solve(self, sides: Floats, units: Floats) -> Floats | None:
        """``x = T(x) + side`` for each, with `x` packed and in these `units`."""
        count = len(units)
        if count > _DENSE:
            from scipy.sparse.linalg import LinearOperator, gmres

            def rest(x: Floats) -> Floats:
                return x - self._packed(self._cycle(self._unpacked(x * units))) / units

            operator = LinearOperator((count, count), rest, dtype=float)
            found = [gmres(operator, side, rtol=1e-9, restart=400, maxiter=2) for side in sides]
            return None if any(failed for _, failed in found) else np.array([x for x, _ in found])
        T = np.zeros((count, count))
        for node, (rows, columns) in enumerate(self._halves):
            basis, each = np.zeros((len(rows), self._sizes[node], self._sizes[node])), np.arange(len(rows))
            basis[each, rows, columns] = basis[each, columns, rows] = 1
            for target, X in self._cycle({node: basis}).items():
                T[self._place(target), self._place(node)] = X.T[self._halves[target]]
        try:
            return np.asarray(np.linalg.solve(np.eye(count) - T * units / units[:, None], sides.T).T, dtype=float)
        except np.linalg.LinAlgError:
            return None

    def _place(self, node: int) -> slice:
        return slice(self._ends[node] - len(self._halves[node][0]), self._ends[node])

    def _packed(self, moments: dict[int, Floats]) -> Floats:
        """The upper triangles, less the chances."""
        return np.concatenate([moments[node][half] for node, half in enumerate(self._halves)])

    def _unpacked(self, packed: Floats) -> dict[int, Floats]:
        moments = {node: np.zeros((size, size)) for node, size in enumerate(self._sizes)}
        for node, (rows, columns) in enumerate(self._halves):
            moments[node][rows, columns] = moments[node][columns, rows] = packed[self._place(node)]
        return moments


def _doubled(step: Step) -> list[Floats] | None:
    """The moments after so many cycles without chance that the start is forgotten."""
    A, N = step.A, step.N
    radius = np.abs(np.linalg.eigvals(A[1:, 1:])).max(initial=1e-3)
    if not radius < 1 - 1e-11:
        return None
    for _ in range(math.ceil(math.log2(len(A) + 80 / -math.log(radius))) + 1):
        A, N = A @ A, A @ N @ A.T + N
    return [np.outer(A[:, 0], A[:, 0]) + N]


def _pruned(edges: Sequence[Edge], costs: Sequence[int]) -> list[Edge]:
    needed = {edge.source: np.arange(edge.step.A.shape[1]) == 0 for edge in edges}
    for source, _, _, step in edges:
        needed[source] |= step.G[list(costs)].any(axis=(0, 1))
    count = 0
    while count < (count := sum(int(each.sum()) for each in needed.values())):
        for source, target, _, step in reversed(edges):
            needed[source] |= step.A[needed[target]].any(axis=0)
    kept: dict[int, Ints] = {node: np.flatnonzero(each) for node, each in needed.items()}

    def smaller(step: Step, old: Ints, new: Ints) -> Step:
        return Step(step.A[new][:, old], step.N[new][:, new], step.G[list(costs)][:, old][:, :, old])

    return [edge._replace(step=smaller(edge.step, kept[edge.source], kept[edge.target])) for edge in edges]
