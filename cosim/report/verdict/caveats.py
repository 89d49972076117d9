"""What a verdict cannot say: comparisons that need more runs, and entries that have no rank."""

import itertools
import math
import statistics

from cosim.engine.checks.heavy_tails import HEAVY, INFINITE
from cosim.report.entries import Entry, by_policy, by_rank
from cosim.report.text import counted, listed
from cosim.report.verdict.standings import Standings
from cosim.report.verdict.winner import open_settings
from cosim.study.statistics.ranking import FAILED_RUNS, NO_FIGURE

_MOST_NAMED = 4


def no_winner(standings: Standings) -> list[str]:
    """The answer, the reason and further points, where nothing has a rank."""
    ran = [entry for entry in standings.entries if entry.runs]
    if not ran:
        return ["No verdict.", f"No run has a figure for the {standings.objective.meaning}."]
    if len(ran) > 1 or ran[0].diverged:
        return ["No winner: nothing can be ranked." if len(ran) > 1 else "No result.", *left_out(standings)]
    mean = f", so do not rely on these runs' mean, {standings.objective.show(ran[0].score)}"
    flaw = _flaws(standings)[ran[0].unranked]
    return ["No result.", f"{ran[0].name} has {flaw}{mean * math.isfinite(ran[0].score)}."]


def left_out(standings: Standings) -> list[str]:
    """Those that are not ranked, by the reason. Policies that have it at the same points are named together."""
    policies = by_policy(entry for entry in standings.entries if entry.runs or entry.unranked == NO_FIGURE)
    sentences = [_diverged(standings, policies)]
    for reason, flaw in _flaws(standings).items():
        named: dict[str, list[str]] = {}
        for policy, own in policies.items():
            if flawed := [entry for entry in own if entry.unranked == reason]:
                named.setdefault(_where(standings, flawed, own), []).append(policy)
        if parts := [listed(names) + where for where, names in named.items()]:
            sentences.append(f"Not ranked, for {flaw}: {_joined(parts)}.")
    return list(filter(None, [*sentences, _seems_best(standings)]))


def _flaws(standings: Standings) -> dict[str, str]:
    return {
        INFINITE: f"an infinite mean {standings.objective.noun}",
        HEAVY: "tails too heavy for an interval",
        FAILED_RUNS: "failed runs, which may have been the worst",
        NO_FIGURE: f"runs with no figure for the {standings.objective.meaning}",
    }


def _diverged(standings: Standings, policies: dict[str, list[Entry]]) -> str:
    parts: list[str] = []
    for policy, own in policies.items():
        if blown := [entry for entry in own if entry.diverged]:
            some, every = sum(entry.diverged for entry in blown), sum(entry.runs for entry in blown)
            runs = f"{some:,} of {counted(every, 'run')}"
            parts.append(f"{policy}{' diverged' * (not parts)} in {runs}{_where(standings, blown, own)}")
    return f"{_joined(parts)}. Where a policy diverges, it cannot win." if parts else ""


def _where(standings: Standings, some: list[Entry], own: list[Entry]) -> str:
    keys = [key for key in own[0].point if len({entry.point[key] for entry in own}) > 1]
    return f" {standings.where(some, own, keys)}" if len(some) < len(own) else ""


def _joined(parts: list[str]) -> str:
    more = [f"and {len(parts) - _MOST_NAMED + 1:,} more, which the table shows"]
    return "; ".join(parts[: _MOST_NAMED - 1] + more if len(parts) > _MOST_NAMED else parts)


def _seems_best(standings: Standings) -> str:
    """Where the best mean among rivals is not ranked, it is named all the same."""
    groups = [[entry for entry in contest.entries if entry.runs] for contest in standings.contests]
    contested = [group for group in groups if any(entry.rank for entry in group)] or [list(itertools.chain(*groups))]
    for group in contested:
        entry = min(group, key=lambda entry: (entry.loss, by_rank(entry)))
        if not entry.rank and math.isfinite(entry.score) and len(group) > 1:
            figure = f"{standings.objective.best} in these runs, {standings.objective.show(entry.score)}"
            return f"{standings.named(entry)} has {figure}, but do not rely on it."
    return ""


def replications(standings: Standings) -> str:
    """How many would settle what is open."""
    held = [contest for contest in standings.contests if contest.leaders]
    undecided = [entry for contest in held for entry in contest.undecided]
    if not undecided and len(standings.contests) == 1:
        undecided = open_settings(held[0])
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
