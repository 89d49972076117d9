"""Figures of what happened within runs: the distributions of delay and age, and the queues."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosim.numerics.arrays import Floats
from cosim.report.entries import Entry, busiest, leading, left_out, traced
from cosim.report.figures import style
from cosim.report.figures.scales import fit_scale
from cosim.report.keys import Terms
from cosim.report.text import listed
from cosim.study.results import Results, rows_of

_MOST_LINES = 18
_MOST_CHANGES = 150
_STRETCHES = 100
# Each one's name, what is counted, and why a policy may have none.
_QUANTITIES = {
    "delay": ("delay", "delivered packets", "no packet delivered"),
    "age": ("age", "the time", "no age"),
    "loop_delay": ("loop delay", "commands", "no command acted"),
}


def distribution(results: Results, quantity: str, policy: str | None = None) -> Figure:
    """The share of delivered packets within each "delay", of commands within each "loop_delay", or of time by "age"."""
    name, counted, why = _QUANTITIES[quantity]
    found = busiest(results, policy)
    chosen = leading(found)
    title, labels = captions(results, chosen)
    figure, axes = style.new_axes(title, name, f"share of {counted} at or under it")
    handles, span, absent = [], [], []
    table = results.histograms
    for entry, label in zip(chosen, labels, strict=True) if len(table) else ():
        bins = rows_of(table, entry.variant).query("quantity == @quantity and weight > 0").sort_values("low")
        if len(bins):
            low, high, weight = (bins[column].to_numpy(dtype=float) for column in ("low", "high", "weight"))
            after = np.cumsum(weight) / weight.sum()
            # The first bin starts at zero and the last has no end, and neither fits a logarithmic axis.
            high = np.where(np.isfinite(high), high, low)
            if quantity == "delay":
                high = np.clip(rows_of(results.runs, entry.variant)["max_delay"].max(), low, high)
            edges = np.column_stack([np.where(low > 0, low, high), high]).ravel()
            shares = np.column_stack([after - weight / weight.sum(), after]).ravel()
            look = style.look(entry.place, markevery=[int(np.searchsorted(shares, 0.5))])
            handles.append((axes.plot(edges, shares, **look)[0], label))
            span += [edges[np.searchsorted(shares, 0.005) - 1], edges[-1]]
        else:
            absent.append(entry.policy)
    if not handles:
        return style.empty(f"No policy has a {name}." if quantity != "age" else "No sensor has an age.")
    if quantity != "age" and not (results.runs["max_delay" if quantity == "delay" else quantity] > 0).any():
        return style.empty(f"Every {name} is zero.")
    fit_scale(axes, "x", span, "time", zero=True)
    if axes.get_xscale() == "log":
        axes.set_xlim(min(span) / 1.3, max(span) * 1.3)
        fit_scale(axes, "x", span, "time")  # Its ticks suit the narrower view.
    fit_scale(axes, "y", [0, 1], "ratio")
    axes.set_ylim(-0.02, 1.02)
    style.unveil(axes)
    style.remark(figure, left_out(found), f"{why}: {listed(absent, 3)}" if absent else "")
    style.legend(figure, handles)
    return figure


def queues(results: Results, policy: str | None = None) -> Figure:
    """The packets that wait on each channel, over time."""
    found = traced(results, policy)
    chosen = leading(found)
    if not chosen or not len(results.queues):
        return style.empty("No trace was kept.")
    if not (longest := results.queues["waiting"].max()) > 0:
        return style.empty("No packet was seen waiting.")
    title, labels = captions(results, chosen)
    figure, axes = style.new_axes(title, "time", "packets waiting")
    several = results.queues["channel"].nunique() > 1
    handles: list[tuple[Any, str]] = []
    lines = 0
    for entry, label in zip(chosen, labels, strict=True):
        channels = rows_of(results.queues, entry.variant).groupby("channel", sort=False, observed=True)
        for place, (channel, rows) in enumerate(channels):
            if (rows["waiting"].any() or not several) and (lines := lines + 1) <= _MOST_LINES:
                look = style.look(entry.place, marker="", linestyle=style.dashes(place), linewidth=1.3)
                line = _queue(axes, rows["time"].to_numpy(dtype=float), rows["waiting"].to_numpy(dtype=float), look)
                handles.append((line, f"{label} on {channel}" if several else label))
    fit_scale(axes, "x", [0, results.queues["time"].max()], "time")
    axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.set_ylim(-0.02 * longest, None)
    cut = f"the first {_MOST_LINES} of {lines} queues" if lines > _MOST_LINES else ""
    style.remark(figure, left_out(found), cut, "queues that stay empty are left out" if several else "")
    style.legend(figure, handles)
    return figure


def _queue(axes: Axes, time: Floats, waiting: Floats, look: dict[str, Any]) -> Any:
    """A queue that changes too often to follow is drawn as its mean over short stretches, in a band of its range."""
    if np.count_nonzero(np.diff(waiting)) <= _MOST_CHANGES:
        return axes.plot(time, waiting, drawstyle="steps-post", **look)[0]
    stretches = zip(np.array_split(time, _STRETCHES), np.array_split(waiting, _STRETCHES), strict=True)
    middle, least, mean, most = np.array([(at.mean(), n.min(), n.mean(), n.max()) for at, n in stretches]).T
    axes.fill_between(middle, least, most, color=look["color"], alpha=0.15, linewidth=0)
    axes.set_ylabel("packets waiting: mean and range")
    return axes.plot(middle, mean, **look)[0]


def captions(results: Results, chosen: list[Entry]) -> tuple[str, list[str]]:
    """A title with what the entries' sweep points have in common, and for each a label with the rest."""
    terms = Terms(results.manifest)
    points = [{key: value for key, value in each.point.items() if not each.planned(key)} for each in chosen]
    fullest = max(points, key=len)
    common = [key for key, value in fullest.items() if all(point.get(key, value) == value for point in points)]
    common = [key for key in common if results.manifest["swept"][key]["shared"] or len(chosen) == 1]
    rests = [terms.label(point, [key for key in point if key not in common], brief=True) for point in points]
    labels = [f"{each.policy} ({rest})" if rest else each.policy for each, rest in zip(chosen, rests, strict=True)]
    return terms.label(fullest, common, brief=len(common) > 1), labels
