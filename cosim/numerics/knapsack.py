"""The multiple-choice knapsack: one item from each class, with the least cost for a limit on the weight.

With a price `p` on weight, no packing costs less than ``sum of min(cost + p weight) - p capacity``, and the best price
comes from the classes' convex hulls. Dynamic programming over the classes then keeps only the partial packings that
are not dominated and that this bound cannot rule out (Dyer, Kayal and Walker, 1984; Pisinger, 1995).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats, Ints

_MOST_STATES = 4_000_000  # partial packings, over all classes


class Items(NamedTuple):
    """One class. An infinite cost rules an item out."""

    weights: Floats
    costs: Floats


class Packing(NamedTuple):
    chosen: Ints  # for each class
    cost: float
    bound: float  # No packing costs less. It is `cost` if this one is sure to be the best.


class Hull:
    """The packings that are best at some price on weight. From the lightest, each step changes one class."""

    def __init__(self, classes: Sequence[Items]) -> None:
        distinct = {id(items): items for items in classes}
        corners = {key: _corners(items) for key, items in distinct.items()}
        self._corners = [corners[id(items)] for items in classes]
        self.exists = all(map(len, self._corners))
        weights, costs = ([items[i][own] for items, own in zip(classes, self._corners, strict=True)] for i in (0, 1))
        more, less = (np.concatenate([np.diff(each) for each in values]) for values in (weights, costs))
        order = np.argsort(less / more, kind="stable")
        self._classes = np.repeat(np.arange(len(classes)), [max(len(each) - 1, 0) for each in weights])[order]
        self.prices: Floats = np.append(-(less / more)[order], 0.0)  # of the step after each packing
        self.weights: Floats = sum(each[:1].sum() for each in weights) + np.append(0, np.cumsum(more[order]))

    def steps_within(self, capacity: float) -> int:
        """-1 if nothing fits."""
        return int(np.searchsorted(self.weights, capacity * (1 + 1e-12), side="right")) - 1 if self.exists else -1

    def after(self, steps: int) -> Ints:
        taken = np.bincount(self._classes[:steps], minlength=len(self._corners))
        return np.array([own[count] for own, count in zip(self._corners, taken.tolist(), strict=True)])


def knapsack(classes: Sequence[Items], capacity: float) -> Packing | None:
    """None if nothing fits."""
    hull = Hull(classes)
    if (steps := hull.steps_within(capacity)) < 0:
        return None
    chosen, price = hull.after(steps), float(hull.prices[steps])
    if not price:
        return Packing(chosen, cost := _sum(classes, chosen, 1), cost)
    chosen = _filled(classes, chosen, capacity := capacity * (1 + 1e-12))
    priced = [items.costs + price * items.weights for items in classes]
    bound = sum(float(each.min()) for each in priced) - price * capacity
    excesses = [each - each.min() for each in priced]
    found, ruled_out = _search(classes, excesses, price, capacity, _sum(classes, chosen, 1) - bound)
    if found is not None and _sum(classes, found, 1) < _sum(classes, chosen, 1) * (1 - 1e-12):
        chosen = found
    return Packing(chosen, cost := _sum(classes, chosen, 1), min(cost, bound + ruled_out))


def _sum(classes: Sequence[Items], chosen: Ints, field: int) -> float:
    return float(sum(items[field][index] for items, index in zip(classes, chosen.tolist(), strict=True)))


def _corners(items: Items) -> Ints:
    """Of the lower convex hull, from the lightest item to the cheapest."""
    weights, costs = items.weights.tolist(), items.costs.tolist()

    def slope(first: int, second: int) -> float:
        return (costs[second] - costs[first]) / (weights[second] - weights[first])

    kept: list[int] = []
    for index in np.lexsort((items.costs, items.weights)).tolist():
        if costs[index] < (costs[kept[-1]] if kept else math.inf):
            while len(kept) > 1 and slope(kept[-1], index) < slope(kept[-2], kept[-1]):
                kept.pop()
            kept.append(index)
    return np.array(kept, dtype=np.int64)


def _filled(classes: Sequence[Items], chosen: Ints, capacity: float) -> Ints:
    """With what is left of the capacity spent on single changes, the best first."""
    owners = np.repeat(np.arange(len(classes)), sizes := [len(items.costs) for items in classes])
    weights, costs = (np.concatenate([items[field] for items in classes]) for field in (0, 1))
    places = (firsts := np.cumsum(sizes) - sizes) + chosen
    for _ in classes:
        fits = weights - weights[places][owners] <= capacity - weights[places].sum()
        best = int(np.argmin(change := np.where(fits, costs - costs[places][owners], 0)))
        if change[best] >= 0:
            break
        places[owners[best]] = best
    return places - firsts


def _search(
    classes: Sequence[Items], excesses: list[Floats], price: float, capacity: float, gap: float
) -> tuple[Ints | None, float]:
    """The best packing that is under `gap` above the bound, and the least by which any that was not followed is.

    A packing is above the bound by its items' `excesses`, plus the price of the capacity that it leaves unused.
    """
    open_items = [np.flatnonzero(each <= max(gap, 0)) for each in excesses]
    ranges = np.array(
        [(each.weights[own].min(), each.weights[own].max()) for each, own in zip(classes, open_items, strict=True)]
    )
    rests = ranges.sum(axis=0) - np.cumsum(ranges, axis=0)  # the least and the most that the later classes weigh
    most = max(64, min(20_000, _MOST_STATES // max(1, sum(len(own) > 1 for own in open_items))))
    weight, excess, ruled_out, trail = np.zeros(1), np.zeros(1), math.inf, []
    for items, own, extra, (least, greatest) in zip(classes, open_items, excesses, rests.tolist(), strict=True):
        weight, excess = np.add.outer(weight, items.weights[own]).ravel(), np.add.outer(excess, extra[own]).ravel()
        above = excess + price * np.maximum(capacity - weight - greatest, 0)
        kept = np.flatnonzero((weight + least <= capacity) & (above < gap))
        cost = (excess - price * weight)[kept]
        order = np.lexsort((cost, np.rint(weight[kept] / capacity * 1e13)))
        cheaper = cost[order] < np.minimum.accumulate(np.append(np.inf, cost[order][:-1])) - 1e-9 * gap
        if len(kept := kept[order[cheaper]]) > most:
            kept = kept[np.argsort(above[kept], kind="stable")]
            kept, ruled_out = kept[:most], min(ruled_out, float(above[kept[most]]))
        if not len(kept):
            return None, ruled_out
        weight, excess = weight[kept], excess[kept]
        trail.append(kept)
    state, chosen = int(np.argmin(excess - price * weight)), []
    for kept, own in zip(reversed(trail), reversed(open_items), strict=True):
        state, item = divmod(int(kept[state]), len(own))
        chosen.append(own[item])
    return np.array(chosen[::-1]), ruled_out
