"""Suh, Ro and Kang: sampling periods and bit lengths within a budget."""

from pathlib import Path
from typing import Any

import pandas as pd

import cosim
from benchmarks.planning import RANGES, excess
from cosim.report.figures import style
from results.scripts.papers.common import example, panels, picture, save, simulated, spread, study

_PRINTED = {"exact": ("40 ms, 10 bits each", 0.00259), "greedy": ("40 ms, 9 bits each", 0.00260)}


def measure(folder: Path) -> None:
    scenario = example("rate_and_bits")
    plans = {
        method: cosim.plan(scenario, "allocation", budget=500, method=method, objective="lifted", **RANGES)
        for method in _PRINTED
    }
    rows = []
    for method, plan in plans.items():
        values = list(plan.overrides.values())
        mean = cosim.plan(plan.scenario, "allocation", budget=500, periods=values[0])
        rows.append(
            {
                "search": method,
                "printed choice": _PRINTED[method][0],
                "planned choice": "{}, {} bits; {}, {} bits".format(*values),
                "combinations tried": len(plan.candidates),
                "printed cost": _PRINTED[method][1],
                "planned, lifted": plan.planned_mse,
                "planned, mean": mean.planned_mse,
                "simulated": simulated(study(plan.scenario).runs["mse"]),
            }
        )
    save(pd.DataFrame(rows), folder, "allocation")
    _figure(plans, folder)
    _random_plants(folder)


def _figure(plans: dict[str, Any], folder: Path) -> None:
    figure, (left, right) = panels(
        ("The greedy path, and the front", "bit rate (bit/s)", "lifted cost"),
        ("The cost surface: planned and simulated", "the gyro's bits", "mean squared error"),
    )
    front, tried = plans["exact"].front, plans["greedy"].candidates
    path = tried[tried["on_path"]]
    save(path, folder, "greedy_path")
    entries = [
        (left.step(front["bitrate"], front["mse"], where="post", color=style.MUTED)[0], "least cost at each rate"),
        (left.plot(path["bitrate"], path["mse"], "o-", color=style.INK, markersize=4)[0], "greedy path"),
    ]
    held = {"sensors.inclinometer.period": "40 ms", "sensors.inclinometer.bits": 9, "duration": "70 s"}
    sweep = {"sensors.gyro.period": RANGES["periods"], "sensors.gyro.bits": RANGES["bits"]}
    policies = {"planned": {"plan": {"kind": "allocation", "periods": {"inclinometer": "40 ms"}, "budget": 1e6}}}
    runs = study(example("rate_and_bits", held, sweep=sweep, policies=policies)).runs
    points = runs.groupby(list(sweep))
    surface = points.agg(planned=("planned_mse", "first"), simulated=("mse", "mean")).reset_index()
    surface["interval"] = [spread(each["mse"])[1] for _, each in points]
    save(surface, folder, "cost_surface")
    for index, (period, line) in enumerate(surface.groupby("sensors.gyro.period")):
        bits, colour = line["sensors.gyro.bits"], style.colour(index)
        entries.append((right.plot(bits, line["planned"], color=colour)[0], f"gyro at {period * 1000:g} ms"))
        right.errorbar(bits, line["simulated"], line["interval"], fmt="o", color=colour, markersize=3.5, linewidth=1)
    style.legend(figure, entries)
    picture(figure, folder, "allocation")


def _random_plants(folder: Path) -> None:
    search, greedy = 100 * excess(100, ["search", "greedy"], objective="lifted").T
    rows = [
        ["greedy, printed", 1.73, 7.26],
        ["greedy, planned", greedy.mean(), greedy.max()],
        ["local search, planned", round(search.mean(), 4), round(search.max(), 4)],
    ]
    columns = ["on 100 random plants", "mean % above the optimum", "worst %"]
    save(pd.DataFrame(rows, columns=columns), folder, "random_plants")
