"""Values that no model of a column should be made to explain."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter

from cosim.numerics.arrays import Floats

_FAR = 10  # large changes
_AROUND = 10  # changes on each side of a value, which tell whether it lies in a lively spell


def gap_mark(values: Floats) -> float | None:
    """An extreme that repeats and lies far from all other values, as -999 does where it stands for none."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < 10:
        return None
    for end, rest in ((0, levels[1:]), (-1, levels[:-1])):
        if counts[end] > 1 and np.abs(rest - levels[end]).min() > 3 * np.ptp(rest):
            return float(levels[end])
    return None


def spike_heights(values: Floats) -> Floats:
    """How far each spike is from its neighbours' median, and zero for the other values.

    A spike leaves them by ten times what is a large change for the column, and is back within four rows.
    """
    changes = np.abs(np.diff(values))
    if not changes.any():
        return np.zeros(len(values))
    heights = np.abs(values - median_filter(values, size=9, mode="mirror"))
    # Many spikes would pass for large changes themselves. Unlike a lively spell, they have calm neighbours.
    suspects = np.flatnonzero(heights > _FAR * np.median(changes[changes > 0]))
    around = sliding_window_view(np.pad(changes, _AROUND, mode="reflect"), 2 * _AROUND)[suspects]
    lone = suspects[heights[suspects] > _FAR * np.quantile(around, 0.7, axis=1)]
    changes = np.abs(np.diff(np.delete(values, lone)))
    large = np.quantile(changes[changes > 0], 0.98 if len(values) > 500 else 0.9) if changes.any() else np.inf
    return np.where(heights > _FAR * large, heights, 0)
