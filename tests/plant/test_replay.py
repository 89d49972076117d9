import pickle

import numpy as np
import pytest

import cosim
from cosim.engine.run import run
from cosim.plant.recording.replay import is_certain
from cosim.scenario.scenario import variants

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")


@pytest.fixture
def replay(tmp_path):
    """A scenario on a log of these columns, by default with one sensor on `y` each second."""

    def make(columns, plant=(), sensor=(), **keys):
        rows = [",".join(repr(float(cell)) for cell in row) for row in zip(*columns.values(), strict=True)]
        (tmp_path / "log.csv").write_text("\n".join([",".join(columns), *rows]))
        return {
            "step": 1,
            "plant": {"kind": "recording", "file": str(tmp_path / "log.csv"), **dict(plant)},
            "sensors": {"probe": {"columns": "y", "R": 1, "period": 1, **dict(sensor)}},
            **keys,
        }

    return make


def sent(scenario):
    packets = cosim.simulate(scenario, trace=True).packets
    return list(zip(packets["sampled_at"], packets["value"], strict=True))


def noisy_walk(rows, Q, R):
    random = np.random.default_rng(0)
    x = np.cumsum(random.normal(0, Q**0.5, rows))
    return {"time": np.arange(rows), "x": x, "y": x + random.normal(0, R**0.5, rows)}


def plain_filter(values, Q, R):
    x, P, estimates = 0.0, 1.0, []
    for value in values:
        if not np.isnan(value):
            x, P = x + P / (P + R) * (value - x), P * R / (P + R)
        estimates.append(x)
        P += Q
    return np.array(estimates)


def test_the_whole_log_is_sent_as_recorded(replay):
    assert sent(replay({"time": [10, 11, 12], "y": [1.5, -2.25, 7]})) == [(0, 1.5), (1, -2.25), (2, 7)]


def test_a_row_counts_from_the_first_tick_after_it(replay):
    scenario = replay({"time": [0, 1.1, 2.2, 2.9, 4], "y": [5, 6, 7, 8, 9]})
    assert sent(scenario) == [(0, 5), (2, 6), (3, 8), (4, 9)]
    assert any("1 of 5 recorded values share a tick" in text for text in cosim.load(scenario).warnings)


def test_decimal_times_are_not_late(replay):
    scenario = replay({"time": np.arange(300) * 0.1, "y": np.arange(300)}, sensor={"period": 0.1}, step=0.1)
    assert [value for _, value in sent(scenario)] == list(range(300))


def test_a_period_between_nanoseconds_leaves_no_gap(replay):
    rows = np.arange(5000)
    setup = variants(cosim.load(replay({"time": rows / 30, "y": rows}, sensor={"period": "1/30 s"}, step="1/30 s")))[
        0
    ].setup
    assert not setup.plant.sample_ticks(setup)


def test_a_fast_sensor_takes_each_row_once(replay):
    assert sent(replay({"time": [0, 4, 8], "y": [5, 6, 7]})) == [(0, 5), (4, 6), (8, 7)]


def test_a_slow_sensor_takes_the_newest_row_and_nothing_in_a_gap(replay):
    times = [0, 1, 2, 3, 4, 5, 11, 12, 13]
    assert sent(replay({"time": times, "y": times}, sensor={"period": 4})) == [(0, 0), (4, 4), (12, 12)]


def test_a_sample_needs_all_its_columns(replay):
    log = {"time": range(6), "y": range(6), "z": [0, 1, np.nan, 3, 4, 5]}
    assert [time for time, _ in sent(replay(log, sensor={"columns": ["y", "z"]}))] == [0, 1, 3, 4, 5]


@pytest.mark.parametrize("reference", ["x", "y"])
def test_error_is_that_of_a_plain_filter(replay, reference):
    log = noisy_walk(300, 0.5, 2)
    log["y"][40:60] = log["x"][100:130] = np.nan
    model = {"Q": 0.5, "x0": 0, "P0": 1, **({"truth": "x"} if reference == "x" else {})}
    result = cosim.simulate(replay(log, model, {"R": 2}))
    expected = np.nanmean((plain_filter(log["y"], 0.5, 2) - log[reference]) ** 2)
    assert result.summary["mse"] == pytest.approx(expected, rel=1e-9)
    assert any(("the truth in 'x'" if reference == "x" else "full-rate recording") in text for text in result.warnings)


@pytest.mark.parametrize(
    ("sensor", "keys", "expected"),
    [
        ({}, {}, 2 - 1),  # With Q = 1 and R = 2, P is 2 before a reading and 1 after it: R - P,
        ({}, {"channels": {"wire": {"kind": "ideal", "delay": 0.5}}}, 2 + 2),  # and P + R while it is under way.
        ({"period": 3}, {}, None),
        ({"range": 512, "bits": 9}, {}, None),
    ],
)
def test_the_filter_is_honest_about_its_error_against_readings(replay, sensor, keys, expected):
    summary = cosim.simulate(replay(noisy_walk(8000, 1, 2), {"Q": 1}, {"R": 2, **sensor}, warmup=20, **keys)).summary
    tolerance = 4 * (2 * 2 / 8000) ** 0.5  # The errors are close to white; allow twice the variance.
    assert summary["nees"] == pytest.approx(1, abs=tolerance)
    assert summary["mse"] == pytest.approx(summary["predicted_mse"], rel=tolerance)
    assert expected is None or summary["predicted_mse"] == pytest.approx(expected, rel=1e-3)


def test_perfect_readings_leave_rounding_out_of_nees(replay):
    summary = cosim.simulate(replay(noisy_walk(4000, 1, 0), {"Q": 1}, {"R": 0, "period": 2})).summary
    assert summary["nees"] == pytest.approx(1, abs=4 * (2 / 2000) ** 0.5)


def test_the_default_model_walks_as_the_columns_do(replay):
    scenario = replay({"time": [0, 2, 4], "y": [10, 13, 9], "z": [1, 1, 4]}, sensor={"columns": ["Z", "y"]})
    model = variants(cosim.load(scenario))[0].setup.model
    assert model.states == ("z", "y")
    assert not model.A.any()
    assert model.x0 == pytest.approx([1, 10])
    assert np.diag(model.Q) == pytest.approx([9 / 4, 25 / 4])
    assert np.diag(model.P0) == pytest.approx([2, 26 / 9])


def test_a_model_with_further_states_is_scored_on_those_with_a_truth(replay):
    log = {"time": range(60), "y": np.arange(60) * 3 + 100, "speed": [3] * 60}
    model = {"A": "[0 1; 0 0]", "Q": [0, 1e-3], "states": ["position", "velocity"], "truth": {"velocity": "speed"}}
    result = cosim.simulate(replay(log, model, {"measures": "position", "R": 1e-4}, warmup=10))
    assert list(result.states["state"]) == ["velocity"]
    assert result.summary["mse"] < 1e-12


def test_sensors_on_nodes_replay_the_columns_named_as_those(replay):
    scenario = replay({"time": [0, 1], "a": [1, 2], "b": [3, 4]}, sensor={"columns": None, "node": ["b", "a"]})
    assert sent(scenario) == [(0, 3), (0, 1), (1, 4), (1, 2)]


def test_a_gap_does_not_pass_for_silence(replay):
    times = [*range(10), *range(110, 120)]
    trigger = {"trigger": {"kind": "send_on_delta", "delta": 0.1}, "R": 1e-6}
    result = cosim.simulate(replay({"time": times, "y": [0] * 20}, {"Q": 1}, trigger), trace=True)
    assert 91**0.5 <= result.estimates["std"][100] <= 10.001  # It has walked unseen since the row at 9 s.
    assert not any("silence" in text for text in result.warnings)


def test_neither_the_block_size_nor_travel_changes_a_run(replay):
    log = noisy_walk(200, 1, 1)
    log["y"][::7] = np.nan
    trigger = {"period": 3, "phase": 2, "trigger": {"kind": "send_on_delta", "delta": 1}}
    setup = variants(cosim.load(replay(log, sensor=trigger)))[0].setup
    whole, cut = run(setup, 0), run(pickle.loads(pickle.dumps(setup)), 0, block=7)
    assert cut.summary == pytest.approx(whole.summary, nan_ok=True)


@pytest.mark.parametrize(
    ("settings", "certain"),
    [
        ({}, True),
        ({"sensors.probe.phase": "random"}, False),
        ({"sensors.probe.trigger": {"kind": "random", "probability": 0.5}}, False),
        ({"channels.air": {"kind": "ideal", "loss": 0.1}}, False),
        ({"network.links": [{"from": "probe", "to": "estimator", "loss": 0.1}]}, False),
    ],
)
def test_a_replay_is_certain_until_something_is_drawn(replay, settings, certain):
    scenario = cosim.load(replay({"time": range(3), "y": range(3)}), settings)
    assert is_certain(variants(scenario)[0].setup) == certain


def test_the_default_step_lands_on_every_row(replay):
    scenario = replay({"time": range(0, 300, 3), "y": range(100)}, sensor={"period": 100}, step=None)
    assert 3 * 10**9 % variants(cosim.load(scenario))[0].setup.step == 0


@pytest.mark.parametrize(
    ("settings", "key", "words"),
    [
        ({"duration": 4}, "duration", "leave it out"),
        ({"sensors.probe.columns": "yy"}, "sensors.probe.columns", "Did you mean 'y'"),
        ({"sensors.probe.columns": None}, "sensors.probe.columns", "with `columns`"),
        ({"sensors.probe.columns": "void"}, "sensors.probe.columns", "empty"),
        ({"sensors.probe.count": 2}, "sensors.probe.columns", "again by 'probe_1'"),
        ({"sensors.probe.C": [[1], [1]]}, "sensors.probe.columns", "2 outputs"),
        ({"plant.A": [[0, 1], [0, 0]]}, "plant.Q", "cosim fit"),
        ({"plant.A": [[0, 1], [0, 0]], "plant.Q": 1}, "sensors.probe.measures", "no state is named"),
        ({"plant.truth": ["x", "y"]}, "plant.truth", "which state"),
        ({"plant.truth": {"q": "x"}}, "plant.truth", "no state 'q'"),
        ({"plant.truth": "w"}, "plant.truth", "no column 'w'"),
        ({"plant.disturbance": 1}, "plant.disturbance", "unknown key"),
        ({"plant.file": "absent.csv"}, "plant.file", "absent.csv"),
    ],
)
def test_bad_input_names_the_key_and_the_mend(replay, settings, key, words):
    scenario = replay({"time": range(3), "x": range(3), "y": range(3), "void": [np.nan] * 3})
    with pytest.raises(cosim.ScenarioError, match=words) as caught:
        cosim.load(scenario, settings)
    assert caught.value.key == key


@pytest.mark.parametrize(
    ("file", "options", "column", "period", "packets"),
    [
        ("recordings/xio_fusion_sensor_data.csv", {}, "gyroscope x", "2 ms", 13514),
        ("recordings/TStick_Test02_Trial1.csv", {}, "IMU Gyroscope X", "10 ms", 8993),
        ("recordings/occupancy_datatest.txt", {}, "CO2", "1 min", 2665),
        ("recordings/suthaharan_multihop.csv", {"period": "5 s"}, "temperature_2", "5 s", 4690),
        ("intel_lab/subsfin.txt", {"period": "30 s"}, "7", "30 s", 5760),
    ],
)
def test_every_row_of_a_public_log_is_replayed(data, file, options, column, period, packets):
    plant = {"kind": "recording", "file": str(data / file), **options}
    sensors = {"probe": {"columns": column, "R": 1e-9, "period": period}}
    summary = cosim.simulate({"step": period, "plant": plant, "sensors": sensors}).summary
    assert summary["packets_delivered"] == packets
    assert summary["mse"] < 1e-9
