"""The models that can be fitted, and each as the keys of a plant in the log's own units."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.fitting import autoregression
from cosim.fitting.filtering import Part
from cosim.fitting.kinematic import VELOCITY, fit_column
from cosim.fitting.stretches import Stretches
from cosim.numerics.arrays import Floats, symmetric


@dataclass(frozen=True, eq=False)
class Columns:
    """What turns a fit back into the log's units."""

    names: list[str]
    first: Floats
    mean: Floats
    variance: Floats
    change: Floats  # the root mean square change between values
    tick: float  # seconds

    @property
    def weights(self) -> Floats:
        """Those that make the error a mean share of the columns' variances. A lone column keeps its unit."""
        return 1 / self.variance / len(self.names) if len(self.names) > 1 else np.ones(1)

    @property
    def deltas(self) -> Floats:
        """Send-on-delta's thresholds before they are scaled, as the scenario has them."""
        return np.array(rounded(self.change, 2), dtype=float)


@dataclass(frozen=True)
class Model:
    summary: str
    fit: Callable[[Stretches, list[Part]], Iterable[Part]]  # from the data and each column's random walk
    keys: Callable[[list[Part], Columns], dict[str, Any]]


def rounded(values: Any, digits: int = 5) -> Any:
    """As nested lists, with the digits that are worth reading, and whole numbers without a point."""
    if np.ndim(values):
        return [rounded(value, digits) for value in values]
    number = float(f"{values:.{digits}g}")
    return int(number) if number.is_integer() and abs(number) < 1e15 else number


def _prior(columns: Columns) -> dict[str, Any]:
    return {"weights": rounded(columns.weights), "x0": rounded(columns.first, 12), "P0": rounded(columns.variance, 3)}


def _walk_keys(parts: list[Part], columns: Columns) -> dict[str, Any]:
    Q = np.array([part.Q.item() for part in parts]) * columns.change**2 / columns.tick
    return {"states": columns.names, **_prior(columns), "Q": rounded(Q)}


def _velocity_keys(parts: list[Part], columns: Columns) -> dict[str, Any]:
    names, n = columns.names, len(parts)
    suffix = " rate"
    while any(name + suffix in names for name in names):
        suffix += "'"
    Q = np.array([part.Q[1, 1] for part in parts]) * columns.change**2 / columns.tick**3
    rates = {"weights": [0] * n, "x0": [0] * n, "P0": rounded((columns.change / columns.tick) ** 2, 3)}
    return {
        "states": [*names, *(name + suffix for name in names)],
        **{key: values + rates[key] for key, values in _prior(columns).items()},
        "Q": [0] * n + rounded(Q),
        "A": rounded(np.eye(2 * n, k=n)),
    }


def _autoregression_keys(parts: list[Part], columns: Columns) -> dict[str, Any]:
    n, unit = len(columns.names), columns.change
    A, Q = np.zeros((n, n)), np.zeros((n, n))
    for part in parts:
        cells = np.ix_(part.columns, part.columns)
        A[cells], Q[cells] = part.F, part.Q
    # Poles near 1 and nearly dependent columns need more digits. The offset is taken from `A` as it is written.
    written = rounded(A * unit[:, None] / unit, 9)
    return {
        "discrete": True,
        "states": columns.names,
        **_prior(columns),
        "u": rounded(columns.mean - np.array(written) @ columns.mean, 12),
        "Q": rounded(symmetric(Q * np.outer(unit, unit)), 9),
        "A": written,
    }


def _fit_velocities(data: Stretches, walks: list[Part]) -> Iterator[Part]:
    return (fit_column(VELOCITY, data, column) for column in range(len(walks)))


def _fit_groups(data: Stretches, walks: list[Part]) -> Iterator[Part]:
    return (autoregression.fit_group(data, [walks[i] for i in group]) for group in autoregression.groups(data))


MODELS = {  # The simplest first.
    "random_walk": Model("each column walks at random, with the intensity Q", lambda _, walks: walks, _walk_keys),
    "constant_velocity": Model(
        "each column has a rate, which walks at random with the intensity Q", _fit_velocities, _velocity_keys
    ),
    "autoregression": Model(
        "over each step, x becomes A x + u + w, where w has the covariance Q", _fit_groups, _autoregression_keys
    ),
}
