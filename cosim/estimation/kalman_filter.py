"""The built-in filter in one run: the Python around its compiled loop."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from cosim.estimation import replay
from cosim.estimation.arrivals import Arrivals, Backlog, joined
from cosim.estimation.estimator import Estimates, Filter, LostDigits, Revisions, Site
from cosim.estimation.history.buffer import NONE, History, HistoryBuffer
from cosim.estimation.history.checkpoints import forget_before, new_checkpoints
from cosim.estimation.history.span_tree import new_tree
from cosim.estimation.history.transitions import new_transitions
from cosim.estimation.in_step import KnownInput, PacketWriter
from cosim.estimation.model import build_model
from cosim.estimation.silence.confidence import build_confidence
from cosim.estimation.silence.sensors import build_event_sensors, new_state, silence_bands
from cosim.estimation.silence.stated import holding, new_stated_bands, queued
from cosim.events.packet import Codec, Packet, sequence_of
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.binding import Binding
from cosim.numerics.kalman import LEAST_MARGIN, margin
from cosim.numerics.spans import new_span
from cosim.sensors.trigger import NEVER, Centre, Statement

_NO_TRIAL = np.zeros((0, 2), dtype=np.int64)
_SMART_MARGIN = 1e-14  # A sent estimate's variance is set to 1e-9 of its size, and nothing hangs on its digits.


class KalmanFilter(Filter):
    """Turns arrivals into arrays for the compiled filter, and keeps its history no longer than it must."""

    def __init__(self, site: Site, rules: dict[str, str], late: str) -> None:
        super().__init__(setup := site.setup)
        ruled = [(i, each, rules[each.name]) for i, each in enumerate(setup.sensors) if each.name in rules]
        known = silence_bands(setup, site.layout)
        bands = {i: known[each] for i, each, rule in ruled if rule == "truncated"}
        held = {i: cast(Floats, each.trigger.uniform_variance(each)) for i, each, rule in ruled if rule == "uniform"}
        model = build_model(setup, bands, held)
        watch, tracking = build_event_sensors(setup, model, bands, held)
        state, belief, memory = new_state(model, watch)
        size = len(model.x0)

        self._late = late
        self._copies = model.copies
        self._least_margin = _SMART_MARGIN if model.local else LEAST_MARGIN
        # How old a sample may be when a polling channel asks what it is worth.
        self._lookback = -(-max((s.processing_delay + s.period for s in setup.sensors), default=0) // setup.step)
        self._confirmable = np.array([i for i, band in bands.items() if not band.certain], dtype=np.int64)
        stating = [i for i in self._confirmable.tolist() if bands[i].centre is Centre.STATED]
        self._bounded_from_start = np.array(stating, dtype=np.int64)
        self._silences = sum(setup.step / setup.sensors[i].period for i in bands)  # in a tick, at most
        self._pointers = watch.sensors["newest"], watch.sensors["cursor"]
        self._buffer = HistoryBuffer(len(setup.sensors), size, Codec(setup).width)
        self._buffer.history.packets["doubt_from"][: len(setup.sensors)] = NEVER  # of the anchors
        stated = new_stated_bands(len(memory.widths))
        self._listening = replay.Listening(watch, memory, tracking, build_confidence(site, watch), stated)
        self._lanes, self.reads_lanes = site.lanes, bool(len(self._listening.confidence.cursors))
        self.revises = setup.continuous_time
        self.can_factor, self.reads_exactly = not model.factored, model.exact
        self._workspace = replay.Workspace(
            state=state,
            belief=belief,
            motion=model.motion,
            corrections=model.corrections,
            outputs=model.outputs,
            checkpoints=new_checkpoints(state),
            marks=np.array([-2, 0, -1, 0, 0]),
            step=setup.step,
            horizon=-(-setup.estimator.reach(setup) // setup.step) + self.revises,
            # A span takes its first state as known, and exact readings of that may have no variance at all.
            linear=model.copies == 1 and not (held or len(memory.track_means) or (model.exact and model.factored)),
            revises=self.revises,
            transitions=new_transitions(size),
            span=new_span(size, factored=model.factored),
        )
        self._tree, self._tree_ticks = new_tree(size, 0), 0
        self._backlog = Backlog()
        self._time = -1  # up to which it has estimated
        self._newest = -1  # the newest sample time so far, for discarding those that come after it
        self.revised = 0  # how many revisions the block has
        self._room, self._times = _blank(0, 0, len(setup.model.states)), np.zeros(0, dtype=np.int64)
        self.belief, self._body_size = belief, 24 + 8 * self._buffer.history.values.shape[1]
        self._writer, self._admitted = PacketWriter(self._buffer, self._pointers), 0
        self._binding = Binding(replay.catch_up, 5)
        self._step_on: Callable[..., int]
        self._bound: tuple[object, object] = None, None  # the history and the listening that `_step_on` has

    def load(self, estimates: Estimates, drive: Floats, oldest: int) -> None:
        buffer, start, waiting = self._buffer, estimates.start, self._backlog.waiting
        needed = min(oldest, start - self._lookback)
        if waiting:
            needed = int(waiting.tick.min(initial=needed))
        if len((stated := self._listening.stated).queue):  # Bands that do not count yet may be of older samples.
            needed = int(stated.queue["tick"][slice(*stated.ends)].min(initial=needed))
        if len(self._confirmable):
            needed = buffer.silent_since(needed, self._confirmable, self._bounded_from_start)
        buffer.base = forget_before(self._workspace.checkpoints, max(needed, start - self._workspace.horizon))
        buffer.extend(start, drive if self._copies == 1 else np.tile(drive, self._copies))
        if self._workspace.linear and (window := start + len(drive) - buffer.base) > self._tree_ticks:
            self._tree_ticks = window + window // 2
            self._tree = new_tree(len(self._workspace.belief.x), self._tree_ticks)
        if len(self._listening.memory.widths):
            stated = holding(self._listening.stated, start + len(drive) + 1 - buffer.base)
            self._listening = self._listening._replace(stated=stated)
        self._estimates, self._bound = estimates, (None, None)
        self.revised = self._workspace.marks[replay.REVISIONS] = 0

    def bound(self, statements: Sequence[Statement]) -> None:
        listening = self._listening
        if len(listening.memory.widths):
            if (stated := queued(listening.stated, statements)) is not listening.stated:
                self._listening = listening._replace(stated=stated)
            listening.confidence.due[0] = min(listening.confidence.due[0], max(statements[0][0], self._time + 1))

    def catch_up(self, arrivals: Arrivals, until: int) -> None:
        first, stop = self._log(arrivals, until)
        self._follow_lanes()
        if self.revises:
            self._expect_revisions(stop - first, until)
        self._run((first, stop), (self._time, until), self._estimates)
        self._time = until

    def admit(self, sensor: int, packet: Packet, known: int, shift: int = 0) -> None:
        """In step: log a sample that counts from the time `known`, for the next `step_on`. `shift` moves its stamps."""
        tick, step = packet.tick, self.setup.step
        if self._late != "replay":
            if self._late == "as_fresh":
                tick = known // step
            elif tick * step < self._newest:
                return
            self._newest = tick * step
        fields = sensor, tick, known, sequence_of(packet), sensor, packet.handed + shift, packet.ended + shift
        self._writer.write(fields, packet.body[24 : self._body_size])
        self._admitted += 1

    def log(self, arrivals: Arrivals, until: int) -> None:
        """The same for those of many that count by `until`. The rest wait for a later call."""
        if len(arrivals.tick) or self._backlog.waiting:
            first, stop = self._log(arrivals, until)
            self._admitted += stop - first

    def step_on(self, until: int, reads: int) -> None:
        """Estimate up to `until`. If someone `reads` it, `belief` is then that of the last tick, given all admitted."""
        estimate, _, first, last, time = self.prepare(until, 0)
        self.revised = estimate(first, last, time, until, reads)

    def prepare(self, until: int, readings: int) -> tuple[Callable[..., int], History, int, int, int]:
        """For a caller who steps on to `until` itself, with so many `readings` on the way, and then sets `revised`.

        That takes the bound kernel, its history, the rows of that which wait, and the time that it has got to.
        """
        buffer, count, time = self._buffer, self._admitted, self._time
        if self.reads_lanes:
            self._follow_lanes()
        if self.revises:
            self._expect_revisions(count + readings, until)
        if buffer.history is not self._bound[0] or self._listening is not self._bound[1]:
            outlet = replay.Outlet(self._estimates, self._room, self._times)
            self._step_on = self._binding(
                self._workspace, self._listening, buffer.history, self._tree, outlet, _NO_TRIAL
            )
            self._bound = buffer.history, self._listening
        self._time, self._admitted = until, 0
        return self._step_on, buffer.history, buffer.count - count, buffer.count, time

    def moments(self, tick: int) -> tuple[Floats, Floats]:
        """After a reading: the state's mean and covariance at the last tick, or predicted to the next."""
        n, belief, history = len(self.setup.model.A), self.belief, self._buffer.history
        x, P = belief.x[:n].copy(), belief.P[:n] @ belief.P[:n].T if belief.factored else belief.P[:n, :n].copy()
        if tick * self.setup.step <= self._time:
            return x, P
        return self._predicted(x, P, history.drive[tick - 1 - history.origin, :n])

    @property
    def kept_from(self) -> int:
        """The earliest tick that a replay can reach."""
        return self._buffer.base

    def known_input(self) -> KnownInput:
        """For this block."""
        buffer, work = self._buffer, self._workspace
        buffer.history = history = buffer.history._replace(driven=True)
        derived = work.checkpoints, self._tree, work.marks, self._listening.memory.track_means
        return KnownInput(history.origin, history.drive, self._copies, *derived)

    def revisions(self) -> Revisions:
        count = self.revised
        return Revisions(self._times[:count], self._room.means[:count], self._room.covariances[:count])

    def benefits(self, arrivals: Arrivals, tick: int, samples: Sequence[tuple[int, int]]) -> list[float]:
        """Each is found by replaying with that sample, so a slow sensor's delay counts exactly."""
        weights, time = self.setup.model.weights, tick * self.setup.step
        out = _blank(tick, 1, len(weights))._replace(slots=np.array([NONE]))
        known: list[tuple[int, int]] = []

        def error(*sample: tuple[int, int]) -> float:
            trial = np.array(sorted([*known, *sample], key=lambda each: each[1]), dtype=np.int64)
            self._run((0, 0), (time - 1, time), out, trial)
            return float(out.variances[0] @ weights)

        if self.revises:  # The tick lies ahead, so what has arrived and does not count yet is only imagined.
            self.catch_up(arrivals, self._time)
            if waiting := self._backlog.waiting:
                waiting = waiting.where(waiting.sequence >= 0)
                known += zip(waiting.source, waiting.tick, strict=True)
            before = error(*([] if known else [(NONE, tick)]))
        else:
            self._follow_lanes()
            self._run(self._log(arrivals, time), (time - 1, time), out)
            before = float(out.variances[0] @ weights)
        return [before - error(sample) for sample in samples]

    def _run(self, arrivals: tuple[int, int], times: tuple[int, int], out: Estimates, trial: Ints = _NO_TRIAL) -> None:
        work, listening, outlet = self._workspace, self._listening, replay.Outlet(out, self._room, self._times)
        history = self._buffer.history
        self.revised = replay.catch_up(work, listening, history, self._tree, outlet, trial, *arrivals, *times, 0)
        self.require_digits()

    def require_digits(self) -> None:
        if margin(self.belief) < self._least_margin or margin(self._listening.tracking.work) < LEAST_MARGIN:
            raise LostDigits

    def _follow_lanes(self) -> None:
        """The log has grown since the filter last worked out when to look at it again."""
        if self.reads_lanes:
            confidence = self._listening.confidence
            confidence.due[0] = self._time + 1
            if confidence.rows is not self._lanes.rows:
                self._listening = self._listening._replace(confidence=confidence._replace(rows=self._lanes.rows))

    def _expect_revisions(self, arrivals: int, until: int) -> None:
        silences = int(self._silences * (until - self._time) / self.setup.step) + len(self._confirmable)
        if (count := self.revised + 2 * arrivals + silences + self._listening.stated.ends[1] + 1) > len(self._times):
            kept, self._bound = self.revisions(), (None, None)
            self._room, self._times = _blank(0, 2 * count, kept.means.shape[1]), np.empty(2 * count, dtype=np.int64)
            for target, source in zip(self.revisions(), kept, strict=True):
                target[:] = source

    def _log(self, arrivals: Arrivals, until: int) -> tuple[int, int]:
        """Write the arrivals that count by `until` into the history, and return where."""
        step = self.setup.step
        if self._late == "discard" and len(arrivals.tick):
            sampled = np.minimum(arrivals.sampled(step), arrivals.tick * step)
            newest = np.maximum.accumulate(np.maximum(sampled, self._newest))
            arrivals, self._newest = arrivals.where(sampled >= newest), int(newest[-1])
        if self.revises:
            arrivals = self._backlog.release(self._announced(arrivals), until)
        known = arrivals.arrived if self.revises else -(-arrivals.arrived // step) * step

        where = self._buffer.reserve(len(known), self._pointers)
        rows = self._buffer.history.packets[where]
        rows["sensor"], rows["known"] = arrivals.source, known
        rows["tick"] = known // step if self._late == "as_fresh" else arrivals.tick
        if self.setup.only.controller:
            rows["arrived"] = arrivals.arrived
        if len(self._listening.watch.sensors):
            rows["source"], rows["sequence"] = arrivals.source, arrivals.sequence
            rows["handed"], rows["arrived"] = arrivals.handed, arrivals.arrived
            if self.setup.off_ticks:
                rows["sensor"][arrivals.sequence < 0] = NONE
        self._buffer.history.values[where] = arrivals.values[:, : self._buffer.history.values.shape[1]]
        return where.start, where.stop

    def _announced(self, arrivals: Arrivals) -> Arrivals:
        """A lane shows an arrival at once. So one that is put off gets a row that says it is no silence."""
        if not (self.reads_lanes and arrivals.lead.any()):
            return arrivals
        later = arrivals.lead > 0
        at_once = arrivals._replace(sequence=np.where(later, -1, arrivals.sequence), lead=0 * arrivals.lead)
        return joined([at_once, arrivals.take(later)._replace(handed=np.full(later.sum(), -1))])


def _blank(start: int, rows: int, n: int) -> Estimates:
    means, variances = np.empty((2, rows, n))
    return Estimates(start, np.zeros((0, n)), means, variances, np.arange(rows), np.empty((rows, n, n)))
