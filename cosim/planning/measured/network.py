"""A network that is known by measurement, and a measurement in the planners' terms."""

from collections.abc import Sequence

import numpy as np

from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats
from cosim.planning.network import Group, Network, Outcome
from cosim.planning.packets import Packets
from cosim.planning.timetable import Timetable, timetable
from cosim.queueing.laws import Measured, delay_law
from cosim.queueing.measurement import Measurement
from cosim.queueing.transit import Routes, Transit
from cosim.routing.layout import Layout
from cosim.routing.links import LossModel
from cosim.routing.losses import Memoryless
from cosim.scenario.setup import Sensor, Setup

_SHED = 8  # times its capacity that a channel may be offered, if it skips old samples for new ones
_QUANTILES = 64


def has_spells(layout: Layout) -> bool:
    """Whether links are better at some times than at others, by outages or by losses that come in bursts."""
    losses = (each.link.loss for carried in layout.carried.values() for each in carried)
    return layout.can_fail or any(isinstance(loss, LossModel) and not isinstance(loss, Memoryless) for loss in losses)


def lacks_law(layout: Layout) -> bool:
    return any(isinstance(delay_law(layout, medium), Measured) for medium in layout.carried)


class MeasuredNetwork(Network):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        if lacks_law(self.layout):  # A protocol can make packets wait for each other even if they take no airtime.
            self.takes_time = self.couples = True

    def carries(self, sensors: Sequence[Sensor]) -> bool:
        try:
            return self.load(self.with_sensors(sensors))[1]
        except ScenarioError:
            return False

    def load(self, layout: Layout) -> tuple[float, bool]:
        """That of the busiest channel, and whether the loads are worth measuring. It raises the channels' refusals."""
        layout.check()
        loads = Routes(layout).loads()
        laws = {layout.media[medium][0].channel: delay_law(layout, medium) for medium in layout.carried}
        sheds = {name for name, law in laws.items() if isinstance(law, Measured) and law.sheds}
        fits = all(load <= (_SHED if name in sheds else 1 + 1e-9) for name, load in loads.items())
        return max(loads.values(), default=0.0), fits

    def replayed(self, measurement: Measurement, groups: Sequence[Group]) -> Sequence[Packets]:
        """Each group's samples that arrived, each with its own delay, as one long cycle.

        The Riccati equation over that is the filter's own recursion, whatever ties the delays and losses together.
        """
        setup, (start, stop, _) = self.setup, measurement.window
        own = measurement.sources < len(setup.sensors)
        sources, times, ones = measurement.sources[own], measurement.times[own], np.ones(own.sum())
        length, ticks = -((start - stop) // setup.grid), (times - start) // setup.grid
        table = Timetable(setup.grid, length, ticks, sources, ones, 0 * ticks, setup.continuous_time)
        delays = (measurement.arrivals[own] - times).astype(float)
        transit = Transit(delays[None], np.arange(len(ticks)), ones, np.ones(1))
        return Packets(table, transit).of_groups([group.sensors for group in groups])

    def pooled(
        self, measurement: Measurement, senders: Sequence[Sensor], groups: Sequence[Group], most: int
    ) -> Outcome:
        """The packets of one cycle, each with the distribution of all of its source's."""
        sensors, least = senders[: len(self.setup.sensors)], self.least_delays(senders)
        processing = np.pad([each.processing_delay for each in sensors], (0, len(self.commands)))
        taken = measurement.arrivals - measurement.times - processing[measurement.sources]
        order = np.lexsort((taken, measurement.sources))
        ends = np.searchsorted(measurement.sources[order], np.arange(1, len(least)))
        delays = np.column_stack([*map(_quantiles, np.split(taken[order], ends), least)])
        varies = bool(np.ptp(delays, axis=0).any())
        delays, delivery = delays if varies else delays[:1], measurement.delivery

        table = timetable(self.setup, senders, most)
        own = table.sensors * (table.sensors < len(sensors))
        table = self.controllers.with_commands(
            table, list(self.controllers.of), delays.mean(axis=0)[own], delivery[own]
        )
        transit = Transit(delays, table.sensors, delivery[table.sensors], np.full(len(delays), 1 / len(delays)))
        return self._apart(Packets(table, transit), groups)._replace(queues=varies)


def _quantiles(delays: Floats, otherwise: float) -> Floats:
    """The means of equal shares of some ascending delays."""
    if not len(delays) or delays[0] == delays[-1]:
        return np.full(_QUANTILES, float(delays[0] if len(delays) else otherwise))
    sums = np.append(0, np.cumsum(delays - delays[0]))
    edges = np.interp(np.linspace(0, len(delays), _QUANTILES + 1), np.arange(len(sums)), sums)
    return np.rint(delays[0] + np.diff(edges) * _QUANTILES / len(delays))
