"""Searching keys by simulation: `tune`, and the `Tuning` that it gives."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.api.common import first_variant, warn
from cosim.api.compare import Study, publish
from cosim.api.load import Scenario, Source, load
from cosim.errors import located
from cosim.files.text.documents import to_toml
from cosim.scenario.values import limits
from cosim.scenario.values.fields import exact, positive
from cosim.study.running.executors import executor, whole
from cosim.study.running.progress import Progress, reporting
from cosim.study.running.threads import one_blas_thread
from cosim.study.spelling import inline
from cosim.study.storing.fingerprints import Identity
from cosim.study.storing.folder import TUNED, TUNING_TABLES, Folder, Place, checked_format, claim, file_names
from cosim.study.storing.store import stage_table
from cosim.study.tuning.answer import requirements_table
from cosim.study.tuning.question import read_question
from cosim.study.tuning.space import read_bounds
from cosim.study.tuning.tuner import Tuner

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_CANDIDATES = 2000


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The best values that a search found, and how good they are on replications that it never saw."""

    overrides: dict[str, Any]  # by dotted key, as a policy would hold them; with those of its plan that were not tuned
    scenario: Scenario  # with the overrides applied
    candidates: "DataFrame"  # as tried: the keys, the means of some columns, feasible, reason, chosen
    study: Study  # the policies "start" and "tuned", on fresh replications
    requirements: "DataFrame"  # the winner on those replications: requirement, metric, limit, mean, bound
    _identity: Identity

    @property
    def summary(self) -> "DataFrame":
        """Means and intervals on the fresh replications, with the winner's paired difference from the start."""
        return self.study.summary

    @property
    def warnings(self) -> list[str]:
        return self.study.warnings

    def __repr__(self) -> str:
        values = ", ".join(f"{key} = {inline(value)}" for key, value in self.overrides.items())
        (start, tuned), metric = self.study.ranking["mean"], self.study.ranking["metric"][0]
        return f"<Tuning {self.scenario.name!r}: {values}; {metric} {tuned:.4g}, from {start:.4g}>"

    def _repr_html_(self) -> str:
        from cosim.report.page import tables_html
        from cosim.report.text import Grid

        overrides = Grid(["key", "value"], [[key, inline(value)] for key, value in self.overrides.items()])
        lead = f"The best of {len(self.candidates)} candidates. The figures below are from fresh replications."
        return tables_html(f"Tuning {self.scenario.name}", [overrides], lead=lead) + self.study._repr_html_()

    def save(self, folder: Place, *, format: str = "csv", overwrite: bool = False) -> Path:
        """Write the study of the winner, the candidates, and tuned.toml: the scenario with the winner's values."""
        format = checked_format(format)
        with claim(folder, self._identity, _file_names(format), overwrite) as held:
            self._publish(held, format)
            return held.path

    def _publish(self, folder: Folder, format: str) -> None:
        stage_table(folder, "candidates", self.candidates, format)
        if len(self.requirements):
            stage_table(folder, "requirements", self.requirements, format)
        folder.stage(TUNED).write_text(_toml(self.scenario), encoding="utf-8")
        publish(self.study, folder, format)


def _file_names(format: str) -> list[str]:
    return [*file_names(format), TUNED, *(f"{table}.{format}" for table in TUNING_TABLES)]


def tune(
    scenario: Source,
    keys: Mapping[str, tuple[Any, Any]],
    *,
    policy: str | None = None,
    minimize: str | None = None,
    maximize: str | None = None,
    require: str | Sequence[str] = (),
    max_bitrate: float | str | None = None,
    max_energy: float | str | None = None,
    budget: int | None = None,
    out: Place | None = None,
    workers: int | None = None,
    client: Any = None,
    format: str = "csv",
    overwrite: bool = False,
    progress: Progress = None,
) -> Tuning:
    """Search `keys` within their bounds, such as ``{"sensors.*.period": ("10 ms", "1 s")}``, for the best objective.

    `minimize` or `maximize` names another goal: a column, or one of `keys`. `require` holds bounds on the means of
    columns, such as ``"p99_error < 0.1"``, which the answer meets with 95% confidence on fresh replications. If no
    candidate does, a `ScenarioError` says which fails and by how much.

    It tunes one policy, by default the first, at the first sweep point, and starts from its plan if it has one.
    `max_bitrate` and `max_energy` limit the means of `channel_bitrate` and `energy`. `budget` is the number of
    candidates (8, and 16 more for each key), each of which costs the scenario's `replications` runs, on the same random
    numbers. The winner is then measured on others. The other arguments are as for `compare`: with `out`, a search that
    was cut short resumes.
    """
    loaded, format = load(scenario), checked_format(format)
    axes = read_bounds(keys)
    budget = 8 + 16 * len(axes) if budget is None else whole(budget, "budget", 2, _MOST_CANDIDATES)
    limits.require(budget * loaded.replications, limits.RUNS, "runs", "Use fewer replications.", key="budget")
    ceilings = {}
    for name, dimension, most in (("channel_bitrate", "bitrate", max_bitrate), ("energy", "energy", max_energy)):
        if most is not None:
            with located(f"max_{dimension}"):
                ceilings[name] = positive(float(exact(most, dimension)))
    variant, notes = first_variant(loaded, policy)
    with located(file=loaded._file):
        question = read_question(
            loaded, variant, axes, minimize=minimize, maximize=maximize, require=require, ceilings=ceilings
        )
    with ExitStack() as stack, one_blas_thread():
        tuner = Tuner(loaded, variant, axes, question, budget)
        with executor(workers, client) as chosen, reporting(progress, f"Tuning {loaded.name}") as report:
            folder = None
            if out is not None:
                folder = stack.enter_context(claim(out, tuner.identity, _file_names(format), overwrite))
            winner = tuner.search(chosen, report, folder)
            fresh = Study(**vars(tuner.contest(winner, chosen, report, notes)))
        if question.is_sizing or not question.objective:
            from cosim.report.verdict.sizing import headline

            fresh.manifest["answer"] = headline(fresh, question, dict(zip(axes, winner, strict=True)))
        overrides, met = tuner.overrides(winner), requirements_table(fresh, question)
        tuning = Tuning(overrides, tuner.scenario(overrides), tuner.candidates(), fresh, met, tuner.identity)
        if folder:
            tuning._publish(folder, format)
    warn(tuning.warnings)
    return tuning


def _toml(scenario: Scenario) -> str:
    """The scenario as a file that runs from any folder, since it names its inputs by their whole paths."""
    inputs = scenario._inputs

    def portable(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: portable(item) for key, item in value.items()}
        if isinstance(value, list):
            return [portable(item) for item in value]
        if callable(value):
            return f"<the Python function {getattr(value, '__name__', value)}, which no file can hold>"
        return str(inputs.path(value)) if isinstance(value, str) and value in inputs.digests else value

    return to_toml(portable(scenario._document))
