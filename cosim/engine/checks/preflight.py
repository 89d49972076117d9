"""What can be known about a setup before it runs."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import compress

import numpy as np

from cosim.engine.checks.coarseness import crowded_phases
from cosim.engine.checks.heavy_tails import UnstableMode, tail_of, unstable_modes
from cosim.errors import located
from cosim.numerics.balance import Mask
from cosim.numerics.modes import undetectable_modes
from cosim.routing.layout import Layout
from cosim.scenario.parts import parts_of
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
    silence: dict[str, str] = {}
    for alone, _ in setup.by_plant:
        with located(alone.only.estimator_key):
            silence |= alone.estimator.silence_rules(alone, layout)
    most = layout.offered_loads()
    known = all(flow.rate_is_known for flow in layout.flows)
    least = most if known else Layout(setup, assume_silent=True).offered_loads()
    loads = {name: (least.get(name, 0.0), load) for name, load in most.items()}
    warnings += [
        f"Channel {name!r} {OVERLOADED}: it is offered {load:.0%} of its capacity, so not all will get through."
        for name, (load, _) in loads.items()
        if load > 1 + 1e-9 and not layout.picks_samples(name)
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
    found: dict[Hashable, list[str]] = {}
    phrases = []
    for whole, sensors in layout.setup.by_plant:
        sending = np.array([layout.flows[index].rate > 0 for index in sensors], dtype=bool)
        if (key := (whole.likeness, sending.tobytes())) not in found:
            found[key] = [phrase for part in parts_of(whole) for phrase in _unseen(part.setup, sending[part.sensors])]
        phrases += [whole.only.owning(phrase) for phrase in found[key]]
    return phrases


def _unseen(setup: Setup, sending: Mask) -> list[str]:
    plant, rows = setup.dynamics, [sensor.C for sensor in compress(setup.sensors, sending)]
    C = np.vstack([np.zeros((1, len(plant.states))), *{id(C): C for C in rows}.values()])
    return [mode.describe(plant.states) for mode in undetectable_modes(plant.A, C, discrete=plant.discrete)]
