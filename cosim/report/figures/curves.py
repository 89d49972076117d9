"""Figures of a study's means: error along the sweep, against bit rate, and against the plan."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cosim.errors import ScenarioError, suggest
from cosim.report.contests import load_gauge
from cosim.report.entries import (
    Entry,
    by_policy,
    by_rank,
    describe,
    entries,
    grouped,
    leading,
    left_out,
    metrics_of,
    shared_keys,
    value_of,
)
from cosim.report.figures import style
from cosim.report.figures.scales import fit_scale, short
from cosim.report.text import METRICS, percent, quantity, shorten
from cosim.study.results import Results, row_numbers

_MOST_PANELS = 4
_MOST_TICKS = 9
Handles = dict[str, Any]  # for the legend, by label


def error(results: Results, x: str | None = None, metric: str = "mse") -> Figure:
    """`metric` with its 95% intervals against a swept key, another of the figures, or "load"."""
    swept, metrics = results.manifest["swept"], metrics_of(results)
    for name, value, choices in (("metric", metric, metrics), ("x", x or "load", [*swept, "load", *metrics])):
        if value not in choices:
            raise ScenarioError(f"{value!r} is not in this study", suggest(value, choices), key=name)
    found = [entry for entry in entries(results) if math.isfinite(entry.mean[metric])]
    if not found:
        return style.empty(f"No run has a finite {metric}.")
    x = x or _default_key(results, found)
    if x is None:
        return _side_by_side(found, metric)
    apart = [key for key in shared_keys(results) if key != x and (x in swept or swept[key]["condition"])]
    figure, panels = _panels(results, leading(found), apart)
    handles: Handles = {}
    for axes, group in panels:
        if x in swept:
            _along_key(axes, results, group, x, metric, handles)
        else:
            _along_figure(axes, group, x, metric, handles)
    _finish(figure, panels, found, handles, metric)
    return figure


def front(results: Results) -> Figure:
    """Error against the bit rate on the air. A line joins the points that no other of their policy beats on both."""
    found, flags = entries(results), results.fronts["on_front"].tolist() if len(results.fronts) else []
    numbers = row_numbers(results.manifest, results.fronts)
    on_front = {entry for entry, rows in zip(found, numbers, strict=True) if any(flags[row] for row in rows)}
    found = [entry for entry in found if math.isfinite(entry.mse + entry.mean.get("channel_bitrate", math.nan))]
    if not found:
        return style.empty("No run has both an error and a bit rate.")
    conditions = [key for key, swept in results.manifest["swept"].items() if swept["condition"]]
    figure, panels = _panels(results, leading(found), conditions)
    handles: Handles = {}
    for axes, group in panels:
        for policy, own in by_policy(group).items():
            own.sort(key=lambda entry: entry.mean["channel_bitrate"])
            if beaten := [entry for entry in own if entry not in on_front]:
                rates = [entry.mean["channel_bitrate"] for entry in beaten]
                handles.setdefault(policy, _series(axes, rates, beaten, "mse", linestyle="", markerfacecolor="white"))
            if best := [entry for entry in own if entry in on_front]:
                handles[policy] = _series(axes, [entry.mean["channel_bitrate"] for entry in best], best, "mse")
        fit_scale(axes, "x", [entry.mean["channel_bitrate"] for entry in group], "bitrate", zero=True)
        axes.set_xlabel(METRICS["channel_bitrate"][0])
    _finish(figure, panels, found, handles, "mse")
    return figure


def planned(results: Results) -> Figure:
    """What each plan predicted against what was simulated. Points on the diagonal agree."""
    found = [entry for entry in entries(results) if math.isfinite(entry.mse + entry.mean.get("planned_mse", math.nan))]
    if not found:
        return style.empty("No policy has a plan.")
    figure, axes = style.new_axes("", "planned mean squared error", "simulated mean squared error")
    handles = {
        policy: _series(axes, [entry.mean["planned_mse"] for entry in own], own, "mse", linestyle="", markersize=7)
        for policy, own in by_policy(leading(found)).items()
    }
    values = [entry.mean["planned_mse"] for entry in found]
    values += [end for entry in found for end in _interval(entry.mse, entry.margin["mse"])]
    ends = [min(values) * 0.85, max(values) * 1.15 or 1.0]
    (handles["as planned"],) = axes.plot(ends, ends, color=style.MUTED, linewidth=1, linestyle="--", zorder=1)
    for side in "xy":
        fit_scale(axes, side, ends)
    axes.set(xlim=ends, ylim=ends)
    _explain(figure, found, handles)
    return figure


def _default_key(results: Results, found: list[Entry]) -> str | None:
    """The swept key that moves the load, or else the one with most values. None if nothing is swept."""

    def merit(key: str) -> tuple[bool, bool, int]:
        values = {entry.point.get(key) for entry in found}
        others = [other for other in results.manifest["swept"] if other != key]
        lines = (line for own in by_policy(found).values() for line in grouped(own, others))
        moves_load = any(len({entry.offered_load for entry in line if entry.offered_load > 0}) > 1 for line in lines)
        return all(map(_is_number, values)), moves_load, len(values)

    varied = [key for key in results.manifest["swept"] if len({e.point[key] for e in found if key in e.point}) > 1]
    if shared := [key for key in varied if key in shared_keys(results)]:
        return max(shared, key=merit)
    if len(varied) > 1:
        return "load" if any(entry.mean.get("utilization") for entry in found) else "packets_sent"
    return varied[0] if varied else None


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _panels(results: Results, found: list[Entry], keys: list[str]) -> tuple[Figure, list[tuple[Axes, list[Entry]]]]:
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
        title = describe(results, groups[index][0].point, keys, brief=True) if count > 1 else ""
        panels.append((style.dress(axes, shorten(title, 46)), groups[index]))
    return figure, panels


def _finish(
    figure: Figure, panels: list[tuple[Axes, list[Entry]]], found: list[Entry], handles: Handles, metric: str
) -> None:
    meaning, dimension = METRICS.get(metric, (metric, None))
    fit_scale(panels[0][0], "y", [entry.mean[metric] for _, group in panels for entry in group], dimension)
    for axes, _ in panels:
        style.unveil(axes)
    for axes, _ in panels[::2]:
        axes.set_ylabel(meaning)
    _explain(figure, found, handles)


def _explain(figure: Figure, found: list[Entry], handles: Handles) -> None:
    if reasons := {entry.unranked for entry in found if entry.unranked}:
        handles[f"not ranked: {reasons.pop()}" if len(reasons) == 1 else "not ranked"] = Line2D(
            [], [], marker="x", markersize=10, color=style.INK, linestyle=""
        )
    style.remark(figure, left_out(found))
    style.legend(figure, [(handle, label) for label, handle in handles.items()])


def _series(axes: Axes, xs: Sequence[float], line: list[Entry], metric: str, **changes: Any) -> Any:
    look = style.look(line[0].place, **changes)
    ys, margins = np.array([(entry.mean[metric], entry.margin[metric]) for entry in line]).T
    axes.vlines(xs, *_interval(ys, margins), color=look["color"], linewidth=1.2, alpha=0.75)
    if crossed := [place for place, entry in enumerate(line) if entry.unranked]:
        axes.scatter(np.take(xs, crossed), ys[crossed], s=110, marker="x", color=style.INK, linewidths=1, zorder=5)
    return axes.plot(xs, ys, **look)[0]


def _interval(means: Any, margins: Any) -> tuple[Any, Any]:
    """No figure is negative, so an interval that reaches below zero stops near it, and fits a logarithmic axis."""
    margins = np.nan_to_num(margins, posinf=0)
    return np.maximum(means - margins, means / 20), means + margins


def _along_key(axes: Axes, results: Results, group: list[Entry], key: str, metric: str, handles: Handles) -> None:
    values = list(dict.fromkeys(entry.point[key] for entry in group if key in entry.point))
    numeric = all(map(_is_number, values))
    places = {value: value for value in sorted(values)} if numeric else {value: i for i, value in enumerate(values)}
    for policy, own in by_policy(group).items():
        rivals = grouped(own, [key])
        line = [min(each, key=by_rank) for each in rivals]
        label = policy + (" at its best" if len(line) < len(own) else "")
        if key in line[0].point:
            line.sort(key=lambda entry: places[entry.point[key]])
            handles[label] = _series(axes, [places[entry.point[key]] for entry in line], line, metric)
        else:
            level = style.look(line[0].place, marker="", linestyle="--")
            handles[label] = axes.axhline(line[0].mean[metric], **level)

    gauge = load_gauge(group)
    loads = {entry.point.get(key): entry.offered_load for entry in group if entry.policy == gauge}
    loads = loads if loads.keys() == places.keys() else {}
    if numeric:
        fit_scale(axes, "x", values, results.manifest["swept"][key]["dimension"], wide=4)
    else:
        axes.set_xlim(-0.4, len(places) - 0.6)
    room = _MOST_TICKS if axes.get_gridspec().ncols == 1 else 5  # type: ignore[union-attr]
    ticks = _spread(axes, places, room)
    dimension, length = results.manifest["swept"][key]["dimension"], 64 // max(2, len(ticks)) * room // _MOST_TICKS
    names = [short(each, dimension) if numeric else value_of(results, key, each) for each in ticks]
    labels = [style.literal(name, 12 if numeric else max(8, length)) for name in names]
    if loads:
        labels = [f"{label}\n{percent(loads[value])}" for label, value in zip(labels, ticks, strict=True)]
        if numeric and loads[ticks[0]] > loads[ticks[-1]]:
            axes.invert_xaxis()  # Load grows to the right.
    axes.set_xticks([places[value] for value in ticks], labels)
    told = f", and the load that {gauge} offers" if room == _MOST_TICKS else ", and load"
    axes.set_xlabel(style.literal(key + told * bool(loads), 8 * room))


def _spread(axes: Axes, places: dict[Any, float], room: int) -> list[Any]:
    """The values that get a tick: as many as can be read."""
    along = axes.xaxis.get_transform().transform(np.array(list(places.values()), dtype=float))
    kept, last = [], -math.inf
    for value, position in zip(places, along, strict=True):
        if position - last >= np.ptp(along) / (room + 1):
            kept.append(value)
            last = position
    return kept


def _along_figure(axes: Axes, group: list[Entry], x: str, metric: str, handles: Handles) -> None:
    def place(entry: Entry) -> float:
        if x != "load":
            return entry.mean[x]
        return entry.offered_load if entry.offered_load > 0 else entry.mean["utilization"]

    group = [entry for entry in group if math.isfinite(place(entry))]
    for policy, own in by_policy(group).items():
        own.sort(key=place)
        handles[policy] = _series(axes, list(map(place, own)), own, metric)
    label, dimension = METRICS.get(x, ("load: offered, or measured where events decide it", "ratio"))
    fit_scale(axes, "x", list(map(place, group)), dimension)
    axes.set_xlabel(label)


def _side_by_side(found: list[Entry], metric: str) -> Figure:
    """With no sweep, a row for each policy."""
    ranked = sorted(leading(found), key=by_rank)
    meaning, dimension = METRICS.get(metric, (metric, None))
    figure = style.new_figure(height=1.3 + 0.36 * min(len(ranked), 16))
    axes = style.dress(figure.add_subplot(), left_out(found), meaning)
    for row, entry in enumerate(ranked):
        mean, look = entry.mean[metric], style.look(entry.place, markersize=7)
        axes.plot(_interval(mean, entry.margin[metric]), [row, row], color=look["color"], linewidth=2)
        axes.plot(mean, row, **look)
    fit_scale(axes, "x", [entry.mean[metric] for entry in ranked], dimension, zero=True)
    axes.set_yticks(range(len(ranked)), [style.literal(entry.policy, 28) for entry in ranked], color=style.INK)
    axes.set_ylim(len(ranked) - 0.4, -0.6)
    for row, entry in enumerate(ranked):
        where: dict[str, Any] = {"transform": axes.get_yaxis_transform(), "va": "center"}
        text = quantity(entry.mean[metric], dimension) + f" ({entry.unranked})" * bool(entry.unranked)
        axes.text(1.02, row, text, color=style.INK, size=9, **where)
    return figure
