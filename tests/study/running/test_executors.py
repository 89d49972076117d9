import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

import pandas as pd
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cosim
from cosim.api.kinds import load_kinds
from cosim.scenario import kinds
from cosim.study.running import cluster, executors, jobs, pool
from cosim.study.running.threads import one_blas_thread

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")

# As a user would write it: a kind of its own, and no guard.
SCRIPT = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # A test run in the background inherits it ignored.
import json, multiprocessing, sys, time
import cosim
from cosim.extend import Rule, Trigger, register

multiprocessing.set_start_method("spawn")

class Always(Rule):
    def decide(self, time, value):
        return True

@register("own")
class Own(Trigger):
    def start(self, post):
        return Always()

def progress(done, total):
    print(done, flush=True)
    while done == int(sys.argv[2]):
        time.sleep(0.05)  # A signal that comes just before a long sleep would not end it.
    if done == total:  # Drawing the report would take longer than all the rest.
        import cosim.report.page
        cosim.report.page.files = lambda results: {}

try:
    cosim.compare(json.loads(sys.argv[1]), out="out", workers=int(sys.argv[3]), progress=progress)
except KeyboardInterrupt:
    sys.exit(130)
"""
EXTENSION = """
import os
from cosim.extend import Rule, Trigger, register

class Always(Rule):
    def decide(self, time, value):
        return True

@register("installed")
class Installed(Trigger):
    parent: int

    def start(self, post):
        assert os.getpid() != self.parent
        return Always()
"""
PATIENCE = 300  # seconds, spent only by a test that fails


def workers_of(pid=None):
    found = []
    for child in psutil.Process(pid).children():
        with suppress(psutil.Error):  # It has just ended.
            found += [child] * ("popen_loky" in " ".join(child.cmdline()))
    return found


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_the_order_of_completion_changes_nothing(walk, monkeypatch, same_tables):
    forwards = cosim.compare(walk, workers=1)
    monkeypatch.setattr(executors.Serial, "map", lambda _, work: reversed(list(enumerate(map(jobs.attempt, work)))))
    same_tables(forwards, cosim.compare(walk, workers=1))


def test_workers_are_hired_only_for_a_long_study_and_give_the_same_tables(walk, fragile, monkeypatch, same_tables):
    monkeypatch.setattr(pool, "cores", lambda: 2)
    walk["sensors"]["probe"]["trigger"] = {"kind": "fragile", "pause": 0.03, "raises_in": 2}
    before, most = set(workers_of()), []

    def count_workers(done, total):
        most.append(len(set(workers_of()) - before))

    monkeypatch.setattr(executors, "WORTH_WORKERS", 1e6)
    alone = cosim.compare(walk, progress=count_workers)
    assert max(most) == 0
    monkeypatch.setattr(executors, "WORTH_WORKERS", 0.01)
    same_tables(alone, cosim.compare(walk, progress=count_workers))
    count_workers(0, 0)
    assert (max(most), most[-1]) == (2, 0)


def test_a_run_that_kills_its_worker_fails_alone(walk, fragile):
    del walk["sweep"]
    expected = cosim.compare(walk, workers=1).runs["mse"].drop(4).tolist()
    walk["policies"]["fast"]["sensors.probe.trigger"] = {"kind": "fragile", "dies_in": 1}
    study = cosim.compare(walk, workers=2)
    assert study.missing[["policy", "replication"]].values.tolist() == [["fast", 1]]
    assert "worker died" in study.missing["reason"][0]
    assert study.runs["mse"].tolist() == expected


@pytest.mark.skipif(os.name != "posix", reason="it sends signals")
def test_a_script_resumes_after_ctrl_c_and_kill_and_leaves_no_worker(walk, tmp_path):
    expected = cosim.compare(walk, workers=1)
    walk["sensors"]["probe"]["trigger"] = "own"
    (tmp_path / "script.py").write_text(SCRIPT)

    def start(until, workers):
        command = [sys.executable, "-W", "ignore", "script.py", json.dumps(walk), str(until), str(workers)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, cwd=tmp_path, text=True, start_new_session=True, **pipes)

    for first, last, is_killed in [(0, 3, False), (3, 7, True)]:
        with start(last, 2) as script:
            try:
                wait_until(lambda: script.poll() is not None or len(workers_of(script.pid)) == 2)
                for worker in workers_of(script.pid) * 10:  # Ctrl-C must not catch them while they start.
                    worker.send_signal(signal.SIGINT)
                    time.sleep(0.01)
                assert [script.stdout.readline() for _ in range(first, last + 1)] == [
                    f"{n}\n" for n in range(first, last + 1)
                ]
                if is_killed:
                    script.kill()
                else:
                    os.killpg(script.pid, signal.SIGINT)  # A terminal sends it to the workers too.
                _, errors = script.communicate(timeout=PATIENCE)  # Workers hold its pipes open while they live.
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(script.pid, signal.SIGKILL)
        assert is_killed or (script.returncode, errors) == (130, "")
    with start(-1, 1) as script:
        assert script.communicate()[0].split() == [str(done) for done in range(7, 13)]
    resumed = cosim.read_study(tmp_path / "out")
    for name in ("runs", "summary", "sensors", "histograms", "estimates"):
        pd.testing.assert_frame_equal(getattr(resumed, name), getattr(expected, name), check_exact=True)


def test_a_cluster_outlives_a_worker_and_needs_no_shared_disk(walk, tmp_path, monkeypatch, fragile, same_tables):
    distributed = pytest.importorskip("distributed")
    (links := tmp_path / "links.csv").write_text("from,to\nprobe,relay\nrelay,estimator\n")
    walk["network"] = {"topology": str(links)}
    walk["sensors"]["probe"]["trigger"] = {"kind": "fragile", "pause": 0.03}
    scenario = cosim.load({**walk, "replications": 5})
    links.unlink()
    expected = cosim.compare(scenario, workers=1)  # It comes first, so that the workers have nothing to compile.

    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", PATIENCE)
    private = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    scheduler = distributed.LocalCluster(n_workers=0, host="127.0.0.1", processes=True, scheduler_kwargs=private)
    command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address, "--host", "127.0.0.1"]
    command += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command += ["--local-directory", str(tmp_path)]
    workers = [subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) for _ in range(2)]

    def kill_one(done, total):
        if done == 8:
            workers[0].kill()

    try:
        with scheduler, distributed.Client(scheduler, set_as_default=False, timeout=PATIENCE) as client:
            client.wait_for_workers(2, timeout=PATIENCE)
            study = cosim.compare(scenario, client=scheduler.scheduler_address, progress=kill_one)
            wait_until(lambda: len(client.nthreads()) == 1)
            tuning = cosim.tune(scenario, {"sensors.probe.period": (0.05, 0.5)}, budget=2, client=client)
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    assert study.missing.empty
    same_tables(study, expected)
    alone = cosim.tune(scenario, {"sensors.probe.period": (0.05, 0.5)}, budget=2, workers=1)
    pd.testing.assert_frame_equal(tuning.candidates, alone.candidates, check_exact=True)


def test_a_closed_port_is_refused_without_waiting_for_dask(walk, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_KNOCK_SECONDS", 0)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(cosim.ScenarioError, match=r"no scheduler answers.*refused"):
            cosim.compare(walk, client=f"tcp://127.0.0.1:{closed.getsockname()[1]}")


def test_the_kind_of_an_installed_package_runs_on_a_worker(walk, tmp_path, monkeypatch):
    (tmp_path / "own_kinds.py").write_text(EXTENSION)
    (package := tmp_path / "own_kinds-1.0.dist-info").mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: own-kinds\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text("[cosim.kinds]\nown = own_kinds\n")
    walk |= {"policies": {"only": {}}, "sweep": {}, "replications": 1}
    periodic = cosim.compare(walk, workers=1)

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(kinds._REGISTRY, "trigger", dict(kinds.kinds("trigger")))
    load_kinds.cache_clear()
    walk["sensors"]["probe"]["trigger"] = {"kind": "installed", "parent": os.getpid()}
    assert cosim.compare(walk, workers=2).runs["mse"].tolist() == periodic.runs["mse"].tolist()


def test_ctrl_c_inside_another_error_is_no_failed_run(walk, monkeypatch):
    def interrupted(*_, **__):
        try:
            raise KeyboardInterrupt
        except KeyboardInterrupt as interrupt:
            raise SystemError("returned a result with an exception set") from interrupt

    monkeypatch.setattr(jobs, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cosim.compare(walk, workers=1)


def test_a_worker_of_another_version_runs_nothing():
    assert "Install the same" in jobs.attempt_packed(b"", 0, None, "0.0.1")


def test_the_limit_on_threads_lasts_as_long_as_any_run():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2, user_api="blas"):
        before = threads()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert threads() == {1}
        assert threads() == before
