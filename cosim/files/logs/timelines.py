"""Finding a recording's time column, and turning it into seconds."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from cosim.errors import ScenarioError
from cosim.files.logs.date_parts import Parts, find_parts, is_part, spell
from cosim.files.logs.time_units import DAY, epoch_unit, guess_unit, heading_unit, own_unit
from cosim.files.tables.cells import QUANTITY, identifiers, is_date, is_missing, is_number, split_unit, words
from cosim.files.tables.dates import to_seconds
from cosim.files.tables.table import Table
from cosim.files.text.decoding import some
from cosim.files.text.units import unit_factor

_TIME_WORDS = frozenset({"time", "timestamp", "datetime", "date", "elapsed", "uptime", "unixtime", "zeit", "temps"})
_TIME_NAMES = frozenset({"t", "ts", "tsec", "utc", "unix", "datum", "tiempo", "timestamps", "times", "xvalue"})
_SPELLED_UNITS = frozenset({"seconds", "secs", "sec", "ms", "millis", "milliseconds", "micros", "minutes", "hours"})
_COUNTERS = frozenset({"reading", "sample", "index", "step", "epoch", "tick", "seq", "sequence", "frame", "k", "n"})
_FRACTIONS = {"nsec": 1e-9, "nsecs": 1e-9, "nanosec": 1e-9, "nanos": 1e-9, "usec": 1e-6, "usecs": 1e-6}


@dataclass(frozen=True)
class Clock:
    """The columns that hold time: one, the parts of a date, or whole seconds and their fraction."""

    columns: tuple[int, ...]
    is_dated: bool
    parts: Parts = field(default_factory=dict, compare=False)


def _is_dated(table: Table, column: int) -> bool:
    sample = table.sample(column)
    return 2 * sum(map(is_date, sample)) > len(sample)


def is_named_time(heading: str, strictly: bool) -> bool:
    parts = [part for part in words(split_unit(heading)[0]) if part != "%"]
    if len(parts) > 1 and unit_factor(parts[-1], "time"):
        parts = [part for part in parts[:-1] if part != "in"]
    if strictly:
        return "".join(parts) in _TIME_WORDS | _TIME_NAMES | _SPELLED_UNITS
    return bool(_TIME_WORDS & set(parts))


def is_time_heading(heading: str) -> bool:
    """Whether a column can only be a time, by its name."""
    return "".join(words(split_unit(heading)[0])) in _TIME_WORDS or heading == "t"


def _rising(table: Table, column: int) -> NDArray[np.float64] | None:
    """The first numbers of a column, if they mostly rise."""
    cells = [cell.replace(",", ".") for cell in table.columns[column][:200] if not is_missing(cell)]
    with suppress(ValueError):
        numbers = np.array(cells, dtype=float)
        if len(numbers) > 1 and np.isfinite(numbers).all() and np.abs(numbers).max() < 1e30:
            steps = np.diff(numbers)
            return numbers if np.sum(steps > 0) > 4 * np.sum(steps < 0) or (steps < 0).all() else None
    return None


def _fraction_unit(table: Table, column: int) -> float | None:
    """The unit of the column after `column`, if that holds the fractions of its whole seconds."""
    if column + 1 == len(table.columns):
        return None
    seconds, fractions = (table.columns[index][:200] for index in (column, column + 1))
    if not all(cell.isdecimal() and len(cell) < 11 for cell in (*seconds, *fractions)):
        return None
    unit = _FRACTIONS.get("".join(words(table.names[column + 1])[-1:]))
    if unit is None and not table.has_header and 1e8 < max(map(int, fractions)) < 1e9:
        unit = 1e-9
    return unit


def clock_at(table: Table, column: int, parts: Parts) -> Clock:
    """The clock in `column`, together with the other columns that it is split over."""
    if column in parts.values():
        return Clock(tuple(parts.values()), True, parts)
    if _is_dated(table, column):
        return Clock((column,), True)
    return Clock((column, column + 1) if _fraction_unit(table, column) else (column,), False)


def find_clock(table: Table, date_order: str | None) -> Clock | None:
    """The dates, or else what is named as time, or else times since 1970. None if there are none of these."""
    indices = [index for index in range(len(table.columns)) if table.sample(index)]
    parts = find_parts(table)
    dated = [index for index in indices if _is_dated(table, index)]
    named = [index for index in indices if is_named_time(table.names[index], True) and index not in parts.values()]
    numbers = _likeliest_numbers(table, [index for index in named if index not in dated])
    # A column of one date, such as the start of a query, is no clock beside one that runs.
    running = [index for index in dated if len(set(table.columns[index])) > 1 or index in parts.values()]
    dated = running or ([] if numbers else dated)
    dated = [index for index in dated if index in named] or dated
    is_numbered = numbers and not is_part(table.names[numbers[0]]) and _rising(table, numbers[0]) is not None
    joined = [] if is_numbered else list(parts.values())
    candidates = dated or joined or numbers or _first(table, indices) or _epochs(table, indices) or _uptime(table)
    clocks = list(dict.fromkeys(clock_at(table, index, parts) for index in candidates))
    clocks = [clock for clock in clocks if not any(clock.columns[0] in other.columns[1:] for other in clocks)]
    if len(clocks) == 1 and dated and numbers and _is_coarse(table, clocks[0]):
        try:
            return _best_clock(table, clocks + [clock_at(table, index, {}) for index in numbers], date_order)
        except ScenarioError:
            if ":" not in _clock_cells(table, clocks[0])[0]:
                raise  # A day alone beside a number called time: either may be meant.
    if len(clocks) > 1:
        return _best_clock(table, clocks, date_order)
    return clocks[0] if clocks else None


def _likeliest_numbers(table: Table, named: list[int]) -> list[int]:
    # T is a temperature where there is a better name for time, or where it does not come first.
    named = [index for index in named if not index or split_unit(table.names[index])[0] != "T"]
    named = [index for index in named if not is_part(table.names[index])] or named
    return [index for index in named if _rising(table, index) is not None] or named


def _is_coarse(table: Table, clock: Clock) -> bool:
    return 4 * len(set(zip(*(table.columns[each] for each in clock.columns), strict=True))) <= 3 * len(table.lines)


def _first(table: Table, indices: list[int]) -> list[int]:
    """The first column, if a word of its name says time, or if it rises in a unit of time."""
    for index in indices[:1]:
        is_timed = unit_factor(split_unit(table.names[index])[1], "time") and _rising(table, index) is not None
        if is_timed or is_named_time(table.names[index], False):
            return [index]
    return []


def _epochs(table: Table, indices: list[int]) -> list[int]:
    """The first column of rising times since 1970, or of whole seconds before their fraction."""
    for index in indices:
        numbers = _rising(table, index)
        if numbers is not None and (epoch_unit(numbers) or _fraction_unit(table, index)):
            return [index]
    return []


def _uptime(table: Table) -> list[int]:
    """The first of unnamed columns, if it can only be a controller's milliseconds."""
    numbers = None if table.has_header else _rising(table, 0)
    return [0] if numbers is not None and len(table.names) > 1 and guess_unit(table, "", numbers) == 1e-3 else []


def _best_clock(table: Table, clocks: list[Clock], date_order: str | None) -> Clock:
    """Of clocks that run together, the first of those that tell the most rows apart and need no guess."""
    read = []
    for clock in clocks:
        trial = replace(table, notes=[])
        with suppress(ScenarioError):
            drop_untimed_rows(trial, clock)
            if len(trial.lines) == len(table.lines):
                times = read_clock(trial, clock, unit=None, period=None, date_order=date_order)
                read.append((clock, times, bool(trial.notes)))
    names = [table.names[clock.columns[0]] for clock in clocks]
    agree = len(read) == len(clocks) and len(table.lines) > 9 and all(np.ptp(times) for _, times, _ in read)
    if not agree or not all(_run_together(read[0][1], times) for _, times, _ in read):
        mend = f"Set time to one of them, as in time = {names[0]!r}."
        raise ScenarioError(f"the columns {some(names)} could each be the time", mend, key="time", file=table.path)
    best = min(read, key=lambda each: (-round(len(np.unique(each[1])) / len(each[1]), 1), each[2]))[0]
    table.notes.append(f"Of the clocks {some(names)}, took {table.names[best.columns[0]]!r}. For another, set time.")
    return best


def _run_together(one: NDArray[np.float64], other: NDArray[np.float64]) -> bool:
    """Whether two clocks keep in proportion, or differ by no more than the coarser one's step."""
    step = max(np.median(np.diff(np.unique(times))) for times in (one, other))
    return bool(np.ptp(one - other) <= step or np.min(np.corrcoef(one / one.max(), other / other.max())) > 0.999)


def find_counter(table: Table) -> int | None:
    """The first column that is named as a number of the reading and holds whole numbers."""
    for index, name in enumerate(table.names):
        parts = [part for part in words(name) if part not in ("no", "nr", "number", "num")]
        if len(parts) == 1 and parts[0] in _COUNTERS and all(map(str.isdecimal, identifiers(table.sample(index)))):
            cells = table.columns[index]
            return index if len(set(cells)) > min(12, len(cells) // 10) else None  # A few values in turn are ids.
    return None


def no_time(table: Table) -> ScenarioError:
    if (counter := find_counter(table)) is not None:
        problem = f"the column {table.names[counter]!r} counts readings, and nothing says how far apart they are"
        return ScenarioError(problem, 'Set period, as in period = "5 s".', key="period", file=table.path)
    rising = [name for index, name in enumerate(table.names[:3]) if _rising(table, index) is not None]
    example = f", as in time = {rising[0]!r}" if rising else ""
    return ScenarioError(
        f"none of the columns {some(table.names)} is known to be the time",
        f"Set time to its name{example}, and set time_unit unless it counts seconds. "
        'Or set period to the time between rows, as in period = "30 s".',
        key="time" if table.has_header else "period",
        file=table.path,
    )


def _clock_cells(table: Table, clock: Clock) -> Sequence[str]:
    return spell(table, clock.parts) if clock.parts else table.columns[clock.columns[0]]


def drop_untimed_rows(table: Table, clock: Clock) -> None:
    rows = zip(*(table.columns[column] for column in clock.columns), strict=True)
    untimed = [any(map(is_missing, cells)) for cells in rows]
    if all(untimed):
        raise ScenarioError("the time column is empty", "Name another, or set period.", key="time", file=table.path)
    table.drop(untimed, "without a time")


def read_clock(
    table: Table, clock: Clock, *, unit: float | None, period: float | None, date_order: str | None
) -> NDArray[np.float64]:
    """Each row's time in seconds from the earliest. A number counts periods, or else units."""
    column = clock.columns[0]
    name, cells = table.names[column], table.columns[column]
    if clock.is_dated:
        if period is not None or unit is not None:
            key = "period" if period is not None else "time_unit"
            raise ScenarioError(f"the column {name!r} holds dates", f"Leave {key} out.", key=key, file=table.path)
        if clock.parts.keys() - {"date", "clock"}:
            table.notes.append(
                f"Joined {', '.join(repr(table.names[each]) for each in sorted(clock.columns))} into the time."
            )
        return to_seconds(table, _clock_cells(table, clock), date_order)
    stated = period or unit
    if not stated and (dates := _compact_dates(name, cells)):
        return to_seconds(table, dates)
    if not stated and not is_number(cells[0]) and QUANTITY.fullmatch(cells[0]) and not table.unit(column):
        raise table.error(0, f"starts times in several units, with {cells[0]!r}", "Write them all in one unit.")
    counts = table.numbers(column)
    for row in np.flatnonzero(~np.isfinite(counts))[:1]:
        raise table.error(int(row), f"has the time {cells[row]!r}", "Write a finite number.")
    if not stated and find_counter(table) == column and counts.max() < 1e8 and not heading_unit(name):
        raise no_time(table)
    fraction = _fraction_unit(table, column) if len(clock.columns) > 1 else None
    scale = stated or (1.0 if fraction else own_unit(table, column, counts))
    if counts.min() > 1e6 and all(re.fullmatch(r"\d+(?:[.,]\d*)?", cell) for cell in cells) and counts.max() < 1e30:
        # Subtract the epoch exactly, as floating point would round away the microseconds.
        exact = [Decimal(cell.replace(",", ".")) for cell in cells]
        first = min(exact)
        counts = np.array([float(value - first) for value in exact])
    if fraction:
        counts = counts + fraction * table.numbers(column + 1)
        table.notes.append(f"Joined the seconds in {name!r} with their fraction in {table.names[column + 1]!r}.")
    if not math.isfinite((float(counts.max()) - float(counts.min())) * scale * 1e9):
        raise ScenarioError(
            f"the times in {name!r} are too far apart", "Check the column.", key="time", file=table.path
        )
    # Spreadsheets keep their days to a millisecond, and what they print beyond that is rounding.
    return np.round((counts - counts.min()) * scale, 3 if scale == DAY else 9)


def _compact_dates(name: str, cells: Sequence[str]) -> list[str]:
    """Dates written as digits alone, such as 20240331140530, spelled out. Empty for other numbers."""
    pattern = r"(?:19|20)\d\d[01]\d[0-3]\d(?:[0-2]\d[0-5]\d(?:[0-5]\d)?)" + ("?" if "date" in name.lower() else "")
    if not all(re.fullmatch(pattern, cell) for cell in cells):
        return []
    return [f"{cell[:8]}T{cell[8:] or '00'}" for cell in cells]
