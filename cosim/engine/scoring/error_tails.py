"""The upper quantiles and the maximum of the error over time, for each plant and for all together, in flat memory."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.engine.record import Columns
from cosim.numerics.arrays import Floats
from cosim.numerics.jit.compiled import kernel

_QUANTILES = {"p95_error": 0.95, "p99_error": 0.99}
_SHIFT = 46  # A float's bits rise with it. Without the last 46 they number 64 bins to the octave.
_MARGIN = 256  # bins added beyond what is needed, when the range grows
# A diffusion's maximum lies this many standard deviations of a step over the greatest of its samples, on average:
# -zeta(1/2) / sqrt(2 pi), from Broadie, Glasserman and Kou (1997).
_OVERSHOOT = 0.5826


class Squares(NamedTuple):
    """A block's weighted sums of squared errors. All plants take theirs at the same times, so that they add up."""

    sampled: Floats  # at times that stand for equal shares of the run
    peaks: Floats  # at times where the maximum may be
    swings: Floats | None = None  # in continuous time: each peak times the variance that a tick adds to its root
    known: NDArray[np.bool_] | None = None  # where a recording has a reading to compare with, if not everywhere


class TickSquares:
    """Where a recording has no reading of a quantity, that keeps its last error."""

    def __init__(self, weights: Floats) -> None:
        self._weights, self._last = weights, np.zeros((1, len(weights)))

    def of(self, errors: Floats) -> Squares:
        squares, known = errors * errors, None
        if np.isnan(sums := np.dot(squares, self._weights)).any():
            squares = np.vstack([self._last, squares])
            is_read = ~np.isnan(squares)
            newest = np.maximum.accumulate(is_read * np.arange(len(squares))[:, None])
            squares, known = np.take_along_axis(squares, newest, axis=0)[1:], is_read[1:] @ self._weights > 0
            sums = squares @ self._weights
        self._last = squares[-1:].copy() if len(squares) else self._last
        return Squares(sums, sums, known=known)


def _summed(parts: Sequence[Squares]) -> Squares:
    if len(parts) == 1:
        return parts[0]
    sampled, peaks, swings, known = zip(*parts, strict=True)
    return Squares(
        np.sum(sampled, axis=0),
        np.sum(peaks, axis=0),
        None if swings[0] is None else np.sum(swings, axis=0),
        None if any(each is None for each in known) else np.any(known, axis=0),
    )


class ErrorTails:
    """A histogram on logarithmic bins for each plant, and with several plants a last one for their sum."""

    def __init__(self, owners: Sequence[str]) -> None:
        """`owners` names the plant of each part that `add` is given."""
        self._plants = [list(parts) for _, parts in groupby(range(len(owners)), owners.__getitem__)]
        rows = len(self._plants) + (len(self._plants) > 1)
        self._counts = np.zeros((rows, 0), dtype=np.int32)  # of the squares that are not zero
        self._first = 0  # the number of the first bin
        self._totals, self._greatest, self._swings = np.zeros((3, rows))
        self._diverged = np.zeros(rows, dtype=bool)

    def add(self, parts: Sequence[Squares | None]) -> None:
        """None stands for a loop that has diverged, whose error has no bound."""
        for place, own in enumerate(self._plants):
            if parts[own[0]] is None:
                self._diverged[[place, -1]] = True
        if (live := next(filter(None, parts), None)) is None:
            return
        rows = [_summed([parts[place] or live for place in own]) for own in self._plants]  # Any of that size will do.
        rows += [_summed(rows)] if len(rows) > 1 else []
        sampled = np.array([row.sampled for row in rows])
        self._totals += sampled.shape[1]
        for place, row in enumerate(rows):
            if row.known is not None:
                sampled[place] *= row.known
                self._totals[place] -= len(row.known) - row.known.sum()
        self._count(sampled.view(np.int64) >> _SHIFT)
        for place, row in enumerate(rows):
            if len(row.peaks) and row.peaks[top := row.peaks.argmax()] > self._greatest[place]:
                self._greatest[place] = row.peaks[top]
                self._swings[place] = 0 if row.swings is None else row.swings[top] / row.peaks[top]

    def _count(self, bins: NDArray[np.int64]) -> None:
        if not (last := bins.max(initial=0)):
            return
        first, size = bins.min(initial=last, where=bins > 0), self._counts.shape[1]
        self._first = self._first if size else first
        if first < self._first or last >= self._first + size:
            before, after = (max(gap + _MARGIN, 0) for gap in (self._first - first, last - self._first - size))
            grown = np.zeros((len(bins), before + size + after), dtype=np.int32)
            grown[:, before : before + size] = self._counts
            self._counts, self._first = grown, self._first - before
        _tally(bins, self._first, self._counts)

    def close(self) -> tuple[dict[str, float], Columns]:
        """The summary's columns, and the plants'."""
        greatest = np.sqrt(self._greatest) + _OVERSHOOT * np.sqrt(self._swings)
        above = np.cumsum(self._counts[:, ::-1], axis=1, dtype=np.int32)
        columns = {name: np.minimum(self._quantile(above, share), greatest) for name, share in _QUANTILES.items()}
        columns = {
            name: np.where(self._diverged, np.inf, np.where(self._totals, each, np.nan))
            for name, each in (columns | {"max_error": greatest}).items()
        }
        summary = {name: float(each[-1]) for name, each in columns.items()}
        return summary, {name: each[: len(self._plants)] for name, each in columns.items()}

    def _quantile(self, above: NDArray[np.int32], share: float) -> Floats:
        """The least error that `share` of the time does not exceed, taking those in its bin to be evenly spread."""
        if not (size := above.shape[1]):
            return np.zeros(len(above))
        rank = self._totals + 1 - np.ceil(share * self._totals - 1e-9)  # from the top
        rows, place = np.arange(len(above)), np.argmax(above >= rank[:, None], axis=1)
        own = size - 1 - place
        low, high = (((self._first + own + end) << _SHIFT).view(float) for end in (0, 1))
        within = (above[rows, place] - rank + 0.5) / np.maximum(self._counts[rows, own], 1)
        return np.sqrt(np.where(above[:, -1] >= rank, low + within * (high - low), 0))


@kernel
def _tally(bins: NDArray[np.int64], first: int, counts: NDArray[np.int32]) -> None:
    for row in range(len(bins)):
        for place in bins[row]:
            if place > 0:
                counts[row, place - first] += 1
