"""``cosim fit``."""

import re
import shlex
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from cosim.cli import console
from cosim.errors import CosimWarning, ScenarioError

_KEYS = (
    "model",
    "columns",
    "truth",
    "out",
    "time",
    "period",
    "time_unit",
    "series",
    "date_order",
    "decimal",
    "missing",
    "angles",
)


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(*flag.split(), metavar=metavar, help=text)


_MODEL = "random_walk, constant_velocity or autoregression. By default, the one that predicts best."
_COLUMNS = "Those to fit, with commas between them and * for any text. By default, all that look like readings."
_SERIES = "The id columns of a long layout, with commas between them."
_ANGLES = "A column to unwrap or not: heading=deg, =rad, =4096 or =false. Repeatable. `false` unwraps none."


def fit(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A table of readings, as text or .xlsx.")],
    out: Annotated[Path, _option("--out -o", "PATH", "A .toml file, or a folder for one named as the log.")] = Path(),
    model: Annotated[str | None, _option("--model", "NAME", _MODEL)] = None,
    columns: Annotated[list[str] | None, _option("--columns", "NAMES", _COLUMNS)] = None,
    truth: Annotated[
        list[str] | None, _option("--truth", "NAMES", "The true value of each, in the same order.")
    ] = None,
    time: Annotated[str | None, _option("--time", "NAME", "The time column.")] = None,
    period: Annotated[str | None, _option("--period", "TIME", "The time between rows, as in 30s.")] = None,
    time_unit: Annotated[str | None, _option("--time-unit", "TIME", "The time column's unit, as in ms.")] = None,
    series: Annotated[list[str] | None, _option("--series", "NAMES", _SERIES)] = None,
    date_order: Annotated[str | None, _option("--date-order", "ORDER", "dmy, mdy or ymd.")] = None,
    decimal: Annotated[str | None, _option("--decimal", "MARK", "The decimal mark: a point or a comma.")] = None,
    missing: Annotated[list[str] | None, _option("--missing", "MARK", "Marks a gap, as -999 may. Repeatable.")] = None,
    angles: Annotated[list[str] | None, _option("--angles", "NAME=TURN", _ANGLES)] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the scenario if it exists.")] = False,
) -> None:
    """Fit a model to a log, and write a scenario that replays it.

    The scenario compares sending every sample with slower periods and with send-on-delta: run `cosim compare` on it.
    """
    from cosim.api.common import warn
    from cosim.api.fit import fit, scenario_path
    from cosim.report.tables import fits

    try:
        with console.progress(log.name) as advance, warnings.catch_warnings():
            warnings.simplefilter("ignore", CosimWarning)  # They are given below, in the command's terms.
            result = fit(
                log,
                model=model,
                columns=columns or (),
                truth=truth or (),
                out=out,
                overwrite=overwrite,
                time=time,
                period=period,
                time_unit=time_unit,
                series=series[0] if series and len(series) == 1 else series or None,
                date_order=date_order,
                decimal=decimal,
                missing=missing or (),
                angles=_angles(angles or []),
                progress=advance,
            )
    except ScenarioError as error:
        error.key, error.mend = _flag(error.key) if error.key in _KEYS else error.key, _with_flags(error.mend)
        raise
    warn(map(_with_flags, result.warnings))
    console.say(f"{log.name}: {fits.scope(result._fitted)}", "bold")
    for grid in fits.grids(result._fitted):
        console.say()
        console.show(grid)
    console.say()
    console.tell(fits.verdict(result._fitted), "bold")
    written = scenario_path(out, log)
    console.note(f"Wrote {written}. Next: cosim compare {shlex.quote(str(written))} --out study")


def _angles(given: list[str]) -> dict[str, Any] | bool:
    if given == ["false"]:
        return False
    turns: dict[str, Any] = {}
    for text in given:
        name, equals, turn = (part.strip() for part in text.rpartition("="))
        if not equals:
            raise ScenarioError(f"{text!r} has no unit", "Write it as heading=deg, or give false.", key="angles")
        turns[name] = False if turn == "false" else float(turn) if re.fullmatch(r"\d+(\.\d+)?", turn) else turn
    return turns


def _flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def _with_flags(text: str) -> str:
    """The readers speak of a scenario's keys, which here are options."""
    keys = "|".join(_KEYS)
    table = r'angles = \{ "?(.*?)"? = "(\w+)" \}'
    text = re.sub(table, lambda found: f"--angles {shlex.quote('='.join(found.groups()))}", text)
    text = re.sub(rf"\b({keys}) = ", lambda found: f"{_flag(found[1])} ", text)
    return re.sub(rf"(?<=\b[Ss]et )({keys})\b", lambda found: _flag(found[1]), text)
