"""Send by a repeating pattern."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from cosim.numerics.arrays import Ints
from cosim.numerics.sampling import last_sample
from cosim.scenario.kinds import register
from cosim.scenario.setup import Sensor
from cosim.sensors.samples import Samples
from cosim.sensors.trigger import Post, Rule, Trigger


@register("pattern")
class Pattern(Trigger):
    """Send by a repeating pattern."""

    reads_levels: ClassVar[bool] = False
    sends_by_clock: ClassVar[bool] = True
    send: tuple[Annotated[int, Field(ge=0, le=1)], ...] = Field(min_length=1)
    """1 or 0 for each sample from the first on, repeated. All zeros turns the sensor off."""

    def follows_origin(self) -> bool:
        return True

    def start(self, post: Post) -> Rule:
        return _Cycle(self.send, post.sensor)

    def share_sent(self, sensor: Sensor) -> float:
        return sum(self.send) / len(self.send)


class _Cycle(Rule):
    def __init__(self, send: tuple[int, ...], sensor: Sensor) -> None:
        self.send = np.array(send, dtype=bool)
        self.timing = sensor.timing

    def select(self, samples: Samples) -> Ints:
        return np.flatnonzero(self.send[last_sample(*self.timing, samples.times) % len(self.send)])
