"""Confirming an answer on fresh replications, by fixed-sequence testing.

The search's best candidate lies at the edge of the requirements, so on fresh replications it fails about half the time.
Trying others until one passes would soon pass a bad one. So the order is fixed beforehand, from the safest candidate to
the boldest, and the first failure ends it. A wrong answer then needs the first bad candidate in that order to pass,
which has the chance of one test, however many candidates and requirements there are.
"""

from collections.abc import Callable, Mapping

import numpy as np

from cosim.study.tuning.search import Point, Score, best

# Of the way from the best candidate's goal to the safest one's: close together where the answer is likely to be.
_SHARES = (1, 1 / 3, 1 / 6, 1 / 12, 1 / 24, 1 / 48, 1 / 96, 0)
MOST_CONFIRMED = len(_SHARES)


def sequence(scores: Mapping[Point, Score]) -> list[Point]:
    """Some of the Pareto front of the goal against the margin, safest first. If none will do, just the nearest."""
    front: list[Point] = []
    for point in sorted(scores, key=lambda point: scores[point].rank()):
        if scores[point].is_feasible and (not front or scores[point].cost <= scores[front[-1]].cost):
            front.append(point)
    if not front:
        return [best(scores)]
    goals = np.log([max(scores[point].error, 1e-300) for point in front])
    places = {int(np.abs(goals - goals[0] - share * (goals[-1] - goals[0])).argmin()) for share in _SHARES[1:]}
    return [front[place] for place in sorted({len(front) - 1, *places}, reverse=True)]


def confirmed(scores: Mapping[Point, Score], passes: Callable[[Point], bool]) -> Point | None:
    answer = None
    for point in sequence(scores):
        if not passes(point):
            break
        answer = point
    return answer
