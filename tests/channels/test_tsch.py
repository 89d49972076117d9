import itertools
import json
import math
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim.routing.layout import Layout
from tests.network.rig import MS, Rig, document, layout_of, links, within_four_errors

TSCH = {"kind": "tsch"}
ENDS = 2.12 + 0.672  # ms into its slot, for the 21 bytes that 32 bits of payload make
SEQUENCE = [16, 17, 23, 18, 26, 15, 25, 22, 19, 11, 12, 13, 24, 14, 20, 21]
POWER = {"transmit": 3, "receive": 2, "idle": 0}


def cell(pair, slot, offset=0):
    return {"from": pair[0], "to": pair[1], "slot": slot, "offset": offset}


def frame_of(*arguments, **tables):
    layout = layout_of(document(*arguments, **tables))
    return layout.channel("net").frame(layout, "net")


def table(frame):
    return sorted((each.slot, each.link.source + each.link.target) for each in frame.cells)


def slots(rig):
    """The number of the slot in which each packet arrived."""
    return [None if time is None else round((time - ENDS) / 10, 6) for time in rig.arrivals()]


@pytest.fixture
def trace(tmp_path):
    def write(there, back=SEQUENCE, channels=SEQUENCE):
        """A trace in which the link from `a` to `s` works on some radio channels, and the way back on some."""
        header = {"start_date": "2024-01-01T00:00:00.0", "stop_date": "2024-01-01T01:00:00.0", "channels": channels}
        rows = [
            f"2024-01-01T00:00:00.0,{a},{b},{channel},-70,{int(channel in good)},100"
            for a, b, good in (("a", "s", there), ("s", "a", back))
            for channel in channels
        ]
        text = [json.dumps(header), "datetime,src,dst,channel,mean_rssi,pdr,tx_count", *rows]
        (tmp_path / "links.k7").write_text("\n".join(text))
        return {"loss": {"kind": "trace", "file": str(tmp_path / "links.k7")}}

    return write


def test_a_packet_that_is_ready_when_its_cell_begins_takes_it_and_a_cell_holds_one():
    rig = Rig(TSCH | {"slotframe": 3, "cells": [cell("as", 1)]}, network=links("as"))
    assert slots(rig.send("a", 10, 10, 100.001).run()) == [1, 4, 13]
    assert rig.summary()["channel_bitrate"] == pytest.approx(3 * 8 * (21 + 19) / 10)


@pytest.mark.parametrize("blacklist", [[], [11, 26, 17]])
def test_a_retry_takes_the_next_cell_on_the_radio_channel_of_the_standards_formula(trace, blacklist):
    channel = TSCH | {"slotframe": 7, "cells": [cell("as", 2, 5)], "retries": 20, "blacklist": blacklist}
    hopping = [each for each in SEQUENCE if each not in blacklist]
    rig = Rig(channel | trace([20]), network=links("as")).send("a", 0, 5000).run()
    clear = [slot for slot in range(2, 1000, 7) if hopping[(slot + 5) % len(hopping)] == 20]
    assert slots(rig) == [clear[0], next(slot for slot in clear if slot >= 500)]
    assert rig.layout.exits["a"].mean_loss == pytest.approx(1 - 1 / len(hopping))


def test_a_frame_whose_acknowledgement_is_lost_is_repeated_but_passed_on_once(trace):
    rig = Rig(TSCH | trace(SEQUENCE, back=[23]), network=links("as")).send("a", 0, 0, 0).run()
    assert slots(rig) == [0, 3, 7]  # Slot 2 has channel 23, and the others use up their three retries.
    assert (len(rig.received), rig.table("nodes")["attempts"]["a"]) == (3, 11)


def test_delivery_and_load_follow_from_the_losses_both_ways():
    rig = Rig(TSCH | {"loss": 0.5, "retries": 2}, {"a": {"period": "50 ms"}}, duration=100)
    rig.send("a", *range(0, 100_000, 50)).run()
    assert within_four_errors([time is not None for time in rig.arrivals()], 1 - 0.5**3)
    attempts = 1 + 0.75 + 0.75**2
    assert rig.table("nodes")["attempts"]["a"] == pytest.approx(2000 * attempts, abs=4 * 0.85 * math.sqrt(2000))
    assert rig.layout.offered_loads()["net"] == pytest.approx(attempts / 5)


def test_cells_follow_the_route_and_come_back_along_it():
    rig = Rig(TSCH | {"slotframe": 11}, "as", {"s": "a"}, network=links("ab", "bc", "cs"))
    assert table(rig.network.media["net"].frame) == list(enumerate(["ab", "bc", "cs", "sc", "cb", "ba"]))
    assert slots(rig.send("a", 0).send("s", 30).run()) == [2, 5]


@pytest.mark.parametrize(("sensors", "hopping", "length"), [(1, 16, 1), (4, 16, 5), (5, 16, 5), (6, 15, 7), (4, 1, 4)])
def test_the_default_slotframe_is_the_shortest_that_lets_cells_hop(sensors, hopping, length):
    frame = frame_of(TSCH | {"hopping": SEQUENCE[:hopping]}, {"a": {"count": sensors}})
    assert (frame.length, len(frame.cells)) == (length, sensors)


def test_a_stated_slotframe_spreads_enough_cells_evenly():
    frame = frame_of(TSCH | {"slotframe": 101}, {"a": {"period": "202 ms"}}, network=links("as"))
    assert [slot for slot, _ in table(frame)] == [0, 20, 40, 60, 80]


@pytest.mark.parametrize("keys", [{}, {"slotframe": 101}])
def test_event_triggers_that_could_fill_every_slot_leave_periodic_sensors_their_cells(keys):
    eager = {"count": 10, "period": "10 ms", "trigger": {"kind": "send_on_delta", "delta": 1}}
    layout = layout_of(document(TSCH | keys, {"a": {"period": "100 ms"}, "b": eager}))
    frame = layout.channel("net").frame(layout, "net")
    assert 50 * MS < frame.spacing(layout.exits["a"]) <= 100 * MS
    assert frame.spacing(layout.exits["b_0"]) < 200 * MS
    silent = Layout(layout.setup, assume_silent=True)
    assert silent.offered_loads()["net"] == pytest.approx(frame.spacing(layout.exits["a"]) / (100 * MS))


@settings(max_examples=40)
@given(st.integers(3, 14), st.integers(0, 10**6), st.sampled_from([0, 0.3]), st.sampled_from([1, 2, 16]))
def test_built_cells_never_conflict_and_on_a_tree_fill_the_busiest_node(size, seed, density, channels):
    graph = nx.compose(nx.random_labeled_tree(size, seed=seed), nx.gnp_random_graph(size, density, seed=seed))
    graph = nx.relabel_nodes(graph, str)
    sensors = {node: {"period": 10 * (1 + int(node) % 2)} for node in graph}
    network = links(*((edge, {}) for edge in graph.edges), sink="0")
    to = {node: str((seed + 5 * int(node)) % size) for node in "012"}
    layout = layout_of(document(TSCH | {"hopping": SEQUENCE[:channels]}, sensors, network=network), to)
    frame = layout.channel("net").frame(layout, "net")
    assert set(frame.offsets) == {link for flow in layout.flows for link in layout.route(flow)}
    ends = [({each.link.source, each.link.target}, each.slot, each.offset) for each in frame.cells]
    for (first, slot, offset), (second, other_slot, other_offset) in itertools.combinations(ends, 2):
        if slot == other_slot:
            assert not first & second
            assert offset != other_offset or not any(graph.has_edge(*pair) for pair in itertools.product(first, second))
    assert math.gcd(frame.length, channels) == 1
    if not density and channels == 16:
        busiest = max(Counter(node for nodes, _, _ in ends for node in nodes).values(), default=1)
        assert frame.length == busiest | 1


def test_a_receiver_pays_for_each_cell_and_both_ends_for_a_frame():
    channel = TSCH | {"slotframe": 5, "cells": [cell("as", 1), cell("sa", 3)]}
    rig = Rig(channel, network=links("as"), energy=POWER, duration=1).send("a", 0).run()
    idle, frame, answer = 2200e-6, 672e-6, 608e-6
    assert rig.table("nodes")["energy"] == pytest.approx(
        {"a": 2 * (20 * idle + 200e-6 + answer) + 3 * frame, "s": 2 * (19 * idle + 1000e-6 + frame) + 3 * answer}
    )


def test_idle_listening_empties_a_battery_within_a_cell_for_few_events():
    channel = TSCH | {"slotframe": 5, "cells": [cell("as", 1), cell("sa", 3)]}
    rig = Rig(channel, network=links("as"), energy=POWER | {"battery": 2 * (150 * 2200e-6 + 1e-3)}).run()
    assert rig.summary()["first_death"] == pytest.approx(150 * 0.05 + 0.03 + 1120e-6 + 1e-3, abs=2e-9)
    assert rig.clock.events < 20


def test_cells_are_built_again_when_the_routes_change():
    network, outages = links("ab", "bs", "ac", "cd", "ds", reroute=True), [{"node": "b", "start": "95 ms", "end": 1}]
    rig = Rig(TSCH, network=network, outages=outages)
    assert slots(rig.send("a", 0, 91, 2010).run()) == [1, 14, 202]
    listed = Rig(TSCH | {"cells": [cell("ab", 0), cell("bs", 1)]}, network=network, outages=outages)
    assert slots(listed.send("a", 0, 91, 2010).run()) == [1, None, 202]
    assert "is dropped" in listed.layout.check()[0]


def test_the_idle_time_is_the_mean_delay_of_a_lone_packet():
    rig = Rig(TSCH | {"slotframe": 5, "cells": [cell("as", 0), cell("as", 1)]}, network=links("as"))
    times = [100.5 + 101 * index for index in range(50)]  # at each millisecond of the slotframe
    delays = np.subtract(rig.send("a", *times).run().arrivals(), times)
    assert rig.layout.channel("net").idle_time(rig.layout, rig.layout.exits["a"], 32) == pytest.approx(
        delays.mean() * MS
    )


def test_a_slotframe_that_defeats_the_hopping_gets_a_warning():
    (warning,) = layout_of(document(TSCH | {"slotframe": 12})).check()
    assert "only 4 of them. Set `slotframe = 13`" in warning
    assert layout_of(document(TSCH | {"slotframe": 12, "hopping": [15]})).check() == []


BOTH = [cell("ar", 0), cell("rs", 1)]


@pytest.mark.parametrize(
    ("keys", "key", "words"),
    [
        ({"header_bits": 1000}, "", "140 bytes"),
        ({"slot": "4 ms"}, "slot", "at least 4.4 ms"),
        ({"slotframe": 1}, "slotframe", "at least 3"),
        ({"slotframe": 70_000}, "slotframe", "65"),
        ({"slotframe": 3, "slot": "1 s"}, "slotframe", "cells a second, for 1 packets"),
        ({"hopping": [5]}, "hopping", "11 to 26"),
        ({"hopping": [15, 15]}, "hopping", "2 times"),
        ({"hopping": []}, "hopping", "no radio channel"),
        ({"hopping": 15, "blacklist": [15]}, "blacklist", "leaves no radio channel"),
        ({"cells": "all"}, "cells", '"auto"'),
        ({"cells": BOTH[:1]}, "cells", "from 'r' to 's' has none"),
        ({"cells": BOTH, "slotframe": 101}, "cells", "Add cells"),
        ({"cells": [cell("as", 0)]}, "cells[0].to", "no link from 'a' to 's'"),
        ({"cells": [cell("xs", 0)]}, "cells[0].from", "no node 'x'"),
        ({"cells": BOTH, "slotframe": 1}, "cells[1].slot", "0 to 0"),
        ({"cells": [cell("ar", 0, 16)]}, "cells[0].offset", "radio channels, 16"),
        ({"cells": [cell("ar", 0), cell("rs", 0, 1)]}, "cells[1].slot", "'r' has one radio"),
        ({"cells": [cell("ar", 0), cell("bs", 0)]}, "cells[1].offset", "collide"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_mend(keys, key, words):
    with pytest.raises(cosim.ScenarioError, match=words) as raised:
        layout_of(document(TSCH | keys, network=links("ar", "rs", "bs"))).check()
    assert raised.value.key == f"channels.net.{key}".rstrip(".")


def test_a_trace_must_have_every_radio_channel(trace):
    with pytest.raises(cosim.ScenarioError, match=r"no radio channel 11\. Set `hopping` to some of \[15, 20\]"):
        layout_of(document(TSCH | trace([15], channels=[15, 20]), network=links("as")))
