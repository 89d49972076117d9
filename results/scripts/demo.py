"""The demo's verdict and its main figure, which the README shows."""

import warnings
from pathlib import Path

import cosim
from cosim.report.figures import style
from cosim.report.verdict.sentences import judge
from results.scripts.page import fill


def measure(folder: Path) -> None:
    with warnings.catch_warnings(action="ignore", category=cosim.CosimWarning):  # Overload is the point.
        study = cosim.compare("factory", progress=False)
    style.save(study.plot(), folder / "error.png")
    verdict = judge(study)
    (folder / "verdict.txt").write_text("\n".join([verdict.answer, verdict.gain, *verdict.points, ""]), "utf-8")


def render(folder: Path) -> str:
    answer, gain, *points = (folder / "verdict.txt").read_text("utf-8").splitlines()
    return fill(folder, answer=answer, gain=gain, points="\n".join(f"- {point}" for point in points))
