"""What the events of a loop do to its signals: the linear map of each path of its chain."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from cosim.control.controller import LinearLaw
from cosim.numerics.arrays import Floats
from cosim.planning.loops.gains import samples_under_way
from cosim.planning.loops.moments import Step
from cosim.planning.loops.spans import Motion
from cosim.planning.loops.timing import Event, Path, Timer, Timers, Timing

_CORE = ("one", "state", "error", "input", "assumed")  # the signals of `Motion.whole`
_ASSUMED = (Event.NEXT_ASSUMED, Event.ACT_ASSUMED)


@dataclass(frozen=True, eq=False)
class Elements:
    """All of a loop but its timing."""

    motion: Motion
    C: Sequence[Floats]  # by sensor
    R: Sequence[Floats]  # of a received sample, with its rounding
    believed_R: Sequence[Floats]
    law: LinearLaw
    outputs: Floats  # the rows of the state that the law reads
    sampled: tuple[int, ...]  # the sensors whose newest samples it reads, unless it reads the estimate
    columns: Sequence[Sequence[int]]  # of `B`, by actuator
    lead: int | None  # None if it is the time that each actuator is assumed to take
    rounding: Floats  # the variance that it adds to each input


class Signals:
    """Each is held as rows over the signals at the last wait, and then over the noises that may have come since."""

    def __init__(self, elements: Elements, timing: Timing) -> None:
        self._elements, self._timing, self._motion = elements, timing, elements.motion
        n, m = self._motion.states, self._motion.inputs
        self._lasting: dict[Hashable, int] = dict(zip(_CORE, (1, n, n, m, m), strict=True))
        self._lasting |= {"law": len(elements.law.A)} | {("newest", i): len(elements.C[i]) for i in elements.sampled}
        self._noise = block_diag(*elements.R, np.diag(np.tile(elements.rounding, timing.sequence)))
        self._noises = np.cumsum([0, *map(len, elements.R), *[m] * timing.sequence])
        self._rows: dict[Hashable, Floats] = {}

    def step(self, timers: Timers, path: Path, gains: Sequence[Floats]) -> Step:
        """From a node with these `timers`. The filter has these `gains` at the path's arrivals."""
        size = self._restart(self._sizes(timers))
        step, unused = Step(np.eye(size), np.zeros((size, size)), np.zeros((2, size, size))), iter(gains)
        for timer, after in path.actions:
            if timer.event == Event.WAIT:
                step = step.then(self._gathered(after, self._motion.whole(timer.born, timer.time)))
            elif timer.event == Event.SAMPLE:
                self._sample(timer)
            elif timer.event == Event.ARRIVE:
                self._fuse(timer, after, next(unused))
            elif timer.event == Event.CONTROL:
                self._control(timer.time, after)
            elif not (timer.event in _ASSUMED and self._timing.is_acknowledged):
                name = "assumed" if timer.event in _ASSUMED else "input"
                self._rows[name] = self._applied(self._rows[name], timer)
                if self._timing.is_acknowledged:
                    self._rows["assumed"] = self._rows["input"]
        is_done = path.actions and path.actions[-1][0].event == Event.WAIT
        return step if is_done else step.then(self._gathered(path.end, None))

    def _sizes(self, timers: Timers) -> dict[Hashable, int]:
        """The signals that are kept while these timers run, in their order."""
        sizes, C = dict(self._lasting), self._elements.C
        for born, sensor in samples_under_way(timers):
            sizes["innovation", born, sensor] = len(C[sensor])
            sizes["sample", born, sensor] = len(C[sensor]) * (sensor in self._elements.sampled)
        commands = sorted({timer.born for timer in timers if timer.event > Event.CONTROL})
        return sizes | {("command", born): self._timing.sequence * self._motion.inputs for born in commands}

    def _restart(self, sizes: dict[Hashable, int]) -> int:
        size, start = sum(sizes.values()), 0
        basis = np.eye(size + len(self._noise))
        self._rows = {name: basis[start : (start := start + count)] for name, count in sizes.items()}
        self._fresh = basis[size:]
        return size

    def _gathered(self, timers: Timers, wait: Step | None) -> Step:
        """The step to the signals that these timers keep, through a wait if there is one."""
        sizes = self._sizes(timers)
        rows, old = np.concatenate([self._rows[name] for name in sizes]), self._fresh.shape[1] - len(self._noise)
        size, noise = self._restart(sizes), rows[:, old:] @ self._noise @ rows[:, old:].T
        step = Step(rows[:, :old], noise, np.zeros((2, old, old)))
        if wait is None:
            return step
        A, N, G, core = np.eye(size), np.zeros((size, size)), np.zeros((2, size, size)), len(wait.A)
        A[:core, :core], N[:core, :core], G[:, :core, :core] = wait
        return step.then(Step(A, N, G))

    def _new_noise(self, place: int) -> Floats:
        return self._fresh[self._noises[place] : self._noises[place + 1]]

    def _sample(self, timer: Timer) -> None:
        rows, C, noise = self._rows, self._elements.C[timer.who], self._new_noise(timer.who)
        rows["innovation", timer.born, timer.who] = C @ rows["error"] + noise
        sample = C @ rows["state"] + noise
        rows["sample", timer.born, timer.who] = sample if timer.who in self._elements.sampled else sample[:0]

    def _fuse(self, timer: Timer, after: Timers, gain: Floats) -> None:
        rows, own = self._rows, (timer.born, timer.who)
        change, start = gain @ rows["innovation", timer.born, timer.who], 0
        for name in ("error", *(("innovation", *each) for each in sorted([own, *samples_under_way(after)]))):
            rows[name] = rows[name] - change[start : (start := start + len(rows[name]))]
        if timer.who in self._elements.sampled and not timer.is_stale:
            rows["newest", timer.who] = rows["sample", timer.born, timer.who]

    def _applied(self, inputs: Floats, timer: Timer) -> Floats:
        """The `inputs`, once an actuator has gone on to a command or to its next period."""
        stage = timer.stage if timer.event in (Event.NEXT, Event.NEXT_ASSUMED) else 0
        columns, inputs = list(self._elements.columns[timer.who]), inputs.copy()
        is_over = stage == self._timing.sequence
        inputs[columns] = 0 if is_over else self._rows["command", timer.born][stage * len(inputs) :][columns]
        return inputs

    def _control(self, now: int, timers: Timers) -> None:
        """Each actuator's inputs are for the state at its own lead, given those of the ones that act before it."""
        elements, timing, rows, m = self._elements, self._timing, self._rows, self._motion.inputs
        command = rows["command", now] = np.zeros((timing.sequence * m, self._fresh.shape[1]))
        waiting = sorted(range(len(timing.assumed)), key=timing.assumed.__getitem__)
        for place, actuator in enumerate(waiting):
            known = [each for each in timers if not (each.born == now and each.who in waiting[place:])]
            target = timing.on_grid(now + timing.assumed[actuator]) if elements.lead is None else now + elements.lead
            inputs, state = self._sequence(self._predicted(now, target, known))
            columns = list(elements.columns[actuator])
            for period, own in enumerate(inputs):
                command[period * m :][columns] = own[columns]
        rows["law"] = state

    def _predicted(self, now: int, target: int, timers: Sequence[Timer]) -> Floats:
        rows = self._rows
        estimate, inputs = rows["state"] - rows["error"], rows["assumed"]
        for timer in self._expected(timers, target):
            estimate, now = self._moved(estimate, inputs, now, timer.time), timer.time
            inputs = self._applied(inputs, timer)
        return self._moved(estimate, inputs, now, target)

    def _expected(self, timers: Sequence[Timer], target: int) -> Iterator[Timer]:
        """The changes of the input that the controller expects before `target`."""
        following = Event.NEXT if self._timing.is_acknowledged else Event.NEXT_ASSUMED
        due = [each for each in timers if each.event in (following, Event.ACT_ASSUMED)]
        while due and (timer := min(due)).time < target:
            yield timer
            due = [each for each in due if each != timer and (each.who != timer.who or each.event == Event.ACT_ASSUMED)]
            due += self._timing.following(timer)

    def _moved(self, estimate: Floats, inputs: Floats, start: int, stop: int) -> Floats:
        if start == stop:
            return estimate
        return self._motion.model(start, stop).A[1 : 1 + len(estimate)] @ np.concatenate(
            [self._rows["one"], estimate, inputs]
        )

    def _sequence(self, estimate: Floats) -> tuple[list[Floats], Floats]:
        """The inputs for each period, by rolling the model forward under the law, and the law's next state."""
        elements, rows, inputs, states = self._elements, self._rows, list[Floats](), [self._rows["law"]]
        for period in range(self._timing.sequence):
            if period:
                estimate = self._moved(estimate, inputs[-1], 0, self._timing.period)
            newest = [rows["newest", sensor] for sensor in elements.sampled]
            reading = np.concatenate(newest) if newest and not period else elements.outputs @ estimate
            found = self._law @ np.concatenate([states[-1], reading, rows["one"]])
            inputs.append(found[: self._motion.inputs] + self._new_noise(len(elements.C) + period))
            states.append(found[self._motion.inputs :])
        return inputs, states[1]

    @cached_property
    def _law(self) -> Floats:
        """From its state, a reading less the setpoint's and 1, to the input and its next state."""
        law, outputs, setpoint = self._elements.law, self._elements.outputs, self._motion.setpoint
        given = np.vstack([law.D, law.B])
        steady = given @ np.concatenate([outputs @ setpoint, setpoint, self._motion.known_input])
        return np.column_stack([np.vstack([law.C, law.A]), given[:, : len(outputs)], steady])
