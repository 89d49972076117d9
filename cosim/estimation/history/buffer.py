"""The packets received and the inputs applied, as far back as a replay may reach."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import inline, inner

Records = NDArray[Any]
Record = Any  # one row of those, whose fields a kernel reads as attributes

NONE = -1
_PACKET = np.dtype(
    [
        ("sensor", "i8"),  # NONE for a row that only announces a packet
        ("tick", "i8"),  # at which it is fused
        ("known", "i8"),  # the time from which it counts
        ("sequence", "i8"),
        ("source", "i8"),
        ("handed", "i8"),  # negative if a row with no sensor announced it
        ("arrived", "i8"),
        ("beside", "i8"),  # the next packet of the same tick
        ("earlier", "i8"),  # its neighbours among the same sensor's packets, if that sensor's silence is used
        ("later", "i8"),
        ("doubt_from", "i8"),  # from this tick on, the silence after it may hide a lost packet,
        ("doubt", "f8"),  # with this chance for each packet sent
    ]
)


class History(NamedTuple):
    """The first packets are one anchor for each sensor, at tick -1, from which its chain of packets starts."""

    origin: int  # the tick of the first row of `heads` and `drive`
    heads: Ints  # each tick's first packet
    drive: Floats
    driven: bool  # whether `drive` has ever been other than zero
    packets: Records
    values: Floats


class HistoryBuffer:
    """Owns a `History`: makes room in it, and forgets what lies before `base`."""

    def __init__(self, sensors: int, states: int, width: int) -> None:
        packets = _blank(2 * sensors + 64)
        packets["sensor"][:sensors] = np.arange(sensors)
        values = np.zeros((len(packets), width))
        self.history = History(0, np.full(1, NONE), np.zeros((1, states)), False, packets, values)
        self.count = self._sensors = sensors
        self.base = 0

    def extend(self, start: int, drive: Floats) -> None:
        """Add a block's ticks, and a row for the tick after them, which a polling channel may ask about."""
        old, stop = self.history, start + len(drive)
        if stop - old.origin >= len(old.heads):
            room = stop - self.base + (start - self.base) + 1
            heads, drives = np.full(room, NONE), np.zeros((room, old.drive.shape[1]))
            kept, count = slice(self.base - old.origin, start + 1 - old.origin), start + 1 - self.base
            heads[:count], drives[:count] = old.heads[kept], old.drive[kept]
            self.history = old._replace(origin=self.base, heads=heads, drive=drives)
        if drive.any():
            self.history = history = self.history._replace(driven=True)
            history.drive[start - history.origin : stop - history.origin, : drive.shape[1]] = drive

    def reserve(self, count: int, pointers: Iterable[Ints]) -> slice:
        """Room for `count` more packets. Old ones may move to make it, and `pointers` to them are mended."""
        if self.count + count > len(self.history.packets):
            self._compact(count, pointers)
        self.count += count
        return slice(self.count - count, self.count)

    def silent_since(self, tick: int, sensors: Ints, from_start: Ints) -> int:
        """The earliest of those sensors' last packets before `tick`: how far back a confirmation may yet reach.

        The silence of those `from_start` counts before their first packet too.
        """
        packets = self.history.packets[: self.count]
        before = (packets["tick"] < tick) & (packets["sensor"] >= 0)
        last = np.full(self._sensors, -1)
        last[from_start] = 0
        np.maximum.at(last, packets["sensor"][before], packets["tick"][before])
        return int(last[sensors][last[sensors] >= 0].min(initial=tick))

    def _compact(self, count: int, pointers: Iterable[Ints]) -> None:
        old = self.history
        packets = old.packets[: self.count]
        keep = (packets["tick"] >= self.base) & (packets["sensor"] >= 0)
        # A chain keeps two packets from before the base: the value held, and the one that gives it a slope.
        chained = np.flatnonzero(packets["earlier"] != NONE)
        following = packets["later"][chained]
        after_that = np.where(following == NONE, NONE, packets["later"][following])
        keep[chained] |= (after_that == NONE) | (packets["tick"][after_that] >= self.base)
        keep[: self._sensors] = True
        staying = np.flatnonzero(keep)
        moved = np.full(self.count + 1, NONE)  # The last entry answers for NONE.
        moved[staying] = np.arange(len(staying))

        self.count = len(staying)
        fresh = _blank(2 * self.count + count + count // 4)
        kept = fresh[: self.count]
        kept[:] = packets[staying]
        cut = np.flatnonzero((kept["earlier"] != NONE) & (moved[kept["earlier"]] == NONE))
        for link in ("beside", "earlier", "later"):
            kept[link] = moved[kept[link]]
        kept["earlier"][cut] = kept["sensor"][cut]
        kept["later"][kept["sensor"][cut]] = cut
        for pointer in pointers:
            pointer[:] = np.where(moved[pointer] == NONE, packets["sensor"][pointer], moved[pointer])
        values = np.zeros((len(fresh), old.values.shape[1]))
        values[: self.count] = old.values[staying]
        filed = np.flatnonzero(old.heads != NONE)
        old.heads[filed] = moved[old.heads[filed]]
        self.history = old._replace(packets=fresh, values=values)


def _blank(count: int) -> Records:
    return np.full((count, _PACKET.itemsize // 8), NONE).view(_PACKET).ravel()


@inline
def file_by_tick(history: History, index: int) -> None:
    row = history.packets[index].tick - history.origin
    history.packets[index].beside = history.heads[row]
    history.heads[row] = index


@inline
def next_filed(history: History, tick: int, limit: int) -> int:
    """The first tick from `tick` on that has a packet, or else `limit`."""
    while tick < limit and history.heads[tick - history.origin] == NONE:
        tick += 1
    return tick


@inner
def chain(packets: Records, index: int, newest: int) -> None:
    """Put a packet into its sensor's chain, in the order of sampling."""
    before = newest
    while packets[before].tick > packets[index].tick:
        before = packets[before].earlier
    after = packets[before].later
    packets[index].earlier, packets[index].later = before, after
    packets[before].later = index
    if after != NONE:
        packets[after].earlier = index


@inner
def last_before(packets: Records, index: int, tick: int) -> int:
    """The last packet sampled before `tick` in the chain that holds `index`: the anchor, if there is none."""
    while packets[index].tick >= tick:
        index = packets[index].earlier
    while packets[index].later != NONE and packets[packets[index].later].tick < tick:
        index = packets[index].later
    return index
