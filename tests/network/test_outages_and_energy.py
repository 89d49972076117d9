import math

import pytest

import cosim
from cosim.engine.run import run
from cosim.network.acknowledgements import acknowledger
from tests.network.rig import Rig, document, layout_of, links

QUEUE = {"kind": "queue", "bitrate": 8000}  # 4 ms a packet
DIAMOND = ("ab", "bs", "ac", "cd", "ds")


def test_a_link_that_is_down_loses_every_attempt_that_it_touches():
    rig = Rig(QUEUE, network=links("as"), outages=[{"link": ["s", "a"], "start": "12 ms", "end": "32 ms"}])
    assert rig.send("a", 0, 10, 20, 30, 40).run().arrivals() == [4, None, None, None, 44]
    rig = Rig(QUEUE, network=links("as"), outages=[{"link": ["a", "s"], "start": "1 ms", "end": "2 ms"}])
    assert rig.send("a", 0, 0).run().fates() == [("a", "lost", 4), ("a", "delivered", 8)]


@pytest.mark.parametrize("discipline", ["fifo", "priority"])
def test_a_node_that_is_down_drops_what_it_holds_and_stays_quiet(discipline):
    channel = QUEUE | {"retries": 5, "discipline": discipline}
    rig = Rig(channel, "ab", outages=[{"node": "a", "start": "2 ms", "end": "20 ms"}])
    rig.send("a", 0, 1, 10, 20).send("b", 1.5).run()
    assert [fate[1:] for fate in rig.fates()] == [
        ("lost", 4),
        ("dropped", 2),
        ("delivered", 8),
        ("dropped", 10),
        ("delivered", 24),
    ]
    nodes = rig.table("nodes")
    assert (nodes["packets_dropped"]["a"], nodes["downtime"]["a"], nodes["downtime"]["b"]) == (2, 0.018, 0)


def test_overlapping_outages_of_the_sink_end_with_the_last():
    outages = [{"node": "s", "start": "5 ms", "end": "20 ms"}, {"node": "s", "start": "10 ms", "end": "30 ms"}]
    rig = Rig({"kind": "ideal", "delay": "3 ms"}, network=links("as"), outages=outages).send("a", 0, 3, 25, 30).run()
    assert [fate[1:] for fate in rig.fates()] == [("delivered", 3), ("dropped", 6), ("lost", 25), ("delivered", 33)]


@pytest.mark.parametrize("kind", ["queue", "tdma", "aloha", "can", "csma", "polling"])
@pytest.mark.parametrize("reroute", [False, True])
def test_routes_go_round_an_outage_only_if_asked_and_then_return(kind, reroute):
    outages = [{"node": "b", "start": 1, "end": 2}]
    rig = Rig({"kind": kind, "bitrate": 250_000}, network=links(*DIAMOND, reroute=reroute), outages=outages)
    rig.send("a", 500, 1500, 2500).run()
    kept = kind == "polling" and not reroute  # No poll reaches the node, so its packet waits out the outage.
    assert [time and int(time // 1000) for time in rig.arrivals()] == [0, 1 if reroute else 2 if kept else None, 2]
    assert [rig.table("nodes")["attempts"][node] for node in "bd"] == [2 + kept, reroute]


def test_waiting_packets_move_to_the_new_route():
    outages = [{"link": ["a", "b"], "start": "2 ms"}]
    rig = Rig(QUEUE | {"shared": False}, network=links(*DIAMOND, reroute=True), outages=outages).send("a", 0, 1).run()
    assert rig.fates() == [("a", "lost", 4), ("a", "delivered", 14)]


def test_a_polled_sensor_is_still_heard_when_its_route_moves_to_another_channel():
    network = links(("as", {"channel": "net"}), "ar", "rs", channel="spare", reroute=True)
    channels = {"net": {"kind": "polling", "bitrate": 8000}, "spare": QUEUE}
    scenario = document(None, network=network, channels=channels, outages=[{"link": ["a", "s"], "start": 4.5}])
    assert run(layout_of(scenario).setup, 0).summary["packets_delivered"] == 10


def test_acknowledgements_do_not_cross_an_outage():
    rig = Rig(
        {"kind": "ideal", "delay": "3 ms"}, network=links("ar", "rs"), outages=[{"link": ["a", "r"], "start": "14 ms"}]
    )
    heard = []
    flow = rig.layout.flows[0]
    rig.network.listen(flow, acknowledger(rig.network, flow, heard.append))
    assert rig.send("a", 0, 10).run().arrivals() == [6, 16]
    assert heard == rig.packets[:1]


POWER = {"transmit": "3 W", "receive": "2 W", "idle": "0.1 W"}


def test_energy_is_power_times_the_time_in_each_state_after_the_warm_up():
    rig = Rig(QUEUE, network=links("ar", "rs"), energy=POWER, warmup=1, outages=[{"node": "a", "start": 8}])
    rig.send("a", 0, 998, 2000).run()
    expected = {
        "a": 3 * 0.006 + 0.1 * (7 - 0.006),
        "r": 3 * 0.008 + 2 * 0.006 + 0.1 * (9 - 0.014),
        "s": 2 * 0.008 + 0.1 * (9 - 0.008),
    }
    assert rig.table("nodes")["energy"] == pytest.approx(expected)
    assert rig.summary()["energy"] == pytest.approx(sum(expected.values()))
    assert "first_death" not in rig.summary()
    assert "energy" not in Rig(QUEUE).run().summary()


def test_a_radio_pays_for_listening_and_for_acknowledgements():
    rig = Rig({"kind": "csma"}, network=links("as"), energy=POWER | {"idle": 0}).send("a", 0).run()
    expected = {"a": 3 * 672e-6 + 2 * (128e-6 + 352e-6), "s": 2 * 672e-6 + 3 * 352e-6}
    assert rig.table("nodes")["energy"] == pytest.approx(expected)


def test_an_idle_battery_lasts_its_energy_over_the_power():
    rig = Rig(QUEUE, "ab", energy={"idle": "0.1 W", "battery": "0.25 J", "mains": ["b"]}).send("a", 2000, 3000).run()
    assert rig.summary()["first_death"] == 2.5
    assert [fate for _, fate, _ in rig.fates()] == ["delivered", "dropped"]
    nodes = rig.table("nodes")
    assert (nodes["energy"]["a"], nodes["battery_left"]["a"], nodes["downtime"]["a"]) == (0.25, 0, 7.5)
    assert math.isnan(nodes["died_at"]["b"])


def test_a_relay_dies_in_mid_frame_and_watching_it_costs_few_events():
    """Each packet costs the relay 20 mJ: 8 to receive it and 12 to send it on."""
    energy = POWER | {"idle": 0, "battery": 500 * 0.020 + 0.008 + 0.003}
    rig = Rig(QUEUE, network=links("ar", "rs"), energy=energy).send("a", *range(0, 6000, 10)).run()
    assert rig.summary()["first_death"] == pytest.approx(5.005, abs=1e-8)
    assert len(rig.received) == 500
    assert rig.clock.events < 600 * 3


def test_the_summary_has_energy_and_the_first_death():
    scenario = document(QUEUE, energy={"idle": "1 mW", "battery": "4 mJ"})
    summary = cosim.simulate(scenario).summary
    assert (summary["energy"], summary["first_death"]) == pytest.approx((0.014, 4))
