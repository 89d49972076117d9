"""Sharing a budget or a channel among parts. Each one's front is found apart, and a knapsack picks from the fronts."""

import math
from bisect import bisect_left
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.knapsack import Hull, Items, knapsack
from cosim.planning.allocation.exact import branch_and_bound
from cosim.planning.allocation.searches import improve
from cosim.planning.allocation.space import Choice, Space

_EACH, _ALL = 0.25, 4.0  # the effort of an exact front: this much for any part, and its share of this
_POINTS, _LEVELS, _ROUNDS = 24, 10, 2  # on the front of the whole; loads tried; times that the waits are measured


class Sharing(NamedTuple):
    best: Choice
    bound: float  # No choice has less error. It is 0 if nothing is known.
    is_optimal: bool


class Fronts:
    """Each part's least error at each bit rate, on the network as it is or with these `waits` by part and source."""

    def __init__(self, space: Space, waits: Sequence[Floats] | None) -> None:
        self._space, self._parts, self.are_exact = space, space.forecaster.parts, True
        alike: dict[Hashable, list[int]] = {}
        for index, part in enumerate(self._parts):
            alike.setdefault(space.likeness(part), []).append(index)
        self._choices: dict[int, tuple[Choice, ...]] = {}
        items: dict[int, Items] = {}
        self.idle_rate = space.rate(space.cheapest)  # of the sensors that bear on no error
        for copies in alike.values():
            own = space.only(
                self._parts[copies[0]], None if waits is None else np.mean([waits[i] for i in copies], axis=0)
            )
            self.idle_rate -= len(copies) * own.rate(own.cheapest)
            if not branch_and_bound(own, _EACH + _ALL / len(alike), front=True):
                improve(own, _EACH + _ALL / len(alike))
                self.are_exact = False
            items |= dict.fromkeys(copies, Items(*np.array([point[:2] for point in own.points]).reshape(-1, 2).T))
            self._choices |= dict.fromkeys(copies, tuple(choice for _, _, choice in own.points))
        self.items = [items[index] for index in range(len(self._parts))]
        self.hull = Hull(self.items)

    def choice(self, chosen: Ints) -> Choice:
        options = list(self._space.cheapest)
        for index, part in enumerate(self._parts):
            for place, option in zip(part.sensors.tolist(), self._choices[index][chosen[index]], strict=True):
                options[place] = option
        return tuple(options)

    def best_within(self, rate: float) -> Sharing:
        if (packing := knapsack(self.items, rate - self.idle_rate)) is None:
            return Sharing(self._space.cheapest, 0.0, False)
        is_optimal = self.are_exact and packing.bound >= packing.cost * (1 - 1e-9)
        return Sharing(self.choice(packing.chosen), packing.bound * self.are_exact, is_optimal)

    def ladder(self, steps: int, count: int) -> list[Choice]:
        """Some of the first `steps` along the hull, at bit rates in about equal ratios."""
        if steps < 0:
            return []
        rates = self.hull.weights[: steps + 1]
        rungs = np.searchsorted(rates, np.geomspace(max(rates[0], 1e-9), max(rates[-1], 1e-9), count))
        return [self.choice(self.hull.after(rung)) for rung in np.unique(rungs.clip(max=steps)).tolist()]


def share_out(space: Space) -> Sharing:
    """Exact where no packet delays another. Else the bound is for packets that never wait."""
    if not space.is_separable:
        return _on_loaded_network(space)
    fronts = Fronts(space, None)
    for choice in fronts.ladder(fronts.hull.steps_within(space.budget - fronts.idle_rate), _POINTS):
        space.error(choice)
    found = fronts.best_within(space.budget)
    space.error(found.best)
    return Sharing(found.best, 0.0, False) if space.staggers_across_parts else found


def _on_loaded_network(space: Space) -> Sharing:
    """Find the best load for the fronts of an idle network. Then find the fronts again, at the waits that it makes."""
    forecaster, network = space.forecaster, space.forecaster.network
    fronts = Fronts(space, [np.zeros(0)] * len(forecaster.parts))
    bound = fronts.best_within(min(space.budget, network.capacity())).bound * (not space.staggers_across_parts)

    def is_too_much(steps: int) -> bool:
        return not network.carries(space.sensors(fronts.choice(fronts.hull.after(steps))))

    steps = bisect_left(range(fronts.hull.steps_within(space.budget - fronts.idle_rate) + 1), True, key=is_too_much)
    for choice in fronts.ladder(steps - 1, _LEVELS):
        space.error(choice)
    for turn in range(_ROUNDS + 1):
        if not math.isfinite(space.error(best := space.best())):
            break
        if turn:
            sensors = space.sensors(best)
            fronts = Fronts(space, forecaster.waits(sensors, forecaster(sensors)))
        for rate in sorted({min(space.budget, space.rate(best) * factor) for factor in (0.8, 0.9, 1, 1.1, 1.25)}):
            space.error(fronts.best_within(rate).best)
        if turn and space.best() == best:
            break
    return Sharing(space.best(), bound, False)
