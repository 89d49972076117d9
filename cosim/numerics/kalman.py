"""Compiled Kalman filter steps. They work in place, one scalar measurement at a time.

A belief holds its covariance, which is quick, or a square root of it, which keeps twice the digits (Potter's filter).
The plain form keeps a record of how near it has come to losing them.
"""

import math
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats, square_factor, square_root
from cosim.numerics.jit.compiled import deferred, deferred_allocating, inline, inner

_BLAS_FROM = 9  # states; below this, plain loops beat the cost of the call
_BLAS_VECTORS_FROM = 16
LEAST_MARGIN = 1e-9  # An innovation's variance is then still right to about 1e-7.

# No reading is more precise than the rounding of its prediction. Shares of the variance of that prediction's terms:
_RESOLVED, _EXACT = 1e-28, 1e-22
_ROUNDING = 1e-31  # and of their squares


class Gaussian(NamedTuple):
    """A mean and a covariance, with room to work.

    If `factored`, then `P`, and each noise covariance that it is given, is a square `S` that stands for ``S S'``.
    """

    x: Floats
    P: Floats
    h: Floats  # after `spread`: P c
    gain: Floats  # and, if factored, S' c
    work: Floats
    health: Floats  # each state's largest variance before a precise reading, and last the `margin`
    factored: bool


def new_gaussian(x: Floats, P: Floats, *, factored: bool = False) -> Gaussian:
    n = len(x)
    room = np.zeros(n), np.zeros(n), np.zeros((n, n)), np.append(np.zeros(n), 1.0)
    return Gaussian(np.array(x, dtype=float), in_form(P, factored), *room, factored)


def in_form(P: Floats, factored: bool) -> Floats:
    return square_factor(P) if factored else np.array(P, dtype=float)


def are_exact(Q: Floats, rows: Floats, variances: Floats) -> bool:
    """Whether any of these readings has no noise to speak of, beside what one step's noise `Q` does to it."""
    return bool((rows.any(axis=1) & (variances <= 1e-20 * rows**2 @ np.diag(Q))).any())


def needs_factor(Q: Floats, rows: Floats, variances: Floats) -> bool:
    """Exact readings with a singular `Q` leave a covariance of zero, behind which rounding may grow without bound."""
    return are_exact(Q, rows, variances) and square_root(Q).shape[1] < len(Q)


def margin(belief: Gaussian) -> float:
    """The least variance of any innovation so far, as a share of the variances that cancelled to give it."""
    return float(belief.health[-1])


@inline
def product(a: Floats, b: Floats) -> float:
    """The inner product over the length of `a`."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inner
def copy(source: Floats, target: Floats) -> None:
    flat_source, flat_target = source.flat, target.flat
    for i in range(source.size):
        flat_target[i] = flat_source[i]


@deferred_allocating
def _blas(A: Floats, B: Floats, result: Floats) -> None:
    np.dot(A, B, result)


@inline
def multiply(A: Floats, B: Floats, result: Floats) -> None:
    n = len(A)
    if n >= _BLAS_FROM:
        _blas(A, B, result)
        return
    for i in range(n):
        for j in range(n):
            total = 0.0
            for k in range(n):
                total += A[i, k] * B[k, j]
            result[i, j] = total


@inline
def advance(x: Floats, F: Floats, drive: Floats, work: Floats) -> None:
    """``x = F x + drive``."""
    if len(x) >= _BLAS_VECTORS_FROM:
        _blas(F, x, work)
    else:
        for i in range(len(x)):
            work[i] = product(x, F[i])
    for i in range(len(x)):
        x[i] = drive[i] + work[i]


@inline
def predict(belief: Gaussian, F: Floats, drive: Floats, Q: Floats) -> None:
    """``x = F x + drive`` and ``P = F P F' + Q``, exactly symmetric."""
    if belief.factored:
        _predict_factor(belief, F, drive, Q)
    elif len(F) == 1:  # So common, and so little work, that a call would be most of its cost.
        belief.x[0] = drive[0] + belief.x[0] * F[0, 0]
        belief.P[0, 0] = Q[0, 0] + F[0, 0] * belief.P[0, 0] * F[0, 0]
    else:
        _predict(belief, F, drive, Q)


@inner
def _predict(belief: Gaussian, F: Floats, drive: Floats, Q: Floats) -> None:
    P, FP, n = belief.P, belief.work, len(F)
    advance(belief.x, F, drive, belief.h)
    multiply(F, P, FP)
    if n >= _BLAS_FROM:
        _finish_by_blas(FP, F, Q, P)
        return
    for i in range(n):
        for j in range(i + 1):
            P[i, j] = P[j, i] = Q[i, j] + product(FP[i], F[j])


@deferred_allocating
def _finish_by_blas(FP: Floats, F: Floats, Q: Floats, P: Floats) -> None:
    """``P = FP F' + Q``, in strips of rows that each stop at the diagonal, which saves a fifth of the time."""
    n = len(F)
    height = n if n < 64 else -(-n // 4)
    room = np.empty(height * n)
    for top in range(0, n, height):
        bottom = min(top + height, n)
        strip = room[: (bottom - top) * bottom].reshape(bottom - top, bottom)
        np.dot(FP[top:bottom], F[:bottom].T, strip)
        for i in range(top, bottom):
            row, noise, moved = P[i], Q[i], strip[i - top]
            for j in range(i + 1):
                row[j] = noise[j] + moved[j]
    for i in range(n):
        row, column = P[i, i + 1 :], P[i + 1 :, i]
        for j in range(len(row)):
            row[j] = column[j]


@deferred
def _predict_factor(belief: Gaussian, F: Floats, drive: Floats, noise: Floats) -> None:
    advance(belief.x, F, drive, belief.h)
    multiply(F, belief.P, belief.work)
    copy(noise, belief.P)
    absorb(belief.P, belief.work)


@inner
def absorb(S: Floats, extra: Floats) -> None:
    """Make `S` a triangular root of ``S S' + extra extra'``, by Householder reflections. It spoils `extra`."""
    n = len(S)
    for i in range(n):
        own, more = S[i, i:], extra[i]
        length = math.sqrt(product(own, own) + product(more, more))
        if length < 1e-150:
            for j in range(len(own)):
                own[j] = 0.0
            continue
        length = math.copysign(length, own[0])
        own[0] += length
        for below in range(i + 1, n):
            row, rest = S[below, i:], extra[below]
            share = (product(own, row) + product(more, rest)) / (length * own[0])
            for j in range(len(own)):
                row[j] -= share * own[j]
            for j in range(n):
                rest[j] -= share * more[j]
        for j in range(len(own)):
            own[j] = 0.0
        own[0] = -length


@inline
def covariance(belief: Gaussian, i: int, j: int) -> float:
    return product(belief.P[i], belief.P[j]) if belief.factored else belief.P[i, j]


@inner
def spread(belief: Gaussian, c: Floats) -> float:
    """The variance of ``c'x``. It leaves ``P c`` in `belief.h`. Outputs are mostly sparse, so zeros are skipped."""
    P, h = belief.P, belief.gain if belief.factored else belief.h
    for i in range(len(h)):
        h[i] = 0.0
    for j in range(len(c)):
        if c[j] != 0.0:
            for i in range(len(h)):
                h[i] += c[j] * P[j, i]
    if not belief.factored:
        return max(product(c, h), 0.0)
    for i in range(len(h)):
        belief.h[i] = product(h, P[i])
    return product(h, h)


@inner
def fuse(belief: Gaussian, c: Floats, value: float, variance: float) -> None:
    """Condition on ``value = c'x + noise``."""
    if len(belief.x) == 1 and not belief.factored:
        mean, P = belief.x[0], belief.P[0, 0]
        if c[0] * c[0] * P > 0.0:
            share = P / (c[0] * c[0] * P + variance)
            belief.x[0], belief.P[0, 0] = mean + share * c[0] * (value - c[0] * mean), share * variance
        return
    prior = spread(belief, c)
    if belief.factored:
        variance = _with_rounding(belief, c, variance)
    else:
        _note_margin(belief, c, prior + variance)
    if prior <= 0.0:
        return
    x, h, total = belief.x, belief.h, prior + variance
    innovation = (value - product(c, x)) / total
    for i in range(len(x)):
        x[i] += h[i] * innovation
    if variance < 1e-4 * prior and not belief.factored:
        _fuse_precise(belief, c, variance, total)
    else:
        shrink(belief, 1 / total, variance / total)


@inline
def _note_margin(belief: Gaussian, c: Floats, total: float) -> None:
    health, terms = belief.health, 0.0
    for i in range(len(c)):
        terms += c[i] * c[i] * (abs(belief.P[i, i]) + health[i])
    if total < health[len(c)] * terms:
        health[len(c)] = total / terms


@deferred
def _with_rounding(belief: Gaussian, c: Floats, variance: float) -> float:
    """A reading's noise, or the rounding if that is more. Taken as exact, it would let rounding grow unchecked."""
    terms = squares = 0.0
    for i in range(len(c)):
        if c[i] != 0.0:
            terms += c[i] * c[i] * product(belief.P[i], belief.P[i])
            squares += (c[i] * belief.x[i]) ** 2
    return variance if variance > _RESOLVED * terms else _EXACT * terms + _ROUNDING * squares


@inner
def shrink(belief: Gaussian, factor: float, ratio: float) -> None:
    """``P = P - factor h h'``, exactly symmetric, which leaves the last `spread` a `ratio` of what it was."""
    P, h = belief.P, belief.h
    other = belief.gain if belief.factored else h
    factor = factor / (1 + math.sqrt(ratio)) if belief.factored else factor
    for i in range(len(h)):
        own = h[i]
        for j in range(len(h)):
            P[i, j] -= own * other[j] * factor


@inner
def _fuse_precise(belief: Gaussian, c: Floats, variance: float, total: float) -> None:
    """The update in Joseph's form. After a very precise measurement, the subtraction alone leaves noise."""
    P, h, gain = belief.P, belief.h, belief.gain
    for i in range(len(h)):
        gain[i], belief.health[i] = h[i] / total, max(belief.health[i], P[i, i])
    shrink(belief, 1 / total, variance / total)
    spread(belief, c)
    for i in range(len(h)):
        for j in range(i + 1):
            P[i, j] = P[j, i] = P[i, j] - h[i] * gain[j] + variance * gain[i] * gain[j]
    for i in range(len(h)):
        P[i, i] = max(P[i, i], 0.0)
