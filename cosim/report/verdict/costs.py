"""Policies at equal bit rate, since one that sends more usually does better."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cosim.numerics.arrays import Floats
from cosim.report.contests import Contest
from cosim.report.entries import Entry, by_policy
from cosim.report.text import quantity
from cosim.report.verdict.standings import Standings, is_same_rate
from cosim.study.results import confidence_of
from cosim.study.statistics.fronts import undominated
from cosim.study.statistics.intervals import advantage

_DEARER = 1.25  # times a rival's bit rate
_CHANCE = ", though that may be chance"


@dataclass(frozen=True)
class _Match:
    """Two policies' scores by replication, at one bit rate."""

    bitrate: float
    own: Floats
    reference: Floats


def at_equal_rate(standings: Standings) -> str:
    """The policy that gains most on the first one, where their Pareto fronts overlap."""
    objective = standings.objective
    ranked = by_policy(entry for entry in standings.entries if entry.rank and entry.bitrate > 0)
    if len(ranked) < 2 or objective.column.dimension == "bitrate":
        return ""
    if standings.shares_one_rate():
        rates = _rates([entry.bitrate for own in ranked.values() for entry in own])
        where = ", depending on the sweep point" * (" to " in rates)
        return f"This is a comparison at equal bit rate: the policies all send {rates}{where}."
    if not any(_front(contest, policy)[1:] for contest in standings.contests for policy in ranked):
        return _single_points(standings)
    for first in ranked:  # The first policy that any other can be held against.
        overlaps = {
            policy: [match for contest in standings.contests for match in _matches(contest, policy, first)]
            for policy in ranked
            if policy != first
        }
        if matches := {policy: found for policy, found in overlaps.items() if found}:
            break
    else:
        return _dearer(standings)
    # Bonferroni's rule, over every comparison that the sentence could have been about.
    confidence = 1 - (1 - confidence_of(standings.results.manifest)) / sum(map(len, matches.values()))
    more_is_better = objective.column.more_is_better
    savings = {
        policy: [advantage(match.own, match.reference, confidence, more_is_better) for match in found]
        for policy, found in matches.items()
    }
    savings = {policy: found for policy, found in savings.items() if any(each.share for each in found)}
    if not savings:
        return f"At equal bit rate, no policy differs from {first}."
    policy = max(savings, key=lambda policy: float(np.median([each.share for each in savings[policy]])))
    found, rates = savings[policy], _rates([match.bitrate for match in matches[policy]])
    if max(each.share for each in found) <= 0:  # Say it of the better one.
        found, policy, first = [each.reversed() for each in found], first, policy
    clear = sum(each.low > 0 or each.high < 0 for each in found)
    doubt = f" That is clear at {clear} of the {len(found)} rates compared." * (clear < len(found))
    lead = objective.leads([each.share for each in found])
    return f"At equal bit rate ({rates}), {policy} has {lead} than {first}" + (f".{doubt}" if clear else f"{_CHANCE}.")


def _single_points(standings: Standings) -> str:
    """With one setting each, the winner against the best rival that sends as much, unless the gain was of those."""
    contest, *more = standings.contests
    best, runner_up = contest.best, _runner_up(contest)
    if more or not runner_up or is_same_rate(best.bitrate, runner_up.bitrate):
        return _dearer(standings)
    peer = next((each for each in contest.entries if each.rank > 1 and is_same_rate(each.bitrate, best.bitrate)), None)
    if not peer:
        return _dearer(standings)
    lead, doubt = standings.objective.leads([peer.saving.reversed().share]), _CHANCE * (not peer.saving.high <= 0)
    return f"At equal bit rate ({_rates([best.bitrate])}), {best.policy} has {lead} than {peer.policy}{doubt}."


def _runner_up(contest: Contest) -> Entry | None:
    return contest.undecided[0] if contest.undecided else contest.beaten


def _dearer(standings: Standings) -> str:
    """A winner that also sends much more has not shown that it uses its bits better."""
    pairs = [(contest.best, rival) for contest in standings.contests if (rival := _runner_up(contest))]
    if not pairs or not all(best.bitrate > _DEARER * rival.bitrate for best, rival in pairs):
        return ""
    mend = "To compare them at equal bit rate, sweep a period or a threshold."
    return f"{pairs[0][0].policy} puts more bits on the air than {pairs[0][1].policy}. {mend}"


def _rates(rates: list[float]) -> str:
    low, high = min(rates), max(rates)
    return " to ".join(quantity(rate, "bitrate") for rate in ([high] if is_same_rate(low, high) else [low, high]))


def _matches(contest: Contest, policy: str, reference: str) -> Iterator[_Match]:
    """At each point of either front that lies within the other."""
    own, other = _front(contest, policy), _front(contest, reference)
    seen: list[float] = []
    for rate in (entry.bitrate for entry in own + other):
        scores = _scores_at(own, rate), _scores_at(other, rate)
        if scores[0] is not None and scores[1] is not None and not any(is_same_rate(rate, each) for each in seen):
            seen.append(rate)
            yield _Match(rate, scores[0], scores[1])


def _front(contest: Contest, policy: str) -> list[Entry]:
    own = [entry for entry in contest.entries if entry.policy == policy and entry.rank and entry.bitrate > 0]
    if not own:
        return []
    kept = undominated(np.array([entry.bitrate for entry in own]), np.array([entry.loss for entry in own]))
    return sorted((entry for entry, keep in zip(own, kept, strict=True) if keep), key=lambda entry: entry.bitrate)


def _scores_at(front: list[Entry], rate: float) -> Floats | None:
    """Straight between a front's points on logarithmic axes, replication by replication, and None beyond its ends."""
    if near := [entry for entry in front if is_same_rate(entry.bitrate, rate)]:
        return min(near, key=lambda entry: abs(entry.bitrate - rate)).scores
    above = int(np.searchsorted([entry.bitrate for entry in front], rate))
    if not 0 < above < len(front):
        return None
    low, high = front[above - 1], front[above]
    share = np.log(rate / low.bitrate) / np.log(high.bitrate / low.bitrate)
    return low.scores ** (1 - share) * high.scores**share if low.score and high.score else None
