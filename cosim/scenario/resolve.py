"""From one policy's document to its `Setup`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import networkx as nx
import numpy as np

from cosim.errors import ScenarioError, located, suggest
from cosim.files.models.matrices import read_model
from cosim.scenario import kinds, sensors, steps
from cosim.scenario.graph import Map
from cosim.scenario.overrides.application import Document, apply_edits
from cosim.scenario.overrides.edits import leaves
from cosim.scenario.setup import Dynamics, PlantKind, PlantSetup, Sensor, Setup
from cosim.scenario.tables import OutageTable, ScenarioTable, SensorTable, TrafficTable
from cosim.scenario.values import limits, matrices
from cosim.scenario.values.fields import show_time
from cosim.scenario.values.inputs import Context, Inputs
from cosim.scenario.values.keys import KeyPath, join
from cosim.scenario.values.settings import parse, shown


@dataclass(frozen=True)
class Parsed:
    """A document whose tables are each valid. What remains to check needs the step, which the whole study shares."""

    document: Document
    context: Context
    tables: ScenarioTable
    members: dict[str, SensorTable]

    @property
    def continuous_time(self) -> bool:
        return self.tables.step is None and self.tables.plant.is_continuous()

    @property
    def stated_step(self) -> Fraction | None:
        return self.tables.noise_step if self.continuous_time else self.tables.step

    def periods(self) -> list[Fraction]:
        own = [table.period for table in (*self.tables.sensors.values(), *self.members.values())]
        planned = self.tables.plan.stated_periods() if self.tables.plan and not self.continuous_time else ()
        return [*own, *map(Fraction, (*self.tables.plant.stated_periods(), *planned))]

    def phases(self) -> list[int]:
        tables = (*self.tables.sensors.values(), *self.members.values())
        return [table.phase for table in tables if isinstance(table.phase, int)]


def parse_document(document: Document, inputs: Inputs) -> Parsed:
    context = _context(document.get("plant"), inputs)
    plan = document.get("plan")
    planner: Any = kinds.find("planner", plan.get("kind") if isinstance(plan, Mapping) else plan)
    if planner:
        document = planner.complete(document)
    if "duration" not in document and "plant" in document:
        with located("plant"):
            if duration := kinds.build("plant", document["plant"], context).natural_duration():
                document = {**document, "duration": show_time(duration)}
    tables = parse(ScenarioTable, document, context)
    return Parsed(document, context, tables, sensors.member_tables(tables, document, context))


def _context(plant: Any, inputs: Inputs) -> Context:
    """Matrices anywhere may name the variables of the plant's `system`, so that is read first."""
    system = plant.get("system") if isinstance(plant, Mapping) else None
    with located("plant.system"):
        if isinstance(system, str):
            return Context(inputs, *inputs.read(system, read_model))
        if isinstance(system, Mapping):
            given = {name: value for name, value in system.items() if name not in ("dt", "states") and value != []}
            variables = {name: matrices.as_array(value, Context(inputs)) for name, value in given.items()}
            states = system.get("states")
            return Context(inputs, variables, {"states": tuple(map(str, states))} if isinstance(states, list) else {})
    return Context(inputs)


def resolve(parsed: Parsed, shared_step: Fraction) -> Setup:
    """`shared_step` is the study's `step`, or in continuous time its `noise_step`, for a document that has none."""
    tables, exact_step = parsed.tables, parsed.stated_step or shared_step
    warnings: list[str] = []
    step, on_ticks = round(exact_step), None if parsed.continuous_time else exact_step
    if on_ticks:
        _check_ticks(tables, step)
    nodes = Map(tables.network, warnings)
    placed = sensors.place(tables, parsed.members, nodes)
    tables = tables.model_copy(update={"plant": tables.plant.for_sensors(placed)})
    dynamics = _dynamics(tables.plant, nodes, step, "plant")
    warnings += tables.plant.notes()
    traffic = {name: _locate(name, table, tables, nodes) for name, table in tables.traffic.items()}
    channels = nodes.assign_channels(tables.channels)
    resolved = sensors.resolve(
        sensors.keep_reachable(placed, nodes, warnings), tables.plant, dynamics, on_ticks, warnings
    )
    model, resolved = _beliefs(parsed, placed, nodes, step, dynamics, resolved)
    energy = tables.energy
    if energy is not None:
        energy = energy.model_copy(update={"mains": tuple(nodes.existing(n, "energy.mains") for n in energy.mains)})
    setup = Setup(
        duration=tables.duration,
        warmup=tables.warmup,
        step=step,
        seed=tables.seed,
        plants=(PlantSetup("plant", "plant", tables.plant, dynamics, model, tables.estimator, nodes.sink),),
        sensors=tuple(replace(sensor, destination=nodes.sink) for sensor in resolved),
        outages=tuple(_outage(outage, f"outages[{i}]", nodes) for i, outage in enumerate(tables.outages)),
        graph=nx.freeze(nodes.graph),
        sink=nodes.sink,
        network=tables.network,
        channels=channels,
        traffic=traffic,
        energy=energy,
        notes=(*tables.plant.notes(), *nodes.notes),
    )
    if not on_ticks:
        setup = replace(setup, step=steps.own_step(setup, step), noise_step=step)
        mend = f"Shorten it from {show_time(tables.duration)}, or state a `step` longer than {show_time(setup.step)}."
        limits.require(setup.ticks - 1, limits.TICKS, "ticks", mend, key="duration")
    warnings += setup.plant.check(setup) + setup.estimator.caveats(setup)
    return replace(setup, warnings=tuple(dict.fromkeys(warnings)))


def _check_ticks(tables: ScenarioTable, step: int) -> None:
    ticks = -(-tables.duration // step)
    mend = f"Shorten it from {show_time(tables.duration)}, or lengthen `step` from {show_time(step)}."
    limits.require(ticks, limits.TICKS, "ticks", mend, key="duration")
    if (ticks - 1) * step < tables.warmup:
        problem = f"{show_time(tables.warmup)} leaves no tick of {show_time(step)} before the end"
        raise ScenarioError(problem, "Shorten `warmup` or lengthen `duration`.", key="warmup")


def _dynamics(plant: PlantKind, nodes: Map, step: int, key: str) -> Dynamics:
    with located(key):
        dynamics = plant.dynamics(nodes.graph, nodes.sink, step)
        if not all(np.isfinite(matrix).all() for matrix in dynamics.transition(step)):
            problem = f"the state outgrows floating point within one step of {show_time(step)}"
            raise ScenarioError(problem, "Check the signs in `A`, or state a shorter `step`.", key="A")
    return dynamics


def _beliefs(
    parsed: Parsed, placed: list[sensors.Placed], nodes: Map, step: int, truth: Dynamics, resolved: list[Sensor]
) -> tuple[Dynamics, list[Sensor]]:
    """Apply `estimator.model` to the plant and to the sensors' noise."""
    with located("estimator.model"):
        edits = [(_belief(path), value) for path, value in leaves(parsed.tables.estimator.model)]
    model = truth
    if changes := [(("plant", *path), value) for path, value in edits if path[0] != "sensors"]:
        with located("estimator.model"):
            if any(path[1] in ("disturbance", "weights") for path, _ in changes):
                raise ScenarioError("a filter has no belief about `disturbance` or `weights`", "Set it in [plant].")
            table = apply_edits(parsed.document, changes)["plant"]
            plant = kinds.build("plant", table, _context(table, parsed.context.inputs))
        model = _dynamics(plant.for_sensors(placed), nodes, step, "estimator.model")
        if model.discrete and parsed.continuous_time:
            raise ScenarioError("a discrete model must state its step", 'Add, say, `step = "10 ms"`.', key="step")
        if len(model.states) != len(truth.states):
            problem = f"it has {len(model.states)} states, and the plant {len(truth.states)}"
            raise ScenarioError(problem, "Give the model the plant's states.", key="estimator.model")

    names = {"*": 0} | {sensor.group: 1 for sensor in resolved} | {sensor.name: 2 for sensor in resolved}
    noises = [(path, value) for path, value in edits if path[0] == "sensors"]
    for path, value in sorted(noises, key=lambda edit: names.get("".join(edit[0][1:2]), 0)):
        with located(join("estimator", "model", *path)):
            if len(path) != 3 or path[2] != "R":
                raise ScenarioError(f"{shown(value)} is not a sensor's `R`", "Write `sensors.NAME.R = ...`.")
            if path[1] not in names:
                raise ScenarioError(f"there is no sensor {path[1]!r}", suggest(path[1], names))
            R = matrices.as_array(value, parsed.context)
            for i, sensor in enumerate(resolved):
                if path[1] in ("*", sensor.group, sensor.name):
                    resolved[i] = replace(sensor, believed_R=matrices.covariance(R, sensor.outputs, ""))
    return model if model.disturbance is None else replace(model, disturbance=None), resolved


def _belief(path: KeyPath) -> KeyPath:
    """`R` alone is that of every sensor, and a key of the plant may be written with `plant.` before it."""
    if path == ("R",):
        return ("sensors", "*", "R")
    return path[1:] if path[0] == "plant" and len(path) > 1 else path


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
        if (to := nodes.node(traffic.to, key)) == node:
            raise ScenarioError(f"the traffic starts at {node!r} too, so it crosses no link", "Name another.", key=key)
        if nodes.is_star:
            nodes.graph.add_edges_from([(node, to), (to, node)])
        return traffic.model_copy(update={"node": node, "to": to})
    if node == nodes.sink or node not in nodes.reachable():
        raise ScenarioError(f"node {node!r} has no link towards the sink", "Name another, or give `to`.", key=key)
    return traffic.model_copy(update={"node": node})


def _outage(outage: OutageTable, key: str, nodes: Map) -> OutageTable:
    if outage.link is None:
        return outage.model_copy(update={"node": nodes.existing(str(outage.node), f"{key}.node")})
    a, b = (nodes.existing(node, f"{key}.link") for node in outage.link)
    if not (nodes.graph.has_edge(a, b) or nodes.graph.has_edge(b, a)):
        raise ScenarioError(f"no link joins {a!r} and {b!r}", suggest(b, nodes.graph[a]), key=f"{key}.link")
    return outage.model_copy(update={"link": (a, b)})
