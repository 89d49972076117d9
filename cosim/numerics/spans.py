"""A stretch of filtering, boiled down to at most n measurements of its first state and one transition.

Given the state `x` at its start, the state at its end is ``N(A x + b, C)``, and all its measurements together say
``U x = z + unit noise``. Spans compose, as in Särkkä and García-Fernández (2021), but with the information kept as a
triangular square root, so that applying one is an ordinary, stable Kalman update.
"""

import math
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats
from cosim.numerics.jit.compiled import inner
from cosim.numerics.kalman import Gaussian, copy, fuse, multiply, new_gaussian, predict, product, spread


class Span(NamedTuple):
    A: Floats
    end: Gaussian  # b and C
    evidence: Floats  # [U z]
    row: Floats  # room to work


def new_span(n: int, *, factored: bool) -> Span:
    end = new_gaussian(np.zeros(n), np.zeros((n, n)))._replace(factored=factored)
    return Span(np.eye(n), end, np.zeros((n, n + 1)), np.zeros(n + 1))


@inner
def clear(span: Span) -> None:
    """Make it the span of no time."""
    n = len(span.A)
    for i in range(n):
        span.end.x[i] = span.evidence[i, n] = 0.0
        for j in range(n):
            span.A[i, j] = i == j
            span.end.P[i, j] = span.evidence[i, j] = 0.0


@inner
def measure(span: Span, c: Floats, value: float, variance: float) -> None:
    """Add a measurement of the span's last state."""
    A, row, n = span.A, span.row, len(span.A)
    total = max(spread(span.end, c) + variance, 1e-60)  # A perfect measurement must not divide by zero.
    scale = 1 / math.sqrt(total)
    for j in range(n):
        seen = 0.0
        for i in range(n):
            seen += c[i] * A[i, j]
        row[j] = seen * scale
        for i in range(n):
            A[i, j] -= span.end.h[i] * seen / total
    row[n] = (value - product(c, span.end.x)) * scale
    fuse(span.end, c, value, variance)
    _rotate_in(span.evidence, row)


@inner
def extend(span: Span, F: Floats, drive: Floats, Q: Floats) -> None:
    """Add a transition."""
    predict(span.end, F, drive, Q)
    multiply(F, span.A, span.end.work)
    copy(span.end.work, span.A)


@inner
def _rotate_in(triangle: Floats, row: Floats) -> None:
    """Merge a row into an upper triangle by Givens rotations."""
    for i in range(len(triangle)):
        if row[i] == 0.0:
            continue
        length = math.hypot(triangle[i, i], row[i])
        cosine, sine = triangle[i, i] / length, row[i] / length
        for j in range(i, len(row)):
            triangle[i, j], row[j] = cosine * triangle[i, j] + sine * row[j], cosine * row[j] - sine * triangle[i, j]
