"""One place at which samples compete by their value of information: a node, or a whole medium."""

import struct
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cosim.events.clock import Clock
from cosim.events.packet import DROPPED, IN_FLIGHT, LOST, Packet
from cosim.numerics.arrays import Floats
from cosim.numerics.jit.binding import bind
from cosim.routing.links import Link
from cosim.scheduling import losers, replicas
from cosim.scheduling.appraiser import Appraiser, Feed
from cosim.scheduling.replicas import Bank

Band = tuple[int, int, int, float, float]  # a row of `losers.STATEMENT`
Statement = tuple[int, int, int, int, float, float, int]  # see `cosim.sensors.trigger`
_NO_PACKET = -1  # A band follows from none of its own sensor's packets.


class _Kernels(NamedTuple):
    """Bound to a bank as it was then, and to the bids."""

    bank: Bank
    appraise: Callable[[int, int], None]
    update: Callable[[int, int], None]


class Arbiter:
    """Values waiting samples, by replicas that it gives the samples which have gone before.

    Where the channel `arbitrates`, all its nodes take part, and learn whether the winner crossed. They then share one
    replica for the packets on their last hop, and `tell` is given the losers' bands. For all other packets a node has a
    replica of its own. A node that chooses alone takes whatever it has sent to have arrived.
    """

    def __init__(self, appraiser: Appraiser, clock: Clock, medium: str, tell: Callable[[list[Band]], None]) -> None:
        self._appraiser, self._clock, self._tell = appraiser, clock, tell
        layout = appraiser.layout
        self._is_public, self._step = layout.channel(medium).arbitrates, layout.setup.step
        self._owners: dict[tuple[int, Any], bytes] = {}  # by sensor and port
        self._feeds: dict[tuple[int, Any], Feed] = {}
        self._banks: set[int] = set()  # those that it uses
        self._kernels: dict[int, _Kernels] = {}
        self._contenders: Sequence[Packet] = ()
        self._sent: dict[Packet, Any] = {}  # with their ports, until it is known what became of them
        self._winner: Packet | None = None
        self._held: deque[tuple[Packet, list[Band]]] = deque()  # until that packet has reached its estimator
        self._room = 0
        self._bounded, self._losers = sorted(layout.derived(losers.bounded_on, medium).values()), None
        if self._bounded:
            rows = np.zeros(len(layout.setup.sensors), dtype=np.int64)
            rows[self._bounded] = [len(appraiser.readings[i].rows) for i in self._bounded]
            self._losers = losers.new_losers(rows)
        appraiser.waits.append(self._unreported)

    def appraise(self, packets: Sequence[Packet]) -> Floats:
        """After `settle`: what each is worth now, or NaN if that cannot be said. The next call overwrites it."""
        try:
            owners = b"".join([self._owners[packet.source, packet.port] for packet in packets])
        except KeyError:
            owners = b"".join([self._owner(packet, packet.port) for packet in packets])
        for packet in packets if self._feeds else ():
            if feed := self._feeds.get((packet.source, packet.port)):
                feed.reach(packet.tick)
        self._contenders, count = packets, len(packets)
        if count > self._room:
            self._make_room(2 * count, len(packets[0].body))
        self._bodies[: count * len(packets[0].body)] = b"".join([packet.body for packet in packets])
        self._places[: len(owners)] = owners
        for number in self._banks:
            self._bound(number).appraise(count, -(-self._clock.now // self._step))
        return self._bids.values[:count]

    def won(self, packet: Packet, most: float) -> None:
        """One of those just appraised goes on the air, and everyone can tell that the others are worth at `most`."""
        self._winner, self._bids.values[-1] = packet, most

    def left(self, packet: Packet) -> None:
        """A sample has left its buffer, whatever for."""
        self._sent[packet] = packet.port

    def returned(self, packet: Packet) -> None:
        self._sent.pop(packet, None)

    def settle(self) -> None:
        """Take note of the samples that have left. None of them is still on the air."""
        for packet, port in self._sent.items():
            self._report(packet, port)
        self._sent.clear()
        self._winner = None
        while self._held and self._held[0][0].fate != IN_FLIGHT:
            self._tell(self._held.popleft()[1])

    def _report(self, packet: Packet, port: Any) -> None:
        if packet.port is port and (packet.fate == DROPPED or (packet.fate == LOST and self._is_public)):
            return
        number, place = struct.unpack("=2q", self._owners.get((packet.source, port)) or self._owner(packet, port))
        if feed := self._feeds.get((packet.source, port)):
            feed.reach(packet.tick)
        if not self._room:
            self._make_room(2, len(packet.body))
        self._bodies[-len(packet.body) :] = packet.body
        self._bound(number).update(place, -(-self._clock.now // self._step))
        if packet is self._winner and self._losers:
            made = self._bound_losers(len(self._contenders), self._contenders.index(packet))
            bands = self._losers.statements[:made].tolist()
            if self._held or (packet.fate == IN_FLIGHT and self._is_last_hop(packet, port)):
                self._held.append((packet, bands))
            elif made:
                self._tell(bands)

    def _unreported(self) -> dict[int, int]:
        oldest = {} if self._losers is None else {i: int(self._losers.ticks[i]) for i in self._bounded}
        samples = [(packet.source, packet.tick) for packet in self._sent]
        for sensor, tick in (*samples, *(band[:2] for _, bands in self._held for band in bands)):
            oldest[sensor] = min(oldest.get(sensor, tick), tick)
        return oldest

    def _is_last_hop(self, packet: Packet, port: Any) -> bool:
        return port.link.target == self._appraiser.layout.setup.sensors[packet.source].destination

    def _owner(self, packet: Packet, port: Any) -> bytes:
        appraiser, is_shared = self._appraiser, self._is_public and self._is_last_hop(packet, port)
        number, place = appraiser.replica(port.link.medium, None if is_shared else port.link.source, packet.source)
        if feed := appraiser.feeds.get((appraiser.owners[packet.source], is_shared)):
            self._feeds[packet.source, port] = feed
        self._banks.add(number)
        return self._owners.setdefault((packet.source, port), struct.pack("=2q", number, place))

    def _bound(self, number: int) -> _Kernels:
        bank = self._appraiser.banks[number].bank
        if number not in self._kernels or self._kernels[number].bank is not bank:
            appraise, update = (bind(each, bank, self._bids) for each in (replicas.appraise, replicas.update))
            self._kernels[number] = _Kernels(bank, appraise, update)
        return self._kernels[number]

    def _make_room(self, count: int, size: int) -> None:
        self._bids = bids = replicas.new_bids(count, size, self._appraiser.most_rows)
        self._bodies, self._places = (each.reshape(-1).view("B").data for each in (bids.headers, bids.owners))
        self._room = count
        self._kernels.clear()
        if self._losers:
            self._bound_losers = bind(losers.bound, self._losers, self._bids)


class Arbiters:
    """Those of one run, each made when its first packet comes. `bands` is where the estimators look for them."""

    def __init__(self, appraiser: Appraiser, clock: Clock, bands: list[Statement]) -> None:
        self.appraiser, self._clock, self._bands = appraiser, clock, bands
        self._made: dict[tuple[str, str | None], Arbiter | None] = {}

    def at(self, link: Link) -> Arbiter | None:
        """The one that decides among the samples for a link. There is none without rivals, or without plants."""
        layout = self.appraiser.layout
        node = None if layout.channel(link.medium).arbitrates else link.source
        if (link.medium, node) not in self._made:
            is_needed = self.appraiser.plants and losers.has_rivals(layout, link.medium, node)
            arbiter = Arbiter(self.appraiser, self._clock, link.medium, self._tell) if is_needed else None
            self._made[link.medium, node] = arbiter
        return self._made[link.medium, node]

    def _tell(self, bands: list[Band]) -> None:
        now = self._clock.now
        self._bands += [(now, *band, _NO_PACKET) for band in bands]
