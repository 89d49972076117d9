"""The delays and the loss that a loop can bear, and stay stable in the mean square."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.planning.loops.delays import Distribution
from cosim.planning.loops.loop import Candidate, Loop
from cosim.planning.loops.solver import Detail, Traffic

_DETAIL = Detail(2, 200, 2, 40, 0)
FARTHEST = 32  # periods, up to which delays are tried
_SURELY_LOST = 1 - 1e-4


class Margins(NamedTuple):
    """Of the samples or of the commands, with all else as it is. Delays are nanoseconds, and NaN is none at all."""

    delay: float  # their mean now, from the sample to its arrival or from the controller's run to acting
    least_delay: float  # the range of constant delays around that, or else the first
    largest_delay: float  # infinite if it is beyond all that were tried
    loss: float
    largest_loss: float


def margins(loop: Loop, candidate: Candidate, *, of_commands: bool) -> Margins:
    """A controller that takes its `lead` from the delay is not told of another. Any other's filter is."""
    traffic, timing = candidate.traffic, candidate.traffic.timing
    own = (
        [each for _, delays in traffic.runs for each in delays]
        if of_commands
        else [each for *_, each in traffic.samples]
    )
    if not own:
        return Margins(*[math.nan] * 5)
    delay, loss = float(np.mean([each.mean for each in own])), 1 - float(np.mean([each.delivery for each in own]))

    def changed(change: Callable[[Distribution], Distribution]) -> Traffic:
        if of_commands:
            return traffic._replace(runs=[(time, list(map(change, delays))) for time, delays in traffic.runs])
        return traffic._replace(samples=[(time, sensor, change(each)) for time, sensor, each in traffic.samples])

    def is_stable(other: Traffic) -> bool:
        return loop.figures(candidate._replace(traffic=other), _DETAIL).cost < math.inf

    def bears_delay(time: float) -> bool:
        other = changed(lambda each: each.at(round(time)))
        if of_commands and loop.controller.kind.lead is not None:
            other = other._replace(timing=replace(timing, assumed=(round(time),) * len(timing.assumed)))
        return is_stable(other)

    def bears_loss(share: float) -> bool:
        return is_stable(changed(lambda each: each._replace(delivery=1 - share)))

    grid = timing.grid if of_commands else traffic.tick
    start = next(filter(bears_loss, (loss, 0.0)), None)
    largest = math.nan if start is None else _edge(bears_loss, start, [_SURELY_LOST], 1e-7)
    return Margins(delay, *_range(bears_delay, delay, timing.period, grid), loss, min(largest, 1.0))


def _range(bears: Callable[[float], bool], delay: float, period: int, grid: int) -> tuple[float, float]:
    """In eighths of a period at first, since stability can come and go within one. Delays are multiples of `grid`."""

    def ticks(times: Iterable[float]) -> list[int]:
        return list(dict.fromkeys(math.ceil(time / grid) for time in times))

    def is_borne(count: float) -> bool:
        return bears(math.floor(count) * grid)

    eighths = np.arange(1, 17) * period / 8
    if (start := next(filter(is_borne, ticks([delay, 0, *eighths])), None)) is None:
        return math.nan, math.nan
    now, finest = start * grid, max(1.0, 1e-6 * period / grid)
    above = ticks(now + np.append(eighths, np.geomspace(2.5, FARTHEST, 8) * period))
    least = _edge(is_borne, start, ticks(np.linspace(now, 0, 1 + min(math.ceil(8 * now / period), 12))[1:]), finest)
    largest = _edge(is_borne, start, above, finest)
    return 0.0 if least == math.inf else least * grid, largest * grid


def _edge(bears: Callable[[float], bool], inside: float, outwards: Iterable[float], finest: float) -> float:
    """The last value that is borne before the first of these that is not, by bisection. Whole numbers stay whole."""
    for outside in outwards:
        if not bears(outside):
            while abs(outside - inside) > finest:
                middle = (inside + outside) // 2 if finest >= 1 else (inside + outside) / 2
                inside, outside = (middle, outside) if bears(middle) else (inside, middle)
            return inside
        inside = outside
    return math.inf
