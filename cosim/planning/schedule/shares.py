"""Patterns for many plants: first each one's share of the turns, and then turns that are spread evenly."""

import heapq
from collections.abc import Iterator

import numpy as np

from cosim.numerics.arrays import Floats
from cosim.numerics.knapsack import Items, knapsack
from cosim.planning.schedule.patterns import Patterns, canonical
from cosim.planning.schedule.turns import IDLE, Pattern


def by_shares(patterns: Patterns) -> Iterator[Pattern]:
    """For some lengths of the pattern, the counts of turns that would be best if each part's could be evenly spaced."""
    parts = patterns.forecaster.parts
    for length in (patterns.count * each for each in (2, 3, 4, 6, 8)):
        counts = np.unique(np.rint([0, *np.geomspace(1, length, 24)]).astype(np.int64))
        curves: dict[object, Items] = {}
        keys = [
            (part.kind, *(each[part.sensors].tobytes() for each in (patterns.lags, patterns.delivery, patterns.costs)))
            for part in parts
        ]
        for index, key in enumerate(keys):
            if key not in curves:
                own = counts if len(parts[index].sensors) else counts[:1]
                curves[key] = Items(
                    own.astype(float), np.array([_cost(patterns, index, count, length) for count in own])
                )
        if packing := knapsack([curves[key] for key in keys], length):
            yield _spread(patterns, counts[packing.chosen].tolist(), length)


def _cost(patterns: Patterns, part: int, count: int, length: int) -> float:
    """Of a part whose sensors take `count` turns of `length`, one after the other."""
    sensors = patterns.forecaster.parts[part].sensors
    if not count:
        return patterns.part_error(part, sensors[:0], sensors[:0], length)
    turns: Floats = np.arange(len(sensors) * min(count, 4)) * length / count
    cycle = round(len(turns) * length / count)
    error = patterns.part_error(part, turns.astype(np.int64), np.resize(sensors, len(turns)), cycle)
    return error + float(patterns.costs[sensors].mean()) * count / length


def _spread(patterns: Patterns, counts: list[int], length: int) -> Pattern:
    """Each turn goes to whoever is due first (stride scheduling: Waldspurger and Weihl, 1995)."""
    rounds = [part.sensors.tolist() for part in patterns.forecaster.parts] + [[IDLE]]
    counts = [*counts, (length - sum(counts)) * (IDLE in patterns.choices)]
    # Equal shares start apart, or they would all be due together and crowd out the rest.
    peers = {count: [part for part, own in enumerate(counts) if own == count] for count in set(counts) - {0}}
    due = [
        [((turn + (place + 0.5) / len(alike)) / count, rounds[part][turn % len(rounds[part])]) for turn in range(count)]
        for count, alike in peers.items()
        for place, part in enumerate(alike)
    ]
    return canonical([sensor for _, sensor in heapq.merge(*due)] or [0])
