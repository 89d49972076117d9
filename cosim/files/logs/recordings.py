"""Recorded logs, wide or long, as values at ascending times."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cosim.errors import ScenarioError, located
from cosim.files.logs.date_parts import find_parts
from cosim.files.logs.roughness import Array, Rows
from cosim.files.logs.rows import read_log_table
from cosim.files.logs.sequence import check_order, check_span, strays, undo_restarts
from cosim.files.logs.series import find_series, label_rows, left_out_key
from cosim.files.logs.time_units import stated_period
from cosim.files.logs.timelines import (
    Clock,
    clock_at,
    drop_untimed_rows,
    find_clock,
    find_counter,
    is_time_heading,
    no_time,
    read_clock,
)
from cosim.files.logs.turns import Readings, check_turns
from cosim.files.logs.values import Values, gap_words
from cosim.files.tables.cells import is_date, is_value
from cosim.files.tables.dialect import MAX_CELLS, SPACE
from cosim.files.tables.table import Table, find_column
from cosim.files.text.decoding import count, some


@dataclass(frozen=True)
class Recording:
    times: Array
    """Seconds from the first row, strictly ascending. Shape (rows,)."""
    columns: tuple[str, ...]
    values: Array
    """NaN where missing. Shape (rows, columns)."""
    notes: tuple[str, ...] = ()
    """What was merged, skipped or assumed."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Further names that columns answer to, and their own."""

    def index(self, name: str) -> int:
        """The column with this name, in any letter case, with or without its bracketed unit."""
        return _find(str(name), self.columns, self.aliases)


def read_recording(
    path: Path,
    *,
    time: str | None = None,
    period: float | None = None,
    time_unit: float | None = None,
    series: str | Sequence[str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    missing: Sequence[float | str] = (),
) -> Recording:
    """Read a log. Every option settles something that is otherwise found from the file, or else reported.

    `time` names the time column, and `time_unit` is its unit in seconds. `period` is the seconds between rows, or,
    with a `time` column, for each count of it. `series` names the id columns of a long layout, whose values become
    columns "<value>_<id>", or is "" for a wide one. `missing` lists further numbers or words that mark a gap.
    """
    for key, seconds in (("period", period), ("time_unit", time_unit)):
        if seconds is not None and not 1e-9 <= seconds <= 1e9:
            raise ScenarioError(
                f"{seconds!r} s is out of range", 'Give a positive time, like "5 s".', key=key, file=path
            )
    if period is not None and time_unit is not None:
        raise ScenarioError("period and time_unit both scale the time", "Keep one.", key="time_unit", file=path)
    if decimal not in (None, ".", ","):
        raise ScenarioError(f"{decimal!r} is not a decimal mark", 'Write "." or ",".', key="decimal", file=path)
    table = read_log_table(path, gap_words(missing), decimal)
    if not any(is_value(cell) for column in range(len(table.names)) for cell in table.sample(column)):
        raise ScenarioError("the table holds no numbers", "Check that it is the right file.", file=path)
    _check_short_rows(table)
    clock, period = _choose_clock(table, time, period, time_unit, date_order)
    times = _read_times(table, clock, time_unit, period, date_order) if clock else None
    others = _other_columns(table, clock, period)
    numbers = Values(table, others, missing)
    readings = Readings(times, numbers.columns, rough := numbers.rough())
    keys = find_series(table, others, readings) if series is None else _stated_keys(table, series, others)
    labels, groups = label_rows(table, keys)
    merged = None if series is None else left_out_key(table, others, groups, readings)
    if keys and merged is not None:
        name = table.names[merged]
        table.notes.append(f"Rows that differ in {name!r} were merged. To keep them apart, set series to it too.")
    columns = [column for column in numbers.columns if column not in keys]
    values, rough = numbers.final(keys, labels, groups), rough[:, np.isin(numbers.columns, columns)]
    if times is None:
        assert period is not None
        times = np.round(_rank_in_group(groups) * period, 9)
    elif clock:
        times = undo_restarts(table, times, groups, rough) if merged is None else times
        check_order(table, table.names[clock.columns[0]], times, groups, rough, is_stated=time is not None)
        check_span(table, times)
    if series is None:
        check_turns(table, groups, Readings(times, columns, rough))
    suffixes = [f"_{label}" for label in labels] if keys else [""]
    names = tuple(table.names[column] + suffix for column in columns for suffix in suffixes)
    aliases = {alias + suffix: name + suffix for alias, name in table.aliases.items() for suffix in suffixes}
    times, values = _arrange(table, times, groups, values)
    return Recording(times, names, values, tuple(table.notes), aliases)


def _find(name: str, names: Sequence[str], aliases: Mapping[str, str]) -> int:
    return find_column(name if name in names else aliases.get(name, name), names)


def _named(table: Table, name: str, key: str) -> int:
    with located(key, file=table.path):
        return _find(str(name), table.names, table.aliases)


def _check_short_rows(table: Table) -> None:
    if table.short_lines:
        rows = f"{count(len(table.short_lines), 'row')} with too few cells, first on line {table.short_lines[0]}"
        doubt = " With spaces between cells, a gap further left would shift them." if table.separator == SPACE else ""
        table.notes.append(f"Took the last values as missing in {rows}.{doubt}")


def _choose_clock(
    table: Table, time: str | None, period: float | None, unit: float | None, date_order: str | None
) -> tuple[Clock | None, float | None]:
    """The columns of time, if any, and the period as given or as the file states it."""
    if time is not None:
        column = _named(table, time, "time")
        parts = find_parts(table)
        is_number = (period or unit) and not any(map(is_date, table.sample(column)))
        return clock_at(table, column, {} if is_number else parts), period
    if period is None and (clock := find_clock(table, date_order)) is not None:
        return clock, None
    if not (period or unit):
        period = stated_period(table)
    if (period or unit) and (counter := find_counter(table)) is not None:
        table.notes.append(f"The column {table.names[counter]!r} was taken to count periods.")
        return Clock((counter,), False), period
    if period is None:
        raise no_time(table)
    if table.separator and (skipped := table.lines[-1] - table.lines[0] + 1 - len(table.lines)):
        table.notes.append(f"No time passes for the {count(skipped, 'line')} without data. Write NaN to mark a gap.")
    return None, period


def _read_times(table: Table, clock: Clock, unit: float | None, period: float | None, order: str | None) -> Array:
    drop_untimed_rows(table, clock)
    times = read_clock(table, clock, unit=unit, period=period, date_order=order)
    if (far := strays(times)).any():
        table.drop(far.tolist(), "with a time far from all others")
        # Once more, since the rest would keep too few digits as distances from a stray.
        notes = list(table.notes)
        times = read_clock(table, clock, unit=unit, period=period, date_order=order)
        table.notes = notes
    return times


def _other_columns(table: Table, clock: Clock | None, period: float | None) -> list[int]:
    """The columns that may hold readings or ids."""
    others = [index for index in range(len(table.names)) if clock is None or index not in clock.columns]
    if empty := [table.names[index] for index in others if not any(table.columns[index])]:
        table.notes.append(f"Skipped {count(len(empty), 'empty column')}: {some(empty)}.")
    others = [index for index in others if any(table.columns[index])]
    if period and (unused := [index for index in others if is_time_heading(table.names[index])]):
        table.notes.append(f"Time comes from period, and not from {some([table.names[index] for index in unused])}.")
        others = [index for index in others if index not in unused]
    return others


def _stated_keys(table: Table, series: str | Sequence[str], others: list[int]) -> list[int]:
    names = [series] if isinstance(series, str) else series
    keys = list(dict.fromkeys(column for name in names if name for column in _named_keys(table, name)))
    for key in set(keys) - set(others):
        problem = "is the time column" if any(table.columns[key]) else "is empty"
        raise ScenarioError(f"{table.names[key]!r} {problem}", "Name the column of ids.", key="series", file=table.path)
    return keys


def _named_keys(table: Table, name: str) -> list[int]:
    """Several names may be joined by commas."""
    try:
        return [_named(table, name, "series")]
    except ScenarioError:
        if "," not in name:
            raise
        return [_named(table, part.strip(), "series") for part in name.split(",") if part.strip()]


def _rank_in_group(groups: Rows) -> Rows:
    order = np.argsort(groups, kind="stable")
    ranks = np.empty_like(groups)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def _arrange(table: Table, times: Array, groups: Rows, values: Array) -> tuple[Array, Array]:
    """One row for each distinct time and one column for each value and group, with repeats averaged."""
    distinct, rows = np.unique(times, return_inverse=True)
    sources = int(groups.max()) + 1
    if len(distinct) * sources * values.shape[1] > 2 * MAX_CELLS:
        problem = f"{sources} series at {len(distinct)} distinct times make too large a table"
        raise ScenarioError(problem, "Check the column, or keep fewer series.", key="series", file=table.path)
    slots = rows * sources + groups
    _note_repeats(table, slots, values)
    size = len(distinct) * sources
    arranged = np.empty((len(distinct), values.shape[1], sources))
    for column, readings in enumerate(values.T):
        known = ~np.isnan(readings)
        totals, counts = np.bincount(slots[known], readings[known], size), np.bincount(slots[known], minlength=size)
        arranged[:, column] = np.divide(totals, counts, np.full(size, math.nan), where=counts > 0).reshape(-1, sources)
    return distinct, arranged.reshape(len(distinct), -1)


def _note_repeats(table: Table, slots: Rows, values: Array) -> None:
    """Rows of one time that fill different columns are not averaged, but only joined."""
    repeated = np.zeros(len(slots), dtype=bool)
    if len(np.unique(slots)) < len(slots):
        for known in ~np.isnan(values.T):
            rows = np.flatnonzero(known)
            repeated[np.delete(rows, np.unique(slots[rows], return_index=True)[1])] = True
    if repeats := int(repeated.sum()):
        table.notes.append(
            f"Averaged {count(repeats, 'row')} with an earlier one of the same time, "
            f"first on line {table.lines[int(np.argmax(repeated))]}."
            + " If the clock is only too coarse to tell them apart, set period."
            * (4 * repeats >= len(slots))
        )
