"""When a loop counts as blown up."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cosim.control import design
from cosim.control.controller import LinearController, loop_of
from cosim.control.triggering import ignores_values
from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats
from cosim.numerics.discretize import repeat
from cosim.numerics.jit.compiled import inner
from cosim.numerics.modes import growth_rates
from cosim.plant.inputs import Drive
from cosim.scenario.dynamics import Steps
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND

_FACTOR = 1e6  # of the state, over its natural size
_LAST_FACTOR = 1e3  # the same at the end of a run, in a linear loop
_E_FOLDS = 3  # for which an unstable plant is left to itself


class Bounds(NamedTuple):
    """On the state's square, as it is and by the cost's weights. A loop must pass both, or the first by far."""

    plain: float
    weighted: float


def bounds(setup: Setup) -> Bounds:
    sizes = np.nan_to_num(_natural_sizes(setup), nan=1e50, posinf=1e50).clip(max=1e50)
    sizes = _with_transients(setup, sizes).clip(max=1e50) * _FACTOR
    plain = float(sizes @ sizes) or 1e100
    return Bounds(plain, float(sizes**2 @ np.diag(setup.dynamics.costs[0])) or plain * 1e-200)


def last_excess(setup: Setup) -> float:
    """The `excess` with which a run may end. A threshold or a user's law may hold a stable loop at any size."""
    kind = loop_of(setup).kind
    is_linear = isinstance(kind, LinearController) and kind.trigger.kind == "periodic"
    return (_LAST_FACTOR / _FACTOR) ** 2 if is_linear and all(map(ignores_values, setup.sensors)) else 1.0


def _with_transients(setup: Setup, sizes: Floats) -> Floats:
    """To bring one state back, a stable loop moves others, which may be in far larger units."""
    closed, n = _closed_loop(setup), len(sizes)
    if closed is None:
        return sizes
    peaks = sizes
    for _ in range(min(setup.duration // setup.control_period, 2**20).bit_length()):  # After 1, 2, 4, ... periods
        peaks, closed = np.fmax(peaks, np.abs(closed[:n, :n]) @ sizes), closed @ closed
    return peaks


def _closed_loop(setup: Setup) -> Floats | None:
    """The optimal regulator stands in for a law that is not matrices, or is not stable with no network."""
    loop, timing = loop_of(setup), (setup.control_period, setup.step)
    if isinstance(loop.kind, LinearController):
        closed = loop.kind.start(setup).closed(setup)
        if np.isfinite(closed).all() and growth_rates(closed, discrete=True).max() <= 0:
            return closed
    with suppress(ScenarioError):
        F, G, _ = design.sampled(setup.dynamics, *timing)
        return F - G @ design.lqr(setup.dynamics, *timing, loop.driven).K
    return None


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
