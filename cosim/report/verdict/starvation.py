"""The winner's worst-served plant."""

import math

from cosim.report.contests import Contest
from cosim.report.entries import Entry
from cosim.report.plants import Fleet, fleets
from cosim.report.text import counted, listed, percent, quantity, times
from cosim.report.verdict.standings import Standings

_FAR = 2  # times another figure, from which a gap is worth a sentence


def worst_served(standings: Standings, *, everywhere: bool = False) -> list[str]:
    """Where conditions are swept, at the one that serves a plant worst. So too if no winner is chosen, `everywhere`."""
    found = fleets(standings.results, standings.entries)
    every = [Contest([entry]) for entry in standings.entries] if everywhere else standings.contests
    held = [each for each in every if each.best in found and len(found[each.best].means) > 1]
    held = [each for each in held if each.best.rank] or held
    if not held:
        return []
    contest = max(held, key=lambda each: found[each.best].figure)
    best = contest.best
    fleet, metric = found[best], found[best].metric
    if math.isnan(fleet.figure):
        return []
    who = f"Under {standings.named(best)}, the" if len(standings.entries) > 1 else "The"
    worst = (
        f"{who} worst-served plant is {fleet.worst}: its {metric.noun} is {metric.show(fleet.figure)}{_scale(fleet)}."
    )
    if fleet.worst_in_a_run > _FAR * fleet.figure:
        worst += f" It changes from run to run, and a run's worst has {metric.show(fleet.worst_in_a_run)} on average."
    rivals = [entry for entry in contest.entries if entry.rank and entry in found]
    return [worst, _starved(fleet), _fairer(standings, fleet, {entry: found[entry] for entry in rivals})]


def _scale(fleet: Fleet) -> str:
    """Against its copies, or else against the sum."""
    peers, total = fleet.peers, fleet.means[fleet.metric.name].sum()
    if not 0 < total < math.inf:
        return ""
    if len(peers) > 2 and peers.median() > 0:
        whose = "its copies" if len(peers) < len(fleet.means) else f"all {len(peers):,}"
        chance = "" if fleet.stands_out else ", which may be chance"
        return f", {times(fleet.figure / peers.median())} times the median of {whose}{chance}"
    return f", {percent(fleet.figure / total)} of the sum" if fleet.metric.name in ("mse", "cost", "iae") else ""


def _starved(fleet: Fleet) -> str:
    """A plant with little noise can starve and still have little error."""
    if unheard := fleet.unheard:
        which = f"{counted(len(unheard), 'plant')} of {len(fleet.means):,}"
        return f"No packet arrives from {which}: {listed(unheard, 3)}."
    ages = fleet.means["mean_age"].dropna()
    if len(ages) < 3 or ages.idxmax() == fleet.worst or not ages.max() > 2 * _FAR * ages.median() > 0:
        return ""
    oldest, median = (quantity(age, "time") for age in (ages.max(), ages.median()))
    return f"The oldest data is that of {ages.idxmax()}, with a mean age of {oldest} against a median of {median}."


def _fairer(standings: Standings, own: Fleet, rivals: dict[Entry, Fleet]) -> str:
    if not rivals:
        return ""
    entry = min(rivals, key=lambda entry: rivals[entry].figure)
    if not _FAR * rivals[entry].figure < own.figure:
        return ""
    figure = f"{own.metric.noun} is {own.metric.show(rivals[entry].figure)}"
    return f"In these runs {standings.named(entry)} is fairer: its worst plant's {figure}."
