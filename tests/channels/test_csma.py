import numpy as np
import pytest

from tests.network.rig import US, Rig, links, within_four_errors

CSMA = {"kind": "csma"}
AT_ONCE = CSMA | {"min_exponent": 0, "max_exponent": 0}


def cycle(frame_bytes, *, listening=128 + 192, answer=192 + 352, gap=640):
    """The mean microseconds from frame to frame of one saturated sender."""
    return 3.5 * 320 + listening + 32 * (6 + frame_bytes) + answer + gap


def test_the_timing_gives_the_published_efficiency():
    """Latré et al. (2006) leave out addresses, acknowledgement, assessment and turnaround."""
    assert 122 * 32 / cycle(127, listening=0, answer=0) == pytest.approx(0.649, abs=5e-4)


@pytest.mark.parametrize(
    ("keys", "payload", "expected"),
    [
        ({"acknowledge": False, "address_bits": 0}, 122, cycle(127, answer=0)),
        ({}, 116, cycle(127)),
        ({}, 7, cycle(18, gap=192)),
        ({}, 8, cycle(19)),
    ],
)
def test_one_saturated_sender_has_the_throughput_of_its_timing(keys, payload, expected):
    rig = Rig(CSMA | keys | {"buffer": 3000}, {"a": {"bits": 8 * payload}}, duration=30).send("a", *[0] * 3000).run()
    gaps = np.diff([packet.ended for packet in rig.received]) / US
    assert set(gaps) == {expected + 320 * (periods - 3.5) for periods in range(8)}
    assert within_four_errors(gaps, expected)


def test_a_frame_follows_the_assessment_and_the_turnaround():
    rig = Rig(AT_ONCE).send("a", 0).run()
    assert (rig.received[0].started, rig.received[0].ended) == (320 * US, (320 + 21 * 32) * US)
    assert rig.summary()["channel_bitrate"] == (21 + 11) * 8 / 10


def test_a_sender_gives_up_after_four_unanswered_attempts():
    rig = Rig(AT_ONCE | {"loss": 1}).send("a", 0).run()
    assert rig.fates() == [("a", "lost", 4 * (320 + 672 + 864) / 1000)]


def test_a_sender_gives_up_after_five_busy_assessments():
    rig = Rig(AT_ONCE, {"a": {"bits": 800}, "b": {}}).send("a", 0).send("b", 1).run()
    assert rig.fates()[1] == ("b", "dropped", (1000 + 5 * 128) / 1000)


def test_a_lost_acknowledgement_costs_retries_but_delivers_once():
    network = links(("as", {"directed": True}), ("sa", {"directed": True, "loss": 1}))
    rig = Rig(CSMA, network=network).send("a", 0).run()
    assert rig.received == rig.packets
    assert (rig.fates()[0][1], rig.table("nodes")["attempts"]["a"]) == ("delivered", 4)


@pytest.mark.parametrize(("network", "delivered"), [(links("as", "bs"), 0), (links("as", "bs", "ab"), 2), ({}, 2)])
def test_hidden_terminals_collide_and_neighbours_defer(network, delivered):
    channel = AT_ONCE | {"acknowledge": False, "max_backoffs": 20}
    rig = Rig(channel, "ab", network=network).send("a", 0).send("b", 0.4).run()
    assert (len(rig.received), rig.table("channels")["collisions"]["net"]) == (delivered, 2 - delivered)


@pytest.mark.parametrize(("hidden", "share"), [(False, 8 / 64), (True, 34 / 64)])
def test_two_senders_collide_as_often_as_their_backoffs_say(hidden, share):
    """Neighbours collide on equal backoffs. Hidden frames of 672 us do so on any within two periods of 320 us."""
    rounds = 1000
    rig = Rig(CSMA | {"acknowledge": False}, "ab", network=links("as", "bs", *([] if hidden else ["ab"])), duration=50)
    rig.send("a", *range(0, 50 * rounds, 50)).send("b", *range(0, 50 * rounds, 50)).run()
    collided = rig.table("channels")["collisions"]["net"] / 2
    assert collided == pytest.approx(rounds * share, abs=4 * np.sqrt(rounds * share * (1 - share)))


def test_a_relay_acknowledges_before_it_forwards():
    rig = Rig(AT_ONCE, network=links("ar", "rs")).send("a", 0).run()
    assert rig.received[0].ended == (2 * (320 + 672) + 192 + 352) * US


def test_the_gap_between_frames_is_that_of_the_link_just_used():
    def arrivals(onward):
        links = [{"from": "a", "to": "b", "channel": "x"}, {"from": "b", "to": "s", "channel": "y"}]
        tables = {"channels": {"x": {"kind": "csma"}, "y": onward}, "network": {"links": links, "sink": "s"}}
        return Rig(None, {"a": {}}, duration=1, **tables).send("a", 0, 0, 0).run().arrivals()

    assert arrivals({"kind": "ideal"}) == pytest.approx(arrivals({"kind": "queue", "bitrate": 1e9}), abs=1e-3)
    assert None not in arrivals({"kind": "ideal"})


@pytest.mark.parametrize(
    ("metres", "starts", "delivered"),
    [
        ({"a": 1, "b": 2}, (0, 0.1), "a"),
        ({"a": 1, "b": 2}, (0, 0), "a"),
        ({"a": 2, "b": 1}, (0, 0), "b"),
        ({"a": 2, "b": 1}, (0, 0.1), ""),  # The receiver keeps to the weak frame, which is drowned.
        ({"a": 9, "b": 3, "c": 1}, (0, 0.6, 0.7), "c"),  # It is free again once that has ended.
    ],
)
def test_with_capture_a_receiver_decodes_a_strong_frame_that_it_was_free_for(metres, starts, delivered):
    positions = {name: [distance, 0] for name, distance in metres.items()} | {"s": [0, 0]}
    network = links(*(name + "s" for name in metres), positions=positions)
    rig = Rig(AT_ONCE | {"acknowledge": False, "capture": True}, "".join(metres), network=network)
    for name, start in zip(metres, starts, strict=True):
        rig.send(name, start)
    assert "".join(rig.names[packet.source] for packet in rig.run().received) == delivered


def test_equal_frames_that_start_together_are_captured_by_turns():
    """At 0 dB the standard's formula gives a bit error rate of 1.6e-4, and a frame has 1064 bits."""
    rig = Rig(AT_ONCE | {"acknowledge": False, "capture": True}, {name: {"bits": 928} for name in "ab"})
    sources = [p.source for p in rig.send("a", *range(0, 10_000, 10)).send("b", *range(0, 10_000, 10)).run().received]
    assert np.bincount(sources) == pytest.approx([500 * (1 - 1.6e-4) ** 1064] * 2, abs=4 * np.sqrt(1000 * 0.42 * 0.58))


@pytest.mark.parametrize(("rate", "delivery"), [(10, 0.990), (20, 0.832)])
def test_with_capture_twenty_senders_deliver_as_in_ns3(rate, delivery):
    names, random = {f"n{i}": {"bits": 160} for i in range(20)}, np.random.default_rng(0)
    rig = Rig(CSMA | {"capture": True}, names, duration=21)
    for name in names:
        rig.send(name, *np.sort(random.uniform(0, 20_000, 20 * rate)))
    assert len(rig.run().received) / len(rig.packets) == pytest.approx(delivery, abs=0.03)
