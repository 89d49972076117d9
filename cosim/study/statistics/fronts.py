"""The objective against the bit rate, so that policies are compared at equal cost: Pareto fronts."""

from collections import defaultdict

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cosim.numerics.arrays import Floats, Ints
from cosim.scenario.values.columns import COLUMNS
from cosim.study.frames import Keys, text
from cosim.study.results import Manifest, confidence_of, objective_of
from cosim.study.statistics.intervals import interval
from cosim.study.statistics.ranking import by_variant

Flags = NDArray[np.bool_]


def fronts_table(keys: Keys, manifest: Manifest, runs: pd.DataFrame, ranked: Flags) -> pd.DataFrame:
    """A row for each variant with finite figures. docs/reference.md describes the columns.

    Only `ranked` ones under the same conditions, such as one load, compete. Where the objective is itself a bit rate,
    the error takes its place.
    """
    objective = objective_of(manifest)
    objective = COLUMNS["mse"] if objective.dimension == "bitrate" else objective
    (cost, _, _), (error, error_low, error_high), (mean, low, high) = (
        interval(by_variant(manifest, runs, name)[: manifest["replications"]], confidence_of(manifest))[1:]
        for name in ("channel_bitrate", "mse", objective.name)
    )
    policies = pd.factorize(keys.frame["policy"])[0]
    places = np.flatnonzero(np.isfinite(cost) & np.isfinite(error) & np.isfinite(mean))
    condition_keys = [key for key, swept in keys.swept.items() if swept["condition"]]
    conditions = defaultdict(list)
    for place in places[ranked[places]]:
        conditions[tuple(map(keys.points[place].get, condition_keys))].append(place)

    loss = -mean if objective.more_is_better else mean
    on_front, on_overall_front = np.zeros((2, len(cost)), dtype=bool)
    relative, relative_mse = np.full((2, len(cost)), np.nan)
    for rivals in map(np.array, conditions.values()):
        on_overall_front[rivals] = undominated(cost[rivals], loss[rivals])
        for policy in np.unique(policies[rivals]):
            family = rivals[policies[rivals] == policy]
            on_front[family] = undominated(cost[family], loss[family])
        if len(first := rivals[policies[rivals] == 0]):
            relative[rivals] = _over_front(rivals, first[on_front[first]], cost, mean)
            relative_mse[rivals] = _over_front(rivals, first[undominated(cost[first], error[first])], cost, error)
    columns = {
        "channel_bitrate": cost,
        "mse": error,
        "mse_low": error_low,
        "mse_high": error_high,
        "on_front": on_front,
        "on_overall_front": on_overall_front,
        "relative_mse": relative_mse,
        "metric": text([objective.name] * len(cost)),
        "mean": mean,
        "low": low,
        "high": high,
        "relative": relative,
    }
    return keys.before(places, {name: column[places] for name, column in columns.items()})


def _over_front(places: Ints, front: Ints, cost: Floats, values: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return values[places] / error_at(cost[places], cost[front], values[front])


def undominated(cost: Floats, error: Floats) -> Flags:
    """Whether no other point is as good in both and better in one."""
    points, inverse = np.unique(np.column_stack([cost, error]), axis=0, return_inverse=True)
    best_before = np.minimum.accumulate(np.append(np.inf, points[:-1, 1]))
    return (points[:, 1] < best_before)[inverse.ravel()]


def error_at(wanted: Floats, cost: Floats, error: Floats) -> Floats:
    """A front's error at other bit rates: straight between its points on logarithmic axes, and NaN beyond them."""
    order = np.argsort(cost)
    order = order[(cost[order] > 0) & (error[order] > 0)]
    between = np.full(len(wanted), np.nan)
    if len(order):
        with np.errstate(divide="ignore"):
            between = np.exp(np.interp(np.log(wanted), np.log(cost[order]), np.log(error[order]), np.nan, np.nan))
    for known_cost, known_error in zip(cost, error, strict=True):
        between[wanted == known_cost] = known_error
    return between
