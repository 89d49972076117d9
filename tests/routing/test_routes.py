import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim.engine.run import run
from cosim.network import usage
from cosim.network.acknowledgements import acknowledger
from cosim.queueing.transit import Handovers, Routes
from cosim.report.tables.check import routes
from cosim.routing import shortest_paths
from tests.network.rig import MS, Rig, document, layout_of, links

QUEUE = {"kind": "queue", "bitrate": 8000}  # 4 ms a sample, and 1 ms an acknowledgement
POLLING = QUEUE | {"kind": "polling"}
LISTENS = {"trigger": {"kind": "send_on_delta", "delta": 1e-9, "reference": "acknowledged"}}
ROUTED = {"acknowledgements": {"routed": True}}


def nodes(route):
    return [route[0].source, *(link.target for link in route)]


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0.15, 0.4]), st.sampled_from([2, 100]))
def test_every_route_is_a_cheapest_one_whatever_was_asked_before(seed, density, costs):
    random = np.random.default_rng(seed)
    graph = nx.compose(nx.gnp_random_graph(9, density, seed=seed, directed=True), nx.DiGraph([(1, 0)]))
    graph = nx.DiGraph((str(a), str(b), {"ms": 1 + int(random.integers(costs))}) for a, b in graph.edges)
    pairs = [((a, b), {"directed": True, "delay": f"{ms} ms"}) for a, b, ms in graph.edges(data="ms")]
    scenario = document({"kind": "ideal"}, "1", network=links(*pairs, sink="0", routing="delay"))
    first, second = layout_of(scenario).router, layout_of(scenario).router
    lengths = dict(nx.all_pairs_dijkstra_path_length(graph, weight="ms"))
    joined = [(a, b) for a in lengths for b in lengths[a] if a != b]
    found = {pair: nodes(second.route(*pair)) for pair in joined[::-1]}
    for a, b in joined:
        assert nodes(first.route(a, b)) == found[a, b]
        assert (found[a, b][0], found[a, b][-1], nx.path_weight(graph, found[a, b], "ms")) == (a, b, lengths[a][b])
    for a, b in set(itertools.permutations(graph, 2)) - set(joined):
        with pytest.raises(cosim.ScenarioError, match="has no route"):
            first.route(a, b)


def test_the_way_from_the_sink_retraces_the_way_to_it():
    layout = layout_of(document(QUEUE, "5", network={"topology": {"kind": "grid", "rows": 4, "columns": 4}}))
    for node in layout.exits:
        assert nodes(layout.router.route("0", node)) == nodes(layout.route(node))[::-1]


@pytest.mark.parametrize(
    ("topology", "ends"),
    [
        ({"kind": "star", "nodes": 400}, lambda i: (0, i)),
        ({"kind": "star", "nodes": 400}, lambda i: (i, i % 399 + 1)),
        ({"kind": "grid", "rows": 20, "columns": 20}, lambda i: (0, i)),
        ({"kind": "grid", "rows": 20, "columns": 20}, lambda i: (i, 210)),
    ],
)
def test_many_routes_follow_each_link_a_few_times_at_most(topology, ends, monkeypatch):
    layout, work = layout_of(document(QUEUE, "1", network={"topology": topology})), []
    expand = shortest_paths._Search.expand
    monkeypatch.setattr(shortest_paths._Search, "expand", lambda self: work.append(self.next_work) or expand(self))
    for index in range(1, 400):
        layout.router.route(*map(str, ends(index)))
    assert 0 < sum(work) < 4 * len(layout.links)


@pytest.mark.parametrize(
    ("tables", "key", "words"),
    [
        ({"traffic": {"t": {"rate": 1, "node": "s", "to": "a"}}}, "traffic.t.to", "not in that direction"),
        ({"traffic": {"t": {"rate": 1, "node": "a", "to": "x"}}}, "traffic.t.to", "no route to 'x'. Add a link"),
        ({"traffic": {"t": {"rate": 1, "node": "a", "to": "a"}}}, "traffic.t.to", "crosses no link"),
        ({"traffic": {"t": {"rate": 1, "node": "a", "to": "z"}}}, "traffic.t.to", "no node 'z'"),
        (ROUTED, "network.acknowledgements.routed", "'s' has no route to 'a'"),
        ({"acknowledgements": {"routed": True, "loss": 0}}, "network.acknowledgements.loss", "routed = false"),
    ],
)
def test_a_flow_that_cannot_be_routed_is_refused_with_its_key(tables, key, words):
    own = {name: table for name, table in tables.items() if name == "acknowledgements"}
    network = links(("as", {"directed": True}), "xy", **own)
    with pytest.raises(cosim.ScenarioError, match=words) as raised:
        layout_of(document(QUEUE, {"a": LISTENS}, network=network, traffic=tables.get("traffic", {}))).check()
    assert raised.value.key == key


def test_traffic_loads_only_the_links_on_its_way():
    traffic = {"t": {"period": "100 ms", "node": "s", "to": "c"}}
    rig = Rig(QUEUE | {"shared": False}, network=links("ab", "bs", "bc"), traffic=traffic).run()
    table = usage.measure(rig.network)[1]["links"]
    used = {a + b: count for a, b, count in zip(table["source"], table["target"], table["attempts"], strict=True)}
    assert used == {"bs": 0, "ab": 0, "cb": 0, "sb": 100, "bc": 100}
    assert rig.layout.offered_loads() == pytest.approx({"net": 0.04})
    assert [row[:2] for row in routes(rig.layout, "").rows] == [["a", "a → b → s"], ["t (traffic)", "s → b → c"]]


@pytest.mark.parametrize(("reroute", "arrivals"), [(False, [8, None, None, 68]), (True, [8, 32, None, 68])])
def test_packets_for_any_node_go_round_an_outage_unless_that_node_is_down(reroute, arrivals):
    outages = [{"node": "b", "start": "15 ms", "end": "50 ms"}, {"node": "e", "start": "35 ms", "end": "55 ms"}]
    network = links("as", "ab", "be", "ac", "cd", "de", reroute=reroute)
    rig = Rig(QUEUE, "a", {"a": "e"}, network=network, outages=outages)
    assert rig.send("a", 0, 20, 40, 60).run().arrivals() == arrivals


def test_a_routed_acknowledgement_waits_its_turn_and_holds_others_up():
    rig, heard = Rig(QUEUE, {"a": LISTENS, "b": {}}, network=links("as", "bs", **ROUTED)), []
    flow = rig.layout.flows[0]
    rig.network.listen(flow, acknowledger(rig.network, flow, lambda packet: heard.append((packet, rig.clock.now))))
    assert rig.send("a", 0).send("b", 1, 5).run().arrivals() == [4, 8, 13]
    assert heard == [(rig.packets[0], 9 * MS)]
    assert (len(rig.received), rig.summary()["channel_bitrate"]) == (3, pytest.approx((3 * 32 + 8) / 10))


def test_the_load_the_delay_law_and_a_run_agree_on_routed_acknowledgements():
    sensors = {"a": LISTENS | {"period": "20 ms"}, "b": {"period": "20 ms", "phase": "5 ms"}}
    network = links("as", "bs", acknowledgements={"routed": True, "bits": 24})
    layout = layout_of(document(QUEUE, sensors, network=network, duration=1))
    summary = run(layout.setup, 0).summary
    assert layout.offered_loads()["net"] == pytest.approx(11 / 20) == summary["utilization"]
    transit = Routes(layout).transit(Handovers(20 * MS, np.array([0, 5 * MS]), np.arange(2), np.ones(2)), 1000)
    assert transit.delays.tolist() == [[4 * MS, 6 * MS]]
    assert (summary["mean_delay"], summary["packets_sent"]) == (pytest.approx(0.005), 100)


def test_only_what_arrives_is_acknowledged():
    network = links(("as", {"directed": True, "loss": 0.25}), ("sa", {"directed": True}), **ROUTED)
    layout = layout_of(document(QUEUE, {"a": LISTENS | {"period": "10 ms"}}, network=network))
    assert layout.offered_loads()["net"] == pytest.approx(0.4 + 0.75 * 0.1)


def test_a_master_sends_without_a_poll_and_relays_pass_it_on():
    channel = POLLING | {"header_bits": 8, "delay": "2 ms"}
    rig = Rig(channel, "s", {"s": "a"}, network=links("ar", "rs"))
    assert rig.send("s", 0, 0).run().arrivals() == [17, 37]  # A hop takes 5 + 2 ms, and its answer 1 + 2.
    assert rig.layout.offered_loads()["net"] == pytest.approx(0.02)
    assert rig.summary()["channel_bitrate"] == 4 * (40 + 8) / 10


@pytest.mark.parametrize(("pairs", "arrival"), [(("as", "bs"), 9), (("as", "bs", "ab"), 5)])
def test_a_slave_waits_for_the_masters_poll_to_send_to_another(pairs, arrival):
    rig = Rig(POLLING, "a", {"a": "b"}, network=links(*pairs), energy={"transmit": 1, "receive": 0})
    assert rig.send("a", 0).run().arrivals() == [arrival]
    assert rig.table("nodes")["energy"] == pytest.approx({"a": 0.004, "s": (arrival - 4) / 1000, "b": 0})


def test_a_slave_is_polled_along_its_new_route_to_the_sink():
    network, outages = links("ar", "rs", "ab", "bc", "cs", reroute=True), [{"node": "r"}]
    assert Rig(POLLING, "a", {"a": "b"}, network=network, outages=outages).send("a", 1).run().arrivals() == [6]


def test_a_masters_own_packets_do_not_starve_the_polls():
    traffic = {"t": {"period": "8 ms", "node": "s", "to": "a"}}
    layout = layout_of(document(POLLING, {"a": {"period": "1 ms"}}, network=links("as"), traffic=traffic, duration=1))
    summary = run(layout.setup, 0).summary
    assert summary["packets_delivered"] == pytest.approx(0.5 / 0.005, abs=1)
