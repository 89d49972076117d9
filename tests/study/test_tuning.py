import itertools
import math

import numpy as np
import pytest

import cosim
from cosim.planning.base import Planner, Proposal
from cosim.study.tuning.search import Score, best, search
from cosim.study.tuning.space import Axis

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")

PERIOD = "sensors.probe.period"


@pytest.fixture
def walk(walk):
    return {key: value for key, value in walk.items() if key not in ("policies", "sweep")}


def searched(axes, score, budget):
    scores = search(axes, tuple(axis.value(0.5) for axis in axes), lambda points: [score(*p) for p in points], budget)
    assert len(scores) <= budget
    return scores[best(scores)]


def test_the_search_finds_a_minimum_beside_a_cliff():
    """The mean age of an M/M/1 queue is least, 3.4844, at a load of 0.531."""

    def age(load):
        return Score(1 + 1 / load + load**2 / (1 - load) if load < 1 else math.nan, 0)

    assert searched([Axis("load", 0.01, 3, None)], age, 24).error == pytest.approx(3.4844, rel=1e-3)


@pytest.mark.parametrize("weights", [(1, 9), (1, 4, 16)])
def test_the_search_follows_a_limit(weights):
    """The least sum of w T, with the sum of 1 / T at most 10, is (sum of sqrt w)^2 / 10."""
    axes = [Axis(str(weight), 0.02, 5, None) for weight in weights]
    found = searched(axes, lambda *T: Score(np.dot(weights, T), sum(1 / each for each in T) / 10), 8 + 16 * len(axes))
    assert found.is_feasible
    assert found.error == pytest.approx(np.sqrt(weights).sum() ** 2 / 10, rel=0.03)


def test_a_small_grid_is_tried_whole_and_once():
    tried = []
    axes = [Axis("a", 1, 3, None, 1), Axis("b", 4, 5, "bits", 1)]
    search(axes, (1, 4), lambda points: [tried.append(point) or Score(sum(point), 0) for point in points], 40)
    assert sorted(tried) == list(itertools.product([1, 2, 3], [4, 5]))


def test_tuning_finds_the_best_load_of_a_queue():
    """With a perfect sensor on a random walk the error is the age: for D/M/1 least, 2.2526 services, at load 0.5169."""
    scenario = {
        "duration": "100 s",
        "step": "2 ms",
        "replications": 4,
        "plant": {"A": [[0]], "Q": 1},
        "sensors": {"probe": {"C": [[1]], "R": 1e-10, "period": "1 s"}},
        "channels": {"bus": {"kind": "queue", "bitrate": 640, "service": "exponential"}},
    }
    tuning = cosim.tune(scenario, {PERIOD: ("40 ms", "1 s")}, budget=14, workers=1)
    (period,) = tuning.candidates.query("chosen")[PERIOD]
    assert 0.4 < 0.05 / period < 0.63  # where the age is within 7% of its least
    assert np.allclose(tuning.candidates[PERIOD] / 0.002, np.round(tuning.candidates[PERIOD] / 0.002))
    assert tuning.candidates[PERIOD][0] == 1
    mse = tuning.summary.query("metric == 'mse' and policy == 'tuned'").iloc[0]
    assert mse["mean"] == pytest.approx(2.2526 * 0.05, abs=4 * (mse["high"] - mse["mean"]) / 3.182 + 0.07 * 0.1126)
    assert mse["difference_high"] < 0


def test_the_winner_is_measured_on_fresh_numbers_and_runs_as_saved(walk, made, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "links.csv").write_text("from,to\nprobe,estimator\n")
    walk["network"] = {"topology": "links.csv"}
    tuning = cosim.tune(walk, {PERIOD: ("20 ms", "1 s")}, budget=5, workers=1)
    in_search, fresh = made[:15], made[15:]
    assert in_search == in_search[:3] * 5
    assert len(fresh) == 6
    assert not set(in_search) & set(fresh)
    errors = tuning.study.runs.query("policy == 'tuned'")["mse"].tolist()
    tuning.save("out")
    for scenario in (tuning.scenario, cosim.load(walk, tuning.overrides), "out/tuned.toml"):
        assert cosim.compare(scenario).runs["mse"].tolist() == errors
    assert len(cosim.read_study("out").runs) == 6
    assert tuning.overrides[PERIOD] in repr(tuning)
    assert tuning.overrides[PERIOD] in tuning._repr_html_()


def test_a_limit_on_bit_rate_binds(walk):
    walk["duration"] = "40 s"
    tuning = cosim.tune(walk, {PERIOD: ("20 ms", "1 s")}, max_bitrate="162 bit/s", workers=1)
    assert tuning.overrides == {PERIOD: "200 ms"}  # 32 bits, five times a second
    assert tuning.candidates["feasible"].equals(tuning.candidates[PERIOD] >= 0.2)
    with pytest.raises(cosim.ScenarioError, match=r"32 bit/s is over the limit of 10 bit/s\. Raise the limit"):
        cosim.tune(walk, {PERIOD: ("20 ms", "1 s")}, max_bitrate=10, budget=4)


def test_whole_numbers_stay_whole_and_candidates_that_cannot_run_are_listed(walk):
    walk["sensors"]["probe"] |= {"range": 20, "bits": 8}
    walk["channels"]["bus"] = {"kind": "tdma", "bitrate": 1000, "slot": "12 ms", "loss": 0.3}
    tuning = cosim.tune(walk, {"sensors.*.bits": (3.5, 16), "channels.bus.retries": (0, 3)}, budget=12, workers=1)
    assert [type(value) for value in tuning.overrides.values()] == [int, int]
    assert tuning.candidates["sensors.*.bits"].min() == 4
    assert tuning.candidates["reason"].notna().equals(tuning.candidates["sensors.*.bits"] > 12)
    assert any("could not be run" in warning for warning in tuning.warnings)


def test_it_starts_from_the_plan_and_keeps_the_rest_of_it(walk, register):
    class Fixed(Planner):
        def plan(self, variant):
            return Proposal({PERIOD: "70 ms", "sensors.probe.bits": 16})

    register("fixed", Fixed)
    walk["policies"] = {"plain": {}, "planned": {"plan": {"kind": "fixed"}}}
    tuning = cosim.tune(walk, {"sensors.*.period": (0.02, 1)}, policy="planned", budget=4)
    assert tuning.candidates["sensors.*.period"][0] == 0.07
    assert tuning.candidates["mse"].nunique() == 4
    assert list(tuning.overrides) == ["sensors.probe.bits", "sensors.*.period"]
    assert tuning.study.runs.query("policy == 'start'")["packets_sent"].tolist() == [58] * 3


def test_with_no_step_a_period_may_take_any_value_and_a_fast_one_is_not_flattered(walk):
    del walk["step"]
    perfect = {"sensors.probe.R": 1e-12, "channels": None, "policies": None, "warmup": 1, "duration": 2}
    tuning = cosim.tune(cosim.load(walk, perfect), {PERIOD: ("1.1 ms", "1.9 ms")}, budget=2)
    best = tuning.study.runs.loc[tuning.study.runs.predicted_mse.idxmin()]
    assert best.predicted_mse == pytest.approx(0.5 / best.packets_sent, rel=0.01)
    assert 1 / 0.0019 - 1 <= best.packets_sent <= 1 / 0.0011 + 1


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        ({}, {}, "names no key"),
        ({PERIOD: 0.1}, {}, "not a pair of bounds"),
        ({PERIOD: ("1 s", "10 ms")}, {}, "'1 s' is not below '10 ms'"),
        ({PERIOD: ("1 Hz", "10 Hz")}, {}, "is a frequency, not a time"),
        ({PERIOD: ("11 ms", "19 ms")}, {}, "no multiple of the step, 10 ms,"),
        ({PERIOD: (0.1, math.inf)}, {}, "not a finite number"),
        ({"sensors.probe.perod": (0.1, 1)}, {}, "Did you mean 'period'"),
        ({"sensors.prob.period": (0.1, 1)}, {}, "Did you mean 'probe'"),
        ({"sensors.probe.bits": (4, 16)}, {}, "has no `range`"),
        ({"channels.bus.loss": (0, 2)}, {}, "is not a probability"),
        ({"seed": (0, 100)}, {}, "cannot be tuned"),
        ({PERIOD: (0.1, 1)}, {"max_energy": "1 J"}, r"Add an \[energy\] table"),
        ({PERIOD: (0.1, 1)}, {"max_bitrate": "1 s"}, "max_bitrate: '1 s' is a time"),
        ({PERIOD: (0.1, 1)}, {"budget": 1}, "budget: 1 is not"),
    ],
)
def test_bad_input_is_refused_before_any_run(walk, made, keys, options, message):
    with pytest.raises(cosim.ScenarioError, match=message):
        cosim.tune(walk, keys, **options)
    assert not made


def test_a_search_resumes_and_keeps_to_its_own_folder(walk, made, tmp_path):
    def interrupt(done, total):
        if done == 10:
            raise KeyboardInterrupt

    arguments = {"keys": {PERIOD: ("20 ms", "1 s")}, "budget": 6, "workers": 1, "out": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        cosim.tune(walk, **arguments, progress=interrupt)
    resumed = cosim.tune(walk, **arguments)
    with pytest.raises(cosim.ScenarioError, match="another study"):
        cosim.tune(walk, **arguments, max_bitrate=500)
    assert len(made) == (6 + 2) * 3
    assert resumed.candidates.equals(cosim.tune(walk, **arguments | {"out": None}).candidates)
    assert resumed.save(tmp_path) == tmp_path


def test_a_limit_on_energy_binds(walk):
    walk |= {"duration": "40 s", "energy": {"transmit": "1 W"}}
    tuning = cosim.tune(walk, {PERIOD: ("20 ms", "1 s")}, max_energy="3.3 J", budget=16, workers=1)
    assert tuning.overrides == {PERIOD: "200 ms"}  # 200 packets of 16 ms each
