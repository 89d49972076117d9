"""Regular times that are not whole nanoseconds: the starts of slots, and periods that were rounded from a rate."""

from fractions import Fraction
from typing import NamedTuple

from cosim.scenario.fields import SECOND
from cosim.scenario.setup import Setup


class Second(NamedTuple):
    """The nanoseconds of a second, as the sensors count them.

    A period of 1/60 s is rounded, so 60 of them miss a second by 20 ns. A channel that such sensors fill exactly has
    to count as they do, or it would drift against them.
    """

    shortest: float  # for airtimes. At most `SECOND`, so that they also fit the times that the scenario states.
    longest: float  # for slots of the default length, which must not start before the sample that they are for


def second_of(setup: Setup) -> Second:
    periods = {sensor.period for sensor in setup.sensors}
    ticking = _second(setup.step) != SECOND and not any(period % setup.step for period in periods)
    seconds = [_second(time) for time in ([setup.step] if ticking else periods)]
    return Second(min(SECOND, *seconds), max(seconds))


def _second(period: int) -> float:
    """A period counts as rounded if it is no round figure itself, but is nearest to a rate of four digits."""
    rate = float(f"{SECOND / period:.4g}")
    return period * rate if period > 10_000 and period % 100 and round(SECOND / rate) == period else SECOND


class SlotGrid:
    """Slots from time 0 on. Each start is rounded on its own, so that none drifts."""

    def __init__(self, length: float) -> None:
        self._length, self._parts = Fraction(length).limit_denominator(10**6).as_integer_ratio()

    def start(self, index: int) -> int:
        return (2 * index * self._length + self._parts) // (2 * self._parts)

    def lag(self, index: int) -> float:
        """By how much the exact start is later than `start`."""
        return (index * self._length - self.start(index) * self._parts) / self._parts

    def first_from(self, time: int) -> int:
        """The first slot that starts at `time` or later."""
        return -((1 - 2 * time) * self._parts // (2 * self._length))
