"""An angle that wraps is fitted and replayed as the angle that goes on, and no other jump is taken for a wrap."""

import re
import shlex

import numpy as np
import pytest

import cosim
from cosim.cli import main
from cosim.plant.recording.angles import find_turn

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")

T = np.arange(400)
NOISE = np.random.default_rng(0).normal(size=400)
HEADING = 100 + 300 * np.sin(T / 40) + 0.5 * NOISE  # It passes north and south, both ways.


def sent(log, plant=(), sensor=()):
    scenario = {
        "step": 1,
        "plant": {"kind": "recording", "file": str(log), **dict(plant)},
        "sensors": {"probe": {"columns": "y", "R": 1e-6, "period": 1, **dict(sensor)}},
    }
    run = cosim.simulate(scenario, trace=True)
    return run.packets["value"].to_numpy(), " ".join(run.warnings)


@pytest.mark.parametrize(("turn", "low"), [(360, 0), (360, -180), (2 * np.pi, 0), (2 * np.pi, -np.pi)])
def test_a_wrapped_heading_gives_what_the_whole_one_does(write_log, turn, low):
    whole = HEADING * turn / 360
    plain = cosim.fit(write_log({"time": T, "y": whole}, "whole.csv"))
    wrapped = cosim.fit(write_log({"time": T, "y": (whole - low) % turn + low}))
    assert not any("nwrap" in text for text in plain.warnings)
    assert any(text.startswith("Unwrapped 'y'") for text in wrapped.warnings)
    assert wrapped.columns["mse"].item() == pytest.approx(plain.columns["mse"].item(), rel=1e-4)
    expected, run = (cosim.simulate(each.scenario, policy="periodic") for each in (plain, wrapped))
    assert run.summary["mse"] == pytest.approx(expected.summary["mse"], rel=1e-3)
    assert any("Unwrapped 'y'" in text for text in run.warnings)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("y", NOISE % 360),  # at rest, facing north
        ("y", np.round(HEADING) % 360),
        ("y", (300 + 120 * np.clip((T - 200) / 20, 0, 1) + 0.3 * NOISE) % 360),
        ("y", np.where(T % 40 == 7, -999, HEADING % 360)),
        ("WindDir", (20 + 40 * NOISE) % 360),
        ("shaft (°)", 3.3 * T % 360),
    ],
)
def test_angles_are_found(name, values):
    assert find_turn(name, values) == (360, True)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *(("y", 0.0051 * height * T % height) for height in (6, 100, 255, 350, 1000)),
        ("level (cm)", 3.3 * T % 360),
        ("y", T // 10 % 7.0),
        ("y", np.abs(358 * (T // 100 % 2) + 0.5 * NOISE)),
        ("y", 3 * np.sign(np.sin(T / 20)) + 0.04 * NOISE),
        ("y", np.where(T % 200 == 100, 0, 350 + 3 * NOISE)),
        ("y", NOISE),
        ("y", NOISE * 1e4 % 360),
        ("angle", 190 * (T > 200) - 90 + NOISE),
    ],
)
def test_sawteeth_and_jumps_are_not_angles(name, values):
    assert find_turn(name, values) == (0, False)


def test_a_sawtooth_of_a_full_turn_is_kept_until_it_is_named(write_log):
    log = write_log({"time": T, "y": 3.3 * T % 360})
    values, said = sent(log)
    assert values == pytest.approx(3.3 * T % 360)
    assert '`plant.angles = { y = "deg" }`' in said
    assert sent(log, {"angles": {"y": "deg"}})[0] == pytest.approx(3.3 * T)


def test_any_number_may_be_a_full_turn(write_log):
    assert sent(write_log({"time": T, "y": 70 * T % 4096}), {"angles": {"y": 4096}})[0] == pytest.approx(70 * T)


@pytest.mark.parametrize("angles", [False, {"Y": False}])
def test_unwrapping_can_be_turned_off(write_log, angles):
    values, said = sent(write_log({"time": T, "y": HEADING % 360}), {"angles": angles})
    assert values == pytest.approx(HEADING % 360)
    assert "nwrap" not in said


def test_a_sensor_with_a_range_is_not_driven_out_of_it(write_log):
    values, said = sent(write_log({"time": T, "y": HEADING % 360}), sensor={"range": 512, "bits": 20})
    assert values == pytest.approx(HEADING % 360, abs=1e-3)
    assert "may be an angle's wraps" in said


def test_a_mark_for_a_gap_is_no_angle(write_log):
    values, _ = sent(write_log({"time": T, "y": np.where(T % 40 == 7, -999, HEADING % 360)}))
    assert values == pytest.approx(np.where(T % 40 == 7, -999, HEADING))


@pytest.mark.parametrize("low", [0, -180])
def test_a_reading_and_its_truth_end_up_on_the_same_turn(write_log, low):
    truth = HEADING - HEADING[0] + 1
    log = write_log({"time": T, "y": (truth - 2) % 360, "true": (truth - low) % 360 + low})
    fit = cosim.fit(log, columns="y", truth="true", model="random_walk")
    assert cosim.simulate(fit.scenario).summary["mse"] == pytest.approx(4, rel=1e-2)


@pytest.mark.parametrize(
    ("y", "written"), [(HEADING % 360, "angles = false"), ((3.3 * T + NOISE / 10) % 360, 'angles = { "my y" = "deg" }')]
)
def test_the_flag_that_a_fit_offers_settles_it(write_log, tmp_path, capsys, y, written):
    command = ["fit", str(write_log({"time": T, "my y": y})), "--out", str(tmp_path), "--overwrite"]
    assert main(command) == 0
    (advice,) = re.findall("`(--angles .*?)`", capsys.readouterr().err)
    assert main([*command, *shlex.split(advice)]) == 0
    assert advice not in capsys.readouterr().err
    assert written in (tmp_path / "log.toml").read_text()
