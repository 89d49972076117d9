"""Offered loads, where something bounds the attempts."""

import pytest

from cosim.engine.run import run
from tests.network.rig import document, layout_of, links

SPARSE = {"kind": "aloha", "bitrate": 980, "header_bits": 266, "probability": 1}
METERS = {"meter": {"count": 200, "period": 600, "phase": "random", "bits": 96}}
SLOT = 362 / 980


def test_sparse_senders_that_never_repeat_load_the_channel_by_their_slots():
    layout = layout_of(document(SPARSE | {"lifetime": 0.38}, METERS, duration=1200, warmup=600, step="50 ms"))
    assert layout.check() == []
    assert layout.offered_loads()["net"] == pytest.approx(200 * SLOT / 600)
    delivered = sum(run(layout.setup, k).summary["delivery_ratio"] for k in range(10)) / 10
    assert delivered == pytest.approx((1 - SLOT / 600) ** 199, abs=0.04)


@pytest.mark.parametrize(("lifetime", "words"), [({}, "for ever"), ({"lifetime": 3600}, "until a `lifetime` ends")])
def test_a_jam_is_an_overload_of_at_most_one_attempt_from_each_node_in_each_slot(lifetime, words):
    layout = layout_of(document(SPARSE | lifetime, METERS, duration=1200))
    assert words in layout.check()[0]
    assert layout.offered_loads()["net"] == pytest.approx(6 if lifetime else 200, rel=1e-4)


@pytest.mark.parametrize("kind", ["queue", "tdma", "aloha", "can", "csma", "polling"])
def test_a_lifetime_ends_the_retries(kind):
    """Every attempt fails, so the channel is in use for the lifetime of each packet, and up to an attempt more."""
    channel = {"kind": kind, "bitrate": 250_000, "loss": 1, "retries": 10**6, "lifetime": "100 ms"}
    assert layout_of(document(channel)).offered_loads()["net"] == pytest.approx(0.1, rel=0.05)


@pytest.mark.parametrize(("kind", "discipline"), [("queue", "preemptive"), ("tdma", "freshest"), ("aloha", "freshest")])
def test_a_newer_packet_ends_the_retries(kind, discipline):
    channel = {"kind": kind, "bitrate": 8000, "loss": 0.9, "retries": 1000, "discipline": discipline}
    layout = layout_of(document(channel, {"a": {"period": "20 ms"}}))
    assert layout.offered_loads()["net"] == pytest.approx((1 - 0.9**5) / 0.1 / 5)


def test_samples_that_polling_skips_do_not_load_the_next_channel():
    """Of 1000 samples a second, 200 are fetched, and each takes 2 ms of the line."""
    channels = {"net": {"kind": "polling", "bitrate": 8000}, "line": {"kind": "queue", "bitrate": 16_000}}
    network = links("ar", ("rs", {"channel": "line"}), channel="net")
    layout = layout_of(document(None, {"a": {"period": "1 ms"}}, channels=channels, network=network))
    assert layout.offered_loads() == pytest.approx({"net": 1, "line": 0.4})
