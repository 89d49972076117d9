import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import oracle
from tests.scenarios import (
    LISTENING_TRIGGERS,
    OSCILLATOR,
    PLAIN_TRIGGERS,
    fleets,
    pick,
    scenarios,
    setup_of,
    traced,
    uncoupled_plants,
    walk,
)


def mean_age(setup, packets, index):
    """By integrating the sawtooth from one arrival to the next."""
    arrivals = sorted((p.ended, p.sampled) for p in packets if p.source == index and p.fate == "delivered")
    total, newest, since = 0, 0, setup.warmup
    for time, sampled in [*arrivals, (setup.duration, 0)]:
        if time > since:
            total += ((time - newest) ** 2 - (since - newest) ** 2) / 2
            since = time
        newest = max(newest, sampled)
    return total / (setup.duration - setup.warmup) / 1e9


def compare(setup, blocks):
    packets, truth, means, covariances = oracle.simulate(setup, 0)
    expected = sorted(
        (setup.sensors[p.source].name, p.sampled, p.fate, -1 if p.ended is None else p.ended) for p in packets
    )
    counted = [p for p in packets if p.sampled >= setup.warmup]
    delays = [(p.ended - p.sampled) / 1e9 for p in counted if p.fate == "delivered"]
    variances = np.einsum("kii->ki", covariances)
    errors = (means - truth)[setup.first_tick :]
    on = [i for i, sensor in enumerate(setup.sensors) if any(getattr(sensor.trigger, "send", [1]))]

    for block in blocks:
        record, log, estimates = traced(setup, block=block)
        sampled, ended = np.rint(log.sampled_at * 1e9), np.rint(log.ended_at * 1e9).fillna(-1)
        assert sorted(zip(log.sensor, sampled, log.fate, ended, strict=True)) == expected
        np.testing.assert_allclose(estimates.truth, truth.ravel(), atol=1e-10)
        np.testing.assert_allclose(estimates.estimate, means.ravel(), atol=1e-7)
        np.testing.assert_allclose(estimates["std"] ** 2, variances.ravel(), rtol=1e-6, atol=1e-12)

        summary = record.summary
        assert summary["packets_sent"] == len(counted)
        for fate in ("delivered", "lost", "dropped", "in_flight"):
            assert summary[f"packets_{fate}"] == sum(packet.fate == fate for packet in counted)
        assert summary["mse"] == pytest.approx(np.mean(errors**2, axis=0).sum(), rel=1e-5)
        assert summary["predicted_mse"] == pytest.approx(variances[setup.first_tick :].mean(axis=0).sum())
        roots = np.linalg.norm(errors, axis=1)
        tails = np.quantile(roots, [0.95, 0.99, 1], method="inverted_cdf")
        assert [summary[f"{each}_error"] for each in ("p95", "p99", "max")] == pytest.approx(tails, rel=0.008, abs=1e-6)
        if on:
            assert summary["mean_age"] == pytest.approx(np.mean([mean_age(setup, packets, i) for i in on]))
        if delays:
            assert summary["mean_delay"] == pytest.approx(np.mean(delays))
            assert summary["max_delay"] == max(delays)
            assert summary["p95_delay"] == pytest.approx(np.quantile(delays, 0.95, method="inverted_cdf"), rel=0.003)


@settings(max_examples=120)
@given(scenarios(), pick(None, None, "35 ms"), st.integers(1, 30))
def test_the_fast_engine_gives_the_plain_engines_packets_and_estimates(document, horizon, block):
    compare(setup_of(document, {"estimator.horizon": horizon}), [None, block])


@settings(max_examples=25)
@given(st.one_of(fleets(), uncoupled_plants()), st.integers(1, 30))
def test_so_it_does_for_several_plants_and_for_uncoupled_parts(document, block):
    compare(setup_of(document | {"duration": "345 ms"}), [None, block])


@settings(max_examples=10)
@given(scenarios([*LISTENING_TRIGGERS, PLAIN_TRIGGERS[0]], silences=["ignore"]), st.integers(1, 30))
def test_triggers_hear_the_prediction_from_what_has_arrived(document, block):
    compare(setup_of(document, {"duration": "305 ms"}), [block])


@pytest.mark.parametrize("delay", [0, "10 ms", "34 ms"])
@pytest.mark.parametrize(("kind", "delta"), [("stochastic", [0.1, 0.4]), ("innovation", [1, 1.6])])
def test_their_silence_counts_once_the_packet_would_have_come(kind, delta, delay):
    """Whichever sensor comes first, all that sample together hear the same prediction."""
    sensor = {"C": np.eye(2), "R": [[0.02, 0.01], [0.01, 0.03]], "bits": 6, "range": 16}
    document = walk({"kind": "ideal", "delay": delay}, plant=OSCILLATOR, sensor={"period": "70 ms"}, duration=0.4)
    document["sensors"] |= {
        "both": {**sensor, "period": "10 ms", "trigger": {"kind": kind, "delta": delta, "max_silence": "60 ms"}},
        "slow": {"C": [[1, 1]], "R": 0.01, "period": "20 ms", "processing_delay": "10 ms"},
    }
    document["sensors"]["slow"]["trigger"] = {"kind": kind, "delta": delta[1], "min_interval": "40 ms"}
    compare(setup_of(document), [None, 7])


@settings(max_examples=12)
@given(scenarios(PLAIN_TRIGGERS[:3], silences=["ignore"]), pick(0, "-7%", "±20%"), pick(0, "3 ms", "10 ms"))
def test_clocks_move_the_hand_over_and_leave_the_value_of_the_last_tick(document, drift, jitter):
    compare(setup_of(document, {"duration": "305 ms", "sensors.*.drift": drift, "sensors.*.jitter": jitter}), [None, 7])


@pytest.mark.parametrize("states", [2, 12])
def test_long_and_scattered_delays_replay_exactly(states):
    """These pass over spans several levels deep, while late packets keep landing in them."""
    A = np.eye(states, k=1) - 0.5 * np.eye(states)
    document = walk(
        {"kind": "queue", "bitrate": "2 kbit/s", "service": "exponential", "loss": 0.1},
        plant={"A": A, "Q": 1, "u": [1] * states},
        sensor={"period": "50 ms"},
        duration=2.6,
    )
    for name, delay in (("slow", "1.31 s"), ("slower", "700 ms")):
        row = np.eye(states)[[-1]]
        document["sensors"][name] = {"C": row, "R": 1e-4, "period": "70 ms", "processing_delay": delay}
    compare(setup_of(document), [None, 37])


def test_nees_is_the_mean_over_ticks():
    setup = setup_of(walk({"kind": "ideal", "delay": "25 ms"}, plant=OSCILLATOR, duration=0.6, warmup=0.1))
    _, truth, means, covariances = oracle.simulate(setup, 0)
    each = [e @ np.linalg.solve(P, e) / 2 for e, P in zip(means - truth, covariances, strict=True)]
    assert traced(setup)[0].summary["nees"] == pytest.approx(np.mean(each[10:]))


def test_distortion_is_that_of_the_newest_received_value():
    trigger = {"kind": "send_on_delta", "delta": 0.2}
    setup = setup_of(walk({"kind": "ideal", "delay": "25 ms", "loss": 0.2}, sensor={"trigger": trigger}, duration=0.9))
    packets, truth, _, _ = oracle.simulate(setup, 0)
    held = [[p.value[0] for p in packets if p.fate == "delivered" and p.ended <= k * setup.step] for k in range(90)]
    expected = np.mean([(truth[k, 0] - values[-1]) ** 2 for k, values in enumerate(held) if values])
    for block in (None, 7):
        assert traced(setup, block=block)[0].tables["sensors"]["distortion"][0] == pytest.approx(expected)
