"""A band that a user's trigger states."""

import numpy as np
import pytest

from cosim import extend
from cosim.errors import SimulationError
from tests.scenarios import OSCILLATOR, figures, setup_of, traced, walk


@extend.register("own_delta")
class OwnDelta(extend.Trigger):
    states_band = True
    delta: float
    claims: float = 1.0

    def start(self, post):
        return OwnDeltaRule(self.delta, self.claims)


class OwnDeltaRule(extend.Rule):
    def __init__(self, delta, claims):
        self.delta, self.width, self.last = delta, claims * delta, None

    def implied_band(self, time):
        return None if self.last is None else (self.last - self.width, self.last + self.width)

    def decide(self, time, value):
        if send := self.last is None or (abs(value - self.last) > self.delta).any():
            self.last = value
        return send


@pytest.mark.parametrize(
    ("channel", "timing"),
    [
        ({"kind": "queue", "bitrate": 1500, "buffer": 1}, {}),
        ({"kind": "ideal", "delay": "25 ms", "loss": 0.3}, {}),
        ({"kind": "ideal", "delay": "25 ms", "loss": 0.3}, {"step": None, "duration": 0.6}),
    ],
    ids=str,
)
def test_a_stated_band_gives_the_estimates_of_the_built_in_trigger(channel, timing):
    """After a loss too, when the sensor's band lies around a value that the estimator must not learn of."""
    estimates = []
    for kind, block in (("send_on_delta", None), ("own_delta", 37)):
        sensor = {"C": np.eye(2), "R": 1e-3, "trigger": {"kind": kind, "delta": 0.25}, "count": 2, "phase": "random"}
        document = walk(channel, plant=OSCILLATOR, sensor=sensor, duration=1.5) | timing
        estimates.append(traced(setup_of({k: v for k, v in document.items() if v}), block=block)[2])
    np.testing.assert_allclose(*(each[["estimate", "std"]] for each in estimates), atol=1e-6)


@pytest.mark.parametrize(("claims", "says"), [(0.5, "outside the band"), (-1, "no `low` above its `high`")])
def test_a_false_band_is_refused(claims, says):
    with pytest.raises(SimulationError, match=says):
        figures(walk(sensor={"trigger": {"kind": "own_delta", "delta": 0.3, "claims": claims}}))
