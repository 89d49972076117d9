import numpy as np
import pytest
from scipy.optimize import brentq

from cosim.errors import ScenarioError
from tests.network.rig import US, Rig, document, layout_of, links, within_four_errors

WIFI = {"kind": "wifi", "bitrate": "6 Mbit/s"}
FRAME, ANSWER = 80, 44  # microseconds at 6 Mbit/s: 40 and 14 bytes
EXCHANGE = FRAME + 16 + ANSWER


def starts(rig):
    return [packet.started / US for packet in rig.packets]


@pytest.mark.parametrize(("rate", "frame", "answer"), [(6, 2072, 44), (18, 704, 32), (54, 248, 28)])
def test_a_saturated_station_has_the_timing_of_ofdm(rate, frame, answer):
    rig = Rig(WIFI | {"bitrate": rate * 1e6}, {"a": {"bits": 12_000}}).send("a", *[0] * 300).run()
    assert rig.received[0].ended == frame * US
    gaps = np.diff([packet.ended for packet in rig.received]) / US
    assert set(gaps) == {frame + 16 + answer + 34 + 9 * slots for slots in range(16)}
    assert rig.summary()["channel_bitrate"] == 300 * 8 * (1536 + 14) / 10


def bianchi(stations, attempts):
    """Mbit/s of 1500 bytes at 6 Mbit/s, as ns-3's validation has it, but that a frame may be given up."""

    def sends(collides):
        stages = np.arange(attempts)
        return np.sum(collides**stages) / np.sum(collides**stages * (np.minimum(16 * 2.0**stages, 1024) + 1) / 2)

    tau = brentq(lambda tau: sends(1 - (1 - tau) ** (stations - 1)) - tau, 1e-4, 0.5)
    idle, success = (1 - tau) ** stations, stations * tau * (1 - tau) ** (stations - 1)
    return success * 12_800 / (idle * 9 + success * (2166 * 16 / 15 + 9) + (1 - idle - success) * 2106)


@pytest.mark.parametrize(("stations", "retries", "published"), [(5, 99, 4.709), (50, 99, 3.507), (50, 6, None)])
def test_saturation_throughput_is_that_of_bianchis_model(stations, retries, published):
    expected = bianchi(stations, retries + 1)
    assert published is None or expected == pytest.approx(published, rel=3e-3)
    names = {f"n{i}": {"bits": 12_000} for i in range(stations)}
    rig = Rig(WIFI | {"retries": retries, "buffer": 9999}, names, duration=16)
    for name in names:
        rig.send(name, *[0] * (6500 // stations + 150))
    assert sum(packet.ended > 1e9 for packet in rig.run().received) * 12_000 / 15e6 == pytest.approx(expected, rel=0.03)


def plain_dcf(arrivals, draws, microseconds):
    """Stations that all hear each other, microsecond by microsecond. Gives the end of each one's delivered frames."""
    count = len(arrivals)
    queued, counters, failures, retries_at = [0] * count, [0] * count, [0] * count, [None] * count
    ready_at, delivered, busy_until = [0] * count, [[] for _ in arrivals], -34

    def draw(i):
        return int(next(draws[i]) * min(16 << failures[i], 1024))

    for now in range(microseconds):
        on_boundary = now >= busy_until + 34 and (now - busy_until - 34) % 9 == 0
        for i in range(count):
            if on_boundary and now - 9 >= max(busy_until + 34, ready_at[i]):
                counters[i] = max(0, counters[i] - 1)
            if now == retries_at[i]:
                counters[i], ready_at[i], retries_at[i] = draw(i), now, None
            if now in arrivals[i]:
                if not queued[i] and not counters[i] and ready_at[i] <= now < busy_until:
                    counters[i] = draw(i)
                queued[i] += 1
        senders = [
            i
            for i in range(count)
            if queued[i] and not counters[i] and retries_at[i] is None and now >= busy_until + 34
            if on_boundary or (now in arrivals[i] and queued[i] == 1)
        ]
        if len(senders) == 1:
            (i,), busy_until = senders, now + EXCHANGE
            delivered[i].append(now + FRAME)
            queued[i], failures[i], ready_at[i] = queued[i] - 1, 0, busy_until
            counters[i] = draw(i)
        elif senders:
            busy_until = now + FRAME
            for i in senders:
                failures[i], retries_at[i] = failures[i] + 1, busy_until + 45 + 34
    return delivered


@pytest.mark.parametrize("network", [{}, links("as", "bs", "cs", "ds", "ab", "ac", "ad", "bc", "bd", "cd")])
def test_counters_freeze_and_go_on_as_in_a_plain_simulation(network):
    bursts = [[0] * 8 + [30_000] * 5, [0] * 8 + [30_000], [50] * 8, [50] * 3 + [30_100] * 4]
    arrivals = [[time + 20 * i for i, time in enumerate(times)] for times in bursts]
    rig = Rig(WIFI, "abcd", network=network)
    for name, times in zip("abcd", arrivals, strict=True):
        rig.send(name, *np.array(times) / 1000)
    rig.run()
    expected = plain_dcf(arrivals, [rig.network.streams.uniforms("access", "net", name) for name in "abcd"], 36_000)
    assert [[p.ended / US for p in rig.received if p.source == i] for i in range(4)] == expected
    assert (len(rig.received), rig.table("channels")["collisions"]["net"] >= 4) == (37, True)


@pytest.mark.parametrize(("later", "collisions"), [(0, 2), (3, 2), (4, 0)])
def test_a_frame_is_noticed_after_four_microseconds(later, collisions):
    rig = Rig(WIFI | {"retries": 0}, "ab").send("a", 1).send("b", 1 + later / 1000).run()
    assert rig.table("channels")["collisions"]["net"] == collisions


@pytest.mark.parametrize(("network", "delivered"), [(links("as", "bs"), 0), (links("as", "bs", "ab"), 2)])
def test_hidden_terminals_collide_and_neighbours_defer(network, delivered):
    rig = Rig(WIFI | {"retries": 0}, "ab", network=network).send("a", 0).send("b", 0.04).run()
    assert len(rig.received) == delivered


def test_a_neighbour_leaves_room_for_an_acknowledgement_that_it_cannot_hear():
    rig = Rig(WIFI, "ab", network=links("as", "ba")).send("a", 0).send("b", (EXCHANGE + 1) / 1000).run()
    assert starts(rig) == [0, EXCHANGE + 34]


def test_a_spoilt_frame_is_followed_by_the_extended_space():
    network = links("as", "bs", "ac", "bc", "cs")
    rig = Rig(WIFI | {"retries": 0}, "abc", network=network).send("a", 0).send("b", 0.01).send("c", 0.15).run()
    assert starts(rig) == [0, 10, FRAME + 94]


def test_the_window_doubles_until_the_seventh_attempt():
    rig = Rig(WIFI | {"loss": 1}, duration=100).send("a", *range(0, 10_000, 50)).run()
    times = np.array([packet.ended - packet.handed for packet in rig.packets]) / US
    assert rig.table("nodes")["attempts"]["a"] == 7 * 200
    assert within_four_errors(times, 7 * (FRAME + 45 + 34) + 9 * sum(2**power - 1 for power in range(5, 11)) / 2)


def test_a_lost_acknowledgement_costs_retries_but_delivers_once():
    rig = Rig(WIFI, network=links(("as", {"directed": True}), ("sa", {"directed": True, "loss": 1}))).send("a", 0).run()
    assert (rig.received, rig.table("nodes")["attempts"]["a"]) == (rig.packets, 7)


def test_a_station_listens_from_its_frames_arrival_to_the_acknowledgement():
    energy = {"transmit": 3, "receive": 2}
    rig = Rig(WIFI, "ab", network=links("as", "bs", "ab"), energy=energy).send("a", 0).send("b", 0.01).run()
    used, waited = rig.table("nodes")["energy"], starts(rig)[1] - 10
    assert used["a"] == pytest.approx(1e-6 * (3 * FRAME + 2 * (16 + ANSWER)))
    assert used["b"] == pytest.approx(used["a"] + 2e-6 * waited)
    assert used["s"] == pytest.approx(2e-6 * (2 * FRAME + 3 * ANSWER))


@pytest.mark.parametrize(("sensors", "busy"), [("a", EXCHANGE + 34 + 67.5), ("abc", 3 * (EXCHANGE + 34))])
def test_the_load_is_that_of_a_sender_or_of_its_neighbourhood(sensors, busy):
    layout = layout_of(document(WIFI, {name: {"period": "1 ms"} for name in sensors}))
    assert layout.offered_loads()["net"] == pytest.approx(busy / 1000)


@pytest.mark.parametrize(
    ("channel", "tables", "words"),
    [
        ({"bitrate": "11 Mbit/s"}, {}, 'not a rate of 802.11a/g.*"12 Mbit/s"'),
        ({}, {"network": links(("as", {"bitrate": 1e6}))}, "from 'a' to 's'"),
        ({"header_bits": 8 * 2293}, {}, "2297 bytes.*18368 bits"),
    ],
)
def test_what_the_standard_lacks_is_refused(channel, tables, words):
    with pytest.raises(ScenarioError, match=f"(?s){words}"):
        layout_of(document(WIFI | channel, **tables)).check()
