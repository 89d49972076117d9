"""Regular times that are not whole nanoseconds: the starts of slots, and a step that was rounded from a rate."""

from fractions import Fraction

from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND


def pace(setup: Setup) -> float:
    """The clock's nanoseconds to a true one, as the sensors count them.

    A stated step of 1/60 s is rounded, so 60 of them miss a second by 20 ns. A channel that such sensors fill exactly
    has to count as they do, or it would drift against them. A step counts as rounded if it is no round figure itself,
    but is the nearest to a rate of four digits.
    """
    step, rate = setup.step, float(f"{SECOND / setup.step:.4g}")
    is_rounded = not setup.continuous_time and step > 10_000 and step % 100 and round(SECOND / rate) == step
    return step * rate / SECOND if is_rounded else 1.0


class SlotGrid:
    """Slots from time 0 on. Each start is rounded on its own, so that none drifts."""

    def __init__(self, length: float) -> None:
        ratio = Fraction(length).limit_denominator(10**6)
        self._length, self._parts, self._half = ratio.numerator, ratio.denominator, ratio.denominator // 2

    def start(self, index: int) -> int:
        return (index * self._length + self._half) // self._parts

    def lag(self, index: int) -> float:
        """By how much the exact start is later than `start`."""
        return ((index * self._length + self._half) % self._parts - self._half) / self._parts

    def first_from(self, time: int) -> int:
        """The first slot that starts at `time` or later."""
        return -((self._half - time * self._parts) // self._length)
