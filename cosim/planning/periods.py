"""Periods as planners choose them: exact, such as that of 60 Hz, on the ticks of a stated step, or tidy."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

from cosim.errors import ScenarioError
from cosim.scenario.fields import show_time
from cosim.scenario.setup import Sensor, Setup

Time = int | Fraction  # nanoseconds


def simplest(time: Time) -> Time:
    """An integer where it is one, since those are far quicker."""
    return time.numerator if time.denominator == 1 else time


def exact_period(sensor: Sensor) -> Time:
    if not sensor.period_excess:
        return sensor.period
    return sensor.period + Fraction(sensor.period_excess).limit_denominator(1_000_000)


def with_period(sensor: Sensor, period: Time, **changes: Any) -> Sensor:
    return replace(sensor, period=round(period), period_excess=float(period - round(period)), **changes)


def common_divisor(times: Sequence[Time]) -> Time:
    top, bottom = math.gcd(*[time.numerator for time in times]), math.lcm(*[time.denominator for time in times])
    return top if bottom == 1 else Fraction(top, bottom)


def common_multiple(times: Iterable[Time]) -> int:
    """The least that is a whole number of nanoseconds."""
    return math.lcm(*(time.numerator for time in times))


def snapped(period: Time, setup: Setup) -> Time:
    """A stated period as the sensors would take it. With a step, one that was rounded makes whole ticks."""
    if setup.continuous_time or period.denominator == 1:
        return simplest(period)
    ticks = round(period / setup.step)
    return ticks * setup.step if abs(float(period - ticks * setup.step)) <= ticks / 2 else round(period)


def on_grid(period: Time, setup: Setup, key: str) -> Time:
    """The same, for a period that must be one that sensors can have."""
    period, step = snapped(period, setup), setup.step
    if not setup.continuous_time and period % step:
        problem = f"{show_time(period)} is not a multiple of the step, {show_time(step)}"
        raise ScenarioError(problem, f"Use {nearest(period, step)}{or_no_step(setup)}.", key=f"plan.{key}")
    return period


def nearest(period: Time, unit: int) -> str:
    """The multiples of `unit` on either side, in words."""
    return " or ".join(dict.fromkeys(show_time(count * unit) for count in (max(period // unit, 1), period // unit + 1)))


def or_no_step(setup: Setup) -> str:
    return ", or leave `step` out" if setup.plant.is_continuous() else ""


def tidy(time: Time, rounded: Callable[[Fraction], int] = round, *, digits: int = 3, parts: int = 1) -> int:
    """The time to so many significant digits, which then make a multiple of `parts`."""
    unit = parts * 10 ** max(len(str(int(time))) - digits, 0)
    return max(rounded(Fraction(time) / unit), 1) * unit
