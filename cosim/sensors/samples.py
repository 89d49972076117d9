"""A sensor's samples within one block, and its quantizer."""

from functools import cached_property

import numpy as np

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.sampling import last_sample, sample_time
from cosim.plant.base import Block
from cosim.scenario.setup import Sensor


def quantize(values: Floats, sensor: Sensor) -> Floats:
    """Round to the sensor's levels, and clip to its range unless it ignores overflow."""
    if sensor.range is None:
        return values
    rounded = np.rint(values / sensor.level) * sensor.level
    return np.clip(rounded, -sensor.range, sensor.range) if sensor.clips else rounded


class Samples:
    """Values are drawn only when asked for, so a trigger that ignores them pays for the sent ones alone."""

    def __init__(self, block: Block, index: int, sensor: Sensor, step: int) -> None:
        self.block = block
        self.step = step
        if sensor.is_on_ticks(step):
            period, phase = sensor.period // step, sensor.phase // step
            first = phase + max(0, -(-(block.start - phase) // period)) * period
            self.ticks = block.available(index, np.arange(min(first, block.stop), block.stop, period))
            self.times = self.ticks * step
        else:
            first, last = last_sample(*sensor.timing, (np.array([block.start, block.stop]) - 1) * step + sensor.slack)
            self.times = sample_time(*sensor.timing, np.arange(max(first + 1, 0), last + 1))
            self.ticks = sensor.tick_of(self.times, step)
        if sensor.clock:
            kept = np.isin(self.ticks, block.available(index, self.ticks))
            if sensor.trigger.share_sent(sensor) is None or sensor.trigger.sends_estimates:
                kept &= np.diff(self.ticks, prepend=-1) > 0  # A tick has one reading, and they have judged it.
            self.ticks, self.times = self.ticks[kept], self.times[kept]
        self._index = index
        self._sensor = sensor

    @cached_property
    def raw(self) -> Floats:
        """Samples by outputs, before the quantizer."""
        return self.block.read(self._index, self.ticks)

    @cached_property
    def values(self) -> Floats:
        """Samples by outputs, as they would be sent."""
        return quantize(self.raw, self._sensor)

    def raw_at(self, chosen: Ints) -> Floats:
        return self.raw[chosen] if "raw" in self.__dict__ else self.block.read(self._index, self.ticks[chosen])
