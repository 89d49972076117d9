import itertools

import numpy as np
import pytest

import cosim
from benchmarks.planning import RANGES, excess, random_plant
from cosim.numerics.discretize import discretize
from cosim.planning.base import Infeasible


def choice(plan):
    return list(plan.overrides.values())


@pytest.mark.parametrize(
    ("method", "objective", "bits", "cost"),
    [
        ("exact", "lifted", 10, 2.386437e-4),
        ("exact", "mean", 10, 1.630423e-4),
        ("greedy", "lifted", 9, 2.390869e-4),
        ("greedy", "mean", 9, 1.633564e-4),
        ("search", "mean", 10, 1.630423e-4),
    ],
)
def test_the_papers_answers(example, method, objective, bits, cost):
    plan = cosim.plan(example("rate_and_bits"), "allocation", budget=500, method=method, objective=objective, **RANGES)
    assert choice(plan) == ["40 ms", bits, "40 ms", bits]
    assert plan.planned_mse == pytest.approx(cost, rel=1e-6)
    assert len(plan.candidates) == 21 if method == "greedy" else len(plan.candidates) < 478  # as the paper counts


def plain_mean(ticks, bits):
    """The attitude example's mean error by plain iteration, with the inclinometer's and the gyro's choices."""
    F, Q = discretize(np.eye(3, k=1), np.diag([0, 0, 0.2]), 0.01)
    R = np.array([0.0056, 0.003]) + (np.array([3.1416, 2.618]) / 2.0 ** (np.array(bits) - 1)) ** 2 / 12
    P, errors = np.diag([2e-4, 1e-3, 0.03]), []
    for tick in range(1470):
        for i in np.flatnonzero(tick % np.array(ticks) == 0):
            P = P - np.outer(P[i], P[i]) / (P[i, i] + R[i])
        errors.append(P[0, 0])
        P = F @ P @ F.T + Q
    return np.mean(errors[-210:])


def test_pruning_keeps_the_optimum_and_the_front_where_periods_do_not_divide_each_other(example):
    ticks, bits = [3, 5, 7], [4, 5, 7]
    front, least = [], np.inf
    options = list(itertools.product(itertools.product(ticks, repeat=2), itertools.product(bits, repeat=2)))
    rates = [round(100 * sum(np.divide(b, t)), 6) for t, b in options]
    for rate, error in sorted(
        (rate, plain_mean(*each)) for rate, each in zip(rates, options, strict=True) if rate <= 230
    ):
        if error < least:
            front.append((rate, least := error))
    plan = cosim.plan(example("rate_and_bits"), "allocation", budget=230, periods=[t / 100 for t in ticks], bits=bits)
    assert plan.front[["bitrate", "mse"]].to_numpy() == pytest.approx(np.array(front), rel=2e-3)
    assert plan.planned_mse == plan.front["mse"].iloc[-1]


def test_the_local_search_is_near_the_optimum_on_random_plants():
    search, greedy = excess(3, ["search", "greedy"], objective="mean", states=3, sensors=3).T
    assert -1e-9 < search.min() <= search.max() < 0.01
    assert (greedy >= search - 1e-9).all()


@pytest.mark.parametrize(("shared", "frames"), [(True, 2 + 1), (False, 1 + 1)])
def test_the_budget_counts_headers_and_every_shared_hop(example, shared, frames):
    links = [{"from": "gyro", "to": "inclinometer"}, {"from": "inclinometer", "to": "estimator"}]
    channel = {"kind": "ideal", "header_bits": 24, "shared": shared}
    scenario = example("rate_and_bits", {"network.links": links, "channels.link": channel})
    plan = cosim.plan(scenario, "allocation", periods="100 ms", budget=5000)
    assert plan.candidates["bitrate"].tolist() == pytest.approx([frames * (16 + 24) * 10])


def test_without_a_budget_the_channel_sets_the_limit(example):
    scenario = example("rate_and_bits", {"channels.link": {"kind": "queue", "bitrate": 520}, "duration": 40})
    plan = cosim.plan(scenario, "allocation", **RANGES)
    summary = cosim.simulate(plan.scenario).summary
    assert 0.8 < summary["utilization"] < 1
    assert plan.planned_mse == pytest.approx(summary["predicted_mse"], rel=1e-4)


@pytest.mark.parametrize("periods", [{"gyro": ["20 ms"], "*": ["40 ms"]}, [["40 ms"], ["20 ms"]]])
def test_each_sensor_may_have_its_own_list(example, periods):
    assert choice(cosim.plan(example("rate_and_bits"), "allocation", periods=periods)) == ["40 ms", "20 ms"]


def test_members_of_a_staggered_group_are_planned_one_by_one(walk):
    scenario = walk({"sensors.probe.count": 2, "sensors.probe.phase": "staggered"})
    plan = cosim.plan(scenario, "allocation", periods=[1, 2, 4], budget=32)
    assert plan.overrides == {"sensors.probe_0.period": "2 s", "sensors.probe_1.period": "2 s"}
    assert plan.planned_mse == pytest.approx(0.99 / 2)


def test_the_default_step_divides_the_candidates(walk):
    plan = cosim.plan(walk({"step": None}), "allocation", periods=["330 ms", "500 ms"], budget=100)
    assert plan.overrides == {"sensors.probe.period": "330 ms"}


@pytest.mark.parametrize(
    ("settings", "keys", "error", "words"),
    [
        ({}, {"budget": 100}, Infeasible, r"plan.budget: nothing fits in 100 bit/s. Give at least 112.5 bit/s"),
        ({"sensors.inclinometer.measures": "rate"}, {}, Infeasible, "no sensor sees the mode at 0 .mostly 'angle'"),
        ({"channels.link": {"kind": "queue", "bitrate": 75}}, {}, Infeasible, "'link' is overloaded.* 150%"),
        (
            {"channels.link": {"kind": "tdma", "bitrate": 800, "slot": "10 ms"}, "sensors.*.bits": 8},
            {},
            Infeasible,
            "at least 11.25 ms",
        ),
        ({"sensors.gyro.range": None}, {}, cosim.ScenarioError, "plan.bits: sensor 'gyro' has no `range`"),
        ({}, {"periods": ["15 ms"]}, cosim.ScenarioError, "plan.periods: 15 ms .* Use 10 ms or 20 ms"),
        ({}, {"periods": ["15 bit"]}, cosim.ScenarioError, "plan.periods: '15 bit' is a"),
        ({}, {"periods": {"giro": [1]}}, cosim.ScenarioError, "Did you mean 'gyro'"),
        ({}, {"objective": "lifted"}, cosim.ScenarioError, "needs a budget"),
    ],
)
def test_errors_say_what_would_work(example, settings, keys, error, words):
    with pytest.raises(error, match=words):
        cosim.plan(example("rate_and_bits", settings), "allocation", **RANGES | keys)


def test_too_large_a_search_is_refused_at_once():
    with pytest.raises(cosim.ScenarioError, match=r'too many for "exact"\. Use `method = "auto"`'):
        cosim.plan(random_plant(0, states=10, sensors=20), "allocation", budget=5000, method="exact", **RANGES)
