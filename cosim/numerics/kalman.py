"""Compiled Kalman filter steps. They work in place, one scalar measurement at a time."""

from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats
from cosim.numerics.compiled import compiled, inline, inner

_BLAS_FROM = 9  # states; below this, plain loops beat the cost of the call
_BLAS_VECTORS_FROM = 16


class Gaussian(NamedTuple):
    """A mean and a covariance, with room to work."""

    x: Floats
    P: Floats
    h: Floats  # after `spread`: P c
    gain: Floats
    work: Floats


def new_gaussian(x: Floats, P: Floats) -> Gaussian:
    n = len(x)
    return Gaussian(np.array(x, dtype=float), np.array(P, dtype=float), np.zeros(n), np.zeros(n), np.zeros((n, n)))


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


@compiled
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
    if len(F) == 1:  # So common, and so little work, that a call would be most of its cost.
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


@compiled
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


@inner
def spread(belief: Gaussian, c: Floats) -> float:
    """The variance of ``c'x``. It leaves ``P c`` in `belief.h`. Outputs are mostly sparse, so zeros are skipped."""
    P, h = belief.P, belief.h
    for i in range(len(h)):
        h[i] = 0.0
    for j in range(len(c)):
        if c[j] != 0.0:
            for i in range(len(h)):
                h[i] += c[j] * P[j, i]
    return max(product(c, h), 0.0)


@inner
def fuse(belief: Gaussian, c: Floats, value: float, variance: float) -> None:
    """Condition on ``value = c'x + noise``."""
    if len(belief.x) == 1:
        mean, P = belief.x[0], belief.P[0, 0]
        if c[0] * c[0] * P > 0.0:
            share = P / (c[0] * c[0] * P + variance)
            belief.x[0], belief.P[0, 0] = mean + share * c[0] * (value - c[0] * mean), share * variance
        return
    prior = spread(belief, c)
    if prior <= 0.0:
        return
    x, h, gain = belief.x, belief.h, belief.gain
    total = prior + variance
    innovation = value - product(c, x)
    for i in range(len(x)):
        gain[i] = h[i] / total
        x[i] += gain[i] * innovation
    shrink(belief, 1 / total)
    if variance < 1e-4 * prior:
        _repair(belief, c, variance)


@inner
def shrink(belief: Gaussian, factor: float) -> None:
    """``P = P - factor h h'``, exactly symmetric."""
    P, h = belief.P, belief.h
    for i in range(len(h)):
        own = h[i]
        for j in range(len(h)):
            P[i, j] -= own * h[j] * factor


@inner
def _repair(belief: Gaussian, c: Floats, variance: float) -> None:
    """Finish the update in Joseph's form. After a very precise measurement, the subtraction alone leaves noise."""
    P, h, gain = belief.P, belief.h, belief.gain
    spread(belief, c)
    for i in range(len(h)):
        for j in range(i + 1):
            P[i, j] = P[j, i] = P[i, j] - h[i] * gain[j] + variance * gain[i] * gain[j]
    for i in range(len(h)):
        P[i, i] = max(P[i, i], 0.0)
