"""Carrying a plant over any number of nanoseconds under a constant input, with the cost on the way.

With ``z = [x; g]`` and ``dx/dt = A x + g``, a span `s` maps `z` to ``x(s)`` and costs ``z' M(s) z``. Both are tabled
for each digit of `s`, so that a command acts from its very nanosecond at the price of a few products.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from cosim.control.plant.inputs import Commands, input_at
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.discretize import discretize
from cosim.numerics.jit.compiled import inner
from cosim.numerics.sampling import last_within
from cosim.scenario.dynamics import Dynamics, Steps
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND

_SPECIAL = 3  # entries: a tick, and its two halves


class Spans(NamedTuple):
    """A discrete plant has only the first entry, and `g` is what a tick adds."""

    step: int
    discrete: bool
    radix: int
    maps: Floats
    costs: Floats  # in seconds
    B: Floats


class Signals(NamedTuple):
    """What steps at stated times: the setpoint, and the plant's own input. The first row holds from the start."""

    times: Ints
    setpoints: Floats
    inputs: Floats
    pulls: Floats  # what the setpoint adds to the motion of ``x - setpoint``
    counted: Ints  # whether the figures cover that time


class Motion(NamedTuple):
    spans: Spans
    signals: Signals
    z: Floats  # room to work
    moved: Floats
    u: Floats
    mean: Floats  # after `roll`: the commanded input's mean


def true_motion(setup: Setup) -> Motion:
    plant = setup.dynamics
    return _motion(setup.derived(_true_spans), _signals(setup, plant, (plant.u, plant.disturbance)))


def believed_motion(setup: Setup) -> Motion:
    model, plant = setup.model, setup.dynamics
    is_right = model.A is plant.A and model.B is plant.B
    return _motion(setup.derived(_true_spans if is_right else _believed_spans), _signals(setup, model, (model.u,)))


def _motion(spans: Spans, signals: Signals) -> Motion:
    n, m = spans.B.shape
    return Motion(spans, signals, np.zeros(2 * n), np.zeros(n), np.zeros(m), np.zeros(m))


def _signals(setup: Setup, plant: Dynamics, inputs: tuple[Steps | None, ...]) -> Signals:
    (n, m), changing = plant.B.shape, [steps for steps in (plant.setpoint, *inputs) if steps]
    times = np.array(sorted({0, setup.warmup, setup.duration, *(time for steps in changing for time in steps.times)}))
    setpoints = plant.setpoint.at(times) if plant.setpoint else np.zeros((len(times), n))
    total = sum((steps.at(times) for steps in inputs if steps), np.zeros((len(times), m)))
    counted = ((setup.warmup <= times) & (times < setup.duration)).astype(np.int64)
    return Signals(times, setpoints, total, setpoints @ (plant.A - plant.discrete * np.eye(n)).T, counted)


def _true_spans(setup: Setup) -> Spans:
    return _spans(setup.dynamics, setup.step)


def _believed_spans(setup: Setup) -> Spans:
    return _spans(setup.model, setup.step)


def _spans(plant: Dynamics, step: int) -> Spans:
    n = len(plant.A)
    whole = np.block([[plant.A, np.eye(n)], [np.zeros((n, 2 * n))]])
    weights, radix = block_diag(plant.costs[0], np.zeros((n, n))), 100 if n <= 6 else 10 if n <= 40 else 2
    if plant.discrete:
        return Spans(step, True, radix, whole[None, :n].copy(), weights[None] * (step / SECOND), np.array(plant.B))

    def entry(span: int) -> tuple[Floats, Floats]:
        moved, cost = discretize(whole.T, weights, span / SECOND)
        return moved.T[None], cost[None]

    entries, unit = [entry(span) for span in (step, step // 2, step - step // 2)], 1
    while unit < step:
        (F, M), count = entry(unit), min(radix, step // unit + 1)
        maps, costs = np.eye(2 * n)[None], np.zeros_like(M)
        while len(maps) < count:  # `F` and `M` span as many units as there are digits so far.
            maps, costs = np.vstack([maps, maps @ F]), np.vstack([costs, M + F.mT @ costs @ F])
            F, M = F @ F, M + F.mT @ M @ F
        entries.append((maps[:count], costs[:count]))
        unit *= radix
    maps, costs = (np.vstack(each) for each in zip(*entries, strict=True))
    return Spans(step, False, radix, maps[:, :n].copy(), costs, np.array(plant.B))


@inner
def carry(spans: Spans, z: Floats, moved: Floats, span: int, counts: bool) -> float:
    """Move `z` on by a span, and if that `counts` return its cost."""
    cost, first, n = 0.0, _SPECIAL, len(moved)
    while span:
        if span >= spans.step:
            entry, span = 0, span - spans.step
        elif first == _SPECIAL and (span == spans.step >> 1 or span == (spans.step + 1) >> 1):
            entry, span = 1 + (span > spans.step >> 1), 0
        else:
            span, digit = divmod(span, spans.radix)
            entry, first = first + digit, first + spans.radix
            if not digit:
                continue
        for i in range(2 * n if counts else 0):
            total = spans.costs[entry, i, i] * z[i] / 2
            for j in range(i):
                total += spans.costs[entry, i, j] * z[j]
            cost += 2 * total * z[i]
        for i in range(n):
            total = 0.0
            for j in range(2 * n):
                total += spans.maps[entry, i, j] * z[j]
            moved[i] = total
        for i in range(n):
            z[i] = moved[i]
    return cost


@inner
def next_piece(motion: Motion, commands: Commands, time: int, stop: int) -> tuple[int, int]:
    """Set `u` and `g` for the input at `time`. Return up to when it holds, at most `stop`, and the row of `signals`."""
    spans, signals, n = motion.spans, motion.signals, len(motion.moved)
    row = last_within(signals.times, time)
    stop = input_at(
        commands, time, min(stop, signals.times[row + 1]) if row + 1 < len(signals.times) else stop, motion.u
    )
    for i in range(n):
        total = 0.0
        for j in range(len(motion.u)):
            total += spans.B[i, j] * (motion.u[j] + signals.inputs[row, j])
        motion.z[n + i] = total
    return -(-stop // spans.step) * spans.step if spans.discrete else stop, row


@inner
def roll(motion: Motion, commands: Commands, start: int, stop: int) -> None:
    """Carry the state at the start of `z` from one time to another."""
    time = start
    for j in range(len(motion.mean)):
        motion.mean[j] = 0.0
    while time < stop:
        end, _ = next_piece(motion, commands, time, stop)
        carry(motion.spans, motion.z, motion.moved, end - time, False)
        for j in range(len(motion.mean)):
            motion.mean[j] += motion.u[j] * ((end - time) / (stop - start))
        time = end


@inner
def drive_of(motion: Motion, commands: Commands, tick: int) -> None:
    """Leave at the start of `z` what the input adds to the state on the way from a tick to the next."""
    for i in range(len(motion.moved)):
        motion.z[i] = 0.0
    roll(motion, commands, tick * motion.spans.step, (tick + 1) * motion.spans.step)
