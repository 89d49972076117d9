"""One module for each kind of trigger."""

from cosim.sensors.triggers import (
    adaptive,
    area,
    delta,
    innovation,
    pattern,
    periodic,
    prediction,
    random,
    smart,
    stochastic,
    variance,
)

__all__ = [
    "adaptive",
    "area",
    "delta",
    "innovation",
    "pattern",
    "periodic",
    "prediction",
    "random",
    "smart",
    "stochastic",
    "variance",
]
