"""The Grenoble testbed's trace, which is read once for all of these."""

import math

import numpy as np
import pytest

import cosim
from cosim.engine.run import run
from cosim.routing.layout import Layout
from cosim.scenario.scenario import variants
from tests.network.rig import document


@pytest.fixture(scope="module")
def testbed(data):
    trace = str(data / "topologies" / "grenoble.k7.gz")
    channel = {"kind": "ideal", "retries": 1, "loss": {"kind": "trace", "file": trace, "offset": "1 h"}}
    network = {"topology": trace, "sink": "0", "unreachable": "skip"}
    sensors = {"probe": {"node": "*", "period": 60, "phase": "staggered"}}
    return variants(cosim.load(document(channel, sensors, network=network, duration="6 h", step=1)))[0]


def test_it_gives_the_delivery_that_its_ratios_predict(testbed):
    layout = Layout(testbed.setup)
    summary = run(layout.setup, 0).summary
    expected = np.mean([layout.delivery(sensor) for sensor in layout.setup.sensors])
    assert 0.05 < expected < 0.99
    # Routes multiply their links' means, which leaves out that links fade together.
    assert summary["delivery_ratio"] == pytest.approx(expected, abs=0.02)


def test_hopping_beats_the_worst_single_channel(testbed):
    """Each is routed by its own links. The worst does no better than the one tried here."""
    tsch = {"channels.net.kind": "tsch", "channels.net.retries": 3, "network.routing": "etx", "duration": "20 min"}
    trace = testbed.setup.channels["net"].loss._trace

    def quality(channel):
        return sum(trace.on(link, frozenset([channel]))[1][0] for link in trace.links)

    poorest = {"channels.net.hopping": [int(min(trace.radio_channels, key=quality))]}
    runs = [run(testbed.override(keys).setup, 0).summary for keys in (tsch, tsch | poorest)]
    hopping, single = ratios = [each["delivery_ratio"] for each in runs]
    assert hopping - single > 4 * math.sqrt(sum(ratio * (1 - ratio) for ratio in ratios) / runs[0]["packets_sent"])
