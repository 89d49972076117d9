"""A period and a bit length for each sensor (Suh, Ro and Kang, 2010), within a budget or on a loaded channel."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from cosim.errors import ScenarioError
from cosim.files.text.units import format_quantity
from cosim.planning.allocation.exact import branch_and_bound
from cosim.planning.allocation.searches import greedy, improve
from cosim.planning.allocation.sharing import share_out
from cosim.planning.allocation.space import Choice, Space
from cosim.planning.assumptions import caveats
from cosim.planning.base import LABELS, Curve, Infeasible, Planner, Proposal
from cosim.planning.conclusion import conclude, doubts_about
from cosim.planning.measured import forecaster_for
from cosim.planning.periods import common_multiple, exact_period, on_grid, spelled
from cosim.planning.refusals import Advice, explain, require_detectable
from cosim.planning.sensors import ListBySensor, each_sensor, is_on, staggered, written
from cosim.scenario.kinds import register
from cosim.scenario.scenario import Variant
from cosim.scenario.values.fields import Bitrate, ExactPeriod, PositiveBits, choice

# Effort, in the forecaster's seconds.
_QUICK, _SEARCH, _PATIENCE = 4.0, 8.0, 60.0
_PRUNING = 1e7  # By the lemma, as few as one combination in so many may need a forecast.
_NEAR = 0.01  # above the optimum, which needs no warning


@register("allocation")
class Allocation(Planner):
    """Choose each sensor's period and bit length."""

    periods: ListBySensor[ExactPeriod] = Field(default_factory=dict)
    """The periods to choose from: one list, or one for each sensor. By default a sensor keeps its own."""
    bits: ListBySensor[PositiveBits] = Field(default_factory=dict)
    """The bit lengths to choose from, likewise."""
    budget: Bitrate | None = None
    """The most that the sensors may send, with headers and every hop on a shared medium."""
    objective: Annotated[Literal["mean", "lifted"], choice("mean", "lifted")] = "mean"
    """The error averaged over time, or that predicted one whole cycle ahead."""
    method: Annotated[Literal["auto", "exact", "greedy", "search"], choice("auto", "exact", "greedy", "search")] = (
        "auto"
    )
    """By default it is "exact" while that is quick, and otherwise "search"."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.periods and not self.bits:
            mend = 'Give such as `periods = ["10 ms", "20 ms"]`, `bits = [8, 12]`, or both.'
            raise ScenarioError("there is nothing to choose from", mend, key="periods")
        if self.objective == "lifted" and self.budget is None:
            problem = '"lifted" knows nothing of the network, so it needs a budget'
            raise ScenarioError(problem, 'Add `budget`, or use "mean".', key="objective")
        return self

    def stated_periods(self) -> tuple[int, ...]:
        return tuple(round(period) for periods in self.periods.values() for period in periods)

    def plan(self, variant: Variant) -> Proposal:
        space = self._space(variant)
        forecaster = space.forecaster
        require_detectable(forecaster.parts)
        if not space.affords(least := space.rate(space.cheapest)):
            enough = format_quantity(math.ceil(least * 1000) / 1000, "bitrate")
            problem = f"nothing fits in {format_quantity(space.budget, 'bitrate')}"
            mend = f"Give at least {enough}, or allow longer periods or fewer bits."
            raise Infeasible(problem, mend, key="plan.budget")
        best, method, bound = self._solve(space)
        faster = "list shorter periods" if self.budget is None else "list shorter periods and raise `budget`"
        can_hurry = any(periods[-1] > variant.setup.grid for periods in space.periods) or self.budget is not None
        advice = Advice("allow longer periods or fewer bits", faster * can_hurry)
        if not math.isfinite(space.error(best)):
            likeliest = space.likeliest()
            if math.isfinite((forecast := forecaster(likeliest)).objective):
                mend = 'Use `method = "auto"`.' if self.method == "greedy" else "List fewer periods and bits."
                raise Infeasible(f"the {method} meets no choice whose error settles", mend, key="plan.method")
            raise explain(forecaster, likeliest, forecast, advice)

        values: list[tuple[str, str, str, str | int]] = []
        for sensor, (period, bits) in zip(variant.setup.sensors, best, strict=True):
            if is_on(sensor):
                values.append((sensor.group, sensor.name, "period", spelled(period, variant)))
                values += [(sensor.group, sensor.name, "bits", bits)] if self.bits else []
        overrides = written(variant, "sensors", values) | forecaster.network.controllers.overrides(
            space.sensors(best), variant
        )
        planned = variant.override(overrides).setup
        if space.lifted:
            mse, cost, notes = space.error(best), math.nan, doubts_about(forecaster, None)
        else:
            mse, cost, notes = conclude(forecaster, planned.sensors, advice)
        if space.lifted and not space.is_instant():
            notes.append('The "lifted" objective assumes no delay and no loss, and this scenario has some.')
        if self.budget is None and not forecaster.network.takes_time:
            notes.append("With no `budget` and no channel that takes time, sending more costs nothing.")
        if bound and (gap := max(space.error(best) / bound - 1, 0)) > 1e-9:
            method += f", at most {_percent(gap)} above the optimum"
            if gap > _NEAR and len(variant.setup.plants) > 1:
                waits = "" if space.is_separable else ", by a bound for packets that never wait"
                notes.append(f"The plan may not be the best. It is at most {_percent(gap)} above the optimum{waits}.")
        candidates = space.candidates(best)
        if self.method == "greedy":
            candidates["on_path"] = [each in space.path for each in space.tried]
        return Proposal(
            overrides,
            mse,
            candidates,
            (*notes, *caveats(planned, forecaster, channels=not space.lifted)),
            front=space.front(candidates),
            curve=Curve("bitrate", (forecaster.column,), "bit rate (bit/s)", LABELS[forecaster.column]),
            method=method,
            planned_cost=cost,
        )

    def _space(self, variant: Variant) -> Space:
        sensors = variant.setup.sensors
        listed = {name: [on_grid(each, variant, "periods") for each in own] for name, own in self.periods.items()}
        periods, lengths = [], []
        given = zip(each_sensor(listed, sensors, "periods"), each_sensor(self.bits, sensors, "bits"), strict=True)
        for sensor, (own_periods, own_bits) in zip(sensors, given, strict=True):
            periods.append(
                sorted(set(own_periods if own_periods and is_on(sensor) else [exact_period(sensor)]), reverse=True)
            )
            lengths.append(sorted(set(own_bits if own_bits and is_on(sensor) else [sensor.bits])))
            if sensor.range is None and lengths[-1] != [sensor.bits]:
                problem = f"sensor {sensor.name!r} has no `range`, so nothing is rounded and fewer bits cost nothing"
                raise ScenarioError(problem, "Give it a `range`, or leave it out of `bits`.", key="plan.bits")
        cycle = min(common_multiple(period for each in periods for period in each) // variant.setup.grid, 2**60)
        lifted = cycle * (self.objective == "lifted")
        forecaster = forecaster_for(variant.setup, self._measure, costs=not lifted)
        return Space(forecaster, periods, lengths, self.budget or math.inf, staggered(variant), lifted)

    def _solve(self, space: Space) -> tuple[Choice, str, float]:
        """The choice, how it was found, and if it may not be the best an error that none can beat, or else 0."""
        if self.method == "greedy":
            return greedy(space), "greedy search", 0.0
        forecaster, count = space.forecaster, space.count()
        if len(forecaster.setup.plants) > 1 and (space.is_separable or count * 1e-3 > _QUICK):
            effort = count * 1e-3
        else:
            space.error(space.middling())
            effort = count * forecaster.work
            if self.method != "search" and effort <= _QUICK:
                branch_and_bound(space, math.inf, front=True)
                return space.settle(), "exact search", 0.0
        start, bound = None, 0.0
        if len(forecaster.parts) > 1:
            start, bound, is_optimal = share_out(space)
            if is_optimal:
                return start, "exact search of each part apart", 0.0
            if bound and self.method != "exact" and (space.is_separable or space.error(start) < 1.001 * bound):
                return start, "search of each part apart", bound
        reach = _PRUNING if space.has_lemma else 1
        if self.method == "exact" and effort > _PATIENCE * reach:
            raise _too_large(count)
        improve(space, _SEARCH, start)
        allowance = {"search": 0, "auto": _QUICK, "exact": _PATIENCE}[self.method]
        if effort <= allowance * reach and branch_and_bound(space, allowance, front=False):
            return space.settle(), "exact search", 0.0
        if self.method == "exact":
            raise _too_large(count)
        return space.settle(), "local search", bound


def _percent(share: float) -> str:
    """Rounded up, to two digits."""
    unit = 10 ** (math.floor(math.log10(100 * share)) - 1)
    return f"{math.ceil(100 * share / unit) * unit:g}%"


def _too_large(count: float) -> ScenarioError:
    size = f"about {count:.2g}" if math.isfinite(count) else "countless"
    problem = f'{size} combinations are too many for "exact"'
    return ScenarioError(problem, 'Use `method = "auto"`, or list fewer periods and bits.', key="plan.method")
