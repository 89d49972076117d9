"""What a packet costs on each radio, and how LoRaWAN scales."""

from collections.abc import Iterator
from typing import Any

from benchmarks.timing import Row, loaded_queue, race, simulating

# Each is about half loaded by eight sensors that send ten packets a second. The last figure is the target.
CHANNELS: list[tuple[str, dict[str, Any], int]] = [
    ("`tsch`", {"kind": "tsch", "slot": "5 ms"}, 4),
    ("`lorawan`", {"kind": "lorawan", "bandwidth": "500 kHz", "frequencies": 2, "duty_cycle": 1}, 4),
    ("`csma`", {"kind": "csma", "bitrate": 100_000}, 7),
    ("`csma` with capture", {"kind": "csma", "bitrate": 100_000, "capture": True}, 7),
    ("`wifi`", {"kind": "wifi", "bitrate": "6 Mbit/s", "header_bits": 18_000}, 7),
]


def meters(count: int) -> dict[str, Any]:
    """A day of meters that each report every ten minutes."""
    meter = {"C": [[1]], "R": 1, "count": count, "period": "10 min", "phase": "random", "bits": 80}
    return {
        "duration": "24 h",
        "step": "1 s",
        "plant": {"A": [[-0.01]], "Q": 0.01},
        "sensors": {"meter": meter},
        "channels": {"air": {"kind": "lorawan"}},
    }


def measure() -> Iterator[Row]:
    channels = [{"kind": "queue", "bitrate": 5000}, *(channel for _, channel, _ in CHANNELS)]
    results = race(*(simulating(loaded_queue(5000, each), {"sensors.probe.count": 8}) for each in channels))
    queue, *costs = (seconds / run.summary["packets_sent"] for seconds, run in results)
    for (name, _, target), cost in zip(CHANNELS, costs, strict=True):
        yield f"a packet on {name}", f"{cost / queue:.1f} times a queue's ({cost * 1e6:.1f} µs)", f"at most {target}"

    days = race(simulating(meters(2000)), simulating(meters(200)))
    many, few = (seconds / run.summary["packets_sent"] for seconds, run in days)
    measured = f"{many / few:.2f} times the cost ({many * 1e6:.1f} µs, {few * 1e6:.1f} µs)"
    yield "a packet in a day of 2,000 LoRaWAN nodes, beside 200", measured, "at most 2"
