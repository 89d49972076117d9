"""A date and a time of day that are split over several columns."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta
from itertools import accumulate, pairwise

import numpy as np

from cosim.errors import ScenarioError
from cosim.files.tables.cells import CLOCK, DAY, is_missing, split_unit, words
from cosim.files.tables.dates import to_seconds
from cosim.files.tables.table import Table

# Each part has its names, and the pattern of its cells.
_PARTS = {
    "year": ("year yr yy yyyy y jahr année annee año ano", r"(?:19|20)?\d\d"),
    "month": ("month mon mo mm m monat mois mes", r"0?[1-9]|1[0-2]|[^\W\d]{3,9}"),
    "day": ("day dd dy d dom dayofmonth tag jour día dia", r"0?[1-9]|[12]\d|3[01]"),
    "yearday": ("doy dayofyear jday julianday julian yday day jd", r"0*[1-9]\d?|[12]\d\d|3[0-6]\d"),
    "hour": ("hour hours hr hh h stunde heure hora", r"(?:[01]?\d|2[0-4])(?:[.,]\d+)?"),
    "minute": ("minute minutes min mins mn mi mm m minuto", r"[0-5]?\d"),
    "second": ("second seconds sec secs ss s sekunde seconde segundo", r"(?:[0-5]?\d|60)(?:[.,]\d+)?"),
    "millisecond": ("millisecond milliseconds ms msec millis", r"\d{1,3}"),
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}
_DOTTED = r"(?:[01]?\d|2[0-4])\.[0-5]\d\.[0-5]\d"
_NEW_YEAR = re.compile(r"12/\d+ 1/\d+|3[3-6]\d [12]?\d")
_DIGITS = {
    "hhmm": r"0*\d|(?:[01]?\d|2[0-4])?[0-5]\d",
    "hhmmss": r"0*\d|(?:(?:[01]?\d|2[0-4])?[0-5]\d|\d)?[0-5]\d",
}

Parts = dict[str, int]
"""The column of each part: those of `_PARTS`, a whole "date", a "clock", "hhmm" or "hhmmss", and "either" and "other"
for a day and a month in an unknown order."""


def _holds(table: Table, column: int, pattern: str) -> bool:
    sample = table.sample(column) if 0 <= column < len(table.columns) else []
    fitting = sum(re.fullmatch(rf"(?:{pattern})(?:[.,]0+)?", cell) is not None for cell in sample)
    return fitting > 0.9 * len(sample)


def find_parts(table: Table) -> Parts:
    """The columns that spell one time together, or none."""
    parts = _named_parts(table) if table.has_header else {}
    indices = range(len(table.columns))
    clocks = [index for index in indices if _holds(table, index, CLOCK.pattern)]
    days = [index for index in indices if _holds(table, index, DAY.pattern)]
    if "millisecond" in parts and not clocks:
        clocks = [index for index in indices if _holds(table, index, r".{8,} \d\d?:\d\d:\d\d|.{10}T\d\d:\d\d:\d\d")]
    if len(days) == 2 and not clocks:
        clocks = [index for index in days if _holds(table, index, _DOTTED)][-1:]
        days = [index for index in days if index not in clocks]
    days = days or [index for index in indices if _holds(table, index, r"(?:19|20)\d\d[01]\d[0-3]\d")][:1]
    named = [index for index in indices if table.names[index].lower() == "date"]
    days = days or [index for index in named if _holds(table, index, r"\d\d[0-3]\d{3}")]
    if len(days) == 1 and not {"day", "yearday"} & parts.keys():
        parts["date"] = days[0]
    if len(clocks) == 1:
        parts = {part: column for part, column in parts.items() if part not in ("hour", "minute", "second")}
        parts["clock"] = clocks[0]
    elif not table.has_header and not parts:
        return _unnamed_parts(table)
    elif "hour" not in parts and parts.keys() & {"date", "day", "yearday"}:
        parts |= _digit_clock(table, parts)
    if "millisecond" in parts and not parts.keys() & {"second", "clock", "hhmmss"}:
        del parts["millisecond"]
    return parts if len(parts) > 1 and parts.keys() - {"year", "month"} else {}


def _named_parts(table: Table) -> Parts:
    """A part counts only under the next larger one, since "min" and "mm" name other things too."""
    found: Parts = {}
    names = [words(split_unit(name)[0]) for name in table.names]
    # All parts may share a first word, as gps_year and gps_month do.
    shared = Counter(each[0] for each in names if len(each) == 2 and is_part(each[1]))
    keys = ["".join(each[1:] if each and shared[each[0]] > 2 else each) for each in names]
    for part, (spellings, pattern) in _PARTS.items():
        needed = {"day": "month", "minute": "hour", "second": "minute"}.get(part)
        if (needed and needed not in found) or (part == "yearday" and "day" in found):
            continue
        for column, key in enumerate(keys):
            # A short name must stand beside another part.
            beside = [keys[other] for other in (column - 1, column + 1) if 0 <= other < len(keys)]
            is_clear = (
                len(key) > 2
                or key == "ms"
                or any(each in text.split() for each in beside for text, _ in _PARTS.values())
            )
            is_minute = part == "month" and key in ("m", "mm") and column > 0 and keys[column - 1] in ("h", "hh")
            is_free = is_clear and not is_minute and column not in found.values()
            if key in spellings.split() and is_free and _holds(table, column, pattern):
                found[part] = column
                break
    if not found.keys() & {"day", "yearday"}:
        found = {part: column for part, column in found.items() if part in _SECONDS}
    return found


def _digit_clock(table: Table, parts: Parts) -> Parts:
    """A time of day in digits alone after the `parts` of a date, as 1405 or 140530. It leaps from 59 to 100."""
    column, dates = max(parts.values()) + 1, spell(table, parts, 2000)
    if len(set(dates)) == len(dates) and "time" not in words("".join(table.names[column : column + 1])):
        return {}  # The rows need no time of day.
    for part, pattern in _DIGITS.items():
        if _holds(table, column, pattern) and all(map(str.isdecimal, cells := table.columns[column][:2000])):
            steps = np.diff(numbers := np.array([int(cell[:9]) for cell in cells]))
            is_padded = len(set(map(len, cells))) == 1 and len(cells[0]) == len(part)
            leaps = np.any(np.diff(numbers // 100) > 0) and np.all(numbers % 100 < 60)
            if len(steps) and np.mean(steps > 0) > 0.7 and (leaps or is_padded):
                return {part: column}
    return {}


def _unnamed_parts(table: Table) -> Parts:
    """A year of four digits with its month and day, or its day alone, and then the time of day."""
    for year in range(min(len(table.columns), 8)):
        if not _holds(table, year, r"19[7-9]\d|20[0-6]\d"):
            continue
        layouts = [{"month": year + 1, "day": year + 2}, {"either": year - 2, "other": year - 1}, {"yearday": year + 1}]
        both = {"yearday": year + 1, "month": year + 2, "day": year + 3}
        for parts in [both] * _agree(table, year, both) + layouts:
            if all(_holds(table, column, _PARTS.get(part, _PARTS["day"])[1]) for part, column in parts.items()):
                parts = {"year": year, **parts}
                longer = [parts | _digit_clock(table, parts)]
                for part in ("hour", "minute", "second"):
                    if not _holds(table, column := max(parts.values()) + 1, _PARTS[part][1]):
                        break
                    longer.append(parts := parts | {part: column})
                # A reading may look like a minute or a second, but it would upset the pace.
                faults = [_unsteadiness(table, each) for each in longer]
                if min(faults) < 0.5:
                    return longer[len(faults) - 1 - int(np.argmin(faults[::-1]))]
    return {}


def _agree(table: Table, year: int, parts: Parts) -> bool:
    """Whether a day of the year stands beside its month and day, and an hour after them."""
    if not _holds(table, parts["day"] + 1, _PARTS["hour"][1]):
        return False
    days = [{part: parts[part] for part in each} | {"year": year} for each in (["yearday"], ["month", "day"])]
    return spell(table, days[0], 500) == spell(table, days[1], 500)


def _unsteadiness(table: Table, parts: Parts) -> float:
    """How far the steps between the first rows are from the usual one, as a mean share of it, and at most 1."""
    cells, faults = [cell for cell in spell(table, parts, 500) if cell], [1.0]
    for order in ("dmy", "mdy") if len(cells) > 2 else ():
        with suppress(ScenarioError):
            steps = np.diff(to_seconds(replace(table, notes=[]), cells, order))
            if (usual := np.median(steps)) > 0:
                faults.append(float(np.minimum(np.abs(steps / usual - 1), 1).mean()))
    return min(faults)


def spell(table: Table, parts: Parts, rows: int | None = None) -> list[str]:
    """Each row's time as one text, or "" where a part is missing."""
    columns = {part: table.columns[column][:rows] for part, column in parts.items()}
    if "year" not in columns and columns.keys() & {"day", "yearday"}:
        columns["year"] = _years(columns)
    spelled = []
    for each in zip(*columns.values(), strict=True):
        try:
            spelled.append("" if any(map(is_missing, each)) else _spell(dict(zip(columns, each, strict=True))))
        except (ValueError, OverflowError):
            spelled.append(" ".join(each) + " ?")  # It is reported with its line when it is read as a date.
    return spelled


def _years(columns: dict[str, Sequence[str]]) -> list[str]:
    """Years for dates that have none: the next one after each New Year's Eve, and a leap year for a leap day."""
    rows = zip(*(columns[part] for part in ("month", "day", "yearday") if part in columns), strict=True)
    days = ["/".join(cell.lstrip("0") for cell in row) for row in rows]
    turns = [0, *accumulate(bool(_NEW_YEAR.fullmatch(f"{one} {other}")) for one, other in pairwise(days))]
    first = next((2004 - turn for day, turn in zip(days, turns, strict=True) if day in ("2/29", "366")), 2001)
    return [str(first + turn) for turn in turns]


def _spell(cells: dict[str, str]) -> str:
    def number(part: str) -> float:
        return float(cells.get(part, "0").replace(",", "."))

    year = int(number("year"))
    year += 2000 * (year < 69) + 1900 * (69 <= year < 100)
    day = cells.get("date", "")
    if day.isdecimal():
        day = f"{day[:-4]}-{day[-4:-2]}-{day[-2:]}"
    elif "either" in cells:
        day = f"{cells['either']}/{cells['other']}/{year}"
    elif "yearday" in cells:
        day = str(date(year, 1, 1) + timedelta(int(number("yearday")) - 1))
    elif "day" in cells:
        month = cells["month"] if cells["month"].isalpha() else f"{number('month'):02.0f}"
        day = f"{year}-{month}-{number('day'):02.0f}"
    if "clock" in cells:
        clock = cells["clock"] if ":" in cells["clock"] else cells["clock"].replace(".", ":")
        if "millisecond" in cells and re.search(r"\d:\d\d?:\d\d?$", clock):
            clock += f".{number('millisecond'):03.0f}"
        return f"{day} {clock}".strip()
    digits = int(100 * number("hhmm") + number("hhmmss"))
    seconds = digits // 10_000 * 3600 + digits // 100 % 100 * 60 + digits % 100
    minutes, rest = divmod(round(seconds + sum(number(part) * size for part, size in _SECONDS.items()), 6), 60)
    return f"{day} {minutes // 60:02.0f}:{minutes % 60:02.0f}:{rest:09.6f}".strip()


def is_part(heading: str) -> bool:
    """Whether a column is named in full as a part of a date or of a time of day."""
    key = "".join(words(split_unit(heading)[0]))
    return len(key) > 2 and key not in ("min", "tag") and any(key in names.split() for names, _ in _PARTS.values())
