import gzip
import json
from datetime import datetime, timedelta

import numpy as np
import pytest

import cosim
from cosim.errors import ScenarioError
from cosim.files.graphs.k7 import read_k7
from cosim.files.graphs.topologies import read_topology
from cosim.routing.layout import Layout
from cosim.scenario.scenario import variants

START = datetime(2021, 3, 1)
SIXTEEN = list(range(11, 27))


def date(seconds):
    return (START + timedelta(seconds=seconds)).isoformat()


def k7(rows, stop=100, column="channel", **header):
    """Rows are a time in seconds, a sender, a receiver, a channel and a ratio."""
    header = {"start_date": date(0), "stop_date": date(stop), "channels": SIXTEEN} | header
    lines = [f"{date(time)},{source},{target},{channel},-70,{pdr}" for time, source, target, channel, pdr in rows]
    return "\n".join([json.dumps(header), f"datetime,src,dst,{column},mean_rssi,pdr", *lines])


def steps(trace, *link):
    return [values.tolist() for values in trace.links[link]]


def said(trace):
    return " ".join(trace.notes)


@pytest.mark.parametrize(
    ("rows", "mean"),
    [
        ([(0, 1, 0, 11, 1)], 1 / 16),
        ([*((0, 1, 0, channel, 1) for channel in SIXTEEN), (5, 1, 0, 11, 1), (10, 1, 0, "", 0)], 0.1),
        ([(0, 1, 0, "", 0.9), (1, 1, 2, "", 0.9), (2, 2, 0, "", 1), (10, 1, 2, "", 0.8)], 0.9),
        ([(0, 1, 0, "", 0), (1, 1, 0, 11, 1), (100, 1, 0, 11, 1)], 1 / 16),
        ([(0, 2, 0, "", 1), (10, 2, 0, "", 1), (75, 1, 0, "", 1)], 0.25),
        ([(20, 1, 0, "", 1), (60, 1, 0, "", 0)], 0.6),
        ([(-30, 1, 0, "", 0), (-20, 1, 0, "", 1), (30, 1, 0, "", 0)], 0.3),
        ([(0, 1, 0, 11, 1), (0, 1, 0, 99, 1)], 1 / 16),
    ],
    ids=["one channel", "goes down", "changes only", "blank", "late link", "late rows", "early rows", "off the header"],
)
def test_a_links_mean_is_the_simulators(save, rows, mean):
    assert read_topology(save(k7(rows)))["1"]["0"]["delivery"] == pytest.approx(mean)


@pytest.mark.parametrize("seed", range(10))
def test_any_list_of_changes_agrees_with_a_matrix_updated_row_by_row(save, seed):
    random, channels = np.random.default_rng(seed), [11, 12, 15]
    rows = [
        (time, *random.permutation(3)[:2].tolist(), ["", *channels][random.integers(4)], random.integers(1, 11) / 10)
        for time in sorted(random.integers(100, size=60).tolist())
    ]
    opening = next(i for i, row in enumerate(rows) if row[1:4] in [other[1:4] for other in rows[:i]])
    matrix = np.zeros((100, 3, 3, 16))
    for i, (time, source, target, channel, pdr) in enumerate(rows):
        matrix[0 if i < opening else time :, source, target, channel or channels] = pdr
    path = save(k7(rows, channels=channels))
    for channel, used in ((None, channels), (12, [12])):
        for (source, target), (times, ratios) in read_k7(path, channel=channel).links.items():
            replayed = ratios[np.searchsorted(times, np.arange(100), side="right") - 1]
            assert replayed == pytest.approx(matrix[:, int(source), int(target), used].mean(axis=1))


@pytest.mark.parametrize("both", ["[11;12]", '"[11, 12]"'])
def test_older_files_list_a_rows_channels(save, both):
    rows = [(0, 1, 0, both, 1), (0, 1, 0, "[26]", 0.5)]
    path = save(k7(rows, column="channels", channels=None, channel_count=16))
    assert [read_k7(path, channel=each).mean(("1", "0")) for each in (11, 12, 13, 26)] == [1, 1, 0, 0.5]
    assert read_k7(path).mean(("1", "0")) == 2.5 / 16


def test_what_the_rows_leave_open_is_noted(save):
    rows = [(7200, 0, 1, 11, 0), (0, 0, 1, 11, 1), (0, 0, 1, 5, 1)]
    notes = said(read_k7(save(k7(rows, stop=48 * 3600, node_count=5))))
    for words in (
        "simulator does",
        "46 of its 48 hours",
        "15 of the header's 16",
        "3 of the header's 5",
        "'5'",
        "Sort",
    ):
        assert words in notes
    assert len(read_k7(save(k7([(0, 0, 1, "", 1), (99, 0, 1, "", 0)]))).notes) == 1


def test_channels_that_the_trace_lacks_are_refused(save):
    with pytest.raises(ScenarioError, match="Choose from 11, 12"):
        read_k7(save(k7([(0, 0, 1, "", 1)], channels=[11, 12])), channel=26)
    with pytest.raises(ScenarioError, match="Correct `channels`"):
        read_k7(save(k7([(0, 0, 1, 3, 1)])))


def test_a_receiver_absent_from_a_measured_burst_heard_nothing(save):
    rows = [(0, "a", "b", 11, 1), (1, "a", "c", 11, 0.5), (120, "a", "b", 12, 0.5), (300, "a", "b", 11, 0.5)]
    path = save(k7(rows, stop=600, channels=[11, 12]))
    trace = read_k7(path, campaign=True)
    assert steps(trace, "a", "b") == [[0, 300], [0.75, 0.5]]
    assert steps(trace, "a", "c") == [[0, 300], [0.25, 0]]
    assert steps(read_k7(path, channel=11, campaign=True), "a", "c") == [[0, 300], [0.5, 0]]


def campaign():
    """Three senders take turns of 10 s for 120 s, and 2 stops hearing 0 half way."""
    return [
        (30 * lap + 10 * source, source, target, 11, 0.8)
        for lap in range(4)
        for source in range(3)
        for target in range(3)
        if source != target and not ((source, target) == (0, 2) and lap >= 2)
    ]


def test_a_campaign_is_recognized_and_a_key_settles_it(save):
    path = save(k7(campaign(), stop=120, channels=[11]))
    for key, mean, words in ((None, 0.4, "as a measurement campaign"), (False, 0.8, "simulator does")):
        graph = read_topology(path, campaign=key)
        assert graph["0"]["2"]["delivery"] == pytest.approx(mean)
        assert any(words in note and "`campaign`" in note for note in graph.graph["notes"])
    with pytest.raises(ScenarioError, match="only a K7 trace"):
        read_topology(save("a b"), campaign=True)


@pytest.mark.parametrize("is_campaign", [True, False])
def test_one_changed_row_does_not_flip_the_guess(save, is_campaign):
    changes = [(5 * i, i % 3, (i + 1 + i // 3 % 2) % 3, 11, 0.5 + i / 100) for i in range(22)]
    rows = campaign() if is_campaign else changes
    for index, row in enumerate(rows):
        for place, value in ((4, 0), (0, 10), (0, row[0] + 15), (1, 7), (2, 7), (3, "")):
            changed = [*rows[:index], (*row[:place], value, *row[place + 1 :]), *rows[index + 1 :]]
            trace = read_k7(save(k7(changed, stop=120, channels=[11])))
            assert ("as a measurement campaign" in said(trace)) == is_campaign


def test_a_receiver_that_joins_late_is_not_counted_to_the_turn_before(save):
    rows = [row for row in campaign() if row[:3] != (0, 0, 1)]
    assert steps(read_k7(save(k7(rows, stop=120, channels=[11]))), "0", "1") == [[0, 30], [0, 0.8]]


def test_snapshots_of_all_senders_at_once_are_no_campaign(save):
    rows = [(time // 30 * 30, *rest) for time, *rest in campaign()]
    assert read_k7(save(k7(rows, stop=120, channels=[11]))).mean(("0", "2")) == pytest.approx(0.8)


@pytest.mark.parametrize(("keys", "delivery"), [({}, 0.4), ({"campaign": False}, 0.8)])
@pytest.mark.parametrize("uses", [("topology",), ("loss",), ("topology", "loss")])
def test_a_scenario_says_once_how_its_trace_was_read(save, uses, keys, delivery):
    source = {"file": str(save(k7(campaign(), stop=120, channels=[11]))), **keys}
    network = {"topology": source} if "topology" in uses else {}
    scenario = {
        "duration": 120,
        "plant": {"A": -1, "Q": 1},
        "sensors": {"probe": {"node": "0", "C": 1, "R": 1, "period": 1}},
        "channels": {"air": {"kind": "ideal", "loss": {"kind": "trace", **source} if "loss" in uses else 0}},
        "network": {"sink": "2", **network},
    }
    setup = variants(cosim.load(scenario))[0].setup
    assert Layout(setup).links["0", "2"].delivery == pytest.approx(delivery)
    assert sum("`campaign`" in note for note in setup.notes) == 1


def test_a_testbeds_campaign_survives_a_row_of_zero(data, save):
    text = gzip.decompress((data / "topologies" / "grenoble.k7.gz").read_bytes()).decode()
    assert "as a measurement campaign" in said(read_k7(save(text.replace(",1.0,100", ",0.0,100", 1))))
