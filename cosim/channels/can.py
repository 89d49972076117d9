"""The CAN bus: whenever it falls free, the frame with the lowest identifier wins it."""

import math
from dataclasses import dataclass
from functools import cache
from typing import cast

import numpy as np

from cosim.errors import ScenarioError
from cosim.events.clock import Process
from cosim.events.packet import Packet
from cosim.network.buffers import Discipline, ValueBuffer
from cosim.network.medium import Medium, NetworkLayer
from cosim.network.stations import AccessChannel, Station, StationMedium
from cosim.numerics.arrays import Floats
from cosim.routing.flows import SAMPLE
from cosim.routing.layout import Layout
from cosim.routing.links import Link
from cosim.scenario.kinds import register
from cosim.scenario.values.fields import Flag, PositiveBits
from cosim.scheduling.arbiter import Arbiter

GAP = 3  # bits between frames
DATA_BYTES = 8


@register("can")
class Can(AccessChannel):
    """A packet's `priority` is its identifier. Among equals, the scenario's order decides."""

    discipline: Discipline = "priority"
    """Which of its own packets a node enters for arbitration."""
    extended: Flag = False
    """Whether identifiers have 29 bits, and not 11."""
    value_bits: PositiveBits | None = None
    """With `discipline = "value"`: the identifier's bits that hold the value. By default all it can spare, up to 8."""

    @property
    def arbitrates(self) -> bool:
        return self.reads_values

    def open(self, network: NetworkLayer, name: str) -> Medium:
        return (ValueCanMedium if self.arbitrates else CanMedium)(network, name, self)

    def bits_for_value(self, layout: Layout, medium: str) -> int:
        """The rest of an identifier must tell the flows apart."""
        flows, length = len(layout.carried.get(medium, ())), 29 if self.extended else 11
        spare = length - max(flows - 1, 0).bit_length()
        if spare < (self.value_bits or 1):
            problem = (
                f"identifiers of {length} bits that tell {flows:,} flows apart leave {max(spare, 0)} for the value"
            )
            mends = [f"give at most {spare}"] * (spare > 0) + ["set `extended = true`"] * (not self.extended)
            raise ScenarioError(problem, f"{', or '.join(mends).capitalize()}.", key="value_bits")
        return self.value_bits or min(spare, 8)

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

    def check(self, layout: Layout, medium: str) -> list[str]:
        for flow, _, _ in layout.carried[medium]:
            if flow.bits + self.header_bits > 8 * 2**20:
                problem = f"a packet of {flow.label} has {flow.bits + self.header_bits:,} bits, over a mebibyte"
                raise ScenarioError(problem, "Keep its payload and `header_bits` to 8,388,608 bits together.")
        if self.arbitrates:
            self.bits_for_value(layout, medium)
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
            message = self._message(station, started)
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

    def _message(self, station: Station, started: list[Message]) -> Message:
        return Message(station.buffer.take()) if self._starts_anew(station, started) else started.pop()

    def _starts_anew(self, station: Station, started: list[Message]) -> bool:
        """A node finishes the message that it has begun, unless it sorts by priority and has a more urgent one."""
        if not started or not station.waiting:
            return not started
        return self.overtakes and station.waiting[0].priority < started[-1].packet.priority


class LogScale:
    """The levels by which values go into identifiers.

    Every node hears each winning identifier. So all can centre the scale on the recent winners, and no range has to be
    stated. It spans a factor of 4,096, but no level spans more than a factor of 2.
    """

    def __init__(self, bits: int, typical: float) -> None:
        self.top = 2**bits - 1
        self._spacing = min(1.0, 12 / 2**bits)  # octaves
        self._bottom = math.log2(typical) - self._spacing * 2**bits / 2

    def levels(self, values: Floats) -> list[float]:
        """A value that is not known gets the middle one."""
        levels = (np.log2(values + 1e-300) - self._bottom) // self._spacing
        return [min(max(level, 0), self.top) if level == level else self.top // 2 for level in levels.tolist()]

    def hear(self, level: float) -> float:
        """A level has won. Return the most that any loser was worth."""
        most = 2 ** (self._bottom + (level + 1) * self._spacing) if level < self.top else math.inf
        self._bottom = min(max(self._bottom + (level - self.top / 2) * self._spacing / 8, -900), 900)
        return most


class ValueCanMedium(CanMedium):
    """Samples all take the lowest `priority` that any of them has, and among themselves go by their values' levels."""

    winner: Packet

    def __init__(self, network: NetworkLayer, name: str, settings: Can) -> None:
        super().__init__(network, name, settings)
        layout, self.sensors = network.layout, len(network.layout.setup.sensors)
        samples = [each.flow for each in layout.carried.get(name, ()) if each.flow.role == SAMPLE]
        self.priority = min((flow.priority for flow in samples), default=0)
        self.arbiter: Arbiter | None = network.arbiters.at(layout.media[name][0])
        self.scale = LogScale(settings.bits_for_value(layout, name), network.arbiters.appraiser.typical_value)

    def _arbitrate(self) -> Station | None:
        entrants: dict[Packet, Station] = {}
        for station, started in list(self.contenders.items()):
            if not station.waiting and not started:
                del self.contenders[station]
            own = [started[-1].packet] if started else cast(ValueBuffer, station.buffer).entrants()
            entrants.update(dict.fromkeys(own, station))
        samples = [packet for packet in entrants if 0 <= packet.source < self.sensors]
        levels: dict[Packet, float] = dict.fromkeys(samples, 0)
        begun = next((packet for packet in samples if self.contenders[entrants[packet]]), None)
        if begun:  # Its later frames beat every other sample.
            levels[begun] = 1
        elif self.arbiter and samples:
            self.arbiter.settle()
            levels.update(zip(samples, self.scale.levels(self.arbiter.appraise(samples)), strict=True))

        def identifier(packet: Packet) -> tuple[float, ...]:
            if packet in levels:
                return self.priority, -levels[packet], packet.priority, packet.source
            return packet.priority, 1 if packet.source < 0 else -math.inf, 0, abs(packet.source)

        if not entrants:
            return None
        self.winner = winner = min(entrants, key=identifier)
        if self.arbiter and winner in levels and not begun:
            self.arbiter.won(winner, self.scale.hear(levels[winner]))
        return entrants[winner]

    def _message(self, station: Station, started: list[Message]) -> Message:
        if started:
            return started.pop()
        station.buffer.remove(self.winner)
        return Message(self.winner)
