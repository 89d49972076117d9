import numpy as np
import pytest

import cosim
from cosim.engine.checks.preflight import preflight
from tests.oracle import push
from tests.scenarios import OSCILLATOR, WIENER, figures, setup_of, traced, walk

PAPER = {"A": [[0, 1], [-0.2, 0]], "B": [[0], [6]], "u": [1], "Q": 0.01, "P0": 1e-6, "weights": [1, 0]}
DAMPED = {**PAPER, "A": [[0, 1], [-0.2, -0.2]]}


def delta(size, **keys):
    return {"kind": "send_on_delta", "delta": size, **keys}


def particle_filter(setup, packets, count=6000):
    """The mean and variance of the first state. Each particle carries its own noisy samples and its own area."""
    random, sensor = np.random.default_rng(1), setup.sensors[0]
    F, Q = setup.model.transition(setup.step)
    n, R = len(F), sensor.R[0, 0]
    sent = dict(zip(np.rint(packets.sampled_at * 100).astype(int), packets.value, strict=True))
    x = random.multivariate_normal(setup.model.x0, setup.model.P0, count)
    area, previous, held, moments = np.zeros(count), np.zeros(count), None, []
    for tick in range(setup.ticks):
        y = np.full(count, sent[tick]) if tick in sent else x[:, 0] + R**0.5 * random.standard_normal(count)
        weights = np.exp(-((y - x[:, 0]) ** 2) / (2 * R)) if tick in sent else np.ones(count)
        if held is not None:
            area += (y + previous - 2 * held) * 0.01 / 2
            by_area = sensor.trigger.kind == "send_on_area"
            crossed = abs(area) > sensor.trigger.alpha[0] if by_area else abs(y - held) > sensor.trigger.delta[0]
            weights *= crossed == (tick in sent)
        if tick in sent:
            held, area = sent[tick], np.zeros(count)
        totals = np.cumsum(weights)
        chosen = np.searchsorted(totals, (random.random() + np.arange(count)) / count * totals[-1])
        x, area, previous = x[chosen], area[chosen], y[chosen]
        moments.append((x[:, 0].mean(), x[:, 0].var()))
        x = x @ F.T + push(setup.model, setup.model.u, setup.step) + random.multivariate_normal(np.zeros(n), Q, count)
    return np.array(moments).T


@pytest.mark.parametrize(
    ("plant", "R", "trigger"),
    [
        ({**WIENER, "u": 1, "P0": 0.1}, 0.02, delta(0.7)),
        ({**OSCILLATOR, "Q": [0.05, 2], "P0": 0.1, "x0": [0, 2]}, 0.01, delta(0.5)),
        ({**WIENER, "u": 1, "P0": 0.1}, 0.05, {"kind": "send_on_area", "alpha": 0.08}),
    ],
    ids=["drifting walk", "oscillator", "area"],
)
def test_the_truncated_filter_agrees_with_a_particle_filter(plant, R, trigger):
    document = walk(plant=plant, sensor={"R": R, "trigger": trigger}, duration=6)
    gaps = {}
    for silence in ("truncated", "ignore"):
        _, packets, estimates = traced(setup := setup_of(document, {"estimator.silence": silence}))
        first = estimates[estimates.state == "x1"]
        if not gaps:
            mean, variance = particle_filter(setup, packets)
            assert np.mean(first["std"] ** 2) == pytest.approx(variance.mean(), rel=0.25)
        gaps[silence] = np.mean((first.estimate - mean) ** 2) / variance.mean()
    assert gaps["truncated"] < 0.1  # This is the share that it adds to the least possible error.
    assert gaps["truncated"] < gaps["ignore"] / 10


def queue(bitrate, **keys):
    return {"kind": "queue", "bitrate": bitrate, **keys}


SITUATIONS = {
    "a precise sensor on a random walk": (WIENER, {"R": 1e-8, "trigger": delta(0.6)}, None),
    "a smooth signal": (OSCILLATOR, {"R": 1e-3, "trigger": delta(0.4)}, None),
    "many sensors on one state": (OSCILLATOR, {"R": 0.003, "count": 15, "trigger": delta(0.4)}, None),
    "areas": (DAMPED, {"trigger": {"kind": "send_on_area", "alpha": 0.0881}}, None),
    "loss and delay": (PAPER, {"trigger": delta(0.9)}, queue(1000, delay=0.02, loss=0.2)),
    "an overloaded bus": (OSCILLATOR, {"R": 1e-3, "count": 6, "trigger": delta(0.1)}, queue(900, buffer=8)),
    "tdma": (OSCILLATOR, {"R": 1e-3, "count": 4, "trigger": delta(0.2)}, {"kind": "tdma", "bitrate": 4000}),
    "overtaking": (
        OSCILLATOR,
        {"trigger": delta(0.4)},
        {"kind": "ideal", "delay": {"kind": "exponential", "mean": 0.1}},
    ),
    "a coarse quantizer": (OSCILLATOR, {"R": 1e-3, "bits": 6, "range": 8, "trigger": delta(0.3)}, None),
    "min_interval": (OSCILLATOR, {"trigger": delta(0.2, min_interval=0.5)}, None),
    "max_silence": (OSCILLATOR, {"trigger": delta(0.6, max_silence=0.3)}, {"kind": "ideal", "loss": 0.3}),
    "processing delay": (OSCILLATOR, {"processing_delay": 0.2, "trigger": delta(0.4)}, queue(4000)),
    "acknowledgements": (OSCILLATOR, {"trigger": delta(0.4, reference="acknowledged")}, queue(2000, loss=0.3)),
    "a line": (OSCILLATOR, {"R": 1e-3, "trigger": {"kind": "prediction", "predictor": "linear", "delta": 0.3}}, None),
    "a mirror": (OSCILLATOR, {"R": 1e-3, "trigger": {"kind": "prediction", "delta": 0.3}}, None),
    "smart sensors": (OSCILLATOR, {"count": 2, "trigger": {"kind": "smart", "delta": 0.2}}, None),
    "a moving threshold": (OSCILLATOR, {"R": 1e-3, "count": 4, "trigger": {"kind": "adaptive"}}, queue(800)),
}


@pytest.mark.parametrize("situation", SITUATIONS)
def test_the_default_filter_is_honest_and_no_worse_than_ignoring_silence(situation):
    plant, sensor, channel = SITUATIONS[situation]
    document = walk(channel, plant=plant, sensor=sensor, duration=80, warmup=3)
    default, ignoring = (figures(document, {"estimator.silence": rule}, 6) for rule in ("auto", "ignore"))
    assert 0.8 < default.nees.mean() < 1.25
    gain = ignoring.mse - default.mse
    assert gain.mean() >= -4 * gain.sem() - 1e-9


def test_silence_under_loss_beats_both_ignoring_it_and_the_papers_rule():
    document = walk(queue(1000, delay=0.02, loss=0.2), plant=PAPER, sensor={"trigger": delta(0.9)}, duration=50)
    mse = {
        rule: figures(document, {"estimator.silence": rule}, 10).mse.mean()
        for rule in ("truncated", "ignore", "uniform")
    }
    assert mse["truncated"] < 0.7 * mse["ignore"]
    assert mse["uniform"] > 5 * mse["ignore"]


def test_a_band_far_in_the_tail_pulls_a_wrong_model_back_without_nan():
    """The filter expects a ramp that never comes, and is sure of it to a millionth."""
    plant = {"A": [[0]], "Q": 1e-12, "P0": 1e-12}
    document = walk(plant=plant, sensor={"R": 1e-12, "trigger": delta(0.5)}, estimator={"model": {"u": 1}})
    truncated, ignoring = (figures(document, {"estimator.silence": rule}).mse[0] for rule in ("truncated", "ignore"))
    assert ignoring == pytest.approx(100 / 3, rel=0.01)
    assert truncated < ignoring / 20


def test_a_sequence_gap_withdraws_the_silence_before_it():
    """At the packet that shows the gap, the variance is what plain prediction from the packet before would give."""
    document = walk({"kind": "ideal", "loss": 0.5}, sensor={"R": 1, "trigger": delta(4)}, duration=60)
    _, packets, truncated = traced(setup_of(document))
    received = packets.query("fate == 'delivered'")
    sequences, ticks = received.sequence.to_numpy(), np.rint(received.sampled_at.to_numpy() * 100).astype(int)
    gaps = np.flatnonzero(np.diff(sequences) > 1)
    assert len(gaps) > 3
    for k in gaps:
        prior = truncated["std"][ticks[k]] ** 2 + 0.01 * (ticks[k + 1] - ticks[k])
        assert truncated["std"][ticks[k + 1]] ** 2 == pytest.approx(prior / (prior + 1))


def test_auto_says_what_it_chose():
    document = walk(sensor={"trigger": delta(1)})
    assert preflight(setup_of(document)).silence == {"probe": "truncated"}
    assert preflight(setup_of(document, {"estimator.late": "discard"})).silence == {"probe": "ignore"}
    assert preflight(setup_of(walk())).silence == {}
    with pytest.raises(cosim.ScenarioError, match=r"estimator\.silence.*replay"):
        cosim.load(document, {"estimator.late": "discard", "estimator.silence": "truncated"})
