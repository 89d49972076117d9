"""What every kind of channel provides: its settings, and the medium that runs them."""

import operator
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from cosim.network.clock import CHOOSES, ENDS, Alarm, Process, Sleeper
from cosim.network.laws import DelayLaw, NoWaiting, OneServer
from cosim.network.packet import Packet
from cosim.scenario.fields import SECOND, Bits, Count, Flag
from cosim.scenario.kinds import Kind
from cosim.scenario.tables import Delay, Loss

if TYPE_CHECKING:
    from cosim.network.layout import Carried, Layout, Link
    from cosim.network.network import Network
    from cosim.network.port import Port


class Channel(Kind):
    family: ClassVar[str] = "channel"

    shared: Flag = True
    """Whether its links are one medium. If not, each link and direction has its own copy."""
    header_bits: Bits = 0
    """Added to each packet's payload."""
    delay: Delay = 0
    """Propagation after the airtime: a time, or a distribution."""
    loss: Loss = 0.0
    """For each attempt: a probability, or a loss model."""
    retries: Count = 0
    """Further attempts after a loss."""

    def open(self, network: "Network", name: str) -> "Medium":
        """One running copy of the channel. Its links are `network.layout.media[name]`."""
        raise NotImplementedError

    def frame_bits(self, payload: int) -> int:
        """The bits that one attempt puts on the air."""
        return payload + self.header_bits

    def exact_airtime(self, link: "Link", payload: int) -> float:
        """The nanoseconds that one attempt takes, or takes on average."""
        return link.time(self.frame_bits(payload)) if link.bitrate else 0.0

    def airtime(self, link: "Link", payload: int) -> int:
        """The same to the nearest nanosecond."""
        return round(self.exact_airtime(link, payload))

    def turn(self, layout: "Layout", link: "Link", payload: int) -> int:
        """The mean nanoseconds between a node's packets, if it alone always had one to send."""
        return link.airtime(payload)

    def offered_load(self, layout: "Layout", medium: str) -> float:
        """The share of a medium's capacity that its flows ask for. Above 1, its queues fill."""
        return sum(layout.attempt_rate(each) * each.airtime for each in layout.carried[medium]) / SECOND

    def most_attempts(self, layout: "Layout", carried: "Carried") -> int:
        """That one packet of a flow can get on a link."""
        return self.retries + 1

    def share_taken(self, layout: "Layout", carried: "Carried") -> float:
        """The share of a flow's packets that it sends at all, if it skips some without being overloaded."""
        return 1.0

    def check(self, layout: "Layout", medium: str) -> list[str]:
        """Raise `ScenarioError` if the medium cannot carry its flows at all, and return any warnings."""
        return []

    def order_guarantee(self) -> int | None:
        """If packets leave a medium in the order they came, back to back, each after exactly its airtime: how many
        may wait before one is refused. The estimator then learns from any arrival. Otherwise None.
        """
        return None

    def delay_law(self, layout: "Layout", medium: str) -> DelayLaw:
        """The waiting that planners should expect on a medium. By default, a guess that they warn of."""
        if any(link.airtime(1) for link in layout.media[medium]):
            return OneServer(assumes="one first-come, first-served queue with the same airtime")
        return NoWaiting(assumes="that packets never wait")


class Source(Protocol):
    """A sensor that keeps its samples until it is asked."""

    index: int

    def take(self) -> Packet | None:
        """Hand over the newest sample that is ready and not yet sent."""

    def ready_at(self) -> int | None:
        """When `take` will next have a packet, which may be in the past. If None, the sensor wakes the medium."""


class Medium:
    """One running copy of a channel. A kind gives it `offer`, `queue_length` and the SimPy process `run`."""

    fetches = False  # whether sensors keep their samples until it asks

    def __init__(self, network: "Network", name: str) -> None:
        self.network = network
        self.clock = network.clock
        self.name = name
        index = network.medium_order[name]
        self.ends = ENDS + index  # the rank at which its transmissions end
        self.chooses = CHOOSES + index  # and the one at which it picks the next, after every hand-over
        self.sleeper = Sleeper(self.clock, self.chooses)
        self.busy = 0  # nanoseconds with anything on the air, up to `busy_until`
        self.busy_until = 0
        self.control_bits = 0  # polls and link acknowledgements that serve sensors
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

    def adopt(self, source: Source, port: "Port") -> None:
        """If it `fetches`: ask this sensor for its packets from now on, and set their `port`."""
        raise NotImplementedError

    def transmit(self, packet: Packet, airtime: float | None = None, continued: bool = False) -> Alarm:
        """Put one attempt on the air, or a `continued` part of one, and return the event of its end.

        By default it takes the packet's own airtime. That, or a float, counts from the exact time.
        """
        now = self.clock.now
        if airtime is None:
            airtime = packet.port.exact_airtime(packet.bits)
        if not isinstance(airtime, int):
            airtime = self.clock.after(now, airtime) - now
        end = packet.port.occupy(packet, now, airtime, continued)
        if end > self.busy_until:
            self.busy += airtime if now >= self.busy_until else end - self.busy_until
            self.busy_until = end
        return Alarm(self.clock, airtime, self.ends)

    def signal(self, sender: str, receiver: str, airtime: float, bits: int) -> int:
        """Send a frame of the protocol's own, and return its end. `bits` is what it adds to the sensors' bit rate."""
        now = self.clock.now
        if not isinstance(airtime, int):
            airtime = self.clock.after(now, airtime) - now
        self.busy += max(0, now + airtime - max(now, self.busy_until))
        self.busy_until = max(self.busy_until, now + airtime)
        self.control_bits += bits
        if self.meter is not None:
            self.meter.charge(sender, receiver, airtime)
        return now + airtime

    def time_on_air(self, end: int) -> int:
        """From the opening of the figures' window to `end`, which is now."""
        return self.busy - max(0, self.busy_until - end)

    def let_others_act(self) -> Process:
        """Before a choice, wait for whatever else happens at this instant. If nothing does, that costs no event."""
        if self.clock.peek() == self.clock.now:
            yield Alarm(self.clock, 0, self.chooses)
