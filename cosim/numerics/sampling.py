"""The times of periodic samples, in nanoseconds. The functions take numbers or arrays, and also serve kernels.

A period is a whole number of nanoseconds and an `excess` of at most half of one. Each time is rounded on its own.
"""

from typing import Any

import numpy as np

from cosim.numerics.arrays import Ints
from cosim.numerics.compiled import inner


@inner
def sample_time(period: Any, excess: Any, phase: Any, number: Any) -> Any:
    return phase + number * period + np.int64(np.rint(number * excess))


@inner
def last_sample(period: Any, excess: Any, phase: Any, time: Any) -> Any:
    """The number of the last sample at or before `time`, counted from 0. It is negative before the first."""
    number = np.int64(np.floor((time - phase) / (period + excess))) + 1
    for _ in range(2):  # The division may be off by one either way.
        number = number - (sample_time(period, excess, phase, number) > time)
    return number


@inner
def last_within(times: Ints, time: int) -> int:
    """The place of the last of the rising `times` that is at most `time`, or -1."""
    low, high = -1, len(times)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if times[middle] <= time else (low, middle)
    return low
