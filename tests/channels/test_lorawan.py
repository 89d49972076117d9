import math

import numpy as np
import pytest

from cosim.control.timing import acting_delays
from cosim.engine.run import run
from cosim.errors import ScenarioError
from cosim.network.radio.lora import time_on_air
from tests.network.rig import MS, Rig, document, layout_of, links

LORA = {"kind": "lorawan", "frequencies": 1}
UP, DOWN, SLOW_DOWN = 51.456, 46.336, 1155.072  # ms: 17 bytes with a checksum and without, and the latter at SF12
DISTANCE = {"kind": "distance", "range": "1 km", "exponent": 2.5}


def two_gateways(channel=LORA, sensors="a", north=(), south=(), backbone=None, **tables):
    pairs = [(name + "n", dict(north)) for name in sensors] + [(name + "z", dict(south)) for name in sensors]
    network = links(*pairs, ("ns", {"channel": "wire"}), ("zy", {"channel": "wire"}), ("ys", {"channel": "wire"}))
    channels = {"net": channel | {"gateways": ["n", "z"]}, "wire": backbone or {"kind": "ideal", "delay": "1 ms"}}
    return Rig(None, sensors, network=network | {"channel": "net"}, channels=channels, **tables)


@pytest.mark.parametrize(("size", "factor", "ms"), [(13, 9, 164.864), (23, 7, 61.696), (23, 12, 1482.752)])
def test_the_time_on_air_is_semtechs(size, factor, ms):
    assert time_on_air(size, factor, 125e3, checksum=True) == round(ms * MS)


def test_twice_the_bandwidth_halves_the_time_and_ends_the_low_rate_option():
    rig = Rig(LORA | {"spreading_factor": 11, "bandwidth": "250 kHz"}).send("a", 0).run()
    assert rig.arrivals() == [pytest.approx((12.25 + 8 + 5 * math.ceil((136 - 44 + 44) / 44)) * 8.192)]


def test_a_device_rests_for_its_duty_cycle_and_then_sends_the_freshest():
    rig = Rig(LORA | {"discipline": "freshest"}).send("a", 0, 1, 2).run()
    assert rig.arrivals() == [UP, None, pytest.approx(101 * UP)]


@pytest.mark.parametrize(
    ("keys", "later", "delivered"),
    [
        ({"capture": False}, UP, 2),
        ({"capture": False}, UP - 0.001, 0),
        ({}, 0.75 * UP, 2),  # Equal frames have 6 dB more energy than an overlap of a quarter.
        ({}, 0.74 * UP, 0),
        ({"shared": False}, 0, 2),
    ],
)
def test_frames_that_overlap_collide(keys, later, delivered):
    rig = Rig(LORA | keys, "ab").send("a", 0).send("b", later).run()
    assert (len(rig.received), rig.table("channels")["collisions"]["net"]) == (delivered, 2 - delivered)


@pytest.mark.parametrize(("metres", "arrivals"), [(144, [None, None]), (145, [UP, None]), (4500, [UP, 92.672])])
def test_the_nearer_frame_is_captured_and_other_spreading_factors_pass(metres, arrivals):
    """6 dB is 1.444 times the distance, and a factor of 7 reaches 4.2 km."""
    network = links("as", "bs", positions={"s": [0, 0], "a": [100, 0], "b": [0, metres]})
    assert Rig(LORA, "ab", network=network).send("a", 0).send("b", 0).run().arrivals() == arrivals


@pytest.mark.parametrize(("capture", "vulnerable"), [(False, 2), (True, 1.5)])
def test_poisson_senders_deliver_as_unslotted_aloha_does(capture, vulnerable):
    names, random = {f"n{i}": {} for i in range(40)}, np.random.default_rng(0)
    rig = Rig(LORA | {"frequencies": 3, "duty_cycle": 1, "capture": capture}, names, duration=801)
    for name in names:
        rig.send(name, *np.sort(random.uniform(0, 800_000, 150)))
    expected = math.exp(-vulnerable * 39 * 150 / 800_000 * UP / 3)
    assert len(rig.run().received) / 6000 == pytest.approx(expected, abs=4 * math.sqrt(2 * 0.17 / 6000))


@pytest.mark.parametrize(("metres", "factor"), [(620, 7), (630, 8), (1500, 11), (9000, 12)])
def test_auto_takes_the_least_factor_that_loses_a_tenth_at_most(metres, factor):
    network = links("as", positions={"s": [0, 0], "a": [metres, 0]})
    link = layout_of(document(LORA | {"loss": DISTANCE}, network=network)).links["a", "s"]
    margin = 25 * math.log10(1000 / metres) + 2.5 * (factor - 7)
    assert (link.factor, link.mean_loss) == (factor, pytest.approx(math.erfc(margin / 4 / math.sqrt(2)) / 2))


def test_a_far_gateway_hears_the_factor_that_suits_the_near_one():
    network = links("as", "ag", "gs", positions={"s": [0, 0], "a": [100, 0], "g": [1100, 0]})
    layout = layout_of(document(LORA | {"loss": DISTANCE, "gateways": ["s", "g"]}, network=network))
    assert (layout.links["a", "g"].factor, layout.links["a", "g"].mean_loss) == (7, pytest.approx(0.5))


@pytest.mark.parametrize(
    ("keys", "arrival"),
    [
        ({}, UP + 1),
        ({"north": {"loss": 1}}, UP + 2),
        ({"outages": [{"node": "n"}]}, UP + 2),
        ({"outages": [{"link": ["n", "s"]}]}, UP + 2),
        ({"north": {"loss": 1}, "outages": [{"node": "z"}]}, None),
        ({"north": {"loss": 1}, "backbone": {"kind": "tdma", "bitrate": 32_000, "slot": "1 ms"}}, 54),
    ],
)
def test_any_gateway_passes_a_frame_on_once(keys, arrival):
    rig = two_gateways(**keys).send("a", 0).run()
    assert (rig.arrivals(), len(rig.received)) == ([arrival], arrival is not None)


@pytest.mark.parametrize("kind", ["tsch", "polling", "aloha", "can"])
def test_a_backhaul_makes_room_for_a_spare_gateway(kind):
    rig = two_gateways(north={"loss": 1}, backbone={"kind": kind, "bitrate": 250_000}).send("a", 0).run()
    assert rig.received == rig.packets


def test_a_spare_gateway_leads_to_any_destination():
    rig = two_gateways(north={"loss": 1}, to={"a": "n"}).send("a", 0).run()
    assert rig.arrivals() == [UP + 3]


def test_the_expected_delivery_counts_every_gateway_and_repeat():
    layout = two_gateways(LORA | {"retries": 1, "loss": 0.5}).layout
    assert (layout.delivery("a"), layout.exits["a"].attempts) == (1 - 0.5**4, 2)


def test_repeats_go_out_whether_or_not_the_frame_arrived():
    rig = Rig(LORA | {"retries": 2}, duration=20).send("a", 0).run()
    assert (rig.arrivals(), len(rig.received), rig.table("nodes")["attempts"]["a"]) == ([UP], 1, 3)


def commanding(channel=LORA, devices="a", **tables):
    """The sink sends `A` to `a`, and so on."""
    sensors = {name: {} for name in devices} | {name.upper(): {"node": "s"} for name in devices}
    network = links(*(name + "s" for name in devices))
    return Rig(channel, sensors, {name.upper(): name for name in devices}, network=network, duration=99, **tables)


@pytest.mark.parametrize(
    ("ready", "arrival"),
    [(0, 5000 + UP + 1000 + DOWN), (6500, 5000 + UP + 2000 + SLOW_DOWN), (7500, 20_000 + UP + 1000 + DOWN)],
)
def test_a_downlink_waits_for_a_window_after_an_uplink(ready, arrival):
    rig = commanding().send("a", 5000, 20_000).send("A", ready).run()
    assert [packet.ended / MS for packet in rig.packets if packet.source == 1] == [pytest.approx(arrival)]


def test_one_downlink_follows_each_uplink_that_was_heard():
    rig = commanding(outages=[{"link": ["a", "s"], "start": 9, "end": 11}]).send("A", 0, 0, 0)
    arrivals = rig.send("a", 1, 10_000, 20_000).run().arrivals()
    assert arrivals[:3] == [pytest.approx(1001 + UP + DOWN), pytest.approx(21_000 + UP + DOWN), None]
    assert rig.network.media["net"].queue_length() == 1


def test_a_gateway_keeps_to_its_duty_cycles_and_is_deaf_while_it_sends():
    rig = commanding(devices="abcd")
    for name, time in zip("abcd", (1, 200, 400, 3000), strict=True):
        rig.send(name.upper(), 0).send(name, time)
    downlinks, uplinks = rig.run().arrivals()[:4], rig.arrivals()[4:]
    assert downlinks == [pytest.approx(1001 + UP + DOWN), pytest.approx(2200 + UP + SLOW_DOWN), None, None]
    assert uplinks[3] is None


def test_a_device_that_is_sent_to_waits_out_its_windows():
    rig = commanding(LORA | {"duty_cycle": 1}).send("a", 0, 0).run()
    assert rig.arrivals() == pytest.approx([UP, 2 * UP + 2000 + 6 * 32.768])


@pytest.mark.parametrize(
    ("controller", "wait", "age"),
    [({}, 1000, UP), ({"period": 30}, 1000 + UP, 30_000), ({"period": 60, "phase": 5}, 26_000 + UP, 5000)],
)
def test_a_command_acts_after_the_next_window_as_its_controller_expects(controller, wait, age):
    tables = {
        "plant": {"A": [[0]], "B": [[1]], "Q": 1, "input_cost": 1},
        "controllers": {"law": {"kind": "lqr", **controller}},
        "actuators": {"valve": {"node": "a"}},
    }
    layout = layout_of(document(LORA, {"a": {"period": 30}}, duration=300, warmup=50, step=1, **tables))
    assert acting_delays(layout, layout.setup) == [round((wait + DOWN) * MS)]
    assert run(layout.setup, 0).summary["loop_delay"] == pytest.approx((age + wait + DOWN) / 1000)


def test_a_downlink_ends_the_repeats():
    rig = commanding(LORA | {"retries": 3}).send("a", 1).send("A", 0).run()
    assert rig.table("nodes")["attempts"] == {"a": 1, "s": 1}


@pytest.mark.parametrize("rig", [lambda **tables: Rig(LORA, **tables), commanding])
def test_a_device_pays_for_its_frame_and_two_empty_windows(rig):
    used = rig(energy={"transmit": 3, "receive": 2}).send("a", 0).run().table("nodes")["energy"]
    assert used["a"] == pytest.approx((3 * UP + 2 * 6 * (1.024 + 32.768)) / 1000)


@pytest.mark.parametrize(
    ("sensor", "load"), [({"period": 10}, UP / 100), ({"period": 10, "count": 600}, 600 * UP / 10_000 / 3)]
)
def test_the_load_is_that_of_the_duty_cycle_or_of_a_frequency(sensor, load):
    assert layout_of(document({"kind": "lorawan"}, {"a": sensor})).offered_loads()["net"] == pytest.approx(load)


@pytest.mark.parametrize(
    ("channel", "tables", "words"),
    [
        ({"spreading_factor": 6}, {}, "spreading_factor.*7 to 12"),
        ({"bandwidth": "200 kHz"}, {}, "bandwidth.*125 kHz"),
        ({"duty_cycle": 0}, {}, "duty_cycle.*above zero"),
        ({"spreading_factor": 10, "header_bits": 8 * 48}, {}, "52 bytes.*408 bits.*at most 9"),
        ({"header_bits": 8 * 239}, {}, "243 bytes"),
        ({"gateways": "estimater"}, {}, "gateways.*Did you mean 'estimator'"),
        ({"gateways": "s"}, {"network": links("ab", "bs")}, "from 'a' to 'b'.*relay nothing"),
        ({}, {"network": links("as", "bs"), "traffic": {"t": {"node": "s", "to": "b", "rate": 1}}}, "only after"),
    ],
)
def test_what_the_protocol_cannot_do_is_refused(channel, tables, words):
    with pytest.raises(ScenarioError, match=f"(?s){words}"):
        layout_of(document(LORA | channel, **tables)).check()


@pytest.mark.parametrize(
    ("channel", "network", "words"),
    [
        ({"duty_cycle": 1}, {}, "more often than every 2 s"),
        ({}, links(("as", {"bitrate": 300})), "ignores its links' `bitrate`"),
        ({"gateways": ["s", "g"]}, links("as", "ag"), "'g' is among the `gateways` with no route"),
    ],
)
def test_doubtful_settings_are_warned_of(channel, network, words):
    (warning,) = layout_of(document(LORA | channel, network=network)).check()
    assert words in warning
