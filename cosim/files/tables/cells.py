"""What one cell of a table looks like: a number, a date, a gap or a heading."""

import re
from collections.abc import Sequence

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "<na>", "null", "none", "missing", "?", "-", "--", "---", "–", "—"}
    | {".", "#n/a", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "ovf", "unavailable", "unknown"}
)
TRUTH = {"true": 1.0, "false": 0.0}

_DIGITS = r"(?:\d{1,3}(?:[ '\u2019\xa0\u202f]\d{3})+(?:[.,]\d+)?|\d+(?:[.,]\d+)*\.?|[.,]\d+)"
NUMBER = re.compile(rf"[+\-−]?(?:{_DIGITS}(?:[eEdD][+\-−]?\d+)?|inf|Inf|INF)")
QUANTITY = re.compile(
    rf"(?P<number>{NUMBER.pattern})\s?(?P<unit>%(?:\s?[rR][hHF])?|[°*]?[^\W\d]{{1,7}}(?:/\w{{1,3}}(?:\^\d)?)?)"
)
UNIT = re.compile(
    r"[(\[].*[)\]]|-|%.*|[°*].*|.*[/^²].*|[nuµμmck]?(?:s|m|g|v|a|w|t|n|pa|hz|bar|rad)|sec(?:onds?)?|min(?:utes)?|hr?|hours"
    r"|deg.*|celsius|[ckf]|hpa|pp[mb]|lux|lx|rpm|dbm?|psi|mv|utc|[kmg]?bps|units?|volts?|amps?|percent|met(?:er|re)s"
    r"|ts|rn|yr|mo|dy|mn",
    re.I,
)
CLOCK = re.compile(r"\d{1,4}:(?:\d\d?:\d\d?|\d\d)(?:[.,:]\d+)?(?:\s?[AaPp]\.?[Mm]\.?)?(?:Z|[+-]\d\d:?\d\d)?")
DAY = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}"
    r"|(?:[^\W\d]{2,9}\.?,? )?(?:\d{1,2}(?:st|nd|rd|th|\.)?[-/ ]?[^\W\d]{3,9}\.?,?[-/ ]?\d{2,4}"
    r"|[^\W\d]{3,9}\.?[- ] ?\d{1,2}(?:st|nd|rd|th)?,?[- ](?:[\d:]{8} )?\d{4})"
    r"|\d{4}-[^\W\d]{3}-\d\d|\d{8}(?=T\d)|(?:19|20)\d\d[01]\d[0-3]\d(?=[_:-]\d{4}| \d\d:)"
)
_TIME = (
    rf"(?:(?:[T_,\s]+(?:at )?|[-/:]| - )(?:{CLOCK.pattern}|\d\d?:\d|\d\d?[-._]\d\d[-._]\d\d(?:[.,]\d+)?)"
    r"|[T_:-]\d{4,6}(?:\.\d+)?)\s?(?:[A-Z]{1,4})?(?:[+-]\d\d?(?::?\d\d)?)?"
)
_DATE = re.compile(rf"(?:{DAY.pattern})(?:{_TIME})?|{CLOCK.pattern}")
_BRACKETED = re.compile(r"(.*?)\s*[(\[\uff08]([^()\[\]]*)[)\]\uff09]")


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None and not is_date(cell)


def is_date(cell: str) -> bool:
    """Whether `cell` is a date, a time of day, or both."""
    return len(cell) < 80 and _DATE.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Whether `cell` is data that no heading would be: a number, with or without a unit, or a date."""
    if len(cell) > 400:
        return False
    return bool(NUMBER.fullmatch(cell) or QUANTITY.fullmatch(cell)) or is_date(cell) or cell.lower() in TRUTH


def is_names(row: Sequence[str]) -> bool:
    """Whether `row` has text, and no cell that is a value."""
    return not all(map(is_missing, row)) and not any(map(is_value, row))


def identifiers(cells: Sequence[str]) -> list[str]:
    """A column of names. Whole numbers that a program wrote as 11.0 are 11 again."""
    if all(re.fullmatch(r"(\d+([.,]0+)?)?", cell) for cell in set(cells)):
        return [cell.replace(",", ".").partition(".")[0] for cell in cells]
    return list(cells)


def split_unit(heading: str) -> tuple[str, str]:
    """The name and the bracketed unit of a heading such as "Time (s)". The unit is "" if there is none."""
    found = _BRACKETED.fullmatch(heading) if len(heading) < 200 else None
    return (found[1], found[2].strip()) if found and found[1] else (heading, "")


def words(heading: str) -> list[str]:
    """The lower-case words of a heading such as "latency_ms", "Mote ID" or "timeStamp"."""
    return re.findall(r"[^\W_]+|%", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())
