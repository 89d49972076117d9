"""A table of transitions over several ticks, so that a stretch without packets is crossed in one step.

That is all that a replay has to cross when packets arrive in the order of their sampling.
"""

from typing import NamedTuple

import numpy as np

from cosim.estimation.history.buffer import History
from cosim.estimation.model import Motion
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import inline, inner
from cosim.numerics.kalman import Gaussian, advance, copy, multiply, predict

_MEMORY = 2**21  # numbers


class Transitions(NamedTuple):
    """``F[k]`` and ``Q[k]`` span `k` ticks. They are worked out when first needed."""

    known: Ints  # one number: the last `k` so far
    F: Floats
    Q: Floats
    drive: Floats  # room to work


def new_transitions(n: int) -> Transitions:
    shape = min(max(_MEMORY // (2 * n * n), 2), 256), n, n
    transitions = Transitions(np.zeros(1, dtype=np.int64), np.zeros(shape), np.zeros(shape), np.zeros(n))
    transitions.F[0] = np.eye(n)
    return transitions


@inline
def longest(transitions: Transitions, history: History) -> int:
    """The most ticks to cross at once. An input has to be summed tick by tick, so that a span soon does better."""
    return min(len(transitions.F) - 1, 64 if history.driven else len(transitions.F))


@inline
def drift(
    belief: Gaussian, transitions: Transitions, start: int, stop: int, history: History, motion: Motion, room: Gaussian
) -> None:
    """Predict from tick `start` to `stop`."""
    if transitions.known[0] < stop - start:
        _lengthen(transitions, stop - start, motion, room)
    for i in range(len(transitions.drive)):
        transitions.drive[i] = 0.0
    for tick in range(start, stop if history.driven else start):
        advance(transitions.drive, motion.F, history.drive[tick - history.origin], room.h)
    predict(belief, transitions.F[stop - start], transitions.drive, transitions.Q[stop - start])


@inner
def _lengthen(transitions: Transitions, ticks: int, motion: Motion, room: Gaussian) -> None:
    for k in range(transitions.known[0], ticks):
        multiply(motion.F, transitions.F[k], transitions.F[k + 1])
        copy(transitions.Q[k], room.P)
        predict(room, motion.F, motion.no_drive, motion.Q)
        copy(room.P, transitions.Q[k + 1])
    transitions.known[0] = ticks
