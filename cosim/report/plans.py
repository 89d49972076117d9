"""A planner's answer as people see it: a sentence, tables, and its curve as a figure or in text."""

import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.numerics.arrays import Floats
from cosim.planning.base import Proposal
from cosim.planning.loops.margins import FARTHEST
from cosim.report.text import NOTHING, Grid, counted, number, quantity, shorten
from cosim.scenario.values.keys import split

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

_DIMENSIONS = {"period": "time", "delay": "time", "bitrate": "bitrate", "load": "ratio"}
_LABELS = {
    "mse": "planned error",
    "planned_cost": "planned cost",
    "continuous_mse": "continuous time, mean delay",
    "objective": "error plus cost",
}
_MOST_OVERRIDES, _MOST_POINTS, _MOST_PLANTS = 60, 3000, 10
_TALLEST = 8  # times the least value: what lies above that is left out, so that the minimum shows


def shown_overrides(overrides: Mapping[str, Any]) -> dict[str, str]:
    def spelled(value: Any) -> str:
        if isinstance(value, Mapping):
            return "{ " + ", ".join(f"{key} = {spelled(item)}" for key, item in value.items()) + " }"
        return json.dumps(value, ensure_ascii=False, default=repr)

    return {key: shorten(spelled(value), 100) for key, value in overrides.items()}


def verdict(proposal: Proposal) -> str:
    figures = {"planned_cost": proposal.planned_cost, "planned_mse": proposal.planned_mse}
    shown = {
        name: number(value, 6) if value < math.inf else "infinite"
        for name, value in figures.items()
        if not math.isnan(value)
    }
    expected = ", ".join(f"{name} = {value}" for name, value in shown.items()) + ". " * bool(shown)
    if not proposal.method:
        return expected.strip() or ("" if proposal.overrides else "There is no forecast.")
    return f"{expected}Found by {proposal.method}, from {counted(len(proposal.candidates), 'candidate')}."


def margins(table: "DataFrame", *, is_cut: bool) -> Grid:
    """What keeps each loop stable."""

    def delays(least: float, largest: float) -> str:
        if math.isnan(largest):
            return "none"
        low, high = (quantity(each, "time", 4) for each in (least, largest))
        if largest == math.inf:
            return f"from {low}" if least else "any"
        return f"{low} to {high}" if least else f"up to {high}"

    def loss(share: float) -> str:
        return "none" if math.isnan(share) else "any" if share == 1 else f"up to {100 * share:.4g}%"

    rows = [
        [
            shorten(row["plant"], 40),
            row["packets"],
            _cell("delay", row["delay"]),
            delays(row["least_delay"], row["largest_delay"]),
            _cell("load", row["loss"]),
            loss(row["largest_loss"]),
        ]
        for row in table.to_dict("records")
    ]
    notes = [f'Each is for a constant delay or independent losses alone. "any" delay is up to {FARTHEST} periods.']
    notes += ['With `lead = "auto"`, the commands\' is a delay that the controller does not expect.']
    notes += ["These are the loops that cost most. `Plan.margins` has all."] * is_cut
    headers = ["plant", "packets", "delay now", "stable delay", "loss now", "stable loss"]
    first = int(len(table) <= 2)
    title = "The largest delay and loss that keep the loop stable in the mean square"
    return Grid(headers[first:], [row[first:] for row in rows], title, left=2 - first, notes=notes)


def grids(proposal: Proposal) -> list[Grid]:
    """The overrides, and the best few candidates. With neither a choice nor a curve, those are the plants."""
    rows = [list(pair) for pair in shown_overrides(proposal.overrides).items()]
    more = [f"and {len(rows) - _MOST_OVERRIDES:,} more"] if rows[_MOST_OVERRIDES:] else []
    found = [Grid(["key", "value"], rows[:_MOST_OVERRIDES], left=2, notes=more)] if rows else []
    if not rows and "plant" in (plants := proposal.candidates) and len(plants) > 1:
        worst = plants.sort_values(list(plants.columns[:0:-1]), ascending=False, kind="stable").head(_MOST_PLANTS)
        cells = [[_cell(column, value) for column, value in row.items()] for row in worst.to_dict("records")]
        more = [f"and {len(plants) - len(worst):,} more"] * (len(plants) > len(worst))
        found.append(Grid(list(plants), cells, "By plant, the worst first", notes=more))
    table, curve = _feasible(proposal.candidates), proposal.curve
    if curve and "chosen" in table and len(table):
        best = table[table["chosen"]] if curve.by else table.sort_values([curve.y[-1]]).head(5)
        best = table.loc[table.index[table["chosen"]].union(best.index)]
        best = (
            best.head(_MOST_OVERRIDES)
            if curve.by
            else best.sort_values(["chosen", curve.y[-1]], ascending=[False, True])
        )
        columns = [column for column in table if column not in ("feasible", "chosen", "on_path")]
        columns = columns if len(columns) <= 8 else [column for column in columns if "." not in column]
        cells = [[_cell(column, value) for column, value in row.items()] for row in best[columns].to_dict("records")]
        headers = [column.removeprefix("sensors.") for column in columns]
        title = "What it expects" if curve.by else "The choice, and the nearest rivals"
        found.append(Grid(headers, cells, title, left=int(isinstance(best.iloc[0, 0], str))))
    return found


def plot(proposal: Proposal, title: str) -> "Figure":
    from cosim.report.figures import style

    curve, table = proposal.curve, _drawable(proposal)
    if curve is None or not len(table):
        return style.empty("The planner gives no curve.")
    figure, axes = style.new_axes(title, curve.x_label, curve.y_label)
    if curve.by:
        series = [(str(name), rows, curve.y[0]) for name, rows in table.groupby(curve.by, sort=False)]
    else:
        series = [(_LABELS.get(column, column), table, column) for column in curve.y]
    entries = []
    for index, (label, rows, column) in enumerate(series):
        line = _envelope(proposal, rows, curve.x, column)
        if len(line) < len(rows):
            others = rows.iloc[:: len(rows) // _MOST_POINTS + 1]
            axes.plot(others[curve.x], others[column], ".", color=style.colour(index), alpha=0.22, markersize=4)
        look: dict[str, Any] = style.look(index) | {"markersize": 3, "linewidth": 1.5}
        look |= {"linestyle": "--", "marker": ""} if index and not curve.by else {}
        shape = "default" if proposal.front is None else "steps-post"
        (handle,) = axes.plot(line[curve.x], line[column], drawstyle=shape, **look)
        entries.append((handle, label if proposal.front is None else "least error at each bit rate"))
    if "chosen" in table:
        chosen = table[table["chosen"]]
        for column in curve.y:
            ring = axes.plot(chosen[curve.x], chosen[column], "o", color=style.INK, fillstyle="none", markersize=11)
        entries.append((ring[0], "chosen"))
    axes.set(xscale=_scale(table[curve.x]), yscale=_scale(table[curve.y[0]]))
    plain_ticks(axes)
    style.legend(figure, entries)
    return figure


def plain_ticks(axes: "Axes") -> None:
    """Label a logarithmic axis with plain numbers, at 1, 2 and 5 where there is room."""
    from matplotlib.ticker import LogLocator, NullFormatter

    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            low, high = axis.get_view_interval()
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())


def sketch(proposal: Proposal, width: int = 60, height: int = 10) -> list[str]:
    """The curve in plain characters, for a terminal. The choice is an O."""
    curve, table = proposal.curve, _drawable(proposal)
    if curve is None or len(table) < 3 or "chosen" not in table:
        return []
    column = "objective" if "objective" in curve.y else curve.y[0]
    line = table if curve.by else _envelope(proposal, table, curve.x, column)
    chosen = table[table["chosen"]]
    x, y = (np.concatenate([line[each], chosen[each]]).astype(float) for each in (curve.x, column))
    if not np.ptp(x) or not np.ptp(y):
        return []
    canvas = np.full((height, width), " ")
    marks = ["*"] * len(line) + ["O"] * len(chosen)
    for row, place, mark in zip(_places(y, height), _places(x, width), marks, strict=True):
        canvas[height - 1 - row, place] = mark
    labels = [number(y.max()), *[""] * (height - 2), number(y.min())]
    margin = max(map(len, labels))
    ends = _cell(curve.x, x.min().item()), _cell(curve.x, x.max().item())
    return [
        f"{_LABELS.get(column, curve.y_label).capitalize()} against {curve.x}{', on a log scale' * _is_wide(x)}",
        *(f"{label:>{margin}} |{''.join(row)}".rstrip() for label, row in zip(labels, canvas, strict=True)),
        f"{'':{margin}} +{'-' * width}",
        f"{'':{margin}}  {ends[0]}{ends[1]:>{width - len(ends[0])}}",
    ]


def _feasible(table: "DataFrame") -> "DataFrame":
    return table[table["feasible"]] if "feasible" in table else table


def _drawable(proposal: Proposal) -> "DataFrame":
    table, curve = _feasible(proposal.candidates), proposal.curve
    if curve is None or not len(table):
        return table
    values = table[curve.y[0]]
    if curve.by or proposal.front is not None or "chosen" not in table:
        return table[np.isfinite(values)]
    return table[values <= _TALLEST * values[table["chosen"]].max()]


def _envelope(proposal: Proposal, rows: "DataFrame", x: str, y: str) -> "DataFrame":
    """The front, or else the least `y` at each `x`."""
    return rows.sort_values([x, y]).drop_duplicates(x) if proposal.front is None else proposal.front


def _is_wide(values: Floats) -> bool:
    return bool(0 < 12 * values.min() < values.max())


def _scale(values: Any) -> str:
    return "log" if _is_wide(values.to_numpy(float)) else "linear"


def _places(values: Floats, count: int) -> list[int]:
    scaled = np.log(values) if _is_wide(values) else values
    return np.rint((scaled - scaled.min()) / np.ptp(scaled) * (count - 1)).astype(int).tolist()


def _cell(column: str, value: Any) -> str:
    if not isinstance(value, float):
        return shorten(str(value), 60)
    if not math.isfinite(value):
        return "infinite" if value == math.inf else NOTHING
    if dimension := _DIMENSIONS.get(split(column)[-1]):
        return quantity(value, dimension, 4)
    return f"{value:.0f}" if value.is_integer() else number(value, 6 if column in _LABELS else 4)
