"""A user's own order of polling."""

import numpy as np
import pytest

import cosim
from cosim import extend
from tests.channels.test_polling import FAST, polled
from tests.network.rig import links

SEEN = []


@extend.register("scripted")
class Scripted(extend.Scheduler):
    script: tuple

    def choose(self, view):
        view.memory["count"] = count = view.memory.get("count", -1) + 1
        SEEN.append(
            (view.time, view.ages, view.ready, view.delivery, view.variances, view.covariance(1), view.benefits)
        )
        return self.script[count % len(self.script)]


def scripted(*script):
    SEEN.clear()
    return {"order": {"kind": "scripted", "script": script}}


def test_it_is_obeyed_and_sees_what_has_reached_the_sink():
    sensors = {"a": FAST | {"C": [[1, 0]], "R": 0}, "b": {"C": [[0, 1]], "R": 0, "period": "50 ms"}}
    plant = {"A": np.zeros((2, 2)), "Q": [1000, 2000], "P0": 0, "weights": [3, 1]}
    network = links("as", ("bs", {"loss": 1e-9}))
    _, packets = polled(scripted(0, 0, 1), sensors, plant=plant, network=network, duration="18 ms")
    assert packets == [("a", 1, 5), ("a", 6, 10), ("b", 0, 15)]
    time, ages, ready, delivery, variances, covariance, benefits = SEEN[-1]
    assert (time, ages, list(ready)) == (0.015, pytest.approx([0.009, 0.015]), [True, False])
    assert 1 - delivery == pytest.approx([0, 2e-9], abs=1e-12)  # The poll can be lost too.
    assert (variances, covariance) == (pytest.approx([27, 30]), pytest.approx(np.diag([9, 30])))
    assert benefits == pytest.approx([27, 0])


def test_with_none_the_sink_rests_until_the_next_sample():
    _, packets = polled(scripted(None, 0), {"a": {"period": "20 ms"}, "b": {"period": "20 ms"}}, duration="70 ms")
    assert packets == [("a", 20, 25), ("a", 40, 45), ("a", 60, 65)]


def test_covariances_are_there_with_any_estimator():
    @extend.register("sure_of_seven")
    class Sure(extend.Estimator):
        def start(self, site):
            return type("Seven", (extend.Filter,), {"update": lambda *_: (np.zeros(1), np.full((1, 1), 7.0))})(
                site.setup
            )

    polled(scripted(0, 1), {"a": FAST, "b": FAST}, estimator={"kind": "sure_of_seven"}, duration="12 ms")
    assert [seen[4].tolist() for seen in SEEN] == [[1], [7], [7]]


@pytest.mark.parametrize("choice", [2, -1, 0.0, "a", True])
def test_a_choice_that_is_no_sensor_stops_the_run(choice):
    with pytest.raises(cosim.SimulationError, match=r"'scripted' chose .* at 0 s.*from 0 to 1"):
        polled(scripted(choice), "ab")
