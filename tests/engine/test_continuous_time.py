"""With no `step`, the figures are those of continuous time."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import cosim
from cosim import extend
from cosim.engine.run import run
from cosim.scenario.scenario import variants
from tests.scenarios import (
    OSCILLATOR,
    OTHER_TRIGGERS,
    PLAIN_TRIGGERS,
    WIENER,
    figures,
    pick,
    scenarios,
    setup_of,
    traced,
    walk,
    within,
)

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")


def free(channel=None, *, sensor=None, **keys):
    """A perfect sensor, once a second."""
    return walk(
        channel,
        sensor={"R": 1e-12, "period": 1, **(sensor or {})},
        **{"duration": 60, "warmup": 10, "step": None, **keys},
    )


def plain_predicted_mse(setup, packets):
    """A filter with no ticks: it starts from the beginning at each arrival, and its error is summed by quadrature."""
    A, Q, n = setup.model.A, setup.model.Q, len(setup.model.A)
    lyapunov = np.block([[np.kron(A, np.eye(n)) + np.kron(np.eye(n), A), Q.reshape(-1, 1)], [np.zeros((1, n * n + 1))]])
    moves = {}

    def carried(P, seconds):
        if seconds not in moves:
            moves[seconds] = expm(lyapunov * seconds)
        return (moves[seconds] @ np.append(P, 1))[:-1].reshape(n, n)

    sensors = {sensor.name: sensor for sensor in setup.sensors}
    arrived = packets[packets.fate == "delivered"]
    arrived = sorted(zip(arrived.sampled_at, arrived.ended_at, arrived.sensor, strict=True))
    start, stop = setup.warmup / 1e9, setup.duration / 1e9
    edges = sorted({*np.linspace(start, stop, 30), *(time for _, time, _ in arrived if time > start)})
    nodes, weights = np.polynomial.legendre.leggauss(5)
    total = 0
    for low, high in pairwise(edges):
        P, at = setup.model.P0, 0
        for sampled, _, name in (each for each in arrived if each[1] <= low):
            C, P, at = sensors[name].C, carried(P, sampled - at), sampled
            P = P - P @ C.T @ np.linalg.solve(C @ P @ C.T + sensors[name].R, C @ P)
        times = low + (nodes + 1) / 2 * (high - low)
        total += weights @ [np.diag(carried(P, time - at)) for time in times] * (high - low) / 2
    return total / (stop - start)


@st.composite
def untidy(draw):
    plant = draw(
        pick(WIENER, OSCILLATOR, {"A": [[0, 1], [0, 0]], "Q": [0, 1]}, {"A": [[0, 1], [-900, -3]], "Q": [0, 1]})
    )
    sensor = st.fixed_dictionaries(
        {
            "C": st.sampled_from(np.eye(len(plant["A"]))[:, None].tolist()),
            "R": pick(1e-8, 1e-3),
            "period": pick("100 ms", "7 Hz", "113 ms", "14 Hz", 0.3),
            "phase": pick(0, "staggered", "13.7 ms"),
            "count": pick(1, 3),
            "processing_delay": pick(0, "32 ns", "47 ms"),
        }
    )
    channel = pick(
        {"kind": "ideal", "loss": 0.2},
        {"kind": "ideal", "delay": {"kind": "exponential", "mean": "60 ms"}},
        {"kind": "queue", "bitrate": "5 kbit/s"},
        {"kind": "polling", "bitrate": "3 kbit/s", "order": "covariance"},
    )
    sensors = {f"s{i}": each for i, each in enumerate(draw(st.lists(sensor, min_size=1, max_size=2)))}
    return {"duration": 2.51, "warmup": 0.77, "plant": plant, "sensors": sensors, "channels": {"link": draw(channel)}}


@settings(max_examples=25)
@given(untidy())
def test_the_error_is_that_of_a_filter_with_no_ticks(document):
    record, packets, _ = traced(setup := setup_of(document))
    np.testing.assert_allclose(record.tables["states"]["predicted_mse"], plain_predicted_mse(setup, packets), rtol=0.01)


@pytest.mark.parametrize("delay", [0, 32e-9, 0.0267, 0.1, 2.55])
@pytest.mark.parametrize("period", [1, 1 / 3])
def test_a_delay_counts_for_its_length(delay, period):
    summary = figures(free({"kind": "ideal", "delay": delay}, sensor={"period": period})).iloc[0]
    assert summary.predicted_mse == pytest.approx(period / 2 + delay, rel=1e-3)
    assert summary.mean_age == pytest.approx(period / 2 + delay)


@pytest.mark.parametrize("rate", [0.3, 7, 60, 1e4])
def test_a_plant_may_be_far_quicker_than_the_ticks(rate):
    runs = figures(free({"kind": "ideal", "delay": 0.013}, plant={"A": [[-rate]], "Q": 1}), replications=12)
    expected = (1 - np.exp(-2 * rate * 0.013) * -np.expm1(-2 * rate) / (2 * rate)) / (2 * rate)
    assert runs.predicted_mse[0] == pytest.approx(expected, rel=2e-3)
    assert within(runs.mse, expected) or runs.mse.mean() == pytest.approx(expected, rel=2e-3)
    assert within(runs.nees, 1)


def test_a_run_may_last_less_than_a_tick_or_nearly_a_century():
    brief = figures(free(duration=1.001, warmup=1.0005)).iloc[0]
    assert brief.predicted_mse == pytest.approx(0.00075, rel=0.01)
    assert brief.nees > 0
    assert figures(free(duration="36000 d", warmup=0, sensor={"period": "1 d"})).predicted_mse[0] == pytest.approx(
        43200
    )


def test_a_wrong_model_has_the_error_of_its_closed_form():
    """With perfect samples, the error at age t is that of the drift, of the decay that is missed, and of the noise."""
    t = (np.arange(1000) + 0.5) / 1000 + 0.25
    link, plant = {"kind": "ideal", "delay": 0.25}, {"A": [[-1]], "Q": 1}
    held = figures(free(link, plant=plant, estimator={"model": {"A": [[0]]}}, duration=400), replications=10)
    assert within(held.mse, np.mean(1 - np.exp(-t)))
    pushed = figures(free(link, plant={"A": [[0]], "Q": 1e-9, "disturbance": [2]}, sensor={"R": 1e-18}))
    assert pushed.mse[0] == pytest.approx(np.mean((2 * t) ** 2), rel=1e-3)
    sure = figures(free(link, estimator={"model": {"Q": 0.1}}, duration=400), replications=10)
    assert within(sure.nees, 10)


def test_distortion_is_a_mean_over_time():
    ramp = setup_of(free({"kind": "ideal", "delay": 0.033}, plant={"A": [[0]], "Q": 1e-12, "u": [2]}))
    assert run(ramp, 0).tables["sensors"]["distortion"][0] == pytest.approx(4 * (1.033**3 - 0.033**3) / 3, rel=1e-4)
    rough = setup_of(free(duration=500))
    assert within(np.array([run(rough, each).tables["sensors"]["distortion"][0] for each in range(12)]), 0.5)


@pytest.mark.parametrize("count", [2, 7, 40])
def test_phases_fall_anywhere(count):
    staggered = figures(free(sensor={"count": count, "phase": "staggered"}, duration=12))
    assert staggered.predicted_mse[0] == pytest.approx(0.5 / count, rel=1e-3)
    setup, found, expected = setup_of(free(sensor={"count": count, "phase": "random"}, duration=3, warmup=1)), [], []
    for replication in range(120 // count + 20):
        record, packets, _ = traced(setup, replication)
        phases = np.sort(packets.sampled_at[packets.sequence == 0])
        found.append(record.summary["predicted_mse"])
        expected.append(np.sum(np.diff(phases, append=phases[0] + 1) ** 2) / 2)
        assert len(set(phases)) == count
    assert np.mean(found) == pytest.approx(np.mean(expected), rel=0.01)


@pytest.mark.parametrize("R", [1e-14, 1e-6, 1e-3])
def test_two_precise_samples_tell_the_slope_however_close_they_are(R):
    plant = {"A": [[0, 1], [0, 0]], "Q": [0, 1]}
    setup = setup_of(free(plant=plant, sensor={"count": 2, "phase": "random", "R": R}, duration=7, warmup=5))
    found, expected = [], []
    for phase in np.geomspace(1e5, 5e8, 25).astype(int).tolist():  # Each stands for a range in proportion to it.
        first, second = (replace(each, random_phase=False, phase=0) for each in setup.sensors)
        pair = replace(
            setup,
            sensors=(
                replace(first, phase=phase * 7919 % setup.step),
                replace(second, phase=phase * 7919 % setup.step + phase),
            ),
        )
        record, packets, _ = traced(pair)
        found.append(phase * record.tables["states"]["predicted_mse"])
        expected.append(phase * plain_predicted_mse(pair, packets))
    np.testing.assert_allclose(np.sum(found, axis=0), np.sum(expected, axis=0), rtol=0.01)


def test_senders_at_random_phases_wait_as_in_the_ndd1_queue():
    crowd = {"count": 40, "phase": "random", "R": 0.1, "bits": 40}
    runs = figures(free({"kind": "queue", "bitrate": 4000}, sensor=crowd, duration=4, warmup=2), replications=40)
    assert within(runs.mean_delay, 0.01 * (1 + np.cumprod(np.arange(39, 0, -1) / 100).sum() / 2))


@pytest.mark.parametrize("step", [None, "600 Hz", 1 / 120])
def test_periods_need_not_be_whole_nanoseconds(step):
    document = free(sensor={"period": "60 Hz"}, duration=9.99, warmup=0, step=step)
    document["sensors"]["slow"] = {"C": [[1]], "R": 1, "period": 1 / 30}
    times = traced(setup_of(document))[1].groupby("sensor").sampled_at.apply(list)
    assert times["probe"][::2] == times["slow"]
    np.testing.assert_allclose(times["probe"], np.arange(600) / 60, rtol=0 if step is None else 1e-6, atol=1e-9)


def test_a_swept_rate_is_a_period_in_the_tables():
    study = cosim.compare(free(sweep={"sensors.probe.period": ["3 Hz", "500 ms"]}, replications=1), progress=False)
    np.testing.assert_allclose(
        study.runs[["sensors.probe.period", "predicted_mse"]], [[1 / 3, 1 / 6], [0.5, 0.25]], 1e-3
    )


def test_policies_with_different_steps_share_the_plants_path_and_the_sensors_noise():
    policies = {
        "one": {},
        "many": {"sensors.others": {"C": [[1, 0]], "R": 1e-9, "period": 1, "count": 8, "phase": "random"}},
    }
    coarse, fine = (
        each.setup for each in variants(cosim.load(free(plant=OSCILLATOR, sensor={"R": 1}, policies=policies)))
    )
    assert fine.step < coarse.step / 3
    (_, first, one), (_, second, many) = traced(coarse), traced(fine)
    np.testing.assert_allclose(many.truth[np.isin(many.time.round(9), one.time.round(9))], one.truth, atol=1e-6)
    np.testing.assert_allclose(second.value[second.sensor == "probe"], first.value, atol=1e-6)
    pushes = many.truth.to_numpy().reshape(-1, 2)
    pushes = pushes[1:] - pushes[:-1] @ expm(fine.model.A * fine.step / 1e9).T
    assert within(pushes[:, 1] ** 2, fine.model.transition(fine.step)[1][1, 1])
    assert within(pushes[1:, 1] * pushes[:-1, 1], 0)


@pytest.mark.parametrize("channel", [{"kind": "queue", "bitrate": "1 Gbit/s"}, {"kind": "ideal", "delay": "32 ns"}])
def test_silence_counts_as_soon_as_it_is_certain(channel):
    sensor = {"trigger": {"kind": "send_on_delta", "delta": 1.5}, "R": 0.01, "count": 2, "phase": "random"}
    direct, fast = (figures(free(each, sensor=sensor, duration=200)).iloc[0] for each in (None, channel))
    assert (fast.mse, fast.predicted_mse) == pytest.approx((direct.mse, direct.predicted_mse), rel=1e-4)


def test_packets_taken_as_fresh_have_their_whole_delay():
    runs = figures(free({"kind": "ideal", "delay": 0.333}, estimator={"late": "as_fresh"}), replications=12)
    assert runs.predicted_mse[0] == pytest.approx(0.5, rel=0.01)
    assert within(runs.mse, 0.833)


@extend.register("ageing")
class Ageing(extend.Estimator):
    """Holds the newest value, and claims the square of its age."""

    def start(self, layout):
        return AgeingFilter(layout.setup)


class AgeingFilter(extend.Filter):
    newest, value = 0, np.zeros(1)

    def update(self, time, received, drive):
        for packet in received:
            self.newest, self.value = packet.time, packet.value
        return self.value, np.array([[(time - self.newest) ** 2]])


@pytest.mark.parametrize("delay", [0, 32e-9, 0.31])
def test_a_users_estimator_is_scored_in_continuous_time_too(delay):
    document = free(
        {"kind": "ideal", "delay": delay}, estimator={"kind": "ageing"}, sensor={"phase": "random"}, duration=20
    )
    assert figures(document).predicted_mse[0] == pytest.approx(((1 + delay) ** 3 - delay**3) / 3, rel=0.01)


@settings(max_examples=40)
@given(
    scenarios(PLAIN_TRIGGERS + OTHER_TRIGGERS, silences=("auto", "uniform"), lates=("replay", "discard")),
    pick("10 ms", "61 Hz"),
    st.integers(1, 40),
)
def test_the_block_size_changes_nothing(document, period, block):
    plant = OSCILLATOR if document["plant"].get("discrete") else document["plant"]
    for sensor in document["sensors"].values():
        sensor["C"] = [row[: len(plant["A"])] for row in sensor["C"]]
    setup = setup_of(document | {"step": None, "plant": plant, "duration": 0.3}, {"sensors.s0.period": period})
    whole, pieces = run(setup, 0), run(setup, 0, block=block * max(1, setup.ticks // 300))
    assert pieces.summary == pytest.approx(whole.summary, rel=1e-6, nan_ok=True)
    np.testing.assert_allclose(*(each.tables["sensors"]["distortion"] for each in (whole, pieces)), rtol=1e-6)
    fates = ("delivered", "lost", "dropped", "in_flight")
    assert sum(whole.summary[f"packets_{fate}"] for fate in fates) == whole.summary["packets_sent"]


def step_warnings(document):
    warnings = cosim.compare(document | {"replications": 1}, progress=False).warnings
    return [warning for warning in warnings if "`step`" in warning]


@pytest.mark.parametrize(
    "document",
    [
        free({"kind": "queue", "bitrate": "1 Gbit/s"}, step=0.1),
        free(
            {"kind": "queue", "bitrate": 4000}, sensor={"count": 40, "phase": "random", "R": 9}, step=0.1, duration=12
        ),
        free(
            {"kind": "can", "bitrate": 5e4}, sensor={"count": 30, "phase": "staggered", "R": 9}, step=0.1, duration=12
        ),
    ],
)
def test_a_step_that_sways_the_result_is_warned_of_with_one_that_would_not(document):
    warnings = step_warnings(document)
    assert warnings
    assert step_warnings(document | {"step": warnings[0].split('"')[-2]}) == []
    assert step_warnings(document | {"step": None}) == []


@pytest.mark.parametrize("channel", [None, {"kind": "ideal", "delay": 2}])
def test_a_step_that_holds_every_delay_gets_no_warning(channel):
    assert step_warnings(free(channel, step=1)) == []
