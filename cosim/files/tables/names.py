"""Giving each column of a table one name of its own."""

import re
from collections.abc import Sequence
from itertools import pairwise

from cosim.errors import ScenarioError
from cosim.files.tables.cells import CLOCK, DAY, is_date, is_value
from cosim.files.text.decoding import count

_TIME = re.compile(r"time|date|millis|^t\b", re.I)


def settle_names(names: list[str], columns: list[Sequence[str]], separator: str, *, is_padded: bool) -> list[str]:
    """Match `names` to `columns`, less those that are only margins or row names. Changes both, and gives notes.

    `is_padded` says that the header has a cell, if an empty one, over every column.
    """
    notes = []
    if 0 < len(names) < len(columns) and not is_padded:
        _join_dates(columns)
    if 0 < len(names) < len(columns) and not is_padded:
        if separator == "," and _has_split_decimals(columns, len(columns) - len(names)):
            raise ScenarioError(
                f"has {len(columns)} cells under {count(len(names), 'name')}",
                "Name every column, and put quotes around cells that hold the separator, such as decimal commas.",
            )
        if len(names) + 1 == len(columns) and _lacks_first_name(names, columns):
            names.insert(0, "")
        else:
            notes.append(
                f"The header has {count(len(names), 'name')} for {len(columns)} columns, so the names were given "
                "from the left, and the other columns are called by their numbers."
            )
    if names and not names[0] and len(columns) > 1 and _are_row_names(columns[0]):
        notes.append("Skipped the unnamed first column, which holds row names.")
        del names[0], columns[0]
    names += [""] * (len(columns) - len(names))
    while not names[0] and not any(columns[0]):
        del names[0], columns[0]
    taken: set[str] = set()
    for index, name in enumerate(names):
        unique, copy = name or str(index + 1), 1
        while unique in taken:
            copy += 1
            unique = f"{name or index + 1}_{copy}"
        if copy > 1:
            notes.append(f"Column {index + 1} repeats the name {name!r}, so it is called {unique!r}.")
        names[index] = unique
        taken.add(unique)
    return notes


def _join_dates(columns: list[Sequence[str]]) -> None:
    """Undo the split of a date from its time of day, which share a name."""
    for index, (days, clocks) in enumerate(pairwise(columns)):
        if DAY.fullmatch(days[0]) and CLOCK.fullmatch(clocks[0]):
            columns[index : index + 2] = [[f"{day} {clock}" for day, clock in zip(days, clocks, strict=True)]]
            return


def _has_split_decimals(columns: list[Sequence[str]], extra: int) -> bool:
    """Whether the `extra` cells of each row could be what follows decimal commas."""
    if any(re.fullmatch(r"-?\d*\.\d+", cell) for column in columns for cell in column[:100]):
        return False
    pairs = (zip(left[:100], right[:100], strict=True) for left, right in pairwise(columns))
    return sum(all(re.fullmatch(r"-?\d+,\d*", f"{a},{b}") for a, b in pair) for pair in pairs) >= extra


def _lacks_first_name(names: list[str], columns: list[Sequence[str]]) -> bool:
    """Whether a header that is one name short leaves out the first, as those of R do."""
    if _TIME.search(names[0]) and not is_date(columns[1][0]) and not _ascend(columns[1]):
        return False
    return _are_row_names(columns[0]) or is_date(columns[0][0])


def _ascend(cells: Sequence[str]) -> bool:
    try:
        return all(first <= second for first, second in pairwise(float(cell.replace(",", ".")) for cell in cells[:100]))
    except ValueError:
        return False


def _are_row_names(cells: Sequence[str]) -> bool:
    """Whether `cells` number or name the rows, as R and pandas write them."""
    if all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return all(int(first) < int(second) for first, second in pairwise(cells))
    return len(set(cells)) == len(cells) and all(cell and not is_value(cell) for cell in cells[:100])
