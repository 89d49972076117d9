"""Martínez-Rey, Espinosa and Gardel: the sampling rate under delay."""

from pathlib import Path

import pandas as pd

import cosim
from cosim.report.figures import style
from results.scripts.papers.common import example, picture, save, simulated, spread, study

_PERIODS = [23, 25, 31, 40, 60, 100, 200]  # ms


def measure(folder: Path) -> None:
    plan = cosim.plan("sampling_rate")
    key = "sensors.tracker.period"
    runs = study(example("sampling_rate", sweep={key: [ms / 1000 for ms in _PERIODS]})).runs
    figure = plan.plot()
    figure.axes[0].set_title("The planned error against the period, with simulated points", loc="left", fontsize=10.5)
    rows = []
    for period, own in runs.groupby(key):
        held = cosim.plan("sampling_rate", min_period=period, max_period=period).candidates.iloc[0]
        figure.axes[0].errorbar(period, *spread(own["mse"]), fmt="D", color=style.colour(2), markersize=4)
        rows.append(
            {
                "period": f"{period * 1000:g} ms",
                "load": f"{held['load']:.0%}",
                "the paper's cost": held["continuous_mse"],
                "planned": held["mse"],
                "the filter's own": simulated(own["predicted_mse"]),
                "simulated": simulated(own["mse"]),
            }
        )
    picture(figure, folder, "sampling_rate")
    save(pd.DataFrame(rows), folder, "sampling_rate")
    save(pd.DataFrame({"period": [plan.overrides[key]]}), folder, "sampling_rate_plan")
