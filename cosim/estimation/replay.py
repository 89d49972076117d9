"""The compiled filter: tick by tick, going back over its history whenever it learns something about the past."""

from typing import NamedTuple

from cosim.estimation.estimator import Estimates
from cosim.estimation.history import span_tree
from cosim.estimation.history.buffer import NONE, History, file_by_tick, next_filed
from cosim.estimation.history.checkpoints import Checkpoints, restore, save
from cosim.estimation.history.sample_ticks import SampleTicks, has_sample
from cosim.estimation.history.span_tree import Tree
from cosim.estimation.history.transitions import Transitions, drift, longest
from cosim.estimation.model import Corrections, Motion, Outputs
from cosim.estimation.silence.confidence import Confidence, hear, vouch
from cosim.estimation.silence.rules import fuse_payload, listen
from cosim.estimation.silence.sensors import EventSensors, Memory, Tracking
from cosim.estimation.silence.stated import StatedBands, admit_bands
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import deferred, inline, inner, kernel
from cosim.numerics.kalman import Gaussian, covariance, fuse, predict, product, spread
from cosim.numerics.sampling import last_within
from cosim.numerics.spans import Span
from cosim.sensors.trigger import NEVER

ESTIMATED = 0  # the tick that `state` is the estimate of, or -2 if of none
_REPLAYED = 1  # the tick of the last replay
_NEWEST = 2  # the newest tick that has a packet
REVISIONS = 3  # not a tick: how many the block has
_UNSETTLED = 4  # nor this: whether the last instant was read before the sensors acted
BEFORE_SENSORS = 2  # for `reads`
_RARELY = 32  # ticks: the longest that the filter goes on without a checkpoint


class Workspace(NamedTuple):
    """The whole filter. `belief` and `memory` are views of `state`."""

    state: Floats
    belief: Gaussian
    motion: Motion
    corrections: Corrections
    outputs: Outputs
    checkpoints: Checkpoints
    marks: Ints  # see `ESTIMATED` and those after it
    step: int
    horizon: int  # ticks
    linear: bool  # whether stretches without silence can be jumped over
    revises: bool  # whether news between ticks counts at once
    transitions: Transitions
    span: Span


class Listening(NamedTuple):
    """The part that uses silence. A filter that ignores it has an empty one, since None would be compiled apart."""

    watch: EventSensors
    memory: Memory
    tracking: Tracking
    confidence: Confidence
    stated: StatedBands


class Outlet(NamedTuple):
    """Where the estimates at ticks go, and the revisions between them."""

    ticks: Estimates
    revisions: Estimates
    times: Ints


@kernel
def catch_up(
    work: Workspace,
    listening: Listening,
    history: History,
    tree: Tree,
    outlet: Outlet,
    trial: Ints,
    index: int,
    last: int,
    time: int,
    until: int,
    reads: int,
) -> int:
    """Estimate after `time` and up to `until`, admitting each packet from `index` up to `last` once it is known.

    If someone `reads` the belief next, it ends as that of the last tick's state, given all those packets. If that
    is `BEFORE_SENSORS`, what they hand over at that instant is still to come, and the next call starts with it.
    With rows of (sensor, tick) in `trial`, in the order of their ticks, the one estimate is as if those samples had
    arrived too and shown nothing unexpected. It returns the number of revisions in the block.
    """
    step, marks, closing = work.step, work.marks, False
    now, listens = time // step, len(listening.watch.sensors) > 0
    tried_from, tried_to = (trial[0, 1], trial[len(trial) - 1, 1]) if len(trial) else (NEVER, NEVER)
    while True:
        news = history.packets[index].known if index < last else NEVER
        if marks[_UNSETTLED] and not len(trial):
            news, marks[_UNSETTLED] = time, 0
        if work.revises and not len(trial):
            if listens and time < listening.confidence.due[0] and marks[REVISIONS] + last - index < len(outlet.times):
                news = min(news, listening.confidence.due[0])
            time = min((now + 1) * step, max(news, time))
        else:
            time = time if news <= time else (now + 1) * step  # News may follow a reading at the same instant.
        if time > until:
            if closing or not reads:
                marks[_UNSETTLED] |= reads == BEFORE_SENSORS
                return marks[REVISIONS]
            time, closing = until, True
        moves = time == (now + 1) * step
        now += moves

        changed, seen = tried_from, marks[_NEWEST]
        while index < last and (closing or history.packets[index].known <= time):
            changed = min(changed, _admit(work, listening, history, tree, index))
            index += 1
        if listens and not len(trial):
            handed = time - (reads == BEFORE_SENSORS and time == until)
            changed = min(changed, vouch(listening.confidence, listening.watch, history.packets, time, handed))
            if listening.stated.ends[1]:
                changed = min(changed, admit_bands(listening.stated, listening.watch, listening.confidence.due, time))
        on_tick = time == now * step
        if changed > now and not (moves or (closing and marks[ESTIMATED] != now)):
            continue
        changed = max(min(changed, now), now - work.horizon)

        tick = _rewind(work, history, changed, now)
        plain_from = _plain_from(listening, work.linear)
        while True:
            target, reached = changed if tick < changed else now, tick
            if plain_from <= tick < target - 1 and not tried_from <= tick <= tried_to:
                reached = _jump(work, history, tree, tick, target, seen)
            if reached == target:
                tick = reached  # It needs no checkpoint, with the last only one jump behind.
            if reached == tick:
                _take_in(work, listening, history, tick, trial)
                if tick == now:
                    break
                predict(work.belief, work.motion.F, history.drive[tick - history.origin], work.motion.Q)
                reached += 1
            tick = reached
            if tick <= tried_from:
                save(work.checkpoints, tick, work.state)

        out, row = (outlet.ticks, now - outlet.ticks.start) if on_tick else (outlet.revisions, marks[REVISIONS])
        if on_tick or work.revises:
            _publish(work.belief, out, row)
        if work.revises and not on_tick:
            outlet.times[row], marks[REVISIONS] = time, row + 1
        if work.linear and not listens:
            news = min(history.packets[index].known - 1, until) if index < last else until
            now = _coast(work, history, outlet.ticks, now, news // step + 1)
            time = max(time, now * step)
        marks[ESTIMATED] = -2 if len(trial) else now


@inline
def _admit(work: Workspace, listening: Listening, history: History, tree: Tree, index: int) -> int:
    """File an arrival, and return the first tick that it bears on."""
    packet, changed = history.packets[index], NEVER
    if packet.sensor >= 0:
        file_by_tick(history, index)
        span_tree.invalidate(tree, packet.tick)
        changed, work.marks[_NEWEST] = packet.tick, max(work.marks[_NEWEST], packet.tick)
    if len(listening.watch.sensors):
        changed = min(changed, hear(listening.confidence, listening.watch, history.packets, index))
    return changed


@inline
def _rewind(work: Workspace, history: History, changed: int, now: int) -> int:
    """Put the filter just before the measurements of some tick no later than `changed`, and return that tick."""
    if changed < now or work.marks[ESTIMATED] != now - 1:
        work.marks[_REPLAYED] = now if now else -NEVER
        return restore(work.checkpoints, changed, work.state)
    predict(work.belief, work.motion.F, history.drive[now - 1 - history.origin], work.motion.Q)
    # While nothing comes late, a rare checkpoint is enough.
    if now % _RARELY == 0 or now - work.marks[_REPLAYED] < 1000:
        save(work.checkpoints, now, work.state)
    return now


@inline
def _plain_from(listening: Listening, linear: bool) -> int:
    """The tick from which no silence is in use, so that stretches can be jumped over."""
    tick = 0 if linear else NEVER
    for sensor in listening.watch.sensors:
        tick = max(tick, sensor.vouched + 1)
    return tick


@inline
def _take_in(work: Workspace, listening: Listening, history: History, tick: int, trial: Ints) -> None:
    """Use all that is known about one tick."""
    belief, outputs = work.belief, work.outputs
    if len(work.corrections.sensors):
        _correct(belief, work.corrections, listening.watch.samples, work.motion.no_drive, tick)
    index = history.heads[tick - history.origin]
    while index != NONE:
        fuse_payload(belief, outputs, history.packets[index].sensor, history.values[index])
        index = history.packets[index].beside
    if len(listening.watch.sensors):
        listen(
            belief,
            listening.memory,
            listening.watch,
            listening.tracking,
            listening.stated.filed,
            history,
            outputs,
            tick,
        )
    for row in range(len(trial)):
        if trial[row, 0] != NONE and trial[row, 1] == tick:
            _imagine(belief, outputs, trial[row, 0])


@inline
def _jump(work: Workspace, history: History, tree: Tree, tick: int, target: int, seen: int) -> int:
    """Cross several ticks on the way to `target` in one step, if that pays, and return the tick reached.

    Building a span is expensive, so it is used only over a long way, or over ticks up to `seen`, which earlier
    replays have crossed and later ones may cross again.
    """
    belief, transitions, motion, stop = work.belief, work.transitions, work.motion, target
    if seen - tick >= 2 << tree.leaf or target - tick > longest(transitions, history):
        level = span_tree.longest_jump(tree, tick, target)
        if level != NONE:
            slot = span_tree.find(tree, level, tick, work.span, history, motion, work.outputs)
            span_tree.jump(belief, tree, slot)
            return tick + (1 << (tree.leaf + level))
        stop = min(target, span_tree.next_start(tree, tick), tick + longest(transitions, history))
    if tick <= work.marks[_NEWEST]:
        stop = next_filed(history, tick, stop)
    if stop - tick < 2:
        return tick
    drift(belief, transitions, tick, stop, history, motion, work.span.end)
    return stop


@inline
def _coast(work: Workspace, history: History, out: Estimates, now: int, news: int) -> int:
    """Estimate the ticks after `now`, short of the next `news` and the next rare checkpoint. Return the last."""
    belief, motion, stop = work.belief, work.motion, min(news, (now // _RARELY + 1) * _RARELY)
    if len(belief.x) == 1 and not (len(out.readout) or belief.factored):
        belief.x[0], belief.P[0, 0] = _coast_scalar(belief.x[0], belief.P[0, 0], motion, history, out, now + 1, stop)
    else:
        for tick in range(now + 1, stop):
            predict(belief, motion.F, history.drive[tick - 1 - history.origin], motion.Q)
            _publish(belief, out, tick - out.start)
    return stop - 1


@inline
def _coast_scalar(
    x: float, P: float, motion: Motion, history: History, out: Estimates, start: int, stop: int
) -> tuple[float, float]:
    """The same in registers, which is several times as fast."""
    F, Q = motion.F[0, 0], motion.Q[0, 0]
    for tick in range(start, stop):
        x, P, row = history.drive[tick - 1 - history.origin, 0] + x * F, Q + F * F * P, tick - out.start
        out.means[row, 0], out.variances[row, 0] = x, P
        if out.slots[row] != NONE:
            out.covariances[out.slots[row], 0, 0] = P
    return x, P


@deferred
def _correct(belief: Gaussian, corrections: Corrections, samples: SampleTicks, no_drive: Floats, tick: int) -> None:
    """Follow the smart sensors' own filters, whether or not they send."""
    for group in range(len(corrections.sensors)):
        if has_sample(samples, corrections.sensors[group], tick):
            for row in range(len(corrections.changing)):
                if corrections.changing[row, 0] == group:
                    _set_gain(corrections, corrections.changing[row], tick)
            predict(belief, corrections.maps[group], no_drive, corrections.noises[group])


@inner
def _set_gain(corrections: Corrections, changing: Ints, tick: int) -> None:
    group, own, first, stop = changing[0], changing[1], changing[2], changing[3]
    which = first + last_within(corrections.ticks[first:stop], tick)
    pull, whole = corrections.pulls[which], corrections.maps[group]
    for i in range(len(pull)):
        for j in range(len(pull)):
            whole[own + i, j], whole[own + i, own + j] = pull[i, j], (i == j) - pull[i, j]
            corrections.noises[group, own + i, own + j] = corrections.pull_noises[which, i, j]


@deferred
def _imagine(belief: Gaussian, outputs: Outputs, sensor: int) -> None:
    for j in range(outputs.first[sensor], outputs.first[sensor + 1]):
        fuse(belief, outputs.rows[j], product(outputs.rows[j], belief.x), outputs.variances[j])


@inline
def _publish(belief: Gaussian, out: Estimates, row: int) -> None:
    if len(out.readout) or belief.factored:
        _publish_by_products(belief, out, row)
        return
    slot, count = out.slots[row], out.means.shape[1]
    for i in range(count):
        out.means[row, i], out.variances[row, i] = belief.x[i], belief.P[i, i]
    for i in range(count if slot != NONE else 0):
        target, source = out.covariances[slot, i], belief.P[i]
        for j in range(len(target)):
            target[j] = source[j]


@deferred
def _publish_by_products(belief: Gaussian, out: Estimates, row: int) -> None:
    slot, count, rows = out.slots[row], out.means.shape[1], out.readout
    for i in range(count):
        out.means[row, i] = product(rows[i], belief.x) if len(rows) else belief.x[i]
        out.variances[row, i] = spread(belief, rows[i]) if len(rows) else covariance(belief, i, i)
        for j in range(count if slot != NONE else 0):
            out.covariances[slot, i, j] = product(rows[j], belief.h) if len(rows) else covariance(belief, i, j)
