"""Send when the innovation is large for its own spread (Wu, Jia, Johansson and Shi, 2013)."""

from typing import ClassVar

from cosim.numerics.arrays import Floats
from cosim.scenario.kinds import register
from cosim.scenario.setup import Sensor
from cosim.sensors.trigger import Band, Centre, Post, Rule
from cosim.sensors.triggers.delta import DeltaTrigger


@register("innovation")
class Innovation(DeltaTrigger):
    """Send when a value is over `delta` of its own standard deviations from the estimator's prediction."""

    hears_estimator: ClassVar[bool] = True
    states_band: ClassVar[bool] = True

    def follows_origin(self) -> bool:
        return True

    def start(self, post: Post) -> Rule:
        return _Normalized(self.widths(post.sensor), post)

    def band(self, sensor: Sensor, step: int) -> Band:
        return Band(Centre.STATED, self.widths(sensor), *self.spacing(sensor, step), fresh=True)


class _Normalized(Rule):
    """With ``z = y - C x`` and ``S = C P C' + R``, it sends if ``|z[j]| > delta[j] sqrt(S[j, j])`` for any j."""

    def __init__(self, delta: Floats, post: Post) -> None:
        self.delta, self.prediction = delta, post.prediction

    def implied_band(self, time: float) -> tuple[Floats, Floats]:
        prediction = self.prediction()
        width = self.delta * prediction.std
        self.low, self.high = prediction.mean - width, prediction.mean + width
        return self.low, self.high

    def decide(self, time: float, value: Floats) -> bool:
        return any((value < self.low) | (value > self.high))
