import csv
import errno
import json
import math
import os
import struct

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim.study.frames import TEXT
from cosim.study.storing import fingerprints, formats, journal

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")

NAMES = ["1", "NA", "=1+1", "<b>", "../y", "'quoted", " @x", "-1", 'a,b\n"c"', "nan", "Größe"]


@pytest.fixture(autouse=True)
def _short_traces(monkeypatch):
    monkeypatch.setattr("cosim.study.runner._TRACE_POINTS", 10)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def stop_after(runs):
    def progress(done, total):
        if done == runs:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_saved_study_reads_back_equal(walk, tmp_path, same_tables, format):
    probe = walk["sensors"]["probe"]
    walk["sensors"] = dict.fromkeys(NAMES, probe)
    walk["plant"]["states"] = ["007"]
    walk["policies"] = {name: {} for name in NAMES} | {
        "own": {
            "sweep": {"sensors.*.bits": [8, 16], "sensors.*.phase": [0, "staggered"], "channels.bus.shared": [True]}
        }
    }
    walk["sweep"], walk["replications"] = {"channels.bus.bitrate": ["1 Mbit/s"]}, 2
    study = cosim.compare(walk, workers=1)
    assert study.save(tmp_path / "new" / "folder", format=format) == tmp_path / "new" / "folder"
    saved = cosim.read_study(tmp_path / "new" / "folder")
    same_tables(study, saved)
    assert saved.runs["policy"].unique().tolist() == [*NAMES, "own"]
    assert saved.sensors["sensor"].unique().tolist() == NAMES
    for path in tmp_path.rglob("*.csv"):
        with path.open(newline="", encoding="utf-8") as file:
            assert not {"=1+1", " @x"} & {cell for row in csv.reader(file) for cell in row}


@settings(max_examples=40)
@given(st.lists(st.tuples(st.none() | st.text(), st.floats()), max_size=6), st.sampled_from(["csv", "parquet"]))
def test_any_text_and_any_float_survive(tmp_path, rows, format):
    texts, numbers = [row[0] for row in rows], [row[1] for row in rows]
    frame = pd.DataFrame({"text": pd.Series(texts, dtype=TEXT), "number": pd.Series(numbers, dtype=float)})
    formats.write_table(frame, tmp_path / f"table.{format}")
    back = formats.read_table(tmp_path / f"table.{format}", formats.column_types(frame))
    pd.testing.assert_frame_equal(back, frame, check_exact=True)


def test_the_folder_alone_rebuilds_the_report(walk, tmp_path, real_report):
    study = cosim.compare(walk, out=tmp_path / "study")
    again = cosim.read_study(tmp_path / "study").report(tmp_path / "again.html")
    assert again.read_bytes() == (tmp_path / "study" / "report.html").read_bytes()
    assert "fast" in study._repr_html_()
    assert study.plot().axes
    assert cosim.simulate(walk).plot().axes


def test_an_interrupted_study_resumes(walk, tmp_path, made, same_tables):
    unbroken = cosim.compare(walk, out=tmp_path / "unbroken", workers=1)
    with pytest.raises(KeyboardInterrupt):
        cosim.compare(walk, out=tmp_path / "broken", workers=1, progress=stop_after(5))
    with pytest.raises(cosim.ScenarioError, match="not finished"):
        cosim.read_study(tmp_path / "broken")
    made.clear()
    same_tables(unbroken, cosim.compare(walk, out=tmp_path / "broken", workers=1))
    assert len(made) == 7
    assert contents(tmp_path / "broken") == contents(tmp_path / "unbroken")


def test_a_command_that_overwrites_resumes_too_but_repeats_a_finished_study(walk, tmp_path, made):
    with pytest.raises(KeyboardInterrupt):
        cosim.compare(walk, out=tmp_path, workers=1, overwrite=True, progress=stop_after(5))
    cosim.compare(walk, out=tmp_path, workers=1, overwrite=True)
    assert len(made) == 12
    cosim.compare(walk, out=tmp_path, workers=1, overwrite=True)
    assert len(made) == 24


def test_a_disk_that_fills_in_mid_run_loses_only_that_run(walk, tmp_path, monkeypatch, made, same_tables):
    add = journal.Journal.add

    def add_until_full(self, entry):
        add(self, entry)
        if len(made) == 5:
            os.truncate(self._path, self._path.stat().st_size - 20)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(journal.Journal, "add", add_until_full)
    with pytest.raises(OSError, match=r"No space left.*repeat the command to resume"):
        cosim.compare(walk, out=tmp_path, workers=1)
    resumed = cosim.compare(walk, out=tmp_path, workers=1)
    cosim.compare(walk, out=tmp_path, workers=1)
    assert len(made) == 13
    same_tables(resumed, cosim.compare(walk))


def test_a_disk_that_fills_while_saving_leaves_the_former_tables(walk, tmp_path, monkeypatch, made):
    cosim.compare(walk, out=tmp_path, workers=1)
    before, write = contents(tmp_path), formats.write_table

    def write_until_full(frame, path):
        write(frame, path)
        if path.stem == "links":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(formats, "write_table", write_until_full)
        with pytest.raises(OSError, match="No space left"):
            cosim.compare({**walk, "replications": 4}, out=tmp_path, workers=1)
    assert contents(tmp_path) == before
    assert len(cosim.compare({**walk, "replications": 4}, out=tmp_path, workers=1).runs) == len(made) == 16


def test_a_damaged_run_is_made_again(walk, tmp_path, same_tables):
    study = cosim.compare(walk, out=tmp_path)
    kept = bytearray((path := tmp_path / ".cosim" / "runs.jsonl.gz").read_bytes())
    kept[len(kept) // 2] ^= 1
    path.write_bytes(kept)
    same_tables(study, cosim.compare(walk, out=tmp_path))


def test_more_replications_points_and_policies_reuse_the_runs(walk, tmp_path, made, same_tables):
    cosim.compare(walk, out=tmp_path, workers=1)
    walk["replications"] = 4
    walk["sweep"]["channels.bus.bitrate"].insert(0, "900 bit/s")
    walk["policies"]["slower"] = {"sensors.probe.period": "200 ms"}
    extended = cosim.compare(walk, out=tmp_path, workers=1, format="parquet")
    assert len(made) == 3 * 3 * 4
    assert not list(tmp_path.glob("*.csv"))
    same_tables(extended, cosim.compare(walk))
    walk["sweep"]["channels.bus.bitrate"] += [800]  # This moves the point that is traced.
    same_tables(cosim.compare(walk, out=tmp_path), cosim.compare(walk))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "the settings have changed for policy 'slow'"),
        ({"policies.fast.sensors.probe.R": 1}, "the settings have changed for policy 'fast'"),
        ({"step": "5 ms"}, "its step is 10 ms, and this one's 5 ms"),
        ({"channels.bus.bitrate": "1 kbit/s"}, "4 kbit/s, which this one lacks"),
        ({"replications": 2}, "it has 3 replications"),
    ],
)
def test_another_study_is_never_mixed_in_or_written_over(walk, tmp_path, same_tables, change, message):
    cosim.compare(walk, out=tmp_path)
    before, other = contents(tmp_path), cosim.compare(changed := cosim.load(walk, change))
    with pytest.raises(cosim.ScenarioError, match=f"{message}.*--overwrite"):
        cosim.compare(changed, out=tmp_path)
    with pytest.raises(cosim.ScenarioError, match=message):
        other.save(tmp_path)
    assert contents(tmp_path) == before
    same_tables(other, cosim.compare(changed, out=tmp_path, overwrite=True))


def test_a_sweep_point_that_moves_the_default_step_is_noticed(walk, tmp_path):
    del walk["step"], walk["policies"]
    cosim.compare({**walk, "sweep": {"sensors.probe.period": [0.1]}}, out=tmp_path)
    longer = {**walk, "sweep": {"sensors.probe.period": [0.1, 0.05]}}
    with pytest.raises(cosim.ScenarioError, match='`noise_step = "10 ms"` would keep it'):
        cosim.compare(longer, out=tmp_path)
    assert cosim.compare(longer | {"noise_step": "10 ms"}, out=tmp_path).runs["sensors.probe.period"].nunique() == 2


def test_a_changed_input_version_or_kind_is_noticed(walk, tmp_path, monkeypatch, register):
    periodic = cosim.scenario.kinds.find("trigger", "periodic")
    walk["plant"]["A"] = {"file": str(tmp_path / "A.csv")}
    walk["sensors"]["probe"]["trigger"] = "own"

    class Own(periodic):
        pass

    class Edited(periodic):
        gain: float = 2

    register("own", Own)
    (tmp_path / "A.csv").write_text("-1\n")
    cosim.compare(walk, out=tmp_path / "out")
    (tmp_path / "A.csv").write_text("-2\n")
    with pytest.raises(cosim.ScenarioError, match=r"A\.csv' has changed"):
        cosim.compare(walk, out=tmp_path / "out")
    (tmp_path / "A.csv").write_text("-1\n")
    register("own", Edited)
    with pytest.raises(cosim.ScenarioError, match="settings have changed"):
        cosim.compare(walk, out=tmp_path / "out")
    monkeypatch.setattr(fingerprints, "__version__", "99.0")
    with pytest.raises(cosim.ScenarioError, match=r"this is 99\.0"):
        cosim.compare(walk, out=tmp_path / "out")


def test_the_order_of_sensors_matters_and_that_of_keys_does_not(walk, tmp_path):
    walk["sensors"]["other"] = walk["sensors"]["probe"]
    cosim.compare(walk, out=tmp_path)
    cosim.compare(dict(reversed(walk.items())), out=tmp_path)
    with pytest.raises(cosim.ScenarioError, match="settings have changed"):
        cosim.compare({**walk, "sensors": dict(reversed(walk["sensors"].items()))}, out=tmp_path)


@pytest.mark.parametrize("name", ["runs.csv", "manifest.json", "report.html", "error.png"])
def test_files_that_cosim_did_not_write_are_safe(walk, tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(cosim.ScenarioError, match=f"{name}, which cosim did not write"):
        cosim.compare(walk, out=tmp_path)
    assert os.listdir(tmp_path) == [name]


def test_overwriting_removes_only_what_cosim_wrote(walk, tmp_path):
    out = tmp_path / "out"
    cosim.compare(walk, out=out)
    theirs = [out / "notes.txt", out / "candidates.csv", tmp_path / "thesis.csv"]
    for path in theirs:
        path.write_text("mine")
    state = json.loads((out / ".cosim" / "state.json").read_text())
    (out / ".cosim" / "state.json").write_text(json.dumps({**state, "files": [*state["files"], "../thesis.csv"]}))
    cosim.compare({**walk, "seed": 1}, out=out, format="parquet", overwrite=True)
    assert [path.read_text() for path in theirs] == ["mine"] * 3
    assert [path.name for path in out.glob("*.csv")] == ["candidates.csv"]


def test_a_file_is_no_folder(walk, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(cosim.ScenarioError, match="it is not a folder"):
        cosim.compare(walk, out=tmp_path / "file")


def test_two_studies_cannot_write_one_folder(walk, tmp_path):
    refused = []

    def intrude(done, total):
        with pytest.raises(cosim.ScenarioError, match="another study is writing") as error:
            cosim.compare(walk, out=tmp_path, overwrite=True)
        refused.append(error)

    assert len(cosim.compare(walk, out=tmp_path, progress=intrude).runs) == 12 == len(refused) - 1


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("manifest.json", lambda text: text.replace('"format_version": ', '"format_version": 9'), "Upgrade cosim"),
        ("manifest.json", lambda text: text[:100], "it is damaged"),
        ("manifest.json", lambda text: text.replace('"runs.csv"', '"../runs.csv"'), "is not the table runs"),
        ("runs.csv", lambda text: "".join(text.splitlines(True)[:-1]), "has 11 rows, and was saved with 12"),
        ("manifest.json", lambda text: text.replace('"label"', '"lapel"'), "it is damaged"),
        ("manifest.json", lambda text: text.replace('"policy": "slow"', '"policy": "slew"'), "it is damaged"),
        ("manifest.json", lambda text: text.replace('"topology": 0', '"topology": 1'), "it is damaged"),
        ("states.csv", lambda text: text[:-5], "cut short"),
        ("runs.csv", lambda text: text.replace(",", ";"), "damaged or was edited"),
    ],
)
def test_a_folder_that_cannot_be_read_says_why(walk, tmp_path, name, damage, message):
    cosim.compare(walk, out=tmp_path)
    (tmp_path / name).write_text(damage((tmp_path / name).read_text()))
    with pytest.raises(cosim.ScenarioError, match=message):
        cosim.read_study(tmp_path)


def test_a_flipped_bit_in_parquet_is_noticed(tmp_path):
    frame, path = pd.DataFrame({"mse": [math.pi]}), tmp_path / "table.parquet"
    formats.write_table(frame, path)
    path.write_bytes(path.read_bytes().replace(struct.pack("<d", math.pi), struct.pack("<d", -math.pi)))
    with pytest.raises(OSError, match="checksum"):
        formats.read_table(path, {"mse": "number"})


def test_saving_over_an_unfinished_study_forgets_its_runs(walk, tmp_path, same_tables):
    walk["plant"]["A"] = {"file": str(tmp_path / "A.csv")}
    (tmp_path / "A.csv").write_text("-1\n")
    with pytest.raises(KeyboardInterrupt):
        cosim.compare(walk, out=tmp_path / "out", progress=stop_after(5))
    (tmp_path / "A.csv").write_text("-2\n")
    study = cosim.compare(walk)
    study.save(tmp_path / "out", overwrite=True)
    same_tables(study, cosim.compare(walk, out=tmp_path / "out"))
    with pytest.raises(cosim.ScenarioError, match="it is a comparison, and this is a run of replication 0"):
        cosim.simulate(walk, out=tmp_path / "out")
