import numpy as np
import pytest

import cosim
from cosim.planning.base import Infeasible
from cosim.study import cases
from tests.network.rig import links

CAN = {"kind": "can", "bitrate": 20_000}


def walks(channel, period=0.02, count=3, **tables):
    """Random walks with perfect sensors, whose error is the sum of their ages. The last sensor has priority."""
    sensors = {
        name: {"measures": f"x{i + 1}", "R": 0, "period": period, "priority": -i}
        for i, name in enumerate("abcd"[:count])
    }
    plant = {"A": np.zeros((count, count)), "Q": 1, "P0": 0, "weights": [3] + [1] * (count - 1)}
    return {"duration": 2.2, "warmup": 0.2, "plant": plant, "sensors": sensors, "channels": {"net": channel}} | tables


def test_priorities_on_can_give_each_sensor_its_own_age():
    """A frame takes 92 bits and 3 more separate frames, at 50 us a bit."""
    plan = cosim.plan(walks(CAN), "forecast")
    assert plan.planned_mse == pytest.approx(5 * 0.01 + 50e-6 * (92 + 187 + 3 * 282), rel=1e-6)
    assert not plan.warnings


def test_an_outage_counts_for_the_gap_that_it_leaves():
    plan = cosim.plan(
        walks({"kind": "ideal"}, count=1, outages=[{"node": "a", "start": 1.01, "end": 1.51}]), "forecast"
    )
    assert plan.planned_mse == pytest.approx(3 * (0.52**2 / 2 + 1.48 * 0.01) / 2, rel=1e-6)
    assert not plan.warnings


def test_a_plan_keeps_hidden_terminals_apart_and_measures_only_what_might_win(monkeypatch):
    measured, real = set(), cases.measure
    monkeypatch.setattr(
        cases, "measure", lambda setup, *rest: measured.add(setup.sensors[0].period) or real(setup, *rest)
    )
    channel = {"kind": "csma", "acknowledge": False, "min_exponent": 0}
    scenario = walks(channel, count=2, network=links("as", "bs"), duration=0.3, warmup=0.02, step="100 us")
    scenario["sensors"] = {
        name: keys | {"phase": "staggered", "bits": 800} for name, keys in scenario["sensors"].items()
    }
    plan = cosim.plan(scenario, "sampling_rate")
    # Frames of 3744 us follow 320 us of listening. Together with the space after each, two fit in 8.2 ms.
    chosen = plan.candidates[plan.candidates.chosen].iloc[0]
    assert 0.0075 <= chosen.period <= 0.0085
    assert plan.planned_mse == pytest.approx(4 * (0.0041 + (chosen.period - 1e-4) / 2), rel=1e-6)
    bounded = plan.candidates[plan.candidates.lower_bound]
    assert len(measured) == len(plan.candidates) - len(bounded) < len(bounded)
    assert (bounded.mse > chosen.mse).all()


@pytest.mark.parametrize(
    ("channel", "duration"),
    [
        ({"kind": "queue", "bitrate": 3000, "discipline": "value"}, 4),
        ({"kind": "polling", "bitrate": 4000, "order": "covariance"}, 0.4),
    ],
)
def test_a_channel_that_goes_by_the_estimate_is_measured_by_whole_runs(channel, duration):
    scenario = walks(channel, step="5 ms", duration=duration, replications=3)
    simulated = cosim.compare(scenario, workers=1, progress=False).runs["predicted_mse"].mean()
    assert cosim.plan(scenario, "forecast").planned_mse == pytest.approx(simulated, rel=0.1)


def test_sampling_faster_than_the_polls_is_found_to_pay():
    plan = cosim.plan(walks({"kind": "polling", "bitrate": 4000}, step="10 ms", duration=1.1), "sampling_rate")
    assert plan.overrides["sensors.a.period"] == "10 ms"


def test_runs_that_differ_widely_are_warned_of():
    """Two periodic senders either never collide, or always do."""
    scenario = walks({"kind": "lorawan", "frequencies": 1, "duty_cycle": 1}, 2.5, 2, duration=40, warmup=5)
    scenario["sensors"] = {name: keys | {"phase": "random", "bits": 1900} for name, keys in scenario["sensors"].items()}
    scenario["plant"]["A"] = -0.01 * np.eye(2)
    with pytest.warns(cosim.CosimWarning) as caught:
        cosim.plan(scenario, "forecast")
    assert "has a standard error of" in " ".join(str(each.message) for each in caught)


def test_too_much_loss_for_an_unstable_plant_is_refused_though_every_run_is_finite():
    scenario = walks(CAN | {"loss": 0.5}, count=1)
    scenario["plant"]["A"] = [[25]]
    with pytest.raises(Infeasible, match="packets are lost"):
        cosim.plan(scenario, "sampling_rate", min_period=0.02, max_period=0.02)
