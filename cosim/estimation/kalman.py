"""The built-in estimator: a multirate Kalman filter that knows about late packets and silence."""

from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np

from cosim.errors import ScenarioError
from cosim.estimation import replay
from cosim.estimation.assurance import build_assurance
from cosim.estimation.checkpoints import forget_before, new_checkpoints
from cosim.estimation.drift import new_drifts
from cosim.estimation.estimator import Arrivals, Estimates, Estimator, Filter
from cosim.estimation.history import NONE, Keeper
from cosim.estimation.model import MOST_REMEMBERED, build_model
from cosim.estimation.shortcuts import new_tree
from cosim.estimation.watch import build_watch, new_state
from cosim.network.layout import Layout
from cosim.network.packet import Codec
from cosim.numerics.arrays import Floats
from cosim.numerics.spans import new_span
from cosim.scenario import limits
from cosim.scenario.fields import choice
from cosim.scenario.kinds import register
from cosim.sensors.trigger import Centre

_AUTO_AREAS = 32  # outputs; each joins the state, so more would slow a run unasked


@register("kalman")
class Kalman(Estimator):
    """A multirate Kalman filter."""

    late: Annotated[Literal["replay", "as_fresh", "discard"], choice("replay", "as_fresh", "discard")] = "replay"
    """Fuse a late packet at its sample time, or as if just sampled, or only if no newer sample arrived before it."""
    silence: Annotated[
        Literal["auto", "ignore", "uniform", "truncated"], choice("auto", "ignore", "uniform", "truncated")
    ] = "auto"
    """What an event trigger's silence tells the filter."""

    def start(self, layout: Layout) -> Filter:
        return KalmanFilter(self, layout)

    def follows_origin(self) -> bool:
        return self.late != "as_fresh"

    def silence_rules(self, layout: Layout) -> dict[str, str]:
        setup = layout.setup
        bands = {each: band for each in setup.sensors if (band := each.trigger.band(each, setup.step))}
        areas = sum(len(band.widths) for band in bands.values() if band.centre is Centre.AREA)
        if self.silence == "truncated" and self.late != "replay" and bands:
            problem = f'"truncated" needs to replay the past, and `late` is "{self.late}"'
            raise ScenarioError(problem, 'Set `late = "replay"`, or choose another rule.', key="silence")
        unsafe = bool(bands) and (self.late != "replay" or bool(setup.plant.sample_ticks(setup)))
        rules = {}
        for sensor, band in bands.items():
            if self.silence == "auto":
                rules[sensor.name] = (
                    "ignore" if unsafe or (band.centre is Centre.AREA and areas > _AUTO_AREAS) else "truncated"
                )
            elif self.silence == "uniform" and sensor.trigger.uniform_variance(sensor) is None:
                rules[sensor.name] = "ignore"
            else:
                rules[sensor.name] = self.silence
        remembered = len(setup.model.states) * sum(each.trigger.sends_estimates for each in setup.sensors)
        remembered += areas if self.silence == "truncated" else 0
        mend = 'Use fewer smart sensors, or `silence = "ignore"` with so many areas.'
        limits.require(remembered, MOST_REMEMBERED, "states for what the sensors remember", mend)
        return rules


class KalmanFilter(Filter):
    """Turns arrivals into arrays for the compiled filter, and keeps its history no longer than it must."""

    def __init__(self, settings: Kalman, layout: Layout) -> None:
        super().__init__(setup := layout.setup)
        rules = settings.silence_rules(layout)
        ruled = [(i, each, rules[each.name]) for i, each in enumerate(setup.sensors) if each.name in rules]
        bands = {i: each.trigger.band(each, setup.step) for i, each, rule in ruled if rule == "truncated"}
        held = {i: each.trigger.uniform_variance(each) for i, each, rule in ruled if rule == "uniform"}
        model = build_model(setup, bands, held)
        watch, tracking = build_watch(setup, model, bands, held)
        state, belief, memory = new_state(model, watch)
        size = len(model.x0)

        self._late = settings.late
        self._copies = model.copies
        # How old a sample may be when a polling channel asks what it is worth.
        self._lookback = max(each.processing_delay + each.period for each in setup.sensors) // setup.step
        self._confirmable = np.array(list(bands), dtype=np.int64)
        self._pointers = watch.sensors["newest"], watch.sensors["cursor"]
        self._keeper = Keeper(len(setup.sensors), size, Codec(setup).width)
        self._listening = replay.Listening(watch, memory, tracking, build_assurance(layout, watch))
        self.reads_stamps = bool(len(self._listening.assurance.lanes))
        self._machine = replay.Machine(
            state=state,
            belief=belief,
            motion=model.motion,
            outputs=model.outputs,
            checkpoints=new_checkpoints(state),
            marks=np.array([-2, 0, -1]),
            horizon=-(-settings.reach(setup.step) // setup.step),
            linear=model.copies == 1 and not held and not len(memory.track_means),
            drifts=new_drifts(size),
            span=new_span(size),
        )
        self._tree, self._tree_ticks = new_tree(size, 0), 0
        self._newest = -1  # the newest sample tick so far, for discarding those that come after it

    def load(self, estimates: Estimates, drive: Floats, oldest: int) -> None:
        keeper, start = self._keeper, estimates.start
        needed = min(oldest, start - self._lookback)
        if len(self._confirmable):
            needed = keeper.silent_since(needed, self._confirmable)
        keeper.base = forget_before(self._machine.checkpoints, max(needed, start - self._machine.horizon))
        keeper.extend(start, drive if self._copies == 1 else np.tile(drive, self._copies))
        if self._machine.linear and (window := start + len(drive) - keeper.base) > self._tree_ticks:
            self._tree_ticks = window + window // 2
            self._tree = new_tree(len(self._machine.belief.x), self._tree_ticks)
        self._estimates = estimates

    def catch_up(self, arrivals: Arrivals, start: int, stop: int) -> None:
        self._run(self._log(arrivals), (start, stop), self._estimates)

    def benefits(self, arrivals: Arrivals, tick: int, samples: Sequence[tuple[int, int]]) -> list[float]:
        """Each is found by replaying with that sample, so a slow sensor's delay counts exactly."""
        n, weights = len(self.setup.model.states), self.setup.model.weights
        nothing = np.zeros((0, n)), np.zeros((1, n)), np.zeros((1, n)), np.array([NONE]), np.zeros((0, n, n))
        out = Estimates(tick, *nothing)
        self._run(self._log(arrivals), (tick, tick + 1), out)
        before, cuts = out.variances[0] @ weights, []
        for sensor, sampled in samples:
            self._run((0, 0), (tick, tick + 1), out, (sensor, sampled))
            cuts.append(float(before - out.variances[0] @ weights))
        return cuts

    def _run(
        self, arrivals: tuple[int, int], ticks: tuple[int, int], out: Estimates, trial: tuple[int, int] = (NONE, 0)
    ) -> None:
        replay.catch_up(self._machine, self._listening, self._keeper.history, self._tree, arrivals, ticks, out, trial)

    def _log(self, arrivals: Arrivals) -> tuple[int, int]:
        """Write arrivals into the history, and return where."""
        if self.setup.traffic and not self.reads_stamps:
            arrivals = arrivals.where(arrivals.source >= 0)
        ticks, known, sensors = (
            arrivals.tick,
            -(-arrivals.arrived // self.setup.step),
            np.maximum(arrivals.source, NONE),
        )
        if self._late == "as_fresh":
            ticks = known
        elif self._late == "discard" and len(ticks):
            newest = np.maximum.accumulate(np.maximum(ticks, self._newest))
            sensors[ticks < newest], self._newest = NONE, int(newest[-1])

        where = self._keeper.reserve(len(ticks), self._pointers)
        rows = self._keeper.history.packets[where]
        rows["sensor"], rows["tick"], rows["known"] = sensors, ticks, known
        if len(self._listening.watch.sensors):
            rows["source"], rows["sequence"] = arrivals.source, arrivals.sequence
            rows["handed"], rows["arrived"] = arrivals.handed, arrivals.arrived
        self._keeper.history.values[where] = arrivals.values
        return where.start, where.stop
