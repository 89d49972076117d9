import json
import re
from pathlib import Path

import pandas as pd
import pytest

import cosim as package
from cosim.api.load import shipped


def test_compare_ranks_writes_and_can_be_reported_again(cosim):
    status, out, err = cosim("compare", "small.toml", "--out", "study", "--workers", 1)
    assert status == 0
    assert re.findall(r"^  (every|half) ", out, re.M) == ["every", "half", "half", "every"]
    means = pd.read_csv("study/runs.csv").groupby(["policy", "sensors.probe.period"])["mse"].mean()
    assert all(f"{mean:#.4g}" in out for mean in means)
    assert err.count("is overloaded") == 1
    assert "warning" not in out
    assert "\x1b" not in out + err
    assert {path.stem for path in Path("study").glob("*.png")} == {"error", "front", "topology", "trace"}

    page = Path("study/report.html").read_bytes()
    Path("study/report.html").unlink()
    assert cosim("report", "study")[:2] == (0, out)
    assert Path("study/report.html").read_bytes() == page

    status, _, err = cosim("compare", "small.toml", "--out", "study", "--set", "plant.Q=2")
    assert status == 2
    assert "--overwrite" in err


def test_run_writes_a_thinned_trace_and_figures(cosim):
    chosen = ("--policy", "half", "--replication", 2, "--set", "sensors.probe.period=200ms")
    status, out, _ = cosim("run", "small.toml", *chosen, "--out", "one", "--every", 10, "--format", "parquet")
    assert status == 0
    assert out.startswith("small: half, sampling period 200 ms, replication 2")
    assert re.search(r"packets_sent .* 10\n", out)
    assert len(pd.read_parquet("one/estimates.parquet")) == 20  # 200 ticks of 20 ms
    assert Path("one/trace.png").read_bytes().startswith(b"\x89PNG")


def test_tune_searches_within_the_bounds(cosim):
    status, out, _ = cosim("tune", "small.toml", "--vary", "sensors.probe.period=40ms..400ms", "--budget", 4)
    assert status == 0
    assert 40 <= int(re.search(r'sensors.probe.period +"(\d+) ms"', out)[1]) <= 400
    assert "fresh replications" in out


def test_check_shows_step_routes_and_loads_and_warns_of_overload(cosim):
    status, out, err = cosim("check", "small.toml")
    assert status == 0
    assert "continuous time (noise_step 2 ms)" in out
    assert "2 ms (2,000 ticks)" in cosim("check", "small.toml", "--set", "step=2ms")[1]
    assert re.search("probe → estimator +1 +32 ms +100%", out)
    assert re.findall(r"= \d+ ms +(.*)", out) == ["32%", "overloaded: 160%", "16%", "80%"]
    assert err.startswith("warning: every at sensors.probe.period = 20 ms: Channel 'bus' is overloaded")


def test_check_names_what_no_sensor_sees_and_the_rule_for_silence(cosim):
    hidden = ("plant.A=[[-1,0],[0,1]]", 'plant.states=["seen","hidden"]', "sensors.probe.C=[[1,0]]")
    silent = ('sensors.probe.trigger={kind="send_on_delta",delta=1}', "estimator.silence=uniform")
    out = cosim("check", "small.toml", "--policy", "every", *(f"--set={each}" for each in hidden + silent)).out
    assert re.search("undetectable .*hidden", out)
    assert "every: uniform, for 1 sensor" in out
    assert "0% to 32%" in out


def test_check_stays_short_for_a_thousand_sensors(cosim):
    settings = ("--set", "sensors.probe.count=1000", "--set", "sensors.probe.period=1s")
    status, out, err = cosim("check", "small.toml", "--policy", "every", *settings)
    assert status == 0
    assert "1,000 routes" in out
    assert len((out + err).splitlines()) < 40


def test_topology_counts_pairs_whatever_their_direction(cosim):
    Path("links.txt").write_text("a b 0.9\nb a 0.5\nb c 1\nx y 1\n")
    status, out, _ = cosim("topology", "links.txt", "--json", "--directed", "--columns", "from,to,delivery")
    counts = json.loads(out)
    assert (status, counts["nodes"], counts["links"], counts["components"], counts["one_way_links"]) == (0, 5, 3, 2, 2)
    out = cosim("topology", "links.txt", "--columns", "from,to,delivery", "--out", "map.svg").out
    assert "2, of 3 and 2 nodes" in out
    assert ">x</text>" in Path("map.svg").read_text()
    assert not list(Path().glob("*.png"))
    cosim("topology", "links.txt")
    assert Path("links.topology.png").read_bytes().startswith(b"\x89PNG")


def test_topology_takes_a_scenario_in_either_format(cosim):
    Path("small.json").write_text(json.dumps(package.load("small.toml").to_dict()))
    for name in ("small.toml", "small.json"):
        assert json.loads(cosim("topology", name, "--json").out)["nodes"] == 2


def test_topology_of_a_real_network(cosim, data):
    counts = json.loads(cosim("topology", data / "topologies/Airtel.gml", "--json").out)
    assert (counts["nodes"], counts["links"]) == (16, 26)


def test_init_writes_a_starter_that_runs_and_never_overwrites(cosim):
    assert cosim("init").status == 0
    status, out, _ = cosim("run", "scenario.toml", "--policy", "on_change")
    assert status == 0
    assert "tachometer" in out
    Path("scenario.toml").write_text("mine")
    status, _, err = cosim("init")
    assert (status, Path("scenario.toml").read_text()) == (2, "mine")
    assert "exists already" in err


def test_init_copies_an_example_with_its_files_or_nothing(cosim, monkeypatch):
    Path("links.txt").write_text("probe estimator\n")
    Path("linked.toml").write_text(Path("small.toml").read_text() + '[network]\ntopology = "links.txt"\n')
    monkeypatch.setattr("cosim.api.load.shipped", lambda: {"linked": Path("linked.toml").absolute()})
    assert cosim("init", "mine/", "--example", "linked").status == 0
    assert cosim("check", "mine/linked.toml").status == 0
    Path("mine/links.txt").write_text("changed")
    assert cosim("init", "mine/second.toml", "--example", "linked").status == 2
    assert sorted(path.name for path in Path("mine").iterdir()) == ["linked.toml", "links.txt"]


def test_every_example_is_listed_with_a_description(cosim):
    lines = cosim("examples").out.splitlines()
    assert [line.split()[0] for line in lines] == list(shipped())
    assert all(len(line.split()) > 3 for line in lines)


def test_in_the_demo_sampling_faster_first_helps_and_then_congests():
    periods = {"sweep.sensors.*.period": ["200 ms", "40 ms", "20 ms"], "replications": 1}
    with pytest.warns(package.CosimWarning):
        runs = package.compare(package.load("factory", periods), workers=1, progress=False).runs
    error = runs.set_index(["policy", "sensors.*.period"])["mse"]
    assert error["periodic", 0.04] < 0.5 * min(error["periodic", 0.2], error["periodic", 0.02])
    assert error["value", 0.02] < error["send_on_delta", 0.02] < 0.5 * error["periodic", 0.02]
    assert error["planned"].item() <= error["periodic"].min()


def test_version(cosim):
    assert cosim("--version")[:2] == (0, f"cosim {package.__version__}\n")
