"""A packet's delay as a few values with their chances."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.streams import Streams
from cosim.routing.links import DelayDistribution

_FEW = (0.003, 0.03, 0.2)  # chances, up to which one, two and three points are enough
_DRAWS, _VALUES = 2**19, 2**12  # that stand for a distribution


class Delay(NamedTuple):
    """Ascending nanoseconds. What the `chances` lack of 1 is the loss."""

    times: tuple[int, ...]
    chances: tuple[float, ...]


class Distribution(NamedTuple):
    """The delay of a packet that arrives, as `values` with `weights` that add up to 1, and the chance that it does."""

    values: Floats
    weights: Floats
    delivery: float

    @property
    def mean(self) -> float:
        return float(self.values @ self.weights)

    def at(self, delay: float) -> "Distribution":
        """With this one delay."""
        return Distribution(np.array([delay]), np.ones(1), self.delivery)

    def in_order(self, gap: float) -> "Distribution":
        """Independent delays that leave the newest packet as old as these do, where packets `gap` apart keep order.

        With `S` the chance of a longer delay, theirs is ``S(t) / S(t - gap)``. Its product over the packets is `S`.
        """
        if np.ptp(self.values) <= gap:
            return self
        longer = np.append(np.cumsum(self.weights[::-1])[::-1], 0)
        own = np.minimum.accumulate(longer[1:] / longer[np.searchsorted(self.values, self.values - gap, side="right")])
        return self._replace(weights=-np.diff(own, prepend=1))

    def condensed(self, cuts: Ints, grid: int, points: int, gap: float, rare: float) -> Delay:
        """With so many `points` between any two `cuts`, where the cost bends, each rounded up to the `grid`.

        The points are Gauss's, so they keep the first ``2 points - 1`` moments. Packets follow each other `gap` apart,
        and one counts as lost once it is `rare` that no newer one has arrived.
        """
        values, places = np.unique(np.ceil(np.rint(self.values) / grid), return_inverse=True)
        chances = np.bincount(places, self.weights) * self.delivery
        if len(values) > 1:
            newer = values[0] + gap / grid * np.arange(1, min(np.ptp(values) * grid / gap, 1000) + 1)
            beaten = np.cumprod(1 - np.cumsum(chances)[np.searchsorted(values, newer, side="right") - 1])
            for longest in (newer[beaten < rare] + gap / grid)[:1]:
                values, chances = values[values <= longest], chances[values <= longest]
        found: dict[int, float] = {}
        stretches = np.flatnonzero(np.diff(np.searchsorted(cuts, values * grid))) + 1
        for own, weights in zip(np.split(values, stretches), np.split(chances, stretches), strict=True):
            count = min(points, 1 + int(np.searchsorted(_FEW, weights.sum())))
            is_few = len(own) <= count * (1 if grid == 1 else 2)
            for value, chance in zip(*((own, weights) if is_few else _gauss(own, weights, count)), strict=True):
                below, over = (round(value), 0.0) if grid == 1 else divmod(value, 1)
                for ticks, share in ((int(below), 1 - over), (int(below) + 1, over)):
                    found[ticks * grid] = found.get(ticks * grid, 0.0) + float(chance * share)
        times = tuple(time for time in sorted(found) if found[time] > 1e-14)
        return Delay(times, tuple(found[time] for time in times))


def sum_of(delays: Sequence[int | DelayDistribution]) -> Distribution:
    """Along a route, from fixed draws whose weights are then tilted to give the exact mean."""
    random = Streams(0, -1).generator("delay")
    draws = np.sort(sum(each if isinstance(each, int) else each.draw(random, _DRAWS) for each in delays))
    values, counts = np.unique(np.rint(draws), return_counts=True)
    if len(values) > _VALUES:
        values, counts = draws.reshape(_VALUES, -1).mean(axis=1), np.ones(_VALUES, dtype=np.int64)
    weights, mean = counts / counts.sum(), sum(each if isinstance(each, int) else each.expectation() for each in delays)
    if len(values) > 1:
        apart = values - values @ weights
        weights = (weights * (1 + apart * (mean - values @ weights) / (apart**2 @ weights))).clip(min=0)
    return Distribution(values, weights / weights.sum(), 1.0)


def _gauss(values: Floats, weights: Floats, points: int) -> tuple[Floats, Floats]:
    """The nodes and weights of a distribution's own quadrature rule (Golub and Welsch, 1969)."""
    if not (total := weights.sum()):
        return values[:0], weights[:0]
    scaled = (values - values[0]) / np.ptp(values)
    basis = np.linalg.qr(np.sqrt(weights / total)[:, None] * np.vander(scaled, points, increasing=True))[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (scaled[:, None] * basis))
    return values[0] + nodes.clip(0, 1) * np.ptp(values), total * vectors[0] ** 2
