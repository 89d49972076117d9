"""The times of periodic samples, in nanoseconds. The functions take numbers or arrays, and also serve kernels.

A period is a whole number of nanoseconds and an `excess` of at most half of one. Each time is rounded on its own.
A clock's drift adds to the excess. With `jitter`, each sample is late by a share of it that `key` and its number fix.
"""

from typing import Any

import numpy as np

from cosim.numerics.arrays import Ints
from cosim.numerics.jit.compiled import inner


@inner
def sample_time(period: Any, excess: Any, phase: Any, jitter: int, key: int, number: Any) -> Any:
    time = phase + number * period + np.int64(np.rint(number * excess))
    if jitter:
        time = time + np.int64(_scramble(_scramble(number) ^ key) * 2.0**-32 * jitter)
    return time


@inner
def _scramble(bits: Any) -> Any:
    """A hash of 32 bits, by xorshifts and multiplications that never overflow 64."""
    bits = bits & 0xFFFFFFFF
    bits = (bits ^ (bits >> 16)) * 0x21F0AAAD & 0xFFFFFFFF
    bits = (bits ^ (bits >> 15)) * 0x735A2D97 & 0xFFFFFFFF
    return bits ^ (bits >> 15)


@inner
def last_sample(period: Any, excess: Any, phase: Any, jitter: int, key: int, time: Any) -> Any:
    """The number of the last sample at or before `time`, counted from 0. It is negative before the first."""
    number = np.int64(np.floor((time - phase) / (period + excess))) + 1
    for _ in range(3 if jitter else 2):  # The division may be off by one either way.
        number = number - (sample_time(period, excess, phase, jitter, key, number) > time)
    return number


@inner
def last_within(times: Ints, time: int) -> int:
    """The place of the last of the rising `times` that is at most `time`, or -1."""
    low, high = -1, len(times)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if times[middle] <= time else (low, middle)
    return low
