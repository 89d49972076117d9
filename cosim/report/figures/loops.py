"""The figure of a control loop: a state against its setpoint, and the applied input, in one run of each policy."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosim.numerics.arrays import Floats
from cosim.report.entries import Entry, by_rank, traced
from cosim.report.figures import style
from cosim.report.figures.scales import fit_scale
from cosim.report.figures.series import captions
from cosim.report.figures.traces import one_series, thinned, window
from cosim.report.text import quantity, shorten
from cosim.study.results import Results, rows_of

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_POLICIES = 5
_MOST_INPUTS = 3
_MOST_POINTS = 2000
_FAR = 4  # times the best policy's range: what goes further leaves the axes, so that it does not flatten the rest


def loop(
    results: Results,
    policy: str | None = None,
    state: str | None = None,
    start: float | str | None = None,
    end: float | str | None = None,
    plant: str | None = None,
) -> Figure:
    """By default the first state that has a setpoint. The policies meet the same noise, so their paths compare."""
    found = [
        each for each in traced(results, policy) if len(results.inputs) and len(rows_of(results.inputs, each.variant))
    ]
    if not found:
        return style.empty("No loop was traced.")
    chosen = sorted(found, key=by_rank)[:_MOST_POLICIES]
    first = _wanted(results, chosen[0], plant, state)
    plant, state = str(first["plant"].iloc[0]), str(first["state"].iloc[0])
    low, high = _window(results, chosen[0], first, start, end)
    if not len(first := first[first["time"].between(low, high)]):
        return style.empty(f"The trace has nothing from {quantity(low, 'time')} to {quantity(high, 'time')}.")

    def part(table: "DataFrame", entry: Entry) -> "DataFrame":
        rows = rows_of(table, entry.variant)
        return rows[(rows["plant"] == plant) & rows["time"].between(low, high)]

    inputs = part(results.inputs, chosen[0])[["actuator", "input"]].drop_duplicates()
    shown = list(inputs.head(_MOST_INPUTS).itertuples(index=False))
    figure = style.new_figure(height=3.6 + 1.3 * len(shown))
    top, *others = figure.subplots(1 + len(shown), sharex=True, height_ratios=[2] + [1.1] * len(shown))
    where, labels = captions(results, chosen)
    title = ", ".join(filter(None, [plant * (results.plants["plant"].nunique() > 1), where]))
    style.dress(top, title, ylabel=f"state {state}" if state.isdigit() else shorten(state, 26))
    paths = [(rows := part(results.estimates, entry))[rows["state"].astype(str) == state] for entry in chosen]
    lines = _draw(top, chosen, paths, "truth", first["setpoint"].to_numpy(dtype=float))
    wanted: dict[str, Any] = {
        "color": style.INK,
        "linewidth": 1,
        "linestyle": "--",
        "drawstyle": "steps-post",
        "zorder": 20,
    }
    (setpoint,) = top.plot(first["time"], first["setpoint"], **wanted)
    for axes, (actuator, column) in zip(others, shown, strict=True):
        style.dress(axes, ylabel="applied input" if len(inputs) == 1 else f"{shorten(actuator, 12)} [{column}]")
        applied = [(rows := part(results.inputs, entry))[rows["input"] == column] for entry in chosen]
        _draw(axes, chosen, applied, "value", np.zeros(0), drawstyle="steps-post")
    others[-1].set_xlabel("time", color=style.INK)
    fit_scale(others[-1], "x", [low, high], "time", wide=math.inf)
    top.set_xlim(low, max(high, low + results.manifest["step"]))
    style.remark(
        figure,
        f"the best {len(chosen)} of {len(found)} policies" * (len(found) > len(chosen)),
        f"the first {len(shown)} of {len(inputs)} inputs" * (len(inputs) > len(shown)),
    )
    style.legend(figure, [*zip(lines, labels, strict=True), (setpoint, "setpoint")])
    return style.entitled(figure, "the loop")


def _wanted(results: Results, entry: Entry, plant: str | None, state: str | None) -> "DataFrame":
    """One state of a plant that has a controller."""
    rows = rows_of(results.estimates, entry.variant).dropna(subset="setpoint")
    if state is None:
        own = rows[rows["plant"] == one_series(results, entry, rows, plant, None)[0]["plant"].iloc[0]]
        plant, state = own["plant"].iloc[0], next(map(str, own.loc[own["setpoint"] != 0, "state"]), None)
    return one_series(results, entry, rows, plant, state)[0]


def _window(
    results: Results, entry: Entry, rows: "DataFrame", start: float | str | None, end: float | str | None
) -> tuple[float, float]:
    """By default it shows the setpoint's first step, which may be at the very start."""
    times, setpoints = (rows[name].to_numpy(dtype=float) for name in ("time", "setpoint"))
    steps = times[np.diff(setpoints, prepend=0) != 0]
    packets = rows_of(results.packets, entry.variant)
    low, high = window(times, packets, 0.0 if len(steps) else results.manifest["warmup"], start, end)
    if start is None and end is None and len(steps):
        shift = max(0.0, min(steps[0] - 0.1 * (high - low), times[-1] - high))
        return low + shift, high + shift
    return low, high


def _draw(
    axes: Axes, chosen: list[Entry], paths: list["DataFrame"], column: str, also: Floats, **look: Any
) -> list[Any]:
    """The best policy lies on top, and one that runs just like an earlier one is dashed over it."""
    paths = [thinned(rows, _MOST_POINTS) if len(rows) else rows for rows in paths]
    series = [rows[column].to_numpy(dtype=float) for rows in paths]
    series = [np.where(np.abs(values) < 1e300, values, np.nan) for values in series]
    best = np.concatenate([series[0][np.isfinite(series[0])], also])
    middle, reach = ((best.max() + best.min()) / 2, _FAR * np.ptp(best) / 2) if len(best) else (0.0, 0.0)
    lines, is_cut = [], False
    for turn, (entry, rows, values) in enumerate(zip(chosen, paths, series, strict=True)):
        own = style.look(entry.place, marker="", linewidth=1.1 if turn else 1.5, zorder=10 - turn, **look)
        if any(np.array_equal(values, other, equal_nan=True) for other in series[:turn]):
            own |= {"linestyle": (turn, (2.5, 2.5)), "zorder": 10 + turn}
        # A path that runs away is not drawn each time that it swings back through the axes.
        beyond = np.flatnonzero(np.abs(values - middle) > reach) if reach else np.zeros(0, dtype=int)
        stop = beyond[0] + 1 if len(beyond) and np.nanmax(np.abs(values - middle)) > _FAR**2 * reach else len(values)
        is_cut |= bool(len(beyond))
        lines += axes.plot(rows["time"].to_numpy(dtype=float)[:stop], values[:stop], **own)
    if is_cut:
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, middle - reach), min(high, middle + reach))
    return lines
