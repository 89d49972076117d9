"""Sandberg, Rabi, Skoglund and Johansson: a quick, poor sensor and a slow, good one."""

from pathlib import Path

import pandas as pd

import cosim
from cosim.report.figures import style
from results.scripts.papers.common import example, panels, picture, save, simulated, study

_PRINTED = {
    0.0: {0: ("1", 0.0370), 3: ("1", 0.0670), 7: ("3", 0.0992), 10: ("never", 0.1051)},
    0.03: {0: ("2", 0.0635), 3: ("3", 0.0883), 7: ("11", 0.1047), 10: ("never", 0.1051)},
}


def measure(folder: Path) -> None:
    figure, axes = panels(*((f"A cost of {cost:g} for each frame", "N", "error plus cost") for cost in _PRINTED))
    rows, curves, entries = [], [], {}
    for panel, (cost, printed) in zip(axes, _PRINTED.items(), strict=True):
        for index, (delay, (period, value)) in enumerate(printed.items()):
            scenario = example("heterogeneous_sensors", {"sensors.camera.processing_delay": delay})
            plan = cosim.plan(scenario, "schedule", method="periodic", cost={"camera": cost})
            chosen = plan.candidates.query("chosen").iloc[0]
            rows.append(
                {
                    "cost": cost,
                    "delay": delay,
                    "printed N": period,
                    "planned N": chosen["length"] if "camera" in chosen["pattern"] else "never",
                    "printed": value,
                    "planned": chosen["objective"],
                    "simulated": simulated(study(plan.scenario).runs["mse"] + chosen["cost"]),
                }
            )
            curve = plan.candidates.query("pattern != 'poor' and length <= 20").sort_values("length")
            curves.append(curve[["length", "objective"]].assign(cost=cost, delay=delay))
            (entries[f"d = {delay}"],) = panel.plot(curve["length"], curve["objective"], **style.look(index))
            panel.set_xticks([1, 5, 10, 15, 20])
    save(pd.concat(curves), folder, "schedule_curves")
    style.legend(figure, [(handle, label) for label, handle in entries.items()])
    save(pd.DataFrame(rows), folder, "schedule_table_1")
    picture(figure, folder, "schedule_curves")
    _switching(folder)


def _switching(folder: Path) -> None:
    printed = {"switching": "poor, 2 × camera", "periodic": "2 × poor, camera", "search": None}
    figure, (errors, turns) = panels(
        ("The filter's error under each schedule", "step", "variance"), ("Who sends", "step", "")
    )
    rows, entries = [], []
    for index, (method, cycle) in enumerate(printed.items()):
        plan = cosim.plan(example("heterogeneous_sensors"), "schedule", method=method)
        pattern = plan.candidates.query("chosen")["pattern"].iloc[0]
        rows.append([method, cycle, pattern, plan.planned_mse, simulated(study(plan.scenario).runs["mse"])])
        if cycle:
            run = cosim.simulate(plan.scenario.set({"duration": 330, "warmup": 0}), trace=True)
            settled = run.estimates.query("300 <= time <= 315")
            (line,) = errors.plot(settled["time"], settled["std"] ** 2, **style.look(index))
            camera = run.packets["sensor"] == "camera"
            handed = run.packets["sampled_at"] + 7 * camera
            turns.plot(handed, camera + 0.08 * (1 - 2 * index), **style.look(index) | {"linestyle": ""})
            entries.append((line, method))
    turns.set(yticks=[0, 1], yticklabels=["poor", "camera"], ylim=(-0.5, 1.5), xlim=errors.get_xlim())
    style.legend(figure, entries)
    frame = pd.DataFrame(rows, columns=["method", "printed cycle", "planned cycle", "planned", "simulated"])
    save(frame, folder, "switching")
    picture(figure, folder, "switching")
