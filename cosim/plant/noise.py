"""The process noise of each tick."""

import numpy as np

from cosim.numerics.arrays import Floats, square_root
from cosim.numerics.streams import Streams, normals
from cosim.scenario.setup import Setup

_LARGEST_BRIDGE = 50_000_000  # numbers


class ProcessNoise:
    """Draws ticks in order.

    Where the step is a part of `noise_step`, the parts are drawn given their sum, as a Brownian bridge. So policies
    with different steps still meet the same state at every `noise_step`.
    """

    def __init__(self, setup: Setup, streams: Streams) -> None:
        F, Q = setup.dynamics.transition(setup.step)
        self._root = square_root(Q)
        self._shared, self._own = streams.generator("plant"), streams.generator("plant", "between")
        self._parts = round(setup.noise_step / setup.step)
        self._bridge: Floats | None = None
        self._spare = np.zeros((0, self._root.shape[1]))
        if self._parts > 1 and 0 < self._parts * self._root.size < _LARGEST_BRIDGE:
            whole = square_root(setup.dynamics.transition(setup.noise_step)[1])
            self._bridge = _bridge(F, self._root, whole, self._parts)

    def draw(self, ticks: int) -> Floats:
        """Ticks by states."""
        width = self._root.shape[1]
        if self._bridge is None:
            return np.dot(normals(self._shared, ticks, width), self._root.T)
        count = -(-(ticks - len(self._spare)) // self._parts)
        free = normals(self._own, count, self._parts * width)
        free += (normals(self._shared, count, len(self._bridge)) - free @ self._bridge.T) @ self._bridge
        drawn, self._spare = np.split(np.vstack([self._spare, free.reshape(-1, width)]), [ticks])
        return np.dot(drawn, self._root.T)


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
