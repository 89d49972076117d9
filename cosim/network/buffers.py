"""Where packets wait: the disciplines, the limit on room and the limit on age."""

import math
from bisect import insort_left, insort_right
from collections import deque
from collections.abc import Callable
from operator import attrgetter
from typing import Annotated, Any, Literal

import numpy as np

from cosim.events.clock import EXPIRES
from cosim.events.packet import IN_FLIGHT, Packet
from cosim.network.channel import Channel
from cosim.network.medium import NetworkLayer
from cosim.routing.layout import Carried, Layout
from cosim.scenario.values.fields import LONGEST, SECOND, Count, PositiveDuration, choice
from cosim.scheduling.arbiter import Arbiter

Discipline = Annotated[
    Literal["fifo", "lifo", "priority", "freshest", "preemptive", "value"],
    choice("fifo", "lifo", "priority", "freshest", "preemptive", "value"),
]
_PRIORITY = attrgetter("priority")


class BufferedChannel(Channel):
    """A channel on which packets may have to wait."""

    buffer: Count = 1000
    """Room for waiting packets, the one on the air not counted: for the whole of a queue, else for each node."""
    discipline: Discipline = "fifo"
    """Which waiting packet goes next, and which a new one replaces."""
    lifetime: PositiveDuration | None = None
    """A packet that has been in the network for longer is dropped, not sent."""

    def keeps_order(self, layout: Layout, medium: str) -> bool:
        """Whether a medium serves every packet, in order of arrival."""
        ranked = len({each.flow.priority for each in layout.carried[medium]}) > 1
        return self.lifetime is None and (not ranked if self.discipline == "priority" else self.discipline == "fifo")

    @property
    def sheds_samples(self) -> bool:
        return self.discipline in ("freshest", "preemptive", "value") or self.lifetime is not None

    def most_attempts(self, layout: Layout, carried: Carried) -> int:
        """Retries end with the packet's `lifetime`, or when its sensor's next one takes its place."""
        life = self.lifetime or LONGEST
        if self.replaces_retries and carried.flow.source >= 0 and carried.flow.rate_is_known:
            life = min(life, max(0, round(SECOND / max(carried.rate, 1e-9)) - 1))
        return min(self.retries + 1, self.attempts_within(layout, carried, life))

    def attempts_within(self, layout: Layout, carried: Carried, time: int) -> int:
        """The attempts that can start within some time of the first."""
        return 1 + time // max(1, self.turn(layout, carried.link, carried.flow.bits))

    @property
    def reads_values(self) -> bool:
        return self.discipline == "value"

    @property
    def replaces_retries(self) -> bool:
        """Whether a sensor's newer packet ends the attempts of the one before."""
        return self.discipline in ("freshest", "preemptive", "value")

    def new_buffer(self, network: NetworkLayer) -> "Buffer":
        return _DISCIPLINES[self.discipline](network, self.buffer, self.lifetime)


class Buffer:
    """First in, first out. Every discipline but `value` keeps `waiting` in the order in which it will leave."""

    def __init__(self, network: NetworkLayer, room: int, lifetime: int | None) -> None:
        self.network = network
        self.room = room
        self.lifetime = lifetime
        self.waiting: deque[Packet] = deque()

    def add(self, packet: Packet) -> None:
        """Let a packet in, or drop it."""
        clock = self.network.clock
        packet.queued, packet.tries = clock.now, 0
        if self.has_expired(packet) or not self._admit(packet):
            self.network.drop(packet)
        elif self.lifetime is not None and packet.handed + self.lifetime < self.network.layout.setup.duration:
            clock.call(packet.handed + self.lifetime - clock.now, EXPIRES, self._expire, packet)

    def take(self) -> Packet:
        return self.waiting.popleft()

    def first_ready(self, time: int) -> Packet | None:
        """The packet to go next, of those that were waiting by a time. It stays until it is removed."""
        for packet in self.waiting:
            if packet.queued <= time:
                return packet
        return None

    def remove(self, packet: Packet) -> None:
        self.waiting.remove(packet)

    def put_back(self, packet: Packet) -> None:
        """Return a packet whose attempt failed to the head of the line. It needs no room."""
        self.waiting.appendleft(packet)

    def withdraw(self, unwanted: Callable[[Packet], bool]) -> list[Packet]:
        packets = list(filter(unwanted, self.waiting))
        for packet in packets:
            self.remove(packet)
        return packets

    def has_expired(self, packet: Packet) -> bool:
        return self.lifetime is not None and self.network.clock.now - packet.handed > self.lifetime

    def may_repeat(self, packet: Packet) -> bool:
        """Whether a packet is still young enough for another attempt, and its node still up and on that route."""
        return self.network.is_on_route(packet) and not self.has_expired(packet)

    def _admit(self, packet: Packet) -> bool:
        if len(self.waiting) >= self.room:
            return False
        self._insert(packet)
        return True

    def _insert(self, packet: Packet) -> None:
        self.waiting.append(packet)

    def _expire(self, packet: Packet) -> None:
        if packet.fate == IN_FLIGHT and packet in self.waiting:
            self.remove(packet)
            self.network.drop(packet)


class LifoBuffer(Buffer):
    """Last in, first out."""

    def _insert(self, packet: Packet) -> None:
        self.waiting.appendleft(packet)


class PriorityBuffer(Buffer):
    """The lowest `priority` first, and equals in the order they came."""

    def put_back(self, packet: Packet) -> None:
        insort_left(self.waiting, packet, key=_PRIORITY)

    def _insert(self, packet: Packet) -> None:
        insort_right(self.waiting, packet, key=_PRIORITY)


class FreshestBuffer(Buffer):
    """A sensor's packet takes the place in line of its older one at the same node. Competing traffic just queues."""

    def __init__(self, network: NetworkLayer, room: int, lifetime: int | None) -> None:
        super().__init__(network, room, lifetime)
        self._of_sensor: dict[tuple[int, Any], Packet] = {}

    def take(self) -> Packet:
        packet = self.waiting[0]
        self.remove(packet)
        return packet

    def remove(self, packet: Packet) -> None:
        self.waiting.remove(packet)
        self._of_sensor.pop((packet.source, packet.port), None)

    def put_back(self, packet: Packet) -> None:
        if packet.source < 0 or self._of_sensor.setdefault((packet.source, packet.port), packet) is packet:
            self.waiting.appendleft(packet)
        elif not self._admit(packet):
            self.network.drop(packet)

    def _admit(self, packet: Packet) -> bool:
        rival = self._of_sensor.get((packet.source, packet.port))
        if rival is None:
            if not super()._admit(packet):
                return False
        elif rival.tick > packet.tick:  # It was overtaken on the way here.
            return False
        else:
            self.waiting[self.waiting.index(rival)] = packet
            self.network.drop(rival)
        if packet.source >= 0:
            self._of_sensor[packet.source, packet.port] = packet
        return True


class ValueBuffer(FreshestBuffer):
    """The sample with the highest value of information goes first (try-once-discard).

    Commands and acknowledgements go before samples. Like those they replace their own older ones, and need no room.
    Competing traffic keeps its place in line, so it gets the share that it would get under `freshest`.
    """

    def __init__(self, network: NetworkLayer, room: int, lifetime: int | None) -> None:
        super().__init__(network, room, lifetime)
        self._sensors = len(network.layout.setup.sensors)
        self._arbiter: Arbiter | None = None  # from the first packet on, if samples can have rivals

    def take(self) -> Packet:
        self.remove(packet := self._choose(list(self._of_sensor.values()), self.waiting[0]))
        return packet

    def first_ready(self, time: int) -> Packet | None:
        first = super().first_ready(time)
        return first and self._choose([each for each in self._of_sensor.values() if each.queued <= time], first)

    def entrants(self) -> list[Packet]:
        """The packets that could go next."""
        packets = list(self._of_sensor.values())
        if len(self.waiting) > len(packets):
            packets.append(next(packet for packet in self.waiting if packet.source < 0))
        return packets

    def remove(self, packet: Packet) -> None:
        super().remove(packet)
        if self._arbiter and 0 <= packet.source < self._sensors:
            self._arbiter.left(packet)

    def put_back(self, packet: Packet) -> None:
        if self._arbiter:
            self._arbiter.returned(packet)
        super().put_back(packet)

    def _admit(self, packet: Packet) -> bool:
        if packet.source < 0:
            if has_room := len(self.waiting) - len(self._of_sensor) < self.room:
                self.waiting.append(packet)
            return has_room
        if (packet.source, packet.port) in self._of_sensor:
            return super()._admit(packet)
        self._arbiter = self._arbiter or self.network.arbiters.at(packet.port.link)
        if self._arbiter:
            self._arbiter.returned(packet)  # An outage may have sent it this way again.
        self.waiting.append(packet)
        self._of_sensor[packet.source, packet.port] = packet
        return True

    def _choose(self, rivals: list[Packet], first: Packet) -> Packet:
        if self._arbiter:
            self._arbiter.settle()
        if urgent := [packet for packet in rivals if packet.source >= self._sensors]:
            return urgent[0]
        if first.source < 0 or len(rivals) == 1 or not self._arbiter:
            return first
        values = self._arbiter.appraise(rivals)
        if math.isnan(values[best := int(values.argmax())]):  # A sample of unknown value keeps its place in line too.
            if math.isnan(values[rivals.index(first)]):
                return first
            best = int(np.nanargmax(values))
        if values[best] == values[rivals.index(first)]:
            best = rivals.index(first)
        self._arbiter.won(winner := rivals[best], values[best])
        place, other = self.waiting.index(first), self.waiting.index(winner)
        self.waiting[place], self.waiting[other] = winner, first
        return winner


_DISCIPLINES = {
    "fifo": Buffer,
    "lifo": LifoBuffer,
    "priority": PriorityBuffer,
    "freshest": FreshestBuffer,
    "preemptive": FreshestBuffer,
    "value": ValueBuffer,
}
