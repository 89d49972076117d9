"""The cost of control against the sampling period, planned and simulated, for loops that load their own bus."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import cosim
from cosim.report import plans
from cosim.report.figures import style
from results.scripts.page import fill
from results.scripts.papers.common import save, spread

PERIOD = "sensors.encoders.period"
PERIODS = [200, 120, 70, 50, 40, 35, 32]  # milliseconds
LOOPS, DURATION, REPLICATIONS = 4, 85, 5


def scenario() -> dict[str, Any]:
    """Masses on springs that hardly damp them. A sample and a command each take 2 ms of the bus."""
    plant = {"A": [[0, 1], [-100, -2]], "B": [[0], [100]], "Q": [0, 100], "state_cost": [1, 0], "input_cost": 0.01}
    return {
        "duration": DURATION,
        "warmup": 5,
        "replications": REPLICATIONS,
        "plants": {"mass": plant | {"count": LOOPS}},
        "sensors": {
            "encoders": {
                "measures": ["x1", "x2"],
                "R": [1e-4, 1e-2],
                "bits": 16,
                "period": "50 ms",
                "phase": "staggered",
            }
        },
        "controllers": {"law": {"kind": "lqr"}},
        "actuators": {"motor": {"bits": 32}},
        "channels": {"bus": {"kind": "queue", "bitrate": "48 kbit/s", "header_bits": 64}},
        "traffic": {"other": {"load": 0.4, "bits": 128}},
    }


def draw(rows: pd.DataFrame, plan: cosim.Plan, path: Path) -> None:
    figure, axes = style.new_axes(
        "Cost against the sampling period", "sampling period (ms)", "cost, summed over the loops"
    )
    axes.plot(rows.period, rows.planned_cost, ".-", color=style.colour(0), label="planned")
    axes.errorbar(
        rows.period,
        rows.simulated,
        rows.interval,
        fmt="o",
        color=style.colour(1),
        label="simulated, with 95% intervals",
    )
    chosen = plan.candidates.query("chosen")
    axes.plot(
        1000 * chosen.period,
        chosen.planned_cost,
        "*",
        color=style.INK,
        markersize=13,
        label="the plan's choice",
        zorder=3,
    )
    axes.set(xscale="log", yscale="log")
    plans.plain_ticks(axes)
    axes.legend(frameon=False, loc="upper center")
    style.save(figure, path)


def measure(folder: Path) -> None:
    with warnings.catch_warnings(action="ignore", category=cosim.CosimWarning):  # The page says what they would.
        plan = cosim.plan(scenario(), "sampling_rate", min_period="32 ms", max_period="100 ms")
        sweep = {PERIOD: [f"{period} ms" for period in PERIODS]}
        runs = cosim.compare(
            scenario() | {"policies": {"lqr": {"plan": "forecast"}}, "sweep": sweep}, workers=1, progress=False
        ).runs
    points = runs.groupby(PERIOD, sort=False)
    rows = points[["utilization", "loop_delay", "planned_cost"]].mean().reset_index(drop=True)
    rows.insert(0, "period", PERIODS)
    rows[["simulated", "interval"]] = [spread(own.cost) for _, own in points]
    save(rows, folder, "cost")
    draw(rows, plan, folder / "cost.png")
    save(pd.DataFrame({"period": [plan.overrides[PERIOD]], "planned_cost": [plan.planned_cost]}), folder, "plan")


def render(folder: Path) -> str:
    rows, plan = pd.read_csv(folder / "cost.csv"), pd.read_csv(folder / "plan.csv").iloc[0]
    lines = (
        f"| {row.period} ms | {row.utilization:.0%} | {1000 * row.loop_delay:.1f} ms | {row.planned_cost:.3f} "
        f"| {row.simulated:.3f} ± {row.interval:.3f} | {row.planned_cost / row.simulated - 1:+.1%} |"
        for row in rows.itertuples()
    )
    return fill(
        folder,
        loops=LOOPS,
        duration=DURATION,
        replications=REPLICATIONS,
        chosen=plan.period,
        planned=f"{plan.planned_cost:.3f}",
        best=rows.period[rows.simulated.idxmin()],
        rows="\n".join(lines),
    )
