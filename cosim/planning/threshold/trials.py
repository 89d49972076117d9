"""Thresholds found by trial runs, for triggers whose rate depends on more than the plant's noise.

One that hears the estimator depends on the network and on the other sensors, and any trigger in a control loop on the
controller. So all thresholds move at once, each by the secant method on ``log(threshold)`` against the log-odds of
sending, first on a short run and then on long ones.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cosim.numerics.arrays import Floats
from cosim.planning.base import Simulate
from cosim.planning.threshold.calibration import TOLERANCE, Thresholds
from cosim.planning.threshold.fleets import likeness
from cosim.routing.layout import Layout
from cosim.scenario.setup import Sensor, Setup
from cosim.scenario.values.fields import SECOND

_SHORT = 200, 20_000, 25  # the packets to count for each threshold, the most samples for that, and the most trials
_LONG = 5_000, 250_000, 5
_MOST_RUNS = 200  # in one trial
_FINEST = 0.01  # a move of log(threshold) under which a rate that is still off must be jumping


def needs_trials(setup: Setup, tuned: Sequence[int]) -> bool:
    looped = {each.name for each in setup.plants if each.controller}
    sensors = [setup.sensors[index] for index in tuned]
    return any(
        each.trigger.hears_estimator or each.trigger.hears_deliveries or each.plant in looped for each in sensors
    )


class Pool(Thresholds):
    """Sensors that are alike and as well connected, and so share one threshold."""

    def __init__(self, trials: "Trials", places: list[int]) -> None:
        super().__init__(trials.setup, places[0], places)
        self._trials = trials
        self.samples = SECOND / self.sensor.period  # a second

    def rate(self, scale: float) -> float:
        return float(np.mean(self.counts[scale]))

    def standard_error(self, scale: float) -> float:
        """As if each sample were sent by the toss of a coin."""
        seconds = len(self.counts[scale]) * len(self.places) * (self.setup.duration - self.setup.warmup) / SECOND
        return math.sqrt(self.rate(scale) * max(1 - self.rate(scale) / self.samples, 0) / seconds)

    def reach(self) -> tuple[float, float]:
        longest = getattr(self.sensor.trigger, "max_silence", None)
        most = self._trials.most[self]
        return min(self.samples / max(longest // self.sensor.period, 1), most) if longest else 0.0, most


class Trials:
    def __init__(self, setup: Setup, tuned: Sequence[int], rates: Sequence[float | None], simulate: Simulate) -> None:
        self.setup, self._simulate = setup, simulate
        layout, alike = Layout(setup), dict[Hashable, list[int]]()
        plants = {place: own for own, places in setup.by_plant for place in places.tolist()}
        for index in tuned:
            sensor, own = setup.sensors[index], plants[index]
            route = [(link.channel, link.bitrate, link.mean_delay, link.mean_loss) for link in layout.route(sensor)]
            key = own.dynamics, sensor.group, likeness(sensor), sensor.priority, sensor.processing_delay, *route
            alike.setdefault((*key, rates[index]), []).append(index)
        self.pools = [Pool(self, places) for places in alike.values()]

    def calibrations(self) -> list[Pool]:
        return self.pools

    @cached_property
    def most(self) -> dict[Pool, float]:
        """The packets a second at the least thresholds."""
        setup, runs = self._stretch([each.samples for each in self.pools], *_SHORT[:2])
        rates = self._rates(setup, runs, [1e-30] * len(self.pools)).mean(axis=1)
        return dict(zip(self.pools, rates.tolist(), strict=True))

    def solve(self, targets: Sequence[float]) -> list[tuple[Thresholds, float]]:
        aims = [targets[each.places[0]] for each in self.pools]
        searches = [_Secant(each, aim) for each, aim in zip(self.pools, aims, strict=True)]
        for packets, samples, trials in (_SHORT, _LONG):
            setup, runs = self._stretch(aims, packets, samples, whole=trials == _LONG[2])
            for pool, search in zip(self.pools, searches, strict=True):
                pool.setup = setup
                search.restart()
            for _ in range(trials):
                rates = self._rates(setup, runs, scales := [each.scale for each in searches])
                if not any([search.move(own.tolist()) for search, own in zip(searches, rates, strict=True)]):  # noqa: C419
                    break
        return list(zip(self.pools, scales, strict=True))

    def _stretch(self, rates: Sequence[float], packets: int, samples: int, whole: bool = False) -> tuple[Setup, int]:
        """A setup, and how many runs of it give so many packets. It is the `whole` one if that is affordable."""
        setup = self.setup
        slowest = min(rate * len(pool.places) for rate, pool in zip(rates, self.pools, strict=True))
        longest = max(each.sensor.period for each in self.pools)
        affordable = max(samples / sum(1 / each.period for each in setup.sensors), 50 * longest)
        window = setup.duration - setup.warmup
        needed = min(max(packets / max(slowest, 1e-30) * SECOND, 50 * longest), affordable)
        if needed >= window or (whole and setup.duration <= affordable):
            return setup, max(1, min(math.ceil(needed / window), int(affordable / setup.duration), _MOST_RUNS))
        warmup = min(setup.warmup, int(needed) // 2)
        return replace(setup, warmup=warmup, duration=warmup + int(needed)), 1

    def _rates(self, setup: Setup, runs: int, scales: Sequence[float]) -> Floats:
        """Packets a second, as pools by runs. No replication of a study has these runs' numbers."""
        sensors: list[Sensor] = list(setup.sensors)
        for pool, scale in zip(self.pools, scales, strict=True):
            trigger = pool.trigger(scale)
            for index in pool.places:
                sensors[index] = replace(sensors[index], trigger=trigger)
        tried = replace(setup, sensors=tuple(sensors))
        sent = np.array([self._simulate(tried, -1 - run)["packets_sent"] for run in range(runs)])
        return (
            np.array([sent[:, pool.places].mean(axis=1) for pool in self.pools])
            * SECOND
            / (setup.duration - setup.warmup)
        )


class _Secant:
    """One pool's search. Its stride halves when it overshoots, so it also closes in on a jump."""

    def __init__(self, pool: Pool, target: float) -> None:
        self.pool, self.target = pool, target
        self.scale = 1.0
        self._slope, self._stride = 1.0, 1.0
        self._last: tuple[float, float] | None = None  # the scale, and by how much its log-odds were too high
        self._sparing = 0.0  # the last scale that sent too little
        self._is_bracketed = self._jumps = False

    def restart(self) -> None:
        """The runs change, and what the earlier ones counted no longer holds."""
        self._last, self._stride = None, max(self._stride, 0.2)
        self._jumps &= self.pool.sensor.trigger.sends_in_cycles  # Any other jump may have been the short run's noise.
        self.pool.counts.clear()

    def move(self, rates: list[float]) -> bool:
        """Take the rates at the present scale, and return whether it has moved on."""
        pool, scale = self.pool, self.scale
        pool.counts[scale] = rates
        rate, near = pool.rate(scale), max(TOLERANCE / 5 * self.target, pool.standard_error(scale) / 2)
        if self._jumps or abs(rate - self.target) <= near:
            return False
        excess = self._log_odds(rate) - self._log_odds(self.target)
        if self._last is not None:
            fall, run = self._last[1] - excess, math.log(scale / self._last[0])
            if abs(run) > 0.3 or (run and abs(fall) > 8 * near / self.target):  # Less would be mostly noise.
                self._slope = min(max(fall / run, 0.02), 30)
            self._stride *= 0.5 if excess * self._last[1] < 0 else 1.2 if self._is_bracketed else 2
        self._is_bracketed = self._last is not None and (self._is_bracketed or excess * self._last[1] < 0)
        self._last, self._sparing = (scale, excess), scale if excess < 0 else self._sparing
        if self._stride < _FINEST:
            self._jumps, self.scale = True, self._sparing
        else:
            moved = scale * math.exp(min(max(excess / self._slope, -self._stride), self._stride))
            self.scale = float(f"{min(max(moved, 1e-30), 1e30):.4g}")
        return self.scale != scale

    def _log_odds(self, rate: float) -> float:
        share = min(rate / self.pool.samples, 1.0)
        return math.log((share + self.target / self.pool.samples / 100) / (1.01 - share))
