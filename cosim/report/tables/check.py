"""What a scenario resolves to, in a few short tables, however large it is."""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

from cosim.engine.checks.preflight import Preflight, preflight
from cosim.errors import ScenarioError
from cosim.report.text import NOTHING, Grid, counted, listed, percent, quantity, setting
from cosim.routing.flows import ACKNOWLEDGEMENT, COMMAND, SAMPLE, TRAFFIC, Flow
from cosim.routing.layout import Layout
from cosim.scenario.loop_tables import Actuator, ControllerSetup
from cosim.scenario.scenario import Scenario, Variant
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND, show_time
from cosim.study.notices import without_figures

_ROLES = {TRAFFIC: " (traffic)", COMMAND: " (commands)", ACKNOWLEDGEMENT: " (acknowledgements)"}
_MOST_ROUTES = 10
_MOST_HOPS = 6
_MOST_VARIANTS = 40
_MOST_CHANNELS = 5
_MOST_WARNINGS = 12


@dataclass(frozen=True)
class Checked:
    variant: Variant
    found: Preflight | None  # None where only its plan can make it feasible

    @property
    def point(self) -> str:
        return ", ".join(
            f"{key} = {setting(value if isinstance(value, str) else self.variant.point[key])}"
            for key, value in self.variant.spelled_point.items()
        )

    @property
    def name(self) -> str:
        return self.variant.policy + (f" at {self.point}" if self.point else "")


def examine(variant: Variant) -> Checked:
    try:
        with variant.origin.blamed():
            return Checked(variant, preflight(variant.setup))
    except ScenarioError:
        if variant.planner is None:
            raise
        return Checked(variant, None)


def _step(setup: Setup) -> str:
    if setup.continuous_time:
        return f"none: continuous time (noise_step {show_time(setup.noise_step)})"
    return f"{show_time(setup.step)} ({counted(setup.ticks, 'tick')})"


def overview(scenario: Scenario, checked: list[Checked]) -> Grid:
    setup = max((each.variant.setup for each in checked), key=lambda setup: len(setup.plants))
    steps = list(dict.fromkeys(_step(each.variant.setup) for each in checked))
    policies = list(dict.fromkeys(each.variant.policy for each in checked))
    links = setup.graph.to_undirected(as_view=True).number_of_edges()
    warmup = f", of which {show_time(setup.warmup)} warm-up" if setup.warmup else ""
    runs = counted(len(checked) * scenario.replications, "run")
    rows = [
        ["duration", show_time(setup.duration) + warmup],
        ["step", listed(steps, 3)],
        *_labelled("plants" if setup.plants[1:] else "plant", _plants(setup, checked)),
        *_labelled("estimators", _estimators(setup)),
        ["sensors", f"{len(setup.sensors):,}: {_groups(each.group for each in setup.sensors)}"],
        *_labelled("controllers", _controllers(setup)),
        *_labelled("actuators", _actuators(setup)),
        ["network", f"{counted(len(setup.graph), 'node')}, {counted(links, 'link')}, sink {setup.sink}"],
        ["channels", listed([f"{name} ({_channel(channel)})" for name, channel in setup.channels.items()])],
        ["policies", listed(policies, 6)],
        ["study", f"{runs}, in {counted(scenario.replications, 'replication')}"],
    ]
    rows += _labelled("silence", _silence(checked)) + _labelled("undetectable", _undetectable(checked))
    return Grid(["", ""], rows, left=2, notes=[note for note in setup.notes if note not in scenario.warnings])


def _labelled(label: str, phrases: list[str]) -> list[list[str]]:
    shown = phrases if len(phrases) <= 6 else [*phrases[:5], f"and {len(phrases) - 5:,} more"]
    return [[label * (not index), phrase] for index, phrase in enumerate(shown)]


def _groups(names: Iterable[str]) -> str:
    return listed([f"{name} × {count:,}" if count > 1 else name for name, count in Counter(names).items()])


def _plants(setup: Setup, checked: list[Checked]) -> list[str]:
    """A line for each table of plants, with the counts that the policies and the sweep give it."""
    counts = [Counter(plant.group for plant in each.variant.setup.plants) for each in checked]
    phrases = []
    for group, plant in {plant.group: plant for plant in setup.plants}.items():
        states, (least, most) = plant.dynamics.states, (end(each[group] for each in counts) for end in (min, max))
        copies = f" × {least:,}{f' to {most:,}' * (most > least)}" * (most > 1)
        name = "" if group == "plant" and not copies else f"{group}{copies}: "
        phrases.append(f"{name}{plant.kind.kind}, {counted(len(states), 'state')}: {listed(states)}")
    return phrases


def _estimators(setup: Setup) -> list[str]:
    """Where they are, unless that is the sink."""
    nodes = Counter(plant.node for plant in setup.plants)
    if set(nodes) == {setup.sink}:
        return []
    if len(setup.plants) <= 4:
        return [listed([f"{f'{plant.name} ' * (len(setup.plants) > 1)}at {plant.node}" for plant in setup.plants])]
    return [f"at {counted(len(nodes), 'node')}: {listed(list(nodes))}"]


def _alike(described: Iterable[tuple[str, str]]) -> list[str]:
    """From names and what is said of each: one line for all those of which the same is said."""
    names: dict[str, list[str]] = {}
    for name, text in described:
        names.setdefault(text, []).append(name)
    return [f"{first}{f' and {len(rest):,} alike' * bool(rest)}: {text}" for text, (first, *rest) in names.items()]


def _controllers(setup: Setup) -> list[str]:
    def described(loop: ControllerSetup) -> str:
        when = f"every {show_time(loop.period)}" if loop.period else "on each arrival"
        sequence = f", {loop.kind.sequence} inputs in a command" * (loop.kind.sequence > 1)
        trigger = f", sent by {loop.kind.trigger.kind}" * (loop.kind.trigger.kind != "periodic")
        return f"{loop.kind.kind}, {when}{sequence}{trigger}, {loop.kind.inputs} inputs"

    return _alike((plant.controller.name, described(plant.controller)) for plant in setup.plants if plant.controller)


def _actuators(setup: Setup) -> list[str]:
    def described(actuator: Actuator) -> str:
        limits = (f"{low:g} to {high:g}" for low, high in zip(actuator.low, actuator.high, strict=True))
        limited = f", limited to {listed(list(dict.fromkeys(limits)))}" * bool(actuator.table.limits)
        inputs = f"input{'s' * (len(actuator.inputs) > 1)} {listed(list(map(str, actuator.inputs)))}"
        return f"{inputs}, {actuator.table.bits} bits{limited}, fallback {actuator.table.fallback}"

    loops = [plant.controller for plant in setup.plants if plant.controller]
    stated = [actuator for loop in loops for actuator in loop.actuators if actuator.key != loop.key]
    return _alike((each.name, described(each)) for each in stated) or ["none, so commands act at once"] * bool(loops)


def _channel(channel: object) -> str:
    kind, bitrate = getattr(channel, "kind", ""), getattr(channel, "bitrate", None)
    return f"{kind}, {quantity(bitrate, 'bitrate', 6)}" if bitrate else kind


def _silence(checked: list[Checked]) -> list[str]:
    most: dict[tuple[str, str], int] = {}
    for each in checked:
        for rule, count in Counter(each.found.silence.values() if each.found else ()).items():
            most[each.variant.policy, rule] = max(count, most.get((each.variant.policy, rule), 0))
    return [f"{policy}: {rule}, for {counted(count, 'sensor')}" for (policy, rule), count in most.items()]


def _undetectable(checked: list[Checked]) -> list[str]:
    policies: dict[str, dict[str, None]] = {}
    for each in checked:
        for mode in each.found.undetectable if each.found else ():
            policies.setdefault(mode, {})[each.variant.policy] = None
    return [f"{mode}, in {listed(list(names))}" for mode, names in policies.items()] or ["no mode"]


def routes(layout: Layout, policy: str) -> Grid:
    """Each flow's way to its destination. Of many, the longest, with one row for copies that fare alike."""
    flows, notes = layout.flows, []
    alike: dict[Hashable, list[Flow]] = {}
    for flow in flows:
        likeness = flow.role, flow.key, *_journey(layout, flow)
        alike.setdefault(likeness if len(flows) > _MOST_ROUTES else flow, []).append(flow)
    groups = list(alike.values())
    if len(flows) > _MOST_ROUTES:
        mean = sum(len(layout.route(flow)) for flow in flows) / len(flows)
        which = "These are the longest of" if len(groups) > _MOST_ROUTES else "There are"
        notes = [f"{which} {len(flows):,} routes, with {mean:.3g} {'hop' if mean == 1 else 'hops'} on average."]
        groups = sorted(groups, key=lambda group: -len(layout.route(group[0])))[:_MOST_ROUTES]
    rows = []
    for flow, *others in groups:
        nodes = [flow.node, *(link.target for link in layout.route(flow))]
        nodes = nodes if len(nodes) <= _MOST_HOPS else [*nodes[:3], "…", *nodes[-2:]]
        name = flow.name + f" and {len(others):,} alike" * bool(others) + _ROLES.get(flow.role, "")
        rows.append([name, " → ".join(nodes), *_journey(layout, flow)])
    notes += ["Transit is airtime and propagation, without waiting. Delivery counts only losses on the air."]
    headers = [
        "sensor" if all(flow.role == SAMPLE for flow in flows) else "flow",
        "route",
        "hops",
        "transit",
        "delivery",
    ]
    return Grid(headers, rows, f"Routes of {policy}", left=2, optional=["transit", "hops"], notes=notes)


def _journey(layout: Layout, flow: Flow) -> list[str]:
    """Its hops, transit and delivery."""
    links = layout.route(flow)
    transit = sum(link.mean_delay + link.airtime(flow.bits) for link in links) / SECOND
    return [str(len(links)), quantity(transit, "time"), percent(layout.delivery(flow))]


def loads(checked: list[Checked]) -> Grid:
    """The load offered to the busiest channels; of many sweep points, the heaviest."""
    offered = [each.found.loads if each.found else {} for each in checked]
    peaks: dict[str, float] = {}
    for name, (_, most) in (item for each in offered for item in each.items()):
        peaks[name] = max(peaks.get(name, 0), most)
    channels = [name for name in peaks if name in sorted(peaks, key=lambda each: -peaks[each])[:_MOST_CHANNELS]]
    heaviest = sorted(range(len(checked)), key=lambda i: -max((most for _, most in offered[i].values()), default=0))
    swept, rows = any(each.point for each in checked), []
    for index in sorted(heaviest[:_MOST_VARIANTS]):
        each = checked[index]
        name = each.variant.policy + (" (before its plan)" if each.variant.planner else "")
        rows.append([name, *[each.point] * swept, *(_load(offered[index].get(channel)) for channel in channels)])
    notes = []
    if any(least != most for each in offered for least, most in each.values()):
        notes.append("A range runs from event triggers that stay silent to those that send all they can.")
    if len(checked) > _MOST_VARIANTS:
        notes.append(f"These are the heaviest {_MOST_VARIANTS} of {len(checked):,}.")
    if len(peaks) > len(channels):
        notes.append(f"These are the busiest {len(channels)} of {len(peaks):,} channels.")
    headers = ["policy", *["sweep point"] * swept, *channels]
    return Grid(headers, rows, "Offered load, as a share of capacity", left=1 + swept, notes=notes)


def _load(bounds: tuple[float, float] | None) -> str:
    if bounds is None:
        return NOTHING
    return ("overloaded: " if bounds[0] > 1 + 1e-9 else "") + " to ".join(dict.fromkeys(map(percent, bounds)))


def cautions(checked: list[Checked]) -> list[str]:
    """Each warning once, with where it applies if that is not everywhere. A policy's first of a kind is quoted."""

    def where(names: list[str]) -> str:
        return names[0] + (f" (and {len(names) - 1:,} more)" if len(names) > 1 else "")

    places: dict[str, list[str]] = {}
    quoted: dict[tuple[str, str], str] = {}
    for each in checked:
        for text in each.found.warnings if each.found else ():
            first = quoted.setdefault((each.variant.policy, without_figures(text)), text)
            places.setdefault(first, []).append(each.name + (" before its plan" if each.variant.planner else ""))
    everywhere = [text for text in places if all(each.found and text in each.found.warnings for each in checked)]
    lines = [text if text in everywhere else f"{where(names)}: {text}" for text, names in places.items()]
    return lines if len(lines) <= _MOST_WARNINGS else [*lines[:_MOST_WARNINGS], f"{len(lines) - _MOST_WARNINGS} more."]
