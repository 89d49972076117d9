"""What the arrivals over a first-in, first-out medium show of the packets that have not arrived.

A lane is such a medium whose packets all end at one node, one hop away. Its arrivals are logged once, and every filter
at that node reads the log by time. So a filter pays nothing for the packets of other plants.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from cosim.estimation.arrivals import Arrivals
from cosim.estimation.history.buffer import NONE, Record, Records
from cosim.events.packet import Packet
from cosim.numerics.arrays import Ints
from cosim.numerics.jit.binding import bind
from cosim.numerics.jit.compiled import inline, kernel
from cosim.routing.flows import SAMPLE, TRAFFIC
from cosim.routing.layout import Layout
from cosim.sensors.trigger import NEVER

_LANE = np.dtype(  # times are in nanoseconds
    [
        ("airtime", "i8"),  # of its longest packet
        ("full", "i8"),  # a delay that only a packet which filled the buffer can have
        ("first", "i8"),  # its rows of the log, and where their room ends
        ("stop", "i8"),
        ("limit", "i8"),
    ]
)
_ROW = np.dtype(
    [
        ("arrived", "i8"),
        ("handed", "i8"),
        ("rank", "i8"),  # among those handed over at one instant
        ("calm_from", "i8"),  # the first arrival after the last one that filled the buffer; NEVER if this one did
    ]
)


class LaneLog:
    """It stays empty until some filter asks for `lane_of`."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.oldest = -NEVER  # no filter will ask about a time before this
        self.lanes: Records = np.zeros(0, _LANE)
        self.rows: Records = np.zeros(0, _ROW)  # replaced as it grows
        self._append: Callable[..., bool] | None = None

    @cached_property
    def lane_of(self) -> Ints:
        """By a packet's source. Competing traffic, which is negative, indexes from the end."""
        layout = self._layout
        lanes: list[tuple[int, ...]] = []
        lane_of = np.full(len(layout.flows), NONE)
        for medium, carried in layout.carried.items():
            buffer, delay = layout.channel(medium).order_guarantee(), carried[0].link.delay
            if buffer is None or not isinstance(delay, int):
                continue
            end = carried[0].link.target
            is_seen = all(flow.role in (SAMPLE, TRAFFIC) and flow.destination == end for flow, _, _ in carried)
            if is_seen and all((at.source, at.target, at.delay) == (flow.node, end, delay) for flow, at, _ in carried):
                airtimes = [link.exact_airtime(flow.bits) for flow, link, _ in carried]
                lane_of[[flow.source for flow, _, _ in carried]] = place = len(lanes)
                longest, full = math.ceil(max(airtimes)), math.floor(buffer * min(airtimes)) + delay
                lanes.append((min(longest, NEVER), min(full, NEVER), place, place + 1, place + 1))
        self.lanes, self.rows = np.array(lanes, dtype=_LANE), np.array([(-NEVER, -1, 0, -NEVER)] * len(lanes), _ROW)
        return lane_of

    def add(self, arrivals: Arrivals) -> None:
        which, lanes = self.lane_of[arrivals.source], self.lanes
        counts = np.bincount(which + 1, minlength=len(lanes) + 1)[1:]
        if (lanes["stop"] + counts > lanes["limit"]).any():
            self._make_room(counts)
        _append_all(lanes, self.rows, which, arrivals.source, arrivals.handed, arrivals.arrived)

    def append(self, packet: Packet) -> None:
        """The same for one packet, at a tenth of the cost."""
        if (which := int(self.lane_of[packet.source])) == NONE:
            return
        while not (self._append and self._append(which, packet.source, packet.handed, packet.ended)):
            self._make_room(np.full(len(self.lanes), 256))
            self._append = bind(_append, self.lanes, self.rows)

    def _make_room(self, counts: Ints) -> None:
        """For so many more rows in each lane. Of those from before `oldest`, only the last is kept."""
        lanes, old = self.lanes, self.rows
        places = np.arange(len(old))
        lane = np.searchsorted(lanes["first"], places, side="right") - 1
        superseded = (np.roll(old["arrived"], -1) <= self.oldest) & (places + 1 < lanes["stop"][lane])
        kept = np.flatnonzero((places < lanes["stop"][lane]) & ~superseded)
        sizes = np.bincount(lane[kept], minlength=len(lanes))
        room = 2 * (sizes + counts)
        lanes["limit"] = np.cumsum(room)
        lanes["first"] = lanes["limit"] - room
        self.rows = np.zeros(room.sum(), _ROW)
        lanes["stop"] = lanes["first"] + sizes
        self.rows[np.arange(len(kept)) + np.repeat(lanes["stop"] - np.cumsum(sizes), sizes)] = old[kept]


@kernel
def _append_all(lanes: Records, rows: Records, which: Ints, source: Ints, handed: Ints, arrived: Ints) -> None:
    for k in range(len(which)):
        if which[k] != NONE:
            _append(lanes, rows, which[k], source[k], handed[k], arrived[k])


@kernel
def _append(lanes: Records, rows: Records, which: int, source: int, handed: int, arrived: int) -> bool:
    """False if the lane has no room."""
    lane = lanes[which]
    if lane.stop == lane.limit:
        return False
    row = rows[lane.stop]
    row.arrived, row.handed, row.rank = arrived, handed, source if source >= 0 else NEVER
    row.calm_from = NEVER if arrived - handed >= lane.full else min(rows[lane.stop - 1].calm_from, arrived)
    lane.stop += 1
    return True


@inline
def latest(lane: Record, rows: Records, hint: int, now: int) -> int:
    """The row of the last arrival up to `now`. The search gallops from `hint`, which may be any number."""
    row, stride = hint if lane.first <= hint < lane.stop and rows[hint].arrived <= now else lane.first, 1
    while stride:
        if row + stride < lane.stop and rows[row + stride].arrived <= now:
            row, stride = row + stride, 2 * stride
        else:
            stride //= 2
    return row


@inline
def through(row: Record, source: int) -> int:
    """The last time at which a packet of `source` can have been handed over, and so be ahead of this arrival."""
    return row.handed - (source >= row.rank)


@inline
def next_assurance(lane: Record, rows: Records, row: int, source: int, handed: int, idle_by: int, bound: int) -> int:
    """When a packet handed over at `handed` is first known to be through, if that is before `bound`.

    A later one arrives, or the lane is idle at some time from `idle_by` on. This only says when to look again.
    """
    while True:
        following = rows[row + 1].arrived if row + 1 < lane.stop else NEVER
        idle = max(rows[row].arrived + lane.airtime, idle_by)
        if idle < following:
            return idle
        row += 1
        if following >= bound or through(rows[row], source) >= handed:
            return following
