"""The built-in distributions of propagation delay."""

import math
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import PrivateAttr, ValidationInfo, model_validator

from cosim.errors import ScenarioError, located
from cosim.files.tables.cells import split_unit
from cosim.files.tables.table import find_column, read_table
from cosim.files.text.units import unit_factor
from cosim.numerics.arrays import Floats
from cosim.routing.links import DelayDistribution
from cosim.scenario.kinds import register
from cosim.scenario.values.fields import LONGEST, SECOND, Duration, Name, PositiveDuration, show_time
from cosim.scenario.values.inputs import Context


@register("uniform")
class Uniform(DelayDistribution):
    """Any time between two, equally likely."""

    low: Duration = 0
    high: Duration

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.high < self.low:
            problem = f"{show_time(self.high)} is under `low`, {show_time(self.low)}"
            raise ScenarioError(problem, "Swap them.", key="high")
        return self

    def expectation(self) -> float:
        return (self.low + self.high) / 2

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        return random.uniform(self.low, self.high, count)


class Shifted(DelayDistribution):
    """A fixed least delay, and a random one on top."""

    mean: PositiveDuration
    """Of the whole delay."""
    low: Duration = 0
    """The least delay."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.mean <= self.low:
            problem = f"{show_time(self.mean)} is not above `low`, {show_time(self.low)}"
            raise ScenarioError(problem, "Give the mean of the whole delay, `low` included.", key="mean")
        return self

    def expectation(self) -> float:
        return self.mean


@register("exponential")
class Exponential(Shifted):
    """An exponential delay on top of `low`."""

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        return self.low + random.exponential(self.mean - self.low, count)


@register("lognormal")
class LogNormal(Shifted):
    """A log-normal delay on top of `low`: the long tail of routed networks."""

    std: Duration
    """The standard deviation of the delay itself, not of its logarithm."""

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        mean = self.mean - self.low
        variance = math.log1p((self.std / mean) ** 2)
        return self.low + random.lognormal(math.log(mean) - variance / 2, math.sqrt(variance), count)


@register("samples")
class Measured(DelayDistribution):
    """Draws at random from measured delays."""

    values: tuple[Duration, ...] = ()
    """The delays, written out."""
    file: Name | None = None
    """Or a table that holds them."""
    column: Name | None = None
    """Their column, if it has several."""
    unit: Name | None = None
    """Their unit, if the table does not state it."""
    _delays: Floats = PrivateAttr()

    @model_validator(mode="after")
    def _load(self, info: ValidationInfo) -> Self:
        if self.values and self.file is not None:
            raise ScenarioError("it has both `values` and a `file`", "Remove one of them.")
        if not self.values and self.file is None:
            raise ScenarioError("it needs one source of delays", 'Give `values = ["4 ms", "9 ms"]`, or a `file`.')
        if self.file is None:
            if self.column or self.unit:
                problem = f"{self.column or self.unit!r} applies only to a `file`"
                mend = "Remove it, and write each value with its unit."
                raise ScenarioError(problem, mend, key="column" if self.column else "unit")
            self._delays = np.array(self.values, float)
        else:
            assert isinstance(info.context, Context)
            with located("file"):
                self._delays = info.context.inputs.read(self.file, _read_delays, column=self.column, unit=self.unit)
        return self

    def expectation(self) -> float:
        return float(self._delays.mean())

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        return random.choice(self._delays, count)


def _read_delays(path: Path, *, column: str | None, unit: str | None) -> Floats:
    """A column of a table, in nanoseconds and without its gaps."""
    table = read_table(path)
    if column is None and len(table.names) > 1:
        raise ScenarioError(
            f"it has {len(table.names)} columns", f"Set `column` to one of {', '.join(table.names[:12])}."
        )
    index = 0 if column is None else find_column(column, table.names)
    stated = next(filter(_is_time, (table.unit(index), split_unit(table.names[index])[1])), None)
    if unit is not None and not _is_time(unit):
        raise ScenarioError(
            f"{unit!r} is not a unit of time", "Remove `unit`." if stated else 'Set `unit` to such as "ms".'
        )
    if unit and stated and unit_factor(unit, "time") != unit_factor(stated, "time"):
        raise ScenarioError(f"its delays are in {stated!r}, and `unit` is {unit!r}", "Remove `unit`.")
    if not (factor := unit_factor(unit or stated or "?", "time")):
        raise ScenarioError("it does not state the unit of its delays", 'Set `unit`, such as "ms" or "s".')
    delays = table.numbers(index) * float(factor * SECOND)
    for row in np.flatnonzero((delays < 0) | (delays > LONGEST))[:1]:
        raise table.error(int(row), f"has the delay {table.columns[index][row]}", "Keep it from 0 to 100 years.")
    if np.isnan(delays).all():
        mend = "Choose another with `column`." if len(table.names) > 1 else "Add some, or name another `file`."
        raise ScenarioError(f"column {table.names[index]!r} holds no delay", mend)
    return delays[~np.isnan(delays)]


def _is_time(unit: str | None) -> bool:
    return bool(unit and unit_factor(unit, "time"))
