"""What every kind of planner provides."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

from pydantic import PrivateAttr

from cosim.errors import ScenarioError
from cosim.queueing.measurement import Measure
from cosim.scenario.kinds import Kind
from cosim.scenario.scenario import PlannerKind, Variant
from cosim.scenario.setup import Setup

if TYPE_CHECKING:
    from pandas import DataFrame

Simulate = Callable[[Setup, int], Mapping[str, Any]]  # runs a replication, and gives the columns of its `sensors` table
LABELS = {"mse": "mean squared error", "planned_cost": "cost", "objective": "cost plus error"}  # by column


class Infeasible(ScenarioError):
    """No plan exists for this scenario. A study records the point as missing, with the reason, and goes on."""


def table(rows: Any = None) -> "DataFrame":
    import pandas as pd  # Every scenario registers the planners, and few use them.

    return pd.DataFrame(rows)


@dataclass(frozen=True)
class Curve:
    """How to draw the candidates: the columns `y` against the column `x`, with a line for each value of `by`."""

    x: str
    y: tuple[str, ...]
    x_label: str
    y_label: str = "mean squared error"
    by: str | None = None


@dataclass(frozen=True, eq=False)
class Proposal:
    """A planner's answer. Only `overrides` is needed: dotted keys, with values as a file would spell them."""

    overrides: dict[str, Any]
    planned_mse: float = math.nan
    candidates: "DataFrame" = field(default_factory=table)  # a row for each one tried; `chosen` marks the answer
    warnings: tuple[str, ...] = ()
    front: "DataFrame | None" = None  # the candidates that no other beats in both bit rate and error
    curve: Curve | None = None
    method: str = ""  # how the answer was found, in a few words
    planned_cost: float = math.nan  # of the loops, if there are any


class Planner(Kind):
    """Settings, and a `plan` that turns a scenario into overrides."""

    family: ClassVar[str] = "planner"
    _measure: Measure | None = PrivateAttr(None)

    def measuring(self, measure: Measure) -> Self:
        """The same planner, with a way to measure a network that has no delay law. A study calls this first."""
        planner = self.model_copy()
        planner._measure = measure
        return planner

    @classmethod
    def complete(cls, document: dict[str, Any]) -> dict[str, Any]:
        """A policy's scenario before it is validated, with stand-ins for required keys that the plan will write."""
        return document

    def plan(self, variant: Variant) -> Proposal:
        """Plan for `variant.setup`. Raise `Infeasible` if no plan exists, and say what would work."""
        raise NotImplementedError

    def plan_with(self, variant: Variant, simulate: Simulate) -> Proposal:
        """The same, with a way to measure what cannot be worked out. A study calls this one."""
        return self.plan(variant)


_CONFORMS: type[PlannerKind] = Planner  # for mypy to check
