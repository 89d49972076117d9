import numpy as np
import pytest

import cosim
from cosim.cli import main
from cosim.report.verdict.sentences import judge

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")

TIME = np.arange(300)


def test_two_commands_go_from_a_log_to_a_saving(write_log, walk, tmp_path, monkeypatch, capsys):
    write_log({"level (m)": walk(), "flow": 1e4 * walk()})
    monkeypatch.chdir(tmp_path)
    assert main(["fit", "log.csv"]) == 2
    assert '--period "30 s"' in capsys.readouterr().err
    assert main(["fit", "log.csv", "--period", "2s", "--out", "new/folder"]) == 0
    assert "held-out" in capsys.readouterr().out
    assert 'file = "../../log.csv"' in (tmp_path / "new/folder/log.toml").read_text()
    monkeypatch.chdir(tmp_path / "new")
    assert main(["compare", "folder/log.toml", "--workers", "1"]) == 0
    printed = capsys.readouterr()
    assert printed.out.index("keeps the error of periodic") < printed.out.index("every_sample has the least error")
    assert (printed.out + printed.err).count("full-rate recording") == 1
    assert "ne replication" not in printed.out + printed.err


def test_the_saving_is_read_off_the_runs(write_log, walk):
    study = cosim.compare(cosim.fit(write_log({"time": TIME, "y": walk()})).scenario, workers=1)
    runs = study.runs
    rival = runs[runs["policy"] == "periodic"].iloc[0]
    able = runs[(runs["policy"] == "send_on_delta") & (runs["mse"] <= rival["mse"])]
    assert f"with {able['packets_sent'].min() / 150:.0%} of its packets" in judge(study).gain


def test_nothing_is_overwritten_unasked(write_log, walk, tmp_path):
    log, scenario = write_log({"time": TIME, "y": walk()}), tmp_path / "log.toml"
    scenario.write_text("mine")
    with pytest.raises(cosim.ScenarioError, match="--overwrite"):
        cosim.fit(log, out=tmp_path)
    with pytest.raises(cosim.ScenarioError, match="neither"):
        cosim.fit(log, out=log, overwrite=True)
    assert scenario.read_text() == "mine"
    cosim.fit(log, out=scenario, overwrite=True)
    assert cosim.load(scenario).policies == ("every_sample", "periodic", "send_on_delta")


def test_only_readings_are_fitted_and_the_rest_is_named(write_log, walk):
    y = walk()
    rest = {"fixed": 0 * y, "tick": TIME * 7 % 256, "open": y > 0, "twin": y, "rare": np.where(TIME < 5, y, np.nan)}
    fit = cosim.fit(write_log({"time": TIME, "y": y, **rest}), model="random_walk")
    assert list(fit.columns["column"]) == ["y"]
    for reason in ("'fixed' (constant)", "'tick' (a counter", "'open' (a label)", "'twin' (a copy", "'rare' (under 40"):
        assert any(reason in text for text in fit.warnings)


def test_columns_by_pattern_are_scored_against_their_truths(write_log, walk):
    a, b = walk(), walk()
    log = write_log({"time": TIME, "read a": a + 0.5, "read b": b + 1, "true a": a, "true b": b, "other": walk()})
    fit = cosim.fit(log, columns="READ *", truth="true a,true b", model="random_walk")
    assert list(cosim.simulate(fit.scenario).states["mse"]) == pytest.approx([0.25, 1], rel=0.05)


@pytest.mark.parametrize("model", ["random_walk", "constant_velocity", "autoregression"])
def test_any_name_and_dependent_columns_give_a_scenario_that_runs(write_log, walk, model):
    a, b = walk(), walk()
    columns = {"a.b #*": a, "A B": b, "A B rate": a + b, "温度": walk(), "<i>": np.round(walk() / 5)}
    fit = cosim.fit(write_log({"time": TIME, **columns}), model=model)
    run = cosim.simulate(fit.scenario, policy="send_on_delta")
    assert list(run.states["state"]) == list(columns)
    assert run.summary["mse"] < 0.05
    assert "<i>" not in fit._repr_html_()


def test_a_jittery_clock_loses_no_rows(write_log, walk):
    times = TIME + np.random.default_rng(0).uniform(-0.05, 0.05, 300) * (TIME > 0)
    fit = cosim.fit(write_log({"time": times, "y": walk()}))
    assert cosim.simulate(fit.scenario).summary["packets_sent"] == 300


def test_bursts_on_a_grid_lose_no_rows(write_log, walk):
    random = np.random.default_rng(0)
    times = 900 * np.cumsum(np.where(random.random(300) < 0.3, 1, random.integers(10, 80, 300)))
    fit = cosim.fit(write_log({"time": times, "y": walk()}))
    assert fit.scenario.to_dict()["step"] == "900 s"
    assert cosim.simulate(fit.scenario).summary["packets_sent"] == 300


def test_columns_with_times_of_their_own_are_fitted(write_log, walk):
    times = np.cumsum(np.random.default_rng(0).exponential(10, 600)).round(2)
    columns = {name: np.where(np.arange(600) % 6 == i, walk(600), np.nan) for i, name in enumerate("abcdef")}
    fit = cosim.fit(write_log({"time": times, **columns}))
    assert list(fit.columns["column"]) == list(columns)
    assert len(fit.models) == 3


def test_progress_goes_column_by_column(write_log, walk):
    seen = []
    cosim.fit(write_log({"time": TIME, "a": walk(), "b": walk(), "c": walk()}), progress=lambda *at: seen.append(at))
    assert seen == [(done, 12) for done in (*range(10), 12)]


@pytest.mark.parametrize(("terminal", "progress"), [(True, True), (True, False), (False, True)])
def test_a_bar_is_drawn_if_asked_for_and_watched(write_log, walk, capsys, monkeypatch, terminal, progress):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    cosim.fit(write_log({"time": TIME, "y": walk()}), progress=progress)
    assert ("Fitting" in capsys.readouterr().err) == (terminal and progress)


@pytest.mark.parametrize(
    ("options", "key", "words"),
    [
        ({"model": "constant velocty"}, "model", "constant_velocity"),
        ({"columns": "yy"}, "columns", "Did you mean 'y'"),
        ({"columns": "q*"}, "columns", "no column matches"),
        ({"columns": "fixed"}, "columns", "constant"),
        ({"columns": "y", "truth": "y"}, "columns", "twice"),
        ({"truth": "x"}, "truth", "same order"),
        ({"period": "soon"}, "period", "soon"),
        ({"date_order": "ydm"}, "date_order", "dmy"),
    ],
)
def test_bad_options_name_the_mend(write_log, walk, options, key, words):
    log = write_log({"time": TIME, "x": walk(), "y": walk(), "z": walk(), "fixed": 0 * TIME})
    with pytest.raises(cosim.ScenarioError, match=words) as caught:
        cosim.fit(log, **options)
    assert caught.value.key == key


def test_a_slow_column_beside_a_fast_one_is_fitted(write_log, walk):
    rows = np.arange(3000)
    log = write_log({"time": rows, "fast": walk(3000), "slow": np.where(rows % 60, -999, walk(3000))})
    assert list(cosim.fit(log, missing=-999, model="random_walk").columns["column"]) == ["fast", "slow"]


def test_a_jump_of_the_clock_is_pointed_out(write_log, walk):
    with pytest.raises(cosim.ScenarioError, match=r"longest gap, from 0\.99 s"):
        cosim.fit(write_log({"time": TIME / 100 + 1e8 * (TIME >= 100), "y": walk()}))


def test_a_short_log_is_refused(write_log, walk):
    with pytest.raises(cosim.ScenarioError, match="at least 40"):
        cosim.fit(write_log({"time": range(20), "y": walk(20)}))


@pytest.mark.parametrize(
    ("file", "options", "columns"),
    [
        ("recordings/xio_fusion_sensor_data.csv", {"columns": "Accelerometer X"}, 1),
        ("recordings/TStick_Test02_Trial1.csv", {"columns": "IMU Gyroscope X"}, 1),
        ("recordings/occupancy_datatest.txt", {}, 5),
        ("recordings/suthaharan_multihop.csv", {"period": "5 s", "model": "random_walk"}, 8),
        ("intel_lab/subsfin.txt", {"period": "30 s", "columns": "1,15,22", "model": "random_walk"}, 3),
    ],
)
def test_public_logs_fit_and_run(data, file, options, columns):
    fit = cosim.fit(data / file, **options)
    assert len(fit.columns) == columns
    assert fit.models["error_ratio"].min() < 1.1
    every, delta = (cosim.simulate(fit.scenario, policy=name).summary for name in ("every_sample", "send_on_delta"))
    assert delta["packets_sent"] < 0.9 * every["packets_sent"]
    assert np.isfinite(delta["mse"])
