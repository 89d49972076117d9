"""Drift and jitter. The oracle checks them packet by packet, where the step is stated."""

import numpy as np
import pytest
from scipy.stats import kstest

from cosim.errors import ScenarioError
from cosim.numerics.streams import Streams
from tests.scenarios import figures, setup_of, traced, walk


def timed(step, *arguments, **keys):
    return {key: value for key, value in walk(*arguments, step=step, **keys).items() if value is not None}


@pytest.mark.parametrize("step", ["10 ms", None])
def test_drift_adds_up_and_jitter_does_not(step):
    document = timed(step, {"kind": "ideal", "delay": "1 ms"}, sensor={"drift": "2.5%", "jitter": "6 ms"})
    packets = traced(setup_of(document), block=333)[1]
    late = (packets.sampled_at - np.arange(len(packets)) * 0.01 / 1.025) / 0.006
    assert len(packets) == 1025
    assert kstest(late, "uniform").pvalue > 1e-4
    assert abs(late.autocorr()) < 4 / 1025**0.5
    np.testing.assert_allclose(packets.delay.dropna(), 0.001)


@pytest.mark.parametrize("step", ["10 ms", None])
def test_periodic_senders_slide_through_each_other(step):
    """They start 5 ms apart and close in by 9.99 us a period. Frames of 1 ms overlap from packet 401 to packet 600."""
    document = timed(step, {"kind": "queue", "bitrate": 32000}, sensor={"processing_delay": "5 ms"}, duration=8)
    document["sensors"]["other"] = {**document["sensors"]["probe"], "processing_delay": 0}
    document["sensors"]["probe"]["drift"] = "1000 ppm"
    packets = traced(setup_of(document))[1]
    waited = packets[packets.ended_at - packets.sent_at > 0.0010001].groupby("sensor").sequence.agg(list)
    assert waited.to_dict() == {"probe": list(range(401, 501)), "other": list(range(501, 601))}


def test_jitter_adds_its_variance_to_the_age_in_continuous_time():
    """The mean age is E[gap^2] / (2 E[gap]), and with exact samples of a random walk so is the error."""
    run = figures(timed(None, sensor={"R": 0, "jitter": "10 ms"}, duration=40, warmup=0.1)).iloc[0]
    assert [run.mean_age, run.predicted_mse] == pytest.approx([0.005 * (1 + 1 / 6)] * 2, rel=0.02)


def test_a_spread_is_drawn_for_each_node_and_replication():
    setup = setup_of(walk(sensor={"count": 200, "drift": ["-10 ppm", "30 ppm"]}))
    first, second = ([1e7 / (1e7 + s.period_excess) - 1 for s in setup.drawn(Streams(0, r)).sensors] for r in (0, 1))
    assert kstest(first + second, "uniform", (-10e-6, 40e-6)).pvalue > 1e-4
    assert len(set(first + second)) == 400
    together = setup_of(walk(sensor={"count": 2, "node": "mote", "drift": "+-40 ppm"})).drawn(Streams(0, 0)).sensors
    assert together[0].period_excess == together[1].period_excess != 0


@pytest.mark.parametrize("step", ["10 ms", "2 ms"])
def test_silence_counts_from_the_first_tick_at_which_a_packet_would_be_there(step):
    """Beside the noise that the filter believes in, silence is as good as the sample, so its variance is the age."""
    sensor = {"R": 0, "period": "20 ms", "drift": "3%", "jitter": "9 ms"}
    plant = {"A": [[0]], "Q": 1e-30, "P0": 1e-30}
    document = timed(step, {"kind": "ideal", "delay": "3 ms"}, plant=plant, sensor=sensor, duration=1)
    _, packets, _ = traced(setup_of(document))
    quiet = {"sensors.probe.trigger": {"kind": "stochastic", "delta": 1}, "estimator.model": {"Q": 1e12, "P0": 1}}
    record, _, estimates = traced(setup_of(document, quiet))
    ticks = estimates.time.to_numpy()
    newest = packets.sampled_at.to_numpy()[np.searchsorted(packets.ended_at.dropna(), ticks + 1e-12) - 1]
    ages = ticks - ticks[np.searchsorted(ticks, newest + 1e-12) - 1]
    assert record.summary["packets_sent"] == 1
    np.testing.assert_allclose((estimates["std"] ** 2 / 1e12)[ticks > 0.02], ages[ticks > 0.02], atol=1e-9)


def test_an_event_trigger_counts_its_own_periods():
    trigger = {"kind": "send_on_delta", "delta": 99, "max_silence": "100 ms"}
    for drift in (0.01, -0.01):
        sensor = {"period": "20 ms", "drift": drift, "jitter": "3 ms", "trigger": trigger}
        times = traced(setup_of(timed("1 ms", sensor=sensor, duration=1)))[1].sampled_at
        assert np.floor(times * (1 + drift) / 0.02 + 1e-6).tolist()[:9] == list(range(0, 45, 5))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"drift": 40}, "drift: 40 is over 20%"),
        ({"drift": "40 ms"}, "is not a drift"),
        ({"drift": [0, 0, 0]}, "is not a drift"),
        ({"jitter": "11 ms"}, "jitter: 11 ms is over the period"),
    ],
)
def test_a_bad_clock_is_refused(keys, words):
    with pytest.raises(ScenarioError, match=words):
        setup_of(walk(sensor=keys))
