"""Errors with no mean or no variance. A tail index is the log of a gap's chance to go on over the log of `1 / a^2`."""

import json
import math

import numpy as np
import pytest

import cosim
from cosim.cli import main
from cosim.engine.checks.preflight import preflight
from cosim.study.statistics.tails import dominant_run
from tests.scenarios import setup_of

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
PROBE = {"C": [[1]], "R": 2.5, "period": 1}
BURSTS = {"kind": "gilbert_elliott", "to_bad": 0.01, "to_good": 0.3}
TIMED = {"kind": "gilbert_elliott", "good_time": 1e5, "bad_time": 3}
INTERLEAVED = [[0.875, 0, 0.375, 0], [0, 0.3, 0, 0.7], [0.375, 0.2, 0.875, 0], [0, -0.4, 0, 0.1]]
LINE = {"topology": {"kind": "line", "nodes": 10}}
RELAYED = {"links": [{"from": "probe", "to": "relay"}, {"from": "relay", "to": "estimator"}]}


def unstable(link=None, probe=None, **changes):
    return {
        "duration": 2100,
        "warmup": 100,
        "step": 1,
        "plant": {"discrete": True, "A": [[-1.25]], "Q": 1},
        "sensors": {"probe": PROBE | (probe or {})},
        "channels": {"link": {"kind": "ideal", "loss": 0.5} | (link or {})},
    } | changes


def two(A, first, second, **plant):
    """Two sensors, of which the second loses nothing."""
    links = [{"from": "a", "to": "estimator"}, {"from": "b", "to": "estimator", "loss": 0}]
    sensors = {"a": PROBE | {"C": [first]}, "b": PROBE | {"C": [second]}}
    return unstable(plant={"discrete": True, "A": A, "Q": 1} | plant, sensors=sensors, network={"links": links})


def goes_on(document):
    """The chance that a gap lasts another second, for a squared error that grows 1.25^2 times in each."""
    modes = preflight(setup_of(document)).unstable
    return 1.25 ** (-2 * modes[0].tail_index) if modes else 0


def behind_one_relay(loss):
    links = [{"from": node, "to": "relay", "loss": 0} for node in "ab"] + [{"from": "relay", "to": "estimator"}]
    return unstable({"loss": loss}, sensors={"a": PROBE, "b": PROBE}, network={"links": links})


@pytest.mark.parametrize(
    ("document", "chance"),
    [
        (unstable(), 0.5),
        (unstable(probe={"count": 3}), 0.5**3),
        (unstable(probe={"period": 4}), 0.5 ** (1 / 4)),
        (unstable(sensors={"a": PROBE, "b": PROBE | {"period": 3}}), 0.5 ** (4 / 3)),
        (unstable({"retries": 2}), 0.5**3),
        (unstable(network=RELAYED), 0.75),
        (unstable({"retries": 1}, network=RELAYED), 1 - 0.75**2),
        (unstable(probe={"trigger": {"kind": "random", "probability": 0.6}}), 0.7),
        (unstable(probe={"trigger": {"kind": "pattern", "send": [1, 1, 0]}}), 0.5 ** (2 / 3)),
        (unstable(probe={"trigger": {"kind": "pattern", "send": [0]}}), 1),
        (unstable(probe={"trigger": {"kind": "send_on_delta", "delta": 1}}), 0.5),
        (unstable({"loss": 0}), 0),
        (unstable(plant={"A": [[math.log(1.25)]], "Q": 1}, step=0.1, probe={"period": 0.5}), 0.25),
        (unstable({"loss": BURSTS}), 0.7),
        (unstable({"loss": BURSTS, "retries": 1}), 0.7**2),
        (unstable({"loss": BURSTS}, probe={"count": 2}), 0.7**2),
        (unstable({"loss": BURSTS | {"good_loss": 0.5, "bad_loss": 0.5}}, network=RELAYED), 0.75),
        (unstable({"loss": BURSTS | {"good_loss": 0.1, "bad_loss": 0.1}}, {"node": "9"}, network=LINE), 1 - 0.9**9),
        (unstable({"loss": TIMED, "retries": 5}), math.exp(-1 / 3)),
        (unstable({"loss": TIMED}, probe={"count": 2}), math.exp(-2 / 3)),
        (behind_one_relay(TIMED), math.exp(-1 / 3)),
        (behind_one_relay(BURSTS), 0.7**2),
        (unstable({"loss": BURSTS}, traffic={"other": {"period": 1, "node": "probe"}}), 0.7**2 + 0.3 * 0.01),
        (two([[1.25, 0], [0, 0.5]], [1, 0], [0, 1]), 0.5),
        (two([[1.25, 0], [0, 0.5]], [0, 1], [1, 0]), 0),
        (two([[1.25, 0], [0, 0.5]], [1, 0], [0, 1], weights=[0, 1]), 0),
        (two([[1.25, 0], [0, 0.5]], [1, 0], [0, 1], Q=[0, 1], P0=[0, 1]), 0),
        (two([[1.25, 1e15], [0, 0.5]], [1e-9, 0], [0, 1e9]), 0.5),
        (two([[1.25, 0], [1e-15, 0.5]], [1, 0], [0, 1]), 0),
        (two([[1.25, 0], [1e15, 0.5]], [0, 1], [1, 0]), 0),
        (two(INTERLEAVED, [1, 0, 0, 0], [0, 1, 0, 1]), 0.5),
        (two([[0.875, 0.375], [0.375, 0.875]], [1, 0], [1, -1]), 0.5),
        (two([[1.25, 0], [0, 1.25]], [1, 1], [1, -1]), 0.5),
        (two([[0, -1.25], [1.25, 0]], [1, 0], [0, 0]), 0.5),
        (two([[1, 1], [0, 1]], [1, 0], [0, 1]), 0),
    ],
)
def test_the_chance_that_a_gap_goes_on(document, chance):
    assert goes_on(document) == pytest.approx(chance, rel=1e-4)


def test_the_theory_has_the_slope_of_simulated_gaps_on_a_bursty_route():
    loss = {"kind": "gilbert_elliott", "to_bad": 0.2, "to_good": 0.2, "good_loss": 0.1, "bad_loss": 0.9}
    trigger = {"kind": "random", "probability": 0.8}
    document = unstable({"loss": loss, "retries": 1}, {"trigger": trigger}, network=RELAYED, duration=40_000)
    packets = cosim.simulate(document | {"plant": {"discrete": True, "A": [[0]], "Q": 1}}, trace=True).packets
    gaps = np.diff(packets.query("fate == 'delivered'").sampled_at)
    excess = gaps[gaps > 6] - 6
    measured = 1 - 1 / excess.mean()
    assert goes_on(document) == pytest.approx(measured, abs=4 * math.sqrt(measured * (1 - measured) / excess.sum()))


def test_each_point_past_a_limit_is_warned_of_and_wins_nothing():
    """The limits are 1 / 1.25^4 = 40.96% and 1 / 1.25^2 = 64%."""
    policies = {"plain": {}, "retrying": {"channels.link.retries": 3}}
    sweep = {"channels.link.loss": [0.4, 0.42, 0.63, 0.64]}
    study = cosim.compare(unstable(duration=300, replications=2, policies=policies, sweep=sweep), workers=1)
    plain, retrying = (study.ranking[study.ranking.policy == policy] for policy in policies)
    assert plain.unranked.fillna("").tolist() == ["", "heavy tails", "heavy tails", "infinite mean"]
    assert retrying["rank"].tolist()[1:] == [1, 1, 1]
    assert plain.beaten.iloc[3]
    assert not study.fronts.query("policy == 'plain'").on_front.iloc[1:].any()
    heavy, infinite = (text for text in study.warnings if text.startswith("Policy 'plain'"))
    assert "no finite variance" in heavy
    assert "infinite" not in heavy
    assert "chance of 64%. The error has a mean only under 64%, and a variance only under 41%" in infinite
    assert "not ranked" in [text.get_text() for text in study.plot().legends[0].texts]


@pytest.mark.parametrize(("loss", "said"), [(0.2, None), (0.58, "heavy-tailed"), (0.66, "mean error is infinite")])
def test_check_says_so_before_any_run(tmp_path, capsys, loss, said):
    (tmp_path / "plant.json").write_text(json.dumps(unstable({"loss": loss})))
    assert main(["check", str(tmp_path / "plant.json")]) == 0
    warnings = capsys.readouterr().err
    assert said in warnings if said else not warnings


@pytest.mark.parametrize(("chance", "unranked"), [(0.4, ["heavy tails"]), (0.8, [])])
def test_gaps_that_only_the_runs_show(chance, unranked):
    """A lone ALOHA sender leaves out a slot with chance `1 - probability`, and no link loses anything."""
    link = {"kind": "aloha", "bitrate": 32, "loss": 0, "probability": chance, "discipline": "freshest"}
    study = cosim.compare(unstable(link, replications=4), workers=1)
    assert study.ranking.unranked.dropna().tolist() == unranked
    assert any("long gaps" in text for text in study.warnings) == bool(unranked)


def test_a_stale_sensor_that_misses_the_unstable_mode_raises_no_alarm():
    document = two([[1.25, 0], [0, 0.5]], [0, 1], [1, 0]) | {"replications": 4}
    document["channels"]["link"] = {"kind": "queue", "bitrate": 3200, "loss": 0.9}
    assert cosim.compare(document, workers=1).ranking["rank"].tolist() == [1]


@pytest.mark.parametrize("replications", [2, 3, 10, 100])
def test_the_most_skewed_gaussian_error_is_not_taken_for_a_heavy_tail(replications):
    studies = np.random.default_rng(0).chisquare(1, (2000, replications))
    alarms = sum(bool(dominant_run(errors, np.ones(replications), 1)) for errors in studies)
    assert alarms <= 2 + 4 * math.sqrt(2)


def test_a_run_that_outweighs_the_others_is_named():
    usual = np.linspace(1, 2, 9)
    assert "times the median `predicted_mse`" in dominant_run(np.ones(10), np.append(usual, 10), 1)
    assert "times the median `mse`" in dominant_run(np.append(usual, 500), np.ones(10), 1)
    assert not dominant_run(np.append(usual, 10), np.append(usual, 4), 1)
