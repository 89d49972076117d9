"""The ranking, sweep point by sweep point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from cosim.report.entries import Entry, by_contender, by_policy, by_rank, grouped


@dataclass(frozen=True, eq=False)
class Contest:
    """All that ran at one point of the study's sweep."""

    entries: list[Entry]  # in the order of their ranks, and then those with none
    load: float = math.nan  # what the first policy whose load is known offers the busiest channel

    @property
    def best(self) -> Entry:
        return self.entries[0]

    @cached_property
    def _policies(self) -> list[list[Entry]]:
        return list(by_contender(entry for entry in self.entries if entry.rank).values())

    @property
    def leaders(self) -> list[Entry]:
        """The best, and that of each other policy which has the same score in every run. In the scenario's order."""
        return sorted((own[0] for own in self._policies if own[0].rank == 1), key=lambda entry: entry.place)

    @property
    def undecided(self) -> list[Entry]:
        """For each other policy, its best entry that is not beaten."""
        others = (own for own in self._policies if own[0].rank != 1)
        return [entry for own in others if (entry := next((each for each in own if not each.beaten), None))]

    @property
    def beaten(self) -> Entry | None:
        """The best entry of the policies that are beaten in all their settings; if it can, one that the best beats."""
        losers = [own[0] for own in self._policies if all(entry.beaten for entry in own)]
        return min(losers, key=lambda entry: not entry.saving.high <= 0, default=None)


def contests(found: list[Entry], apart: Sequence[str]) -> list[Contest]:
    """One for each value of the keys `apart`, which must be those that the entries were ranked by."""
    gauge = load_gauge(found, apart)
    return [
        Contest(sorted(group, key=by_rank), max((e.offered_load for e in group if e.policy == gauge), default=math.nan))
        for group in grouped(found, apart)
    ]


def load_gauge(found: list[Entry], keys: Sequence[str]) -> str | None:
    """The first policy whose offered load is known beforehand and moves with the sweep, to measure the sweep by."""
    for policy, group in by_policy(found).items():
        loads = {entry.offered_load for entry in group}
        if len(loads) > 1 and all(map(math.isfinite, loads)) and len(grouped(group, keys)) == len(group):
            return policy
    return None
