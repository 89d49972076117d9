"""Policies and sweeps: which documents a scenario file stands for."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from cosim.errors import ScenarioError, located
from cosim.files.text.units import parse_quantity
from cosim.scenario.overrides.application import Document, outranks
from cosim.scenario.overrides.edits import Edit, each_once, flatten, keys_of, leaves
from cosim.scenario.tables import ScenarioTable
from cosim.scenario.values import limits
from cosim.scenario.values.fields import as_rate
from cosim.scenario.values.keys import KeyPath, join, overlap
from cosim.scenario.values.settings import shown

Sweep = dict[KeyPath, list[Any]]
_NAMES = ("plant", "node", "sink", "channel", "measures", "columns", "description")  # where "2b" is no number of bits
_DIMENSIONS = ("time", "bitrate", "frequency", "bits", "power", "energy", "length", "ratio")


@dataclass(frozen=True)
class Policy:
    name: str
    edits: list[Edit]
    sweep: Sweep


def read_sweep(table: Any) -> Sweep:
    if not isinstance(table, Mapping):
        raise ScenarioError(f"{shown(table)} is not a table", "Map dotted keys to lists.", key="sweep")
    with located("sweep"):
        sweep = each_once(leaves(table))
        for path, values in sweep.items():
            _refuse_misplaced(path)
            if not isinstance(values, list) or not values:
                raise ScenarioError(f"{shown(values)} is not a list of values", "Write [a, b, ...].", key=join(*path))
            if len({column_value(value, path)[0] for value in values}) < len(values):
                raise ScenarioError(f"{shown(values)} holds a value twice", "List each once.", key=join(*path))
    return sweep


def read_policies(document: Document) -> list[Policy]:
    tables = document.get("policies") or {"base": {}}
    if not isinstance(tables, Mapping):
        raise ScenarioError(f"{shown(tables)} is not a table", "Write [policies.NAME] for each.", key="policies")
    policies = []
    for name, table in tables.items():
        with located(join("policies", name)):
            if not isinstance(table, Mapping) or not name.strip():
                raise ScenarioError(f"{shown(table)} is not a named policy", "Write overrides under [policies.NAME].")
            edits, swept = [], {}
            for path, value in each_once(leaves(table)).items():
                if path[0] == "sweep" and len(path) > 1:
                    swept[join(*path[1:])] = value
                elif path == ("sweep",):
                    read_sweep(value)
                else:
                    _refuse_misplaced(path)
                    edits.append((path, value))
            policies.append(Policy(name, edits, read_sweep(swept)))
    return policies


def _refuse_misplaced(path: KeyPath) -> None:
    for section in ("sensors", "channels"):
        if path[0] in keys_of(section) - set(ScenarioTable.accepted_keys()):
            mend = f'Give its whole path, as in "{join(section, "*", *path)}".'
            raise ScenarioError("unknown key at the top of a scenario", mend, key=join(*path))
    if path[0] == "policies" and path[2:]:
        mend = f'Write "{join(*path[2:])}". To sweep it for one policy only, put it under [policies.NAME.sweep].'
        raise ScenarioError("a key here cannot name a policy", mend, key=join(*path))
    if path[0] in ("replications", "objective", "policies", "sweep"):
        raise ScenarioError("this belongs to the whole study", "Set it at the top of the file.", key=join(*path))


def require_few_variants(sweep: Sweep, policies: list[Policy]) -> int:
    count = sum(math.prod(map(len, {**sweep, **policy.sweep}.values())) for policy in policies)
    limits.require(count, limits.VARIANTS, "policies and sweep points", "Sweep fewer values.", key="sweep")
    return count


def points(sweep: Sweep, policy: Policy) -> Iterator[tuple[list[Edit], list[Edit]]]:
    """Each point that a policy runs at: the edits of the study's sweep, and those of its own."""
    shared = {path: values for path, values in sweep.items() if path not in policy.sweep}
    for values in itertools.product(*shared.values(), *policy.sweep.values()):
        edits = list(zip([*shared, *policy.sweep], values, strict=True))
        yield edits[: len(shared)], edits[len(shared) :]


def clashes(sweep: Sweep, policies: list[Policy], base: Document) -> Iterator[str]:
    """A warning for each way in which a policy steps out of the study."""
    for policy in policies:
        for swept, values in sweep.items():
            moved = {path for path, _ in flatten((swept, value) for value in values)}
            if any(overlap(path, key) and not outranks(base, key, path) for path, _ in policy.edits for key in moved):
                yield f"Policy {policy.name!r} overwrites the swept key {join(*swept)}, so the sweep does not move it."
        if {("step",), ("noise_step",)} & {**dict(policy.edits), **policy.sweep}.keys():
            yield f"Policy {policy.name!r} has its own step, so it sees other noise and is not paired with the rest."


def column_value(value: Any, path: KeyPath = ()) -> tuple[float | int | str | bool, str | None]:
    """A swept value as a table's cell, in SI units, and its dimension if its unit tells."""
    if path and path[-1].endswith(("period", "step")) and (rate := as_rate(value)):
        return float(1 / rate), "time"
    if isinstance(value, str) and not (path and path[-1] in _NAMES):
        for dimension in _DIMENSIONS if not value.strip()[-1:].isdigit() else ():
            try:
                return float(parse_quantity(value, dimension)), dimension
            except ScenarioError:
                continue
    if isinstance(value, str | int | float):
        return value, None
    return json.dumps(value, ensure_ascii=False, default=repr), None
