"""What the figures of means share: panels, series with their intervals, and the legend."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from cosim.report.entries import (
    Entry,
    grouped,
    left_out,
)
from cosim.report.figures import style
from cosim.report.figures.scales import fit_scale
from cosim.report.keys import Terms
from cosim.report.metrics import Metric
from cosim.report.text import shorten
from cosim.study.results import Results

_MOST_PANELS = 4
_OFF_THE_SCALE: dict[str, Any] = {"marker": r"$\uparrow$", "markersize": 11, "linestyle": ""}
Handles = dict[str, Any]  # for the legend, by label


def new_panels(results: Results, found: list[Entry], keys: list[str]) -> tuple[Figure, list[tuple[Axes, list[Entry]]]]:
    """A panel for each value of `keys`; of many, a few from first to last."""
    groups = grouped(found, keys)
    count = min(len(groups), _MOST_PANELS)
    rows, columns = -(-count // 2), min(count, 2)
    figure = style.new_figure(6.4 if count == 1 else 8.4, 4.2 if rows == 1 else 6.6)
    if count < len(groups):
        style.remark(figure, f"{count} of {len(groups)} combinations of the other swept keys")
    panels: list[tuple[Axes, list[Entry]]] = []
    for place, index in enumerate(np.linspace(0, len(groups) - 1, count).round().astype(int), 1):
        axes = figure.add_subplot(rows, columns, place, sharey=panels[0][0] if panels else None)
        title = Terms(results.manifest).label(groups[index][0].point, keys, brief=len(keys) > 1) if count > 1 else ""
        panels.append((style.dress(axes, shorten(title, 46)), groups[index]))
    return figure, panels


def finish(
    figure: Figure, panels: list[tuple[Axes, list[Entry]]], found: list[Entry], handles: Handles, metric: str
) -> None:
    meaning, dimension = Metric(metric).meaning, Metric(metric).column.dimension
    fit_scale(panels[0][0], "y", [entry.mean[metric] for _, group in panels for entry in group], dimension)
    for axes, _ in panels:
        style.unveil(axes)
    for axes, _ in panels[::2]:
        axes.set_ylabel(meaning)
    explain(figure, found, handles)


def explain(figure: Figure, found: list[Entry], handles: Handles) -> None:
    if reasons := {entry.unranked for entry in found if entry.unranked and entry.score < math.inf}:
        handles[f"not ranked: {reasons.pop()}" if len(reasons) == 1 else "not ranked"] = Line2D(
            [], [], marker="x", markersize=10, color=style.INK, linestyle=""
        )
    if endless := [entry for entry in found if entry.score == math.inf]:
        why = "diverged" if all(entry.diverged for entry in endless) else "infinite"
        handles[why] = Line2D([], [], color=style.INK, **_OFF_THE_SCALE)
    style.remark(figure, left_out(found))
    style.legend(figure, [(handle, label) for label, handle in handles.items()])


def series(axes: Axes, xs: Sequence[float], line: list[Entry], metric: str, **changes: Any) -> Any:
    """An infinite mean breaks the line, and is an arrow above the axes."""
    look = style.look(line[0].place, **changes)
    ys, margins = np.array([(entry.mean[metric], entry.margin[metric]) for entry in line]).T
    if (endless := np.isinf(ys)).any():
        aside = ScaledTranslation((line[0].place % 5 - 2) * 0.07, 0, axes.figure.dpi_scale_trans)
        above: dict[str, Any] = {"transform": axes.get_xaxis_transform() + aside, "clip_on": False, "zorder": 4}
        axes.plot(np.compress(endless, xs), np.ones(endless.sum()), color=look["color"], **above, **_OFF_THE_SCALE)
        ys[endless] = np.nan
    axes.vlines(xs, *bar_ends(ys, margins), color=look["color"], linewidth=1.2, alpha=0.75)
    if crossed := [place for place, entry in enumerate(line) if entry.unranked and not endless[place]]:
        axes.scatter(np.take(xs, crossed), ys[crossed], s=110, marker="x", color=style.INK, linewidths=1, zorder=5)
    return axes.plot(xs, ys, **look)[0]


def bar_ends(means: Any, margins: Any) -> tuple[Any, Any]:
    """No figure is negative, so an interval that reaches below zero stops near it, and fits a logarithmic axis."""
    margins = np.nan_to_num(margins, posinf=0)
    return np.maximum(means - margins, means / 20), means + margins
