"""Logs that can be read in a wrong way that looks right, and those that only resemble them."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cosim
from cosim.cli import main
from cosim.errors import ScenarioError
from cosim.files.logs.recordings import read_recording
from cosim.fitting.columns import choose

N = 240
I = np.arange(N)  # noqa: E741
RANDOM = np.random.default_rng(0)
WALKS = np.round(np.array([[18], [24], [21], [30]]) + np.cumsum(RANDOM.normal(0, 0.05, (4, N)), axis=1), 3)
WALK, NOISE = WALKS[0], np.round(RANDOM.normal(0, 0.1, N), 3)
ANY = RANDOM.integers(3, size=N)
SHUFFLED = RANDOM.permutation(N)


@pytest.fixture
def write(save):
    def write(**columns):
        rows = zip(*columns.values(), strict=True)
        return save(",".join(columns) + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows), "log.csv")

    return write


def dates(form, seconds, start=datetime(2023, 5, 4)):
    return [format(start + timedelta(seconds=int(each)), form) for each in seconds]


def known(log, name):
    values = log.values[:, log.index(name)]
    return values[~np.isnan(values)]


@pytest.mark.parametrize("form", ["%y/%m/%d", "%y.%m.%d", "%y-%m-%d", "%d/%m/%y", "%m/%d/%y", "%m.%d.%Y", "%y-%b-%d"])
@pytest.mark.parametrize("day", [4, 14])
@pytest.mark.parametrize("order", [I, I[::-1], SHUFFLED], ids=["oldest first", "newest first", "shuffled"])
def test_the_order_of_dates_is_the_one_with_a_steady_pace(write, form, day, order):
    log = read_recording(write(time=dates(form + " %H:%M", 1800 * order, datetime(2023, 5, day)), a=WALK[order]))
    assert_array_equal([log.times, log.values[:, 0]], [1800 * I, WALK])


def test_days_that_could_as_well_be_months_are_refused_unless_the_heading_tells(write):
    days = dates("%d/%m/%y", 86_400 * I[:8])
    with pytest.raises(ScenarioError, match="date_order"):
        read_recording(write(date=days, a=WALK[:8]))
    assert read_recording(write(**{"date (DD/MM/YY)": days, "a": WALK[:8]})).times[-1] == 7 * 86_400


def test_a_clock_of_twelve_hours_without_their_half_is_refused(write):
    with pytest.raises(ScenarioError, match="AM and PM"):
        read_recording(write(time=dates("%F %I:%M", 1800 * I), a=WALK))


@pytest.mark.parametrize(
    ("name", "ids", "turns"),
    [
        ("sensor", [1, 2, 3], I % 3),
        ("k", [1, 2, 3], I % 3),
        ("k", [0, 1], I % 2),
        ("k", [7, 3, 12], np.delete(np.arange(N + 30) % 3, SHUFFLED[:30])),
        ("k", [101, 102, 103], ANY),
        ("where", ["hall", "roof", "yard"], ANY),
        ("mac", ["1a", "2b", "3c"], I % 3),
    ],
)
def test_sources_that_take_turns_are_split(write, name, ids, turns):
    log = read_recording(write(time_ms=200 * I + I % 7, **{name: np.take(ids, turns)}, temp=WALKS[turns, I]))
    for source, label in enumerate(ids):
        assert_array_equal(known(log, f"temp_{label}"), WALKS[source, turns == source])


def test_sources_one_after_another_are_split(write):
    log = read_recording(write(time_ms=I % 80 * 200 + I // 80 * 13, k=I // 80 + 1, temp=WALKS[I // 80, I]))
    assert_array_equal(known(log, "temp_2"), WALKS[1, 80:160])


def test_sources_without_a_clock_are_split(write):
    log = read_recording(write(k=I % 3, temp=WALKS[I % 3, I]), period=5)
    assert_array_equal([log.times, known(log, "temp_1")], [5 * I[:80], WALKS[1, 1::3]])


@pytest.mark.parametrize(("ids", "temp"), [(I % 3 + 1, NOISE), (ANY + 1, np.take([18, 24, 21], ANY) + NOISE)])
def test_an_id_that_the_readings_do_not_prove_is_pointed_out(write, ids, temp):
    log = read_recording(write(t=I, k=ids, temp=temp))
    assert log.columns == ("k", "temp")
    assert "'k'" in log.notes[-1]
    assert "set series" in log.notes[-1]


@pytest.mark.parametrize("times", [I, I // 3])
def test_sources_without_an_id_are_refused_unless_they_are_said_to_be_one(write, times):
    path = write(t=times, temp=WALKS[I % 3, I])
    with pytest.raises(ScenarioError, match="3 levels") as caught:
        read_recording(path)
    assert caught.value.key == "series"
    assert read_recording(path, series="").columns == ("temp",)


@pytest.mark.parametrize(
    "columns",
    [
        {"u": ANY % 2, "y": 5 * (ANY % 2) + WALK},
        {"u": I // 5 % 2, "y": 5 * (I // 5 % 2) + NOISE},
        {"u": 3.3 * (I % 2), "y": WALK},
        {"gear": I // 30 % 4, "y": 5 * (I // 30 % 4) + WALK},
        {"valve": ANY, "y": 5 * ANY + WALK},
        {"y": 3 * (I % 4 < 2) + NOISE},
        {"y": np.sin(2.085 * I) + NOISE / 10},
        {"k": I % 4, "y": WALK},
        {"k": I % 10, "y": np.sin(I * np.pi / 5) + NOISE / 10},
        {"y": np.sin(2.05 * I) + NOISE / 10},
        {"sensor": 510 + ANY + I // 40, "volt": (510 + ANY + I // 40) / 200},
        {"cloud source": np.take(["A", "B", "C"], I // 7 % 3), "y": WALK},
    ],
    ids=[
        "binary input",
        "square wave",
        "toggle",
        "few levels",
        "stepped input",
        "fast square",
        "beat",
        "counter",
        "phase",
        "tone",
        "converter",
        "flag",
    ],
)
def test_one_source_raises_no_alarm(write, columns):
    log = read_recording(write(t=I, **columns))
    assert_array_equal(log.values[:, -1], list(columns.values())[-1])
    assert not any("series" in note for note in log.notes)


TWO_KEYS = {"_value": WALKS[I // 60, I], "_field": np.take(["co", "temp"], I // 120), "tag": I // 60 % 2 + 1}


@pytest.mark.parametrize("series", [None, ["_field", "tag"], "_field, tag"])
@pytest.mark.parametrize("times", [I % 60, I % 60 + I // 60 / 10], ids=["same times", "own times"])
def test_two_keys_give_a_series_for_each_pair(write, series, times):
    log = read_recording(write(_time=times, **TWO_KEYS), series=series)
    assert log.columns == ("_value_co_1", "_value_co_2", "_value_temp_1", "_value_temp_2")
    assert_array_equal(known(log, "_value_temp_1"), WALKS[2, 120:180])


def test_two_unnamed_keys_in_rotation(write):
    log = read_recording(write(t=I, p=I // 2 % 2 + 1, q=I % 2 + 1, v=WALKS[I % 4, I]))
    assert_array_equal(known(log, "v_2_1"), WALKS[2, 2::4])


def test_a_key_that_is_left_out_is_pointed_out(write):
    log = read_recording(write(_time=I % 60, **TWO_KEYS), series="tag")
    assert_allclose(known(log, "_value_1"), (WALKS[0, :60] + WALKS[2, 120:180]) / 2)
    assert any("differ in '_field'" in note for note in log.notes)


def test_ids_of_packets_and_gateways_split_nothing(write):
    log = read_recording(write(t=I, gateway_id=ANY, node_id=I % 3, packet_id=I // 3 % 16, v=WALKS[I % 3, I]))
    assert log.columns[-3:] == ("v_0", "v_1", "v_2")


def test_a_series_of_words_is_skipped(write):
    log = read_recording(write(t=I // 2, entity_id=np.take(["air", "door"], I % 2), state=np.where(I % 2, "on", WALK)))
    assert_array_equal(known(log, "state_air"), WALK[::2])
    with pytest.raises(ScenarioError, match="not a number"):
        read_recording(write(t=I // 2, node=I % 2, state=np.where(I % 2, "(1.5)", WALK)))


@pytest.mark.parametrize(
    ("name", "cells", "step"),
    [
        ("millis", 100 * (I % 150), 0.1),
        ("millis", 100 * (I % 150) + 37 * (I >= 150), 0.1),
        ("millis", (60_000 + 100 * I) % 2**16, 0.1),
        ("time", dates("%F %X", 600 * I - 3600 * (I > 50)), 600),
        ("time", dates("%I:%M:%S", 60 * I), 60),
    ],
    ids=["reset", "reset between ticks", "overflow", "end of summer time", "past one o'clock"],
)
def test_a_clock_that_starts_again_is_carried_on(write, name, cells, step):
    log = read_recording(write(**{name: cells}, a=WALK))
    assert_allclose([log.times, log.values[:, 0]], [step * I, WALK])
    assert any("starts again" in note for note in log.notes)


@pytest.mark.parametrize(
    "order",
    [SHUFFLED, I[::-1], np.roll(I, 100), np.r_[I[::2], I[1::2]], np.r_[I[:150], I[120:]], I ^ 1],
    ids=["shuffled", "newest first", "ring buffer", "late rows", "saved twice", "swapped"],
)
def test_rows_that_are_only_out_of_order_are_sorted(write, order):
    log = read_recording(write(time=dates("%F %X", 15 * order), a=WALK[order]))
    assert_array_equal([log.times, log.values[:, 0]], [15 * I, WALK])


def test_a_reading_called_t_is_not_the_time(write):
    path = write(t=20 + NOISE, a=WALK)
    with pytest.raises(ScenarioError, match="back and forth") as caught:
        read_recording(path)
    assert caught.value.key == "time"
    assert "check that 't' is the time" in " ".join(read_recording(path, time="t").notes)


def test_stamps_of_a_clock_that_is_not_set_are_skipped(write):
    stamps = np.where(np.isin(I, [0, 90]), 0, 1_700_000_000_000_000_000 + 1000 * I)
    log = read_recording(write(time=stamps, a=WALK))
    assert_allclose([log.times, log.values[:, 0]], np.delete([(I - 1) * 1e-6, WALK], [0, 90], axis=1))


def test_a_leap_that_is_nearly_all_of_the_log_is_pointed_out(write):
    assert "before line 102" in read_recording(write(t=I + 1e6 * (I >= 100), a=WALK)).notes[-1]


def test_a_second_clock_is_left_out_and_a_steady_rise_is_not(write):
    time, late = I / 20, np.abs(NOISE) / 10
    clocks = {
        "field.header.stamp": np.int64((1.7e9 + time - late) * 1e9),
        "gps": 1.7e9 + time + late,
        "device": np.int64(1000 * (time + late)),
        "uptime (min)": (time + late) / 60,
        "stamp.nsecs": np.int64((time + late) % 1 * 1e9),
        "k": I % 4,
    }
    readings = {"position": time + NOISE / 100, "energy": 37 * I + I % 5, "response_time": late}
    log = read_recording(write(time=time, **clocks, **readings))
    assert [log.columns[each] for each in choose(log, [], [], [])[0]] == list(readings)


@pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
@pytest.mark.parametrize("series", [None, ["_field", "tag"]])
def test_the_written_scenario_replays_the_reading_that_was_fitted(write, tmp_path, series):
    path = write(_time=dates("%y/%m/%d %X", I % 60 * 7200), **TWO_KEYS)
    scenario = cosim.fit(path, series=series, model="random_walk").save(tmp_path)
    run = cosim.simulate(scenario)
    assert list(run.states["state"]) == ["_value_co_1", "_value_co_2", "_value_temp_1", "_value_temp_2"]
    assert run.summary["packets_sent"] == N


@pytest.mark.parametrize(("flags", "sensors"), [(["tag"], 2), (["_field,tag"], 4), (["_field", "--series", "tag"], 4)])
def test_the_command_takes_one_key_or_several(write, tmp_path, capsys, flags, sensors):
    path = write(_time=I % 60, **TWO_KEYS)
    assert main(["fit", str(path), "--model", "random_walk", "--out", str(tmp_path), "--series", *flags]) == 0
    assert (tmp_path / "log.toml").read_text().count("\ncolumns = ") == sensors
    assert ("set --series" in capsys.readouterr().err) == (sensors == 2)
