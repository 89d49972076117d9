import math

import pytest

from tests.network.rig import MS, Rig, document, layout_of, links

ALOHA = {"kind": "aloha", "bitrate": 8000, "slot": "10 ms"}


@pytest.mark.parametrize(("nodes", "p"), [(10, 0.1), (4, 0.5), (2, 0.1)])
def test_saturated_nodes_deliver_the_textbook_share_of_slots(nodes, p):
    slots, names = 5000, "abcdefghij"[:nodes]
    rig = Rig(ALOHA | {"probability": p}, names, duration=slots / 100)
    for name in names:
        rig.send(name, *[0] * 1000)
    share = nodes * p * (1 - p) ** (nodes - 1)
    assert len(rig.run().received) == pytest.approx(slots * share, abs=4 * math.sqrt(slots * share * (1 - share)))


def test_a_lone_node_takes_each_next_slot():
    assert Rig(ALOHA).send("a", 0, 1, 35).run().arrivals() == [4, 14, 44]


def test_packets_that_collide_stay_queued():
    rig = Rig(ALOHA | {"probability": 1}, "ab").send("a", 0).send("b", 0).run(95)
    assert [fate for _, fate, _ in rig.fates()] == ["in_flight"] * 2
    assert (rig.network.media["net"].collisions, rig.network.media["net"].queue_length()) == (20, 2)


def test_only_senders_heard_at_the_receiver_collide():
    rig = Rig(ALOHA | {"probability": 1}, "ac", network=links("ab", "bs", "cs")).send("a", 0).send("c", 0).run()
    assert rig.arrivals() == [14, 4]


def test_the_defaults_and_the_load_at_which_nodes_saturate():
    """Two nodes at p = 1/2 get a quarter of the slots each."""
    layout = layout_of(document({"kind": "aloha", "bitrate": 8000}, {"a": {"period": "8 ms", "count": 2}}))
    channel = layout.channel("net")
    assert (channel.slot_length(layout, "net"), channel.chance(layout, "net")) == (4 * MS, 0.5)
    assert layout.offered_loads() == pytest.approx({"net": 2})
