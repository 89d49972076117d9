"""The one ranking of a study, on which every claim about its policies rests.

Variants compete where the study's sweep has the same values. Each pair of rivals gets Student's paired test, and Holm's
rule (1979) holds the chance of any false difference, among the pairs of all sweep points, to one in twenty.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cosim.engine.checks.heavy_tails import HEAVY, INFINITE
from cosim.numerics.arrays import Floats
from cosim.scenario.values.columns import COLUMNS
from cosim.study.frames import TEXT
from cosim.study.results import Manifest, confidence_of, objective_of, row_numbers
from cosim.study.statistics import intervals
from cosim.study.statistics.intervals import CONFIDENCE, Saving, interval

NO_RUNS, FAILED_RUNS, NO_FIGURE, DIVERGED = "no runs", "failed runs", "no figure", "diverged"
_HOPELESS = (INFINITE, DIVERGED)  # Any variant with a rank beats these.
_UNTESTED = (NO_RUNS, NO_FIGURE, *_HOPELESS)


def by_variant(manifest: Manifest, runs: pd.DataFrame, metric: str) -> Floats:
    """One column of `runs` as replications by variants, with NaN where a run or its figure is missing.

    A `first_death` that did not come counts as the run's duration, which gives the restricted mean survival time.
    """
    _, replications = np.unique(runs["replication"].to_numpy(), return_inverse=True)
    column = runs[metric].to_numpy(dtype=float) if metric in runs else np.full(len(runs), np.nan)
    values = np.full((replications.max(initial=0) + 1, len(manifest["variants"])), np.nan)
    for place, rows in enumerate(row_numbers(manifest, runs)):
        values[replications[rows], place] = column[rows]
        if metric == "first_death":
            duration = manifest["variants"][place].get("duration", manifest["duration"])
            values[replications[rows], place] = np.nan_to_num(column[rows], nan=duration)
    # Where nothing is drawn, a second replication would be the same as the first.
    return np.vstack([values, values]) if manifest["certain"] and len(values) == 1 else values


def rivals(manifest: Manifest) -> list[list[int]]:
    """For each point of the study's sweep, the places of the variants that compete there."""
    shared = [key for key, swept in manifest["swept"].items() if swept["shared"]]
    points = defaultdict(list)
    for place, variant in enumerate(manifest["variants"]):
        points[tuple(map(variant["point"].get, shared))].append(place)
    return list(points.values())


def ranking_table(
    manifest: Manifest, runs: pd.DataFrame, tails: Mapping[int, str], metric: str | None = None
) -> pd.DataFrame:
    """A row for each variant, in their order, without the keys. docs/reference.md describes the columns.

    `tails` says, by their places, which variants have no mean or no interval.
    `metric` is by default the study's objective.
    """
    column = COLUMNS[metric] if metric else objective_of(manifest)
    values = by_variant(manifest, runs, column.name)
    diverged = np.minimum((by_variant(manifest, runs, "diverged") > 0).sum(axis=0), manifest["replications"])
    blank = (np.isnan(values) & ~np.isnan(by_variant(manifest, runs, "mse"))).any(axis=0)
    flaws = {
        **tails,
        **dict.fromkeys(np.flatnonzero(blank).tolist(), NO_FIGURE),
        **dict.fromkeys(np.flatnonzero(diverged).tolist(), DIVERGED),
    }
    policies = [variant["policy"] for variant in manifest["variants"]]
    table = rank(values, rivals(manifest), policies, flaws, column.more_is_better, confidence_of(manifest))
    table.insert(0, "metric", pd.Series([column.name] * len(table), dtype=TEXT))
    return table.assign(n=np.minimum(table["n"], manifest["replications"]), diverged=diverged.astype(np.int64))


def rank(
    values: Floats,
    points: Sequence[Sequence[int]],
    policies: Sequence[str],
    tails: Mapping[int, str],
    more_is_better: bool = False,
    level: float = CONFIDENCE,
) -> pd.DataFrame:
    """`values` is replications by variants. `points` has the places of each set of rivals."""
    n, mean, low, high = interval(values, level)
    count, sign = len(policies), -1 if more_is_better else 1
    orders = [sorted(places, key=lambda place: (not n[place], sign * mean[place])) for places in points]
    unranked = _unranked(values, points, tails)
    twins = {place: first for order in orders for place, first in _twins(values, order, unranked).items()}
    beaten, confidence = holm(sign * values, orders, twins, unranked, level)

    ranks: list[int | None] = [None] * count
    against: list[str | None] = [None] * count
    needed, savings = np.full(count, np.nan), [Saving(math.nan)] * count
    for order in orders:
        ranked = [place for place in order if place not in unranked]
        if not ranked:
            continue
        for position, place in enumerate(ranked, 1):
            ranks[place] = ranks[twins[place]] or position
        beaten[[place for place in order if unranked.get(place) in _HOPELESS]] = True
        best, *others = ranked
        blown = [place for place in order if unranked.get(place) == DIVERGED and mean[place] == math.inf]
        pairs = [(place, best) for place in others + blown]
        pairs += [(best, min(others or blown, key=lambda place: policies[place] == policies[best]))] if pairs else []
        for place, rival in pairs:
            against[place] = policies[rival]
            savings[place] = intervals.advantage(values[:, place], values[:, rival], confidence, more_is_better)
            if twins[place] != twins[rival] and not beaten[place] and not beaten[rival]:
                needed[place] = intervals.replications_needed(values[:, place], values[:, rival], confidence)
    has_interval = np.array([unranked.get(place) not in (HEAVY, INFINITE) for place in range(count)])
    return pd.DataFrame(
        {
            "n": n.astype(np.int64),
            "mean": mean,
            "low": np.where(has_interval, low, np.nan),
            "high": np.where(has_interval, high, np.nan),
            "rank": pd.array(ranks, dtype="Int64"),
            "beaten": beaten,
            "unranked": pd.Series([unranked.get(place) for place in range(count)], dtype=TEXT),
            "against": pd.Series(against, dtype=TEXT),
            "saving": [each.share for each in savings],
            "saving_low": [each.low for each in savings],
            "saving_high": [each.high for each in savings],
            "confidence": confidence,
            "replications_needed": needed,
        }
    )


def _unranked(values: Floats, points: Sequence[Sequence[int]], tails: Mapping[int, str]) -> dict[int, str]:
    """Why some variants can win nothing. A run that fails is often a bad one, so the others would flatter theirs."""
    reasons, known = dict(tails), ~np.isnan(values)
    for places in points:
        finished = known[:, places].any(axis=1)
        for place in places:
            if reasons.get(place) in (DIVERGED, NO_FIGURE):
                continue
            if not known[:, place].any():
                reasons[place] = NO_RUNS
            elif np.isinf(values[:, place]).any():
                reasons[place] = INFINITE
            elif not known[finished, place].all():
                reasons.setdefault(place, FAILED_RUNS)
    return reasons


def _twins(values: Floats, order: Sequence[int], unranked: Mapping[int, str]) -> dict[int, int]:
    """For each variant, the first with the same figure in every replication. Those are one rival, with one rank."""
    twins: dict[int, int] = {place: place for place in order}
    ranked = [place for place in order if place not in unranked]
    for before, place in itertools.pairwise(ranked):
        if intervals.is_same(values[:, place], values[:, twins[before]]):
            twins[place] = twins[before]
    return twins


def holm(
    values: Floats,
    orders: Sequence[Sequence[int]],
    twins: Mapping[int, int],
    unranked: Mapping[int, str],
    overall: float = CONFIDENCE,
) -> tuple[NDArray[np.bool_], float]:
    """Whether each variant is clearly worse than another, and the confidence at which each pair is compared.

    Less is better. That confidence falls short of 1 by what `overall` does, over the number of pairs left open. Only a
    ranked variant can be the better of a pair.
    """
    least, family = np.ones(len(twins)), []
    for order in orders:
        tested = [place for place in order if twins[place] == place and unranked.get(place) not in _UNTESTED]
        ranked = [place for place in tested if place not in unranked]
        for position, place in enumerate(ranked + [place for place in tested if place in unranked]):
            family.append(intervals.p_value(values[:, ranked[:position]], values[:, [place]]))
            least[place] = family[-1].min(initial=1)
    chances = np.sort(np.concatenate([[], *family]))
    levels = (1 - overall) / np.arange(len(chances), 0, -1)
    level = float(next(iter(levels[chances > levels]), 1 - overall))
    return least[[twins[place] for place in range(len(twins))]] <= level, 1 - level
