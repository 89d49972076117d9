"""Airtimes that are not whole nanoseconds. The expected times are exact fractions, rounded once."""

from fractions import Fraction

import pytest

import cosim
from cosim.engine.run import run
from tests.network.rig import MS, Rig, document, layout_of, links

LINE = {"bitrate": 9600}  # 64 bits take 20/3 ms, which rounds up, and 32 bits 10/3 ms, which rounds down
BOTH_WAYS = pytest.mark.parametrize("bits", [64, 32])


def ends(rig):
    return [packet.ended for packet in rig.run().received]


def after(bits, bitrate=9600):
    return round(Fraction(bits * 10**9, bitrate))


@BOTH_WAYS
@pytest.mark.parametrize(
    ("channel", "overhead", "gap"),
    [
        ({"kind": "queue"}, 0, 0),
        ({"kind": "queue", "discipline": "priority"}, 0, 0),
        ({"kind": "tdma"}, 0, 0),
        ({"kind": "tdma", "slot": "20 ms"}, 0, 0),
        ({"kind": "aloha"}, 0, 0),
        ({"kind": "polling", "poll_bits": 1}, 1, 0),
        ({"kind": "can"}, {64: 132 - 64, 32: 92 - 32}, 3),
        ({"kind": "csma", "min_exponent": 0, "acknowledge": False}, 4 * (8 + 12) + 8 * 17, {64: 160, 32: 48}),
    ],
    ids=str,
)
def test_packets_back_to_back_do_not_drift(channel, overhead, gap, bits):
    overhead, gap = (each[bits] if isinstance(each, dict) else each for each in (overhead, gap))
    rig = Rig(channel | LINE, {"a": {"bits": bits}}, duration=100).send("a", *[0] * 300)
    assert ends(rig) == [after(k * (bits + overhead + gap) - gap) for k in range(1, 301)]


def test_a_link_too_fast_for_the_clock_keeps_its_rate():
    assert ends(Rig({"kind": "queue", "bitrate": 1e10}).send("a", *[0] * 1000))[-1] == 3200


@BOTH_WAYS
@pytest.mark.parametrize("delay", [0, 1])
def test_hops_add_up_before_they_are_rounded(bits, delay):
    channel = {"kind": "queue", "shared": False, "delay": delay} | LINE
    rig = Rig(channel, {"a": {"bits": bits}}, network=links("ab", "bc", "cs")).send("a", 0)
    assert ends(rig) == [after(3 * bits) + 3000 * MS * delay]


@BOTH_WAYS
@pytest.mark.parametrize(
    "channel",
    [{"kind": "queue", "buffer": 2}, {"kind": "tdma"}, {"kind": "tdma", "slot": "period"}, {"kind": "aloha"}],
    ids=str,
)
@pytest.mark.parametrize("period", [None, 1 / 60, 1 / 120, 1 / 59.94], ids=["round", "60", "120", "59.94"])
@pytest.mark.parametrize("stepped", [True, False])
def test_a_channel_that_is_filled_exactly_keeps_up(channel, bits, period, stepped):
    """Three packets take a period, so they arrive after 1/3, 2/3 and 3/3 of it, the last in time for the tick."""
    bitrate, period = (9600, 3 * bits / 9600) if period is None else (3 * bits / period, period)
    channel = channel | {"bitrate": bitrate} | ({"slot": period} if "slot" in channel else {})
    sensors = {name: {"bits": bits, "period": period, "node": "n"} for name in "abc"}
    scenario = document(channel, sensors, step=period, duration=2)
    layout = layout_of({key: value for key, value in scenario.items() if stepped or key != "step"})
    summary = run(layout.setup, 0).summary
    assert (layout.check(), summary["packets_dropped"]) == ([], 0)
    assert 1 - 1e-6 < layout.offered_loads()["net"] <= 1
    assert summary["max_delay"] <= period + (0.5e-9 if stepped else 1e-9)
    assert summary["mean_delay"] == pytest.approx(2 / 3 * period, rel=6e-3)


def test_a_slot_that_is_a_nanosecond_short_holds_a_packet_less():
    rig = Rig({"kind": "tdma", "slot": "19999999 ns"} | LINE, {"a": {"bits": 64}}).send("a", 0, 0, 0)
    assert ends(rig) == [after(64), after(128), 19_999_999 + after(64)]


def test_a_built_frame_counts_the_short_packets_that_fill_a_slot():
    sensors = {"a": {"bits": 32, "period": "2 s"}, "b": {"bits": 16}}
    layout = layout_of(document({"kind": "tdma", "slots": "auto"} | LINE, sensors))
    assert sorted(layout.channel("net").schedule(layout, "net").owners) == [("a",), ("b",)]


def test_a_bit_too_much_is_still_an_overload():
    scenario = document({"kind": "queue", "bitrate": 9599}, {"a": {"bits": 96, "period": "10 ms"}}, duration=1)
    with pytest.warns(cosim.CosimWarning, match="overloaded"):
        cosim.simulate(scenario)
