"""The arguments and options that several commands share."""

import re
import tempfile
import warnings
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cosim.errors import CosimWarning, ScenarioError
from cosim.scenario.values.keys import assignment

if TYPE_CHECKING:
    from cosim.scenario.scenario import Scenario


class TableFormat(StrEnum):
    csv = "csv"
    parquet = "parquet"


File = Annotated[str, typer.Argument(metavar="FILE", help="A scenario in TOML or JSON, or the name of an example.")]
Out = Annotated[Path | None, typer.Option("--out", "-o", metavar="DIR", help="Write the results into this folder.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key first, as in sensors.probe.period=20ms. Repeatable."),
]
Workers = Annotated[
    int | None,
    typer.Option("--workers", min=1, metavar="N", help="Local processes. By default all cores, if the work is long."),
]
Scheduler = Annotated[str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")]
Format = Annotated[TableFormat, typer.Option("--format", case_sensitive=False, help="The format of the tables.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the results that the folder holds.")]
Policy = Annotated[str | None, typer.Option("--policy", metavar="NAME", help="One of the scenario's policies.")]


def load(file: str, settings: list[str] | None = None, *, shows_notes: bool = False) -> "Scenario":
    """The scenario after `--set`, its warnings given: not the plant's notes, if the command `shows_notes` itself."""
    from cosim.api.load import load
    from cosim.scenario.scenario import variants

    scenario = load(file, dict(map(assignment, settings or ())))
    for text in [note for plant in variants(scenario)[0].setup.plants for note in plant.kind.notes() if shows_notes]:
        warnings.filterwarnings("ignore", f"{re.escape(text)}$", CosimWarning)
    for text in scenario.warnings:
        warnings.warn(text, CosimWarning, stacklevel=2)
    return scenario


def require_writable(folder: Path) -> None:
    """Find out before the work, and not after it, that its results would have nowhere to go. It creates nothing."""
    folder = folder.expanduser()
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists() or path.is_symlink())
        if not nearest.is_dir():
            problem = "it is not a folder" if nearest == folder else f"{nearest} is not a folder"
            raise ScenarioError(problem, "Name a folder, new or not.", key="--out", file=folder)
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        mend = "Choose a folder that you can write to and that has room."
        raise ScenarioError(f"cannot write there ({error.strerror})", mend, key="--out", file=folder) from None
