"""Error against bit rate, so that policies are compared at equal cost."""

from collections import defaultdict

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cosim.engine.record import SUMMARY_COLUMNS
from cosim.numerics.arrays import Floats
from cosim.study.frames import Keys
from cosim.study.statistics.intervals import interval


def fronts_table(keys: Keys, values: Floats, ranked: NDArray[np.bool_]) -> pd.DataFrame:
    """A row for each variant that ran. Only `ranked` ones under the same conditions, such as one load, compete."""
    _, cost, _, _ = interval(values[:, :, SUMMARY_COLUMNS.index("channel_bitrate")])
    _, error, low, high = interval(values[:, :, SUMMARY_COLUMNS.index("mse")])
    policies = pd.factorize(keys.frame["policy"])[0]
    places = np.flatnonzero(np.isfinite(cost) & np.isfinite(error))
    condition_keys = [key for key, swept in keys.swept.items() if swept["condition"]]
    conditions = defaultdict(list)
    for place in places[ranked[places]]:
        conditions[tuple(map(keys.points[place].get, condition_keys))].append(place)

    on_front, on_overall_front = np.zeros((2, len(cost)), dtype=bool)
    relative = np.full(len(cost), np.nan)
    for rivals in map(np.array, conditions.values()):
        on_overall_front[rivals] = undominated(cost[rivals], error[rivals])
        for policy in np.unique(policies[rivals]):
            family = rivals[policies[rivals] == policy]
            on_front[family] = undominated(cost[family], error[family])
        first = rivals[(policies[rivals] == 0) & on_front[rivals]]
        with np.errstate(all="ignore"):
            relative[rivals] = error[rivals] / error_at(cost[rivals], cost[first], error[first])
    columns = {
        "channel_bitrate": cost,
        "mse": error,
        "mse_low": low,
        "mse_high": high,
        "on_front": on_front,
        "on_overall_front": on_overall_front,
        "relative_mse": relative,
    }
    return keys.before(places, {name: column[places] for name, column in columns.items()})


def undominated(cost: Floats, error: Floats) -> NDArray[np.bool_]:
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
