"""How the cost grows with the mesh, the duration, the delay and the number of workers."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import cosim
from benchmarks.timing import WORKLOADS, Row, loaded_queue, race, simulating

BUS = WORKLOADS / "busy_bus.toml"
PEAK = """
import json, resource, sys, warnings
import cosim
warnings.simplefilter("ignore")
cosim.simulate(cosim.load(sys.argv[1], json.loads(sys.argv[2]))).summary
lines = [line for line in open("/proc/self/status") if line.startswith("VmHWM")] if sys.platform == "linux" else []
print(int(lines[0].split()[1]) / 1024 if lines else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
"""


def peak_memory(settings: dict[str, Any], scenario: Path = BUS) -> float:
    """In MiB, of a whole process. On Linux, ru_maxrss would start from this one's."""
    return float(subprocess.check_output([sys.executable, "-c", PEAK, str(scenario), json.dumps(settings)]))


def ten_times(contestant: Callable[[], Any]) -> Callable[[], Any]:
    """Timed alone, a short run would find a quieter moment than a long one can."""
    return lambda: [contestant() for _ in range(10)]


def measure() -> Iterator[Row]:
    small = {"network.topology.rows": 8, "network.topology.columns": 8, "duration": 2000}
    meshes = race(*(simulating(WORKLOADS / "many_nodes.toml", settings) for settings in (None, small)))
    large, little = (seconds / run.links.attempts.sum() for seconds, run in meshes)
    measured = f"{large / little:.2f} times the cost ({large * 1e6:.2f} µs, {little * 1e6:.2f} µs)"
    yield "a packet and hop on `many_nodes`, beside an 8 × 8 mesh", measured, "at most 1.5"

    for what, settings in (("", {}), (" at 150% load", {"channels.bus.bitrate": "20 kbit/s"})):
        longer = settings | {"duration": 2000}
        (ten_usual, _), (tenfold, _) = race(ten_times(simulating(BUS, settings)), simulating(BUS, longer))
        usual = ten_usual / 10
        memory = peak_memory(settings), peak_memory(longer)
        measured = (
            f"{tenfold / usual:.1f} times the time, {memory[1] / memory[0]:.2f} times the memory ({memory[0]:.0f} MiB)"
        )
        yield f"`busy_bus`{what} for ten times the duration", measured, "at most 11 and 1.2"

    def delayed(ticks: int) -> dict[str, Any]:
        document = loaded_queue(20_000, {"kind": "ideal"})
        sensor = {"C": [[1]], "R": 0.01, "period": 0.01}
        return document | {"sensors": {"prompt": sensor, "slow": sensor | {"processing_delay": ticks / 100}}}

    (short, _), (long, _) = race(simulating(delayed(100)), simulating(delayed(10_000)))
    yield (
        "a late packet at every tick: 10,000 ticks late, beside 100",
        f"{long / short:.2f} times the time",
        "far from 100",
    )

    study = partial(cosim.compare, cosim.load(BUS, {"replications": 100}), progress=False)
    (one, _), (two, _) = race(partial(study, workers=1), partial(study, workers=2), clock=time.perf_counter)
    measured = f"{one / two:.2f} times faster ({two:.1f} s, {one:.1f} s)"
    yield "100 runs of `busy_bus` on two workers, beside one, by the clock", measured, "1.7"
