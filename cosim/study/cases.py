"""A variant made ready to run: planned, and checked."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, cast

from cosim.engine.checks.heavy_tails import UnstableMode
from cosim.engine.checks.preflight import preflight
from cosim.engine.network_alone import measure
from cosim.engine.run import run
from cosim.planning.base import Infeasible, Planner, Proposal
from cosim.plant.recording.replay import is_certain
from cosim.routing.flows import COMMAND
from cosim.routing.layout import Layout
from cosim.scenario.scenario import Variant
from cosim.scenario.setup import Setup
from cosim.scenario.values.plain import plain
from cosim.study.results import Topology
from cosim.study.running.threads import one_blas_thread


@dataclass(frozen=True)
class Answer:
    """What a study keeps of a plan."""

    overrides: dict[str, Any] = field(default_factory=dict)
    planned_mse: float = math.nan
    warnings: list[str] = field(default_factory=list)
    infeasible: str = ""  # the reason, if it is
    planned_cost: float = math.nan

    @property
    def planned(self) -> tuple[float, float]:
        return self.planned_mse, self.planned_cost


@dataclass(frozen=True, eq=False)
class Case:
    variant: Variant  # as the scenario gives it
    answer: Answer
    setup: Setup | None = None  # with the plan applied, unless that is infeasible
    loads: dict[str, tuple[float, float]] = field(default_factory=dict)
    silence: dict[str, str] = field(default_factory=dict)
    topology: Topology | None = None
    warnings: list[str] = field(default_factory=list)
    unstable: list[UnstableMode] = field(default_factory=list)


def draws_nothing(variant: Variant) -> bool:
    """Whether every replication is sure to be the same."""
    return variant.networks is None and is_certain(variant.setup)


def propose(variant: Variant) -> Proposal:
    """What the variant's planner makes of it. Planners run no simulation themselves, so they are handed a way to."""
    with variant.origin.blamed(), one_blas_thread():
        return (
            cast(Planner, variant.planner)
            .measuring(measure)
            .plan_with(variant, lambda *which: run(*which).tables["sensors"])
        )


def solve(variant: Variant) -> Answer:
    """Run the variant's planner, if it has one. This raises `Infeasible`."""
    if variant.planner is None:
        return Answer()
    proposal = propose(variant)
    mse, cost = float(proposal.planned_mse), float(proposal.planned_cost)
    return Answer(plain(proposal.overrides), mse, list(proposal.warnings), planned_cost=cost)


def answer_or_reason(variant: Variant) -> Answer:
    try:
        return solve(variant)
    except Infeasible as error:
        return Answer(infeasible=f"{error.problem.rstrip('.')}. {error.mend}".rstrip())


def prepare(variant: Variant, answer: Answer) -> Case:
    if answer.infeasible:
        return Case(variant, answer)
    setup = variant.in_replication(0).override(answer.overrides).setup if answer.overrides else variant.setup
    with variant.origin.blamed():
        ahead = preflight(setup)
    added = [warning for warning in setup.warnings if warning not in variant.setup.warnings]
    warnings = [*answer.warnings, *added, *ahead.warnings]
    return Case(variant, answer, setup, ahead.loads, ahead.silence, topology_of(ahead.layout), warnings, ahead.unstable)


def on_all_networks(first: Case, others: Iterable[Case]) -> Case:
    """The first replication's case, with each further kind of warning, and the heaviest tails, of other networks."""
    warnings = {_kind(warning): warning for warning in (*first.variant.setup.warnings, *first.warnings)}
    known, unstable = len(warnings), list(first.unstable)
    for case in others:
        unstable += case.unstable[:1]
        for warning in (*case.variant.setup.warnings, *case.warnings):
            warnings.setdefault(_kind(warning), f"In some of the random networks: {warning}")
    unstable.sort(key=lambda mode: mode.tail_index)
    return replace(first, warnings=[*first.warnings, *list(warnings.values())[known:]], unstable=unstable)


def _kind(warning: str) -> str:
    """Its last words, which name neither nodes nor figures."""
    return " ".join(re.sub(r"'[^']*'|[\d.,%]+", "", warning).split()[-6:])


def topology_of(layout: Layout) -> Topology:
    graph, flows = layout.setup.graph, layout.flows
    return Topology(
        nodes=list(graph),
        positions={node: list(map(float, at)) for node, at in graph.nodes(data="position") if at is not None},
        links=[[link.source, link.target, link.channel] for link in layout.links.values()],
        sink=layout.setup.sink,
        sensors={sensor.name: sensor.node for sensor in layout.setup.sensors},
        routes={node: link.target for node, link in layout.exits.items()},
        hops=list(
            map(list, dict.fromkeys((link.source, link.target) for flow in flows for link in layout.route(flow)))
        ),
        estimators=list(dict.fromkeys(plant.node for plant in layout.setup.plants)),
        actuators=list(dict.fromkeys(flow.destination for flow in flows if flow.role == COMMAND)),
    )
