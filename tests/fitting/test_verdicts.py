"""A replay says when its mean error misleads, and its advice works."""

import re
import tomllib

import numpy as np
import pytest

import cosim
from cosim.engine.run import run
from cosim.plant.recording.faults import spike_heights
from cosim.scenario.scenario import variants

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")

T = np.arange(600)
NOISE = np.random.default_rng(0).normal(size=600)
WALK = np.cumsum(np.random.default_rng(1).normal(size=600)) + NOISE


def holding(log, period, **plant):
    """A filter that holds the last value sent."""
    return {
        "step": 1,
        "plant": {"kind": "recording", "file": str(log), **plant},
        "sensors": {"probe": {"columns": "y", "R": 0, "period": period}},
    }


def advised(warnings, words):
    """The setting that the one warning with these words offers."""
    (text,) = [text for text in warnings if words in text]
    (setting,) = re.findall(r"`(.*?)`", text)
    return {f"plant.{key}": value for key, value in tomllib.loads(setting)["plant"].items()}


def test_spikes_are_named_once_and_dropping_them_is_as_if_they_were_missing(write_log):
    wild = np.isin(T, [96, 401])
    fit = cosim.fit(write_log({"time": T, "y": np.where(wild, -5000, WALK)}))
    setting = advised(cosim.compare(fit.scenario, workers=1).warnings, "2 spikes in 'y', at 96 s and 401 s, make most")
    dropped = cosim.compare(cosim.load(fit.scenario.to_dict(), setting), workers=1)
    without = {"plant.file": str(write_log({"time": T, "y": np.where(wild, np.nan, WALK)}, "clean.csv"))}
    expected = cosim.compare(cosim.load(fit.scenario.to_dict(), without), workers=1)
    assert list(dropped.runs["mse"]) == list(expected.runs["mse"])
    assert dropped.runs["nees"].max() < 3
    assert not any("of the error" in text for text in dropped.warnings)


def test_the_written_scenario_offers_to_drop_spikes(write_log, tmp_path):
    path = cosim.fit(write_log({"time": T, "y": np.where(T == 96, 900, WALK)})).save(tmp_path)
    path.write_text(path.read_text().replace("# spikes =", "spikes ="))
    assert cosim.simulate(path).summary["packets_sent"] == 599


@pytest.mark.parametrize("rows", [[0], [599], [50, 51, 52], range(5, 600, 25)])
def test_spikes_are_found_at_the_ends_in_runs_and_in_numbers(rows):
    assert np.flatnonzero(spike_heights(WALK + 300 * np.isin(T, rows))).tolist() == list(rows)


@pytest.mark.parametrize(
    "values",
    [WALK + 300 * (T > 300), NOISE * np.where(abs(T - 300) < 20, 100, 1), np.round(WALK / 30), 1.0 * (T % 90 == 5)],
)
def test_steps_lively_spells_and_coarse_readings_have_no_spikes(values):
    assert not spike_heights(values).any()


@pytest.mark.parametrize("where", ["y", "x"])
def test_a_spike_counts_against_a_truth_too(write_log, where):
    log = {"time": T, "x": WALK, "y": WALK + NOISE}
    scenario = holding(write_log(log | {where: log[where] + 1e3 * (T == 200)}), 8, truth="x")
    setting = advised(cosim.simulate(scenario).warnings, f"1 spike in '{where}', at 200 s, makes most")
    assert cosim.simulate(cosim.load(scenario, setting)).summary["mse"] < 20


def test_spikes_that_do_not_decide_the_error_are_not_mentioned(write_log):
    scenario = holding(write_log({"time": T, "y": WALK + 1e3 * (T == 201), "z": 1e4 * WALK}), 4)
    scenario["sensors"]["probe"]["columns"] = ["y", "z"]
    assert not any("of the error" in text for text in cosim.simulate(scenario).warnings)


def test_a_few_rows_that_are_no_spikes_can_be_left_out_of_the_score(write_log):
    y = WALK + 500 * (T > 200) - 400 * (T > 450)
    scenario = holding(write_log({"time": T, "y": y}), 4)
    squares = (y - y[T // 4 * 4]) ** 2
    share = squares[[201, 202, 203, 451]].sum() / squares.sum()
    setting = advised(cosim.simulate(scenario).warnings, f"4 of 600 rows make {share:.0%} of the error")
    scored = np.ones(600, dtype=bool)
    for span in setting["plant.unscored"]:
        scored[int(span["start"].split()[0]) : int(span["end"].split()[0])] = False
    after = cosim.simulate(cosim.load(scenario, setting))
    assert 500 < scored.sum() < 597
    assert after.summary["mse"] == pytest.approx(squares[scored].mean())
    assert after.summary["packets_sent"] == 150
    assert not any("of the error" in text for text in after.warnings)


@pytest.mark.parametrize(("period", "words"), [(2, None), (20, "2 times the signal's own variance")])
def test_an_error_past_the_variance_is_pointed_out(write_log, period, words):
    # Held for its whole period from a zero, a sine's error is its variance. Held from a crest, it is three times that.
    y = 7 + np.sin(2 * np.pi * T / 20 + np.pi / 4)
    said = [text for text in cosim.simulate(holding(write_log({"time": T, "y": y}), period)).warnings if "own" in text]
    assert [words in text for text in said] == [True] * bool(words)


@pytest.mark.parametrize("y", [WALK, NOISE, np.sin(T / 30) + NOISE / 100, np.round(WALK / 4)])
def test_an_ordinary_log_has_no_rows_that_stand_out(write_log, y):
    study = cosim.compare(cosim.fit(write_log({"time": T, "y": y})).scenario, workers=1)
    assert not any("of the error" in text for text in study.warnings)


@pytest.mark.parametrize("y", [WALK + 900 * (T == 200), WALK + 900 * (T > 200)])
def test_the_block_size_changes_no_warning(write_log, y):
    setup = variants(cosim.load(holding(write_log({"time": T, "y": y}), 4)))[0].setup
    assert run(setup, 0, block=3).warnings == run(setup, 0).warnings != {}


@pytest.mark.parametrize(
    ("plant", "key", "words"),
    [
        ({"angles": "y"}, "plant.angles", "heading"),
        ({"angles": {"y": "grad"}}, "plant.angles.y", "full turn"),
        ({"angles": {"y": -1}}, "plant.angles.y", "full turn"),
        ({"angles": {"yy": "deg"}}, "plant.angles", "Did you mean 'y'"),
        ({"spikes": True}, "plant.spikes", "keep, drop"),
        ({"unscored": {"start": 5, "end": 5}}, "plant.unscored[0].end", "later"),
        ({"unscored": [{"start": 600, "end": 700}]}, "plant.unscored[0].start", "first row"),
    ],
)
def test_bad_keys_name_the_mend(write_log, plant, key, words):
    with pytest.raises(cosim.ScenarioError, match=words) as caught:
        cosim.load(holding(write_log({"time": T, "y": WALK}), 1, **plant))
    assert caught.value.key == key


def test_a_short_run_names_only_the_spikes_that_it_meets(write_log):
    log = write_log({"time": T + 0.25 * (T == 96), "y": WALK + 900 * np.isin(T, [96, 401])})
    scenario = holding(log, 0.5) | {
        "step": 0.5,
        "duration": 200,
        "sensors": {"probe": {"columns": "y", "R": 1, "period": 4}},
    }
    assert any(text.startswith("1 spike in 'y', at 96.25 s,") for text in cosim.simulate(scenario).warnings)


def test_one_missing_row_leaves_silence_in_use(write_log):
    t = np.arange(800) / 100
    y = np.where(t < 2, np.sin(np.pi * t / 2) ** 2 * np.sin(2 * np.pi * t), 0) + np.resize(NOISE, 800) / 2000
    whole = cosim.fit(write_log({"time": t, "y": y}), model="constant_velocity").scenario.to_dict()
    holed = write_log({"time": np.delete(t, 500), "y": np.delete(y, 500)}, "holed.csv")
    settings = {"plant.file": str(holed)}
    complete, gapped, deaf = (
        cosim.simulate(cosim.load(whole, each), policy="send_on_delta")
        for each in ({}, settings, settings | {"estimator.silence": "ignore"})
    )
    assert gapped.summary["mse"] == pytest.approx(complete.summary["mse"], rel=0.1)
    assert not any("silence" in text or "variance" in text for text in gapped.warnings)
    assert deaf.summary["mse"] > 10 * gapped.summary["mse"]


def test_silence_bounds_the_error_of_an_uneven_log(write_log):
    random = np.random.default_rng(0)
    t = np.cumsum(random.integers(1, 30, 600))
    fit = cosim.fit(write_log({"time": t, "y": np.sin(t / 400) + NOISE / 1000}), model="constant_velocity")
    scenario = fit.scenario.to_dict()
    del scenario["policies"]
    trigger = {"sensors.y.trigger": {"kind": "send_on_delta", "delta": 0.2}}
    heard, deaf = (
        cosim.simulate(cosim.load(scenario, trigger | {"estimator.silence": rule})).summary["mse"]
        for rule in ("auto", "ignore")
    )
    assert heard < 0.2**2 / 3 < deaf  # Holding the last value sent is off by anything up to delta.
