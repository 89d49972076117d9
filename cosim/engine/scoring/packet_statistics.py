"""Running sums over the packets: their fates, their delays, and the age of what the estimator holds."""

from collections.abc import Mapping

import numpy as np

from cosim.engine.record import Columns
from cosim.engine.scoring import histogram
from cosim.engine.scoring.ages import Ages
from cosim.estimation.arrivals import Arrivals
from cosim.events.packet import DELIVERED, FATES, IN_FLIGHT, Packet, column, leads_of
from cosim.numerics.arrays import Floats
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND

_NEVER = 2**62  # the deadline of a sensor that has none


class PacketStatistics:
    def __init__(self, setup: Setup) -> None:
        count = len(setup.sensors)
        self.setup = setup
        self.under_way: list[Packet] = []  # from when a sensor commits to them, which may be before it hands them over
        self.log = self.under_way.extend
        self._fates = np.zeros((count, len(FATES)), dtype=np.int64)
        self._reach = np.zeros(count, dtype=np.int64)
        self._owners = np.zeros(count, dtype=np.int64)
        for place, (alone, sensors) in enumerate(setup.by_plant):
            self._owners[sensors] = place
            self._reach[sensors] = alone.estimator.reach(alone)
        self._too_late = np.zeros(count, dtype=np.int64)
        self._total_delay, self._longest = np.zeros(count), np.zeros(count, dtype=np.int64)
        self._delays = histogram.Delays()
        self._ages = Ages(setup)
        self._deadlines = np.array([_NEVER if each.deadline is None else each.deadline for each in setup.sensors])
        self._has_deadlines = self._deadlines.min() < _NEVER
        self._late, self._undecided = np.zeros((2, count))  # delivered past the deadline; at the end, still within it

    def add_delivered(self, arrivals: Arrivals) -> None:
        setup, count = self.setup, len(self.setup.sensors)
        source, sampled = arrivals.source, arrivals.sampled(setup.step)
        self._ages.add(source, sampled, arrivals.arrived)
        counted = sampled >= setup.warmup
        source, delay = source[counted], (arrivals.arrived - sampled)[counted]
        self._fates[:, DELIVERED] += np.bincount(source, minlength=count)
        self._too_late += np.bincount(source[delay > self._reach[source]], minlength=count)
        self._total_delay += np.bincount(source, delay, minlength=count)
        np.maximum.at(self._longest, source, delay)
        self._delays.add(delay)
        if self._has_deadlines:
            self._late += np.bincount(source[delay > self._deadlines[source]], minlength=count)

    def settle(self, *, final: bool) -> list[Packet]:
        """Let go of the packets whose fate is known. Count and return those that failed, and at the end the rest."""
        rest = [packet for packet in self.under_way if packet.fate != DELIVERED]
        self.under_way[:] = [packet for packet in rest if packet.fate == IN_FLIGHT]
        if final:
            failed = [packet for packet in rest if packet.handed < self.setup.duration]
        else:
            failed = [packet for packet in rest if packet.fate != IN_FLIGHT]
        setup, kinds = self.setup, len(FATES)
        cells = column([packet.source * kinds + packet.fate for packet in failed])
        ticks = column([packet.tick for packet in failed])
        sampled = ticks * setup.step - leads_of(failed, cells // kinds, ticks, setup)
        cells, sampled = cells[sampled >= setup.warmup], sampled[sampled >= setup.warmup]
        if final:
            waiting = (cells % kinds == IN_FLIGHT) & (sampled + self._deadlines[cells // kinds] >= setup.duration)
            self._undecided += np.bincount(cells[waiting] // kinds, minlength=len(self._undecided))
        self._fates += np.bincount(cells, minlength=self._fates.size).reshape(self._fates.shape)
        return failed

    def _pooled(self, values: Floats) -> Floats:
        """Rows by sensor, and under them their sums by plant, and last that of all."""
        sums = np.zeros((len(self.setup.plants), *values.shape[1:]))
        np.add.at(sums, self._owners, values)
        return np.concatenate([values, sums, sums.sum(axis=0, keepdims=True)])

    def close(self, commands: Mapping[str, Floats]) -> tuple[dict[str, float], Columns, Columns, Columns]:
        """The summary's packet columns, the sensors table, the plants' ages and deadlines, and the histograms.

        `commands` has, for each plant in a loop, how many missed their deadlines and of how many.
        """
        setup, sensors = self.setup, self.setup.sensors
        window = setup.duration - setup.warmup
        pooled, ages = self._ages.close(self._pooled)
        sent, delivered = self._fates.sum(axis=1), self._fates[:, DELIVERED]
        counts = {
            "packets_sent": sent,
            **{f"packets_{FATES[fate]}": self._fates[:, fate] for fate in (1, 2, 3, 0)},
            "packets_too_late": self._too_late,
        }
        with np.errstate(invalid="ignore"):
            decided = (sent - self._undecided) * (self._deadlines < _NEVER)
            missed = decided - (delivered - self._late) * (self._deadlines < _NEVER)
            deadlines = self._pooled(np.column_stack([missed, decided]))
            for row, plant in enumerate(setup.plants if commands else (), len(sensors)):
                deadlines[[row, -1]] += commands.get(plant.name, 0)
            pooled["deadline_miss_ratio"] = deadlines[:, 0] / deadlines[:, 1]
            table = {
                "sensor": [sensor.name for sensor in sensors],
                "node": [sensor.node for sensor in sensors],
                **counts,
                "delivery_ratio": delivered / sent,
                "offered_bitrate": sent * np.array([sensor.payload_bits * SECOND / window for sensor in sensors]),
                "mean_delay": self._total_delay / delivered / SECOND,
                "max_delay": np.where(delivered > 0, self._longest / SECOND, np.nan),
                **{name: each[: len(sensors)] for name, each in pooled.items()},
            }
            summary = {
                **{name: int(each.sum()) for name, each in counts.items()},
                **{name: float(each[-1]) for name, each in pooled.items()},
                "mean_delay": float(self._total_delay.sum() / delivered.sum() / SECOND),
                "p95_delay": float(self._delays.quantile(0.95)),
                "max_delay": float(self._delays.quantile(1)),
                "delivery_ratio": float(delivered.sum() / sent.sum()),
                "offered_bitrate": float(np.sum(table["offered_bitrate"])),
            }
        delays, plants = self._delays.table(), {name: each[len(sensors) : -1] for name, each in pooled.items()}
        return summary, table, plants, {name: [*delays[name], *ages[name]] for name in delays}
