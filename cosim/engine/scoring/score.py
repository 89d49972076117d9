"""Running sums over the ticks: how far the estimates were from the truth, and how far they claimed to be."""

import math
from functools import reduce

import numpy as np

from cosim.engine.scoring.error_tails import Squares, TickSquares
from cosim.errors import SimulationError
from cosim.estimation.arrivals import Arrivals
from cosim.estimation.estimator import Estimates, Filter, LostDigits
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.consistency import normalized_squares
from cosim.numerics.streams import Streams
from cosim.plant.base import Block
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND

_LARGEST = 1e150  # so that sums of squares stay finite


class Consistency:
    """One plant's `nees`, to which each of its parts adds at the same instants.

    Whole covariances are judged at random ticks, which no period can alias with.
    """

    def __init__(self, setup: Setup, streams: Streams) -> None:
        ticks = setup.ticks - setup.first_tick
        self.thinning = max(1, min(-(-len(setup.plant.scored(setup).names) // 16), ticks // 50))
        self.lottery = streams.by_tick("nees", *setup.only.stream)
        self.parts = 0
        self._open: list[tuple[Floats, Floats | float]] = []  # this block's, from the parts so far
        self._total = self._count = 0.0

    def add(self, squares: Floats, ranks: Floats | float) -> None:
        self._open.append((squares, ranks))
        if len(self._open) == self.parts:
            squares, ranks = (reduce(np.add, each) for each in zip(*self._open, strict=True))
            self._open.clear()
            if not np.all(ranks):
                squares, ranks = np.compress(ranks, squares), np.compress(ranks, ranks)
            self._total += float((squares / ranks).sum())
            self._count += len(squares)

    def forget(self) -> None:
        self._total = self._count = 0.0

    def mean(self) -> float:
        return self._total / self._count if self._count else math.nan


class Score:
    """Means over ticks. `part` tells it from the other parts of its plant."""

    squares: Squares | None  # of the latest block, until a loop diverges

    def __init__(self, setup: Setup, streams: Streams, estimator: Filter, consistency: Consistency, part: int) -> None:
        self.setup, self.estimator, self._consistency = setup, estimator, consistency
        consistency.parts += 1
        self.scored = setup.plant.scored(setup)
        self.review = setup.plant.review(setup)
        count = len(self.scored.names)
        self.thinning, self._lottery = consistency.thinning, consistency.lottery
        self.numbers_a_tick = count**2 / self.thinning
        self.some_covariances, self.counted = np.zeros((count, count)), 0  # a sum of a few, and how many
        self._squares, self._claimed, self._ticks = np.zeros((3, count))
        self._floors, self._tick_squares = self._rounding(), TickSquares(self.scored.weights)

    def blank(self, block: Block) -> Estimates:
        """Room for a block's estimates."""
        count, slots = len(self.scored.names), self._slots(block)
        readout = np.zeros((0, count)) if self.scored.rows is None else np.array(self.scored.rows, order="C")
        means, variances = np.empty((2, len(slots), count))
        return Estimates(block.start, readout, means, variances, slots, np.empty((slots.max() + 1, count, count)))

    def _slots(self, block: Block) -> Ints:
        ticks, first = np.arange(block.start, block.stop), max(self.setup.first_tick, block.start)
        if self.thinning == 1:
            return np.maximum(ticks - first, -1)
        judged = (ticks >= first) & (self._lottery.uniform(ticks) * self.thinning < 1)
        return np.where(judged, np.cumsum(judged) - 1, -1)

    def add(self, block: Block, estimates: Estimates, delivered: Arrivals) -> None:
        self._require_sound(estimates)
        counted = slice(max(self.setup.first_tick - block.start, 0), None)
        errors, variances = (estimates.means - block.truth)[counted], estimates.variances[counted]
        self.review.add(block.stop - len(errors), errors, block.truth[counted])
        covariances = estimates.covariances
        self.some_covariances += covariances[::37].sum(axis=0)
        self.counted += len(covariances[::37])
        if (noise := self.scored.noise) is not None:
            prompt = delivered.where(delivered.arrived == delivered.tick * self.setup.step)
            seen = noise.seen(len(estimates.means), prompt.tick - block.start, prompt.source)
            variances = noise.variances(variances, seen[counted])
            covariances = noise.covariances(covariances, seen[estimates.slots >= 0])
        judged = slice(None) if self.thinning == 1 else estimates.slots[counted] >= 0
        self._judge(errors[judged], covariances, estimates.means[counted][judged])
        self._sum(errors, variances)
        self.squares = self._tick_squares.of(errors)

    def _sum(self, errors: Floats, variances: Floats) -> None:
        if (unknown := np.isnan(errors)).any():
            errors, variances = np.where(unknown, 0, errors), np.where(unknown, 0, variances)
            self._ticks -= unknown.sum(axis=0)
        self._ticks += len(errors)
        self._squares += np.einsum("ij,ij->j", errors, errors)
        self._claimed += np.einsum("ij->j", variances)

    def _judge(self, errors: Floats, covariances: Floats, means: Floats) -> None:
        floors = None if self._floors is None else self._floors + (1e-13 * means) ** 2
        self._consistency.add(*normalized_squares(errors, covariances, floors))

    def _rounding(self) -> Floats | None:
        """The variance below which each quantity is known exactly, if any reading is exact."""
        model, step = self.setup.model, self.setup.step
        if self.scored.noise or not self.estimator.reads_exactly:
            return None
        reach = self._of_scored(model.reach(step))
        return np.where(reach > 0, 1e-13 * reach, 1e-19 * self._of_scored(np.diag(model.P0)))

    def means(self) -> tuple[Floats, Floats]:
        """Of each quantity's squared error, and of the variance claimed for it."""
        with np.errstate(invalid="ignore"):
            return self._squares / self._ticks, self._claimed / self._ticks

    def _require_sound(self, estimates: Estimates) -> None:
        means, variances = estimates.means, estimates.variances
        if np.abs(means).max() < _LARGEST and variances.max() < _LARGEST**2 and variances.min() >= 0:
            return
        # A user's filter may leave rounding below zero where it knows a state exactly.
        sizes = np.maximum(variances.max(axis=0), self._of_scored(self.setup.model.reach(self.setup.step)))
        least = 0 if self.estimator.can_factor else -1e-9 * sizes
        for row, column in np.argwhere(
            ~((np.abs(means) < _LARGEST) & (least <= variances) & (variances < _LARGEST**2))
        )[:1]:
            name, time = (
                self.setup.only.owning(repr(self.scored.names[column])),
                (estimates.start + row) * self.setup.step / SECOND,
            )
            if variances[row, column] < 0 and self.estimator.can_factor:
                raise LostDigits
            if variances[row, column] < 0:
                raise SimulationError(
                    f"The filter gave {name} the negative variance {variances[row, column]:.3g} at {time:g} s, so "
                    "its covariance has lost its digits. Shrink `P0`, give exact sensors a small `R`, or update the "
                    "covariance in a factored form."
                )
            raise SimulationError(
                f"The error in {name} outgrew floating point at {time:g} s: the plant is unstable, and too little of "
                "it reaches the estimator. Add a sensor that sees it, send more often, or cut the loss and delay."
            )

    def _of_scored(self, variances: Floats) -> Floats:
        return variances if self.scored.rows is None else self.scored.rows**2 @ variances
