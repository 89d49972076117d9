"""Several plants, and the uncoupled parts of one."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim import extend
from cosim.engine.run import Replication, run
from cosim.scenario import parts
from tests.scenarios import OSCILLATOR, OTHER_TRIGGERS, PLAIN_TRIGGERS, WIENER, pick, setup_of, uncoupled_plants, walk

PROBE = {"C": [[1]], "R": 1e-9, "period": "100 ms"}


def fleet(count, channel=None, plant=WIENER, sensor=None, **keys):
    document = walk(channel, plant=plant, sensor=sensor, **keys)
    return {"plants": {"cart": document.pop("plant") | {"count": count}}, **document}


def test_copies_that_sample_together_wait_their_turns():
    """The i-th packet takes i ms, so its plant's mean error over ticks is i ms + 49.5 ms."""
    result = cosim.simulate(
        fleet(12, {"kind": "queue", "bitrate": 32_000}, sensor=PROBE, step="1 ms", duration=3, warmup=1)
    )
    waits = np.arange(1, 13) / 1000
    assert result.plants.plant.tolist() == result.sensors.plant.tolist() == [f"cart_{i}" for i in range(12)]
    np.testing.assert_allclose(result.plants.predicted_mse, waits + 0.0495, rtol=1e-6)
    np.testing.assert_allclose(result.plants.mean_delay, waits)
    assert result.plants.packets_sent.tolist() == [20] * 12
    assert result.summary["mse"] == pytest.approx(result.plants.mse.sum())
    assert result.plants.mse.nunique() == 12


def test_packets_cross_a_line_in_both_directions_in_continuous_time():
    """A random walk's error is Q (delay + period / 2), at 10 ms a hop."""
    document = {
        "duration": 3,
        "warmup": 1,
        "plants": {
            "east": WIENER | {"estimator": {"node": "d"}},
            "west": WIENER | {"Q": 2, "estimator": {"node": "b"}},
        },
        "sensors": {"at_a": PROBE | {"plant": "east", "node": "a"}, "at_d": PROBE | {"plant": "west", "node": "d"}},
        "network": {"links": [{"from": a, "to": b} for a, b in ("ab", "bc", "cd")]},
        "channels": {"wire": {"kind": "queue", "shared": False, "bitrate": 3200}},
    }
    plants = cosim.simulate(document).plants
    assert plants.node.tolist() == ["d", "b"]
    np.testing.assert_allclose(plants.predicted_mse, [0.08, 2 * 0.07], rtol=1e-4)


def test_a_plant_keeps_its_draws_whatever_joins_it():
    lone = walk()
    named = {key: value for key, value in lone.items() if key != "plant"} | {"plants": {"tank": WIENER}}
    joined = {"plants.other": OSCILLATOR, "sensors.probe.plant": "tank"}
    errors = [run(setup_of(*each), 0).tables["plants"]["mse"][0] for each in ([lone], [named], [named, joined])]
    assert errors == pytest.approx([errors[0]] * 3, rel=1e-12)
    three, five = (run(setup_of(fleet(count)), 0).tables["plants"]["mse"] for count in (3, 5))
    np.testing.assert_allclose(three, five[:3], rtol=1e-12)


def test_a_plant_with_no_sensor_drifts_and_is_named():
    document = fleet(2, duration=1)
    document["plants"]["lost"], document["sensors"]["probe"]["plant"] = WIENER, "cart"
    with pytest.warns(cosim.CosimWarning, match="No sensor sees .* of plant 'lost'"):
        lost = cosim.simulate(document).plants.iloc[-1]
    assert (lost.predicted_mse, lost.packets_sent) == (pytest.approx(1 + 0.495), 0)


def test_one_unstable_copy_behind_a_poor_link_is_named():
    links = [{"from": "probe_{i}", "to": "estimator"}, {"from": "far", "to": "estimator", "loss": 0.7}]
    document = fleet(3, plant={"A": [[1.25]], "Q": 1, "discrete": True}, network={"links": links}, duration=1)
    with pytest.warns(cosim.CosimWarning) as caught:
        cosim.simulate(cosim.load(document, {"sensors.probe_1.node": "far"}))
    assert any("infinite" in str(each.message) and "plant 'cart_1'" in str(each.message) for each in caught)


def whole_and_apart(document, monkeypatch):
    apart = run(setup_of(document), 0)
    with monkeypatch.context() as patch:
        patch.setattr(parts, "_FEW", 1000)
        return run(setup_of(document), 0), apart


@settings(max_examples=25)
@given(uncoupled_plants([*PLAIN_TRIGGERS[3:], *OTHER_TRIGGERS], ["auto"]), pick(800, 3200), st.integers(0, 3))
def test_parts_give_what_the_whole_does_with_silence_too(document, bitrate, buffer):
    """On one bus, where each part learns from the others' arrivals."""
    document["channels"] = {"link": {"kind": "queue", "bitrate": bitrate, "buffer": buffer * 3}}
    document |= {
        "network": {"topology": {"kind": "star", "nodes": 4}},
        "traffic": {"others": {"rate": 10, "node": "2"}},
    }
    whole, apart = whole_and_apart(document, pytest.MonkeyPatch())
    assert apart.summary == pytest.approx(whole.summary, rel=1e-6, nan_ok=True)
    for name in ("states", "sensors"):
        pd.testing.assert_frame_equal(pd.DataFrame(apart.tables[name]), pd.DataFrame(whole.tables[name]), rtol=1e-6)


def five_walks(**keys):
    sensors = {f"s{i}": {"measures": f"x{i}", "R": 0.01, "period": "20 ms"} for i in range(1, 6)}
    return {"duration": 1, "plant": {"A": np.zeros((5, 5)), "Q": [1, 2, 3, 4, 5]}, "sensors": sensors, **keys}


def test_parts_give_what_the_whole_does_in_continuous_time(monkeypatch):
    document = five_walks(channels={"bus": {"kind": "queue", "bitrate": 9000}})
    for sensor in document["sensors"].values():
        sensor["trigger"] = {"kind": "send_on_delta", "delta": 0.2}
    whole, apart = whole_and_apart(document, monkeypatch)
    for column in ("mse", "predicted_mse"):
        np.testing.assert_allclose(apart.tables["states"][column], whole.tables["states"][column], rtol=1e-9)


@pytest.mark.parametrize(
    ("settings", "filters"),
    [
        ({}, 5),
        ({"plant.P0": np.eye(5) + 0.5 * np.eye(5)[[1, 0, 2, 3, 4]]}, 4),
        ({"sensors.s1.C": [[1, 0, 1, 0, 1]]}, 3),
        ({"estimator.model.Q": np.ones((5, 5))}, 1),
        ({"estimator.late": "discard"}, 1),
        ({"sensors.s1.trigger": {"kind": "smart", "delta": 0}}, 1),
    ],
)
def test_whatever_couples_two_states_keeps_them_together(settings, filters):
    assert len(Replication(setup_of(five_walks(), settings), 0, None).plants) == filters


def test_a_users_estimator_and_trigger_see_the_whole_plant():
    seen = []

    @extend.register("peeking")
    class Peeking(extend.Trigger):
        def start(self, post):
            seen.append(post.sensor.C.shape)
            return type("Always", (extend.Rule,), {"decide": lambda self, time, value: True})()

    @extend.register("idle")
    class Idle(extend.Estimator):
        def start(self, layout):
            seen.append((len(layout.setup.model.A), len(layout.setup.sensors)))
            idle = {"update": lambda self, *_: (self.setup.model.x0, self.setup.model.P0)}
            return type("Prior", (extend.Filter,), idle)(layout.setup)

    for document in (five_walks(estimator="idle", step="20 ms"), fleet(2, estimator="idle", duration=0.1)):
        run(setup_of(document), 0)
    run(setup_of(five_walks(), {"sensors.s2.trigger": "peeking"}), 0)
    assert seen == [(5, 5), (1, 1), (1, 1), (1, 5)]
