"""The first run on a machine, which compiles, beside that of the first release. Times are by the clock."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from benchmarks.release import README_EXAMPLE, RELEASE, ROOT, released
from benchmarks.timing import Row

SMALL = {key: value for key, value in README_EXAMPLE.items() if key != "policies"}
SMALL["channels"] = {"bus": {"kind": "queue", "bitrate": "5 kbit/s"}}
WORK = {
    "a small periodic scenario": (["-c", f"import cosim; cosim.compare({SMALL!r})"], "at most 0.5"),
    "the demo, with its report": (["-m", "cosim", "compare", "factory", "--overwrite", "--out", "{out}"], "at most 1"),
}


def measure() -> Iterator[Row]:
    with released() as folder:
        for name, (arguments, target) in WORK.items():
            (old, old_again), (new, again) = (_twice(each, arguments) for each in (folder, str(ROOT)))
            measured = f"{new / old:.2f} times ({new:.0f} s, {old:.0f} s; then {again:.1f} s, {old_again:.1f} s)"
            yield f"the first run of {name}, beside release {RELEASE}", measured, target


def _twice(folder: str, arguments: list[str]) -> list[float]:
    times = []
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"PYTHONPATH": folder, "NUMBA_CACHE_DIR": scratch}
        command = [sys.executable, *(os.path.join(scratch, "out") if each == "{out}" else each for each in arguments)]
        for _ in range(2):
            start = time.perf_counter()
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            times.append(time.perf_counter() - start)
    return times
