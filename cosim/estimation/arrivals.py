"""The packets that have reached the estimator, as arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.numerics.arrays import Floats, Ints


class Arrivals(NamedTuple):
    """Packets in the order of their arrival, competing traffic among them. Times are nanoseconds."""

    source: Ints
    sequence: Ints
    tick: Ints
    values: Floats
    arrived: Ints
    handed: Ints  # if anything reads these stamps; else the same as `arrived`
    lead: Ints  # how long before its tick it was sampled

    def where(self, kept: NDArray[np.bool_]) -> "Arrivals":
        return self if kept.all() else self.take(kept)

    def take(self, rows: NDArray[np.bool_] | Ints | slice) -> "Arrivals":
        return Arrivals._make(each[rows] for each in self)

    def sampled(self, step: int) -> Ints:
        return self.tick * step - self.lead


def joined(parts: list[Arrivals]) -> Arrivals:
    return parts[0] if len(parts) == 1 else Arrivals(*map(np.concatenate, zip(*parts, strict=True)))


class Backlog:
    """A sample between ticks is read at the next one. Its arrival is put off by as much, which keeps its delay."""

    def __init__(self) -> None:
        self.waiting: Arrivals | None = None

    def release(self, arrivals: Arrivals, until: int) -> Arrivals:
        """Those that count by the time `until`, in order, as if they had been sampled on their ticks."""
        moved = arrivals._replace(arrived=arrivals.arrived + arrivals.lead, lead=np.zeros_like(arrivals.lead))
        moved = joined([self.waiting, moved]) if self.waiting else moved
        if (moved.arrived[1:] < moved.arrived[:-1]).any():
            moved = moved.take(np.argsort(moved.arrived, kind="stable"))
        due = int(np.searchsorted(moved.arrived, until, side="right"))
        self.waiting = moved.take(slice(due, None)) if due < len(moved.arrived) else None
        return moved.take(slice(due))
