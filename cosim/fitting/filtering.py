"""A model of a few columns, and a Kalman filter for it that steps from row to row, however many ticks lie between."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.fitting.stretches import Rows
from cosim.fitting.transitions import over_gaps, propagate, to_one_tick
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import inner, kernel
from cosim.numerics.truncation import truncated_normal

# Of a Gaussian. With more inside a band, silence is no news: to cut the tails at every row would count it many times.
_INSIDE = 0.75


@dataclass(frozen=True, eq=False)
class Part:
    """``x' = F x + w`` over one tick, of which the first states are measured with the variances `R`.

    Values are counted from the column's mean, in units of its typical change.
    """

    columns: list[int]
    F: Floats
    Q: Floats
    R: Floats
    prior: Floats  # the covariance at a fresh start, around zero


class Filtered(NamedTuple):
    """The filter's pass over the rows. A row's values are fused one by one."""

    Fs: Floats  # for each length of gap
    Qs: Floats
    x: Floats  # after each row
    P: Floats
    predicted: Floats  # rows by columns: each value's mean from the earlier rows alone
    predicted_variance: Floats
    innovation: Floats  # rows by columns: each value less its mean from all that was fused before it
    innovation_variance: Floats
    gain: Floats  # rows by columns by states


class Gradient(NamedTuple):
    """Of the log-likelihood, with the smoother's sums for each row, taken before its values are fused."""

    F: Floats
    Q: Floats
    R: Floats
    r: Floats
    N: Floats


def run_filter(part: Part, rows: Rows) -> Filtered:
    (count, outputs), n = rows.values.shape, len(part.F)
    Fs, Qs = over_gaps(part.F, part.Q, part.prior, rows.gaps)
    x, P, gain = np.zeros((count, n)), np.zeros((count, n, n)), np.zeros((count, outputs, n))
    moments = np.full((4, count, outputs), np.nan)
    _forward(Fs, Qs, part.R, rows.gaps.of_row, rows.values, rows.bands, x, P, moments, gain, np.empty((n, n)))
    return Filtered(Fs, Qs, x, P, moments[0], moments[1], moments[2], moments[3], gain)


def log_likelihood(found: Filtered) -> float:
    """Less a constant. NaN if the filter broke down."""
    known = ~np.isnan(found.innovation_variance)
    if not np.isfinite(found.x).all():
        return math.nan
    v, S = found.innovation[known], found.innovation_variance[known]
    return -float(np.sum(np.log(S) + v * v / S)) / 2


def gradient(found: Filtered, rows: Rows) -> Gradient:
    """The exact gradient, from the smoother's backward sums `r` and `N` (the disturbance smoother's score).

    In a row's predicted mean it is `r`, and in its predicted covariance ``G = (r r' - N) / 2``. So the gap before the
    row has ``G`` in its `Q`, and ``r x' + 2 G F P`` in its `F`, with `x` and `P` those after the previous row.
    """
    r, N, by_R = np.zeros_like(found.x), np.zeros_like(found.P), np.zeros(rows.values.shape[1])
    by_F, by_Q = np.zeros((2, *found.Fs.shape))
    back, work = np.ascontiguousarray(found.Fs.transpose(0, 2, 1)), np.zeros((2, *N.shape[1:]))
    _backward(found, back, rows.gaps.of_row, r, N, by_F, by_Q, by_R, work)
    return Gradient(*to_one_tick(rows.gaps, found.Fs, found.Qs, by_F, by_Q), by_R, r, N)


@kernel
def _forward(
    Fs: Floats,
    Qs: Floats,
    R: Floats,
    gap: Ints,
    values: Floats,
    bands: Floats,
    x: Floats,
    P: Floats,
    moments: Floats,
    gain: Floats,
    work: Floats,
) -> None:
    for t in range(len(values)):
        _carry(Fs[gap[t]], Qs[gap[t]], x[t - 1], P[t - 1], x[t], P[t], work)
        for i in range(len(R)):
            moments[0, t, i], moments[1, t, i] = x[t, i], P[t, i, i] + R[i]
        for i in range(len(R)):
            if not np.isnan(values[t, i]):
                S = P[t, i, i] + R[i]
                v, left = _learn(values[t, i] - x[t, i], bands[t, i], math.sqrt(S))
                moments[2, t, i], moments[3, t, i] = v, S
                if left < 1:
                    _fuse(x[t], P[t], i, v, R[i], left, gain[t, i])


@inner
def _learn(centre: float, band: float, deviation: float) -> tuple[float, float]:
    """The innovation's mean once it is known to lie within `band` of `centre`, and the share of its variance left."""
    if band == 0:
        return centre, 0.0
    inside, shift, left = truncated_normal((centre - band) / deviation, (centre + band) / deviation)
    return (0.0, 1.0) if inside > _INSIDE else (shift * deviation, left)


@inner
def _carry(F: Floats, Q: Floats, x: Floats, P: Floats, new_x: Floats, new_P: Floats, work: Floats) -> None:
    """`new_x` must hold zeros, and `work` is left as ``F P``."""
    propagate(F, P, Q, new_P, work)
    for i in range(len(x)):
        for j in range(len(x)):
            new_x[i] += F[i, j] * x[j]


@inner
def _fuse(x: Floats, P: Floats, i: int, v: float, R: float, left: float, K: Floats) -> None:
    """A reading of state `i` that is `v` from its mean, and of whose variance the share `left` is still unknown."""
    S = P[i, i] + R
    for j in range(len(x)):
        K[j] = P[j, i] / S
        x[j] += K[j] * v
    for j in range(len(x)):
        for k in range(len(x)):
            P[j, k] -= K[j] * K[k] * S * (1 - left)
    for j in range(len(x)):  # The same without the subtraction, which leaves no digits after a long gap.
        P[i, j] = P[j, i] = K[j] * (R + left * K[i] * S)


@kernel
def _backward(
    found: Filtered,
    back: Floats,
    gap: Ints,
    r: Floats,
    N: Floats,
    by_F: Floats,
    by_Q: Floats,
    by_R: Floats,
    work: Floats,
) -> None:
    """`back` holds each ``F'``."""
    n, zero, FN = r.shape[1], work[0], work[1]
    for t in range(len(r) - 1, -1, -1):
        for i in range(len(by_R) - 1, -1, -1):
            S = found.innovation_variance[t, i]
            if not np.isnan(S):
                by_R[i] += _unfuse(r[t], N[t], i, found.innovation[t, i], S, found.gain[t, i], FN[0])
        if gap[t]:
            _carry(back[gap[t]], zero, r[t], N[t], r[t - 1], N[t - 1], FN)
            for j in range(n):
                smoothed = found.x[t - 1, j]
                for k in range(n):
                    smoothed += found.P[t - 1, j, k] * r[t - 1, k]
                for i in range(n):
                    total = r[t, i] * smoothed
                    for k in range(n):
                        total -= FN[k, i] * found.P[t - 1, k, j]
                    by_F[gap[t], i, j] += total
                    by_Q[gap[t], i, j] += (r[t, i] * r[t, j] - N[t, i, j]) / 2


@inner
def _unfuse(r: Floats, N: Floats, i: int, v: float, S: float, K: Floats, NK: Floats) -> float:
    """With ``L = I - K z'``: ``r = z v / S + L' r`` and ``N = z z' / S + L' N L``. Returns the gradient in `R`."""
    u, D = v / S, 1 / S
    for j in range(len(r)):
        NK[j] = 0.0
        for k in range(len(r)):
            NK[j] += N[j, k] * K[k]
        u -= K[j] * r[j]
        D += K[j] * NK[j]
    r[i] += u
    for j in range(len(r)):
        N[i, j] -= NK[j]
        N[j, i] -= NK[j]
    N[i, i] += D
    return (u * u - D) / 2
