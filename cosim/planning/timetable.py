"""When the sensors sample, over one cycle, and how late each sample is known."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.numerics.arrays import Floats, Ints
from cosim.planning.periods import Time, common_multiple, exact_period
from cosim.queueing.queues import EDGES
from cosim.queueing.transit import Handovers, Transit
from cosim.scenario.setup import Sensor, Setup
from cosim.scenario.values import limits
from cosim.sensors.triggers.pattern import Pattern

_MOST_SAMPLES = 1_000_000
_LONGEST = 2**57  # ticks in a cycle that is cut
_NEAR = 1e-4  # the share by which a period may be stretched, to fit a short cycle


@dataclass(frozen=True)
class Timetable:
    """The samples that may be sent, in the order of their `ticks`, repeated every `length` ticks of `step`."""

    step: int
    length: int
    ticks: Ints
    sensors: Ints
    chance: Floats  # that each is sent
    processing: Ints  # nanoseconds
    continuous: bool  # whether the error is integrated over time, by the midpoint rule on ticks of a nanosecond

    def handovers(self) -> Handovers:
        return Handovers(self.length * self.step, self.ticks * self.step + self.processing, self.sensors, self.chance)

    def lags(self, delays: Floats) -> Floats:
        """The ticks from each sample to the first that knows it, for network `delays` in nanoseconds."""
        return self._in_ticks(delays + self.processing)

    def _in_ticks(self, times: Floats) -> Floats:
        return times + 0.5 if self.continuous else np.ceil(times / self.step)

    def spread(self, transit: Transit, *, overtaking: bool) -> tuple[Floats, Floats]:
        """A few rows of lags, and their weights, that stand for all the outcomes of `transit`.

        In a row, each packet has the same quantile of its own delay. The error at a tick depends on the newest sample
        that has come, so while packets keep their order, the mean over the rows is the mean over the outcomes.
        """
        delays = self._until_newer(transit.delays) if overtaking and transit.weights is None else transit.delays
        if len(delays) == 1:
            return self.lags(delays[:, transit.columns]), np.ones(1)
        processing = np.zeros(delays.shape[1])
        processing[transit.columns] = self.processing
        lags = np.sort(self._in_ticks(delays + processing), axis=0)
        weights = np.full(len(lags), 1 / len(lags)) if transit.weights is None else transit.weights
        shares = np.cumsum(weights)
        cuts = np.unique(np.searchsorted(shares, EDGES[:-1] + 1e-12).clip(max=len(lags) - 1))
        totals = np.add.reduceat(weights, cuts)
        means = np.add.reduceat(lags * weights[:, None], cuts) / totals[:, None]
        return np.ascontiguousarray(means[:, transit.columns]), totals

    def _until_newer(self, delays: Floats) -> Floats:
        """Successive cycles' delays, each cut short where a newer packet of the same sensor comes first."""
        sent = (np.arange(len(delays))[:, None] * self.length + self.ticks) * self.step
        arrivals = sent + delays.astype(np.int64)
        for sensor in np.unique(self.sensors):
            own = arrivals[:, self.sensors == sensor]
            arrivals[:, self.sensors == sensor] = np.minimum.accumulate(own.ravel()[::-1])[::-1].reshape(own.shape)
        return (arrivals - sent).astype(float)


def timetable(setup: Setup, sensors: Sequence[Sensor], most: int, rhythms: Iterable[Time] = ()) -> Timetable:
    """The sensors' common cycle, which also repeats the `rhythms` (nanoseconds) while it has at most `most` samples.

    A longer cycle is cut to that many, and the cut then costs an error of about one part in `most`. In continuous
    time it is cut where the samples come nearest to repeating.
    """
    step = setup.grid
    if not sensors:
        none = np.zeros(0, dtype=np.int64)
        return Timetable(step, setup.step // step, none, none, np.zeros(0), none, setup.continuous_time)
    periods = np.array([sensor.period // step for sensor in sensors])
    phases = np.array([sensor.phase // step for sensor in sensors])
    patterns = {i: sensor.trigger.send for i, sensor in enumerate(sensors) if isinstance(sensor.trigger, Pattern)}
    length, longest = _cycle(setup, sensors, most)
    for rhythm in rhythms:
        if (longer := common_multiple([length * step, rhythm]) // step) <= longest:
            length = longer

    if setup.continuous_time:
        lengths = np.array([len(patterns.get(i, "1")) for i in range(len(sensors))])
        counts = lengths * np.rint(length / _repeats(sensors)).astype(np.int64)
    else:
        counts = (length - phases % periods + periods - 1) // periods
    mend = "Bring the periods nearer to each other, or plan the fast and the slow sensors apart."
    limits.require(counts.sum(), _MOST_SAMPLES, "samples in the sensors' common cycle", mend, key="plan")
    index = np.repeat(np.arange(len(sensors)), counts)
    number = np.arange(len(index)) - np.repeat(np.cumsum(counts) - counts, counts)
    ticks = (phases % periods)[index] + number * periods[index]
    if (
        setup.continuous_time
    ):  # Each sensor's samples are spaced evenly over the cycle, of which they fit nearly or fully.
        ticks = (ticks + np.rint(number * ((length - counts * periods) / counts)[index]).astype(np.int64)) % length
    chance = np.array([1.0 if i in patterns else share(sensor) for i, sensor in enumerate(sensors)])[index]
    for i, send in patterns.items():
        chance[index == i] = np.array(send)[(number[index == i] - phases[i] // periods[i]) % len(send)]
    order = np.argsort(ticks, kind="stable")
    order = order[chance[order] > 0]
    processing = np.array([sensor.processing_delay for sensor in sensors])
    return Timetable(
        step, length, ticks[order], index[order], chance[order], processing[index[order]], setup.continuous_time
    )


def slips(setup: Setup, sensors: Sequence[Sensor], most: int) -> Floats:
    """In continuous time, the periods by which each sensor's samples drift from those of its timetable in a run."""
    length, repeats = _cycle(setup, sensors, most)[0], _repeats(sensors)
    off = np.abs(length - np.rint(length / repeats) * repeats) * list(map(bool, map(share, sensors)))
    return off / length * (setup.duration - setup.warmup) / [sensor.period for sensor in sensors]


def repeat_of(sensor: Sensor) -> Time:
    """The time after which its sending repeats."""
    return exact_period(sensor) * (len(sensor.trigger.send) if isinstance(sensor.trigger, Pattern) else 1)


def _repeats(sensors: Sequence[Sensor]) -> Floats:
    return np.array([float(repeat_of(sensor)) for sensor in sensors])


def _cycle(setup: Setup, sensors: Sequence[Sensor], most: int) -> tuple[int, float]:
    """Its ticks, and the most that it may have."""
    step, repeats = setup.grid, [repeat_of(sensor) for sensor in sensors]
    length, slowest = common_multiple(repeats) // step, max(repeats) if step == 1 else max(repeats) // step
    longest = max(min(most / sum(step / sensor.period for sensor in sensors), _LONGEST), math.ceil(slowest))
    if length <= longest and not (setup.continuous_time and length > setup.duration - setup.warmup):
        return length, longest
    if not setup.continuous_time:
        return int(int(longest) // slowest * slowest), longest
    counts = np.outer(np.arange(1, longest // slowest + 1) * float(slowest), 1 / np.unique(_repeats(sensors)))
    stretches = np.abs(np.rint(counts) / counts - 1).max(axis=1)
    if stretches.min() > _NEAR and length <= longest:
        return length, longest
    return round((int(np.maximum(stretches, _NEAR).argmin()) + 1) * slowest), longest


def share(sensor: Sensor) -> float:
    """Of its samples that a sensor sends, or for an event trigger the most that it could."""
    known = sensor.trigger.share_sent(sensor)
    return float(sensor.trigger.most_sent(sensor) if known is None else known)
