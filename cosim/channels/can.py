"""The CAN bus: whenever it falls free, the frame with the lowest identifier wins it."""

from dataclasses import dataclass
from functools import cache

from cosim.errors import ScenarioError
from cosim.events.clock import Process
from cosim.events.packet import Packet
from cosim.network.buffers import Discipline
from cosim.network.medium import Medium, NetworkLayer
from cosim.network.stations import AccessChannel, Station, StationMedium
from cosim.queueing.laws import DelayLaw, OneServer
from cosim.routing.layout import Layout
from cosim.routing.links import Link
from cosim.scenario.kinds import register
from cosim.scenario.values.fields import Flag

GAP = 3  # bits between frames
DATA_BYTES = 8


@register("can")
class Can(AccessChannel):
    """A packet's `priority` is its identifier. Among equals, the scenario's order decides."""

    discipline: Discipline = "priority"
    """Which of its own packets a node enters for arbitration."""
    extended: Flag = False
    """Whether identifiers have 29 bits, and not 11."""

    def open(self, network: NetworkLayer, name: str) -> Medium:
        return CanMedium(network, name, self)

    def frame(self, data: int) -> int:
        """The bits in a frame of `data` bytes, with all the stuff bits that it could need."""
        stuffable = (54 if self.extended else 34) + 8 * data
        return stuffable + (stuffable - 1) // 4 + 10

    def split(self, payload: int) -> tuple[int, int]:
        """The number of frames that a packet takes, and the bits in the last. All the others are full."""
        full, rest = divmod(-(-(payload + self.header_bits) // 8) - 1, DATA_BYTES)
        return full + 1, self.frame(rest + 1)

    def frame_bits(self, payload: int) -> int:
        frames, last = self.split(max(1, payload))
        return (frames - 1) * self.frame(DATA_BYTES) + last

    def exact_airtime(self, link: Link, payload: int) -> float:
        """With the gaps, since no other frame can use them."""
        return link.time(self.frame_bits(payload) + GAP * self.split(max(1, payload))[0])

    def delay_law(self, layout: Layout, medium: str) -> DelayLaw:
        return OneServer(assumes="that packets get the bus in order of arrival, whatever their priority")

    def check(self, layout: Layout, medium: str) -> list[str]:
        for flow, _, _ in layout.carried[medium]:
            if flow.bits + self.header_bits > 8 * 2**20:
                problem = f"a packet of {flow.label} has {flow.bits + self.header_bits:,} bits, over a mebibyte"
                raise ScenarioError(problem, "Keep its payload and `header_bits` to 8,388,608 bits together.")
        return super().check(layout, medium)


@dataclass
class Message:
    """A packet that has left its buffer. An attempt is all of its frames, and fails or succeeds as one."""

    packet: Packet
    frames_sent: int = 0
    cut: bool = False  # whether an outage spoilt one of them


class CanMedium(StationMedium):
    settings: Can

    def __init__(self, network: NetworkLayer, name: str, settings: Can) -> None:
        super().__init__(network, name, settings)
        self.contenders: dict[Station, list[Message]] = {}  # with their half-sent messages, the most urgent last
        self.split = cache(settings.split)
        self.overtakes = settings.discipline == "priority"

    def offer(self, packet: Packet) -> None:
        station = self.station(packet.port.link.source)
        station.buffer.add(packet)
        self.contenders.setdefault(station, [])
        self.sleeper.wake()

    def run(self) -> Process:
        clock, full = self.clock, self.settings.frame(DATA_BYTES)
        while True:
            while (station := self._arbitrate()) is None:
                yield self.sleeper.sleep()
            started = self.contenders[station]
            message = Message(station.buffer.take()) if self._starts_anew(station, started) else started.pop()
            packet, port = message.packet, message.packet.port
            if not self.network.is_on_route(packet):  # Its node went down between two frames.
                self.network.lose(packet)
                continue
            frames, last = self.split(packet.bits)
            message.frames_sent += 1
            bits = last if message.frames_sent == frames else full
            yield self.transmit(packet, port.time(bits), continued=message.frames_sent > 1)
            if message.frames_sent < frames:
                message.cut |= port.is_cut(clock.now)
                started.append(message)
            else:
                self.settle(station, packet, spoilt=message.cut)
            yield self._wait(port.time(GAP), self.chooses)

    def _arbitrate(self) -> Station | None:
        winner, least = None, None
        for station, started in list(self.contenders.items()):
            if not station.waiting and not started:
                del self.contenders[station]
                continue
            packet = station.waiting[0] if self._starts_anew(station, started) else started[-1].packet
            identifier = packet.priority, packet.source < 0, abs(packet.source)
            if least is None or identifier < least:
                winner, least = station, identifier
        return winner

    def _starts_anew(self, station: Station, started: list[Message]) -> bool:
        """A node finishes the message that it has begun, unless it sorts by priority and has a more urgent one."""
        if not started or not station.waiting:
            return not started
        return self.overtakes and station.waiting[0].priority < started[-1].packet.priority
