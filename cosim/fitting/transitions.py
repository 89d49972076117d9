"""A model over one tick, carried over gaps of any number of ticks.

A gap is its two halves in turn: ``F = F2 F1`` and ``Q = F2 Q1 F2' + Q2``. So the work grows with how many different
lengths the gaps have, and not with the ticks in them.
"""

from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import inner, kernel


class Gaps(NamedTuple):
    """The gaps before some rows. The length 0 stands for a fresh start."""

    lengths: Ints  # ascending from 0 and 1, with both halves of each
    halves: Ints  # for each length, where its two halves are
    of_row: Ints  # where each row's length is


def index_gaps(ticks: Ints) -> Gaps:
    """`ticks` has the length of the gap before each row."""
    given = distinct(np.append(ticks, [0, 1]))
    times = np.arange(int(given[-1]).bit_length())[:, None]  # that a length is halved, down or up
    lengths = distinct(np.append(given >> times, -(-given >> times)))
    halves = np.searchsorted(lengths, np.column_stack([lengths // 2, lengths - lengths // 2]))
    return Gaps(lengths, halves, np.searchsorted(lengths, ticks))


def distinct(ticks: Ints) -> Ints:
    """Like `np.unique`, which hashes, and is several times slower on ticks that are nearly in order."""
    ordered = np.sort(ticks)
    return ordered[np.append(True, ordered[1:] > ordered[:-1])]


def over_gaps(F: Floats, Q: Floats, prior: Floats, gaps: Gaps) -> tuple[Floats, Floats]:
    """The transition and the added covariance for each length. A fresh start forgets the state, and adds `prior`."""
    Fs, Qs = np.zeros((2, len(gaps.lengths), *F.shape))
    Qs[0], Fs[1], Qs[1] = prior, F, Q
    _join_halves(gaps.halves, Fs, Qs, np.empty(F.shape))
    return Fs, Qs


def to_one_tick(gaps: Gaps, Fs: Floats, Qs: Floats, by_F: Floats, by_Q: Floats) -> tuple[Floats, Floats]:
    """The gradients in one tick's `F` and `Q`, from those in each length's, which it overwrites: the chain rule."""
    _split_halves(gaps.halves, Fs, Qs, by_F, by_Q, np.empty(Fs.shape[1:]))
    return by_F[1], by_Q[1]


@inner
def multiply(A: Floats, B: Floats, out: Floats) -> None:
    for i in range(len(A)):
        for j in range(len(A)):
            total = 0.0
            for k in range(len(A)):
                total += A[i, k] * B[k, j]
            out[i, j] = total


@inner
def propagate(F: Floats, P: Floats, Q: Floats, out: Floats, work: Floats) -> None:
    """``out = F P F' + Q``, where `out` may be `P`."""
    multiply(F, P, work)
    for i in range(len(F)):
        for j in range(i + 1):
            total = Q[i, j]
            for k in range(len(F)):
                total += work[i, k] * F[j, k]
            out[i, j] = out[j, i] = total


@kernel
def _join_halves(halves: Ints, Fs: Floats, Qs: Floats, work: Floats) -> None:
    for whole in range(2, len(halves)):
        first, second = halves[whole, 0], halves[whole, 1]
        multiply(Fs[second], Fs[first], Fs[whole])
        propagate(Fs[second], Qs[first], Qs[second], Qs[whole], work)


@kernel
def _split_halves(halves: Ints, Fs: Floats, Qs: Floats, by_F: Floats, by_Q: Floats, work: Floats) -> None:
    for whole in range(len(halves) - 1, 1, -1):
        first, second = halves[whole, 0], halves[whole, 1]
        multiply(by_Q[whole], Fs[second], work)
        for i in range(len(work)):
            for j in range(len(work)):
                F1 = F2 = Q1 = 0.0
                for k in range(len(work)):
                    F1 += Fs[second, k, i] * by_F[whole, k, j]
                    F2 += by_F[whole, i, k] * Fs[first, j, k] + 2 * work[i, k] * Qs[first, k, j]
                    Q1 += Fs[second, k, i] * work[k, j]
                by_F[first, i, j] += F1
                by_F[second, i, j] += F2
                by_Q[first, i, j] += Q1
                by_Q[second, i, j] += by_Q[whole, i, j]
