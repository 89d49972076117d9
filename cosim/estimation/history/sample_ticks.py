"""The ticks at which each sensor has a sample, for the compiled filter."""

from typing import NamedTuple

import numpy as np

from cosim.estimation.history.buffer import Record, Records
from cosim.numerics.arrays import Ints
from cosim.numerics.jit.compiled import inline, inner
from cosim.numerics.sampling import last_sample, last_within, sample_time
from cosim.scenario.setup import Setup
from cosim.sensors.trigger import NEVER

_TIMING = np.dtype(
    [
        ("every", "i8"),  # ticks, from the tick `start` on; 0 if they are uneven
        ("start", "i8"),
        ("period", "i8"),  # nanoseconds
        ("excess", "f8"),
        ("phase", "i8"),
        ("jitter", "i8"),
        ("key", "i8"),
        ("slack", "i8"),  # how long after its tick a sample may be taken
        ("first", "i8"),  # its part of `listed`, if a recording has gaps
        ("stop", "i8"),
    ]
)


class SampleTicks(NamedTuple):
    step: int
    sensors: Records
    listed: Ints


def build_sample_ticks(setup: Setup, needed: bool) -> SampleTicks:
    recorded = setup.plant.sample_ticks(setup) if needed else {}
    rows, listed, count = [], [np.zeros(0, dtype=np.int64)], 0
    for index, sensor in enumerate(setup.sensors if needed else ()):
        is_even = not (index in recorded or sensor.clock or sensor.period_excess or sensor.period % setup.step)
        if index in recorded:
            listed.append(np.concatenate([[-1], recorded[index], [NEVER // setup.step]]))
        first, count = count, count + len(listed[-1]) * (index in recorded)
        even = sensor.period // setup.step * is_even, -(-sensor.phase // setup.step)
        rows.append((*even, *sensor.timing, sensor.slack, first, count))
    return SampleTicks(setup.step, np.array(rows, dtype=_TIMING), np.concatenate(listed))


@inline
def has_sample(samples: SampleTicks, sensor: int, tick: int) -> bool:
    timing = samples.sensors[sensor]
    if not timing.every:
        return _around(timing, samples.listed, samples.step, tick)[0] == tick
    return tick >= timing.start and (timing.every == 1 or (tick - timing.start) % timing.every == 0)


@inline
def samples_around(samples: SampleTicks, sensor: int, tick: int) -> tuple[int, int]:
    """The last tick with a sample up to `tick`, which is negative if there is none, and the first after it."""
    timing = samples.sensors[sensor]
    if not timing.every:
        return _around(timing, samples.listed, samples.step, tick)
    last = tick if timing.every == 1 else tick - (tick - timing.start) % timing.every
    return last, last + timing.every


@inner
def _around(timing: Record, listed: Ints, step: int, tick: int) -> tuple[int, int]:
    if timing.stop > timing.first:
        place = timing.first + max(last_within(listed[timing.first : timing.stop - 1], tick), 0)
        return listed[place], listed[place + 1]
    return _either_side(timing, step, tick * step + timing.slack)


@inline
def last_tick_by(samples: SampleTicks, sensor: int, time: int) -> int:
    """A tick up to which all its samples had been taken by `time`, and after which none had."""
    timing = samples.sensors[sensor]
    return _either_side(timing, samples.step, time)[0] if timing.slack else time // samples.step


@inner
def _either_side(timing: Record, step: int, time: int) -> tuple[int, int]:
    """The ticks of the last sample up to `time`, or -1, and of the next."""
    period, excess, phase, jitter, key = timing.period, timing.excess, timing.phase, timing.jitter, timing.key
    number = max(last_sample(period, excess, phase, jitter, key, time), -1)
    last = -((timing.slack - sample_time(period, excess, phase, jitter, key, number)) // step) if number >= 0 else -1
    return last, -((timing.slack - sample_time(period, excess, phase, jitter, key, number + 1)) // step)
