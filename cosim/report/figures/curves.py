"""Figures of a study's means: the objective along the sweep, against bit rate, and against the plan."""

import math
from typing import Any

from matplotlib.figure import Figure

from cosim.errors import ScenarioError, suggest
from cosim.report.entries import (
    Entry,
    by_policy,
    by_rank,
    conditions,
    entries,
    grouped,
    leading,
    left_out,
    metrics_of,
    objective_in,
    shared_keys,
    varied,
)
from cosim.report.figures import style
from cosim.report.figures.panels import Handles, bar_ends, explain, finish, new_panels, series
from cosim.report.figures.scales import fit_scale
from cosim.report.figures.sweeps import along_figure, along_key
from cosim.report.keys import Terms
from cosim.report.metrics import Metric
from cosim.report.tables.results import front_metric
from cosim.study.results import Results, row_numbers


def error(results: Results, x: str | None = None, metric: str | None = None) -> Figure:
    """`metric`, by default the objective, with its 95% intervals against a swept key, another figure, or "load"."""
    swept, metrics, metric = results.manifest["swept"], metrics_of(results), metric or objective_in(results).name
    for name, value, choices in (("metric", metric, metrics), ("x", x or "load", [*swept, "load", *metrics])):
        if value not in choices:
            raise ScenarioError(f"{value!r} is not in this study", suggest(value, choices), key=name)
    found, noun = [entry for entry in entries(results) if not math.isnan(entry.mean[metric])], Metric(metric).noun
    if not any(math.isfinite(entry.mean[metric]) for entry in found):
        return style.empty(f"No run has a finite {metric}.")
    x = x or _default_key(results, found)
    if x is None:
        return style.entitled(_side_by_side(found, metric), f"{noun} of each policy")
    apart = [key for key in shared_keys(results) if key != x and (x in swept or swept[key]["condition"])]
    figure, panels = new_panels(results, leading(found), apart)
    handles: Handles = {}
    words = Terms(results.manifest).get(x)
    for axes, group in panels:
        if words:
            along_key(axes, group, x, words, metric, handles)
        else:
            along_figure(axes, group, x, metric, handles)
    finish(figure, panels, found, handles, metric)
    across = words.label if words else "load" if x == "load" else Metric(x).noun
    return style.entitled(figure, f"{noun} {'by' if words and not words.is_range else 'against'} {across}")


def front(results: Results) -> Figure:
    """The objective against the bit rate on the air. A line joins each policy's Pareto front."""
    found, flags = entries(results), results.fronts["on_front"].tolist() if len(results.fronts) else []
    numbers, metric = row_numbers(results.manifest, results.fronts), front_metric(results)
    on_front = {entry for entry, rows in zip(found, numbers, strict=True) if any(flags[row] for row in rows)}
    found = [entry for entry in found if math.isfinite(entry.mean[metric.name] + entry.bitrate)]
    if not found:
        return style.empty(f"No run has both a finite {metric.name} and a bit rate.")
    figure, panels = new_panels(results, leading(found), conditions(results))
    handles: Handles = {}
    for axes, group in panels:
        for policy, own in by_policy(group).items():
            own.sort(key=lambda entry: entry.bitrate)
            if beaten := [entry for entry in own if entry not in on_front]:
                hollow: dict[str, Any] = {"linestyle": "", "markerfacecolor": "white"}
                handles.setdefault(policy, series(axes, [e.bitrate for e in beaten], beaten, metric.name, **hollow))
            if best := [entry for entry in own if entry in on_front]:
                handles[policy] = series(axes, [entry.bitrate for entry in best], best, metric.name)
        fit_scale(axes, "x", [entry.bitrate for entry in group], "bitrate", zero=True)
        axes.set_xlabel(Metric("channel_bitrate").meaning)
    finish(figure, panels, found, handles, metric.name)
    return style.entitled(figure, f"{metric.noun} against bit rate")


def planned(results: Results) -> Figure:
    """What each plan predicted against what was simulated. Points on the diagonal agree."""
    found = entries(results)
    has_cost = any(math.isfinite(entry.mean.get("planned_cost", math.nan)) for entry in found)
    name = "cost" if has_cost and objective_in(results).name != "mse" else "mse"
    plan, meaning = f"planned_{name}", Metric(name).meaning
    if not (found := [entry for entry in found if math.isfinite(entry.mean[name] + entry.mean.get(plan, math.nan))]):
        return style.empty("No policy has a plan.")
    figure, axes = style.new_axes("", f"planned {meaning}", f"simulated {meaning}")
    handles = {
        policy: series(axes, [entry.mean[plan] for entry in own], own, name, linestyle="", markersize=7)
        for policy, own in by_policy(leading(found)).items()
    }
    values = [entry.mean[plan] for entry in found]
    values += [end for entry in found for end in bar_ends(entry.mean[name], entry.margin[name])]
    ends = [min(values) * 0.85, max(values) * 1.15 or 1.0]
    (handles["as planned"],) = axes.plot(ends, ends, color=style.MUTED, linewidth=1, linestyle="--", zorder=1)
    for side in "xy":
        fit_scale(axes, side, ends)
    axes.set(xlim=ends, ylim=ends)
    explain(figure, found, handles)
    return style.entitled(figure, "planned against simulated")


def _default_key(results: Results, found: list[Entry]) -> str | None:
    """The swept key that moves the load, or else the one with most values. None if nothing is swept."""

    terms = Terms(results.manifest)

    def merit(key: str) -> tuple[bool, bool, int]:
        values = {entry.point.get(key) for entry in found}
        others = [other for other in results.manifest["swept"] if other != key]
        lines = (line for own in by_policy(found).values() for line in grouped(own, others))
        moves_load = any(len({entry.offered_load for entry in line if entry.offered_load > 0}) > 1 for line in lines)
        return terms[key].is_range and None not in values, moves_load, len(values)

    keys = varied(results, results.manifest["swept"])
    if shared := [key for key in keys if key in shared_keys(results)]:
        return max(shared, key=merit)
    if len(keys) > 1:
        return "load" if any(entry.mean.get("utilization") for entry in found) else "packets_sent"
    return keys[0] if keys else None


def _side_by_side(found: list[Entry], metric: str) -> Figure:
    """With no sweep, a row for each policy."""
    ranked = sorted(leading(found), key=by_rank)
    meaning, dimension = Metric(metric).meaning, Metric(metric).column.dimension
    figure = style.new_figure(height=1.3 + 0.36 * min(len(ranked), 16))
    axes = style.dress(figure.add_subplot(), left_out(found), meaning)
    for row, entry in enumerate(ranked):
        mean, look = entry.mean[metric], style.look(entry.place, markersize=7)
        if math.isfinite(mean):
            axes.plot(bar_ends(mean, entry.margin[metric]), [row, row], color=look["color"], linewidth=2)
            axes.plot(mean, row, **look)
    fit_scale(axes, "x", [entry.mean[metric] for entry in ranked], dimension, zero=True)
    axes.set_yticks(range(len(ranked)), [style.literal(entry.policy, 28) for entry in ranked], color=style.INK)
    axes.set_ylim(len(ranked) - 0.4, -0.6)
    for row, entry in enumerate(ranked):
        where: dict[str, Any] = {"transform": axes.get_yaxis_transform(), "va": "center"}
        text = Metric(metric).show(entry.mean[metric]) + f" ({entry.unranked})" * bool(entry.unranked)
        text = f"diverged in {entry.diverged} of {entry.runs}" if entry.diverged else text
        axes.text(1.02, row, text, color=style.INK, size=9, **where)
    return figure
