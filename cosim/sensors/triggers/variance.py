"""Send when the estimator has grown too unsure of an output (Trimpe and D'Andrea, 2014)."""

from typing import ClassVar

from cosim.numerics.arrays import Floats
from cosim.scenario.kinds import register
from cosim.sensors.trigger import Post, Rule
from cosim.sensors.triggers.delta import DeltaTrigger


@register("variance")
class Variance(DeltaTrigger):
    """Send when the variance of the estimator's prediction of an output, without the noise, is over `delta`."""

    hears_estimator: ClassVar[bool] = True
    sends_in_cycles: ClassVar[bool] = True

    def follows_origin(self) -> bool:
        return True

    def start(self, post: Post) -> Rule:
        return _Unsure(self.widths(post.sensor), post)


class _Unsure(Rule):
    """It sends if ``(C P C')[j, j] > delta[j]`` for any j. No value enters that, so its silence says nothing."""

    def __init__(self, delta: Floats, post: Post) -> None:
        self.limits = delta * (1 + 1e-9)  # Rounding must not decide a tie.
        self.C, self.prediction = post.sensor.C, post.prediction

    def decide(self, time: float, value: Floats) -> bool:
        return any((self.C.dot(self.prediction().P) * self.C).sum(axis=1) > self.limits)
