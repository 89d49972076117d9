"""Telling from the readings whether a log's rows come from several sources in turn."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cosim.errors import ScenarioError
from cosim.files.logs.roughness import Array, Rows, along, centred, jumps, levels, neighbours, sizes
from cosim.files.tables.table import Table

FEW = 12  # sources that may take turns without a name to show it
_MOST_ROWS = 20_000  # of those that are judged


@dataclass(frozen=True)
class Key:
    """A column that could hold ids, and each row's index among its values."""

    column: int
    codes: Rows
    is_text: bool
    is_named: bool = False
    is_id: bool = False  # by its name and cells alone


@dataclass(frozen=True)
class Readings:
    """What a split into series is judged by."""

    times: Array | None
    columns: list[int]
    values: Array  # of those columns

    @cached_property
    def order(self) -> Rows:
        """The first rows in time."""
        rows = np.arange(len(self.values)) if self.times is None else np.argsort(self.times, kind="stable")
        return rows[:_MOST_ROWS]

    @cached_property
    def levels(self) -> NDArray[np.intp]:
        return levels(self.values[self.order])

    @cached_property
    def _instants(self) -> Rows:
        return np.arange(len(self.values)) if self.times is None else np.unique(self.times, return_inverse=True)[1]

    def repeats(self, groups: Rows) -> int:
        """How many rows have the time of an earlier one of their group."""
        return len(groups) - int(combine(groups, self._instants).max()) - 1


def combine(groups: Rows, codes: Rows) -> Rows:
    """Each row's index among the pairs that occur."""
    return np.unique(groups * (int(codes.max()) + 1) + codes, return_inverse=True)[1]


def judge(key: Key, groups: Rows, readings: Readings) -> Literal["sources", "doubtful", "counter", "reading"]:
    """What a column is within `groups`, by how the readings jump where it changes.

    They jump with the id of their source, and not with a counter that wraps. A switch may move them too, but it keeps
    no strict turns, and it moves one signal up and down, where sources each wander on their own.
    """
    order = readings.order[np.argsort(groups[readings.order], kind="stable")]
    rows, later = neighbours(groups, order)
    shares = np.unique(key.codes[order], return_counts=True)[1] / len(order)
    if len(rows) < max(12, 3 * len(shares)):
        return "reading"
    is_own = np.array([column == key.column for column in readings.columns], dtype=bool)
    ids, is_few = readings.values[:, is_own][order], len(shares) <= FEW
    is_switch = len(shares) == 2 and bool(ids.size and np.isin(ids, [0, 1]).all())
    is_likely = key.is_id or (key.is_named and is_few and not is_switch and not np.any(ids > 99))
    # A reading stays near its last value, and an id changes about as often as chance would have it, or more.
    changes, chance = key.codes[rows] != key.codes[later], 1 - np.sum(shares**2)
    if changes.mean() < (0.1 if is_likely else max(0.2, 0.8 * chance)):
        return "doubtful" if is_likely and not key.is_id else "reading"
    finer = combine(groups, key.codes)
    is_free = sizes(centred(readings.values[order], key.codes[order])) > 1e-9 * sizes(readings.values[order])
    values = readings.values[:, is_free & (readings.levels > 2)]  # Not the columns that the key settles, or switches.
    mixed, apart = jumps(values, rows, later), jumps(values, *neighbours(finer, order))
    is_smoother = mixed > 2 * apart
    is_smoother &= 5 * is_smoother.sum() >= np.sum(mixed > 0)  # Among many columns, one may follow a flag.
    is_rougher = np.any(apart > 1.3 * mixed) and not is_smoother.any()
    is_rotation = _is_rotation(key.codes[rows], key.codes[later])
    if is_rotation and not is_switch:
        # The phase of a periodic signal also comes in turn, but its neighbours are close.
        is_smoother &= key.is_named | (2 * mixed > along(values, order, max(1, len(shares) // 2)))
        if is_smoother.any() or ((key.is_named or key.is_text) and not is_rougher):
            return "sources"
        return "doubtful" if is_few and not is_rougher and np.any(mixed < 1.5 * apart) else "counter"
    rows, later = rows[changes], later[changes]
    if len(rows) > 4 * len(shares) ** 2:  # Each change of the key has its own mean, where there are enough of them.
        offsets = sizes(centred(values[later] - values[rows], combine(finer[rows], finer[later])))
    else:
        offsets = jumps(centred(values, finer), rows, later)
    wanders = (offsets > 1.7 * apart) & (apart > 0)
    moved = values[order][:, is_smoother & (mixed > 5 * apart)]
    is_moved = is_few and any(len(shares) == 2 or not _is_proportional(ids, each) for each in moved.T)
    if np.any(is_smoother & (is_likely | wanders)) or (is_moved and key.is_text and len(shares) > 2):
        return "sources"
    is_doubtful = (is_moved and (is_rotation or not is_switch)) or (is_likely and not key.is_id and not is_rougher)
    return "doubtful" if is_doubtful else "reading"


def _is_proportional(ids: Array, values: Array) -> bool:
    """Whether readings lie on a line in the number beside them, as they would not in an id."""
    pairs = np.column_stack([ids, values])
    pairs = pairs[~np.isnan(pairs).any(axis=1)]
    return bool(
        ids.size and len(pairs) > 2 and np.ptp(pairs, axis=0).all() and np.abs(np.corrcoef(pairs.T)).min() > 0.97
    )


def _is_rotation(codes: Rows, following: Rows) -> bool:
    """Whether most values are followed by one other value, always the same."""
    pairs, counts = np.unique(np.column_stack([codes, following])[codes != following], axis=0, return_counts=True)
    most = np.zeros(int(codes.max()) + 1)
    np.maximum.at(most, pairs[:, 0], counts)
    return bool(most.sum() > 0.7 * len(codes))


def check_turns(table: Table, groups: Rows, readings: Readings) -> None:
    """Point out a signal that goes round a few levels row by row, as sources without an id do."""
    order = readings.order[groups[readings.order] == groups[readings.order[0]]][:2000]
    values = readings.values[order]
    mixed = along(values, rows := np.arange(len(values)))
    for turns in range(2, min(FEW, len(values) // 10) + 1):
        found = (mixed > 5 * along(values, rows, turns)) & (readings.levels > 2 * turns)
        for column in np.flatnonzero(found):
            if kind := _cycle(values[:, [column]], turns):
                name = table.names[readings.columns[column]]
                problem = f"{name!r} goes round {turns} levels row by row, as if {turns} sources took turns"
                mend = "If they did, give each row its source's id, and set series to that column."
                if kind == "wandering" or 4 * readings.repeats(groups) >= len(groups):
                    mend += ' If it is one signal, set series to "".'
                    raise ScenarioError(problem, mend, key="series", file=table.path)
                table.notes.append(f"{problem}. {mend}")
                return


def _cycle(signal: Array, turns: int) -> Literal["wandering", "fixed", ""]:
    """How the levels behave of one column that repeats every `turns` rows, or "" if it is an ordinary waveform."""
    rows = np.arange(len(signal))
    mixed, apart = along(signal, rows), along(signal, rows, turns)
    is_smooth = 2 * mixed < along(signal, rows, turns // 2)
    is_square = np.mean(np.abs(np.diff(signal, axis=0)) > 3 * apart) < 0.6
    if is_smooth or is_square or not mixed > 2 * along(signal, rows, 8 * turns):
        return ""
    offsets = along(centred(signal, rows % turns), rows)
    if not offsets > 2 * apart > 0:
        return "fixed"
    # An oscillation that drifts against the rows keeps its mean, and sources that wander do not.
    means = signal[: len(signal) // turns * turns].reshape(-1, turns).mean(axis=1, keepdims=True)
    return "wandering" if 8 * sizes(centred(means, np.zeros(len(means), dtype=np.intp))) > offsets else ""
