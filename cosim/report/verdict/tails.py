"""What a mean or a sum hides: the error's tail and missed deadlines."""

import math

from cosim.report.entries import Entry
from cosim.report.metrics import Metric
from cosim.report.text import percent
from cosim.report.verdict.standings import Standings
from cosim.study.results import confidence_of
from cosim.study.statistics.intervals import advantage
from cosim.study.statistics.ranking import by_variant

_TAIL = Metric("p99_error")


def hidden_by_the_mean(standings: Standings) -> list[str]:
    return [_deadlines(standings), _lighter_tail(standings)]


def _deadlines(standings: Standings) -> str:
    """The winner's worst share of missed deadlines."""
    name = "deadline_miss_ratio"
    winners = [each.best for each in standings.contests if each.leaders and each.best.mean.get(name, math.nan) >= 0]
    if not winners or standings.objective.name == name:
        return ""
    worst = max(winners, key=lambda entry: entry.mean[name])
    if not worst.mean[name]:
        who = f"The best {standings.kind}" if winners[1:] else standings.named(worst)
        return f"{who} misses no deadline in these runs."
    return f"{standings.named(worst)} misses {percent(worst.mean[name])} of its deadlines."


def _lighter_tail(standings: Standings) -> str:
    """Another policy whose rare errors are clearly smaller than those of the one with the least mean."""
    results, (contest, *more) = standings.results, standings.contests
    if more or standings.objective.name != "mse" or not contest.best.mean.get(_TAIL.name, math.nan) > 0:
        return ""
    ranked, tails = (
        [each for each in contest.entries if each.rank],
        by_variant(results.manifest, results.runs, _TAIL.name),
    )

    def column(entry: Entry) -> int:
        return standings.entries.index(entry)

    other = min(ranked, key=lambda entry: entry.mean[_TAIL.name])
    confidence = 1 - (1 - confidence_of(results.manifest)) / len(ranked)  # It is the least of that many.
    saving = advantage(tails[:, column(other)], tails[:, column(contest.best)], confidence, False)
    if not saving.low > 0 or other.contender == contest.best.contender:
        return ""
    mend = f'To rank by that, set objective = "{_TAIL.name}".'
    return f"{standings.named(other)} has {_TAIL.lead(saving)} than the winner. {mend}"
