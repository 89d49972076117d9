"""Closed loops: beside a plain script, and as the loops and the duration grow."""

from collections.abc import Iterator
from functools import partial

import cosim
from benchmarks import plain_loops
from benchmarks.scaling import peak_memory, ten_times
from benchmarks.timing import WORKLOADS, Row, race, simulating

BUS = WORKLOADS / "control_bus.toml"


def measure() -> Iterator[Row]:
    on_change = partial(cosim.simulate, cosim.load(BUS), policy="on_change")
    acknowledged = simulating(BUS, {"controllers.law.inputs": "acknowledged"})
    (ours, run), (theirs, plain), *others = race(simulating(BUS), plain_loops.simulate, on_change, acknowledged)
    measured = f"{theirs / ours:.1f} times faster ({ours:.2f} s, {theirs:.1f} s)"
    yield "`control_bus`, beside plain SimPy and FilterPy", measured, "8, and 15 if it can be had"
    both = "; ".join(f"{name} {run.summary[name]:.3g}, {plain[name]:.3g}" for name in plain)
    yield "the same two, on different random paths", both, "alike"
    variants = ("its policy `on_change`", "at most 2"), ("with acknowledged inputs", "")
    for (what, target), (seconds, _) in zip(variants, others, strict=True):
        yield f"{what}, beside `periodic`", f"{seconds / ours:.2f} times the time ({seconds:.2f} s)", target

    short = {"duration": 20}
    many = short | {"plants.pendulum.count": 80, "channels.bus.bitrate": "960 kbit/s"}
    (few, _), (crowd, _) = race(ten_times(simulating(BUS, short)), simulating(BUS, many))
    yield "80 loops on a bus ten times as fast, beside 8", f"{10 * crowd / few:.1f} times the time", "about 10"

    longer = {"duration": 1000}
    (usual, _), (tenfold, _) = race(ten_times(simulating(BUS)), simulating(BUS, longer))
    memory = peak_memory({}, BUS), peak_memory(longer, BUS)
    measured = f"{10 * tenfold / usual:.1f} times the time, {memory[1] / memory[0]:.2f} times the memory"
    yield "`control_bus` for ten times the duration", measured, "at most 11 and 1.2"
