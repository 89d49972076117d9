"""Every family of policies on one bus, from light load to overload."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cosim
from cosim.report.figures import style

BITRATE, PUSHES = "channels.bus.bitrate", "plant.disturbance.values"
DELTA = "sensors.*.trigger.delta"
LOADS = [0.2, 0.5, 0.8, 1.0, 1.25, 1.5]
BUDGET = 3 * 10 * (16 + 128)  # bit/s: ten packets a second from each sensor
DURATION, WARMUP, REPLICATIONS = 80, 20, 6
THRESHOLDS = [round(0.022 * 2 ** (i / 2), 3) for i in range(10)]
KICKS = [[6.0 * (i % 3 == 1) * (-1) ** (i // 3)] for i in range(DURATION // 2)]

PAPERS = ["periodic", "delta_paper", "area_paper"]
ON_BUDGET = ["delta", "area", "delta_acknowledged", "linear_prediction", "model_prediction", "smart"]
RESPONSIVE = ["planned_period", "freshest", "polled_covariance", "adaptive_period", "adaptive_threshold"]


def scenario() -> dict[str, Any]:
    """Three masses in a row, joined by springs and shaken by noise. The disturbance pushes the first."""
    springs = np.array([[-4, 2, 0], [2, -4, 2], [0, 2, -4]])
    A = np.block([[np.zeros((3, 3)), np.eye(3)], [springs, -0.6 * np.eye(3)]])
    probe = {"R": 1e-4, "period": "10 ms", "bits": 16}
    return {
        "duration": DURATION,
        "warmup": WARMUP,
        "step": "10 ms",
        "replications": REPLICATIONS,
        "plant": {
            "A": A,
            "B": np.eye(6)[:, [3]],
            "Q": [0, 0, 0, 2, 2, 2],
            "P0": 0.1,
            "weights": [1, 1, 1, 0, 0, 0],
            "disturbance": {"times": list(range(0, DURATION, 2)), "values": np.zeros_like(KICKS)},
        },
        "sensors": {f"mass{i}": probe | {"C": np.eye(6)[[i]]} for i in range(3)},
        "channels": {"bus": {"kind": "queue", "bitrate": BUDGET / 0.2, "header_bits": 128, "buffer": 30}},
    }


def on_budget(trigger: dict[str, Any], **settings: Any) -> dict[str, Any]:
    """A trigger with the thresholds that spend the budget while the plant is undisturbed."""
    chosen = {"sensors.*.trigger": trigger}
    document = scenario() | {"policies": {"planned": chosen | {"plan": {"kind": "threshold", "budget": BUDGET}}}}
    return chosen | cosim.plan(document).overrides | settings


def policies() -> dict[str, dict[str, Any]]:
    periodic = {"sensors.*.period": "100 ms", "sensors.*.phase": "staggered"}
    delta, area = on_budget({"kind": "send_on_delta"}), on_budget({"kind": "send_on_area"})
    return {
        "periodic": periodic,
        "delta_paper": delta | {"estimator.silence": "uniform"},
        "area_paper": area | {"estimator.silence": "uniform"},
        "delta": delta,
        "area": area,
        "delta_acknowledged": delta | {"sensors.*.trigger.reference": "acknowledged"},
        "linear_prediction": on_budget({"kind": "prediction", "predictor": "linear"}),
        "model_prediction": on_budget({"kind": "prediction"}),
        "smart": on_budget({"kind": "smart"}),
        "planned_period": periodic | {"plan": {"kind": "sampling_rate"}},
        "freshest": {"channels.bus.discipline": "freshest"},
        "polled_covariance": {"channels.bus": {"kind": "polling", "order": "covariance"}},
        "adaptive_period": {"sensors.*.trigger": {"kind": "adaptive", "moves": "period"}},
        "adaptive_threshold": {"sensors.*.trigger": {"kind": "adaptive"}},
        "best_fixed": {"sensors.*.trigger.kind": "send_on_delta", "sweep": {DELTA: THRESHOLDS}},
    }


def means(document: dict[str, Any]) -> pd.DataFrame:
    """A row for each policy and condition, with the best threshold of the policy that sweeps it."""
    runs = cosim.compare(document, progress=False).runs
    runs["load"] = (BUDGET / runs[BITRATE]).round(2)
    runs["disturbed"] = runs[PUSHES].str.contains("6.0") if PUSHES in runs else False
    groups = runs.rename(columns={DELTA: "delta"}).groupby(["policy", "disturbed", "load", "delta"], dropna=False)
    table = groups[["mse", "nees", "channel_bitrate", "mean_delay"]].mean().assign(mse_error=groups.mse.sem())
    table = table.reset_index()
    return table.loc[table.groupby(["policy", "disturbed", "load"]).mse.idxmin()]


def draw(table: pd.DataFrame, path: Path) -> None:
    figure = style.new_figure(11, 7.5)
    panels = figure.subplots(2, 3, sharex=True, sharey=True)
    families = {"The papers' methods": PAPERS, "Fixed budget, new filter": ON_BUDGET, "Following the load": RESPONSIVE}
    for row, disturbed in zip(panels, (False, True), strict=True):
        for axes, (title, names) in zip(row, families.items(), strict=True):
            style.dress(axes, title + (", disturbed" if disturbed else "")).set(yscale="log")
            for index, name in enumerate([*names, "best_fixed"]):
                rows = table[(table.policy == name) & (table.disturbed == disturbed)]
                look = {"color": "black", "linestyle": ":"} if name == "best_fixed" else style.look(index)
                axes.plot(100 * rows.load, rows.mse, label=name, **look)
            if not disturbed:
                axes.legend(frameon=False, fontsize=8, loc="upper left")
    figure.supxlabel("load that the budget offers the bus, %", fontsize=10)
    figure.supylabel("mean squared error of the positions", fontsize=10)
    style.save(figure, path)


def markdown(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def build(folder: Path) -> str:
    with warnings.catch_warnings(action="ignore", category=cosim.CosimWarning):  # Overload is the point.
        document = scenario() | {"policies": policies()}
        rates = [BUDGET / load for load in LOADS]
        table = means(document | {"sweep": {BITRATE: rates, PUSHES: [np.zeros_like(KICKS), KICKS]}})
        document["channels"]["bus"]["loss"] = 0.2
        lossy = means(document | {"sweep": {BITRATE: rates[1:2]}})
    pd.concat([table.assign(loss=0), lossy.assign(loss=0.2)]).to_csv(
        folder / "congestion.csv", index=False, float_format="%.4g"
    )
    draw(table, folder / "congestion.png")

    cells = table.set_index(["policy", "disturbed", "load"])
    lossy = lossy.set_index("policy")
    names = [*PAPERS, *ON_BUDGET, *RESPONSIVE]
    at_half = [cells.xs((False, 0.5), level=[1, 2]), cells.xs((True, 0.5), level=[1, 2]), lossy]
    equal = [
        [
            f"`{name}`",
            *(
                f"{each.mse[name] / each.mse[PAPERS].min():.2f} at {each.channel_bitrate[name]:,.0f}"
                for each in at_half
            ),
        ]
        for name in [*PAPERS, *ON_BUDGET]
    ]

    def against_best(disturbed: bool) -> str:
        best = cells.mse["best_fixed", disturbed]
        rows = [
            [
                f"`{name}`",
                *(f"{ratio:.2f}" if ratio < 100 else f"{ratio:.0f}" for ratio in cells.mse[name, disturbed] / best),
            ]
            for name in names
        ]
        rows.append(["error of `best_fixed`", *(f"{mse:.2g}" for mse in best)])
        return markdown(["policy", *(f"{load:.0%}" for load in LOADS)], rows)

    def standing(name: str) -> str:
        ratio = cells.mse[name] / cells.mse["best_fixed"]
        met = f"under 1.15 at {(ratio < 1.15).sum()} of the {len(ratio)} points"
        return f"`{name}` lies between {ratio.min():.2f} and {ratio.max():.2f}, and is {met}."

    return f"""## Every policy under congestion

Three masses on springs, each with a position sensor, share a FIFO bus with a 128-bit header and room for 30 packets. The
budget is {BUDGET:,} bit/s, which is ten 16-bit packets a second from each sensor. The bus is slowed until that budget is
{LOADS[0]:.0%} to {LOADS[-1]:.0%} of it. The disturbance pushes the first mass for 2 s in every 6, unknown to the filter. Every
policy sees the same {REPLICATIONS} paths of {DURATION} s, of which the first {WARMUP} do not count.

| policies | |
|---|---|
| `periodic`, `delta_paper`, `area_paper` | The papers' methods on the budget, the last two with the `uniform` rule. |
| `delta`, `area`, `delta_acknowledged`, `linear_prediction`, `model_prediction`, `smart` | Thresholds planned for the budget on the undisturbed plant, with the default filter. |
| `planned_period` | The `sampling_rate` planner, at each load. |
| `freshest`, `polled_covariance`, `adaptive_period`, `adaptive_threshold` | Default settings, the same at every load. They use whatever the bus has. |
| `best_fixed` | Send-on-delta with the best of {len(THRESHOLDS)} thresholds, a factor of 1.4 apart, for each load. It is picked on the same paths, which flatters it. |

![Error against load for each family of policies]({folder.name}/congestion.png)

### At equal bit rate

The error as a share of the best of the papers' methods, and the bit rate really used, at 50% load. The aim was 0.5.
A disturbance makes event triggers send more, so only the first column is at equal cost throughout.

{markdown(["policy", "undisturbed", "disturbed", "20% loss"], equal)}

### Against the best fixed threshold

The error as a multiple of that of `best_fixed` at the same load. The aim was one adaptive setting under 1.15 throughout.
{standing("adaptive_threshold")}
{standing("adaptive_period")}

Where the new policies lose: under 20% loss, plain periodic sampling beats every event trigger on this smooth plant. From
about 80% load, event triggers on a fixed budget bunch and queue, while regular senders do not. A planned period and
`freshest`, which need no threshold at all, beat every other way of following the load.

Undisturbed:

{against_best(False)}

Disturbed:

{against_best(True)}

The standard errors, with `nees` and the delays, are in [congestion.csv]({folder.name}/congestion.csv).
"""
