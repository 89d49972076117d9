"""Saved states of the filter, from which a replay starts. They are a cache: any earlier one would do."""

from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import inline, inner

_MEMORY = 2**21  # numbers


class Checkpoints(NamedTuple):
    """A stack in rising order of ticks. Each is the filter's state before that tick's measurements."""

    size: Ints  # one number
    ticks: Ints
    slots: Ints  # where in `saved` each is; after the stack come the free ones
    saved: Floats


def new_checkpoints(state: Floats) -> Checkpoints:
    room = min(max(_MEMORY // len(state), 16), 512)
    saved = np.zeros((room, len(state)))
    saved[0] = state
    return Checkpoints(np.ones(1, dtype=np.int64), np.zeros(room, dtype=np.int64), np.arange(room), saved)


def forget_before(stack: Checkpoints, tick: int) -> int:
    """Keep what a replay from `tick` needs, and return the tick of the first checkpoint left."""
    gone = max(int(np.searchsorted(stack.ticks[: stack.size[0]], tick, side="right")) - 1, 0)
    for each in (stack.ticks, stack.slots):
        each[:] = np.concatenate([each[gone:], each[:gone]])
    stack.size[0] -= gone
    return int(stack.ticks[0])


@inline
def save(stack: Checkpoints, tick: int, state: Floats) -> None:
    if stack.size[0] == len(stack.ticks):
        _thin(stack, tick)
    top = stack.size[0]
    stack.ticks[top], slot = tick, stack.slots[top]
    stack.size[0] = top + 1
    for i in range(len(state)):
        stack.saved[slot, i] = state[i]


@inline
def restore(stack: Checkpoints, tick: int, state: Floats) -> int:
    """Go back to the last checkpoint at or before `tick`, dropping those after it, and return its tick."""
    top = stack.size[0] - 1
    while top and stack.ticks[top] > tick:
        top -= 1
    stack.size[0], slot = top + 1, stack.slots[top]
    for i in range(len(state)):
        state[i] = stack.saved[slot, i]
    return stack.ticks[top]


@inner
def _thin(stack: Checkpoints, now: int) -> None:
    """Free a third of the stack, leaving gaps in proportion to their age."""
    ticks, slots, ratio = stack.ticks, stack.slots, 8 / len(stack.ticks)
    while 3 * stack.size[0] > 2 * len(ticks):
        kept, count = 1, stack.size[0]
        for i in range(1, count):
            if i == count - 1 or ticks[i + 1] - ticks[kept - 1] > ratio * (now - ticks[i + 1]):
                ticks[kept] = ticks[i]
                slots[kept], slots[i] = slots[i], slots[kept]
                kept += 1
        stack.size[0] = kept
        ratio *= 2
