"""The keys that a search may move, each as a line from 0 to 1 between its bounds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cosim.errors import ScenarioError, located
from cosim.files.text.units import format_quantity
from cosim.scenario.scenario import Variant
from cosim.scenario.values.fields import SECOND, exact, show_time
from cosim.scenario.values.keys import KeyPath, covers, join, split
from cosim.scenario.values.settings import shown
from cosim.study.spelling import dimension

_FIXED = ("duration", "warmup", "step", "noise_step", "seed", "replications", "objective", "policies", "sweep", "plan")
_LOGARITHMIC_FROM = 4  # the ratio of the bounds
_DIGITS = 4  # A search cannot tell finer values apart, and nobody wants to type them.


@dataclass(frozen=True)
class Axis:
    """Values are in SI units. With a `quantum`, they are its whole multiples."""

    key: str
    low: float
    high: float
    dimension: str | None
    quantum: float | None = None

    @property
    def is_logarithmic(self) -> bool:
        """A threshold or a period acts by its ratio. A number of bits is a logarithm already."""
        return self.low > 0 and self.high >= _LOGARITHMIC_FROM * self.low and self.dimension != "bits"

    def value(self, position: float) -> float:
        """The allowed value that is nearest to a position."""
        if self.is_logarithmic:
            value = self.low * (self.high / self.low) ** position
        else:
            value = self.low + position * (self.high - self.low)
        if self.quantum:
            value = float(f"{round(value / self.quantum) * self.quantum:.15g}")
        else:
            size = max(abs(self.low), abs(self.high))
            narrowness = math.floor(math.log10(size / (self.high - self.low))) if self.high > self.low else 0
            value = float(f"{value:.{_DIGITS + max(0, narrowness)}g}")
        return min(max(value, self.low), self.high)

    def position(self, value: float) -> float:
        value = min(max(value, self.low), self.high)
        if self.is_logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / ((self.high - self.low) or 1)

    def spelled(self, value: float) -> Any:
        """As a scenario would have it."""
        if self.dimension == "time":
            return show_time(round(value * SECOND))
        if self.quantum:
            return round(value)
        return value if self.dimension in (None, "ratio") else format_quantity(value, self.dimension)


def read_bounds(keys: Any) -> list[Axis]:
    if not isinstance(keys, Mapping) or not keys:
        mend = 'Give each key its bounds, such as {"sensors.*.period": ("10 ms", "200 ms")}.'
        raise ScenarioError(f"{shown(keys)} names no key to tune", mend, key="keys")
    axes = []
    for key, bounds in keys.items():
        path = split(str(key))
        with located(join(*path)):
            if path[0] in _FIXED:
                raise ScenarioError("this key cannot be tuned", "Choose one of a sensor, a channel or the estimator.")
            if not isinstance(bounds, list | tuple) or len(bounds) != 2:
                raise ScenarioError(f"{shown(bounds)} is not a pair of bounds", "Give the lowest and highest values.")
            measure = dimension(key, []) or dimension(key, [each for each in bounds if isinstance(each, str)])
            low, high = (float(exact(bound, measure or "ratio")) for bound in bounds)
            if not low < high:
                raise ScenarioError(
                    f"{shown(bounds[0])} is not below {shown(bounds[1])}", "Give the lower bound first."
                )
            axes.append(Axis(join(*path), low, high, measure))
    return axes


def is_period(axis: Axis) -> bool:
    path = split(axis.key)
    return path[0] == "sensors" and path[2:] == ("period",)


def fitted(axis: Axis, variant: Variant) -> Axis:
    """Keep an axis to the values that its key takes: any, multiples of the step, or whole numbers.

    The scenario's own validation is asked, so this holds for the keys of a user's kinds too.
    """
    _require_range(axis, variant)
    quanta = [None, variant.setup.step / SECOND if axis.dimension == "time" else 1.0]
    if (is_period(axis) and not variant.setup.continuous_time) or axis.dimension == "bits":
        quanta = quanta[1:]
    for quantum in quanta:
        trial = _on_grid(axis, quantum)
        inside = axis.low + (axis.high - axis.low) / math.pi  # No grid holds it.
        try:
            variant.override({axis.key: trial.spelled(trial.value(trial.position(inside)) if quantum else inside)})
        except ScenarioError:
            if quantum:
                raise
        else:
            break
    for bound in (trial.low, trial.high):
        variant.override({axis.key: trial.spelled(bound)})
    return trial


def _on_grid(axis: Axis, quantum: float | None) -> Axis:
    if quantum is None:
        return axis
    first, last = math.ceil(round(axis.low / quantum, 9)), math.floor(round(axis.high / quantum, 9))
    first = max(first, 1) if is_period(axis) else first
    if first > last:
        what = f"multiple of the step, {axis.spelled(quantum)}," if axis.dimension == "time" else "whole number"
        raise ScenarioError(f"no {what} lies within these bounds", "Widen them.", key=axis.key)
    low, high = (float(f"{count * quantum:.15g}") for count in (first, last))
    return Axis(axis.key, low, high, axis.dimension, quantum)


def _require_range(axis: Axis, variant: Variant) -> None:
    path = split(axis.key)
    if path[0] == "sensors" and path[2:] == ("bits",):
        for sensor in variant.setup.sensors:
            if path[1] in ("*", sensor.group, sensor.name) and sensor.range is None:
                problem = f"sensor {sensor.name!r} has no `range`, so nothing is rounded and fewer bits would be free"
                raise ScenarioError(problem, "Give it a `range`.", key=axis.key, file=variant.origin.file)


def overrules(axis: Axis, key: str, variant: Variant) -> bool:
    """Whether tuning along `axis` replaces an override of `key`, such as a plan's for one member of a group."""
    pattern, path = split(axis.key), split(key)
    groups = [sensor.group for sensor in variant.setup.sensors if path[:2] == ("sensors", sensor.name)]
    return any(covers(pattern, (*path[:1], name, *path[2:])) for name in [*path[1:2], *groups])


def present_value(axis: Axis, variant: Variant) -> float | None:
    """What the key is now, if the scenario states it. Where a wildcard matches several values, their median."""
    path = split(axis.key)
    sensors = [sensor for sensor in variant.setup.sensors if path[1:2] in [("*",), (sensor.group,), (sensor.name,)]]
    if path[0] == "sensors" and path[2:] in [("period",), ("bits",)]:
        values = [sensor.period / SECOND if is_period(axis) else sensor.bits for sensor in sensors]
    else:
        if path[0] == "sensors" and path[1:2] != ("*",) and sensors:
            path = ("sensors", sensors[0].group, *path[2:])
        values = _stated(variant.document, path, axis.dimension or "ratio")
    return float(sorted(values)[len(values) // 2]) if values else None


def _stated(table: Any, path: KeyPath, measure: str) -> list[float]:
    if not path:
        try:
            return [float(exact(table, measure))]
        except ScenarioError:
            return []
    items = table.items() if isinstance(table, Mapping) else ()
    return [value for key, item in items if path[0] in ("*", key) for value in _stated(item, path[1:], measure)]
