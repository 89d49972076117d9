"""A study's folder on a file system that has no locks."""

import errno
import os
import subprocess
import sys

import filelock
import pytest

import cosim
from cosim.study.storing.lock import locked

fcntl = pytest.importorskip("fcntl")
KILLED = """
import errno, fcntl, os, pathlib, sys
from cosim.study.storing.lock import locked
def flock(*_):
    raise OSError(errno.ENOSYS, "no locks")
if sys.argv[2] == "without":
    fcntl.flock = flock
with locked(pathlib.Path(sys.argv[1])):
    os._exit(0)
"""


def lose_locks(monkeypatch, code=errno.ENOSYS):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)


def assert_refused(folder, match="another study is writing"):
    with pytest.raises(cosim.ScenarioError, match=match), locked(folder):
        pass


def test_a_study_is_written_and_keeps_a_second_one_out(walk, tmp_path, monkeypatch):
    lose_locks(monkeypatch)
    refused = []

    def intrude(done, total):
        with pytest.raises(cosim.ScenarioError, match="another study is writing"):
            cosim.compare(walk, out=tmp_path, overwrite=True)
        refused.append(done)

    study = cosim.compare(walk, out=tmp_path, progress=intrude)
    assert refused
    assert cosim.read_study(tmp_path).runs.equals(study.runs)
    assert not list(tmp_path.glob(".cosim/writer-*"))


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, None])
def test_each_way_of_lacking_locks(tmp_path, monkeypatch, code):
    def acquire(*_, **__):
        raise NotImplementedError

    lose_locks(monkeypatch, code) if code else monkeypatch.setattr(filelock.FileLock, "acquire", acquire)
    for _ in range(2):
        with locked(tmp_path):
            assert_refused(tmp_path)


def test_writers_with_and_without_locks_keep_each_other_out(tmp_path, monkeypatch):
    with locked(tmp_path), monkeypatch.context() as patch:
        lose_locks(patch)
        assert_refused(tmp_path)
    lose_locks(monkeypatch)
    with locked(tmp_path):
        monkeypatch.undo()
        assert_refused(tmp_path)


@pytest.mark.parametrize("locks", ["with", "without"])
def test_a_killed_writer_leaves_the_folder_free(tmp_path, monkeypatch, locks):
    subprocess.run([sys.executable, "-c", KILLED, tmp_path, locks], check=True)
    (left,) = tmp_path.glob("writer-*")
    if locks == "without":
        lose_locks(monkeypatch)
    with locked(tmp_path):
        assert not left.exists()


def test_the_claim_of_another_machine_stands_until_it_is_deleted(tmp_path):
    (claim := tmp_path / "writer-unlocked-elsewhere-999999999-0").touch()
    assert_refused(tmp_path, f"delete .*{claim.name}")
    claim.unlink()
    with locked(tmp_path):
        assert_refused(tmp_path)
