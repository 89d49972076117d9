"""Covariances that are right enough to rank sensors by, a stack at a time, with nothing to compile."""

import numpy as np

from cosim.numerics.arrays import Floats

_ITERATIONS = 200


def steady_priors(F: Floats, Q: Floats, C: Floats, R: Floats) -> Floats:
    """For each of a stack of transitions, the covariance just before a sample, by iterating the Riccati equation."""
    P, moving = Q.copy(), np.arange(len(F))
    for _ in range(_ITERATIONS):
        before = np.einsum("aii->ai", P[moving])
        P[moving] = F[moving] @ fused(P[moving], C, R) @ F[moving].transpose(0, 2, 1) + Q[moving]
        moving = moving[(np.abs(np.einsum("aii->ai", P[moving]) - before) > 1e-8 * before).any(axis=1)]
        if not len(moving):
            break
    return P


def fused(P: Floats, C: Floats, R: Floats) -> Floats:
    """A stack of covariances after a sample, in Joseph's form."""
    S = np.nan_to_num(C @ P @ C.T + R, posinf=0, neginf=0)
    scale = np.sqrt(np.abs(np.einsum("aii->ai", S)))[:, :, None]
    scale = np.where(scale > 0, scale, 1)
    inverse = np.linalg.pinv(S / scale / scale.transpose(0, 2, 1), 1e-13, hermitian=True)
    K = P @ C.T @ (inverse / scale / scale.transpose(0, 2, 1))
    keep = np.eye(C.shape[1]) - K @ C
    return keep @ P @ keep.transpose(0, 2, 1) + K @ R @ K.transpose(0, 2, 1)
