"""Working out many runs of a linear controller in one call, once something needs their commands.

Such a controller sends at each run whatever the numbers are, so its packets can go ahead of their contents. A trigger
needs those by its next sample. If no trigger reads a value, nothing does until the block ends, and the samples' values
wait too: their packets hold only the noise, to which the state is added here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosim.control.controller import loop_of
from cosim.control.plant.inputs import CommandLog, Commands
from cosim.estimation.history.buffer import History
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.binding import Binding, invoke
from cosim.numerics.jit.compiled import inner, kernel
from cosim.numerics.kalman import product
from cosim.scenario.setup import Setup


class Kernels(NamedTuple):
    """A loop's own, bound to their arrays."""

    advance: Callable[..., float]
    drive: Callable[..., None]
    estimate: Callable[..., int]
    decide: Callable[..., bool]


class Path(NamedTuple):
    """The state at each tick of the block, and at those before it from which a sample may yet arrive."""

    start: int
    truth: Floats
    earlier: Floats


class _Plan(NamedTuple):
    step: int
    grid: int  # what the times of acting are multiples of
    lead: int  # or -1 for "auto"
    order: Ints  # of the actuators
    delays: Ints
    cursors: Ints  # for each actuator, the first command that has acted and has no values yet
    measures: bool  # whether packets hold only noise
    first: Ints  # where each sensor's outputs start among the next three
    C: Floats
    level: Floats
    reach: Floats
    places: Ints  # and among the law's `samples`; -1 if it reads none, and -2 if the sensor is nothing to it
    samples: Floats
    newest: Ints  # the tick of each sensor's newest sample, and last that of all that the law reads


class Batch:
    def __init__(self, setup: Setup, delays: list[int], samples: Floats, places: Ints, *, measures: bool) -> None:
        sensors, lead = setup.sensors, loop_of(setup).kind.lead
        reach = [each.range if each.range is not None and each.clips else np.inf + each.level for each in sensors]
        self._plan = _Plan(
            step=setup.step,
            grid=setup.step if setup.dynamics.discrete else 1,
            lead=-1 if lead is None else lead,
            order=np.argsort(delays, kind="stable"),
            delays=np.array(delays),
            cursors=np.zeros(len(delays), dtype=np.int64),
            measures=measures,
            first=np.cumsum([0, *(each.outputs for each in sensors)]),
            C=np.array(np.vstack([each.C for each in sensors]), order="C"),
            level=np.concatenate([each.level for each in sensors]),
            reach=np.concatenate(reach),
            places=places,
            samples=samples,
            newest=np.full(len(sensors) + 1, -1),
        )
        self.waiting = self.done = 0  # runs
        self.last = -1  # the time of the newest
        self.kernels: Kernels | None = None  # those that `play` is bound to, unless it must be bound again
        self.play: Callable[..., int]  # see `_play`
        self._times = np.zeros(1, dtype=np.int64)
        self._runs, self._binding = self._times.data, Binding(_play, 8)

    def add(self, time: int) -> None:
        """A run, at the loop's `time`."""
        self._runs[self.waiting] = self.last = time
        self.waiting += 1
        if self.waiting == len(self._runs):
            self._times = np.pad(self._times, (0, len(self._times) + 256))
            self._runs, self.kernels = self._times.data, None

    def bind(self, kernels: Kernels, path: Path, history: History, assumed: CommandLog, applied: CommandLog) -> None:
        logs = assumed.commands, assumed.numbers, applied.commands, applied.numbers
        self.kernels, self.play = kernels, self._binding(kernels, self._plan, path, history, *logs, self._times)


@kernel
def _play(
    kernels: Kernels,
    plan: _Plan,
    path: Path,
    history: History,
    assumed: Commands,
    sampled: Ints,
    applied: Commands,
    numbers: Ints,
    runs: Ints,
    count: int,
    done: int,
    first: int,
    last: int,
    time: int,
    driven: int,
    until: int,
    tick: int,
) -> int:
    """Make `count` runs after those `done`, estimate up to `until`, and advance the plant to `tick`.

    The filter has got to `time`, has its input up to the tick `driven`, and has yet to admit the packets from `first`
    up to `last`. `numbers` are the applied commands', and `sampled` takes the newest sample that each new one used.
    It returns the number of revisions, or -1 if the state is out of bounds.
    """
    for a in range(len(plan.cursors)):
        plan.cursors[a] = applied.counts[a]
        while plan.cursors[a] and numbers[a, plan.cursors[a] - 1] >= done:
            plan.cursors[a] -= 1
    revisions = 0
    for run in range(count + 1):
        if run == count and count and first == last and until == time:
            break
        now, arrived = runs[run] if run < count else until, first
        while arrived < last and (run == count or history.packets[arrived].arrived <= now):
            _read(kernels, plan, path, history, arrived)
            arrived += 1
        invoke(kernels.drive, (driven, now // plan.step))
        revisions = invoke(kernels.estimate, (first, arrived, time, now, int(run < count)))
        first, time, driven = arrived, now, max(driven, now // plan.step)
        for turn in range(len(plan.order) if run < count else 0):
            a = plan.order[turn]
            acts = -(-(now + plan.delays[a]) // plan.grid) * plan.grid
            slot, place = assumed.counts[a], plan.cursors[a]
            invoke(
                kernels.decide, (a, now, acts if plan.lead < 0 else now + plan.lead, acts, len(plan.order) - 1 - turn)
            )
            sampled[a, slot] = max(plan.newest[len(plan.places)] * plan.step, -1)
            if place < applied.counts[a] and numbers[a, place] == done + run:
                plan.cursors[a] += 1
                for k in range(assumed.values.shape[2]):
                    applied.values[a, place, k] = assumed.values[a, slot, k]
    return revisions if tick < 0 or invoke(kernels.advance, (tick,)) < 1 else -1


@inner
def _read(kernels: Kernels, plan: _Plan, path: Path, history: History, index: int) -> None:
    """Complete a sample that has arrived, and keep it if it is its sensor's newest."""
    sensor, tick, values = history.packets[index].sensor, history.packets[index].tick, history.values[index]
    first, outputs = plan.first[sensor], plan.first[sensor + 1] - plan.first[sensor]
    if plan.measures:
        invoke(kernels.advance, (tick,))
        row = tick - path.start
        x = path.truth[row] if row >= 0 else path.earlier[max(len(path.earlier) + row, 0)]
        for j in range(outputs):
            raw, level, reach = values[j] + product(x, plan.C[first + j]), plan.level[first + j], plan.reach[first + j]
            values[j] = min(max(np.rint(raw / level) * level if level else raw, -reach), reach)
    if tick > plan.newest[sensor] and plan.places[sensor] >= -1:
        plan.newest[sensor], plan.newest[len(plan.places)] = tick, max(tick, plan.newest[len(plan.places)])
        for j in range(outputs if plan.places[sensor] >= 0 else 0):
            plan.samples[plan.places[sensor] + j] = values[j]
