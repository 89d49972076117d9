"""Bounds on the mean of a column, such as ``p99_error < 0.1``, and whether replications show that they hold."""

import math
import operator
import re
from dataclasses import dataclass
from typing import Any

from cosim.errors import ScenarioError
from cosim.files.text.units import format_quantity
from cosim.numerics.arrays import Floats
from cosim.scenario.values.columns import Column, column
from cosim.scenario.values.fields import exact, not_negative
from cosim.scenario.values.settings import shown
from cosim.study.statistics.intervals import interval

_RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_FORM = re.compile(r"\s*([^<>=\s]+)\s*([<>]=?)\s*([^<>=]+?)\s*")
_WORST = 1e6  # times the limit


def spell(value: float, dimension: str | None, digits: int = 4) -> str:
    rounded = float(f"{value:.{digits}g}")
    return format_quantity(rounded, dimension) if dimension and math.isfinite(value) else f"{rounded:.12g}"


@dataclass(frozen=True)
class Requirement:
    column: Column
    relation: str
    limit: float

    def __str__(self) -> str:
        return f"{self.column.name} {self.relation} {spell(self.limit, self.column.dimension, 12)}"

    @property
    def is_upper(self) -> bool:
        return self.relation[0] == "<"

    def holds_for(self, value: float) -> bool:
        """Rounding decides nothing: a mean of 0.1 three times is at most 0.1, and not under it."""
        return _RELATIONS[self.relation](self.limit if math.isclose(value, self.limit) else value, self.limit)

    def check(self, values: Floats) -> "Check":
        """Take the end of a 95% interval that is towards the limit. One value is taken to be certain.

        Errors, delays and losses are skewed to the right, where Student's upper end ``m + h`` is too often too low.
        So that end is taken on a logarithmic scale, by the delta method: ``m exp(h / m)``. A share that must be high is
        the same as the rest being low.
        """
        count, mean, _, high = map(float, interval(values))
        half = high - mean if count > 1 and math.isfinite(mean) else 0.0
        if self.is_upper:
            return Check(self, mean, _stretched(mean, half))
        is_share = self.column.dimension == "ratio" and mean <= 1
        return Check(self, mean, max(0.0, 1 - _stretched(1 - mean, half) if is_share else mean - half))


def _stretched(mean: float, half: float) -> float:
    return mean * math.exp(min(half / mean, 50)) if mean > 0 and half else mean


@dataclass(frozen=True)
class Check:
    requirement: Requirement
    mean: float
    bound: float  # what the true mean is no worse than, with 95% confidence

    @property
    def is_met(self) -> bool:
        return self.requirement.holds_for(self.bound)

    @property
    def share(self) -> float:
        """How much of what is allowed it takes: at most 1 just if it is met."""
        limit, bound = self.requirement.limit, self.bound
        taken, allowed = (bound, limit) if self.requirement.is_upper else (limit, bound)
        if not self.requirement.is_upper and self.requirement.column.dimension == "ratio":
            taken, allowed = 1 - bound, 1 - limit
        share = min(taken / allowed if allowed > 0 else 1 + taken if not limit or limit == 1 else _WORST, _WORST)
        return min(share, 1.0) if self.is_met else max(share, 1 + 1e-9)

    def __str__(self) -> str:
        wanted, name = self.requirement, self.requirement.column.name
        mean, bound, gap = (
            spell(each, wanted.column.dimension) for each in (self.mean, self.bound, abs(self.mean - wanted.limit))
        )
        sure = f"{'at most' if wanted.is_upper else 'at least'} {bound} with 95% confidence"
        if self.is_met:
            return f"`{wanted}` holds: {name} is {mean}" + f", and {sure}" * (bound != mean)
        if wanted.holds_for(self.mean):
            return f"`{wanted}` is not sure: {name} is {mean}, but only {sure}"
        if math.isclose(self.mean, wanted.limit):
            return f"`{wanted}` fails: {name} is just {mean}"
        share = f" ({spell(abs(self.mean / wanted.limit - 1), 'ratio', 2)} of the limit)" if wanted.limit else ""
        return f"`{wanted}` fails: {name} is {mean}, which is {gap} too {'high' if wanted.is_upper else 'low'}{share}"


def read_requirement(text: Any) -> Requirement:
    if not isinstance(text, str) or not (match := _FORM.fullmatch(text.replace("≤", "<=").replace("≥", ">="))):
        mend = "Write a column, one of <, <=, > and >=, and a limit, in quotes: 'p99_error < 0.1'."
        raise ScenarioError(f"{shown(text)} is not a requirement", mend)
    named = column(match[1])
    if named.dimension is None and not match[3][-1].isdigit():
        raise ScenarioError(f"{match[3]!r} is not a plain number", f"`{named.name}` has no unit: write it like 0.1.")
    limit = float(not_negative(exact(match[3], named.dimension or "ratio"), match[3]))
    if named.dimension == "ratio" and limit > 1:
        raise ScenarioError(f"{match[3]!r} is over 100%", f"`{named.name}` is a share: write it like 5% or 0.05.")
    if (match[2], limit) == ("<", 0) or (match[2], limit, named.dimension) == (">", 1, "ratio"):
        raise ScenarioError(f"{text!r} can never hold", f"Write {match[2]}= in place of {match[2]}.")
    return Requirement(named, match[2], limit)
