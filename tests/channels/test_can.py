import numpy as np
import pytest

from tests.network.rig import MS, US, Rig

CAN = {"kind": "can", "bitrate": 250_000}  # 4 us a bit
# The benchmark of Broster et al. (2002), as in SchedCAT's tests: bytes, period in ms, worst response in us.
BYTES = [8, 3, 3, 2, 5, 5, 4, 5, 4, 7, 5, 1]
PERIODS = [10, 14, 20, 15, 20, 40, 15, 50, 20, 100, 50, 100]
RESPONSES = [1028, 1368, 1708, 2008, 2428, 2848, 3228, 3648, 4028, 4448, 4708, 4720]


def benchmark(phases, duration, nodes=12):
    sensors = {f"m{i}": {"bits": 8 * size, "priority": i, "node": f"n{i % nodes}"} for i, size in enumerate(BYTES)}
    rig = Rig(CAN, dict(reversed(sensors.items())))
    for name, period, phase in zip(sensors, PERIODS, phases, strict=True):
        rig.send(name, *np.arange(phase, duration, period))
    rig.run()
    assert len(rig.received) == len(rig.packets)
    return [max(p.ended - p.handed for p in rig.received if p.priority == i) for i in range(12)]


@pytest.mark.parametrize("nodes", [12, 3])
def test_no_delay_exceeds_the_published_response_times(nodes):
    for phases in np.random.default_rng(0).uniform(0, 1, (3, 12)) * [[0], [1], [10]]:
        assert all(np.array(benchmark(phases, 4200, nodes)) <= np.array(RESPONSES) * US)


@pytest.mark.parametrize("message", range(11))
def test_the_critical_instant_attains_each_response_time(message):
    """The longest frame of lower priority starts a nanosecond before all the others are ready."""
    blocker = max(range(message + 1, 12), key=BYTES.__getitem__)
    assert benchmark([0 if i == blocker else 1e-6 for i in range(12)], 1)[message] == RESPONSES[message] * US - 1


@pytest.mark.parametrize(
    ("keys", "bits", "on_air"),
    [
        ({}, 1, 62),
        ({}, 64, 132),
        ({}, 65, 132 + 62),
        ({}, 128, 264),
        ({"header_bits": 8}, 8, 72),
        ({"extended": True}, 64, 157),
    ],
)
def test_frames_have_their_stuffed_lengths(keys, bits, on_air):
    rig = Rig(CAN | keys, {"a": {"bits": bits}}).send("a", 0).run()
    assert rig.received[0].ended == 4 * US * (on_air + 3 * (bits > 64))
    assert rig.summary()["channel_bitrate"] == on_air / 10


@pytest.mark.parametrize("node", ["a", "b"])
def test_an_urgent_frame_goes_between_those_of_a_long_packet(node):
    sensors = {"a": {"bits": 128, "priority": 2}, "b": {"bits": 8, "priority": 1, "node": node}}
    rig = Rig(CAN, sensors).send("a", 0).send("b", 0.1).run()
    assert [p.ended / (4 * US) for p in rig.packets] == [135 + 65 + 132, 135 + 62]


def test_among_equal_priorities_the_scenarios_order_wins():
    rig = Rig(CAN, "abc").send("c", 0).send("b", 0.1).send("a", 0.2).run()
    assert [rig.names[p.source] for p in rig.received] == ["c", "a", "b"]
    assert rig.received[-1].ended < 2 * MS
