"""The periodic steady state of the Riccati equation: the one that a filter reaches from any regular covariance."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats, symmetric
from cosim.numerics.balance import natural_sizes
from cosim.numerics.modes import stirred_part
from cosim.numerics.riccati.cycle import Cycle
from cosim.numerics.riccati.doubling import settle
from cosim.numerics.riccati.powers import PowerTable

_SHARP = 1e6  # see `filter_cycle`
_STEEP = 1e4  # a growth between samples that lifts the rounding of an update into view


class Steady(NamedTuple):
    P: Floats  # before the samples at a cycle's start
    factored: bool  # whether the plain form loses its digits on this cycle


class SteadyState:
    """For cycles like this one, with samples about `gap` ticks apart, over which the states' `sizes` are taken.

    A mode that neither grows nor gathers noise ends up known exactly, if the samples show it. That may be as slow as
    ``1 / k``, which no iteration follows to its end, so the equation is solved for the other modes alone.
    """

    def __init__(self, table: PowerTable, cycle: Cycle, gap: int) -> None:
        powers, self._transition = table.reach(gap), table.transition
        F, Q = (np.nan_to_num(part[table.entry(gap)]).clip(-1e100, 1e100) for part in (powers.F, powers.Q))
        rows, noises = cycle.C.reshape(-1, len(F)), cycle.variances.ravel()
        self.sizes = sizes = natural_sizes(F, Q, rows, noises, np.diag(powers.G[0]))
        self._basis, quiet = stirred_part(F * sizes / sizes[:, None], Q / np.outer(sizes, sizes))
        self._must_show = bool((quiet == 0).any())
        self._hard = bool((quiet > 0).any())  # Nothing but rounding would start a rise in these.
        self._whole = self._part = _Iteration(table, sizes, gap)
        if 0 < (count := self._basis.shape[1]) < len(F):
            self._part = _Iteration(PowerTable(self._restricted, np.eye(count), table.base), np.ones(count), gap)

    def solve(self, cycle: Cycle) -> Steady | None:
        states, count = self._basis.shape
        if count == states:
            return self._whole.solve(cycle, hard=self._hard)
        if self._must_show and self._whole.bound(cycle) is None:
            return None
        if not count:
            return Steady(np.zeros((states, states)), cycle.independent().has_exact_row())
        cycle, basis = cycle.independent(), self._basis * self.sizes[:, None]
        C = cycle.C @ basis
        C[np.abs(C) < 1e-11 * np.abs(cycle.C) @ np.abs(basis)] = 0
        found = self._part.solve(cycle._replace(C=C), hard=self._hard)
        return found and Steady(symmetric(basis @ found.P @ basis.T), found.factored or cycle.has_exact_row())

    def _restricted(self, ticks: int) -> tuple[Floats, Floats]:
        (F, Q), onto = self._transition(ticks), self._basis.T / self.sizes
        return onto @ F @ (self._basis * self.sizes[:, None]), symmetric(onto @ Q @ onto.T)


class _Iteration:
    """Doubling from below in the plain form. Where that fails, Newton's method from above in the factored one.

    Newton's step holds the gains and solves their Lyapunov equation (Hewer, *IEEE Transactions on Automatic Control*
    16(4), 1971). It inverts no `R`, and falls to the solution from any covariance whose gains are stable.
    """

    def __init__(self, table: PowerTable, sizes: Floats, gap: int) -> None:
        self._table, self._sizes, self._gap = table, sizes, gap
        self._guess = table.reach(1).Q[0] + np.diag(1e-9 * sizes**2)
        self._units = np.zeros(len(sizes))
        self._steep = not np.abs(np.diag(table.reach(gap).F[table.entry(gap)])).max() <= _STEEP

    def solve(self, cycle: Cycle, *, hard: bool) -> Steady | None:
        if not (hard or self._steep):
            P, sharp = self._rise(cycle, factored=False)
            if not sharp and (P is not None or not cycle.independent().has_exact_row()):
                return None if P is None else Steady(P, False)
        above = self.bound(cycle)
        return None if above is None else Steady(self._fall(above, cycle.independent()), True)

    def bound(self, cycle: Cycle) -> Floats | None:
        """The solution with more noise on every state and output, which is well conditioned, and exists if any does."""
        cycle = cycle.independent()
        noises = (np.abs(cycle.C) @ self._sizes)[:, :, None] ** 2 * np.eye(cycle.R.shape[1])
        noisier = cycle._replace(R=cycle.R + noises)
        P, sharp = (None, True) if self._steep else self._noisier._rise(noisier, factored=False)
        return self._noisier._rise(noisier, factored=True)[0] if sharp else P

    @cached_property
    def _noisier(self) -> "_Iteration":
        own = self._table

        def transition(ticks: int) -> tuple[Floats, Floats]:
            F, Q = own.transition(ticks)
            return F, Q + np.diag(self._sizes**2 * (ticks / self._gap))

        return _Iteration(PowerTable(transition, np.eye(len(self._sizes)), own.base), self._sizes, self._gap)

    def _rise(self, cycle: Cycle, *, factored: bool) -> tuple[Floats | None, bool]:
        """The steady covariance, and whether the plain form was given up as too coarse.

        Each round doubles the cycle until it settles, and the next mends its rounding. With losses the map depends on
        where it starts, so it takes several rounds, which rise to the solution.
        """
        P, lossless, change = self._guess.copy(), cycle.delivery.min(initial=1) == 1, math.inf
        last = D = P
        for turn in range(400):
            last, sharp = D, False
            if factored:
                P, D = self._factored_cycle(P, cycle)
            else:
                sharp = self._table.filter(D := P.copy(), cycle, factored=False, sizes=self._sizes) > _SHARP
            before, (change, stiffness) = change, settle(P, D, self._sizes, self._units, self._table.work)
            if change == math.inf or (sharp and turn):
                return None, sharp
            if not sharp and (_has_settled(change, before) or (lossless and stiffness < 1e5)):
                return P, False
        if lossless:
            return P, False
        before, change = (np.abs(move.diagonal()) @ self._sizes**-2 for move in (last, D))
        return (P + D * change / (before - change) if change < before else None), False  # a geometric series' rest

    def _fall(self, P: Floats, cycle: Cycle) -> Floats:
        change, work = math.inf, self._table.work
        for _ in range(400):
            P, following = self._factored_cycle(P, cycle)
            work[7] = 0  # Without `G`, the doubling solves a Lyapunov equation.
            variances = np.diag(P).copy()
            before, change = change, settle(P, following.copy(), self._sizes, self._units, work)[0]
            if change == math.inf or (np.diag(P) > 2 * variances + 1e-12 * self._sizes**2).any():
                P = following  # Where the covariance is mere rounding, so are the gains, and they need not be stable.
                change = float((np.abs(np.diag(P) - variances) / (variances + 1e-11 * self._sizes**2)).max())
            if _has_settled(change, before):
                break
        return P

    def _factored_cycle(self, P: Floats, cycle: Cycle) -> tuple[Floats, Floats]:
        """`P`, raised above its rounding in the directions in which it is all but zero, and a cycle later."""
        scale = np.sqrt(np.maximum(np.abs(np.diag(P)), 1e-40 * self._sizes**2))
        variances, directions = np.linalg.eigh(P / np.outer(scale, scale))
        root = np.ascontiguousarray(scale[:, None] * directions * np.sqrt(np.maximum(variances, 1e-14 * len(P))))
        P = root @ root.T
        self._table.filter(root, cycle, factored=True)
        with np.errstate(over="ignore", invalid="ignore"):
            return P, root @ root.T


def _has_settled(change: float, before: float) -> bool:
    """Whether the moves have become tiny, or small and no longer smaller, which is rounding."""
    return change <= 1e-9 or before <= change <= 1e-6
