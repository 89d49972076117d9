"""When a loop counts as blown up."""

import math
from typing import NamedTuple

import numpy as np

from cosim.control.controller import loop_of
from cosim.numerics.arrays import Floats
from cosim.numerics.compiled import inner
from cosim.numerics.discretize import repeat
from cosim.numerics.modes import growth_rates
from cosim.plant.inputs import Drive
from cosim.scenario.setup import Setup, Steps
from cosim.scenario.values.fields import SECOND

_FACTOR = 1e6  # of the state, over its natural size
_E_FOLDS = 3  # for which an unstable plant is left to itself


class Bounds(NamedTuple):
    """On the state's square, as it is and by the cost's weights. A loop must pass both, or the first by far."""

    plain: float
    weighted: float


def bounds(setup: Setup) -> Bounds:
    sizes = np.nan_to_num(_natural_sizes(setup), nan=1e50, posinf=1e50).clip(max=1e50) * _FACTOR
    plain = float(sizes @ sizes) or 1e100
    return Bounds(plain, float(sizes**2 @ np.diag(setup.dynamics.costs[0])) or plain * 1e-200)


def _natural_sizes(setup: Setup) -> Floats:
    """How far the start, the setpoint, the noise and the inputs take each state with no controller."""
    plant, step = setup.dynamics, setup.step
    growth = float(growth_rates(plant.A, discrete=plant.discrete).max()) * (1 if plant.discrete else step / SECOND)
    ticks = max(min(setup.ticks, _E_FOLDS / growth) if growth > 0 else setup.ticks, setup.control_period / step, 1)
    limits = np.zeros((1, plant.B.shape[1]))
    for actuator in loop_of(setup).actuators:  # A limit may keep an input from zero, and a quantizer may chatter.
        limits[0, list(actuator.inputs)] = np.abs(np.clip(0, actuator.low, actuator.high)) + actuator.level
    with np.errstate(all="ignore"):
        F, Q = repeat(*plant.transition(step), math.ceil(ticks))
        sizes = np.sqrt(np.abs(np.diag(F @ plant.P0 @ F.T + Q + plant.P0))) + np.abs(F @ plant.x0) + np.abs(plant.x0)
        sizes += np.abs(setup.model.x0) + (np.abs(plant.setpoint.values).max(axis=0) if plant.setpoint else 0)
        for steps in filter(None, (plant.u, plant.disturbance, Steps((0,), limits))):
            sizes += Drive(plant, steps, step).reach(math.ceil(ticks))
        for sensor in setup.sensors:
            noise, squares = np.sqrt(np.diag(sensor.R)) + sensor.level, np.sum(sensor.C**2, axis=1)
            sizes = np.maximum(sizes, np.abs(sensor.C.T) @ np.where(squares > 0, noise / squares, 0))
    return sizes


@inner
def excess(limits: Bounds, weights: Floats, x: Floats) -> float:
    """1 or more for a state that is out of bounds."""
    plain = weighted = 0.0
    for i in range(len(x)):
        plain += x[i] * x[i] / limits.plain
        weighted += weights[i, i] * x[i] * x[i] / limits.weighted
    return max(min(plain, weighted), plain * _FACTOR**-2) if plain < math.inf else math.inf
