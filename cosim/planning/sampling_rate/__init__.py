"""The sampling period with the least error when traffic causes delay (Martínez-Rey, Espinosa and Gardel, 2017)."""

import math
from typing import Annotated, Literal, Self

from pydantic import model_validator

from cosim.errors import ScenarioError
from cosim.planning.assumptions import caveats
from cosim.planning.base import LABELS, Curve, Infeasible, Planner, Proposal, table
from cosim.planning.conclusion import conclude, doubts_about
from cosim.planning.measured import forecaster_for
from cosim.planning.periods import exact_period, spelled
from cosim.planning.refusals import Advice, explain, require_detectable
from cosim.planning.sampling_rate.delay_models import Model, guarded
from cosim.planning.sampling_rate.scan import Scan
from cosim.planning.sensors import is_on, written
from cosim.queueing.models import ByLoad, DelayModel, Framed, Queueing
from cosim.queueing.queues import QUEUES
from cosim.queueing.transit import Routes
from cosim.routing.layout import Layout
from cosim.scenario.kinds import register
from cosim.scenario.scenario import Variant
from cosim.scenario.values.fields import SECOND, Duration, ExactPeriod, Flag, PositiveDuration, choice, show_time


@register("sampling_rate")
class SamplingRate(Planner):
    """Choose the sampling period. Several sensors keep the ratios of theirs, and the keys speak of the shortest."""

    min_period: ExactPeriod | None = None
    """The least period allowed. By default the step, or without one what the network can carry."""
    max_period: ExactPeriod | None = None
    """The longest period to consider. By default, the scan goes on until the error has clearly risen."""
    model: Model = "scenario"
    """Else "constant", "M/M/1", "M/D/1", "D/M/1", "TDMA", a table or file of `load` and `delay`, or a function."""
    delay: Duration | None = None
    """The delay of the model "constant"."""
    frame: PositiveDuration | None = None
    """The frame of the model "TDMA". By default, the channel's."""
    service: PositiveDuration | None = None
    """For a model other than "scenario", the time that one packet takes. By default, its airtime."""
    perfect: Flag = False
    """Plan as if each sample gave the whole state exactly."""
    objective: Annotated[Literal["mean", "continuous"], choice("mean", "continuous")] = "mean"
    """The mean that a run measures, over the delay's distribution, or that over continuous time at the mean delay."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_period and self.max_period and self.max_period < self.min_period:
            problem = f"{show_time(self.max_period)} is under `min_period`, {show_time(self.min_period)}"
            raise ScenarioError(problem, "Swap them.", key="max_period")
        if self.model == "constant" and self.delay is None:
            raise ScenarioError('the model "constant" needs its delay', 'Add such as `delay = "50 ms"`.', key="delay")
        for key, owner in (("delay", "constant"), ("frame", "TDMA")):
            if getattr(self, key) is not None and self.model != owner:
                raise ScenarioError(f'only the model "{owner}" uses this', f'Set `model = "{owner}"`.', key=key)
        if self.service and self.model == "scenario":
            raise ScenarioError(
                "the scenario's channels give the airtime", "Name a `model`, or remove it.", key="service"
            )
        return self

    def stated_periods(self) -> tuple[int, ...]:
        return (round(self.min_period),) if self.min_period else ()

    def plan(self, variant: Variant) -> Proposal:
        setup = variant.setup
        if self.objective == "continuous" and any(plant.model.discrete for plant in setup.plants):
            raise ScenarioError("a discrete plant has no continuous time", 'Use "mean".', key="plan.objective")
        if not any(map(is_on, setup.sensors)):
            raise Infeasible("every sensor is off", "Give one a trigger that sends.", key="plan")
        by_mean = self.objective == "mean"
        forecaster = forecaster_for(
            setup, self._measure, model=self._model(Layout(setup)), perfect=self.perfect, costs=by_mean
        )
        if not self.perfect:
            require_detectable(forecaster.parts)
        scan = Scan(variant, forecaster, self.min_period, self.max_period, by_mean=by_mean)
        best = scan.search()
        advice = Advice("allow a longer `max_period`", "set a shorter `min_period`" * scan.could_be_faster())
        if not math.isfinite(scan.cost(best)):
            carried = [multiple for multiple, each in scan.forecasts.items() if not math.isnan(each.delay)]
            sensors = scan.sensors(min(carried, default=max(scan.forecasts)))
            raise explain(forecaster, sensors, forecaster(sensors), advice)

        chosen = filter(is_on, scan.sensors(best))
        periods = [(each.group, each.name, "period", spelled(exact_period(each), variant)) for each in chosen]
        overrides = written(variant, "sensors", periods) | forecaster.network.controllers.overrides(
            scan.sensors(best), variant
        )
        planned = variant.override(overrides).setup
        if by_mean:
            mse, cost, notes = conclude(forecaster, planned.sensors, advice)
        else:
            mse, cost, notes = scan.cost(best), math.nan, doubts_about(forecaster, None)
        if best == scan.floor and not self.min_period:
            limit = "was tried" if setup.continuous_time else "`step` allows"
            notes.append(f"The shortest period that {limit} is the best, so a shorter one may be better still.")
            notes[-1] += " Set `min_period` to the least that the sensors allow." * setup.continuous_time
        if self.model != "scenario":
            name = f"the model {self.model!r}" if isinstance(self.model, str) else "the given delays"
            notes.append(f"The plan assumes {name}, and a simulation runs the scenario's own channels.")
        if self.perfect:
            notes.append("The plan assumes perfect sensors of the whole state, and a simulation runs the real ones.")
        columns = (
            ("mse", "continuous_mse")
            if forecaster.column == "mse" and not forecaster.is_discrete
            else (forecaster.column,)
        )
        return Proposal(
            overrides,
            mse,
            table([scan.row(multiple) | {"chosen": multiple == best} for multiple in sorted(scan.forecasts)]),
            (*notes, *caveats(planned, forecaster, channels=self.model == "scenario")),
            curve=Curve("period", columns, "sampling period (s)", LABELS[forecaster.column]),
            method="scan and refinement" + " on measurements of the network" * forecaster.measures,
            planned_cost=cost,
        )

    def _model(self, layout: Layout) -> DelayModel | None:
        if self.model == "scenario":
            return None
        if self.model == "constant":
            return ByLoad(self.service, lambda load: (self.delay or 0) / SECOND)
        if self.model == "TDMA":
            frames = [law.schedule.frame for law in Routes(layout).laws.values() if law.schedule]
            if not (frame := self.frame or max(frames, default=0)):
                raise ScenarioError("no channel has a frame", 'Add such as `frame = "40 ms"`.', key="plan.frame")
            return Framed(self.service, frame)
        named = isinstance(self.model, str)
        model = Queueing(self.service, QUEUES[self.model]) if named else ByLoad(self.service, guarded(self.model))
        if not model.load(layout):
            problem = "packets take no time here, so the model has no load to go by"
            raise ScenarioError(
                problem, 'Add such as `service = "20 ms"`, or a channel with a `bitrate`.', key="plan.service"
            )
        return model
