"""The estimators of loops whose runs are worked out in batches. See `cosim.control.batch`."""

from collections import deque
from collections.abc import Callable

import numpy as np

from cosim.control.batch import Batch, Kernels, Path
from cosim.control.controller import LinearController, loop_of
from cosim.control.decision import CompiledDecider
from cosim.control.estimator import LoopEstimator, steady_lead
from cosim.control.plant.controlled import LoopBlock
from cosim.control.triggering import ignores_values
from cosim.estimation.arrivals import Arrivals
from cosim.estimation.estimator import Site
from cosim.numerics.arrays import Floats, Ints
from cosim.scenario.setup import Sensor
from cosim.sensors.samples import Samples, quantize
from cosim.sensors.trigger import Rule


class MayHaveDiverged(Exception):
    """A loop that has sent its packets ahead may have had to stop. The run must start again with `Setup.stepwise`."""


def loop_estimator(site: Site, nothing: Arrivals, *, is_traced: bool) -> LoopEstimator:
    """The quickest kind that gives the same results. A trace shows the packets' values, so they cannot wait."""
    setup, layout, kind = site.setup, site.layout, loop_of(site.setup).kind
    triggers = [sensor.trigger for sensor in setup.sensors]
    is_plain = isinstance(kind, LinearController) and kind.trigger.kind == "periodic" and kind.inputs == "assumed"
    is_read = any(layout.channel(medium).reads_estimates for medium in layout.carried) or any(
        each.hears_estimator or each.hears_deliveries for each in triggers
    )
    replays_all = not setup.estimator.model_fields_set & {"late", "horizon"}
    is_even = steady_lead(setup) is not None and not any(sensor.clock for sensor in setup.sensors)
    if is_read or not (is_plain and replays_all and is_even) or any(each.sends_estimates for each in triggers):
        return LoopEstimator(site, nothing)
    is_blind = all(map(ignores_values, setup.sensors)) and not (is_traced or setup.stepwise)
    return (BlindLoop if is_blind else BatchedLoop)(site, nothing)


class BatchedLoop(LoopEstimator):
    """Its runs wait for the next sample."""

    batch: Batch
    _decider: CompiledDecider
    _path: Path

    def prepare(self, decider: CompiledDecider, delays: list[int], read: list[int]) -> None:
        samples, places = decider.matrices.samples, decider.places(read)
        self._decider, self.batch = decider, Batch(self.setup, delays, samples, places, measures=self.packets is None)
        self._applied = self.plant.log.commands
        self._room = 0  # for how many more runs the log surely has

    def contents(self, actuator: int, number: int) -> bytes:
        back = self.batch.done - number
        return self.log.values(actuator, back) if back > 0 else b""

    def follow(self, block: LoopBlock) -> None:
        self._path, self.batch.kernels = Path(block.start, block.truth, block.truth[:0]), None

    def advance(self, tick: int) -> bool:
        if self.stopped or not self.batch.waiting:
            return super().advance(tick)
        if not self._play(self.batch.last, tick):
            self.plant.diverged = tick
            self.stop(tick)
        return not self.stopped

    def estimate(self, time: int, reads: int, unheard: int = 0) -> None:
        assert not reads
        self._play(max(time, self.batch.last, self._time), -1)

    def _play(self, until: int, tick: int) -> bool:
        kalman, batch, count = self.kalman, self.batch, self.batch.waiting
        self._admit_by(until)
        self._room -= count
        if self._room <= 0:
            self._room, commands = 256, self.log.commands
            self.log.reserve(count + self._room)
            batch.kernels = batch.kernels if self.log.commands is commands else None
        estimate, history, first, last, time = kalman.prepare(until, count)
        if not (batch.kernels and estimate is batch.kernels.estimate and self.plant.log.commands is self._applied):
            self._applied = self.plant.log.commands
            kernels = Kernels(self.plant.kernel(), self._drive_kernel(), estimate, self._decider.kernel())
            batch.bind(kernels, self._path, history, self.log, self.plant.log)
        kalman.revised = revised = batch.play(count, batch.done, first, last, time, self._driven, until, tick)
        batch.waiting, batch.done = 0, batch.done + count
        self._time, self._driven = until, until // self._step
        return revised >= 0

    def _admit_by(self, time: int) -> None:
        self.feed()
        if self.packets:
            self._take_in(self._count_by(time))


class BlindLoop(BatchedLoop):
    """No trigger reads a value, so it waits for the end of the block, and takes its arrivals as an open loop does."""

    deal: Callable[[], None]  # has all that has arrived dealt out

    def __init__(self, site: Site, nothing: Arrivals) -> None:
        super().__init__(site, nothing)
        self.packets = None  # type: ignore[assignment]
        self._start, self._states = 0, np.zeros((1, len(self.motion.moved)))  # up to the first tick of the next block

    def follow(self, block: LoopBlock) -> None:
        earlier = self._states[max(self._kept - self._start, 0) : -1]
        self._path, self.batch.kernels = Path(block.start, block.truth, earlier), None

    def close(self, block: LoopBlock) -> None:
        """The plant has reached the end of a block."""
        self._states = np.vstack([self._path.earlier, block.truth, self.plant.state])
        self._start = block.start - len(self._path.earlier)

    def completed(self, arrivals: Arrivals) -> Arrivals:
        """With their values in place of their noise."""
        values, states = arrivals.values.copy(), self._states[(arrivals.tick - self._start).clip(min=0)]
        for place, sensor in enumerate(self.setup.sensors):
            own = arrivals.source == place
            values[own, : sensor.outputs] = quantize(values[own, : sensor.outputs] + states[own] @ sensor.C.T, sensor)
        return arrivals._replace(values=values)

    def _admit_by(self, time: int) -> None:
        self.deal()
        self.kalman.log(self._take(time), time)


class NoiseOnly(Rule):
    """The rule of a sensor in a `BlindLoop`. Its block's states are still zero, so a reading is its noise."""

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self._blocks: deque[tuple[Samples, Ints]] = deque()

    def select(self, samples: Samples) -> Ints:
        self._blocks.append((samples, chosen := self._rule.select(samples)))
        return chosen

    def payloads(self, samples: Samples, chosen: Ints, sensor: Sensor) -> Floats:
        return samples.raw_at(chosen)

    def oldest(self) -> tuple[Samples, Ints]:
        """A block's samples and those chosen, now that its states are known."""
        return self._blocks.popleft()
