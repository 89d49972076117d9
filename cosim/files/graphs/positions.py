"""Files of node coordinates."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from cosim.errors import ScenarioError
from cosim.files.graphs.graph import Listing
from cosim.files.tables.cells import identifiers, is_missing, is_number, split_unit, words
from cosim.files.tables.dialect import Grid
from cosim.files.tables.table import Table, make_table
from cosim.files.text.units import unit_factor

_X = frozenset({"x", "lon", "lng", "long", "longitude", "east", "easting"})
_Y = frozenset({"y", "lat", "latitude", "north", "northing"})
_HEIGHT = frozenset({"z", "alt", "altitude", "height", "elevation"})
_LATITUDE = frozenset({"lat", "latitude"})
_NODE = frozenset({"id", "node", "name", "mote", "moteid", "nodeid", "label", "sensor"})


class OnGlobe(NamedTuple):
    """A position in degrees, where others are in metres."""

    longitude: float
    latitude: float


def marked(positions: dict[str, tuple[float, float]], *, geographic: bool) -> dict[str, tuple[float, float]]:
    return {name: OnGlobe(*each) for name, each in positions.items()} if geographic else positions


def _find(headings: list[str], names: frozenset[str]) -> int | None:
    return next((index for index, name in enumerate(headings) if names & set(words(split_unit(name)[0]))), None)


def _is_header(row: list[str]) -> bool:
    return len({_find(row, _X), _find(row, _Y), None}) == 3


def could_be_positions(table: Table) -> bool:
    """Whether a table without a header has names and two or three numbers, the first of which are seldom a name."""
    if table.has_header or len(table.columns) not in (3, 4):
        return False
    names, xs, *_ = table.columns
    cells = (cell for column in table.columns[1:] for cell in column)
    if len(set(names)) < len(names) or not all(is_number(cell) or is_missing(cell) for cell in cells):
        return False
    return len(set(xs) - set(names)) > max(1, len(set(xs)) / 2)


def holds_positions(table: Table) -> bool:
    """Whether the header says so, or else the second column has numbers that would not name nodes, such as 21.5."""
    if table.has_header:
        x, y = _find(table.names, _X), _find(table.names, _Y)
        if x is None or y is None or x == y or len(table.names) < 3:
            return False
        others = [name for index, name in enumerate(table.names) if index not in (x, y)]
        # "node x, node y, weight" heads links.
        is_plain = all(len(words(split_unit(table.names[index])[0])) == 1 for index in (x, y))
        has_nodes = is_plain or min(x, y) > 0 or _find(others, _NODE) is not None
        return has_nodes and all(any(map(str.isdigit, "".join(table.sample(index)))) for index in (x, y))
    if not could_be_positions(table):
        return False
    names, xs = (any(re.search(r"^-\d|[.,]\d*[1-9]", cell) for cell in column) for column in table.columns[:2])
    return xs and not names


def list_placed_nodes(grid: Grid, path: Path) -> Listing:
    """A table of positions as a graph without links."""
    table = make_table(grid, path, is_header=_is_header, labels=1)
    listing = Listing(notes=table.notes, attributes={"geographic": _find(table.names, _LATITUDE) is not None})
    listing.nodes = {name: {"position": position} for name, position in _positions(table).items()}
    note = "Read each row as a node and its position, so there are no links."
    listing.notes.append(
        note if table.has_header else f'{note} If they are links, say so with columns = ["from", "to"].'
    )
    if (height := _find(table.names, _HEIGHT)) is not None:
        listing.notes.append(f"Left out the column {table.names[height]!r}: nodes lie in a plane.")
    return listing


def list_positions(grid: Grid, path: Path) -> dict[str, tuple[float, float]]:
    table = make_table(grid, path, is_header=_is_header, labels=1)
    return marked(_positions(table), geographic=_find(table.names, _LATITUDE) is not None)


def _positions(table: Table) -> dict[str, tuple[float, float]]:
    if len(table.columns) < 3:
        raise table.error(0, "has fewer than three cells", "Give a node, its x and its y on each line.")
    x, y = _find(table.names, _X), _find(table.names, _Y)
    if x is None or y is None or x == y:
        x, y = 1, 2
    others = [index for index in range(len(table.names)) if index not in (x, y, _find(table.names, _HEIGHT))]
    if not others:
        raise table.error(0, "has coordinates, and no node", "Add a column called node.")
    node = others[_find([table.names[index] for index in others], _NODE) or 0]
    names = identifiers(table.columns[node])
    positions: dict[str, tuple[float, float]] = {}
    for row, (name, *place) in enumerate(zip(names, _metres(table, x), _metres(table, y), strict=True)):
        position = (place[0], place[1])
        if name and all(map(math.isnan, position)):
            continue
        if not name or not all(map(math.isfinite, position)):
            raise table.error(row, "lacks a node or one of its coordinates", "Give a node, its x and its y.")
        if positions.setdefault(name, position) != position:
            raise table.error(row, f"gives node {name!r} a second position", "Keep one.")
    if not positions:
        mend = "Give a node, its x and its y on each line."
        raise ScenarioError("the file holds no coordinates", mend, file=table.path)
    return positions


def _metres(table: Table, column: int) -> list[float]:
    heading = table.names[column]
    unit = table.unit(column) or split_unit(heading)[1] or "".join(words(heading)[-1:])
    factor = unit_factor(unit, "length") or 1
    return (table.numbers(column) * factor.numerator / factor.denominator).tolist()
