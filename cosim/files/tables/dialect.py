"""Splitting delimited text into rows of cells, with the separator found from the text."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from cosim.errors import ScenarioError
from cosim.files.tables.cells import is_number, is_value

MAX_CELLS = 25_000_000
SPACE = " "

COMMENT = re.compile(r"\s*(?:#(?![,;][^,;\s]|N/A|NV\b|VALUE!|DIV/0!|NUM!|REF!)|%|//)[#%/\s]*(.*)")
_QUOTED = re.compile(r'"[^"]*"|\{[^{}]*\}')
_WORD = re.compile(r""""((?:[^"]|"")*+)"|'([^']*+)'(?!\S)|(#.*)|(\{.*\}|\S+)""")


@dataclass
class Grid:
    """The rows that are not blank, with stripped cells, and the line of each."""

    rows: list[list[str]]
    lines: list[int]
    separator: str = ""
    comments: list[list[str]] = field(default_factory=list)
    """The cells of the comments above the rows, of which the last may be a header."""
    notes: list[str] = field(default_factory=list)


def too_many_cells(path: Path) -> ScenarioError:
    return ScenarioError(
        f"the table has more than the limit of {MAX_CELLS:,} cells", "Keep only the part that you need.", file=path
    )


def split_text(text: str, path: Path, *, single_column: bool = True) -> Grid:
    """Split `text` into cells. `single_column` says whether the table may have just one."""
    if text.count("\n") > MAX_CELLS:
        raise too_many_cells(path)
    kept: list[str] = []
    numbers: list[int] = []
    comments: deque[str] = deque(maxlen=100)
    separator = ""
    for number, line in enumerate(text.split("\n"), 1):
        if not line or line.isspace():
            continue
        if found := COMMENT.match(line):
            if not kept and found[1]:
                comments.append(found[1])
        elif not kept and (stated := re.fullmatch(r'"?sep=(.)"?\s*', line, re.I)):
            separator = stated[1]
        else:
            kept.append(line)
            numbers.append(number)
    separator = separator or _find_separator(kept, single_column)
    if text.count(separator) + len(kept) > MAX_CELLS * (3 if separator == SPACE else 1):
        raise too_many_cells(path)
    grid = Grid([], [], separator, [_split_line(comment, separator) for comment in comments])
    for number, row in _rows(kept, numbers, separator, path):
        if any(row):
            grid.rows.append(row)
            grid.lines.append(number)
    return grid


def _rows(lines: list[str], numbers: list[int], separator: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    if separator == SPACE:
        yield from zip(numbers, map(_split_words, lines), strict=True)
        return
    remark = re.compile(rf'\s#\s[^"{re.escape(separator)}]*$')
    bare = (remark.sub("", line) if "#" in line else line for line in lines)
    reader = csv.reader((line + "\n" for line in bare), delimiter=separator, skipinitialspace=True)
    done = 0
    try:
        for row in reader:
            # A quoted cell may hold line ends, but one that swallows whole rows has lost its closing quote.
            if reader.line_num > done + 1 or (row and row[-1].endswith("\n")):
                if lines[reader.line_num - 1].count('"') % 2 == 0 or reader.line_num == done + 1:
                    raise csv.Error
                row = [" ".join(cell.split()) for cell in row]
            yield numbers[done], list(map(str.strip, row))
            done = reader.line_num
    except csv.Error:
        raise ScenarioError(
            f"line {numbers[done]} has a quote that is never closed, or a huge cell: {lines[done][:60]!r}",
            "Close the quote or remove it.",
            file=path,
        ) from None


def _split_words(line: str) -> list[str]:
    if ":" in line:
        line = re.sub(r"(?<=:\d\d)([.,]\d+)? (?=[AaPp][Mm]\b)", r"\1", line)  # Keep "2:30 PM" in one cell.
    if not ('"' in line or "#" in line or "{" in line or "'" in line):
        return line.split()
    cells: list[str] = []
    for double, single, remark, word in _WORD.findall(line):
        if remark.startswith("#N/A"):
            return [*cells, "", *_split_words(remark[4:])]
        if not remark:
            cells.append(double.replace('""', '"').strip() or single or word)
    return cells


def _split_line(line: str, separator: str) -> list[str]:
    if separator == SPACE:
        return _split_words(line[:100_000])
    return [cell.strip() for cell in next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))]


def _find_separator(lines: list[str], single_column: bool) -> str:
    """Judge by lines from the second half, which titles and headers do not reach."""
    filled = [line for line in lines[:400] if line.strip(",;\t ")]
    sample = [line[:4000] for line in filled[len(filled) // 2 :][:30]]
    bare = [_QUOTED.sub("x", line) for line in sample]
    outer = [_QUOTED.sub("x", line[:4000]) for line in filled[:1] + filled[-1:]] or [""]
    present = [
        mark
        for mark in "\t;|,"
        if 2 * sum(mark in line for line in bare) > len(bare) or all(mark in line for line in outer)
    ]
    if not present:
        # One column of dates or words has spaces, but they separate nothing.
        is_column = all(is_value(line.strip()) and not is_number(line.replace(" ", "")) for line in bare)
        return "\t" if single_column and is_column else SPACE
    cells = {mark: [cell for line in sample for cell in _split_line(line, mark) if cell] for mark in [*present, SPACE]}
    values = {mark: sum(map(is_value, found)) for mark, found in cells.items()}
    mark = present[0]
    if not values[mark] and values.get(",") and mark not in filled[0] and "," in filled[0]:
        mark = ","
    if mark == "\t" and _tabs_are_spaces(filled[0], bare, cells[mark]):
        return SPACE
    if mark != ",":
        return mark
    spaced = [line.split() for line in bare]
    is_clean = values[mark] == len(cells[mark])
    if not is_clean and _commas_are_decimal(filled[0], spaced):
        return SPACE
    ends_in_number = all(len(row) > 2 and is_number(row[-1]) for row in spaced)
    if not values[mark] and ends_in_number and any("," in row[0] for row in spaced):
        return SPACE  # The commas are inside names, such as "Perth,+Australia".
    if single_column and "," not in filled[0] and not is_value(filled[0].strip()):
        rest = [line.strip() for line in filled[1:]]
        if all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in rest):
            return ";"  # One name stands over numbers with decimal commas.
    return mark


def _tabs_are_spaces(first: str, lines: list[str], cells: list[str]) -> bool:
    """Whether tabs are mixed with spaces, or repeated to line columns up."""
    widths = {len(line.split()) for line in lines}
    is_ragged = len({line.rstrip().count("\t") for line in [first, *lines] if "\t" in line.rstrip()}) > 1
    if is_ragged and len(widths) == 1 and not any(" " in cell for cell in cells) and len(first.split()) in widths:
        return True
    return any(" " in cell and all(map(is_number, cell.split())) and not is_number(cell) for cell in cells)


def _commas_are_decimal(first: str, rows: list[list[str]]) -> bool:
    """Whether `rows` are like "1,5 2,5" or "a b 0,9", and not under a header with commas."""
    if "," in first and not re.search(r"\d,\d|, ", first):
        return False
    return all(len(row) > 1 and all(is_number(cell) for cell in row if "," in cell) for row in rows)
