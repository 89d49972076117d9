"""The paper's periodic schedules, and a search over all patterns."""

import itertools
import math
from collections.abc import Iterator, Sequence

from cosim.planning.schedule.patterns import Patterns, canonical
from cosim.planning.schedule.shares import by_shares
from cosim.planning.schedule.switching import switching
from cosim.planning.schedule.turns import IDLE, Pattern

NEVER = 0
_PERIODS = 40  # Each N up to this is tried, and longer ones while the cost still falls.
_LONGEST = 2000  # turns in a pattern
_MOST_PARTS = 100  # for which the other methods are quick enough to start from
_ALLOWANCE = 2.0  # for each stage, in the forecaster's seconds


def periodic(patterns: Patterns) -> Pattern:
    """Each expensive sensor once in its own N turns or never, and the cheapest sensor at every other turn.

    A lone sensor that has a cost is the expensive one, and the other turns stay idle.
    """
    alone = [patterns.cost([index]) for index in range(patterns.count)]
    cheap = min(range(patterns.count), key=lambda i: (patterns.costs[i], patterns.lags[i], -alone[i]))
    if patterns.choices == [cheap, IDLE]:
        cheap = IDLE
    others = [index for index in range(patterns.count) if index != cheap]
    forecaster = patterns.forecaster

    def cost(periods: Sequence[int]) -> float:
        pattern = _interleave(cheap, dict(zip(others, periods, strict=True)))
        return patterns.cost(pattern) if pattern else math.inf

    # The whole grid as far as it is quick, and then one sensor's N at a time.
    size = int(300 ** (1 / max(1, len(others))))
    grid: Iterator[tuple[int, ...]] = itertools.product([NEVER, *range(1, min(size, _PERIODS + 1))], repeat=len(others))
    if forecaster.column != "mse":  # A loop's long patterns take far longer than an error's.
        limit, by_length = forecaster.work + _ALLOWANCE, sorted(grid, key=lambda each: math.lcm(*filter(None, each)))
        grid = itertools.takewhile(lambda _: forecaster.work < limit, by_length)
    best = min(itertools.chain(grid, [(patterns.count,) * len(others)]), key=cost)
    limit, before = forecaster.work + 2 * _ALLOWANCE, None
    while best != before:
        before = best
        for place in range(len(others)):
            for period in (NEVER, *range(1, _LONGEST)):
                if forecaster.work > limit or period > max(_PERIODS, 2 * best[place]) + 10 * patterns.count:
                    break
                other = (*best[:place], period, *best[place + 1 :])
                best = other if cost(other) < cost(best) * (1 - 1e-10) else best
    return canonical(_interleave(cheap, dict(zip(others, best, strict=True))))


def _interleave(cheap: int, periods: dict[int, int]) -> list[int]:
    """The pattern, or none if it cannot be. Where two sensors are due at once, one takes the next free turn."""
    used = {index: period for index, period in periods.items() if period != NEVER}
    length = math.lcm(*used.values())
    if length > _LONGEST or sum(length // period for period in used.values()) > length:
        return []
    pattern = [cheap] * length
    for index in sorted(used, key=used.__getitem__):
        for due in range(used[index] - 1, length, used[index]):
            pattern[next(turn % length for turn in itertools.count(due) if pattern[turn % length] == cheap)] = index
    return pattern


def search(patterns: Patterns) -> Pattern:
    """Every short pattern and the other methods' answers, and then edits of the best ones.

    A pattern is judged by its steady error, so what a slow sensor adds counts however late it comes.
    """
    forecaster = patterns.forecaster
    horizon = 2 * math.ceil(patterns.lags.max() / patterns.period) + 2 * patterns.count
    parts, starts = len(forecaster.parts), []
    if parts <= _MOST_PARTS:
        starts += [periodic(patterns), switching(patterns)[0], switching(patterns, horizon)[0]]
    starts += [tuple(range(patterns.count)), *(by_shares(patterns) if parts > 1 else ())]
    limit, short = forecaster.work + _ALLOWANCE / 2, []
    for pattern in _short_patterns(patterns.choices):
        if forecaster.work > limit:
            break
        patterns.cost(pattern)
        short.append(pattern)
    starts += [patterns.best(short)] if short else []
    limit, ends = forecaster.work + _ALLOWANCE, []
    for here in sorted(dict.fromkeys(starts), key=patterns.cost):
        before = None
        while here != before and forecaster.work < limit:
            before, here = here, patterns.best(itertools.chain([here], _edits(here, patterns.choices)), limit)
        ends.append(here)
    return patterns.best(sorted(ends, key=len))


def _short_patterns(choices: list[int]) -> Iterator[Pattern]:
    """Each distinct cycle once, shortest first: the Lyndon words."""
    for length in range(1, 13 if len(choices) > 1 else 2):
        word = [-1]
        while word:
            word[-1] += 1
            if len(word) == length:
                yield tuple(choices[letter] for letter in word)
            word = (word * length)[:length]
            while word and word[-1] == len(choices) - 1:
                word.pop()


def _edits(pattern: Pattern, choices: list[int]) -> Iterator[Pattern]:
    """One turn dropped, swapped with the next, given to another sensor or added, also in two cycles of a short one."""
    for base in (pattern, pattern * 2) if len(pattern) <= 24 else (pattern,):
        for turn in range(len(pattern)):
            turned = base[turn:] + base[:turn]
            if len(turned) > 1:
                yield turned[1:]
                yield (turned[1], turned[0], *turned[2:])
            for index in choices:
                yield (index, *turned[1:])
                yield (index, *turned)
