"""Resolving `[sensors]` into single sensors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from cosim.errors import ScenarioError, located, suggest
from cosim.numerics.arrays import Floats
from cosim.scenario.clocks import sampling_clock
from cosim.scenario.dynamics import Dynamics
from cosim.scenario.overrides.application import Document, member_table
from cosim.scenario.resolving.graph import Map, some
from cosim.scenario.resolving.plants import Copy, Plants, require_distinct
from cosim.scenario.setup import PlantKind, PlantSetup, Sensor
from cosim.scenario.tables import ScenarioTable, SensorTable
from cosim.scenario.values import limits, matrices
from cosim.scenario.values.fields import per_output, show_time
from cosim.scenario.values.keys import join
from cosim.scenario.values.settings import parse


@dataclass(frozen=True)
class Placed:
    """A sensor that has its name and its node, before the plant is known."""

    name: str
    group: str
    plant: str
    node: str
    destination: str
    table: SensorTable

    @property
    def key(self) -> str:
        return join("sensors", self.name if self.name in self.table.members else self.group)


def member_tables(tables: ScenarioTable, document: Document, plants: Plants) -> dict[str, SensorTable]:
    """The tables of the members that differ from their groups, by name."""
    found = {}
    for group, table in tables.sensors.items():
        for name, changes in table.members.items():
            with located(join("sensors", name)):
                if "count" in changes or not isinstance(changes.get("node", ""), str | int):
                    raise ScenarioError("one member cannot become a group", "Set this on the group.")
                if "plant" in changes:
                    raise ScenarioError("a member has its group's plant", "Give it a table of its own.", key="plant")
                merged = {**member_table("sensors", document["sensors"][group], changes), "members": {name: changes}}
                found[name] = parse(SensorTable, merged, plants.context_for(merged))
    return found


def place(tables: ScenarioTable, members: dict[str, SensorTable], plants: Plants, nodes: Map) -> list[Placed]:
    placed: list[Placed] = []
    for group, table in tables.sensors.items():
        names: dict[str, tuple[str, Copy]] = {}
        with located(join("sensors", group)):
            for stem, copy in plants.owners(group, table.plant).items():
                room = limits.SENSORS - len(placed) - len(names)
                names |= {name: (node, copy) for name, node in _expand(stem, table, copy, nodes, room).items()}
        for name in table.members.keys() - names.keys():
            problem = f"{group!r} has no member {name!r}"
            raise ScenarioError(problem, suggest(name, names), key=join("sensors", name))
        node_key = join("sensors", group, "node")
        for name, (node, copy) in names.items():
            if "node" in table.members.get(name, ()):
                node = copy.node(str(members[name].node))
            elif table.node is None and not nodes.is_star and node not in nodes.graph:
                mend = f"Say where it sits with `node`. {suggest(node, nodes.graph)}"
                raise ScenarioError(f"there is no node {node!r}", mend, key=join("sensors", group))
            destination, own = nodes.estimators[copy.name], members[name] if name in table.members else table
            placed.append(Placed(name, group, copy.name, nodes.node(node, node_key, destination), destination, own))
    require_distinct([each.name for each in placed], "sensors")
    return placed


def _expand(stem: str, table: SensorTable, copy: Copy, nodes: Map, room: int) -> dict[str, str]:
    """The node of each sensor that a table makes for one plant, by name."""
    if table.node == "*" or isinstance(table.node, tuple):
        listed = nodes.others() if table.node == "*" else [copy.node(node) for node in table.node]
        if not listed or len(set(listed)) < len(listed):
            problem = f"{table.node!r} names {'a node twice' if listed else 'no node'}"
            raise ScenarioError(
                problem, 'List the nodes, each once; "*" needs a topology, links or positions.', key="node"
            )
        names: dict[str, str | None] = {f"{stem}_{node}": node for node in listed}
    else:
        names = {stem: table.node and copy.node(table.node)}
    total = limits.SENSORS - room + len(names) * (table.count or 1)
    limits.require(total, limits.SENSORS, "sensors", "Use fewer.", key="count" if table.count else "node")
    if table.count is not None:
        names = {f"{name}_{i}": node for name, node in names.items() for i in range(table.count)}
    return {name: name if node is None else node for name, node in names.items()}


def keep_reachable(placed: list[Placed], nodes: Map, warnings: list[str]) -> list[Placed]:
    cut_off = [each for each in placed if not nodes.reaches(each.node, each.destination)]
    if not cut_off:
        return placed
    to_sink = all(each.destination == nodes.sink for each in cut_off)
    if nodes.network.unreachable == "error" or len(cut_off) == len(placed):
        first = cut_off[0]
        problem = f"node {first.node!r} has no route to {'the sink' if to_sink else 'its estimator at'}"
        skip = ', or set `network.unreachable = "skip"`' if len(cut_off) < len(placed) else ""
        raise ScenarioError(f"{problem} {first.destination!r}", f"Add a link{skip}.", key=f"{first.key}.node")
    where = "the sink" if to_sink else "an estimator"
    warnings.append(f"{some([each.name for each in cut_off])} left out, with no route to {where}.")
    return [each for each in placed if nodes.reaches(each.node, each.destination)]


def resolve(
    placed: list[Placed], plants: Mapping[str, PlantSetup], step: Fraction | None, warnings: list[str]
) -> list[Sensor]:
    """With no `step`, samples may fall at any nanosecond."""
    sensors = []
    templates: dict[tuple[int, int], Sensor] = {}  # Members that share a table and its outputs are checked once.
    for each in placed:
        table, plant = each.table, plants[each.plant]
        if (template := templates.get(shared := (id(table), id(plant.dynamics)))) is None:
            with located(each.key):
                template = _sensor(each, plant.kind, plant.dynamics, step)
            if table.C is not None or table.measures is not None:
                templates[shared] = template
            if table.range is None and table.bits < 8:
                warnings.append(f"{each.key}: with no `range` nothing is rounded, so {table.bits} bits cost nothing.")
        sensors.append(
            replace(template, name=each.name, plant=each.plant, node=each.node, destination=each.destination)
        )
    return stagger(sensors, [each.table.phase == "staggered" for each in placed], round(step or 1))


def _sensor(each: Placed, plant: PlantKind, dynamics: Dynamics, step: Fraction | None) -> Sensor:
    table = each.table
    C = _outputs(each, plant, dynamics)
    R = matrices.covariance(table.R, len(C), "R")
    period, phase = table.period, table.phase if isinstance(table.phase, int) else 0
    if step:
        period, phase = Fraction(on_ticks(period, step, plant, "period")), on_ticks(phase, step, plant, "phase")
    if table.range is not None and 0 in table.range:
        raise ScenarioError("0 leaves the quantizer no levels", "Give the largest value to be sent.", key="range")
    sensor = Sensor(
        name=each.name,
        group=each.group,
        plant=each.plant,
        node=each.node,
        destination=each.destination,
        C=C,
        R=R,
        believed_R=R,
        period=round(period),
        period_excess=float(period - round(period)),
        phase=phase,
        clock=sampling_clock(table.drift, table.jitter, table.period, round(step) if step else None),
        random_phase=table.phase == "random",
        spread=isinstance(table.phase, str),
        bits=table.bits,
        range=None if table.range is None else matrices.frozen(per_output(table.range, len(C), "range")),
        clips=table.overflow == "clip",
        processing_delay=table.processing_delay,
        priority=table.priority,
        deadline=table.deadline,
        trigger=table.trigger,
        columns=table.columns or (),
    )
    plant.check_sensor(sensor)
    with located("trigger"):
        table.trigger.check(sensor)
    return sensor


def on_ticks(time: Fraction | int, step: Fraction, plant: PlantKind, key: str) -> int:
    """The same number of ticks, once the step has been rounded to the nanosecond."""
    if time % step == 0:
        return time // step * round(step)
    if round(time) % round(step) == 0:
        return round(time)
    nearest = dict.fromkeys(show_time(ticks * step) for ticks in (max(time // step, 1), time // step + 1))
    other = ", or leave `step` out" if plant.is_continuous() else ""
    problem = f"{show_time(time)} is not a multiple of the step, {show_time(step)}"
    raise ScenarioError(problem, f"Use {' or '.join(nearest)}{other}.", key=key)


def _outputs(each: Placed, plant: PlantKind, dynamics: Dynamics) -> Floats:
    table, states = each.table, dynamics.states
    if table.C is not None and table.measures is not None:
        raise ScenarioError("both `C` and `measures` are given", "Keep one of them.")
    if table.C is not None:
        C = np.atleast_2d(table.C)
        if C.shape[1] != len(states):
            mend = f"Give rows of {len(states)} numbers, one for each state."
            raise ScenarioError(matrices.describe(table.C), mend, key="C")
        limits.require(len(C), limits.STATES, "outputs", "Use fewer.", key="C")
        return C
    measured = table.measures if table.measures is not None else plant.measured_by_default(each.node, table, dynamics)
    if not measured:
        raise ScenarioError("it measures nothing", "Give `C`, or name states in `measures`.", key="C")
    C = np.zeros((len(measured), len(states)))
    for row, name in enumerate(measured):
        if name not in states:
            raise ScenarioError(f"there is no state {name!r}", suggest(name, states), key="measures")
        C[row, states.index(name)] = 1
    return matrices.frozen(C)


def stagger(sensors: list[Sensor], staggered: list[bool], grid: int) -> list[Sensor]:
    """Spread the staggered sensors of each period evenly over it, on multiples of `grid`."""
    peers: dict[int, list[int]] = {}
    for i in np.flatnonzero(staggered).tolist():
        peers.setdefault(sensors[i].period, []).append(i)
    for period, indices in peers.items():
        for turn, i in enumerate(indices):
            sensors[i] = replace(sensors[i], phase=turn * (period // grid) // len(indices) * grid)
    return sensors
