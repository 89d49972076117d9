"""The forecast of a loop's cost, against closed forms, plain moment equations, a plain simulation and the engine."""

import math

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from typer.testing import CliRunner

import cosim
from cosim.cli import application
from cosim.files.text.documents import to_toml
from cosim.planning.loops.delays import Distribution

INTEGRATOR = {"A": 0, "B": 1, "Q": 1, "state_cost": 1}


def loop(plant, controller, *, up=None, down=None, sensor=None, actuator=None, **keys):
    """Samples go up one link, and commands down another."""
    links = [
        {"from": "probe", "to": "estimator", "channel": "up"},
        {"from": "estimator", "to": "motor", "channel": "down"},
    ]
    return {
        "duration": 1100,
        "warmup": 100,
        **({"step": 1} if plant.get("discrete") else {}),
        "plant": plant,
        "sensors": {"probe": {"C": 1, "R": 0, "period": 1} | (sensor or {})},
        "controllers": {"law": {"kind": "state_feedback", "period": 1} | controller},
        "actuators": {"motor": actuator or {}},
        "network": {"links": links, "acknowledgements": {"delay": 0, "loss": 0}},
        "channels": {"up": {"kind": "ideal"} | (up or {}), "down": {"kind": "ideal"} | (down or {})},
        **keys,
    }


def scalar(a):
    return {"discrete": True, "A": a, "B": 1, "Q": 1, "state_cost": 1, "input_cost": 1}


def forecast(document):
    return cosim.plan(document, "forecast")


@pytest.mark.parametrize("unit", [1, 1e-7])
def test_a_delay_adds_its_length_to_the_cost_of_a_sampled_integrator(unit):
    """Åström and Wittenmark's minimum-variance example: ``(3 + sqrt 3) h / 6`` and the delay."""
    plant = INTEGRATOR | {"Q": unit**2, "P0": unit**2, "state_cost": unit**-2}
    plan = forecast(loop(plant, {"kind": "lqr"}, down={"delay": 2.3}))
    assert plan.planned_cost == pytest.approx((3 + math.sqrt(3)) / 6 + 2.3, rel=1e-8)
    assert plan.planned_mse == pytest.approx(0.5 * unit**2, rel=1e-8)
    assert (plan.overrides, plan.warnings) == ({}, [])


def test_lqg_costs_what_the_separation_principle_says():
    A, B, C, Q = np.array([[1.05, 0.2], [0, 0.9]]), np.array([[0.1], [0.5]]), np.eye(1, 2), np.diag([0.02, 0.1])
    S, P = solve_discrete_are(A, B, np.diag([1, 0.5]), 0.2), solve_discrete_are(A.T, C.T, Q, 0.05)
    Gamma = A.T @ S @ B @ B.T @ S @ A / (0.2 + B.T @ S @ B)
    late = A @ P @ A.T + Q  # two steps on from the filtered covariance
    plant = {"discrete": True, "A": A, "B": B, "Q": Q, "state_cost": [1, 0.5], "input_cost": 0.2}
    plan = forecast(loop(plant, {"kind": "lqr"}, up={"delay": 2}, down={"delay": 1}, sensor={"C": C, "R": 0.05}))
    assert plan.planned_cost == pytest.approx(np.trace(S @ Q) + np.trace(Gamma @ (A @ late @ A.T + Q)), rel=1e-9)
    assert plan.planned_mse == pytest.approx(np.trace(late), rel=1e-9)


def test_commands_act_between_ticks_after_a_random_delay():
    """With ``z = [x; u before]``, a delay `d` gives ``x(t) = x + min(t, d) u before - max(t - d, 0) K x + noise``."""
    K, delays, times = 0.7, (np.arange(300) + 0.5) / 300 * 0.9, (np.arange(300) + 0.5) / 300
    maps = [np.array([[1 - K * (1 - d), d], [-K, 0]]) for d in delays]
    X = np.linalg.solve(np.eye(4) - np.mean([np.kron(M, M) for M in maps], axis=0), [1, 0, 0, 0]).reshape(2, 2)
    rows = np.stack([1 - K * (times - delays[:, None]).clip(0), np.minimum(times, delays[:, None])], axis=-1)
    cost = np.einsum("dti,ij,dtj->", rows, X, rows) / 300**2 + 0.5
    plan = forecast(loop(INTEGRATOR, {"K": K}, down={"delay": {"kind": "uniform", "high": 0.9}}, step=1))
    assert plan.planned_cost == pytest.approx(cost, rel=5e-4)


def test_a_pid_on_arrival_has_the_moments_of_its_difference_equations():
    """On ``z = [x; u before; I; D; y before]``, with a loop delay of 0.3."""
    K, Ti, Td, N, R = 0.5, 4, 0.4, 10, 0.1
    a = Td / (N + Td)
    x, before, integral, D, last, v = np.eye(6)
    derivative = a * (D + N * K * (last - x - v))
    u = -K * (x + v) + integral + derivative
    M = np.array([x + 0.3 * before + 0.7 * u, u, integral - K / Ti * (x + v), derivative, x + v])
    X = solve_discrete_lyapunov(M[:, :5], R * np.outer(M[:, 5], M[:, 5]) + np.diag([1, 0, 0, 0, 0]))
    X = np.pad(X, (0, 1)) + R * np.outer(v, v)
    rows = [x + min(t, 0.3) * before + max(t - 0.3, 0) * u for t in (np.arange(1000) + 0.5) / 1000]
    law = {"kind": "pid", "period": None, "K": K, "Ti": Ti, "Td": Td}
    plan = forecast(loop(INTEGRATOR, law, up={"delay": 0.1}, down={"delay": 0.2}, sensor={"R": R}))
    assert plan.planned_cost == pytest.approx(np.mean([row @ X @ row for row in rows]) + 0.5, rel=1e-6)


def test_a_disturbance_leaves_an_offset_and_a_setpoint_needs_its_input():
    """``x = 0.5 x + u + 1`` under ``u = 1.5 - 0.3 (x - 3)`` rests at 4.25, with the variance ``1 / (1 - 0.2^2)``."""
    plan = forecast(loop(scalar(0.5) | {"setpoint": [3], "disturbance": [1]}, {"K": 0.3}))
    assert plan.planned_cost == pytest.approx(1.25**2 + 1.125**2 + 1.09 / 0.96, rel=1e-9)


def plainly(fallback, is_acknowledged, paths=6000, steps=70):
    """Samples are lost. Commands of two inputs are lost, or take 0 or 2 steps, so they overtake."""
    a, K, R, random, everyone = 0.95, 0.6, 2.0, np.random.default_rng(1), np.arange(paths)
    x, estimate, P, costs, errors = np.zeros(paths), np.zeros(paths), np.ones(paths), [], []
    sent, acts, newest = np.zeros((steps + 1, paths)), np.zeros((steps + 1, paths)), np.full(paths, -1)
    for k in range(steps):
        gain = P / (P + R) * (random.random(paths) > 0.3)
        estimate, P = estimate + gain * (x + random.normal(0, R**0.5, paths) - estimate), P * (1 - gain)
        sent[k], acts[k] = -K * estimate, k + random.choice([0, 2, np.inf], paths, p=[0.4, 0.4, 0.2])
        for earlier in range(max(k - 2, 0), k + 1):
            newest = np.where((acts[earlier] == k) & (earlier > newest), earlier, newest)
        age = k - acts[newest, everyone]
        u = sent[newest, everyone] * np.where(age == 0, 1, (a - K) * ((age == 1) | (fallback == "hold")))
        costs.append(x**2 + u**2)
        errors.append((x - estimate) ** 2)
        x = a * x + u + random.normal(size=paths)
        estimate, P = a * estimate + (u if is_acknowledged else sent[k - 1]), a**2 * P + 1
    return np.mean([costs[20:], errors[20:]], axis=1)


@pytest.mark.parametrize(("fallback", "inputs"), [("zero", "assumed"), ("hold", "acknowledged")])
def test_losses_and_overtaking_against_a_plain_simulation(fallback, inputs):
    down = {"loss": 0.2, "delay": {"kind": "samples", "values": [0, 2]}}
    law, keys = {"K": 0.6, "sequence": 2, "inputs": inputs}, {"sensor": {"R": 2}, "actuator": {"fallback": fallback}}
    plan = forecast(loop(scalar(0.95), law, up={"loss": 0.3}, down=down, **keys))
    figures = plainly(fallback, inputs == "acknowledged")
    errors = figures.std(axis=1) / math.sqrt(figures.shape[1])
    assert (np.abs([plan.planned_cost, plan.planned_mse] - figures.mean(axis=1)) < 4 * errors).all()


@pytest.mark.parametrize(
    ("law", "step"),
    [
        ({"kind": "lqr"}, None),
        ({"kind": "lqr", "period": 0.1, "phase": 0.05, "sequence": 2, "processing_delay": 0.13}, 0.025),
        ({"kind": "state_feedback", "K": [[1, 0.2], [1, 0.3]], "period": 0.4, "sequence": 3, "lead": 0.15}, None),
    ],
)
def test_loops_that_share_a_bus_against_the_engine(law, step):
    """With no noise but an unknown push, a run settles on a cycle that depends on every gain and delay."""
    plant = {"A": [[0, 1], [-9, -2]], "B": [[1, 0], [0, 9]], "Q": 0, "input_cost": 0.1, "disturbance": [0.3, 0.5]}
    document = {
        "duration": 24,
        "warmup": 20,
        "step": step,
        "plants": {"mass": plant | {"count": 2, "setpoint": [1, 0]}},
        "estimator": {"model": {"Q": [0, 1], "R": 1e-3}},
        "sensors": {"probe": {"C": [[1, 0]], "R": 0, "period": 0.2}},
        "controllers": {"law": law},
        "actuators": {"first": {"inputs": 0, "processing_delay": 0.07, "fallback": "zero"}, "second": {"inputs": 1}},
        "channels": {"bus": {"kind": "queue", "bitrate": 3500}},
        "policies": {"base": {"plan": "forecast"}},
    }
    run = cosim.simulate(document).summary
    assert [run["planned_cost"], run["planned_mse"]] == pytest.approx([run["cost"], run["mse"]], rel=1e-4)


def test_a_plant_without_noise_comes_to_rest_at_no_cost():
    plan = forecast(loop(INTEGRATOR | {"Q": 0, "setpoint": [2]}, {"K": 0.5}, sensor={"R": 1}))
    assert plan.planned_cost == pytest.approx(0, abs=1e-20)


def test_rare_long_delays_leave_a_stable_loop_stable():
    """The sample that a run reads is on average ``sum of exp(-k (k + 1) / 0.8)`` periods old, over k from 0."""
    plan = forecast(loop(INTEGRATOR, {"kind": "lqr"}, up={"delay": {"kind": "exponential", "mean": 0.4}}))
    age = sum(math.exp(-k * (k + 1) / 0.8) for k in range(9))
    assert plan.planned_cost == pytest.approx((3 + math.sqrt(3)) / 6 + age, rel=1e-3)


def test_another_kind_takes_the_place_of_a_policys_plan():
    document = loop(INTEGRATOR, {"K": 0.5}, policies={"base": {"plan": {"kind": "allocation", "periods": [2]}}})
    assert forecast(document).overrides == {}


@pytest.mark.parametrize(("fallback", "loss"), [("zero", 0.75 / 1.19), ("hold", 0.431034)])
def test_the_largest_loss(fallback, loss):
    """With "zero", ``p 1.2^2 + (1 - p) 0.5^2 = 1``. The filter needs ``p 1.2^2 < 1``."""
    document = loop(scalar(1.2), {"K": 0.7, "inputs": "acknowledged"}, actuator={"fallback": fallback})
    margins = forecast(document).margins.set_index("packets")
    assert margins.largest_loss.tolist() == pytest.approx([loss, 1 / 1.44], abs=2e-6)
    assert margins.largest_delay["samples"] == math.inf


def test_an_unstable_loop_is_forecast_as_such_and_the_command_prints_its_margins(tmp_path):
    """An integrator under the gain K is stable for ``h / 2 - 1 / K < delay < 1 / K``."""
    document = loop(INTEGRATOR, {"K": 2.5}, down={"delay": 0.05}, policies={"base": {"plan": "forecast"}})
    (file := tmp_path / "loop.toml").write_text(to_toml(document))
    output = " ".join(CliRunner().invoke(application(), ["plan", str(file)]).output.split())
    assert "100 ms to 400 ms" in output
    assert "planned_cost = infinite" in output
    assert "not stable in the mean square" in output
    run = cosim.simulate(document).summary
    assert (run["planned_cost"], run["diverged"]) == (math.inf, 1)


def on_a_bus(count=2, **law):
    """Each packet takes 0.1 s."""
    return {
        "duration": 200,
        "warmup": 20,
        "plants": {"tank": INTEGRATOR | {"count": count}},
        "sensors": {"probe": {"C": 1, "R": 0, "period": 1}},
        "controllers": {"law": {"kind": "lqr", "period": 1} | law},
        "actuators": {"valve": {}},
        "channels": {"bus": {"kind": "queue", "bitrate": 320}},
    }


def test_the_sampling_rate_moves_the_controller_and_leaves_room_for_its_commands():
    """A sample and its command fill the bus for 0.2 s, which is then both the period and the delay."""
    plan = cosim.plan(on_a_bus(1, phase=0.1) | {"step": 0.05}, "sampling_rate", max_period=0.5)
    assert plan.overrides == {"sensors.probe_0.period": "200 ms", "controllers.law_0.period": "200 ms"}
    assert plan.planned_cost == pytest.approx(0.2 * (3 + math.sqrt(3)) / 6 + 0.2, rel=1e-6)


def test_a_controller_with_a_period_of_its_own_keeps_it():
    designed = {"kind": "linear", "A": 0.1, "B": 1, "C": -0.1, "D": -0.3}
    for law in ({"period": 2}, designed):
        plan = cosim.plan(on_a_bus(**law), "sampling_rate", min_period=0.5, max_period=0.5)
        assert plan.overrides == {"sensors.probe.period": "500 ms"}


@pytest.mark.parametrize("period", [1, None])
def test_a_budget_counts_the_commands_and_goes_to_the_costlier_loop(period):
    document = on_a_bus(period=period) | {"channels": {"bus": {"kind": "ideal"}}}
    document["plants"]["tank"]["members"] = {"tank_1": {"state_cost": 9}}
    plan = cosim.plan(document, "allocation", periods=[0.25, 0.5, 1], budget=64 * 5)
    assert plan.planned_cost == pytest.approx((3 + math.sqrt(3)) / 6 * (1 + 9 * 0.25))
    assert cosim.simulate(plan.scenario).summary["channel_bitrate"] == pytest.approx(64 * 5, rel=0.01)


def test_a_schedule_gives_turns_by_the_cost(brief_searches):
    """Their errors are alike, but the second costs four times as much, and so gets every other turn."""
    document = on_a_bus(3) | {"channels": {"bus": {"kind": "ideal"}}}
    document["plants"]["tank"]["members"] = {"tank_1": {"state_cost": 4}}
    plan = cosim.plan(document, "schedule")
    # A loop costs what it would with every sample, and the mean age at its runs on top.
    assert plan.planned_cost == pytest.approx(6 * (3 + math.sqrt(3)) / 6 + 4 * 0.5 + 1.5 + 1.5)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"actuators.valve.limits": [-1, 1]}, "`limits`"),
        ({"controllers.law.trigger": {"kind": "send_on_delta", "delta": 1}}, "every command is sent"),
        ({"controllers.law.inputs": "acknowledged"}, "acknowledgements are instant"),
        ({"plants.tank.setpoint": {"times": [0, 50], "values": [[0], [1]]}}, "last setpoint"),
        ({"channels.bus.bitrate": 100}, "overloaded"),
    ],
)
def test_a_forecast_warns_outside_its_model(settings, words):
    (warning,) = [
        each
        for each in forecast(cosim.load(on_a_bus(phase=0.2), settings)).warnings
        if "plan" in each or "forecast" in each
    ]
    assert words in warning


def test_delays_that_keep_their_order_are_matched_by_the_age_of_the_newest_packet():
    """In order, the newest is over 2.5 old just if one packet takes that long. Apart, three must all be late."""
    values, weights, _ = Distribution(
        np.array([0.25, 1.25, 2.25, 3.25]), np.array([0.6, 0.25, 0.12, 0.03]), 1
    ).in_order(1)
    assert math.prod(weights[values > age].sum() for age in (0.5, 1.5, 2.5)) == pytest.approx(0.03)
