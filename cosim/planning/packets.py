"""The packets of a cycle, and how each fares."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats, Ints
from cosim.planning.timetable import Timetable
from cosim.queueing.transit import Transit


class Packets(NamedTuple):
    """In the `table`, a command counts as a sample of a sensor with the number of its flow's `source`."""

    table: Timetable
    transit: Transit

    def of_groups(self, groups: Sequence[Ints]) -> list["Packets"]:
        """Those of each group of sensors, numbered within the group. Every sensor is in one group at most."""
        sent, count = self.table.sensors, sum(map(len, groups))
        if len(groups) == 1 and np.array_equal(groups[0], np.arange(count)) and sent.max(initial=-1) < count:
            return [self]
        members = np.concatenate(groups)
        owner, number = np.full((2, max(members.max(initial=0), sent.max(initial=0)) + 1), len(groups))
        owner[members] = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        number[members] = np.concatenate([np.arange(len(group)) for group in groups])
        order = np.argsort(owner[sent], kind="stable")
        ends = np.searchsorted(owner[sent][order], np.arange(1, len(groups) + 1))
        return [self._only(own, number[sent[own]]) for own in np.split(order, ends)[:-1]]

    def mean_delays(self) -> Floats:
        """For each, from its sample to its arrival."""
        table, transit = self
        means = transit.delays.mean(axis=0) if transit.weights is None else transit.weights @ transit.delays
        return (means + transit.bias)[transit.columns] + table.processing

    def _only(self, own: Ints, sensors: Ints) -> "Packets":
        table, transit = self
        used, columns = np.unique(transit.columns[own], return_inverse=True)
        fates = None if transit.fates is None else transit.fates[:, own]
        return Packets(
            replace(
                table,
                ticks=table.ticks[own],
                sensors=sensors,
                chance=table.chance[own],
                processing=table.processing[own],
            ),
            replace(
                transit, delays=transit.delays[:, used], columns=columns, delivery=transit.delivery[own], fates=fates
            ),
        )
