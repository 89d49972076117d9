"""Checking that a log's times make sense in the order of its rows, and mending a clock that slipped."""

import numpy as np
from numpy.typing import NDArray

from cosim.errors import ScenarioError
from cosim.files.logs.roughness import Array, Rows, along, levels, neighbours
from cosim.files.tables.table import Table
from cosim.files.text.decoding import count
from cosim.files.text.units import format_quantity

_YEAR = 365 * 86_400
# The seconds after which clocks start again: parts of a day, a GPS week, and counters of 16 and 32 bits.
_WRAPS = np.array([60, 3600, 43_200, 86_400, 604_800, 2**16 * 1e-3, 2**32 * 1e-6, 2**32 * 1e-3])


def _shown(seconds: float) -> str:
    for unit, size in (("years", _YEAR), ("d", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return format_quantity(float(f"{seconds:.3g}"), "time")


def strays(times: Array) -> NDArray[np.bool_]:
    """The few rows that lie far from all others, as those of a clock that is not yet set or is read wrongly do."""
    low, high = np.quantile(times, [0.05, 0.95], method="nearest")
    distance = np.maximum(low - times, times - high)
    far = distance > 10 * (high - low)
    if len(times) < 20 or high == low or not far.any():
        return np.zeros(len(times), dtype=bool)
    near = np.flatnonzero(~far)
    is_inside = (np.arange(len(times)) > near[0]) & (np.arange(len(times)) < near[-1])
    return far & (is_inside | (distance > _YEAR))


def undo_restarts(table: Table, times: Array, groups: Rows, values: Array) -> Array:
    """Where a series' clock wraps, or starts again over rows with other values, carry on from the row before."""
    mended, lines = times.copy(), []
    order = np.argsort(groups, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        steps = np.diff(times[rows])
        backs = np.flatnonzero(steps < 0) + 1
        if not 0 < len(backs) <= len(rows) / 5 or not (steps > 0).any():
            continue
        step = float(np.median(steps[steps > 0]))
        runs, shifts = np.split(rows, backs), np.zeros(len(rows))
        for back, before, after in zip(backs, runs, runs[1:], strict=False):
            if shift := _restart(times, values, before, after, step):
                shifts[back] = shift
                lines.append(table.lines[after[0]])
        mended[rows] += np.cumsum(shifts)
    if lines:
        table.notes.append(
            f"The clock starts again on line {min(lines)}"
            + f" and on {count(len(lines) - 1, 'other')}" * (len(lines) > 1)
            + ", so the rows from there were put after those above, with no pause."
            + " If they come from another sensor, give each sensor's rows an id, and set series to that column."
        )
    return np.round(mended - mended.min(), 9)


def _restart(times: Array, values: Array, before: Rows, after: Rows, step: float) -> float:
    """What to add to the times of the run `after`, or 0 if its rows are only out of place."""
    if min(len(before), len(after)) < 3:
        return 0
    back = times[before[-1]] - times[after[0]] + step
    wrap = float(_WRAPS[np.argmin(np.abs(_WRAPS - back))])
    is_wrap = abs(wrap - back) <= min(2 * step, wrap / 10)
    old, new = before[times[before] >= times[after[0]]], after[times[after] <= times[before[-1]]]
    old = old[times[old] <= times[after[-1]]]
    if min(len(old), len(new)) < 3:
        return wrap if is_wrap and abs(times[before[0]] - times[after[-1]]) > 2 * step else 0
    _, first, second = np.intersect1d(times[old], times[new], return_indices=True)
    if 2 * len(first) >= min(len(old), len(new)):
        same = (values[old[first]] == values[new[second]]) | np.isnan(values[old[first]] + values[new[second]])
        is_other = same.all(axis=1).mean() < 0.5  # Or else the same rows were saved twice.
    else:
        both = np.concatenate([old, new])
        merged = both[np.argsort(times[both])]
        # Late rows fill the pauses between the others, and those of a second run may crowd them.
        is_crowded = len(both) > 20 and np.mean(np.diff(times[merged]) < step / 5) > 0.4
        is_other = bool(np.any(along(values, merged) > (0.8 if is_crowded else 1.5) * along(values, both)))
    return (wrap if is_wrap else back) if is_other else 0


def check_order(table: Table, name: str, times: Array, groups: Rows, values: Array, is_stated: bool) -> None:
    """Note rows out of order, and refuse a time column that would shuffle smooth readings."""
    rows, later = neighbours(groups, np.arange(len(times)))
    steps = times[later] - times[rows]
    if not (steps < 0).any():
        return
    note = f"Sorted the rows by time, which first runs backwards on line {table.lines[later[steps < 0].min()]}."
    if min(np.mean(steps < 0), np.mean(steps > 0)) > 0.1:
        readings = values[:, levels(values) > 4]
        filed, by_time = (along(readings, np.lexsort((key, groups))) for key in (np.arange(len(times)), times))
        if np.sum(by_time > 2 * filed) > np.sum(by_time < filed):
            problem = f"the times in {name!r} go back and forth, and sorting by them would shuffle the readings"
            if not is_stated:
                mend = "Set time to the right column, or set period to the time between rows."
                raise ScenarioError(problem, mend, key="time", file=table.path)
            note += f" That shuffles the readings, so check that {name!r} is the time."
    table.notes.append(note)


def check_span(table: Table, times: Array) -> None:
    """Note one pause that is nearly all of the log."""
    distinct = np.unique(times)
    gaps = np.diff(distinct)
    if len(gaps) >= 20 and gaps.max() > 0.9 * distinct[-1]:
        line = table.lines[int(np.argmax(times == distinct[np.argmax(gaps) + 1]))]
        table.notes.append(
            f"The time leaps by {_shown(gaps.max())} before line {line}, and the rest of the log takes only "
            f"{_shown(distinct[-1] - gaps.max())}. If the clock was set there, keep the rows on one side."
        )
