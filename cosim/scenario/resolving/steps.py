"""The step of a scenario that states none.

In continuous time it decides no figure, but a sample is still read at a tick. So the policies share their noise on a
coarse `noise_step`, and each divides that until its own sample times fall on ticks, or near enough for 1%.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache, cached_property, partial

import numpy as np

from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats, square_root
from cosim.numerics.discretize import discretize
from cosim.scenario.parts import parts_of
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND, show_time

# Ticks in the shortest period. Moving samples by a random part of a tick costs about 2 / ticks^2 of the error, and
# moving one sensor's all alike against another's up to 4 / ticks.
_USUAL, _JITTERED, _SHIFTED = 10, 20, 400
_IN_A_GAP = 5  # ticks between samples of one quantity at random phases, which costs 0.3%
_IN_A_LOOP = 100
_MOST_SHARED = 50  # for a finer common step, it pays to let each policy divide its own


def shared_noise_step(periods: Sequence[Fraction], phases: Sequence[int]) -> Fraction:
    step = _dividing(periods, phases, _MOST_SHARED, whole=True) or _dividing(periods, phases, _MOST_SHARED)
    return Fraction(max(1, math.ceil(step or min(periods) / _USUAL)))


def recording_step(periods: Sequence[Fraction], phases: Sequence[int]) -> Fraction:
    """The longest step that divides every period and phase, and gives the shortest period ten ticks."""
    rounded = [Fraction(round(period)) for period in periods]
    if step := _dividing(rounded, phases, 1000, whole=True) or _dividing(periods, phases, 1000):
        return step
    tidy = show_time(tidy_below(min(periods) / _USUAL))
    problem = f"no step of at least a thousandth of the shortest period, {show_time(min(periods))}, divides all of them"
    raise ScenarioError(problem, f'State `step = "{tidy}"`, and round the periods and phases to it.', key="step")


def tidy_below(time: float | Fraction) -> int:
    """The longest of 1, 2 and 5 times a power of ten nanoseconds that is within `time`."""
    power = 10 ** (len(str(max(1, int(time)))) - 1)
    return power * max(each for each in (1, 2, 5) if each == 1 or each * power <= time)


def _dividing(periods: Sequence[Fraction], phases: Sequence[int], most: int, *, whole: bool = False) -> Fraction | None:
    """The longest common divisor that gives the shortest period from ten to `most` ticks."""
    times, shortest = {*periods, *map(Fraction, phases)}, min(periods)
    common = Fraction(math.gcd(*(t.numerator for t in times)), math.lcm(*(t.denominator for t in times)))
    steps = (common / parts for parts in range(math.ceil(_USUAL * common / shortest), most * common // shortest + 1))
    return next((step for step in steps if step.denominator == 1 or not whole), None)


def own_step(setup: Setup, noise_step: int) -> int:
    """The longest part of `noise_step` that gives the figures of continuous time."""
    sensors = setup.sensors
    phases = {sensor.phase for sensor in sensors if not sensor.random_phase}
    plants = [_Needs(alone) for alone in _different(setup)]

    def parts(longest: float) -> int:
        return math.ceil(noise_step / max(longest, 1) * (1 - 1e-5))

    window = max((setup.duration - setup.warmup) / 20, setup.duration / 1e6)  # It may be shorter than a period.
    least = parts(min(window, *(plant.on_ticks() for plant in plants)))
    unit = _fitting_parts({*phases, *(sensor.period + sensor.period_excess for sensor in sensors)}, noise_step)
    unit = 0 if setup.has_clocks else unit
    exact = unit * math.ceil(least / unit) if unit else math.inf
    if exact > 2 * least:
        near = max(least, parts(min(plant.off_ticks() for plant in plants)))
        unit, least = (unit, least) if exact <= 2.5 * near else (1, near)
    multiples = range(unit * math.ceil(least / unit), 2 * least + unit, unit)
    return -(-noise_step // next((each for each in multiples[:1000] if noise_step % each == 0), multiples[0]))


def _different(setup: Setup) -> list[Setup]:
    """A plant, or a part of one, for each way of being sampled. Only its sensors' phases against each other matter."""
    found = {}
    for alone in (part.setup for whole, _ in setup.by_plant for part in parts_of(whole)):
        if sensors := alone.sensors:
            timings = tuple((each.random_phase, each.clock, each.phase - sensors[0].phase) for each in sensors)
            found[alone.likeness, timings] = alone
    return list(found.values())


class _Needs:
    """The longest step that one plant can bear."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._shortest = setup, min(sensor.period for sensor in setup.sensors)
        self._outputs = cache(partial(_Outputs, setup))

    def on_ticks(self) -> float:
        """If every sample with a fixed phase falls on a tick."""
        setup = self._setup
        step = min(self._shortest / _USUAL, setup.estimator.longest_step(setup, lambda: self._outputs().gap))
        is_random = len(setup.sensors) > 1 and any(sensor.random_phase for sensor in setup.sensors)
        return min(step, self._jittered) if is_random else step

    def off_ticks(self) -> float:
        phases = {sensor.phase for sensor in self._setup.sensors if not sensor.random_phase}
        return min(self._jittered, self._shortest / _SHIFTED) if len(phases) > 1 else self._jittered

    @cached_property
    def _jittered(self) -> float:
        shortest, outputs = self._shortest, self._outputs()
        for_gaps = min(shortest / _JITTERED, outputs.gap / _IN_A_GAP, outputs.for_slopes())
        if self._setup.only.controller and len(self._setup.sensors) > 1:  # Their delays are then off by up to a tick.
            for_gaps = min(for_gaps, shortest / _IN_A_LOOP)
        return min(for_gaps, max(_turning(self._setup), shortest / 2000))


def _fitting_parts(times: set[float], step: int) -> int:
    """The fewest parts of `step` that put each of the `times` on a tick, but for rounding; 0 if there are none."""
    parts = 1
    for time in times:
        ratio = Fraction(time / step).limit_denominator(5000)
        rounding = 1 if step % 10 == 0 else 1 + time / step  # Any other step may itself have been rounded.
        parts = math.lcm(parts, ratio.denominator)
        if abs(ratio * step - time) > rounding or parts > 100_000:
            return 0
    return parts


def _turning(setup: Setup) -> float:
    """The nanoseconds in which the fastest mode that outlasts a period turns by a twentieth of a radian."""
    modes = np.linalg.eigvals(setup.dynamics.A) / SECOND
    lasting = modes[modes.real * min(sensor.period for sensor in setup.sensors) > -3]
    return 0.05 / max(float(np.abs(lasting.imag).max(initial=0)), 1e-30)


class _Outputs:
    """How finely the sensors' outputs, and so the error, resolve time. Times are nanoseconds."""

    def __init__(self, setup: Setup) -> None:
        self._plant, self._shortest = setup.dynamics, float(min(sensor.period for sensor in setup.sensors))
        timings: dict[tuple[int, int, int], set[object]] = {}
        kinds = {}
        for sensor in setup.sensors:
            kinds[key := (id(sensor.C), id(sensor.R), sensor.period)] = sensor
            timings.setdefault(key, set()).add(sensor.name if sensor.random_phase or sensor.clock else sensor.timing)
        self._C = np.vstack([each.C for each in kinds.values()])
        self._noise = np.concatenate([np.diag(each.R) for each in kinds.values()])
        outputs = [each.outputs for each in kinds.values()]

        # The rate of the samples that see much the same as each output, by the square of their correlation.
        lengths = np.linalg.norm(directions := self._moves(self._shortest), axis=1, keepdims=True)
        directions, self._rates = directions / np.where(lengths > 0, lengths, 1), np.zeros(len(self._C))
        for own, (key, times) in zip(np.split(directions, np.cumsum(outputs)[:-1]), timings.items(), strict=True):
            self._rates += ((directions @ own.T) ** 2).max(axis=1) * len(times) / kinds[key].period
        self._others = self._rates - np.repeat([1 / each.period for each in kinds.values()], outputs)
        self._in_step = len(set().union(*timings.values())) == 1

    def _moves(self, time: float) -> Floats:
        return self._C @ square_root(discretize(self._plant.A, self._plant.Q, time / SECOND)[1])

    def _variances(self, time: float) -> tuple[Floats, Floats]:
        """What the noise adds to each output over `time`, and over a fifth of it."""
        return np.sum(self._moves(time) ** 2, axis=1), np.sum(self._moves(time / 5) ** 2, axis=1)

    @cached_property
    def gap(self) -> float:
        """The time between samples of one quantity.

        Where those are noisy it is longer: the time in which the plant moves by as much as is left of their noise on
        averaging them. But a mode that is over within a tick would look the same to all who share the tick, so few may.
        """
        span, rates, others, noise = self._shortest, self._rates, self._others, self._noise
        while span > 1 and not self._in_step:
            whole, early = self._variances(span)
            gradual = (rates * span <= 1 + 1e-9) | (whole * rates * span <= noise)
            sudden = (others * span <= 0.1) | (40 * whole * others * span <= noise)
            if np.where(whole >= 2.5 * early, gradual, sudden).all():
                break
            span /= 1.5
        return span

    def for_slopes(self) -> float:
        """Two precise samples of a smooth output tell its slope however close they are, unless they share a tick.

        With `t` the time in which it moves by its noise, that costs about ``step^2 / (2 t gap)`` of the error.
        """
        whole, early = self._variances(self.gap)
        telling = (whole > 10 * early) & (whole > self._noise) & (self._others * self._shortest > 0.01)
        if self._in_step or not telling.any():
            return math.inf
        return self.gap * max(0.09 * float((self._noise[telling] / whole[telling]).min()) ** 0.25, 1 / 300)
