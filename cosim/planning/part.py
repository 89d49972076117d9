"""A plant, or an uncoupled part of one. Errors add up over the parts, so each is solved apart."""

import math
from collections.abc import Hashable, Sequence
from copy import copy
from typing import Self

import numpy as np

from cosim.control.controller import LinearController
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.riccati.solver import Cycle, stack
from cosim.planning.loops.loop import Loop, loop_likeness
from cosim.planning.network import Group
from cosim.planning.reduction import Reduction
from cosim.planning.sensors import is_on
from cosim.planning.timetable import Timetable
from cosim.routing.layout import Layout
from cosim.scenario.parts import parts_of
from cosim.scenario.setup import Sensor, Setup


class Part:
    """`setup` holds it alone, and `sensors` are the places of its own in the whole. Copies are of one `kind`.

    With `perfect`, each sample gives the whole state exactly.
    """

    def __init__(self, setup: Setup, sensors: Ints, kind: int, *, perfect: bool) -> None:
        self.setup, self.sensors, self.kind, self._perfect = setup, sensors, kind, perfect
        self.plant, self.states, self.tick = setup.only.name, len(setup.model.A), setup.grid
        self.reduction = Reduction(setup, [] if perfect else list(filter(is_on, setup.sensors)))
        self.riccati = self.reduction.riccati(self.tick)
        self.loop: Loop | None = None  # if its cost is forecast
        self._smaller: dict[bytes, Reduction] = {}  # for candidates that leave sensors out

    def copied(self, setup: Setup, sensors: Ints) -> Self:
        """One of its kind, which shares its solvers."""
        other = copy(self)
        other.setup, other.sensors, other.plant = setup, sensors, setup.only.name
        return other

    @property
    def group(self) -> Group:
        return Group(self.sensors, self.plant if self.loop else None)

    def own(self, sensors: Sequence[Sensor]) -> list[Sensor]:
        return [sensors[index] for index in self.sensors]

    def cycle(self, sensors: Sequence[Sensor], table: Timetable, delivery: Floats) -> Cycle:
        """From all of a candidate's sensors, and the timetable of its own."""
        kept, count = self.reduction.kept, len(self.sensors)
        if not count:
            outputs = stack([np.zeros((1, len(kept)))], [np.ones((1, 1))])
        elif self._perfect:
            outputs = stack([np.eye(len(kept))] * count, [np.zeros((len(kept), len(kept)))] * count)
        else:
            rows = [sensor.C if len(kept) == self.states else sensor.C[:, kept] for sensor in self.setup.sensors]
            outputs = stack(rows, [sensor.filter_R for sensor in self.own(sensors)])
        return Cycle(table.length, table.ticks, table.sensors, table.chance * delivery, *outputs)

    def mean(self, cycle: Cycle, lags: Floats, weights: Floats) -> float:
        """The steady error, over rows of lags that have these weights. It is infinite if it does not settle."""
        reduction, cycle = self._fitted(cycle)
        rows = reduction.riccati(self.tick).mean_error(cycle, lags) * weights
        # The tail's weights halve. If the error more than doubles along it, an unstable plant has no mean.
        if len(rows) > 12 and rows[-2] > rows[-3] > rows[-4] > rows[-5] and reduction.growth > 0:
            return math.inf
        return math.inf if self._is_rounding(reduction, cycle, rows.sum()) else rows.sum()

    def seconds(self, samples: int) -> float:
        """The effort of filtering so many samples, with their replays."""
        return samples * (1.5e-6 + 1e-8 * self.states**2 + 2e-10 * self.states**3)

    def _fitted(self, cycle: Cycle) -> tuple[Reduction, Cycle]:
        """The same for a cycle in which some sensors are never heard, so that what only they see need not settle."""
        if self.reduction.is_all_weighted or self._perfect or self.reduction.growth < 0 or not len(self.sensors):
            return self.reduction, cycle
        heard = np.bincount(cycle.sensors, cycle.delivery, len(cycle.outputs)) > 0
        if heard.all():
            return self.reduction, cycle
        if (key := heard.tobytes()) not in self._smaller:
            self._smaller[key] = self.reduction.for_fewer([self.setup.sensors[i] for i in np.flatnonzero(heard)])
        columns = np.searchsorted(self.reduction.kept, self._smaller[key].kept)
        return self._smaller[key], cycle._replace(C=np.ascontiguousarray(cycle.C[:, :, columns]))

    def _is_rounding(self, reduction: Reduction, cycle: Cycle, error: float) -> bool:
        """Whether a vast error settles only because rounding shows an unstable mode at its blind period."""
        if reduction.growth <= 0 or reduction.model.discrete or not math.isfinite(error):
            return False
        riccati = reduction.riccati(self.tick)
        if error < 1e15 * riccati.error(np.diag(riccati.sizes(cycle) ** 2)):
            return False
        own, other = riccati.steady(cycle), reduction.faster(self.tick, 1 + 1e-11).steady(cycle)
        return own is None or other is None or not 0.5 < riccati.error(other) / riccati.error(own) < 2


def planned_parts(setup: Setup, *, perfect: bool = False, loops: Layout | None = None) -> list[Part]:
    """Those that have any weight. A `perfect` sample gives all of a plant, which then stays whole.

    Given the layout for the `loops`, each linear one has its cost forecast.
    """

    def has_loop(own: Setup) -> bool:
        return (
            loops is not None
            and own.only.controller is not None
            and isinstance(own.only.controller.kind, LinearController)
        )

    pieces = [
        (piece, places[own])
        for plant, places in setup.by_plant
        for piece, own, *_ in ([(plant, np.arange(len(places)))] if perfect else parts_of(plant))
    ]
    parts: list[Part] = []
    kinds: dict[Hashable, Part] = {}
    weighted = [(own, sensors) for own, sensors in pieces if has_loop(own) or own.plant.scored(own).weights.any()]
    for own, sensors in weighted or pieces:
        if (key := (_likeness(own), loops and has_loop(own) and loop_likeness(own, loops))) in kinds:
            parts.append(kinds[key].copied(own, sensors))
        else:
            parts.append(kinds.setdefault(key, Part(own, sensors, len(kinds), perfect=perfect)))
            parts[-1].loop = Loop(own, loops) if loops and has_loop(own) else None
    return parts


def _likeness(setup: Setup) -> Hashable:
    """All that a part's solvers depend on."""
    model, scored = setup.model, setup.plant.scored(setup)
    matrices = [model.A, model.Q, model.P0, scored.weights, np.zeros(0) if scored.rows is None else scored.rows]
    sensors = tuple((each.C.tobytes(), each.believed_R.tobytes(), is_on(each)) for each in setup.sensors)
    return model.discrete, *(matrix.tobytes() for matrix in matrices), sensors
