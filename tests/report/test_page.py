import html
import json
import os
import re
import shutil
import subprocess
import tomllib

import pytest

import cosim
from cosim.report import page
from cosim.report.verdict.sentences import judge

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync""".split()  # noqa: SIM905
# The report itself allows no script, so a page around it does the measuring.
PROBE = """<!doctype html><body><pre id="found"></pre>
<iframe width="1280" srcdoc="{page}"></iframe><iframe width="360" srcdoc="{page}"></iframe>
<script>onload = () => found.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(frame => {{
  const page = frame.contentDocument;
  return {{
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    opening: page.body.innerText.trim().split("\\n")[0],
    images: [...page.images].map(image => image.naturalWidth > 0 && image.width > 250),
    scripts: page.scripts.length,
    policies: [...page.querySelectorAll(".chips li")].map(item => item.textContent),
  }};
}}))</script>"""


@pytest.fixture(scope="module")
def report(hostile):
    return page.render(hostile)


def test_the_sections_fit_the_sweep_and_none_is_empty(report):
    assert re.findall("<h2>(.*)</h2>", report) == [
        "Error against sampling period",
        "Error against bit rate",
        "Delay and age",
        "The network",
        "A sample trace",
        "Warnings",
        "The scenario",
    ]
    assert "overloaded" in report.partition("<h2>Warnings")[2]


def test_one_run_with_no_network_has_only_what_it_can_show(compare):
    shown = page.render(compare(channels={}, duration="1 s", replications=2))
    assert re.findall("<h2>(.*)</h2>", shown) == ["The figures", "Age of information", "A sample trace", "The scenario"]


def test_the_page_refers_to_nothing_outside_itself(report):
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)"', report)} == {"data:", "#warn"}
    assert not re.search(r"url\(|@import|<script|\x1b", report)


def test_the_scenario_on_the_page_repeats_the_study(report, hostile):
    scenario = tomllib.loads(html.unescape(re.search("<pre[^>]*>(.*)</pre>", report, re.S)[1]))
    with pytest.warns(cosim.CosimWarning):
        assert cosim.compare(scenario, workers=1, progress=False).runs.equals(hostile.runs)


def test_a_study_in_which_nothing_ran_still_has_a_page(made):
    files = page.files(made({("a", 0.1): [], ("b", 0.1): []}))
    assert list(files) == ["report.html"]
    assert b"No verdict" in files["report.html"]


def test_a_scenario_that_removes_a_key_is_shown_as_json(made):
    results = made({("a", None): []})
    results.manifest["scenario"] = {"policies": {"a\x85": {"channels.bus.loss": None}}}
    shown = re.search("<pre[^>]*>(.*)</pre>", page.render(results), re.S)[1]
    assert json.loads(html.unescape(shown)) == results.manifest["scenario"]


@pytest.mark.filterwarnings("ignore")
def test_errors_at_the_end_of_floating_point_do_not_cost_the_page(made):
    assert "Best: b." in page.render(made({("a", None): [1.7e308] * 2, ("b", None): [5e-324] * 2}))


def test_notebooks_get_tables_and_pictures(hostile):
    shown = hostile._repr_html_()
    assert "&lt;script&gt;" in shown
    assert not re.search("<script|<img", shown)
    assert "against the best" in shown
    assert hostile.plot("planned")._repr_png_().startswith(b"\x89PNG")


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")
def test_in_a_browser_wide_and_narrow(report, hostile, tmp_path):
    probe = tmp_path / "probe.html"
    probe.write_text('<meta charset="utf-8">' + PROBE.format(page=html.escape(report)), encoding="utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [CHROMIUM, *FLAGS, *as_root, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", probe.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    wide, narrow = json.loads(html.unescape(re.search('<pre id="found">(.*?)</pre>', dom)[1]))
    for found in (wide, narrow):
        assert found["overflow"] == found["scripts"] == 0
        assert found["opening"] == judge(hostile).answer.replace("\x1b", r"\x1b")
        assert found["images"] == [True] * report.count("<figure")
        assert len(found["images"]) >= 6
        assert found["policies"][0] == "<script>document.body.remove()</script>"
