"""Carrier sense with binary exponential backoff and acknowledgements, as 802.15.4 and 802.11 both have it."""

from collections import defaultdict
from collections.abc import Callable
from copy import copy
from typing import cast

from cosim.events.packet import Packet
from cosim.events.timers import RankedTimer
from cosim.network.interference import CollisionModel, collision_domains
from cosim.network.medium import NetworkLayer
from cosim.network.port import Port
from cosim.network.stations import AccessChannel, Station, StationChannel, StationMedium
from cosim.routing.layout import Layout
from cosim.routing.links import Link
from cosim.scenario.values.fields import SECOND


def backoff(draw: float, failures: int, min_exponent: int, max_exponent: int) -> int:
    """The slots to wait, for a uniform `draw`. Each failure doubles the window, up to ``2^max_exponent``."""
    exponent = min_exponent + failures
    return int(draw * (1 << (exponent if exponent < max_exponent else max_exponent)))


def mean_backoff(exponent: int) -> float:
    return (2**exponent - 1) / 2


class ContentionChannel(AccessChannel):
    """A kind gives it `exchange` and `cycle`, from which its load follows."""

    @property
    def replaces_retries(self) -> bool:
        return False

    def exchange(self, link: Link, payload: int) -> float:
        """The nanoseconds for which an attempt keeps the sender's neighbours from starting one."""
        raise NotImplementedError

    def cycle(self, link: Link, payload: int) -> float:
        """The mean nanoseconds from attempt to attempt of a sender that is alone."""
        raise NotImplementedError

    def turn(self, layout: Layout, link: Link, payload: int) -> int:
        return round(self.cycle(link, payload))

    def offered_load(self, layout: Layout, medium: str) -> float:
        """The busiest sender's share of time, or the busiest neighbourhood's. Collisions come on top."""
        return max(*_shares(layout, medium, self.cycle).values(), _busiest_place(layout, medium, self.exchange))


def _shares(layout: Layout, medium: str, takes: Callable[[Link, int], float]) -> dict[str, float]:
    """Each sender's share of time, if an attempt `takes` so many nanoseconds."""
    shares: dict[str, float] = defaultdict(float)
    for each in layout.carried[medium]:
        shares[each.link.source] += layout.attempt_rate(each) * takes(each.link, each.flow.bits) / SECOND
    return shares


def _busiest_place(layout: Layout, medium: str, takes: Callable[[Link, int], float]) -> float:
    """The most that the shares of the senders within one node's earshot add up to."""
    _, audiences = collision_domains(layout, medium)
    places: dict[str, float] = defaultdict(float)
    for node, share in _shares(layout, medium, takes).items():
        for place in audiences[node]:
            places[place] += share
    return max(places.values())


class Transceiver(Station):
    """A station whose process does all its waiting on one timer, for no event while it has the air to itself."""

    def __init__(self, medium: StationMedium, node: str) -> None:
        super().__init__(medium, node)
        self.timer = RankedTimer(medium.clock, medium.chooses)
        self.draws = medium.network.streams.uniforms("access", medium.name, node)


class RadioMedium(StationMedium):
    """Its stations are `Transceiver`s."""

    def new_station(self, node: str) -> Station:
        return Transceiver(self, node)

    def offer(self, packet: Packet) -> None:
        station = cast(Transceiver, self.station(packet.port.link.source))
        station.buffer.add(packet)
        if station.waiting:
            station.timer.wake()

    def occupy(self, packet: Packet, end: int) -> None:
        """As `transmit`, for a process that waits on its own timer."""
        now = self.clock.now
        packet.port.occupy(packet, now, end - now)
        if end > self.busy_until:
            self.busy += end - (now if now > self.busy_until else self.busy_until)
            self.busy_until = end


class ContentionMedium(RadioMedium):
    def __init__(self, network: NetworkLayer, name: str, settings: StationChannel, air: CollisionModel) -> None:
        super().__init__(network, name, settings)
        self.air = air

    def frame_arrives(self, port: Port, start: int) -> bool:
        """Whether the frame that ends now has survived both the other frames and its link's loss."""
        link, air = port.link, self.air
        clean = air.was_clean(link.target, start) or air.captures(link, link.source, link.target, start)
        self.collisions += not clean
        return (port.loses is None or not port.loses(self.clock.now)) and clean

    def answer_arrives(self, port: Port, start: int) -> bool:
        """The same for its acknowledgement."""
        link, air = port.link, self.air
        if self.network.loses_back(port):
            return False
        return air.was_clean(link.source, start) or air.captures(link, link.target, link.source, start)


def duplicate(packet: Packet, port: Port) -> Packet:
    """What a sender repeats over `port` after its packet has crossed. The receiver knows it, and discards it."""
    packet = copy(packet)
    packet.port = port
    return packet
