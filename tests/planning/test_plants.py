"""Planners over several plants. A Wiener plant with a perfect sensor has its noise times the mean age as its error."""

import itertools

import numpy as np
import pytest

import cosim
from cosim.numerics.knapsack import Items, knapsack
from cosim.planning.part import Part

NOISES = [1, 9, 2.5, 30, 0.2, 14]
PERIODS = [0.01, 0.02, 0.05, 0.1, 0.3]
PROBE = {"R": 0, "period": 0.1}


def walks(noises=NOISES, *, whole=False, **keys):
    if whole:
        sensors = {f"s{i}": PROBE | {"measures": f"x{i + 1}"} for i in range(len(noises))}
        return {
            "duration": 20,
            "warmup": 2,
            "plant": {"A": np.zeros((len(noises),) * 2), "Q": noises},
            "sensors": sensors,
            **keys,
        }
    plants = {f"p{i}": {"A": 0, "Q": noise} for i, noise in enumerate(noises)}
    sensors = {f"s{i}": PROBE | {"plant": f"p{i}", "C": 1} for i in range(len(noises))}
    return {"duration": 20, "warmup": 2, "plants": plants, "sensors": sensors, **keys}


def fleet(count, **keys):
    plants = {"cart": {"count": count, "A": 0, "Q": 1}}
    return {"duration": 20, "warmup": 2, "plants": plants, "sensors": {"probe": PROBE | {"C": 1}}, **keys}


@pytest.mark.parametrize("seed", range(20))
def test_the_knapsack_finds_what_trying_everything_does(seed):
    random = np.random.default_rng(seed)
    classes = [Items(np.sort(random.random(4)), np.sort(random.random(4))[::-1]) for _ in range(5)]
    classes[0].costs[0] = np.inf
    weights, costs = (np.array([sum(each) for each in itertools.product(*own)]) for own in zip(*classes, strict=True))
    capacity = np.quantile(weights[costs < np.inf], random.random())
    packing = knapsack(classes, capacity)
    assert packing.cost == packing.bound == pytest.approx(costs[weights <= capacity].min())
    assert sum(items.weights[i] for items, i in zip(classes, packing.chosen, strict=True)) <= capacity
    assert knapsack(classes, 0.99 * weights[costs < np.inf].min()) is None


@pytest.mark.parametrize("whole", [False, True])
def test_a_budget_is_shared_as_well_as_it_can_be(whole):
    choices = np.array(list(itertools.product(PERIODS, repeat=len(NOISES))))
    errors = np.where((32 / choices).sum(axis=1) <= 6100, choices @ NOISES / 2, np.inf)
    plan = cosim.plan(walks(whole=whole), "allocation", periods=PERIODS, budget=6100)
    assert plan.planned_mse == pytest.approx(errors.min(), rel=1e-6)
    assert list(plan.overrides.values()) == [f"{1000 * period:g} ms" for period in choices[errors.argmin()]]
    assert not plan.warnings


def test_copies_are_solved_once_and_get_their_commonest_value_as_a_group(monkeypatch):
    solved, mean = [], Part.mean
    monkeypatch.setattr(Part, "mean", lambda *given: solved.append(1) or mean(*given))
    plan = cosim.plan(fleet(30), "allocation", periods=[0.05, 0.1], budget=32 * 320)
    assert len(solved) <= 4  # each period for the front, and for the whole
    assert plan.planned_mse == pytest.approx(28 * 0.05 + 2 * 0.025)
    assert plan.overrides["sensors.probe.period"] == "100 ms"
    assert list(plan.overrides.values())[1:] == ["50 ms"] * 2
    assert cosim.simulate(plan.scenario).summary["channel_bitrate"] == pytest.approx(32 * 320, rel=0.01)


def test_a_member_with_a_period_of_its_own_is_planned_too():
    document = fleet(3)
    document["sensors"]["probe"]["members"] = {"probe_1": {"period": 0.3}}
    plan = cosim.plan(document, "allocation", periods=[0.05])
    assert plan.overrides == {"sensors.probe.period": "50 ms", "sensors.probe_1.period": "50 ms"}


def test_copies_that_sample_together_wait_for_each_other():
    """The i-th waits i ms, and the shortest period that the bus carries is the best."""
    bus = {"bus": {"kind": "queue", "bitrate": "32 kbit/s"}}
    plan = cosim.plan(fleet(20, channels=bus, step="1 ms"), "sampling_rate")
    assert plan.overrides == {"sensors.probe.period": "20 ms"}
    assert plan.planned_mse == pytest.approx(sum(i / 1000 + 0.0095 for i in range(1, 21)))


def test_on_a_loaded_channel_the_plan_says_how_near_the_optimum_it_is(monkeypatch):
    monkeypatch.setattr("cosim.planning.allocation._SEARCH", 0.1)
    scenario = walks(channels={"bus": {"kind": "queue", "bitrate": 6100}}, step="10 ms")
    plan = cosim.plan(scenario, "allocation", periods=PERIODS, method="search")
    assert plan.planned_mse == pytest.approx(cosim.simulate(plan.scenario).summary["predicted_mse"], rel=0.003)
    # With no waiting, each packet is known a tick later.
    choices = np.array(list(itertools.product(PERIODS, repeat=len(NOISES))))
    least = ((choices / 2 + 0.005) @ NOISES)[(32 / choices).sum(axis=1) <= 6100].min()
    (warning,) = [each for each in plan.warnings if "above the optimum" in each]
    stated = float(warning.split("at most ")[1].split("%")[0])
    assert 0.9 * stated <= 100 * (plan.planned_mse / least - 1) <= stated


def test_turns_go_by_the_root_of_the_noise(brief_searches):
    """Noises of 4, 1 and 1 get shares of 2:1:1, and ages of 1, 2 and 2 turns."""
    plan = cosim.plan(walks([4, 1, 1]), "schedule", period=0.1)
    assert plan.planned_mse == pytest.approx(0.1 * (4 * 1 + 2 + 2))
    assert cosim.simulate(plan.scenario).summary["predicted_mse"] == pytest.approx(plan.planned_mse, rel=0.003)


def test_a_refusal_names_the_plant():
    document = walks([1, 1])
    document["plants"]["p1"]["A"], document["sensors"]["s1"]["C"] = 1, 0
    with pytest.raises(cosim.ScenarioError, match="in plant 'p1', no sensor sees"):
        cosim.plan(document, "sampling_rate")


def test_the_limit_on_states_is_for_one_coupled_part(monkeypatch):
    monkeypatch.setattr("cosim.scenario.values.limits.STATES", 2)
    document = walks(whole=True)
    assert cosim.plan(document, "forecast").planned_mse == pytest.approx(sum(NOISES) * 0.05)
    for coupling in ({"plant.A": np.eye(6, k=1)}, {"sensors.s0.C": [[1, 1, 1, 0, 0, 0]]}):
        with pytest.raises(cosim.ScenarioError, match=r"plant\.A: this makes \d coupled states"):
            cosim.load(document, coupling)
