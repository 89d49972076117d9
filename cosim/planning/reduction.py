"""The part of a plant that bears on the weighted error. The rest need not settle for a plan to exist."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from cosim.numerics.arrays import Floats, Ints, symmetric
from cosim.numerics.balance import Mask, closure
from cosim.numerics.modes import Mode, growth_rates, observed_part, undetectable_modes
from cosim.numerics.riccati.solver import Riccati
from cosim.scenario.dynamics import Dynamics
from cosim.scenario.parts import uncoupled
from cosim.scenario.setup import Sensor, Setup
from cosim.scenario.values.fields import SECOND


class Reduction:
    """The filter's model, less the modes that have no weight and tell these sensors nothing about any that has.

    Its states stand for those of the whole that are `kept`, and outputs read them by the same columns. `growth` is
    the logarithm of its fastest mode's growth in a nanosecond, and so is positive just if it is unstable.
    """

    def __init__(self, setup: Setup, sensors: Sequence[Sensor]) -> None:
        self.model, self._step = setup.model, setup.step
        self._base = 10 if setup.continuous_time and len(setup.model.A) <= 100 else 2  # Tidy times have few digits.
        self.kept: Ints = np.arange(len(setup.model.A))
        self._scored = scored = setup.plant.scored(setup)
        self._rows = np.eye(len(self.kept)) if scored.rows is None else scored.rows
        self.is_all_weighted = scored.rows is None and bool(scored.weights.all())
        self._riccatis: dict[int, Riccati] = {}
        self._reduce(sensors)

    def for_fewer(self, sensors: Sequence[Sensor]) -> Self:
        """The reduction for some of its sensors, which keeps some of its states."""
        smaller = copy(self)
        smaller._reduce(sensors)
        return smaller

    def riccati(self, tick: int) -> Riccati:
        if tick not in self._riccatis:
            self._riccatis[tick] = self._riccati(self.model, tick)
        return self._riccatis[tick]

    def faster(self, tick: int, factor: float) -> Riccati:
        """The solver for a continuous plant that moves faster by this factor."""
        return self._riccati(replace(self.model, A=self.model.A * factor), tick)

    def weighed(self, W: Floats, tick: int) -> Riccati:
        """The solver for other weights on the whole state."""
        return Riccati(partial(self.model.transition, tick), W[np.ix_(self.kept, self.kept)], self._base)

    def unseen(self) -> list[Mode]:
        """The modes that have a weight, and that neither decay nor show in any sensor."""
        return undetectable_modes(self.model.A, self._outputs(), discrete=self.model.discrete)

    def _riccati(self, model: Dynamics, tick: int) -> Riccati:
        rows = self._rows[:, self.kept]
        return Riccati(partial(model.transition, tick), rows.T @ (self._scored.weights[:, None] * rows), self._base)

    def _reduce(self, sensors: Sequence[Sensor]) -> None:
        self._sensors = list({(id(each.C), id(each.believed_R)): each for each in sensors}.values())
        discrete, weighed = self.model.discrete, self._rows[self._scored.weights > 0]
        if not self.is_all_weighted and weighed.any():
            self._keep(
                *observed_part(self.model.A, np.vstack([self._outputs(), weighed[:, self.kept]]), discrete=discrete)
            )
            tied = self._tied_to(weighed[:, self.kept].any(axis=0))
            self._keep(np.flatnonzero(tied), np.eye(len(tied))[tied])
        self.growth = float(growth_rates(self.model.A, discrete=discrete).max()) / (self._step if discrete else SECOND)

    def _outputs(self) -> Floats:
        return np.vstack([np.zeros((1, len(self.kept))), *(sensor.C[:, self.kept] for sensor in self._sensors)])

    def _tied_to(self, states: Mask) -> Mask:
        """The states whose errors can be correlated with those of these: by motion, by noise or by a sample."""
        # Rows of one sensor whose noises are independent are as good as separate samples.
        outputs = [
            sensor.C[rows][:, self.kept]
            for sensor in self._sensors
            for rows in np.unique(closure(sensor.believed_R != 0), axis=0)
        ]
        tied = np.zeros(len(states), dtype=bool)
        for own, _ in uncoupled([self.model], outputs):
            tied[own] = states[own].any()
        return tied

    def _keep(self, kept: Ints, T: Floats) -> None:
        """Go over to the states ``T x``."""
        if len(kept) < len(self.kept):
            self.model, self.kept, self._riccatis = _transformed(self.model, kept, T), self.kept[kept], {}


def _transformed(model: Dynamics, kept: Ints, T: Floats) -> Dynamics:
    """Only what the covariance depends on. An entry that cancels but for rounding becomes zero."""

    def product(left: Floats, right: Floats) -> Floats:
        return np.where(np.abs(left @ right) > 1e-12 * np.abs(left) @ np.abs(right), left @ right, 0)

    Q, P0 = (symmetric(product(T, product(P, T.T))) for P in (model.Q, model.P0))
    states = tuple(model.states[i] for i in kept)
    return replace(model, states=states, A=product(T, model.A[:, kept]), Q=Q, P0=P0)
