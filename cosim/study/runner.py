"""Policies by sweep points by replications: what is still to run, and keeping what has."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace
from typing import Any

from cosim.engine.record import SUMMARY_COLUMNS, Record, Trace
from cosim.errors import ScenarioError
from cosim.estimation.replay import catch_up
from cosim.numerics.jit.compiled import is_cold
from cosim.scenario.scenario import Scenario, variants
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND
from cosim.study.assemble import Design, assemble
from cosim.study.cases import Answer, Case, answer_or_reason, draws_nothing, prepare
from cosim.study.results import Results, Stopping
from cosim.study.running.executors import Automatic, Executor, compiling_ahead
from cosim.study.running.jobs import Job, Outcome, from_plain, reason, to_plain
from cosim.study.running.progress import Report
from cosim.study.stopping import CAP, Precision, account, reason_to_stop
from cosim.study.storing.fingerprints import STUDY, Identity, fingerprint, identify
from cosim.study.storing.folder import Folder

Run = tuple[int, int]  # a variant's place, and the replication

_TRACE_POINTS, _TRACE_PACKETS, _TRACE_STATES = 2000, 4000, 4
ONE_REPLICATION = "One replication gives no intervals, so a difference may be chance. Set `replications` to 10, say."
_BEYOND_THE_CAP = "Raise --max-replications to go on, or lengthen `duration`."


class Runner:
    def __init__(self, scenario: Scenario, source: str, precision: Precision | None = None) -> None:
        self._scenario, self._source, self._precision = scenario, source, precision
        self._variants = variants(scenario)
        self._fingerprints = [fingerprint(variant) for variant in self._variants]
        self._answers: dict[Run, Answer] = {}  # the plans, each under the replication on whose network it was made
        self._on_own_networks: dict[Run, Case] = {}
        self._looks = precision.looks if precision else [scenario.replications]

    def identity(self) -> Identity:
        fingerprints = dict(zip(self._variants, self._fingerprints, strict=True))
        return identify(STUDY, self._scenario, fingerprints, self._looks[-1])

    def run(self, executor: Executor, report: Report, folder: Folder | None, warnings: Sequence[str] = ()) -> Results:
        jobs = [Job(variant.setup, 0, None) for variant in self._variants if not variant.planner]
        is_first_run = isinstance(executor, Automatic) and len(self._variants) > 1 and jobs and is_cold(catch_up)
        with compiling_ahead(jobs) if is_first_run else nullcontext():
            return self._run(executor, report, folder, warnings)

    def _run(self, executor: Executor, report: Report, folder: Folder | None, warnings: Sequence[str]) -> Results:
        self._answers, records = self._recall(folder) if folder and folder.resumes else ({}, {})
        cases = self._plan(folder)
        traced = _traced(cases)
        # An extension may move the point that is traced.
        outcomes: dict[Run, Outcome] = {
            run: record if run in traced else replace(record, traces={})
            for run, record in records.items()
            if record.traces or run not in traced
        }
        # A folder's tables never lose replications.
        for replications in (count for count in self._looks if not folder or count >= folder.published):
            # Replication by replication, so that a study that is cut short has treated every policy alike.
            runs = [(place, each) for each in range(replications) for place, case in enumerate(cases) if case.setup]
            wanted: dict[Run, Job] = {}
            for run in runs:
                if isinstance(setup := self._setup_of(run, cases[run[0]], folder), str):
                    outcomes[run] = setup
                else:
                    wanted[run] = Job(setup, run[1], preview(setup) if run in traced else None)
            self._make(wanted, outcomes, executor, report, folder)
            results = self._assemble(cases, {run: outcomes[run] for run in runs}, replications, warnings)
            if self._precision and (why := reason_to_stop(results, self._precision)):
                results.manifest["stopping"]["reason"] = why
                if why == CAP:
                    results.manifest["warnings"].insert(0, f"{account(results.manifest)} {_BEYOND_THE_CAP}")
                break
        return results

    def _make(
        self,
        wanted: dict[Run, Job],
        outcomes: dict[Run, Outcome],
        executor: Executor,
        report: Report,
        folder: Folder | None,
    ) -> None:
        due = [run for run in wanted if run not in outcomes]
        report(len(wanted) - len(due), len(wanted))
        for done, (index, outcome) in enumerate(executor.map([wanted[run] for run in due]), 1):
            place, replication = due[index]
            outcomes[place, replication] = outcome
            if folder and isinstance(outcome, Record):  # A failure is not kept, so that it is tried again.
                self._keep(folder, place, replication=replication, record=to_plain(outcome))
            report(len(wanted) - len(due) + done, len(wanted))

    def _assemble(
        self, cases: list[Case], outcomes: dict[Run, Outcome], count: int, warnings: Sequence[str]
    ) -> Results:
        design = Design(self._scenario, self._source, cases, self._fingerprints, count, self._on_own_networks)
        if asked := self._precision:
            stopping = Stopping(precision=asked.share, cap=asked.cap, looks=len(self._looks), reason="")
            design = replace(design, stopping=stopping)
        unsure = count == 1 and not all(map(draws_nothing, self._variants))
        return assemble(design, outcomes, [*warnings, *[ONE_REPLICATION] * unsure])

    def _recall(self, folder: Folder) -> tuple[dict[Run, Answer], dict[Run, Record]]:
        answers, records = {}, {}
        places = {each: place for place, each in enumerate(self._fingerprints)}
        for entry in folder.journal.read():
            if (place := places.get(entry["variant"])) is None:
                continue
            if "plan" in entry:
                answers[place, entry.get("replication", 0)] = Answer(**entry["plan"])
            elif entry["record"]["summary"].keys() >= set(SUMMARY_COLUMNS):  # An earlier release's run lacks some.
                records[place, entry["replication"]] = from_plain(entry["record"])
        return answers, records

    def _plan(self, folder: Folder | None) -> list[Case]:
        """A planner may still find bad input, so the folder is left as it is until all have answered."""
        new = {
            (place, 0): answer_or_reason(variant.in_replication(0) if variant.planner else variant)
            for place, variant in enumerate(self._variants)
            if (place, 0) not in self._answers
        }
        self._answers |= new
        cases = [prepare(variant, self._answers[place, 0]) for place, variant in enumerate(self._variants)]
        if folder:
            folder.begin()
            for (place, _), answer in new.items():
                if self._variants[place].planner:
                    self._keep(folder, place, plan=asdict(answer))
        return cases

    def _setup_of(self, run: Run, first: Case, folder: Folder | None) -> Setup | str:
        """What a run simulates, or why it cannot. A replication that has its own network has its own plan too."""
        (place, replication), case = run, self._on_own_networks.get(run, first)
        if first.variant.networks and replication and case is first:
            try:
                variant = first.variant.in_replication(replication)
                if run not in self._answers:
                    self._answers[run] = answer_or_reason(variant)
                    if folder and variant.planner:
                        self._keep(folder, place, replication=replication, plan=asdict(self._answers[run]))
                case = self._on_own_networks[run] = prepare(variant, self._answers[run])
            except ScenarioError as error:
                return reason(error)
        return case.setup or f"There is no plan for this replication's network: {case.answer.infeasible}"

    def _keep(self, folder: Folder, place: int, **entry: Any) -> None:
        folder.journal.add({"variant": self._fingerprints[place], **entry})


def _traced(cases: Sequence[Case]) -> set[Run]:
    """For each policy, the first replication at the sweep point of most offered load; of several, the middle one.

    An overloaded loop would show little but its divergence, so loops are traced below full load if they can be.
    """
    loads: dict[str, dict[int, float]] = {}
    for place, case in enumerate(cases):
        if case.setup:
            load = max((most for _, most in case.loads.values()), default=0.0)
            loads.setdefault(case.variant.policy, {})[place] = round(load, 9)
    traced = set()
    for by_place in loads.values():
        has_loop = any(plant.controller for place in by_place for plant in cases[place].variant.setup.plants)
        highest = max([load for load in by_place.values() if load < 1 or not has_loop] or by_place.values())
        traced.add((statistics.median_low(place for place, load in by_place.items() if load == highest), 0))
    return traced


def preview(setup: Setup) -> Trace:
    """A trace that is small enough to keep and to draw: the start of a run, for up to 2,000 sampling periods."""
    window = min(setup.duration, _TRACE_POINTS * statistics.median_low(sensor.period for sensor in setup.sensors))
    sent: dict[str, float] = defaultdict(float)
    for sensor in setup.sensors:
        sent[sensor.plant] += window / sensor.period
    packets = sum(sorted(sent.values())[-_TRACE_STATES:])  # Only the plants of the traced states keep theirs.
    return Trace(
        every=math.ceil(window / setup.step / _TRACE_POINTS),
        packets_every=math.ceil(packets / _TRACE_PACKETS),
        states=_TRACE_STATES,
        until=window / SECOND,
    )
