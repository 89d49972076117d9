"""Rules that decide in step with the clock, having heard the estimator's prediction or of their own deliveries."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, cast

from cosim.errors import SimulationError
from cosim.events.packet import Packet, values_of
from cosim.network.network import Network
from cosim.numerics.arrays import Floats
from cosim.scenario.values.fields import SECOND
from cosim.sensors.bands import BandStater
from cosim.sensors.samples import Samples
from cosim.sensors.scans import due
from cosim.sensors.trigger import SHARED, EventTrigger, FeedbackRule, Post, Prediction, Rule, Statement


class Remote(Protocol):
    """What a sensor has to do with its estimator, beside sending it packets."""

    bands: list[Statement]

    def broadcast(self, sensor: int) -> Callable[[int], tuple[Floats, Floats]]:
        """Before the run: what gives the mean and covariance of the state at the tick of a sample that is taken now."""


def start_rule(index: int, post: Post, network: Network) -> Rule:
    """The rule of the sensor with this index, connected to all that its trigger says or hears."""
    trigger, remote = post.sensor.trigger, cast(Remote, network.sink)
    if trigger.hears_estimator or trigger.hears_deliveries:
        return InStep(post, index, remote)
    rule = _checked(post)
    return BandStater(rule, post.sensor, index, remote.bands) if trigger.states_band else rule


def _checked(post: Post) -> Rule:
    """A method that would never be called is a mistake that no figure would show."""
    trigger = post.sensor.trigger
    rule: Rule = trigger.start(post)
    for method, flag in (("implied_band", "states_band"), ("hear_delivery", "hears_deliveries")):
        if getattr(type(rule), method, None) not in (None, getattr(Rule, method)) and not getattr(trigger, flag):
            raise SimulationError(
                f"The rule of the trigger {trigger.kind!r} has `{method}`, which would never be called. "
                f"Set `{flag} = True` in the trigger's class."
            )
    return rule


class InStep(FeedbackRule):
    """Asks a rule about each sample at that sample's own time. It cannot look ahead, so its sensor wakes for each."""

    def __init__(self, post: Post, index: int, remote: Remote) -> None:
        self.sensor = sensor = post.sensor
        trigger = sensor.trigger
        self._tick = self._last = -1  # of the sample in hand, and of the last one sent
        self._time = 0  # of the sample that `scan` found
        self._heard: Prediction | None = None
        if trigger.hears_estimator:
            self._broadcast, post = remote.broadcast(index), replace(post, prediction=self._predict)
        self.rule = _checked(post)
        self.wants_acknowledgements = trigger.hears_deliveries
        self._stater = BandStater(self.rule, sensor, index, remote.bands) if trigger.states_band else None
        self._spacing = trigger.spacing(sensor, post.setup.step) if isinstance(trigger, EventTrigger) else None

    def scan(self, samples: Samples, start: int) -> int:
        if start < len(samples.ticks):
            self._time = int(samples.times[start])
        return start

    def send(self, tick: int, value: Floats) -> list[float] | None:
        stater, time = self._stater, self._time / SECOND
        self._tick, self._heard = tick, None
        if stater:
            edges = stater.edges(time)
            stater.state(self._time, tick, edges, self._last if self._heard is None else SHARED)
        sends = self.rule.decide(time, value.copy())
        if self._spacing:
            sends = due(tick, self._last, *self._spacing, sends)
        elif stater and not sends:
            stater.require_inside(time, value, edges)
        self._tick, self._last = -1, tick if sends else self._last
        return value.tolist() if sends else None

    def acknowledged(self, packet: Packet, now: int) -> None:
        time = packet.handed - self.sensor.processing_delay
        self.rule.hear_delivery(time / SECOND, values_of(packet)[: self.sensor.outputs].copy())

    def _predict(self) -> Prediction:
        if self._tick < 0:
            raise SimulationError(
                f"The trigger {self.sensor.trigger.kind!r} asks for a prediction where there is no sample to predict. "
                "Ask in `decide` or `implied_band`."
            )
        if self._heard is None:
            (x, P), C = self._broadcast(self._tick), self.sensor.C
            self._heard = Prediction(C.dot(x), C.dot(P).dot(C.T) + self.sensor.filter_R, x, P)
        return self._heard
