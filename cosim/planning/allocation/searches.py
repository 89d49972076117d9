"""Searches that try few combinations: the paper's greedy one, and a local search that goes on from it."""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from cosim.planning.allocation.space import Choice, Option, Space

_PAIRS = 200  # exchanges between two sensors that are tried in a round
_PACKAGES = 8  # and those of each larger size
_LARGEST = 6


class Move(NamedTuple):
    """New options for some sensors, with what they add to the bit rate and, one at a time, to the error."""

    rate: float
    error: float
    changes: tuple[tuple[int, Option], ...]

    def joined(self, other: "Move") -> "Move":
        return Move(self.rate + other.rate, self.error + other.error, self.changes + other.changes)


def greedy(space: Space, limit: float = math.inf) -> Choice:
    """From the cheapest choice, take the step that gains most for each bit, until that one would pass the budget."""
    here = space.cheapest
    space.error(here)
    space.path = [here]
    while space.rate(here) < space.budget * (1 - 1e-12) and space.forecaster.work < limit:
        gains = {there: _gain(space, here, there) for there in _steps(space, here)}
        there = max(gains, key=gains.__getitem__, default=here)
        if there == here or not space.affords(space.rate(there)):
            break
        # On a loaded channel, sending more can hurt, and the search must stop even within its budget.
        if space.error(there) > space.error(here) * (1 + 1e-9):
            break
        here = there
        space.path.append(here)
    return here


def improve(space: Space, allowance: float, start: Choice | None = None) -> None:
    """Local search from the best even share and from `start` or else the greedy answer, while the allowance lasts."""
    limit = space.forecaster.work + allowance
    alike = space.uniform()
    starts = [min(alike[:: -(-len(alike) // 64)], key=space.error)]
    starts.append(start or greedy(space, limit - allowance * 2 / 3))
    for here in sorted(starts, key=space.error):
        while space.forecaster.work < limit:
            there = here
            for other in _neighbours(space, here):
                if space.error(other) < space.error(there) * (1 - 1e-9) and space.affords(space.rate(other)):
                    there = other
                if space.forecaster.work > limit:
                    break
            if there == here:
                break
            here = there


def _steps(space: Space, here: Choice) -> Iterator[Choice]:
    """The next shorter period, or the next longer word, for one sensor."""
    for index, (period, bits) in enumerate(here):
        periods, lengths = space.periods[index], space.bits[index]
        options = [(shorter, bits) for shorter in periods[periods.index(period) + 1 :][:1]]
        options += [(period, longer) for longer in lengths[lengths.index(bits) + 1 :][:1]]
        yield from (_changed(here, [(index, option)]) for option in options)


def _gain(space: Space, here: Choice, there: Choice) -> float:
    saved = space.error(here) - space.error(there)
    return -math.inf if math.isnan(saved) else saved / max(space.rate(there) - space.rate(here), 1e-300)


def _changed(choice: Choice, changes: Iterable[tuple[int, Option]]) -> Choice:
    options = list(choice)
    for index, option in changes:
        options[index] = option
    return tuple(options)


def _neighbours(space: Space, here: Choice) -> Iterator[Choice]:
    """Every change of one sensor. Then the changes of several that would be best if their effects added up."""
    rate, error, least = space.rate(here), space.error(here), space.rate(space.cheapest)
    singles: list[list[Move]] = []
    for index, rates in enumerate(space.rates):
        moves = []
        for option, own in rates.items():
            if option != here[index] and space.affords(least + own - rates[space.cheapest[index]]):
                yield (there := _changed(here, [(index, option)]))
                change = space.error(there) - error
                if not math.isfinite(change):  # It may overload a channel alone, and still do well in an exchange.
                    change = space.bound(there) - space.bound(here)
                if math.isfinite(change):
                    moves.append(Move(own - rates[here[index]], change, ((index, option),)))
        singles.append(_efficient(moves))

    # Without a budget, exchanges keep the load, which is where their effects do add up.
    spare = space.budget * (1 + 1e-12) - rate if math.isfinite(space.budget) else 0.0
    pairs = set()
    for first, second in itertools.permutations(singles, 2):
        for move in first:
            if fitting := [other for other in second if move.rate + other.rate <= spare]:
                both = move.joined(fitting[-1])
                pairs.add(both._replace(changes=tuple(sorted(both.changes))))
    space.forecaster.work += 2e-5 * len(singles) ** 2 + 2e-3 * len(singles)
    promising = heapq.nsmallest(_PAIRS, pairs, key=lambda move: (move.error, move.changes))
    for packages in _packages(singles)[3:]:
        promising += [move for move in packages if move.rate <= spare][-_PACKAGES:]
    yield from (_changed(here, move.changes) for move in promising)


def _packages(singles: list[list[Move]]) -> list[list[Move]]:
    """The efficient moves by the number of sensors that they change, the last for any larger: a knapsack."""
    sizes: list[list[Move]] = [[Move(0, 0, ())], *([] for _ in range(_LARGEST))]
    for moves in singles:
        for size in range(_LARGEST, 0, -1):
            smaller = sizes[size - 1] + (sizes[size] if size == _LARGEST else [])
            efficient = _efficient(sizes[size] + [each.joined(move) for each in smaller for move in moves])
            sizes[size] = sorted(sorted(efficient, key=lambda move: abs(move.rate))[:40])
    return sizes


def _efficient(moves: list[Move]) -> list[Move]:
    """Those that no cheaper move beats, by rising rate."""
    kept: list[Move] = []
    for move in sorted(moves):
        if not kept or move.error < kept[-1].error:
            kept.append(move)
    return kept
