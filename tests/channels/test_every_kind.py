import gc
import itertools

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import cosim
from cosim.engine.run import run
from cosim.errors import ScenarioError
from cosim.events.packet import DROPPED, IN_FLIGHT, LOST, Packet
from cosim.files.graphs.topologies import read_topology
from cosim.scenario.scenario import variants
from tests.network.rig import MS, Rig, document, layout_of, links, within_four_errors

KINDS = ["queue", "tdma", "aloha", "can", "csma", "polling", "tsch", "wifi", "lorawan"]
PAIRS = ["ab", "bs", "ac", "cd", "ds", "bc"]
GATEWAYS = "bcs"


def at_rate(kind, bitrate):
    """A channel at about this rate, or as near to it as its standard allows."""
    own = {"tsch": {}, "wifi": {"bitrate": 6e6}, "lorawan": {"bandwidth": 500e3, "duty_cycle": 1}}
    return {"kind": kind} | own.get(kind, {"bitrate": bitrate})


@st.composite
def channels(draw):
    kind = draw(st.sampled_from([*KINDS, "ideal"]))
    channel = {
        "kind": kind,
        "shared": draw(st.booleans()),
        "loss": draw(st.sampled_from([0, 0.4])),
        "retries": draw(st.integers(0, 2)),
        "delay": draw(st.sampled_from([0, "3 ms", {"kind": "uniform", "high": "20 ms"}])),
    }
    if kind != "ideal":
        channel |= at_rate(kind, 40_000)
        channel["buffer"] = draw(st.sampled_from([0, 1, 3, 1000]))
        channel["discipline"] = draw(st.sampled_from(["fifo", "lifo", "priority", "freshest", "preemptive"]))
        channel |= draw(st.sampled_from([{}, {"lifetime": "12 ms"}]))
    extras = {
        "tdma": [{"slots": "auto"}],
        "csma": [{"capture": True}],
        "wifi": [{"header_bits": 12_000}],
        "lorawan": [{"duty_cycle": 0.5, "capture": False}, {"gateways": GATEWAYS}],
        "tsch": [{"hopping": [15]}, {"slotframe": 9, "slot": "6 ms", "lifetime": "60 ms"}],
        "aloha": [{"probability": 0.4}],
        "polling": [{"order": "oldest"}, {"order": "covariance"}],
    }
    return channel | draw(st.sampled_from([{}, *extras.get(kind, [])]))


@st.composite
def outages(draw):
    subject = draw(st.sampled_from([*({"node": node} for node in "abcds"), *({"link": list(pair)} for pair in PAIRS)]))
    start, length = draw(st.integers(0, 60)), draw(st.none() | st.integers(1, 40))
    return subject | {"start": f"{start} ms"} | ({"end": f"{start + length} ms"} if length else {})


@st.composite
def networks(draw):
    pairs = [(pair, {"channel": draw(st.sampled_from("xy"))}) for pair in PAIRS]
    both = {"x": draw(channels()), "y": draw(channels())}
    for name, channel in both.items():
        if "gateways" in channel:
            linked = "".join(pair for pair, link in pairs if link["channel"] == name)
            channel["gateways"] = [node for node in GATEWAYS if node in linked]
    return {
        "channels": both,
        "network": links(*pairs, reroute=draw(st.booleans())),
        "outages": draw(st.lists(outages(), max_size=3)),
    } | draw(st.sampled_from([{}, {"energy": {"transmit": 1, "receive": 0.5, "battery": 0.03}}]))


destinations = st.fixed_dictionaries(dict.fromkeys(["a", "b", "also", "s"], st.sampled_from("ssabcd")))


def accepted(scenario):
    """Its setup, unless it sends to a LoRaWAN device that never sends itself."""
    try:
        return layout_of(scenario).setup
    except ScenarioError as refusal:
        assume("listens only after it has sent" not in refusal.problem)
        raise


def held_by(network):
    """The packets under way that the network's own objects, processes and pending events still refer to."""
    seen, stack, held = {id(network.sink), id(network.layout), id(network.sink.received)}, [network], set()
    while stack:
        thing = stack.pop()
        if id(thing) in seen or isinstance(thing, type) or (isinstance(thing, dict) and "__name__" in thing):
            continue
        seen.add(id(thing))
        if isinstance(thing, Packet):
            held.add(thing)
        elif type(thing).__name__ not in ("module", "Link", "Setup"):
            stack += gc.get_referents(thing)
    return held


@settings(max_examples=150)
@given(networks(), destinations, st.lists(st.integers(0, 80), min_size=5, max_size=40), st.integers(1, 100))
def test_every_packet_is_somewhere_and_meets_exactly_one_fate(tables, to, times, pause):
    sensors = {"a": {"priority": 2, "bits": 100}, "b": {"priority": 1}, "also": {"node": "a"}, "s": {}}
    rig = Rig(None, sensors, to, duration=100, **tables)
    for index, name in enumerate(sensors):
        rig.send(name, *sorted(times[index::4]))

    media = rig.run(pause + 0.5).network.media.values()
    under_way = {packet for packet in rig.packets if packet.fate == IN_FLIGHT}
    waiting = []
    for medium in media:
        medium.withdraw(waiting.append)
    assert len(set(waiting)) == len(waiting) == sum(medium.queue_length() for medium in media)
    assert set(waiting) <= under_way <= held_by(rig.network)

    rig.run(99_000)
    fates, nodes = [packet.fate for packet in rig.packets], rig.table("nodes")
    assert fates.count(IN_FLIGHT) == sum(medium.queue_length() for medium in media)
    assert len(rig.received) + fates.count(LOST) + fates.count(DROPPED) + fates.count(IN_FLIGHT) == len(times)
    assert sum(nodes["packets_lost"].values()) == fates.count(LOST)
    assert sum(nodes["packets_dropped"].values()) == fates.count(DROPPED)
    assert all(packet.port is None or packet.port.target == to[rig.names[packet.source]] for packet in rig.received)
    # Only a node that no poll can reach may keep a packet for good, or a gateway whose device sends no more.
    polls = any(tables["channels"][name]["kind"] == "polling" for name in "xy")
    kept = [p for p in rig.packets if p.fate == IN_FLIGHT and not getattr(p.port.link, "is_downlink", False)]
    assert not kept or (polls and rig.layout.can_fail)


@settings(max_examples=40)
@given(networks(), st.sampled_from([7, 50]), st.sampled_from("sad"))
def test_whole_runs_repeat_at_any_block_size(tables, block, to):
    sensors = {"a": {"period": "5 ms", "priority": 1}, "b": {"period": "8 ms", "processing_delay": "1 ms"}}
    sensors["d"] = {"period": "9 ms", "trigger": {"kind": "send_on_delta", "delta": 0.5, "reference": "acknowledged"}}
    tables["network"]["acknowledgements"] = {"routed": to != "s"}
    setup = accepted(document(None, sensors, duration=0.15, traffic={"c": {"rate": 50, "to": to}}, **tables))
    whole, cut = run(setup, 0).summary, run(setup, 0, block=block).summary
    assert whole == pytest.approx(cut, nan_ok=True)
    assert 0 <= whole["utilization"] <= 1


@settings(max_examples=15)
@given(networks(), st.sampled_from([7, 50]), st.sampled_from("abd"), st.sampled_from([{}, {"period": "7 ms"}]))
def test_loops_repeat_at_any_block_size(tables, block, node, clock):
    tables["network"]["acknowledgements"] = {"routed": True}
    tables |= {
        "plant": {"A": [[1]], "B": [[1]], "Q": 1, "input_cost": 1},
        "controllers": {"law": {"kind": "lqr", "inputs": "acknowledged", **clock}},
        "actuators": {"valve": {"node": node}},
    }
    setup = accepted(document(None, {"a": {"period": "9 ms"}}, duration=0.15, **tables))
    whole, cut = run(setup, 0).summary, run(setup, 0, block=block).summary
    assert whole == pytest.approx(cut, nan_ok=True)
    assert whole["commands_delivered"] <= whole["commands_sent"]
    assert 0 < whole["cost"] < np.inf


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "lorawan"])  # Its commands wait for an uplink.
def test_a_loop_closes_between_nodes_that_are_not_the_sink(kind):
    """Samples go from `a` to `b`, commands on to `c`, and their acknowledgements back, all by way of the sink."""
    tables = {
        "plant": {"A": [[0.5]], "B": [[1]], "Q": 1, "input_cost": 0.1},
        "estimator": {"node": "b"},
        "controllers": {"law": {"kind": "lqr", "period": "1 s", "phase": "500 ms", "inputs": "acknowledged"}},
        "actuators": {"c": {}},
        "network": links("as", "bs", "cs", acknowledgements={"routed": True}),
    }
    record = run(layout_of(document(at_rate(kind, 250_000), step="10 ms", **tables)).setup, 0)
    summary, table = record.summary, record.tables["links"]
    attempts = {a + b: count for a, b, count in zip(table["source"], table["target"], table["attempts"], strict=True)}
    assert summary["packets_delivered"] == summary["commands_delivered"] == 10
    assert attempts == {"as": 10, "sb": 20, "bs": 10, "sc": 10, "cs": 10}


@pytest.mark.parametrize("kind", KINDS)
def test_an_idle_channel_costs_no_events(kind):
    def events(gap):
        rig = Rig(at_rate(kind, 250_000), duration=1000, energy={"idle": 1}).send("a", 1, gap).run()
        assert len(rig.received) == 2
        return rig.clock.events

    assert events(100) == events(900_000) < 30


@pytest.mark.parametrize("kind", KINDS)
def test_a_lone_busy_node_sends_once_a_turn(kind):
    rig = Rig(at_rate(kind, 250_000) | {"header_bits": 16}, "abc", duration=20).send("b", *[0] * 1000).run()
    turn = rig.layout.channel("net").turn(rig.layout, rig.layout.exits["b"], 32)
    assert within_four_errors(np.diff([packet.ended for packet in rig.received]), turn)


def test_can_segments_reach_the_sink_through_a_gateway_and_a_radio():
    network = links("ag", "bg", ("gs", {"channel": "radio"}), channel="bus")
    channels = {
        "bus": {"kind": "can", "bitrate": 500_000},
        "radio": {"kind": "tdma", "bitrate": 32_000, "slot": "5 ms"},
    }
    rig = Rig(None, {"a": {"priority": 2}, "b": {"priority": 1}}, network=network, channels=channels)
    assert rig.send("a", 0).send("b", 0).run().arrivals() == [7, 6]
    assert rig.table("channels")["channel_bitrate"] == {"bus": 2 * 92 / 10, "radio": 2 * 32 / 10}
    assert rig.packets[0].started == 0.19 * MS


def test_every_public_topology_runs_as_a_scenario(data):
    paths = sorted((data / "topologies").iterdir())
    assert paths
    for path, kind in zip(paths, itertools.cycle(kind for kind in KINDS if kind != "lorawan")):  # It is no mesh.
        graph = read_topology(path)
        network = {"topology": str(path), "sink": max(graph, key=graph.degree), "unreachable": "skip"}
        channel = at_rate(kind, 250_000) | {"loss": {"kind": "independent", "probability": 0}}
        sensors = {"probe": {"node": "*", "period": 10, "phase": "staggered"}}
        scenario = cosim.load(document(channel, sensors, network=network, duration=30, step="10 ms"))
        summary = run(variants(scenario)[0].setup, 0).summary
        assert summary["delivery_ratio"] > 0.8, (path.name, kind)
