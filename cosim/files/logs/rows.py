"""A log's table, without the messages and further headers that a logger writes between its rows."""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from cosim.files.logs.printed import is_printed, read_printed
from cosim.files.logs.timelines import is_named_time
from cosim.files.tables.cells import is_date, is_missing, is_value
from cosim.files.tables.dialect import MAX_CELLS, Grid, split_text, too_many_cells
from cosim.files.tables.header import Header, extent, find_header, is_like
from cosim.files.tables.table import Table, make_table
from cosim.files.tables.xlsx import is_workbook, split_workbook
from cosim.files.text.decoding import count, decode, read_bytes


def read_log_table(path: Path, marks: Collection[str], decimal: str | None) -> Table:
    """`marks` are further words for a gap, in lower case, which make no row a message."""
    data, is_cut = read_bytes(path), False
    if is_workbook(data):
        grid = split_workbook(data, path)
    else:
        text = decode(data, path)
        grid, is_cut = split_text(text, path), not text.endswith("\n")
        if is_printed(grid) and (table := read_printed(text, grid, path, decimal)):
            return table
    if grid.rows:
        header = find_header(grid, None, 0)
        _join_sections(grid, header, path)
        _drop_messages(grid, header, marks)
        _drop_cut_rows(grid, header, is_cut)
    table = make_table(grid, path)
    table.stated_decimal = decimal
    _stack_blocks(table)
    return table


def _stack_blocks(table: Table) -> None:
    """Where the time column comes again with other times, give the columns after each one rows of their own."""
    name = table.names[0]
    starts = [index for index, other in enumerate(table.names) if re.fullmatch(rf"{re.escape(name)}(_\d+)?", other)]
    is_repeated = any(f"repeats the name {name!r}" in note for note in table.notes)
    if not (is_repeated and is_named_time(name, True)) or all(
        table.columns[each] == table.columns[0] for each in starts
    ):
        return
    if len(starts) * len(table.lines) * len(table.names) > MAX_CELLS:
        raise too_many_cells(table.path)
    rows = [(start, row) for start in starts for row, cell in enumerate(table.columns[start]) if cell]
    owners = {index: starts[bisect(starts, index) - 1] for index in range(len(table.names)) if index not in starts}
    table.notes.append(f"Each of the {len(starts)} columns called {name!r} gives the times of those after it.")
    table.lines = [table.lines[row] for _, row in rows]
    table.names = [name, *(table.names[index] for index in owners)]
    table.columns = [
        [table.columns[start][row] for start, row in rows],
        *([table.columns[each][row] if start == owners[each] else "" for start, row in rows] for each in owners),
    ]


def _drop(grid: Grid, rows: Collection[int]) -> None:
    grid.lines = [line for index, line in enumerate(grid.lines) if index not in rows]
    grid.rows = [row for index, row in enumerate(grid.rows) if index not in rows]


def _join_sections(grid: Grid, header: Header, path: Path) -> None:
    """Where a later header has other names or another order, put the rows below it under the first, by name."""
    names = header.names[: extent(header.names)]
    if header.start != header.first + 1 or len(set(names)) < len(names):
        return
    known, heading = set(names) - {""}, grid.rows[header.first]
    below = enumerate(grid.rows[header.start :], header.start)
    starts = {index for index, row in below if not known.isdisjoint(row) and is_like(row, names)}
    if all(grid.rows[index] == heading for index in starts):
        return
    names = list(dict.fromkeys([*names, *(name for index in sorted(starts) for name in grid.rows[index] if name)]))
    if len(names) * len(grid.rows) > MAX_CELLS:
        raise too_many_cells(path)
    for index in range(header.first, len(grid.rows)):
        row = grid.rows[index]
        if index in starts:
            heading = row
        elif extent(row) <= len(heading):
            cells = dict(zip(heading, row, strict=False))
            grid.rows[index] = [cells.get(name, "") for name in names]
    grid.rows[header.first] = names
    grid.notes.append(f"Joined {len(starts) + 1} tables by the names of their columns.")
    _drop(grid, starts)


def _drop_messages(grid: Grid, header: Header, marks: Collection[str]) -> None:
    """Skip what repeats the lines above the table, and lines of words such as "Sensor not found"."""
    sample = grid.rows[header.start :: len(grid.rows) // 100 + 1]
    if len(sample) < 3:
        return
    width = Counter(map(len, sample)).most_common(1)[0][0]
    sample = [row for row in sample if len(row) == width]
    numeric = [
        column
        for column in range(min(width, 20))
        if 2 * sum(is_value(row[column]) and not is_date(row[column]) for row in sample) > len(sample)
    ]
    heading = grid.rows[header.first : header.start]
    settings = {row[0] for row in grid.rows[: header.first] if row[0] and not is_value(row[0])}
    if any(2 * times > len(sample) for cell, times in Counter(row[0] for row in sample).items() if cell in settings):
        settings = set()

    def is_word(cell: str) -> bool:
        return not (cell.replace(".", "").isdigit() or is_missing(cell) or is_value(cell) or cell.lower() in marks)

    def is_message(row: list[str]) -> bool:
        if row[0] in settings:
            return True
        if len(row) == width:
            cells = [row[column] for column in numeric] if numeric and is_word(row[numeric[0]]) else []
            return len(set(cells)) > 1 and all(map(is_word, cells)) and row not in heading
        texts = [cell for cell in row if cell and not is_date(cell)]
        is_wordy = 2 * sum(map(is_word, texts)) > len(texts)
        has_number = bool(numeric) and numeric[0] < len(row) and not is_word(row[numeric[0]]) and not is_word(row[0])
        return is_wordy and not has_number and row not in heading

    found = {index for index in range(header.start, len(grid.rows)) if is_message(grid.rows[index])}
    if found and numeric and 2 * len(found) < len(grid.rows):
        first = min(found)
        grid.notes.append(
            f"Skipped {count(len(found), 'line')} of text among the rows, "
            f"first on line {grid.lines[first]}: {' '.join(grid.rows[first]).strip()[:60]!r}."
        )
        _drop(grid, found)


def _drop_cut_rows(grid: Grid, header: Header, ends_in_mid_line: bool) -> None:
    """A capture may start and end in the middle of a line, whose cells are then in the wrong place or cut short."""
    lengths = [len(row) for row in grid.rows[header.start :]]
    if len(lengths) < 10 or not grid.separator:
        return
    full = min(lengths[1:-1])
    ends = [header.start] * (lengths[0] < full and not header.names)
    ends += [len(grid.rows) - 1] * (lengths[-1] < full and ends_in_mid_line)
    grid.notes += [f"Skipped line {grid.lines[index]}, which is cut short." for index in ends]
    _drop(grid, ends)
