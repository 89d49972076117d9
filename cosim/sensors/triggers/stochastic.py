"""Send with a chance that grows with the innovation (Han, Mo, Wu, Weerakkody, Sinopoli and Shi, 2015).

With ``z = y - C x``, silence has the chance ``exp(-sum(z^2 / delta^2) / 2)``. That is the likelihood of a reading of
``z = 0`` with the noise ``R + diag(delta^2)``, so the filter stays exactly Gaussian.
"""

import math
from typing import ClassVar

import numpy as np

from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats
from cosim.scenario.kinds import register
from cosim.scenario.setup import Sensor
from cosim.sensors.trigger import Band, Centre, Post, Rule
from cosim.sensors.triggers.delta import DeltaTrigger


@register("stochastic")
class Stochastic(DeltaTrigger):
    """Send with the chance 1 - exp(-z^2 / (2 delta^2)), where z is the value less the estimator's prediction."""

    hears_estimator: ClassVar[bool] = True
    states_band: ClassVar[bool] = True

    def check(self, sensor: Sensor) -> None:
        if not self.widths(sensor).all():
            mend = 'Give a positive `delta`, or use `kind = "periodic"`.'
            raise ScenarioError("with 0 it would send every sample", mend, key="delta")

    def follows_origin(self) -> bool:
        return True

    def start(self, post: Post) -> Rule:
        return _Coin(self, post)

    def band(self, sensor: Sensor, step: int) -> Band:
        return Band(Centre.STATED, self.widths(sensor), *self.spacing(sensor, step), mix=self.mix(sensor))

    def mix(self, sensor: Sensor) -> Floats:
        """Outputs with independent noises, whose thresholds all equal the least `delta`."""
        delta = self.widths(sensor)
        scale = delta.min() / delta
        return np.transpose(np.linalg.eigh(sensor.filter_R * np.outer(scale, scale))[1]) * scale


class _Coin(Rule):
    def __init__(self, trigger: Stochastic, post: Post) -> None:
        self.delta, self.mix = trigger.widths(post.sensor), trigger.mix(post.sensor)
        self.width, self.prediction = float(self.delta.min()), post.prediction
        self.draws = post.streams.uniforms("trigger", post.sensor.name)

    def implied_band(self, time: float) -> tuple[Floats, Floats]:
        centre = self.mix.dot(self.prediction().mean)
        return centre - self.width, centre + self.width

    def decide(self, time: float, value: Floats) -> bool:
        z = (value - self.prediction().mean) / self.delta
        return next(self.draws) > math.exp(-z.dot(z) / 2)
