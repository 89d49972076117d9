"""A plant whose path is drawn: the keys that all such plants share, and the drawing."""

from collections.abc import Iterator

import numpy as np

from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats, Ints, square_root
from cosim.numerics.discretize import discretize
from cosim.numerics.jit.compiled import kernel
from cosim.numerics.kalman import advance, copy
from cosim.numerics.streams import Streams
from cosim.plant import origin
from cosim.plant.base import Block, Plant
from cosim.plant.inputs import Drive, Input
from cosim.plant.noise import Noise, ProcessNoise
from cosim.scenario.dynamics import Dynamics, Steps
from cosim.scenario.setup import Setup
from cosim.scenario.values import matrices
from cosim.scenario.values.fields import SECOND
from cosim.scenario.values.matrices import Matrix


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
    state_cost: Matrix | None = None
    """With a controller: the cost's matrix for the distance from `setpoint`. By default, the `weights`."""
    input_cost: Matrix | None = None
    """The cost's matrix for the controller's input. By default zero."""
    setpoint: Input | None = None
    """The state that is wanted: a vector, or `{ times, values }`. By default zero."""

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
            state_cost=None if self.state_cost is None else matrices.cost(self.state_cost, n, "state_cost"),
            input_cost=None if self.input_cost is None else matrices.cost(self.input_cost, B.shape[1], "input_cost"),
            setpoint=self.setpoint and _of_states(self.setpoint, n),
        )

    def is_continuous(self) -> bool:
        return not self.discrete

    def framed(self, setup: Setup) -> tuple[Setup, bool]:
        return (setup, False) if setup.only.controller else origin.framed(setup)

    def is_separable(self) -> bool:
        return True

    def blocks(
        self, setup: Setup, streams: Streams, size: int, noise: Noise | None = None, *, recentre: bool = False
    ) -> Iterator[Block]:
        plant, noise = setup.dynamics, noise or ProcessNoise(setup, streams).of()
        F, sensors, guard = plant.transition(setup.step)[0], Instruments(setup, streams), origin.PrecisionGuard(setup)
        state = plant.x0 + noise.start
        drives = [Drive(plant, steps, setup.step) for steps in (plant.u, plant.disturbance) if steps is not None]
        believed = Drive(setup.model, setup.model.u, setup.step)

        for start in range(0, setup.ticks, size):
            stop = min(start + size, setup.ticks)
            pushes = noise.draw(stop - start)
            path, drive = np.zeros(pushes.shape), believed.over(start, stop)
            if recentre:
                # The origin moves to the true state at every tick but the first, and the estimate moves with it.
                path[0] = state
                for source in drives:
                    drive -= source.over(start, stop)  # before the noise, which a large input would swamp
                drive -= pushes
                drive[0] -= F @ state
                state = np.zeros_like(state)
            else:
                for source in drives:
                    pushes += source.over(start, stop)
                _propagate(F, state, pushes, path, np.empty_like(state))
                guard.check(path, start)
            yield DrawnBlock(start, path, drive, sensors)


def _of_states(setpoint: Steps, n: int) -> Steps:
    if setpoint.values.shape[1] != n and setpoint.values.any():
        problem = (
            f"it has {setpoint.values.shape[1]} value{'s' * (setpoint.values.shape[1] > 1)}, and the plant {n} states"
        )
        raise ScenarioError(problem, "Give the whole state that is wanted, as in [1, 0].", key="setpoint")
    return Steps(setpoint.times, matrices.frozen(np.resize(setpoint.values, (len(setpoint.times), n))))


def _or(array: Floats | None, default: float) -> Floats:
    return np.array(float(default)) if array is None else array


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


class Instruments:
    """Each sensor's outputs and noise."""

    def __init__(self, setup: Setup, streams: Streams) -> None:
        roots, self.rows, self.columns = setup.derived(_outputs)
        noises = (streams.by_tick("noise", each.name) for each in setup.sensors)
        self._parts = list(zip((each.C for each in setup.sensors), roots, noises, strict=True))
        self._setup = setup
        self._inputs = [steps for steps in (setup.dynamics.u, setup.dynamics.disturbance) if steps is not None]

    @property
    def line(self) -> tuple[Floats, Floats]:
        return self._setup.derived(_line)

    def with_inputs(self, block: Block) -> Floats:
        if not self._inputs and block.applied is None:
            return block.truth
        plant, middles = (
            self._setup.dynamics,
            np.arange(block.start, block.stop) * self._setup.step + self._setup.step // 2,
        )
        commanded = 0 if block.applied is None else block.applied @ plant.B.T
        return np.hstack([block.truth, sum((plant.rates(steps, middles) for steps in self._inputs), commanded)])

    def read(self, sensor: int, ticks: Ints, states: Floats) -> Floats:
        C, spread, noise = self._parts[sensor]
        return np.dot(states, C.T) + np.dot(
            noise.normal(self._setup.draw_keys(sensor, ticks), spread.shape[1]), spread.T
        )


def _outputs(setup: Setup) -> tuple[list[Floats], Floats, Ints]:
    """The square root of each sensor's `R`, the different output rows, and which of them each output is."""
    roots = {id(R): square_root(R) for R in {id(sensor.R): sensor.R for sensor in setup.sensors}.values()}
    every = np.vstack([setup.dynamics.A[:0], *(each.C for each in setup.sensors)])
    rows, columns = np.unique(every, axis=0, return_inverse=True)
    return [roots[id(sensor.R)] for sensor in setup.sensors], rows, columns.ravel()


def _line(setup: Setup) -> tuple[Floats, Floats]:
    """The maps from a tick's state and input to the line through the outputs at the tick's two Gauss points."""
    plant, seconds, rows = setup.dynamics, setup.step / SECOND, setup.derived(_outputs)[1]
    A, n = plant.A, len(plant.A)
    whole = (
        np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]])
        if plant.u or plant.disturbance or setup.only.controller
        else A
    )
    early, late = (rows @ discretize(whole, 0 * whole, (0.5 + side / 12**0.5) * seconds)[0][:n] for side in (-1, 1))
    return (early + late) / 2, (late - early) * 3**0.5


class DrawnBlock(Block):
    def __init__(self, start: int, path: Floats, drive: Floats, sensors: Instruments) -> None:
        self.start, self.stop = start, start + len(path)
        self.truth, self.drive = path, drive
        self._sensors = sensors

    def read(self, sensor: int, ticks: Ints) -> Floats:
        return self._sensors.read(sensor, ticks, self.truth.take(ticks - self.start, axis=0))

    def true_outputs(self) -> tuple[Floats, Ints]:
        return np.dot(self.truth, self._sensors.rows.T), self._sensors.columns

    def expected_outputs(self) -> tuple[Floats, Floats, Ints]:
        states, (middle, rise) = self._sensors.with_inputs(self), self._sensors.line
        return np.dot(middle, states.T).T, np.dot(rise, states.T).T, self._sensors.columns
