"""Tuning by simulation: candidates on common random numbers, and the winner on fresh ones."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cosim.engine.preflight import preflight
from cosim.errors import ScenarioError
from cosim.files.text.units import format_quantity
from cosim.planning.base import Infeasible
from cosim.scenario.scenario import Scenario, Variant, from_document
from cosim.scenario.values import limits
from cosim.scenario.values.fields import SECOND, show_time
from cosim.study.cases import solve
from cosim.study.frames import TEXT
from cosim.study.results import Results
from cosim.study.runner import Runner
from cosim.study.running.executors import Executor
from cosim.study.running.jobs import Job
from cosim.study.running.progress import Report
from cosim.study.storing.fingerprints import fingerprint, identify
from cosim.study.storing.folder import Folder
from cosim.study.tuning import space
from cosim.study.tuning.search import Point, Score, best, search
from cosim.study.tuning.space import Axis

SEARCH_REPLICATIONS = limits.RUNS  # The search counts its replications from here, past those of any study.
_FIGURES = ("mse", "channel_bitrate", "energy")
_DIMENSIONS = {"channel_bitrate": "bitrate", "energy": "energy"}


class Tuner:
    """`ceilings` limits the means of `channel_bitrate` and `energy`."""

    def __init__(
        self, scenario: Scenario, variant: Variant, axes: Sequence[Axis], ceilings: Mapping[str, float], budget: int
    ) -> None:
        if "energy" in ceilings and variant.setup.energy is None:
            problem = "the scenario does not say what its radios consume"
            raise ScenarioError(problem, "Add an [energy] table.", key="max_energy", file=variant.origin.file)
        self._scenario, self._ceilings, self._budget = scenario, ceilings, budget
        answer = solve(variant)
        self._planned = answer.overrides
        self._base = variant.override(_finer_step(scenario, variant, axes))
        self._kept = {
            key: value
            for key, value in self._planned.items()
            if not any(space.overrules(axis, key, variant) for axis in axes)
        }
        planned = self._base.override(self._planned)
        self._axes = [space.fitted(axis, planned) for axis in axes]
        present = ((axis, space.present_value(axis, planned)) for axis in self._axes)
        self._start = tuple(axis.value(0.5 if value is None else axis.position(value)) for axis, value in present)
        self._rows: list[dict[str, Any]] = []
        self._warnings = list(answer.warnings)
        self._measured: dict[tuple[Point, int], list[float] | str] = {}  # each run's figures, or why it has none
        asked = fingerprint(variant, self._planned, self._axes, ceilings, budget, scenario.replications)
        what = f"a tuning of {', '.join(axis.key for axis in axes)}"
        self.identity = identify(what, scenario, {variant: asked}, scenario.replications)

    def overrides(self, point: Point) -> dict[str, Any]:
        return self._kept | {axis.key: axis.spelled(value) for axis, value in zip(self._axes, point, strict=True)}

    def scenario(self, overrides: Mapping[str, Any] | None = None, **policies: Mapping[str, Any]) -> Scenario:
        document = self._base.override(overrides or {}).document | ({"policies": policies} if policies else {})
        return from_document(document, file=self._scenario._file, inputs=self._scenario._inputs)

    def search(self, executor: Executor, report: Report, folder: Folder | None) -> Point:
        """The search asks the same questions each time, so one that resumes finds their answers in the folder."""
        if folder:
            folder.begin()
            self._measured = {
                (tuple(run["point"]), run["replication"]): run["figures"] for run in folder.journal.read()
            }
        scores = search(self._axes, self._start, partial(self._evaluate, executor, report, folder), self._budget)
        winner = best(scores)
        self._review(winner, scores)
        return winner

    def contest(self, winner: Point, executor: Executor, report: Report, notes: list[str]) -> Results:
        """The policy as it was, and the winner, on replications that the search did not see."""
        runner = Runner(self.scenario(start=self._planned, tuned=self.overrides(winner)), source="")
        before = len(self._rows) * self._scenario.replications
        fresh = runner.run(executor, lambda done, of: report(before + done, before + of), None, notes + self._warnings)
        fresh.manifest["warnings"][:0] = self._verdict(fresh)
        return fresh

    def _evaluate(self, executor: Executor, report: Report, folder: Folder | None, points: list[Point]) -> list[Score]:
        count = self._scenario.replications
        jobs: dict[tuple[Point, int], Job] = {}
        for point in points:
            try:
                setup = self._base.override(self.overrides(point)).setup
                preflight(setup)
                jobs |= {(point, each): Job(setup, SEARCH_REPLICATIONS + each) for each in range(count)}
            except ScenarioError as error:  # Such as a packet that is too long for its slot.
                self._measured |= {(point, each): f"{error.key}: {error.problem}" for each in range(count)}
        due = [run for run in jobs if run not in self._measured]
        total = (self._budget + 2) * count
        report(len(self._measured), total)
        for index, outcome in executor.map([jobs[run] for run in due]):
            point, replication = due[index]
            if isinstance(outcome, str):
                self._measured[point, replication] = outcome
            else:
                self._measured[point, replication] = figures = [outcome.summary[name] for name in _FIGURES]
                if folder:
                    folder.journal.add({"point": point, "replication": replication, "figures": figures})
            report(len(self._measured), total)
        return [self._score(point, [self._measured[point, each] for each in range(count)]) for point in points]

    def _score(self, point: Point, runs: list[list[float] | str]) -> Score:
        """One failed run disqualifies a candidate: the mean of the others would flatter it."""
        reason = next((run for run in runs if isinstance(run, str)), None)
        means = dict.fromkeys(_FIGURES, math.nan)
        if reason is None:
            means = dict(zip(_FIGURES, np.mean(np.array(runs), axis=0).tolist(), strict=True))
            reason = self._excess(means) or (None if math.isfinite(means["mse"]) else "its error could not be measured")
        score = Score(means["mse"], max((means[name] / most for name, most in self._ceilings.items()), default=0.0))
        values = {axis.key: value for axis, value in zip(self._axes, point, strict=True)}
        self._rows.append({**values, **means, "feasible": score.is_feasible, "reason": reason})
        return score

    def _excess(self, means: Mapping[str, float]) -> str | None:
        for name, most in self._ceilings.items():
            if means[name] > most:
                used, limit = (format_quantity(float(f"{each:.4g}"), _DIMENSIONS[name]) for each in (means[name], most))
                return f"its {name} of {used} is over the limit of {limit}"
        return None

    def _review(self, winner: Point, scores: dict[Point, Score]) -> None:
        for row, point in zip(self._rows, scores, strict=True):
            row["chosen"] = point == winner
        if not scores[winner].is_feasible:
            reason = self._rows[list(scores).index(winner)]["reason"]
            problem = f"none of the {len(scores)} candidates will do. The nearest fails since {reason}"
            mend = (
                "Raise the limit, or widen the bounds." if math.isfinite(scores[winner].error) else "Move the bounds."
            )
            raise Infeasible(problem, mend, file=self._scenario._file)
        if failed := [row["reason"] for row in self._rows if math.isnan(row["mse"])]:
            self._warnings.append(f"{len(failed)} of {len(scores)} candidates could not be run. The first: {failed[0]}")
        for axis, value in zip(self._axes, winner, strict=True):
            if value in (axis.low, axis.high) and axis.low < axis.high and value:
                self._warnings.append(
                    f"The best {axis.key} is its bound, {axis.spelled(value)}: a better may lie beyond."
                )

    def _verdict(self, fresh: Results) -> list[str]:
        tuned = fresh.summary[fresh.summary["policy"] == "tuned"].set_index("metric")
        start = fresh.summary[fresh.summary["policy"] == "start"].set_index("metric")
        warnings = []
        if excess := self._excess(tuned["mean"]):
            warnings.append(f"The winner kept the limit in the search, but on fresh replications {excess}.")
        if not self._excess(start["mean"]) and not tuned["difference_high"]["mse"] < 0 and start["n"]["mse"] > 1:
            how = "worse" if tuned["difference_low"]["mse"] > 0 else "not clearly better"
            warnings.append(f"On fresh replications, the best candidate is {how} than the policy as it was.")
        return warnings

    def candidates(self) -> pd.DataFrame:
        whole = {axis.key: "int64" for axis in self._axes if axis.quantum and axis.dimension != "time"}
        table = pd.DataFrame(self._rows).astype(whole)
        return table.assign(reason=pd.Series([row["reason"] for row in self._rows], dtype=TEXT))


def _finer_step(scenario: Scenario, variant: Variant, axes: Sequence[Axis]) -> dict[str, str]:
    """A recording's default step gives the shortest period ten ticks. Fewer would flatter a fast candidate."""
    keys = [*variant.origin.policy_keys, *(path for path, _ in variant.origin.point)]
    shortest = min((axis.low * SECOND for axis in axes if space.is_period(axis) and axis.low > 0), default=math.inf)
    step = variant.setup.step
    if variant.setup.continuous_time or "step" in scenario._document or ("step",) in keys or 10 * step <= shortest:
        return {}
    for parts in (2, 4, 5, 10, 20, 25, 40, 50, 100, 200, 250, 500, 1000):
        if step % parts == 0 and 10 * step <= shortest * parts:
            return {"step": show_time(step // parts)}
    problem = f"a period of {show_time(round(shortest))} is too short for the default step of {show_time(step)}"
    raise ScenarioError(problem, "Raise the lower bound, or state a `step`.", key="step", file=variant.origin.file)
