"""Forecasts on a network that has no delay law, from runs of that network alone. The study layer does the running."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.errors import ScenarioError
from cosim.numerics.streams import Streams
from cosim.planning.forecast import FINAL, FINE, ROUGH, Forecast, Forecaster
from cosim.planning.measured.network import MeasuredNetwork, has_spells, lacks_law
from cosim.planning.measured.windows import windows
from cosim.queueing.measurement import Measure, Measurement, Window
from cosim.queueing.models import DelayModel
from cosim.routing.layout import Layout
from cosim.scenario.setup import Sensor, Setup

_SURE, _PATIENCE = 0.015, 4  # the standard error at which the final runs stop, or else how many times the usual number
_BACKLOG = 0.05  # the share of a window's samples that, if still under way, shows a queue to be filling
_SLACK = 0.9  # for a bound under loss or random phases, where the formula is only close
_FRESH = 1000  # The final runs start from this draw, so that luck in the search does not flatter the answer.


def forecaster_for(
    setup: Setup, measure: Measure | None, *, model: DelayModel | None = None, perfect: bool = False, costs: bool = True
) -> Forecaster:
    """One that goes by the delay laws if they say all that there is to say, and otherwise measures."""
    by_laws = Forecaster(setup, model=model, perfect=perfect, costs=costs)
    layout = by_laws.network.layout
    if model is not None or not (lacks_law(layout) or has_spells(layout)):
        return by_laws
    if measure is None:
        problem = "this network has to be measured, which a planner cannot do by itself"
        raise ScenarioError(problem, "Plan with `cosim.plan`, or in a study.", key="plan")
    return MeasuringForecaster(by_laws, measure, perfect=perfect)


class MeasuringForecaster(Forecaster):
    """Every candidate meets the same draws."""

    measures = True

    def __init__(self, by_laws: Forecaster, measure: Measure, *, perfect: bool) -> None:
        vars(self).update(vars(by_laws))
        self.network = self._measured = MeasuredNetwork(self.setup)
        self._measure, self._perfect = measure, perfect
        # What changes in the course of a run shows only over the whole of one.
        self._whole = has_spells(self.network.layout) or self.setup.has_clocks

    def __call__(self, sensors: Sequence[Sensor], effort: int = ROUGH, beat: float = math.inf) -> Forecast:
        if self.network is not self._measured:  # It is `only` one part's, whose packets meet no others.
            return super().__call__(sensors, effort)
        senders = self.network.controllers.senders(sensors)
        layout = self.network.with_sensors(senders)
        self.work += 1e-3 + 3e-5 * len(senders)
        try:
            load, fits = self._measured.load(layout)
        except ScenarioError as refusal:
            return Forecast(math.inf, math.nan, refusal=refusal)
        if not fits and effort < FINAL:  # No search goes there, but a scenario may be forecast as it is.
            return Forecast(math.inf, load)
        if beat < math.inf and self.column == "mse" and beat < (bound := self._bound(senders, layout)).objective:
            return replace(bound, load=load)

        each = self._runs(senders, layout, effort)
        worst = max(each, key=lambda one: one.objective)
        if worst.objective == math.inf:
            return replace(worst, load=load)
        means = np.mean([(one.delay, one.delivery, *one.errors, *one.costs) for one in each], axis=0)
        mean = self.summed(*means[2:].reshape(2, -1))
        could_sharpen = len({windows(layout, senders, one, whole=self._whole) for one in (effort, FINE)}) > 1
        doubts = frozenset().union(*(one.doubts for one in each))
        found = replace(each[0], objective=mean.objective, errors=mean.errors, costs=mean.costs, noise=_noise(each))
        return replace(found, load=load, delay=means[0], delivery=means[1], doubts=doubts, drawn=could_sharpen)

    def figures(self, forecast: Forecast) -> dict[str, float]:
        return super().figures(forecast) | {"lower_bound": forecast.is_bound}

    def _bound(self, senders: Sequence[Sensor], layout: Layout) -> Forecast:
        """The error if no packet waited or collided, which no measurement comes under."""
        is_random = any(each.random_phase for each in senders)
        draws = windows(layout, senders, ROUGH, whole=self._whole)[1] if is_random else 1
        errors = np.mean([self.when_idle(self._phased(senders, draw)).errors for draw in range(draws)], axis=0)
        errors = np.nan_to_num(errors, posinf=0) * (_SLACK if is_random or self.network.delivery.min() < 1 else 1)
        delay = self.network.least_delays(senders).mean() + np.mean([each.processing_delay for each in senders])
        bound = self.summed(errors, np.full(len(errors), math.nan))
        return replace(bound, delay=delay, delivery=self.network.delivery.mean(), drawn=True, is_bound=True)

    def _runs(self, senders: Sequence[Sensor], layout: Layout, effort: int) -> list[Forecast]:
        window, count = windows(layout, senders, effort, whole=self._whole)
        if self.column != "mse" and not self._whole and not any(each.random_phase for each in senders):
            more = (window.stop - window.start) * (count - 1)  # A loop is slow to solve, so one long run serves.
            window, count = Window(window.start, window.stop + more, window.end + more), 1
        found: list[Forecast] = []
        while len(found) < count or (effort >= FINAL and len(found) < _PATIENCE * count and _noise(found) > _SURE):
            draw = len(found) + _FRESH * (effort >= FINAL)
            measurement = self._run(phased := self._phased(senders, draw), draw, window)
            is_whole = measurement.predicted_mse is not None
            if is_whole or (measurement.backlog > _BACKLOG and effort >= FINE and not found):
                self._whole |= is_whole
                before, (window, count) = window, windows(layout, senders, effort, whole=True)
                if not is_whole and window.stop > before.stop:
                    continue
            found.append(self._forecast_from(measurement, phased, effort))
            if found[-1].objective == math.inf:
                break
        return found

    def _phased(self, senders: Sequence[Sensor], draw: int) -> Sequence[Sensor]:
        return replace(self.setup, sensors=tuple(senders)).with_phases(Streams(0, -1 - draw)).sensors

    def _run(self, senders: Sequence[Sensor], draw: int, window: Window) -> Measurement:
        setup = replace(self.network.controllers.setup_for(senders), seed=0)
        measurement = self._measure(setup, self.network.layout, -1 - draw, window)
        arrivals = np.bincount(measurement.sources, minlength=len(measurement.delivery))
        self.work += 2e-3 + 1e-4 * len(senders) + 2e-5 * (arrivals / np.maximum(measurement.delivery, 0.1)).sum()
        return measurement

    def _forecast_from(self, measurement: Measurement, senders: Sequence[Sensor], effort: int) -> Forecast:
        """A filter's error comes from the very packets that arrived, and a loop's cost from their distributions."""
        pooled = self._measured.pooled(measurement, senders, self._groups, self._most(ROUGH))
        replayed = self._measured.replayed(measurement, self._groups)
        own = [
            cycle if part.loop else run for part, cycle, run in zip(self.parts, pooled.samples, replayed, strict=True)
        ]
        found = self._judged(senders, pooled._replace(samples=own), effort)
        errors = found.errors
        if measurement.predicted_mse is not None and self.column == "mse" and not self._perfect:
            errors = errors * (measurement.predicted_mse / found.mse if 0 < found.mse < math.inf else 1)
        for index, (part, (table, transit)) in enumerate(zip(self.parts, pooled.samples, strict=True)):
            # A run misses the rare long gaps that can make an unstable plant's mean error infinite.
            if part.reduction.growth > 0 and not part.loop and transit.delivery.min(initial=1) < 1:
                cycle = part.cycle(senders, table, transit.delivery)
                if self.mean(part, cycle, np.zeros((1, len(table.ticks))), np.ones(1)) == math.inf:
                    errors[index] = math.inf
        rates = np.concatenate([table.chance for table, _ in pooled.samples])
        fares = np.hstack([[each.mean_delays(), each.transit.delivery] for each in pooled.samples])
        delay, delivery = np.average(fares, axis=1, weights=rates).tolist() if len(rates) else (math.nan, math.nan)
        found = replace(
            found, objective=self.summed(errors, found.costs).objective, errors=errors, packets=pooled.samples
        )
        return replace(found, delay=delay, delivery=delivery, varies=pooled.queues, queues=pooled.queues)


def _noise(forecasts: Sequence[Forecast]) -> float:
    """The standard error of their mean objective, as a share of it. One alone tells nothing."""
    objectives = np.array([each.objective for each in forecasts])
    if len(objectives) < 2 or not objectives.any():
        return 0.0
    return float(objectives.std(ddof=1) / objectives.mean() / math.sqrt(len(objectives)))
