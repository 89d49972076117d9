import os
import time

import pandas as pd
import pytest

from cosim.api.kinds import load_kinds
from cosim.errors import SimulationError
from cosim.scenario import kinds
from cosim.sensors.trigger import Rule, Trigger
from cosim.study.results import TABLES
from cosim.study.running import jobs


@pytest.fixture
def walk():
    """A random walk behind a lossy queue: two policies at two bit rates, three times."""
    return {
        "duration": "4 s",
        "step": "10 ms",
        "replications": 3,
        "plant": {"A": [[0]], "Q": 1},
        "sensors": {"probe": {"C": [[1]], "R": 0.01, "period": "100 ms"}},
        "channels": {"bus": {"kind": "queue", "bitrate": "2 kbit/s", "loss": 0.1}},
        "policies": {"slow": {}, "fast": {"sensors.probe.period": "50 ms"}},
        "sweep": {"channels.bus.bitrate": ["1 kbit/s", "4 kbit/s"]},
    }


@pytest.fixture(autouse=True)
def _quick_report(request, monkeypatch):
    """Drawing takes far longer than these studies, so only the tests that ask for the real report get it."""
    if "real_report" not in request.fixturenames:
        monkeypatch.setattr("cosim.report.page.files", lambda results: {"report.html": b"page", "error.png": b"plot"})


@pytest.fixture
def real_report():
    pass


@pytest.fixture
def same_tables():
    def check(first, second):
        for name in TABLES:
            left, right = getattr(first, name), getattr(second, name)
            if not left.equals(right):  # The quick test first, and the one that explains only if it is needed.
                pd.testing.assert_frame_equal(left, right, check_exact=True, obj=name)
        assert first.manifest == second.manifest

    return check


@pytest.fixture
def made(monkeypatch):
    """The replication of each run that this process makes."""
    replications, run = [], jobs.run

    def counting(setup, replication, **options):
        replications.append(replication)
        return run(setup, replication, **options)

    monkeypatch.setattr(jobs, "run", counting)
    return replications


@pytest.fixture
def register(monkeypatch):
    """Registers a kind for one test."""
    load_kinds()
    return lambda name, kind: monkeypatch.setitem(kinds._REGISTRY.setdefault(kind.family, {}), name, kind)


@pytest.fixture
def fragile(register):
    """A trigger that sends every sample, unless it is told to fail. No worker could import it."""

    class Always(Rule):
        def decide(self, time, value):
            return True

    class Fragile(Trigger):
        raises_in: int = -1
        dies_in: int = -1
        pause: float = 0

        def start(self, post):
            time.sleep(self.pause)
            if post.streams.replication == self.dies_in:
                os._exit(1)
            if post.streams.replication == self.raises_in:
                raise SimulationError("it broke")
            return Always()

    register("fragile", Fragile)
