"""How long, and how often, the network is run for one forecast."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from cosim.planning.forecast import FINAL, FINE, ROUGH
from cosim.planning.periods import common_multiple
from cosim.planning.sensors import is_on
from cosim.planning.timetable import repeat_of
from cosim.queueing.measurement import Window
from cosim.routing.layout import Layout
from cosim.routing.links import Link
from cosim.scenario.setup import Sensor
from cosim.scenario.values.fields import SECOND

_CYCLES = 4  # of the slowest sensor, in the shortest window


class Effort(NamedTuple):
    runs: float  # the time measured, in runs of the scenario
    samples: int  # but long enough for so many
    hops: int  # and no longer than so many take
    parts: int  # the most runs that it is split into


_EFFORTS = {ROUGH: Effort(0.1, 300, 3000, 3), FINE: Effort(1, 1500, 20_000, 10), FINAL: Effort(4, 6000, 80_000, 32)}


def windows(layout: Layout, senders: Sequence[Sensor], effort: int, *, whole: bool) -> tuple[Window, int]:
    """A window, and the number of runs over it. With `whole` it is the scenario's own.

    No window is longer than that, since a queue that slowly fills would then look worse than any run finds it.
    """
    setup, wanted = layout.setup, _EFFORTS[effort]
    repeats = [repeat_of(each) for each in senders if is_on(each)] or [setup.step]
    slowest, run = max(repeats), setup.duration - setup.warmup
    samples = sum(flow.rate for flow in layout.flows[: len(setup.sensors)]) / SECOND or 1 / run
    hops = sum(flow.rate * max(1, len(layout.route(flow))) for flow in layout.flows) / SECOND or samples
    total = min(max(wanted.runs * run, wanted.samples / samples), wanted.hops / hops)
    parts = wanted.parts if any(each.random_phase or each.clock for each in senders) else 1
    length = run if whole else min(run, max(total / parts, _CYCLES * slowest))

    cycle = common if (common := common_multiple(repeats)) <= length else slowest
    span = round(max(1, length // cycle) * cycle / setup.grid) * setup.grid
    flows = (flow for flow in layout.flows if flow.is_used)
    latency = max((sum(_slow(layout, flow.bits, link) for link in layout.route(flow)) for flow in flows), default=0)
    lead = 2 * latency + max(each.processing_delay for each in senders)
    start: float = setup.warmup
    if not whole:  # The network has filled, and every sensor has begun.
        start = max(
            min(setup.warmup, span / 4) if length < run else start, slowest + lead, *(each.phase for each in senders)
        )
    start = math.ceil(start / setup.grid) * setup.grid
    end = start + span + math.ceil(max(min(slowest, span) + lead, span / 20))
    return Window(start, start + span, end), min(max(1, round(total / span)), wanted.parts)


def _slow(layout: Layout, bits: int, link: Link) -> float:
    """About the longest that a packet takes over a link while the network keeps up."""
    return min(link.mean_delay + layout.channel(link.medium).turn(layout, link, bits), layout.setup.duration)
