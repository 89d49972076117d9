import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cosim
from cosim.study.results import rows_of
from cosim.study.statistics.fronts import error_at, undominated
from cosim.study.statistics.intervals import interval

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")


@pytest.mark.parametrize("count", [2, 3, 10, 200])
def test_interval_is_students(count):
    values = np.random.default_rng(count).normal(5, 2, count)
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert interval([*values, np.nan]) == pytest.approx((count, values.mean(), *expected), rel=1e-12)


def test_interval_at_the_edges():
    assert interval([0.1] * 7) == (7, 0.1, 0.1, 0.1)
    assert interval([1e200, 3e200])[3] == pytest.approx(2e200 + 12.7062e200, rel=1e-5)
    np.testing.assert_equal(interval([4.0]), (1, 4.0, np.nan, np.nan))
    np.testing.assert_equal(interval([np.nan]), (0, np.nan, np.nan, np.nan))


def test_summary_has_paired_differences_at_the_same_sweep_point(walk):
    study = cosim.compare(walk)
    summary = study.summary.set_index(["policy", "channels.bus.bitrate", "metric"])
    runs = study.runs.set_index(["policy", "channels.bus.bitrate"]).sort_index()
    for bitrate, metric in itertools.product([1000, 4000], ["mse", "mean_age", "packets_delivered"]):
        fast, slow = (runs.loc[(policy, bitrate), metric].to_numpy() for policy in ("fast", "slow"))
        own, paired = (
            stats.ttest_1samp(fast, 0).confidence_interval(),
            stats.ttest_rel(fast, slow).confidence_interval(),
        )
        expected = [3, fast.mean(), *own, (fast - slow).mean(), *paired]
        assert summary.loc["fast", bitrate, metric].tolist() == pytest.approx(expected, rel=1e-9)
        assert summary.loc["slow", bitrate, metric].tolist()[-3:] == [0, 0, 0]


def test_intervals_cover_the_closed_form():
    """A perfect sensor on a random walk, every ten ticks of 0.1 s, leaves an error of 0.45 on average."""
    scenario = {
        "duration": 30,
        "step": 0.1,
        "replications": 5,
        "plant": {"A": [[0]], "Q": 1},
        "sensors": {"probe": {"C": [[1]], "R": 1e-12, "period": 1}},
        "sweep": {"seed": list(range(40))},
    }
    mse = cosim.compare(scenario, workers=1).summary.query("metric == 'mse'")
    assert ((mse["low"] < 0.45) & (mse["high"] > 0.45)).mean() >= 0.95 - 4 * np.sqrt(0.95 * 0.05 / 40)
    assert mse["mean"].mean() == pytest.approx(0.45, abs=4 * mse["mean"].sem())


def test_policies_with_sweeps_of_their_own_meet_the_first_at_its_best(walk):
    walk["policies"] = {
        "periodic": {"sweep": {"sensors.probe.period": ["1 s", "50 ms", "200 ms"]}},
        "delta": {"sensors.probe.trigger.kind": "send_on_delta", "sweep": {"sensors.probe.trigger.delta": [0.2, 1]}},
        "coarse": {"sensors.probe.bits": 16, "sweep": {"sensors.probe.period": ["1 s", "400 ms"]}},
    }
    study = cosim.compare(walk, workers=1)
    variants = study.manifest["variants"]
    assert study.runs.query("policy == 'periodic'")["sensors.probe.trigger.delta"].isna().all()
    for variant in variants:
        reference = variants[variant["reference"]]
        period = variant["point"].get("sensors.probe.period")
        assert reference["policy"] == "periodic"
        assert reference["point"] == {
            "channels.bus.bitrate": variant["point"]["channels.bus.bitrate"],
            "sensors.probe.period": period if period in (1, 0.2) else 0.05,
        }
        differences = rows_of(study.runs, variant)["mse"].to_numpy() - rows_of(study.runs, reference)["mse"].to_numpy()
        assert rows_of(study.summary, variant)["difference"].iloc[0] == pytest.approx(differences.mean())


def test_one_replication_has_no_intervals(walk):
    with pytest.warns(cosim.CosimWarning, match="One replication"):
        summary = cosim.compare({**walk, "replications": 1}).summary
    assert summary[["low", "high", "difference_low", "difference_high"]].isna().all().all()
    assert summary.query("metric == 'mse'")["mean"].notna().all()


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1, max_size=12))
def test_undominated_is_the_definition(points):
    expected = [not any(other != (c, e) and other[0] <= c and other[1] <= e for other in points) for c, e in points]
    assert undominated(*np.array(points, dtype=float).T).tolist() == expected


def test_a_front_is_a_power_law_between_its_points_and_unknown_beyond():
    found = error_at(np.array([0.0, 5, 10, 20, 40, 50]), np.array([40.0, 10]), np.array([1.0, 4]))
    np.testing.assert_allclose(found, [np.nan, np.nan, 4, 2, 1, np.nan])


def test_fronts_compare_at_equal_cost_under_equal_conditions(walk):
    periods = {"sensors.probe.period": ["400 ms", "100 ms", "20 ms"]}
    walk["policies"] = {"lean": {"sweep": periods}, "padded": {"channels.bus.header_bits": 32, "sweep": periods}}
    walk["channels"]["bus"]["loss"] = 0
    walk["duration"] = "20 s"
    fronts = cosim.compare(walk, workers=1).fronts.set_index(["channels.bus.bitrate", "policy", "sensors.probe.period"])
    fronts = fronts.sort_index()
    assert fronts.loc[4000, "lean"]["on_overall_front"].all()
    assert fronts.loc[1000, "lean"]["on_front"].tolist() == [False, True, True]  # 1600 bit/s overloads it.
    assert fronts.loc[1000, "lean", 0.1]["on_overall_front"]  # The faster channel is no rival.
    lean, padded = fronts.loc[4000, "lean"], fronts.loc[4000, "padded", 0.4]
    assert padded["channel_bitrate"] == pytest.approx(160)  # halfway from 80 to 320, by ratio
    assert padded["relative_mse"] == pytest.approx(padded["mse"] / np.sqrt(lean["mse"][0.4] * lean["mse"][0.1]))
