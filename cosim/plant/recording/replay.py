"""Which recorded values each sensor's samples take, block by block."""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.files.logs.recordings import Recording
from cosim.files.text.decoding import some
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.sampling import last_sample, sample_time
from cosim.plant.base import Block
from cosim.plant.recording.log import Readings, on_ticks, spacing, ticks_of
from cosim.scenario.setup import Sensor, Setup
from cosim.scenario.values.fields import show_time

_DRAW_NOTHING = ("periodic", "pattern", "send_on_delta", "send_on_area")


class Track(NamedTuple):
    """The samples of one sensor that find a value."""

    ticks: Ints
    values: Floats  # ticks by outputs
    skipped: int  # samples that find none, up to the last row


def sampled(ticks: Ints, period: int, phase: int, usual: float) -> tuple[Ints, NDArray[np.bool_]]:
    """The first sample at or after each of a column's rows, and whether it takes that row.

    A sample takes the newest value, unless the next is overdue: it is as old as the `usual` spacing. All is in ticks.
    """
    return _takes(ticks, phase + np.maximum(-((phase - ticks) // period), 0) * period, usual)


def _sampled_by_clock(ticks: Ints, sensor: Sensor, step: int, usual: float) -> tuple[Ints, NDArray[np.bool_]]:
    numbers = np.maximum(last_sample(*sensor.timing, ticks * step - 1) + 1, 0)
    return _takes(ticks, sensor.tick_of(sample_time(*sensor.timing, numbers), step), usual)


def _takes(ticks: Ints, taken: Ints, usual: float) -> tuple[Ints, NDArray[np.bool_]]:
    return taken, (np.diff(taken, append=np.iinfo(np.int64).max) > 0) & (taken - ticks < usual)


def usual_spacing(log: Recording, column: int, step: int) -> float:
    """The upper quartile of the ticks between a column's values."""
    return (spacing(log, column, 0.75) or 1) / step


def track(log: Recording, columns: list[int], sensor: Sensor, setup: Setup) -> Track:
    period, phase = sensor.period // setup.step, sensor.phase // setup.step
    offers = []
    for column in columns:
        ticks, values, _ = on_ticks(log, column, setup.step)
        usual = usual_spacing(log, column, setup.step)
        taken, kept = (
            _sampled_by_clock(ticks, sensor, setup.step, usual)
            if sensor.clock
            else sampled(ticks, period, phase, usual)
        )
        kept &= taken < setup.ticks
        offers.append((taken[kept], values[kept]))
    complete = reduce(np.intersect1d, (taken for taken, _ in offers))
    outputs = np.column_stack([values[np.searchsorted(taken, complete)] for taken, values in offers])
    end = min(setup.ticks, ticks_of(log.times[-1:], setup.step)[0] + 1)
    return Track(complete, outputs, len(range(phase, end, period)) - int(np.sum(complete < end)))


def caveats(setup: Setup, tracks: list[Track], columns: list[Readings]) -> list[str]:
    """What the user should know about how the replayed `columns` meet the ticks and the sensors."""
    found, pairs = [], list(zip(setup.sensors, tracks, strict=True))
    if idle := [sensor.name for sensor, each in pairs if not len(each.ticks)]:
        found.append(
            f"No sample of {some(idle)} finds a current value in every one of its columns. "
            "Change `period` or `phase`, or give columns that are recorded at other times sensors of their own."
        )
    if hidden := sum(each.hidden for each in columns):
        found.append(
            f"{hidden:,} of {hidden + sum(len(each.ticks) for each in columns):,} recorded values share a tick of "
            f"{show_time(setup.step)} with a newer one, so are neither sent nor scored. A shorter `step` keeps them."
        )
    return found


def is_certain(setup: Setup) -> bool:
    """Whether every replication is sure to be the same: a replay in which nothing is drawn. If in doubt, it is not."""
    steady = all(not (each.random_phase or each.clock) and each.trigger.kind in _DRAW_NOTHING for each in setup.sensors)
    instant = all(
        channel.model_fields_set <= {"kind"} and channel.kind == "ideal" for channel in setup.channels.values()
    )
    plain = all(link.keys() <= {"channel"} for *_, link in setup.graph.edges(data=True))
    recorded = all(plant.kind.natural_duration() is not None for plant in setup.plants)
    return recorded and steady and instant and plain and "acknowledgements" not in setup.network.model_fields_set


class RecordedBlock(Block):
    def __init__(
        self, start: int, drive: Floats, tracks: list[Track], outputs: list[Readings], truth: list[Readings] | None
    ) -> None:
        """`outputs` has each output of each sensor in turn, and stands in for a `truth` of None."""
        self.start, self.stop, self.drive = start, start + len(drive), drive
        self._tracks, self._outputs = tracks, outputs
        self.truth = self._recorded if truth is None else self._spread(truth)

    def available(self, sensor: int, ticks: Ints) -> Ints:
        found = self._tracks[sensor].ticks
        return found[slice(*np.searchsorted(found, [self.start, self.stop]))].copy()

    def read(self, sensor: int, ticks: Ints) -> Floats:
        found = self._tracks[sensor]
        return found.values[np.searchsorted(found.ticks, ticks)]

    def true_outputs(self) -> tuple[Floats, Ints]:
        return self._recorded, np.arange(len(self._outputs))

    @cached_property
    def _recorded(self) -> Floats:
        return self._spread(self._outputs)

    def _spread(self, columns: list[Readings]) -> Floats:
        """Ticks by columns, with NaN where nothing was recorded."""
        table = np.full((self.stop - self.start, len(columns)), np.nan)
        for index, (ticks, values, _) in enumerate(columns):
            within = slice(*np.searchsorted(ticks, [self.start, self.stop]))
            table[ticks[within] - self.start, index] = values[within]
        return table
