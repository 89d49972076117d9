"""Who competes with whom in a verdict, and what its sentences call them.

A user chooses a policy together with its settings, such as the sampling period, so each policy competes at its best
setting. Conditions, such as the loss, are not theirs to choose, so each has a contest of its own.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal

from cosim.report.contests import Contest, contests
from cosim.report.entries import Entry, conditions, entries, objective_in, varied
from cosim.report.keys import Terms, term
from cosim.report.text import counted, listed, percent, times
from cosim.study.results import Results

_SAME_RATE = 0.02  # bit rates within this share of each other count as equal


class Standings:
    def __init__(self, results: Results) -> None:
        self.results, self.terms, self.objective = results, Terms(results.manifest), objective_in(results)
        keys = varied(results, results.manifest["swept"])
        self.conditions = [key for key in conditions(results) if key in keys]
        self.settings = [key for key in keys if key not in self.conditions]
        ran = zip(results.manifest["variants"], results.ranking["n"], strict=True)
        self.is_alone = len({variant["policy"] for variant, runs in ran if runs}) == 1
        self.kind = "setting" if self.is_alone else "policy"  # of the contenders
        self.only_conditions = self.is_alone and not self.settings
        if self.only_conditions:  # Nothing else is left to compare.
            self.conditions, self.settings = [], self.conditions
        found = entries(results, self.conditions)
        if self.is_alone:
            found = [replace(each, contender=self.setting(each, lead="") or each.policy) for each in found]
        self.entries = found
        self.contests = contests(found, self.conditions)
        is_partial = any(entry.runs and not entry.rank and not entry.beaten for entry in found)
        self.best = "Best of those ranked" if is_partial else "Best"  # One with no rank may be better still.

    def setting(self, entry: Entry, lead: str = "with ") -> str:
        """Such as "sampling every 20 ms", or "with a threshold of 0.3"."""
        keys = [key for key in self.settings if key in entry.point and (self.is_alone or not entry.planned(key))]
        if len(keys) == 1 and self.terms[keys[0]].label == "sampling period":
            return f"sampling every {self.terms[keys[0]].value(entry.point[keys[0]])}"
        return lead + self.terms.phrase(entry.point, keys) if keys else ""

    def advice(self, entry: Entry, contest: Contest) -> str:
        """The setting to use with a winning policy: what its plan chose, or else its best one, if they differ."""
        own = [each for each in contest.entries if each.contender == entry.contender]
        if self.is_alone:
            return ""
        return _plan(entry) or ("" if len(own) > 1 and all(each.rank == 1 for each in own) else self.setting(entry))

    def rival(self, entry: Entry, contest: Contest) -> str:
        """What a sentence calls the best entry of a policy."""
        own = [each for each in contest.entries if each.contender == entry.contender]
        differ = any(each.rank != entry.rank for each in own)
        return f"the best {entry.contender} setting" if differ else entry.contender

    def score(self, entry: Entry) -> str:
        shown, margin = self.objective.show(entry.score), entry.margin[self.objective.name]
        if not 0 < margin < math.inf:
            return shown
        spread = self.objective.show_margin(margin)
        if "e" not in shown and margin > 1e-9 and not self.objective.column.dimension:  # Neither has an exponent.
            spread = f"{Decimal(spread):f}"
        return f"{shown} ± {spread}"

    def named(self, entry: Entry) -> str:
        """A policy with all of its sweep point."""
        where = self.terms.phrase(entry.point, varied(self.results, entry.point))
        return f"{entry.policy} with {where}" if where else entry.policy

    def where(self, some: Sequence[Entry], every: Sequence[Entry], keys: Sequence[str]) -> str:
        """The sweep points of `some` entries: "with a loss of 2% to 10% on the radio", or "at 3 of 12 sweep points"."""
        points, others = ({tuple(each.point[key] for key in keys): None for each in group} for group in (some, every))
        if len(points) == 1:
            return f"with {self.terms.phrase(some[0].point, keys)}"
        if len(keys) == 1:
            words, values = self.terms[keys[0]], [value for (value,) in points]
            if words.is_range:
                values.sort()
                if spans := len(values) == sum(values[0] <= value <= values[-1] for (value,) in others):
                    return f"with {words.phrase(values, spans=spans)}"
            if len(values) < len(others) and len(values) <= 5:
                return f"with {words.phrase(values)}"
        kind = f"values of the {self.terms[keys[0]].label}" if len(keys) == 1 else "sweep points"
        if len(points) == len(others):
            return f"at {'both' if len(points) == 2 else f'all {len(points):,}'} {kind}"
        return f"at {len(points):,} of {counted(len(others), kind, kind)}"

    def shares_one_rate(self) -> bool:
        """Whether rivals always send at the same bit rate."""
        rates = ([each.bitrate for each in contest.entries if each.rank] for contest in self.contests)
        return all(is_same_rate(min(each), max(each)) for each in rates if each)

    def bill(self, pairs: Sequence[tuple[Entry, Entry]]) -> str:
        """The bit rate of the first of each pair against the second's: ", on 42% of the bit rate".

        Where all share one rate, a point of its own says so.
        """
        ratios = [entry.bitrate / rival.bitrate for entry, rival in pairs if rival.bitrate > 0 and entry.bitrate >= 0]
        if len(ratios) < len(pairs) or self.objective.column.dimension == "bitrate" or self.shares_one_rate():
            return ""
        low, high = min(ratios), max(ratios)
        if is_same_rate(low, 1) and is_same_rate(high, 1):
            return ", on the same bit rate"
        if is_same_rate(low, 1):
            return f", on up to {times(high)} times the bit rate"
        if high < 1 or is_same_rate(high, 1):
            return f", on {' to '.join(dict.fromkeys(map(percent, (low, high))))} of the bit rate"
        return f", on {' to '.join(dict.fromkeys(map(times, (low, high))))} times the bit rate"


def is_same_rate(first: float, second: float) -> bool:
    return abs(first - second) <= _SAME_RATE * max(first, second)


def names(found: Sequence[Entry], word: str = "and") -> str:
    return listed(list(dict.fromkeys(entry.contender for entry in found)), 3, word)


def capital(text: str) -> str:
    """For a sentence that opens with words of ours. A user's name keeps its case."""
    return text[:1].upper() + text[1:]


def _plan(entry: Entry) -> str:
    """What a plan chose, if that is one period for all."""
    overrides = entry.variant.get("overrides", {})
    periods = {str(value) for key, value in overrides.items() if term(key).noun == "sampling period"}
    covered = sum(term(key).noun == "sampling period" for key in overrides)
    return f"sampling every {periods.pop()}" if len(periods) == 1 and covered == len(overrides) else ""
