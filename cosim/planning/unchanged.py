"""The plan that changes nothing, and the margins of a scenario's loops."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cosim.planning.assumptions import caveats
from cosim.planning.base import Infeasible, Planner, Proposal, table
from cosim.planning.conclusion import concluded, doubts_about
from cosim.planning.forecast import FINAL, FINE, Forecast, Forecaster
from cosim.planning.loops.margins import margins
from cosim.planning.loops.solver import Doubt
from cosim.planning.measured import forecaster_for
from cosim.planning.refusals import Advice, explain, require_detectable
from cosim.queueing.measurement import Measure
from cosim.scenario.kinds import register
from cosim.scenario.scenario import Variant
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND

if TYPE_CHECKING:
    from pandas import DataFrame


@register("forecast")
class Unchanged(Planner):
    """Change nothing, and give the error and the cost to expect."""

    def plan(self, variant: Variant) -> Proposal:
        """Where they have no bound, the scenario still runs, so that is a warning and no refusal."""
        sensors, forecaster = variant.setup.sensors, forecaster_for(variant.setup, self._measure)
        forecast = forecaster(sensors, FINAL)
        if math.isfinite(forecast.objective):
            forecast, notes = concluded(forecaster, sensors, forecast)
        else:
            notes = doubts_about(forecaster, forecast)
            if Doubt.CROWDED not in forecast.doubts:
                notes.insert(0, _reason(forecaster, forecast))
        is_known = not forecast.refusal and Doubt.CROWDED not in forecast.doubts
        figures = forecaster.figures(forecast) if is_known else {}
        return Proposal(
            {},
            figures.get("mse", math.nan),
            _by_plant(forecaster, forecast) if is_known else table(),
            (*notes, *caveats(variant.setup, forecaster)),
            planned_cost=figures.get("planned_cost", math.nan),
        )


def _reason(forecaster: Forecaster, forecast: Forecast) -> str:
    try:
        require_detectable(forecaster.parts)
        raise explain(
            forecaster, forecaster.setup.sensors, forecast, Advice("lengthen the periods", "shorten the periods")
        )
    except Infeasible as reason:
        problem = reason.problem.replace("even the lightest candidate offers", "the scenario offers")
        return f"There is no finite forecast: {problem.rstrip('.')}. {reason.mend}"


def _by_plant(forecaster: Forecaster, forecast: Forecast) -> "DataFrame":
    if not len(forecast.errors):
        return table()
    rows = table(
        {"plant": [part.plant for part in forecaster.parts], "mse": forecast.errors, "planned_cost": forecast.costs}
    )
    sums = rows.groupby("plant", sort=False, as_index=False).sum(min_count=1)
    return sums.drop(columns=["planned_cost"] * (forecaster.column == "mse"))


def margins_of(setup: Setup, measure: Measure, most: int | None = None) -> "DataFrame | None":
    """Two rows for each linear loop, or for the `most` that cost most. Of copies, the costliest stands for all."""
    if not any(plant.controller for plant in setup.plants):
        return None
    forecaster = forecaster_for(setup, measure)
    forecast, rows, seen = forecaster(setup.sensors, FINE), [], set[object]()
    if not forecast.loops:  # An overloaded network has no delays to start from.
        forecast = forecaster.when_idle(setup.sensors)
    for index in np.argsort(-np.nan_to_num(forecast.costs), kind="stable").tolist():
        part, candidate = forecaster.parts[index], forecast.loops[index]
        if not (part.loop and candidate) or len(seen) == most:
            continue
        if (
            key := (
                part.kind,
                replace(candidate.traffic.timing, length=0),
                *(each.period for each in candidate.sensors),
            )
        ) not in seen:
            seen.add(key)
            for packets in ("commands", "samples"):
                found = margins(part.loop, candidate, of_commands=packets == "commands")._asdict()
                seconds = {name: value / SECOND for name, value in found.items() if name.endswith("delay")}
                rows.append({"plant": part.plant, "packets": packets, **found, **seconds})
    return table(rows) if rows else None
