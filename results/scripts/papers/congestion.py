"""What no paper shows: each one's answer on a congested channel, beside the plan that knows the channel."""

from pathlib import Path
from typing import Any

import pandas as pd

import cosim
from benchmarks.planning import RANGES
from results.scripts.papers.common import example, save, simulated, study

_AREA = "sensors.position.trigger"


def measure(folder: Path) -> None:
    rows = [*_periods_and_bits(), *_send_on_area(), *_sampling_rate(), *_schedule()]
    save(pd.DataFrame(rows), folder, "congestion")


def _compare(paper: str, scenario: cosim.Scenario, answer: dict[str, Any], plan: cosim.Plan, spell: Any) -> list[Any]:
    policies = {"the paper's answer": answer, "the plan": plan.overrides}
    runs = study(cosim.load({**scenario.to_dict(), "policies": policies})).runs
    return [
        {
            "paper": paper,
            "policy": name,
            "choice": spell(list(overrides.values())),
            "channel busy": f"{runs.loc[runs['policy'] == name, 'utilization'].mean():.0%}",
            "planned": plan.planned_mse if overrides is plan.overrides else None,
            "simulated": simulated(runs.loc[runs["policy"] == name, "mse"]),
        }
        for name, overrides in policies.items()
    ]


def _periods_and_bits() -> list[Any]:
    answer = cosim.plan(example("rate_and_bits"), "allocation", budget=500, **RANGES).overrides
    scenario = example("rate_and_bits", channels={"link": {"kind": "queue", "bitrate": 520, "service": "exponential"}})
    plan = cosim.plan(scenario, "allocation", **RANGES)
    return _compare(
        "periods and bits", scenario, answer, plan, lambda values: "{}, {} bits; {}, {} bits".format(*values)
    )


def _send_on_area() -> list[Any]:
    settings = {_AREA: {"kind": "send_on_area", "alpha": 0.0006}}
    scenario = example("send_on_area", settings, channels={"link": {"kind": "queue", "bitrate": 40 * 32}})
    plan = cosim.plan(scenario, "threshold", budget=0.7 * 40 * 32)
    return _compare("send-on-area", scenario, {f"{_AREA}.alpha": 0.0006}, plan, lambda values: f"alpha {values[0]}")


def _sampling_rate() -> list[Any]:
    answer = cosim.plan(example("sampling_rate"), "sampling_rate", model="M/D/1", objective="continuous").overrides
    scenario = example("sampling_rate", traffic={"others": {"load": 0.3}})
    return _compare("sampling rate", scenario, answer, cosim.plan(scenario, "sampling_rate"), lambda values: values[0])


def _schedule() -> list[Any]:
    answer = cosim.plan(example("heterogeneous_sensors"), "schedule", method="periodic").overrides
    sizes = {"sensors.poor.bits": 32, "sensors.camera.bits": 800}
    scenario = example("heterogeneous_sensors", sizes, channels={"link": {"kind": "queue", "bitrate": 320}})

    def spell(values: list[Any]) -> str:
        send = values[-1]["send"]
        return f"camera {sum(send)} in {len(send)}" if any(send) else "no camera"

    return _compare("heterogeneous sensors", scenario, answer, cosim.plan(scenario, "schedule"), spell)
