"""What a node can see of congestion, and how it answers."""

import math
from collections import deque

from cosim.events.packet import IN_FLIGHT, Packet

_CREEP, _LEAP, _MOST_OCTAVES = 0.015, 0.3, 255 / 8  # the first two for each packet
_WORST_EXCESS = 5.0
_BACKLOG, _CALM = 3, 15  # packets
_REMEMBERED = 1000  # packets; one that is never served or answered must not hold on to the rest


class Governor:
    """Sets a scale so that packets wait about ``share * sqrt(turn * interval)``; `turn` is their service time.

    When many senders share an M/D/1 queue, the age of their data is least near that wait, whatever their number. It
    also evens out their rates, since a slower sender accepts a longer wait. A threshold that jitters costs accuracy, so
    the scale creeps, and leaps only while the node's backlog grows or the channel stays idle.
    """

    def __init__(self, share: float, turn: int, period: int) -> None:
        self.interval = float(max(turn, period))  # the recent mean between packets, in nanoseconds
        self.octaves = 0.0
        self._share, self._turn = share, turn
        self._backlog = self._calm = 0
        self._wait = 0.0

    def update(self, interval: int, wait: float | None, backlog: int) -> None:
        """A packet is being sent, `interval` after the last. `wait` is what has been seen since then, if anything."""
        self.interval += (interval - self.interval) / 8
        target = self._share * math.sqrt(self._turn * self.interval)
        change = 0.0
        if backlog >= _BACKLOG and backlog > self._backlog:
            change = _LEAP
        elif wait is not None and not (backlog and wait < self._wait - self._turn / 2):  # not while a backlog drains
            excess = min(wait / target - 1, _WORST_EXCESS) if target else -1.0
            self._calm = self._calm + 1 if excess < 0 else 0
            change = max(_CREEP * max(self._calm - _CALM, 1) * excess, -_LEAP)
        self._backlog = max(backlog, self._backlog) if backlog else 0
        self._wait = self._wait if wait is None else wait
        self.octaves = min(max(self.octaves + change, 0.0), _MOST_OCTAVES)


class OwnQueue:
    """The wait of a node's packets before they first go on the air."""

    def __init__(self) -> None:
        self._packets: deque[Packet] = deque(maxlen=_REMEMBERED)

    def handed_over(self, packet: Packet) -> None:
        self._packets.append(packet)

    def acknowledged(self, packet: Packet, now: int) -> None:
        pass

    def look(self, now: int) -> tuple[float | None, int]:
        """The longest wait among the packets that have left since the last look, and how many are held up."""
        packets, waits = self._packets, []
        while packets and (packets[0].started >= 0 or packets[0].fate != IN_FLIGHT):
            packet = packets.popleft()
            waits.append(packet.started - packet.handed if packet.started >= 0 else math.inf)
        return max([*waits, now - packets[0].handed] if packets else waits, default=None), len(packets)


class RoundTrip(OwnQueue):
    """The wait along the whole route: the round trip less that of an empty network."""

    def __init__(self, unloaded: int) -> None:
        super().__init__()
        self._unloaded = unloaded
        self._waits: list[int] = []

    def acknowledged(self, packet: Packet, now: int) -> None:
        self._waits.append(max(now - packet.handed - self._unloaded, 0))
        while self._packets and self._packets[0].tick <= packet.tick:
            self._packets.popleft()

    def look(self, now: int) -> tuple[float | None, int]:
        waits, self._waits = self._waits, []
        overdue = sum(now - packet.handed > self._unloaded for packet in self._packets)
        return max(waits, default=None), max(overdue - 1, 0)  # One may just be lost.
