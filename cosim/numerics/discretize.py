"""Exact discretization of ``dx/dt = A x + B u + w``."""

import math

import numpy as np
from scipy.linalg import expm

from cosim.numerics.arrays import Floats, symmetric
from cosim.numerics.balance import components

_MOST_TERMS = 60


def discretize(A: Floats, Q: Floats, dt: float) -> tuple[Floats, Floats]:
    """The transition ``F = exp(A dt)`` and the covariance of the noise gathered over `dt` seconds.

    Both are summed as Taylor series over a short step `h`, and doubled back up::

        F = sum (A h)^k / k!      Q_h = h sum L^k(Q) / (k + 1)!      L(X) = h (A X + X A')

    That takes only products, and each entry's series ends by its own size, so the states' units change nothing.
    """
    halvings = _halvings(_rate(A, dt) * dt)
    with np.errstate(over="ignore", invalid="ignore"):
        return _doubled(*_series(A, Q, dt / 2**halvings)[:2], halvings)


def mean_noise(A: Floats, Q: Floats, dt: float) -> Floats:
    """The covariance of the noise gathered over `t` seconds, averaged over `t` from 0 to `dt`."""
    halvings = _halvings(_rate(A, dt) * dt)
    F, Qd, mean = _series(A, Q, dt / 2**halvings)
    for _ in range(halvings):
        mean = (mean + Qd + F @ mean @ F.T) / 2
        F, Qd = _doubled(F, Qd, 1)
    return symmetric(mean)


def _series(A: Floats, Q: Floats, h: float) -> tuple[Floats, Floats, Floats]:
    """The transition, the noise and the mean noise of a step too short for any mode to move far."""
    Ah, power, noise = A * h, np.eye(len(A)), Q * h
    F, Qd, mean = power, noise, noise / 2
    for k in range(1, _MOST_TERMS):
        power, noise = Ah @ power / k, Ah @ noise / (k + 1)
        noise = noise + noise.T
        F, Qd, mean = F + power, Qd + noise, mean + noise / (k + 2)
        if k % 4 == 0 and _are_negligible((power, noise), F, Qd, 1e-16):
            break
    return F, Qd, mean


def discretize_for_draws(A: Floats, Q: Floats, dt: float) -> tuple[Floats, Floats]:
    """The same, to the last bit as Van Loan's (1978) exponential has it, wherever that is accurate.

    Noise is drawn along the eigenvectors of the covariance, whose signs hang on its last bits, and a seed must keep
    its draws. But that exponential is accurate only against its largest entry, which far-apart units defeat.
    """
    F, Qd = discretize(A, Q, dt)
    n, halvings = len(A), _halvings(float(np.linalg.norm(A, 1)) * dt)
    h = dt / 2**halvings
    size = float(np.abs(Q).max()) * h or 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        E = expm(np.block([[-A * h, Q * (h / size)], [np.zeros((n, n)), A.T * h]]))
        other_F, other_Q = _doubled(E[n:, n:].T, E[n:, n:].T @ E[:n, n:] * size, halvings)
        accurate = _are_negligible((other_F - F, 1e-4 * (other_Q - Qd)), F, Qd, 1e-11)
    return (other_F, other_Q) if accurate and np.isfinite(other_F + other_Q).all() else (F, Qd)


def discretize_apart(A: Floats, Q: Floats, dt: float) -> tuple[Floats, Floats]:
    """`discretize_for_draws` for each uncoupled part."""
    F, Qd = np.zeros(A.shape), np.zeros(A.shape)
    for cells in (np.ix_(states, states) for states in components((A != 0) | (Q != 0))):
        F[cells], Qd[cells] = discretize_for_draws(A[cells], Q[cells], dt)
    return F, Qd


def input_gain(A: Floats, B: Floats, dt: float) -> Floats:
    """The integral of ``exp(A t) B`` over `dt` seconds: what a constant input adds to the state."""
    n, m = B.shape
    whole = np.block([[A, B], [np.zeros((m, n + m))]])
    return discretize(whole, np.zeros_like(whole), dt)[0][:n, n:]


def repeat(F: Floats, Q: Floats, steps: int) -> tuple[Floats, Floats]:
    """The transition and the noise covariance of `steps` discrete steps, by repeated squaring."""
    total_F, total_Q = np.eye(len(F)), np.zeros_like(Q)
    with np.errstate(over="ignore", invalid="ignore"):
        while steps:
            if steps & 1:
                total_F, total_Q = F @ total_F, F @ total_Q @ F.T + Q
            steps >>= 1
            if steps:
                F, Q = F @ F, F @ Q @ F.T + Q
        return total_F, symmetric(total_Q)


def _rate(A: Floats, dt: float) -> float:
    """A bound on how fast the state moves, in 1/s: the norm of `A` in the units that make it about least.

    A damped power iteration finds those units, and stops once the bound is harmless for `dt` or no longer falls.
    """
    reach, units, best = np.abs(A) * dt, np.ones(len(A)), math.inf
    for _ in range(64):
        ratios = reach @ units / units
        best = min(best, float(ratios.max()))
        if best <= max(0.5, 2 * float(ratios.min()), 2 * float(np.diag(reach).max())):
            break
        units = units * np.sqrt(ratios + 0.05)
        units = np.maximum(units / units.max(), 1e-200)
    return best / dt if dt else 0.0


def _halvings(reach: float) -> int:
    return math.ceil(math.log2(2 * reach)) if reach > 0.5 else 0


def _are_negligible(changes: tuple[Floats, Floats], F: Floats, Q: Floats, share: float) -> bool:
    """Whether changes to `F` and `Q` are within a `share` of each entry, or of the noise in its two states."""
    noise = np.sqrt(np.abs(np.diag(Q)))
    size = np.maximum(np.abs(F), noise[:, None] / np.where(noise > 0, noise, np.inf))
    return not ((np.abs(changes[0]) > share * size) | (np.abs(changes[1]) > share * np.outer(noise, noise))).any()


def _doubled(F: Floats, Q: Floats, times: int) -> tuple[Floats, Floats]:
    for _ in range(times):
        F, Q = F @ F, F @ Q @ F.T + Q
    return np.ascontiguousarray(F), symmetric(Q)
