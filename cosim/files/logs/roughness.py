"""How far readings jump from row to row, by which one reading of a log is judged against another.

A signal that is sampled often enough changes less between neighbours in time than between other rows. So rows that
are wrongly merged, or wrongly sorted, show as jumps that the right reading does not have.
"""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Rows = NDArray[np.intp]

FEWEST_PAIRS = 8


def jumps(values: Array, rows: Rows, later: Rows) -> Array:
    """Each column's mean absolute change between pairs of rows, or NaN where few pairs have values.

    The largest twentieth is left out, so that spikes and marks such as -999 do not decide it.
    """
    means = np.full(values.shape[1], np.nan)
    for column, readings in enumerate(values.T):
        changes = np.abs(np.clip(readings[later], -1e300, 1e300) - np.clip(readings[rows], -1e300, 1e300))
        changes = np.sort(changes[~np.isnan(changes)])
        if len(changes) >= FEWEST_PAIRS:
            means[column] = np.sum(changes[: len(changes) - len(changes) // 20] / len(changes))
    return means


def along(values: Array, order: Rows, lag: int = 1) -> Array:
    """The `jumps` between rows that are `lag` apart in `order`."""
    return jumps(values, order[:-lag], order[lag:])


def neighbours(groups: Rows, order: Rows) -> tuple[Rows, Rows]:
    """Each row that another of its group follows in `order`, and that other row."""
    rows = order[np.argsort(groups[order], kind="stable")]
    same = np.diff(groups[rows]) == 0
    return rows[:-1][same], rows[1:][same]


def centred(values: Array, groups: Rows) -> Array:
    """The values less the mean of their group."""
    result = np.clip(values, -1e100, 1e100)
    for readings in result.T:
        known = ~np.isnan(readings)
        size = int(groups.max()) + 1
        readings -= (
            np.bincount(groups[known], readings[known], size) / np.bincount(groups[known], None, size).clip(1)
        )[groups]
    return result


def levels(values: Array) -> NDArray[np.intp]:
    """How many distinct values each column has."""
    return np.array([len(np.unique(column[~np.isnan(column)])) for column in values.T], dtype=np.intp)
