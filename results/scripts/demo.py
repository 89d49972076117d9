"""The demo's main figure, which the README shows."""

import warnings
from pathlib import Path

import cosim
from cosim.report.figures import style
from cosim.report.verdict.sentences import judge


def build(folder: Path) -> str:
    with warnings.catch_warnings(action="ignore", category=cosim.CosimWarning):  # Overload is the point.
        study = cosim.compare("factory", progress=False)
    style.save(study.plot(), folder / "error.png")
    verdict = judge(study)
    points = "".join(f"- {point}\n" for point in verdict.points)
    figure = f"![Error against the sampling period]({folder.name}/error.png)"
    opening = f"**{verdict.answer}** {verdict.gain}"
    return f"## The demo\n\n`cosim compare factory` finds:\n\n{opening}\n\n{points}\n{figure}\n"
