"""The demo's main figure, which the README shows."""

import warnings
from pathlib import Path

import cosim
from cosim.report.figures import style
from cosim.report.verdict.sentences import verdict


def build(folder: Path) -> str:
    with warnings.catch_warnings(action="ignore", category=cosim.CosimWarning):  # Overload is the point.
        study = cosim.compare("factory", progress=False)
    style.save(study.plot(), folder / "error.png")
    figure = f"![Error against load]({folder.name}/error.png)"
    return f"## The demo\n\n`cosim compare factory` finds: {verdict(study)}\n\n{figure}\n"
