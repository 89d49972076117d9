"""Small compiled steps, called and not copied in: the filter's own would treble these kernels' time to compile."""

from cosim.numerics.arrays import Floats
from cosim.numerics.jit.compiled import inner
from cosim.numerics.kalman import multiply, product


@inner
def dot(a: Floats, b: Floats) -> float:
    return product(a, b)


@inner
def apply(A: Floats, x: Floats, result: Floats) -> None:
    for i in range(len(A)):
        result[i] = dot(x, A[i])


@inner
def add(x: Floats, factor: float, more: Floats) -> None:
    for i in range(len(more)):
        x[i] += factor * more[i]


@inner
def advance(x: Floats, F: Floats, room: Floats) -> None:
    apply(F, x, room)
    for i in range(len(x)):
        x[i] = room[i]


@inner
def spread(P: Floats, F: Floats, Q: Floats, work: Floats) -> None:
    """``P = F P F' + Q``."""
    for last in range(2):
        multiply(F, P, work)
        for i in range(len(P)):
            for j in range(len(P)):
                P[i, j] = (work[j, i] + work[i, j]) / 2 + Q[i, j] if last else work[j, i]


@inner
def invert(S: Floats, count: int, room: Floats) -> None:
    """Invert the corner of a covariance in place, by sweeps. A quantity that the others determine gets zeros."""
    for k in range(count):
        room[k] = S[k, k]
    for k in range(count):
        pivot = 1 / S[k, k] if S[k, k] > 1e-13 * abs(room[k]) else 0.0
        S[k, k] = 1.0
        for b in range(count):
            S[k, b] *= pivot
        for a in range(count):
            if a != k:
                share, S[a, k] = S[a, k], 0.0
                for b in range(count):
                    S[a, b] -= share * S[k, b]
