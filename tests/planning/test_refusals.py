"""A refusal gives a reason that is true of the scenario, and each piece of its advice leads to a plan."""

import math

import pytest

import cosim

HELD = {"kind": "sampling_rate", "min_period": 1, "max_period": 1}
SPINS = {"plant.A": [[0.1, math.pi], [-math.pi, 0.1]], "sensors.probe": {"C": [[1, 0]], "R": 1}}
UNSTABLE = {"plant.A": 1}


def link(kind, **keys):
    return {"channels.link": {"kind": kind, **keys}}


def trigger(kind, **keys):
    return {"sensors.probe.trigger": {"kind": kind, **keys}}


def plan(walk, settings):
    keys = {key.removeprefix("plan."): value for key, value in settings.items() if key.startswith("plan.")}
    own = {key: value for key, value in settings.items() if not key.startswith("plan.")}
    return cosim.plan(walk({"duration": 300, "sensors.probe.period": 1}).set(own), **keys)


@pytest.mark.parametrize(
    ("keys", "settings", "words", "mends"),
    [
        (HELD, SPINS, "miss a mode. Allow other periods", [{"plan.max_period": 1.1}]),
        (HELD, SPINS | link("ideal", loss=0.1), "miss a mode", [{"plan.min_period": 0.5}]),
        (HELD, {"plant.A": 400}, "outgrows floating point within 1 s.* `min_period`", [{"plan.min_period": 0.01}]),
        (HELD, {"plant.A": 5} | link("ideal", delay=100), "within a packet's delay", [{"channels.link.delay": 1}]),
        (HELD, UNSTABLE | trigger("random", probability=0.3), "30.0% of its samples", [{"plan.min_period": 0.1}]),
        (
            HELD,  # Each of two must miss less often than 1 / e.
            UNSTABLE | link("ideal", loss=0.5) | {"sensors.probe.count": 2},
            "more than 63.3% must arrive from each sensor. Lower the loss, add retries, or set a shorter",
            [{"channels.link.loss": 0.366}, {"channels.link.retries": 1}, {"plan.min_period": 0.5}],
        ),
        (
            HELD,
            UNSTABLE | link("queue", bitrate=200, buffer=0) | {"traffic.others.load": 0.5},
            "are lost.* Lengthen the channel's `buffer`.$",
            [{"channels.link.buffer": 100}],
        ),
        (
            HELD,
            link("queue", bitrate=32) | {"traffic.others.load": 0.5},  # That traffic grows with the capacity.
            "Raise its capacity by more than 105%, or allow",
            [{"channels.link.bitrate": 32 * 2.06}, {"plan.max_period": 3}],
        ),
        (
            HELD | {"model": "M/M/1", "service": 2},
            {},
            "Shorten `service` by more than 51%",
            [{"plan.service": 0.97}, {"plan.max_period": 3}],
        ),
        (
            HELD | {"min_period": 0.013, "max_period": 0.017},
            {},
            "20 ms, or leave `step` out",
            [{"plan.max_period": 0.02}, {"step": None}],
        ),
        (
            {"kind": "allocation", "periods": ["45 Hz"]},
            {"step": "60 Hz"},
            "Use 1/60 s or 1/30 s",
            [{"plan.periods": ["1/30 s", "20 Hz"]}],
        ),
        (
            {"kind": "schedule"},
            link("tdma", bitrate=3200, slot=0.010001),
            '`slot = "20 ms"`',
            [{"channels.link.slot": 0.02}],
        ),
        ({"kind": "schedule", "period": 0.01}, link("tdma", bitrate=3100), "Use 20 ms", [{"plan.period": 0.02}]),
        (
            {"kind": "schedule"},
            link("tdma", bitrate=3200, slot=0.03) | {"traffic.others.rate": 40},
            "no slots. Shorten `slot`, or cut the traffic",
            [{"channels.link.slot": 0.01}, {"traffic.others.rate": 10}],
        ),
        (
            {"kind": "threshold", "rate": 0.3},
            trigger("send_on_delta", delta=1, min_interval=5),
            "at most 0.2. Ask for less, or shorten `min_interval`",
            [{"plan.rate": 0.2}, {"sensors.probe.trigger.min_interval": 1}],
        ),
    ],
)
def test_the_advice_works(walk, keys, settings, words, mends):
    settings = settings | {f"plan.{key}": value for key, value in keys.items()}
    with pytest.raises(cosim.ScenarioError, match=words):
        plan(walk, settings)
    for mend in mends:
        assert plan(walk, settings | mend).overrides


@pytest.mark.parametrize("phase", [0, "random"])
def test_a_sensor_that_is_never_heard_is_named(walk, phase):
    links = [{"from": "probe", "to": "estimator"}, {"from": "other", "to": "estimator", "loss": 1}]
    sensors = {"sensors.probe.C": [[1, 0]], "sensors.other": {"C": [[0, 1]], "R": 1, "period": 2, "phase": phase}}
    with pytest.raises(cosim.ScenarioError, match="'other' is needed for the error to settle, but never heard"):
        cosim.plan(walk({"plant.A": [[0, 0], [0, 0]], "network.links": links, **sensors}), **HELD)
