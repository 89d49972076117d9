"""Dates and times of day, in their many spellings, to seconds."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone

import numpy as np
from numpy.typing import NDArray

from cosim.errors import ScenarioError
from cosim.files.tables.table import Table

_DAY = 86400
_ORDERS = {"dmy": "dmy", "dayfirst": "dmy", "mdy": "mdy", "monthfirst": "mdy", "ymd": "ymd", "yearfirst": "ymd"}
# How months start in English, German, French and Spanish.
_STARTS = (
    "jan|ene feb|fév mar|mär|mrz apr|avr|abr may|mai jun|juin jul|juil aug|aoû|ago sep oct|okt nov dec|dez|déc|dic"
)
_MONTHS = {start: number for number, starts in enumerate(_STARTS.split(), 1) for start in starts.split("|")}
_CLOCK = re.compile(
    r"(?<![\d:])(?P<hour>\d{1,4}):(?P<minute>\d\d)(?::(?P<second>\d\d))?(?:[.,:](?P<fraction>\d+))?"
    r"(?:\s?(?P<half>[ap])\.?m\b\.?)?\s?(?:(?P<zone>z|utc|gmt|bst|[wce]es?t|[ecmp][sd]t)\b)?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
)
# Hours from UTC. Some of these names have namesakes elsewhere, but only differences of time are used.
_ZONES = {"bst": 1, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_FILLERS = re.compile(r"t|at|of|st|nd|rd|th|(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*")


def to_seconds(table: Table, cells: Sequence[str], order: str | None = None) -> NDArray[np.float64]:
    """Seconds from the earliest of `cells`, which has a date or a time of day for each row of `table`."""
    if order is not None and (order := _ORDERS.get(re.sub(r"[\W_]", "", order.lower()), order)) not in _ORDERS.values():
        mend = 'Write "dmy", "mdy" or "ymd".'
        raise ScenarioError(f"{order!r} is not an order of dates", mend, key="date_order", file=table.path)
    if _CLOCK.fullmatch(cells[0].lower()):
        return _clock_seconds(table, cells)
    try:
        moments = list(map(datetime.fromisoformat, cells))
    except ValueError:
        moments = _parse_dates(table, cells, order)
    for row, moment in enumerate(moments):
        if (moment.tzinfo is None) != (moments[0].tzinfo is None):
            problem = f"has {cells[row]!r}, but line {table.lines[0]} has {cells[0]!r}"
            raise table.error(row, problem, "Give a time zone on every row or on none.")
    first = min(moments)
    return np.array([(moment - first).total_seconds() for moment in moments])


def _clock_seconds(table: Table, cells: Sequence[str]) -> NDArray[np.float64]:
    times = []
    for row, cell in enumerate(cells):
        try:
            if (found := _CLOCK.fullmatch(cell.lower())) is None:
                raise ValueError(cell)
            times.append(_since_midnight(found))
        except ValueError:
            raise table.error(
                row, f"has {cell[:40]!r}, which is not a time of day", "Write it like 14:05:30."
            ) from None
    if cells[0].count(":") == 1 and not re.search(r"[.,]", cells[0]):
        table.notes.append(f"Read times such as {cells[0]!r} as hours and minutes.")
    seconds = np.array([(time - times[0]).total_seconds() for time in times])
    midnights = np.concatenate([[0], np.cumsum(np.diff(seconds) < -_DAY / 2)])
    if midnights[-1]:
        table.notes.append("The times have no date, so each step back of over 12 hours was taken to pass midnight.")
    seconds = seconds + _DAY * midnights
    return seconds - seconds.min()


def _since_midnight(clock: re.Match[str]) -> timedelta:
    hour, minute, second = int(clock["hour"]), int(clock["minute"]), int(clock["second"] or 0)
    if clock["fraction"] and not clock["second"]:
        hour, minute, second = 0, hour, minute  # A stopwatch's 05:30.2.
    elif minute > 59:
        raise ValueError(minute)
    if second > 60 or (clock["half"] and hour > 12):
        raise ValueError(clock[0])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    return timedelta(hours=hour, minutes=minute, seconds=second + float(f"0.{clock['fraction'] or 0}"))


def _zone(clock: re.Match[str]) -> timezone | None:
    if clock["sign"]:
        offset = timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
        return timezone(offset if clock["sign"] == "+" else -offset)
    return timezone(timedelta(hours=_ZONES.get(clock["zone"], 0))) if clock["zone"] else None


def _parse_dates(table: Table, cells: Sequence[str], order: str | None) -> list[datetime]:
    """Read the whole column in each order of day and month. It must make sense in just one, or be alike in all."""
    days, clocks = [], []
    for cell in cells:
        text = cell[:80].lower()
        clocks.append(clock := _CLOCK.search(text))
        days.append(f"{text[: clock.start()]} {text[clock.end() :]}" if clock else text)
    distinct = dict.fromkeys(days)
    # Points are written with the day first everywhere.
    orders = [order] if order else ["dmy"] if re.match(r"\d\d?\.\d\d?\.\d{4}", days[0]) else ["dmy", "mdy"]
    if not order and re.match(r"\d\d-\d\d-\d\d\b", days[0]):
        orders.append("ymd")
    readings = [{day: _parse_day(day, candidate) for day in distinct} for candidate in orders]
    valid = [reading for reading in readings if None not in reading.values()]
    if not valid:
        row = max(next(row for row, day in enumerate(days) if reading[day] is None) for reading in readings)
        problem = f"has {cells[row][:40]!r}, which is not a date" + (
            f" in the order {order!r}" if order else " like those above"
        )
        raise table.error(row, problem, "Write it like 2024-03-31 14:05:30.", "date_order" if order else "")
    # Only differences of time are used, so the order is of no account within a single day.
    if len(set(valid[0].values())) > 1 and any(reading != valid[0] for reading in valid):
        row = next(row for row, day in enumerate(days) if len({reading[day] for reading in valid}) > 1)
        mend = 'Set date_order to "dmy" (day first), "mdy" (month first) or "ymd".'
        raise table.error(row, f"has {cells[row]!r}, whose day and month could be either way round", mend, "date_order")
    moments = []
    for row, (day, clock) in enumerate(zip(days, clocks, strict=True)):
        midnight = valid[0][day]
        assert midnight is not None
        try:
            if clock and int(clock["hour"]) > 24:
                raise ValueError(clock[0])
            moments.append((midnight + _since_midnight(clock)).replace(tzinfo=_zone(clock)) if clock else midnight)
        except (ValueError, OverflowError):
            raise table.error(row, f"has {cells[row]!r}, whose time of day does not exist", "Correct it.") from None
    return moments


def _parse_day(text: str, order: str) -> datetime | None:
    numbers = re.findall(r"\d+", text)
    names = [word for word in re.findall(r"[^\W\d_]+", text) if not _FILLERS.fullmatch(word)]
    if len(numbers) == 1 and len(numbers[0]) == 8 and not names:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if len(numbers) == 2 and len(names) == 1 and (named := _MONTHS.get(names[0][:3]) or _MONTHS.get(names[0][:4])):
        numbers.insert(1, str(named))
        order = "ymd" if order == "ymd" else "dmy"
    elif len(numbers) != 3 or names:
        return None
    if len(numbers[0]) == 4:
        order = "ymd"
    year, month, day = (int(numbers[order.index(part)]) for part in "ymd")
    try:
        return datetime(year if year > 99 else year + (2000 if year < 69 else 1900), month, day)
    except (ValueError, OverflowError):
        return None
