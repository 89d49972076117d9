"""A plant under control. Its noise is drawn a block at a time, and its state follows in step with the clock."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cosim.control.controller import loop_of
from cosim.control.plant.divergence import Bounds, bounds, excess, last_excess
from cosim.control.plant.inputs import CommandLog, Commands
from cosim.control.plant.motion import Motion, carry, next_piece, true_motion
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.discretize import mean_noise
from cosim.numerics.jit.binding import Binding
from cosim.numerics.jit.compiled import inner, kernel
from cosim.numerics.streams import Streams
from cosim.plant.noise import ProcessNoise
from cosim.plant.simulated import DrawnBlock, Instruments
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND

_OVERFLOWING = 1e100  # times the bounds: between samples, a loop is stopped only for the sake of floating point


class LoopBlock(DrawnBlock):
    """Its `truth` is filled in as time passes. The filter's `drive` is not known ahead, and stays zero here."""

    applied: Floats
    assumed: Floats

    def __init__(self, start: int, noise: Floats, inputs: int, sensors: Instruments) -> None:
        super().__init__(start, np.zeros(noise.shape), np.zeros(noise.shape), sensors)
        self.noise = noise
        self.applied, self.assumed = np.zeros((2, len(noise), inputs))

    def sensor_noise(self, sensor: int, ticks: Ints) -> Floats:
        return np.ascontiguousarray(self._sensors.read(sensor, ticks, np.zeros((len(ticks), self.noise.shape[1]))))


class _State(NamedTuple):
    tick: Ints  # one number
    x: Floats
    sums: Floats  # the integrals of the cost and of the error
    state_cost: Floats
    input_cost: Floats


class _Path(NamedTuple):
    start: int
    noise: Floats
    truth: Floats
    applied: Floats


class ControlledPlant:
    def __init__(self, setup: Setup, streams: Streams) -> None:
        self.setup, plant = setup, setup.dynamics
        self.log = CommandLog(loop_of(setup), setup.control_period)  # of the commands that have acted
        self.diverged: int | None = None  # the tick at which that was found
        self._noise, self._sensors = ProcessNoise(setup, streams).of(), Instruments(setup, streams)
        costs = (np.array(each) for each in plant.costs)
        self._state = _State(np.zeros(1, dtype=np.int64), plant.x0 + self._noise.start, np.zeros(2), *costs)
        self._fixed = self._state, true_motion(setup), setup.derived(bounds)
        self._binding = Binding(_advance, 1)
        self._advance: Callable[[int], float]
        self._bound: Commands | None = None

    def blocks(self, size: int) -> Iterator[LoopBlock]:
        ticks, inputs = self.setup.ticks, self.setup.dynamics.B.shape[1]
        for start in range(0, ticks, size):
            yield LoopBlock(start, self._noise.draw(min(size, ticks - start)), inputs, self._sensors)

    def enter(self, block: LoopBlock) -> None:
        block.truth[0] = self._state.x
        self._path, self._bound = _Path(block.start, block.noise, block.truth, block.applied), None

    def advance(self, tick: int, most: float = 1.0) -> bool:
        """Up to a tick of the block, or to its end. Return whether the state is within `most` times its bounds."""
        if self.diverged is None and not self.kernel()(tick) < most:
            self.diverged = tick
        return self.diverged is None

    def kernel(self) -> Callable[[int], float]:
        if self.log.commands is not self._bound:
            self._bound = self.log.commands
            self._advance = self._binding(*self._fixed, self._path, self._bound)
        return self._advance

    def has_kept_bounds(self, block: LoopBlock) -> bool:
        """Whether it is sure that no tick of a block was out of them."""
        return bool(np.einsum("ij,ij->i", block.truth, block.truth).max() < self._fixed[2].plain)

    @property
    def state(self) -> Floats:
        return self._state.x

    def leave(self, block: LoopBlock) -> bool:
        is_last = block.stop == self.setup.ticks
        return self.advance(block.stop, self.setup.derived(last_excess) if is_last else _OVERFLOWING)

    @property
    def cost_so_far(self) -> float:
        """The integral, up to the tick that it has reached."""
        return float(self._state.sums[0])

    def figures(self) -> tuple[float, float]:
        """`cost` and `iae`. The noise within a tick is news to every command within it, so it adds its mean."""
        setup, plant, (cost, error) = self.setup, self.setup.dynamics, self._state.sums
        if self.diverged is not None:
            return math.inf, math.inf
        if plant.discrete:
            return cost / ((setup.ticks - setup.first_tick) * setup.step / SECOND), error
        within = np.vdot(plant.costs[0], mean_noise(plant.A, plant.Q, setup.step / SECOND))
        return cost / ((setup.duration - setup.warmup) / SECOND) + within, error


@kernel
def _advance(state: _State, motion: Motion, limits: Bounds, path: _Path, commands: Commands, until: int) -> float:
    x, z, signals, step, n = state.x, motion.z, motion.signals, motion.spans.step, len(state.x)
    for tick in range(state.tick[0], until):
        row, time, end = tick - path.start, tick * step, (tick + 1) * step
        while time < end:
            stop, signal = next_piece(motion, commands, time, end)
            for i in range(n):
                z[i] = x[i] - signals.setpoints[signal, i]
                z[n + i] += signals.pulls[signal, i]
            if signals.counted[signal]:
                _integrate(state, motion, path.noise[row], time - tick * step, stop - time)
            else:
                carry(motion.spans, z, motion.moved, stop - time, False)
            for i in range(n):
                x[i] = z[i] + signals.setpoints[signal, i]
            for j in range(len(motion.u)):
                path.applied[row, j] += motion.u[j] * ((stop - time) / step)
            time = stop
        for i in range(n):
            x[i] += path.noise[row, i]
            if row + 1 < len(path.truth):
                path.truth[row + 1, i] = x[i]
        state.tick[0] = tick + 1
    return excess(limits, state.state_cost, x)


@inner
def _integrate(state: _State, motion: Motion, noise: Floats, start: int, span: int) -> None:
    """Carry the error over a span within a tick. The cost is exact, and `iae` is by Simpson's rule."""
    spans, z, seconds = motion.spans, motion.z, span / SECOND
    state.sums[0] += _square(state.input_cost, motion.u, motion.u, 0.0) * seconds
    first = math.sqrt(_square(state.state_cost, z, noise, start / spans.step))
    if spans.discrete:
        state.sums[0] += carry(spans, z, motion.moved, span, True)
        state.sums[1] += first * seconds
        return
    state.sums[0] += carry(spans, z, motion.moved, span >> 1, True)
    middle = math.sqrt(_square(state.state_cost, z, noise, (start + (span >> 1)) / spans.step))
    state.sums[0] += carry(spans, z, motion.moved, span - (span >> 1), True)
    last = math.sqrt(_square(state.state_cost, z, noise, (start + span) / spans.step))
    state.sums[1] += (first + 4 * middle + last) * (seconds / 6)


@inner
def _square(weights: Floats, e: Floats, noise: Floats, share: float) -> float:
    """Of `e` with so much of a tick's noise as has the variance that a `share` of the tick gathers."""
    total, scale = 0.0, math.sqrt(share)
    for i in range(len(weights)):
        row = 0.0
        for j in range(len(weights)):
            row += weights[i, j] * (e[j] + scale * noise[j])
        total += row * (e[i] + scale * noise[i])
    return max(total, 0.0)
