import numpy as np
import pytest

from cosim.engine.record import Trace
from cosim.engine.run import Replication
from cosim.events.clock import HANDS_OVER, READS, Alarm
from tests import oracle
from tests.scenarios import OSCILLATOR, setup_of, traced, walk


@pytest.mark.parametrize("late", ["replay", "discard"])
def test_a_reading_has_all_that_has_arrived_and_changes_no_later_estimate(late):
    channel = {"kind": "queue", "bitrate": 4000, "service": "exponential", "loss": 0.2}
    document = walk(channel, plant=OSCILLATOR, duration=0.6, estimator={"late": late})
    document["sensors"]["here"] = {"C": [[0, 1]], "R": 0.1, "period": "20 ms", "node": "estimator"}
    setup, readings = setup_of(document), {}
    replication = Replication(setup, 0, Trace())
    plant = replication.estimator.follow(0)

    def reader(clock):
        for time in range(0, setup.duration, 2_500_000):
            for rank in (HANDS_OVER - 1, READS + 1):  # before this instant's sample too
                yield Alarm(clock, time - clock.now, rank)
                readings[time] = replication.estimator.read(plant)

    replication.clock.process(reader(replication.clock))
    estimates = replication.run(block=7).traces["estimates"]
    np.testing.assert_allclose(estimates["estimate"], traced(setup)[2].estimate, atol=1e-9)

    packets = sorted((p for p in oracle.simulate(setup, 0)[0] if p.fate == "delivered"), key=lambda p: p.ended)
    for time, (mean, covariance) in list(readings.items())[::7]:
        known, tick = [packet for packet in packets if packet.ended <= time], -(-time // setup.step)
        x, P = oracle.estimate(setup, *setup.model.transition(setup.step), 0, known, tick)
        np.testing.assert_allclose(mean, x, atol=1e-9)
        np.testing.assert_allclose(covariance, P, atol=1e-9)
