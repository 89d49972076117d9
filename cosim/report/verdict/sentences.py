"""A study's verdict, put together."""

from dataclasses import dataclass

from cosim.report.verdict import caveats, costs, tails
from cosim.report.verdict.packet_savings import fewer_packets
from cosim.report.verdict.standings import Standings
from cosim.report.verdict.starvation import worst_served
from cosim.report.verdict.sweeps import across_conditions, exceptions, trend
from cosim.report.verdict.winner import at_one_point
from cosim.study.results import Results
from cosim.study.stopping import account


@dataclass(frozen=True)
class Verdict:
    answer: str  # what to use
    gain: str  # what that gains, or why it is in doubt
    points: list[str]

    @property
    def opening(self) -> str:
        return f"{self.answer} {self.gain}".strip()


def judge(results: Results) -> Verdict:
    manifest, standings = results.manifest, Standings(results)
    if "answer" in manifest:  # In sizing, the cheaper network is meant to have more error.
        return Verdict(manifest["answer"], "", [*manifest.get("evidence", ()), *caveats.left_out(standings)])
    if not any(entry.rank for entry in standings.entries):
        answer, gain, *points = caveats.no_winner(standings)
    elif len(standings.contests) == 1 and (moves := trend(standings)):
        answer, gain, *points = [*moves, *caveats.left_out(standings), *worst_served(standings, everywhere=True)]
    else:
        answer, gain, *points = across_conditions(standings) if standings.contests[1:] else at_one_point(standings)
        points += [caveats.replications(standings), *caveats.left_out(standings), costs.at_equal_rate(standings)]
        points += [*worst_served(standings), *tails.hidden_by_the_mean(standings), exceptions(standings)]
    saving = fewer_packets(standings)
    if saving and manifest.get("certain"):  # In a replay with no network, sending everything wins of course.
        best = standings.contests[0].best
        points[0] = f"{standings.named(best)} has {standings.objective.best}, {standings.score(best)}."
        answer, gain = f"To save packets: {saving.choice}.", f"It {saving.claim}"
    elif saving and saving.is_news:
        points.append(f"To send less, use {saving.choice}. It {saving.claim}")
    return Verdict(answer, gain, list(filter(None, [*points, account(manifest)])))


def findings(results: Results) -> list[str]:
    """The opening line, and then the points."""
    found = judge(results)
    return [found.opening, *found.points]


def verdict(results: Results) -> str:
    """All of it as one paragraph."""
    return " ".join(findings(results))
