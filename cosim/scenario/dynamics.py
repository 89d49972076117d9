"""A linear plant's matrices and inputs, as the truth or as a filter's model."""

from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.discretize import discretize, discretize_apart, discretize_for_draws, repeat
from cosim.scenario.values import limits
from cosim.scenario.values.fields import SECOND


@dataclass(frozen=True, eq=False)
class Steps:
    """An input that takes each row of `values` from its time on, and is zero before the first."""

    times: tuple[int, ...]
    values: Floats

    def at(self, times: Ints) -> Floats:
        return np.pad(self.values, ((1, 0), (0, 0)))[np.searchsorted(self.times, times, side="right")]


@dataclass(frozen=True, eq=False)
class Dynamics:
    """``dx/dt = A x + B (u + disturbance) + w``, or one step of it if `discrete`."""

    states: tuple[str, ...]
    A: Floats
    B: Floats
    Q: Floats
    x0: Floats
    P0: Floats
    weights: Floats
    discrete: bool = False
    u: Steps | None = None
    disturbance: Steps | None = None
    state_cost: Floats | None = None
    input_cost: Floats | None = None
    setpoint: Steps | None = None
    _one_tick: dict[int, tuple[Floats, Floats]] = field(default_factory=dict, init=False, repr=False)

    @property
    def costs(self) -> tuple[Floats, Floats]:
        """`state_cost` and `input_cost`, with their defaults."""
        of_state = np.diag(self.weights) if self.state_cost is None else self.state_cost
        return of_state, np.zeros((self.B.shape[1],) * 2) if self.input_cost is None else self.input_cost

    def transition(self, step: int, ticks: int = 1) -> tuple[Floats, Floats]:
        """The transition matrix and the noise covariance over `ticks` ticks of `step` nanoseconds."""
        if self.discrete:
            return repeat(self.A, self.Q, ticks)
        if ticks != 1:
            return discretize(self.A, self.Q, step * ticks / SECOND)
        if step not in self._one_tick:
            sample = discretize_apart if len(self.A) > limits.STATES else discretize_for_draws
            self._one_tick[step] = sample(self.A, self.Q, step / SECOND)
        F, Q = self._one_tick[step]
        return F.copy(), Q.copy()

    def restricted(self, states: Ints, step: int) -> "Dynamics":
        """Those of some states that nothing couples to the rest."""
        cells = np.ix_(states, states)
        matrices = {"A": self.A[cells], "B": self.B[states], "Q": self.Q[cells], "P0": self.P0[cells]}
        vectors = {"x0": self.x0[states], "weights": self.weights[states]}
        for array in (changes := matrices | vectors).values():
            array.flags.writeable = False
        part = replace(self, states=tuple(self.states[i] for i in states), **cast(dict[str, Any], changes))
        if step in self._one_tick:
            part._one_tick[step] = self._one_tick[step][0][cells], self._one_tick[step][1][cells]
        return part

    def reach(self, step: int) -> Floats:
        """The variance that the noise gives each state in a tick, or in as many as it takes to get there."""
        with np.errstate(invalid="ignore"):
            variances = np.diag(self.transition(step)[1])
            later = np.diag(self.transition(step, min(len(self.A), 64))[1]) if self.discrete else variances
        return np.nan_to_num(np.where(variances > 0, variances, later), posinf=0).clip(min=0)

    def rates(self, steps: "Steps | None", times: Ints) -> Floats:
        """What an input adds to ``dx/dt`` at each of the `times`."""
        if steps is None:
            return np.zeros((len(times), len(self.A)))
        values = np.vstack([np.zeros(self.B.shape[1]), steps.values]) @ self.B.T
        return values[np.searchsorted(steps.times, times, side="right")]
