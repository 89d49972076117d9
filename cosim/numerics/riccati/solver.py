"""The periodic Riccati equation, with late and lost samples.

Between samples ``P = F P F' + Q``. A sample that arrives with probability `p` gives
``P = P - p P C' (C P C' + R)^-1 C P``. That is exact for ``p = 1`` and for a perfect sensor of the whole state, and
otherwise bounds the mean covariance from above. A late sample is fused at its own tick, but
counts only once it has arrived. Time is in ticks.
"""

import math
from collections.abc import Callable

import numpy as np

from cosim.numerics.arrays import Floats, square_factor
from cosim.numerics.riccati.cycle import Cycle, stack
from cosim.numerics.riccati.powers import PowerTable
from cosim.numerics.riccati.steady import Steady, SteadyState

__all__ = ["Cycle", "Riccati", "stack"]


class Riccati:
    """One plant, whose error is ``trace(W P)``. `transition(ticks)` gives `F` and `Q` over that many ticks.

    A span costs one product for each of its digits, but zeros, in the `base`. Every tolerance is relative to each
    state's own size, so units change nothing.
    """

    def __init__(self, transition: Callable[[int], tuple[Floats, Floats]], W: Floats, base: int = 2) -> None:
        self._table, self._W = PowerTable(transition, W, base), W
        self._solvers: dict[int, SteadyState] = {}

    def steady(self, cycle: Cycle) -> Floats | None:
        """The covariance that repeats at each cycle's start, before its samples, or None if it never settles."""
        return found.P if (found := self.solve(cycle)) else None

    def solve(self, cycle: Cycle) -> Steady | None:
        """The same, and whether it takes the factored form."""
        return self._solver(cycle).solve(cycle)

    def sizes(self, cycle: Cycle) -> Floats:
        """About how uncertain each state gets between two of the cycle's samples."""
        return self._solver(cycle).sizes

    def mean_error(self, cycle: Cycle, lags: Floats) -> Floats:
        """The steady mean over ticks, for each row of `lags` (rows by samples). It is infinite if nothing settles."""
        steady = self.solve(cycle)
        if steady is None or not len(cycle.ticks):
            return np.full(len(lags), math.inf if steady is None else self.error(steady.P))
        rows = list(zip(lags, np.ceil(lags.max(axis=1)).tolist(), strict=True))

        def means(prior: Floats, *, factored: bool) -> Floats:
            sums = [self.summed(prior, cycle, row, at, at + cycle.length, factored=factored) for row, at in rows]
            return np.array(sums) / cycle.length

        if not steady.factored and (found := means(steady.P, factored=False)).min() >= 1e-5 * self.error(steady.P):
            return found
        cycle = cycle.independent()
        found = means(self.root(steady.P, cycle), factored=True)
        return np.where(found < self._rounding(steady.P, cycle), 0, found)

    def root(self, steady: Floats, cycle: Cycle) -> Floats:
        """A square root of the steady covariance, filtered on until it forgets the rounding of the plain form."""
        root, cycle = square_factor(steady), cycle.independent()
        for _ in range(1 + (4 * len(root) + 60) // max(len(cycle.ticks), 1)):
            self._table.filter(root, cycle, factored=True)
        return root

    def summed(
        self, prior: Floats, cycle: Cycle, lags: Floats, start: float, stop: float, *, factored: bool = False
    ) -> float:
        """The error summed over the ticks from `start` up to `stop`, from the covariance `prior` at tick 0.

        If `factored`, `prior` is a square root of it.
        """
        if not len(cycle.ticks):  # The loop needs a sample, so it gets one that is never delivered.
            first, lags = np.zeros(1, dtype=np.int64), np.zeros(1)
            cycle = cycle.retimed(math.ceil(stop), first, first, np.zeros(1))
        total = self._table.sum(prior, cycle.independent() if factored else cycle, lags, start, stop, factored=factored)
        return max(total, 0.0) if math.isfinite(total) else math.inf

    def after(self, prior: Floats, cycle: Cycle, *, factored: bool = False) -> Floats:
        """The covariance one cycle after `prior`, with every sample fused. If `factored`, both are square roots."""
        P = prior.copy()
        self._table.filter(P, cycle.independent() if factored else cycle, factored=factored)
        return P

    def summed_from_start(self, P0: Floats, cycle: Cycle, lags: Floats, start: int, stop: int, steady: Steady) -> float:
        """Like `summed`, from a covariance that may be far wider than the `steady` one.

        It then takes the factored form, which is slow for many states, until the samples must have narrowed it.
        """
        narrow = np.maximum(np.abs(np.diag(steady.P)), self.sizes(cycle) ** 2)
        if not steady.factored and (np.diag(P0) <= 1e9 * narrow).all() and self.error(steady.P):
            return self.summed(P0.copy(), cycle, lags, start, stop)
        root, count = square_factor(P0), len(cycle.ticks)
        samples = np.arange(max(4 * len(P0), 4_000_000 // (len(P0) ** 3 + 200)) + 1)
        ticks = cycle.ticks[samples % count] + (samples // count).clip(max=stop // cycle.length + 1) * cycle.length
        at = int(ticks[-1])
        split = min(max(start, at + math.ceil(lags.max())), stop)
        total = self.summed(root, cycle, lags, start, split, factored=True) if start < split else 0.0
        if split < stop:
            early = samples[ticks < at] % count
            opening = cycle.retimed(at, ticks[ticks < at], cycle.sensors[early], cycle.delivery[early])
            root = self.after(root, opening, factored=True)
            order = np.argsort(later := (cycle.ticks - at) % cycle.length, kind="stable")
            rest = cycle.retimed(cycle.length, later[order], cycle.sensors[order], cycle.delivery[order])
            prior = root if steady.factored else root @ root.T
            total += self.summed(prior, rest, lags[order], split - at, stop - at, factored=steady.factored)
        return total

    def error(self, P: Floats) -> float:
        return float(np.vdot(self._W, P))

    def _rounding(self, P: Floats, cycle: Cycle) -> float:
        """The error below which exact samples have left none. Where some are only nearly exact, theirs is real."""
        if not cycle.has_exact_row():
            return 0.0
        sizes = np.maximum(np.sqrt(np.abs(np.diag(P))), self.sizes(cycle))
        noises, outputs, errors = cycle.variances, (np.abs(cycle.C) @ sizes) ** 2, np.diag(self._W) * sizes**2
        real = noises * outputs > 0
        return 1e-4 * float((noises[real] / outputs[real]).min(initial=1e-6) * errors[errors > 0].min(initial=np.inf))

    def _solver(self, cycle: Cycle) -> SteadyState:
        gap = max(cycle.length // max(len(cycle.ticks), 1), 1)
        if (entry := self._table.entry(gap)) not in self._solvers:
            self._solvers[entry] = SteadyState(self._table, cycle, gap)
        return self._solvers[entry]
