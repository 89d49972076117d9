"""What an arbitration says of the samples that lost it: each was worth less than the winner, so it lay in a band."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import inner, kernel
from cosim.routing.flows import SAMPLE
from cosim.routing.layout import Layout
from cosim.scenario.setup import Sensor
from cosim.scheduling.replicas import Bids, Records
from cosim.scheduling.steps import invert

# A sample may lose many times, by less and less. The filter replays for each band that it is told, so it hears only of
# one that is this much narrower than the last, and of the narrowest once the sample has been replaced.
_NEWS = 1.5
_FAINT = 400.0  # A prior this many times as wide keeps the box finite, where the value ignores some direction.

STATEMENT = np.dtype([("sensor", "i8"), ("tick", "i8"), ("row", "i8"), ("low", "f8"), ("high", "f8")])
BAND = np.dtype([("low", "f8"), ("high", "f8"), ("told", "f8")])


class Losers(NamedTuple):
    """By sensor."""

    rows: Ints  # how many it has, or none if no estimator uses its bands
    ticks: Ints  # of the last sample that contended
    bands: Records  # that sample's, by rows, with the width that was last told
    statements: Records  # room for what one arbitration tells


def has_rivals(layout: Layout, medium: str, node: str | None = None) -> bool:
    """Whether two samples can ever wait together on a medium, or at one of its nodes."""
    samples = layout.derived(_samples_from, medium)
    could_meet = layout.routes_can_change and len(layout.setup.sensors) > 1
    return could_meet or (samples.total() if node is None else samples[node]) > 1


def _samples_from(layout: Layout, medium: str) -> Counter[str]:
    return Counter(link.source for flow, link, _ in layout.carried.get(medium, ()) if flow.role == SAMPLE)


def is_bounded(layout: Layout, sensor: Sensor) -> bool:
    route = layout.route(sensor) if sensor.trigger.sends_by_clock else []
    return len(route) == 1 and sensor.name in layout.derived(bounded_on, route[0].medium)


def bounded_on(layout: Layout, medium: str) -> dict[str, int]:
    """The sensors of which the estimator can tell that they lost an arbitration on a medium, and with which sample.

    Those are one hop from it, send by the clock alone, and cannot be down.
    """
    setup = layout.setup
    if not (layout.channel(medium).arbitrates and has_rivals(layout, medium)) or (
        setup.energy and setup.energy.battery
    ):
        return {}
    nodes, links = {each.node for each in setup.outages}, {frozenset(each.link or ()) for each in setup.outages}
    return {
        flow.name: flow.source
        for flow, link, _ in layout.carried.get(medium, ())
        if flow.role == SAMPLE
        and (link.source, link.target) == (ends := (flow.node, flow.destination))
        and setup.sensors[flow.source].trigger.sends_by_clock
        and nodes.isdisjoint(ends)
        and frozenset(ends) not in links
    }


def new_losers(rows: Ints) -> Losers:
    bands = np.full((len(rows), max(1, rows.max())), np.array((-np.inf, np.inf, np.inf), BAND))
    return Losers(rows, np.zeros(len(rows), dtype=np.int64), bands, np.zeros(2 * rows.sum(), STATEMENT))


@kernel
def bound(losers: Losers, bids: Bids, count: int, winner: int) -> int:
    """The other bids were worth at most the last of `bids.values`. Return how many statements that makes."""
    made, most, widths = 0, bids.values[-1], bids.work[1, 0]
    for bid in range(count):
        sensor, tick = bids.headers[bid, 0], bids.headers[bid, 2]
        rows = losers.rows[sensor]
        if tick != losers.ticks[sensor] or bid == winner:
            for row in range(rows):
                made = _tell(losers, sensor, row, 1.0 if tick != losers.ticks[sensor] else np.inf, made)
                band = losers.bands[sensor, row]
                band.low, band.high, band.told = -np.inf, np.inf, np.inf
            losers.ticks[sensor] = tick
        if rows and bid != winner and bids.values[bid] <= most < np.inf and most > 0:
            _box(bids, bid, rows, most, widths)
            for row in range(rows):
                band, centre = losers.bands[sensor, row], bids.centres[bid, row]
                low, high = max(band.low, centre - widths[row]), min(band.high, centre + widths[row])
                if low < high:
                    band.low, band.high = low, high
                made = _tell(losers, sensor, row, _NEWS, made)
    return made


@inner
def _tell(losers: Losers, sensor: int, row: int, narrower: float, made: int) -> int:
    band = losers.bands[sensor, row]
    if not narrower * (band.high - band.low) < band.told:
        return made
    statement, band.told = losers.statements[made], band.high - band.low
    statement.sensor, statement.tick, statement.row = sensor, losers.ticks[sensor], row
    statement.low, statement.high = band.low, band.high
    return made + 1


@inner
def _box(bids: Bids, bid: int, rows: int, most: float, widths: Floats) -> None:
    """Find the half widths of the box that has the second moments of the ellipsoid ``z' M z <= most``."""
    shape, M = bids.work[0], bids.M[bid]
    for a in range(rows):
        for b in range(rows):
            shape[a, b] = M[a, b] / most + (rows > 1) * bids.precisions[bid, a, b] / _FAINT
    invert(shape, rows, widths)
    dimensions = 0.0  # those that the value binds
    for a in range(rows):
        for b in range(rows):
            dimensions += shape[a, b] * M[a, b] / most
    for a in range(rows):
        is_bound = shape[a, a] > 0 and (rows == 1 or 4 * shape[a, a] * bids.precisions[bid, a, a] < _FAINT)
        widths[a] = math.sqrt(shape[a, a] * 3 / (max(dimensions, 1.0) + 2)) if is_bound else np.inf
