"""The modes of a plant: those that grow, and those that no sensor sees. None of it depends on the units."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.balance import Mask, balanced, closure, leading_to

Complexes = NDArray[np.complexfloating[Any, Any]]

_LARGE = 200  # states, from which on eigenvalues are taken to be well conditioned


class Mode(NamedTuple):
    eigenvalue: complex
    shares: Floats  # how much of the mode lies in each state, in balanced units; they sum to one

    def describe(self, states: Sequence[str]) -> str:
        value, shares = self.eigenvalue, np.round(self.shares / self.shares.max(), 4)
        real = value.real + 0 if abs(value.real) > 1e-9 * abs(value) else 0
        where = f"{real:.4g}" + (f" ± {value.imag:.4g}j" if value.imag else "")
        main = [states[i] for i in np.argsort(-shares, kind="stable")[:3] if shares[i] >= 0.25]
        return f"the mode at {where} (mostly {', '.join(map(repr, main))})"


class _Block(NamedTuple):
    """States that all drive each other. A plant's eigenvalues are those of its blocks."""

    states: Ints
    growth: float  # of its fastest mode, as from `_growths`
    rate: float  # the spectral radius of its entries' sizes, less the identity if it is discrete


def growth_rates(A: Floats, *, discrete: bool) -> Floats:
    """For each state, the logarithm of the growth in a second, or in a step, of the fastest mode that drives it.

    It is exactly zero for a mode that only rounding could move off the edge of stability.
    """
    reach, own = closure(A != 0), np.empty(len(A))
    for block in _blocks(A, reach, discrete):
        own[block.states] = block.growth
    return np.where(reach, own, -np.inf).max(axis=1)


def undetectable_modes(A: Floats, C: Floats, *, discrete: bool) -> list[Mode]:
    """The modes that neither decay nor show in the outputs `C` (rows by states), one for each conjugate pair."""
    reach = closure(A != 0)
    seen, blocks = leading_to(reach, np.count_nonzero(C, axis=0) > 0), list(_blocks(A, reach, discrete))
    parts = [[block] for block in blocks if not seen[block.states[0]]]
    modes = []
    for part in (*parts, [block for block in blocks if seen[block.states[0]]]):
        if hidden := _hidden(A, C, part, discrete):
            for value, own in hidden.modes:
                shares = np.zeros(len(A))
                shares[hidden.states] = own
                modes.append(Mode(value, shares))
    return modes


def observed_part(A: Floats, C: Floats, *, discrete: bool) -> tuple[Ints, Floats]:
    """The states `kept`, and a matrix `T`, such that ``z = T x`` has no undetectable mode and gives the same outputs.

    This is Kalman's decomposition: `z` moves by ``T A[:, kept]``, and is read by ``C[:, kept]``.
    """
    reach = closure(A != 0)
    seen = leading_to(reach, np.count_nonzero(C, axis=0) > 0)
    T = np.eye(len(A))
    if hidden := _hidden(A, C, [block for block in _blocks(A, reach, discrete) if seen[block.states[0]]], discrete):
        basis, states = hidden.basis, hidden.states
        tilted = basis.T * np.linspace(1.001, 1, len(basis))  # so that rounding breaks no tie
        pivots = linalg.qr(tilted, mode="r", pivoting=True)[1][: basis.shape[1]]
        shares = np.linalg.solve(basis[pivots].T, basis.T).T
        shares[np.abs(shares) < 1e-11] = 0
        T[np.ix_(states, states[pivots])] = -shares * hidden.units[:, None] / hidden.units[pivots]
        seen[states[pivots]] = False
    return np.flatnonzero(seen), T[seen]


def stirred_part(F: Floats, Q: Floats) -> tuple[Floats, Floats]:
    """A basis of the directions that noise or a growing mode reaches, and the growth of each mode without noise.

    `F` and `Q` are those of one step, in balanced units. The basis is orthonormal, and along the axes where it can be.
    """
    if np.linalg.eigvalsh(Q)[0] > 1e-11:
        return np.eye(len(F)), np.zeros(0)
    growths = growth_rates(F, discrete=True)
    stirred = closure(F != 0)[:, (np.diag(Q) > 0) | (growths > 0)].any(axis=1)
    basis, quiet, own = np.eye(len(F))[:, stirred], growths[~stirred], np.ix_(stirred, stirred)
    if stirred.any() and (missed := _unobservable_subspace((F - np.eye(len(F)))[own].T, Q[own])).shape[1]:
        within = missed.T @ F[own].T @ missed
        values = _eigenvalues(within, float(np.linalg.norm(F[own], 1)), True)
        growths = _growths(values, True)
        with suppress(np.linalg.LinAlgError):  # They may be too near each other to sort.
            _, turn, count = linalg.schur(within, sort=lambda re, im: growths[abs(values - re - 1j * im).argmin()] <= 0)
            basis = basis @ linalg.null_space((missed @ turn[:, :count]).T) if count else basis
        quiet = np.concatenate([quiet, growths])
    return np.where(np.abs(basis) > 1e-12, basis, 0), quiet


class _Hidden(NamedTuple):
    """The unobservable subspace of some `states` in their balanced `units`, and its modes that do not decay."""

    states: Ints
    units: Floats
    basis: Floats
    modes: list[Mode]


def _hidden(A: Floats, C: Floats, blocks: list[_Block], discrete: bool) -> _Hidden | None:
    if not any(block.growth >= 0 for block in blocks):
        return None
    states, rate = np.sort(np.concatenate([block.states for block in blocks])), max(block.rate for block in blocks)
    shift = discrete * np.eye(len(states))
    motion, rows, units = balanced(A[np.ix_(states, states)] - shift, _distinct(C[:, states]), max(rate, 1e-4))
    basis = _unobservable_subspace(motion, rows)
    if not basis.shape[1]:
        return None
    size = float(np.linalg.norm(motion, 1)) + discrete
    within = basis.T @ (motion + shift) @ basis
    values = _eigenvalues(within, size, discrete)
    lasting = values[(_growths(values, discrete) >= 0) & (values.imag >= 0)]
    modes: list[Mode] = []
    for value in sorted(lasting.tolist(), key=lambda value: (-round(value.real / (size or 1), 9), value.imag)):
        if modes and modes[-1].eigenvalue == value:
            modes.append(modes[-1])
            continue
        _, strengths, directions = np.linalg.svd(within - value * np.eye(len(within)))
        vectors = basis @ directions[strengths <= max(strengths[-1], 1e-11 * size)].T  # several, if it is repeated
        modes.append(Mode(value, np.mean(np.abs(vectors) ** 2, axis=1)))
    return _Hidden(states, units, basis, modes) if modes else None


def _blocks(A: Floats, reach: Mask, discrete: bool) -> Iterator[_Block]:
    firsts = (reach & reach.T).argmax(axis=1)
    for first in np.unique(firsts):
        states = np.flatnonzero(firsts == first)
        if len(states) == 1:
            values, rate = A[first, states].astype(complex), float(abs(A[first, first] - discrete))
        else:
            shift = discrete * np.eye(len(states))
            motion = linalg.lapack.dgebal(A[np.ix_(states, states)] - shift, scale=1, permute=0)[0]
            rate = float(np.linalg.norm(motion, 1))
            values = _eigenvalues(motion + shift, rate + discrete, discrete)
            rate = rate if len(states) > _LARGE else np.abs(np.linalg.eigvals(np.abs(motion))).max()
        yield _Block(states, float(_growths(values, discrete).max()), float(rate))


def _growths(eigenvalues: Complexes, discrete: bool) -> Floats:
    """The logarithm of each mode's growth in a second, or in a step."""
    if not discrete:
        return eigenvalues.real.astype(float)
    logs = np.log(np.maximum(np.abs(eigenvalues), 1e-300))
    return np.where(np.abs(logs) <= 1e-10, 0.0, logs)


def _eigenvalues(A: Floats, size: float, discrete: bool) -> Complexes:
    """Those of a matrix that is known to the rounding of numbers of the given `size`.

    That rounding moves an eigenvalue by its condition number, and splits a repeated one. What lies so near to the edge
    of stability, or to the real axis, is put on it.
    """
    doubt: Floats | float = 1e-12 * size
    if len(A) > _LARGE:
        values = np.linalg.eigvals(A)
    else:
        values, left, right = linalg.eig(A, left=True)
        gaps = np.abs(values - values[:, None]) + np.diag(np.full(len(A), np.inf))
        conditions = 1 / np.maximum(np.abs(np.sum(left.conj() * right, axis=0)), 1e-300)
        doubt = np.maximum(doubt, np.minimum(1e-14 * size * conditions.clip(max=1e14), 2 * gaps.min(axis=1)))
    values = values.real + 1j * np.where(np.abs(values.imag) <= doubt, 0, values.imag)
    edge = np.exp(1j * np.angle(values)) if discrete else 1j * values.imag
    return np.where(np.abs(values - edge) <= doubt, np.where(values.imag == 0, edge.real, edge), values)


def _distinct(C: Floats) -> Floats:
    """The rows that are not zero, nor a multiple of another."""
    rows = C[C.any(axis=1)]
    rows = rows / rows[np.arange(len(rows)), (rows != 0).argmax(axis=1)][:, None]
    fractions, exponents = np.frexp(rows * (1 + 1e-7))  # off the powers of two, where rounding flips the exponent
    return rows[np.unique(np.ldexp(fractions.round(12), exponents) + 0.0, axis=0, return_index=True)[1]]


def _unobservable_subspace(A: Floats, C: Floats) -> Floats:
    """An orthonormal basis, found by growing the observable subspace until `A` adds nothing to it (the staircase)."""
    rest, fresh = np.eye(len(A)), C
    A = A / (float(np.linalg.norm(A, 1)) or 1.0)
    while rest.shape[1] and len(fresh):
        _, strengths, directions = np.linalg.svd(fresh @ rest, full_matrices=len(fresh) < rest.shape[1])
        rank = int(np.sum(strengths > 1e-11))
        fresh, rest = (rest @ directions[:rank].T).T @ A, rest @ directions[rank:].T
    return rest
