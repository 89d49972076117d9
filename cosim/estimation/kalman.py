"""The built-in estimator: a multirate Kalman filter that knows about late packets and silence."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Annotated, ClassVar, Literal, Self

from pydantic import PrivateAttr

from cosim.errors import ScenarioError
from cosim.estimation.estimator import Estimator, Filter, Site
from cosim.estimation.kalman_filter import KalmanFilter
from cosim.estimation.model import MOST_REMEMBERED
from cosim.estimation.silence.sensors import silence_bands
from cosim.files.text.decoding import some
from cosim.routing.layout import Layout
from cosim.scenario.kinds import register
from cosim.scenario.setup import Sensor, Setup
from cosim.scenario.values import limits
from cosim.scenario.values.fields import choice
from cosim.sensors.trigger import Band, Centre

_AUTO_AREAS = 32  # outputs; each joins the state, so more would slow a run unasked


@register("kalman")
class Kalman(Estimator):
    """A multirate Kalman filter."""

    reads_levels: ClassVar[bool] = False
    runs_in_step: ClassVar[bool] = True
    late: Annotated[Literal["replay", "as_fresh", "discard"], choice("replay", "as_fresh", "discard")] = "replay"
    """Fuse a late packet at its sample time, or as if just sampled, or only if no newer sample arrived before it."""
    silence: Annotated[
        Literal["auto", "ignore", "uniform", "truncated"], choice("auto", "ignore", "uniform", "truncated")
    ] = "auto"
    """What an event trigger's silence tells the filter."""

    _plant_areas: int = PrivateAttr(default=0)  # those of the whole plant, if this estimates a part

    def start(self, site: Site) -> Filter:
        return KalmanFilter(site, self.silence_rules(site.setup, site.layout), self.late)

    def for_parts(self, setup: Setup) -> Self | None:
        """Which packets are discarded depends on those of every part."""
        if self.late == "discard":
            return None
        settings = self.model_copy(update={"horizon": self.reach(setup)})
        settings._plant_areas = _areas(each.trigger.band(each, setup.step) for each in setup.sensors)
        return settings

    def longest_step(self, setup: Setup, gap: Callable[[], float]) -> float:
        """A packet that is taken as fresh seems up to a tick older than that."""
        return gap() / 250 if self.late == "as_fresh" else math.inf

    def follows_origin(self) -> bool:
        return self.late != "as_fresh"

    def silence_rules(self, setup: Setup, layout: Layout) -> dict[str, str]:
        bands = silence_bands(setup, layout)
        areas = _areas(bands.values())
        if self.silence == "truncated" and self.late != "replay" and bands:
            problem = f'"truncated" needs to replay the past, and `late` is "{self.late}"'
            raise ScenarioError(problem, 'Set `late = "replay"`, or choose another rule.', key="silence")
        many = max(areas, self._plant_areas) > _AUTO_AREAS
        unsafe = self.late != "replay"
        rules = {}
        for sensor, band in bands.items():
            if self.silence == "auto":
                rules[sensor.name] = "ignore" if unsafe or (many and band.centre is Centre.AREA) else "truncated"
            elif self.silence == "uniform" and sensor.trigger.uniform_variance(sensor) is None:
                rules[sensor.name] = "ignore"
            else:
                rules[sensor.name] = self.silence
        remembered = len(setup.model.states) * sum(each.trigger.sends_estimates for each in setup.sensors)
        remembered += areas if self.silence == "truncated" else 0
        mend = 'Use fewer smart sensors, or `silence = "ignore"` with so many areas.'
        limits.require(remembered, MOST_REMEMBERED, "states for what the sensors remember", mend)
        return rules

    def caveats(self, sensors: Sequence[Sensor], step: int) -> list[str]:
        if self.silence not in ("uniform", "truncated"):
            return []
        unheard = [
            each.name
            for each in sensors
            if each.trigger.share_sent(each) is None
            and not each.trigger.sends_in_cycles
            and (each.trigger.uniform_variance(each) if self.silence == "uniform" else each.trigger.band(each, step))
            is None
        ]
        if not unheard:
            return []
        return [
            f'`estimator.silence = "{self.silence}"` does nothing for {some(unheard)}: that rule does not know what '
            "the trigger's silence means, so the filter ignores it, and `predicted_mse` may be off."
        ]


def _areas(bands: Iterable[Band | None]) -> int:
    return sum(len(band.widths) for band in bands if band and band.centre is Centre.AREA)
