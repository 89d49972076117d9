"""The one table reader, for edge lists, positions, traces, matrices and logs."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, compress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cosim.errors import ScenarioError, suggest
from cosim.files.tables.cells import QUANTITY, is_missing, is_number, is_value, split_unit, words
from cosim.files.tables.dialect import MAX_CELLS, SPACE, Grid, split_text, too_many_cells
from cosim.files.tables.header import IsHeader, extent, find_header
from cosim.files.tables.names import settle_names
from cosim.files.tables.numbers import AmbiguousNumberError, could_be_either, decimal_mark, plain_numbers, to_number
from cosim.files.tables.xlsx import is_workbook, split_workbook
from cosim.files.text.decoding import count, decode, read_bytes

_SUMMARY = re.compile(r"(?:grand )?(?:totals?|summe|average):?", re.I)


@dataclass
class Table:
    """Columns of text cells, all of one length. Those without a heading are named "1", "2" and so on."""

    path: Path
    names: list[str]
    columns: list[Sequence[str]]
    lines: list[int]
    has_header: bool
    separator: str
    notes: list[str]
    short_lines: list[int]
    """The lines that have fewer cells than the table has columns."""
    stated_decimal: str | None = None
    preamble: list[list[str]] = field(default_factory=list)
    """The cells of the comments and titles above the header."""
    aliases: dict[str, str] = field(default_factory=dict)
    """Further names that columns answer to, and their own."""

    @cached_property
    def decimal(self) -> str:
        """The decimal mark, or "" if the table does not show one."""
        if self.stated_decimal:
            return self.stated_decimal
        if not any("," in "".join(column) for column in self.columns):
            return "."
        return decimal_mark(chain.from_iterable(self.columns), self.separator)

    def error(self, row: int, problem: str, mend: str, key: str = "") -> ScenarioError:
        return ScenarioError(f"line {self.lines[row]} {problem}", mend, key=key, file=self.path)

    def drop(self, unwanted: Sequence[bool], why: str) -> None:
        """Skip the rows that `unwanted` marks, with a note."""
        if any(unwanted):
            first = next(compress(self.lines, unwanted))
            self.notes.append(f"Skipped {count(sum(unwanted), 'row')} {why}, first on line {first}.")
            kept = [not each for each in unwanted]
            self.columns = [list(compress(column, kept)) for column in self.columns]
            self.lines = list(compress(self.lines, kept))

    def number(self, row: int, column: int, cell: str) -> float:
        """The number that `cell` spells, or NaN for a gap. Its place is for messages."""
        is_guessed = self.decimal not in cell and not self.stated_decimal and could_be_either(cell)
        if is_guessed and not any("for thousands" in note for note in self.notes):
            self.notes.append(
                f"Took the mark in {cell!r} on line {self.lines[row]} for thousands, as other numbers show."
            )
        try:
            return to_number(cell, self.decimal)
        except ValueError as error:
            found = f"has {self.columns[column][row][:40]!r} in column {self.names[column]!r}"
            if isinstance(error, AmbiguousNumberError):
                mend = "Use one decimal mark and no thousands marks, or for a recording set decimal to '.' or ','."
                raise self.error(
                    row, f"{found}, whose mark may be for decimals or thousands", mend, "decimal"
                ) from None
            mend = f"Correct it. If it marks a gap in a recording, set missing = {self.columns[column][row][:40]!r}."
            raise self.error(row, f"{found}, which is not a number", mend) from None

    def numbers(self, column: int, missing: Collection[str] = ()) -> NDArray[np.float64]:
        """A column's numbers, with NaN for gaps and for the words in `missing`, given in lower case."""
        cells = self.columns[column]
        if missing:
            cells = ["" if cell.lower() in missing else cell for cell in cells]
        if (values := plain_numbers(cells, self.decimal)) is not None:
            return values
        if unit := self.unit(column):
            cells = [cell.removesuffix(unit).rstrip() for cell in cells]
        return np.array([self.number(row, column, cell) for row, cell in enumerate(cells)])

    def unit(self, column: int) -> str:
        """The unit that follows every number of a column, as in "21.5 °C", or ""."""
        units = set()
        for cell in self.columns[column]:
            if found := QUANTITY.fullmatch(cell):
                units.add(found["unit"])
            elif is_number(cell):
                return ""
        return units.pop() if len(units) == 1 else ""

    def sample(self, column: int) -> list[str]:
        """Up to 100 or so of a column's cells that are not gaps, spread over its length."""
        cells = self.columns[column]
        spread = [cell for cell in cells[:: len(cells) // 100 + 1] if not is_missing(cell)]
        return spread or [cell for cell in cells if not is_missing(cell)][:100]


def find_column(name: str, names: Sequence[str]) -> int:
    """The index of a column named in any letter case, with or without its bracketed unit."""

    def fold(text: str) -> str:
        return " ".join(text.casefold().replace("_", " ").split())

    for matches in (
        [index for index, other in enumerate(names) if other == name],
        [index for index, other in enumerate(names) if fold(other) == fold(name)],
        [
            index
            for index, other in enumerate(names)
            if fold(re.sub(r"\s*[(\[][^()\[\]]*[)\]]", "", other)) == fold(name)
        ],
        [index for index, other in enumerate(names) if fold(other) == fold(split_unit(name)[0])],
        [index for index, other in enumerate(names) if words(other) == words(name) != []],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            choices = " and ".join(repr(names[index]) for index in matches[:4])
            raise ScenarioError(f"{name!r} fits the columns {choices}", "Give the whole name.")
    raise ScenarioError(f"there is no column {name!r}", suggest(name, names))


def read_grid(path: Path, data: bytes, *, single_column: bool = True) -> Grid:
    """Split a file's `data`, text or a workbook, into cells."""
    if is_workbook(data):
        return split_workbook(data, path)
    return split_text(decode(data, path), path, single_column=single_column)


def read_table(path: Path) -> Table:
    """A table from delimited text or a workbook."""
    return make_table(read_grid(path, read_bytes(path)), path)


def make_table(grid: Grid, path: Path, *, is_header: IsHeader | None = None, labels: int = 0) -> Table:
    """Find the header of `grid` and arrange the rest in columns.

    The first `labels` columns name nodes. Rows of such a table may leave out their last cells.
    """
    header = find_header(grid, is_header, labels) if grid.rows else None
    if header is None or header.start == len(grid.rows):
        raise ScenarioError("the file holds no rows of data", "Check that it is the right file.", file=path)
    notes = list(grid.notes)
    if header.first:
        title = " ".join(grid.rows[0]).strip()[:60]
        notes.append(f"Skipped {count(header.first, 'line')} above the table, starting with {title!r}.")
    rows, lines = grid.rows[header.start :], grid.lines[header.start :]
    if (heading := grid.rows[header.first : header.start]) and heading[0] in rows:
        kept = [index for index, row in enumerate(rows) if row not in heading] or [0]
        notes.append(f"Skipped {count(len(rows) - len(kept), 'line')} that repeated the header.")
        rows, lines = [rows[index] for index in kept], [lines[index] for index in kept]
    if len(rows) > 2 and _SUMMARY.fullmatch(rows[-1][0]) and all(row[0] != rows[-1][0] for row in rows[:-1]):
        notes.append(f"Skipped line {lines[-1]}, the row called {rows[-1][0]!r}.")
        rows, lines = rows[:-1], lines[:-1]
    names = header.names[: extent(header.names)]
    width = _width(rows, lines, names, labels > 0, path)
    # A last column of remarks may be left out where there are none.
    lasts = [row[width - 1] for row in rows if len(row) >= width]
    longest = width if grid.separator == SPACE or any(map(is_value, lasts)) else width - 1
    short = [line for row, line in zip(rows, lines, strict=True) if len(row) < longest and grid.separator]
    padded = (row if len(row) == width else (row + [""] * width)[:width] for row in rows)
    columns: list[Sequence[str]] = list(zip(*padded, strict=True))
    table = Table(path, names, columns, lines, bool(names), grid.separator, notes, short)
    table.preamble = grid.comments + grid.rows[: header.first]
    try:
        notes += settle_names(names, columns, grid.separator, is_padded=len(header.names) >= width)
    except ScenarioError as error:
        raise table.error(0, error.problem, error.mend) from None
    return table


def _width(rows: list[list[str]], lines: list[int], names: list[str], ragged: bool, path: Path) -> int:
    lengths = list(map(extent, rows))
    usual = Counter(lengths).most_common(1)[0][0]
    width = max(len(names), usual)
    # The last column may be mostly empty, where its cells are still there or nothing says how many there are.
    if (not names and (ragged or len(set(map(len, rows))) == 1)) or min(map(len, rows)) > width == len(names) + 1:
        width = max(lengths)
    expected = len(names) if ragged and names and width > len(names) + 1 else width
    if max(lengths) > expected:
        row = next(index for index, length in enumerate(lengths) if length > expected)
        raise ScenarioError(
            f"line {lines[row]} has {lengths[row]} cells, where the table has {count(expected, 'column')}",
            "Put quotes around cells that hold the separator, such as decimal commas, and name every column.",
            file=path,
        )
    if width * len(rows) > MAX_CELLS:
        raise too_many_cells(path)
    return width


def read_numbers(path: Path) -> NDArray[np.float64]:
    """A table of nothing but finite numbers, under an optional header. Shape (rows, columns)."""
    table = read_table(path)
    values = np.column_stack([table.numbers(column) for column in range(len(table.columns))])
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        cell = table.columns[column][row]
        found = f"has {cell!r}" if cell else "has nothing"
        raise table.error(row, f"{found} in column {table.names[column]!r}", "Write a finite number in every cell.")
    return values
