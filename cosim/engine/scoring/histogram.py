"""Bounded sketches of times, on logarithmic bins that every run shares."""

import math

import numpy as np

from cosim.engine.record import Columns
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import inner, kernel
from cosim.scenario.values.fields import SECOND

_FINE = 256  # bins to the octave, for quantiles
_COARSE = 8  # and for pictures
_OCTAVES = 63


@inner
def bin_of(nanoseconds: int, per_octave: int) -> int:
    """Bin 0 holds zero, and bin `k` the times from ``2^((k - 1) / per_octave)`` nanoseconds on."""
    return int(math.log2(nanoseconds) * per_octave) + 1 if nanoseconds > 0 else 0


def _edges() -> Floats:
    return np.concatenate([[0], 2 ** (np.arange(_OCTAVES * _COARSE + 1) / _COARSE)])


def _table(quantity: str, weights: Floats) -> Columns:
    used, edges = np.flatnonzero(weights > 0), _edges() / SECOND
    return {"quantity": [quantity] * len(used), "low": edges[used], "high": edges[used + 1], "weight": weights[used]}


class Delays:
    """Each bin keeps its longest delay, so a quantile is a delay that occurred, within 0.3% of the exact one."""

    def __init__(self) -> None:
        self._counts = np.zeros(_OCTAVES * _FINE + 1, dtype=np.int64)
        self._longest = np.zeros_like(self._counts)

    def add(self, delays: Ints) -> None:
        _count(delays, self._counts, self._longest)

    def quantile(self, share: float) -> float:
        """In seconds, or NaN with no delays."""
        running = np.cumsum(self._counts)
        return self._longest[np.searchsorted(running, share * running[-1])] / SECOND if running[-1] else math.nan

    def table(self, quantity: str = "delay") -> Columns:
        coarse = self._counts[1:].reshape(-1, _FINE // _COARSE).sum(axis=1)
        return _table(quantity, np.concatenate([self._counts[:1], coarse]).astype(float))


@kernel
def _count(delays: Ints, counts: Ints, longest: Ints) -> None:
    for delay in delays:
        place = bin_of(delay, _FINE)
        counts[place] += 1
        longest[place] = max(longest[place], delay)


def new_ramps() -> Floats:
    """For each bin: how many more ramps of age began than ended in it, and the same sum of their ages."""
    return np.zeros((_OCTAVES * _COARSE + 1, 2))


@inner
def add_corner(ramps: Floats, place: int, per_octave: int, age: int, sign: int) -> None:
    """A ramp ends (1) or begins (-1) at an age, which is in the bin `place` of `per_octave`."""
    coarse = (place - 1) * _COARSE // per_octave + 1
    ramps[coarse, 0] -= sign
    ramps[coarse, 1] -= sign * age


def age_table(ramps: Floats) -> Columns:
    """The time spent at the ages in each bin: its whole width for each ramp that leaves it, less what was skipped."""
    edges = _edges()
    net, ages = ramps.T
    time = np.cumsum(net) * np.diff(edges) - (ages - net * edges[:-1])
    return _table("age", np.where(time > 1e-9 * time.sum(), time, 0) / SECOND)
