"""The ranking in words: which policy has the least error, by how much, and how sure that is."""

import itertools
import math
import statistics
from collections import Counter
from collections.abc import Sequence

from cosim.engine.tails import HEAVY, INFINITE
from cosim.report.contests import Contest, contests
from cosim.report.entries import Entry, by_policy, by_rank, caption, describe, entries, grouped, shared_keys, value_of
from cosim.report.text import between, counted, listed, number, percent
from cosim.report.verdict.packet_savings import fewer_packets
from cosim.study.results import Results
from cosim.study.statistics.ranking import FAILED_RUNS

_MOST_STRETCHES = 4  # that one sentence can name
_FLAWS = {
    INFINITE: "an infinite mean error",
    HEAVY: "tails too heavy for an interval",
    FAILED_RUNS: "failed runs, which may have been the worst",
}


def findings(results: Results) -> list[str]:
    """The sentences that sum a study up, the main one first.

    In a replay with no network, sending everything wins as a matter of course, so what packets buy comes first.
    """
    sentences = [*_verdict(results), best_of_all(results)]
    saving = fewer_packets(results)
    return list(filter(None, [saving, *sentences] if results.manifest.get("certain") else [*sentences, saving]))


def verdict(results: Results) -> str:
    """Which policy has the least error, by how much, where that changes, and what is still open."""
    return " ".join(filter(None, _verdict(results)))


def best_of_all(results: Results) -> str:
    """A sentence on the least error of a sweep, where the verdict does not give it."""
    ranked = [entry for entry in entries(results) if entry.rank]
    if len(by_policy(ranked)) < 2 or len(grouped(ranked, shared_keys(results))) < 2:
        return ""
    best = min(ranked, key=by_rank)
    return f"The least error of all is {_error(best)}, from {best.policy} at {describe(results, best.point)}."


def _verdict(results: Results) -> list[str]:
    found = entries(results)
    ran = [entry for entry in found if entry.runs]
    if not ran:
        return ["No run has an error to compare, so there is no verdict."]
    if is_alone := len(by_policy(ran)) == 1:
        ran = [entry for entry in entries(results, as_one=True) if entry.runs]
    if not any(entry.rank for entry in ran):
        return _none_ranked(results, ran)
    if is_alone:
        sentences = _one_policy(results, sorted(ran, key=by_rank))
    else:
        every = contests(results, found)
        held = [contest for contest in every if contest.leaders]
        sentences = _one_point(held[0]) if len(every) == 1 else [_along_sweep(results, held, len(every))]
        sentences.insert(1, _advice([entry for contest in held for entry in contest.undecided]))
    return [
        *sentences,
        *_left_out(results, ran),
        _seems_least(results, grouped(ran, [] if is_alone else shared_keys(results))),
    ]


def _error(entry: Entry) -> str:
    margin = entry.margin["mse"]
    return number(entry.mse) + (f" ± {number(margin, 2)}" if math.isfinite(margin) and margin else "")


def _none_ranked(results: Results, ran: list[Entry]) -> list[str]:
    least = min(ran, key=by_rank)
    if len(ran) == 1:
        mean = f", so do not rely on these runs' mean, {number(least.mse)}" * math.isfinite(least.mse)
        return [f"{least.name} has {_FLAWS[least.unranked]}{mean}."]
    return ["Nothing can be ranked.", *_left_out(results, ran), _seems_least(results, [ran])]


def _left_out(results: Results, ran: list[Entry]) -> list[str]:
    """Those that are not ranked, by the reason. Policies that have it at the same points are named together."""
    sentences = []
    for reason, flaw in _FLAWS.items():
        named: dict[str, list[str]] = {}
        for policy, own in by_policy(ran).items():
            if flawed := [entry for entry in own if entry.unranked == reason]:
                named.setdefault(_points(results, flawed) if len(flawed) < len(own) else "", []).append(policy)
        if parts := [listed(policies) + where for where, policies in named.items()]:
            more = ["and more, which the table shows"] * (len(parts) > 4)
            sentences.append(f"Not ranked, for {flaw}: {'; '.join(parts[:3] + (more or parts[3:]))}.")
    return sentences


def _points(results: Results, own: list[Entry]) -> str:
    key, *others = own[0].point
    if others:
        more = f" (and {counted(len(own) - 1, 'other point')})" * (len(own) > 1)
        return f" at {describe(results, own[0].point, brief=True)}{more}"
    rest = [value_of(results, key, entry.point[key]) for entry in own[1:]]
    return f" at {listed([describe(results, own[0].point, brief=True), *rest])}"


def _seems_least(results: Results, groups: list[list[Entry]]) -> str:
    """Where the least mean among rivals is not ranked, it is named all the same."""
    contested = (group for group in groups if len(groups) == 1 or any(entry.rank for entry in group))
    least = (min(group, key=lambda entry: (entry.mse, not entry.rank)) for group in contested)
    if entry := next((entry for entry in least if not entry.rank and math.isfinite(entry.mse)), None):
        return (
            f"{caption(results, entry)} has the least error in these runs, {number(entry.mse)}, but do not rely on it."
        )
    return ""


def _advice(undecided: Sequence[Entry]) -> str:
    """How many replications would tell each of these from the best at its point."""
    if not undecided:
        return ""
    needed = [entry.replications_needed for entry in undecided if not math.isnan(entry.replications_needed)]
    if not needed:
        return "One replication cannot tell a difference from noise: set `replications` to 10, say."

    def about(count: float) -> str:
        return f"about {count:,.0f}" if math.isfinite(count) else "over a million"

    half, most = statistics.median_low(needed), max(needed)
    if most <= 2 * half:
        return f"It would take {about(most)} replications to tell, if the gap{'s are' if needed[1:] else ' is'} real."
    some = f"{sum(count <= half for count in needed)} of the {len(needed)} open comparisons"
    return (
        f"It would take {about(half)} replications to settle {some}, and {about(most)} for all, if the gaps are real."
    )


def _one_policy(results: Results, found: list[Entry]) -> list[str]:
    best, *others = [entry for entry in found if entry.rank]
    if not others:
        return [f"{caption(results, best)} has a mean squared error of {_error(best)}."]
    if all(other.rank == 1 for other in others):
        where = "every sweep point" + " that is ranked" * any(not entry.rank for entry in found)
        return [f"{best.policy} has a mean squared error of {_error(best)} at {where}."]
    undecided = [other for other in others if other.rank != 1 and not other.beaten]
    sentence = f"{best.policy} {'has its least error' if undecided else 'estimates best'} at "
    sentence += f"{describe(results, best.point)}, with {_error(best)} against {number(others[-1].mse)} at "
    sentence += describe(results, others[-1].point, brief=True)
    if same := sum(other.rank == 1 for other in others):
        sentence += f"; {counted(same, 'other point gives', 'other points give')} the same"
    if undecided:
        sentence += f"; these runs cannot tell yet whether it beats {counted(len(undecided), 'other point')}"
    return [f"{sentence}.", _advice(undecided)]


def _one_point(contest: Contest) -> list[str]:
    names, rival, error = [entry.name for entry in contest.leaders], contest.beaten, _error(contest.best)
    lead = ""
    if rival:
        saving = rival.saving.reversed()
        lead = f"{percent(saving.share)}{between(saving.low, saving.high, percent)} less error than {rival.name}"
    if contest.undecided:
        doubt = _doubt(names, [entry.name for entry in contest.undecided])
        is_clear = rival and rival.saving.high <= 0
        return [f"{_least(names)}, {error}, {doubt}.", f"{_has(names)} {lead}." if is_clear else ""]
    if rival:
        return [f"{_wins(names)}, with {lead}."]
    if len(names) > 1:
        return [f"{listed(names, 3)} have the same error in every run, with a mean of {error}."]
    return [f"{names[0]} is the only policy that can be ranked, with an error of {error}."]


def _along_sweep(results: Results, held: list[Contest], points: int) -> str:
    def outcome(contest: Contest) -> tuple[tuple[str, ...], bool, bool]:
        names = tuple(entry.policy for entry in contest.leaders)
        return names, bool(contest.undecided), bool(contest.undecided or contest.beaten)

    keys = [key for key in shared_keys(results) if len({v["point"].get(key) for v in results.manifest["variants"]}) > 1]
    numeric = len(keys) == 1 and all(type(each.best.point[keys[0]]) in (int, float) for each in held)
    if numeric:
        held = sorted(held, key=lambda each: each.best.point[keys[0]])
        held = held[::-1] if held[0].load > held[-1].load else held
    stretches = [list(each) for _, each in itertools.groupby(held, outcome)]
    if len(stretches) == 1 and len(held) == points:
        return f"{_clause(held, 'at every sweep point', first=True)}."
    if len(keys) > 1 or len(stretches) > _MOST_STRETCHES:
        return _tally(held, points)
    wheres = (
        _where(results, keys[0], each, numeric and len(held) == points, not i) for i, each in enumerate(stretches)
    )
    return "; ".join(_clause(*each, first=not i) for i, each in enumerate(zip(stretches, wheres, strict=True))) + "."


def _clause(stretch: list[Contest], where: str, *, first: bool) -> str:
    names = [entry.policy for entry in stretch[0].leaders]
    if stretch[0].undecided:
        counts = Counter(entry.policy for each in stretch for entry in each.undecided)
        throughout = [policy for policy, count in counts.items() if count == len(stretch)]
        return f"{_least(names)} {where}, {_doubt(names, throughout or ['the next best'])}"
    if rivals := [each.beaten for each in stretch if each.beaten]:
        rival = rivals[0].policy if len(by_policy(rivals)) == 1 else "the next best"
        return f"{_wins(names, first=first)} {where}, with {_savings(rivals)} less error than {rival}"
    if len(names) > 1:
        return f"{listed(names, 3)} have the same error in every run {where}"
    return f"only {names[0]} can be ranked {where}"


def _tally(held: list[Contest], points: int) -> str:
    """For a sweep whose outcomes fall into no few stretches."""

    def leaders(contest: Contest) -> tuple[str, ...]:
        return tuple(entry.policy for entry in contest.leaders)

    clauses: list[str] = []
    for names, count in Counter(map(leaders, held)).most_common(_MOST_STRETCHES):
        rivals = [each.beaten for each in held if leaders(each) == names and each.beaten and not each.undecided]
        clear = f" (clearly{f' at {len(rivals)}' * (len(rivals) < count)}, by {_savings(rivals)})" if rivals else ""
        claim = f"{_alike(names)} at {count}" if clauses else f"{_least(names)} at {count} of {points} sweep points"
        clauses.append(claim + clear)
    if undecided := sum(bool(each.undecided) for each in held):
        clauses.append(
            f"at {'all' if undecided == points else undecided} of them, these runs cannot tell yet which is best"
        )
    return "; ".join(clauses) + "."


def _alike(names: Sequence[str]) -> str:
    return listed(names, 3) + " (the same in every run)" * (len(names) > 1)


def _has(names: Sequence[str]) -> str:
    return f"{listed(names, 3)} {'have' if len(names) > 1 else 'has'}"


def _least(names: Sequence[str]) -> str:
    return f"{_alike(names)} {'have' if len(names) > 1 else 'has'} the least error"


def _wins(names: Sequence[str], *, first: bool = True) -> str:
    s = "s" * (len(names) == 1)
    return f"{_alike(names)} {f'estimate{s} best' if first else f'win{s}'}"


def _doubt(names: Sequence[str], rivals: Sequence[str]) -> str:
    return f"but these runs cannot tell yet whether {'they beat' if len(names) > 1 else 'it beats'} {listed(rivals, 3)}"


def _where(results: Results, key: str, stretch: list[Contest], is_range: bool, named: bool) -> str:
    values = [value_of(results, key, each.best.point[key]) for each in stretch]
    span = f"{values[0]} to {values[-1]}" if is_range and len(values) > 2 else listed(values)
    loads = [each.load for each in stretch]
    load = f" (load {_span(loads)})" if all(map(math.isfinite, loads)) else ""
    return f"at {f'{key} = ' if named else ''}{span}{load}"


def _savings(rivals: list[Entry]) -> str:
    return _span([rival.saving.reversed().share for rival in rivals])


def _span(shares: list[float]) -> str:
    return " to ".join(dict.fromkeys([percent(min(shares)), percent(max(shares))]))
