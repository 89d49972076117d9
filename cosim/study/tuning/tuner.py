"""Tuning by simulation: candidates on common random numbers, and the winner on fresh ones."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from cosim.errors import ScenarioError
from cosim.planning.base import Infeasible
from cosim.scenario.scenario import Scenario, Variant, from_document, variants
from cosim.scenario.values import limits
from cosim.scenario.values.fields import SECOND, show_time
from cosim.study.cases import solve
from cosim.study.frames import TEXT
from cosim.study.results import Results
from cosim.study.runner import Runner
from cosim.study.running.executors import Executor
from cosim.study.running.progress import Report
from cosim.study.storing.fingerprints import fingerprint, identify
from cosim.study.storing.folder import Folder
from cosim.study.tuning import answer, confirmation, space
from cosim.study.tuning.measurements import Measurements
from cosim.study.tuning.question import Figures, Question
from cosim.study.tuning.search import Edge, Point, Score, best, search
from cosim.study.tuning.space import Axis

SEARCH_REPLICATIONS = limits.RUNS  # The search counts its replications from here, past those of any study.


class Tuner:
    def __init__(
        self, scenario: Scenario, variant: Variant, axes: Sequence[Axis], question: Question, budget: int
    ) -> None:
        self._scenario, self._question, self._budget = scenario, question, budget
        plan = solve(variant)
        self._planned = plan.overrides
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
        self._rows: dict[Point, dict[str, Any]] = {}
        self._warnings = list(plan.warnings)
        self._runs = 0
        self._searched = range(SEARCH_REPLICATIONS, SEARCH_REPLICATIONS + scenario.replications)
        asked = fingerprint(variant, self._planned, self._axes, question, budget, scenario.replications)
        what = f"a tuning of {', '.join(axis.key for axis in axes)}"
        self.identity = identify(what, scenario, {variant: asked}, scenario.replications)

    def overrides(self, point: Point) -> dict[str, Any]:
        return self._kept | self._spelled(point)

    def scenario(self, overrides: Mapping[str, Any] | None = None, **policies: Mapping[str, Any]) -> Scenario:
        document = self._base.override(overrides or {}).document | ({"policies": policies} if policies else {})
        return from_document(document, file=self._scenario._file, inputs=self._scenario._inputs)

    def search(self, executor: Executor, report: Report, folder: Folder | None) -> Point:
        count = self._scenario.replications
        total = (self._budget + 2 + confirmation.MOST_CONFIRMED * self._question.is_sizing) * count
        measured = Measurements(
            lambda point: self._base.override(self.overrides(point)),
            self._question.columns,
            executor,
            lambda done: report(done, total),
            folder,
        )
        question, keys = self._question, [axis.key for axis in self._axes]
        edge = Edge(keys.index(question.goal), 1 if question.maximizes else -1) if question.sizes_a_key else None
        scores = search(self._axes, self._start, partial(self._evaluate, measured), self._budget, edge)
        winner: Point | None = best(scores)
        if question.requirements or (edge and scores[best(scores)].is_feasible):
            winner = confirmation.confirmed(scores, partial(self._passes, measured))
        elif not scores[best(scores)].is_feasible:
            winner = None
        if winner is None:
            raise self._refusal(scores)
        self._review(winner)
        self._runs = len(measured.runs)
        return winner

    def contest(self, winner: Point, executor: Executor, report: Report, notes: list[str]) -> Results:
        """The policy as it was, and the winner, on replications that the search did not see."""
        rivals = self.scenario(start=self._planned, tuned=self.overrides(winner))
        if self._question.objective not in (None, rivals._objective.name):
            rivals = rivals.set({"objective": self._question.objective})
        # The winner was confirmed on random networks in which the start had no say.
        rivals = replace(
            rivals, _variants=tuple(each.override({}) if each.networks else each for each in variants(rivals))
        )
        before = self._runs
        fresh = Runner(rivals, source="").run(
            executor, lambda done, of: report(before + done, before + of), None, notes + self._warnings
        )
        answer.annotate(fresh, self._question)
        return fresh

    def candidates(self) -> pd.DataFrame:
        rows = list(self._rows.values())
        whole = {axis.key: "int64" for axis in self._axes if axis.quantum and axis.dimension != "time"}
        return pd.DataFrame(rows).astype(whole).assign(reason=pd.Series([row["reason"] for row in rows], dtype=TEXT))

    def _spelled(self, point: Point) -> dict[str, Any]:
        return {axis.key: axis.spelled(value) for axis, value in zip(self._axes, point, strict=True)}

    def _evaluate(self, measured: Measurements, points: list[Point]) -> list[Score]:
        return list(map(self._score, points, measured.of(points, self._searched)))

    def _score(self, point: Point, figures: Figures | str) -> Score:
        question, score = self._question, Score(math.nan, math.nan)
        means = dict.fromkeys(question.columns, math.nan)
        reason = figures if isinstance(figures, str) else question.flaw(figures)
        if not isinstance(figures, str):
            means = {name: float(values.mean()) for name, values in figures.items()}
            if reason is None:
                positions = {axis.key: axis.position(value) for axis, value in zip(self._axes, point, strict=True)}
                score = Score(question.loss(figures, positions), question.share(figures))
                reason = question.excess(figures) or question.shortfall(figures)
        values = {axis.key: value for axis, value in zip(self._axes, point, strict=True)}
        self._rows[point] = {**values, **means, "feasible": score.is_feasible, "reason": reason, "chosen": False}
        return score

    def _passes(self, measured: Measurements, point: Point) -> bool:
        """Whether it meets the requirements on fresh replications, whatever it did in the search."""
        (searched,), row = measured.of([point], self._searched), self._rows[point]
        if isinstance(searched, str) or self._question.flaw(searched) or self._question.excess(searched):
            return False
        (fresh,) = measured.of([point], range(self._scenario.replications))
        reason = fresh if isinstance(fresh, str) else self._question.shortfall(fresh)
        row |= {"feasible": reason is None, "reason": reason and f"on fresh replications {reason}"}
        return reason is None

    def _refusal(self, scores: dict[Point, Score]) -> Infeasible:
        nearest = confirmation.sequence(scores)[0]
        reason = self._rows[nearest]["reason"]
        where = ", ".join(f"{key} = {value}" for key, value in self._spelled(nearest).items())
        problem = f"none of the {len(scores)} candidates will do. The nearest has {where}, and {reason}"
        mend = f"{'Loosen the requirement' if self._question.requirements else 'Raise the limit'}, or widen the bounds."
        if not math.isfinite(scores[nearest].error):
            mend = "Move the bounds."
        elif self._question.requirements and "` fails: " not in reason and "` is not sure: " in reason:
            mend = "More `replications`, or a longer `duration`, may settle it."
        return Infeasible(problem, mend, file=self._scenario._file)

    def _review(self, winner: Point) -> None:
        self._rows[winner]["chosen"], rows, question = True, self._rows.values(), self._question
        if failed := [row["reason"] for row in rows if all(math.isnan(row[name]) for name in question.columns)]:
            self._warnings.append(f"{len(failed)} of {len(rows)} candidates could not be run. The first: {failed[0]}")
        for axis, value in zip(self._axes, winner, strict=True):
            ends = (
                [axis.high if question.maximizes else axis.low] if axis.key == question.goal else [axis.low, axis.high]
            )
            if value in ends and axis.low < axis.high and value:
                self._warnings.append(
                    f"The best {axis.key} is its bound, {axis.spelled(value)}: a better may lie beyond."
                )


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
