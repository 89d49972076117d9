"""The verdict along a sweep: where each policy wins, or how the one policy fares."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence

from cosim.report.contests import Contest, contests
from cosim.report.entries import entries, shared_keys, varied
from cosim.report.text import counted, listed, percent
from cosim.report.verdict.standings import Standings, capital, names
from cosim.report.verdict.winner import open_settings
from cosim.scenario.values.keys import split

_MOST_OUTCOMES = 4  # that get a point each
_MOST_CHOICES = 3  # that the opening line can hold


def across_conditions(standings: Standings) -> list[str]:
    """The answer, the gain and further points, where each condition has a contest of its own."""
    held = [contest for contest in standings.contests if contest.leaders]
    unbeaten = [name for name in _unbeaten(held[0]) if all(name in _unbeaten(contest) for contest in held)]
    if not unbeaten:
        return [*_it_depends(standings, held), *_outcomes(standings, held, held)]
    # A point that is settled counts twice.
    leads = Counter(name for contest in held for name in _leaders(contest) * (1 if contest.undecided else 2))
    favourite = max(unbeaten, key=leads.__getitem__)
    if not (led := [contest for contest in held if favourite in _leaders(contest)]):
        return ["No clear winner yet.", "These runs cannot tell yet which is best.", *_outcomes(standings, held, held)]
    team = [name for name in _leaders(led[0]) if all(name in _leaders(contest) for contest in led)]
    won = [each for each in led if each.beaten and not each.undecided and list(_leaders(each)) == team]
    setting, moves = _setting(standings, led, favourite)
    choice, it_has = ", ".join(filter(None, [listed(team, 3, "or"), setting])), "they have" if team[1:] else "it has"
    alike = f"{listed(team, 3)} have the same {standings.objective.noun} in every run"
    points = [*_outcomes(standings, [each for each in held if each not in won], held), moves]
    is_open = any(contest.undecided for contest in held)
    if won:
        bill = standings.bill([(e.best, e.beaten) for e in won if e.beaten])
        where, lead = capital(_where(standings, won)), f"{_lead(standings, won)}{bill}"
        if len(led) < len(held):  # Elsewhere it trails, if not yet clearly.
            return ["No clear winner yet.", f"{where}, {listed(team, 3)} {it_has.split()[1]} {lead}.", *points]
        gain = f"{where}, {it_has} {lead}."
        is_whole = len(held) == len(standings.contests) and standings.best == "Best"
        how = " so far" if is_open else " throughout" * is_whole
        return [f"{standings.best}{how}: {choice}.", gain, *points, f"{alike}." * bool(team[1:])]
    if is_open:
        return [*_unsettled(standings, held, led, team, choice), moves]
    if team[1:] and not any(each.beaten for each in held):
        return ["No difference.", f"{alike} {_where(standings, held)}."]
    return [f"{standings.best}: {choice}.", f"No other does better {_where(standings, held)}.", *points]


def _unsettled(
    standings: Standings, held: list[Contest], led: list[Contest], team: list[str], choice: str
) -> list[str]:
    rivals = dict.fromkeys(name for each in held if each.undecided for name in _unbeaten(each) if name not in team)
    doubt = f"these runs cannot tell yet whether {'they beat' if team[1:] else 'it beats'} {listed(list(rivals), 3)}"
    has = "have" if team[1:] else "has"
    if len(led) == len(held):
        lead = f"{'They' if team[1:] else 'It'} {has} {standings.objective.best} {_where(standings, led)}."
        return [f"{standings.best} so far: {choice}.", f"{capital(doubt)}.", lead]
    who = capital(listed(team, 3)) if standings.is_alone else listed(team, 3)
    lead = f"{who} {has} {standings.objective.best} {_where(standings, led)}."
    return ["No clear winner yet.", f"These runs cannot tell yet which {standings.kind} is best.", lead]


def _where(standings: Standings, some: Sequence[Contest]) -> str:
    return standings.where([each.best for each in some], standings.entries, standings.conditions)


def _outcomes(standings: Standings, some: list[Contest], held: list[Contest]) -> list[str]:
    """A point for each outcome among `some`, unless there are too many to read."""
    if len(_alike(held, _outcome)) > _MOST_OUTCOMES:
        count = sum(bool(each.undecided) for each in some)
        return [f"At {counted(count, 'sweep point')}, these runs cannot tell yet which is best."] * bool(count)
    keys = standings.conditions
    return [_point(standings, each, _where(standings, each), keys) for each in _alike(some, _outcome)]


def _it_depends(standings: Standings, held: list[Contest]) -> list[str]:
    keys, what = standings.conditions, standings.kind
    answer = f"The best {what} depends on the {listed([standings.terms[key].label for key in keys], 3, 'and the')}."
    choices = _alike(held, lambda contest: frozenset(_unbeaten(contest)))
    if len(choices) <= _MOST_CHOICES and len(keys) == 1:
        parts = [f"{listed(_unbeaten(each[0]), 3, 'or')} {_where(standings, each)}" for each in choices]
        return [answer, f"Use {'; '.join(part.removesuffix(f' {standings.terms[keys[0]].owner}') for part in parts)}."]
    wins = sorted(_alike([each for each in held if not each.undecided], _leaders), key=len, reverse=True)
    if not wins:
        return [answer, "No sweep point has a clear winner yet."]
    (most, *others), count = wins[:_MOST_OUTCOMES], len(standings.contests)
    first = f"{names(most[0].leaders)} {_is(most[0].leaders)} best at {len(most):,} of {count:,} sweep points"
    return [answer, "; ".join([first, *(f"{names(each[0].leaders)} at {len(each):,}" for each in others)]) + "."]


def _setting(standings: Standings, led: list[Contest], name: str) -> tuple[str, str]:
    """The winner's setting if it is the same throughout, or else a point on how that moves."""
    own = [next(entry for entry in contest.leaders if entry.contender == name) for contest in led]
    chosen = [standings.advice(entry, contest) for entry, contest in zip(own, led, strict=True)]
    if len(set(chosen)) == 1:
        is_open = chosen[0] and any(map(open_settings, led))
        return chosen[0], "These runs cannot tell yet whether that setting beats all its others." if is_open else ""
    other = max(index for index, each in enumerate(chosen) if each != chosen[0])
    ends = (
        f"{standings.terms.phrase(own[i].point, standings.conditions)}, {chosen[i] or 'with any'}" for i in (0, other)
    )
    return "", f"In these runs its best setting moves: for {'; for '.join(ends)}."


def exceptions(standings: Standings) -> str:
    """Where the study's sweep is of a setting: the values at which another policy is clearly the best."""
    keys = varied(standings.results, shared_keys(standings.results))
    if standings.conditions or standings.is_alone or not keys:
        return ""
    winners = set(_leaders(standings.contests[0]))
    found = entries(standings.results)
    lost = [
        contest
        for contest in contests(found, keys)
        if contest.beaten and not contest.undecided and winners.isdisjoint(_leaders(contest))
        if any(entry.contender in winners for entry in contest.entries)
        if not any(entry.planned(key) for entry in contest.leaders for key in keys)
    ]
    if not lost:
        return ""
    most = max(_alike(lost, _leaders), key=len)
    return _point(standings, most, standings.where([each.best for each in most], found, keys), keys)


def trend(standings: Standings) -> list[str]:
    """For one policy under one swept condition, which is no choice: how its score moves, unless it clearly turns."""
    (contest,), objective = standings.contests, standings.objective
    ranked = [entry for entry in contest.entries if entry.rank]
    if not standings.only_conditions or len(standings.settings) != 1 or ranked[-1].rank == 1:
        return []
    (key,) = standings.settings
    words = standings.terms[key]
    if words.is_range:
        ends = [end(ranked, key=lambda entry: entry.point[key]) for end in (min, max)]
        turns = (
            all(saving.low > 0 for saving in savings) or all(saving.high < 0 for saving in savings)
            for savings in ([entry.saving_against(end) for end in ends] for entry in ranked)
        )
        if any(turns):
            return []
        moves, move = ("rises", "rise") if ends[1].score > ends[0].score else ("falls", "fall")
    elif split(key)[-1] == "seed":
        ends, moves, move = sorted([ranked[0], ranked[-1]], key=lambda entry: entry.score), "varies", "vary"
    else:
        return []
    gap = ends[0].saving_against(ends[1])
    is_clear = gap.low > 0 or gap.high < 0
    first, last = (f"{standings.score(entry)} with {words.phrase([entry.point[key]])}" for entry in ends)
    return [
        f"The {objective.noun} {moves if is_clear else f'may {move}'} with the {words.label}.",
        f"It is {first.removesuffix(f' {words.owner}')}, and {last.removesuffix(f' {words.owner}')}.",
        "These runs cannot tell yet whether that is more than chance." * (not is_clear),
    ]


def _leaders(contest: Contest) -> tuple[str, ...]:
    return tuple(entry.contender for entry in contest.leaders)


def _unbeaten(contest: Contest) -> list[str]:
    return [entry.contender for entry in contest.leaders + contest.undecided]


def _outcome(contest: Contest) -> Hashable:
    return _leaders(contest), bool(contest.undecided), bool(contest.undecided or contest.beaten)


def _alike(held: list[Contest], feature: Callable[[Contest], Hashable]) -> list[list[Contest]]:
    groups: dict[Hashable, list[Contest]] = {}
    for contest in held:
        groups.setdefault(feature(contest), []).append(contest)
    return list(groups.values())


def _is(who: Sequence[object]) -> str:
    return "are" if who[1:] else "is"


def _lead(standings: Standings, won: list[Contest]) -> str:
    rivals = [(contest.beaten, contest) for contest in won if contest.beaten]
    called = {standings.rival(*pair) for pair in rivals}
    savings = [rival.saving.reversed() for rival, _ in rivals]
    lead = (
        standings.objective.leads([each.share for each in savings])
        if savings[1:]
        else standings.objective.lead(savings[0])
    )
    return f"{lead} than {called.pop() if len(called) == 1 else 'the next best'}"


def _point(standings: Standings, alike: list[Contest], where: str, keys: Sequence[str]) -> str:
    """One sentence on contests with the same outcome."""
    who, objective, where = alike[0].leaders, standings.objective, capital(where)
    if len(keys) == 1 and standings.terms[keys[0]].is_range and all(math.isfinite(each.load) for each in alike):
        first, last = (end(alike, key=lambda each: each.best.point[keys[0]]).load for end in (min, max))
        where += f" (total load {' to '.join(dict.fromkeys([percent(first), percent(last)]))})"
    if alike[0].undecided:
        counts = Counter(itertools.chain.from_iterable(_unbeaten(each)[len(who) :] for each in alike))
        rivals = [name for name, count in counts.items() if count == len(alike)] or ["the next best"]
        doubt = f"these runs cannot tell yet whether {'they beat' if who[1:] else 'it beats'} {listed(rivals, 3)}"
        return f"{where}, {names(who)} {'have' if who[1:] else 'has'} {objective.best}, but {doubt}."
    if alike[0].beaten:
        return f"{where}, {names(who)} {_is(who)} best, with {_lead(standings, alike)}."
    if who[1:]:
        return f"{where}, {names(who)} have the same {objective.noun} in every run."
    return f"{where}, only {names(who)} can be ranked."
