"""Which policy keeps another's score with fewer packets."""

import math
from dataclasses import dataclass

from cosim.report.entries import Entry, by_policy
from cosim.report.text import percent
from cosim.report.verdict.standings import Standings

_CLOSE = 0.1  # a score that is at most this share worse than another keeps it
_FEWER = 0.9  # of the packets, under which a saving is worth a sentence


@dataclass(frozen=True)
class PacketSaving:
    choice: str  # the policy and its setting
    claim: str  # what it does, as a sentence with no subject
    is_news: bool  # It is not the winner, whose bit rate the opening line gives.


def fewer_packets(standings: Standings) -> PacketSaving | None:
    """Against the first policy at its best, if one is sure to save packets, and no condition is swept."""
    objective, (contest, *more) = standings.objective, standings.contests
    found = [entry for entry in contest.entries if entry.rank and _packets(entry) > 0]
    if more or not found or objective.name.startswith("packets_") or objective.column.dimension == "bitrate":
        return None

    def saving(keeper: Entry, claim: str) -> PacketSaving:
        choice = ", ".join(filter(None, [keeper.policy, standings.setting(keeper)]))
        return PacketSaving(choice, claim, keeper.policy not in [entry.policy for entry in contest.leaders])

    first = min(found, key=lambda entry: entry.place)
    others = [entry for entry in found if entry.policy != first.policy]
    if keeper := _keeper(first, others, _CLOSE):
        no_worse = keeper.saving_against(first).low >= 0
        how = (
            f"has no {objective.adjective(False)} {objective.noun} than"
            if no_worse
            else f"keeps within {_CLOSE:.0%} of the {objective.noun} of"
        )
        return saving(keeper, f"{how} {standings.rival(first, contest)}, with {_share(keeper, first)} of its packets.")
    # Nothing comes close to the first policy, as when it sends the very recording that error is measured against.
    pairs = ((rival, keeper) for rival in others if (keeper := _keeper(rival, others, 0.0)))
    if not standings.results.manifest.get("certain") or len(by_policy(found)) < 3 or not (pair := next(pairs, None)):
        return None
    rival, keeper = pair
    overall = f", and {_share(keeper, first)} of those of {first.name}" if _packets(keeper) < _packets(first) else ""
    return saving(
        keeper, f"keeps the {objective.noun} of {rival.name}, with {_share(keeper, rival)} of its packets{overall}."
    )


def _keeper(rival: Entry, found: list[Entry], slack: float) -> Entry | None:
    """The entry of another policy that sends least, of those whose whole interval is within `slack` of the rival."""
    cheaper = [
        entry
        for entry in found
        if entry.policy != rival.policy
        and entry.loss <= rival.loss + slack * rival.score
        and _packets(entry) < _FEWER * _packets(rival)
    ]
    return next((each for each in sorted(cheaper, key=_packets) if each.saving_against(rival).low >= -slack), None)


def _packets(entry: Entry) -> float:
    """Less those that a buffer replaced or refused, which most often never went on the air."""
    return entry.mean.get("packets_sent", math.nan) - entry.mean.get("packets_dropped", 0)


def _share(entry: Entry, of: Entry) -> str:
    return percent(_packets(entry) / _packets(of))
