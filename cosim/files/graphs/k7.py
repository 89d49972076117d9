"""K7 connectivity traces: a line of JSON, then a table of delivery ratios by time, link and radio channel."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim.errors import ScenarioError, located
from cosim.files.tables.cells import identifiers, is_missing
from cosim.files.tables.dates import to_seconds
from cosim.files.tables.dialect import split_text
from cosim.files.tables.table import Table, find_column, make_table
from cosim.files.text.decoding import count, read_text
from cosim.files.text.documents import parse_json

Array = NDArray[np.float64]
Steps = tuple[Array, Array]
_Report = tuple[float, str, float]
"""A time, a receiver and its delivery ratio."""

_BURST_SECONDS = 60.0


@dataclass(frozen=True)
class LinkTrace:
    duration: float
    """In seconds."""
    links: dict[tuple[str, str], Steps]
    """For each sender and receiver: ascending times in s, starting at 0, and the delivery ratio from each time on."""
    notes: tuple[str, ...] = ()

    def mean(self, link: tuple[str, str]) -> float:
        """The link's delivery ratio, averaged over time."""
        times, ratios = self.links[link]
        spans = np.diff(times, append=self.duration)
        return float(np.clip(np.average(ratios, weights=spans if spans.any() else None), 0, 1))


def read_k7(path: Path, *, channel: int | None = None) -> LinkTrace:
    """The delivery ratio of each link over time: on one radio `channel`, or the mean over them, as hopping sees it.

    In a measurement campaign, senders take turns and only receptions are logged, so a receiver that is absent from
    a sender's burst heard nothing. Such a trace is known by its turns and by having no ratio of zero. In any other,
    rows are changes, and a ratio holds until the next. Either way, a first ratio also holds before its time.
    """
    return parse_k7(read_text(path), path, channel=channel)


def parse_k7(text: str, path: Path, *, channel: int | None = None) -> LinkTrace:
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
        reports = _reports(table, times)
    is_campaign = _is_campaign(reports)
    if channel is not None:
        known = sorted({radio for _, radio in reports if radio}, key=lambda radio: (len(radio), radio))
        reports = {key: rows for key, rows in reports.items() if key[1] in ("", str(channel))}
        if not reports:
            problem = f"the trace has no radio channel {channel}"
            raise ScenarioError(problem, f"Choose from {', '.join(known)}.", key="channel", file=path)
    by_link: dict[tuple[str, str], list[Steps]] = defaultdict(list)
    for (sender, _), rows in reports.items():
        for receiver, steps in (_bursts(rows) if is_campaign else _changes(rows)).items():
            by_link[sender, receiver].append(steps)
    radios = len({radio for _, radio in reports})
    links = {link: _mean(steps, radios if is_campaign else len(steps)) for link, steps in by_link.items()}
    if is_campaign:
        table.notes.append("The trace logs only receptions, so a receiver that is absent from a burst counts as zero.")
    return LinkTrace(duration, links, tuple(table.notes))


def _times(table: Table, header: dict[str, Any]) -> tuple[Array, float]:
    """Each row's time from the first, and the trace's duration, which the header may extend past the last row."""
    column = find_column("datetime", table.names)
    cells = table.columns[column]
    times = to_seconds(table, cells)
    duration = float(times.max())
    with suppress(KeyError, TypeError, ValueError):
        stop, first = datetime.fromisoformat(header["stop_date"]), datetime.fromisoformat(cells[int(times.argmin())])
        duration = max(duration, (stop - first).total_seconds())
    return times, duration


def _reports(table: Table, times: Array) -> dict[tuple[str, str], list[_Report]]:
    """The rows of each sender and radio channel, in order of time. The channel is "" where a row is for all."""
    senders, receivers = (_identifiers(table.columns[find_column(name, table.names)]) for name in ("src", "dst"))
    has_radios = "channel" in map(str.lower, table.names)
    radios = _identifiers(table.columns[find_column("channel", table.names)]) if has_radios else [""] * len(times)
    column = find_column("pdr", table.names)
    ratios = table.numbers(column) / (100 if table.unit(column) == "%" else 1)
    for row in np.flatnonzero((ratios < 0) | (ratios > 1))[:1]:
        raise table.error(int(row), f"has the delivery ratio {table.columns[column][row]}", "Keep it from 0 to 1.")
    reports: dict[tuple[str, str], list[_Report]] = defaultdict(list)
    moments, values = times.tolist(), ratios.tolist()
    for row in np.argsort(times, kind="stable").tolist():
        if senders[row] and receivers[row] and not math.isnan(values[row]):
            reports[senders[row], radios[row]].append((moments[row], receivers[row], values[row]))
    if not reports:
        raise ScenarioError("no row has a src, a dst and a pdr", "Check that it is a trace of single links.")
    if skipped := len(times) - sum(map(len, reports.values())):
        table.notes.append(f"Skipped {count(skipped, 'row')} without a sender, a receiver or a delivery ratio.")
    return reports


def _identifiers(cells: Sequence[str]) -> list[str]:
    return identifiers(["" if is_missing(cell) else cell for cell in cells])


def _is_campaign(reports: dict[tuple[str, str], list[_Report]]) -> bool:
    """Whether no ratio is zero and several senders take turns, with hardly any two on a channel at once."""
    if len({sender for sender, _ in reports}) < 2 or any(row[2] == 0 for rows in reports.values() for row in rows):
        return False
    turns = [(radio, time) for (_, radio), rows in reports.items() for time in {row[0] for row in rows}]
    return len(set(turns)) > 0.99 * len(turns)


def _changes(rows: list[_Report]) -> dict[str, Steps]:
    changes: dict[str, dict[float, float]] = defaultdict(dict)
    for time, receiver, ratio in rows:
        changes[receiver][time] = ratio
    return {receiver: (np.array(list(steps)), np.array(list(steps.values()))) for receiver, steps in changes.items()}


def _bursts(rows: list[_Report]) -> dict[str, Steps]:
    """Receivers log one burst a few seconds apart. It is over when one of them logs again, or after a minute."""
    starts: list[float] = []
    bursts: list[dict[str, float]] = []
    for time, receiver, ratio in rows:
        if not starts or receiver in bursts[-1] or time > starts[-1] + _BURST_SECONDS:
            starts.append(time)
            bursts.append({})
        bursts[-1][receiver] = ratio
    times = np.array(starts)
    receivers = dict.fromkeys(receiver for _, receiver, _ in rows)
    return {receiver: (times, np.array([burst.get(receiver, 0.0) for burst in bursts])) for receiver in receivers}


def _mean(steps: list[Steps], radios: int) -> Steps:
    """The sum of step functions over `radios`, with a step only where it changes."""
    times = np.unique(np.concatenate([[0.0], *(starts for starts, _ in steps)]))
    total = np.zeros(len(times))
    for starts, ratios in steps:
        total += ratios[np.maximum(np.searchsorted(starts, times, side="right") - 1, 0)]
    changed = np.diff(total, prepend=-1.0) != 0
    return times[changed], total[changed] / radios
