"""The search for the best sampling period."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from cosim.errors import ScenarioError
from cosim.planning.forecast import FINE, ROUGH, Forecast, Forecaster
from cosim.planning.periods import (
    Time,
    common_divisor,
    exact_period,
    nearest,
    or_no_step,
    simplest,
    snapped,
    spelled,
    tidy,
    with_period,
)
from cosim.planning.sensors import is_on, rephased, staggered
from cosim.scenario.dynamics import Dynamics
from cosim.scenario.scenario import Variant
from cosim.scenario.setup import Sensor
from cosim.scenario.values.fields import SECOND

_SIMPLE = 5  # Ratios of periods stay exact if their denominator is at most this.
_MOST_SAMPLES = 1_000_000  # in a run, for the shortest period that is tried unasked in continuous time


class Pace(NamedTuple):
    grid: int  # candidates in the first scan
    rivals: float  # Minima within this factor of the best are refined too.
    gap: float  # between a noisy minimum's neighbours, as a share of it, at which refining stops


_BY_LAWS, _MEASURED = Pace(40, 1.2, 0.02), Pace(24, 1.05, 0.08)


class Scan:
    """A candidate is the shortest of the sensors' periods, which keep their ratios, as a multiple of `unit`.

    With a step, every multiple is one. In continuous time the unit is a nanosecond, and the candidates are the tidy
    ones, the ends of the range, and those in step with the network.
    """

    def __init__(
        self, variant: Variant, forecaster: Forecaster, least: Time | None, most: Time | None, *, by_mean: bool
    ) -> None:
        self.setup, self.forecaster, self._by_mean = variant.setup, forecaster, by_mean
        self._least, self._most = (bound and snapped(bound, variant) for bound in (least, most))
        self._variant, self._staggered = variant, staggered(variant)
        periods = [exact_period(sensor) for sensor in self.setup.sensors if is_on(sensor)]
        self.shortest = min(periods)
        parts = self.shortest // common_divisor(periods)
        self._parts = parts if parts <= _SIMPLE else 1
        self.unit = 1 if self.setup.continuous_time else self.setup.step * self._parts
        self._exact = {round(each): each for each in (self._least, self._most) if each and self.setup.continuous_time}
        self.forecasts: dict[int, Forecast] = {}
        self._continuous: dict[int, float] = {}
        self._pace = _MEASURED if forecaster.measures else _BY_LAWS
        self._refined: set[int] = set()
        self.floor = self._floor()

    def sensors(self, multiple: int) -> list[Sensor]:
        shortest = self._exact.get(multiple, multiple * self.unit)
        sensors = [self._scaled(each, shortest) if is_on(each) else each for each in self.setup.sensors]
        return rephased(sensors, self._staggered, self.setup.grid)

    def cost(self, multiple: int, *, fine: bool = False) -> float:
        if multiple not in self.forecasts or (fine and multiple not in self._refined):
            sensors = self.sensors(multiple)
            others = (each.objective for m, each in self.forecasts.items() if m != multiple and self._by_mean)
            forecast = self.forecaster(sensors, FINE if fine else ROUGH, min(others, default=math.inf))
            if self.forecaster.column == "mse":
                self._continuous[multiple] = self.forecaster.continuous(sensors, forecast)
            self.forecasts[multiple] = replace(forecast, packets=(), loops=(), phases=())
            if (fine or not forecast.drawn) and not forecast.is_bound:
                self._refined.add(multiple)
        return self.forecasts[multiple].objective if self._by_mean else self._continuous[multiple]

    def row(self, multiple: int) -> dict[str, float]:
        forecast = self.forecasts[multiple]
        return {
            "period": float(self._exact.get(multiple, multiple * self.unit) / SECOND),
            "load": forecast.load,
            "delay": forecast.delay / SECOND,
            **self.forecaster.figures(forecast),
            **({"continuous_mse": self._continuous[multiple]} if self.forecaster.column == "mse" else {}),
            "feasible": math.isfinite(self.cost(multiple)),
        }

    def search(self) -> int:
        """Scan the whole range, since blind periods and slots make several minima. Then close in on the best ones."""
        low, high = self._range()
        top = high if self._most else min(high, self._candidate(max(16 * low, 2 * self.shortest // self.unit)))
        for multiple in self._grid(low, top):
            self.cost(multiple)
        while top < high and min(self.forecasts, key=self.cost) > top / 4:
            for multiple in self._spaced(top, top := min(high, self._candidate(4 * top)), 8):
                self.cost(multiple)
        tried = sorted(self.forecasts)
        costs = [math.inf, *map(self.cost, tried), math.inf]
        dips = [m for i, m in enumerate(tried) if costs[i] >= costs[i + 1] <= costs[i + 2] and costs[i + 1] < math.inf]
        for dip in sorted(dips, key=self.cost)[:3]:
            if self.cost(dip) < self._pace.rivals * min(costs):
                self._refine(dip)
        while (best := min(sorted(self.forecasts), key=self.cost)) not in self._refined:
            self.cost(best, fine=True)
        return best

    def could_be_faster(self) -> bool:
        """Whether only the range keeps the scan from shorter periods."""
        return self.floor > 1 and self.forecaster.network.carries(self.sensors(self.floor - 1))

    def _scaled(self, sensor: Sensor, shortest: Time) -> Sensor:
        if not self.setup.continuous_time:
            step = self.setup.step
            return replace(sensor, period=round(sensor.period * (shortest / self.shortest) / step) * step)
        ratio = Fraction(exact_period(sensor)) / self.shortest
        is_exact = ratio.denominator <= _SIMPLE or shortest == self.shortest
        return with_period(sensor, simplest(shortest * ratio) if is_exact else tidy(shortest * ratio, digits=4))

    def _candidate(self, multiple: Time, rounded: Callable[[Fraction], int] = round) -> int:
        """The nearest, or with `rounded` the next. Thirds of it must be tidy too, where a ratio takes them."""
        if not self.setup.continuous_time:
            return int(multiple)
        return tidy(multiple, rounded, parts=3 if self._parts == 3 else 1)

    def _floor(self) -> int:
        """The shortest period allowed. In continuous time that is a tenth of the sensors' own, unless the network
        sets a limit. The scan then goes as far as a run could follow.
        """
        if not self.setup.continuous_time:
            return -(-(self._least or 1) // self.unit)
        if self._least:
            return round(self._least)
        tenth = self._candidate(Fraction(min(self.shortest, self._most or self.shortest), 10))
        if self.forecaster.network.carries(self.sensors(self._candidate(1))):
            return tenth
        return min(tenth, self._candidate(self.setup.duration // _MOST_SAMPLES))

    def _range(self) -> tuple[int, int]:
        """From the shortest period that the network can carry, to the longest allowed."""
        low, longest = self.floor, max(self.shortest, self.setup.duration // 2)
        high = round(self._most) // self.unit if self._most else max(self._candidate(longest // self.unit), low)
        if high < low:
            problem = f"no period in the range is a multiple of {spelled(self.unit, self._variant)}"
            mend = f"Widen it to take in {nearest(high * self.unit, self.unit, self._variant)}{or_no_step(self.setup)}."
            raise ScenarioError(problem, mend, key="plan.max_period")

        def at_least(multiple: int) -> int:
            return low if multiple == low else min(self._candidate(multiple, math.ceil), high)

        def is_carried(multiple: int) -> bool:
            if (candidate := at_least(multiple)) not in carried:
                carried[candidate] = self.forecaster.network.carries(self.sensors(candidate))
            return carried[candidate]

        carried: dict[int, bool] = {}
        if self.setup.continuous_time and is_carried(low):
            return low, high
        return at_least(low + bisect_left(range(low, high), True, key=is_carried)), high

    def _grid(self, low: int, high: int) -> list[int]:
        setup, network = self.setup, self.forecaster.network
        grid = set(
            self._spaced(
                low,
                high,
                max(self._pace.grid, int(self._pace.grid * 0.3 * math.log10(high / low)) * setup.continuous_time),
            )
        )
        for rhythm in () if network.model else network.rhythms(setup.sensors):
            for parts in (1, 2, 3, 4):  # Periods in step with a frame can wait far less than their neighbours.
                grid.update(self._beats(rhythm, parts, low, high))
        models = {part.kind: part.reduction.model for part in self.forecaster.parts}
        if turn := max(self._turn(model, low) for model in models.values()):
            stride = max(1, int(math.pi / turn / 6 * (1 + 1e-9)))  # Blind periods lie half a turn apart.
            grid.update(self._within(each, low, high) for each in range(low, high + 1, stride)[:60])
        return sorted(grid)

    def _turn(self, model: Dynamics, low: int) -> float:
        """The angle in one unit of the fastest oscillation that lasts as long as the candidate `low`."""
        step = self.setup.step
        if self.setup.continuous_time:
            modes = np.linalg.eigvals(model.A) / SECOND
            return float(np.abs(modes.imag[modes.real * low > math.log(0.01)]).max(initial=0))
        modes = np.linalg.eigvals(model.transition(step)[0])
        lasting = np.abs(modes) > 0.01 ** (step / (low * self.unit))
        return float(np.abs(np.angle(modes[lasting])).max(initial=0) * self.unit / step)

    def _beats(self, rhythm: Time, parts: int, low: int, high: int) -> list[int]:
        """The first few candidates that are a whole number of `parts` of the `rhythm`."""
        if not self.setup.continuous_time:
            beat = math.lcm(rhythm.numerator, self.unit * parts) // parts // self.unit
            return list(range(-(-low // beat) * beat, high + 1, beat)[:6])
        if parts > 1 and rhythm % parts:
            return []
        first = math.ceil(
            max(self.floor, 0.98 * low) * parts / rhythm - 1e-6
        )  # `low` is tidy, and a frame need not be.
        periods = (simplest(Fraction(rhythm * count, parts)) for count in range(first, first + 6))
        found = {round(each): each for each in periods if self.floor <= round(each) <= high}
        self._exact = found | self._exact
        return list(found)

    def _refine(self, centre: int) -> None:
        """Halve the gaps on both sides of the best, until there are none, or until what is left to gain is noise."""
        while True:
            self.cost(centre, fine=True)
            below = max((m for m in self.forecasts if m < centre), default=centre)
            above = min((m for m in self.forecasts if m > centre), default=centre)
            probes = {
                self._within((below + centre) // 2, below, centre),
                self._within((centre + above + 1) // 2, centre, above),
            }
            if (self.forecasts[centre].drawn or self.forecaster.measures) and above - below < self._pace.gap * centre:
                probes = {below, above}
            best = min([centre, *sorted(probes)], key=lambda m: self.cost(m, fine=True))
            if best == centre and probes <= {below, centre, above}:
                return
            centre = best

    def _within(self, multiple: int, low: int, high: int) -> int:
        return multiple if multiple in (low, high) else min(max(self._candidate(multiple), low), high)

    def _spaced(self, low: int, high: int, count: int) -> list[int]:
        spaced = range(low, high) if high - low < count else np.geomspace(low, high, count)[1:-1].tolist()
        return sorted({low, high, *(self._within(round(each), low, high) for each in spaced)})
