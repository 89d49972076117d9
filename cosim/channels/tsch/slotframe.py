"""A slotframe and its dedicated cells, and which cells may share a slot."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from cosim.routing.layout import Layout
from cosim.routing.links import Link
from cosim.routing.slot_tables import Schedule


class Cell(NamedTuple):
    link: Link
    slot: int  # its place in the slotframe
    offset: int  # in slot number `n` of the run it uses the radio channel ``hopping[(n + offset) % len(hopping)]``


@dataclass(frozen=True, eq=False)
class Slotframe:
    slot: float  # nanoseconds
    length: int  # slots
    cells: tuple[Cell, ...]

    @cached_property
    def schedule(self) -> Schedule[Link]:
        owners: list[list[Link]] = [[] for _ in range(self.length)]
        for cell in self.cells:
            owners[cell.slot].append(cell.link)
        return Schedule(self.slot, 0, tuple(map(tuple, owners)))

    @cached_property
    def offsets(self) -> dict[Link, dict[int, int]]:
        """Of each link's cells, by their slot."""
        offsets: dict[Link, dict[int, int]] = {}
        for link, slot, offset in self.cells:
            offsets.setdefault(link, {})[slot] = offset
        return offsets

    def spacing(self, link: Link) -> float:
        """The mean nanoseconds from one of a link's cells to the next."""
        return self.slot * self.length / len(self.offsets[link]) if link in self.offsets else math.inf


def hopping_lengths(least: int, channels: int) -> Iterator[int]:
    """Ever longer slotframes, in which each cell visits all the radio channels."""
    while True:
        while math.gcd(least, channels) > 1:
            least += 1
        yield least
        least += 1 + least // 50


class Occupancy:
    """The cells placed so far. A node has one radio, and cells on one channel offset must be out of earshot."""

    def __init__(self, layout: Layout, medium: str, channels: int) -> None:
        self.busy: dict[str, int] = defaultdict(int)  # each node's slots, as a bit mask
        self._nodes: dict[int, dict[int, set[str]]] = defaultdict(dict)  # by slot and offset
        self._channels = channels
        self._heard = None if layout.all_hear_each_other else layout.derived(_earshot, medium)

    def free_offset(self, link: Link, slot: int) -> int | None:
        """One that no other cell of the slot has, or failing that one whose cells are far enough away."""
        if (used := len(self._nodes[slot])) < self._channels:
            return used
        return next((offset for offset in range(used) if not self.interferes(Cell(link, slot, offset))), None)

    def interferes(self, cell: Cell) -> bool:
        """Both ends send, one the frame and one its acknowledgement."""
        if not (others := self._nodes[cell.slot].get(cell.offset)):
            return False
        heard, link = self._heard, cell.link
        return heard is None or not (others.isdisjoint(heard[link.source]) and others.isdisjoint(heard[link.target]))

    def add(self, cell: Cell) -> None:
        for node in (cell.link.source, cell.link.target):
            self.busy[node] |= 1 << cell.slot
            self._nodes[cell.slot].setdefault(cell.offset, set()).add(node)


def _earshot(layout: Layout, medium: str) -> dict[str, set[str]]:
    return {node: set(others) for node, others in layout.neighbours(medium).items()}
