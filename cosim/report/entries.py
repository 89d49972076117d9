"""A study's results as one entry for each policy at each sweep point."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.engine.checks.heavy_tails import HEAVY, INFINITE
from cosim.errors import ScenarioError, suggest
from cosim.numerics.arrays import Floats
from cosim.report.keys import Terms
from cosim.report.metrics import Metric
from cosim.scenario.values.keys import overlap, split
from cosim.study.results import Results, VariantNotes, confidence_of, objective_of, row_numbers
from cosim.study.statistics.intervals import Gain, Saving, advantage, interval
from cosim.study.statistics.ranking import by_variant, ranking_table

_MOST_POLICIES = 18


@dataclass(frozen=True, eq=False)
class Entry:
    """Its figures are NaN where no run has them."""

    variant: VariantNotes
    place: int  # of its policy in the scenario, which fixes its colour
    name: str  # its policy, with the values of any sweep of the policy's own
    contender: str  # what a verdict calls it: its policy, or its setting where there is only one policy
    mean: dict[str, float]
    margin: dict[str, float]  # half of the 95% interval
    objective: Metric
    scores: Floats  # the objective by replication
    # Its row of the study's ranking:
    runs: int
    rank: int  # 0 if it has none
    beaten: bool
    unranked: str  # why it has no rank
    diverged: int  # runs
    saving: Saving  # against the best, or for the best against the next
    confidence: float
    replications_needed: float

    def saving_against(self, other: "Entry") -> Saving:
        """For any two rivals, as the ranking compares them. Its confidence allows for every such pair."""
        return advantage(self.scores, other.scores, self.confidence, self.objective.column.more_is_better)

    @property
    def policy(self) -> str:
        return self.variant["policy"]

    @property
    def point(self) -> dict[str, Any]:
        return self.variant["point"]

    @property
    def score(self) -> float:
        """The mean of the objective."""
        return self.mean[self.objective.name]

    @property
    def loss(self) -> float:
        """The score, signed so that less is better."""
        return -self.score if self.objective.column.more_is_better else self.score

    @property
    def bitrate(self) -> float:
        return self.mean.get("channel_bitrate", math.nan)

    def planned(self, key: str) -> list[Any]:
        """The values that its plan put in the place of a swept key's."""
        path, overrides = split(key), self.variant.get("overrides", {})
        return [value for other, value in overrides.items() if overlap(split(other), path)]

    @property
    def offered_load(self) -> float:
        """That of the busiest channel. NaN where event triggers decide it, or where no channel takes time."""
        bounds = self.variant["loads"].values()
        least, most = (max((pair[side] for pair in bounds), default=0.0) for side in (0, 1))
        return most if most and math.isclose(least, most) else math.nan


def entries(results: Results, apart: Sequence[str] | None = None) -> list[Entry]:
    """Each is ranked against those that agree with it on the keys `apart`: by default those of the study's sweep."""
    manifest, runs, ranking = results.manifest, results.runs, results.ranking
    if apart is not None and set(apart) != set(varied(results, shared_keys(results))):
        tails = {place: why for place, why in enumerate(ranking["unranked"]) if isinstance(why, str)}
        regrouped = manifest.copy()
        regrouped["swept"] = {key: {**swept, "shared": key in apart} for key, swept in manifest["swept"].items()}
        ranking = ranking_table(regrouped, runs, tails)
    metrics, terms, objective = metrics_of(results), Terms(manifest), objective_in(results)
    values: Floats = runs.reindex(columns=metrics).to_numpy(dtype=float, na_value=np.nan)
    scores = by_variant(manifest, runs, objective.name)
    own = varied(results, [key for key, swept in manifest["swept"].items() if not swept["shared"]])
    standings = ranking.assign(rank=ranking["rank"].fillna(0), unranked=ranking["unranked"].fillna(""))
    found = []
    for variant, rows, row, own_scores in zip(
        manifest["variants"], row_numbers(manifest, runs), standings.to_dict("records"), scores.T, strict=True
    ):
        _, mean, _, high = interval(values[rows], confidence_of(manifest))
        label = terms.label(variant["point"], own, brief=True)
        with np.errstate(invalid="ignore"):
            margin = dict(zip(metrics, (high - mean).tolist(), strict=True))
        if row["unranked"] in (HEAVY, INFINITE):
            margin |= dict.fromkeys(("mse", "predicted_mse", "cost"), math.nan)
        kind = Gain if objective.column.more_is_better else Saving
        found.append(
            Entry(
                variant,
                manifest["policies"].index(variant["policy"]),
                f"{variant['policy']} ({label})" if label else variant["policy"],
                variant["policy"],
                dict(zip(metrics, mean.tolist(), strict=True)) | {objective.name: row["mean"]},
                margin | {objective.name: row["high"] - row["mean"]},
                objective,
                own_scores,
                runs=row["n"],
                diverged=row.get("diverged", 0),
                saving=kind(row["saving"], row["saving_low"], row["saving_high"]),
                **{name: row[name] for name in ("rank", "beaten", "unranked", "confidence", "replications_needed")},
            )
        )
    return found


def objective_in(results: Results) -> Metric:
    return Metric(objective_of(results.manifest).name)


def metrics_of(results: Results) -> list[str]:
    keys = {"policy", "replication", *results.manifest["swept"]}
    columns = (column for column in results.runs.columns if column not in keys)
    return list(dict.fromkeys(["mse", objective_in(results).name, *columns]))


def grouped(found: Iterable[Entry], keys: Sequence[str]) -> list[list[Entry]]:
    """The entries that agree on `keys`, in the order of the sweep."""
    groups: dict[tuple[Any, ...], list[Entry]] = {}
    for entry in found:
        groups.setdefault(tuple(map(entry.point.get, keys)), []).append(entry)
    return list(groups.values())


def by_contender(found: Iterable[Entry]) -> dict[str, list[Entry]]:
    groups: dict[str, list[Entry]] = {}
    for entry in found:
        groups.setdefault(entry.contender, []).append(entry)
    return groups


def by_policy(found: Iterable[Entry]) -> dict[str, list[Entry]]:
    groups: dict[str, list[Entry]] = {}
    for entry in found:
        groups.setdefault(entry.policy, []).append(entry)
    return groups


def shared_keys(results: Results) -> list[str]:
    return [key for key, swept in results.manifest["swept"].items() if swept["shared"]]


def conditions(results: Results) -> list[str]:
    """The swept keys that change the problem. The others are settings, which the user is free to choose."""
    return [key for key, swept in results.manifest["swept"].items() if swept["condition"]]


def varied(results: Results, keys: Iterable[str]) -> list[str]:
    """Those that take more than one value."""
    points = [variant["point"] for variant in results.manifest["variants"]]
    return [key for key in keys if len({point[key] for point in points if key in point}) > 1]


def by_rank(entry: Entry) -> tuple[bool, bool, float]:
    """A sort key: the best first, then entries that are not ranked, and last those with no runs."""
    return not entry.rank, not entry.runs, entry.loss if entry.runs else 0.0


def leading(found: list[Entry]) -> list[Entry]:
    """Of more policies than one figure can tell apart, the best."""
    kept = list(by_policy(sorted(found, key=by_rank)))[:_MOST_POLICIES]
    return [entry for entry in found if entry.policy in kept]


def left_out(found: list[Entry]) -> str:
    """What a figure must say if it shows only the `leading` ones."""
    count = len(by_policy(found))
    return f"the best {_MOST_POLICIES} of {count} policies" if count > _MOST_POLICIES else ""


def busiest(results: Results, policy: str | None = None) -> list[Entry]:
    """Each policy's best entry, or one policy's, at the busiest sweep point at which not all of them diverge."""
    _require_policy(results, policy)
    found = [entry for entry in entries(results) if policy in (None, entry.policy)]

    def pressure(group: list[Entry]) -> tuple[int, bool, float]:
        ran = [entry for entry in group if entry.runs]
        is_stable = not all(entry.diverged for entry in ran)
        return len(by_policy(ran)), is_stable, float(np.nansum([entry.mean.get("utilization", 0) for entry in ran]))

    keys = shared_keys(results)
    swept = [entry for entry in found if not any(map(entry.planned, keys))]  # A plan may overrule the sweep.
    group = max(reversed(grouped(swept or found, keys)), key=pressure)
    kept = [key for key in keys if key in group[0].point]
    group += [
        entry
        for entry in found
        if swept
        and any(map(entry.planned, keys))
        and all(entry.planned(key) or entry.point.get(key) == group[0].point[key] for key in kept)
    ]
    return sorted((min(own, key=by_rank) for own in by_policy(group).values()), key=lambda entry: entry.place)


def traced(results: Results, policy: str | None = None) -> list[Entry]:
    """The entries that have a trace: one for each policy at most."""
    _require_policy(results, policy)
    found = entries(results)
    keys = ["policy", *results.manifest["swept"]]
    traces = results.estimates[keys].drop_duplicates() if len(results.estimates) else results.estimates
    numbers = row_numbers(results.manifest, traces)
    return [entry for entry, rows in zip(found, numbers, strict=True) if rows and policy in (None, entry.policy)]


def caption(results: Results, entry: Entry) -> str:
    keys = [key for key in entry.point if not entry.planned(key)]
    where = Terms(results.manifest).label(entry.point, keys, brief=len(keys) > 1)
    return f"{entry.policy}, {where}" if where else entry.policy


def _require_policy(results: Results, policy: str | None) -> None:
    if policy is not None and policy not in (known := results.manifest["policies"]):
        raise ScenarioError(f"there is no policy {policy!r}", suggest(policy, known), key="policy")
