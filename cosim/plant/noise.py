"""The process noise of each tick."""

from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats, Ints, square_root
from cosim.numerics.streams import Streams, normals
from cosim.scenario.setup import Setup

_LARGEST_BRIDGE = 50_000_000  # numbers


class Noise(NamedTuple):
    """What is drawn for some states of a plant."""

    start: Floats  # the first state, less its mean
    source: "ProcessNoise"
    columns: Ints | slice  # of the source's normals
    root: Floats

    def draw(self, ticks: int) -> Floats:
        """Ticks by states."""
        return np.dot(self.source.normals(ticks)[:, self.columns], self.root.T)


class ProcessNoise:
    """Draws a plant's ticks in order, the same whether it is run whole or in parts.

    Where the step is a part of `noise_step`, the parts are drawn given their sum, as a Brownian bridge. So policies
    with different steps still meet the same state at every `noise_step`.
    """

    def __init__(self, setup: Setup, streams: Streams) -> None:
        spread, self._root, self._bridge = setup.derived(_factors)
        name = setup.only.stream
        self._start = spread @ streams.generator("start", *name).standard_normal(spread.shape[1])
        self._shared = streams.generator("plant", *name)
        if self._bridge is not None:
            self._own, self._parts = streams.generator("plant", "between", *name), round(setup.noise_step / setup.step)
            self._spare = np.zeros((0, self._root.shape[1]))
        self._takers = 0
        self._unread: list[Floats] = []  # the last block, once for each taker that has yet to draw it

    def of(self, states: Ints | None = None) -> Noise:
        """All who share it must draw the same blocks, each before any draws the next."""
        self._takers += 1
        if states is None:
            return Noise(self._start, self, slice(None), self._root)
        columns = np.flatnonzero(self._root[states].any(axis=0))
        return Noise(self._start[states], self, columns, self._root[np.ix_(states, columns)])

    def normals(self, ticks: int) -> Floats:
        if not self._unread:
            self._unread = [self._draw(ticks)] * self._takers
        return self._unread.pop()

    def _draw(self, ticks: int) -> Floats:
        width = self._root.shape[1]
        if self._bridge is None:
            return normals(self._shared, ticks, width)
        count = -(-(ticks - len(self._spare)) // self._parts)
        free = normals(self._own, count, self._parts * width)
        free += (normals(self._shared, count, len(self._bridge)) - free @ self._bridge.T) @ self._bridge
        drawn, self._spare = np.split(np.vstack([self._spare, free.reshape(-1, width)]), [ticks])
        return drawn


def _factors(setup: Setup) -> tuple[Floats, Floats, Floats | None]:
    """The square roots of the first state's covariance and of a tick's noise, and the bridge if there is one."""
    plant, parts = setup.dynamics, round(setup.noise_step / setup.step)
    F, Q = plant.transition(setup.step)
    root, bridge = square_root(Q), None
    if parts > 1 and 0 < parts * root.size < _LARGEST_BRIDGE:
        bridge = _bridge(F, root, square_root(plant.transition(setup.noise_step)[1]), parts)
    return square_root(plant.P0), root, bridge


def _bridge(F: Floats, part: Floats, whole: Floats, parts: int) -> Floats:
    """The map from the parts' standard normals to the whole's.

    Its rows are made exactly orthonormal, so that rounding here can weaken the pairing, but never change the noise.
    """
    effects = [part]
    for _ in range(parts - 1):
        effects.append(F @ effects[-1])
    scale = np.linalg.norm(whole, axis=1, keepdims=True)
    scale[scale == 0] = 1
    left, _, right = np.linalg.svd(np.linalg.pinv(whole / scale) @ (np.hstack(effects[::-1]) / scale), False)
    return left @ right
