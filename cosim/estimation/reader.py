"""The covariances of all the plants as they are now, for a scheduler. Uncoupled parts are put together again."""

from collections.abc import Callable, Sequence

import numpy as np

from cosim.estimation.kalman_filter import KalmanFilter
from cosim.estimation.plant_estimator import PlantEstimator
from cosim.events.clock import Clock
from cosim.numerics.arrays import Floats, Ints


class Reader:
    """`states` are each filter's places in its plant, and `pass_on` gives the filters what has arrived by now."""

    def __init__(
        self, plants: Sequence[PlantEstimator], states: Sequence[Ints], clock: Clock, pass_on: Callable[[], None]
    ) -> None:
        self._plants, self._clock, self._pass_on = plants, clock, pass_on
        self._parts: dict[str, list[tuple[PlantEstimator, Ints]]] = {}
        for plant, own in zip(plants, states, strict=True):
            self._parts.setdefault(plant.setup.only.name, []).append((plant, own))
        ranks = {name: rank for rank, name in enumerate(self._parts)}
        owners = np.concatenate([np.full(len(plant.setup.model.A), ranks[plant.setup.only.name]) for plant in plants])
        self._order = np.lexsort((np.concatenate(states), owners))
        self._weights = np.concatenate([plant.setup.model.weights for plant in plants])[self._order]
        beliefs = [plant.filter.belief for plant in plants if isinstance(plant.filter, KalmanFilter)]
        self._are_built_in = len(beliefs) == len(plants)
        self._diagonals: list[Floats] = []  # Views, where they can be, since a learner reads them at every poll.
        if self._are_built_in and not any(belief.factored for belief in beliefs):
            self._diagonals = [belief.P.diagonal()[: len(own)] for belief, own in zip(beliefs, states, strict=True)]

    def catch_up(self) -> int:
        """Bring every filter up to now, and return the time up to which all have estimated."""
        self._pass_on()
        for plant in self._plants:
            self._advance(plant)
        return self._clock.now - (not self._are_built_in)

    def weighted_variances(self) -> Floats:
        """After `catch_up`."""
        diagonals = self._diagonals or [self._covariance(plant).diagonal() for plant in self._plants]
        return np.concatenate(diagonals)[self._order] * self._weights

    def covariance(self, name: str) -> Floats:
        self._pass_on()
        whole = np.zeros(2 * [sum(len(own) for _, own in self._parts[name])])
        for plant, own in self._parts[name]:
            self._advance(plant)
            whole[own[:, None], own] = self._covariance(plant)
        return whole

    def _advance(self, plant: PlantEstimator) -> None:
        """A user's filter cannot revise a tick, so it stops short of one that is not over."""
        if self._are_built_in or isinstance(plant.filter, KalmanFilter):
            plant.step_on(self._clock.now, reads=True)
        else:
            plant.catch_up(self._clock.now - 1)

    @staticmethod
    def _covariance(plant: PlantEstimator) -> Floats:
        return plant.filter.moments(0)[1] if isinstance(plant.filter, KalmanFilter) else plant.filter._covariance
