"""How the cost grows with the number of plants."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

import cosim
from benchmarks.timing import Row, race, simulating

CART = {"A": [[0, 1], [-2, -0.4]], "Q": [0, 1]}
TRIGGERS = {"periodic": {"kind": "periodic"}, "on send-on-delta": {"kind": "send_on_delta", "delta": 0.05}}


def carts(count: int, trigger: dict[str, Any], *, as_copies: bool) -> dict[str, Any]:
    """On one bus, which their periodic packets load to 80%."""
    probe = {"R": 1e-3, "period": "100 ms", "phase": "staggered", "trigger": trigger}
    document = {"duration": 60, "step": "10 ms", "channels": {"bus": {"kind": "queue", "bitrate": 400 * count}}}
    if as_copies:
        return document | {"plants": {"cart": CART | {"count": count}}, "sensors": {"probe": probe | {"C": [[1, 0]]}}}
    plant = {"A": np.kron(np.eye(count), CART["A"]), "Q": np.tile(CART["Q"], count)}
    sensors = {f"probe_{i}": probe | {"measures": f"x{2 * i + 1}"} for i in range(count)}
    return document | {"plant": plant, "sensors": sensors}


def walks(plant: dict[str, Any], sensor: dict[str, Any]) -> dict[str, Any]:
    """Five thousand sensors, which send five million packets."""
    return {
        "duration": 100,
        "step": "10 ms",
        "plants": {"walk": {"A": [[0]], "Q": 1} | plant},
        "sensors": {"probe": {"C": [[1]], "R": 0.01, "period": "100 ms", "phase": "staggered"} | sensor},
        "channels": {"bus": {"kind": "queue", "bitrate": "2 Mbit/s"}},
    }


def measure() -> Iterator[Row]:
    for as_copies, (sending, trigger) in product((True, False), TRIGGERS.items()):
        (few, _), (many, _) = race(*(simulating(carts(count, trigger, as_copies=as_copies)) for count in (20, 200)))
        what = f"200 two-state plants {'as copies' if as_copies else 'in one matrix'}, {sending}, beside 20"
        yield what, f"{many / few:.1f} times the time ({many:.2f} s, {few:.3f} s)", "at most 13"

    fleet, lone = walks({"count": 5000}, {}), walks({}, {"count": 5000})
    (many, run), (one, _) = race(lambda: cosim.simulate(fleet), lambda: cosim.simulate(lone), rounds=2)
    each = 1e6 / run.summary["packets_sent"]
    measured = f"{many / one:.2f} times the time ({many * each:.1f} µs, {one * each:.1f} µs)"
    yield (
        "a packet of 5,000 scalar plants, loading included, beside one plant with those sensors",
        measured,
        "at most 3",
    )
