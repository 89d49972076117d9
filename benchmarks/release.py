"""Today's code beside the first release, which is taken from this checkout's history."""

import io
import json
import os
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks.timing import WORKLOADS, Row, loaded_queue

RELEASE = "4ce0636"
ROOT = Path(__file__).parents[1]
README_EXAMPLE = {
    "duration": "60 s",
    "plant": {"A": [[0, 1], [-2, -0.4]], "Q": [0, 1]},
    "sensors": {"probe": {"C": [[1, 0]], "R": 0.001, "period": "20 ms"}},
    "channels": {"bus": {"kind": "queue", "bitrate": "1.5 kbit/s"}},
    "policies": {"periodic": {}, "on_change": {"sensors.probe.trigger": {"kind": "send_on_delta", "delta": 0.05}}},
}
# It compares each scenario that it is sent, and answers with the CPU time.
SERVER = """
import json, sys, time, warnings, cosim
warnings.simplefilter("ignore")
for line in sys.stdin:
    scenario, start = json.loads(line), time.process_time()
    cosim.compare(scenario, workers=1, progress=False)
    print(time.process_time() - start, flush=True)
"""


def _toml(path: Path, **keys: object) -> dict[str, Any]:
    return tomllib.loads(path.read_text(encoding="utf-8")) | keys


@contextmanager
def released() -> Iterator[str]:
    """A folder with that release's package and examples."""
    archive = subprocess.check_output(["git", "archive", "--format=zip", RELEASE, "cosim", "topologies"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        yield folder


def measure() -> Iterator[Row]:
    triggers = {kind: {"sensors.probe.trigger": {"kind": kind, "delta": 0.05}} for kind in ("smart", "prediction")}
    factory = _toml(ROOT / "topologies" / "factory.toml", replications=2)
    factory["policies"] = {name: factory["policies"][name] for name in ("periodic", "freshest", "send_on_delta")}
    work = {
        "the README's example, in continuous time": (README_EXAMPLE, "at most 2"),
        "`busy_bus`": (_toml(WORKLOADS / "busy_bus.toml"), "at most 1.1"),
        "the loaded queue": (loaded_queue() | {"replications": 1}, "at most 1.1"),
        "`factory`": (factory, "at most 1.1"),
        "smart and predicting sensors": (README_EXAMPLE | {"step": "10 ms", "policies": triggers}, "at most 1.1"),
    }
    with released() as folder:
        # Two processes of the same code differ by several percent, so each side gets three.
        servers = [_serve(each) for each in (folder, str(ROOT)) * 3]
        for name, (scenario, target) in work.items():
            times = [_time(server, scenario) for _ in range(3) for server in servers]
            old, new = min(times[::2]), min(times[1::2])
            yield f"{name}, beside release {RELEASE}", f"{new / old:.2f} times ({new:.2f} s, {old:.2f} s)", target
        for server in servers:
            server.communicate()


def _serve(folder: str) -> subprocess.Popen[str]:
    command, environment = [sys.executable, "-c", SERVER], os.environ | {"PYTHONPATH": folder}
    return subprocess.Popen(
        command, cwd=folder, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def _time(server: subprocess.Popen[str], scenario: object) -> float:
    print(json.dumps(scenario), file=server.stdin, flush=True)
    return float(server.stdout.readline())
