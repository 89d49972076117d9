"""Resolving `[controllers]` and `[actuators]` into each plant's loop."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from cosim.errors import ScenarioError, located, suggest
from cosim.scenario import kinds
from cosim.scenario.loop_tables import Actuator, ActuatorTable, ControllerSetup, ControllerTable
from cosim.scenario.overrides.application import Document, member_table
from cosim.scenario.resolving.graph import Map
from cosim.scenario.resolving.plants import Copy, Plants, require_distinct
from cosim.scenario.resolving.sensors import on_ticks
from cosim.scenario.setup import PlantSetup
from cosim.scenario.values import matrices
from cosim.scenario.values.fields import per_output
from cosim.scenario.values.inputs import Context
from cosim.scenario.values.keys import join
from cosim.scenario.values.settings import parse

Table = TypeVar("Table", ControllerTable, ActuatorTable)


class Owned(NamedTuple, Generic[Table]):
    """One plant's copy of a table."""

    name: str
    group: str
    key: str
    table: Table
    plant: Copy


class Loops(NamedTuple):
    """By the plant's name."""

    controllers: dict[str, Owned[ControllerTable]]
    actuators: dict[str, list[Owned[ActuatorTable]]]


def read_loops(document: Document, plants: Plants) -> Loops:
    loops = Loops({}, {})
    for controller in _copies(document, "controllers", plants, lambda *given: kinds.build("controller", *given)):
        if (first := loops.controllers.setdefault(controller.plant.name, controller)) is not controller:
            problem = f"{controller.plant.name!r} already has the controller {first.name!r}"
            mend = "Keep one for each plant. To compare them, let each policy set the keys of that one."
            raise ScenarioError(problem, mend, key=controller.key)
    for actuator in _copies(document, "actuators", plants, lambda *given: parse(ActuatorTable, *given)):
        loops.actuators.setdefault(actuator.plant.name, []).append(actuator)
    require_distinct([each.name for each in loops.controllers.values()], "controllers")
    require_distinct([each.name for own in loops.actuators.values() for each in own], "actuators")
    return loops


def _copies(
    document: Document, section: str, plants: Plants, build: Callable[[object, Context], Table]
) -> Iterator[Owned[Table]]:
    for group, given in document.get(section, {}).items():
        with located(join(section, group)):
            table = build(given, context := plants.context_for(given))
            owners = plants.owners(group, table.plant)
        for name in table.members.keys() - owners.keys():
            raise ScenarioError(f"{group!r} has no member {name!r}", suggest(name, owners), key=join(section, name))
        for name, copy in owners.items():
            if (changes := table.members.get(name)) is None:
                yield Owned(name, group, join(section, group), table, copy)
                continue
            with located(join(section, name)):
                if "plant" in changes:
                    raise ScenarioError("a member has its group's plant", "Give it a table of its own.", key="plant")
                own = build(member_table(section, given, changes), context)
            yield Owned(name, group, join(section, name), own, copy)


def close_loops(
    loops: Loops, plants: Mapping[str, PlantSetup], nodes: Map, step: Fraction | None, warnings: list[str]
) -> dict[str, PlantSetup]:
    """The plants with their controllers. With no `step`, those may run at any nanosecond."""
    closed = dict(plants)
    for name, own in loops.actuators.items():
        if name not in loops.controllers:
            warnings.append(f"{own[0].key}: its plant has no controller, so it does nothing.")
            for each in own:
                _node(each, plants[name], nodes)
    for name, controller in loops.controllers.items():
        plant = plants[name]
        if plant.kind.natural_duration():
            problem = "a recording cannot answer to commands"
            raise ScenarioError(problem, "Control a model of it, such as `cosim fit` writes.", key=controller.key)
        actuators = [_actuator(each, _node(each, plant, nodes), plant) for each in loops.actuators.get(name, ())]
        _require_own_inputs(actuators)
        at_once = Owned(controller.name, controller.group, controller.key, ActuatorTable(), controller.plant)
        with located(controller.key):
            timing = _timing(controller.table, plant, step)
        driven = tuple(actuators) or (_actuator(at_once, plant.node, plant),)
        closed[name] = replace(
            plant,
            controller=ControllerSetup(
                controller.name, controller.group, controller.key, controller.table, *timing, driven
            ),
        )
    return closed


def _timing(table: ControllerTable, plant: PlantSetup, step: Fraction | None) -> tuple[int | None, float, int]:
    if step and plant.dynamics.discrete and table.lead:
        on_ticks(table.lead, step, plant.kind, "lead")
    if table.period is None:
        if table.phase:
            raise ScenarioError("with no `period` it runs on each arrival", "Add one, or remove this key.", key="phase")
        return None, 0.0, 0
    if step:
        return on_ticks(table.period, step, plant.kind, "period"), 0.0, on_ticks(table.phase, step, plant.kind, "phase")
    return round(table.period), float(table.period - round(table.period)), table.phase


def _node(actuator: Owned[ActuatorTable], plant: PlantSetup, nodes: Map) -> str:
    given, key = actuator.table.node, f"{actuator.key}.node"
    name = actuator.name if given is None else actuator.plant.node(given)
    if given is None and not nodes.is_star and name not in nodes.graph:
        mend = f"Say where it sits with `node`. {suggest(name, nodes.graph)}"
        raise ScenarioError(f"there is no node {name!r}", mend, key=actuator.key)
    node = nodes.node(name, key, plant.node)
    if not nodes.reaches(plant.node, node):
        problem = f"no route leads from the controller at {plant.node!r} to the node {node!r}"
        raise ScenarioError(problem, "Add a link in that direction, or put the actuator on another node.", key=key)
    return node


def _actuator(actuator: Owned[ActuatorTable], node: str, plant: PlantSetup) -> Actuator:
    table, columns = actuator.table, plant.dynamics.B.shape[1]
    inputs = tuple(range(columns)) if table.inputs is None else table.inputs
    limits = table.limits or ((-np.inf, np.inf),)
    with located(actuator.key):
        if not inputs or max(inputs) >= columns or len(set(inputs)) < len(inputs):
            mend = f"List different columns of the plant's `B`, which run from 0 to {columns - 1}."
            raise ScenarioError(f"{list(inputs)} does not name its inputs", mend, key="inputs")
        if len(limits) not in (1, len(inputs)):
            problem = f"there are {len(limits)} pairs for {len(inputs)} input{'s' * (len(inputs) > 1)}"
            raise ScenarioError(problem, "Give one pair, or one for each input.", key="limits")
        if table.range is not None and 0 in table.range:
            raise ScenarioError("0 leaves the quantizer no levels", "Give the largest input to be sent.", key="range")
        reach = None if table.range is None else matrices.frozen(per_output(table.range, len(inputs), "range"))
    low, high = np.broadcast_to(limits, (len(inputs), 2)).T
    return Actuator(actuator.name, actuator.key, node, table, inputs, reach, low, high)


def _require_own_inputs(actuators: list[Actuator]) -> None:
    owners: dict[int, Actuator] = {}
    for actuator in actuators:
        for column in actuator.inputs:
            if (first := owners.setdefault(column, actuator)) is not actuator:
                problem = f"{first.name!r} and {actuator.name!r} both drive column {column} of `B`"
                mend = "Give each actuator its own columns, as in `inputs = [0]` and `inputs = [1]`."
                raise ScenarioError(problem, mend, key=f"{actuator.key}.inputs")
