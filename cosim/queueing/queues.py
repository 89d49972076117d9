"""Closed forms for one server, first come, first served. `load` is below 1, and times are in service times."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats

# Shares of a distribution: eight tenths, and then a tail that halves. A mean is taken over a delay from each.
EDGES = np.concatenate([np.arange(8) / 10, 1 - 0.2 * 0.5 ** np.arange(16), [1.0]])
_FINE = np.concatenate([*(np.linspace(a, b, 32, endpoint=False) for a, b in itertools.pairwise(EDGES)), [1.0]])
WEIGHTS = np.diff(_FINE)
UNIFORM = _FINE[:-1] + WEIGHTS / 2  # quantiles that go with the weights
EXPONENTIAL: Floats = -np.log1p(-UNIFORM) / (WEIGHTS @ -np.log1p(-UNIFORM))


class Queue(NamedTuple):
    sojourn: Callable[[float], float]  # the mean, from arrival to departure
    age: Callable[[float], float]  # the mean time since the newest delivered packet arrived
    floor: float  # the part of every sojourn that does not vary


def periodic_sojourn(load: float) -> float:
    """D/M/1. The sojourn is exponential with mean ``1 / (1 - b)``, where ``b = exp((b - 1) / load)``."""
    from scipy.special import lambertw

    return 1 / (1 + load * float(lambertw(-math.exp(-1 / load) / load).real))


QUEUES = {
    "M/M/1": Queue(lambda load: 1 / (1 - load), lambda load: 1 + 1 / load + load**2 / (1 - load), 0),
    "M/D/1": Queue(
        lambda load: 1 + load / (2 * (1 - load)),
        lambda load: 0.5 + 0.5 / (1 - load) + (1 - load) * math.exp(load) / load,
        1,
    ),
    "D/M/1": Queue(periodic_sojourn, lambda load: periodic_sojourn(load) + 0.5 / load, 0),
}
