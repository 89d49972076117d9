"""Where the origin must lie, for a state that is so large that rounding would swamp its noise."""

import math
from dataclasses import replace

import numpy as np

from cosim.errors import SimulationError
from cosim.numerics.arrays import Floats
from cosim.numerics.discretize import repeat
from cosim.plant.inputs import Drive
from cosim.scenario.dynamics import Dynamics, Steps
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND

# How many times its noise a state may be. At 1e14, rounding adds a ten-thousandth to the error.
_MOVE_ABOVE = 1e9
_STOP_ABOVE = 1e14


def framed(setup: Setup) -> tuple[Setup, bool]:
    """Move the origin to `x0` if that helps, and say whether it must also follow the state from there."""
    moved, follows = setup.derived(_frame)
    if moved is None:
        return setup, follows
    return setup.with_plant(dynamics=moved.dynamics, model=moved.model).sharing(moved), follows


def _frame(setup: Setup) -> tuple[Setup | None, bool]:
    size, chosen = _largest(setup), None
    if size < _MOVE_ABOVE or any(sensor.range is not None for sensor in setup.sensors):
        return None, False
    triggers, estimator = [sensor.trigger for sensor in setup.sensors], setup.estimator
    follows = (
        all(trigger.follows_origin() for trigger in triggers)
        and estimator.follows_origin()
        and np.array_equal(setup.dynamics.A, setup.model.A)
    )
    if setup.dynamics.x0.any() and not any(each.reads_levels for each in (*triggers, estimator)):
        origin = setup.dynamics.x0
        moved = setup.with_plant(dynamics=_moved(setup.dynamics, origin), model=_moved(setup.model, origin))
        if (smaller := _largest(moved)) < size or follows:
            chosen, size = moved, smaller
    return chosen, follows and not size < _MOVE_ABOVE


def _moved(plant: Dynamics, origin: Floats) -> Dynamics:
    """The dynamics of ``x - origin``, which have one more input, and that constant."""
    pull = (plant.A - plant.discrete * np.eye(len(origin))) @ origin
    u = plant.u or Steps((0,), np.zeros((1, plant.B.shape[1])))
    if u.times[0] > 0:
        u = Steps((0, *u.times), np.pad(u.values, ((1, 0), (0, 0))))

    def widened(steps: Steps, value: float) -> Steps:
        return replace(steps, values=np.pad(steps.values, ((0, 0), (0, 1)), constant_values=value))

    disturbance = plant.disturbance and widened(plant.disturbance, 0)
    return replace(
        plant, B=np.column_stack([plant.B, pull]), x0=plant.x0 - origin, u=widened(u, 1), disturbance=disturbance
    )


def _largest(setup: Setup) -> float:
    """About the most times its noise that any state will be, from its size at the start and at the end."""
    plant = setup.dynamics
    with np.errstate(over="ignore", invalid="ignore"):
        F, Q = repeat(*plant.transition(setup.step), setup.ticks)
        size = np.sqrt(np.abs(np.diag(F @ plant.P0 @ F.T + Q))) + np.abs(F @ plant.x0) + np.abs(plant.x0)
        for steps in filter(None, (plant.u, plant.disturbance)):
            size += Drive(plant, steps, setup.step).reach(setup.ticks)
        return float(np.nan_to_num(size / setup.derived(noise_scales), nan=np.inf).max())


def noise_scales(setup: Setup) -> Floats:
    """For each state, a size that its error will not fall far below: vast if no noise bears on it."""
    kinds = {(id(each.C), id(each.R), each.bits): each for each in setup.sensors}.values()
    noises = np.concatenate([[], *((s.believed_R if s.range is None else s.filter_R).diagonal() for s in kinds)])
    rows = np.vstack([setup.dynamics.A[:0], *(each.C for each in kinds)])
    with np.errstate(divide="ignore", invalid="ignore"):
        sensing = np.fmin.reduce(noises[:, None] / rows**2, initial=np.inf)
    seen = np.isfinite(sensing)
    variances = np.maximum(setup.dynamics.reach(setup.step), np.where(seen, sensing, 0))
    variances = np.where(seen & (variances == 0), np.diag(setup.dynamics.P0), variances)
    scales = np.sqrt(variances)
    if not seen.all():  # These also gather the errors of the states that drive them.
        with np.errstate(over="ignore", invalid="ignore"):
            F = np.linalg.matrix_power(setup.dynamics.transition(setup.step)[0], math.isqrt(setup.ticks))
            scales = np.where(seen, scales, np.fmax(scales, (np.abs(F) * scales).max(axis=1)))
    return np.where((scales > 0) & np.isfinite(scales), scales, 1e150)


class PrecisionGuard:
    """Stops a run in which rounding would pass for error."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._limits = np.minimum(_STOP_ABOVE * setup.derived(noise_scales), 1e150)

    def check(self, path: Floats, start: int) -> None:
        setup = self._setup
        if np.abs(path).max() <= self._limits.min():
            return
        # A start far away does no harm if it is over within the warm-up.
        counted = np.arange(start, start + len(path))[:, None] >= setup.first_tick
        for tick, state in np.argwhere(~(np.abs(path) <= np.where(counted, self._limits, 1e150)))[:1]:
            raise SimulationError(
                f"State {setup.only.owning(repr(setup.dynamics.states[state]))} passes {self._limits[state]:.2g} at "
                f"{(start + tick) * setup.step / SECOND:g} s, where rounding would swamp the error. A run can follow "
                "so large a state only if no trigger or quantizer reads absolute values, the filter knows `A`, and "
                "late packets are not taken as fresh. Shorten `duration` if the plant is unstable, measure from "
                "nearer `x0` and shrink `P0` if those are large, or use periodic, random, pattern, smart or "
                "model-predicting sensors with no `range`."
            )
