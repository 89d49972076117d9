"""What a loop tells those who schedule its samples: what an error costs, and what the input does."""

from collections.abc import Callable

import numpy as np

from cosim.control import design
from cosim.control.controller import loop_of
from cosim.control.plant.inputs import CommandLog, Commands
from cosim.control.plant.motion import Motion, believed_motion, drive_of
from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats
from cosim.numerics.jit.binding import Binding
from cosim.numerics.jit.compiled import kernel
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND


def weighed_by_cost(setup: Setup) -> Setup:
    """One plant's setup, with the `error_weights` of its cost if it has a controller."""
    if setup.only.controller is None:
        return setup
    return setup.with_plant(cost_weights=setup.derived(_cost_weights)).sharing(setup)


def _cost_weights(setup: Setup) -> Floats:
    """The optimal regulator's `Gamma`, for a unit of time, whatever the controller. Without one, the state's cost."""
    model, period = setup.model, setup.control_period
    try:
        Gamma = design.lqr(model, period, setup.step, loop_of(setup).driven).Gamma
    except ScenarioError:
        return np.array(model.costs[0])
    return Gamma / (period / (setup.step if model.discrete else SECOND)) if Gamma.any() else np.array(model.costs[0])


class Drives:
    """Writes what the commands of a log add to the state in each tick, to a ring of ticks."""

    def __init__(self, setup: Setup, log: CommandLog) -> None:
        self._setup, self._log, self._binding = setup, log, Binding(fill_drives, 3)
        self._bound: tuple[object, object] = None, None
        self._fill: Callable[[int, int, int], None]

    def __call__(self, ring: Floats, start: int, stop: int) -> None:
        if self._log.commands is not self._bound[0] or ring is not self._bound[1]:
            self._bound = self._log.commands, ring
            self._fill = self._binding(believed_motion(self._setup), self._log.commands, ring)
        self._fill(0, start, stop)


@kernel
def fill_drives(motion: Motion, commands: Commands, drives: Floats, origin: int, start: int, stop: int) -> None:
    """The tick `origin` has the first row."""
    for tick in range(start, stop):
        drive_of(motion, commands, tick)
        for i in range(drives.shape[1]):
            drives[(tick - origin) % len(drives), i] = motion.z[i]
