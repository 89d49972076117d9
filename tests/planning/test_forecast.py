"""Planned against predicted: the forecast of a fixed period, beside the simulated filter's own error."""

import math

import numpy as np
import pytest

import cosim

LINE = {"network.links": [{"from": "a", "to": "b"}, {"from": "b", "to": "estimator"}]}


def scenario(channel, **more):
    sensors = {
        "a": {"C": [[1, 0, 0]], "R": 1e-4, "period": "20 ms"},
        "b": {
            "C": [[0, 1, 1], [0, 0, 1]],
            "R": [[0.02, 0.005], [0.005, 0.01]],
            "period": "40 ms",
            "phase": "3 ms",
            "processing_delay": "12.5 ms",
        },
    }
    plant = {"A": [[0, 1, 0], [0, 0, 0], [0, 0, -1]], "Q": [0, 1, 0.3]}
    document = {"duration": 46.8, "warmup": 23.4, "step": "1 ms", "plant": plant, "sensors": sensors}
    return cosim.load({**document, "channels": {"link": channel}}, more)


def held(loaded, period="20 ms"):
    return cosim.plan(loaded, "sampling_rate", min_period=period, max_period=period)


def queue(**keys):
    return {"kind": "queue", "bitrate": 4500, **keys}


@pytest.mark.parametrize(
    ("channel", "more"),
    [
        ({"kind": "ideal", "delay": "33.3 ms"}, {}),
        ({"kind": "ideal"}, {"sensors.a.trigger": {"kind": "pattern", "send": [1, 0, 0]}, "sensors.a.phase": "50 ms"}),
        (queue(), {}),
        (queue(buffer=0), {}),
        (queue(discipline="priority"), {}),
        (queue(), {"traffic.others": {"period": "130 ms", "bits": 100}}),
        (queue(bitrate=6000, delay="2 ms"), LINE),
        (queue(shared=False), LINE),
        ({"kind": "tdma", "bitrate": 8000, "slot": "9 ms"}, {}),
        ({"kind": "tdma", "bitrate": 16000, "slot": "13 ms", "guard": "1 ms"}, LINE),
    ],
)
def test_where_nothing_is_random_the_plan_is_exact(channel, more):
    plan = held(scenario(channel, **more))
    assert plan.planned_mse == pytest.approx(cosim.simulate(plan.scenario).summary["predicted_mse"], rel=1e-4)
    assert plan.warnings == []


@pytest.mark.parametrize(
    ("channel", "more"),
    [
        ({"kind": "ideal", "loss": 0.7}, {}),
        ({"kind": "ideal", "delay": {"kind": "exponential", "mean": "40 ms"}}, {}),
        (queue(service="exponential", bitrate=5500), {}),
        (queue(bitrate=6000), {"traffic.others": {"load": 0.2, "bits": 100}}),
        ({"kind": "tdma", "bitrate": 8000, "slot": "9 ms", "loss": 0.2, "retries": 1}, {}),
    ],
)
def test_with_random_delay_and_loss_the_plan_is_within_five_percent(channel, more):
    plan = held(scenario(channel, duration=320, **more))
    assert plan.planned_mse == pytest.approx(cosim.simulate(plan.scenario).summary["predicted_mse"], rel=0.05)


@pytest.mark.parametrize(
    ("name", "period", "duration"),
    [("factory", "45 ms", 60), ("tdma_star", "250 ms", 120), ("multihop_line", "1.5 s", 1000)],
)
def test_shipped_scenarios_near_eighty_percent_load(example, name, period, duration):
    plan = held(example(name, {"duration": duration}), period)
    assert 0.7 < plan.candidates["load"].iloc[0] < 0.801
    assert plan.planned_mse == pytest.approx(cosim.simulate(plan.scenario).summary["predicted_mse"], rel=0.05)


def test_traffic_is_followed_only_around_a_rare_sensors_packets(walk):
    busy = {"channels.link": {"kind": "queue", "bitrate": 3.2e6}, "traffic.others.load": 0.5, "duration": 1000}
    delays = held(walk(busy), 100).candidates["delay"]
    assert 10e-6 <= delays.item() < 50e-6  # A few draws of an M/D/1 sojourn, whose mean is 15 us.


def test_a_random_trigger_meets_the_waits_that_its_own_bursts_cause(walk):
    """Geo/D/1 at half load. With gaps Y and sojourns T, the age is E[Y T] / E[Y] + E[Y^2] / (2 E[Y])."""
    gaps, wait, products = np.random.default_rng(0).geometric(0.125, 200_000) / 4, 0.0, 0.0
    for gap in gaps.tolist():
        wait = max(0.0, wait + 1 - gap)
        products += gap * (wait + 1) + gap**2 / 2
    settings = {"channels.link": queue(bitrate=32), "sensors.probe.trigger": {"kind": "random", "probability": 0.125}}
    assert held(walk(settings), 0.25).planned_mse == pytest.approx(products / gaps.sum(), rel=0.02)


def test_a_server_with_no_buffer_refuses_the_packets_that_would_wait(walk):
    """D/M/1/1: a packet is let in at the first sample after a service, and its own service is a fresh one."""
    busy = math.exp(-1.25)
    age = 1 + 1.25 * (1 + busy) / (1 - busy) / 2
    plan = held(walk({"channels.link": queue(bitrate=32, service="exponential", buffer=0)}), 1.25)
    assert plan.planned_mse == pytest.approx(age, rel=0.02)


@pytest.mark.parametrize(
    ("channel", "tolerance"),
    [
        ({"kind": "can", "bitrate": 20000}, 1e-3),
        ({"kind": "polling", "bitrate": 6400, "header_bits": 8}, 1e-3),
        ({"kind": "aloha", "bitrate": 6400}, 0.1),
        ({"kind": "csma", "bitrate": 50000}, 0.1),
    ],
)
def test_a_protocol_with_no_law_is_planned_within_its_capacity(channel, tolerance):
    sensors = {"probe": {"count": 6, "C": [[1, 0]], "R": 0.01, "period": 0.1}}
    plant = {"A": [[0, 1], [0, 0]], "Q": [0, 1]}
    document = {"duration": 25, "warmup": 5, "step": "4 ms", "plant": plant, "sensors": sensors}
    plan = cosim.plan({**document, "channels": {"link": channel}}, "sampling_rate", max_period=0.16)
    assert not plan.warnings
    assert plan.planned_mse == pytest.approx(cosim.simulate(plan.scenario).summary["predicted_mse"], rel=tolerance)


def test_an_unstable_plant_under_loss_is_not_left_at_the_formulas_bound(walk):
    """Two sensors see nearly the same output, so the formula's bound is far above the mean."""
    F, C = np.diag([1.05, 0.5]), np.array([[1, 1], [1, 0.9]])
    P, errors = np.eye(2), []
    for arrived in np.random.default_rng(0).random((8000, 2)) < 0.7:
        for c in C[arrived]:
            P = P - np.outer(P @ c, P @ c) / (c @ P @ c + 1e-4)
        errors.append(P.trace())
        P = F @ P @ F.T + np.eye(2)
    sensors = {name: {"C": [c], "R": 1e-4, "period": 1} for name, c in zip("ab", C, strict=True)}
    document = {**walk().to_dict(), "step": 1, "plant": {"discrete": True, "A": F, "Q": 1}, "sensors": sensors}
    plan = held(cosim.load(document, {"channels.link": {"kind": "ideal", "loss": 0.3}}), 1)
    assert plan.planned_mse == pytest.approx(np.mean(errors), rel=0.07)
    assert plan.candidates["mse"].item() > 1.15 * plan.planned_mse


def test_loss_ages_the_newest_sample(walk):
    plan = held(walk({"channels.link": {"kind": "ideal", "loss": 0.4, "delay": 1}}), 2)
    assert plan.planned_mse == pytest.approx(1 + 1.99 / 2 + 2 * 0.4 / 0.6, rel=1e-6)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"estimator.late": "discard"}, "`estimator.late` is 'discard'"),
        ({"estimator.model": {"Q": 2}}, "the filter's model is right"),
        ({"sensors.probe.trigger": {"kind": "send_on_delta", "delta": 1}}, "every sample is sent"),
        ({"warmup": 0, "plant.P0": 1e4, "sensors.probe.phase": 1}, "Lengthen `warmup`"),
    ],
)
def test_a_scenario_outside_the_model_gets_a_warning_that_names_the_assumption(walk, settings, words):
    with pytest.warns(cosim.CosimWarning, match=words):
        held(walk(settings), 2)


@pytest.mark.parametrize(("step", "age"), [("20 ms", 0.02), (None, 0.01 + 0.02 / 3)])
@pytest.mark.parametrize(
    "channel", [{"kind": "tdma", "slot": "20 ms"}, {"kind": "tdma"}, {"kind": "queue", "buffer": 2}]
)
def test_packets_that_fill_a_period_exactly_all_fit(channel, step, age):
    """Each of three takes a third of it, which is no whole number of nanoseconds. On ticks, only the last counts."""
    sensors = {"probe": {"count": 3, "C": 1, "R": 0, "period": "20 ms", "bits": 64, "node": "n"}}
    sensors["probe"] |= {} if step is None else {"C": 0, "members": {"probe_2": {"C": 1}}}
    document = {"duration": 10, "warmup": 1, "step": step, "plant": {"A": 0, "Q": 1}, "sensors": sensors}
    plan = held(cosim.load(document, {"channels.link": {**channel, "bitrate": 9600}}))
    assert [plan.planned_mse, cosim.simulate(plan.scenario).summary["predicted_mse"]] == pytest.approx([age] * 2)
