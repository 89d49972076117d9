"""From a log to a scenario: `fit`, and the `Fit` that it gives."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.api.common import warn
from cosim.api.load import Scenario, load
from cosim.errors import ScenarioError, located, suggest
from cosim.files.logs.recordings import read_recording
from cosim.files.text.documents import write_atomically
from cosim.fitting.columns import choose
from cosim.fitting.models import MODELS
from cosim.fitting.selection import Fitted, fit_log
from cosim.fitting.writing import scenario_text
from cosim.plant.recording.log import LogTable
from cosim.report.tables import fits
from cosim.scenario.values.fields import LONGEST, SECOND
from cosim.scenario.values.plain import plain
from cosim.scenario.values.settings import parse
from cosim.study.running.progress import Progress
from cosim.study.running.threads import one_blas_thread

if TYPE_CHECKING:
    from pandas import DataFrame

Place = str | os.PathLike[str]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model of a log, its check on held-out data, and a scenario that replays the log through it."""

    warnings: list[str]
    _fitted: Fitted
    _log: Path
    _options: dict[str, Any]

    @property
    def model(self) -> str:
        """The name of the model that was kept."""
        return self._fitted.chosen.name

    @cached_property
    def scenario(self) -> Scenario:
        return load(tomllib.loads(self._text(self._log.as_posix())))

    @property
    def models(self) -> "DataFrame":
        """For each model tried, on held-out data: `error_ratio` to holding the last value, and `consistency`.

        Those look one step ahead. `gap_error_ratio` is over the gaps that the policies leave, and chooses the model.
        """
        import pandas as pd

        rows = [
            (each.name, each.ratio, np.median(each.consistency), each.gap_ratio) for each in self._fitted.candidates
        ]
        return pd.DataFrame(rows, columns=["model", "error_ratio", "consistency", "gap_error_ratio"])

    @property
    def columns(self) -> "DataFrame":
        """For each column under the model kept: `R`, and on held-out data `mse`, `holding_mse` and `consistency`."""
        import pandas as pd

        kept = self._fitted.chosen
        figures = {"R": kept.R, "mse": kept.error, "holding_mse": kept.holding, "consistency": kept.consistency}
        return pd.DataFrame({"column": self._fitted.columns.names, **figures})

    def save(self, path: Place, *, overwrite: bool = False) -> Path:
        """Write the commented scenario to a .toml file, or into a folder under the log's name, and return where."""
        target = _target(path, self._log, overwrite)
        file = self._log
        with suppress(ValueError):  # Another drive has no relative path.
            folder = target.parent.resolve()
            if Path(os.path.commonpath([file, folder])) != Path(file.anchor):
                file = Path(os.path.relpath(file, folder))
        write_atomically(target, self._text(file.as_posix()))
        return target

    def _text(self, file: str) -> str:
        return scenario_text(self._fitted, {"file": file, **self._options})

    def __repr__(self) -> str:
        return f"<Fit of {self._log.name!r}: {fits.verdict(self._fitted)}>"

    def _repr_html_(self) -> str:
        from cosim.report.page import tables_html

        title = f"{self._log.name}: {fits.scope(self._fitted)}"
        return tables_html(title, fits.grids(self._fitted), fits.verdict(self._fitted), self.warnings)


def fit(
    log: Place,
    *,
    model: str | None = None,
    columns: str | Sequence[str] = (),
    truth: str | Sequence[str] = (),
    out: Place | None = None,
    overwrite: bool = False,
    time: str | None = None,
    period: str | float | None = None,
    time_unit: str | float | None = None,
    series: str | Sequence[str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    angles: Mapping[str, str | float | bool] | bool = True,
    progress: Progress = None,
) -> Fit:
    """Fit a small model to a log by maximum likelihood, and check it on held-out data.

    `model` is "random_walk", "constant_velocity" or "autoregression"; by default the one that predicts best.
    `columns` are those to fit, by default all that look like readings, and may hold ``*``. `truth` names the true
    value of each, in the same order. With `out`, the scenario is also saved. The keys from `time` to `angles` settle
    how the log is read, as they do in a recorded plant. `progress` turns the bar on or off, or is a function of the
    steps done and their total.
    """
    if not isinstance(log, str | os.PathLike):
        raise ScenarioError(f"a {type(log).__name__} is not a file", "Save the log as CSV, and give its path.")
    path, models = Path(log), _models(model)
    given = {"time": time, "period": period, "time_unit": time_unit, "series": series, "date_order": date_order}
    given = plain({**given, "decimal": decimal, "missing": missing})
    options = {key: value for key, value in given.items() if value not in (None, [])}
    table = parse(LogTable, {"file": str(path), **options}, None)
    if out is not None:
        _target(out, path, overwrite)
    recording = read_recording(path, **table.reader_options())
    notes = list(recording.notes)
    with located(file=path), one_blas_thread():
        if recording.times[-1] * SECOND > LONGEST:
            raise ScenarioError("the log spans over 100 years", "Give the unit of its times.", key="time_unit")
        chosen, true = choose(recording, _names(columns), _names(truth), notes)
        fitted = fit_log(recording, chosen, true, models, notes, True if progress is None else progress, plain(angles))
    result = Fit(notes, fitted, path.parent.resolve() / path.name, options)
    warn(notes)
    if out is not None:
        result.save(out, overwrite=overwrite)
    return result


def _models(model: str | None) -> list[str]:
    if model is None:
        return list(MODELS)
    name = str(model).strip().casefold().replace("-", "_").replace(" ", "_")
    if name not in MODELS:
        raise ScenarioError(f"there is no model {model!r}", suggest(name, MODELS), key="model")
    return [name]


def _names(names: Any) -> list[str]:
    return [str(names)] if isinstance(names, str | int) else [str(name) for name in (() if names is None else names)]


def scenario_path(place: Place, log: Path) -> Path:
    """`place` if it is a .toml file, and else the log's namesake in that folder."""
    path = Path(place)
    return path if path.suffix.lower() == ".toml" else path / f"{Path(log.name.removesuffix('.gz')).stem}.toml"


def _target(place: Place, log: Path, overwrite: bool) -> Path:
    target = scenario_path(place, log)
    if target.parent == Path(place) and (os.path.isfile(place) or target.parent.suffix.lower() == ".json"):
        raise ScenarioError("it is neither a .toml file nor a folder", "End its name in .toml.", key="out", file=place)
    if os.path.realpath(target) == os.path.realpath(log):
        raise ScenarioError("that is the log itself", "Choose another name.", key="out", file=target)
    if os.path.lexists(target) and not overwrite:
        mend = "Choose another name with --out, or replace it with --overwrite (in Python, `overwrite=True`)."
        raise ScenarioError("the file exists", mend, file=target)
    return target
