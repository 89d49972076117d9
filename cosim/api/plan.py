"""Planning without simulating: `plan`, and the `Plan` that it gives."""

import json
import math
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.api.common import first_variant, warn
from cosim.api.load import Scenario, Source, load, locate
from cosim.engine.checks.preflight import preflight
from cosim.engine.network_alone import measure
from cosim.errors import ScenarioError, located
from cosim.files.text.documents import read_document, to_toml, write_atomically
from cosim.planning.base import Proposal
from cosim.planning.unchanged import margins_of
from cosim.scenario import kinds
from cosim.scenario.overrides import pinning
from cosim.scenario.scenario import Variant, from_document, variants
from cosim.scenario.values.inputs import Inputs
from cosim.scenario.values.keys import join, split
from cosim.scenario.values.plain import plain
from cosim.study.cases import propose
from cosim.study.running.threads import one_blas_thread

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A planner's choice, what it expects of it, and what else it tried."""

    kind: str
    overrides: dict[str, Any]  # by dotted key, as a policy would hold them
    planned_mse: float  # NaN if the planner forecasts no error
    candidates: "DataFrame"  # in SI units; `chosen` marks the answer
    front: "DataFrame | None"  # the least error at each bit rate, where the planner gives that
    warnings: list[str]
    scenario: Scenario  # the one policy at the one sweep point, with the overrides applied
    _proposal: Proposal

    @property
    def planned_cost(self) -> float:
        """That of the loops. It is NaN if there are none."""
        return float(self._proposal.planned_cost)

    @cached_property
    def margins(self) -> "DataFrame | None":
        """The delays and the loss that keep each linear loop stable in the mean square, if there is any."""
        return self._margins(None)

    def _margins(self, most: int | None) -> "DataFrame | None":
        with one_blas_thread():
            return margins_of(variants(self.scenario)[0].setup, measure, most)

    def __repr__(self) -> str:
        from cosim.report.plans import shown_overrides

        values = [f"{key} = {value}" for key, value in shown_overrides(self.overrides).items()]
        shown = ", ".join(values[:6]) + (f" and {len(values) - 6} more" if values[6:] else "")
        error = "" if math.isnan(self.planned_mse) else f"; planned_mse {self.planned_mse:.6g}"
        cost = "" if math.isnan(self.planned_cost) else f"; planned_cost {self.planned_cost:.6g}"
        return f"<Plan {self.kind!r} for {self.scenario.name!r}: {shown or 'no change'}{error}{cost}>"

    def _repr_html_(self) -> str:
        from cosim.report import plans
        from cosim.report.page import tables_html

        title = f"The {self.kind} plan for {self.scenario.name}"
        return tables_html(title, plans.grids(self._proposal), plans.verdict(self._proposal), self.warnings)

    def plot(self) -> "Figure":
        """The candidates, with the choice marked."""
        from cosim.report.plans import plot

        return plot(self._proposal, f"{self.scenario.name}: the {self.kind} plan")

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the scenario, which runs as it is, and return its path.

        A name that ends in .toml or .json gets the scenario alone. A folder gets planned.toml, candidates.csv,
        plan.png and, if there is a front, front.csv.
        """
        path = Path(path)
        alone = path.suffix.lower() in (".toml", ".json") and not path.is_dir()
        target = path if alone else path / "planned.toml"
        files = {target: _spelled(self.scenario, target)}
        if not alone:
            from cosim.report.figures import style

            tables = {"candidates.csv": self.candidates, "front.csv": self.front}
            files |= {path / name: _csv(table) for name, table in tables.items() if table is not None and len(table)}
            if (figure := self.plot()).axes:
                files[path / "plan.png"] = style.render(figure, "png")
        for file, content in files.items():
            if not overwrite and os.path.isfile(file) and file.read_bytes() != content:
                raise ScenarioError("it exists, and differs", "Choose another place, or use --overwrite.", file=file)
        for file, content in files.items():
            write_atomically(file, content)
        return target


def plan(scenario: Source, kind: str | None = None, *, policy: str | None = None, **settings: Any) -> Plan:
    """Run a planner: a policy's own `plan`, or the `kind` given here. `settings` are the planner's keys.

    `policy` is by default the first with such a plan, or else the first of all. Of a sweep it takes the first point.
    Where no plan exists, a `ScenarioError` says what would work.
    """
    found = plan_with(scenario, {}, policy, settings if kind is None else {"kind": kind, **settings})
    warn(found.warnings)
    return found


def plan_with(source: Source, settings: Mapping[str, Any], policy: str | None, keys: Mapping[str, Any]) -> Plan:
    """`plan`, after the scenario's own `settings`. `keys` are the planner's, with its `kind`."""
    keys = plain(keys)
    try:
        loaded = load(source, settings)
    except ScenarioError:
        if "kind" not in keys or not isinstance(source, Mapping | str | PathLike):
            raise
        loaded = _load_for_plan(source, settings, policy, keys)
    policy = _default_policy(loaded, keys.get("kind")) if policy is None else policy
    own = variants(loaded, policy)[0].planner
    if "kind" not in keys and own is None:
        mend = f"Name its kind, with --kind or as the second argument: {', '.join(kinds.kinds('planner'))}."
        raise ScenarioError(f"policy {policy!r} has no plan", mend, key="plan", file=loaded._file)
    try:
        if keys:
            document = loaded.to_dict()
            if own and (other := kinds.find("planner", keys.get("kind", own.kind))) and not isinstance(own, other):
                _drop_keys_of_others(document.get("policies", {}).get(policy, {}), other.accepted_keys())
            document = _with_keys(document, policy, keys)
            loaded = from_document(document, file=loaded._file, inputs=loaded._inputs)
        variant = variants(loaded, policy)[0]
        proposal = propose(variant)
    except ScenarioError as error:
        if own is None:  # The file has no such key to point to.
            error.key = error.key.removeprefix(f"{join('policies', policy)}.")
        raise
    return _assemble(variant, proposal, first_variant(loaded, policy)[1])


def _assemble(variant: Variant, proposal: Proposal, warnings: Sequence[str]) -> Plan:
    assert variant.planner is not None
    overrides = plain(proposal.overrides)
    planned = variant.override(overrides)
    with variant.origin.blamed():
        ahead = preflight(planned.setup)
    return Plan(
        kind=variant.planner.kind,
        overrides=overrides,
        planned_mse=float(proposal.planned_mse),
        candidates=proposal.candidates,
        front=proposal.front,
        warnings=[*warnings, *planned.setup.warnings, *proposal.warnings, *ahead.warnings],
        scenario=from_document(planned.document, file=planned.origin.file, inputs=planned.inputs),
        _proposal=proposal,
    )


def _with_keys(document: dict[str, Any], policy: str, keys: Mapping[str, Any]) -> dict[str, Any]:
    prefix = join("policies", policy, "plan")
    for key, value in keys.items():
        if isinstance(value, Mapping):  # A table replaces the old value whole, and its "*" must not undo its names.
            document = pinning.edit(document, {f"{prefix}.{key}": None})
            document["policies"][policy].pop(join("plan", *split(key)), None)
            value = dict(sorted(value.items(), key=lambda item: item[0] != "*"))
        document = pinning.edit(document, {f"{prefix}.{key}": value})
    return document


def _drop_keys_of_others(policy: dict[str, Any], taken: Collection[str]) -> None:
    """Of a policy's plan, in place, those that another planner has not `taken`."""
    if isinstance(policy.get("plan"), Mapping):
        policy["plan"] = {key: value for key, value in policy["plan"].items() if split(key)[0] in taken}
    for key in [key for key in policy if (path := split(key))[0] == "plan" and path[1:] and path[1] not in taken]:
        del policy[key]


def _load_for_plan(source: Any, settings: Mapping[str, Any], policy: str | None, keys: Mapping[str, Any]) -> Scenario:
    """One policy of a scenario that is not valid without its plan, such as one that leaves a threshold open."""
    path = None if isinstance(source, Mapping) else locate(source)
    with located(file=path or ""):
        document = pinning.edit(plain(source) if path is None else read_document(path), plain(settings))
        policies = document.get("policies") or {"base": {}}
        policy = next(iter(policies)) if policy is None else policy
        document = _with_keys(document, policy, keys)
    document["policies"] = {policy: document["policies"][policy]}
    return from_document(document, file=str(path or ""), inputs=Inputs(path.absolute().parent) if path else None)


def _default_policy(scenario: Scenario, kind: str | None) -> str:
    wanted: type | None = kinds.find("planner", kind) if kind else None
    fitting = (each for each in variants(scenario) if each.planner and wanted in (None, type(each.planner)))
    return next((each.policy for each in fitting), scenario.policies[0])


def _spelled(scenario: Scenario, target: Path) -> bytes:
    """The scenario as the file `target`, which names its inputs from its own folder."""
    inputs, folder = scenario._inputs, os.path.realpath(target.parent)

    def moved(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: moved(item) for key, item in value.items() if item is not None}
        if isinstance(value, list):
            return [moved(item) for item in value]
        if callable(value):
            raise ScenarioError(f"no file can hold the function {value!r}", "Use `plan.scenario` in Python.")
        if not (isinstance(value, str) and value in inputs.digests) or Path(value).is_absolute():
            return value
        source = inputs.path(value).resolve()
        return Path(os.path.relpath(source, folder) if source.anchor == Path(folder).anchor else source).as_posix()

    document = moved(scenario.to_dict())
    return (json.dumps(document, indent=2) + "\n" if target.suffix.lower() == ".json" else to_toml(document)).encode()


def _csv(table: "DataFrame") -> bytes:
    """A spreadsheet would run a name that starts like a formula, so such a cell gets an apostrophe."""

    def text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell

    return table.map(text).rename(columns=text).to_csv(index=False, lineterminator="\n").encode()
