"""The age of information: a sawtooth for each sensor, which grows with time and drops when a newer sample arrives."""

from collections.abc import Callable

import numpy as np

from cosim.engine.record import Columns
from cosim.engine.scoring import histogram
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import kernel
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND

_FEW_SENSORS = 500  # More get coarser bins, to spare memory.


class Ages:
    def __init__(self, setup: Setup) -> None:
        count, self._end, self._window = len(setup.sensors), setup.duration, setup.duration - setup.warmup
        self._on = np.array([sensor.trigger.share_sent(sensor) != 0 for sensor in setup.sensors])
        self._newest = np.zeros((count, 2), dtype=np.int64)  # the newest sample's time, and how far the age is summed
        self._newest[:, 1] = setup.warmup
        self._sums = np.zeros((count, 3))  # the area under the sawtooth, its peaks, and their number
        self._ramps = histogram.new_ramps()
        # No high quantile lies under half a period, so all ages below that share a bin.
        self._per_octave = 32 if count <= _FEW_SENSORS else 8
        least = min(self._window, *(sensor.period for sensor in setup.sensors)) // 2
        self._lowest, highest = (histogram.bin_of(time, self._per_octave) for time in (least, self._end))
        self._corners = np.zeros((count, highest + 2 - self._lowest, 2, 2))

    def add(self, source: Ints, sampled: Ints, arrived: Ints) -> None:
        state = self._newest, self._sums, self._ramps, self._corners
        _sum_ramps(source, sampled, arrived, *state, self._per_octave, self._lowest)

    def close(self, pool: Callable[[Floats], Floats]) -> tuple[Columns, Columns]:
        """The columns, and the histogram. `pool` turns rows by sensor into those that are wanted, by adding."""
        peaks, count = pool(self._sums[:, 1:]).T
        end = np.full(self._on.sum(), self._end)
        self.add(np.flatnonzero(self._on), end, end)
        time = pool(self._on * float(self._window))
        used = np.flatnonzero(np.any(self._corners[..., 0].any(axis=0), axis=1))
        with np.errstate(invalid="ignore", divide="ignore"):
            columns = {
                "mean_age": np.where(time > 0, pool(self._sums[:, 0]) / time, np.nan) / SECOND,
                "mean_peak_age": peaks / count / SECOND,
                "p99_age": np.where(time > 0, _exceeded_for(pool(self._corners[:, used]), time / 100), np.nan) / SECOND,
            }
        return columns, histogram.age_table(self._ramps)


def _exceeded_for(corners: Floats, time: Floats) -> Floats:
    """For each row, the age that is exceeded for that much time.

    A ramp from `low` to `high` spends ``max(high - a, 0) - max(low - a, 0)`` above `a`. Each bin's highs are taken to
    lie at their mean, and so are its lows. That is exact for a regular sawtooth, and at each bin's edges for any.
    """
    if not corners.shape[1]:
        return np.full(len(time), np.nan)
    counts, sums = (corners[..., each].reshape(len(time), -1) for each in (0, 1))
    places = sums / np.where(counts, counts, 1)
    order = np.argsort(-places, axis=1, kind="stable")
    counts, sums, places = (np.take_along_axis(each, order, axis=1) for each in (counts, sums, places))
    slopes, offsets = counts.cumsum(axis=1), sums.cumsum(axis=1)
    above = np.arange(len(time)), np.argmax(offsets - slopes * places >= time[:, None], axis=1) - 1
    return (offsets[above] - time) / slopes[above]


@kernel
def _sum_ramps(
    source: Ints,
    sampled: Ints,
    arrived: Ints,
    newest: Ints,
    sums: Floats,
    ramps: Floats,
    corners: Floats,
    per_octave: int,
    lowest: int,
) -> None:
    """`corners` is by sensor and bin: the number and the sum of the lows, both negated, and those of the highs."""
    for k in range(len(source)):
        i = source[k]
        if sampled[k] <= newest[i, 0]:
            continue
        if arrived[k] > newest[i, 1]:
            low, high = newest[i, 1] - newest[i, 0], arrived[k] - newest[i, 0]
            sums[i, 0] += float(high - low) * (float(low) + float(high)) / 2
            sums[i, 1] += high
            sums[i, 2] += 1
            for side in range(2):
                age, sign = (high, 1) if side else (low, -1)
                place = histogram.bin_of(age, per_octave)
                histogram.add_corner(ramps, place, per_octave, age, sign)
                corner = corners[i, min(max(place - lowest, 0), corners.shape[1] - 1), side]
                corner[0] += sign
                corner[1] += sign * age
            newest[i, 1] = arrived[k]
        newest[i, 0] = sampled[k]
