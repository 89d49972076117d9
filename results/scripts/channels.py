"""One plant and the same three policies on every kind of channel."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cosim
from cosim.report.figures import style
from results.scripts.page import fill

PERIOD = "sensors.*.period"
PERIODS = ["400 ms", "200 ms", "100 ms", "50 ms", "25 ms"]
POLICIES = ["periodic", "freshest", "send_on_delta"]
DURATION, REPLICATIONS = 15, 4
SHARED = {"bitrate": "20 kbit/s", "buffer": 16}
FRAMED = SHARED | {"header_bits": 64}  # CAN and 802.15.4 bring their own framing.
CHANNELS: dict[str, dict[str, Any]] = {
    "ideal": {},
    "queue": FRAMED,
    "tdma": FRAMED,
    "can": SHARED,
    "polling": FRAMED,
    "aloha": FRAMED,
    "csma": SHARED,
    "tsch": {"buffer": 16},
    "lorawan": {"buffer": 16, "bandwidth": "500 kHz", "duty_cycle": 1},
    "wifi": {"buffer": 16, "bitrate": "6 Mbit/s"},
}


def scenario(kind: str) -> dict[str, Any]:
    """Eight tanks in a row, of which every other one has a rough inflow."""
    A = -0.5 * np.eye(8) + 0.4 * np.eye(8, k=-1)
    gauge = {"R": 1e-3, "period": PERIODS[0], "phase": "staggered", "bits": 16}
    policies: dict[str, Any] = {
        "periodic": {},
        "freshest": {} if kind == "ideal" else {"channels.net.discipline": "freshest"},
        "send_on_delta": {"sensors.*.trigger": {"kind": "send_on_delta", "delta": 0.3}},
    }
    return {
        "duration": DURATION,
        "warmup": 3,
        "step": "5 ms",
        "replications": REPLICATIONS,
        "plant": {"A": A.tolist(), "Q": [1.0, 0.1] * 4, "P0": 0.1},
        "sensors": {f"gauge{i}": gauge | {"C": [row]} for i, row in enumerate(np.eye(8).tolist())},
        "channels": {"net": {"kind": kind} | CHANNELS[kind]},
        "policies": policies,
        "sweep": {PERIOD: PERIODS},
    }


def simulate() -> pd.DataFrame:
    tables = []
    for kind in CHANNELS:
        with warnings.catch_warnings(action="ignore", category=cosim.CosimWarning):  # Overload is the point.
            summary = cosim.compare(scenario(kind), progress=False).summary.rename(columns={PERIOD: "period"})
        means = summary.pivot(index=["policy", "period"], columns="metric", values="mean")
        error = summary[summary.metric == "mse"].set_index(["policy", "period"])[["low", "high"]].add_prefix("mse_")
        figures = means[["mse"]].join(error).join(means[["nees", "mean_age", "delivery_ratio", "channel_bitrate"]])
        tables.append(figures.reset_index().assign(channel=kind))
    return pd.concat(tables).set_index(["channel", "policy", "period"]).reset_index()


def draw(table: pd.DataFrame, path: Path) -> None:
    figure = style.new_figure(10, 7.6)
    panels = figure.subplots(3, 4, sharex=True, sharey=True).ravel()
    for axes, kind in zip(panels, CHANNELS, strict=False):
        style.dress(axes, kind).set(xscale="log", yscale="log")
        for index, policy in enumerate(POLICIES):
            rows = table[(table.channel == kind) & (table.policy == policy)]
            axes.plot(1 / rows.period, rows.mse, label=policy, **style.look(index))
            axes.fill_between(1 / rows.period, rows.mse_low, rows.mse_high, color=style.colour(index), alpha=0.15, lw=0)
        style.unveil(axes)
        axes.set_xticks([2.5, 5, 10, 20, 40], ["2.5", "5", "10", "20", "40"])
        axes.set_yticks([0.05, 0.1, 0.2, 0.5, 1, 2, 5], ["0.05", "0.1", "0.2", "0.5", "1", "2", "5"])
        axes.minorticks_off()
        axes.tick_params(labelbottom=True)
    for axes in panels[len(CHANNELS) :]:
        axes.set_axis_off()
    panels[len(CHANNELS)].legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.supxlabel("samples a second, for each gauge", fontsize=10)
    figure.supylabel("mean squared error", fontsize=10)
    style.save(figure, path)


def measure(folder: Path) -> None:
    table = simulate()
    table.to_csv(folder / "channels.csv", index=False, float_format="%.5g")
    draw(table, folder / "channels.png")


def render(folder: Path) -> str:
    table = pd.read_csv(folder / "channels.csv")
    best = table.loc[table.groupby(["channel", "policy"]).mse.idxmin()].set_index(["channel", "policy"])

    def cell(row: pd.Series) -> str:
        return f"{row.mse:.3f} ± {row.mse_high - row.mse:.3f} at {row.period * 1000:.0f} ms"

    rows = [f"| `{kind}` | {' | '.join(cell(best.loc[kind, policy]) for policy in POLICIES)} |" for kind in CHANNELS]
    heading = [f"| channel | {' | '.join(f'`{policy}`' for policy in POLICIES)} |", "|---|---|---|---|"]
    return fill(folder, replications=REPLICATIONS, duration=DURATION, table="\n".join(heading + rows))
