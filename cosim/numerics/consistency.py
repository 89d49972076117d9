"""The normalized estimation error squared."""

import math

import numpy as np

from cosim.numerics.arrays import Floats
from cosim.numerics.jit.compiled import kernel
from cosim.numerics.kalman import copy

_SINGULAR = 1e-12  # a state whose variance the others explain to this share adds no rank


def normalized_squares(
    errors: Floats, covariances: Floats, floors: Floats | None = None
) -> tuple[Floats, Floats | float]:
    """``e' P^-1 e`` and the rank of `P`, for each row. NaN errors are left out.

    So are quantities whose variance is no more than `floors`: they are known exactly, but for rounding.
    """
    if floors is not None:
        errors = np.where(np.einsum("kii->ki", covariances) > floors, errors, np.nan)
    if errors.shape[1] == 1 and covariances.min(initial=1) > 0 and not math.isnan(errors.sum()):
        with np.errstate(over="ignore"):
            return errors[:, 0] ** 2 / covariances[:, 0, 0], 1.0
    if np.isnan(errors).any():
        known = ~np.isnan(errors)
        errors, covariances = np.where(known, errors, 0), covariances * known[:, :, None] * known[:, None, :]
    result = np.empty(len(errors))
    n = errors.shape[1]
    _by_elimination(errors, covariances, np.empty((n, n)), np.empty(n), result)
    ranks = np.full(len(errors), float(n))
    if (singular := np.isnan(result)).any():
        result[singular], ranks[singular] = _by_pseudo_inverse(errors[singular], covariances[singular])
    return result, ranks


def _by_pseudo_inverse(errors: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """It is taken of the correlations, so that the states' units do not decide the rank."""
    variances = np.einsum("kii->ki", covariances)
    scale = np.sqrt(np.where(variances > 0, variances, np.inf))
    errors = errors / scale
    variances, directions = np.linalg.eigh(covariances / scale[:, :, None] / scale[:, None, :])
    kept = variances > _SINGULAR * variances[:, -1:].clip(min=0)
    along = np.einsum("kij,ki->kj", directions, errors)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.sum(along**2 * kept / np.where(kept, variances, 1), axis=1), kept.sum(axis=1)


@kernel
def _by_elimination(errors: Floats, covariances: Floats, rest: Floats, residual: Floats, result: Floats) -> None:
    """Condition on one state after another. It leaves NaN where a covariance is singular."""
    n = len(residual)
    for k in range(len(errors)):
        copy(covariances[k], rest)
        copy(errors[k], residual)
        total = 0.0
        for i in range(n):
            if not rest[i, i] > _SINGULAR * covariances[k, i, i]:
                total = np.nan
                break
            total += residual[i] ** 2 / rest[i, i]
            for j in range(i + 1, n):
                share, known, row = rest[i, j] / rest[i, i], rest[i, j:], rest[j, j:]
                residual[j] -= share * residual[i]
                for column in range(len(row)):
                    row[column] -= share * known[column]
        result[k] = total
