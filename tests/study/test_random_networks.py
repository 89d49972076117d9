import shlex

import networkx as nx
import pytest

import cosim
from cosim.planning.base import Infeasible, Planner, Proposal
from cosim.scenario.scenario import variants
from cosim.scenario.values.keys import assignment

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
SEED = "network.topology.seed"


@pytest.fixture
def field():
    """Each hop takes 1 ms, so the mean delay is the mean number of hops."""
    return {
        "duration": 0.3,
        "step": 0.1,
        "replications": 4,
        "objective": "mean_delay",
        "plant": {"A": [[-1]], "Q": 1},
        "sensors": {"probe": {"node": "*", "C": [[1]], "R": 0.1, "period": 0.1}},
        "network": {"topology": {"kind": "random_geometric", "nodes": 7, "radius": 0.45, "seed": "replication"}},
        "channels": {"radio": {"kind": "ideal", "delay": "1 ms"}},
    }


def test_rivals_share_each_replications_nodes_and_every_sensor_has_a_route(field):
    field["policies"] = {"near": {}, "far": {"network.topology.radius": 0.7}}
    study = cosim.compare(field, workers=1)
    near, far = (each["topology_seeds"] for each in study.manifest["variants"])
    assert near == far
    assert len(set(near)) == 4
    assert study.runs["packets_delivered"].tolist() == [18] * 8
    for run in study.runs.itertuples():
        (fixed,) = variants(cosim.load(field, {SEED: near[run.replication]}), run.policy)
        hops = nx.shortest_path_length(fixed.setup.graph, "0")
        assert run.mean_delay == pytest.approx(sum(hops.values()) / 6 / 1000)
    assert cosim.simulate(field, policy="far", replication=3).summary["mse"] == study.runs["mse"][7]
    first, second = study.manifest["topologies"]
    assert first["positions"] == second["positions"]
    assert len(first["links"]) < len(second["links"])
    assert variants(cosim.load(field, {"seed": 1}))[0].networks.seed_of(0) not in near


def test_only_the_nodes_that_send_need_a_route_and_skipping_keeps_the_draw(field):
    sparse = {"network.topology.radius": 0.1, "network.topology.nodes": 30, "replications": 2}
    lone = cosim.compare(cosim.load(field, sparse | {"sensors.probe.node": "3"}), workers=1)
    assert lone.runs["packets_delivered"].tolist() == [3, 3]
    skipping = cosim.compare(cosim.load(field, sparse | {"network.unreachable": "skip"}), workers=1)
    assert skipping.runs["packets_sent"].between(3, 3 * 28).all()


def test_each_network_has_its_own_plan_and_one_with_none_is_missing(field, register, tmp_path, same_tables):
    links = []

    class ByLinks(Planner):
        def plan(self, variant):
            links.append(len(variant.setup.graph.edges))
            if len(links) == 3:
                raise Infeasible("no room", "Make some.")
            return Proposal({"sensors.probe.bits": links[-1]}, planned_mse=links[-1])

    register("by_links", ByLinks)
    field["policies"] = {"planned": {"plan": {"kind": "by_links"}}}
    study = cosim.compare(field, workers=1, out=tmp_path)
    same_tables(study, cosim.compare(field, workers=1, out=tmp_path))
    assert study.runs["planned_mse"].tolist() == links[:2] + links[3:] != links[:1] * 3
    assert study.runs["offered_bitrate"].tolist() == pytest.approx((60 * study.runs["planned_mse"]).tolist())
    assert study.missing["replication"].tolist() == [2]


def test_the_command_that_repeats_a_run_keeps_its_network(field):
    from cosim.study.spelling import command

    field["policies"] = {"swept": {"sweep": {"network.topology.radius": [0.3, 0.9]}}}
    scenario = cosim.load(field)
    wide = variants(scenario)[1]
    settings = dict(assignment(word) for word in shlex.split(command(scenario, "f.toml", wide, 2)) if "=" in word)
    (again,) = variants(cosim.load(field, settings))
    assert again.in_replication(2).setup.graph.edges == wide.in_replication(2).setup.graph.edges


def test_a_hopeless_radius_and_a_misspelt_seed_are_refused(field, monkeypatch):
    monkeypatch.setattr("cosim.scenario.resolving.random_networks._NODES_TRIED", 0)
    with pytest.raises(cosim.ScenarioError, match=r"network\.topology: with a radius of 0\.01, none of 200 random"):
        cosim.load(field, {"network.topology.radius": 0.01})
    with pytest.raises(cosim.ScenarioError, match="Did you mean 'replication'"):
        cosim.load(field, {SEED: "replications"})
