"""The figure of each plant's share: whether a policy serves all alike, or starves some."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cosim.report.entries import Entry, busiest, leading, left_out
from cosim.report.figures import style
from cosim.report.figures.scales import fit_scale
from cosim.report.figures.series import captions
from cosim.report.plants import Fleet, fleets
from cosim.study.results import Results

_MOST_NAMED = 12


def plants(results: Results, policy: str | None = None) -> Figure:
    """Each plant's error or cost at the busiest sweep point: by name if they are few, or else worst first."""
    found = busiest(results, policy)
    if not (served := fleets(results, leading(found))):
        return style.empty("No run has more than one plant.")
    metric, (title, labels) = next(iter(served.values())).metric, captions(results, list(served))
    values = np.concatenate([fleet.means[metric.name].to_numpy(dtype=float) for fleet in served.values()])
    if not np.isfinite(values).any():
        return style.empty(f"No plant has a finite {metric.name}.")
    names = list(dict.fromkeys(name for fleet in served.values() for name in fleet.means.index))
    if len(names) <= _MOST_NAMED:
        figure = style.new_figure(height=1.9 + len(names) * (0.2 + 0.05 * min(len(served), 6)))
        axes = style.dress(figure.add_subplot(), title, metric.meaning)
        handles = _by_name(axes, served, names)
        fit_scale(axes, "x", values, metric.column.dimension, zero=True)
    else:
        figure, axes = style.new_axes(title, "plants, worst-served first", metric.meaning)
        handles = [_sorted(axes, entry, fleet) for entry, fleet in served.items()]
        fit_scale(axes, "y", values, metric.column.dimension, zero=True)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    style.unveil(axes)
    blown = np.isinf(values).any()
    style.remark(figure, left_out(found), "plants whose loop diverged are left out" if blown else "")
    style.legend(figure, list(zip(handles, labels, strict=True)))
    return style.entitled(figure, f"{metric.noun} of each plant")


def _by_name(axes: Axes, served: dict[Entry, Fleet], names: list[str]) -> list[Any]:
    handles = []
    for turn, (entry, fleet) in enumerate(served.items()):
        aside = (turn - (len(served) - 1) / 2) * min(0.18, 0.6 / len(served))
        rows = [names.index(name) + aside for name in fleet.means.index]
        handles += axes.plot(fleet.means[fleet.metric.name].to_numpy(), rows, **style.look(entry.place, linestyle=""))
    axes.set_yticks(range(len(names)), [style.literal(name, 24) for name in names], color=style.INK)
    axes.set_ylim(len(names) - 0.5, -0.5)
    return handles


def _sorted(axes: Axes, entry: Entry, fleet: Fleet) -> Any:
    values = fleet.means[fleet.metric.name].to_numpy(dtype=float)
    look = style.look(entry.place, markevery=[int(np.isfinite(values).argmax())])
    return axes.plot(np.arange(1, len(values) + 1), values, **look)[0]
