"""A log on a grid of ticks, cut into stretches to fit on and stretches to check on. Empty ticks take no room."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.files.logs.recordings import Recording
from cosim.fitting.transitions import Gaps, distinct, index_gaps
from cosim.numerics.arrays import Floats, Ints
from cosim.plant.recording.log import on_ticks
from cosim.scenario.values.fields import SECOND

_LONGEST_GAP = 50  # usual gaps without any value, after which the filter starts afresh
_MOST_VALUES, _MOST_ROWS = 75_000, 12_000  # to fit on, and again to check on, which bounds the time that a fit takes
_WARM_UP = 2  # values of each column after a fresh start, which only tell the filter where it is
_LEAD_IN = 200  # rows before a held-out stretch, in which a policy and its filter get under way
_PARTS = (1, 2, 4, 5, 10, 20, 50, 100, 200, 500, 1000)  # of a period, that a step may be

Mask = NDArray[np.bool_]


class Series(NamedTuple):
    """One column's values."""

    ticks: Ints  # ascending
    values: Floats

    def where(self, kept: Mask) -> "Series":
        return Series(self.ticks[kept], self.values[kept])


@dataclass(frozen=True, eq=False)
class Rows:
    """The ticks at which any of some columns has a value, as the filter takes them."""

    values: Floats  # rows by columns; NaN where there is none
    bands: Floats  # how far from it a value may lie, if only a trigger's silence tells of it; else zero
    gaps: Gaps
    ticks: Ints


@dataclass(frozen=True, eq=False)
class Stretches:
    """Pieces of a log."""

    columns: list[Series]
    starts: Ints  # the ticks from which each stretch runs, ascending

    def of(self, columns: list[int]) -> "Stretches":
        return Stretches([self.columns[column] for column in columns], self.starts)

    def scaled(self, origins: Floats, units: Floats) -> "Stretches":
        columns = zip(self.columns, origins, units, strict=True)
        return Stretches([Series(ticks, (y - origin) / unit) for (ticks, y), origin, unit in columns], self.starts)

    def stretch_of(self, ticks: Ints) -> Ints:
        return np.searchsorted(self.starts, ticks, side="right")

    @cached_property
    def counted(self) -> list[Mask]:
        """For each column: the values that a model has to predict."""
        stretches = (self.stretch_of(each.ticks) for each in self.columns)
        return [np.arange(len(each)) - np.searchsorted(each, each) >= _WARM_UP for each in stretches]

    @cached_property
    def changes(self) -> list[Floats]:
        """For each column: each counted value less the one before."""
        return [np.diff(each.values)[counted[1:]] for each, counted in zip(self.columns, self.counted, strict=True)]

    def rows(self, columns: list[int]) -> Rows:
        rows = self.blank([self.columns[column].ticks for column in columns], len(columns))
        for place, column in enumerate(columns):
            ticks, values = self.columns[column]
            rows.values[np.searchsorted(rows.ticks, ticks), place] = values
        return rows

    def blank(self, ticks: list[Ints], columns: int) -> Rows:
        """A row without values at each of these ticks."""
        every = distinct(np.concatenate(ticks))
        fresh = np.diff(self.stretch_of(every), prepend=-1) > 0
        gaps = index_gaps(np.where(fresh, 0, np.diff(every, prepend=0)))
        return Rows(np.full((len(every), columns), np.nan), np.zeros((len(every), columns)), gaps, every)


class Split(NamedTuple):
    training: Stretches
    held_out: Stretches
    led_in: Stretches  # the held-out stretches, each with the rows before it, and not cut at long gaps


def choose_step(log: Recording, columns: list[int], period: int) -> int:
    """The period, or for an uneven log the longest part of it at which nineteen values in twenty get their own tick.

    A replay pays for every tick, which limits the parts. If the rows lie on a grid about as fine, the step is that.
    """
    total = np.count_nonzero(~np.isnan(log.values[:, columns]))
    most_parts = max(10, max(2e5, 30 * len(log.times)) * period / (log.times[-1] * SECOND))
    for step in (period // parts for parts in _PARTS if period % parts == 0 and parts <= most_parts):
        if sum(on_ticks(log, column, step).hidden for column in columns) <= total / 20:
            break
    grid = int(np.gcd.reduce(np.rint(log.times * SECOND).astype(np.int64), initial=period))
    return grid if step < period and grid >= step / 2.5 else step


def split(columns: list[Series], ticks_per_period: int) -> Split:
    """The stretches to fit on, and every fourth, held out. They are spread over the log, as its behaviour changes.

    They are measured in values, so that neither gaps nor a fine step thin them out.
    """
    ticks = np.sort(np.concatenate([each.ticks for each in columns]))
    budget = min(_MOST_VALUES, _MOST_ROWS * len(columns))
    apart = [np.diff(np.searchsorted(ticks, each.ticks)) for each in columns if len(each.ticks) > 1]
    slowest = max((float(np.median(each)) for each in apart), default=1.0)
    # Even the slowest column needs a run of values in each stretch.
    pieces = 4 * int(np.clip(min(budget, len(ticks)) / slowest // 120, 1, 10))
    edges = np.linspace(0, len(ticks), pieces + 1).astype(np.int64)
    steps = np.diff(ticks)
    usual = max(ticks_per_period, np.quantile(steps[steps > 0], 0.9) if steps.any() else 0)
    resumes = ticks[1:][steps > _LONGEST_GAP * usual]
    bounds = np.append(ticks, ticks[-1] + 1)

    def gather(chosen: Mask, lead_in: int, cuts: Ints) -> Stretches:
        first, last = edges[:-1][chosen], edges[1:][chosen]
        starts = bounds[np.maximum(first - lead_in, 0)]
        stops = bounds[np.minimum(last, first + budget // len(first))]
        inside = [
            each.where(np.searchsorted(starts, each.ticks, "right") > np.searchsorted(stops, each.ticks, "right"))
            for each in columns
        ]
        return Stretches(inside, np.union1d(starts[starts > np.append(-1, stops[:-1])], cuts))

    held = np.arange(pieces) % 4 == 3
    lead_in = _LEAD_IN * len(columns)
    return Split(gather(~held, 0, resumes), gather(held, 0, resumes), gather(held, lead_in, resumes[:0]))
