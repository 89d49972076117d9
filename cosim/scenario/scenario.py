"""A scenario: every policy at every sweep point, validated."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, Protocol, Self

from cosim.errors import ScenarioError, located, suggest
from cosim.files.text.documents import read_document
from cosim.scenario.overrides import pinning, sweeps
from cosim.scenario.overrides.application import Document, apply
from cosim.scenario.overrides.edits import GROUPED
from cosim.scenario.overrides.provenance import Origin
from cosim.scenario.resolving import steps
from cosim.scenario.resolving.random_networks import FIRST_NETWORK, SEED_KEY, RandomNetworks, random_networks, with_seed
from cosim.scenario.resolving.resolve import Parsed, parse_document, resolve
from cosim.scenario.setup import KindSettings, Setup
from cosim.scenario.values import limits
from cosim.scenario.values.columns import Column, usual_objective
from cosim.scenario.values.fields import period, show_time
from cosim.scenario.values.inputs import Inputs
from cosim.scenario.values.keys import join
from cosim.scenario.values.plain import plain
from cosim.scenario.values.settings import shown


class PlannerKind(KindSettings, Protocol):
    """See `cosim.planning.base.Planner`."""

    def plan(self, variant: "Variant") -> Any: ...  # Proposal


@dataclass(frozen=True, eq=False)
class Variant:
    """One policy at one sweep point."""

    origin: Origin
    document: Document  # a scenario of its own: `step_key` stated, with no policies, sweep or plan
    setup: Setup
    planner: PlannerKind | None  # the policy's `plan`, not yet applied
    inputs: Inputs
    networks: RandomNetworks | None = None  # if each replication has its own; `setup` then has the first one's

    @property
    def policy(self) -> str:
        return self.origin.policy

    @property
    def point(self) -> dict[str, Any]:
        """The swept keys that apply to it, with their values in SI units."""
        return {join(*path): sweeps.column_value(value, path)[0] for path, value in self.origin.point}

    @property
    def spelled_point(self) -> dict[str, Any]:
        """The same with the values as the file gives them."""
        return {join(*path): value for path, value in self.origin.point}

    @property
    def step_key(self) -> str:
        """The key that keeps its noise as it is in this study."""
        return "noise_step" if self.setup.continuous_time else "step"

    @property
    def _step(self) -> Fraction:
        return period(self.document[self.step_key])

    def require(self, check: Callable[[Setup], object]) -> None:
        """Run a further check of the setup, and blame what it raises on the file, the sweep or the policy."""
        with self.origin.blamed(lambda document: check(_setup_of(document, self.inputs, self._step))):
            check(self.setup)

    def override(self, overrides: Mapping[str, Any]) -> Self:
        """This variant with further overrides, such as a plan's, and no planner unless they give one."""
        with self.origin.blamed():
            parsed = parse_document(apply(self.document, plain(overrides)), self.inputs)
            setup = resolve(parsed, self._step)
            if networks := random_networks(setup):
                setup = resolve(with_seed(parsed, networks.seed_of(0)), self._step)
        document = _standalone(parsed, self._step)
        return replace(self, document=document, setup=setup, planner=parsed.tables.plan, networks=networks)

    def in_replication(self, replication: int) -> Self:
        """Itself, unless each replication has its own network: then an ordinary variant, on that network."""
        if self.networks is None:
            return self
        with self.origin.blamed():
            seed = self.networks.seed_of(replication)
        return replace(self.override({SEED_KEY: seed}), planner=self.planner)


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """A validated scenario. `cosim.load` makes one."""

    name: str
    replications: int
    warnings: tuple[str, ...]
    _document: Document
    _file: str
    _inputs: Inputs
    _variants: tuple[Variant, ...]
    _settings: tuple[Mapping[str, Any], ...]  # applied to the file, in this order
    _objective: Column

    def __repr__(self) -> str:
        return f"<Scenario {self.name!r}: policies {', '.join(self.policies)}; {self.replications} replications>"

    @property
    def policies(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(variant.policy for variant in self._variants))

    def to_dict(self) -> dict[str, Any]:
        """The scenario's keys, as a new dict."""
        return copy.deepcopy(self._document)

    def set(self, settings: Mapping[str, Any]) -> "Scenario":
        """A copy with values changed by dotted key, as `--set` does. None removes a key."""
        changed = from_document(self._document, settings, file=self._file, inputs=self._inputs)
        return replace(changed, _settings=self._settings + changed._settings)


def variants(scenario: Scenario, policy: str | None = None) -> tuple[Variant, ...]:
    """Every policy, or one of them, at every sweep point, policy by policy."""
    if policy is not None and policy not in scenario.policies:
        problem = f"there is no policy {policy!r}"
        raise ScenarioError(problem, suggest(policy, scenario.policies), key="policies", file=scenario._file)
    return tuple(variant for variant in scenario._variants if policy in (None, variant.policy))


def from_file(path: Path, settings: Mapping[str, Any] | None = None) -> Scenario:
    return from_document(read_document(path), settings, file=str(path), inputs=Inputs(path.absolute().parent))


def from_document(
    document: Mapping[str, Any],
    settings: Mapping[str, Any] | None = None,
    *,
    file: str = "",
    inputs: Inputs | None = None,
) -> Scenario:
    """Validate a scenario whole. Its paths are relative to the folder of `inputs`, by default the working one."""
    inputs = inputs or Inputs(Path.cwd())
    with located(file=file):
        whole = _without_none(plain({key: value for key, value in document.items() if key != "$schema"}))
        _require_named_tables(whole)
        if settings:
            whole = pinning.edit(whole, plain(settings))
        if "plan" in whole:
            raise ScenarioError("a plan belongs to a policy", "Move it under [policies.NAME].", key="plan")
        sweep, policies = sweeps.read_sweep(whole.get("sweep", {})), sweeps.read_policies(whole)
        count = sweeps.require_few_variants(sweep, policies)
        base = {key: value for key, value in whole.items() if key not in ("policies", "sweep")}
        parsed = []
        for policy in policies:
            for shared, own in sweeps.points(sweep, policy):
                origin = Origin(file, base, shared, policy.name, policy.edits, own)
                with origin.blamed(partial(parse_document, inputs=inputs)):
                    each = parse_document(origin.document(), inputs)
                runs = count * each.tables.replications
                limits.require(runs, limits.RUNS, "runs", "Use fewer, or sweep fewer values.", key="replications")
                parsed.append((origin, each))
        plan_keys = [path for path in sweep if path[0] == "plan"]
        if plan_keys and not any(each.tables.plan for _, each in parsed):
            mend = 'Give a policy such as `plan = { kind = "allocation" }`.'
            raise ScenarioError("no policy has a plan", mend, key=join("sweep", *plan_keys[0]))
        documents = [each.document for _, each in parsed]
        objective = parsed[0][1].tables.objective or usual_objective(documents)
        with located("objective"):
            objective.require(documents)
        step = _shared_step([each for _, each in parsed if each.stated_step is None])

    found = []
    for origin, each in parsed:
        with origin.blamed(partial(_setup_of, inputs=inputs, step=each.stated_step or step)):
            setup = resolve(each, step)
        with located(file=file):
            _require_room(setup, count)
        found.append(Variant(origin, _standalone(each, step), setup, each.tables.plan, inputs, random_networks(setup)))
    found = _on_first_networks(found)
    applied = (plain(settings),) if settings else ()
    warnings = [
        *(text for each in applied for text in pinning.in_vain(each, sweep, policies, base)),
        *sweeps.clashes(sweep, policies, base),
        *(text for variant in found for text in variant.setup.warnings),
    ]
    name = Path(file).stem if file else "scenario"
    replications = parsed[0][1].tables.replications
    distinct = tuple(dict.fromkeys(warnings))
    return Scenario(name, replications, distinct, whole, file, inputs, tuple(found), applied, objective)


def _on_first_networks(found: list[Variant]) -> list[Variant]:
    """Those with a network for each replication share it with their rivals, at the same point of the study's sweep."""
    rivals: dict[str, set[RandomNetworks]] = {}
    for variant in found:
        if variant.networks:
            rivals.setdefault(repr(variant.origin.shared), set()).add(variant.networks)
    shared = {(point, each): each.among(all_there) for point, all_there in rivals.items() for each in all_there}
    for place, variant in enumerate(found):
        if variant.networks:
            variant = replace(variant, networks=shared[repr(variant.origin.shared), variant.networks])
            first = variant.in_replication(0).setup
            found[place] = replace(variant, setup=replace(first, notes=(*first.notes, FIRST_NETWORK)))
    return found


def _setup_of(document: Document, inputs: Inputs, step: Fraction) -> Setup:
    return resolve(parse_document(document, inputs), step)


def _require_named_tables(document: Document) -> None:
    """Checked before any override reaches into them."""
    for section in (*GROUPED, "channels", "traffic"):
        if not isinstance(tables := document.get(section, {}), dict):
            mend = f"Write [{section}.NAME] for each."
            raise ScenarioError(f"{shown(tables)} is not a table by name", mend, key=section)


def _require_room(setup: Setup, count: int) -> None:
    """Every variant is kept resolved, so a large one limits how many there may be."""
    mend, each = "Sweep fewer values, or split the study.", "over all policies and sweep points"
    limits.require(count * len(setup.sensors), limits.STUDY_SENSORS, f"sensors {each}", mend, key="sweep")
    entries = sum(dynamics.A.size for dynamics in {plant.dynamics for plant in setup.plants})
    limits.require(count * entries, limits.STUDY_ENTRIES, f"entries of `A` {each}", mend, key="sweep")


def _without_none(table: Document) -> Document:
    """In a dict or in JSON, None means the default. In a policy it removes a key, so it stays there."""
    return {
        key: _without_none(value) if isinstance(value, dict) and key != "policies" else value
        for key, value in table.items()
        if value is not None
    }


def _standalone(parsed: Parsed, shared_step: Fraction) -> Document:
    document = {key: value for key, value in parsed.document.items() if key != "plan"}
    return document | {"noise_step" if parsed.continuous_time else "step": show_time(parsed.stated_step or shared_step)}


def _shared_step(parsed: list[Parsed]) -> Fraction:
    """For those that state none."""
    if not parsed:
        return Fraction(0)
    if any(plant.discrete for each in parsed for plant in each.plants.tables):
        raise ScenarioError("a discrete plant must state its step", 'Add, say, `step = "10 ms"`.', key="step")
    choose = steps.shared_noise_step if all(each.continuous_time for each in parsed) else steps.recording_step
    return choose([time for each in parsed for time in each.periods()], [t for each in parsed for t in each.phases()])
