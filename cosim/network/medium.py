"""One running copy of a channel, and what it sees of the network around it."""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol

from cosim.events.clock import CHOOSES, ENDS, Alarm, Clock, Process
from cosim.events.packet import Packet
from cosim.events.timers import Sleeper
from cosim.network.energy import Meter
from cosim.network.port import Port, Source
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.streams import Streams
from cosim.routing.flows import Flow
from cosim.routing.layout import Layout
from cosim.routing.links import Link
from cosim.scenario.setup import Share
from cosim.scheduling.arbiter import Arbiters


class Covariances(Protocol):
    """See `cosim.estimation.reader.Reader`."""

    def catch_up(self) -> int: ...
    def weighted_variances(self) -> Floats: ...
    def covariance(self, name: str) -> Floats: ...


class Sink(Protocol):
    """What the network sees of the estimator."""

    inbox: list[Packet]
    shares: Sequence[Share]  # what each filter estimates
    bands: list[tuple[int, int, int, int, float, float, int]]  # see `cosim.sensors.trigger.Statement`

    def newest_ticks(self) -> Ints:
        """For each sensor, the tick of its newest sample received so far, or -1."""

    def reader(self) -> Covariances: ...

    def benefits(self, sensors: Sequence[int]) -> Sequence[float]:
        """By how much a sample from each of these sensors would now cut the weighted covariance."""


class NetworkLayer(Protocol):
    """What a medium and its buffers use of the `Network`: the routes, and where a packet goes when they are done."""

    layout: Layout
    clock: Clock
    streams: Streams
    sink: Sink
    meter: Meter | None
    arbiters: Arbiters
    rounds: bool
    medium_order: dict[str, int]
    routes: dict[str, dict[str, Port]]
    exits: list[dict[str, Port]]

    def port(self, link: Link) -> Port: ...
    def path(self, flow: Flow) -> Iterator[Port]: ...
    def towards_sink(self) -> dict[str, Link]: ...
    def is_on_route(self, packet: Packet) -> bool: ...
    def loses_back(self, port: Port) -> bool: ...
    def send(self, node: str, packet: Packet) -> None: ...
    def forward(self, packet: Packet) -> None: ...
    def arrive(self, packet: Packet) -> None: ...
    def lose(self, packet: Packet) -> None: ...
    def drop(self, packet: Packet) -> None: ...


class Medium:
    """One running copy of a channel. A kind gives it `offer`, `queue_length` and the SimPy process `run`."""

    def __init__(self, network: NetworkLayer, name: str) -> None:
        self.network = network
        self.clock = network.clock
        self.name = name
        index = network.medium_order[name]
        self.ends = ENDS + index  # the rank at which its transmissions end
        self.chooses = CHOOSES + index  # and the one at which it picks the next, after every hand-over
        self.sleeper = Sleeper(self.clock, self.chooses)
        self.busy = 0  # nanoseconds with anything on the air, up to `busy_until`
        self.busy_until = 0
        self.control_bits = 0  # polls and link acknowledgements but for those of competing traffic
        self.collisions = 0
        self.meter = network.meter
        # For exact times. Where nothing is rounded they are integers, and take the short way.
        self._after: Callable[[int, Any], int] = self.clock.after if network.rounds else operator.add
        self._wait: Callable[[Any, int], Alarm] = self.clock.wait if network.rounds else partial(Alarm, self.clock)
        self.ports: list[Port] = []

    def offer(self, packet: Packet) -> None:
        """Take a packet that wants to cross `packet.port`, or drop it with `network.drop`."""
        raise NotImplementedError

    def run(self) -> Process:
        """Send what was offered: `transmit` each packet, then `network.forward` it or `network.lose` it."""
        yield from ()

    def start(self, process: Process) -> None:
        """Start one of its processes."""
        self.clock.process(process)

    def queue_length(self) -> int:
        """The packets waiting, those on the air not counted."""
        return 0

    def withdraw(self, unwanted: Callable[[Packet], bool]) -> list[Packet]:
        """When an outage starts or ends: give up the waiting packets whose node is down or has another route."""
        return []

    def routes_changed(self) -> None:
        """An outage has started or ended."""

    def fetches(self, flow: Flow) -> bool:
        """Whether a sensor whose route starts here keeps its samples until it is asked."""
        return False

    def adopt(self, source: Source, port: Port) -> None:
        """If it `fetches`: ask this sensor for its packets from now on, and set their `port`."""
        raise NotImplementedError

    def transmit(self, packet: Packet, airtime: float | None = None, continued: bool = False) -> Alarm:
        """Put one attempt on the air, or a `continued` part of one, and return the event of its end.

        By default it takes the packet's own airtime. That, or a float, counts from the exact time.
        """
        return Alarm(self.clock, self._start_attempt(packet, airtime, continued) - self.clock.now, self.ends)

    def _start_attempt(self, packet: Packet, airtime: float | None = None, continued: bool = False) -> int:
        """The same, but it returns the time of the end."""
        now = self.clock.now
        if airtime is None:
            airtime = packet.port.exact_airtime(packet.bits)
        if not isinstance(airtime, int):
            airtime = self.clock.after(now, airtime) - now
        end = packet.port.occupy(packet, now, airtime, continued)
        if end > self.busy_until:
            self.busy += airtime if now >= self.busy_until else end - self.busy_until
            self.busy_until = end
        return end

    def signal(self, sender: str, receiver: str, airtime: float, bits: int) -> int:
        """Send a frame of the protocol's own, and return its end. `bits` is what it adds to the sensors' bit rate."""
        now = self.clock.now
        if not isinstance(airtime, int):
            airtime = self.clock.after(now, airtime) - now
        if (end := now + airtime) > self.busy_until:
            self.busy += airtime if now >= self.busy_until else end - self.busy_until
            self.busy_until = end
        self.control_bits += bits
        if self.meter is not None:
            self.meter.charge(sender, receiver, airtime)
        return end

    def time_on_air(self, end: int) -> int:
        """From the opening of the figures' window to `end`, which is now."""
        return self.busy - max(0, self.busy_until - end)

    def let_others_act(self) -> Process:
        """Before a choice, wait for whatever else happens at this instant. If nothing does, that costs no event."""
        if self.clock.peek() == self.clock.now:
            yield Alarm(self.clock, 0, self.chooses)
