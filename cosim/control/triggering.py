"""Asking a trigger about one value at a time, as a loop must: the next depends on what becomes of this one."""

from collections.abc import Callable

import numpy as np

from cosim.numerics.arrays import Floats, Ints
from cosim.plant.base import Block
from cosim.scenario.setup import Sensor
from cosim.sensors.samples import Samples
from cosim.sensors.trigger import FeedbackRule, Rule

Drives = Callable[[int, int], Floats]  # what the input added over each tick from one up to another


def ignores_values(sensor: Sensor) -> bool:
    """Whether its trigger can choose for a whole block, with no value known."""
    trigger = sensor.trigger
    hears = trigger.hears_estimator or trigger.hears_deliveries or trigger.wants_acknowledgements
    return (
        trigger.share_sent(sensor) is not None and trigger.follows_origin() and not (hears or trigger.sends_estimates)
    )


class _Since(Block):
    """The ticks from the sample before up to this one."""

    def __init__(self, drives: Drives | None) -> None:
        self.start = self.stop = 0
        self._drives = drives

    @property
    def drive(self) -> Floats:  # type: ignore[override]
        assert self._drives is not None
        return self._drives(self.start, self.stop)


class Latest(Samples):
    """The one sample that has just been taken. Whoever takes it writes `raw` and `values`."""

    def __init__(self, rule: Rule, sensor: Sensor, step: int, drives: Drives | None = None) -> None:
        self.block, self.step = _Since(drives), step
        self.ticks, self.times = np.zeros((2, 1), dtype=np.int64)
        self.raw, self.values = np.zeros((2, 1, sensor.outputs))
        self._rule, self._sensor = rule, sensor
        self._tick, self._time = self.ticks.data, self.times.data
        self._listener = rule if isinstance(rule, FeedbackRule) else None
        self.payload: list[float] | None = None  # of the last one sent, unless that is just its `values`
        self._is_plain = type(rule).payloads is Rule.payloads

    def raw_at(self, chosen: Ints) -> Floats:
        return self.raw[chosen]

    def is_sent(self, tick: int, time: int) -> bool:
        since = self.block
        self._tick[0], self._time[0] = tick, time
        since.start, since.stop = since.stop, tick
        if rule := self._listener:
            self.payload = None if rule.scan(self, 0) else rule.send(tick, self.values[0])
            return self.payload is not None
        if (sends := self._rule.sends(self)) and not self._is_plain:
            self.payload = self._rule.payloads(self, np.zeros(1, dtype=np.int64), self._sensor)[0].tolist()
        return sends
