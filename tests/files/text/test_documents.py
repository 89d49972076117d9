import gzip
import os

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cosim.errors import ScenarioError
from cosim.files.text.decoding import read_bytes, read_text
from cosim.files.text.documents import read_document, to_toml, write_atomically


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends_give_the_same_text(save, encoding):
    for end in ("\n", "\r\n", "\r"):
        data = f"a = '5 µs €'{end}b = 2{end}".encode(encoding)
        assert read_text(save(data)) == read_text(save(gzip.compress(data))) == "a = '5 µs €'\nb = 2\n"


def test_mixed_encodings_and_invisible_differences_vanish(save):
    assert read_text(save("Zu\u0308rich\xa0Nord ".encode() + "é".encode("cp1252"))) == "Zürich Nord é"


def test_what_is_no_readable_file_is_refused(save, tmp_path):
    save("", "plant.toml")
    for path, cause in [
        (tmp_path / "plnt.toml", "Did you mean 'plant.toml'"),
        (tmp_path, "folder"),
        (save(gzip.compress(b"abc" * 99)[:-9], "cut.gz"), "cut short"),
        (save(b"\x89PNG\r\n\x1a\n\x00\x00\x01\x02", "a.png"), "binary"),
    ]:
        with pytest.raises(ScenarioError, match=cause):
            read_text(path)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ScenarioError, match="pipe"):
        read_bytes(tmp_path / "pipe")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_holds_after_unpacking(save, pack):
    with pytest.raises(ScenarioError, match="limit of 1 MB"):
        read_bytes(save(pack(bytes(2**20 + 1))), limit=2**20)


def test_the_language_is_found_from_the_content(save):
    assert read_document(save('{"a": [1]}')) == read_document(save("a = [1]")) == {"a": [1]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = 1\nperiod = 10 ms", 'line 2 .*in quotes: "10 ms"'),
        ("a = “x”", "line 1 .*curly"),
        ('file = "C:\\Users\\a.csv"', "forward slashes"),
        ("A = [0 1; -1 0]", "MATLAB"),
        ("R = 0,5", "decimal point: 0.5"),
        ("kind = tdma", 'quotes: "tdma"'),
        ("discrete = True", "lower case"),
        ("a = 1\na = 2", "line 2 .*once"),
        ('{"a": 1,\n"a": 2}', "'a' comes twice .*lines 1, 2"),
        ('{"a": 1,\n}', "not valid JSON"),
        pytest.param("a = " + "[" * 5000, "nested", id="deep list"),
        pytest.param('{"a":' * 5000, "nested", id="deep JSON"),
        pytest.param("a." * 5000 + "a = 1", "nested", id="deep key"),
        pytest.param("a = " + "9" * 5000, "digits", id="long number"),
    ],
)
def test_syntax_errors_give_the_line_and_the_mend(save, text, message):
    with pytest.raises(ScenarioError, match=message):
        read_document(save(text))


def test_toml_is_laid_out_for_people():
    document = {
        "plant": {"A": [[0, 1], [2, 3]], "x0": [1.0, 2.0]},
        "seed": 1,
        "sensors": {"a": {"trigger": {"n": 1}, "R": 1}},
    }
    assert to_toml(document) == (
        "seed = 1\n\n[plant]\nA = [\n  [0, 1],\n  [2, 3],\n]\nx0 = [1.0, 2.0]\n\n"
        "[sensors.a]\ntrigger = { n = 1 }\nR = 1\n"
    )


TEXT = st.text(st.sampled_from("a.*\"'\\\n\r\t #[=é\xa0\u0308\ufeff\x00\x1b\x7f"), max_size=6)
VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats(allow_nan=False) | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=12,
)


@settings(suppress_health_check=list(HealthCheck))
@given(document=st.dictionaries(TEXT, VALUES, max_size=3))
def test_written_toml_reads_back(save, document):
    assert read_document(save(to_toml(document), "a.toml")) == document


def test_writing_replaces_the_file_and_leaves_nothing_else(tmp_path):
    path = tmp_path / "new" / "a.txt"
    write_atomically(path, b"old")
    write_atomically(path, "né")
    with pytest.raises(ScenarioError, match="cannot write"):
        write_atomically(path.parent, "a folder is in the way")
    assert path.read_bytes() == "né".encode()
    assert sorted(tmp_path.rglob("*")) == [path.parent, path]
