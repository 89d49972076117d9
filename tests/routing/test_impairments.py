import itertools
import math

import numpy as np
import pytest
from scipy import stats

from tests.network.rig import MS, Rig, links, within_four_errors

COUNT = 10_000
K7 = """{"start_date": "2020-01-01 00:00:00", "stop_date": "2020-01-01 00:00:04", "node_count": 3}
datetime,src,dst,channel,mean_rssi,pdr,tx_count
2020-01-01 00:00:00,a,s,11,-70,1.0,100
2020-01-01 00:00:00,b,a,11,-70,1.0,100
2020-01-01 00:00:01,a,s,11,-70,0.0,100
2020-01-01 00:00:03,a,s,11,-70,1.0,100
"""


def every_millisecond(keys, count=COUNT, **tables):
    return Rig({"kind": "ideal"} | keys, **{"duration": 100} | tables).send("a", *range(count)).run()


def lost(rig):
    return np.array([time is None for time in rig.arrivals()])


def runs(flags, value):
    return [len(list(run)) for flag, run in itertools.groupby(flags) if flag == value]


def test_bursts_by_attempt_have_geometric_lengths():
    rig = every_millisecond({"loss": {"kind": "gilbert_elliott", "to_bad": 0.05, "to_good": 0.25}}, 3 * COUNT)
    assert within_four_errors(runs(lost(rig), True), 4)
    assert within_four_errors(np.equal(runs(lost(rig), True), 1), 0.25)
    assert within_four_errors(runs(lost(rig), False), 20)
    assert rig.layout.delivery("a") == pytest.approx(5 / 6)


def test_bursts_in_time_last_as_stated_and_are_the_same_for_any_sender():
    loss = {"kind": "gilbert_elliott", "good_time": "60 ms", "bad_time": "20 ms"}
    flags = lost(every_millisecond({"loss": loss}, 3 * COUNT))
    leaves = 0.75 * (1 - math.exp(-1 / 60 - 1 / 20))  # the two-state chain, seen each millisecond
    assert within_four_errors(runs(flags, True), 1 / leaves)
    assert within_four_errors(flags, 0.25)
    slower = Rig({"kind": "ideal", "loss": loss}, duration=100).send("a", *range(0, 3 * COUNT, 7)).run()
    assert np.array_equal(lost(slower), flags[::7])


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        ({"kind": "independent", "probability": "30%"}, 0.3),
        ({"kind": "gilbert_elliott", "to_bad": 0.1, "to_good": 0.3, "good_loss": 0.1, "bad_loss": 0.5}, 0.2),
        ({"kind": "distance", "range": "50 m"}, 0.5),
        ({"kind": "distance", "range": 100, "exponent": 2, "shadowing": 6}, stats.norm.cdf(20 * math.log10(0.5) / 6)),
        ({"kind": "distance", "range": 49, "shadowing": 0}, 1),
    ],
)
def test_each_model_loses_its_mean(loss, expected):
    rig = every_millisecond({"loss": loss}, network=links("as", positions={"a": [30, 40], "s": [0, 0]}))
    assert within_four_errors(lost(rig), expected)
    assert rig.layout.delivery("a") == pytest.approx(1 - expected)


@pytest.mark.parametrize(
    "loss",
    [
        {"kind": "gilbert_elliott", "to_bad": 0.1, "to_good": 0.2, "good_loss": 0.1, "bad_loss": 0.9},
        {"kind": "gilbert_elliott", "good_time": "30 ms", "bad_time": "10 ms", "good_loss": 0.3},
        {"kind": "trace"},
    ],
)
def test_the_expected_delivery_knows_that_retries_share_a_burst(tmp_path, loss):
    (tmp_path / "site.k7").write_text(K7.replace(",0.0,", ",0.2,"))
    loss = loss | ({"file": str(tmp_path / "site.k7")} if loss["kind"] == "trace" else {})
    rig = every_millisecond({"loss": loss, "retries": 3}, 16_000, network=links("as"), duration=16)
    link = rig.layout.exits["a"]
    assert within_four_errors(~lost(rig), link.delivery, batches=4 if "file" in loss else 20)
    assert not within_four_errors(~lost(rig), 1 - link.mean_loss**4)
    assert rig.table("nodes")["attempts"]["a"] / 16_000 == pytest.approx(link.attempts, rel=0.06)


@pytest.mark.parametrize(
    ("keys", "arrived", "mean"),
    [({}, [1, 0, 0, 1, 1, 0], 0.5), ({"offset": 1}, [0, 0, 1, 1, 0, 0], 1 / 3), ({"link": ["b", "s"]}, [0] * 6, 0)],
)
def test_a_trace_is_replayed_and_repeats(tmp_path, keys, arrived, mean):
    (tmp_path / "site.k7").write_text(K7)
    loss = {"kind": "trace", "file": str(tmp_path / "site.k7")} | keys
    rig = Rig({"kind": "ideal", "loss": loss}, network=links("as"), duration=6).send("a", *range(500, 6000, 1000)).run()
    assert list(~lost(rig)) == arrived
    assert rig.layout.delivery("a") == pytest.approx(mean)


@pytest.mark.parametrize(
    ("delay", "law"),
    [
        ({"kind": "uniform", "low": "2 ms", "high": "10 ms"}, stats.uniform(2, 8)),
        ({"kind": "exponential", "mean": "5 ms", "low": "1 ms"}, stats.expon(1, 4)),
        (
            {"kind": "lognormal", "mean": "5 ms", "std": "3 ms", "low": "1 ms"},
            stats.lognorm(math.sqrt(math.log(25 / 16)), 1, 3.2),
        ),
    ],
)
def test_delays_follow_their_distribution_and_overtake(delay, law):
    rig = every_millisecond({"delay": delay}, 4000)
    assert stats.kstest([(p.ended - p.handed) / MS for p in rig.packets], law.cdf).pvalue > 1e-4
    assert rig.layout.route("a")[0].mean_delay == pytest.approx(law.mean() * MS)
    assert rig.received != rig.packets


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (None, {"values": ["2 ms", 0.002, "8 ms"]}),
        ("2\n2\n8\n", {"unit": "ms"}),
        ("seq,rtt (ms)\n1,2\n2,\n3,2\n4,8\n", {"column": "rtt"}),
        ("delay\n2000 us\n2000 us\n8000 us\n", {}),
    ],
)
def test_measured_delays_are_drawn_as_often_as_they_occur(tmp_path, text, keys):
    if text:
        (tmp_path / "ping.csv").write_text(text)
        keys = keys | {"file": str(tmp_path / "ping.csv")}
    rig = every_millisecond({"delay": {"kind": "samples"} | keys}, 1000)
    delays = [(p.ended - p.handed) / MS for p in rig.packets]
    assert set(delays) == {2, 8}
    assert within_four_errors(delays, 4)
