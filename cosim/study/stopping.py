"""Adding replications until a study is settled, without flattering it.

A study that looks at its results again and again, and stops when it likes them, is wrong far more often than its
intervals say. So this is a group sequential design: the counts at which it may stop are fixed beforehand, and each of
those looks has an equal share of the 5% (Bonferroni). Every interval and comparison then holds at all looks at once,
and so at the one where it stops, for whatever reason.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import ScenarioError, located
from cosim.files.text.units import format_quantity
from cosim.scenario.scenario import Scenario, variants
from cosim.scenario.values import limits
from cosim.scenario.values.fields import exact
from cosim.scenario.values.settings import shown
from cosim.study.results import Manifest, Results
from cosim.study.running.executors import whole
from cosim.study.statistics.ranking import ranking_table, rivals

RANKING, INTERVALS, BOTH, CAP, UNRANKED = "ranking", "intervals", "ranking or intervals", "cap", "nothing ranked"
USUAL_CAP = 200
_FEWEST = 5  # Fewer runs too easily agree by chance.
_GROWTH = 1.5


@dataclass(frozen=True)
class Precision:
    share: float  # the half-width of an interval over its mean
    first: int
    cap: int

    @property
    def looks(self) -> list[int]:
        counts = [min(max(self.first, _FEWEST), self.cap)]
        while counts[-1] < self.cap:
            counts.append(min(math.ceil(_GROWTH * counts[-1]), self.cap))
        return counts


def read_precision(scenario: Scenario, precision: Any, cap: Any) -> Precision | None:
    if precision is None:
        if cap is not None:
            mend = "Add --precision 2%, say, or set `replications`."
            raise ScenarioError("this caps a `precision`, and none is given", mend, key="max_replications")
        return None
    with located("precision"):
        if not 0 < (share := float(exact(precision, "ratio"))) < 1:
            raise ScenarioError(f"{shown(precision)} is not between 0 and 100%", "Write it like 2% or 0.02.")
    first, most = scenario.replications, limits.RUNS // len(variants(scenario))
    if cap is None:
        return Precision(share, first, min(max(USUAL_CAP, 4 * first), most))
    if whole(cap, "max_replications", 2, max(most, 2)) < first:
        mend = "Raise it, or lower `replications`."
        raise ScenarioError(f"{cap} is under the {first} replications to start with", mend, key="max_replications")
    return Precision(share, first, int(cap))


def why_settled(ranking: pd.DataFrame, points: Sequence[Sequence[int]], share: float) -> str | None:
    """None while more replications are needed. `points` has the rows of each set of rivals."""
    reasons = {_at_one_point(ranking.iloc[list(places)], share) for places in points} - {UNRANKED}
    return None if None in reasons else BOTH if len(reasons) > 1 else next(iter(reasons), UNRANKED)


def _at_one_point(rows: pd.DataFrame, share: float) -> str | None:
    rows = rows[rows["rank"].notna()]
    if rows.empty:
        return UNRANKED
    with np.errstate(invalid="ignore"):
        if (rows["high"] - rows["mean"] <= share * rows["mean"]).all():
            return INTERVALS
        is_near = (rows["saving_high"] - rows["saving_low"]) / 2 <= share
    others = rows["rank"] > 1
    return RANKING if others.any() and (rows["beaten"] | is_near)[others].all() else None


def reason_to_stop(results: Results, precision: Precision) -> str | None:
    if results.manifest["certain"]:
        return INTERVALS
    reason = why_settled(results.ranking, rivals(results.manifest), precision.share)
    if reason in (RANKING, BOTH):
        overall = why_settled(*_under_each_condition(results), precision.share)
        reason = overall and (reason if overall == reason else BOTH)
    return reason or (CAP if results.manifest["replications"] >= precision.cap else None)


def _under_each_condition(results: Results) -> tuple[pd.DataFrame, list[list[int]]]:
    """The verdict lets all the settings of all policies compete, so that ranking must be settled too."""
    manifest = results.manifest.copy()
    manifest["swept"] = {key: {**each, "shared": each["condition"]} for key, each in manifest["swept"].items()}
    flaws = results.ranking["unranked"].dropna().to_dict()
    return ranking_table(manifest, results.runs, flaws), rivals(manifest)


def account(manifest: Manifest) -> str:
    """Why a study with a `precision` stopped where it did, in a sentence; empty for any other."""
    if (stopping := manifest.get("stopping")) is None:
        return ""
    within = f"within ±{format_quantity(stopping['precision'], 'ratio')}"
    means, count = f"each mean of {manifest.get('objective', 'mse')} is known {within}", manifest["replications"]
    ranking = f"the best is clear, or its lead is known {within}"
    if stopping["reason"] == CAP:
        unsettled = f"the ranking is not settled, nor the means known {within}"
        return f"It stopped at the cap of {count:,} replications: {unsettled}."
    why = {
        RANKING: ranking,
        INTERVALS: means,
        BOTH: f"at each sweep point {ranking}, or else {means}",
    }.get(stopping["reason"], "nothing can be ranked, and more would not change that")
    return f"It stopped at {count:,} of at most {stopping['cap']:,} replications: {why}."
