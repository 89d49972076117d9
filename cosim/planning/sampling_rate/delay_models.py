"""Reading the `model` of a sampling-rate plan: a name, a measured table, or a function."""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, ValidationInfo, WithJsonSchema, model_validator

from cosim.errors import ScenarioError, suggest
from cosim.files.tables.table import find_column, read_table
from cosim.queueing.queues import QUEUES
from cosim.scenario.values import fields
from cosim.scenario.values.fields import SECOND, Duration, Ratio
from cosim.scenario.values.inputs import Context
from cosim.scenario.values.settings import Settings, parse, shown

NAMES = ("scenario", "constant", *QUEUES, "TDMA")


class Measured(Settings):
    """Mean delays at some loads. Between them it is linear, below them level, and above them nothing is planned."""

    load: tuple[Ratio, ...]
    delay: tuple[Duration, ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.load) != len(self.delay) or len(self.load) < 2:
            problem = f"it has {len(self.load)} loads and {len(self.delay)} delays"
            raise ScenarioError(problem, "Give as many of each, at least two.")
        if twice := [a for a, b in pairwise(sorted(self.load)) if a == b]:
            raise ScenarioError(f"the load {twice[0]:g} comes twice", "Give one delay for each load.", key="load")
        if max(self.load) > 5:
            problem = f"{max(self.load):g} is {max(self.load):.0%} of the channel's capacity"
            raise ScenarioError(problem, 'Give shares, such as 0.8 or "80%".', key="load")
        return self

    def __call__(self, load: float) -> float:
        loads, delays = np.array(sorted(zip(self.load, self.delay, strict=True))).T
        return float(np.interp(load * (1 - 1e-12), loads, delays / SECOND, right=math.inf))


def guarded(function: Callable[[float], Any]) -> Callable[[float], float]:
    """A user's function of the load. Formulas break down at full load, so from there on a bad answer means overload."""

    def delay(load: float) -> float:
        try:
            answer = function(load)
        except (ArithmeticError, ValueError, TypeError) as error:
            if load >= 1 - 1e-9 and not isinstance(error, TypeError):
                return math.inf
            problem = f"the function fails at a load of {load:g}: {error}"
            raise ScenarioError(problem, "It should take the load, and return seconds.", key="plan.model") from error
        try:
            return math.inf if answer == math.inf else fields.nanoseconds(answer) / SECOND
        except ScenarioError:
            if load >= 1 - 1e-9:
                return math.inf
            problem = f"the function returns {shown(answer)} at a load of {load:g}"
            mend = "Return seconds, or `math.inf` for a load that cannot be carried."
            raise ScenarioError(problem, mend, key="plan.model") from None

    return delay


def _read_measured(path: Path) -> dict[str, list[str]]:
    """The columns `load` and `delay`, as quantities with the units of their cells or their headings."""
    table, columns = read_table(path), {}
    for key in ("load", "delay"):
        index = find_column(key, table.names)
        unit = table.unit(index) or table.names[index].strip()[len(key) :].strip(" _()[]")
        columns[key] = [f"{value!r} {unit}".strip() for value in table.numbers(index).tolist()]
    return columns


def _model(value: Any, info: ValidationInfo) -> Any:
    if callable(value):
        return value
    if isinstance(value, Mapping):
        return parse(Measured, value, None)
    for name in NAMES:
        if str(value).strip().replace("/", "").casefold() == name.replace("/", "").casefold():
            return name
    if isinstance(value, str) and Path(value).suffix and isinstance(info.context, Context):
        return parse(Measured, info.context.inputs.read(value, _read_measured), None)
    mend = f"{suggest(value, NAMES)} A table or a file of `load` and `delay` also serves."
    raise ScenarioError(f"{shown(value)} is not a delay model", mend)


Model = Annotated[Any, PlainValidator(_model), WithJsonSchema({"type": ["string", "object"]})]
