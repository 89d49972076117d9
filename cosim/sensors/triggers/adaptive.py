"""A threshold or a period that follows the congestion which the node can see for itself."""

from typing import Annotated, Literal

import numpy as np

from cosim.errors import ScenarioError
from cosim.events.packet import Packet
from cosim.network.acknowledgements import round_trip
from cosim.numerics.arrays import Floats
from cosim.scenario.kinds import register
from cosim.scenario.setup import Sensor
from cosim.scenario.values.fields import PerOutput, choice, per_output
from cosim.sensors.congestion import Governor, OwnQueue, RoundTrip
from cosim.sensors.samples import Samples
from cosim.sensors.scans import next_crossing
from cosim.sensors.trigger import Band, Centre, EventTrigger, FeedbackRule, Post, Rule, ticks_in

_SCALE_BITS = 8  # Each packet tells the estimator the threshold that holds until the next, in eighths of an octave.
_WAIT = {"threshold": 0.35, "period": 0.5}  # Regular senders do not bunch, so they can fill more of a channel.
_PROBE_AFTER = 8  # usual intervals


@register("adaptive")
class Adaptive(EventTrigger):
    """Send on delta, or periodically, as often as the network will bear."""

    moves: Annotated[Literal["threshold", "period"], choice("threshold", "period")] = "threshold"
    """What grows under congestion."""
    signal: Annotated[Literal["queue", "acknowledgements"], choice("queue", "acknowledgements")] = "queue"
    """What it watches: its packets' wait at its own node, or their round trip, which also shows later hops."""
    delta: PerOutput | None = None
    """The least threshold. By default, the standard deviation of each output's noise."""

    def check(self, sensor: Sensor) -> None:
        if self.moves == "threshold" and not self.widths(sensor).all():
            problem = "the least threshold is 0, and no multiple of that would hold a packet back"
            raise ScenarioError(problem, "Give a small positive `delta`.", key="delta")

    @property
    def wants_acknowledgements(self) -> bool:
        return self.signal == "acknowledgements"

    def widths(self, sensor: Sensor) -> Floats:
        if self.delta is None:
            return np.sqrt(np.diag(sensor.filter_R))
        return np.array(per_output(self.delta, sensor.outputs, "delta"))

    def payload_bits(self, sensor: Sensor) -> int:
        return sensor.bits * sensor.outputs + _SCALE_BITS * (self.moves == "threshold")

    def payload_values(self, sensor: Sensor) -> int:
        return sensor.outputs + (self.moves == "threshold")

    def start(self, post: Post) -> Rule:
        return _Adapting(self, post)

    def band(self, sensor: Sensor, step: int) -> Band | None:
        if self.moves == "period":
            return None
        return Band(Centre.HELD, self.widths(sensor), *self.spacing(sensor, step), scaled=True)


class _Adapting(FeedbackRule):
    def __init__(self, trigger: Adaptive, post: Post) -> None:
        sensor, layout = post.sensor, post.layout
        self.wants_acknowledgements = trigger.wants_acknowledgements
        self.moves_period = trigger.moves == "period"
        self.sensor, self.step, self.periods = sensor, post.setup.step, trigger.least_periods(sensor)
        self.least, self.most = trigger.spacing(sensor, self.step)
        self.floor = self.widths = np.full(sensor.outputs, -1.0) if self.moves_period else trigger.widths(sensor)
        self.held, self.last, self.spacing = np.zeros(sensor.outputs), -1, (self.least, self.most)
        self.owed = 0.0  # the part of a period by which the pauses so far have fallen short
        watched = layout.route(sensor)[: None if self.wants_acknowledgements else 1]
        turn = max((layout.channel(link.medium).turn(layout, link, sensor.payload_bits) for link in watched), default=0)
        self.governor = Governor(_WAIT[trigger.moves], turn, sensor.period)
        self.gauge = RoundTrip(round_trip(layout, sensor)) if self.wants_acknowledgements else OwnQueue()

    def scan(self, samples: Samples, start: int) -> int:
        return next_crossing(samples.ticks, samples.values, start, self.held, self.widths, self.last, *self.spacing)

    def send(self, tick: int, value: Floats) -> list[float]:
        governor = self.governor
        if self.last >= 0:
            governor.update((tick - self.last) * self.step, *self.gauge.look(tick * self.step))
        self.held, self.last = value.copy(), tick
        if self.moves_period:
            periods, self.owed = divmod(self.periods * 2**governor.octaves + self.owed, 1)
            self.spacing = min(ticks_in(periods, self.sensor, self.step), self.most), self.most
            return value.tolist()
        scale = 2 ** (round(8 * governor.octaves) / 8)
        self.widths = self.floor * scale
        # It learns only by sending, so a raised threshold that the signal no longer reaches must not silence it.
        probe = round(_PROBE_AFTER * governor.interval / self.step) if scale > 1 else self.most
        self.spacing = self.least, min(max(probe, self.least), self.most)
        return [*value.tolist(), scale]

    def handed_over(self, packet: Packet) -> None:
        self.gauge.handed_over(packet)

    def acknowledged(self, packet: Packet, now: int) -> None:
        self.gauge.acknowledged(packet, now)
