"""The columns of a run, as an objective or a requirement names them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from cosim.errors import ScenarioError, suggest
from cosim.scenario.values.settings import shown


@dataclass(frozen=True)
class Column:
    name: str
    dimension: str | None = None  # as `cosim.files.text.units` names it
    more_is_better: bool = False
    needs: str | None = None  # the key without which it is empty

    def require(self, documents: Iterable[Mapping[str, Any]]) -> None:
        """Refuse a column that none of these documents would fill."""
        if self.needs and not any(states(document, self.needs) for document in documents):
            raise ScenarioError(f"no run of this scenario would have `{self.name}`", _MENDS[self.needs])


_MENDS = {
    "controllers": "Add a table such as [controllers.loop].",
    "energy": "Add an [energy] table.",
    "battery": "Give [energy] a `battery`.",
    "deadline": "Give a sensor or an actuator a `deadline`.",
    "plan": 'Give a policy such as `plan = { kind = "forecast" }`.',
}


def _columns(names: str, dimension: str | None = None, **more: Any) -> dict[str, Column]:
    return {name: Column(name, dimension, **more) for name in names.split()}


COLUMNS = {
    **_columns("mse predicted_mse nees p95_error p99_error max_error"),
    **_columns("planned_mse planned_cost", needs="plan"),
    **_columns("cost iae diverged commands_sent", needs="controllers"),
    **_columns("commands_delivered", more_is_better=True, needs="controllers"),
    **_columns("loop_delay", "time", needs="controllers"),
    **_columns("mean_age mean_peak_age p99_age mean_delay p95_delay max_delay", "time"),
    **_columns("packets_sent packets_lost packets_dropped packets_in_flight packets_too_late"),
    **_columns("packets_delivered", more_is_better=True),
    **_columns("delivery_ratio", "ratio", more_is_better=True),
    **_columns("deadline_miss_ratio", "ratio", needs="deadline"),
    **_columns("offered_bitrate channel_bitrate", "bitrate"),
    **_columns("utilization", "ratio"),
    **_columns("energy", "energy", needs="energy"),
    **_columns("first_death", "time", more_is_better=True, needs="battery"),
}


def column(name: Any) -> Column:
    if not isinstance(name, str) or (found := COLUMNS.get(name.strip().casefold())) is None:
        raise ScenarioError(f"{shown(name)} is not a column of a run", suggest(name, COLUMNS))
    return found


def usual_objective(documents: Iterable[Mapping[str, Any]]) -> Column:
    return COLUMNS["cost" if any(document.get("controllers") for document in documents) else "mse"]


def states(table: Mapping[str, Any], key: str) -> bool:
    """Whether a key is set, at any depth."""
    return table.get(key) is not None or any(states(each, key) for each in table.values() if isinstance(each, Mapping))
