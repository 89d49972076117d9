"""The values in a line of words, each with its label and unit."""

import re
from collections import Counter
from functools import lru_cache
from typing import NamedTuple

from cosim.files.tables.cells import CLOCK, UNIT

_MONTH = "(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]*"
_DAY = rf"(?:\d{{1,4}}(?:-\d\d?-|/\d\d?/|\.\d\d?\.|[- ]{_MONTH}[- ])\d{{1,4}}|{_MONTH} \d\d?,? \d{{4}})"
_CLOCK = CLOCK.pattern.replace("[.,:]", "[.:]")
DATE = (
    rf"(?>{_DAY}[T ]+\d\d:\d\d:\d\d,\d{{3}}(?= )|(?:[A-Z][a-z]{{2}} )?{_MONTH} +\d\d? {_CLOCK} \d{{4}}"
    rf"|(?:{_DAY}[T_ ]+)?{_CLOCK}(?: (?:UTC|GMT)\b)?|{_DAY})"
)
_NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?|-?(?:nan|NaN|NAN|inf|ovf|null|None)"
_TOKEN = re.compile(
    rf"(?<![\w.^])(?<!\w-)(?:(?P<date>{DATE})(?![\w.])"
    rf"|(?P<number>(?>{_NUMBER}))(?P<unit>%(?:[rR][hHF])?|[°*]?[^\W\d]{{0,7}}(?:/\w{{1,3}}(?:\^\d)?)?)(?![\w-]))"
    r"""|(?<=[:=]) ?["']?(?!(?:nan|NaN|NAN|inf|ovf|null|None)[^\W\d]?\b)"""
    r"""(?P<word>(?:[^\W\d]|\d+[^\W\d]+\d|\d+-\w)[\w.-]*+)(?! ?["']?[:=])(?=["',;|}\s]|$)"""
)
_ENDS_LABEL = re.compile(r"""[\])]?(?: ?\([^()]*\))?["']? ?[:=]""")


class Field(NamedTuple):
    """A value's place in its line."""

    label: str
    rank: int  # among those of one label
    unit: str


STAMP = Field("", -1, "")
Line = dict[Field, str]
Form = tuple[Field, ...]


def split_fields(line: str) -> Line:
    """The values of a line, each under the words that stand before it."""
    fields: Line = {}
    gaps, values, units, end = [], [], [], 0
    for found in _TOKEN.finditer(line):
        gap = line[end : found.start()]
        if found["number"] and _ENDS_LABEL.match(line, found.end()) and re.search(r"[^\W\d][ \[(#]{1,2}$", gap):
            continue  # The number is part of a label, as in "Sensor 2:".
        gaps.append(gap)
        values.append(found["date"] or found["number"] or found["word"])
        units.append(found["unit"] or "")
        end = found.end()
    gaps.append(line[end:] + ",")
    label, ranks = "", Counter[str]()
    for index, value in enumerate(values):
        is_after_number = index > 0 and not units[index - 1] and next(reversed(fields)) != STAMP
        label = _between(gaps[index], is_after_number)[1] or label
        if not index and not label and ":" in value:
            fields[STAMP] = value
        else:
            fields[Field(label, ranks[label], units[index] or _between(gaps[index + 1], True)[0])] = value
            ranks[label] += 1
    return fields


@lru_cache(1000)
def _between(gap: str, may_start_with_unit: bool) -> tuple[str, str]:
    """The unit of the value before `gap`, and the label of the value after it."""
    unit = ""
    first = re.match(r" ?([^\s,;|:=\"'{}()\[\]>-]+)(\s*[:=])?", gap)
    rest = gap[first.end() :] if first else ""
    if may_start_with_unit and first and not first[2] and (UNIT.fullmatch(first[1]) or re.match(r"[,;|\t]|  ", rest)):
        unit, gap = first[1], rest
    label = " ".join(re.sub(r"""->|[,;|:=>"'{}]""", " ", gap).split()).lstrip("[]() -").rstrip("[( -")
    label = re.sub(r"^[^\[]*\] +", "", label)  # the end of a tag, such as [INFO: App]
    return unit, label if re.search(r"\w", label) else ""


def with_points(lines: list[str], decimal: str | None) -> list[str]:
    """Turn decimal commas into points, if `decimal` says so or if the commas cannot be what parts the values."""
    sample = [re.sub(DATE, "", line) for line in lines[len(lines) // 2 :][:60]]
    is_parted = any(re.search(r"[:=] ?-?\d+,\d|\d,\d+[^\d,]+\d+,\d|\d,\d+ ?[^\d\s,]", line) for line in sample)
    if decimal == "," or (
        not decimal and is_parted and not any(re.search(r"\d\.\d|\d,\d+,-?\d", each) for each in sample)
    ):
        return [re.sub(r"(?<=\d),(?=\d)", ".", line) for line in lines]
    return lines
