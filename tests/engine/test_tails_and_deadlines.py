import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import cosim
from cosim.engine.run import run
from tests.scenarios import WIENER, figures, setup_of, traced, walk, within

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
ERRORS, AGES = ["p95_error", "p99_error", "max_error"], ["mean_peak_age", "p99_age", "deadline_miss_ratio"]


def timeliness(packets, deadlines, warmup, end):
    """From the packets' log, by following each sensor's sawtooth."""
    ramps, peaks, missed = [], [], []
    for sensor, own in packets.groupby("sensor"):
        newest, since = 0, warmup
        for packet in own.query("fate == 'delivered'").sort_values("ended_at").itertuples():
            if packet.sampled_at > newest and packet.ended_at > since:
                ramps.append((since - newest, packet.ended_at - newest))
                peaks.append(packet.ended_at - newest)
                since = packet.ended_at
            newest = max(newest, packet.sampled_at)
        ramps.append((since - newest, end - newest))
        for packet in own[own.sampled_at >= warmup].itertuples() if sensor in deadlines else ():
            if packet.fate != "in_flight" or packet.sampled_at + deadlines[sensor] < end:
                missed.append(packet.fate != "delivered" or packet.delay > deadlines[sensor])
    low, high = np.array(ramps).T
    age = optimize.brentq(lambda a: (high - low.clip(a)).clip(0).sum() - (high - low).sum() / 100, 0, end)
    return [np.mean(peaks), age, np.mean(missed) if missed else np.nan]


def test_each_sensor_each_plant_and_the_whole_have_the_tails_of_their_traces():
    """The packets overtake each other, and the larger plant runs in six parts."""
    sensor = {"R": 0.01, "period": "50 ms"}
    document = {
        "duration": 30,
        "warmup": 1.013,
        "step": "10 ms",
        "plants": {
            "wide": {"A": -np.eye(6), "Q": 1, "weights": [1, 2, 0, 1, 1, 3]},
            "tiny": WIENER | {"weights": 1e-9},
        },
        "sensors": {
            "a": sensor | {"plant": "wide", "measures": "x1", "deadline": "80 ms"},
            "b": sensor | {"plant": "wide", "measures": "x6", "period": "200 ms"},
            "c": sensor | {"plant": "tiny", "C": [[1]], "deadline": "1.995 s", "processing_delay": "1.9 s"},
        },
        "channels": {"air": {"kind": "ideal", "loss": 0.2, "delay": {"kind": "exponential", "mean": "70 ms"}}},
    }
    setup, deadlines = setup_of(document), {"a": 0.08, "c": 1.995}
    record, packets, estimates = traced(setup, block=700)
    plants, sensors = (pd.DataFrame(record.tables[name]).set_index(name[:-1]) for name in ("plants", "sensors"))
    rows = {"abc": pd.Series(record.summary), "ab": plants.loc["wide"], "c": plants.loc["tiny"]}
    for names, row in [*rows.items(), *sensors.iterrows()]:
        peak, age, missed = timeliness(packets[packets.sensor.isin(list(names))], deadlines, 1.013, 30)
        assert row[AGES[::2]].tolist() == pytest.approx([peak, missed], nan_ok=True)
        assert row["p99_age"] == pytest.approx(age, rel=0.005)

    estimates = estimates[estimates.time >= 1.013]
    weights = np.where(estimates.plant == "tiny", 1e-9, estimates.state.map({"x2": 2, "x3": 0, "x6": 3}).fillna(1))
    squares = (weights * (estimates.estimate - estimates.truth) ** 2).groupby([estimates.time, estimates.plant]).sum()
    for row, own in zip(rows.values(), (["wide", "tiny"], ["wide"], ["tiny"]), strict=True):
        expected = np.quantile(squares.unstack()[own].sum(axis=1) ** 0.5, [0.95, 0.99, 1], method="inverted_cdf")
        assert row[ERRORS].tolist() == pytest.approx(expected, rel=0.008)


@pytest.mark.parametrize(("deadline", "missed"), [("2 s", 0), ("1.999999999 s", 1)])
def test_a_regular_sawtooth_is_exact_and_a_packet_just_on_time_is_on_time(deadline, missed):
    row = figures(walk({"kind": "ideal", "delay": 2}, sensor={"deadline": deadline}, warmup=3)).iloc[0]
    assert row[AGES].tolist() == pytest.approx([2.01, 2.0099, missed], rel=1e-9)


def test_with_nothing_to_measure_the_columns_are_empty_and_no_error_is_zero():
    silent = {"trigger": {"kind": "pattern", "send": [0]}, "deadline": 1}
    row = figures(walk(plant={"A": [[0]], "Q": 0, "P0": 0}, sensor=silent, duration=1)).iloc[0]
    assert row[ERRORS].tolist() == [0, 0, 0]
    assert row[AGES].isna().all()


def test_a_recording_counts_only_the_ticks_that_have_a_reading(tmp_path):
    """Only the first reading of each ten is sent, and the readings rise by one."""
    (tmp_path / "log.csv").write_text("time,x\n" + "".join(f"{k},{k}\n" for k in range(200)))
    sensor = {"columns": ["x"], "C": [[1]], "R": 1e-12, "period": 10}
    document = {"step": 0.25, "plant": WIENER | {"kind": "recording", "file": str(tmp_path / "log.csv")}}
    summary = cosim.simulate(document | {"sensors": {"probe": sensor}}).summary
    assert summary["mse"] == pytest.approx(np.mean(np.arange(10) ** 2), rel=0.03)
    assert summary[ERRORS].tolist() == pytest.approx([9, 9, 9], rel=0.008)


@pytest.mark.parametrize("delay", [0, 0.137])
def test_in_continuous_time_a_walks_error_is_a_mixture_of_normals_and_its_maximum_a_brownian_motions(delay):
    """The variance runs from `delay` to 1 + `delay`. With no delay each second is a Brownian motion of its own."""
    document = walk({"kind": "ideal", "delay": delay}, sensor={"R": 1e-12, "period": 1}, duration=2002, warmup=2)
    found = figures(document | {"step": None}, replications=24)
    spreads = np.sqrt(delay + (np.arange(1000) + 0.5) / 1000)
    for name, share in (("p95_error", 0.05), ("p99_error", 0.01)):
        exact = optimize.brentq(lambda e, share=share: 2 * stats.norm.sf(e / spreads).mean() - share, 0, 9)
        assert within(found[name], exact)
    if not delay:  # By reflection, P(sup |W| > x) = 4 P(W(1) > x) that far out.
        assert within(
            found["max_error"], 2.5 + 0.001 * (1 - (1 - 4 * stats.norm.sf(np.arange(2.5, 7, 0.001))) ** 2000).sum()
        )


def test_in_continuous_time_several_plants_errors_add_at_each_instant():
    """With no packets, three steady errors of variance 1 give a chi distribution."""
    plants = {"ou": {"A": [[-1]], "Q": 2, "count": 3}}
    sensors = {"probe": {"C": [[1]], "R": 1e9, "period": 1}}
    setup = setup_of({"duration": 2000, "plants": plants, "sensors": sensors})
    records = [run(setup, replication) for replication in range(10)]
    assert within(np.array([each.summary["p95_error"] for each in records]), stats.chi.ppf(0.95, 3))
    assert within(np.ravel([each.tables["plants"]["p99_error"] for each in records]), stats.norm.ppf(0.995))


LOOPS = {
    "duration": 3,
    "step": "10 ms",
    "plants": {"cart": {"A": [[1]], "Q": 1, "input_cost": 1, "count": 2}},
    "sensors": {"probe": {"C": [[1]], "R": 0.01, "period": "100 ms", "deadline": "30 ms"}},
    "controllers": {"law": {"kind": "state_feedback", "K": [[3]], "period": "200 ms", "processing_delay": "5 ms"}},
    "actuators": {"motor": {"deadline": "25 ms", "members": {"motor_1": {"deadline": "24 ms"}}}},
    "channels": {"wire": {"kind": "ideal", "delay": "20 ms"}},
}


def test_commands_and_samples_share_one_ratio_of_missed_deadlines():
    """Each plant sends 30 samples and 15 commands, and only the second one's commands are late."""
    record = run(setup_of(LOOPS), 0, block=70)
    assert record.tables["actuators"]["deadline_miss_ratio"].tolist() == [0, 1]
    assert record.tables["plants"]["deadline_miss_ratio"] == pytest.approx([0, 15 / 45])
    assert record.summary["deadline_miss_ratio"] == pytest.approx(15 / 90)


def test_a_loop_that_diverges_has_no_bound_on_its_error_and_leaves_the_others_theirs():
    calm, wild = (run(setup_of(LOOPS, {"controllers.law_0.K": [[K]]}), 0, block=70) for K in (3, 1e4))
    assert wild.summary["diverged"] == 1
    for name in ERRORS:
        assert wild.summary[name] == np.inf
        assert wild.tables["plants"][name].tolist() == [np.inf, calm.tables["plants"][name][1]]
