"""From the outcomes of runs to a study's results."""

import json
import platform
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import pandas as pd

from cosim import __version__
from cosim.engine.record import Record
from cosim.scenario.overrides.sweeps import read_sweep
from cosim.scenario.scenario import Scenario
from cosim.scenario.values.fields import SECOND
from cosim.scenario.values.keys import join
from cosim.study import frames, notices
from cosim.study.cases import Case, draws_nothing, on_all_networks
from cosim.study.results import (
    DETAILS,
    FORMAT_VERSION,
    TRACES,
    Manifest,
    Results,
    Stopping,
    Topology,
    VariantNotes,
    confidence_of,
)
from cosim.study.running.jobs import Outcome
from cosim.study.spelling import command, label
from cosim.study.statistics import summary
from cosim.study.statistics.fronts import fronts_table
from cosim.study.statistics.ranking import ranking_table
from cosim.study.statistics.tails import tails_of

_LIBRARIES = ("numpy", "scipy", "numba", "simpy", "networkx", "pandas", "pyarrow", "pydantic")


@dataclass(frozen=True, eq=False)
class Design:
    """What was asked for."""

    scenario: Scenario
    source: str  # how a command names the scenario, if one can
    cases: Sequence[Case]
    fingerprints: Sequence[str]
    replications: int
    on_own_networks: Mapping[tuple[int, int], Case] = field(default_factory=dict)  # of later replications, if drawn
    stopping: Stopping | None = None

    def keys(self) -> frames.Keys:
        shared = [join(*path) for path in read_sweep(self.scenario._document.get("sweep", {}))]
        return frames.Keys([case.variant for case in self.cases], shared)


def assemble(design: Design, outcomes: Mapping[tuple[int, int], Outcome], warnings: Sequence[str]) -> Results:
    """`outcomes` is by the case's place and the replication, in any order. `warnings` join those of the runs."""
    keys = design.keys()
    ordered = {run: outcomes[run] for run in sorted(outcomes)}
    records = {run: outcome for run, outcome in ordered.items() if isinstance(outcome, Record)}
    failures = {run: outcome for run, outcome in ordered.items() if isinstance(outcome, str)}
    answers = [design.on_own_networks.get(run, design.cases[run[0]]).answer for run in records]
    runs = frames.runs_table(keys, records, [answer.planned for answer in answers])
    values = summary.figures(keys, runs, [place for place, _ in records])
    objective = design.scenario._objective
    cases, tails = _with_tails(_with_all_networks(design), records, objective.name)
    warnings = [
        *notices.about_failures(list(failures.values()), len(outcomes)),
        *warnings,
        *design.scenario.warnings,
        *notices.merged(cases, records),
        *notices.about_objective(objective.name, records),
    ]
    manifest = _manifest(design, keys, list(dict.fromkeys(warnings)))
    ranking = pd.concat([keys.frame, ranking_table(manifest, runs, tails)], axis=1)
    losses = (ranking["mean"] * (-1 if objective.more_is_better else 1)).where(ranking["diverged"] == 0)
    references = summary.references(keys, losses.fillna(np.inf).to_numpy())
    for notes, case, reference in zip(manifest["variants"], cases, references, strict=True):
        notes["reference"] = reference if case.setup else None

    def stacked(name: str, attribute: str) -> pd.DataFrame:
        parts = {run: getattr(record, attribute).get(name, {}) for run, record in records.items()}
        return frames.stacked(keys, name, parts)

    return Results(
        manifest=manifest,
        runs=runs,
        summary=summary.summary_table(keys, values, references, confidence_of(manifest)),
        ranking=ranking,
        histograms=frames.histograms_table(keys, records),
        fronts=fronts_table(keys, manifest, runs, ranking["rank"].notna().to_numpy()),
        missing=_missing(design, keys, failures),
        **{name: stacked(name, "tables") for name in DETAILS},
        **{name: stacked(name, "traces") for name in TRACES},
    )


def _with_all_networks(design: Design) -> list[Case]:
    others = defaultdict(list)
    for (place, _), case in sorted(design.on_own_networks.items()):
        others[place].append(case)
    return [on_all_networks(case, others[place]) for place, case in enumerate(design.cases)]


def _with_tails(
    cases: Sequence[Case], records: Mapping[tuple[int, int], Record], objective: str
) -> tuple[list[Case], dict[int, str]]:
    """The cases with the warnings that their runs add, and by place those that have no mean or no interval."""
    own, warned = defaultdict(list), list(cases)
    tails: dict[int, str] = {}
    for (place, _), record in records.items():
        own[place].append(record)
    for place, case in enumerate(cases):
        if found := tails_of(case, own[place], len(cases), objective):
            flaw, warning = found
            tails |= {place: flaw} if flaw else {}
            warned[place] = replace(case, warnings=list(dict.fromkeys([*case.warnings, warning])))
    return warned, tails


def _missing(design: Design, keys: frames.Keys, failures: Mapping[tuple[int, int], str]) -> pd.DataFrame:
    rows: list[tuple[int, int | None, str]] = [(*run, reason) for run, reason in failures.items()]
    rows += [(place, None, case.answer.infeasible) for place, case in enumerate(design.cases) if case.setup is None]
    rows.sort(key=lambda row: row[0])
    commands = (command(design.scenario, design.source, design.cases[place].variant, run) for place, run, _ in rows)
    columns = {
        "replication": pd.array([replication for _, replication, _ in rows], dtype="Int64"),
        "reason": frames.text(reason for _, _, reason in rows),
        "command": frames.text(commands),
    }
    return keys.before([place for place, _, _ in rows], columns)


def _manifest(design: Design, keys: frames.Keys, warnings: list[str]) -> Manifest:
    setup = design.cases[0].variant.setup
    topologies: list[Topology] = []
    variants = []
    for place, case in enumerate(design.cases):
        if case.topology and case.topology not in topologies:
            topologies.append(case.topology)
        notes = VariantNotes(
            policy=case.variant.policy,
            point=keys.points[place],
            label=label(case.variant),
            fingerprint=design.fingerprints[place],
            step=case.variant.setup.step / SECOND,
            noise_step=case.variant.setup.noise_step / SECOND,
            overrides=case.answer.overrides,
            loads={channel: [float(load) for load in loads] for channel, loads in case.loads.items()},
            silence=case.silence,
            topology=topologies.index(case.topology) if case.topology else None,
            reference=None,
        )
        if case.variant.setup.duration != setup.duration:
            notes["duration"] = case.variant.setup.duration / SECOND
        if networks := case.variant.networks:
            notes["topology_seeds"] = [networks.seeds.get(each) for each in range(design.replications)]
        variants.append(notes)
    manifest = Manifest(
        format_version=FORMAT_VERSION,
        versions=_versions(),
        name=design.scenario.name,
        source=design.source,
        scenario=design.scenario._document,
        inputs=design.scenario._inputs.digests,
        step=setup.step / SECOND,
        duration=setup.duration / SECOND,
        warmup=setup.warmup / SECOND,
        replications=design.replications,
        objective=design.scenario._objective.name,
        policies=list(dict.fromkeys(case.variant.policy for case in design.cases)),
        swept=keys.swept,
        variants=variants,
        topologies=topologies,
        scored=list(dict.fromkeys(name for alone, _ in setup.by_plant for name in alone.plant.scored(alone).names)),
        notes=list(setup.notes),
        certain=all(draws_nothing(case.variant) for case in design.cases),
        warnings=warnings,
    )
    if design.stopping:
        manifest["stopping"] = design.stopping
    return json.loads(json.dumps(manifest, default=_described))  # As it would be read back, and shared with nothing.


def _described(function: Any) -> str:
    return f"<function {getattr(function, '__name__', type(function).__name__)}>"


@cache
def _versions() -> dict[str, str]:
    versions = {"cosim": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(PackageNotFoundError):
            versions[library] = version(library)
    return versions
