"""From one policy's document to its `Setup`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import networkx as nx
import numpy as np

from cosim.errors import ScenarioError, located, suggest
from cosim.scenario import kinds
from cosim.scenario.dynamics import Dynamics
from cosim.scenario.overrides.application import Document
from cosim.scenario.parts import parts_of
from cosim.scenario.resolving import beliefs, sensors, steps
from cosim.scenario.resolving.graph import Map
from cosim.scenario.resolving.loops import Loops, close_loops, read_loops
from cosim.scenario.resolving.plants import Copy, Plants, read_plants
from cosim.scenario.setup import PlantKind, PlantSetup, Sensor, Setup
from cosim.scenario.tables import OWNED, OutageTable, ScenarioTable, SensorTable, TrafficTable
from cosim.scenario.values import limits
from cosim.scenario.values.fields import show_time
from cosim.scenario.values.inputs import Context, Inputs
from cosim.scenario.values.keys import join
from cosim.scenario.values.settings import parse

_READ_APART = ("plant", "plants", "estimator", "controllers", "actuators")


@dataclass(frozen=True)
class Parsed:
    """A document whose tables are each valid. What remains to check needs the step, which the whole study shares."""

    document: Document
    plants: Plants
    tables: ScenarioTable
    members: dict[str, SensorTable]
    loops: Loops

    @property
    def continuous_time(self) -> bool:
        return self.tables.step is None and all(plant.is_continuous() for plant in self.plants.tables)

    @property
    def stated_step(self) -> Fraction | None:
        return self.tables.noise_step if self.continuous_time else self.tables.step

    def periods(self) -> list[Fraction]:
        own = [table.period for table in (*self.tables.sensors.values(), *self.members.values())]
        planned = self.tables.plan.stated_periods() if self.tables.plan and not self.continuous_time else ()
        recorded = [period for plant in self.plants.tables for period in plant.stated_periods()]
        return [*own, *map(Fraction, (*recorded, *planned))]

    def phases(self) -> list[int]:
        tables = (*self.tables.sensors.values(), *self.members.values())
        return [table.phase for table in tables if isinstance(table.phase, int)]


def parse_document(document: Document, inputs: Inputs) -> Parsed:
    plan = document.get("plan")
    planner: Any = kinds.find("planner", plan.get("kind") if isinstance(plan, Mapping) else plan)
    if planner:
        document = planner.complete(document)
    ScenarioTable.refuse_unknown_keys(document)
    if (plants := read_plants(document, inputs)) is None:
        raise ScenarioError("this key is missing", "Add [plant], or [plants.NAME] for each of several.", key="plant")
    if "duration" not in document and (ends := {plant.natural_duration() or 0 for plant in plants.tables} - {0}):
        document = {**document, "duration": show_time(min(ends))}
    rest = {key: value for key, value in document.items() if key not in _READ_APART}
    for section, settings in OWNED.items():
        if isinstance(owned := rest.get(section), dict):
            rest[section] = parsed = {}
            for name, table in owned.items():
                with located(join(section, name)):
                    parsed[name] = parse(settings, table, plants.context_for(table))
    context = next(iter(plants.by_name.values())).context if len(plants.groups) == 1 else Context(inputs)
    tables = parse(ScenarioTable, rest, context)
    return Parsed(
        document, plants, tables, sensors.member_tables(tables, document, plants), read_loops(document, plants)
    )


def resolve(parsed: Parsed, shared_step: Fraction) -> Setup:
    """`shared_step` is the study's `step`, or in continuous time its `noise_step`, for a document that has none."""
    tables, exact_step = parsed.tables, parsed.stated_step or shared_step
    warnings: list[str] = []
    step, on_ticks = round(exact_step), None if parsed.continuous_time else exact_step
    if on_ticks:
        _check_ticks(tables, step)
    copies = parsed.plants.by_name
    nodes = Map(tables.network, warnings, copies.values())
    placed = sensors.place(tables, parsed.members, parsed.plants, nodes)
    plants = close_loops(parsed.loops, _plants(parsed, placed, nodes, step), nodes, on_ticks, warnings)
    notes = list(dict.fromkeys(note for plant in plants.values() for note in plant.kind.notes()))
    warnings += notes
    traffic = {name: _locate(name, table, tables, nodes) for name, table in tables.traffic.items()}
    channels = nodes.assign_channels(tables.channels)
    resolved = sensors.resolve(sensors.keep_reachable(placed, nodes, warnings), plants, on_ticks, warnings)
    energy = tables.energy
    if energy is not None:
        energy = energy.model_copy(update={"mains": tuple(nodes.existing(n, "energy.mains") for n in energy.mains)})
    setup = Setup(
        duration=tables.duration,
        warmup=tables.warmup,
        step=step,
        seed=tables.seed,
        plants=tuple(plants.values()),
        sensors=_with_beliefs(resolved, copies),
        outages=tuple(_outage(outage, f"outages[{i}]", nodes) for i, outage in enumerate(tables.outages)),
        graph=nx.freeze(nodes.graph),
        sink=nodes.sink,
        network=tables.network,
        channels=channels,
        traffic=traffic,
        energy=energy,
        notes=(*notes, *nodes.notes),
    )
    if not on_ticks:
        setup = replace(setup, step=steps.own_step(setup, step), noise_step=step)
        mend = f"Shorten it from {show_time(tables.duration)}, or state a `step` longer than {show_time(setup.step)}."
        limits.require(setup.ticks - 1, limits.TICKS, "ticks", mend, key="duration")
    served: dict[int, list[Sensor]] = {}  # by an estimator's settings
    for alone, _ in setup.by_plant:
        served.setdefault(id(alone.estimator), []).extend(alone.sensors)
        with copies[alone.only.name].blamed():
            if len(alone.model.A) > limits.STATES:
                with located("plant"):
                    limits.require_uncoupled(max(len(part.states) for part in parts_of(alone)))
            warnings += alone.plant.check(alone)
        if loop := alone.only.controller:
            with located(loop.key):
                warnings += alone.derived(_check_controller)
    for estimator in {id(plant.estimator): plant.estimator for plant in setup.plants}.values():
        warnings += estimator.caveats(served[id(estimator)], setup.step)
    return replace(setup, warnings=tuple(dict.fromkeys(warnings)))


def _check_controller(alone: Setup) -> list[str]:
    return alone.only.controller.kind.check(alone) if alone.only.controller else []


def _plants(parsed: Parsed, placed: list[sensors.Placed], nodes: Map, step: int) -> dict[str, PlantSetup]:
    """Copies with the same tables are resolved once. A recording is not, since it keeps its sensors' names."""
    own: dict[str, list[sensors.Placed]] = {name: [] for name in parsed.plants.by_name}
    for sensor in placed:
        own[sensor.plant].append(sensor)
    plants: dict[str, PlantSetup] = {}
    templates: dict[tuple[int, ...], PlantSetup] = {}
    for name, copy in parsed.plants.by_name.items():
        tables = (id(copy.table), name in parsed.loops.controllers, *(id(sensor.table) for sensor in own[name]))
        if tables not in templates or copy.table.natural_duration():
            with copy.blamed():
                templates[tables] = _plant(copy, own[name], nodes, step, parsed)
        stream = ("of", name) if plants or copy.number is not None else ()  # The first draws as a lone plant does.
        plants[name] = replace(templates[tables], name=name, node=nodes.estimators[name], stream=stream)
    return plants


def _plant(copy: Copy, placed: list[sensors.Placed], nodes: Map, step: int, parsed: Parsed) -> PlantSetup:
    def completed(table: PlantKind) -> PlantKind:
        return (table.for_control() if copy.name in parsed.loops.controllers else table).for_sensors(placed)

    kind = completed(copy.table)
    with located("plant"):
        truth = _dynamics(kind, nodes, step)
    model = beliefs.believed_model(copy, truth, lambda table: _dynamics(completed(table), nodes, step))
    if model.discrete and parsed.continuous_time:
        raise ScenarioError("a discrete model must state its step", 'Add, say, `step = "10 ms"`.', key="step")
    return PlantSetup(copy.name, copy.group, kind, truth, model, copy.estimator, "")


def _with_beliefs(resolved: list[Sensor], copies: Mapping[str, Copy]) -> tuple[Sensor, ...]:
    own: dict[str, list[Sensor]] = {}
    for sensor in resolved:
        if copies[sensor.plant].estimator.model:
            own.setdefault(sensor.plant, []).append(sensor)
    names = dict.fromkeys(name for sensor in resolved for name in (sensor.group, sensor.name))
    changed: dict[str, Sensor] = {}
    for plant, its in own.items():
        with copies[plant].blamed():
            changed |= {sensor.name: sensor for sensor in beliefs.believed_noises(copies[plant], its, names)}
    return tuple(changed.get(sensor.name, sensor) for sensor in resolved)


def _check_ticks(tables: ScenarioTable, step: int) -> None:
    ticks = -(-tables.duration // step)
    mend = f"Shorten it from {show_time(tables.duration)}, or lengthen `step` from {show_time(step)}."
    limits.require(ticks, limits.TICKS, "ticks", mend, key="duration")
    if (ticks - 1) * step < tables.warmup:
        problem = f"{show_time(tables.warmup)} leaves no tick of {show_time(step)} before the end"
        raise ScenarioError(problem, "Shorten `warmup` or lengthen `duration`.", key="warmup")


def _dynamics(plant: PlantKind, nodes: Map, step: int) -> Dynamics:
    dynamics = plant.dynamics(nodes.graph, nodes.sink, step)
    if not all(np.isfinite(matrix).all() for matrix in dynamics.transition(step)):
        problem = f"the state outgrows floating point within one step of {show_time(step)}"
        raise ScenarioError(problem, "Check the signs in `A`, or state a shorter `step`.", key="A")
    return dynamics


def _locate(name: str, traffic: TrafficTable, tables: ScenarioTable, nodes: Map) -> TrafficTable:
    key = join("traffic", name, "node")
    if traffic.node is None and name not in nodes.graph:
        if not all(channel.shared for channel in tables.channels.values()):
            mend = "Say which node's links it should load."
            raise ScenarioError("on a link of its own this traffic would compete with nothing", mend, key=key)
        nodes.attach(name)
    node = nodes.node(name if traffic.node is None else traffic.node, key)
    if traffic.to is not None:
        key = join("traffic", name, "to")
        if (to := nodes.node(traffic.to, key, node)) == node:
            raise ScenarioError(f"the traffic starts at {node!r} too, so it crosses no link", "Name another.", key=key)
        return traffic.model_copy(update={"node": node, "to": to})
    if node == nodes.sink or not nodes.reaches(node, nodes.sink):
        raise ScenarioError(f"node {node!r} has no link towards the sink", "Name another, or give `to`.", key=key)
    return traffic.model_copy(update={"node": node})


def _outage(outage: OutageTable, key: str, nodes: Map) -> OutageTable:
    if outage.link is None:
        return outage.model_copy(update={"node": nodes.existing(str(outage.node), f"{key}.node")})
    a, b = (nodes.existing(node, f"{key}.link") for node in outage.link)
    if not (nodes.graph.has_edge(a, b) or nodes.graph.has_edge(b, a)):
        raise ScenarioError(f"no link joins {a!r} and {b!r}", suggest(b, nodes.graph[a]), key=f"{key}.link")
    return outage.model_copy(update={"link": (a, b)})
