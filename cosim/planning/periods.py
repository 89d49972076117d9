"""Periods as planners choose them: exact, such as that of 60 Hz, on the ticks of a stated step, or tidy."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from typing import Any

from cosim.errors import ScenarioError
from cosim.scenario.scenario import Variant
from cosim.scenario.setup import Sensor, Setup
from cosim.scenario.values import fields
from cosim.scenario.values.fields import show_time

Time = int | Fraction  # nanoseconds

_parsed = lru_cache(fields.period)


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


def snapped(period: Time, variant: Variant) -> Time:
    """A stated period as the sensors would take it. A step such as 1/60 s is rounded, and its multiples with it."""
    if variant.setup.continuous_time:
        return simplest(period)
    ticks = period / _exact_step(variant)
    return ticks.numerator * variant.setup.step if ticks.denominator == 1 else round(period)


def spelled(period: Time, variant: Variant) -> str:
    """The way back: a sensor's period as a scenario would state it."""
    return show_time(period if variant.setup.continuous_time else period * _exact_step(variant) / variant.setup.step)


def _exact_step(variant: Variant) -> Fraction:
    return _parsed(variant.document["step"])


def on_grid(period: Time, variant: Variant, key: str) -> Time:
    """Like `snapped`, for a period that must be one that sensors can have."""
    taken, setup = snapped(period, variant), variant.setup
    if not setup.continuous_time and taken % setup.step:
        problem = f"{show_time(period)} is not a multiple of the step, {spelled(setup.step, variant)}"
        raise ScenarioError(
            problem, f"Use {nearest(taken, setup.step, variant)}{or_no_step(setup)}.", key=f"plan.{key}"
        )
    return taken


def nearest(period: Time, unit: int, variant: Variant) -> str:
    """The multiples of `unit` on either side, in words."""
    counts = dict.fromkeys((max(period // unit, 1), period // unit + 1))
    return " or ".join(spelled(count * unit, variant) for count in counts)


def or_no_step(setup: Setup) -> str:
    return ", or leave `step` out" if all(plant.kind.is_continuous() for plant in setup.plants) else ""


def tidy(time: Time, rounded: Callable[[Fraction], int] = round, *, digits: int = 3, parts: int = 1) -> int:
    """The time to so many significant digits, which then make a multiple of `parts`."""
    unit = parts * 10 ** max(len(str(int(time))) - digits, 0)
    return max(rounded(Fraction(time) / unit), 1) * unit
