"""The Riccati equation's two steps on a square root ``S S' = P``, for where `P` itself would lose its digits.

Rounding is then that of standard deviations, not of variances, and no variance can turn negative. The update is
Potter's, and the prediction is by modified Gram-Schmidt (Bierman, *Factorization Methods for Discrete Sequential
Estimation*, 1977).
"""

import math
from typing import NamedTuple

from cosim.numerics.arrays import Floats
from cosim.numerics.jit.compiled import inner


class Factors(NamedTuple):
    """Square roots of the table of noises, and room to work.

    Each step adds noise of a share `blur` of the deviations that it combines. Otherwise an exact reading of what is
    already known would mistake their rounding for news.
    """

    Q: Floats
    blur: float
    wide: Floats  # states by three times as many


@inner
def _length(row: Floats) -> float:
    total = 0.0
    for j in range(len(row)):
        total += row[j] * row[j]
    return math.sqrt(total)


@inner
def _triangulate(wide: Floats, columns: int, S: Floats) -> None:
    """A triangular `S` with ``S S' = wide wide'``, over so many columns. It spoils `wide`."""
    for i in range(len(S)):
        row = wide[i, :columns]
        length = _length(row)
        for j in range(len(S)):
            S[j, i] = 0.0
        if length < 1e-150:
            continue
        S[i, i] = length
        for j in range(columns):
            row[j] /= length
        for below in range(i + 1, len(S)):
            along = 0.0
            for j in range(columns):
                along += wide[below, j] * row[j]
            S[below, i] = along
            for j in range(columns):
                wide[below, j] -= along * row[j]


@inner
def predict(S: Floats, F: Floats, factors: Factors, entry: int) -> None:
    """``P = F P F' + Q``, with that entry of the table of noises."""
    n, wide = len(S), factors.wide
    for i in range(n):
        for j in range(n):
            wide[i, j], wide[i, n + j], wide[i, 2 * n + j] = 0.0, factors.Q[entry, i, j], 0.0
    for k in range(n):
        blur = factors.blur * _length(S[k])
        for i in range(n):
            if F[i, k] != 0.0:
                wide[i, 2 * n + i] += abs(F[i, k]) * blur
                for j in range(n):
                    wide[i, j] += F[i, k] * S[k, j]
    _triangulate(wide, 3 * n, S)


@inner
def update(S: Floats, C: Floats, R: Floats, chance: float, factors: Factors, rows: Floats) -> None:
    """Fuse the rows `C`, whose `R` is diagonal, if they arrive, which they do with this `chance`.

    Each of `rows` starts with ``P c`` given the earlier ones, and ends with the inverse of the innovation's variance.
    """
    n, wide = len(S), factors.wide
    for i in range(n):
        for j in range(n):
            wide[i, j] = S[i, j] * math.sqrt(1 - chance)
    for i in range(len(C)):
        rows[i, -1] = _potter(S, C[i], R[i, i], factors.blur, wide[0, n : 2 * n], rows[i])
    if chance < 1:
        for i in range(n):
            for j in range(n):
                wide[i, n + j] = S[i, j] * math.sqrt(chance)
        _triangulate(wide, 2 * n, S)


@inner
def _potter(S: Floats, c: Floats, variance: float, blur: float, f: Floats, h: Floats) -> float:
    """``S -= h f' / (s + sqrt(s r))``, with ``f = S' c``, ``h = S f`` and ``s = f'f + r``. It returns ``1 / s``."""
    n, size = len(S), 0.0
    for j in range(n):
        f[j] = 0.0
    for k in range(n):
        if c[k] != 0.0:
            size += abs(c[k]) * _length(S[k])
            for j in range(n):
                f[j] += c[k] * S[k, j]
    noise = max(variance, (blur * size) ** 2)
    total = _length(f) ** 2 + noise
    precision = 1 / total if total > 1e-300 else 0.0
    share = precision / (1 + math.sqrt(noise * precision))
    for i in range(n):
        before, h[i] = _length(S[i]), 0.0
        for j in range(n):
            h[i] += S[i, j] * f[j]
        for j in range(n):
            S[i, j] -= share * h[i] * f[j]
        if variance == 0.0 and _length(S[i]) < 10 * blur * before:  # This state is now known exactly.
            for j in range(n):
                S[i, j] = 0.0
    return precision


@inner
def weighed(S: Floats, G: Floats) -> float:
    """``trace(G S S')``."""
    total = 0.0
    for i in range(len(S)):
        for j in range(len(S)):
            if G[i, j] != 0.0:
                for k in range(len(S)):
                    total += G[i, j] * S[i, k] * S[j, k]
    return total
