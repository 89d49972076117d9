"""Plans on networks that are measured: how near they come to a simulation, and how long they take."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import cosim
from benchmarks.planning import gap
from benchmarks.timing import Row, race, simulating
from cosim.planning.measured.network import MeasuredNetwork
from cosim.scenario.scenario import variants

LOADS = (0.2, 0.5, 0.8)
SLOW = {"bitrate": "40 kbit/s", "header_bits": 64}
STAR = {"links": [{"from": node, "to": "estimator"} for node in ("other", *(f"p{i}" for i in range(6)))]}
BURSTS = {"kind": "gilbert_elliott", "good_time": "1 s", "bad_time": "100 ms"}
# Each channel, about the period that loads it by half in seconds, and any further tables.
NETWORKS: dict[str, tuple[dict[str, Any], float, dict[str, Any]]] = {
    "`can`": ({"kind": "can", "bitrate": "40 kbit/s"}, 0.03, {}),
    "`polling`": ({"kind": "polling"} | SLOW, 0.05, {}),
    "`aloha`": ({"kind": "aloha"} | SLOW, 0.08, {}),
    "`csma`": ({"kind": "csma"}, 0.02, {}),
    "`csma`, hidden terminals": ({"kind": "csma"}, 0.02, {"network": STAR}),
    "`wifi`": ({"kind": "wifi", "bitrate": "6 Mbit/s"}, 0.002, {}),
    "`tsch`": ({"kind": "tsch"}, 0.15, {}),
    "`lorawan`": ({"kind": "lorawan", "frequencies": 1}, 10, {}),
    "`queue`, freshest first": ({"kind": "queue", "discipline": "freshest"} | SLOW, 0.03, {}),
    "`queue`, bursts and an outage": (
        {"kind": "queue", "loss": BURSTS} | SLOW,
        0.03,
        {"outages": [{"node": "p0", "start": 10, "end": 13}]},
    ),
}


def scenario(channel: dict[str, Any], period: float, tables: dict[str, Any]) -> dict[str, Any]:
    """In continuous time, six sensors each watch a state of their own, beside Poisson traffic and under 5% loss."""
    sensor = {"R": 0.1 * period, "period": period, "phase": "staggered"}
    return {
        "duration": 1000 * period,
        "warmup": 100 * period,
        "replications": 10,
        "plant": {"A": (-0.02 / period * np.eye(6)).tolist(), "Q": 1, "P0": period},
        "sensors": {f"p{i}": sensor | {"measures": f"x{i + 1}"} for i in range(6)},
        "traffic": {"other": {"rate": 0.2 / period}},
        "channels": {"net": {"loss": 0.05} | channel},
    } | tables


def period_for(loaded: cosim.Scenario, load: float) -> float:
    """Of three digits, at which the planners' load is this or just under."""
    setup = variants(loaded)[0].setup
    network = MeasuredNetwork(setup)
    periods = sorted({float(f"{each:.3g}") for each in np.geomspace(0.1, 100, 2000) * setup.sensors[0].period / 1e9})

    def is_light(period: float) -> bool:
        sensors = [replace(each, period=round(period * 1e9)) for each in setup.sensors]
        return network.load(network.with_sensors(sensors))[0] <= load

    return periods[bisect_left(periods, True, key=is_light)]


def measure() -> Iterator[Row]:
    for name, network in NETWORKS.items():
        loaded = cosim.load(scenario(*network))
        gaps = ", ".join(f"{gap(loaded, f'{period_for(loaded, load)} s')[1]:+.1%}" for load in LOADS)
        yield f"planned against predicted error at 20%, 50% and 80% load: {name}", gaps, "within 10%"
        planning = partial(cosim.plan, loaded, "sampling_rate")
        (seconds, _), (run, _) = race(planning, simulating(planning().scenario), rounds=2)
        yield f"a period planned on {name}", f"{seconds / run:.0f} runs ({seconds:.1f} s)", "about 30"
