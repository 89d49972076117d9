"""Sensors that take turns on one channel (Sandberg, Rabi, Skoglund and Johansson)."""

import math
from typing import Annotated, Literal

from pydantic import Field

from cosim.planning.assumptions import caveats
from cosim.planning.base import LABELS, Curve, Infeasible, Planner, Proposal
from cosim.planning.conclusion import conclude
from cosim.planning.measured import forecaster_for
from cosim.planning.part import planned_parts
from cosim.planning.refusals import explain, require_detectable
from cosim.planning.schedule.patterns import Patterns
from cosim.planning.schedule.searches import periodic, search
from cosim.planning.schedule.switching import switching
from cosim.planning.schedule.turns import Turns, everyone
from cosim.planning.sensors import BySensor, each_sensor
from cosim.scenario.kinds import register
from cosim.scenario.scenario import Variant
from cosim.scenario.values.fields import ExactPeriod, NonNegative, choice


@register("schedule")
class Schedule(Planner):
    """Choose which sensor sends at each turn."""

    method: Annotated[Literal["search", "periodic", "switching"], choice("search", "periodic", "switching")] = "search"
    """Any pattern; each expensive sensor once in N turns; or whichever sensor most lowers the next error."""
    cost: BySensor[NonNegative] = Field(default_factory=dict)
    """What one use of a sensor costs, in units of the error or a loop's cost: one for all, or a table by name."""
    period: ExactPeriod | None = None
    """The time from one turn to the next. By default a TDMA slot, a discrete plant's step, or the shortest period."""

    def stated_periods(self) -> tuple[int, ...]:
        return (round(self.period),) if self.period else ()

    def plan(self, variant: Variant) -> Proposal:
        costs = [cost or 0.0 for cost in each_sensor(self.cost, variant.setup.sensors, "cost")]
        require_detectable(planned_parts(everyone(variant).setup))
        turns = Turns(variant, self.period)
        patterns = Patterns(turns, costs, self._measure)
        notes = []
        if self.method == "switching":
            best, repeats = switching(patterns)
            if not repeats:
                notes.append("The switching rule did not settle into a cycle, so the plan repeats a stretch of it.")
        else:
            best = periodic(patterns) if self.method == "periodic" else search(patterns)

        overrides = turns.overrides(best)
        planned = variant.override(overrides).setup
        if not math.isfinite(patterns.cost(best)):
            if self.method != "search" and math.isfinite(patterns.cost(search(patterns))):
                problem = (
                    f'"{self.method}" either leaves out a sensor that the error needs to settle, or sends too much'
                )
                raise Infeasible(problem, 'Use `method = "search"`.', key="plan.method")
            sensors = patterns.forecaster.setup.sensors
            raise explain(patterns.forecaster, sensors, patterns.forecaster(sensors), turns.advice)
        forecaster = forecaster_for(planned, self._measure)
        mse, cost, more = conclude(forecaster, planned.sensors, turns.advice)
        by_period = self.method == "periodic" and len(costs) == 2
        return Proposal(
            overrides,
            mse,
            patterns.candidates(best),
            (*notes, *more, *turns.notes, *caveats(planned, forecaster)),
            curve=Curve(
                "length",
                tuple(dict.fromkeys([forecaster.column, *["objective"] * any(costs)])),
                "N: the expensive sensor sends once in N turns" if by_period else "turns in the pattern",
                LABELS[forecaster.column],
            ),
            method={"search": "pattern search", "periodic": "best periods", "switching": "switching rule"}[self.method],
            planned_cost=cost,
        )
