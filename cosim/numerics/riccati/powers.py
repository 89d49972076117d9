"""The table of spans of ticks from which the Riccati kernels make up any other, and the calls into them."""

import math
from collections.abc import Callable

import numpy as np

from cosim.numerics.arrays import Floats, square_factor
from cosim.numerics.riccati.cycle import Cycle
from cosim.numerics.riccati.factored import Factors
from cosim.numerics.riccati.kernels import Powers, filter_cycle, summed_error

Span = tuple[Floats, Floats, Floats, float]  # one entry of `Powers`


class PowerTable:
    """It grows as far as it is asked. `transition(ticks)` gives `F` and `Q`, and the error is ``trace(W P)``."""

    def __init__(self, transition: Callable[[int], tuple[Floats, Floats]], W: Floats, base: int) -> None:
        self.transition, self.base = transition, base
        self._spans: list[Span] = [(*transition(1), W, 0.0)]  # The last is the first of the next place.
        self._limit = 1  # the fewest ticks that it cannot make up
        self._roots, self._no_sizes = np.empty((0, *W.shape)), np.zeros(len(W))
        self.work = np.zeros((8, *W.shape))
        self._powers = self.reach(1)

    def reach(self, ticks: int) -> Powers:
        if ticks < self._limit:
            return self._powers
        with np.errstate(over="ignore", invalid="ignore"):
            while ticks >= self._limit:
                unit, self._limit = self._spans[-1], self._limit * self.base
                for _ in range(self.base - 1):
                    self._spans.append(_joined(self._spans[-1], unit))
                if self.base > 2 or self._limit.bit_length() % 4 == 1:  # Start afresh, or rounding would compound.
                    self._spans[-1] = *self.transition(self._limit), *self._spans[-1][2:]
        F, Q, G, c = (np.array(part, dtype=float) for part in zip(*self._spans[:-1], strict=True))
        self._powers = Powers(F, Q, G, c, self.base)
        return self._powers

    def entry(self, ticks: int) -> int:
        """That of the greatest power of the base which is at most `ticks`."""
        return ticks.bit_length() - 1 if self.base == 2 else 9 * (len(str(ticks)) - 1)

    def filter(self, H: Floats, cycle: Cycle, *, factored: bool, sizes: Floats | None = None) -> float:
        """Run `filter_cycle`, which leaves its maps in `work`."""
        powers, factors = self.reach(cycle.length), self._factors(cycle, cycle.length) if factored else None
        sizes = self._no_sizes if sizes is None else sizes
        return filter_cycle(H, sizes, powers, factors, cycle, self.work, _rows(cycle))

    def sum(self, prior: Floats, cycle: Cycle, lags: Floats, start: float, stop: float, *, factored: bool) -> float:
        """Run `summed_error`."""
        powers, factors = self.reach(math.ceil(stop)), self._factors(cycle, math.ceil(stop)) if factored else None
        return summed_error(prior, powers, factors, cycle, lags, float(start), float(stop), self.work, _rows(cycle))

    def _factors(self, cycle: Cycle, ticks: int) -> Factors:
        if len(more := self.reach(ticks).Q[len(self._roots) :]):
            self._roots = np.concatenate([self._roots, [square_factor(Q) if np.isfinite(Q).all() else Q for Q in more]])
        states = len(self._no_sizes)
        return Factors(self._roots, 1e-11 if cycle.has_exact_row() else 1e-14, np.zeros((states, 3 * states)))


def _rows(cycle: Cycle) -> Floats:
    _, outputs, states = cycle.C.shape
    return np.empty((outputs, 2 * states + outputs + 1))


def _joined(first: Span, then: Span) -> Span:
    (F, Q, G, c), (next_F, next_Q, next_G, next_c) = first, then
    return next_F @ F, next_F @ Q @ next_F.T + next_Q, G + F.T @ next_G @ F, c + next_c + float(np.vdot(next_G, Q))
