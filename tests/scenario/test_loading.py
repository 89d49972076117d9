import json

import networkx as nx
import numpy as np
import pytest

import cosim
from cosim.engine.checks.preflight import preflight
from cosim.files.text.documents import to_toml
from cosim.scenario.scenario import variants
from cosim.scenario.values import keys
from tests.scenarios import OSCILLATOR, setup_of, walk

MS = 1_000_000
QUEUE = {"kind": "queue", "bitrate": "10 kbit/s"}
DELTA = {"kind": "send_on_delta", "delta": 0.5, "min_interval": "20 ms"}


def setups(document, settings=None):
    return [variant.setup for variant in variants(cosim.load(document, settings))]


def without_step(document):
    return {key: value for key, value in document.items() if key != "step"}


def test_toml_json_and_a_dict_are_one_scenario(tmp_path):
    document = walk(QUEUE, sensor={"trigger": DELTA})
    (tmp_path / "a.toml").write_text(to_toml(document))
    (tmp_path / "a.json").write_text(json.dumps(document))
    assert cosim.load(tmp_path / "a.toml").to_dict() == cosim.load(str(tmp_path / "a.json")).to_dict() == document


def test_a_scenario_is_frozen_and_shares_nothing_with_its_dict():
    document = walk(plant={"A": np.zeros((1, 1)), "Q": np.float32(1)})
    scenario = cosim.load(document)
    document["duration"] = scenario.to_dict()["plant"]["Q"] = 99
    assert (scenario.to_dict()["duration"], scenario.to_dict()["plant"]["Q"]) == (10, 1)
    with pytest.raises(AttributeError):
        scenario.replications = 3
    with pytest.raises(ValueError, match="read-only"):
        variants(scenario)[0].setup.dynamics.A[0, 0] = 1


def test_units_and_kinds_may_be_spelled_as_people_type_them():
    sensor = {"period": "20000 µs", "trigger": {"kind": "Send-On-Delta", "delta": 1}, "overflow": "IGNORE"}
    setup = setup_of(walk({"kind": "Queue", "bitrate": "250kbps"}, sensor=sensor, duration="2 min"))
    assert (setup.duration, setup.sensors[0].period, setup.channels["link"].bitrate) == (120_000 * MS, 20 * MS, 250e3)
    assert setup.sensors[0].trigger.kind == "send_on_delta"


def test_a_covariance_is_a_number_a_diagonal_or_a_matrix_that_rounding_left_lopsided():
    G = np.array([[0.1, 0.7], [1 / 3, 0.3]])
    product = G @ np.diag([3, 0]) @ G.T + [[0, 1e-17], [0, 0]]
    for given, expected in (
        (2, 2 * np.eye(2)),
        ([1, 2], np.diag([1, 2])),
        (product, product),
        ("[1 0; 0 3]", np.diag([1, 3])),
    ):
        np.testing.assert_allclose(setup_of(walk(plant={**OSCILLATOR, "Q": given})).dynamics.Q, expected)


@pytest.mark.parametrize(
    ("extra", "step"),
    [
        ({}, 4 * MS),
        ({"policies": {"a": {}, "b": {"sensors.probe.period": "30 ms"}}}, 2_500_000),
        ({"sweep": {"sensors.probe.phase": [0, "1 ms"]}}, MS),
        ({"policies": {"a": {"plan": {"kind": "allocation", "periods": ["10 ms", "40 ms"], "budget": 4000}}}}, 4 * MS),
    ],
)
def test_the_default_step_divides_everything_and_gives_the_shortest_period_ten_ticks(extra, step):
    assert {setup.step for setup in setups(without_step(walk(sensor={"period": "40 ms"}, **extra)))} == {step}


def test_groups_expand_and_stagger():
    document = walk(sensor={"node": "*", "period": "80 ms", "phase": "staggered"})
    sensors = setup_of(document | {"network": {"topology": {"kind": "line", "nodes": 5}}}).sensors
    assert [(s.name, s.node, s.phase // MS) for s in sensors] == [
        (f"probe_{i + 1}", f"{i + 1}", 20 * i) for i in range(4)
    ]


def test_a_member_wins_over_its_group_and_a_name_over_a_wildcard_in_any_order():
    policy = {"sensors.probe_1.period": "50 ms", "sensors.probe.period": "30 ms", "sensors.*.period": "20 ms"}
    document = walk(sensor={"count": 2}, policies={"p": policy})
    document["sensors"]["a.b"] = {"C": [[1]], "R": 1, "period": 1}
    assert [sensor.period // MS for sensor in setup_of(document).sensors] == [30, 50, 20]


@pytest.mark.parametrize(
    "policy",
    [
        {"sensors.probe.trigger": {"kind": "send_on_area", "alpha": 2}},
        {"sensors.probe.trigger.alpha": 2, 'sensors."probe".trigger.kind': "send_on_area"},
        {"sensors": {"*": {"trigger": {"alpha": 2, "kind": "send_on_area"}}}},
        {"sensors": {"probe.trigger": {"alpha": 2}, "probe.trigger.kind": "send_on_area"}},
        {"sensors.probe.trigger": "send_on_area", "sensors.probe": {"trigger.alpha": 2}},
    ],
)
def test_changing_a_kind_in_any_spelling_keeps_the_keys_that_still_apply(policy):
    trigger = setup_of(walk(sensor={"trigger": DELTA}, policies={"p": policy})).sensors[0].trigger
    assert (trigger.kind, trigger.alpha, trigger.min_interval) == ("send_on_area", (2,), 20 * MS)


def test_a_wildcard_passes_over_kinds_that_lack_the_key():
    document = walk(sensor={"trigger": DELTA}, sweep={"sensors.*.trigger.delta": [3]})
    document["sensors"]["steady"] = {"C": [[1]], "R": 1, "period": 1}
    assert setup_of(document).sensors[0].trigger.delta == (3,)


@pytest.mark.parametrize("name", ["probe", "cost", "sensors", "10.0.0.1"])
def test_dots_and_nested_tables_mix_under_any_name(name):
    quoted = keys.join(name)
    policy = {
        "sensors": {name: {"trigger.kind": "random", "trigger.probability": 0.5}, f"{quoted}.bits": 9},
        "channels": {"link.delay": {"kind": "exponential", "mean": 1}},
        "network": {"positions": {name: [1, "2 km"]}},
        "sweep.seed": [7],
    }
    document = walk(QUEUE, policies={"p": policy})
    setup = setup_of(document | {"sensors": {name: document["sensors"]["probe"]}})
    assert (setup.sensors[0].trigger.probability, setup.sensors[0].bits, setup.seed) == (0.5, 9, 7)
    assert (setup.channels["link"].delay.kind, setup.graph.nodes[name]["position"]) == ("exponential", (1, 2000))


def test_a_table_replaces_a_list_of_numbers(tmp_path):
    (tmp_path / "m.csv").write_text("3\n")
    source = {"file": tmp_path / "m.csv"}
    policy = {"plant.u": {"times": [1], "values": [2]}, "sensors.probe.C": source}
    document = walk(plant={"A": [[0]], "Q": 1, "u": [1]}, estimator={"model": {"A": source}}, policies={"p": policy})
    document["sensors"]["probe"] = {"measures": "x1", "R": 1, "period": 1}
    setup = setup_of(document)
    assert (setup.dynamics.u.times, setup.sensors[0].C.item(), setup.model.A.item()) == ((1000 * MS,), 3, 3)


@pytest.mark.parametrize("model", [{"Q": 4, "sensors.probe.R": 5}, {"plant": {"Q": 4}, "R": 5}])
def test_the_filter_may_believe_otherwise(model):
    setup = setup_of(walk(estimator={"model": model}))
    assert (setup.model.Q.item(), setup.sensors[0].believed_R.item()) == (4, 5)


def test_a_policy_may_add_sensors_and_members_which_its_wildcards_reach():
    policy = {"sensors.probe_1.bits": 10, "sensors.*.bits": 9, "sensors.probe.count": 2}
    policy["sensors.probe2"] = {"C": [[1]], "R": 1, "period": 1}
    found = {sensor.name: sensor.bits for sensor in setup_of(walk(policies={"p": policy})).sensors}
    assert found == {"probe_0": 9, "probe_1": 10, "probe2": 9}


def test_swept_names_are_not_read_as_quantities():
    scenario = cosim.load(walk(sweep={"sensors.probe.node": ["2b", "5m"]}))
    assert [variant.point["sensors.probe.node"] for variant in variants(scenario)] == ["2b", "5m"]


def test_a_swept_kind_drops_the_swept_keys_of_other_kinds():
    sweep = {"channels.link.kind": ["queue", "tdma"], "channels.link.slot": ["5 ms"]}
    queue, tdma = (setup.channels["link"] for setup in setups(walk(QUEUE, sweep=sweep)))
    assert (queue.kind, tdma.slot) == ("queue", 5 * MS)


@pytest.mark.parametrize("setting", [{"sensors.probe.bits": 9}, {"sensors": {"*": {"bits": 9}}}])
@pytest.mark.parametrize("swept", ["sensors.probe.bits", "sensors.*.bits"])
def test_set_pins_in_any_spelling_and_reaches_every_policy(setting, swept):
    for study in ({"sweep": {swept: [8, 16]}}, {"policies": {"a": {}, "b": {"sweep": {swept: [8, 16]}}}}):
        assert {setup.sensors[0].bits for setup in setups(walk(**study), setting)} == {9}


def test_set_finds_a_key_that_only_a_policy_has():
    document = walk(policies={"a": {}, "b": {"sensors.*.trigger": DELTA}})
    assert setups(document, {"sensors.*.trigger.delta": 3})[1].sensors[0].trigger.delta == (3,)


def test_only_what_is_really_overwritten_is_warned_of():
    document = walk(sensor={"count": 2}, sweep={"sensors.*.bits": [8, 16]})
    document["sensors"]["other"] = {"C": [[1]], "R": 1, "period": 1}
    assert "Set sensors.*.bits to pin" in cosim.load(document, {"sensors.other.bits": 9}).warnings[0]
    assert not cosim.load(document, {"sensors.probe_1.bits": 9}).warnings
    document["sweep"] = {"sensors.probe_1.bits": [8, 16], "sensors.*.trigger": [DELTA]}
    assert not cosim.load(document | {"policies": {"p": {"sensors.*": {"bits": 9, "trigger.max_silence": 1}}}}).warnings


def test_each_direction_of_a_link_keeps_its_own_values():
    links = [{"from": "probe", "to": "estimator", "loss": 0.1}, {"from": "estimator", "to": "probe", "loss": 0.3}]
    graph = setup_of(walk(network={"links": links})).graph
    assert (graph["probe"]["estimator"]["loss"], graph["estimator"]["probe"]["loss"]) == (0.1, 0.3)


def test_how_a_topology_was_read_is_a_note_and_no_warning(tmp_path):
    (tmp_path / "links.txt").write_text("probe estimator\nprobe estimator\n")
    setup = setup_of(walk(network={"topology": tmp_path / "links.txt"}))
    assert ("Merged" in setup.notes[0], setup.warnings) == (True, ())


def test_policies_run_at_every_point_and_may_sweep_keys_of_their_own():
    own = {"sensors.probe.trigger.kind": "send_on_delta", "sweep": {"sensors.probe.trigger.delta": [1, 2]}}
    document = walk(QUEUE, policies={"plain": {}, "events": own}, sweep={"channels.link.bitrate": ["4 kbit/s", 8000]})
    found = [(variant.policy, *variant.point.values()) for variant in variants(cosim.load(document))]
    assert found == [("plain", 4000), ("plain", 8000), *(("events", rate, d) for rate in (4000, 8000) for d in (1, 2))]
    pinned = cosim.load(document, {"channels.*.bitrate": "5 kbit/s", "sensors.probe.trigger.delta": 7})
    assert [tuple(variant.point.values()) for variant in variants(pinned)] == [(5000,), (5000, 7)]


def test_set_comes_first_then_the_sweep_then_the_policy():
    document = walk(policies={"a": {}, "b": {"sensors.probe.bits": 10}}, sweep={"sensors.probe.bits": [12]})
    scenario = cosim.load(document, {"sensors.probe.R": 3, "policies.a.sensors.probe.R": 4})
    assert [(v.setup.sensors[0].bits, v.setup.sensors[0].R.item()) for v in variants(scenario)] == [(12, 4), (10, 3)]
    assert any("'b' overwrites the swept key sensors.probe.bits" in warning for warning in scenario.warnings)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("a.b=10ms", ("a.b", "10ms")), ('a."x=y".b = [1, 2]', ('a."x=y".b', [1, 2])), ("a=true", ("a", True))],
)
def test_assignments(text, expected):
    assert keys.assignment(text) == expected


@pytest.mark.parametrize("name", ["a.b", 'say "x"', "über", " ", "../y", "a\\b", "it's"])
def test_any_name_survives_a_dotted_key(name):
    document = walk(policies={"p": {keys.join("sensors", name, "bits"): 9}, "q": {"sensors": {name: {"bits": 9}}}})
    document["sensors"] = {name: document["sensors"]["probe"]}
    assert [setup.sensors[0].bits for setup in setups(document, {"seed": 1})] == [9, 9]


@pytest.mark.parametrize(
    ("topology", "nodes", "links"),
    [
        ({"kind": "star", "nodes": 5}, 5, 4),
        ({"kind": "line", "nodes": 5}, 5, 4),
        ({"kind": "tree", "depth": 2, "branching": 3}, 13, 12),
        ({"kind": "grid", "rows": 3, "columns": 4}, 12, 17),
        ({"kind": "random_geometric", "nodes": 6, "radius": 1.5}, 6, 15),
        (nx.cycle_graph(7), 7, 7),
    ],
)
def test_topologies(topology, nodes, links):
    graph = setup_of(walk(sensor={"node": "*"}, network={"topology": topology, "sink": 0})).graph
    assert (len(graph), graph.number_of_edges()) == (nodes, 2 * links)


@pytest.mark.parametrize(("routing", "via"), [("hops", "sink"), ("etx", "sure"), ("delay", "quick")])
def test_routing_rules(routing, via):
    links = [
        {"from": "probe", "to": "sink", "delivery": 0.3, "delay": 1},
        *({"from": end, "to": "sure", "delay": 1} for end in ("probe", "sink")),
        *({"from": end, "to": "quick", "loss": 0.5} for end in ("probe", "sink")),
    ]
    layout = preflight(setup_of(walk(network={"links": links, "sink": "sink", "routing": routing}))).layout
    assert layout.route("probe")[0].target == via


def test_a_diffusion_field_couples_the_nodes_within_its_radius():
    document = walk(network={"topology": {"kind": "line", "nodes": 4, "spacing": 5}})
    document["plant"] = {"kind": "diffusion", "coupling": 2, "decay": 0.5, "Q": 1, "radius": "5 m"}
    document["sensors"] = {"t": {"node": ["3"], "R": 1, "period": 1}}
    setup = setup_of(document)
    np.testing.assert_allclose(setup.dynamics.A, [[-2.5, 2, 0], [2, -4.5, 2], [0, 2, -2.5]])
    assert setup.sensors[0].C.tolist() == [[0, 0, 1]]


def test_overload_and_blind_modes_are_warned_of_before_anything_runs():
    plant = {"A": [[0, 1], [0, 0]], "Q": 1, "states": ["position", "speed"]}
    document = walk({**QUEUE, "header_bits": 68}, plant=plant, sensor={"C": [[0, 1]]}, traffic={"noise": {"load": 0.5}})
    found = preflight(setup_of(document))
    assert found.loads == {"link": pytest.approx((1.5, 1.5))}
    assert "offered 150%" in found.warnings[0]
    assert "the mode at 0 (mostly 'position')" in found.warnings[1]


@pytest.mark.parametrize(("radius", "coupled"), [("110 m", False), ("112 m", True)])
def test_positions_in_degrees_are_on_the_globe(radius, coupled, tmp_path):
    """A thousandth of a degree of latitude is 111.2 m."""
    (tmp_path / "sites.csv").write_text("node,lat,lon\na,50,7\nb,50.001,7\n")
    document = {
        "duration": 1,
        "plant": {"kind": "diffusion", "coupling": 1, "radius": radius, "Q": 1},
        "sensors": {"probe": {"node": ["a", "b"], "R": 1, "period": 0.1}},
        "network": {"positions": str(tmp_path / "sites.csv")},
    }
    assert setup_of(document).dynamics.A.any() == coupled
