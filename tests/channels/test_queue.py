import numpy as np
import pytest

from tests.network.rig import MS, Rig, document, layout_of, links, within_four_errors

QUEUE = {"kind": "queue", "bitrate": 8000}  # 4 ms a packet


@pytest.mark.parametrize(
    ("discipline", "arrivals"),
    [("fifo", [4, 8, 12, 16]), ("lifo", [4, 16, 12, 8]), ("priority", [4, 16, 8, 12])],
)
def test_the_discipline_orders_the_waiting_packets(discipline, arrivals):
    sensors = {"a": {"priority": 9}, "b": {"priority": 2}, "c": {"priority": 1}, "d": {"priority": 1}}
    rig = Rig(QUEUE | {"discipline": discipline}, sensors)
    assert rig.send("a", 0).send("b", 1).send("c", 2).send("d", 3).run().arrivals() == arrivals


@pytest.mark.parametrize(("first", "arrivals"), [(0, [4, 12, 8]), (4, [8, 16, 12])])
def test_the_channel_chooses_after_every_hand_over_of_that_instant(first, arrivals):
    rig = Rig(QUEUE | {"discipline": "priority"}, {"a": {"priority": 5}, "b": {"priority": 1}})
    assert rig.send("a", first, first + 1).send("b", first + 4).run().arrivals() == arrivals
    rig = Rig(QUEUE | {"discipline": "priority"}, {"a": {"priority": 5}, "b": {"priority": 1}})
    assert rig.send("a", first).send("b", first).run().arrivals() == [first + 8, first + 4]


@pytest.mark.parametrize("discipline", ["fifo", "lifo", "priority", "freshest"])
def test_an_idle_queue_has_room_for_one_more(discipline):
    rig = Rig(QUEUE | {"discipline": discipline, "buffer": 1}, "abcd")
    rig.send("a", 0).send("b", 0).send("c", 0).send("d", 1).run()
    assert [fate for _, fate, _ in rig.fates()] == ["delivered", "delivered", "dropped", "dropped"]


def test_a_fresher_packet_takes_its_sensors_place_even_in_a_full_buffer():
    rig = Rig(QUEUE | {"discipline": "freshest", "buffer": 2}, "ab").send("a", 0, 1, 3).send("b", 2).run()
    assert rig.fates() == [("a", "delivered", 4), ("a", "dropped", 3), ("b", "delivered", 12), ("a", "delivered", 8)]


def test_a_fresher_packet_replaces_none_at_another_node():
    rig = Rig(QUEUE | {"discipline": "freshest"}, "ab", network=links("ar", "rs", "bs"))
    assert rig.send("a", 0, 5).send("b", 1).run().arrivals() == [12, 8, 20]


def test_preemption_cuts_the_airtime_and_the_bits_short():
    rig = Rig(QUEUE | {"discipline": "preemptive"}, "ab", energy={"transmit": 1}).send("a", 0, 3).send("b", 1).run()
    assert rig.fates() == [("a", "dropped", 3), ("b", "delivered", 11), ("a", "delivered", 7)]
    assert rig.summary() == pytest.approx({"utilization": 0.011 / 10, "channel_bitrate": 88 / 10, "energy": 0.011})


def test_a_packet_is_dropped_when_its_lifetime_ends_and_frees_its_room():
    rig = Rig(QUEUE | {"lifetime": "4 ms", "buffer": 2}, "abcde")
    rig.send("a", 0).send("b", 0).send("c", 0).send("d", 5).send("e", 6).run()
    assert [fate[1:] for fate in rig.fates()] == [
        ("delivered", 4),
        ("delivered", 8),
        ("dropped", 4),
        ("delivered", 12),
        ("dropped", 10),
    ]


def test_the_lifetime_runs_across_hops_and_ends_retries():
    rig = Rig(QUEUE | {"lifetime": "7 ms"}, network=links("ab", "bc", "cs")).send("a", 0).run()
    assert rig.fates() == [("a", "dropped", 8)]
    rig = Rig(QUEUE | {"lifetime": "9 ms", "loss": 1, "retries": 50}).send("a", 0).run()
    assert rig.fates() == [("a", "lost", 12)]


@pytest.mark.parametrize(
    "channel",
    [
        {"kind": "ideal"},
        QUEUE,
        QUEUE | {"discipline": "lifo"},
        *({"kind": kind, "bitrate": 250_000} for kind in ("tdma", "aloha", "can", "csma")),
    ],
    ids=lambda channel: channel["kind"],
)
def test_retries_deliver_all_but_the_loss_to_their_power(channel):
    count = 2000
    rig = Rig(channel | {"loss": 0.4, "retries": 2}, duration=100).send("a", *range(0, 50 * count, 50)).run()
    share = 1 - 0.4**3
    assert len(rig.received) == pytest.approx(count * share, abs=4 * np.sqrt(count * share * (1 - share)))


def test_the_priority_queue_has_cobhams_mean_waits():
    """W_k = R / ((1 - s_(k-1)) (1 - s_k)), with R the mean residual service and s_k the load of classes up to k."""
    loads, service = [0.2, 0.3, 0.2], 4
    traffic = {f"class{k}": {"load": load, "priority": k} for k, load in enumerate(loads)}
    rig = Rig(QUEUE | {"discipline": "priority"}, traffic=traffic, duration=300).run()
    residual, above = sum(loads) * service / 2, np.cumsum([0, *loads])
    for k in range(3):
        waits = [(p.started - p.handed) / MS for p in rig.received if p.source == -1 - k]
        assert within_four_errors(waits, residual / ((1 - above[k]) * (1 - above[k + 1])))


@pytest.mark.parametrize(
    "keys",
    [{"discipline": "lifo"}, {"discipline": "freshest"}, {"lifetime": 1}, {"retries": 1}, {"service": "exponential"}],
)
def test_only_the_plain_queue_vouches_for_order(keys):
    assert layout_of(document(QUEUE)).channel("net").order_guarantee() == 1000
    assert layout_of(document(QUEUE | keys)).channel("net").order_guarantee() is None
