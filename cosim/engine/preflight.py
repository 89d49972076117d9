"""What can be known about a setup before it runs."""

from dataclasses import dataclass

import numpy as np

from cosim.engine.coarseness import crowded_phases
from cosim.engine.tails import UnstableMode, tail_of, unstable_modes
from cosim.errors import located
from cosim.numerics.modes import undetectable_modes
from cosim.routing.layout import Layout
from cosim.scenario.setup import Setup

OVERLOADED = "is overloaded"  # A study knows that warning by these words, and does not repeat it after the runs.


@dataclass(frozen=True)
class Preflight:
    layout: Layout
    loads: dict[str, tuple[float, float]]  # by channel: with event triggers silent, and with them sending all they can
    undetectable: list[str]  # a phrase for each mode that no sensor sees
    silence: dict[str, str]  # by sensor with an event trigger: the rule that its silence gets
    warnings: list[str]
    unstable: list[UnstableMode]


def preflight(setup: Setup) -> Preflight:
    """Raise `ScenarioError` for a setup that cannot run, and say what to expect of one that can."""
    layout = Layout(setup)
    warnings = layout.check() + crowded_phases(layout)
    with located("estimator"):
        silence = setup.estimator.silence_rules(layout)
    most = layout.offered_loads()
    known = all(flow.rate_is_known for flow in layout.flows)
    least = most if known else Layout(setup, assume_silent=True).offered_loads()
    loads = {name: (least.get(name, 0.0), load) for name, load in most.items()}
    warnings += [
        f"Channel {name!r} {OVERLOADED}: it is offered {load:.0%} of its capacity, so its queues will fill."
        for name, (load, _) in loads.items()
        if load > 1 + 1e-9
    ]
    undetectable = _undetectable(layout)
    if undetectable:
        more = f", nor {len(undetectable) - 2} more" if len(undetectable) > 2 else ""
        warnings.append(f"No sensor sees {' or '.join(undetectable[:2])}{more}, so that error does not settle.")
    unstable = unstable_modes(layout)
    if tail := tail_of(unstable):
        warnings.append(tail[1])
    return Preflight(layout, loads, undetectable, silence, warnings, unstable)


def _undetectable(layout: Layout) -> list[str]:
    plant, sensors = layout.setup.dynamics, layout.setup.sensors
    rows = [sensor.C for sensor, flow in zip(sensors, layout.flows, strict=False) if flow.rate]
    C = np.vstack([np.zeros((1, len(plant.states))), *{id(C): C for C in rows}.values()])
    return [mode.describe(plant.states) for mode in undetectable_modes(plant.A, C, discrete=plant.discrete)]
