"""Bands whose edges are stated sample by sample: by a trigger, or by an arbitration that the sample lost."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.estimation.history.buffer import NONE, Records
from cosim.estimation.silence.sensors import EventSensors
from cosim.numerics.arrays import Ints
from cosim.numerics.jit.compiled import deferred, inline
from cosim.sensors.trigger import NEVER, Statement

_EDGES = [("low", "f8"), ("high", "f8"), ("basis", "i8")]
_STATEMENT = np.dtype([("known", "i8"), ("sensor", "i8"), ("tick", "i8"), ("output", "i8"), *_EDGES])
_FILED = np.dtype([("tick", "i8"), *_EDGES])


class StatedBands(NamedTuple):
    queue: Records  # statements, in the order in which they become known
    ends: Ints  # the part of `queue` that is still to be admitted
    filed: Records  # a ring of ticks, by checks


def new_stated_bands(checks: int) -> StatedBands:
    return StatedBands(np.zeros(0, _STATEMENT), np.zeros(2, dtype=np.int64), _blank(1, checks))


def _blank(ticks: int, checks: int) -> Records:
    return np.full((ticks, checks), np.array((NONE, 0, 0, 0), _FILED))


def holding(stated: StatedBands, ticks: int) -> StatedBands:
    """The same, with room for the bands of so many ticks in a row."""
    if ticks <= len(stated.filed):
        return stated
    filed = _blank(ticks + ticks // 2, stated.filed.shape[1])
    rows, checks = np.nonzero(stated.filed["tick"] != NONE)
    kept = stated.filed[rows, checks]
    order = np.argsort(kept["tick"], kind="stable")  # Where a stale one meets a newer one, the newer must stay.
    filed[kept["tick"][order] % len(filed), checks[order]] = kept[order]
    return stated._replace(filed=filed)


def queued(stated: StatedBands, statements: Sequence[Statement]) -> StatedBands:
    """The same with these statements waiting too. It is a new one only if it had to grow."""
    first, stop = stated.ends.tolist()
    if stop + len(statements) > len(stated.queue):
        queue = np.zeros(2 * (stop - first + len(statements)) + 256, _STATEMENT)
        queue[: stop - first] = stated.queue[first:stop]
        stated, first, stop = stated._replace(queue=queue), 0, stop - first
    stated.queue[stop : stop + len(statements)] = statements
    stated.ends[:] = (first, stop + len(statements))
    return stated


@deferred
def admit_bands(stated: StatedBands, watch: EventSensors, due: Ints, now: int) -> int:
    """File the statements known by `now`, and return the first tick that they change. `due` learns of the next."""
    changed, ends = NEVER, stated.ends
    while ends[0] < ends[1]:
        statement = stated.queue[ends[0]]
        if statement.known > now:
            due[0] = min(due[0], statement.known)
            break
        ends[0] += 1
        if watch.places[statement.sensor] != NONE:
            sensor = watch.sensors[watch.places[statement.sensor]]
            band = stated.filed[statement.tick % len(stated.filed), sensor.first + statement.output]
            if statement.tick >= band.tick:
                band.tick, band.low = statement.tick, statement.low
                band.high, band.basis = statement.high, statement.basis
            if sensor.certain:
                sensor.vouched = max(sensor.vouched, statement.tick)
            if statement.tick <= sensor.vouched:
                changed = min(changed, statement.tick)
    if ends[0] == ends[1]:
        ends[0] = ends[1] = 0
    return changed


@inline
def band_at(filed: Records, check: int, tick: int, held: int) -> tuple[bool, float, float, int]:
    """Whether there is a band at `tick` that the estimator could know from its packet of the tick `held`.

    Then its edges and its basis. One that follows from a later packet would give that packet away, so the last band
    from before it stands in.
    """
    band = filed[tick % len(filed), check]
    while band.tick == tick and band.basis > held:
        tick = band.basis
        band = filed[tick % len(filed), check]
    return band.tick == tick, band.low, band.high, band.basis
