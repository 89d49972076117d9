"""A panel of means along a swept key, or along another figure of the runs."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cosim.report.contests import load_gauge
from cosim.report.entries import (
    Entry,
    by_policy,
    by_rank,
    grouped,
)
from cosim.report.figures import style
from cosim.report.figures.panels import Handles, series
from cosim.report.figures.scales import fit_scale, short
from cosim.report.keys import Term
from cosim.report.metrics import Metric
from cosim.report.text import percent
from cosim.scenario.overrides.sweeps import column_value

_MOST_TICKS = 9


def along_key(axes: Axes, group: list[Entry], key: str, words: Term, metric: str, handles: Handles) -> None:
    """Seeds and names have nothing between them, so they get no line, and the policies stand side by side."""
    values = list(dict.fromkeys(entry.point[key] for entry in group if key in entry.point))
    places = {
        value: value if words.is_range else i for i, value in enumerate(sorted(values) if words.is_range else values)
    }
    policies, chosen = by_policy(group), []
    for turn, (policy, own) in enumerate(policies.items()):
        line = [min(each, key=by_rank) for each in grouped(own, [key])]
        label = policy + (" at its best" if len(line) < len(own) else "")
        if words.is_range and (value := _planned_value(line, key)) is not None:
            star: dict[str, Any] = {
                "marker": "*",
                "markersize": 17,
                "markeredgecolor": style.INK,
                "markeredgewidth": 0.6,
                "linestyle": "",
            }
            handles[label] = series(axes, [value], line[:1], metric, zorder=6, **star)
            chosen.append(value)
        elif key in line[0].point:
            line.sort(key=lambda entry: places[entry.point[key]])
            aside = 0 if words.is_range else (turn - (len(policies) - 1) / 2) * min(0.12, 0.6 / len(policies))
            xs = [places[entry.point[key]] + aside for entry in line]
            handles[label] = series(axes, xs, line, metric, **({} if words.is_range else {"linestyle": ""}))
        elif math.isfinite(line[0].mean[metric]):
            level = style.look(line[0].place, marker="", linestyle="--")
            handles[label] = axes.axhline(line[0].mean[metric], **level)
    if words.is_range:
        fit_scale(axes, "x", values + chosen, wide=4)
    else:
        axes.set_xlim(-0.5, len(places) - 0.5)
    _label_key(axes, group, key, words, places)


def _planned_value(line: list[Entry], key: str) -> float | None:
    """Where a policy's plan overrules the sweep, the one value that it chose."""
    values = {column_value(value)[0] for entry in line for value in entry.planned(key)}
    return float(value) if len(values) == 1 and type(value := values.pop()) in (int, float) else None


def _label_key(axes: Axes, group: list[Entry], key: str, words: Term, places: dict[Any, float]) -> None:
    """A tick for each value, with the load that it makes where that is known."""
    gauge = load_gauge(group, [key])
    loads = {entry.point.get(key): entry.offered_load for entry in group if entry.policy == gauge}
    loads = loads if loads.keys() == places.keys() else {}
    room = _MOST_TICKS if axes.get_gridspec().ncols == 1 else 5  # type: ignore[union-attr]
    ticks = _spread(axes, places, room if words.is_range else 2 * room)
    length = 12 if words.is_range else max(8, 72 // max(2, len(ticks)) * room // _MOST_TICKS)
    is_measured = words.is_range and words.dimension != "ppm"
    labels = [
        style.literal(short(each, words.dimension) if is_measured else words.value(each), length) for each in ticks
    ]
    if loads:
        labels = [f"{label}\n{percent(loads[value])}" for label, value in zip(labels, ticks, strict=True)]
        if words.is_range and loads[ticks[0]] > loads[ticks[-1]]:
            axes.invert_xaxis()  # Load grows to the right.
    axes.set_xticks([places[value] for value in ticks], labels)
    told = f", and the load that {gauge} offers" if room == _MOST_TICKS else ", and load"
    axes.set_xlabel(style.literal(words.label + told * bool(loads), 9 * room))


def _spread(axes: Axes, places: dict[Any, float], room: int) -> list[Any]:
    """The values that get a tick: as many as can be read."""
    along = axes.xaxis.get_transform().transform(np.array(list(places.values()), dtype=float))
    kept, last = [], -math.inf
    for value, position in zip(places, along, strict=True):
        if position - last >= np.ptp(along) / (room + 1):
            kept.append(value)
            last = position
    return kept


def along_figure(axes: Axes, group: list[Entry], x: str, metric: str, handles: Handles) -> None:
    def place(entry: Entry) -> float:
        if x != "load":
            return entry.mean[x]
        return entry.offered_load if entry.offered_load > 0 else entry.mean["utilization"]

    group = [entry for entry in group if math.isfinite(place(entry))]
    for policy, own in by_policy(group).items():
        own.sort(key=place)
        handles[policy] = series(axes, list(map(place, own)), own, metric)
    label, dimension = Metric(x).meaning, Metric(x).column.dimension
    if x == "load":
        label, dimension = "load: offered, or measured where events decide it", "ratio"
    fit_scale(axes, "x", list(map(place, group)), dimension)
    axes.set_xlabel(label)
