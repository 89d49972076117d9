"""Running sums over the packets: their fates, their delays, and the age of what the estimator holds."""

import math

import numpy as np

from cosim.engine import histogram
from cosim.engine.record import Columns
from cosim.estimation.arrivals import Arrivals
from cosim.events.packet import DELIVERED, FATES, IN_FLIGHT, Packet, column
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.compiled import kernel
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND


class PacketStatistics:
    def __init__(self, setup: Setup) -> None:
        count = len(setup.sensors)
        self.setup = setup
        self.under_way: list[Packet] = []  # from when a sensor commits to them, which may be before it hands them over
        self.log = self.under_way.extend
        self._fates = np.zeros((count, len(FATES)), dtype=np.int64)
        self._reach = np.zeros(count, dtype=np.int64)
        for alone, sensors in setup.by_plant:
            self._reach[sensors] = alone.estimator.reach(alone)
        self._too_late = np.zeros(count, dtype=np.int64)
        self._total_delay, self._longest = np.zeros(count), np.zeros(count, dtype=np.int64)
        self._delays = histogram.Delays()
        self._ages = np.zeros((count, 2), dtype=np.int64)  # the newest sample's time, and how far the age is summed
        self._ages[:, 1] = setup.warmup
        self._total_age, self._ramps = np.zeros(count), histogram.new_ramps()

    def add_delivered(self, arrivals: Arrivals) -> None:
        setup, count = self.setup, len(self.setup.sensors)
        source, sampled = arrivals.source, arrivals.sampled(setup.step)
        self._age(source, sampled, arrivals.arrived)
        counted = sampled >= setup.warmup
        source, delay = source[counted], (arrivals.arrived - sampled)[counted]
        self._fates[:, DELIVERED] += np.bincount(source, minlength=count)
        self._too_late += np.bincount(source[delay > self._reach[source]], minlength=count)
        self._total_delay += np.bincount(source, delay, minlength=count)
        np.maximum.at(self._longest, source, delay)
        self._delays.add(delay)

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
        cells = cells[ticks * setup.step - setup.leads(cells // kinds, ticks) >= setup.warmup]
        self._fates += np.bincount(cells, minlength=self._fates.size).reshape(self._fates.shape)
        return failed

    def _age(self, source: Ints, sampled: Ints, arrived: Ints) -> None:
        _sum_ages(source, sampled, arrived, self._ages, self._total_age, self._ramps)

    def close(self) -> tuple[dict[str, float], Columns, Columns]:
        """The summary's packet columns, the sensors table and the histograms."""
        setup, sensors = self.setup, self.setup.sensors
        window = setup.duration - setup.warmup
        on = np.array([sensor.trigger.share_sent(sensor) != 0 for sensor in sensors])
        end = np.full(on.sum(), setup.duration)
        self._age(np.flatnonzero(on), end, end)
        sent, delivered = self._fates.sum(axis=1), self._fates[:, DELIVERED]
        counts = {
            "packets_sent": sent,
            **{f"packets_{FATES[fate]}": self._fates[:, fate] for fate in (1, 2, 3, 0)},
            "packets_too_late": self._too_late,
        }
        with np.errstate(invalid="ignore"):
            table = {
                "sensor": [sensor.name for sensor in sensors],
                "node": [sensor.node for sensor in sensors],
                **counts,
                "delivery_ratio": delivered / sent,
                "offered_bitrate": sent * np.array([sensor.payload_bits * SECOND / window for sensor in sensors]),
                "mean_delay": self._total_delay / delivered / SECOND,
                "max_delay": np.where(delivered > 0, self._longest / SECOND, np.nan),
                "mean_age": np.where(on, self._total_age / window / SECOND, np.nan),
            }
            summary = {
                **{name: int(each.sum()) for name, each in counts.items()},
                "mean_age": float(self._total_age[on].mean() / window / SECOND) if on.any() else math.nan,
                "mean_delay": float(self._total_delay.sum() / delivered.sum() / SECOND),
                "p95_delay": float(self._delays.quantile(0.95)),
                "max_delay": float(self._delays.quantile(1)),
                "delivery_ratio": float(delivered.sum() / sent.sum()),
                "offered_bitrate": float(np.sum(table["offered_bitrate"])),
            }
        delays, ages = self._delays.table(), histogram.age_table(self._ramps)
        return summary, table, {name: [*delays[name], *ages[name]] for name in delays}


@kernel
def _sum_ages(source: Ints, sampled: Ints, arrived: Ints, ages: Ints, totals: Floats, ramps: Floats) -> None:
    for k in range(len(source)):
        i = source[k]
        newest, since = ages[i, 0], ages[i, 1]
        if arrived[k] > since:
            totals[i] += float(arrived[k] - since) * (float(since - newest) + float(arrived[k] - newest)) / 2
            histogram.add_ramp(ramps, since - newest, arrived[k] - newest)
            ages[i, 1] = arrived[k]
        ages[i, 0] = max(newest, sampled[k])
