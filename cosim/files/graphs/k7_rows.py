"""The rows of a K7 file: a line of JSON, then a table of delivery ratios by time, link and radio channel."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.errors import ScenarioError, located
from cosim.files.tables.cells import identifiers, is_missing
from cosim.files.tables.dates import to_seconds
from cosim.files.tables.dialect import split_text
from cosim.files.tables.table import Table, find_column, make_table
from cosim.files.text.decoding import count, some
from cosim.files.text.documents import parse_json

_IEEE_CHANNELS = tuple(map(str, range(11, 27)))
_MOST_CHANNELS = 256


class Row(NamedTuple):
    time: float
    """In seconds from the trace's start."""
    sender: str
    receiver: str
    channels: tuple[str, ...]
    """Empty where the row is for all."""
    ratio: float


@dataclass(frozen=True)
class Rows:
    rows: list[Row]
    """In order of time."""
    channels: tuple[str, ...]
    """The radio channels, or one called "" if the file names none."""
    duration: float
    notes: list[str]


def parse_rows(text: str, path: Path) -> Rows:
    start = text.find("{")
    if start < 0 or text[:start].strip():
        raise ScenarioError(
            "line 1 is not the JSON header of a K7 trace", "Check that it is the right file.", file=path
        )
    first, _, rest = text[start:].partition("\n")
    line = text.count("\n", 0, start) + 1
    header = parse_json(first.rstrip(",;\t "), path, first_line=line)
    grid = split_text("\n" * line + rest, path, single_column=False)
    table = make_table(grid, path, is_header=lambda row: "pdr" in map(str.lower, row))
    with located(file=path):
        times, duration = _times(table, header)
        rows = _rows(table, times)
        channels = _channels(header, rows)
        rows = _on_channels(rows, channels, table.notes)
    nodes = {node for row in rows for node in (row.sender, row.receiver)}
    if isinstance(stated := header.get("node_count"), int) and stated > len(nodes):
        table.notes.append(f"Left out {stated - len(nodes)} of the header's {stated} nodes, which no row names.")
    return Rows(rows, channels, duration, table.notes)


def _date(text: Any) -> datetime | None:
    try:
        return datetime.fromisoformat(text)
    except (TypeError, ValueError):
        return None


def _seconds(start: datetime, stop: datetime) -> float:
    if start.tzinfo is None or stop.tzinfo is None:
        start, stop = start.replace(tzinfo=None), stop.replace(tzinfo=None)
    return (stop - start).total_seconds()


def _times(table: Table, header: dict[str, Any]) -> tuple[NDArray[np.float64], float]:
    """Each row's time from `start_date`, and the duration: up to `stop_date` or the last row, whichever is later."""
    cells = table.columns[find_column("datetime", table.names)]
    times = to_seconds(table, cells)
    start, stop = _date(header.get("start_date")), _date(header.get("stop_date"))
    first = _date(cells[int(times.argmin())])
    if start and first:
        times = times + _seconds(start, first)
    if early := int((times < 0).sum()):
        table.notes.append(f"Counted {count(early, 'row')} from before the header's start_date as at the start.")
    if (np.diff(times) < 0).any():
        table.notes.append("Sorted the rows by time.")
    start = start or first
    duration = max(float(times.max()), _seconds(start, stop) if start and stop else 0.0)
    for end, span in (("first", float(times.min())), ("last", duration - max(0.0, float(times.max())))):
        if span > duration / 10:
            units = (("hours", 3600), ("minutes", 60), ("seconds", 1))
            unit, size = next((each for each in units if duration >= 2 * each[1]), units[-1])
            share = f"{span / size:.4g} of its {duration / size:.4g} {unit}"
            date = "start_date" if end == "first" else "stop_date"
            table.notes.append(
                f"By the trace's {date}, the {end} {share} have no rows, so the {end} ratios hold over them."
            )
    return times, duration


def _rows(table: Table, times: NDArray[np.float64]) -> list[Row]:
    senders, receivers = (_identifiers(table.columns[find_column(name, table.names)]) for name in ("src", "dst"))
    names = [name for name in table.names if name.lower() in ("channel", "channels")]
    radios = table.columns[table.names.index(names[0])] if names else [""] * len(times)
    channels = {cell: _listed(cell) for cell in set(radios)}
    column = find_column("pdr", table.names)
    ratios = table.numbers(column) / (100 if table.unit(column) == "%" else 1)
    for row in np.flatnonzero((ratios < 0) | (ratios > 1))[:1]:
        raise table.error(int(row), f"has the delivery ratio {table.columns[column][row]}", "Keep it from 0 to 1.")
    moments, values = np.maximum(times, 0).tolist(), ratios.tolist()
    rows = [
        Row(moments[row], senders[row], receivers[row], channels[radios[row]], values[row])
        for row in np.argsort(times, kind="stable").tolist()
        if senders[row] and receivers[row] and not math.isnan(values[row])
    ]
    if not rows:
        raise ScenarioError("no row has a src, a dst and a pdr", "Check that it is a trace of single links.")
    if skipped := len(times) - len(rows):
        table.notes.append(f"Skipped {count(skipped, 'row')} without a sender, a receiver or a delivery ratio.")
    return rows


def _identifiers(cells: Sequence[str]) -> list[str]:
    return identifiers(["" if is_missing(cell) else cell for cell in cells])


def _listed(cell: str) -> tuple[str, ...]:
    """The channels in "11", or in a list such as "[11;12]", which older files have."""
    parts = re.findall(r"""[^\s,;\[\]'"]+""", "" if is_missing(cell) else re.sub(r"^(\d+),0$", r"\1", cell))
    return tuple(dict.fromkeys(identifiers(parts)))


def _channels(header: dict[str, Any], rows: list[Row]) -> tuple[str, ...]:
    """Those of the header. Older headers only count them, and 16 are those of IEEE 802.15.4 at 2.4 GHz."""
    named = {channel for row in rows for channel in row.channels}
    if stated := _listed(str(header.get("channels") or "")):
        channels = stated
    elif header.get("channel_count") == len(_IEEE_CHANNELS) and named <= set(_IEEE_CHANNELS):
        channels = _IEEE_CHANNELS
    else:
        channels = tuple(sorted(named, key=lambda channel: (len(channel), channel))) or ("",)
    if len(channels) > _MOST_CHANNELS:
        problem = f"the trace has {len(channels):,} radio channels, past the limit of {_MOST_CHANNELS}"
        raise ScenarioError(problem, "List those to use as `channels` in its header.")
    return channels


def _on_channels(rows: list[Row], channels: tuple[str, ...], notes: list[str]) -> list[Row]:
    """The rows that bear on `channels`."""
    cells = {row.channels for row in rows}
    named = {channel for cell in cells for channel in cell}
    if others := sorted(named.difference(channels)):
        rows = [row for row in rows if not row.channels or any(channel in channels for channel in row.channels)]
        if not rows:
            problem = f"the rows are on the radio channels {some(others)}, and the header lists {some(list(channels))}"
            raise ScenarioError(problem, "Correct `channels` in the header.")
        notes.append(f"Left out the rows' radio channels that the header does not list: {some(others)}.")
    if () not in cells and (unused := len(set(channels) - named)):
        notes.append(
            f"There are no rows for {unused} of the header's {len(channels)} radio channels, so nothing arrives there."
        )
    return rows
