"""How the sensors' samples lie against each other, where that is random or drifts in the course of a run."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cosim.numerics.arrays import Floats
from cosim.numerics.streams import Streams
from cosim.planning.periods import Time, common_multiple
from cosim.planning.timetable import repeat_of
from cosim.scenario.setup import Sensor, Setup

STEADY = 0.002  # periods, by which samples may slip in a run and count as aligned


def drawn_phases(setup: Setup, sensors: Sequence[Sensor], count: int) -> Iterator[Sequence[Sensor]]:
    """Random phases on ticks, as replications would draw them."""
    setup = replace(setup, sensors=tuple(sensors))
    return (setup.with_phases(Streams(0, -1 - draw)).sensors for draw in range(count))


def lattice_phases(
    setup: Setup, sensors: Sequence[Sensor], slips: Floats, rhythms: Sequence[Time], count: int, batch: int
) -> Iterator[Sequence[Sensor]]:
    """The sensors at `count` moments of a run, or up to the next prime fewer, with their random phases anywhere.

    Each `batch` is a rank-1 lattice with a random shift (Cranley and Patterson, 1976). It spreads every phase evenly,
    and also the difference of any two, so that its mean is far surer than that of as many independent draws.
    `slips` are the periods by which each sensor drifts against the others in a run.
    """
    count = next(each for each in range(count, 1, -1) if all(each % factor for factor in range(2, each)))
    random = Streams(0, -1 - batch).generator("phases")
    names = sorted(sensor.name for sensor in sensors if sensor.random_phase)
    strides = np.concatenate([1 + random.permutation(count - 1) for _ in range(len(names) // (count - 1) + 1)])
    points = (np.outer(np.arange(count), strides[: len(names) + 1]) / count + random.random(len(names) + 1)) % 1

    slowest = slips[slips > STEADY].min(initial=math.inf)  # Where all drift fast, one beat stands for the run.
    span = (setup.duration - setup.warmup) / (slowest if 10 < slowest < math.inf else 1)
    frame, repeats = common_multiple(rhythms), [repeat_of(sensor) for sensor in sensors]
    for *shares, moment in points.tolist():
        time = int(setup.warmup + moment * span) if slowest < math.inf else 0
        time -= time % frame if 8 * frame < span else 0  # Slots and competing traffic keep their places.
        drawn = dict(zip(names, shares, strict=True))
        phases = (int(drawn[each.name] * each.period) if each.random_phase else each.phase for each in sensors)
        yield [
            replace(sensor, phase=round((phase - time) % repeat), random_phase=False)
            for sensor, phase, repeat in zip(sensors, phases, repeats, strict=True)
        ]
