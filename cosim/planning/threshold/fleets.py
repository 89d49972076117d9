"""Copies of a plant whose triggers are alike, so that one calibration serves them all."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.numerics.arrays import Ints
from cosim.planning.threshold.calibration import Calibration, Paths, Thresholds
from cosim.scenario.setup import Sensor, Setup


@dataclass(frozen=True)
class Fleet:
    setup: Setup  # of the first copy alone
    tuned: list[int]  # its sensors whose thresholds are to be set
    places: Ints  # those of each copy in the whole: copies by sensors

    def calibrations(self) -> list[Calibration]:
        """On paths that are drawn anew, since those of many plants would not fit in memory together."""
        paths = Paths(self.setup, len(self.tuned))
        return [
            Calibration(paths, index, places) for index, places in zip(self.tuned, self.places.T.tolist(), strict=True)
        ]

    def solve(self, targets: Sequence[float]) -> list[tuple[Thresholds, float]]:
        """Each one's scale, for the `targets` of all the scenario's sensors."""
        calibrations = self.calibrations()
        scales = calibrations[0].paths.solve(calibrations, [targets[each.places[0]] for each in calibrations])
        return list(zip(calibrations, scales, strict=True))


def alike_plants(setup: Setup, tuned: Sequence[int], rates: Sequence[float | None]) -> list[Fleet]:
    """The plants that have any of the `tuned` sensors. `rates` are the targets, by sensor."""
    found: dict[Hashable, tuple[Setup, list[int], list[Ints]]] = {}
    wanted = set(tuned)
    for own, places in setup.by_plant:
        if indices := [index for index, place in enumerate(places.tolist()) if place in wanted]:
            sensors = tuple((likeness(own.sensors[index]), rates[places[index]]) for index in indices)
            found.setdefault((own.dynamics, own.model, sensors), (own, indices, []))[2].append(places[indices])
    return [Fleet(own, indices, np.array(places)) for own, indices, places in found.values()]


def likeness(sensor: Sensor) -> Hashable:
    arrays = sensor.C, sensor.R, sensor.believed_R, sensor.level
    return (
        sensor.period,
        sensor.clock,
        sensor.clips,
        sensor.columns,
        repr(sensor.trigger),
        *(each.tobytes() for each in arrays),
    )
