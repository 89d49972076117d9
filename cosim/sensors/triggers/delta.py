"""Send on delta: when a value has moved far enough from the last one sent."""

from collections.abc import Callable
from typing import Annotated, Literal

import numpy as np

from cosim.events.packet import Packet, values_of
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.binding import bind
from cosim.numerics.jit.compiled import kernel
from cosim.scenario.kinds import register
from cosim.scenario.setup import Sensor
from cosim.scenario.values.fields import PerOutput, Positive, PositiveDuration, choice, per_output
from cosim.sensors.retransmission import Patience
from cosim.sensors.samples import Samples
from cosim.sensors.scans import due, leaves_band, next_crossing
from cosim.sensors.trigger import Band, Centre, EventTrigger, FeedbackRule, Post, Rule


class DeltaTrigger(EventTrigger):
    """An event trigger whose threshold is called `delta`."""

    delta: PerOutput
    """The threshold: a number, or one for each output. Any crossing sends the whole sample."""
    scale: Positive = 1.0
    """A factor on `delta`, so that one sweep moves thresholds that are in different units."""

    def check(self, sensor: Sensor) -> None:
        self.widths(sensor)

    def widths(self, sensor: Sensor) -> Floats:
        return self.scale * np.array(per_output(self.delta, sensor.outputs, "delta"))

    def held_widths(self, sensor: Sensor) -> Floats:
        """The widths for comparing two rounded values: halfway between levels, so that rounding decides no tie."""
        if sensor.range is None:
            return self.widths(sensor)
        return (np.floor(self.widths(sensor) / sensor.level + 1e-9) + 0.5) * sensor.level


@register("send_on_delta")
class SendOnDelta(DeltaTrigger):
    """Send when a value is more than `delta` from the last one sent."""

    reference: Annotated[Literal["sent", "acknowledged"], choice("sent", "acknowledged")] = "sent"
    """With "acknowledged", it also compares with the last acknowledged value once an answer is overdue."""
    timeout: PositiveDuration | None = None
    """When an acknowledgement is overdue. By default it follows the measured round trip."""

    @property
    def wants_acknowledgements(self) -> bool:
        return self.reference == "acknowledged"

    def start(self, post: Post) -> Rule:
        return _AgainstAcknowledged(self, post) if self.wants_acknowledgements else _AgainstSent(self, post)

    def band(self, sensor: Sensor, step: int) -> Band:
        return Band(Centre.HELD, self.held_widths(sensor), *self.spacing(sensor, step))

    def uniform_variance(self, sensor: Sensor) -> Floats:
        return self.widths(sensor) ** 2 / 3


class _AgainstSent(Rule):
    def __init__(self, trigger: SendOnDelta, post: Post) -> None:
        self.widths = trigger.held_widths(post.sensor)
        self.least, self.most = trigger.spacing(post.sensor, post.setup.step)
        self.held = np.zeros(post.sensor.outputs)
        self.last = -1
        self._one: Callable[[int], int] | None = None

    def select(self, samples: Samples) -> Ints:
        chosen = np.empty(len(samples.ticks), dtype=np.int64)
        count, self.last = _select(
            samples.ticks, samples.values, self.held, self.widths, self.last, self.least, self.most, chosen
        )
        return chosen[:count]

    def sends(self, samples: Samples) -> bool:
        if self._one is None:
            arrays = samples.ticks, samples.values, self.held, self.widths
            self._one = bind(_select_one, *arrays, self.least, self.most)
        last, self.last = self.last, self._one(self.last)
        return self.last != last


@kernel
def _select_one(ticks: Ints, values: Floats, held: Floats, widths: Floats, least: int, most: int, last: int) -> int:
    """The tick of the last sample sent, which may be this one."""
    if not due(ticks[0], last, least, most, leaves_band(values, 0, held, widths)):
        return last
    for j in range(len(held)):
        held[j] = values[0, j]
    return ticks[0]


@kernel
def _select(
    ticks: Ints, values: Floats, held: Floats, widths: Floats, last: int, least: int, most: int, chosen: Ints
) -> tuple[int, int]:
    count, row = 0, next_crossing(ticks, values, 0, held, widths, last, least, most)
    while row < len(ticks):
        chosen[count], last = row, ticks[row]
        count += 1
        for j in range(len(held)):
            held[j] = values[row, j]
        row = next_crossing(ticks, values, row + 1, held, widths, last, least, most)
    return count, last


class _AgainstAcknowledged(_AgainstSent, FeedbackRule):
    """It still sends on leaving the band around the last value sent, so silence keeps its meaning for the estimator."""

    wants_acknowledgements = True

    def __init__(self, trigger: SendOnDelta, post: Post) -> None:
        super().__init__(trigger, post)
        self.step = post.setup.step
        self.patience = Patience(post, trigger.timeout)
        self.confirmed = np.full(post.sensor.outputs, np.inf)
        self.confirmed_tick = -1
        self.overdue = 0  # the tick from which the last packet counts as lost

    def scan(self, samples: Samples, start: int) -> int:
        ticks, values, spacing = samples.ticks, samples.values, (self.last, self.least, self.most)
        found = next_crossing(ticks, values, start, self.held, self.widths, *spacing)
        if self.confirmed_tick == self.last:
            return found
        start = max(start, int(np.searchsorted(ticks, self.overdue)))
        return next_crossing(ticks[:found], values, start, self.confirmed, self.widths, *spacing)

    def send(self, tick: int, value: Floats) -> list[float]:
        if self.confirmed_tick < self.last and tick >= self.overdue:
            self.patience.missed()
        self.held, self.last = value.copy(), tick
        self.overdue = tick + -(-self.patience.timeout // self.step)
        return value.tolist()

    def acknowledged(self, packet: Packet, now: int) -> None:
        self.patience.heard(now - packet.tick * self.step)
        if packet.tick > self.confirmed_tick:
            self.confirmed, self.confirmed_tick = values_of(packet)[: len(self.held)].copy(), packet.tick
