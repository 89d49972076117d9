import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import tomli_w

import cosim
from cosim.planning.base import Infeasible, Planner, Proposal
from cosim.scenario.values.keys import assignment
from cosim.study.results import DETAILS, failed, rows_of
from cosim.study.storing import streaming

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")


def test_simulate_gives_the_rows_of_compare(walk):
    study = cosim.compare(walk)
    for replication in (0, 2):  # The study traces the first.
        run = cosim.simulate(walk, policy="fast", replication=replication)
        chosen = f"policy == 'fast' and `channels.bus.bitrate` == 1000 and replication == {replication}"
        pd.testing.assert_series_equal(
            run.summary, study.runs.query(chosen).iloc[0], check_names=False, check_exact=True
        )
        for name in DETAILS:
            expected = getattr(study, name).query(chosen).iloc[:, 3:].reset_index(drop=True)
            pd.testing.assert_frame_equal(getattr(run, name), expected, check_exact=True)
    assert isinstance(run.summary["mse"], float)


def test_simulate_says_what_it_chose(walk):
    with pytest.warns(cosim.CosimWarning, match="only policy 'slow' at channels.bus.bitrate = 1 kbit/s") as caught:
        run = cosim.simulate(walk)
    assert [str(each.message) for each in caught] == run.warnings
    assert caught[0].filename == __file__


def test_traces_cost_one_more_run_and_only_when_touched(walk, made):
    run = cosim.simulate(walk)
    assert (len(run.sensors), len(made)) == (1, 1)
    assert (len(run.packets), len(run.estimates), len(made)) == (40, 400, 2)
    assert ((run.estimates["truth"] - run.estimates["estimate"]) ** 2).mean() == pytest.approx(run.summary["mse"])
    thinned = cosim.simulate(walk, trace=10)
    pd.testing.assert_frame_equal(thinned.estimates, run.estimates[::10].reset_index(drop=True))
    assert (len(thinned.packets), len(made)) == (4, 3)


def test_long_traces_stream_to_parquet(walk, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "LONG", 5000)
    walk["duration"] = "400 s"
    held = cosim.simulate(walk, trace=True)
    streamed = cosim.simulate(walk, trace=True, out=tmp_path)
    assert {"estimates.parquet", "packets.csv"} <= {path.name for path in tmp_path.iterdir()}
    assert "estimates" not in streamed._record.traces
    saved = cosim.read_study(tmp_path)
    for name in ("estimates", "packets", "queues"):
        pd.testing.assert_frame_equal(getattr(saved, name).iloc[:, 3:], getattr(held, name), check_exact=True)
    pd.testing.assert_frame_equal(streamed.estimates, held.estimates)


def test_a_study_sums_its_histograms_and_traces_each_policy_once(walk):
    study = cosim.compare(walk)
    for variant in study.manifest["variants"]:
        delays = rows_of(study.histograms, variant).query("quantity == 'delay'")
        assert delays["weight"].sum() == rows_of(study.runs, variant)["packets_delivered"].sum()
    assert study.estimates.groupby("policy").size().to_dict() == {"slow": 400, "fast": 400}
    assert set(study.estimates["channels.bus.bitrate"]) == {1000}


def test_the_manifest_describes_the_study(walk):
    manifest = cosim.compare(walk).manifest
    assert (manifest["scenario"], manifest["step"], manifest["policies"]) == (walk, 0.01, ["slow", "fast"])
    assert manifest["swept"] == {"channels.bus.bitrate": {"dimension": "bitrate", "shared": True, "condition": True}}
    assert [each["loads"]["bus"][1] for each in manifest["variants"]] == pytest.approx([0.32, 0.08, 0.64, 0.16])
    assert [each["routes"] for each in manifest["topologies"]] == [{"probe": "estimator"}]


def test_a_warning_is_given_once_for_each_policy_that_earns_it(walk):
    walk["sweep"]["channels.bus.bitrate"] = [400, 500, 4000]
    (warning,) = [each for each in cosim.compare(walk).warnings if "it is offered" in each]
    assert warning.startswith("Policy 'fast' at channels.bus.bitrate = 400 (and at 1 other point): ")


def test_a_failed_run_is_listed_and_the_others_go_on(walk, fragile):
    walk["policies"]["fast"]["sensors.probe.trigger"] = {"kind": "fragile", "raises_in": 1}
    with pytest.warns(cosim.CosimWarning, match="2 of 12 runs failed"):
        study = cosim.compare(walk)
    assert failed(study)
    assert study.missing.iloc[0].tolist()[:4] == ["fast", 1000, 1, "it broke"]
    mse = study.summary.query("metric == 'mse'")
    assert mse["n"].tolist() == [3, 3, 2, 2]
    errors = study.runs.query("`channels.bus.bitrate` == 4000").pivot(
        index="replication", columns="policy", values="mse"
    )
    assert mse["difference"].iloc[-1] == pytest.approx((errors["fast"] - errors["slow"])[[0, 2]].mean())


def test_the_command_of_a_failed_run_repeats_it(walk, fragile, tmp_path):
    del walk["step"]
    walk["sweep"] = {"sensors.*.period": ["30 ms", "100 ms"]}
    walk["policies"] = {"it's $odd": {"sensors.probe.trigger": {"kind": "fragile", "raises_in": 2}}}
    (file := tmp_path / "my walk.toml").write_text(tomli_w.dumps(walk))
    study = cosim.compare(cosim.load(file, {"seed": 7}))
    words = shlex.split(study.missing["command"].iloc[-1])
    assert words[:7] == ["cosim", "run", str(file), "--policy", "it's $odd", "--replication", "2"]
    again = cosim.load(file, dict(map(assignment, words[8::2])))
    with pytest.raises(cosim.SimulationError, match="it broke"):
        cosim.simulate(again, replication=2)
    assert cosim.simulate(again, replication=1).summary["mse"] == study.runs["mse"].iloc[-1]


def test_the_command_suits_policies_that_sweep_and_step_differently(walk, tmp_path, monkeypatch):
    del walk["step"]
    walk["replications"], walk["sweep"] = 1, {"channels.bus.loss": [0.2]}
    walk["policies"] = {
        "a.b": {"sensors.probe.trigger.kind": "send_on_delta", "sweep": {"sensors.probe.trigger.delta": [0.3, 0.5]}},
        "kinds": {"sweep": {"sensors.probe.trigger": [{"kind": "random", "probability": 0.5}, "periodic"]}},
        "odd": {"step": "7 ms", "sensors.probe.period": "70 ms"},
    }
    (file := tmp_path / "walk.toml").write_text(tomli_w.dumps(walk))
    expected = cosim.compare(file).runs["mse"].tolist()
    with monkeypatch.context() as patch:
        patch.setattr("cosim.study.running.jobs.run", None)
        commands = map(shlex.split, cosim.compare(file).missing["command"])
    runs = [cosim.simulate(cosim.load(file, dict(map(assignment, words[8::2]))), policy=words[4]) for words in commands]
    assert [run.summary["mse"] for run in runs] == expected


def test_a_study_in_which_everything_fails_is_still_saved(walk, fragile, tmp_path, same_tables):
    walk["sensors"]["probe"]["trigger"] = {"kind": "fragile", "raises_in": 0}
    study = cosim.compare({**walk, "replications": 1}, out=tmp_path)
    assert (len(study.runs), len(study.missing), study.summary["n"].max()) == (0, 4, 0)
    same_tables(study, cosim.read_study(tmp_path))


def test_plans_are_made_at_each_point_kept_and_may_be_infeasible(walk, register, tmp_path, same_tables):
    asked = []

    class Picky(Planner):
        def plan(self, variant):
            asked.append(variant.setup.channels["bus"].bitrate)
            if asked[-1] < 2000:
                raise Infeasible("the bus is too slow", "Speed it up.")
            return Proposal({"sensors.probe.period": "200 ms"}, planned_mse=0.125)

    register("picky", Picky)
    walk["policies"] = {"planned": {"plan": {"kind": "picky"}}, "slow": {}}
    study = cosim.compare(walk, out=tmp_path)
    assert not failed(study)
    assert study.missing["reason"].tolist() == ["the bus is too slow. Speed it up."]
    assert study.runs.query("policy == 'planned'")[["planned_mse", "packets_sent"]].values.tolist() == [[0.125, 20]] * 3
    assert study.manifest["variants"][1]["overrides"] == {"sensors.probe.period": "200 ms"}
    assert np.isnan(study.summary.query("metric == 'mse'")["difference"]).tolist() == [True, False, True, False]
    same_tables(study, cosim.compare(walk, out=tmp_path))
    assert asked == [1000, 4000]


def test_progress_counts_every_run(walk, capsys):
    seen = []
    cosim.compare(walk, progress=lambda *counts: seen.append(counts))
    assert seen == [(done, 12) for done in range(13)]
    cosim.compare(walk, progress=True)
    output = capsys.readouterr()
    assert (output.out, "12/12" in output.err) == ("", True)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        ("compare", {"workers": 0}, "workers: 0 is not a whole number"),
        ("compare", {"workers": 2, "client": object()}, "both local workers and a cluster"),
        ("compare", {"client": 3}, "3 is not a Dask client"),
        ("compare", {"client": ""}, "no scheduler answers at ''"),
        ("compare", {"format": "parqet"}, "Did you mean 'parquet'"),
        ("compare", {"out": ""}, "not a path"),
        ("simulate", {"policy": "fats"}, "Did you mean 'fast'"),
        ("simulate", {"replication": -1}, "replication: -1"),
        ("simulate", {"trace": 0.5}, "trace: 0.5"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(walk, made, function, arguments, message):
    with pytest.raises(cosim.ScenarioError, match=message):
        getattr(cosim, function)(walk, **arguments)
    assert not made


def test_a_run_and_a_worker_load_no_heavy_library(walk):
    heavy = {"pandas", "scipy.stats", "matplotlib", "dask", "pyarrow"}
    script = f"import sys, cosim, cosim.study.running.pool; cosim.simulate({walk}); print({heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"
