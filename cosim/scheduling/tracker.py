"""The covariances of many plants at every poll, in one compiled call, for a learner that takes millions of steps.

With periodic samples a covariance depends only on which of them have arrived. So replicas can follow it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.events.packet import Packet
from cosim.numerics.arrays import Ints
from cosim.numerics.jit.binding import bind
from cosim.numerics.jit.compiled import kernel
from cosim.scenario.values.fields import SECOND
from cosim.scheduling import replicas
from cosim.scheduling.appraiser import Appraiser
from cosim.scheduling.replicas import Bank, new_bids, predict_ahead

Singles = NDArray[np.float32]
LARGEST = 1e30  # variance that is shown


class _Tracked(NamedTuple):
    """The plants of one bank."""

    replicas: Ints
    entries: Ints  # of `out`, by plants and states
    summed: Ints  # one number: how many ticks
    sampled: Ints  # by sensor: the tick of its newest sample that has arrived, or 0
    step: int


class Tracker:
    """Keeps `out` as each sensor's age in seconds, and then the weighted variances, each plant's at its `entries`.

    Give it each sample as it arrives. `size` is that of a packet's body.
    """

    def __init__(self, appraiser: Appraiser, medium: str, entries: Sequence[Ints], out: Singles, size: int) -> None:
        self._step, self._sum, self._collected = appraiser.layout.setup.step, 0.0, -1
        homes = [appraiser.shared_replica(medium, plant) for plant in range(len(entries))]
        bids, sampled = new_bids(0, size, appraiser.most_rows), np.zeros(len(appraiser.owners), dtype=np.int64)
        self._body, self._sampled = bids.headers.reshape(-1).view("B").data, sampled.data
        self._sweeps, updates = [], []
        for number, each in enumerate(appraiser.banks):
            own = [plant for plant, home in enumerate(homes) if home[0] == number]
            arrays = (np.array(rows) for rows in ([homes[i][1] for i in own], [entries[i] for i in own], [0]))
            self._sweeps.append(bind(_sweep, each.bank, _Tracked._make((*arrays, sampled, self._step)), out))
            updates.append(bind(replicas.update, each.bank, bids))
        places = (homes[appraiser.owners[sensor]] for sensor in range(len(sampled)))
        self._kernels = [(self._sweeps[number], updates[number], place) for number, place in places]

    def arrive(self, packet: Packet) -> None:
        sweep, update, place = self._kernels[packet.source]
        if (before := (packet.ended - 1) // self._step) > self._collected:
            self._sum += sweep(before, 0)
        self._body[:], self._sampled[packet.source] = packet.body, packet.tick
        update(place, before + 1)

    def collect(self, now: int) -> float:
        """Bring `out` up to a time, and return the weighted covariance summed over the ticks since the last call."""
        total, self._sum, self._collected = self._sum, 0.0, now // self._step
        for sweep in self._sweeps:
            total += sweep(self._collected, now)
        return total


@kernel
def _sweep(bank: Bank, tracked: _Tracked, out: Singles, until: int, now: int) -> float:
    """Sum the ticks up to `until`, and show that one, even if it has been summed."""
    total, first = 0.0, tracked.summed[0]
    for sensor in range(len(tracked.sampled)):
        out[sensor] = (now - tracked.sampled[sensor] * tracked.step) / SECOND
    for plant in range(len(tracked.replicas)):
        replica = bank.replicas[tracked.replicas[plant]]
        for tick in range(min(first, until), until + 1):
            slot = predict_ahead(bank, replica, replica.newest, tick)
            for i in range(bank.x.shape[1]):
                variance = bank.weights[replica.model, i, i] * abs(bank.P[slot, i, i])
                out[tracked.entries[plant, i]] = variance if variance < LARGEST else LARGEST
                total += variance if tick >= first else 0.0
    tracked.summed[0] = max(first, until + 1)
    return total
