"""Sizes for a model's states that follow their units, so that what is measured against them has no unit."""

import numpy as np
from numpy.typing import NDArray

from cosim.numerics.arrays import Floats, Ints

Mask = NDArray[np.bool_]

_WEAKEST = 0.01  # link on a state's best path to an output, once balanced


def closure(links: Mask) -> Mask:
    """Entry ``[i, j]`` says whether state `j` is state `i`, or leads to it along `links` ``[to, from]``."""
    reach, count = links | np.eye(len(links), dtype=bool), 0
    while count < (count := int(np.count_nonzero(reach))) < reach.size:
        reach = (paths := reach.astype(np.float32)) @ paths > 0
    return reach


def components(links: Mask) -> list[Ints]:
    """The sets of states that `links` join, whichever way they point, in the order of their first states."""
    labels = closure(links | links.T).argmax(axis=1)
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def leading_to(reach: Mask, states: Mask) -> Mask:
    """The states that lead to any of these, by a `closure`."""
    return np.asarray(reach[states].any(axis=0))


def balanced(A: Floats, C: Floats, rate: float) -> tuple[Floats, Floats, Floats]:
    """`A` and `C` in units in which their entries are about `rate` and 1, and the size of each state's unit.

    The units minimize the squares of the entries' logarithms (Curtis and Reid, 1972), so the result is the same from
    any start. Entries that are mere rounding would mislead that fit. So no link is then left above `rate`, which is
    at least the spectral radius of ``|A|``, and each state's best path to an output is lifted clear of rounding.
    """
    n, links, reads = len(A), (A != 0) & ~np.eye(len(A), dtype=bool), C != 0
    to, source = np.nonzero(links)
    gains, outputs = np.log(np.abs(A) / rate, np.zeros(A.shape), where=links), np.zeros(C.shape)
    np.log(np.abs(C), outputs, where=reads)
    shares = reads / np.maximum(reads.sum(axis=1, keepdims=True), 1)
    both = links * 1.0 + links.T
    laplacian = np.diag(both.sum(axis=0) + reads.sum(axis=0) + 1e-10) - both - shares.T @ reads
    pull = gains.sum(axis=1) - gains.sum(axis=0) - outputs.sum(axis=0) + shares.T @ outputs.sum(axis=1)
    logs = np.linalg.solve(laplacian, pull)

    def along_best_paths(start: Floats, strengths: Floats) -> Floats:
        for _ in range(n):
            before = start.copy()
            np.maximum.at(start, source, before[to] + strengths)
            if (start <= before + 1e-9).all():
                break
        return start

    def scaled_outputs() -> Floats:
        rows = C * np.exp(logs)
        return rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)

    logs -= along_best_paths(np.zeros(n), gains[links] + logs[source] - logs[to])
    if len(C):
        with np.errstate(divide="ignore"):
            seen = np.log(np.abs(scaled_outputs()).max(axis=0) / _WEAKEST).clip(max=0)
        strengths = (gains[links] + logs[source] - logs[to] - np.log(_WEAKEST)).clip(max=0)
        logs -= along_best_paths(seen, strengths).clip(min=-200)
    logs = (logs - (logs.max() + logs.min()) / 2).clip(-300, 300)
    return A * np.exp(logs - logs[:, None]), scaled_outputs(), np.exp(logs)


def natural_sizes(F: Floats, Q: Floats, C: Floats, variances: Floats, weights: Floats) -> Floats:
    """About how uncertain each state is: from the noise `Q` that reaches it, or else from what it moves and is read by.

    `variances` are the noises of the rows `C`. The `weights` of the squared errors are the last resort.
    """
    sizes = np.sqrt(np.abs(np.diag(Q)))
    F, C = np.abs(F), np.abs(C)
    while not sizes.all():
        moved, limits = np.vstack([F, C]), np.concatenate([sizes, np.hypot(C @ sizes, np.sqrt(variances))])
        felt = (moved / np.where(limits > 0, limits, np.inf)[:, None]).max(axis=0)
        first = np.arange(len(F)) == np.argmax(np.where(sizes > 0, -1, weights > 0))
        options = F @ sizes, 1 / np.where(felt > 0, felt, np.inf), first / np.sqrt(np.where(weights > 0, weights, 1))
        sizes = np.where(sizes > 0, sizes, next(each for each in options if (each[sizes == 0] > 0).any()))
    if (F @ sizes > 1e3 * sizes).any():  # A state's own noise may be far under the errors that drive it, or cancel.
        drives = F / max(1.0, np.abs(np.linalg.eigvals(F)).max())
        for _ in range(len(F)):
            sizes = np.where(drives @ sizes > 1e3 * sizes, drives @ sizes, sizes)
    return sizes.clip(1e-150, 1e150)
