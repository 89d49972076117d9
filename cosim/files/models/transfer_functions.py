"""A state-space realization of a matrix of transfer functions, which python-control has only with Slycot."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim.errors import ScenarioError

Matrix = NDArray[np.float64]
Realization = tuple[Matrix, Matrix, Matrix]
Fractions = dict[tuple[int, int], tuple[Matrix, Matrix]]
"""The numerator and denominator of each output and input, with the highest power first."""


def proper_fractions(numerators: Sequence[Sequence[Any]], denominators: Sequence[Sequence[Any]]) -> Fractions:
    """From coefficients by output and input. Refuses what no state-space model can be."""
    fractions = {}
    for output, row in enumerate(zip(numerators, denominators, strict=True)):
        for source, pair in enumerate(zip(*row, strict=True)):
            top, bottom = (np.trim_zeros(np.atleast_1d(each), "f") for each in pair)
            which = "the transfer function"
            if len(numerators) * len(row[0]) > 1:
                which += f" from input {source + 1} to output {output + 1}"
            if any(np.iscomplex(each).any() or not np.isfinite(each).all() for each in (top, bottom)):
                raise ScenarioError(f"{which} has a complex or non-finite coefficient", "Give real, finite ones.")
            if len(top) > len(bottom):
                problem = f"{which} is improper: it has more zeros ({len(top) - 1}) than poles ({len(bottom) - 1})"
                raise ScenarioError(problem, "Add fast poles, such as 1 / (0.001 s + 1), until there are as many.")
            if len(top) and len(bottom) > 1:
                fractions[output, source] = (top.real / bottom[0].real, bottom.real / bottom[0].real)
    if not fractions:
        raise ScenarioError("the transfer function is a plain gain, so it has no state", "Give one with a pole.")
    return fractions


def realize(fractions: Fractions, outputs: int, inputs: int) -> Realization:
    """`A`, `B` and `C`, in which a pole that several entries share is one state where it can be.

    Each entry gets a companion form, and the parts that no input reaches or no output sees are then removed (Kalman's
    decomposition). Left in, the copies of an integrator would be states that no filter can follow. A rank that is
    decided in floating point may be wrong, so a reduction counts only if it keeps every entry's response.
    """
    whole = A, B, C = _side_by_side(fractions, outputs, inputs)
    for tolerance in (1e-8, 1e-10, 1e-12):
        reached = _reachable(A, B, tolerance)
        seen = reached @ _reachable((reached.T @ A @ reached).T, (C @ reached).T, tolerance)
        reduced = seen.T @ A @ seen, seen.T @ B, C @ seen
        if 0 < seen.shape[1] < len(A) and _respond_alike(whole, reduced):
            return reduced
    return whole


def _side_by_side(fractions: Fractions, outputs: int, inputs: int) -> Realization:
    from scipy.linalg import block_diag, companion, matrix_balance

    blocks, Bs, Cs = [], [], []
    for (output, source), (top, bottom) in fractions.items():
        top = np.pad(top, (len(bottom) - len(top), 0))
        # Balancing cannot scale an integrator, so time is first measured by the geometric mean of the other poles.
        order = np.flatnonzero(bottom)[-1]
        units = abs(bottom[order]) ** (-np.arange(len(bottom) - 1) / max(order, 1))
        block, (scale, _) = matrix_balance(companion(bottom) * units / units[:, None], permute=False, separate=True)
        scale = scale * units
        B, C = np.zeros((len(block), inputs)), np.zeros((outputs, len(block)))
        C[output] = (top[1:] - top[0] * bottom[1:]) * scale / scale[0]
        gain = np.sqrt(np.linalg.norm(C)) or 1.0  # shared between both sides, which keeps their ranks equally clear
        B[0, source] = gain
        blocks.append(block)
        Bs.append(B)
        Cs.append(C / gain)
    return block_diag(*blocks), np.vstack(Bs), np.hstack(Cs)


def _reachable(A: Matrix, B: Matrix, tolerance: float) -> Matrix:
    """An orthonormal basis of the span of B, A B, A^2 B and so on, by the block Arnoldi process."""
    basis = np.zeros((len(A), 0))
    lengths = np.linalg.norm(B, axis=0)
    block, size = B[:, lengths > 0] / lengths[lengths > 0], np.linalg.norm(A) or 1.0
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):  # The second pass removes what rounding left of the first.
            block = block - basis @ (basis.T @ block)
        directions, lengths, _ = np.linalg.svd(block, full_matrices=False)
        new = directions[:, lengths > tolerance]
        basis, block = np.hstack([basis, new]), A @ new / size
    return basis


def _respond_alike(whole: Realization, reduced: Realization) -> bool:
    """Whether ``C (s I - A)^-1 B`` agrees near every pole, both at its frequency and close beside it."""
    poles = np.linalg.eigvals(whole[0])
    poles = poles[np.abs(poles) > 1e-12 * np.abs(poles).max()]
    points = np.concatenate([np.abs(poles) * np.exp(1.1j), poles * (1 + 0.01 * np.exp(0.7j))]) if len(poles) else [1j]
    for s in np.unique(points):
        first, second = (C @ np.linalg.solve(s * np.eye(len(A)) - A, B) for A, B, C in (whole, reduced))
        # An entry that is zero is judged against the others of its output and its input.
        floor = np.sqrt(np.outer(np.abs(first).max(axis=1), np.abs(first).max(axis=0)))
        if (np.abs(first - second) > 1e-6 * np.where(first == 0, floor, np.abs(first))).any():
            return False
    return True
