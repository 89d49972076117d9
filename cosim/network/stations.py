"""What the channels with a buffer at each node have in common."""

from collections.abc import Callable
from fractions import Fraction

from cosim.errors import ScenarioError
from cosim.events.clock import Process
from cosim.events.packet import Packet
from cosim.events.timers import Sleeper
from cosim.network.buffers import BufferedChannel
from cosim.network.medium import Medium, NetworkLayer
from cosim.routing.layout import Layout
from cosim.routing.links import Link
from cosim.scenario.values.fields import Bitrate, show_time


class StationChannel(BufferedChannel):
    """A channel whose nodes each keep their own packets until a protocol lets them send."""

    def check(self, layout: Layout, medium: str) -> list[str]:
        name, warnings = layout.media[medium][0].channel, []
        if self.discipline == "preemptive":
            warnings.append(
                f"Channel {name!r} cannot cut a frame short, as only a queue can, so 'preemptive' acts as 'freshest'."
            )
        if not self.buffer and not self.reads_values:
            warnings.append(f"Channel {name!r} has `buffer = 0`, so it drops each packet that has to wait its turn.")
        return warnings


class AccessChannel(StationChannel):
    """The same, for a protocol that sends at a stated bit rate."""

    bitrate: Bitrate

    def require_fit(self, layout: Layout, medium: str, slot: float, guard: int = 0) -> None:
        """Refuse a slot that is too short for one of the medium's packets, with advice that suits all its copies."""
        if max(each.link.airtime(each.flow.bits) for each in layout.carried[medium]) + guard <= slot + 0.5:
            return
        name = layout.media[medium][0].channel
        carried = (each for flows in layout.carried.values() for each in flows if each.link.channel == name)
        flow, link, _ = max(carried, key=lambda each: each.airtime)
        airtime = link.airtime(flow.bits)
        room = show_time(round(slot)) + (f", less a guard of {show_time(guard)}," if guard else "")
        problem = f"{room} is too short for a packet of {flow.label}, which takes {show_time(airtime)}"
        shorter = (
            "send fewer bits" if link.airtime(1) + guard <= slot or not self.header_bits else "shorten `header_bits`"
        )
        faster = f", raise {_bitrate_key(link)}, or {shorter}" if slot > guard else ""
        raise ScenarioError(problem, f"Give at least {show_time(airtime + guard)}{faster}.", key="slot")


def _bitrate_key(link: Link) -> str:
    own = "bitrate" in link.setup.graph.edges[link.source, link.target]
    return f"the `bitrate` of the link from {link.source!r} to {link.target!r}" if own else "`bitrate`"


def slot_length(layout: Layout, medium: str, stated: Fraction | None, guard: int = 0) -> float:
    """In nanoseconds. It keeps pace with the sensors, as one that is whole ticks does by itself."""
    if stated is None:
        return layout.derived(_longest_airtime, medium) * max(1.0, layout.pace) + guard
    in_step = layout.pace == 1 or stated % layout.setup.step == 0
    return int(stated) if stated.denominator == 1 and in_step else float(stated) * layout.pace


def _longest_airtime(layout: Layout, medium: str) -> float:
    """Of any packet that the medium carries, or may come to carry when routes change."""
    if layout.routes_can_change or medium not in layout.carried:
        return max(link.exact_airtime(layout.largest_payload) for link in layout.media[medium])
    return max(each.airtime for each in layout.carried[medium])


class Station:
    """One node on one medium."""

    def __init__(self, medium: "StationMedium", node: str) -> None:
        self.node = node
        self.buffer = medium.settings.new_buffer(medium.network)
        self.waiting = self.buffer.waiting
        self.sleeper = medium.new_sleeper()


class StationMedium(Medium):
    """Where nodes act on their own, a kind gives it `serve`, the process of one node. Else it gives it `run`."""

    def __init__(self, network: NetworkLayer, name: str, settings: StationChannel) -> None:
        super().__init__(network, name)
        self.settings = settings
        self.stations: dict[str, Station] = {}

    def serve(self, station: Station) -> Process:
        yield from ()

    def new_sleeper(self) -> Sleeper:
        return Sleeper(self.clock, self.chooses)

    def new_station(self, node: str) -> Station:
        return Station(self, node)

    def station(self, node: str) -> Station:
        if node not in self.stations:
            self.stations[node] = self.new_station(node)
            self.start(self.serve(self.stations[node]))
        return self.stations[node]

    def offer(self, packet: Packet) -> None:
        station = self.station(packet.port.link.source)
        station.buffer.add(packet)
        if station.waiting:
            station.sleeper.wake_at_once()

    def settle(self, station: Station, packet: Packet, *, spoilt: bool = False) -> None:
        """An attempt has ended without a collision: the packet crosses, waits for another, or is lost."""
        loses = packet.port.loses
        if (loses is None or not loses(self.clock.now)) and not spoilt:
            self.network.forward(packet)
        elif packet.tries < self.settings.retries and station.buffer.may_repeat(packet):
            packet.tries += 1
            station.buffer.put_back(packet)
        else:
            self.network.lose(packet)

    def queue_length(self) -> int:
        return sum(len(station.waiting) for station in self.stations.values())

    def withdraw(self, unwanted: Callable[[Packet], bool]) -> list[Packet]:
        return [packet for station in self.stations.values() for packet in station.buffer.withdraw(unwanted)]
