"""Moments of a standard normal variable that is known to lie in an interval."""

import math

from cosim.numerics.jit.compiled import inner

_FAR = 25.0  # standard deviations; much further out, erfc underflows
_UNSEEN = 8.0  # an edge further inside than this cuts off nothing


@inner
def density(z: float) -> float:
    return math.exp(-z * z / 2) / math.sqrt(2 * math.pi)


@inner
def upper_tail(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2


@inner
def truncated_normal(low: float, high: float) -> tuple[float, float, float]:
    """The probability of the interval, and the mean and variance within it. Either edge may be infinite."""
    sign = 1.0
    if -low > high:  # Work in the upper tail, where erfc keeps its digits.
        low, high, sign = -high, -low, -1.0
    width = high - low
    if low < -_UNSEEN:
        return 1.0, 0.0, 1.0
    if width * max(low, 1.0) < 1e-3:
        middle = low + width / 2
        return density(middle) * width, sign * middle * (1 - width * width / 12), width * width / 12
    if low > _FAR:  # The density is an exponential here.
        width = min(width, 50 / low)
        growth = math.expm1(low * width)
        return 0.0, sign * (low + 1 / low - width / growth), 1 / low**2 - width**2 * (growth + 1) / growth**2
    mass, at_low = upper_tail(low), density(low)
    first, second = at_low, low * at_low
    if high < max(low, 0.0) + _UNSEEN:
        at_high = density(high)
        mass, first, second = mass - upper_tail(high), first - at_high, second - high * at_high
    mean = first / mass
    return mass, sign * mean, min(max(1 + second / mass - mean * mean, 0.0), 1.0)


@inner
def windowed_normal(low: float, high: float) -> tuple[float, float, float]:
    """The same for a variable that is kept with the chance ``exp(-((z - middle) / half width)^2 / 2)``."""
    middle, square = (low + high) / 2, (high - low) * (high - low) / 4
    gain = 1 / (1 + square)
    return math.sqrt(square * gain) * math.exp(-middle * middle * gain / 2), middle * gain, square * gain
