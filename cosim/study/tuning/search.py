"""A search for the least error under limits, in few simulations.

A Latin hypercube spreads the first candidates. Then radial basis functions through the results so far rank random
points near the best one, within a radius that shrinks as the budget is spent. That needs no gradients, and bears whole
numbers, cliffs and candidates that fail. It asks the same questions however many workers answer them.

Where the goal is a key itself, its last value that keeps the limits is found by bisection.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from cosim.numerics.arrays import Floats
from cosim.study.tuning.space import Axis

Point = tuple[float, ...]

_BATCH = 2
_TRIALS = 300
_FIRST_RADIUS, _LAST_RADIUS = 0.25, 0.015
_TINY = 1e-300
_RESOLUTION = 2.0**-10  # of a bisection, as a share of the axis
_RETREATS = [2.0**-power for power in range(2, 8)]  # from the edge, for candidates to fall back on
_FOR_THE_EDGE = 12  # candidates


class Score(NamedTuple):
    error: float  # or whatever else is to be least; NaN if it could not be measured
    cost: float  # the greatest share of a limit that it takes: feasible up to 1

    @property
    def is_feasible(self) -> bool:
        return math.isfinite(self.error) and self.cost <= 1

    def rank(self) -> tuple[float, float]:
        """Less is better: first the excess over the limits, and then the error."""
        return (max(self.cost, 1), self.error) if math.isfinite(self.error) else (math.inf, math.inf)


class Edge(NamedTuple):
    """The goal, where it is one of the keys."""

    axis: int
    direction: int  # 1 if more is better, and else -1


def search(
    axes: Sequence[Axis],
    start: Point,
    evaluate: Callable[[list[Point]], list[Score]],
    budget: int,
    edge: Edge | None = None,
) -> dict[Point, Score]:
    """Up to `budget` candidates, in the order in which they were tried, `start` first."""
    generator = np.random.default_rng(0)
    spread = _hypercube(generator, max(len(axes) + 2, budget // 3), len(axes))
    first = list(dict.fromkeys([start, *_points(axes, spread)]))[:budget]
    scores = dict(zip(first, evaluate(first), strict=True))
    roaming = budget if edge is None else len(first) if len(axes) == 1 else budget - min(_FOR_THE_EDGE, budget // 3)
    while len(scores) < budget:
        if edge and len(scores) >= roaming and scores[best(scores)].is_feasible:
            if not (batch := _at_edge(axes, scores, edge, budget)[: budget - len(scores)]):
                break
            scores.update(zip(batch, evaluate(batch), strict=True))
            continue
        spent = (len(scores) - len(first)) / ((roaming if len(scores) < roaming else budget) - len(first))
        radius = _FIRST_RADIUS * (_LAST_RADIUS / _FIRST_RADIUS) ** spent
        batch = _promising(axes, scores, radius, generator)[: budget - len(scores)]
        if not batch:  # Every point of a small grid has been tried.
            break
        scores.update(zip(batch, evaluate(batch), strict=True))
    return scores


def best(scores: Mapping[Point, Score]) -> Point:
    return min(scores, key=lambda point: scores[point].rank())


def _at_edge(axes: Sequence[Axis], scores: dict[Point, Score], edge: Edge, budget: int) -> list[Point]:
    """Half way from the best candidate to the next beyond it, along the goal's axis.

    Last come safer ones to fall back on, the safest first, for which up to a quarter of the budget is kept.
    """
    centre, axis = best(scores), axes[edge.axis]

    def moved(value: float) -> Point:
        return (*centre[: edge.axis], value, *centre[edge.axis + 1 :])

    def untried(steps: Sequence[float]) -> list[Point]:
        points = (moved(axis.value(here + edge.direction * step)) for step in steps)
        return [point for point in dict.fromkeys(points) if point not in scores]

    here = axis.position(centre[edge.axis])
    in_line = [axis.position(point[edge.axis]) for point in scores if moved(point[edge.axis]) == point]
    known = [(each - here) * edge.direction for each in in_line]
    behind = untried([-step for step in _RETREATS if not any(0.7 * step <= -each <= 1.4 * step for each in known)])
    if budget - len(scores) <= min(len(behind), budget // 4):
        return behind
    if (gap := min((each for each in known if each > 0), default=None)) is None:
        ahead = untried([1 / 16, 1 / 2, 1])
    else:
        ahead = untried([gap / 2] * (gap > _RESOLUTION))
    return ahead[:1] or behind


def _hypercube(generator: np.random.Generator, count: int, dimensions: int) -> Floats:
    """Evenly spaced along each axis, bounds included."""
    return np.column_stack([generator.permutation(np.linspace(0, 1, count)) for _ in range(dimensions)])


def _points(axes: Sequence[Axis], positions: Floats) -> list[Point]:
    return [tuple(axis.value(each) for axis, each in zip(axes, row, strict=True)) for row in positions.tolist()]


def _positions(axes: Sequence[Axis], points: Sequence[Point]) -> Floats:
    return np.array([[axis.position(each) for axis, each in zip(axes, point, strict=True)] for point in points])


def _promising(
    axes: Sequence[Axis], scores: dict[Point, Score], radius: float, generator: np.random.Generator
) -> list[Point]:
    centre = _positions(axes, [best(scores)])
    trials: list[Point] = []
    while not trials and radius < 4:
        near = np.clip(centre + radius * generator.standard_normal((_TRIALS, len(axes))), 0, 1)
        trials = [point for point in dict.fromkeys(_points(axes, near)) if point not in scores]
        radius *= 1 if trials else 2
    if not trials:
        return []
    known, unknown = _positions(axes, list(scores)), _positions(axes, trials)
    error, cost = np.array(list(scores.values())).T
    floor = max(error[error > 0].min(initial=1 / _TINY) / 2, _TINY)  # A share of missed deadlines may well be zero.
    error, cost = np.log(np.maximum(error, floor)), np.log(np.maximum(cost, _TINY))
    # Overload makes errors a thousand times the best, which would bend the surface where it matters.
    finite = error[np.isfinite(error)]
    ceiling = max(np.median(finite), np.nan_to_num(error[list(scores).index(best(scores))]) + 0.5) if len(finite) else 0
    expected_error = _surface(known, np.fmin(error, ceiling), unknown)
    measured = np.isfinite(cost)
    excess = np.maximum(_surface(known[measured], np.maximum(cost[measured], -5), unknown), 0)

    order, batch = np.lexsort((expected_error, excess)), []
    room = cdist(unknown, known).min(axis=1)
    for crowding in (radius / 2, radius / 8)[:_BATCH]:  # One to learn from, and one to gain by.
        if room.max() > 0:
            pick = order[np.argmax(room[order] >= min(crowding, room.max()))]
            batch.append(trials[pick])
            room = np.minimum(room, cdist(unknown, unknown[[pick]])[:, 0])
    return batch


def _surface(known: Floats, values: Floats, wanted: Floats) -> Floats:
    try:
        return RBFInterpolator(known, values, kernel="cubic", degree=1, smoothing=1e-9)(wanted)
    except (ValueError, np.linalg.LinAlgError):  # Too few points, or all in one plane: take the nearest one's value.
        return values[cdist(wanted, known).argmin(axis=1)] if len(known) else np.zeros(len(wanted))
