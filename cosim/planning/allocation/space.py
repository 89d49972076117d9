"""The combinations of periods and bit lengths, with the bit rate and the error, or the cost, of each one tried."""

import math
from bisect import bisect_right
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cosim.numerics.arrays import Floats
from cosim.planning.base import table
from cosim.planning.forecast import FINE, ROUGH, Forecaster
from cosim.planning.part import Part
from cosim.planning.periods import Time, with_period
from cosim.planning.sensors import packet_bits, rephased, sensor_key
from cosim.planning.timetable import share
from cosim.scenario.setup import Sensor
from cosim.scenario.values.fields import SECOND
from cosim.sensors.triggers.pattern import Pattern

if TYPE_CHECKING:
    from pandas import DataFrame

Option = tuple[Time, int]  # a period, and a bit length
Choice = tuple[Option, ...]  # one for each sensor


class Space:
    """Each sensor's `periods` run from long to short, and its `bits` from few to many.

    `lifted` is the ticks ahead at which the error is taken, or 0 for its mean over time.
    """

    def __init__(
        self,
        forecaster: Forecaster,
        periods: list[list[Time]],
        bits: list[list[int]],
        budget: float,
        staggered: list[bool],
        lifted: int = 0,
    ) -> None:
        setup, network = forecaster.setup, forecaster.network
        self.forecaster, self.periods, self.bits, self.budget, self.lifted = forecaster, periods, bits, budget, lifted
        self.rates: list[dict[Option, float]] = []  # bits a second
        for sensor, own_periods, own_bits in zip(setup.sensors, periods, bits, strict=True):
            sizes = {b: share(sensor) * packet_bits(network.layout, replace(sensor, bits=b)) for b in own_bits}
            self.rates.append(
                {(period, b): size * SECOND / period for period in own_periods for b, size in sizes.items()}
            )
        self._commands = network.command_bits()
        self.cheapest: Choice = tuple((p[0], b[0]) for p, b in zip(periods, bits, strict=True))
        # More bits, or a period that divides another, never hurt, if the earlier sampling times all remain.
        moves = any(staggered) or any(sensor.random_phase for sensor in setup.sensors)
        patterned = any(isinstance(each.trigger, Pattern) and 0 < share(each) < 1 for each in setup.sensors)
        has_loops = forecaster.column != "mse"  # whose cost may rise with the rate, and fall with the delay
        self.has_lemma = not (moves or patterned or has_loops)
        self.is_separable = bool(lifted) or not network.couples  # whether a part's error is up to its own sensors
        self.staggers_across_parts = len(forecaster.parts) > 1 and any(
            staggered[index] for part in forecaster.parts if self._is_phased(part) for index in part.sensors
        )
        self.tried: dict[Choice, float] = {}
        self.path: list[Choice] = []  # where the greedy search stood
        self.points: list[tuple[float, float, Choice]] = []  # of the front: rates rise and errors fall
        self._unloaded = lifted or not (network.takes_time or network.jitters or moves or has_loops)
        self._staggered = staggered
        self._variations: dict[tuple[int, Option], Sensor] = {}
        self._figures: dict[Choice, dict[str, float]] = {}
        self._bounds: dict[Choice, float] = {}

    def only(self, part: Part, waits: Floats | None) -> "Space":
        """That of one part's sensors, with what the others leave of the budget. See `Network.only` for `waits`."""
        own = part.sensors.tolist()
        periods, bits = [self.periods[i] for i in own], [self.bits[i] for i in own]
        staggered = [self._staggered[i] and self._is_phased(part) for i in own]
        alone = Space(self.forecaster.only(part, waits), periods, bits, math.inf, staggered, self.lifted)
        alone.budget = self._spare + alone.rate(alone.cheapest)
        return alone

    def likeness(self, part: Part) -> Hashable:
        """It is the same for parts that have the same options, and the same error with each."""

        def of(index: int) -> Hashable:
            sensor = self.forecaster.setup.sensors[index]
            phase = self._is_phased(part) and (self._staggered[index] or (sensor.phase, sensor.random_phase))
            own = phase, sensor.processing_delay, repr(sensor.trigger), replace(sensor, bits=1).level.tobytes()
            return own, tuple(self.rates[index].items())

        network = self.forecaster.network
        routes = map(network.likeness, network.sources_of(part.group))
        return part.kind, self._commands.get(part.plant), *map(of, part.sensors.tolist()), *routes

    def _is_phased(self, part: Part) -> bool:
        """Whether its phases matter even on a network of its own."""
        return len(self.forecaster.network.senders_of(part.group)) > 1

    @cached_property
    def _spare(self) -> float:
        return self.budget - self.rate(self.cheapest)

    def rate(self, choice: Choice) -> float:
        """Of the samples, and of the commands that come of them."""
        rate = sum(rates[option] for rates, option in zip(self.rates, choice, strict=True))
        if self._commands:
            network = self.forecaster.network
            runs = network.controllers.runs(self.sensors(choice), network.delivery, together=not network.takes_time)
            rate += sum(runs[plant] * bits for plant, bits in self._commands.items())
        return rate

    def affords(self, rate: float) -> bool:
        return rate <= self.budget * (1 + 1e-12)

    def error(self, choice: Choice) -> float:
        if choice not in self.tried:
            self._note(choice, self.bound(choice) if self._unloaded else self._forecast(choice, ROUGH))
        return self.tried[choice]

    def bound(self, choice: Choice) -> float:
        """The error on channels without load. The periods need not be among the options."""
        if choice not in self._bounds:
            sensors, forecaster = self.sensors(choice), self.forecaster
            self._bounds[choice] = (
                forecaster.lifted(sensors, self.lifted) if self.lifted else forecaster.unloaded(sensors)
            )
        return self._bounds[choice]

    def least_error(self, rate: float = math.inf) -> float:
        """Among the choices tried that fit in the budget and in `rate`."""
        index = bisect_right(self.points, (rate * (1 + 1e-12),))
        return self.points[index - 1][1] if index else math.inf

    def best(self) -> Choice:
        return self.points[-1][2] if self.points else self.cheapest

    def settle(self) -> Choice:
        """The best choice, once the leaders have been forecast with less noise."""
        refined: set[Choice] = set()
        while not self._unloaded and (best := self.best()) not in refined and len(refined) < 8:
            refined.add(best)
            errors = {**self.tried, best: self._forecast(best, FINE)}
            self.points = []
            for choice, error in errors.items():
                self._note(choice, error)
        return self.best()

    def sensors(self, choice: Choice) -> list[Sensor]:
        for key in enumerate(choice):
            if key not in self._variations:
                index, (period, bits) = key
                self._variations[key] = with_period(self.forecaster.setup.sensors[index], period, bits=bits)
        return rephased([self._variations[key] for key in enumerate(choice)], self._staggered, self.forecaster.tick)

    def uniform(self) -> list[Choice]:
        """The choices within the budget that treat all sensors alike."""
        ranks = [(p, b) for p in range(max(map(len, self.periods))) for b in range(max(map(len, self.bits)))]
        lists = list(zip(self.periods, self.bits, strict=True))
        alike = [tuple((periods[: p + 1][-1], bits[: b + 1][-1]) for periods, bits in lists) for p, b in ranks]
        return sorted((choice for choice in alike if self.affords(self.rate(choice))), key=self.rate)

    def middling(self) -> Choice:
        """A choice that takes about as long to forecast as most."""
        network = self.forecaster.network
        carried = [each for each in self.uniform() if self._unloaded or network.carries(self.sensors(each))]
        return carried[len(carried) // 2] if carried else self.cheapest

    def likeliest(self) -> list[Sensor]:
        """The sensors that come nearest to working: the fastest that the budget and the channels allow."""
        carried = [each for each in self.uniform() if self.forecaster.network.carries(self.sensors(each))]
        likely = [each for each in carried if not math.isnan(self.forecaster(self.sensors(each)).delay)]
        return self.sensors(likely[-1] if likely else self.cheapest)

    def is_instant(self) -> bool:
        network = self.forecaster.network
        late = network.propagation.any() or any(sensor.processing_delay for sensor in network.setup.sensors)
        return not (late or network.takes_time or network.delivery.min() < 1)

    def count(self) -> float:
        """About how many choices fit in the budget."""
        if not 0 < (spare := self._spare) < math.inf:
            return math.prod(float(len(rates)) for rates in self.rates) if spare > 0 else 1.0
        ways = np.ones(1)  # by thousandths of what is spare
        for rates in self.rates:
            extra = np.rint((np.array(list(rates.values())) - min(rates.values())) * 1000 / spare)
            ways = np.convolve(ways, np.bincount(extra[extra <= 1000].astype(int)))[:1001].clip(max=1e290)
        return float(ways.sum())

    def candidates(self, chosen: Choice) -> "DataFrame":
        """The choices in the order in which they were tried, in SI units."""
        options = np.array(list(self.tried), dtype=float)
        columns = {}
        for index, sensor in enumerate(self.forecaster.setup.sensors):
            columns[sensor_key(sensor, "period")] = options[:, index, 0] / SECOND
            columns[sensor_key(sensor, "bits")] = options[:, index, 1].astype(np.int64)
        rates, errors = np.array([self.rate(choice) for choice in self.tried]), np.array(list(self.tried.values()))
        feasible = np.array([self.affords(rate) for rate in rates]) & np.isfinite(errors)
        marks = [choice == chosen for choice in self.tried]
        figures = table([self._figures.get(choice, {"mse": error}) for choice, error in self.tried.items()])
        return table({**columns, "bitrate": rates, **figures, "feasible": feasible, "chosen": marks})

    def front(self, candidates: "DataFrame") -> "DataFrame":
        rows = {choice: row for row, choice in enumerate(self.tried)}
        return candidates.iloc[[rows[choice] for _, _, choice in self.points]].reset_index(drop=True)

    def _forecast(self, choice: Choice, effort: int) -> float:
        beat = self.least_error(self.rate(choice)) if effort == ROUGH else math.inf
        forecast = self.forecaster(self.sensors(choice), effort, beat)
        self._figures[choice] = self.forecaster.figures(forecast)
        return forecast.objective

    def _note(self, choice: Choice, error: float) -> None:
        self.tried[choice], rate = error, self.rate(choice)
        if self.affords(rate) and error < self.least_error(rate):
            kept = [point for point in self.points if point[0] < rate * (1 - 1e-12) or point[1] < error]
            self.points = sorted([*kept, (rate, error, choice)])
