"""What the forecast of a loop's cost assumes, and the warnings where a scenario differs."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from cosim.control.controller import LinearController, loop_of
from cosim.network.acknowledgements import return_delay
from cosim.planning.loops.loop import Candidate
from cosim.planning.loops.solver import MOST_UNDER_WAY, Doubt
from cosim.routing.layout import Layout
from cosim.scenario.setup import Setup

_DOUBTS = {
    Doubt.POOLED: "A loop's delays repeat only over a long cycle, and the plan takes them as random and independent.",
    Doubt.COARSE: "A loop's delays spread over so many periods that the plan simplifies them. Check it by simulation.",
    Doubt.QUIET: "The plan assumes that a mode which has no noise, and neither grows nor decays, stays at zero.",
    Doubt.CROWDED: f"A loop has over {MOST_UNDER_WAY} packets under way at once, which is too many to forecast.",
}


def loop_caveats(
    layout: Layout, loops: Sequence[tuple[Setup, Candidate | None]], doubts: Collection[Doubt], *, queues: bool
) -> list[str]:
    """For each plant with a controller, and its candidate if its cost was forecast. `queues` have random delays."""
    notes = [note for setup, candidate in loops for note in _of_loop(layout, setup, candidate)]
    if queues and any(candidate for _, candidate in loops):
        notes.append("The plan assumes that a loop's delays are independent, but packets that queue delay each other.")
    return list(dict.fromkeys([*notes, *(text for doubt, text in _DOUBTS.items() if doubt in doubts)]))


def _of_loop(layout: Layout, setup: Setup, candidate: Candidate | None) -> Iterator[str]:
    loop, plant = loop_of(setup), setup.dynamics
    kind = loop.kind
    if candidate is None:
        why = (
            "The objective is an error"
            if isinstance(kind, LinearController)
            else f"A {kind.kind!r} controller is not linear"
        )
        yield f"{why}, so the plan counts the commands' load but leaves out the loop's cost."
        return
    if kind.trigger.kind != "periodic":
        yield f"The plan assumes that every command is sent, but the controller's trigger is {kind.trigger.kind!r}."
    if any(np.isfinite([each.low, each.high]).any() for each in loop.actuators):
        yield "The plan assumes that no input reaches its actuator's `limits`."
    if kind.inputs == "acknowledged":
        stated, flows = layout.setup.network.acknowledgements.loss, layout.command_flows[setup.only.name]
        is_lossy = any(layout.delivery(flow) < 1 for flow in flows) if stated is None else stated > 0
        timing, runs = candidate.traffic.timing, candidate.traffic.runs
        is_on_time = all(
            delay.delivery == 1 and (abs(delay.values - assumed) <= 1).all()
            for _, delays in runs
            for delay, assumed in zip(delays, timing.assumed, strict=True)
        )
        if is_lossy or (not is_on_time and any(return_delay(layout, flow) for flow in flows)):
            yield "The plan assumes that the actuators' acknowledgements are instant and never lost."
    changes = (steps.times[-1] for steps in (plant.setpoint, plant.u, plant.disturbance) if steps)
    rest = plant.setpoint.values[-1] if plant.setpoint else 0
    if any(time > setup.warmup for time in changes) or (not setup.warmup and np.any(plant.x0 != rest)):
        yield (
            "The plan is for the steady state at the last setpoint and inputs, and a run also pays for getting there. "
            "Let `warmup` end after that to compare them."
        )
