"""What a tuning is asked: the least or the most of one thing, under requirements on others."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.errors import ScenarioError, located, suggest
from cosim.numerics.arrays import Floats
from cosim.scenario.scenario import Scenario, Variant
from cosim.scenario.values.columns import COLUMNS, Column, column
from cosim.scenario.values.fields import SECOND, show_time
from cosim.scenario.values.keys import join, split
from cosim.scenario.values.settings import shown
from cosim.study.cases import draws_nothing
from cosim.study.notices import counted
from cosim.study.tuning.requirements import Check, Requirement, read_requirement, spell
from cosim.study.tuning.space import Axis

USUAL_FIGURES = ("mse", "channel_bitrate", "energy")
Figures = Mapping[str, Floats]  # by column, over one candidate's replications


@dataclass(frozen=True)
class Question:
    goal: str  # a column, or a varied key
    maximizes: bool
    requirements: tuple[Requirement, ...]
    ceilings: Mapping[str, float]  # on the means of `channel_bitrate` and `energy`, with no margin for chance
    can_diverge: bool

    @property
    def sizes_a_key(self) -> bool:
        return self.goal not in COLUMNS

    @property
    def is_sizing(self) -> bool:
        """Whether the answer lies at an edge, which must be confirmed."""
        return self.sizes_a_key or bool(self.requirements)

    @property
    def objective(self) -> str | None:
        """The goal, if a study can rank by it."""
        return None if self.sizes_a_key or COLUMNS[self.goal].more_is_better != self.maximizes else self.goal

    @property
    def needed(self) -> list[str]:
        return [self.goal] * (not self.sizes_a_key) + [each.column.name for each in self.requirements]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*USUAL_FIGURES, *self.needed, *["diverged"] * self.can_diverge]))

    def checks(self, figures: Figures) -> list[Check]:
        return [each.check(figures[each.column.name]) for each in self.requirements]

    def flaw(self, figures: Figures) -> str | None:
        """Why a candidate's figures cannot be weighed at all."""
        if self.can_diverge and (count := int((figures["diverged"] > 0).sum())):
            return f"it diverged in {count} of {counted(len(figures['diverged']), 'run')}"
        lacking = (name for name in self.needed if not np.isfinite(figures[name]).all())
        return next((f"its {name} could not be measured in every run" for name in lacking), None)

    def excess(self, figures: Figures) -> str | None:
        for name, most in self.ceilings.items():
            if (mean := figures[name].mean()) > most:
                used, limit = (spell(each, COLUMNS[name].dimension) for each in (mean, most))
                return f"its {name} of {used} is over the limit of {limit}"
        return None

    def shortfall(self, figures: Figures) -> str | None:
        """Each requirement that is not met, and by how much."""
        return self.flaw(figures) or "; ".join(str(each) for each in self.checks(figures) if not each.is_met) or None

    def share(self, figures: Figures) -> float:
        """The greatest share of a limit that a candidate takes."""
        ceilings = [float(figures[name].mean()) / most for name, most in self.ceilings.items()]
        return max([*ceilings, *(each.share for each in self.checks(figures))], default=0.0)

    def loss(self, figures: Figures, positions: Mapping[str, float]) -> float:
        """The goal as a figure that is never negative, and of which less is better."""
        value = math.exp(positions[self.goal]) if self.sizes_a_key else float(figures[self.goal].mean())
        return 1 / max(value, 1e-300) if self.maximizes else value


def read_question(
    scenario: Scenario,
    variant: Variant,
    axes: Sequence[Axis],
    *,
    minimize: Any,
    maximize: Any,
    require: Any,
    ceilings: Mapping[str, float],
) -> Question:
    if "energy" in ceilings and variant.setup.energy is None:
        problem = "the scenario does not say what its radios consume"
        raise ScenarioError(problem, "Add an [energy] table.", key="max_energy")
    if minimize is not None and maximize is not None:
        mend = "Keep one, and make the other a requirement."
        raise ScenarioError("both `minimize` and `maximize` are given", mend, key="maximize")
    with located("require"):
        texts = require if isinstance(require, list | tuple) else [] if require is None else [require]
        requirements = tuple(dict.fromkeys(map(read_requirement, texts)))
        for each in requirements:
            _require_testable(each, scenario, variant)
    can_diverge = bool(variant.document.get("controllers"))
    key, named = ("minimize", minimize) if maximize is None else ("maximize", maximize)
    with located("objective" if named is None else key):
        goal = _goal(scenario._objective.name if named is None else named, axes, variant)
        if goal not in COLUMNS and not (requirements or ceilings or can_diverge):
            mend = "Add a requirement, such as --require 'p99_error < 0.1'."
            raise ScenarioError(f"nothing keeps {goal} from its bound", mend)
    maximizes = scenario._objective.more_is_better if named is None else maximize is not None
    return Question(goal, maximizes, requirements, ceilings, can_diverge)


def _goal(name: Any, axes: Sequence[Axis], variant: Variant) -> str:
    keys = [axis.key for axis in axes]
    if isinstance(name, str) and name.strip().casefold() in COLUMNS:
        return _measurable(column(name), variant).name
    if isinstance(name, str) and join(*split(name)) in keys:
        return join(*split(name))
    ending = [key for key in keys if split(key)[-1] == name]
    mend = f"Did you mean {ending[0]!r}?" if ending else suggest(name, [*keys, *COLUMNS])
    raise ScenarioError(f"{shown(name)} is neither a column nor a key that is varied", mend)


def _measurable(named: Column, variant: Variant) -> Column:
    if named.needs == "plan":
        raise ScenarioError(f"`{named.name}` is a plan's, and a tuning simulates", "Name a column that runs measure.")
    named.require([variant.document])
    return named


def _require_testable(requirement: Requirement, scenario: Scenario, variant: Variant) -> None:
    _measurable(requirement.column, variant)
    if scenario.replications < 2 and not draws_nothing(variant):
        raise ScenarioError("one replication gives no confidence", "Set `replications` to 10, say.")
    duration = variant.setup.duration
    if requirement.column.name == "first_death" and requirement.limit >= duration / SECOND:
        problem = f"a run of {show_time(duration)} cannot show whether `{requirement}`"
        raise ScenarioError(problem, "Make `duration` longer than that, or scale `battery` and the limit down alike.")
