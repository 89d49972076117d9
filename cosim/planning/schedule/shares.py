"""Patterns for many plants: first each one's share of the turns, and then turns that are spread evenly."""

from collections.abc import Iterator

import numpy as np

from cosim.numerics.arrays import Floats
from cosim.numerics.knapsack import Items, knapsack
from cosim.planning.schedule.patterns import Patterns, canonical
from cosim.planning.schedule.turns import IDLE, Pattern

_ALLOWANCE = 2.0  # in the forecaster's seconds, after which no further length is begun


def by_shares(patterns: Patterns) -> Iterator[Pattern]:
    """For some lengths of the pattern, the counts of turns that would be best if each part's could be evenly spaced."""
    parts, limit = patterns.forecaster.parts, patterns.forecaster.work + _ALLOWANCE
    for length in (patterns.count * each for each in (4, 2, 3, 6, 8)):
        if patterns.forecaster.work > limit:
            return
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
    """The most frequent part first, each at the offset where most of its even turns are free, or else nearest."""
    pattern, parts = np.full(length, IDLE), patterns.forecaster.parts
    for part in sorted(np.flatnonzero(counts).tolist(), key=lambda part: -counts[part]):
        count = counts[part]
        offsets = (np.arange(-(-length // count))[:, None] + np.arange(count) * length // count) % length
        turns = offsets[(pattern[offsets] == IDLE).sum(axis=1).argmax()]
        for turn, sensor in zip(turns.tolist(), np.resize(parts[part].sensors, count).tolist(), strict=True):
            free = np.flatnonzero(pattern == IDLE)
            pattern[free[np.abs((free - turn + length // 2) % length - length // 2).argmin()]] = sensor
    return canonical((pattern if IDLE in patterns.choices else pattern[pattern != IDLE]).tolist() or [0])
