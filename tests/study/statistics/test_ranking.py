"""The ranking, and how often it is wrong. With `-s` the simulations print the figures that docs/statistics.md gives."""

import math
import os

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cosim
from cosim.engine.checks.heavy_tails import HEAVY, INFINITE
from cosim.study.statistics.intervals import p_value, replications_needed, saving
from cosim.study.statistics.ranking import holm, rank

STUDIES = int(os.environ.get("COSIM_STUDIES", "500"))


def error_of(share, count=STUDIES):
    return 4 * math.sqrt(share * (1 - share) / count)


def ranked(*errors, tails=None):
    return rank(np.array(errors, dtype=float).T, [range(len(errors))], "abcdefgh"[: len(errors)], tails or {})


@pytest.mark.parametrize(("policies", "points", "replications"), [(2, 1, 10), (8, 1, 10), (8, 1, 2), (3, 4, 5)])
def test_among_equal_policies_one_study_in_twenty_marks_any(policies, points, replications):
    random, places = np.random.default_rng(0), np.arange(policies * points).reshape(points, policies)
    claims = 0
    for _ in range(STUDIES):
        values = random.chisquare(3, (replications, 1)) + random.normal(2, 0.2, (replications, places.size))
        orders = [sorted(own, key=values.mean(axis=0).__getitem__) for own in places]
        claims += holm(values, orders, {place: place for place in places.flat}, {})[0].any()
    print(f"{policies} policies, {points} points, {replications} replications: {claims / STUDIES:.1%} claim a gap")
    assert 0 < claims / STUDIES < 0.05 + error_of(0.05)


def slow_state(random):
    """Both have the error of a state that no sensor sees, and that stays put for a whole run."""
    return 5 * random.chisquare(1, 10) + random.normal([[1], [1.5]], 0.03, (2, 10)), 0.5 / 6.5


def proportional(random):
    return random.exponential(size=10) * random.normal([[0.8], [1]], 0.05, (2, 10)), 0.2


def unpaired(random):
    return random.lognormal(0, 0.5, (2, 10)) * [[0.8], [1]], 0.2


def normal(random):
    return random.normal([[0.8], [1]], 0.05, (2, 10)), 0.2


@pytest.mark.parametrize("draw", [slow_state, proportional, unpaired, normal])
def test_the_interval_of_a_saving_covers_the_truth_and_agrees_with_the_test(draw):
    random, covered = np.random.default_rng(0), 0
    for study in range(STUDIES):
        (a, b), truth = draw(random)
        found = saving(a, b, 0.95)
        covered += found.low <= truth <= found.high
        if study < 100:
            assert (found.low >= 0 or found.high <= 0) == (stats.ttest_rel(a, b).pvalue < 0.05)
    print(f"{draw.__name__}: {covered / STUDIES:.1%} covered")
    assert 0.95 - error_of(0.95) < covered / STUDIES < 1


@pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
def test_the_interval_covers_the_saving_of_a_simulated_plant_with_a_slow_unseen_state():
    """The unseen state has a variance of 5. The other is white, so a perfect sample takes its variance, 1, to 0."""
    runs = cosim.compare(
        {
            "duration": 200,
            "step": 1,
            "replications": 200,
            "plant": {"discrete": True, "A": [[1, 0], [0, 0]], "Q": [0, 1], "P0": [5, 1]},
            "sensors": {"probe": {"C": [[0, 1]], "R": 1e-9, "period": 1}},
            "policies": {"every": {}, "half": {"sensors.probe.period": 2}},
        },
        workers=1,
        progress=False,
    ).runs
    pool = runs.pivot(index="replication", columns="policy", values="mse").to_numpy()
    truth = 1 - pool[:, 0].mean() / pool[:, 1].mean()
    assert truth == pytest.approx(0.5 / 5.5, rel=4 * math.sqrt(2 / 200))
    studies = pool[np.random.default_rng(0).integers(200, size=(STUDIES, 10))]
    covered = np.mean([each.low <= truth <= each.high for each in (saving(*study.T, 0.95) for study in studies)])
    print(f"simulated plant: {covered:.1%} covered")
    assert covered > 0.95 - error_of(0.95)


@pytest.mark.parametrize("replications", [2, 10])
def test_the_advised_replications_usually_tell(replications):
    random, told = np.random.default_rng(0), []
    for _ in range(STUDIES // 2):
        gaps = random.normal(0.7, 1, replications)
        if stats.ttest_1samp(gaps, 0).pvalue > 0.05:
            needed = int(min(replications_needed(np.zeros(replications), gaps, 0.95), 1000))
            told.append(p_value(np.full(needed, 9.0), random.normal(9.7, 1, needed)) <= 0.05)
    print(f"from {replications} replications: {np.mean(told):.0%} told")
    assert np.mean(told) > 0.5


def test_the_advice_is_the_textbook_sample_size():
    """For a gap of half a standard deviation, a paired test at 5% has a power of 80% with 34 pairs."""
    noise = stats.zscore(np.random.default_rng(0).normal(size=20), ddof=1)
    assert 34 <= replications_needed(np.zeros(20), 0.5 + noise, 0.95) <= 36
    assert replications_needed(np.zeros(20), 1e-6 + noise, 0.95) == math.inf


def test_the_level_is_shared_among_the_pairs_that_stay_open():
    a, gap = np.array([5.0, 6, 7, 8]), np.array([1, 2, 2, 4])
    assert 0.025 < stats.ttest_1samp(gap, 0).pvalue < 0.05
    assert ranked(a, a + gap).beaten.tolist() == [False, True]
    assert ranked(a, a + gap, a + 50).beaten.tolist() == [False, True, True]
    assert ranked(a, a + gap, a).beaten.tolist() == [False, True, False]
    table = ranked(a, a + gap, np.array([2, 10, 5, 11]))
    assert not table.beaten.any()
    assert table.confidence[0] == pytest.approx(1 - 0.05 / 3)
    two_points = rank(np.array([a, a + gap] * 2).T, [[0, 1], [2, 3]], "abab", {})
    assert not two_points.beaten.any()


def test_a_policy_may_be_beaten_by_one_that_is_not_the_best():
    table = ranked([0.1, 1.9, 0.4], [1, 1, 1], [1.1, 1.1, 1.1])
    assert table["rank"].tolist() == [1, 2, 3]
    assert table.beaten.tolist() == [False, False, True]
    assert table.against.tolist() == ["b", "a", "a"]
    assert table.saving.tolist() == pytest.approx([0.2, -0.25, -0.375])
    assert table.replications_needed.notna().tolist() == [True, True, False]


def test_what_is_not_ranked_beats_nothing_but_can_be_beaten():
    table = ranked([1, 1], [2, 2], [3, 3], [0.5, 0.5], [0.1, math.nan], tails={0: HEAVY, 2: HEAVY, 3: INFINITE})
    assert table["rank"].tolist() == [pd.NA, 1, pd.NA, pd.NA, pd.NA]
    assert table.beaten.tolist() == [False, False, True, True, False]
    assert table.low.isna().tolist() == [True, False, True, True, True]
    assert table.unranked[4] == "failed runs"


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_ranking_has_no_unit(unit):
    errors = np.random.default_rng(0).normal([[1], [1.01], [2]], 0.05, (3, 6))
    plain, scaled = (ranked(*each).drop(columns=["mean", "low", "high"]) for each in (errors, errors * unit))
    pd.testing.assert_frame_equal(plain, scaled)


@pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
def test_a_study_ranks_own_sweeps_and_unpaired_policies_at_each_point():
    """A random walk that is seen every `T`, after a delay `d`, has an error of `d + (T - step) / 2`."""
    study = cosim.compare(
        {
            "duration": 200,
            "step": 0.1,
            "replications": 5,
            "plant": {"A": [[0]], "Q": 1, "P0": 0},
            "sensors": {"probe": {"C": [[1]], "R": 1e-6, "period": 1}},
            "channels": {"link": {"kind": "ideal"}},
            "policies": {"swept": {"sweep": {"sensors.probe.period": [0.2, 0.5]}}, "finer": {"step": 0.05}},
            "sweep": {"channels.link.delay": [0, 0.1]},
        },
        workers=1,
        progress=False,
    )
    table = study.ranking[study.ranking["channels.link.delay"] == 0]
    assert len(study.ranking) == 6
    assert table["rank"].tolist() == [1, 2, 3]
    assert table.beaten.tolist() == [False, True, True]
    assert table.against.tolist() == ["finer", "swept", "swept"]
    assert table.saving.iloc[0] == pytest.approx(1 - 0.05 / 0.475, abs=0.03)
    assert study.ranking["mean"].tolist() == study.summary.query("metric == 'mse'")["mean"].tolist()
