"""The built-in estimator: a multirate Kalman filter that knows about late packets and silence."""

import math
from collections.abc import Callable
from typing import Annotated, ClassVar, Literal

from cosim.errors import ScenarioError
from cosim.estimation.estimator import Estimator, Filter
from cosim.estimation.kalman_filter import KalmanFilter
from cosim.estimation.model import MOST_REMEMBERED
from cosim.estimation.silence.sensors import silence_bands
from cosim.files.text.decoding import some
from cosim.routing.layout import Layout
from cosim.scenario.kinds import register
from cosim.scenario.setup import Setup
from cosim.scenario.values import limits
from cosim.scenario.values.fields import choice
from cosim.sensors.trigger import Centre

_AUTO_AREAS = 32  # outputs; each joins the state, so more would slow a run unasked


@register("kalman")
class Kalman(Estimator):
    """A multirate Kalman filter."""

    reads_levels: ClassVar[bool] = False
    late: Annotated[Literal["replay", "as_fresh", "discard"], choice("replay", "as_fresh", "discard")] = "replay"
    """Fuse a late packet at its sample time, or as if just sampled, or only if no newer sample arrived before it."""
    silence: Annotated[
        Literal["auto", "ignore", "uniform", "truncated"], choice("auto", "ignore", "uniform", "truncated")
    ] = "auto"
    """What an event trigger's silence tells the filter."""

    def start(self, layout: Layout) -> Filter:
        return KalmanFilter(layout, self.silence_rules(layout), self.late)

    def longest_step(self, setup: Setup, gap: Callable[[], float]) -> float:
        """A packet that is taken as fresh seems up to a tick older than that."""
        return gap() / 250 if self.late == "as_fresh" else math.inf

    def follows_origin(self) -> bool:
        return self.late != "as_fresh"

    def silence_rules(self, layout: Layout) -> dict[str, str]:
        setup = layout.setup
        bands = silence_bands(layout)
        areas = sum(len(band.widths) for band in bands.values() if band.centre is Centre.AREA)
        if self.silence == "truncated" and self.late != "replay" and bands:
            problem = f'"truncated" needs to replay the past, and `late` is "{self.late}"'
            raise ScenarioError(problem, 'Set `late = "replay"`, or choose another rule.', key="silence")
        unsafe = self.late != "replay"
        rules = {}
        for sensor, band in bands.items():
            if self.silence == "auto":
                rules[sensor.name] = (
                    "ignore" if unsafe or (band.centre is Centre.AREA and areas > _AUTO_AREAS) else "truncated"
                )
            elif self.silence == "uniform" and sensor.trigger.uniform_variance(sensor) is None:
                rules[sensor.name] = "ignore"
            else:
                rules[sensor.name] = self.silence
        remembered = len(setup.model.states) * sum(each.trigger.sends_estimates for each in setup.sensors)
        remembered += areas if self.silence == "truncated" else 0
        mend = 'Use fewer smart sensors, or `silence = "ignore"` with so many areas.'
        limits.require(remembered, MOST_REMEMBERED, "states for what the sensors remember", mend)
        return rules

    def caveats(self, setup: Setup) -> list[str]:
        if self.silence not in ("uniform", "truncated"):
            return []
        unheard = [
            each.name
            for each in setup.sensors
            if each.trigger.share_sent(each) is None
            and (
                each.trigger.uniform_variance(each)
                if self.silence == "uniform"
                else each.trigger.band(each, setup.step)
            )
            is None
        ]
        if not unheard:
            return []
        return [
            f'`estimator.silence = "{self.silence}"` does nothing for {some(unheard)}: that rule does not know what '
            "the trigger's silence means, so the filter ignores it, and `predicted_mse` may be off."
        ]
