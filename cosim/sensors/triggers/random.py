"""Send each sample by the toss of a coin."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cosim.numerics.arrays import Ints
from cosim.numerics.streams import TickStream
from cosim.scenario.kinds import register
from cosim.scenario.setup import Sensor
from cosim.scenario.values.fields import Probability
from cosim.sensors.samples import Samples
from cosim.sensors.trigger import Post, Rule, Trigger


@register("random")
class Random(Trigger):
    """Send each sample with `probability`."""

    reads_levels: ClassVar[bool] = False
    probability: Probability

    def follows_origin(self) -> bool:
        return True

    def start(self, post: Post) -> Rule:
        return _Coin(self.probability, post.streams.by_tick("trigger", post.sensor.name), post.setup.grid)

    def share_sent(self, sensor: Sensor) -> float:
        return self.probability


@dataclass
class _Coin(Rule):
    probability: float
    stream: TickStream
    grid: int

    def select(self, samples: Samples) -> Ints:
        return np.flatnonzero(self.stream.uniform(samples.times // self.grid) < self.probability)
