"""From records to tidy tables."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cosim.engine.record import SUMMARY_COLUMNS, Columns, Record
from cosim.scenario.scenario import Variant
from cosim.scenario.values.keys import split
from cosim.study.results import SweptKey
from cosim.study.spelling import dimension, inline

TEXT = pd.Series(["text"]).dtype  # which differs between versions of pandas

# The columns that a table has even when it has no rows, and which of them hold text.
_LEAST_COLUMNS = {
    "plants": "plant group node mse predicted_mse nees",
    "sensors": "sensor node plant",
    "actuators": "actuator node plant commands_sent commands_delivered commands_applied loop_delay deadline_miss_ratio",
    "inputs": "time plant actuator input value",
    "states": "state mse predicted_mse plant",
    "channels": "channel utilization",
    "links": "source target channel utilization",
    "nodes": "node",
    "histograms": "quantity low high weight",
    "estimates": "time state truth estimate std plant",
    "packets": "sensor sequence sampled_at sent_at ended_at fate delay bits value",
    "queues": "time channel waiting",
}
_TEXT_COLUMNS = (
    "plant",
    "group",
    "sensor",
    "actuator",
    "node",
    "state",
    "channel",
    "source",
    "target",
    "quantity",
    "fate",
)
_SENDING = ("period", "phase", "bits", "range", "overflow", "priority", "trigger")


class Keys:
    """The columns that every table starts with: `policy` and the swept keys, with a row for each variant."""

    def __init__(self, variants: Sequence[Variant], shared: Iterable[str]) -> None:
        shared, points = set(shared), [variant.point for variant in variants]
        self.swept: dict[str, SweptKey] = {}
        self.points: list[dict[str, Any]] = [{} for _ in variants]
        columns = {"policy": pd.Series([variant.policy for variant in variants], dtype=TEXT)}
        for key in dict.fromkeys(key for point in points for key in point):
            name = f"sweep.{key}" if key in SUMMARY_COLUMNS else key
            cells, dtype = _one_type([point.get(key) for point in points])
            columns[name] = pd.Series(cells, dtype=dtype)
            for point, cell in zip(self.points, cells, strict=True):
                point.update({} if cell is None else {name: cell})
            spelled = [variant.spelled_point.get(key, 0) for variant in variants]
            self.swept[name] = SweptKey(
                dimension=None if dtype is TEXT else dimension(key, spelled),
                shared=key in shared,
                condition=key in shared and not _is_way_of_sending(key),
            )
        self.frame = pd.DataFrame(columns)

    def before(self, places: Any, columns: Columns) -> pd.DataFrame:
        """A table whose rows belong to the variants at `places`."""
        places = np.asarray(places, dtype=np.int64)
        keys = {name: column.array.take(places) for name, column in self.frame.items()}
        return pd.DataFrame(keys | {name: _typed(column) for name, column in columns.items()})


def _one_type(values: list[Any]) -> tuple[list[Any], Any]:
    types, has_gaps = {type(value) for value in values if value is not None}, None in values
    if types == {bool}:
        return values, "boolean" if has_gaps else "bool"
    if types == {int}:
        return values, "Int64" if has_gaps else "int64"
    if types <= {int, float}:
        return [None if value is None else float(value) for value in values], "float64"
    return [value if value is None or isinstance(value, str) else inline(value) for value in values], TEXT


def _is_way_of_sending(key: str) -> bool:
    path = split(key)
    return path[0] in ("plan", "controllers") or (path[0] == "sensors" and any(part in _SENDING for part in path[2:]))


def _typed(column: Any) -> Any:
    """Arrays of numbers stay as they are, since a Series for each would take most of a short study's time."""
    return pd.array(column, dtype=TEXT) if column.dtype == object else column


def text(values: Iterable[str]) -> Any:
    return np.array(list(values), dtype=object)


def runs_table(
    keys: Keys, records: Mapping[tuple[int, int], Record], planned: Sequence[tuple[float, float]]
) -> pd.DataFrame:
    """`records` is by the variant's place and the replication. `planned` has their planned errors and costs."""
    places = [place for place, _ in records]
    columns = {"replication": np.array([replication for _, replication in records], dtype=np.int64)}
    for name in SUMMARY_COLUMNS:
        values = [record.summary.get(name, np.nan) for record in records.values()]
        columns[name] = np.array(values, dtype=np.int64 if name.startswith("packets_") else float)
    columns["planned_mse"], columns["planned_cost"] = np.array(planned, dtype=float).reshape(-1, 2).T
    return keys.before(places, columns)


def stacked(keys: Keys, name: str, parts: Mapping[tuple[int, int], Columns]) -> pd.DataFrame:
    """One table of several runs, one under the other."""
    sizes = [_length(part) for part in parts.values()]
    places, replications = np.repeat(np.array(list(parts), dtype=np.int64).reshape(-1, 2), sizes, axis=0).T
    return keys.before(places, {"replication": replications, **_joined(name, list(parts.values()))})


def histograms_table(keys: Keys, records: Mapping[tuple[int, int], Record]) -> pd.DataFrame:
    parts = [record.tables.get("histograms", {}) for record in records.values()]
    places = np.repeat(np.array([place for place, _ in records], dtype=np.int64), [_length(part) for part in parts])
    rows = pd.DataFrame({"place": places, **_joined("histograms", parts)})
    sums = rows.groupby(["place", "quantity", "low", "high"], as_index=False)["weight"].sum()
    numbers = {name: sums[name].to_numpy(dtype=float) for name in ("low", "high", "weight")}
    return keys.before(sums["place"], {"quantity": text(sums["quantity"]), **numbers})


def empty(name: str) -> pd.DataFrame:
    return pd.DataFrame({key: _typed(column) for key, column in _joined(name, []).items()})


def _length(part: Columns) -> int:
    return len(next(iter(part.values()), ()))


def _joined(name: str, parts: list[Columns]) -> Columns:
    filled = [part for part in parts if _length(part)]
    if not filled:
        return {key: np.empty(0, object if key in _TEXT_COLUMNS else float) for key in _LEAST_COLUMNS[name].split()}
    return {
        key: np.concatenate([part[key] if key in part else np.full(_length(part), np.nan) for part in filled])
        for key in dict.fromkeys(key for part in filled for key in part)
    }
