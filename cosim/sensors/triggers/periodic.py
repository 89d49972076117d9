"""Send every sample."""

from typing import ClassVar

import numpy as np

from cosim.numerics.arrays import Ints
from cosim.scenario.kinds import register
from cosim.scenario.setup import Sensor
from cosim.sensors.samples import Samples
from cosim.sensors.trigger import Post, Rule, Trigger


@register("periodic")
class Periodic(Trigger):
    """Send every sample."""

    reads_levels: ClassVar[bool] = False
    sends_by_clock: ClassVar[bool] = True

    def follows_origin(self) -> bool:
        return True

    def start(self, post: Post) -> Rule:
        return _Every()

    def share_sent(self, sensor: Sensor) -> float:
        return 1.0


class _Every(Rule):
    def select(self, samples: Samples) -> Ints:
        return np.arange(len(samples.ticks))
