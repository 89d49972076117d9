"""The manual's snippets run, page by page, each page in an empty folder and a process of its own."""

import ast
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def script(page):
    lines = ["import pathlib, cosim.cli as _cli"]
    for language, title, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if title:
            lines.append(f"pathlib.Path({title!r}).write_text({text!r}, encoding='utf-8')")
        elif language == "python":
            lines.append(text)
        elif language == "sh":
            commands = [line for line in text.replace("\\\n", " ").splitlines() if line.startswith("cosim ")]
            lines += [f"assert not _cli.main({shlex.split(line, comments=True)[1:]!r}), {line!r}" for line in commands]
    return lines


@pytest.mark.parametrize("page", [page for page in PAGES if len(script(page)) > 1], ids=lambda page: page.name)
def test_snippets_run(page, tmp_path):
    (tmp_path / "snippets.py").write_text("\n".join(script(page)), encoding="utf-8")
    done = subprocess.run([sys.executable, "snippets.py"], cwd=tmp_path, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr


@pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
def test_the_notebook_runs_and_shows_its_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, shown = {}, []
    for cell in json.loads((ROOT / "docs" / "walkthrough.ipynb").read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            tree = ast.parse("".join(cell["source"]))
            last = tree.body.pop().value if isinstance(tree.body[-1], ast.Expr) else ast.parse("None").body[0].value
            exec(compile(tree, "cell", "exec"), names)
            shown.append(eval(compile(ast.Expression(last), "cell", "eval"), names))
    _, study, *tables, figure = shown
    assert all(each._repr_html_() for each in (study, *tables))
    assert figure.axes[0].lines
    assert (tmp_path / "error.pdf").stat().st_size
    assert tables[-1]["max"]["in_order"] > 10 * tables[-1]["max"]["freshest"]


def test_links_lead_somewhere():
    broken = []
    for page in [*PAGES, ROOT / "results" / "README.md"]:
        prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)(?:#([^)]*))?\)", prose):
            file = page.parent / target if target else page
            if not file.exists():
                broken.append((page.name, target))
            elif anchor:
                headings = re.findall(r"^#+ (.*)$", file.read_text(encoding="utf-8"), re.MULTILINE)
                if anchor not in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]:
                    broken.append((page.name, f"{target}#{anchor}"))
    assert not broken


def test_the_reference_names_every_key_and_column():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", BLOCK.sub("", reference)))))
    surface = (ROOT / "tests" / "release" / "surface.txt").read_text(encoding="utf-8")
    pinned = re.findall(r"^(?:key|column) (\S+)\.(\w+)$", surface, re.MULTILINE)
    assert len(pinned) > 500
    assert [f"{table}.{name}" for table, name in pinned if name not in named] == []
