"""The figure of one run: truth, estimate and confidence band over time, with the packets marked."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosim.errors import ScenarioError, located, suggest
from cosim.numerics.arrays import Floats
from cosim.report.entries import Entry, by_rank, caption, traced
from cosim.report.figures import style
from cosim.report.figures.scales import fit_scale
from cosim.report.plants import fleets
from cosim.report.text import quantity, shorten
from cosim.scenario.values.fields import exact
from cosim.study.results import Results, rows_of

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_POINTS = 1500  # of one line: about as many as a figure has pixels across
_LEAST_POINTS = 250
_LEGIBLE_PACKETS = 160  # of one sensor, side by side
_MOST_MARKS = 2000
_MOST_SENSORS = 8
_BAND = 1.96  # standard deviations, for 95%
_FATES: dict[str, dict[str, Any]] = {
    "delivered": {"marker": "|", "markersize": 6, "markeredgewidth": 0.8},
    "lost": {"marker": "x", "markersize": 4, "color": style.INK},
    "dropped": {"marker": "v", "markersize": 4, "color": style.INK, "markerfacecolor": "white"},
}


def trace(
    results: Results,
    policy: str | None = None,
    state: str | None = None,
    start: float | str | None = None,
    end: float | str | None = None,
    plant: str | None = None,
) -> Figure:
    """By default the first state of the best policy's worst traced plant, while single packets can be told apart."""
    if not (chosen := traced(results, policy)):
        return style.empty("No trace was kept.")
    ranked = sorted(chosen, key=by_rank)
    # The best policy of a replay with no network sends the very log that it is judged by, and shows nothing.
    entry = ranked[1] if results.manifest.get("certain") and len(ranked) > 1 else ranked[0]
    rows, title = one_series(results, entry, rows_of(results.estimates, entry.variant), plant, state)
    state, packets = str(rows["state"].iloc[0]), rows_of(results.packets, entry.variant)
    if "plant" in rows and "plant" in results.sensors:
        sensors = rows_of(results.sensors, entry.variant)
        packets = packets[packets["sensor"].isin(sensors.loc[sensors["plant"] == rows["plant"].iloc[0], "sensor"])]
    first, last = window(rows["time"].to_numpy(dtype=float), packets, results.manifest["warmup"], start, end)
    if not len(rows := rows[rows["time"].between(first, last)]):
        return style.empty(f"The trace has nothing from {quantity(first, 'time')} to {quantity(last, 'time')}.")

    figure, colour = style.new_figure(height=5.6), style.colour(entry.place)
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[3, 2, 1.4])
    style.dress(top, title, ylabel=f"state {state}" if state.isdigit() else shorten(state, 26))
    handles = _draw_estimate(top, style.dress(middle, ylabel="error"), thinned(rows, _MOST_POINTS), colour)
    handles += _mark_packets(style.dress(bottom, xlabel="time"), packets, first, last, colour)
    fit_scale(bottom, "x", [first, last], "time", wide=math.inf)
    bottom.set_xlim(first, max(last, first + results.manifest["step"]))
    style.legend(figure, handles)
    return figure


def one_series(
    results: Results, entry: Entry, rows: "DataFrame", plant: str | None, state: str | None
) -> tuple["DataFrame", str]:
    """The rows of one state of one plant, and a title that says whose they are."""
    title, fleet = caption(results, entry), fleets(results, [entry]).get(entry)
    if plant is not None:
        kept = list(rows["plant"].unique()) if "plant" in rows else []
        if plant not in kept:
            again = "A study traces a few states; `cosim.simulate(..., trace=True)` traces them all."
            raise ScenarioError(f"the trace has no plant {plant!r}", f"{suggest(plant, kept)} {again}", key="plant")
        rows = rows[rows["plant"] == plant]
    states = [str(name) for name in rows["state"].unique()]
    if state is not None and state not in states:
        raise ScenarioError(f"the trace has no state {state!r}", suggest(state, states), key="state")
    rows = rows if state is None else rows[rows["state"].astype(str) == state]
    if fleet:
        plant = next(filter(set(rows["plant"]).__contains__, fleet.means.index))
        rows, title = rows[rows["plant"] == plant], f"{plant} under {title}"
    return rows[rows["state"] == rows["state"].iloc[0]], title


def window(
    times: Floats, packets: "DataFrame", warmup: float, start: float | str | None, end: float | str | None
) -> tuple[float, float]:
    def seconds(key: str, value: float | str | None, default: float) -> float:
        with located(key):
            return default if value is None else float(exact(value, "time"))

    if start is not None or end is not None:
        return seconds("start", start, times[0]), min(seconds("end", end, math.inf), times[-1])
    most = packets["sensor"].value_counts().max() if len(packets) else 0
    span = (times[-1] - times[0]) * min(1, max(_LEGIBLE_PACKETS / max(most, 1), _LEAST_POINTS / len(times)))
    first = warmup if warmup + span <= times[-1] else times[0]
    return first, first + span


def _draw_estimate(top: Axes, middle: Axes, rows: "DataFrame", colour: str) -> list[tuple[Any, str]]:
    columns = (rows[name].to_numpy(dtype=float) for name in ("time", "truth", "estimate", "std"))
    time, truth, estimate, std = (np.where(np.abs(column) < 1e300, column, np.nan) for column in columns)
    shade: dict[str, Any] = {"color": colour, "alpha": 0.2, "linewidth": 0}
    band = top.fill_between(time, estimate - _BAND * std, estimate + _BAND * std, **shade)
    middle.fill_between(time, -_BAND * std, _BAND * std, **shade)
    # A recording may have its truth at single ticks, which a line would not show.
    known = np.isfinite(truth)
    true: dict[str, Any] = {"color": style.INK, "linewidth": 0.8} | ({} if known.all() else {"marker": ".", "ms": 2})
    handles: list[tuple[Any, str]] = [(top.plot(time, truth, **true)[0], "truth")]
    handles += [(top.plot(time, estimate, color=colour, linewidth=1.3)[0], "estimate"), (band, "95% band")]
    middle.plot(time, truth - estimate, **true)
    # The prior's band can be hundreds of times the settled one, and would flatten all the rest.
    reach = np.fmax(np.abs(truth - estimate), _BAND * std)[len(time) // 20 if time[0] == 0 else 0 :]
    path = np.concatenate([truth[known], estimate[np.isfinite(estimate)]])
    if (settled := np.fmax.reduce(reach, initial=0)) > 0 and len(path):
        middle.set_ylim(-1.15 * settled, 1.15 * settled)
        top.set_ylim(*top.yaxis.get_major_locator().nonsingular(path.min() - settled, path.max() + settled))
    return handles


def _mark_packets(axes: Axes, packets: "DataFrame", first: float, last: float, colour: str) -> list[tuple[Any, str]]:
    """A row for each of the first sensors, with a mark where each packet's way ended."""
    axes.grid(False)
    sensors = list(packets["sensor"].unique())
    rows = {sensor: row for row, sensor in enumerate(sensors[:_MOST_SENSORS])}
    axes.set_yticks(range(len(rows)), [style.literal(sensor, 14) for sensor in rows], size=8 if len(rows) < 6 else 6.5)
    axes.set_ylim(max(len(rows), 1) - 0.4, -0.6)
    whose = "" if len(rows) == len(sensors) else f" of the first {len(rows)} of {len(sensors):,} sensors"
    axes.set_title(f"packets{whose}", loc="left", y=1.0, pad=3, size=9, color=style.MUTED)
    if not rows:
        return []
    # The trace itself may hold only one packet in so many, which its sequence numbers show.
    kept_one_in = max(1, math.gcd(*np.diff(np.unique(packets["sequence"].to_numpy(dtype=int))).tolist()))
    packets = packets[packets["sensor"].isin(rows) & packets["ended_at"].between(first, last)]
    handles = []
    for fate, look in _FATES.items():
        if len(chosen := packets[packets["fate"] == fate]):
            # Sorted so that thinning takes its share from each sensor, however their turns interleave.
            marks = thinned(chosen.sort_values("sensor", kind="stable"), _MOST_MARKS)
            where = marks["ended_at"].to_numpy(dtype=float), [rows[sensor] for sensor in marks["sensor"]]
            one_in = kept_one_in * round(len(chosen) / len(marks))
            label = fate if one_in == 1 else f"{fate} (1 in {one_in})"
            handles.append((axes.plot(*where, **{"color": colour, "linestyle": "", **look})[0], label))
    return handles


def thinned(rows: "DataFrame", most: int) -> "DataFrame":
    return rows.iloc[:: -(-len(rows) // most)]
