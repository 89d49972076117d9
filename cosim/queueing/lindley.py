"""Lindley's recursion over a network of queues: a packet starts once it has come and the one before it has left."""

import heapq
import math
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import compiled, inner
from cosim.numerics.streams import philox


class Hops(NamedTuple):
    """An entry for each hop of each flow, with a flow's hops in a row. Times are nanoseconds."""

    queue: Ints  # -1 where packets never meet
    airtime: Ints
    exponential: Ints
    loss: Floats
    retries: Ints
    last: Ints  # whether the packet goes no further
    left: Ints  # the hops from its far end to the destination: negative on the acknowledgement's way back
    propagation: Ints  # hops by equally likely values


class Queues(NamedTuple):
    """An entry for each queue. Queue `q` owns the slots ``starts[first[q]:first[q + 1]]`` of its frame."""

    buffer: Ints
    frame: Ints  # 0 if it has no slots
    excess: Floats  # of the exact frame over that. Each slot's start is rounded on its own.
    room: Ints
    first: Ints
    starts: Floats


@inner
def _draws(hop: int, number: int, attempt: int) -> tuple[float, float]:
    """Two uniform draws that depend on nothing else, so that all candidates meet the same luck."""
    a, b = philox(np.uint64(attempt), np.uint64(number), np.uint64(hop))
    return (np.int64(a >> np.uint64(12)) + 0.5) * 2.0**-52, (np.int64(b >> np.uint64(12)) + 0.5) * 2.0**-52


@inner
def _start(queues: Queues, queue: int, ready: int, free: int, slot: int, airtime: int) -> tuple[int, int]:
    """When an attempt can start, and in which slot. The attempt before it ended at `free`, in `slot`."""
    frame = queues.frame[queue]
    if frame == 0 or (ready <= slot and free + airtime <= slot + queues.room[queue]):
        return max(ready, free), slot
    earliest, excess = max(ready, free, slot + 1), queues.excess[queue]
    number = int(earliest / (frame + excess)) if excess else earliest // frame
    while True:
        shift = number * excess + 0.5
        for index in range(queues.first[queue], queues.first[queue + 1]):
            if queues.starts[index] + shift >= earliest - number * frame:
                start = number * frame + math.floor(queues.starts[index] + shift)
                return start, start
        number += 1


@inner
def _cross(
    hops: Hops, queues: Queues, state: Ints, starts: Ints, hop: int, number: int, ready: int, real: bool
) -> tuple[int, bool, bool]:
    """When a packet reaches the far end of a hop, whether it was lost, and whether it was dropped.

    A packet that is gone travels on as a ghost, which delays no other. So each has the delay that it would have had.
    `state` holds each queue's free time, slot and count of packets, and where its latest `starts` are kept.
    """
    queue, tries, spread = hops.queue[hop], hops.retries[hop] + 1, hops.propagation.shape[1]
    failures, choice = 0, 0
    if hops.loss[hop] > 0 or spread > 1:
        luck, place = _draws(hop, number, 0)
        choice = int(place * spread)
        if hops.loss[hop] > 0:
            failures = int(math.log(luck) / math.log(min(hops.loss[hop], 1 - 1e-12)))
    if queue < 0:
        return ready + hops.airtime[hop] + hops.propagation[hop, choice], failures >= tries, False
    free, slot, first, end = state[queue, 0], state[queue, 1], 0, 0
    for attempt in range(min(failures + 1, tries)):
        airtime = hops.airtime[hop]
        if hops.exponential[hop]:
            airtime = int(-math.log(_draws(hop, number, attempt + 1)[0]) * airtime) + 1
        start, slot = _start(queues, queue, ready, free, slot, airtime)
        free = start + airtime
        if attempt == 0:
            first = start
        if attempt == failures % tries:  # For a ghost, this is distributed like the attempt that succeeds.
            end = free
    buffer = queues.buffer[queue]
    oldest = state[queue, 3] + state[queue, 2] % max(buffer, 1)
    dropped = first > ready and (buffer == 0 or starts[oldest] > ready)
    if real and not dropped:
        state[queue, 0], state[queue, 1], starts[oldest] = free, slot, first
        state[queue, 2] += 1
    return end + hops.propagation[hop, choice], failures >= tries, dropped


@compiled
def follow(hops: Hops, queues: Queues, state: Ints, starts: Ints, packets: Ints, arrivals: Ints, drops: Ints) -> None:
    """Fill in when each packet reaches its destination, and whether a full buffer refused it.

    `packets` has a row for each, in the order of hand-over: its time, first hop, number and whether it is sent.
    """
    relayed = [(0, 0, 0, 0)]
    relayed.pop()
    fresh = 0
    while fresh < len(packets) or len(relayed):
        if len(relayed) and (fresh == len(packets) or relayed[0][0] <= packets[fresh, 0]):
            ready, packet, hop, real = heapq.heappop(relayed)
        else:
            ready, packet, hop, real = packets[fresh, 0], fresh, packets[fresh, 1], packets[fresh, 3]
            fresh += 1
        end, lost, dropped = _cross(hops, queues, state, starts, hop, packets[packet, 2], ready, real == 1)
        if hops.left[hop] >= 0:
            drops[packet] |= dropped
            arrivals[packet] = end
        if not hops.last[hop]:
            heapq.heappush(relayed, (end, packet, hop + 1, 0 if lost or dropped else real))
