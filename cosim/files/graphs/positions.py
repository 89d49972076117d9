"""Files of node coordinates."""

import math
from pathlib import Path

from cosim.errors import ScenarioError
from cosim.files.tables.cells import identifiers, split_unit, words
from cosim.files.tables.dialect import Grid
from cosim.files.tables.table import Table, make_table
from cosim.files.text.units import unit_factor

_X = frozenset({"x", "lon", "lng", "long", "longitude", "east", "easting"})
_Y = frozenset({"y", "lat", "latitude", "north", "northing"})
_NODE = frozenset({"id", "node", "name", "mote", "moteid", "nodeid", "label", "sensor"})


def _find(headings: list[str], names: frozenset[str]) -> int | None:
    return next((index for index, name in enumerate(headings) if names & set(words(split_unit(name)[0]))), None)


def _is_header(row: list[str]) -> bool:
    return len({_find(row, _X), _find(row, _Y), None}) == 3


def list_positions(grid: Grid, path: Path) -> dict[str, tuple[float, float]]:
    table = make_table(grid, path, is_header=_is_header, labels=1)
    if len(table.columns) < 3:
        raise table.error(0, "has fewer than three cells", "Give a node, its x and its y on each line.")
    x, y = _find(table.names, _X), _find(table.names, _Y)
    if x is None or y is None or x == y:
        x, y = 1, 2
    others = [index for index in range(len(table.names)) if index not in (x, y)]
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
        raise ScenarioError("the file holds no coordinates", "Give a node, its x and its y on each line.", file=path)
    return positions


def _metres(table: Table, column: int) -> list[float]:
    heading = table.names[column]
    unit = table.unit(column) or split_unit(heading)[1] or "".join(words(heading)[-1:])
    factor = unit_factor(unit, "length") or 1
    return (table.numbers(column) * factor.numerator / factor.denominator).tolist()
