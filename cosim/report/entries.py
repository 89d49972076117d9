"""A study's results as one entry for each policy at each sweep point."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.engine.tails import HEAVY, INFINITE
from cosim.errors import ScenarioError, suggest
from cosim.numerics.arrays import Floats
from cosim.report.text import setting
from cosim.study.results import Results, VariantNotes, row_numbers
from cosim.study.statistics.intervals import Saving, interval, saving
from cosim.study.statistics.ranking import by_variant, ranking_table

_MOST_POLICIES = 18


@dataclass(frozen=True, eq=False)
class Entry:
    """Its figures are NaN where no run has them."""

    variant: VariantNotes
    place: int  # of its policy in the scenario, which fixes its colour
    name: str  # its policy, with the values of any sweep of the policy's own
    mean: dict[str, float]
    margin: dict[str, float]  # half of the 95% interval
    errors: Floats  # `mse` by replication
    # Its row of the study's ranking:
    runs: int
    rank: int  # 0 if it has none
    beaten: bool
    unranked: str  # why it has no rank
    saving: Saving  # against the best, or for the best against the next
    confidence: float
    replications_needed: float

    def saving_against(self, other: "Entry") -> Saving:
        """For any two rivals, as the ranking compares them. Its confidence allows for every such pair."""
        return saving(self.errors, other.errors, self.confidence)

    @property
    def policy(self) -> str:
        return self.variant["policy"]

    @property
    def point(self) -> dict[str, Any]:
        return self.variant["point"]

    @property
    def mse(self) -> float:
        return self.mean["mse"]

    @property
    def offered_load(self) -> float:
        """That of the busiest channel. NaN where event triggers decide it, or where no channel takes time."""
        bounds = self.variant["loads"].values()
        least, most = (max((pair[side] for pair in bounds), default=0.0) for side in (0, 1))
        return most if most and math.isclose(least, most) else math.nan


def entries(results: Results, *, as_one: bool = False) -> list[Entry]:
    """With `as_one`, each is ranked against those at all sweep points, as suits a study of one policy."""
    manifest, runs, ranking = results.manifest, results.runs, results.ranking
    if as_one:
        tails = {place: why for place, why in enumerate(ranking["unranked"]) if isinstance(why, str)}
        ranking = ranking_table(manifest, runs, tails, as_one=True)
    metrics = metrics_of(results)
    values: Floats = runs.reindex(columns=metrics).to_numpy(dtype=float, na_value=np.nan)
    errors = by_variant(manifest, runs, "mse")
    own = [key for key, swept in manifest["swept"].items() if not swept["shared"]]
    standings = ranking.assign(rank=ranking["rank"].fillna(0), unranked=ranking["unranked"].fillna(""))
    found = []
    for variant, rows, row, own_errors in zip(
        manifest["variants"], row_numbers(manifest, runs), standings.to_dict("records"), errors.T, strict=True
    ):
        _, mean, _, high = interval(values[rows])
        label = describe(results, variant["point"], own, brief=True)
        with np.errstate(invalid="ignore"):
            margin = dict(zip(metrics, (high - mean).tolist(), strict=True))
        if row["unranked"] in (HEAVY, INFINITE):
            margin |= {"mse": math.nan, "predicted_mse": math.nan}
        found.append(
            Entry(
                variant,
                manifest["policies"].index(variant["policy"]),
                f"{variant['policy']} ({label})" if label else variant["policy"],
                dict(zip(metrics, mean.tolist(), strict=True)),
                margin,
                own_errors,
                runs=row["n"],
                saving=Saving(row["saving"], row["saving_low"], row["saving_high"]),
                **{name: row[name] for name in ("rank", "beaten", "unranked", "confidence", "replications_needed")},
            )
        )
    return found


def metrics_of(results: Results) -> list[str]:
    keys = {"policy", "replication", *results.manifest["swept"]}
    return list(dict.fromkeys(["mse", *(column for column in results.runs.columns if column not in keys)]))


def grouped(found: Iterable[Entry], keys: Sequence[str]) -> list[list[Entry]]:
    """The entries that agree on `keys`, in the order of the sweep."""
    groups: dict[tuple[Any, ...], list[Entry]] = {}
    for entry in found:
        groups.setdefault(tuple(map(entry.point.get, keys)), []).append(entry)
    return list(groups.values())


def by_policy(found: Iterable[Entry]) -> dict[str, list[Entry]]:
    groups: dict[str, list[Entry]] = {}
    for entry in found:
        groups.setdefault(entry.policy, []).append(entry)
    return groups


def shared_keys(results: Results) -> list[str]:
    return [key for key, swept in results.manifest["swept"].items() if swept["shared"]]


def value_of(results: Results, key: str, value: Any) -> str:
    return setting(value, results.manifest["swept"][key]["dimension"])


def describe(results: Results, point: dict[str, Any], keys: Iterable[str] | None = None, *, brief: bool = False) -> str:
    """Such as "sensors.*.period = 40 ms". If `brief`, a key goes by its last part where that tells it apart."""
    keys = [key for key in (point if keys is None else keys) if key in point]
    names = [key.rpartition(".")[2] for key in keys]
    names = names if brief and len(set(names)) == len(names) and '"' not in "".join(names) else keys
    return ", ".join(f"{name} = {value_of(results, key, point[key])}" for name, key in zip(names, keys, strict=True))


def by_rank(entry: Entry) -> tuple[bool, bool, float]:
    """A sort key: least error first, then entries that are not ranked, and last those with no runs."""
    return not entry.rank, not entry.runs, entry.mse if entry.runs else 0.0


def leading(found: list[Entry]) -> list[Entry]:
    """Of more policies than one figure can tell apart, the best."""
    kept = list(by_policy(sorted(found, key=by_rank)))[:_MOST_POLICIES]
    return [entry for entry in found if entry.policy in kept]


def left_out(found: list[Entry]) -> str:
    """What a figure must say if it shows only the `leading` ones."""
    count = len(by_policy(found))
    return f"the best {_MOST_POLICIES} of {count} policies" if count > _MOST_POLICIES else ""


def busiest(results: Results, policy: str | None = None) -> list[Entry]:
    """Each policy's best entry, or one policy's, at the sweep point that keeps the network busiest."""
    _require_policy(results, policy)
    found = [entry for entry in entries(results) if policy in (None, entry.policy)]

    def pressure(group: list[Entry]) -> tuple[int, float]:
        ran = [entry for entry in group if entry.runs]
        return len(by_policy(ran)), float(np.nansum([entry.mean.get("utilization", 0) for entry in ran]))

    group = max(reversed(grouped(found, shared_keys(results))), key=pressure)
    return [min(own, key=by_rank) for own in by_policy(group).values()]


def traced(results: Results, policy: str | None = None) -> list[Entry]:
    """The entries that have a trace: one for each policy at most."""
    _require_policy(results, policy)
    found = entries(results)
    keys = ["policy", *results.manifest["swept"]]
    traces = results.estimates[keys].drop_duplicates() if len(results.estimates) else results.estimates
    numbers = row_numbers(results.manifest, traces)
    return [entry for entry, rows in zip(found, numbers, strict=True) if rows and policy in (None, entry.policy)]


def caption(results: Results, entry: Entry) -> str:
    where = describe(results, entry.point, brief=len(entry.point) > 1)
    return f"{entry.policy} at {where}" if where else entry.policy


def _require_policy(results: Results, policy: str | None) -> None:
    if policy is not None and policy not in (known := results.manifest["policies"]):
        raise ScenarioError(f"there is no policy {policy!r}", suggest(policy, known), key="policy")
