"""Suh, Ro and Kang: sampling periods and bit lengths within a budget."""

from pathlib import Path
from typing import Any

import pandas as pd

import cosim
from benchmarks.planning import RANGES, excess
from cosim.report.figures import style
from results.scripts.papers.common import example, panels, picture, save, simulated, spread, study, table

_PRINTED = {"exact": ("40 ms, 10 bits each", 0.00259), "greedy": ("40 ms, 9 bits each", 0.00260)}


def section(folder: Path) -> str:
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
    return f"""### Periods and bit lengths

Suh, Ro and Kang (2010), example `rate_and_bits`. Both of the paper's choices reproduce. **Its printed costs do not**:
they are about eleven times its own equation 20, the lifted cost. It prints a base period of 1 s and no search ranges.
Here the base is 10 ms, with periods up to 160 ms and 9 to 16 bits. A simulation measures the mean cost.

{table(pd.DataFrame(rows), folder, "allocation", 7)}

{_figure(plans, folder)}

On the right the inclinometer stays at 40 ms and 9 bits, as in the paper's figures 2 and 3. Its gyro's period matters,
and its bits hardly do.

{_random_plants(folder)}

The paper does not say how it drew its 100 plants, so its figures are for other plants than these, whose `A` has
standard normal entries."""


def _figure(plans: dict[str, Any], folder: Path) -> str:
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
    return picture(figure, folder, "allocation", "The greedy path and the cost surfaces")


def _random_plants(folder: Path) -> str:
    search, greedy = 100 * excess(100, ["search", "greedy"], objective="lifted").T
    rows = [
        ["greedy, printed", 1.73, 7.26],
        ["greedy, planned", greedy.mean(), greedy.max()],
        ["local search, planned", round(search.mean(), 4), round(search.max(), 4)],
    ]
    columns = ["on 100 random plants", "mean % above the optimum", "worst %"]
    return table(pd.DataFrame(rows, columns=columns), folder, "random_plants", 3)
