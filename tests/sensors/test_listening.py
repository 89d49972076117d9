"""Triggers that hear the estimator or of their deliveries. The oracle checks their packets one by one."""

import numpy as np
import pytest
from scipy.stats import norm

from cosim import extend
from cosim.errors import ScenarioError, SimulationError
from tests.scenarios import figures, setup_of, traced, walk

WHITE = {"discrete": True, "A": [[0]], "Q": 1}  # Each sample is news, so the filter's prior is exact.
STEPS = {"discrete": True, "A": [[1]], "Q": 1, "P0": 0}
HEARD = []


@extend.register("eavesdropper")
class Eavesdropper(extend.Trigger):
    hears_estimator = hears_deliveries = True

    def start(self, post):
        return EavesdropperRule(post)


class EavesdropperRule(extend.Rule):
    def __init__(self, post):
        self.post = post

    def decide(self, time, value):
        prediction = self.post.prediction()
        HEARD.append((round(time * 100), len(prediction.x), round(prediction.std[0] ** 2, 6)))
        return round(time * 100) == 1

    def hear_delivery(self, time, value):
        HEARD.append(("delivered", round(time * 100)))


@extend.register("forgetful")
class Forgetful(extend.Trigger):
    def start(self, post):
        return EavesdropperRule(post)


@pytest.mark.parametrize("states", [1, 5])
def test_a_users_trigger_hears_each_thing_at_its_time(states):
    """A packet takes 15 ms, and so does its answer. It sees the whole state, though that falls into parts."""
    HEARD.clear()
    plant, sensor = {**STEPS, "A": np.eye(states)}, {"R": 0, "trigger": "eavesdropper"}
    figures(walk({"kind": "ideal", "delay": "15 ms"}, plant=plant, sensor=sensor, duration=0.05))
    assert [(0, states, 0), (1, states, 1), (2, states, 2), (3, states, 2), ("delivered", 1), (4, states, 3)] == HEARD


def test_a_method_that_would_never_be_called_is_refused():
    with pytest.raises(SimulationError, match="Set `hears_deliveries = True`"):
        figures(walk(sensor={"trigger": "forgetful"}))


def test_a_variance_trigger_settles_into_a_cycle_and_repeats_what_is_under_way():
    sensor = {"R": 0, "trigger": {"kind": "variance", "delta": 3}}
    for delay, ticks in ((0, [0, 4, 8, 12]), ("15 ms", [0, 4, 5, 9, 10])):
        document = walk({"kind": "ideal", "delay": delay}, plant=STEPS, sensor=sensor, duration=0.135)
        assert np.rint(traced(setup_of(document))[1].sampled_at * 100).tolist() == ticks


@pytest.mark.parametrize("loss", [0, 0.4])
@pytest.mark.parametrize(
    ("kind", "silent", "variance"),  # the chance of silence, and the variance then
    [("stochastic", 0.5**0.5, 0.5), ("innovation", 2 * norm.cdf(1) - 1, 1 - 2 * norm.pdf(1) / (2 * norm.cdf(1) - 1))],
)
def test_no_packet_means_silence_or_loss_by_their_chances(kind, silent, variance, loss):
    sensor = {"R": 0, "trigger": {"kind": kind, "delta": 1}}
    record, packets, estimates = traced(setup_of(walk({"kind": "ideal", "loss": loss}, plant=WHITE, sensor=sensor)))
    assert len(packets) == pytest.approx(1000 * (1 - silent), abs=4 * (1000 * silent * (1 - silent)) ** 0.5)
    unheard = silent + loss * (1 - silent)
    expected = (silent * variance + loss * (1 - silent * variance)) / unheard
    variances = estimates["std"].to_numpy() ** 2
    after_a_packet = variances[1:][(variances[:-1] < 1e-9) & (variances[1:] > 1e-9)]
    np.testing.assert_allclose(after_a_packet, expected, rtol=1e-6)
    assert record.summary["mse"] == pytest.approx(unheard * expected, rel=0.3)


@pytest.mark.parametrize(
    "keys",
    [{"step": None}, {"step": "10 ms", "controllers": {"law": {"kind": "lqr"}}}],
    ids=["continuous", "loop"],
)
def test_the_filter_stays_consistent_off_ticks_and_in_a_loop(keys):
    """The error forgets within a few samples, so 1,000 periods give `nees` a standard error of about 5%."""
    sensor = {"count": 2, "phase": "random", "trigger": {"kind": "stochastic", "delta": 0.15}}
    plant = {"A": [[-30]], "Q": 1, "P0": 0.02, "input_cost": 0.01}
    document = walk({"kind": "queue", "bitrate": 16000}, plant=plant, sensor=sensor) | keys
    assert figures({key: value for key, value in document.items() if value}).nees[0] == pytest.approx(1, abs=0.2)


def test_a_stochastic_trigger_needs_a_threshold():
    with pytest.raises(ScenarioError, match=r"trigger\.delta: with 0"):
        setup_of(walk(sensor={"trigger": {"kind": "stochastic", "delta": 0}}))
