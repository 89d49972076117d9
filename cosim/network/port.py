"""A link while it runs."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import repeat
from typing import Protocol, TypeVar

from cosim.events.packet import Packet
from cosim.events.timers import Sleeper
from cosim.network.energy import Meter
from cosim.numerics.streams import Streams
from cosim.routing.flows import Flow
from cosim.routing.layout import Layout
from cosim.routing.links import DelayDistribution, Link, LossModel

Time = TypeVar("Time", int, float)


class Source(Protocol):
    """A sensor that keeps its samples until it is asked."""

    index: int

    def take(self) -> Packet | None:
        """Hand over the newest sample that is ready and not yet sent."""

    def ready_at(self) -> int | None:
        """When `take` will next have a packet, which may be in the past. If None, the sensor wakes the medium."""


class MediumAccess(Protocol):
    """What a sender uses of the `Medium` behind a port."""

    sleeper: Sleeper

    def offer(self, packet: Packet) -> None: ...
    def fetches(self, flow: Flow) -> bool: ...
    def adopt(self, source: Source, port: "Port") -> None: ...


class Forwarder(Protocol):
    """What a port uses of the `Network`."""

    layout: Layout
    streams: Streams
    meter: Meter | None
    rounds: bool

    def forward(self, packet: Packet) -> None: ...
    def arrive(self, packet: Packet) -> None: ...


class _Airtimes(dict[int, Time]):
    """By the payload's bits. Looking one up takes half the time that `functools.cache` would."""

    def __init__(self, airtime: Callable[[int], Time]) -> None:
        self.airtime: Callable[[int], Time] = airtime

    def __missing__(self, bits: int) -> Time:
        return self.setdefault(bits, self.airtime(bits))


class Port:
    """A node's way out over one link: its random streams, where it leads, and what it has carried."""

    def __init__(self, link: Link, medium: MediumAccess, network: Forwarder) -> None:
        streams = network.streams
        self.link = link
        self.medium = medium
        self.meter = network.meter
        self.target = link.target
        self.airtime: Callable[[int], int] = _Airtimes(link.airtime).__getitem__
        self.exact_airtime: Callable[[int], float] = (  # Where nothing is rounded, integers take the short way.
            _Airtimes(link.exact_airtime).__getitem__ if network.rounds else self.airtime
        )
        self.time: Callable[[int], float] = _Airtimes(  # of so many bits, framing and all
            link.time if network.rounds else lambda bits: round(link.time(bits))
        ).__getitem__
        self.loses = losses(link, streams, "loss")  # None on a link that loses nothing
        self.delays = delays(link.delay, streams, "delay", link.source, link.target)  # None if there is no delay
        self.forward = network.arrive if self.delays is None else network.forward  # the same, but sooner
        self.busy_until = 0
        self.down = False  # whether an outage has taken the link or one of its ends
        self._spoilt = -1  # the end of a transmission that an outage touched
        if network.layout.can_fail:
            draw = self.loses or (lambda now: False)  # Drawn regardless, so that an outage shifts no later draw.
            self.loses = lambda now: draw(now) or self.is_cut(now)
        self.reset_counts(0)

    def occupy(self, packet: Packet, now: int, airtime: int, continued: bool = False) -> int:
        """Count one attempt, or a `continued` part of one, and return the time at which it ends."""
        if packet.started < 0:
            packet.started = now
        if not continued:
            attempts = self.sensor_attempts if packet.source >= 0 else self.other_attempts
            attempts[packet.bits] += 1
        if self.meter is not None:
            self.meter.charge(self.link.source, self.link.target, airtime)
        self.busy += airtime
        self.busy_until = end = now + airtime
        return end

    def set_down(self, down: bool, now: int) -> None:
        if down != self.down and self.busy_until >= now:
            self._spoilt = self.busy_until
        self.down = down

    def is_cut(self, now: int) -> bool:
        """Whether an outage has spoilt the transmission that ends now."""
        return self.down or now == self._spoilt

    def reset_counts(self, now: int) -> None:
        self.lost = self.dropped = 0
        self.sensor_attempts: dict[int, int] = defaultdict(int)  # by the payload's size; commands' too
        self.other_attempts: dict[int, int] = defaultdict(int)
        self.unsent_bits = 0.0  # of the sensors' attempts that were cut short
        self.busy = max(0, self.busy_until - now)

    def attempts(self) -> int:
        return sum(self.sensor_attempts.values()) + sum(self.other_attempts.values())

    def sensor_bits(self) -> float:
        whole = sum(self.link.settings.frame_bits(bits) * times for bits, times in self.sensor_attempts.items())
        return whole - self.unsent_bits

    def time_on_air(self, end: int) -> int:
        """From the opening of the figures' window to `end`, which is now."""
        return self.busy - max(0, self.busy_until - end)


def delays(delay: int | DelayDistribution, streams: Streams, *name: str) -> Iterator[int] | None:
    if isinstance(delay, DelayDistribution):
        return map(round, streams.draws(delay.draw, *name))
    return repeat(delay) if delay else None


def losses(link: Link, streams: Streams, purpose: str) -> Callable[[int], bool] | None:
    loss, name = link.loss, (purpose, link.source, link.target)
    if isinstance(loss, LossModel):
        return loss.start(link, link.setup, streams.generator(*name))
    if not loss:
        return None
    draws = streams.uniforms(*name)
    return lambda now: next(draws) < loss
