"""What the filter needs to run in step with the clock, a packet or two at a time."""

import struct
from collections.abc import Iterable
from typing import NamedTuple

from cosim.estimation.history import span_tree
from cosim.estimation.history.buffer import History, HistoryBuffer
from cosim.estimation.history.checkpoints import Checkpoints
from cosim.estimation.history.span_tree import Tree
from cosim.estimation.replay import ESTIMATED
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import inline

_write_fields = struct.Struct("=7q").pack_into


class PacketWriter:
    """Logs single packets in a history, without the microseconds that NumPy would take for each field."""

    def __init__(self, buffer: HistoryBuffer, pointers: Iterable[Ints]) -> None:
        self._buffer, self._pointers = buffer, pointers
        self._viewed: History | None = None
        self._room = 0

    def write(self, fields: tuple[int, ...], values: bytes) -> None:
        """`fields` are those of a packet's row, up to "arrived"."""
        buffer = self._buffer
        if self._viewed is not buffer.history or buffer.count == self._room:
            buffer.count = buffer.reserve(1024, self._pointers).start
            self._viewed = history = buffer.history
            self._fields, self._values = history.packets.view("B").data, history.values.reshape(-1).view("B").data
            self._room, self._size, self._width = (
                len(history.packets),
                history.packets.itemsize,
                history.values.strides[0],
            )
        row, width = buffer.count, self._width
        _write_fields(self._fields, row * self._size, *fields)
        self._values[row * width : (row + 1) * width] = values[:width]
        buffer.count = row + 1


class KnownInput(NamedTuple):
    """The filter's record of the input, and all that it has worked out from it. A controller writes to it."""

    origin: int  # the tick of the first row of `drive`
    drive: Floats
    copies: int  # of the plant's state at the start of the filter's
    checkpoints: Checkpoints
    tree: Tree
    marks: Ints
    tracks: Floats  # the predictions that sensors compare with, which are kept a tick ahead


@inline
def set_drive(known: KnownInput, tick: int, drive: Floats) -> None:
    """Say what the input adds on the way from `tick` to the next. If that corrects the past, the filter replays it."""
    row, stack, differs = known.drive[tick - known.origin], known.checkpoints, False
    for track in range(len(known.tracks) if known.marks[ESTIMATED] == tick else 0):
        for i in range(len(drive)):
            known.tracks[track, i] += drive[i] - row[i]
    for copy in range(known.copies):
        for i in range(len(drive)):
            differs |= row[copy * len(drive) + i] != drive[i]
            row[copy * len(drive) + i] = drive[i]
    if differs:
        span_tree.invalidate(known.tree, tick)
        while stack.size[0] > 1 and stack.ticks[stack.size[0] - 1] > tick:
            stack.size[0] -= 1
        if known.marks[ESTIMATED] > tick:
            known.marks[ESTIMATED] = -2
