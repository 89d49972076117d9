import warnings
from importlib import import_module

import pytest

import cosim


@pytest.fixture(autouse=True)
def _quiet():
    """Tests read a plan's `warnings`, so the same texts need not be printed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cosim.CosimWarning)
        yield


@pytest.fixture
def brief_searches(monkeypatch):
    """For schedules whose best pattern is short."""
    for module in ("searches", "switching", "shares"):
        monkeypatch.setattr(import_module(f"cosim.planning.schedule.{module}"), "_ALLOWANCE", 0.05)


@pytest.fixture
def example():
    """A shipped scenario without its policies and sweep, with settings applied."""

    def load(name, settings=None):
        return cosim.load({**cosim.load(name).to_dict(), "policies": None, "sweep": None}, settings)

    return load


@pytest.fixture
def walk():
    """A Wiener plant and a perfect sensor, whose error is the age of the newest sample."""

    def load(settings=None):
        document = {
            "duration": 2000,
            "warmup": 100,
            "step": "10 ms",
            "plant": {"A": 0, "Q": 1},
            "sensors": {"probe": {"C": 1, "R": 0, "period": 2}},
        }
        return cosim.load(document, settings)

    return load
