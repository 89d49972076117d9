"""The distortion of each sensor's held value: what a receiver without a filter would be off by."""

import math

import numpy as np

from cosim.estimation.arrivals import Arrivals, Backlog
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.discretize import mean_noise
from cosim.numerics.jit.compiled import inline, kernel
from cosim.plant.base import Block
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND


class Distortion:
    """The mean over time of the squared distance from the true outputs to the newest received, once there is one."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._first = np.cumsum([0, *(sensor.outputs for sensor in setup.sensors)])
        self._smart = {i: sensor.C for i, sensor in enumerate(setup.sensors) if sensor.trigger.sends_estimates}
        self._held = np.full(self._first[-1], np.nan)
        self._newest = np.full(len(setup.sensors), -1)
        self._sums = np.zeros((len(setup.sensors), 2))  # of squares, and of ticks
        self._backlog = Backlog()

    def add(self, block: Block, delivered: Arrivals) -> None:
        setup, step = self._setup, self._setup.step
        if setup.continuous_time:
            delivered = self._backlog.release(delivered, block.stop * step - 1)
        source, values = delivered.source, delivered.values
        if self._smart:  # A copy to write to, and wider if a smart sensor has more outputs than states.
            values = np.pad(values, ((0, 0), (0, max(0, max(map(len, self._smart.values())) - values.shape[1]))))
        for index, C in self._smart.items():
            own = source == index
            values[own, : len(C)] = values[own, : C.shape[1]] @ C.T
        if setup.continuous_time:
            truth, slopes, columns = block.expected_outputs()
            low, high = ((time - block.start * step) / step for time in (setup.warmup, setup.duration))
            known = (delivered.arrived - block.start * step) / step
        else:
            (truth, columns), slopes = block.true_outputs(), np.zeros((0, 0))
            low, high = setup.first_tick - block.start, len(truth)
            known = (-(-delivered.arrived // step) - block.start).astype(float)
        outputs = np.ascontiguousarray(truth.T), np.ascontiguousarray(slopes.T), columns, self._first
        state = self._held, self._newest, np.full(len(self._newest), max(low, 0), dtype=float)
        _sum_squares((source, delivered.tick, known, values), outputs, float(min(high, len(truth))), state, self._sums)

    def distortions(self) -> Floats:
        setup = self._setup
        with np.errstate(invalid="ignore"):
            means = self._sums[:, 0] / self._sums[:, 1] * np.diff(self._first)
        if setup.continuous_time:  # The noise within a tick comes on top.
            noise = setup.derived(_noise_within_a_tick)
            means += [np.vdot(sensor.C @ noise, sensor.C) for sensor in setup.sensors]
        return means


def _noise_within_a_tick(setup: Setup) -> Floats:
    return mean_noise(setup.dynamics.A, setup.dynamics.Q, setup.step / SECOND)


@kernel
def _sum_squares(
    arrivals: tuple[Ints, Ints, Floats, Floats],
    outputs: tuple[Floats, Floats, Ints, Ints],
    end: float,
    state: tuple[Floats, Ints, Floats],
    sums: Floats,
) -> None:
    """Times are ticks from the block's start."""
    source, sampled, known, values = arrivals
    truth, slopes, columns, first = outputs
    held, newest, since = state
    for k in range(len(source) + len(newest)):  # Every arrival ends a stretch, and then the block ends all of them.
        arrives = k < len(source)
        i, until = (source[k], min(known[k], end)) if arrives else (k - len(source), end)
        for j in range(first[i], first[i + 1] if until > since[i] else 0):
            if len(slopes):
                total, count = _over_time(truth[columns[j]], slopes[columns[j]], held[j], since[i], until)
            else:
                total, count = _over_ticks(truth[columns[j], int(since[i]) : int(until)], held[j])
            sums[i, 0] += total
            sums[i, 1] += count
        since[i] = max(since[i], until)
        if arrives and sampled[k] > newest[i]:
            newest[i] = sampled[k]
            for j in range(first[i + 1] - first[i]):
                held[first[i] + j] = values[k, j]


@inline
def _over_ticks(truth: Floats, held: float) -> tuple[float, float]:
    total, count = 0.0, 0
    for value in truth:
        square = (value - held) ** 2
        if not np.isnan(square):
            total, count = total + square, count + 1
    return total, float(count)


@inline
def _over_time(middles: Floats, slopes: Floats, held: float, start: float, stop: float) -> tuple[float, float]:
    """The output is a line within each tick."""
    if np.isnan(held):
        return 0.0, 0.0
    total = 0.0
    for tick in range(int(start), math.ceil(stop)):
        low, high = max(start - tick, 0.0), min(stop - tick, 1.0)
        middle, rise = middles[tick] - held + slopes[tick] * (low + high - 1) / 2, slopes[tick] * (high - low)
        total += (high - low) * (middle * middle + rise * rise * (1 / 12))
    return total, stop - start
