"""Finding a recording's time column, and turning it into seconds."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from cosim.errors import ScenarioError
from cosim.files.tables.cells import (
    CLOCK,
    DAY,
    QUANTITY,
    identifiers,
    is_date,
    is_missing,
    is_number,
    split_unit,
    words,
)
from cosim.files.tables.dates import to_seconds
from cosim.files.tables.table import Table
from cosim.files.text.decoding import some
from cosim.files.text.units import unit_factor

_TIME_WORDS = frozenset({"time", "timestamp", "datetime", "date", "elapsed", "uptime", "unixtime", "zeit", "temps"})
_TIME_NAMES = frozenset({"t", "ts", "tsec", "utc", "unix", "datum", "tiempo", "timestamps", "times"})
_SPELLED_UNITS = frozenset({"seconds", "secs", "sec", "ms", "millis", "milliseconds", "micros", "minutes", "hours"})
_COUNTERS = frozenset({"reading", "sample", "index", "step", "epoch", "tick", "seq", "sequence", "frame", "k", "n"})
# Seconds since 1970 stay under this for three thousand years.
_LARGEST_SECONDS = 1e11
_DAY = 86_400


@dataclass(frozen=True)
class Clock:
    """The columns that hold time: one, or a date and a time of day."""

    columns: tuple[int, ...]
    is_dated: bool


def _is_dated(table: Table, column: int) -> bool:
    sample = table.sample(column)
    return 2 * sum(map(is_date, sample)) > len(sample)


def _heading_unit(heading: str) -> str:
    name, unit = split_unit(heading)
    return unit or next((word for word in words(name)[-1:] if unit_factor(word, "time")), "")


def _is_named_time(heading: str, strictly: bool) -> bool:
    parts = words(split_unit(heading)[0])
    if len(parts) > 1 and unit_factor(parts[-1], "time"):
        parts = [part for part in parts[:-1] if part != "in"]
    if strictly:
        return "".join(parts) in _TIME_WORDS | _TIME_NAMES | _SPELLED_UNITS
    return bool(_TIME_WORDS & set(parts))


def is_time_heading(heading: str) -> bool:
    """Whether a column can only be a time, by its name."""
    return "".join(words(split_unit(heading)[0])) in _TIME_WORDS or heading == "t"


def clock_at(table: Table, column: int) -> Clock:
    """The clock in `column`, together with the other half if a date and a time of day are apart."""
    if not _is_dated(table, column):
        return Clock((column,), False)
    firsts = [next(iter(table.sample(index)), "") for index in range(len(table.columns))]
    days = [index for index, cell in enumerate(firsts) if DAY.fullmatch(cell)]
    clocks = [index for index, cell in enumerate(firsts) if CLOCK.fullmatch(cell)]
    if len(days) == len(clocks) == 1 and column in days + clocks:
        return Clock((days[0], clocks[0]), True)
    return Clock((column,), True)


def find_clock(table: Table) -> Clock | None:
    """The one column of dates, or else the one that is named as time. None if there is neither."""
    indices = range(len(table.columns))
    dated = [index for index in indices if _is_dated(table, index)]
    strict = [index for index in indices if _is_named_time(table.names[index], True)]
    loose = [index for index in indices[:1] if _is_named_time(table.names[index], False)]
    # T is a temperature where there is a better name for time, or where it does not come first.
    strict = [index for index in strict if not index or split_unit(table.names[index])[0] != "T"]
    if len(dated) == 1 and strict and dated[0] not in strict and DAY.fullmatch(table.sample(dated[0])[0]):
        dated += strict  # A day alone beside a number called time: either may be meant.
    candidates = dated or strict or loose
    clocks = {clock_at(table, index) for index in candidates}
    if len(clocks) > 1:
        names = [table.names[index] for index in candidates]
        mend = f"Set time to one of them, as in time = {names[0]!r}."
        raise ScenarioError(f"the columns {some(names)} could each be the time", mend, key="time", file=table.path)
    return clocks.pop() if clocks else None


def find_counter(table: Table) -> int | None:
    """The first column that is named as a number of the reading and holds whole numbers."""
    for index, name in enumerate(table.names):
        parts = [part for part in words(name) if part not in ("no", "nr", "number", "num")]
        if len(parts) == 1 and parts[0] in _COUNTERS and all(map(str.isdecimal, identifiers(table.sample(index)))):
            return index
    return None


def no_time(table: Table) -> ScenarioError:
    if (counter := find_counter(table)) is not None:
        problem = f"the column {table.names[counter]!r} counts readings, and nothing says how far apart they are"
        return ScenarioError(problem, 'Set period, as in period = "5 s".', key="period", file=table.path)
    return ScenarioError(
        f"none of the columns {some(table.names)} is known to be the time",
        'Set time to its name, or set period to the time between rows, as in period = "30 s".',
        key="time" if table.has_header else "period",
        file=table.path,
    )


def clock_cells(table: Table, clock: Clock) -> Sequence[str]:
    """Each row's time as text, or "" where it has none."""
    parts = zip(*(table.columns[column] for column in clock.columns), strict=True)
    return ["" if any(map(is_missing, cells)) else " ".join(cells) for cells in parts]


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
        return to_seconds(table, clock_cells(table, clock), date_order)
    stated = period or unit
    if not stated and (dates := _compact_dates(name, cells)):
        return to_seconds(table, dates)
    if not stated and not is_number(cells[0]) and QUANTITY.fullmatch(cells[0]) and not table.unit(column):
        raise table.error(0, f"starts times in several units, with {cells[0]!r}", "Write them all in one unit.")
    counts = table.numbers(column)
    for row in np.flatnonzero(~np.isfinite(counts))[:1]:
        raise table.error(int(row), f"has the time {cells[row]!r}", "Write a finite number.")
    scale = stated or _own_unit(table, column, counts)
    if counts.min() > 1e6 and all(re.fullmatch(r"\d+(?:[.,]\d*)?", cell) for cell in cells) and counts.max() < 1e30:
        # Subtract the epoch exactly, as floating point would round away the microseconds.
        exact = [Decimal(cell.replace(",", ".")) for cell in cells]
        first = min(exact)
        counts = np.array([float(value - first) for value in exact])
    if not math.isfinite((float(counts.max()) - float(counts.min())) * scale * 1e9):
        raise ScenarioError(
            f"the times in {name!r} are too far apart", "Check the column.", key="time", file=table.path
        )
    # Spreadsheets keep their days to a millisecond, and what they print beyond that is rounding.
    return np.round((counts - counts.min()) * scale, 3 if scale == _DAY else 9)


def _compact_dates(name: str, cells: Sequence[str]) -> list[str]:
    """Dates written as digits alone, such as 20240331140530, spelled out. Empty for other numbers."""
    pattern = r"(?:19|20)\d\d[01]\d[0-3]\d(?:[0-2]\d[0-5]\d(?:[0-5]\d)?)" + ("?" if "date" in name.lower() else "")
    if not all(re.fullmatch(pattern, cell) for cell in cells):
        return []
    return [f"{cell[:8]}T{cell[8:] or '00'}" for cell in cells]


def _could_be_days(counts: NDArray[np.float64]) -> bool:
    """Whether these look like a spreadsheet's dates: days since 1900, in steps that are round only as days."""
    steps = np.diff(np.unique(counts))
    if not (len(steps) and counts.min() > 30_000 and counts.max() < 60_000):
        return False
    step = float(np.median(steps))
    return abs(math.remainder(step * _DAY, 1)) < 1e-3 < abs(math.remainder(step * 1e4, 1))


def _own_unit(table: Table, column: int, counts: NDArray[np.float64]) -> float:
    name, largest = table.names[column], float(np.abs(counts).max())
    mend = 'Set time_unit to what one unit stands for, as in time_unit = "1 ms", or set period.'
    if unit := table.unit(column) or _heading_unit(name):
        if (factor := unit_factor(unit, "time")) is not None:
            return float(factor)
        problem = f"the column {name!r} is in {unit!r}, which is not a unit of time"
    elif largest > _LARGEST_SECONDS or ("date" in name.lower() and largest < 1e6) or _could_be_days(counts):
        problem = f"the column {name!r} has no unit, and {table.columns[column][0]} is hardly in seconds"
        mend += ' A spreadsheet\'s dates count days, which is time_unit = "1 d".' if largest < 1e6 else ""
    elif find_counter(table) == column and largest < 1e8:
        raise no_time(table)
    else:
        table.notes.append(f"The column {name!r} has no unit, so it was read as seconds. time_unit sets another.")
        return 1.0
    raise ScenarioError(problem, mend, key="time_unit", file=table.path)
