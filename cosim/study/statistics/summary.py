"""Means with their intervals, and paired differences from the first policy."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cosim.engine.record import SUMMARY_COLUMNS
from cosim.numerics.arrays import Floats
from cosim.study.frames import Keys, text
from cosim.study.statistics.intervals import interval

_MSE = SUMMARY_COLUMNS.index("mse")


def figures(keys: Keys, runs: pd.DataFrame, places: Sequence[int]) -> Floats:
    """The figures of `runs` as replications by variants by metrics, with NaN where a run is missing."""
    _, rows = np.unique(runs["replication"].to_numpy(), return_inverse=True)
    values = np.full((rows.max(initial=0) + 1, len(keys.points), len(SUMMARY_COLUMNS)), np.nan)
    values[rows, np.array(places, dtype=np.int64)] = runs[list(SUMMARY_COLUMNS)].to_numpy(dtype=float)
    return values


def references(keys: Keys, values: Floats) -> list[int]:
    """For each variant, the place of the first policy's variant that it is compared with.

    That is the one at the same sweep point. Where the first policy's own sweep leaves a choice, it is the one with the
    least error, so that a policy that wins has beaten the first at its best.
    """
    policies = keys.frame["policy"]
    first = np.flatnonzero(policies == policies.iloc[0])
    error = np.nan_to_num(interval(values[:, :, _MSE])[1], nan=np.inf)
    columns = {key: np.array([keys.points[place].get(key) for place in first], dtype=object) for key in keys.swept}
    chosen = []
    for point in keys.points:
        fits = np.ones(len(first), dtype=bool)
        for key in sorted(point, key=lambda key: not keys.swept[key]["shared"]):
            narrower = fits & (columns[key] == point[key])
            fits = narrower if narrower.any() else fits
        chosen.append(int(first[fits][np.argmin(error[first[fits]])]))
    return chosen


def summary_table(keys: Keys, values: Floats, compared_with: Sequence[int]) -> pd.DataFrame:
    with np.errstate(invalid="ignore"):
        _, *differences = interval(values - values[:, compared_with])
    names = ("n", "mean", "low", "high", "difference", "difference_low", "difference_high")
    columns = {name: column.ravel() for name, column in zip(names, (*interval(values), *differences), strict=True)}
    count = len(keys.points)
    places = np.repeat(np.arange(count), len(SUMMARY_COLUMNS))
    return keys.before(places, {"metric": text(SUMMARY_COLUMNS * count), **columns})
