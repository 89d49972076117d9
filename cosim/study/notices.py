"""A study's warnings: each kind once for each policy, however many runs gave it."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

from cosim.engine.checks.preflight import OVERLOADED
from cosim.engine.record import Record
from cosim.study.cases import Case
from cosim.study.spelling import label

_FIGURE = re.compile(r"""('[^']*')|\d[\d.,]*(?:e[+-]?\d+)?""")


def merged(cases: Sequence[Case], records: Mapping[tuple[int, int], Record]) -> list[str]:
    """The warnings of the cases and their runs. Of those that differ only in their figures, one is quoted."""
    found: dict[str, dict[int, str]] = defaultdict(dict)
    runs: dict[str, list[int]] = defaultdict(list)
    for place, case in enumerate(cases):
        for warning in case.warnings:
            found[without_figures(warning)].setdefault(place, warning)
        if case.answer.infeasible:
            found["infeasible"][place] = f"There is no plan, so it was not run: {case.answer.infeasible}"
    for (place, _), record in records.items():
        foreseen = any(OVERLOADED in warning for warning in cases[place].warnings)
        for code, warning in record.warnings.items():
            if code == "overload" and foreseen:
                continue
            found[code].setdefault(place, warning)
            runs[code].append(place)

    warnings = []
    for code, by_place in found.items():
        if len(by_place) == len(cases) and len(texts := set(by_place.values())) == 1:
            warnings.append(texts.pop() + _share(runs[code], list(by_place), records))
            continue
        by_policy = defaultdict(list)
        for place in by_place:
            by_policy[cases[place].variant.policy].append(place)
        policies = defaultdict(list)  # Those with the same warning at the same points are named together.
        for policy, places in by_policy.items():
            text = f"{_where(cases, places)}: {by_place[places[0]]}{_share(runs[code], places, records)}"
            policies[text].append(repr(policy))
        for text, (*others, last) in policies.items():
            warnings.append(f"Policies {', '.join(others)} and {last}{text}" if others else f"Policy {last}{text}")
    return warnings


def without_figures(warning: str) -> str:
    return _FIGURE.sub(r"\1", warning)


def _where(cases: Sequence[Case], places: list[int]) -> str:
    variant, others = cases[places[0]].variant, len(places) - 1
    at = f" at {label(variant)}" if variant.point else ""
    return at + (f" (and at {counted(others, 'other point')})" if others else "")


def _share(warned: list[int], places: list[int], records: Mapping[tuple[int, int], Record]) -> str:
    within = set(places)
    some, every = sum(place in within for place in warned), sum(place in within for place, _ in records)
    return f" ({some} of {every} runs)" if 0 < some < every else ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def about_objective(name: str, records: Mapping[tuple[int, int], Record]) -> list[str]:
    """What became of the runs that finished without a figure for the objective."""
    if name.startswith("planned_"):  # No run has those: they come from the plans.
        return []
    empty = sum(math.isnan(record.summary.get(name, math.nan)) for record in records.values())
    some = f"{empty:,} of {counted(len(records), 'run')}"
    if name == "first_death":
        mend = "Lengthen `duration`, or shrink `battery`, to tell them apart."
        return [f"In {some} no battery ran out, so the ranking counts them as lasting `duration`. {mend}"] * bool(empty)
    return [f"There is no `{name}` in {some}, so their policies are not ranked there."] * bool(empty)


def about_failures(reasons: Sequence[str], runs: int) -> list[str]:
    if not reasons:
        return []
    return [
        f"{len(reasons):,} of {counted(runs, 'run')} failed, so the means leave them out, and may flatter a policy. "
        f"The table `missing` has each reason, and a command that repeats the run. The first: {reasons[0]}"
    ]
