"""Array types and small helpers for covariances."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


def symmetric(P: Floats) -> Floats:
    return (P + P.T) / 2


def square_root(P: Floats) -> Floats:
    """A matrix `L` with ``L L' = P`` and one column for each direction in which `P` is not zero."""
    scale, variances, directions = _correlations(P)
    kept = variances > 0
    return np.ascontiguousarray(scale[:, None] * directions[:, kept] * np.sqrt(variances[kept]))


def square_factor(P: Floats) -> Floats:
    """The same, padded with columns of zeros to the shape of `P`."""
    root = square_root(P)
    return np.pad(root, ((0, 0), (0, len(P) - root.shape[1])))


def independent_rows(C: Floats, R: Floats) -> tuple[Floats, Floats, Floats]:
    """Outputs ``y = C x + noise`` as scalars ``mix[j] y = rows[j] x + noise`` with independent `variances`.

    An output that only repeats others, noise included, is dropped: fused, its rounding would pass for an exact reading.
    """
    if np.count_nonzero(R) == np.count_nonzero(np.diag(R)):
        return np.eye(len(R)), np.array(C), np.diag(R).copy()
    taken = unrepeated(C, R)
    C, R, choice = C[taken], R[np.ix_(taken, taken)], np.eye(len(R))[taken]
    noisy = np.diag(R) > 0
    scale, own, directions = _correlations(R[np.ix_(noisy, noisy)])
    mix, variances = np.eye(len(R)), np.zeros(len(R))
    mix[np.ix_(noisy, noisy)], variances[noisy] = directions.T / scale, own
    rows = mix @ C
    blur = min(1e-14 / own[own > 0].min(), 1e-7)  # of the directions without noise
    rounding = 1e-8 * np.abs(mix) @ np.abs(C) + blur * np.abs(C[noisy] / scale[:, None]).max(axis=0)
    rows[(noisy & (variances == 0))[:, None] & (np.abs(rows) <= rounding)] = 0
    kept = rows.any(axis=1)
    return mix[kept] @ choice, rows[kept], variances[kept]


def unrepeated(C: Floats, R: Floats) -> Ints:
    """The outputs that are neither zero nor a multiple of an earlier one, noise included."""
    rows = np.hstack([C, R])
    used = np.flatnonzero(rows.any(axis=1))
    rows = rows[used] / rows[used, (rows[used] != 0).argmax(axis=1)][:, None]
    repeats = [np.isclose(rows[:i], row, rtol=1e-12, atol=0).all(axis=1).any() for i, row in enumerate(rows)]
    return used[~np.array(repeats, dtype=bool)]


def _correlations(P: Floats) -> tuple[Floats, Floats, Floats]:
    """The standard deviations, and the eigenvalues and eigenvectors of the correlations, with rounding set to zero.

    Factoring the correlations, not `P` itself, lets quantities of very different sizes all keep their digits.
    """
    scale = np.sqrt(np.maximum(np.diag(P), 0))
    safe = np.where(scale > 0, scale, 1)
    variances, directions = np.linalg.eigh(P / np.outer(safe, safe))
    return scale, np.where(variances > 1e-14 * len(P), variances, 0), directions
