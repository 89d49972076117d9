from collections import Counter

import numpy as np
import pandas as pd
import pytest

from cosim.engine.record import Trace
from cosim.engine.run import Replication, run
from tests.network.rig import document, layout_of, links

POLLING = {"kind": "polling", "bitrate": 8000}  # 1 ms a poll, 4 ms an answer
FAST = {"period": "1 ms"}


def polled(channel, sensors, **tables):
    """The summary, and the delivered packets as sensor, millisecond sampled and millisecond received."""
    record = run(layout_of(document(POLLING | channel, sensors, **{"duration": 1} | tables)).setup, 0, trace=Trace())
    packets = pd.DataFrame(record.traces["packets"]).query("fate == 'delivered'").sort_values("ended_at")
    times = (packets[["sampled_at", "ended_at"]] * 1000).round(6)
    return record.summary, list(zip(packets.sensor, times.sampled_at, times.ended_at, strict=True))


def shares(packets):
    return {name: count / len(packets) for name, count in Counter(name for name, _, _ in packets).items()}


@pytest.mark.parametrize("order", ["round_robin", "oldest"])
def test_each_sensor_answers_in_turn_with_its_newest_sample(order):
    summary, packets = polled({"order": order}, {"a": FAST, "b": FAST, "c": {"period": "2 ms"}})
    assert packets[:4] == [("a", 1, 5), ("b", 6, 10), ("c", 10, 15), ("a", 16, 20)]
    assert (summary["utilization"], summary["channel_bitrate"], summary["packets_dropped"]) == (1, 8000, 0)


def test_an_empty_answer_takes_its_header_and_an_idle_channel_nothing():
    summary, packets = polled({"header_bits": 8}, {"a": {"phase": "500 ms"}, "b": {}})
    assert packets == [("b", 0, 2 + 1 + 2 + 5), ("a", 500, 507)]
    assert summary["channel_bitrate"] == 3 * 16 + 8 + 2 * 40


def test_the_sink_waits_out_the_round_trip_on_every_hop():
    _, packets = polled({"delay": "2 ms"}, {"a": FAST}, network=links("ar", "rs"))
    assert packets[:2] == [("a", 3, 18), ("a", 21, 36)]


def test_a_sensor_that_is_off_is_never_asked():
    _, packets = polled({}, {"off": {"trigger": {"kind": "pattern", "send": [0]}}, "a": FAST})
    assert packets[:2] == [("a", 1, 5), ("a", 6, 10)]


@pytest.mark.parametrize("order", ["round_robin", "oldest", "covariance"])
def test_competing_traffic_gets_its_turn(order):
    summary, packets = polled({"order": order}, {"a": FAST}, traffic={"t": {"period": "1 ms"}})
    assert (len(packets), summary["channel_bitrate"]) == (100, 4000)


@pytest.mark.parametrize("order", ["oldest", "covariance"])
@pytest.mark.parametrize(
    "fault",
    [
        {"outages": [{"node": "b"}]},
        {"network": links("as", ("bs", {"loss": 1}))},
        {"sensors": {"trigger": {"kind": "send_on_delta", "delta": 1e9}}},
    ],
    ids=["dead", "cut off", "silent"],
)
def test_a_sensor_that_never_answers_takes_few_polls(order, fault):
    tables = dict(fault)
    sensors = {"a": FAST, "b": FAST | {"R": 1e-3} | tables.pop("sensors", {})}
    _, packets = polled({"order": order}, sensors, **tables)
    assert len(packets) > 190  # of the 200 that the channel holds


def test_a_sensor_that_comes_back_is_soon_asked_again():
    _, packets = polled({"order": "oldest"}, {"a": FAST, "b": FAST}, outages=[{"node": "b", "end": "500 ms"}])
    assert 500 < next(received for name, _, received in packets if name == "b") <= 500 + 10 * 5


def test_asking_the_oldest_makes_up_for_a_lossy_link():
    network = links("as", ("bs", {"loss": 0.3}))
    got = {
        order: shares(polled({"order": order}, {"a": FAST, "b": FAST}, network=network, duration=10)[1])["b"]
        for order in ("round_robin", "oldest")
    }
    assert got["round_robin"] == pytest.approx(0.49 / 1.49, abs=0.025)  # Both the poll and the answer must cross.
    assert got["oldest"] > got["round_robin"] + 0.05


def test_the_covariance_rule_agrees_with_a_plain_greedy_filter():
    """Two random walks, with a tick for each exchange. A sample cuts a variance P by P^2 / (P + R)."""
    Q, R, step = np.array([40.0, 1.0]), 0.05, 0.005
    sensors = {"a": {"C": [[1, 0]]}, "b": {"C": [[0, 1]]}}
    sensors = {name: keys | {"R": R, "period": "5 ms"} for name, keys in sensors.items()}
    tables = {"plant": {"A": np.zeros((2, 2)).tolist(), "Q": Q.tolist(), "P0": [2, 1]}, "step": "5 ms", "duration": 2}
    _, packets = polled({"order": "covariance"}, sensors, **tables)
    P, expected = np.array([2.0, 1.0]), []
    for _ in packets:
        best = int(np.argmax(P**2 / (P + R)))
        P[best] -= P[best] ** 2 / (P[best] + R)
        P += Q * step
        expected.append("ab"[best])
    assert [name for name, _, _ in packets] == expected
    assert 0 < expected.count("b") < expected.count("a") / 2


@pytest.mark.parametrize("order", ["round_robin", "oldest"])
@pytest.mark.parametrize("fault", [{"outages": [{"link": ["a", "s"]}]}, {"network": links(("as", {"loss": 1}), "bs")}])
def test_a_fast_channel_does_not_poll_a_broken_link_without_end(order, fault):
    tables = {"network": links("as", "bs"), "duration": 10} | fault
    summary, packets = polled({"bitrate": "1 Gbit/s", "order": order}, "ab", **tables)
    assert [(name, round(received)) for name, _, received in packets] == [("b", 1000 * k) for k in range(10)]
    assert summary["channel_bitrate"] < 1000


def test_a_quiet_channel_costs_no_events():
    def events(duration):
        scenario = document(POLLING, {"a": {"period": 1000, "count": 3}}, duration=duration, step=1)
        replication = Replication(layout_of(scenario).setup, 0, None)
        replication.run(block=1000)
        return next(replication.clock._eid)

    assert events(900) == events(9) < 50


@pytest.mark.parametrize("scale", [0.3, 1, 1.7, 7, 11, 130])
def test_rounding_does_not_choose_between_sensors_that_are_worth_the_same(scale):
    """A rod's two ends mirror each other, so whatever the units the first sensor is asked first, then each in turn."""
    A = 3 * (np.eye(5, k=1) + np.eye(5, k=-1) - 2 * np.eye(5))
    ends = {name: FAST | {"C": np.eye(5)[[i]], "R": 0.01 * scale} for name, i in (("a", 0), ("b", 4))}
    late = {"phase": "200 ms", "period": "250 ms"}
    sensors = {name: sensor | late for name, sensor in ends.items()}
    _, packets = polled({"order": "covariance"}, sensors, plant={"A": A, "Q": scale, "P0": scale})
    assert "".join(name for name, _, _ in packets) == "ab" * 4


def uneven(order, deliveries, seconds=25, replications=1, **tables):
    """The mean age in polls, where a poll and its answer take a step, and only answers are lost."""
    names = "abcdefgh"[: len(deliveries)]
    up = [((name, "s"), {"directed": True, "delivery": each}) for name, each in zip(names, deliveries, strict=True)]
    down = [(("s", name), {"directed": True}) for name in names]
    sensors = {name: {"C": np.eye(len(names))[[i]], "R": 1e-9, "period": "5 ms"} for i, name in enumerate(names)}
    plant = {"A": np.zeros((len(names),) * 2), "Q": [200] * len(names), "P0": [1] * len(names)}
    tables |= {"plant": plant, "network": links(*up, *down), "step": "5 ms", "duration": seconds}
    setup = layout_of(document(POLLING | {"order": order}, sensors, **tables)).setup
    return np.array([run(setup, k).tables["sensors"]["mean_age"] for k in range(replications)]) / 0.005


@pytest.mark.parametrize("order", ["oldest", "covariance"])
def test_a_poor_link_is_not_taken_for_a_dead_one(order):
    """Each is asked until it answers, so a cycle L is a sum of geometric times. Ages average 1 + E[L^2] / 2 E[L]."""
    p = np.array([0.9, 0.7, 0.5, 0.3])
    mean, variance = sum(1 / p), sum((1 - p) / p**2)
    assert uneven(order, p).mean() == pytest.approx(1 + (variance + mean**2) / (2 * mean), abs=0.35)


def test_a_very_poor_link_neither_starves_nor_holds_the_others_up():
    ages = uneven("oldest", [1, 1, 1, 0.002], seconds=50)[0]
    assert ages[:3].max() < 2 * (1 + 4 / 2)  # twice that of taking turns
    assert ages[3] < 2 * 4 / 0.002


def test_a_dead_node_on_a_poor_link_takes_few_polls():
    ages = uneven("oldest", [1, 1, 1, 0.2], seconds=10, outages=[{"node": "d"}])[0]
    assert ages[:3].max() < 1 + 4 / 2  # that of taking turns
