"""The distortion of each sensor's held value: what a receiver without a filter would be off by."""

import numpy as np

from cosim.estimation.estimator import Arrivals
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.compiled import kernel
from cosim.plant.base import Block
from cosim.scenario.setup import Setup


class Holding:
    """The mean over ticks of the squared distance from the true outputs to the newest received, once there is one."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._first = np.cumsum([0, *(sensor.outputs for sensor in setup.sensors)])
        self._smart = {i: sensor.C for i, sensor in enumerate(setup.sensors) if sensor.trigger.sends_estimates}
        self._held = np.full(self._first[-1], np.nan)
        self._newest = np.full(len(setup.sensors), -1)
        self._sums = np.zeros((len(setup.sensors), 2))  # of squares, and of ticks

    def add(self, block: Block, delivered: Arrivals) -> None:
        source, values = delivered.source, delivered.values
        if self._smart:  # A copy to write to, and wider if a smart sensor has more outputs than states.
            values = np.pad(values, ((0, 0), (0, max(0, max(map(len, self._smart.values())) - values.shape[1]))))
        for index, C in self._smart.items():
            own = source == index
            values[own, : len(C)] = values[own, : C.shape[1]] @ C.T
        arrivals = source, delivered.tick, -(-delivered.arrived // self._setup.step) - block.start, values
        truth, columns = block.true_outputs()
        since = np.full(len(self._newest), max(self._setup.first_tick - block.start, 0))
        _sum_squares(
            arrivals, np.ascontiguousarray(truth.T), columns, self._first, (self._held, self._newest, since), self._sums
        )

    def distortions(self) -> Floats:
        with np.errstate(invalid="ignore"):
            return self._sums[:, 0] / self._sums[:, 1] * np.diff(self._first)


@kernel
def _sum_squares(
    arrivals: tuple[Ints, Ints, Ints, Floats],
    truth: Floats,
    columns: Ints,
    first: Ints,
    state: tuple[Floats, Ints, Ints],
    sums: Floats,
) -> None:
    source, sampled, known, values = arrivals
    held, newest, since = state
    for k in range(len(source) + len(newest)):  # Every arrival ends a stretch, and then the block ends all of them.
        arrives = k < len(source)
        i, until = (source[k], known[k]) if arrives else (k - len(source), truth.shape[1])
        for j in range(first[i], first[i + 1]):
            total, count = 0.0, 0
            for value in truth[columns[j], since[i] : until]:
                square = (value - held[j]) ** 2
                if not np.isnan(square):
                    total, count = total + square, count + 1
            sums[i, 0] += total
            sums[i, 1] += count
        since[i] = max(since[i], until)
        if arrives and sampled[k] > newest[i]:
            newest[i] = sampled[k]
            for j in range(first[i + 1] - first[i]):
                held[first[i] + j] = values[k, j]
