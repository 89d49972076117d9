"""What silence and each kind of channel cost. These have no targets."""

from collections.abc import Iterator

from benchmarks.timing import WORKLOADS, Row, loaded_queue, race, simulating

# Each is about half loaded by eight sensors that send ten packets a second.
CHANNELS = {
    "queue": {"bitrate": 5000},
    "ideal": {},
    "tdma": {"bitrate": 5000},
    "aloha": {"bitrate": 14_000},
    "can": {"bitrate": 15_000},
    "polling": {"bitrate": 10_000},
}
TARGETS = {"polling": "at most 4.5"}


def measure() -> Iterator[Row]:
    rules = ("ignore", "truncated", "uniform")
    times = [t for t, _ in race(*(simulating(WORKLOADS / "busy_bus.toml", {"estimator.silence": r}) for r in rules))]
    for rule, seconds in zip(rules[1:], times[1:], strict=True):
        yield f"`{rule}` silence on `busy_bus`, beside `ignore`", f"{seconds / times[0]:.1f} times the time", ""

    documents = [loaded_queue(5000, {"kind": kind, **keys}) for kind, keys in CHANNELS.items()]
    results = race(*(simulating(document, {"sensors.probe.count": 8}) for document in documents))
    costs = [seconds / run.summary["packets_sent"] for seconds, run in results]
    for kind, cost in zip(CHANNELS, costs, strict=True):
        yield (
            f"a packet on `{kind}`",
            f"{cost / costs[0]:.1f} times a queue's ({cost * 1e6:.1f} µs)",
            TARGETS.get(kind, ""),
        )
