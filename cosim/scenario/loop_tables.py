"""The tables of controllers and actuators, and what they resolve to."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, PlainValidator, WithJsonSchema

from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats
from cosim.scenario.kinds import Kind, KindOf, build
from cosim.scenario.values import fields
from cosim.scenario.values.fields import (
    Count,
    Duration,
    ExactPeriod,
    Integer,
    Name,
    PerOutput,
    PositiveBits,
    PositiveCount,
    choice,
    one_or_more,
)
from cosim.scenario.values.settings import Settings, shown


def _lead(value: Any) -> int | None:
    return None if isinstance(value, str) and value.strip().casefold() == "auto" else fields.nanoseconds(value)


def _limits(value: Any) -> tuple[tuple[float, float], ...]:
    pairs = value if isinstance(value, list) and value and isinstance(value[0], list) else [value]
    if not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
        mend = "Give [low, high], or a pair for each input, as in [[-1, 1], [0, inf]]."
        raise ScenarioError(f"{shown(value)} is not a pair of limits", mend)
    read = [[each if each in (np.inf, -np.inf) else fields.number(each) for each in pair] for pair in pairs]
    for low, high in read:
        if not low < high:
            raise ScenarioError(f"{low:g} is not below {high:g}", "Give the lower limit first.")
    return tuple((low, high) for low, high in read)


Lead = Annotated[int | None, PlainValidator(_lead), WithJsonSchema(fields.QUANTITY)]  # None is "auto"


class ControllerTable(Kind):
    """The keys of every kind of controller. `cosim.control.controller.Controller` gives it its behaviour."""

    family: ClassVar[str] = "controller"

    plant: Name | None = None
    """Whose it is, where there are several plants. Each copy of that plant gets its own."""
    period: ExactPeriod | None = None
    """The time between its runs. With none, it runs on each arrival of a sample."""
    phase: Duration = 0
    """The time of its first run, if it has a `period`."""
    processing_delay: Duration = 0
    """From reading the estimate to handing the command over."""
    lead: Lead = 0
    """How far the estimate is predicted. "auto" is the mean time that a command takes to act on an idle network."""
    sequence: Annotated[PositiveCount, Field(le=1000)] = 1
    """The inputs in one command, one for each period."""
    inputs: Annotated[Literal["assumed", "acknowledged"], choice("assumed", "acknowledged")] = "assumed"
    """Whether the filter takes every command to act on time, or waits to hear from the actuators."""
    trigger: Annotated[Any, KindOf("trigger")] = Field(default_factory=lambda: build("trigger", {}, None))
    """Which commands are sent."""
    members: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Keys that differ for the controllers of single copies of its plant, by name."""

    def check(self, setup: Any) -> list[str]:
        """Raise `ScenarioError` if it cannot control the one plant of this `Setup`, and return any warnings."""
        raise NotImplementedError

    def sensors_read(self, setup: Any) -> list[int]:
        """The places, in the `Setup` of its one plant, of the sensors whose samples set it off if it has no period."""
        return list(range(len(setup.sensors)))


class ActuatorTable(Settings):
    """What applies a controller's commands to its plant."""

    plant: Name | None = None
    """Whose it is, where there are several plants. Each copy of that plant gets its own."""
    node: Name | None = None
    """Where it sits: by default on a node of its own name."""
    inputs: Annotated[tuple[Count, ...], one_or_more(), WithJsonSchema({"type": ["array", "integer"]})] | None = None
    """Its columns of `B`, counted from 0. By default, all."""
    bits: PositiveBits = 32
    """Payload bits for each input."""
    range: PerOutput | None = None
    """Inputs are rounded to levels `range / 2^(bits-1)` apart, and clipped to it."""
    priority: Integer = 0
    """Of its commands. Lower goes first, where a channel goes by priority."""
    processing_delay: Duration = 0
    """From a command's arrival to its acting."""
    deadline: Duration | None = None
    """A command that has not arrived this long after the controller ran counts in `deadline_miss_ratio`."""
    limits: Annotated[
        tuple[tuple[float, float], ...] | None, PlainValidator(_limits), WithJsonSchema({"type": "array"})
    ] = None
    """`[low, high]`, or a pair for each input."""
    fallback: Annotated[Literal["hold", "zero"], choice("hold", "zero")] = "hold"
    """What it applies once a command has had its periods, and no newer one has come."""
    members: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Keys that differ for the actuators of single copies of its plant, by name."""


@dataclass(frozen=True, eq=False)
class Actuator:
    """One actuator. Times are nanoseconds, and each array has an entry for each of its `inputs`."""

    name: str
    key: str  # where its table stands in the file
    node: str
    table: ActuatorTable
    inputs: tuple[int, ...]  # its columns of `B`
    range: Floats | None
    low: Floats
    high: Floats

    @property
    def level(self) -> Floats:
        """The distance between the quantizer's levels; zero where nothing is rounded."""
        return np.zeros(len(self.inputs)) if self.range is None else self.range * 2.0 ** (1 - min(self.table.bits, 200))


@dataclass(frozen=True, eq=False)
class ControllerSetup:
    """One plant's controller, which sits at its estimator's node. Times are nanoseconds."""

    name: str
    group: str  # the table that made it
    key: str
    kind: ControllerTable
    period: int | None  # None if it runs on each arrival
    period_excess: float  # as a sensor's
    phase: int
    actuators: tuple[Actuator, ...]  # if the scenario has none, one at its own node

    @property
    def driven(self) -> list[int]:
        """The columns of `B` that have an actuator."""
        return sorted(column for actuator in self.actuators for column in actuator.inputs)
