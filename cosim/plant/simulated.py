"""A plant whose path is drawn: the keys that all such plants share, and the drawing."""

from collections.abc import Iterator

import numpy as np

from cosim.errors import ScenarioError, SimulationError
from cosim.numerics.arrays import Floats, Ints, square_root
from cosim.numerics.compiled import kernel
from cosim.numerics.kalman import advance, copy
from cosim.numerics.streams import Streams, normals
from cosim.plant.base import Block, Plant
from cosim.plant.inputs import Drive, Input
from cosim.scenario import matrices
from cosim.scenario.fields import SECOND
from cosim.scenario.matrices import Matrix
from cosim.scenario.setup import Dynamics, Setup

# How many times the noise a state may be. At 1e12, rounding is a ten-thousandth of the noise.
_RECENTRE_ABOVE = 1e9
_STOP_ABOVE = 1e12


class SimulatedPlant(Plant):
    Q: Matrix
    """The intensity of the process noise; for a discrete plant, its covariance over one step."""
    G: Matrix | None = None
    """The matrix through which the noise enters."""
    B: Matrix | None = None
    """The matrix through which `u` and `disturbance` enter; by default the identity."""
    u: Input | None = None
    """A constant vector, or `{ times, values }`."""
    disturbance: Input | None = None
    """Adds to `u`, unknown to the filter."""
    x0: Matrix | None = None
    """The mean of the first state."""
    P0: Matrix | None = None
    """The covariance of the first state."""
    weights: Matrix | None = None
    """How much each state's squared error counts."""

    def assemble(self, states: tuple[str, ...], A: Floats) -> Dynamics:
        """Check every other key against the states."""
        n = len(states)
        G = np.eye(n) if self.G is None else matrices.with_rows(self.G, n, "G")
        B = np.eye(n) if self.B is None else matrices.with_rows(self.B, n, "B")
        for key, steps in (("u", self.u), ("disturbance", self.disturbance)):
            if steps is not None and steps.values.shape[1] != B.shape[1]:
                problem = f"it has {steps.values.shape[1]} inputs, and `B` has {B.shape[1]} columns"
                raise ScenarioError(problem, "Give one input for each column of `B`, by default the identity.", key=key)
        weights = matrices.vector(_or(self.weights, 1), n, "weights")
        if weights.min() < 0 or not weights.any():
            problem = f"{weights.tolist()[:8]} weighs nothing, or has a negative entry"
            raise ScenarioError(problem, "Give weights of zero or more, at least one above zero.", key="weights")
        return Dynamics(
            states=states,
            A=matrices.frozen(A),
            B=matrices.frozen(B),
            Q=matrices.frozen(G @ matrices.covariance(self.Q, G.shape[1], "Q") @ G.T),
            x0=matrices.vector(_or(self.x0, 0), n, "x0"),
            P0=matrices.covariance(_or(self.P0, 1), n, "P0"),
            weights=weights,
            discrete=self.discrete,
            u=self.u,
            disturbance=self.disturbance,
        )

    def outgrows_floats(self, setup: Setup) -> bool:
        plant = setup.dynamics
        F, Q = plant.transition(setup.step, setup.ticks)
        with np.errstate(over="ignore", invalid="ignore"):
            size = np.sqrt(np.abs(np.diag(F @ plant.P0 @ F.T + Q))) + np.abs(F @ plant.x0)
        return not (size < _RECENTRE_ABOVE * _noise_scale(setup) + 10 * np.abs(plant.x0).max()).all()

    def blocks(self, setup: Setup, streams: Streams, size: int, *, recentre: bool = False) -> Iterator[Block]:
        plant = setup.dynamics
        F, Q = plant.transition(setup.step)
        spread, start_spread = square_root(Q), square_root(plant.P0)
        noise = streams.generator("plant")
        state = plant.x0 + start_spread @ streams.generator("start").standard_normal(start_spread.shape[1])
        drives = [Drive(plant, steps, setup.step) for steps in (plant.u, plant.disturbance) if steps is not None]
        believed = Drive(setup.model, setup.model.u, setup.step)
        sensors = _Instruments(setup, streams)
        limit = _STOP_ABOVE * _noise_scale(setup) + 1e3 * np.abs(state).max()

        for start in range(0, setup.ticks, size):
            stop = min(start + size, setup.ticks)
            pushes = np.dot(normals(noise, stop - start, spread.shape[1]), spread.T)
            for source in drives:
                pushes += source.over(start, stop)
            path, drive = np.zeros(pushes.shape), believed.over(start, stop)
            if recentre:
                # The origin moves to the true state at every tick but the first, and the estimate moves with it.
                path[0] = state
                drive -= pushes
                drive[0] -= F @ state
                state = np.zeros_like(state)
            else:
                _propagate(F, state, pushes, path, np.empty_like(state))
                _require_precision(path, limit, start, setup)
            yield _DrawnBlock(start, path, drive, sensors)


def _or(array: Floats | None, default: float) -> Floats:
    return np.array(float(default)) if array is None else array


def _noise_scale(setup: Setup) -> float:
    """A size that the error will not fall far below."""
    process = np.diag(setup.dynamics.transition(setup.step)[1]).max()
    sensing = min(np.diag(sensor.filter_R).min() for sensor in setup.sensors)
    return float(np.sqrt(max(process, sensing) or np.diag(setup.dynamics.P0).max() or 1.0))


def _require_precision(path: Floats, limit: float, start: int, setup: Setup) -> None:
    if np.abs(path).max() <= limit:
        return
    tick, state = np.argwhere(~(np.abs(path) <= limit))[0]
    raise SimulationError(
        f"State {setup.dynamics.states[state]!r} passes {limit:.2g} at {(start + tick) * setup.step / SECOND:g} s, "
        "where rounding would swamp the error. A run can follow an unstable plant only if no trigger or quantizer "
        "reads absolute values, the filter knows `A`, and late packets are not taken as fresh. "
        "Shorten `duration`, or use periodic, random or pattern triggers with no `range`."
    )


@kernel
def _propagate(F: Floats, state: Floats, pushes: Floats, path: Floats, work: Floats) -> None:
    """Fill `path` from `state` on, and leave in `state` the one that follows."""
    if len(state) == 1:  # Kept in a register, which is three times as fast.
        x = state[0]
        for tick in range(len(path)):
            path[tick, 0], x = x, pushes[tick, 0] + F[0, 0] * x
        state[0] = x
        return
    for tick in range(len(path)):
        copy(state, path[tick])
        advance(state, F, pushes[tick], work)


class _Instruments:
    """Each sensor's outputs and noise."""

    def __init__(self, setup: Setup, streams: Streams) -> None:
        roots = {id(R): square_root(R) for R in {id(sensor.R): sensor.R for sensor in setup.sensors}.values()}
        self._parts = [(each.C, roots[id(each.R)], streams.by_tick("noise", each.name)) for each in setup.sensors]
        self.rows, columns = np.unique(np.vstack([each.C for each in setup.sensors]), axis=0, return_inverse=True)
        self.columns = columns.ravel()

    def read(self, sensor: int, ticks: Ints, states: Floats) -> Floats:
        C, spread, noise = self._parts[sensor]
        return np.dot(states, C.T) + np.dot(noise.normal(ticks, spread.shape[1]), spread.T)


class _DrawnBlock(Block):
    def __init__(self, start: int, path: Floats, drive: Floats, sensors: _Instruments) -> None:
        self.start, self.stop = start, start + len(path)
        self.truth, self.drive = path, drive
        self._sensors = sensors

    def read(self, sensor: int, ticks: Ints) -> Floats:
        return self._sensors.read(sensor, ticks, self.truth.take(ticks - self.start, axis=0))

    def true_outputs(self) -> tuple[Floats, Ints]:
        return np.dot(self.truth, self._sensors.rows.T), self._sensors.columns
