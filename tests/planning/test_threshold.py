import math

import pytest

import cosim
from cosim.planning.base import Infeasible

SHORT = {"duration": 200, "warmup": 10, "sensors.probe.period": "10 ms", "estimator.silence": "ignore"}


def planned(scenario, trigger, **plan):
    policy = {"sensors.probe.trigger": trigger, "plan": {"kind": "threshold", **plan}}
    return cosim.plan({**scenario.to_dict(), "policies": {"event": policy}})


def mean(plan, metric):
    return sum(cosim.simulate(plan.scenario, replication=each).summary[metric] for each in range(6)) / 6


def test_a_wiener_path_leaves_its_band_at_the_known_rate(walk):
    plan = planned(walk(SHORT), "send_on_delta", rate="1 Hz")
    # The mean time to leave is delta^2 / Q, and samples overshoot by 0.5826 standard deviations of a step.
    assert plan.overrides["sensors.probe.trigger.delta"] == pytest.approx(1 - 0.5826 * math.sqrt(0.01), rel=0.02)
    assert math.isnan(plan.planned_mse)


@pytest.mark.parametrize("trigger", ["send_on_area", "prediction", {"kind": "send_on_delta", "max_silence": 0.3}])
def test_fresh_replications_send_at_the_rate(walk, trigger):
    plan = planned(walk({**SHORT, "sensors.probe.R": 0.01}), trigger, rate=5)
    assert mean(plan, "packets_sent") == pytest.approx(5 * 190, rel=0.05)


def test_a_budget_covers_headers_groups_and_periodic_sensors(walk):
    others = {"sensors.clock": {"C": 1, "R": 1, "period": 0.5}, "channels.link": {"kind": "ideal", "header_bits": 18}}
    plan = planned(walk({**SHORT, **others, "sensors.probe.count": 2}), "send_on_delta", budget=500)
    assert list(plan.overrides) == ["sensors.probe_0.trigger.delta", "sensors.probe_1.trigger.delta"]
    assert mean(plan, "channel_bitrate") == pytest.approx(500, rel=0.05)


def test_thresholds_for_several_outputs_keep_their_ratio(walk):
    scenario = walk({**SHORT, "sensors.probe.C": [[1], [3]]})
    (delta,) = planned(scenario, {"kind": "send_on_delta", "delta": [1, 4]}, rate=5).overrides.values()
    assert delta[1] / delta[0] == pytest.approx(4)


def test_a_trigger_that_listens_gets_a_warning(walk):
    plan = planned(walk(SHORT), {"kind": "send_on_delta", "reference": "acknowledged"}, rate=5)
    assert "as if every packet arrived at once" in plan.warnings[0]


@pytest.mark.parametrize(
    ("gain", "packets", "errors"), [(30, [88, 120], [0.064, 0.013]), (50, [143, 152], [0.053, 0.011])]
)
def test_the_papers_first_table_at_its_largest_thresholds(example, gain, packets, errors):
    scenario = example("send_on_area", {"plant.B": [[0], [gain / 5]], "estimator.silence": "uniform"}).to_dict()
    triggers = [{"kind": "send_on_delta", "delta": 0.9}, {"kind": "send_on_area", "alpha": 0.0881}]
    policies = {each["kind"]: {"sensors.position.trigger": each} for each in triggers}
    runs = cosim.compare({**scenario, "policies": policies}, workers=1).runs.groupby("policy", sort=False)
    for metric, expected, rounding in (("packets_sent", packets, 1), ("mse", errors, 0.001)):
        assert ((runs[metric].mean() - expected).abs() < 4 * runs[metric].sem() + rounding).all()


@pytest.mark.parametrize(
    ("trigger", "plan", "error", "words"),
    [
        ("send_on_delta", {"rate": 200}, Infeasible, "It sends at most 100"),
        ({"kind": "send_on_delta", "max_silence": 1}, {"rate": 0.5}, Infeasible, "It sends at least 1"),
        ("send_on_delta", {"budget": 5000}, Infeasible, "to 3.2 kbit/s"),
        ("periodic", {"rate": 1}, cosim.ScenarioError, "no sensor has a threshold"),
        ("send_on_delta", {}, cosim.ScenarioError, "policies.event.plan.rate: it has no target"),
    ],
)
def test_errors_say_what_would_work(walk, trigger, plan, error, words):
    with pytest.raises(error, match=words):
        planned(walk(SHORT), trigger, **plan)


def test_a_far_origin_changes_no_threshold(walk):
    near, far = (planned(walk({**SHORT, "plant.x0": x0}), "send_on_delta", rate=5) for x0 in (0, 1e17))
    assert far.overrides == near.overrides


@pytest.mark.parametrize("trigger", ["smart", {"kind": "prediction", "predictor": "model"}])
def test_sensors_that_read_only_differences_are_planned_on_an_unstable_plant(walk, trigger):
    scenario = walk({**SHORT, "plant.A": 1, "sensors.probe.R": 0.01, "step": None})
    assert mean(planned(scenario, trigger, rate=5), "packets_sent") == pytest.approx(5 * 190, rel=0.05)
    with pytest.raises(Infeasible, match="smart or model-predicting"):
        planned(scenario, "send_on_delta", rate=5)


@pytest.fixture
def few_trials(monkeypatch):
    monkeypatch.setattr("cosim.planning.threshold.trials._LONG", (1000, 2000, 5))


@pytest.mark.parametrize(("trigger", "delta"), [("stochastic", 0.5 / math.sqrt(0.75)), ("innovation", 0.67449)])
def test_triggers_that_hear_the_estimator_are_set_by_trial_runs(walk, trigger, delta, few_trials):
    """White noise is sent half the time at these thresholds. 1,000 packets tell either to about 3.5%."""
    white = {"plant": {"discrete": True, "A": [[0]], "Q": 1}, "sensors.probe.R": 0, "step": "10 ms"}
    plan = planned(walk({**SHORT, **white, "warmup": 0, "duration": 20}), trigger, rate=50)
    assert plan.overrides["sensors.probe.trigger.delta"] == pytest.approx(delta, rel=0.14)


def test_a_variance_trigger_gets_the_next_rate_down(walk, few_trials):
    plan = planned(walk({**SHORT, "duration": 6.2, "warmup": 0.2, "step": "10 ms"}), "variance", rate=42)
    assert "sends 33.33 packets a second, not 42" in plan.warnings[0]
