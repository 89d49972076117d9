"""The runs of a tuning's candidates, each made once."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from cosim.engine.checks.preflight import preflight
from cosim.errors import ScenarioError
from cosim.scenario.scenario import Variant
from cosim.scenario.values.fields import SECOND
from cosim.study.running.executors import Executor
from cosim.study.running.jobs import Job
from cosim.study.storing.folder import Folder
from cosim.study.tuning.question import Figures
from cosim.study.tuning.search import Point


class Measurements:
    """A search asks the same questions each time, so one that resumes finds their answers in the folder."""

    def __init__(
        self,
        variant_at: Callable[[Point], Variant],
        columns: Sequence[str],
        executor: Executor,
        report: Callable[[int], None],
        folder: Folder | None,
    ) -> None:
        self._variant_at, self._columns = variant_at, columns
        self._executor, self._report, self._folder = executor, report, folder
        self.runs: dict[tuple[Point, int], list[float] | str] = {}  # each one's figures, or why it has none
        if folder:
            folder.begin()
            self.runs = {(tuple(run["point"]), run["replication"]): run["figures"] for run in folder.journal.read()}

    def of(self, points: Sequence[Point], replications: range) -> list[Figures | str]:
        """Each one's figures, or why it has none. One failed run is enough: the mean of the others would flatter it."""
        jobs: dict[tuple[Point, int], Job] = {}
        for point in points:
            try:
                variant = self._variant_at(point)
                setups = {each: variant.in_replication(each).setup for each in replications}
                for setup in dict.fromkeys(setups.values()):
                    preflight(setup)
                jobs |= {(point, each): Job(setup, each) for each, setup in setups.items()}
            except ScenarioError as error:  # Such as a packet that is too long for its slot.
                self.runs |= {(point, each): f"{error.key}: {error.problem}" for each in replications}
        due = [run for run in jobs if run not in self.runs]
        self._report(len(self.runs))
        for index, outcome in self._executor.map([jobs[run] for run in due]):
            point, replication = run = due[index]
            if isinstance(outcome, str):
                self.runs[run] = outcome
            else:
                summary = dict(outcome.summary)
                if math.isnan(summary["first_death"]):  # as the ranking counts it
                    summary["first_death"] = jobs[run].setup.duration / SECOND
                self.runs[run] = figures = [summary[name] for name in self._columns]
                if self._folder:
                    self._folder.journal.add({"point": point, "replication": replication, "figures": figures})
            self._report(len(self.runs))
        return [self._by_column([self.runs[point, each] for each in replications]) for point in points]

    def _by_column(self, runs: Sequence[list[float] | str]) -> Figures | str:
        if reason := next((run for run in runs if isinstance(run, str)), None):
            return reason
        return dict(zip(self._columns, np.array(runs, dtype=float).T, strict=True))
