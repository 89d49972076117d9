"""Running sums over the ticks: how far the estimates were from the truth, and how far they claimed to be."""

import math

import numpy as np

from cosim.engine.record import Columns
from cosim.errors import SimulationError
from cosim.estimation.estimator import Arrivals, Estimates
from cosim.numerics.consistency import nees
from cosim.numerics.streams import Streams
from cosim.plant.base import Block
from cosim.scenario.fields import SECOND
from cosim.scenario.setup import Setup

_LARGEST = 1e150  # so that sums of squares stay finite


class Score:
    def __init__(self, setup: Setup, streams: Streams) -> None:
        self.setup = setup
        self.scored = setup.plant.scored(setup)
        self.review = setup.plant.review(setup)
        count = len(self.scored.names)
        # Whole covariances are judged at random ticks, which no period can alias with.
        self.thinning = max(1, min(-(-count // 16), (setup.ticks - setup.first_tick) // 50))
        self._lottery = streams.by_tick("nees")
        self._squares, self._claimed, self._ticks = np.zeros(count), np.zeros(count), np.zeros(count)
        self._nees = self._judged = 0.0

    def blank(self, block: Block) -> Estimates:
        """Room for a block's estimates."""
        ticks, count = np.arange(block.start, block.stop), len(self.scored.names)
        first = max(self.setup.first_tick, block.start)
        if self.thinning == 1:
            slots = np.maximum(ticks - first, -1)
        else:
            judged = (ticks >= first) & (self._lottery.uniform(ticks) * self.thinning < 1)
            slots = np.where(judged, np.cumsum(judged) - 1, -1)
        readout = np.zeros((0, count)) if self.scored.rows is None else np.array(self.scored.rows, order="C")
        means, variances = np.empty((2, len(ticks), count))
        return Estimates(block.start, readout, means, variances, slots, np.empty((slots.max() + 1, count, count)))

    def add(self, block: Block, estimates: Estimates, delivered: Arrivals) -> None:
        self._require_finite(estimates)
        counted = slice(max(self.setup.first_tick - block.start, 0), None)
        errors, variances = (estimates.means - block.truth)[counted], estimates.variances[counted]
        self.review.add(block.stop - len(errors), errors, block.truth[counted])
        covariances = estimates.covariances
        if (noise := self.scored.noise) is not None:
            prompt = delivered.where(delivered.arrived == delivered.tick * self.setup.step)
            seen = noise.seen(len(estimates.means), prompt.tick - block.start, prompt.source)
            variances = noise.variances(variances, seen[counted])
            covariances = noise.covariances(covariances, seen[estimates.slots >= 0])
        each = nees(errors if self.thinning == 1 else errors[estimates.slots[counted] >= 0], covariances)
        if (undefined := np.isnan(each)).any():
            each = each[~undefined]
        self._nees += each.sum()
        self._judged += len(each)
        if (unknown := np.isnan(errors)).any():
            errors, variances = np.where(unknown, 0, errors), np.where(unknown, 0, variances)
            self._ticks -= unknown.sum(axis=0)
        self._ticks += len(errors)
        self._squares += np.einsum("ij,ij->j", errors, errors)
        self._claimed += np.einsum("ij->j", variances)

    def close(self) -> tuple[dict[str, float], Columns]:
        """The summary's error columns, and the states table."""
        with np.errstate(invalid="ignore"):
            squares, claimed = self._squares / self._ticks, self._claimed / self._ticks
        weighed = self.scored.weights > 0
        summary = {
            "mse": float(self.scored.weights[weighed] @ squares[weighed]),
            "predicted_mse": float(self.scored.weights[weighed] @ claimed[weighed]),
            "nees": float(self._nees / self._judged) if self._judged else math.nan,
        }
        return summary, {"state": list(self.scored.names), "mse": squares, "predicted_mse": claimed}

    def _require_finite(self, estimates: Estimates) -> None:
        if np.abs(estimates.means).max() < _LARGEST and estimates.variances.max() < _LARGEST**2:
            return
        row, column = np.argwhere(~((np.abs(estimates.means) < _LARGEST) & (estimates.variances < _LARGEST**2)))[0]
        raise SimulationError(
            f"The error in {self.scored.names[column]!r} outgrew floating point at "
            f"{(estimates.start + row) * self.setup.step / SECOND:g} s: the plant is unstable, and too little of it "
            "reaches the estimator. Add a sensor that sees it, send more often, or cut the loss and delay."
        )
