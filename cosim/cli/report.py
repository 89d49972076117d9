"""``cosim report``."""

from pathlib import Path
from typing import Annotated

import typer

from cosim.cli import console
from cosim.cli.compare import show_study


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a saved study.")],
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="DIR", help="Write the report here, and not into the study.")
    ] = None,
) -> None:
    """Rebuild a saved study's report and figures."""
    from cosim.api.compare import read_study
    from cosim.files.text.documents import write_atomically
    from cosim.report import page
    from cosim.report.tables import results as tables

    study = read_study(folder)
    for name, content in page.files(study).items():
        write_atomically((out or folder).expanduser() / name, content)
    for text in study.warnings:
        if text not in study.manifest["notes"]:
            console.warn(text)
    show_study(study)
    for line in tables.missing(study):
        console.note(line, "missing", "bold red")
    console.note(f"Wrote {(out or folder) / 'report.html'}.")
