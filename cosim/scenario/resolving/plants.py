"""Resolving `[plant]` or `[plants]` into single plants, and finding whose a sensor is."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from cosim.errors import ScenarioError, located, suggest
from cosim.files.models.matrices import read_model
from cosim.scenario import kinds
from cosim.scenario.overrides.application import Document, apply_edits, member_table
from cosim.scenario.overrides.edits import leaves
from cosim.scenario.setup import EstimatorKind, PlantKind
from cosim.scenario.values import limits, matrices
from cosim.scenario.values.inputs import Context, Inputs
from cosim.scenario.values.keys import join
from cosim.scenario.values.settings import shown

COPY_NUMBER = "{i}"


@dataclass(frozen=True, eq=False)
class Copy:
    """A plant that has its name and its valid table, before the network is known."""

    name: str
    group: str
    number: int | None  # among the copies that `count` makes
    key: str  # where its table stands in the file
    document: Document  # that table
    context: Context
    table: PlantKind
    estimator: EstimatorKind

    def node(self, name: str) -> str:
        return name if self.number is None else name.replace(COPY_NUMBER, str(self.number))

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """A plant's checks speak of `plant` and `estimator`. This points their errors at its own table."""
        try:
            yield
        except ScenarioError as error:
            section, dot, rest = error.key.partition(".")
            if section == "plant":
                error.key = self.key + dot + rest
            elif section == "estimator" and rest.partition(".")[0] in self.table.estimator:
                error.key = f"{self.key}.{error.key}"
            raise


@dataclass(frozen=True, eq=False)
class Plants:
    groups: dict[str, list[Copy]]

    @cached_property
    def by_name(self) -> dict[str, Copy]:
        return {copy.name: copy for copies in self.groups.values() for copy in copies}

    @cached_property
    def tables(self) -> list[PlantKind]:
        """The different ones."""
        return list({id(copy.table): copy.table for copy in self.by_name.values()}.values())

    def owners(self, name: str, plant: Any) -> dict[str, Copy]:
        """The copies of the table `name`, whose key `plant` is given: the name of each, and its plant."""
        if plant is None and len(self.groups) > 1:
            problem = f"there are {len(self.groups):,} plants, and it does not say whose it is"
            raise ScenarioError(problem, f"Add `plant = ...`. {suggest('', self.groups)}", key="plant")
        plant = next(iter(self.groups)) if plant is None else str(plant)
        if plant in self.groups:
            return {name if each.number is None else f"{name}_{each.number}": each for each in self.groups[plant]}
        if plant in self.by_name:
            return {name: self.by_name[plant]}
        raise ScenarioError(f"there is no plant {plant!r}", suggest(plant, [*self.groups, *self.by_name]), key="plant")

    def context_for(self, table: Any) -> Context:
        """That of the plant which an unvalidated table belongs to."""
        return next(iter(self.owners("", table.get("plant") if isinstance(table, Mapping) else None).values())).context


def read_plants(document: Document, inputs: Inputs) -> Plants | None:
    """None if the document has neither form."""
    tables = document.get("plants", {})
    if "plant" in document and "plants" in document:
        mend = f"Keep one form. To change a plant of [plants], write a key such as {join('plants', '*', 'Q')}."
        raise ScenarioError("the scenario has both `plant` and `plants`", mend, key="plant")
    if "plant" in document:
        return Plants({"plant": _copies("plant", "plant", document["plant"], document, inputs, 0)})
    if not isinstance(tables, Mapping):
        raise ScenarioError(f"{shown(tables)} is not a table by name", "Write [plants.NAME] for each.", key="plants")
    groups: dict[str, list[Copy]] = {}
    total = 0
    for group, table in tables.items():
        if not isinstance(table, Mapping):
            mend = "Give each plant a name, as in [plants.cart], or write [plant] for only one."
            raise ScenarioError(f"{shown(table)} is not a plant", mend, key=join("plants", group))
        groups[group] = _copies(group, join("plants", group), table, document, inputs, total)
        total += len(groups[group])
    require_distinct([copy.name for copies in groups.values() for copy in copies], "plants")
    return Plants(groups) if groups else None


def require_distinct(names: list[str], section: str) -> None:
    for name, times in Counter(names).items():
        if times > 1:
            mend = "Rename one of them: `count` and a plant's copies add _0, _1 and so on to a name."
            raise ScenarioError(f"two {section} are called {name!r}", mend, key=section)


def _copies(group: str, key: str, table: Any, document: Document, inputs: Inputs, before: int) -> list[Copy]:
    first = _copy(group, key, table, document, inputs)
    count, members = first.table.count, first.table.members
    with located(key):
        limits.require(before + (count or 1), limits.PLANTS, "plants", "Use fewer.", key="count")
    copies = {f"{group}_{i}": replace(first, name=f"{group}_{i}", number=i) for i in range(count or 0)}
    for name, changes in members.items():
        own = join("plants", name) if key != "plant" else join("plant", "members", name)
        if name not in copies:
            mend = suggest(name, copies) if copies else "Only a plant with a `count` has members."
            raise ScenarioError(f"{group!r} has no member {name!r}", mend, key=own)
        if "count" in changes:
            raise ScenarioError("one member cannot become a group", "Set this on the group.", key=f"{own}.count")
        member = _copy(group, own, member_table("plants", table, changes), document, inputs)
        copies[name] = replace(member, name=name, number=copies[name].number)
    return list(copies.values()) or [first]


def _copy(group: str, key: str, table: Any, document: Document, inputs: Inputs) -> Copy:
    with located(key):
        context = context_of(table, inputs)
        kind = kinds.build("plant", table, context)
    shared = {"estimator": document.get("estimator", {})}
    with located("estimator"):
        estimator = kinds.build("estimator", shared["estimator"], context)
    if kind.estimator:
        with located(key):
            merged = apply_edits(shared, leaves(kind.estimator, ("estimator",)))
            with located("estimator"):
                estimator = kinds.build("estimator", merged["estimator"], context)
    return Copy(group, group, None, key, table, context, kind, estimator)


def context_of(plant: Any, inputs: Inputs) -> Context:
    """The matrices of a plant and of all that belongs to it may name the variables of its `system`."""
    system = plant.get("system") if isinstance(plant, Mapping) else None
    with located("system"):
        if isinstance(system, str):
            return Context(inputs, *inputs.read(system, read_model))
        if isinstance(system, Mapping):
            given = {name: value for name, value in system.items() if name not in ("dt", "states") and value != []}
            variables = {name: matrices.as_array(value, Context(inputs)) for name, value in given.items()}
            states = system.get("states")
            return Context(inputs, variables, {"states": tuple(map(str, states))} if isinstance(states, list) else {})
    return Context(inputs)
