"""Passing the band that a rule states for each sample on to the estimator."""

import math
from collections.abc import Iterable

import numpy as np

from cosim.errors import SimulationError
from cosim.numerics.arrays import Floats, Ints
from cosim.scenario.setup import Sensor
from cosim.scenario.values.fields import SECOND
from cosim.sensors.samples import Samples
from cosim.sensors.trigger import Rule, Statement

Edges = list[tuple[float, float]]  # low and high, for each output


class BandStater(Rule):
    """Asks a rule for its band before it shows it the sample, so that the band cannot give the sample away."""

    def __init__(self, rule: Rule, sensor: Sensor, index: int, statements: list[Statement]) -> None:
        self.rule, self.sensor, self.index, self.statements = rule, sensor, index, statements
        self.last = -1  # the tick of its last packet

    def select(self, samples: Samples) -> Ints:
        known, chosen = samples.block.start * samples.step, []
        for row, (tick, time) in enumerate(zip(samples.ticks.tolist(), (samples.times / SECOND).tolist(), strict=True)):
            edges = self.edges(time)
            self.state(known, tick, edges, self.last)
            if self.rule.decide(time, samples.values[row].copy()):
                chosen.append(row)
                self.last = tick
            else:
                self.require_inside(time, samples.values[row], edges)
        return np.array(chosen, dtype=np.int64)

    def state(self, known: int, tick: int, edges: Iterable[tuple[float, float]], basis: int) -> None:
        self.statements += [(known, self.index, tick, output, *edge, basis) for output, edge in enumerate(edges)]

    def edges(self, time: float) -> Edges:
        band, edges = self.rule.implied_band(time), np.empty((2, self.sensor.outputs))
        try:
            edges[0], edges[1] = (-math.inf, math.inf) if band is None else band
        except (TypeError, ValueError):
            edges[:] = math.nan
        pairs: Edges = list(zip(*edges.tolist(), strict=True))
        if not all(low <= high and low < math.inf and high > -math.inf for low, high in pairs):
            raise SimulationError(
                f"{self._owner} stated the band {band!r} at {time:g} s. Have `implied_band` return None or "
                "`(low, high)`, each a number or one for each output, with no `low` above its `high`."
            )
        return pairs

    def require_inside(self, time: float, value: Floats, edges: Edges) -> None:
        for each, (low, high) in zip(value.tolist(), edges, strict=True):
            if not low <= each <= high and not math.isclose(each, low if each < low else high, abs_tol=1e-15):
                raise SimulationError(
                    f"{self._owner} kept back {each:g} at {time:g} s, outside the band from {low:g} to {high:g} that "
                    "it stated. Send such a sample, or have `implied_band` return None for it."
                )

    @property
    def _owner(self) -> str:
        return f"The trigger {self.sensor.trigger.kind!r} of sensor {self.sensor.name!r}"
