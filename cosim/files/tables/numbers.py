"""Cells to numbers, whichever marks the file uses for decimals and thousands."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from cosim.files.tables.cells import NUMBER, QUANTITY, TRUTH, is_missing

_GROUPING = str.maketrans({"−": "-", "d": "e", "D": "e"} | dict.fromkeys(" '\u2019\xa0\u202f"))
_THOUSANDS = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+(?:[^\d{mark}]\d+)?") for mark in ".,"}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER = {".": ",", ",": "."}


class AmbiguousNumberError(ValueError):
    """A number such as 1,234 in a table that does not show which mark is its decimal one."""


def decimal_mark(cells: Iterable[str], separator: str) -> str:
    """The decimal mark of a table, or "" if it is not known or both occur. 0,5 and 1.234,5 show it; 1,234 does not."""
    shown = set()
    has_comma = has_point = False
    for cell in cells:
        if "," not in cell and ("." not in cell or "." in shown):
            continue
        if found := NUMBER.fullmatch(cell) or QUANTITY.fullmatch(cell):
            digits = found.groupdict().get("number", cell).translate(_GROUPING)
            mark = max(".,", key=digits.rfind)
            has_comma |= "," in digits
            has_point |= "." in digits
            if digits.count(mark) == 1 and not _EITHER.fullmatch(digits):
                shown.add(mark)
    if not has_comma:
        return "."
    if not shown and separator == ";" and not has_point:
        return ","  # Semicolons are what spreadsheets write where the comma is taken.
    return shown.pop() if len(shown) == 1 else ""


def could_be_either(cell: str) -> bool:
    """Whether the one mark in `cell` could be for decimals or for thousands."""
    return _EITHER.fullmatch(cell) is not None


def to_number(cell: str, decimal: str) -> float:
    """One cell's number, or NaN if it marks a gap. Raises `ValueError` for anything else."""
    if is_missing(cell):
        return math.nan
    if cell.lower() in TRUTH:
        return TRUTH[cell.lower()]
    if not NUMBER.fullmatch(cell):
        raise ValueError(cell)
    digits = cell.translate(_GROUPING)
    if not decimal:
        if _EITHER.fullmatch(digits):
            raise AmbiguousNumberError(cell)
        last = max(".,", key=digits.rfind)
        decimal = last if digits.count(last) == 1 else _OTHER[last]
    grouping = _OTHER[decimal]
    if grouping in digits:
        if not _THOUSANDS[grouping].fullmatch(digits):
            raise ValueError(cell)
        digits = digits.replace(grouping, "")
    return float(digits.replace(",", "."))


def plain_numbers(cells: Sequence[str], decimal: str) -> NDArray[np.float64] | None:
    """The fast way for a column of nothing but plain numbers and empty cells. None for any other column."""
    joined = "\n".join(cells)
    if "_" in joined or any(mark in joined for mark in ".," if mark != decimal):
        return None
    if decimal == ",":
        cells = joined.replace(",", ".").split("\n")
    try:
        return np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        return None
