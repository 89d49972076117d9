"""A sensor whose clock is off may sample twice within a tick. Both packets then hold that tick's one reading."""

import numpy as np

from cosim.estimation.arrivals import Arrivals
from cosim.scenario.setup import Setup


class Repeats:
    """Keeps the filter from fusing a reading twice."""

    def __init__(self, setup: Setup) -> None:
        self.sensors = {place for place, sensor in enumerate(setup.sensors) if sensor.may_repeat(setup.step)}
        self._seen: set[tuple[int, int]] = set()

    def is_new(self, sensor: int, tick: int) -> bool:
        if sensor not in self.sensors:
            return True
        count = len(self._seen)
        self._seen.add((sensor, tick))
        return len(self._seen) > count

    def without(self, arrivals: Arrivals) -> Arrivals:
        if not self.sensors:
            return arrivals
        return arrivals.where(np.fromiter(map(self.is_new, arrivals.source.tolist(), arrivals.tick.tolist()), bool))

    def forget_before(self, tick: int) -> None:
        self._seen = {each for each in self._seen if each[1] >= tick}
