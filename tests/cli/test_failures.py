import io
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from cosim.cli import console


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("compare factroy", ["factroy", "Did you mean 'factory'?"]),
        ("compare small.toml --set sensors.probe.perod=5ms", ["small.toml", "perod", "'5ms'", "'period'"]),
        ("check small.toml --set channels.bus.bitrate=5ms", ["small.toml: channels.bus.bitrate: '5ms' is a time"]),
        ("check small.toml --set duration", ["'duration' is not KEY=VALUE"]),
        ("run small.toml --policy halve", ["small.toml", "Did you mean 'half'?"]),
        ("run small.toml --trace", ["--trace", "Add --out"]),
        ("compare small.toml --out small.toml", ["--out", "not a folder"]),
        ("compare small.toml --out small.toml/study", ["--out", "small.toml is not a folder"]),
        (f"compare small.toml --out {'x' * 300}", ["--out", "cannot write there"]),
        ("tune small.toml --vary plant.Q=1", ["'plant.Q=1' is not KEY=LOW..HIGH"]),
        ("topology small.toml --directed", ["for graph files"]),
        ("topology .", ["folder"]),
        ("report nowhere", ["nowhere"]),
        ("init --example factry", ["Did you mean 'factory'?"]),
        ("init small.toml/new.toml", ["cannot write it"]),
        (f"init {'x' * 300}", ["cannot write it"]),
    ],
    ids=lambda value: value[:50] if isinstance(value, str) else "",
)
def test_bad_input_exits_2_with_one_line(cosim, arguments, words):
    status, out, err = cosim(*arguments.split())
    assert (status, out) == (2, "")
    (line,) = err.splitlines()
    assert line.startswith("error: ")
    assert [word for word in words if word not in line] == []
    assert os.listdir() == ["small.toml"]


@pytest.mark.parametrize("arguments", ["compare", "compare small.toml --workers 0", "run small.toml --format xls", "x"])
def test_bad_usage_exits_2(cosim, arguments):
    status, _, err = cosim(*arguments.split())
    assert status == 2
    assert "Usage:" in err


def test_failed_runs_exit_1_and_the_others_are_ranked(cosim):
    # A threshold reads absolute values, so that policy stops once an unstable state outgrows its noise.
    with Path("small.toml").open("a") as file:
        file.write('[policies.doomed]\n"sensors.probe.trigger" = { kind = "send_on_delta", delta = 1 }\n')
    status, out, err = cosim("compare", "small.toml", "--set", "plant.A=12", "--set", "sensors.probe.period=50ms")
    assert status == 1
    assert [line.split()[0] for line in out.splitlines() if "missing" in line] == ["doomed"]
    assert re.search("^Best.*: every", out, re.MULTILINE)
    (line,) = [line for line in err.splitlines() if line.startswith("missing: ")]
    assert "lacks 3 runs" in line
    assert "cosim run" in line


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [(KeyboardInterrupt(), 130, "the same command resumes"), (OSError(28, "No space left", "a/b"), 1, "a/b: No space")],
)
def test_an_interruption_and_a_full_disk_get_one_line(cosim, monkeypatch, error, status, words):
    def stop(*arguments, **options):
        raise error

    monkeypatch.setattr("cosim.api.compare.compare", stop)
    outcome = cosim("compare", "small.toml", "--out", "study")
    assert outcome.status == status
    assert words in outcome.err
    assert len(outcome.err.splitlines()) == 1


def test_a_closed_pipe_does_not_stop_the_files(cosim, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert cosim("topology", "small.toml", "--out", "map.svg").status == 0
    assert Path("map.svg").exists()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="this system has no device that is always full")
def test_output_with_no_room_fails(cosim, monkeypatch):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        status, _, err = cosim("examples")
    assert status == 1
    assert err.startswith("error: standard output: ")


class Terminal(io.TextIOWrapper):
    def __init__(self, encoding):
        super().__init__(io.BytesIO(), encoding=encoding, write_through=True)

    def isatty(self):
        return True

    def shown(self):
        return self.buffer.getvalue().decode(self.encoding)


@pytest.mark.parametrize(("encoding", "name"), [("ascii", r"\u6e29"), ("cp1252", r"\u6e29"), ("utf-8", "温")])
def test_names_stay_text_on_any_terminal(cosim, monkeypatch, encoding, name):
    with Path("small.toml").open("a", encoding="utf-8") as file:
        file.write('[policies."[/red]\\u001b[2J温"]\n')
    out, err = Terminal(encoding), Terminal(encoding)
    with monkeypatch.context() as patch:
        patch.setenv("TERM", "xterm")
        patch.setattr(sys, "stdout", out)
        patch.setattr(sys, "stderr", err)
        assert cosim("compare", "small.toml", "--workers", 1).status == 0
    assert rf"[/red]\x1b[2J{name}" in out.shown()
    assert "\x1b[2J" not in out.shown() + err.shown()
    assert "18/18" in err.shown()
    assert "18/18" not in out.shown()


def test_there_is_no_progress_bar_without_a_terminal(capsys):
    with console.progress("study") as advance:
        advance(1, 2)
    assert capsys.readouterr() == ("", "")


def test_help_loads_no_numerical_library():
    code = """
import sys
from cosim.cli import application, main
for arguments in [["--help"], ["--version"], *([each.name, "--help"] for each in application().registered_commands)]:
    assert main(arguments) == 0
heavy = {"numpy", "scipy", "pandas", "numba", "matplotlib", "networkx", "simpy", "pyarrow"}
sys.exit(", ".join(heavy & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "cosim compare [OPTIONS]" in done.stdout


def test_python_m_cosim_passes_on_the_exit_status():
    assert subprocess.run([sys.executable, "-m", "cosim", "nothing"], capture_output=True).returncode == 2
