"""The error and the cost of patterns of turns."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.riccati.solver import Cycle
from cosim.planning.base import table
from cosim.planning.forecast import FINE, Forecast
from cosim.planning.measured import forecaster_for
from cosim.planning.refusals import explain
from cosim.planning.schedule.turns import IDLE, Pattern, Turns
from cosim.queueing.measurement import Measure
from cosim.scenario.setup import Sensor

if TYPE_CHECKING:
    from pandas import DataFrame


def canonical(pattern: Sequence[int]) -> Pattern:
    """The shortest cycle that repeats as `pattern`, turned so that it comes first in order."""
    turns, count, least = tuple(pattern), len(pattern), min(pattern)
    cycle = next(turns[:n] for n in range(1, count + 1) if count % n == 0 and turns[n:] == turns[:-n])
    starts = [turn for turn, index in enumerate(cycle) if index == least != cycle[turn - 1]]
    return min((cycle[start:] + cycle[:start] for start in starts), default=cycle)


class Patterns:
    """Times are ticks. Each sensor's packets are taken to fare as they do when all sensors take turns.

    That fails where packets queue behind those of earlier turns. Each pattern then gets a forecast of its own.
    """

    def __init__(self, turns: Turns, costs: Sequence[float], measure: Measure | None) -> None:
        setup = turns.variant.override(turns.overrides(turns.round_robin)).setup
        self._turns = turns
        self.forecaster = forecaster_for(setup, measure)
        sensors = list(setup.sensors)
        forecast = full = self.forecaster(sensors, FINE)
        network = self.forecaster.network
        for pause in () if turns.has_slots else (1, 3, 7, 15, 63):
            if not forecast.packets:
                sensors = self._sensors(tuple(turn for index in turns.round_robin for turn in (index, *[IDLE] * pause)))
                forecast = self.forecaster(sensors, FINE)
        if not forecast.packets:
            raise explain(self.forecaster, sensors, forecast, turns.advice)
        self.count = len(setup.sensors)
        self.period = round(turns.period) // self.forecaster.tick
        self.leads: Ints = np.array(turns.leads) // self.forecaster.tick  # from a sample to its turn
        self.lags: Floats = np.zeros(self.count)  # and to its arrival
        self.delivery: Floats = np.ones(self.count)
        self.round_robin: list[Cycle] = []  # of each part
        # Each sensor's part and its number there. The last are an idle turn's.
        self.owners, self._numbers = np.full((2, self.count + 1), -1)
        queues = forecast is not full
        for index, (part, (own, transit)) in enumerate(zip(self.forecaster.parts, forecast.packets, strict=True)):
            self.round_robin.append(part.cycle(setup.sensors, own, transit.delivery).independent())
            self.owners[part.sensors], self._numbers[part.sensors] = index, np.arange(len(part.sensors))
            if len(sent := own.sensors):
                wait = transit.delays[:, transit.columns] - network.propagation[part.sensors[sent]]
                queues |= wait.max() > turns.period
                lags, weights = own.spread(transit, overtaking=False)
                self.lags[part.sensors] = np.bincount(sent, weights @ lags) / np.bincount(sent)
                self.delivery[part.sensors] = np.bincount(sent, transit.delivery) / np.bincount(sent)
        self._congested = network.takes_time and not turns.has_slots and queues
        waits = self.forecaster.waits(sensors, forecast)
        self._loops = {
            i: self.forecaster.only(part, waits[i]) for i, part in enumerate(self.forecaster.parts) if part.loop
        }
        self._figures: dict[Pattern, dict[str, float]] = {}
        self.costs: Floats = np.array([*costs, 0.0])  # The last is an idle turn's.
        may_idle = min(costs) > 0 or self._congested  # Otherwise a free sensor's packet never hurts.
        self.choices = [*range(self.count), *([IDLE] if may_idle else [])]
        self.tried: dict[Pattern, tuple[float, float]] = {}  # the error or the loops' cost, and the turns' own cost

    def cycle(self, part: int, ticks: Ints, sensors: Ints, length: int) -> tuple[Cycle, Floats]:
        """These samples of a part's sensors in order, and their lags."""
        order = np.argsort(ticks, kind="stable")
        sensors = sensors[order]
        cycle = self.round_robin[part].retimed(length, ticks[order], self._numbers[sensors], self.delivery[sensors])
        return cycle, self.lags[sensors]

    def part_error(self, part: int, turns: Ints, sensors: Ints, length: int) -> float:
        """If its `sensors` have these `turns` of a pattern of this `length`."""
        if part in self._loops:
            return self._loop(part, turns, sensors, length).objective
        ticks = length * self.period
        cycle, lags = self.cycle(part, (turns * self.period - self.leads[sensors]) % ticks, sensors, ticks)
        return self.forecaster.mean(self.forecaster.parts[part], cycle, lags[None], np.ones(1))

    def cost(self, pattern: Sequence[int]) -> float:
        """The steady mean error, plus the mean cost of a turn."""
        pattern = canonical(pattern)
        self.forecaster.work += 3e-7 * len(pattern)  # Most edits of a long pattern give one that is known.
        if pattern not in self.tried:
            self.tried[pattern] = self._error(pattern), float(self.costs[list(pattern)].mean())
        return sum(self.tried[pattern])

    def best(self, patterns: Iterable[Sequence[int]], limit: float = math.inf) -> Pattern:
        """The first, unless another beats it by more than rounding before the forecaster's work passes `limit`."""
        best: Sequence[int] = ()
        least = math.inf
        for pattern in patterns:
            if (cost := self.cost(pattern)) < least * (1 - 1e-10) or not best:
                best, least = pattern, cost
            if self.forecaster.work > limit:
                break
        return canonical(best)

    def candidates(self, chosen: Pattern) -> "DataFrame":
        names = [*(sensor.name for sensor in self.forecaster.setup.sensors), "idle"]

        def spelled(pattern: Pattern) -> str:
            runs = ((names[index], len(list(run))) for index, run in groupby(pattern))
            return ", ".join(name if count == 1 else f"{count} × {name}" for name, count in runs)

        return table(
            {
                "pattern": spelled(pattern),
                "length": len(pattern),
                **self._figures[pattern],
                "cost": cost,
                "objective": mse + cost,
                "feasible": math.isfinite(mse),
                "chosen": pattern == chosen,
            }
            for pattern, (mse, cost) in self.tried.items()
        )

    def _error(self, pattern: Pattern) -> float:
        if self._congested:
            least = min(map(sum, self.tried.values()), default=math.inf) - self.costs[list(pattern)].mean()
            forecast = self.forecaster(self._sensors(pattern), beat=least)
            self._figures[pattern] = self.forecaster.figures(forecast)
            return forecast.objective
        sensors = np.array(pattern)
        turns = (np.flatnonzero(self.owners[sensors] == part) for part in range(len(self.round_robin)))
        errors, costs = np.full((2, len(self.round_robin)), math.nan)
        for part, own in enumerate(turns):
            if part in self._loops:
                alone = self._loop(part, own, sensors[own], len(pattern))
                errors[part], costs[part] = alone.mse, alone.objective
            else:
                errors[part] = self.part_error(part, own, sensors[own], len(pattern))
        forecast = self.forecaster.summed(errors, costs)
        self._figures[pattern] = self.forecaster.figures(forecast)
        return forecast.objective

    def _loop(self, part: int, turns: Ints, sensors: Ints, length: int) -> Forecast:
        """Its packets wait as long as when all sensors take turns."""
        alone, pattern = self._loops[part], np.full(length, IDLE)
        pattern[turns] = sensors
        forecast = alone(self._sensors(tuple(pattern.tolist()), self.forecaster.parts[part].sensors.tolist()))
        self.forecaster.work, alone.work = self.forecaster.work + alone.work + 5e-4, 0.0
        return forecast

    def _sensors(self, pattern: Pattern, places: Iterable[int] | None = None) -> list[Sensor]:
        sensors = self.forecaster.setup.sensors
        sends = (
            (sensors[i], tuple(self._turns.sends(pattern, i)))
            for i in (range(len(sensors)) if places is None else places)
        )
        return [replace(each, trigger=each.trigger.model_copy(update={"send": send})) for each, send in sends]
