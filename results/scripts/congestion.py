"""Every family of policies on one bus, from light load to overload."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cosim
from cosim.report.figures import style
from results.scripts.page import fill

BITRATE = "channels.bus.bitrate"
DELTA = "sensors.*.trigger.delta"
LOADS = [0.2, 0.5, 0.8, 1.0, 1.5]
BUDGET = 3 * 10 * (16 + 128)  # bit/s: ten packets a second from each sensor
DURATION, WARMUP, REPLICATIONS = 50, 14, 4
LOSS = 0.2
THRESHOLDS = [round(0.022 * 1.6**i, 3) for i in range(7)]
KICKS = [[6.0 * (i % 3 == 1) * (-1) ** (i // 3)] for i in range(DURATION // 2)]

PAPERS = ["periodic", "delta_paper", "area_paper"]
ON_BUDGET = ["delta", "area", "delta_acknowledged", "linear_prediction", "model_prediction", "smart"]
LISTENING = ["innovation", "stochastic", "variance"]
RESPONSIVE = ["planned_period", "adaptive_period", "adaptive_threshold", "best_fixed"]
SCHEDULED = ["freshest", "polled_covariance", "polled_whittle"]
FAMILIES = {
    "The papers' methods": PAPERS,
    "Triggers on a budget": ON_BUDGET,
    "Listening triggers": LISTENING,
    "Sensors follow the load": RESPONSIVE,
    "The channel chooses": SCHEDULED,
}
RIVALS = [name for names in FAMILIES.values() for name in names]
CONDITIONS = {
    "undisturbed": {},
    "disturbed": {"plant.disturbance": {"times": list(range(0, DURATION, 2)), "values": KICKS}},
    f"{LOSS:.0%} loss": {"channels.bus.loss": LOSS},
}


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
        **{name: on_budget({"kind": name}) for name in LISTENING},
        "planned_period": periodic | {"plan": {"kind": "sampling_rate"}},
        "freshest": {"channels.bus.discipline": "freshest"},
        "polled_covariance": {"channels.bus": {"kind": "polling", "order": "covariance"}},
        "polled_whittle": {"channels.bus": {"kind": "polling", "order": "whittle"}},
        "value": {"channels.bus.discipline": "value"},
        "adaptive_period": {"sensors.*.trigger": {"kind": "adaptive", "moves": "period"}},
        "adaptive_threshold": {"sensors.*.trigger": {"kind": "adaptive"}},
        "best_fixed": {"sensors.*.trigger.kind": "send_on_delta", "sweep": {DELTA: THRESHOLDS}},
    }


def simulate() -> pd.DataFrame:
    """A row for each condition, policy and load, with the best threshold of the policy that sweeps it."""
    tables = []
    with warnings.catch_warnings(action="ignore", category=cosim.CosimWarning):  # Overload is the point.
        document = scenario() | {"policies": policies(), "sweep": {BITRATE: [BUDGET / load for load in LOADS]}}
        for condition, settings in CONDITIONS.items():
            runs = cosim.compare(cosim.load(document, settings), progress=False).runs
            tables.append(runs.assign(condition=condition, load=(BUDGET / runs[BITRATE]).round(2)))
    keys = ["condition", "policy", "load"]
    groups = pd.concat(tables).rename(columns={DELTA: "delta"}).groupby([*keys, "delta"], dropna=False, observed=True)
    table = groups[["mse", "nees", "channel_bitrate", "mean_delay"]].mean().assign(mse_error=groups.mse.sem())
    table = table.reset_index()
    return table.loc[table.groupby(keys, observed=True).mse.idxmin()]


def draw(table: pd.DataFrame, path: Path) -> None:
    figure = style.new_figure(15, 9.5)
    panels = figure.subplots(len(CONDITIONS), len(FAMILIES), sharex=True, sharey=True)
    for row, condition in zip(panels, CONDITIONS, strict=True):
        for axes, (title, names) in zip(row, FAMILIES.items(), strict=True):
            style.dress(axes, title * (row[0] is panels[0, 0]), ylabel=condition * (axes is row[0])).set(yscale="log")
            for index, name in enumerate([*names, "value"]):
                rows = table[(table.policy == name) & (table.condition == condition)]
                look = {"color": "black", "linestyle": ":"} if name == "value" else style.look(index)
                axes.plot(100 * rows.load, rows.mse, label=name, **look)
    for axes in panels[0]:
        axes.legend(frameon=False, fontsize=8, loc="best")
    figure.supxlabel("load that the budget offers the bus, %", fontsize=10)
    figure.supylabel("mean squared error of the positions", fontsize=10)
    style.save(figure, path)


def markdown(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def at_equal_rate(cells: pd.DataFrame) -> str:
    half = [cells.xs((condition, 0.5), level=["condition", "load"]) for condition in CONDITIONS]

    def cell(each: pd.DataFrame, name: str) -> str:
        return f"{each.mse[name] / each.mse[PAPERS].min():.2f} at {each.channel_bitrate[name]:,.0f}"

    rows = [[f"`{name}`", *(cell(each, name) for each in half)] for name in [*PAPERS, *ON_BUDGET, *LISTENING]]
    return markdown(["policy", *CONDITIONS], rows)


def against_value(errors: pd.DataFrame) -> str:
    """`errors` are by load and policy."""
    ratios = errors.div(errors["value"], axis=0)
    rows = [[f"`{name}`", *(f"{each:.{2 * (each < 100)}f}" for each in ratios[name])] for name in RIVALS]
    rows.append(["error of `value`", *(f"{mse:.2g}" for mse in errors["value"])])
    return markdown(["policy", *(f"{load:.0%}" for load in LOADS)], rows)


def standing(errors: pd.DataFrame) -> str:
    """`errors` are by condition and load, and by policy."""
    ratios = errors[RIVALS].min(axis=1) / errors["value"]
    beaten = [
        f"`{errors[RIVALS].loc[point].idxmin()}` has {ratio:.2f} times as much at {point[1]:.0%} load, {point[0]}"
        for point, ratio in ratios[ratios < 1].items()
    ]
    if beaten:
        wins = f"{(ratios >= 1).sum()} of the {len(ratios)}"
        return f"`value` has the least error at {wins} points. But {'; '.join(beaten)}."
    span = f"{ratios.min():.2f} to {ratios.max():.2f}"
    return f"`value` has the least error at all {len(ratios)} points, and the next best has {span} times as much."


def measure(folder: Path) -> None:
    table = simulate()
    table.to_csv(folder / "congestion.csv", index=False, float_format="%.4g")
    draw(table, folder / "congestion.png")


def render(folder: Path) -> str:
    table = pd.read_csv(folder / "congestion.csv")
    cells = table.set_index(["condition", "load", "policy"])
    errors, nees = cells.mse.unstack("policy"), cells.nees.unstack("policy")["value"].drop("disturbed")
    return fill(
        folder,
        budget=f"{BUDGET:,}",
        loads=f"{LOADS[0]:.0%} to {LOADS[-1]:.0%}",
        loss=f"{LOSS:.0%}",
        replications=REPLICATIONS,
        duration=DURATION,
        warmup=WARMUP,
        thresholds=len(THRESHOLDS),
        standing=standing(errors),
        nees=f"{nees.min():.2f} and {nees.max():.2f}",
        against="\n\n".join(f"{each.capitalize()}:\n\n{against_value(errors.loc[each])}" for each in CONDITIONS),
        equal=at_equal_rate(cells),
    )
