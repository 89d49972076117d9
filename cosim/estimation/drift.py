"""A table of transitions over several ticks, so that a stretch without packets is crossed in one step.

That is all that a replay has to cross when packets arrive in the order of their sampling.
"""

from typing import NamedTuple

import numpy as np

from cosim.estimation.history import History
from cosim.estimation.model import Motion
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.compiled import inline, inner
from cosim.numerics.kalman import Gaussian, advance, copy, multiply, predict

_MEMORY = 2**21  # numbers


class Drifts(NamedTuple):
    """``F[k]`` and ``Q[k]`` span `k` ticks. They are worked out when first needed."""

    known: Ints  # one number: the last `k` so far
    F: Floats
    Q: Floats
    drive: Floats  # room to work


def new_drifts(n: int) -> Drifts:
    shape = min(max(_MEMORY // (2 * n * n), 2), 256), n, n
    drifts = Drifts(np.zeros(1, dtype=np.int64), np.zeros(shape), np.zeros(shape), np.zeros(n))
    drifts.F[0] = np.eye(n)
    return drifts


@inline
def longest(drifts: Drifts, history: History) -> int:
    """The most ticks to cross at once. An input has to be summed tick by tick, so that a span soon does better."""
    return min(len(drifts.F) - 1, 64 if history.driven else len(drifts.F))


@inline
def drift(
    belief: Gaussian, drifts: Drifts, start: int, stop: int, history: History, motion: Motion, room: Gaussian
) -> None:
    """Predict from tick `start` to `stop`."""
    if drifts.known[0] < stop - start:
        _lengthen(drifts, stop - start, motion, room)
    for i in range(len(drifts.drive)):
        drifts.drive[i] = 0.0
    for tick in range(start, stop if history.driven else start):
        advance(drifts.drive, motion.F, history.drive[tick - history.origin], room.h)
    predict(belief, drifts.F[stop - start], drifts.drive, drifts.Q[stop - start])


@inner
def _lengthen(drifts: Drifts, ticks: int, motion: Motion, room: Gaussian) -> None:
    for k in range(drifts.known[0], ticks):
        multiply(motion.F, drifts.F[k], drifts.F[k + 1])
        copy(drifts.Q[k], room.P)
        predict(room, motion.F, motion.no_drive, motion.Q)
        copy(room.P, drifts.Q[k + 1])
    drifts.known[0] = ticks
