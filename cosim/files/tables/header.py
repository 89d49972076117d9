"""Finding where a table's titles end, which rows name its columns, and where its data starts."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from cosim.files.tables.cells import UNIT, is_missing, is_names, is_value, split_unit
from cosim.files.tables.dialect import SPACE, Grid
from cosim.files.text.units import unit_factor

IsHeader = Callable[[list[str]], bool]

_SEARCHED_ROWS = 200


@dataclass(frozen=True)
class Header:
    names: list[str]
    """Empty if the table has no header."""
    first: int
    """The row at which the header starts. Those above are titles."""
    start: int
    """The row at which the data starts."""


def extent(row: list[str]) -> int:
    """The length of `row` without its empty last cells."""
    length = len(row)
    while length and not row[length - 1]:
        length -= 1
    return length


def find_header(grid: Grid, is_header: IsHeader | None, labels: int) -> Header:
    """`is_header` recognizes a header by its words, which is the only way in a table of nothing but names.

    The first `labels` columns hold names of nodes, which say nothing by being numbers or not.
    """
    rows = grid.rows[:_SEARCHED_ROWS]
    if grid.separator == SPACE:
        rows = [_attach_units(row) for row in rows]
    for index, row in enumerate(rows):
        # Nodes may be called "source" and "target" too, but then other rows name them.
        if (
            is_header
            and is_header(row)
            and not any(other != row and {*other[:2]} & {*row[:2]} - {""} for other in rows)
        ):
            if index + 2 < len(rows) and _is_units_row(rows[index + 1], rows[index + 2]):
                return Header(_with_units(row, rows[index + 1]), index, index + 2)
            return Header(row, index, index + 1)
    body = rows[len(rows) // 2 :] if labels else _body(rows)
    width = Counter(map(extent, reversed(body))).most_common(1)[0][0]
    numeric = [column for column in range(labels, min(width, 200)) if _is_numeric(body, column)]
    start = _labelled_start(rows, numeric, width, labels) if labels else _data_start(rows, numeric, width)
    if not start:
        return Header(_commented_names(grid, is_header, width), 0, 0)
    start = start if labels or grid.separator == SPACE else _first_section(rows, start)
    lower = rows[start - 1]
    if start > 2 and grid.separator != SPACE and _has_qualifiers(rows[start - 3], rows[start - 2], lower, width):
        # Of the units, only those of time bear on how the table is read.
        units = [unit if unit_factor(unit.strip("()[]"), "time") else "" for unit in rows[start - 2]]
        return Header(_with_units(rows[start - 3], units), start - 3, start)
    if start > 1 and grid.lines[start - 2] + 1 == grid.lines[start - 1]:
        upper = rows[start - 2]
        if (
            _is_units(lower)
            and lower[0].lower() != "t"
            and extent(upper) >= extent(lower)
            and all(upper[1 : extent(lower)])
        ):
            return Header(_with_units(upper, lower), start - 2, start)
        if grid.separator != SPACE and _has_groups(upper, lower):
            return Header(_with_groups(upper, lower), start - 2, start)
    if _is_title(lower, width, grid.separator):
        return Header([], start, start)
    return Header(lower, start - 1, start)


def is_like(row: list[str], names: list[str]) -> bool:
    """Whether `row` is a header with at least half of `names`."""
    known = set(names) - {""}
    return not known.isdisjoint(row) and 2 * len(known.intersection(row)) >= len(known) and is_names(row)


def _first_section(rows: list[list[str]], start: int) -> int:
    """Where the data starts, if a narrower table of the same kind comes before that at `start`."""
    for index, row in enumerate(rows[: max(start - 3, 0)]):
        below = rows[index + 1 : index + 3]
        if is_like(row, rows[start - 1]) and all(len(each) == len(row) > 1 and not is_names(each) for each in below):
            return index + 1
    return start


def _body(rows: list[list[str]]) -> list[list[str]]:
    """The second half of the rows, less the end of a long preamble."""
    body = rows[len(rows) // 2 :]
    for index in range(len(body) - 3, -1, -1):
        if is_names(body[index]):
            below = body[index + 1 :]
            if all(extent(row) <= extent(body[index]) and not is_names(row) for row in below):
                return below
    return body


def _commented_names(grid: Grid, is_header: IsHeader | None, width: int) -> list[str]:
    """The last comment if it names the columns, or the last two if they are names over units."""
    upper, lower = map(_attach_units, [[], [], *grid.comments][-2:])
    if is_header:
        return lower if is_header(lower) else []
    if not lower or len(lower) not in (width, len(grid.rows[0])) or is_value(lower[0]):
        return []
    is_over_units = len(upper) == len(lower) and is_names(upper) and _is_units(lower) and lower[0].lower() != "t"
    return _with_units(upper, lower) if is_over_units else lower


def _has_qualifiers(names: list[str], units: list[str], lower: list[str], width: int) -> bool:
    """Whether these are names, over their units, over a row that cannot be names, such as ",,Avg,Avg"."""
    names, lower = names[: extent(names)], lower[: extent(lower)]
    is_complete = len(names) == width == len(set(names) - {""}) and is_names(names)
    return is_complete and extent(units) <= width and (not lower[0] or len(set(lower)) < len(lower))


def _is_numeric(rows: list[list[str]], column: int) -> bool:
    cells = [row[column] for row in rows if column < len(row) and not is_missing(row[column])]
    return 2 * sum(map(is_value, cells)) >= len(cells) > 0


def _tally(row: list[str], numeric: list[int]) -> tuple[int, int]:
    """How many of a row's cells in the `numeric` columns are filled, and how many of those with text."""
    cells = [row[column] for column in numeric if column < len(row) and row[column]]
    return len(cells), sum(not is_value(cell) and not is_missing(cell) for cell in cells)


def _data_start(rows: list[list[str]], numeric: list[int], width: int) -> int:
    body = _body(rows)
    starts_with_text = 2 * sum(is_names(row[:1]) for row in body) > len(body)
    for index, row in enumerate(rows):
        filled, text = _tally(row, numeric)
        if not index and row == ["", *map(str, range(width - 1))]:
            continue  # The header of a pandas table with unnamed columns.
        if not starts_with_text and _is_setting(rows, index, width):
            continue
        if filled and not text and not _has_header_below(rows, index, width):
            return index
        # A row with a slip in it is still data, and is reported as such later.
        above = rows[index - 1][:width] if index else []
        is_under_names = len(above) == width and all(above) and not any(map(is_value, above))
        if text == 1 and extent(row) == width and (is_value(row[0]) or (is_under_names and filled > 1)):
            return index
    return 0


def _labelled_start(rows: list[list[str]], numeric: list[int], width: int, labels: int) -> int:
    uses = Counter(cell for row in set(map(tuple, rows)) for cell in set(row[:labels]) if cell)
    for index, row in enumerate(rows):
        filled, text = _tally(row, numeric)
        length = extent(row)
        if length < 2 or not all(is_value(cell) or cell.startswith("{") for cell in row[width:length]):
            continue
        if any(uses[cell] > 1 for cell in row[:labels]) or (
            filled > text and not _has_header_below(rows, index, width)
        ):
            return index
        below = [cell for other in rows[index + 1 :] for cell in other[:labels]]
        is_over_numbers = len(below) > labels and all(map(is_value, below)) and not any(map(is_value, row))
        if not text and length >= width and not is_over_numbers:
            return index
    return 0


def _has_header_below(rows: list[list[str]], index: int, width: int) -> bool:
    """Whether a short row, such as a lone date, is a title above a row of names."""
    if extent(rows[index]) >= width:
        return False
    full = next((row for row in rows[index + 1 :] if extent(row) >= width), None)
    return full is not None and not any(map(is_value, full))


def _is_setting(rows: list[list[str]], index: int, width: int) -> bool:
    """Whether a row such as "Samples,60,60" starts with a word, and has a row of names below it."""
    below = (row for row in rows[index + 1 :] if extent(row) >= width and is_names(row))
    return is_names(rows[index][:1]) and next(below, None) is not None


def _is_title(row: list[str], width: int, separator: str) -> bool:
    if separator == SPACE and len(row) not in (width - 1, width):
        return not (len(row) < width and " ".join(row[:2]).lower() in ("date time", "year month"))
    return width > 1 and extent(row) == 1


def _is_units(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    return 3 * sum(UNIT.fullmatch(cell) is not None for cell in filled) >= 2 * len(filled) > 0 and (
        not any(map(is_value, filled))
    )


def _is_units_row(row: list[str], below: list[str]) -> bool:
    """Whether `row` has units, and no values, where the row below it has values."""
    above = [cell for cell, value in zip(row, below, strict=False) if is_value(value)]
    has_none = "-" in above and set(row) <= {"", "-"}
    return has_none or (_is_units([cell for cell in above if cell != "-"]) and not any(map(is_value, row)))


def _has_groups(upper: list[str], lower: list[str]) -> bool:
    names = lower[: extent(lower)]
    if extent(upper) > len(names) + 1 or extent(upper) < 2:
        return False
    return "" in names or len(set(names)) < len(names) or "" in upper[: extent(upper)]


def _attach_units(row: list[str]) -> list[str]:
    """Undo the split of "time (s)" at its space."""
    cells: list[str] = []
    for cell in row:
        if cells and cell[:1] in ("(", "[") and cell[-1:] in (")", "]"):
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
    return cells


def _with_units(names: list[str], units: list[str]) -> list[str]:
    bare = [unit.strip("()[]") for unit in units] + [""] * len(names)
    pairs = zip(names, bare, strict=False)
    return [name if unit in ("", "-") or split_unit(name)[1] else f"{name} ({unit})" for name, unit in pairs]


def _with_groups(upper: list[str], lower: list[str]) -> list[str]:
    """A name in the upper row spans the columns up to the next one, as a merged cell does."""
    names = []
    group = ""
    for column in range(max(extent(upper), extent(lower))):
        above, below = (row[column] if column < len(row) else "" for row in (upper, lower))
        group = above or group
        names.append(f"{group} {below}".strip() if below else above)
        group = group if below else ""
    return names
