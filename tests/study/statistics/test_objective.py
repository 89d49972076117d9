import json
import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cosim
from cosim.engine.record import SUMMARY_COLUMNS
from cosim.scenario.values.columns import COLUMNS
from cosim.study.results import is_range
from cosim.study.statistics.intervals import advantage, interval
from cosim.study.statistics.ranking import ranking_table

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
INF = math.inf


@pytest.fixture
def walk(walk):
    return {key: value for key, value in walk.items() if key != "sweep"}


def test_every_column_of_a_run_can_be_named():
    assert set(SUMMARY_COLUMNS) <= set(COLUMNS)


def test_another_objective_ranks_the_same_runs_anew(walk, made, tmp_path, same_tables):
    """Each packet is 32 bits, at 10 or 20 a second."""
    walk["channels"]["bus"]["loss"] = 0
    assert cosim.compare(walk, out=tmp_path, workers=1).ranking["rank"].tolist() == [2, 1]
    study = cosim.compare(walk | {"objective": "utilization"}, out=tmp_path, workers=1)
    assert len(made) == 6
    assert study.ranking["metric"].tolist() == study.fronts["metric"].tolist() == ["utilization"] * 2
    assert study.ranking["mean"].tolist() == pytest.approx([0.16, 0.32])
    assert study.ranking["saving"].tolist() == pytest.approx([0.5, -1])
    assert study.fronts["on_overall_front"].tolist() == [True, False]
    same_tables(study, cosim.read_study(tmp_path))


def test_where_more_is_better_the_most_wins_and_its_saving_is_a_gain(walk):
    walk |= {"objective": "delivery_ratio", "duration": 40}
    walk["policies"] = {"bare": {"sweep": {"channels.bus.loss": [0.5, 0.4]}}, "sure": {"channels.bus.loss": 0}}
    study = cosim.compare(walk, workers=1)
    assert study.ranking["rank"].tolist() == [3, 2, 1]
    assert study.ranking["beaten"].tolist() == [True, True, False]
    assert study.ranking["saving"].tolist() == pytest.approx([-0.5, -0.4, 1 / 0.6 - 1], abs=0.16)
    assert study.manifest["variants"][2]["reference"] == 1
    assert study.fronts["on_front"].tolist() == [False, True, True]
    assert study.fronts["relative"][2] == pytest.approx(1 / 0.6, abs=0.16)


def test_a_gain_has_the_interval_of_the_ratio_either_way_round():
    values, others = np.array([3.0, 3.3, 2.8, 2.9]), np.full(4, 2.0)
    gain = advantage(values, others, 0.95, True)
    low, high = stats.t.interval(0.95, 3, 3, stats.sem(values))
    assert gain.share == pytest.approx(0.5)
    assert (gain.low, gain.high) == pytest.approx((low / 2 - 1, high / 2 - 1), abs=0.03)
    assert gain.low <= low / 2 - 1 + 1e-12
    assert vars(gain.reversed()) == pytest.approx(vars(advantage(others, values, 0.95, True)))


def test_a_battery_that_outlasts_the_run_is_the_best(walk):
    """At 1 W and 16 ms a packet, 1 J lasts for 62.5 packets: beyond the end at 10 a second, and 3.108 s at 20."""
    study = cosim.compare(walk | {"objective": "first_death", "energy": {"transmit": 1, "battery": 1}}, workers=1)
    assert study.ranking["mean"].tolist() == pytest.approx([4, 3.108])
    assert study.ranking["rank"].tolist() == [1, 2]
    assert any("In 3 of 6 runs no battery ran out" in warning for warning in study.warnings)


def test_a_policy_without_the_figure_is_not_ranked(walk):
    walk["policies"]["fast"] = {"channels.bus.loss": 1}
    ranking = cosim.compare(walk | {"objective": "mean_delay"}, workers=1).ranking
    assert ranking["unranked"].fillna("").tolist() == ["", "no figure"]


def test_heavy_tails_of_the_error_leave_other_objectives_ranked(walk):
    walk |= {"plant": {"A": [[2]], "Q": 1}, "policies": {"lossy": {"channels.bus.loss": 0.8}}}
    assert cosim.compare(walk, workers=1).ranking["unranked"][0] == "infinite mean"
    study = cosim.compare(walk | {"objective": "mean_age"}, workers=1)
    assert study.ranking["rank"][0] == 1
    assert any("mean error is infinite" in warning for warning in study.warnings)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"objective": "p99_eror"}, "objective: 'p99_eror' is not a column of a run. Did you mean 'p99_error'"),
        ({"objective": ["mse"]}, "is not a column"),
        ({"objective": "cost"}, r"objective: no run .* `cost`. Add a table such as \[controllers"),
        ({"objective": "first_death", "energy": {"idle": 1}}, "a `battery`"),
        ({"objective": "deadline_miss_ratio"}, "a `deadline`"),
        ({"policies": {"own": {"objective": "mse"}}}, "belongs to the whole study"),
    ],
)
def test_an_objective_that_cannot_rank_is_refused(walk, keys, message):
    with pytest.raises(cosim.ScenarioError, match=message):
        cosim.load(walk | keys)


def test_an_infinite_value_makes_an_infinite_mean():
    _, *figures = interval([[1, 1, INF, 1], [INF, -INF, -INF, 1]])
    assert np.array(figures).T.tolist() == [[INF] * 3, [-INF] * 3, [0, -INF, INF], [1] * 3]


@pytest.mark.parametrize("objective", ["cost", "mse"])
def test_a_policy_that_diverged_once_never_wins(objective):
    costs = {"bold": [1, INF, 1], "wild": [INF] * 3, "safe": [5, 6, 7]}
    errors = {"bold": 0.1, "wild": 0.2, "safe": 0.3}
    runs = pd.DataFrame(
        {"policy": policy, "replication": i, "cost": cost, "mse": errors[policy], "diverged": cost == INF}
        for policy, own in costs.items()
        for i, cost in enumerate(own)
    )
    variants = [{"policy": policy, "point": {}} for policy in costs]
    manifest = {"objective": objective, "variants": variants, "swept": {}, "certain": False, "replications": 3}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = ranking_table(manifest, runs, {})
    assert table["rank"].tolist() == [pd.NA, pd.NA, 1]
    assert table["beaten"].tolist() == [True, True, False]
    assert table["diverged"].tolist() == [1, 3, 0]
    assert table["unranked"].tolist()[:2] == ["diverged"] * 2
    assert table["n"].tolist() == [3] * 3
    assert table[["mean", "low", "high"]].notna().all(axis=None)
    if objective == "cost":
        assert table["saving"].tolist() == table["saving_low"].tolist() == [-INF, -INF, 1]


def test_seeds_and_names_are_no_range():
    point = {"seed": 1, "network.topology.seed": 4, "sensors.a.node": 3, "network.routing": "etx", "plant.Q": 2}
    manifest = json.loads(json.dumps({"variants": [{"point": point}, {"point": {}}]}))
    assert [key for key in point if is_range(manifest, key)] == ["plant.Q"]
