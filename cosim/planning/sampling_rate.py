"""The sampling period with the least error when traffic causes delay (Martínez-Rey, Espinosa and Gardel, 2017)."""

import math
from bisect import bisect_left
from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from cosim.errors import ScenarioError
from cosim.network.laws.models import ByLoad, DelayModel, Framed, Queueing
from cosim.network.laws.queues import QUEUES
from cosim.network.laws.transit import Routes
from cosim.network.layout import Layout
from cosim.planning.assumptions import caveats, conclude
from cosim.planning.base import Curve, Infeasible, Planner, Proposal, table
from cosim.planning.delay_models import Model, guarded
from cosim.planning.forecast import FINE, ROUGH, Forecast, Forecaster
from cosim.planning.refusals import Advice, explain, require_detectable
from cosim.planning.sensors import is_on, rephaser, sensor_key
from cosim.scenario.fields import SECOND, Duration, Flag, PositiveDuration, choice, show_time
from cosim.scenario.kinds import register
from cosim.scenario.scenario import Variant
from cosim.scenario.setup import Sensor


@register("sampling_rate")
class SamplingRate(Planner):
    """Choose the sampling period. Several sensors keep the ratios of theirs, and the keys speak of the shortest."""

    min_period: PositiveDuration | None = None
    """The least period allowed. By default, the step."""
    max_period: PositiveDuration | None = None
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
    """The mean over ticks and over the delay's distribution, or that over continuous time at the mean delay."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_period and self.max_period and self.max_period < self.min_period:
            problem = f"{show_time(self.max_period)} is under `min_period`, {show_time(self.min_period)}"
            raise ScenarioError(problem, "Swap them.", key="max_period")
        if self.model == "constant" and self.delay is None:
            raise ScenarioError('the model "constant" needs its delay', 'Add such as `delay = "50 ms"`.', key="delay")
        for key, owner in (("delay", "constant"), ("frame", "TDMA")):
            if getattr(self, key) is not None and self.model != owner:
                raise ScenarioError(f'only the model "{owner}" uses this', f'Add `model = "{owner}"`.', key=key)
        if self.service and self.model == "scenario":
            raise ScenarioError(
                "the scenario's channels give the airtime", "Name a `model`, or remove it.", key="service"
            )
        return self

    def stated_periods(self) -> tuple[int, ...]:
        return (self.min_period,) if self.min_period else ()

    def plan(self, variant: Variant) -> Proposal:
        setup = variant.setup
        if self.objective == "continuous" and setup.model.discrete:
            raise ScenarioError("a discrete plant has no continuous time", 'Use "mean".', key="plan.objective")
        if not any(map(is_on, setup.sensors)):
            raise Infeasible("every sensor is off", "Give one a trigger that sends.", key="plan")
        forecaster = Forecaster(setup, model=self._model(Layout(setup)), perfect=self.perfect)
        if not self.perfect:
            require_detectable(forecaster.reduction)
        scan = _Scan(self, variant, forecaster)
        best = scan.search()
        advice = Advice("allow a longer `max_period`", "allow a shorter `min_period`" * scan.could_be_faster())
        if not math.isfinite(scan.cost(best)):
            carried = [multiple for multiple, each in scan.forecasts.items() if not math.isnan(each.delay)]
            sensors = scan.sensors(min(carried, default=max(scan.forecasts)))
            raise explain(forecaster, sensors, forecaster(sensors), advice)

        overrides = {sensor_key(each, "period"): show_time(each.period) for each in scan.sensors(best) if is_on(each)}
        planned = variant.override(overrides).setup
        mse, notes = (
            conclude(forecaster, planned.sensors, advice) if self.objective == "mean" else (scan.cost(best), [])
        )
        if best == 1 and not self.min_period:
            notes.append("The shortest period that `step` allows is the best, so a shorter one may be better still.")
        if self.model != "scenario":
            name = f"the model {self.model!r}" if isinstance(self.model, str) else "the given delays"
            notes.append(f"The plan assumes {name}, and a simulation runs the scenario's own channels.")
        if self.perfect:
            notes.append("The plan assumes perfect sensors of the whole state, and a simulation runs the real ones.")
        costs = ("mse",) if setup.model.discrete else ("mse", "continuous_mse")
        return Proposal(
            overrides,
            mse,
            table([scan.row(multiple) | {"chosen": multiple == best} for multiple in sorted(scan.forecasts)]),
            (*notes, *caveats(planned, channels=self.model == "scenario")),
            curve=Curve("period", costs, "sampling period (s)"),
            method="scan and refinement",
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


class _Scan:
    """A candidate is a whole multiple of `unit`, the least amount by which the shortest period can change."""

    def __init__(self, settings: SamplingRate, variant: Variant, forecaster: Forecaster) -> None:
        self.settings, self.setup, self.forecaster = settings, variant.setup, forecaster
        self.rephase = rephaser(variant)
        periods = [sensor.period for sensor in self.setup.sensors if is_on(sensor)]
        self.shortest = min(periods)
        parts = self.shortest // math.gcd(*periods)
        self.unit = self.setup.step * (parts if parts <= 5 else 1)  # Simple ratios stay exact, and others are rounded.
        self.forecasts: dict[int, Forecast] = {}
        self._continuous: dict[int, float] = {}
        self._refined: set[int] = set()

    def sensors(self, multiple: int) -> list[Sensor]:
        step, scale = self.setup.step, multiple * self.unit / self.shortest
        scaled = [
            replace(each, period=round(each.period * scale / step) * step) if is_on(each) else each
            for each in self.setup.sensors
        ]
        return self.rephase(scaled)

    def cost(self, multiple: int, *, fine: bool = False) -> float:
        if multiple not in self.forecasts or (fine and multiple not in self._refined):
            sensors = self.sensors(multiple)
            forecast = self.forecaster(sensors, FINE if fine else ROUGH)
            self._continuous[multiple] = self.forecaster.continuous(sensors, forecast)
            self.forecasts[multiple] = replace(forecast, table=None, transit=None)
            if fine or not forecast.drawn:
                self._refined.add(multiple)
        return self.forecasts[multiple].mse if self.settings.objective == "mean" else self._continuous[multiple]

    def row(self, multiple: int) -> dict[str, float]:
        forecast = self.forecasts[multiple]
        return {
            "period": multiple * self.unit / SECOND,
            "load": forecast.load,
            "delay": forecast.delay / SECOND,
            "mse": forecast.mse,
            "continuous_mse": self._continuous[multiple],
            "feasible": math.isfinite(self.cost(multiple)),
        }

    def search(self) -> int:
        """Scan the whole range, since blind periods and slots make several minima. Then close in on the best ones."""
        low, high = self._range()
        top = min(high, max(16 * low, 2 * self.shortest // self.unit)) if self.settings.max_period is None else high
        for multiple in self._grid(low, top):
            self.cost(multiple)
        while top < high and min(self.forecasts, key=self.cost) > top / 4:
            for multiple in _spaced(top, top := min(high, 4 * top), 8):
                self.cost(multiple)
        tried = sorted(self.forecasts)
        costs = [math.inf, *map(self.cost, tried), math.inf]
        dips = [m for i, m in enumerate(tried) if costs[i] >= costs[i + 1] <= costs[i + 2] and costs[i + 1] < math.inf]
        for dip in sorted(dips, key=self.cost)[:3]:
            if self.cost(dip) < 1.2 * min(costs):
                self._refine(dip)
        while (best := min(sorted(self.forecasts), key=self.cost)) not in self._refined:
            self.cost(best, fine=True)
        return best

    def could_be_faster(self) -> bool:
        """Whether `min_period` alone keeps the scan from shorter periods."""
        least = min(self.forecasts)
        return bool(self.settings.min_period) and least > 1 and self.forecaster.carries(self.sensors(least - 1))

    def _range(self) -> tuple[int, int]:
        """From the shortest period that the network can carry, to the longest allowed."""
        settings = self.settings
        low = -(-(settings.min_period or 1) // self.unit)
        longest = max(self.shortest, self.setup.duration // 2, low * self.unit)
        high = (settings.max_period or longest) // self.unit
        if high < low:
            problem = f"no period in the range is a multiple of {show_time(self.unit)}"
            raise ScenarioError(problem, "Widen the range, or shorten `step`.", key="plan.max_period")
        return low + bisect_left(range(low, high), True, key=lambda m: self.forecaster.carries(self.sensors(m))), high

    def _grid(self, low: int, high: int) -> list[int]:
        grid = set(_spaced(low, high, 40))
        for rhythm in Routes(self.forecaster.layout).rhythms() if self.settings.model == "scenario" else ():
            for parts in (1, 2, 3, 4):  # Periods in step with a frame can wait far less than their neighbours.
                beat = math.lcm(rhythm, self.unit * parts) // parts // self.unit
                grid.update(range(-(-low // beat) * beat, high + 1, beat)[:6])
        F = self.setup.model.transition(self.setup.step)[0]
        modes = np.linalg.eigvals(F)
        lasting = np.abs(modes) > 0.01 ** (self.setup.step / (low * self.unit))
        if turn := np.abs(np.angle(modes[lasting])).max(initial=0) * self.unit / self.setup.step:
            stride = max(1, int(math.pi / turn / 6))  # Blind periods lie half a turn apart.
            grid.update(range(low, high + 1, stride)[:60])
        return sorted(grid)

    def _refine(self, centre: int) -> None:
        """Halve the gaps on both sides of the best, until there are none, or until what is left to gain is noise."""
        while True:
            self.cost(centre, fine=True)
            below = max((m for m in self.forecasts if m < centre), default=centre)
            above = min((m for m in self.forecasts if m > centre), default=centre)
            probes = {(below + centre) // 2, (centre + above + 1) // 2}
            if self.forecasts[centre].drawn and above - below < 0.02 * centre:
                probes = {below, above}
            best = min([centre, *sorted(probes)], key=lambda m: self.cost(m, fine=True))
            if best == centre and probes <= {below, centre, above}:
                return
            centre = best


def _spaced(low: int, high: int, count: int) -> list[int]:
    if high - low < count:
        return list(range(low, high + 1))
    return sorted({round(each) for each in np.geomspace(low, high, count).tolist()})
