"""A tuning's answer in words, where that is not which policy has the best objective."""

from collections.abc import Mapping
from dataclasses import replace

from cosim.report.keys import term
from cosim.report.metrics import Metric
from cosim.report.text import listed
from cosim.study.results import Results
from cosim.study.tuning.answer import goal_reached
from cosim.study.tuning.question import Question
from cosim.study.tuning.space import Axis


def headline(fresh: Results, question: Question, values: Mapping[Axis, float]) -> str:
    """Such as "Use a bit rate of 3.1 kbit/s on the bus: the least that meets the requirement."."""
    terms = {axis.key: term(axis.key, fresh.manifest["scenario"]) for axis in values}
    phrases = [replace(terms[axis.key], dimension=axis.dimension).phrase([value]) for axis, value in values.items()]
    use, count = f"Use {listed(phrases, len(phrases))}", len(question.requirements) + len(question.ceilings)
    wanted = f"the requirement{'s' * (count > 1)}"
    extreme = "greatest" if question.maximizes else "least"
    if not question.sizes_a_key:
        goal, within = Metric(question.goal), f" within {wanted}" * bool(count)
        return f"{use}, for the {extreme} {goal.noun}{within}: {goal.show(goal_reached(fresh, question))}."
    which = terms[question.goal].label if len(values) > 1 else "number" * terms[question.goal].counts
    held = f"that meets {wanted}" if count else "with which no loop diverges"
    return f"{use}: the {f'{extreme} {which}'.strip()} {held}."
