"""A log on an even grid, cut into stretches to fit on and stretches to check on."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from cosim.files.logs.recordings import Recording
from cosim.numerics.arrays import Floats
from cosim.plant.recording_log import Readings, on_ticks

_LONGEST_GAP = 50  # periods without any value, after which the filter starts afresh
_MOST_CELLS, _MOST_TICKS = 75_000, 12_000  # to fit on, and again to check on, which bounds the time that a fit takes
_WARM_UP = 2  # values of each column after a fresh start, which only tell the filter where it is

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Stretches:
    """Pieces of a log, end to end."""

    values: Floats  # ticks by columns; NaN where there is none
    fresh: Mask  # for each tick: whether it does not follow on from the one before

    def of(self, columns: list[int]) -> "Stretches":
        return Stretches(np.ascontiguousarray(self.values[:, columns]), self.fresh)

    @cached_property
    def counted(self) -> Mask:
        """Ticks by columns: the values that a model has to predict."""
        known = ~np.isnan(self.values)
        before = np.cumsum(known, axis=0) - known
        return known & (before - before[np.flatnonzero(self.fresh)][np.cumsum(self.fresh) - 1] >= _WARM_UP)

    @cached_property
    def changes(self) -> Floats:
        """Each counted value less its column's previous one, and NaN elsewhere."""
        ticks = np.arange(len(self.values))[:, None]
        newest = np.maximum.accumulate(np.where(np.isnan(self.values), 0, ticks), axis=0)
        held = np.roll(np.take_along_axis(self.values, newest, axis=0), 1, axis=0)
        return np.where(self.counted, self.values - held, np.nan)


def choose_step(log: Recording, columns: list[int], period: int) -> int:
    """The period, or for an uneven log the longest part of it at which nineteen values in twenty get their own tick."""
    total = np.count_nonzero(~np.isnan(log.values[:, columns]))
    for step in (period // parts for parts in (1, 2, 4, 5, 10) if period >= parts):
        if sum(on_ticks(log, column, step).hidden for column in columns) <= total / 20:
            break
    return step


def split(readings: list[Readings], ticks_per_period: int) -> tuple[Stretches, Stretches]:
    """The stretches to fit on, and every fourth, held out. They are spread over the log, as its behaviour changes."""
    ticks = np.unique(np.concatenate([each.ticks for each in readings]))
    steps = np.diff(ticks, prepend=ticks[0] - 1)
    resumes = steps > _LONGEST_GAP * ticks_per_period
    places = np.cumsum(np.where(resumes, 1, steps)) - 1  # of each tick, once the long gaps are closed up
    budget = min(_MOST_CELLS // len(readings), _MOST_TICKS) * ticks_per_period
    slowest = max(np.median(np.diff(each.ticks)) if len(each.ticks) > 1 else 1 for each in readings)
    fewest = min(budget, places[-1] + 1) / slowest
    # Even the slowest column needs a run of values in each stretch.
    edges = np.linspace(0, places[-1] + 1, 4 * int(np.clip(fewest // 120, 1, 10)) + 1).astype(np.int64)
    pieces = list(pairwise(edges.tolist()))

    def gather(chosen: list[tuple[int, int]]) -> Stretches:
        room = budget // len(chosen)
        wanted = np.concatenate([np.arange(start, min(stop, start + room)) for start, stop in chosen])
        values = np.full((len(wanted), len(readings)), np.nan)
        for column, each in enumerate(readings):
            at = places[np.searchsorted(ticks, each.ticks)]
            inside = np.isin(at, wanted)
            values[np.searchsorted(wanted, at[inside]), column] = each.values[inside]
        return Stretches(values, (np.diff(wanted, prepend=-2) > 1) | np.isin(wanted, places[resumes]))

    return gather([piece for i, piece in enumerate(pieces) if i % 4 != 3]), gather(pieces[3::4])
