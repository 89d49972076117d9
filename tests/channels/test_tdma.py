import itertools

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.network.rig import MS, Rig, document, layout_of, links
from tests.scenarios import figures, walk

TDMA = {"kind": "tdma", "bitrate": 8000, "slot": "10 ms"}  # 4 ms a packet


def schedule_of(*arguments, **tables):
    layout = layout_of(document(*arguments, **tables))
    return layout.channel("net").schedule(layout, "net")


def test_ready_packets_go_back_to_back_while_they_fit():
    assert Rig(TDMA, "ab").send("b", 0, 1, 10).run().arrivals() == [14, 18, 34]


@pytest.mark.parametrize("discipline", ["fifo", "lifo", "priority"])
def test_a_packet_that_misses_the_start_waits_a_frame(discipline):
    assert Rig(TDMA | {"discipline": discipline}, "ab").send("a", 0, 1e-6).run().arrivals() == [4, 24]


def test_the_guard_takes_room_from_the_slot():
    assert Rig(TDMA | {"guard": "2 ms"}).send("a", 0, 0).run().arrivals() == [4, 8]
    assert Rig(TDMA | {"guard": "2.1 ms"}).send("a", 0, 0).run().arrivals() == [4, 14]


def test_a_listed_frame_may_idle_and_repeat_owners():
    rig = Rig(TDMA | {"slots": ["", "a", "b", "a"]}, "ab")
    assert rig.send("a", 0, 15, 35).run().arrivals() == [14, 34, 54]


def test_the_buffer_is_each_nodes_own():
    rig = Rig(TDMA | {"buffer": 1}, "ab").send("a", 1, 2).send("b", 3).run()
    assert rig.arrivals() == [24, None, 14]


def test_a_retry_uses_the_rest_of_the_slot_and_then_the_next():
    assert Rig(TDMA | {"loss": 1, "retries": 2}, "ab").send("a", 0).run().fates() == [("a", "lost", 24)]


def test_the_default_frame_has_sensors_then_traffic_then_relays():
    sensors = {"b": {}, "off": {"node": "o", "trigger": {"kind": "pattern", "send": [0]}}, "a": {}}
    network = links("ar", "br", "rs", "ts", "os")
    schedule = schedule_of(
        {"kind": "tdma", "bitrate": 8000, "guard": "1 ms"}, sensors, network=network, traffic={"t": {"rate": 1}}
    )
    assert (schedule.owners, schedule.slot) == ((("b",), ("a",), ("t",), ("r",)), 5 * MS)


def test_the_offered_load_is_the_worst_nodes():
    """Two packets fit in a slot and a frame takes 20 ms, so each node can send a hundred a second."""
    layout = layout_of(document(TDMA, {"a": {"period": "40 ms"}, "b": {"period": "20 ms"}}))
    assert layout.offered_loads() == pytest.approx({"net": 0.5})


def test_built_slots_follow_the_route_and_grow_with_what_is_forwarded():
    network = links("ab", "bc", "cs")
    channel = TDMA | {"slot": "4 ms", "slots": "auto"}
    assert schedule_of(channel, "cba", network=network).owners == tuple((node,) for node in "abbccc")
    assert Rig(channel, "abc", network=network).send("a", 0).send("b", 0).send("c", 0).run().arrivals() == [24, 20, 16]


@pytest.mark.parametrize(("pairs", "frame"), [(("as", "bs"), "ab"), (("ab", "bs"), "abb")])
def test_a_longer_packet_earns_no_more_slots_than_it_fills(pairs, frame):
    sensors = {"a": {"bits": 8}, "b": {"bits": 32}}
    schedule = schedule_of(TDMA | {"slot": "4 ms", "slots": "auto"}, sensors, network=links(*pairs))
    assert sorted(schedule.owners) == [(node,) for node in frame]


def test_nodes_out_of_each_others_way_share_a_slot():
    schedule = schedule_of(TDMA | {"slots": "auto"}, "ac", network=links("ab", "bs", "cd", "ds"))
    assert sorted(schedule.owners[0]) == ["a", "c"]
    assert sorted(schedule.owners[1:]) == [("b",), ("d",)]


def test_slots_for_the_way_out_follow_those_for_the_way_in():
    sensors, network = {"a": {}, "s": {}}, links("ab", "bs")
    rig = Rig(TDMA | {"slot": "4 ms", "slots": "auto"}, sensors, {"s": "a"}, network=network)
    assert rig.network.media["net"].schedule.owners == (("a",), ("b",), ("s",), ("b",))
    assert rig.send("a", 0).send("s", 8).run().arrivals() == [8, 16]


def test_a_long_line_reuses_every_third_slot_and_packets_never_wait():
    channel, network = TDMA | {"slot": "4 ms", "slots": "auto"}, links("ab", "bc", "cd", "de", "ef", "fg", "gs")
    assert schedule_of(channel, network=network).owners == (("a", "d", "g"), ("b", "e"), ("c", "f"))
    assert Rig(channel, network=network).send("a", 0, 12).run().arrivals() == [28, 40]


@settings(max_examples=60)
@given(st.integers(3, 14), st.integers(0, 10**6), st.floats(0, 0.4), st.booleans())
def test_no_two_transmissions_ever_conflict(size, seed, density, rerouted):
    graph = nx.compose(nx.random_labeled_tree(size, seed=seed), nx.gnp_random_graph(size, density, seed=seed))
    graph = nx.relabel_nodes(graph, str)
    rig = Rig(
        TDMA | {"slots": "auto", "shared": True},
        {node: {"period": 1 + int(node) % 2} for node in graph if node != "0"},
        {str(node): str(seed * node // 7 % size) for node in range(1, size, 2) if seed % 3},
        network=links(*((edge, {}) for edge in graph.edges), sink="0", reroute=True),
        outages=[{"node": "1", "start": "50 ms"}] if rerouted else [],
    )
    medium, sent = rig.network.media["net"], []
    transmit = medium.transmit

    def watched(packet, airtime):
        sent.append((rig.clock.now, rig.clock.now + airtime, packet.port.link.source, packet.port.link.target))
        return transmit(packet, airtime)

    medium.transmit = watched
    for name in rig.names:
        rig.send(name, 0, 0, 60, 60)
    rig.run()
    assert rerouted or len(rig.received) == len(rig.packets)
    for first, second in itertools.permutations(sent, 2):
        if first[0] < second[1] and second[0] < first[1]:
            assert second[2] not in (first[3], *graph[first[3]])


def test_a_round_slot_keeps_pace_with_a_step_that_was_rounded():
    line = {"kind": "tdma", "bitrate": 32_000, "slot": "50 ms"}
    summary = figures(walk(line, sensor={"period": "20 Hz"}, step="60 Hz")).iloc[0]
    assert summary.max_delay == pytest.approx(0.001, rel=1e-3)
