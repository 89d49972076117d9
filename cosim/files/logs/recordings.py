"""Recorded logs, wide or long, as values at ascending times."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cosim.errors import ScenarioError, located
from cosim.files.logs.timelines import (
    Clock,
    clock_at,
    clock_cells,
    find_clock,
    find_counter,
    is_time_heading,
    no_time,
    read_clock,
)
from cosim.files.tables.cells import identifiers, is_date, is_value, words
from cosim.files.tables.dialect import MAX_CELLS, SPACE
from cosim.files.tables.table import Table, find_column, read_table
from cosim.files.text.decoding import count, some

Array = NDArray[np.float64]

_SERIES_WORDS = frozenset(
    {"id", "mote", "moteid", "node", "nodeid", "sensor", "device", "station", "series", "name", "variable", "channel"}
    | {"tag", "topic", "location", "room", "site", "signal"}
)


@dataclass(frozen=True)
class Recording:
    times: Array
    """Seconds from the first row, strictly ascending. Shape (rows,)."""
    columns: tuple[str, ...]
    values: Array
    """NaN where missing. Shape (rows, columns)."""
    notes: tuple[str, ...] = ()
    """What was merged, skipped or assumed."""

    def index(self, name: str) -> int:
        """The column with this name, in any letter case, with or without its bracketed unit."""
        return find_column(str(name), self.columns)


def read_recording(
    path: Path,
    *,
    time: str | None = None,
    period: float | None = None,
    time_unit: float | None = None,
    series: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    missing: Sequence[float | str] = (),
) -> Recording:
    """Read a log. Every option settles something that is otherwise found from the file, or else reported.

    `time` names the time column, and `time_unit` is its unit in seconds. `period` is the seconds between rows, or,
    with a `time` column, for each count of it. `series` names the id column of a long layout, whose values become
    columns "<value>_<id>", or is "" for a wide one. `missing` lists further numbers or words that mark a gap.
    """
    for key, seconds in (("period", period), ("time_unit", time_unit)):
        if seconds is not None and not 1e-9 <= seconds <= 1e9:
            raise ScenarioError(
                f"{seconds!r} s is out of range", 'Give a positive time, like "5 s".', key=key, file=path
            )
    if period is not None and time_unit is not None:
        raise ScenarioError("period and time_unit both scale the time", "Keep one.", key="time_unit", file=path)
    table = read_table(path, decimal=decimal)
    if not any(is_value(cell) for column in range(len(table.names)) for cell in table.sample(column)):
        raise ScenarioError("the table holds no numbers", "Check that it is the right file.", file=path)
    _check_short_rows(table)
    clock = _choose_clock(table, time, period, time_unit)
    times = None
    if clock is not None:
        _drop_untimed_rows(table, clock)
        times = read_clock(table, clock, unit=time_unit, period=period, date_order=date_order)
    others = [index for index in range(len(table.names)) if clock is None or index not in clock.columns]
    if period and (unused := [index for index in others if is_time_heading(table.names[index])]):
        table.notes.append(f"Time comes from period, and not from {some([table.names[index] for index in unused])}.")
        others = [index for index in others if index not in unused]
    identifier = None
    if series is None:
        identifier = _find_series(table, others, times)
    elif series:
        identifier = _named(table, series, "series")
    if identifier is not None and identifier not in others:
        raise ScenarioError(f"{series!r} is the time column", "Name the column of ids.", key="series", file=path)
    names, values = _read_values(table, [index for index in others if index != identifier], missing)
    labels, groups = _groups(table, identifier)
    if times is None:
        assert period is not None
        times = np.round(_rank_in_group(groups) * period, 9)
    if identifier is not None:
        names = [f"{name}_{label}" for name in names for label in labels]
    times, values = _arrange(table, times, groups, values)
    return Recording(times, tuple(names), values, tuple(table.notes))


def _named(table: Table, name: str, key: str) -> int:
    with located(key, file=table.path):
        return find_column(str(name), table.names)


def _check_short_rows(table: Table) -> None:
    if table.short_lines:
        rows = f"{count(len(table.short_lines), 'row')} with too few cells, first on line {table.short_lines[0]}"
        doubt = " With spaces between cells, a gap further left would shift them." if table.separator == SPACE else ""
        table.notes.append(f"Took the last values as missing in {rows}.{doubt}")


def _choose_clock(table: Table, time: str | None, period: float | None, unit: float | None) -> Clock | None:
    if time is not None:
        return clock_at(table, _named(table, time, "time"))
    if period is None and (clock := find_clock(table)) is not None:
        return clock
    if (period or unit) and (counter := find_counter(table)) is not None:
        table.notes.append(f"The column {table.names[counter]!r} was taken to count periods.")
        return Clock((counter,), False)
    if period is None:
        raise no_time(table)
    if skipped := table.lines[-1] - table.lines[0] + 1 - len(table.lines):
        table.notes.append(f"No time passes for the {count(skipped, 'line')} without data. Write NaN to mark a gap.")
    return None


def _drop_untimed_rows(table: Table, clock: Clock) -> None:
    cells = clock_cells(table, clock)
    if all(cells):
        return
    kept = [row for row, cell in enumerate(cells) if cell]
    if not kept:
        raise ScenarioError("the time column is empty", "Name another, or set period.", key="time", file=table.path)
    first = table.lines[cells.index("")]
    table.notes.append(f"Skipped {count(len(cells) - len(kept), 'row')} without a time, first on line {first}.")
    table.columns = [[column[row] for row in kept] for column in table.columns]
    table.lines = [table.lines[row] for row in kept]


def _is_text(table: Table, column: int) -> bool:
    sample = table.sample(column)
    return 2 * sum(is_value(cell) and not is_date(cell) for cell in sample) < len(sample)


def _find_series(table: Table, others: list[int], times: Array | None) -> int | None:
    """The column of ids that shows a long layout: one named so, or the only text that tells repeated times apart."""
    if len(others) < 2:
        return None
    rows = len(table.lines)
    repeats = 0 if times is None else rows - len(np.unique(times))
    named, fitting = [], []
    for index in others:
        cells, parts = table.columns[index], words(table.names[index])
        is_named = bool(parts) and (set(parts) <= _SERIES_WORDS or parts[-1] == "id")
        if not (is_named or 4 * repeats >= rows) or not 1 < len(set(cells)) < rows:
            continue
        is_text = _is_text(table, index)
        if not is_text and not all(map(str.isdecimal, identifiers(table.sample(index)))):
            continue
        separates = times is not None and 10 * (rows - len(set(zip(times.tolist(), cells, strict=True)))) < repeats
        # Without repeated times, a column called "sensor" or "channel" may just as well hold readings.
        is_id = is_text or parts[-1:] in (["id"], ["mote"], ["node"], ["moteid"], ["nodeid"])
        if is_named and (separates or (is_id and 2 * len(set(cells)) <= rows)):
            named.append(index)
        elif separates and (is_text or len(set(cells)) <= 2 * rows / (rows - repeats)):
            fitting.append(index)
    candidates = named or fitting
    if len(candidates) > 1 or (fitting and not named and not _is_text(table, fitting[0])):
        names = [table.names[index] for index in candidates]
        problem = f"the rows seem to come from several sources, told apart by {some(names)}"
        mend = f'Set series to the column of ids, as in series = {names[0]!r}, or to "" if there is none.'
        raise ScenarioError(problem, mend, key="series", file=table.path)
    if candidates:
        table.notes.append(f"Read a long layout, with a series for each {table.names[candidates[0]]!r}.")
    return candidates[0] if candidates else None


def _read_values(table: Table, columns: list[int], missing: Sequence[float | str]) -> tuple[list[str], Array]:
    marks = {mark.strip().lower() for mark in missing if isinstance(mark, str)}
    numbers = [mark for mark in missing if not isinstance(mark, str)]
    for mark in marks:
        with suppress(ValueError):
            numbers.append(float(mark))
    names, values, skipped = [], [], []
    for column in columns:
        sample = [cell for cell in table.sample(column) if cell.lower() not in marks]
        if sample and 4 * sum(is_value(cell) and not is_date(cell) for cell in sample) < len(sample):
            skipped.append(table.names[column])
        else:
            names.append(table.names[column])
            values.append(table.numbers(column, marks))
    if skipped:
        table.notes.append(f"Skipped {count(len(skipped), 'column')} of text or dates: {some(skipped)}.")
    matrix = np.column_stack(values) if values else np.empty((0, 0))
    if infinite := int(np.isinf(matrix).sum()):
        table.notes.append(f"Took {count(infinite, 'infinite value')} as missing.")
    matrix[np.isinf(matrix) | np.isin(matrix, numbers)] = math.nan
    if np.isnan(matrix).all():
        raise ScenarioError("the table has no readings", "Give at least one column of numbers.", file=table.path)
    if gaps := int(np.isnan(matrix).sum()):
        table.notes.append(f"There are gaps: {count(gaps, 'missing value')} of {matrix.size}.")
    return names, matrix


def _groups(table: Table, identifier: int | None) -> tuple[list[str], NDArray[np.intp]]:
    """The ids in ascending order, and each row's index among them."""
    if identifier is None:
        return [""], np.zeros(len(table.lines), dtype=np.intp)
    cells = identifiers(table.columns[identifier])
    labels = sorted(set(cells), key=lambda label: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), label), label))
    indices = {label: index for index, label in enumerate(labels)}
    if "" in indices:
        raise table.error(cells.index(""), f"has nothing in the column {table.names[identifier]!r}", "Give its id.")
    return list(indices), np.array([indices[cell] for cell in cells])


def _rank_in_group(groups: NDArray[np.intp]) -> NDArray[np.intp]:
    order = np.argsort(groups, kind="stable")
    ranks = np.empty_like(groups)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def _arrange(table: Table, times: Array, groups: NDArray[np.intp], values: Array) -> tuple[Array, Array]:
    """One row for each distinct time and one column for each value and group, with repeats averaged."""
    distinct, rows = np.unique(times, return_inverse=True)
    sources = int(groups.max()) + 1
    if len(distinct) * sources * values.shape[1] > 2 * MAX_CELLS:
        problem = f"{sources} series at {len(distinct)} distinct times make too large a table"
        raise ScenarioError(problem, "Check the column, or keep fewer series.", key="series", file=table.path)
    order = np.argsort(groups, kind="stable")
    backwards = order[1:][(np.diff(times[order]) < 0) & (np.diff(groups[order]) == 0)]
    if len(backwards):
        table.notes.append(
            f"Sorted the rows by time, which first runs backwards on line {table.lines[backwards.min()]}."
        )
    slots = rows * sources + groups
    _, firsts = np.unique(slots, return_index=True)
    if repeats := len(slots) - len(firsts):
        line = table.lines[np.setdiff1d(np.arange(len(slots)), firsts)[0]]
        table.notes.append(
            f"Averaged {count(repeats, 'row')} with an earlier one of the same time, first on line {line}."
        )
    size = len(distinct) * sources
    arranged = np.empty((len(distinct), values.shape[1], sources))
    for column, readings in enumerate(values.T):
        known = ~np.isnan(readings)
        totals, counts = np.bincount(slots[known], readings[known], size), np.bincount(slots[known], minlength=size)
        arranged[:, column] = np.divide(totals, counts, np.full(size, math.nan), where=counts > 0).reshape(-1, sources)
    return distinct, arranged.reshape(len(distinct), -1)
