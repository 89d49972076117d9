"""`[plants.NAME]`: copies, members, and the overrides that reach them."""

import copy

import pytest

import cosim
from cosim.scenario.scenario import variants
from tests.scenarios import OSCILLATOR, WIENER, setup_of

PROBE = {"C": [[1]], "R": 0.01, "period": "100 ms"}
TWO = {
    "duration": 1,
    "plants": {"cart": WIENER | {"count": 3}, "boiler": OSCILLATOR},
    "sensors": {"probe": PROBE | {"plant": "cart"}, "gauge": PROBE | {"plant": "boiler", "C": [[1, 0]]}},
}


def test_each_copy_gets_its_own_sensors_and_nodes():
    changes = {
        "plants.cart.estimator.node": "base{i}",
        "sensors.probe.node": ["left{i}", "mast"],
        "sensors.spare": PROBE | {"plant": "cart_1", "count": 2},
        "plants.cart.count": 2,
    }
    setup = setup_of(TWO, changes)
    assert [(each.name, each.plant, each.node, each.destination) for each in setup.sensors] == [
        ("probe_0_left0", "cart_0", "left0", "base0"),
        ("probe_0_mast", "cart_0", "mast", "base0"),
        ("probe_1_left1", "cart_1", "left1", "base1"),
        ("probe_1_mast", "cart_1", "mast", "base1"),
        ("gauge", "boiler", "gauge", "estimator"),
        ("spare_0", "cart_1", "spare_0", "base1"),
        ("spare_1", "cart_1", "spare_1", "base1"),
    ]
    assert all(setup.graph.has_edge(each.node, each.destination) for each in setup.sensors)


def test_overrides_reach_groups_members_and_estimators():
    changes = {
        "plants.cart_2.Q": 7,
        "plants.*.P0": 3,
        "estimator.silence": "ignore",
        "plants.cart.estimator.late": "discard",
        "plants.cart_1.estimator.model": {"Q": 5, "R": 0.5},
        "sensors.probe_0.period": "50 ms",
    }
    setup = setup_of(TWO, changes)
    assert [plant.dynamics.Q[-1, -1] for plant in setup.plants] == [1, 1, 7, 1]
    assert [plant.model.Q[-1, -1] for plant in setup.plants] == [1, 5, 7, 1]
    assert [plant.dynamics.P0[0, 0] for plant in setup.plants] == [3] * 4
    assert [plant.estimator.late for plant in setup.plants] == ["discard"] * 3 + ["replay"]
    assert {plant.estimator.silence for plant in setup.plants} == {"ignore"}
    assert [sensor.period // 10**6 for sensor in setup.sensors] == [50, 100, 100, 100]
    assert [sensor.believed_R[0, 0] for sensor in setup.sensors] == [0.01, 0.5, 0.01, 0.01]


def test_one_line_sweeps_the_number_of_plants_and_their_links():
    links = [
        {"from": "probe_{i}", "to": "relay"},
        {"from": "relay", "to": "estimator"},
        {"from": "gauge", "to": "relay"},
    ]
    scenario = cosim.load(TWO | {"network": {"links": links}, "sweep": {"plants.cart.count": [1, 4]}})
    assert [(len(each.setup.plants), len(each.setup.graph)) for each in variants(scenario)] == [(2, 4), (5, 7)]


def test_each_plant_has_the_variables_of_its_own_system():
    document = copy.deepcopy(TWO)
    document["plants"] = {
        "cart": {"system": {"A": [[-1]], "C": [[2]]}, "Q": 1},
        "boiler": {"system": {"A": [[0, 1], [0, 0]], "C": [[0, 3]]}, "Q": 1},
    }
    setup = setup_of(document, {"sensors.*.C": "C"})
    assert [sensor.C.tolist() for sensor in setup.sensors] == [[[2]], [[0, 3]]]


ONE_WAY = [{"from": "estimator", "to": "gauge"}, {"from": "probe_{i}", "to": "estimator"}]


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        ({"sensors.gauge.plant": None}, "sensors.gauge.plant", "Choose from cart, boiler"),
        ({"sensors.gauge.plant": "boilr"}, "sensors.gauge.plant", "Did you mean 'boiler'"),
        ({"sensors.probe_1.plant": "boiler"}, "sensors.probe_1.plant", "table of its own"),
        ({"sensors.probe_7.R": 1}, "sensors.probe_7", "no member"),
        ({"plants.cart_3.Q": 1}, "plants.cart_3", "no member"),
        ({"plants.cart_1.Q": -1}, "plants.cart_1.Q", "semidefinite"),
        ({"plants.cart_1.count": 2}, "plants.cart_1.count", "on the group"),
        ({"plants.crat.Q": 1}, "plants.crat.Q", "Did you mean 'cart'"),
        ({"plants.cart.count": 0}, "plants.cart.count", "0"),
        ({"plants.cart.count": 10**9}, "plants.cart.count", "limit"),
        ({"plants.boiler.x0": [1, 2, 3]}, "plants.boiler.x0", "Give 2 numbers"),
        ({"plants.boiler.estimator.lat": "discard"}, "plants.boiler.estimator.lat", "Did you mean 'late'"),
        ({"plants.boiler.estimator.model.weights": 2}, "plants.boiler.estimator.model", "[plants.boiler]"),
        ({"plants.boiler.discrete": True}, "step", "discrete"),
        ({"policies.base.plants": 3}, "policies.base.plants", "[plants.NAME]"),
        ({"plants.boiler.estimator": "kalmen"}, "plants.boiler.estimator.kind", "Did you mean 'kalman'"),
        ({"plant.Q": 2}, "plant", "plants.*.Q"),
        ({"network.links": ONE_WAY, "plants.boiler.estimator.node": "hut"}, "plants.boiler.estimator.node", "no node"),
        (
            {"network.links": [ONE_WAY[0] | {"directed": True}, ONE_WAY[1]], "plants.boiler.estimator.node": "probe_0"},
            "sensors.gauge.node",
            "no route to its estimator at 'probe_0'. Add a link",
        ),
    ],
)
def test_a_fault_names_its_key_and_its_mend(changes, key, words):
    with pytest.raises(cosim.ScenarioError) as caught:
        cosim.load(TWO, changes)
    assert (caught.value.key, words in str(caught.value)) == (key, True), str(caught.value)


@pytest.mark.parametrize(("section", "name"), [("plants", "cart_1"), ("sensors", "probe_1")])
def test_a_name_that_a_copy_has_too_is_refused(section, name):
    document = copy.deepcopy(TWO)
    document[section][name] = WIENER if section == "plants" else PROBE | {"plant": "boiler", "C": [[0, 1]]}
    with pytest.raises(cosim.ScenarioError, match=f"{section}: two {section} are called '{name}'. Rename"):
        cosim.load(document)


def test_a_lone_plant_table_has_copies_and_members_too():
    document = {"duration": 1, "plant": WIENER | {"count": 2}, "sensors": {"probe": PROBE}}
    setup = setup_of(document, {"plants.plant_1.Q": 4, "sensors.probe_0.R": 3})
    assert [(plant.name, plant.dynamics.Q.item()) for plant in setup.plants] == [("plant_0", 1), ("plant_1", 4)]
    assert [sensor.R.item() for sensor in setup.sensors] == [3, 0.01]


def test_a_recording_needs_a_sensor(tmp_path):
    (tmp_path / "log.csv").write_text("time_s,level\n0,1\n1,2\n2,4\n")
    with pytest.raises(cosim.ScenarioError, match=r"plants\.log: no sensor replays"):
        cosim.load(TWO, {"plants.log": {"kind": "recording", "file": str(tmp_path / "log.csv")}})
