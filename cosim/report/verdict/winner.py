"""The verdict of one contest: the answer, the gain, and then further points."""

import math

from cosim.report.contests import Contest
from cosim.report.entries import Entry
from cosim.report.text import counted
from cosim.report.verdict.standings import Standings, names


def at_one_point(standings: Standings) -> list[str]:
    (contest,) = standings.contests
    objective, leaders, rival = standings.objective, contest.leaders, contest.beaten
    best, several = leaders[0], len(leaders) > 1
    setting = standings.advice(best, contest)
    choice = ", ".join(filter(None, [names(leaders, "or"), setting]))
    it_has = "They have" if several else "It has"
    level = _level(standings, contest)
    alike = f"{names(leaders)} have the same {objective.noun} in every run." * (several and not standings.is_alone)
    if contest.undecided:
        nearest = contest.undecided[0]
        doubt = f"These runs cannot tell yet whether {'they beat' if several else 'it beats'} "
        if standings.is_alone and len(contest.undecided) > 1:
            doubt += counted(len(contest.undecided), "other setting")
        else:
            doubt += names(contest.undecided)
        lead = objective.leads([nearest.saving.reversed().share])
        so_far = f"So far {it_has.lower()} {lead} than {standings.rival(nearest, contest)}"
        so_far += f"{standings.bill([(best, nearest)])}."
        clear = ""
        if rival and rival.saving.high <= 0:
            clear = f"{'They clearly beat' if several else 'It clearly beats'} {standings.rival(rival, contest)}, "
            clear += f"with {objective.lead(rival.saving.reversed())}."
        return [f"{standings.best} so far: {choice}.", f"{doubt}.", level, alike, clear, so_far]
    if rival:
        gain = f"{it_has} {objective.lead(rival.saving.reversed())} than {standings.rival(rival, contest)}"
        bill = standings.bill([(best, rival)])
        return [f"{standings.best}: {choice}.", f"{gain}{bill}.", level, alike, _open_settings(standings, contest)]
    if several and any(entry.rank != 1 and entry.runs for entry in contest.entries):
        alike = f"They have the same {objective.noun} in every run{' there' * bool(setting)}."
        return [f"{standings.best}: {choice}.", alike, level, _open_settings(standings, contest)]
    if several:
        who = "Every setting has" if standings.is_alone else f"{names(leaders)} have"
        return ["No difference.", f"{who} the same {objective.noun} in every run.", level]
    if len([entry for entry in contest.entries if entry.runs]) == 1:
        return [f"{standings.named(best)}: {objective.meaning} {standings.score(best)}.", ""]
    others = [entry for entry in contest.entries if entry.runs and entry.contender != best.contender]
    why = "did not diverge" if all(entry.diverged for entry in others) else "can be ranked"
    only = f"It is the only {standings.kind} that {why}."
    return [f"{standings.best}: {choice}.", only, level, _open_settings(standings, contest)]


def _level(standings: Standings, contest: Contest) -> str:
    """The winner's own figure, and its gain on the first policy or the worst setting, if that has not been given."""
    best, objective = contest.best, standings.objective
    ranked = [entry for entry in contest.entries if entry.rank]
    base = ranked[-1] if standings.is_alone else next((entry for entry in ranked if not entry.place), best)
    sentence = f"{'Their' if len(contest.leaders) > 1 else 'Its'} {objective.meaning} is {standings.score(best)}"
    is_new = base.rank > 1 and base is not contest.beaten and base not in contest.undecided
    if is_new and base.saving.high <= 0:
        role = ", the worst" if standings.is_alone else ""
        sentence += f", against {objective.show(base.score)} for {standings.rival(base, contest)}{role}"
    forecast = best.mean.get(f"planned_{objective.name}", math.nan)
    return f"{sentence}." + f" Its plan forecast {objective.show(forecast)}." * math.isfinite(forecast)


def open_settings(contest: Contest) -> list[Entry]:
    """The winning policy's other settings that are not clearly worse."""
    own = (entry for entry in contest.entries if entry.contender == contest.leaders[0].contender)
    return [entry for entry in own if entry.rank > 1 and not entry.beaten]


def _open_settings(standings: Standings, contest: Contest) -> str:
    if not (others := open_settings(contest)):
        return ""
    which = standings.setting(others[0], lead="") if len(others) == 1 else f"{len(others):,} of its others"
    return f"These runs cannot tell yet whether that setting beats {which}."
