"""Edge lists: a table with a row for each link."""

import ast
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cosim.errors import ScenarioError, suggest
from cosim.files.graphs.graph import Listing
from cosim.files.graphs.links import DIMENSIONS, role_of
from cosim.files.tables.cells import QUANTITY, identifiers, is_missing, is_number, split_unit
from cosim.files.tables.dialect import SPACE, Grid
from cosim.files.tables.table import Table, make_table
from cosim.files.text.decoding import count, some
from cosim.files.text.units import unit_factor

_SKIP = ("", "ignore")
_HOW = 'columns = ["from", "to", "delivery"], or "delay (ms)", "loss", "bitrate" or "channel"'


def edge_table(grid: Grid, path: Path) -> Table:
    if grid.separator == SPACE:
        grid.rows = [_attach_units(row) for row in grid.rows]
    return make_table(grid, path, is_header=_is_header, labels=2)


def names_links(table: Table) -> bool:
    """Whether the header has both ends of a link, or what only a link has."""
    roles = {role_of(name)[0] for name in table.names}
    return {"from", "to"} <= roles or not roles.isdisjoint(DIMENSIONS)


def list_edges(table: Table, columns: Sequence[str] | None) -> Listing:
    if len(table.columns) < 2:
        problem = f"has only {table.columns[0][0][:40]!r}, where a link needs two nodes"
        raise table.error(0, problem, "Give an edge list, or GraphML, GML, node-link JSON, Cooja or K7.")
    listing = Listing(notes=table.notes)
    headings = _stated_headings(table, columns) if columns is not None else _own_headings(table)
    roles = [role_of(heading)[0] for heading in headings]
    for role in roles:
        if role and roles.count(role) > 1:
            raise ScenarioError(f"two columns give the {role!r} of a link", 'Call one "ignore".', key="columns")
    ends = identifiers([*table.columns[roles.index("from")], *table.columns[roles.index("to")]])
    unmeasured = _unmeasured_rows(table, roles)
    for row, cells in enumerate(zip(*table.columns, strict=True)):
        source, target = ends[row], ends[len(table.lines) + row]
        if not source or not target:
            raise table.error(row, f"has only one end of a link: {' '.join(cells).strip()[:60]!r}", "Name two nodes.")
        listing.nodes.setdefault(source, {})
        listing.nodes.setdefault(target, {})
        attributes: dict[str, Any] = {}
        for column, (heading, role, cell) in enumerate(zip(headings, roles, cells, strict=True)):
            if cell.startswith("{") and role not in ("from", "to"):
                attributes |= _dictionary(table, row, cell)
            elif role in DIMENSIONS:
                attributes[heading] = _quantity(table, row, column)
            elif role == "channel":
                attributes[heading] = cell
        if row not in unmeasured:
            listing.add_link(source, target, attributes, f"line {table.lines[row]}")
    return listing


def _is_header(row: list[str]) -> bool:
    roles = [role_of(cell)[0] for cell in row[:50]]
    has_ends = "from" in roles and "to" in roles and not any(map(is_number, row))
    return has_ends or any(role in DIMENSIONS for role in roles[2:])


def _attach_units(row: list[str]) -> list[str]:
    """Undo the split of "5 ms" at its space."""
    cells = row[:3]
    for cell in row[3:]:
        if is_number(cells[-1]) and any(unit_factor(cell, kind) for kind in DIMENSIONS.values() if not is_number(cell)):
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
    return cells


def _stated_headings(table: Table, columns: Sequence[str]) -> list[str]:
    width = len(table.columns)
    for name in columns:
        if name.strip().lower() not in _SKIP and not role_of(name)[0]:
            mend = suggest(name, ["from", "to", *DIMENSIONS, "channel", "ignore"])
            raise ScenarioError(f"{name!r} is not a column of an edge list", mend, key="columns")
    if not {"from", "to"} <= {role_of(name)[0] for name in columns}:
        raise ScenarioError(f"{list(columns)} lacks an end of the link", 'Include "from" and "to".', key="columns")
    if len(columns) > width:
        raise ScenarioError(f"{len(columns)} columns are named, but the file has {width}", "Name fewer.", key="columns")
    if len(columns) < width:
        table.notes.append(f"Skipped the last {count(width - len(columns), 'column')}, which columns does not name.")
    headings = [*columns, *[""] * (width - len(columns))]
    for index, (heading, own) in enumerate(zip(headings, table.names, strict=True)):
        role, unit = role_of(heading)
        own_unit = role_of(own)[1] or split_unit(own)[1] or re.sub(r"^[^ _]*$|.*[ _]", "", own)
        if role in DIMENSIONS and not unit and unit_factor(own_unit, DIMENSIONS[role]):
            headings[index] = f"{role} ({own_unit})"
    return headings


def _own_headings(table: Table) -> list[str]:
    headings = [name if role_of(name)[0] else "" for name in table.names]
    if not {"from", "to"} <= {role_of(name)[0] for name in headings}:
        if any(role_of(name)[0] in (*DIMENSIONS, "channel") for name in headings[:2]):
            problem = f"the header {some(table.names)} does not name both ends of a link"
            raise ScenarioError(problem, 'Call them "from" and "to", in the file or in columns.', key="columns")
        headings[:2] = ["from", "to"]
        if table.has_header:
            table.notes.append(f"Took the columns {some(table.names[:2])} as the two ends of each link.")
    if not table.has_header and len(headings) == 3 and "latencies.intra" in table.path.name.lower():
        headings[2] = "delay (ms)"
        table.notes.append("Read the third column as latencies in ms, as in Rocketfuel's files of this name.")
    unused = [
        name
        for name, heading, cells in zip(table.names, headings, table.columns, strict=True)
        if not heading and any(cell and not cell.startswith("{") for cell in cells)
    ]
    if unused:
        table.notes.append(f"Did not use column {some(unused)}. To use a column, say what it is, as in {_HOW}.")
    return headings


def _unmeasured_rows(table: Table, roles: list[str]) -> set[int]:
    """Note the gaps in each column, and give the rows to skip.

    In a table of measurements, which lists dead links too, a row without a ratio is no evidence of a link.
    """
    skipped = set()
    for role, cells in zip(roles, table.columns, strict=True):
        if role not in DIMENSIONS or not (empty := [row for row, cell in enumerate(cells) if is_missing(cell)]):
            continue
        lacking, own = ("delivery ratio", "loss") if role == "delivery" else (role, role)
        what = f"{count(len(empty), 'link')} without a {lacking}, first on line {table.lines[empty[0]]}"
        lists_dead_links = role == "delivery" and any(cell and not cell.strip("0.,") for cell in cells)
        if lists_dead_links and 10 * len(empty) <= len(cells):
            table.notes.append(f"Skipped {what}.")
            skipped.update(empty)
        else:
            table.notes.append(f"The channel's own {own} applies to {what}.")
    return skipped


def _quantity(table: Table, row: int, column: int) -> str | None:
    """The cell with its number in plain spelling."""
    cell = table.columns[column][row]
    if not is_number(cell) and (found := QUANTITY.fullmatch(cell)):
        return f"{table.number(row, column, found['number'])} {found['unit']}"
    if is_number(cell) or is_missing(cell):
        number = table.number(row, column, cell)
        return None if math.isnan(number) else str(number)
    return cell


def _dictionary(table: Table, row: int, cell: str) -> dict[str, Any]:
    """The attributes that NetworkX writes after a link, such as {'delay': 0.01}."""
    try:
        if len(cell) < 2000 and isinstance(found := ast.literal_eval(cell), dict):
            return found
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        pass
    raise table.error(row, f"has unreadable attributes: {cell[:60]!r}", "Write them like {'delay': 0.01}.")
