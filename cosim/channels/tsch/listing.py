"""Cells that the scenario lists."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from cosim.channels.tsch.slotframe import Cell, Occupancy, Slotframe, hopping_lengths
from cosim.errors import ScenarioError, located, suggest
from cosim.routing.layout import Layout
from cosim.routing.slot_tables import find_node
from cosim.scenario.values.fields import Count, Name
from cosim.scenario.values.settings import Settings, shown

LONGEST_SLOTFRAME = 65_535  # The standard gives its length 16 bits.


class CellTable(Settings):
    """A dedicated cell."""

    source: Name = Field(alias="from")
    target: Name = Field(alias="to")
    slot: Annotated[Count, Field(lt=LONGEST_SLOTFRAME)]
    """Its place in the slotframe, from 0."""
    offset: Count = 0
    """Its channel offset."""


def _cells(value: Any) -> Any:
    if isinstance(value, str) and value.strip().casefold() == "auto":
        return ()
    if not isinstance(value, list | tuple) or not value or not all(isinstance(each, Mapping) for each in value):
        mend = 'Give tables such as [{ from = "a", to = "b", slot = 0, offset = 0 }], or "auto".'
        raise ScenarioError(f"{shown(value)} is not a list of cells", mend)
    return value


Cells = Annotated[tuple[CellTable, ...], BeforeValidator(_cells, json_schema_input_type=str | list[CellTable])]


def listed_slotframe(
    layout: Layout, medium: str, tables: tuple[CellTable, ...], slot: float, length: int | None, channels: int
) -> Slotframe:
    """With no `length`, the shortest that holds the cells and lets them hop."""
    length = length or next(hopping_lengths(1 + max(table.slot for table in tables), channels))
    taken, cells = Occupancy(layout, medium, channels), []
    for index, table in enumerate(tables):
        with located(f"cells[{index}]"):
            cell = _cell(layout, layout.media[medium][0].channel, table, length, channels)
            if cell.link.medium == medium:
                _require_room(cell, taken)
                taken.add(cell)
                cells.append(cell)
    return Slotframe(slot, length, tuple(cells))


def _cell(layout: Layout, channel: str, table: CellTable, length: int, channels: int) -> Cell:
    source, target = find_node(table.source, layout, "from"), find_node(table.target, layout, "to")
    link = layout.links.get((source, target))
    if link is None or link.channel != channel:
        reached = [node for node in layout.setup.graph[source] if layout.links[source, node].channel == channel]
        mend = suggest(target, reached) if reached else "Add one in `network.links`."
        raise ScenarioError(f"this channel has no link from {source!r} to {target!r}", mend, key="to")
    if table.slot >= length:
        problem = f"{table.slot} is past the slotframe, whose slots are 0 to {length - 1}"
        raise ScenarioError(problem, "Give an earlier one, or lengthen `slotframe`.", key="slot")
    if table.offset >= channels:
        problem = f"{table.offset} is not under the number of radio channels, {channels}"
        raise ScenarioError(problem, "Give a lower one, or lengthen `hopping`.", key="offset")
    return Cell(link, table.slot, table.offset)


def _require_room(cell: Cell, taken: Occupancy) -> None:
    for node in (cell.link.source, cell.link.target):
        if taken.busy[node] >> cell.slot & 1:
            problem = f"node {node!r} has one radio, and is already in a cell of slot {cell.slot}"
            raise ScenarioError(problem, "Move one of them to another slot.", key="slot")
    if taken.interferes(cell):
        problem = f"it would collide with an earlier cell of slot {cell.slot} and offset {cell.offset}, within earshot"
        raise ScenarioError(problem, "Give it another `offset` or `slot`.", key="offset")
