"""Means with their intervals, and paired differences from the first policy."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cosim.engine.record import SUMMARY_COLUMNS
from cosim.numerics.arrays import Floats
from cosim.study.frames import Keys, text
from cosim.study.statistics.intervals import interval


def figures(keys: Keys, runs: pd.DataFrame, places: Sequence[int]) -> Floats:
    """The figures of `runs` as replications by variants by metrics, with NaN where a run is missing."""
    _, rows = np.unique(runs["replication"].to_numpy(), return_inverse=True)
    values = np.full((rows.max(initial=0) + 1, len(keys.points), len(SUMMARY_COLUMNS)), np.nan)
    values[rows, np.array(places, dtype=np.int64)] = runs[list(SUMMARY_COLUMNS)].to_numpy(dtype=float)
    return values


def references(keys: Keys, losses: Floats) -> list[int]:
    """For each variant, the place of the first policy's variant that it is compared with.

    That is the one at the same sweep point. Where the first policy's own sweep leaves a choice, it is the one with the
    least of `losses`, so that a policy that wins has beaten the first at its best.
    """
    policies = keys.frame["policy"]
    first = np.flatnonzero(policies == policies.iloc[0])
    columns = {key: np.array([keys.points[place].get(key) for place in first], dtype=object) for key in keys.swept}
    chosen = []
    for point in keys.points:
        fits = np.ones(len(first), dtype=bool)
        for key in sorted(point, key=lambda key: not keys.swept[key]["shared"]):
            narrower = fits & (columns[key] == point[key])
            fits = narrower if narrower.any() else fits
        chosen.append(int(first[fits][np.argmin(losses[first[fits]])]))
    return chosen


def _differences(values: Floats, compared_with: Sequence[int]) -> Floats:
    others = values[:, compared_with]
    with np.errstate(invalid="ignore"):
        differences = np.where(values == others, 0.0, values - others)
    # Two infinite means differ by any amount, whichever runs made them so.
    places, metrics = np.nonzero(np.isinf(values).any(axis=0) & np.isinf(others).any(axis=0) & (len(values) > 1))
    apart = places != np.asarray(compared_with)[places]
    differences[:2, places[apart], metrics[apart]] = np.array([[np.inf], [-np.inf]])[: len(values)]
    return differences


def summary_table(keys: Keys, values: Floats, compared_with: Sequence[int], confidence: float) -> pd.DataFrame:
    means = interval(values, confidence)
    _, *differences = interval(_differences(values, compared_with), confidence)
    names = ("n", "mean", "low", "high", "difference", "difference_low", "difference_high")
    columns = {name: column.ravel() for name, column in zip(names, (*means, *differences), strict=True)}
    count = len(keys.points)
    places = np.repeat(np.arange(count), len(SUMMARY_COLUMNS))
    return keys.before(places, {"metric": text(SUMMARY_COLUMNS * count), **columns})
