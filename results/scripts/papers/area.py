"""Nguyen and Suh: send-on-area against send-on-delta."""

from pathlib import Path
from typing import Any

import pandas as pd

import cosim
from cosim.report.figures import style
from results.scripts.papers.common import example, panels, picture, save, study

_DELTAS = [0.1, 0.3, 0.5, 0.7, 0.9]
_DAMPING = {1: 0.2, 2: 0.0}
_ALPHAS = {1: [0.0006, 0.0081, 0.0302, 0.0534, 0.0881], 2: [0.0005, 0.0038, 0.0094, 0.0181, 0.0303]}
_PACKETS = {1: [2465, 490, 240, 175, 140], 2: [3347, 1601, 1094, 822, 658]}
_ERRORS = {
    (1, "delta", "position"): [6.08e-4, 0.0026, 0.0101, 0.0268, 0.0536],
    (1, "area", "position"): [6.40e-4, 0.0030, 0.0061, 0.0103, 0.0116],
    (1, "delta", "velocity"): [0.0080, 0.0106, 0.0176, 0.0205, 0.0313],
    (1, "area", "velocity"): [0.0082, 0.0110, 0.0139, 0.0144, 0.0148],
    (2, "delta", "position"): [3.49e-4, 8.94e-4, 0.0022, 0.0043, 0.0081],
    (2, "area", "position"): [3.65e-4, 8.32e-4, 0.0015, 0.0016, 0.0017],
    (2, "delta", "velocity"): [0.0052, 0.0067, 0.0087, 0.0109, 0.0131],
    (2, "area", "velocity"): [0.0053, 0.0070, 0.0079, 0.0080, 0.0080],
}
_SIGNALS = {"0.1 t": {"A": 0, "u": [0.1]}, "5 (1 - exp(-0.1 t))": {"A": -0.1, "u": [0.5]}}
_TRIGGER = "sensors.position.trigger"


def measure(folder: Path) -> None:
    _floor(folder)
    for case in _DAMPING:
        _table(case, folder)
    _noise(folder)


def _floor(folder: Path) -> None:
    """The error of a filter that gets every sample."""
    plan = cosim.plan(example("send_on_area"), "sampling_rate", max_period="10 ms")
    save(pd.DataFrame({"planned_mse": [plan.planned_mse]}), folder, "send_on_area_floor")


def _table(case: int, folder: Path) -> None:
    policies = {}
    for trigger, key, values in (("delta", "delta", _DELTAS), ("area", "alpha", _ALPHAS[case])):
        for row, value in enumerate(values):
            policies[f"{trigger}{row}"] = {_TRIGGER: {"kind": f"send_on_{trigger}", key: value}}
    plant = {"plant.A": [[0, 1], [-0.2, -_DAMPING[case]]], "estimator.silence": "uniform"}
    gains = [example("send_on_area", {**plant, "plant.B": [[0], [gain / 5]]}, policies=policies) for gain in (50, 30)]
    studies = [study(scenario) for scenario in gains]
    rows = []
    for row, packets in enumerate(_PACKETS[case]):
        (planned,) = cosim.plan(gains[0], "threshold", policy=f"area{row}", rate=packets / 50).overrides.values()
        for trigger in ("delta", "area"):
            policy = f"{trigger}{row}"
            sent = [each.runs.loc[each.runs["policy"] == policy, "packets_sent"].mean() for each in studies]
            cells = {
                "trigger": f"delta {_DELTAS[row]}" if trigger == "delta" else f"alpha {_ALPHAS[case][row]}",
                "planned alpha": planned if trigger == "area" else None,
                "packets": " / ".join(f"{count:.0f}" for count in (packets, *sent)),
            }
            for state in ("position", "velocity"):
                own = [
                    each.states[(each.states["policy"] == policy) & (each.states["state"] == state)] for each in studies
                ]
                errors = _ERRORS[case, trigger, state][row], *(each["mse"].mean() for each in own)
                cells[f"error of the {state}"] = " / ".join(f"{error:.3g}" for error in errors)
            rows.append(cells)
    save(pd.DataFrame(rows), folder, f"send_on_area_table_{case}")


def _noise(folder: Path) -> None:
    frames = [_against_noise(signal, delta) for signal in _SIGNALS for delta in (0.005, 0.01, 0.05)]
    found = pd.concat(frames)
    save(found, folder, "send_on_area_noise")
    metrics = {"packets_sent": "packets in 50 s", "distortion": "distortion, per sample"}
    figure, axes = panels(*((f"y = {signal}", "noise variance R", y) for signal in _SIGNALS for y in metrics.values()))
    entries = {}
    for (signal, delta, policy), line in found.groupby(["signal", "delta", "policy"], sort=False):
        look = style.look(sorted(set(found["delta"])).index(delta)) | {"linestyle": "-" if policy == "area" else ":"}
        for column, metric in enumerate(metrics):
            panel = axes[2 * list(_SIGNALS).index(signal) + column]
            (entries[f"send-on-{policy} ({delta})"],) = panel.loglog(line["R"], line[metric], **look)
    style.legend(figure, [(handle, label) for label, handle in entries.items()])
    picture(figure, folder, "send_on_area_noise")


def _against_noise(signal: str, delta: float) -> pd.DataFrame:
    clean: dict[str, Any] = {
        "duration": "50 s",
        "step": "10 ms",
        "replications": 3,
        "plant": {**_SIGNALS[signal], "Q": 0, "P0": 0},
        "sensors": {"position": {"C": 1, "R": 1e-12, "period": "10 ms"}},
        "estimator": {"silence": "ignore"},
        "policies": {"delta": {_TRIGGER: {"kind": "send_on_delta", "delta": delta}}},
    }
    packets = cosim.simulate(clean).summary["packets_sent"]
    area = {_TRIGGER: "send_on_area", "plan": {"kind": "threshold", "rate": packets / 50}}
    (alpha,) = cosim.plan({**clean, "policies": {"area": area}}).overrides.values()
    clean["policies"]["area"] = {_TRIGGER: {"kind": "send_on_area", "alpha": alpha}}
    sensors = study(
        cosim.load({**clean, "sweep": {"sensors.position.R": [1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2]}})
    ).sensors
    means = sensors.groupby(["policy", "sensors.position.R"])[["packets_sent", "distortion"]].mean().reset_index()
    return means.rename(columns={"sensors.position.R": "R"}).assign(signal=signal, delta=delta, alpha=alpha)
