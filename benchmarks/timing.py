"""How every benchmark is timed."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cosim

WORKLOADS = Path(__file__).parent / "workloads"
Row = tuple[str, str, str]  # what, measured, target


def race(
    *contestants: Callable[[], Any], rounds: int = 3, clock: Callable[[], float] = time.process_time
) -> list[tuple[float, Any]]:
    """Each one's least time and its result. They take turns, so the first round warms all of them up."""
    best = [(float("inf"), None)] * len(contestants)
    for _ in range(rounds):
        for i, contestant in enumerate(contestants):
            start = clock()
            result = contestant()
            best[i] = min(best[i][0], clock() - start), result
    return best


def simulating(source: Any, settings: dict[str, Any] | None = None) -> Callable[[], Any]:
    """A contestant that simulates a scenario which is already loaded, and gives the `Run`."""
    scenario = cosim.load(source, settings)
    return lambda: cosim.simulate(scenario)


def loaded_queue(packets: int = 100_000, channel: dict[str, Any] | None = None) -> dict[str, Any]:
    """A scalar plant whose sensor sends one sample in ten into an exponential server, at 80% load."""
    probe = {"C": [[1]], "R": 0.01, "period": 0.01, "trigger": {"kind": "random", "probability": 0.1}}
    return {
        "duration": packets / 10,
        "step": 0.01,
        "plant": {"A": [[0]], "Q": 1},
        "sensors": {"probe": probe},
        "channels": {"link": channel or {"kind": "queue", "bitrate": 400, "service": "exponential"}},
    }
