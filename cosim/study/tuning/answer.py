"""What the fresh replications say of a tuning's winner."""

import math

import pandas as pd

from cosim.study.frames import TEXT
from cosim.study.notices import counted
from cosim.study.results import Results
from cosim.study.statistics.intervals import interval
from cosim.study.statistics.ranking import by_variant
from cosim.study.tuning.question import Figures, Question


def annotate(fresh: Results, question: Question) -> None:
    """Give the study of the start and the winner its warnings, and a sentence on each requirement."""
    manifest, (start, tuned) = fresh.manifest, _figures(fresh, question)
    manifest["warnings"][:0] = _doubts(question, start, tuned)
    if question.requirements:
        runs = counted(manifest["replications"], "fresh replication")
        manifest["evidence"] = [f"On {runs}, {check}." for check in question.checks(tuned)]


def requirements_table(fresh: Results, question: Question) -> pd.DataFrame:
    checks = question.checks(_figures(fresh, question)[1])
    texts = {
        "requirement": [str(check.requirement) for check in checks],
        "metric": [check.requirement.column.name for check in checks],
    }
    numbers = {
        "limit": [check.requirement.limit for check in checks],
        "mean": [check.mean for check in checks],
        "bound": [check.bound for check in checks],
    }
    return pd.concat([pd.DataFrame(texts, dtype=TEXT), pd.DataFrame(numbers, dtype=float)], axis=1)


def goal_reached(fresh: Results, question: Question) -> float:
    """The winner's mean of the goal, if that is a column."""
    return math.nan if question.sizes_a_key else float(_figures(fresh, question)[1][question.goal].mean())


def _figures(fresh: Results, question: Question) -> tuple[Figures, Figures]:
    both = {name: by_variant(fresh.manifest, fresh.runs, name).T for name in question.columns}
    return {name: each[0] for name, each in both.items()}, {name: each[1] for name, each in both.items()}


def _doubts(question: Question, start: Figures, tuned: Figures) -> list[str]:
    if flaw := question.flaw(tuned):
        return [f"Do not rely on the best candidate: on fresh replications {flaw}."]
    warnings = []
    if excess := question.excess(tuned):
        warnings.append(f"The winner kept the limit in the search, but on fresh replications {excess}.")
    if not (question.sizes_a_key or question.excess(start) or question.shortfall(start)):
        count, _, low, high = interval((tuned[question.goal] - start[question.goal]) * (-1) ** question.maximizes)
        if count > 1 and not high < 0:
            how = "worse" if low > 0 else "not clearly better"
            warnings.append(f"On fresh replications, the best candidate is {how} than the policy as it was.")
    return warnings
