"""The doubling algorithm for the Riccati equation (Anderson, *International Journal of Control* 28(2), 1978)."""

import math

from cosim.numerics.arrays import Floats
from cosim.numerics.jit.compiled import inner, kernel
from cosim.numerics.kalman import copy, multiply


@inner
def _transpose(A: Floats, result: Floats) -> None:
    for i in range(len(A)):
        for j in range(len(A)):
            result[i, j] = A[j, i]


@inner
def add_sandwich(A: Floats, X: Floats, base: Floats, result: Floats, work: Floats) -> None:
    """``result = base + A X A'`` for a symmetric `X`. `result` may be either of them."""
    first, second = work[0], work[1]
    multiply(A, X, first)
    _transpose(first, second)
    multiply(A, second, first)
    for i in range(len(A)):
        for j in range(i + 1):
            result[i, j] = result[j, i] = base[i, j] + first[i, j]


@inner
def _invert(M: Floats, inverse: Floats) -> None:
    """Gauss and Jordan's elimination with row pivoting. It spoils `M`."""
    n = len(M)
    for i in range(n):
        for j in range(n):
            inverse[i, j] = i == j
    for column in range(n):
        best = column
        for i in range(column + 1, n):
            if abs(M[i, column]) > abs(M[best, column]):
                best = i
        scale = 1 / M[best, column]
        for j in range(n):
            M[best, j], M[column, j] = M[column, j], M[best, j] * scale
            inverse[best, j], inverse[column, j] = inverse[column, j], inverse[best, j] * scale
        for i in range(n):
            factor = M[i, column]
            if i != column and factor != 0.0:
                for j in range(n):
                    M[i, j] -= factor * M[column, j]
                    inverse[i, j] -= factor * inverse[column, j]


@inner
def _double(P: Floats, D: Floats, A: Floats, G: Floats, units: Floats, work: Floats) -> bool:
    """Compose the map ``X -> D + A X (I + G X)^-1 A'`` with itself until ``P + D`` settles, and say if it did."""
    n, M, W, X, At = len(P), work[2], work[3], work[4], work[5]
    growth = 1.0
    for _ in range(46):
        multiply(D, G, M)
        for i in range(n):
            M[i, i] += 1.0
        _invert(M, W)
        multiply(W, D, X)
        copy(D, M)
        add_sandwich(A, X, D, D, work)
        change, growth = 0.0, 0.0
        for i in range(n):
            if not abs(D[i, i]) < 1e150:
                return False
            moved = (D[i, i] - M[i, i]) / (abs(P[i, i]) / units[i] ** 2 + abs(D[i, i]) + 1e-300)
            change, growth = max(change, abs(moved)), max(growth, moved)
        if change < 1e-12:
            break
        multiply(G, W, X)
        _transpose(A, At)
        add_sandwich(At, X, G, G, work)
        multiply(A, W, X)
        multiply(X, A, M)
        copy(M, A)
    return growth < 1e-6  # The variance of a constant may still be falling, towards zero.


@kernel
def settle(P: Floats, D: Floats, sizes: Floats, units: Floats, work: Floats) -> tuple[float, float]:
    """Move `P` to the fixed point of a cycle that takes it to `D`, and whose `A` and `G` are in ``work[6:]``.

    `D` becomes the move. It returns the largest move of a variance, as a share of it, which is infinite if there is no
    fixed point, and the factor by which the move may have magnified rounding. The work is done in `units` in which
    the variances are about 1, or less where they are small beside the squares of the `sizes`.
    """
    n, A, G = len(P), work[6], work[7]
    for i in range(n):
        units[i] = math.sqrt(max(P[i, i], D[i, i], 1e-20 * sizes[i] ** 2))
        if not units[i] < 1e75 * sizes[i]:
            return math.inf, math.inf
    for i in range(n):
        for j in range(n):
            D[i, j] = (D[i, j] - P[i, j]) / (units[i] * units[j])
            A[i, j] *= units[j] / units[i]
            G[i, j] *= units[i] * units[j]
        D[i, i] += 1e-14 * abs(P[i, i]) / units[i] ** 2  # Or rounding could act as negative noise.
    if not _double(P, D, A, G, units, work):
        return math.inf, math.inf
    change, stiffness = 0.0, 0.0
    for i in range(n):
        stiffness += abs(D[i, i] * G[i, i])
        for j in range(n):
            D[i, j] *= units[i] * units[j]
            P[i, j] += D[i, j]
        change = max(change, abs(D[i, i]) / (abs(P[i, i]) + 1e-11 * sizes[i] ** 2))
    return change, max(stiffness, change)
