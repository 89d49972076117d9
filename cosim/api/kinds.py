"""Registers the built-in kinds, and those of installed packages."""

import warnings
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points

from cosim.errors import CosimWarning

_BUILT_IN = (
    "cosim.scenario.topologies",
    "cosim.plant.linear",
    "cosim.plant.diffusion",
    "cosim.plant.recording.plant",
    "cosim.channels",
    "cosim.routing.delays",
    "cosim.routing.losses",
    "cosim.sensors.triggers",
    "cosim.estimation.kalman",
    "cosim.control.laws",
    "cosim.planning",
)


def load_built_in() -> None:
    for module in _BUILT_IN:
        import_module(module)


@cache
def load_kinds() -> None:
    load_built_in()
    for entry in entry_points(group="cosim.kinds"):
        try:
            entry.load()
        except Exception as error:  # One broken package must not stop scenarios that do not use it.
            warnings.warn(f"The extension {entry.value!r} did not load: {error!r}", CosimWarning, stacklevel=2)
