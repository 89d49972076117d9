"""Dates and times of day, in their many spellings, to seconds."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone
from itertools import pairwise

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
    r"(?<![\d:])(?P<hour>\d{1,4}):(?P<minute>\d\d?)(?::(?P<second>\d\d?))?(?:[.,:](?P<fraction>\d+))?"
    r"(?:\s?(?P<half>[ap])\.?m\b\.?)?\s?(?:(?P<zone>z|utc|gmt|bst|[wce]es?t|[ecmp][sd]t)\b)?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
)
# Hours from UTC. Some of these names have namesakes elsewhere, but only differences of time are used.
_ZONES = {"bst": 1, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
# A time of day without colons, at the end of a date: 18.00.00, 18-00-00 or 180000.
_NO_COLONS = re.compile(
    r"(?<=\d)(?:[t_\s-]+(\d\d?)[-._](\d\d)[-._](\d\d)|[t_:-](\d\d)(\d\d)(\d\d)?)(?=(?:[.,]\d+)?z?$)"
)
_FIRSTS = {"dmy": "day", "mdy": "month", "ymd": "year"}
_FILLERS = re.compile(r"t|at|of|st|nd|rd|th|(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*")


def to_seconds(table: Table, cells: Sequence[str], order: str | None = None) -> NDArray[np.float64]:
    """Seconds from the earliest of `cells`, which has a date or a time of day for each row of `table`."""
    if order is not None and (order := _ORDERS.get(re.sub(r"[\W_]", "", order.lower()), order)) not in _ORDERS.values():
        mend = 'Write "dmy", "mdy" or "ymd".'
        raise ScenarioError(f"{order!r} is not an order of dates", mend, key="date_order", file=table.path)
    cells = _pad_milliseconds(cells)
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
    _check_halves(table, cells, moments)
    first = min(moments)
    return np.array([(moment - first).total_seconds() for moment in moments])


def _check_halves(table: Table, cells: Sequence[str], moments: list[datetime]) -> None:
    """Refuse the hours of a 12-hour clock that does not say which half of the day they are in."""
    if all(1 <= moment.hour <= 12 for moment in moments):
        pairs = enumerate(pairwise(moments), 1)
        backs = [(row, one.hour) for row, (one, other) in pairs if other < one and other.date() == one.date()]
        if backs and all(hour == 12 for _, hour in backs) and len(moments) > 2 * len(backs) + 2:
            row = backs[0][0]
            problem = f"has {cells[row]!r} after {cells[row - 1]!r}, as a 12-hour clock without AM and PM would"
            raise table.error(row, problem, "Write the hours from 0 to 23, or for a recording set period.", "period")


def _pad_milliseconds(cells: Sequence[str]) -> Sequence[str]:
    """A program that prints 10:00:00:5 and then 10:00:00:105 counts milliseconds."""
    if not re.search(r"\d:\d\d?:\d\d?:\d{1,3}$", cells[0]):
        return cells
    parts = [cell.rpartition(":") for cell in cells]
    digits = max(len(last) for _, _, last in parts)
    return [f"{clock}:{last.zfill(digits)}" for clock, _, last in parts]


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
    """Read the whole column in each order of day, month and year, and keep the one that makes sense."""
    days, times, zones = _split_dates(table, cells)
    readings = {each: {day: _parse_day(day, each) for day in set(days)} for each in ([order] if order else _FIRSTS)}
    valid = {}
    for each, reading in readings.items():
        if len(known := {day: date for day, date in reading.items() if date}) == len(reading):
            valid[each] = known
    if not valid:
        row = max(next(row for row, day in enumerate(days) if reading[day] is None) for reading in readings.values())
        problem = f"has {cells[row][:40]!r}, which is not a date" + (
            f" in the order {order!r}" if order else " like those above"
        )
        raise table.error(row, problem, "Write it like 2024-03-31 14:05:30.", "date_order" if order else "")
    # Only differences of time are used, so orders that give the same ones are as good as one.
    distinct = {tuple((date - dates[days[0]]).days for date in dates.values()): each for each, dates in valid.items()}
    order = next(iter(valid))
    if len(distinct) > 1:
        clock = np.array([time.total_seconds() for time in times])
        seconds = {each: np.array([valid[each][day].toordinal() for day in days]) * _DAY + clock for each in valid}
        order = _choose_order(table, cells, seconds)
    return [(valid[order][day] + time).replace(tzinfo=zone) for day, time, zone in zip(days, times, zones, strict=True)]


def _split_dates(table: Table, cells: Sequence[str]) -> tuple[list[str], list[timedelta], list[timezone | None]]:
    """Each cell's day as text, its time of day and its zone."""
    days, times, zones = [], [], []
    for row, cell in enumerate(cells):
        text = cell[:80].lower()
        if text.count(":") < 2 and len(text) > 11:
            text = _NO_COLONS.sub(lambda found: " " + ":".join(filter(None, found.groups())), text)
        clock = _CLOCK.search(text := re.sub(r"^([\d/.-]{8,10}):", r"\1 ", text))
        days.append(f"{text[: clock.start()]} {text[clock.end() :]}" if clock else text)
        try:
            if clock and int(clock["hour"]) > 24:
                raise ValueError(clock[0])
            times.append(_since_midnight(clock) if clock else timedelta())
            zones.append(_zone(clock) if clock else None)
        except ValueError:
            raise table.error(row, f"has {cell!r}, whose time of day does not exist", "Correct it.") from None
    return days, times, zones


def _choose_order(table: Table, cells: Sequence[str], seconds: dict[str, NDArray[np.float64]]) -> str:
    """The order that a heading spells out, or else the one that keeps the rows in sequence at a steady pace."""
    for heading in table.names:
        spelled = re.search(r"\b([dmy])\1+\W([dmy])\2+\W([dmy])\3+\b", heading.lower())
        if spelled and (order := "".join(spelled.groups())) in seconds:
            return order
    faults = {order: _faults(times) for order, times in seconds.items()}
    best = [order for order in faults if faults[order] == min(faults.values())]
    if "dmy" in best and re.match(r"\d\d?\.\d\d?\.\d{4}", cells[0]):
        return "dmy"  # Points are written with the day first nearly everywhere.
    differs = np.ptp([seconds[order] - seconds[order][0] for order in best], axis=0) > 0.5
    for row in np.flatnonzero(differs)[:1]:
        mend = 'Set date_order to "dmy" (day first), "mdy" (month first) or "ymd".'
        problem = f"has {cells[row]!r}, whose day, month and year could be in more than one order"
        raise table.error(int(row), problem, mend, "date_order")
    table.notes.append(
        f"Read dates such as {cells[0]!r} with the {_FIRSTS[best[0]]} first, which keeps the rows in sequence "
        "at the steadiest pace. If that is wrong, set date_order."
    )
    return best[0]


def _faults(seconds: NDArray[np.float64]) -> tuple[bool, int, int]:
    """What speaks against a reading, the weightiest first: rows out of sequence, leaps of a year, and pauses."""
    steps, gaps = np.diff(seconds), np.diff(np.unique(seconds))
    steps *= np.sign(np.sign(steps).sum())  # The newest row may come first.
    is_mixed = bool((steps < -_DAY).any())
    pauses = int(np.sum(gaps > 10 * np.median(gaps))) if len(gaps) else 0
    return is_mixed, int(np.sum(gaps > 300 * _DAY)), pauses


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
    if year > 9998:
        return None
    try:
        return datetime(year if year > 99 else year + (2000 if year < 69 else 1900), month, day)
    except (ValueError, OverflowError):
        return None
