"""A tree of spans over the history, so that replaying a delay of d ticks takes log d steps.

Level 0 covers aligned stretches of `leaf` ticks, and each level above doubles them. A span is built when a replay
first passes over it, and thrown away when a late packet lands in it.
"""

from typing import NamedTuple

import numpy as np

from cosim.estimation.history.buffer import NONE, History
from cosim.estimation.model import Motion, Outputs
from cosim.numerics import spans
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import deferred, inline, inner
from cosim.numerics.kalman import Gaussian, copy, fuse, predict, product
from cosim.numerics.spans import Span

_MEMORY = 2**24  # numbers


class Tree(NamedTuple):
    leaf: int  # as a power of two
    first: Ints  # where each level's slots start; a level reuses them in a ring
    held: Ints  # which span each slot holds, counted from tick 0, or NONE
    A: Floats
    b: Floats
    C: Floats
    evidence: Floats


def new_tree(n: int, ticks: int) -> Tree:
    """A tree for a history of up to `ticks` ticks. A span costs about n ticks to apply, so leaves grow with n."""
    leaf = max(3, (n // 4).bit_length())
    while (ticks >> leaf) * 6 * n * n > _MEMORY:
        leaf += 1
    first = np.cumsum([0, *((ticks >> level) + 2 for level in range(leaf, ticks.bit_length()))])
    slots = int(first[-1])
    matrices = np.zeros((slots, n, n)), np.zeros((slots, n)), np.zeros((slots, n, n)), np.zeros((slots, n, n + 1))
    return Tree(leaf, first, np.full(slots, NONE), *matrices)


@inner
def _slot(first: Ints, level: int, index: int) -> int:
    return first[level] + index % (first[level + 1] - first[level])


@inline
def invalidate(tree: Tree, tick: int) -> None:
    for level in range(len(tree.first) - 1):
        index = tick >> (tree.leaf + level)
        slot = _slot(tree.first, level, index)
        if tree.held[slot] != index:
            return  # A span is built only on top of its halves.
        tree.held[slot] = NONE


@inline
def next_start(tree: Tree, tick: int) -> int:
    """The first tick after `tick` at which a span starts."""
    return ((tick >> tree.leaf) + 1) << tree.leaf


@inline
def longest_jump(tree: Tree, tick: int, target: int) -> int:
    """The level of the longest span that starts at `tick` and ends by `target`, or NONE."""
    level = NONE
    while level + 2 < len(tree.first):
        length = 1 << (tree.leaf + level + 1)
        if tick & (length - 1) or tick + length > target:
            break
        level += 1
    return level


@deferred
def jump(belief: Gaussian, tree: Tree, slot: int) -> None:
    n = len(belief.x)
    for row in range(n):
        if tree.evidence[slot, row, row] != 0.0:
            fuse(belief, tree.evidence[slot, row, :n], tree.evidence[slot, row, n], 1.0)
    predict(belief, tree.A[slot], tree.b[slot], tree.C[slot])


@deferred
def find(tree: Tree, level: int, tick: int, span: Span, history: History, motion: Motion, outputs: Outputs) -> int:
    """The slot of a span, after building whatever is missing beneath it. `span` is room to work."""
    wanted = tick >> (tree.leaf + level)
    while tree.held[_slot(tree.first, level, wanted)] != wanted:
        depth, index = _buildable(tree, level, wanted)
        spans.clear(span)
        if depth:
            _append(span, tree, _slot(tree.first, depth - 1, 2 * index))
            _append(span, tree, _slot(tree.first, depth - 1, 2 * index + 1))
        else:
            _append_ticks(span, index << tree.leaf, (index + 1) << tree.leaf, history, motion, outputs)
        slot = _slot(tree.first, depth, index)
        tree.held[slot] = index
        copy(span.A, tree.A[slot])
        copy(span.end.x, tree.b[slot])
        copy(span.end.P, tree.C[slot])
        copy(span.evidence, tree.evidence[slot])
    return _slot(tree.first, level, wanted)


@inner
def _buildable(tree: Tree, level: int, index: int) -> tuple[int, int]:
    """A missing span, at or beneath this missing one, whose halves are both there."""
    while level:
        if tree.held[_slot(tree.first, level - 1, 2 * index)] != 2 * index:
            level, index = level - 1, 2 * index
        elif tree.held[_slot(tree.first, level - 1, 2 * index + 1)] != 2 * index + 1:
            level, index = level - 1, 2 * index + 1
        else:
            break
    return level, index


@inner
def _append(span: Span, tree: Tree, slot: int) -> None:
    n = len(span.A)
    for row in range(n):
        if tree.evidence[slot, row, row] != 0.0:
            spans.measure(span, tree.evidence[slot, row, :n], tree.evidence[slot, row, n], 1.0)
    spans.extend(span, tree.A[slot], tree.b[slot], tree.C[slot])


@inner
def _append_ticks(span: Span, start: int, stop: int, history: History, motion: Motion, outputs: Outputs) -> None:
    for row in range(start - history.origin, stop - history.origin):
        index = history.heads[row]
        while index != NONE:
            sensor = history.packets[index].sensor
            for j in range(outputs.first[sensor], outputs.first[sensor + 1]):
                value = product(outputs.mixes[j], history.values[index])
                spans.measure(span, outputs.rows[j], value, outputs.variances[j])
            index = history.packets[index].beside
        spans.extend(span, motion.F, history.drive[row], motion.Q)
