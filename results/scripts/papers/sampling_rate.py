"""Martínez-Rey, Espinosa and Gardel: the sampling rate under delay."""

from pathlib import Path

import pandas as pd

import cosim
from cosim.report.figures import style
from results.scripts.papers.common import example, picture, simulated, spread, study, table

_PERIODS = [23, 25, 31, 40, 60, 100, 200]  # ms


def section(folder: Path) -> str:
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
    return f"""### The sampling rate under delay

Martínez-Rey, Espinosa and Gardel (2017), example `sampling_rate`. Only the paper's first pages were available, which
state the problem but no delay model or example, so **nothing here is a reproduction of its results**. This is its
problem on a double integrator and a D/M/1 queue, where the plan is {plan.overrides[key]}. The paper's cost takes every
delay at its mean, so it falls short near full load, where delays vary most. The diamonds are simulated.

{picture(figure, folder, "sampling_rate", "The planned curve with simulated points")}

{table(pd.DataFrame(rows), folder, "sampling_rate", 4)}"""
