"""Edits a small package whose kernel draws on other files, and imports it afresh after each edit."""

import importlib
import sys

import numba
import pytest

from cosim.numerics.jit import kernel_cache

FILES = {
    "__init__": "",
    "constants": "import numpy as np\nGAIN = 2\nTABLE = np.array([0, 100])\nUNUSED = 5\n",
    "shapes": "from typing import NamedTuple\nclass Pair(NamedTuple):\n    a: int\n    b: int\n",
    "leaf": "from cosim.numerics.jit.compiled import inline\n@inline\ndef offset(x, by=0):\n    return x + by + 1\n",
    "middle": """
from cosim.numerics.jit.compiled import inner
from toy import leaf
from toy.constants import GAIN
@inner
def scale(x):
    return GAIN * leaf.offset(x)
""",
    "top": """
from cosim.numerics.jit.compiled import kernel
from toy import constants
from toy.middle import scale
@kernel
def total(pair):
    return scale(pair.a) + constants.TABLE[1]
""",
}


class Toy:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name, text in FILES.items():
            (folder / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        path = self.folder / f"{name}.py"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def forget(self):
        kernel_cache._digest.cache_clear()
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]

    def run(self, name="total"):
        """The kernel's result, and whether it came from the disk."""
        self.forget()
        function = getattr(importlib.import_module("toy.top"), name)
        return function(importlib.import_module("toy.shapes").Pair(a=3, b=7)), bool(function.stats.cache_hits)

    def saved(self):
        return list(self.folder.parent.rglob("*.nb?"))


@pytest.fixture
def toy(tmp_path, monkeypatch):
    package = Toy(tmp_path / "toy")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    yield package
    package.forget()


def test_compiling_is_announced_once_and_loading_is_not(toy, monkeypatch, caplog):
    monkeypatch.setattr("os.environ", {})
    toy.run()
    toy.edit("constants", "GAIN = 2", "GAIN = 3")
    toy.run()
    assert len(caplog.messages) == 1
    assert caplog.messages[0].startswith("Compiling")
    monkeypatch.setattr("os.environ", {})
    assert toy.run()[1]
    assert len(caplog.messages) == 1


@pytest.mark.parametrize(
    ("name", "old", "new", "expected"),
    [
        ("leaf", "+ 1", "+ 2", 2 * 5 + 100),
        ("leaf", "by=0", "by=4", 2 * 8 + 100),
        ("middle", "GAIN *", "GAIN +", 2 + 4 + 100),
        ("constants", "GAIN = 2", "GAIN = 3", 3 * 4 + 100),
        ("constants", "100", "200", 2 * 4 + 200),
        ("top", "@kernel", "\n\n@kernel", 2 * 4 + 100),
    ],
)
def test_an_edit_to_anything_in_a_kernel_replaces_its_code(toy, name, old, new, expected):
    assert toy.run() == (108, False)
    toy.edit(name, old, new)
    assert toy.run() == (expected, False)
    assert toy.run() == (expected, True)
    assert len(toy.saved()) == 1


def test_fields_that_swap_places_are_not_misread(toy):
    toy.run()
    toy.edit("shapes", "a: int\n    b: int", "b: int\n    a: int")
    assert toy.run() == (108, False)


def test_other_edits_keep_the_code(toy):
    toy.run()
    toy.edit("constants", "UNUSED = 5", "UNUSED = 6")
    toy.edit("shapes", "class", "# a remark\nclass")
    assert toy.run() == (108, True)


def test_a_renamed_kernel_and_a_damaged_file_are_replaced(toy):
    toy.run()
    toy.edit("top", "total", "whole")
    toy.run("whole")
    [path] = toy.saved()
    path.write_bytes(path.read_bytes()[:100])
    assert [toy.run("whole"), toy.run("whole")] == [(108, False), (108, True)]


def test_a_package_that_cannot_be_written_to_is_cached_elsewhere(toy, tmp_path, monkeypatch):
    (toy.folder / "__pycache__").touch()  # A file in the way stops even the superuser.
    monkeypatch.setattr("numba.misc.appdirs.user_cache_dir", lambda *_, **__: str(toy.folder / "__pycache__"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert [toy.run(), toy.run()] == [(108, False), (108, True)]
    toy.edit("leaf", "+ 1", "+ 2")
    assert toy.run() == (110, False)
    [path] = toy.saved()
    assert "cosim-kernels" in str(path)


def test_a_deferred_callee_is_compiled_when_first_reached_also_from_a_kernel_on_disk(toy):
    toy.edit("middle", "inner", "deferred")
    toy.edit("middle", "def scale(x):", "def scale(x) -> int:")
    toy.edit("top", "scale(pair.a) +", "(scale(pair.a) if pair.b else 0) +")
    toy.forget()
    assert importlib.import_module("toy.top").total(importlib.import_module("toy.shapes").Pair(a=3, b=0)) == 100
    assert [path.name.partition("-")[0] for path in toy.saved()] == ["top.total"]
    assert toy.run() == (108, True)
    assert len(toy.saved()) == 2
