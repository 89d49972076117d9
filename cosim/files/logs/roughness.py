"""How far readings jump from row to row, by which one reading of a log is judged against another.

A signal that is sampled often enough changes less between neighbours in time than between other rows. So rows that
are wrongly merged, or wrongly sorted, show as jumps that the right reading does not have.
"""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Rows = NDArray[np.intp]

_FEWEST = 8


def sizes(changes: Array) -> Array:
    """Each column's mean absolute value, or NaN where it has few values.

    The largest twentieth is left out, so that spikes and marks such as -999 do not decide it.
    """
    means = np.full(changes.shape[1], np.nan)
    for column, each in enumerate(np.abs(changes).T):
        if len(known := np.sort(each[~np.isnan(each)])) >= _FEWEST:
            means[column] = known[: len(known) - len(known) // 20].mean()
    return means


def jumps(values: Array, rows: Rows, later: Rows) -> Array:
    """The `sizes` of the changes between pairs of rows."""
    return sizes(values[later] - values[rows])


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
    result, size = values.copy(), int(groups.max(initial=0)) + 1
    for readings in result.T:
        known = ~np.isnan(readings)
        counts = np.bincount(groups[known], minlength=size).clip(1)
        readings -= (np.bincount(groups[known], readings[known], size) / counts)[groups]
    return result


def levels(values: Array) -> NDArray[np.intp]:
    """How many distinct values each column has."""
    return np.array([len(np.unique(column[~np.isnan(column)])) for column in values.T], dtype=np.intp)
