"""A plant under control in a run: its path follows the clock, and its commands are counted."""

import math
from collections.abc import Sequence
from itertools import filterfalse
from typing import cast

import numpy as np

from cosim.control.actuator import Command
from cosim.control.batched import BlindLoop, MayHaveDiverged, NoiseOnly
from cosim.control.controller import loop_of
from cosim.control.estimator import LoopEstimator
from cosim.control.plant.controlled import ControlledPlant, LoopBlock
from cosim.control.process import ControllerProcess, Outbox
from cosim.control.scheduling import Drives
from cosim.control.sensor import LoopSensor
from cosim.engine.plant_run import PlantRun, Unit
from cosim.engine.record import Columns
from cosim.engine.scoring import histogram
from cosim.estimation.arrivals import Arrivals
from cosim.estimation.estimator import Estimates, Revisions
from cosim.events.packet import DELIVERED, IN_FLIGHT, column
from cosim.network.network import Network
from cosim.numerics.arrays import Floats, Ints
from cosim.scenario.values.fields import SECOND
from cosim.sensors.listening import start_rule
from cosim.sensors.process import Log, SensorProcess

_COUNTS = ("commands_sent", "commands_delivered", "commands_applied")


class LoopRun(PlantRun):
    block: LoopBlock
    estimator: LoopEstimator

    def __init__(
        self, unit: Unit, estimator: LoopEstimator, network: Network, log: Log, outbox: Outbox, delays: histogram.Delays
    ) -> None:
        """All loops share the `outbox`, and the sketch of their `delays`."""
        self.plant = estimator.plant = ControlledPlant(unit.setup, network.streams)
        super().__init__(unit, estimator, network, log)
        self.controller = ControllerProcess(unit.sensors.tolist(), estimator, network, outbox)
        self.delays = delays
        self.counts = np.zeros((len(self.controller.senders), 5))  # `_COUNTS`, then the loop's delays and their sum
        self.deadlines = np.zeros((len(self.counts), 2))  # the commands that missed theirs, and of how many
        self._next: tuple[LoopBlock, Estimates] | None = None  # a block that the loop has entered before the clock
        self._oldest = 0
        estimator.cross = self._cross
        assumed, applied = Drives(unit.setup, estimator.log), Drives(unit.setup, self.plant.log)
        self._enter_replicas = network.arbiters.appraiser.follow(int(unit.sensors[0]), assumed, applied)

    def _sensor(self, index: int, place: int, network: Network, log: Log) -> SensorProcess:
        rule = start_rule(index, self._post(place, index, network), network)
        return LoopSensor(index, place, rule, network, log, self.estimator)

    def start(self, size: int) -> None:
        self._blocks = self.plant.blocks(size)

    def draw(self) -> None:
        if self.estimator.stopped:
            self._drawn.append(next(self._blocks))
        else:
            super().draw()

    def begin(self, oldest: int) -> None:
        """An answer about a command may yet correct the input from when that was sent."""
        senders = [sender for sender in self.controller.senders if sender.revises]
        unanswered = (command.decided for sender in senders for command in sender.commands)
        self._oldest = min(oldest, min(unanswered, default=self.estimator.end) // self.setup.step)
        (self.block, self.estimates), self._next = self._next or self._enter(), None

    def settle(self) -> None:
        if not self._next:
            self._leave()
        delivered, block = self._delivered(), self.block
        if (diverged := self.plant.diverged) is None:
            self.score.add(block, self.estimates, delivered)
            self.distortion.add(block, delivered)
        else:
            self.unit.consistency.forget()
            self.score.squares = None
            for series in (block.truth, block.applied, self.estimates.means, self.estimates.variances):
                series[max(diverged - block.start, 0) :] = math.nan
        self._count(final=block.stop == self.setup.ticks)

    def _cross(self) -> None:
        self._leave()
        self._next = self._enter()

    def _enter(self) -> tuple[LoopBlock, Estimates]:
        block, estimator = self._drawn.pop(0), self.estimator
        assert isinstance(block, LoopBlock)
        estimates, estimator.end = self.score.blank(block), block.stop * self.setup.step
        if not estimator.stopped:
            self._enter_replicas(block.start, block.stop, self._oldest)
            asked = (
                sensor.latest.block.stop
                for sensor in self.sensors
                if isinstance(sensor, LoopSensor) and not sensor.is_blind
            )
            self.plant.log.forget_before(min([block.start, *asked]) * self.setup.step)
            self.plant.enter(block)
            estimator.enter(estimates, block.assumed, self._oldest)
            estimator.follow(block)
        return block, estimates

    def _leave(self) -> None:
        estimator = self.estimator
        if estimator.stopped:
            estimator.packets.clear()
        else:
            estimator.leave()
            estimator.stopped = not self.plant.leave(self.block)
            self._close()
            estimator.kalman.require_digits()
        if estimator.filter.revises:  # The next block may take their room before they are scored.
            self.block.revisions = Revisions._make(map(np.copy, estimator.filter.revisions()))
        self.controller.complete()

    def _close(self) -> None:
        """The plant has reached the end of its block."""

    def _delivered(self) -> Arrivals:
        return self.estimator.hand_in()

    def _count(self, *, final: bool) -> None:
        """Let go of the commands that have met their fate."""
        setup = self.setup
        for place, (counts, sender) in enumerate(zip(self.counts, self.controller.senders, strict=True)):
            done, sender.commands = sender.commands, []
            if not final:
                unsure = [each for each in done if each.acted < 0 or each.awaited or each.sampled < -1]
                sender.commands = [each for each in unsure if each.is_open]
                if sender.commands:
                    done = list(filterfalse(set(sender.commands).__contains__, done))
            if final or (done and done[0].decided < setup.warmup):
                done = [each for each in done if setup.warmup <= each.decided and each.handed < setup.duration]
            acted, sampled = column([each.acted for each in done]), column([each.sampled for each in done])
            delays = (acted - sampled)[(acted >= 0) & (sampled >= 0)]
            delivered = len(done) - sum(done[i].fate != DELIVERED for i in np.flatnonzero(acted < 0).tolist())
            counts += len(done), delivered, (acted >= 0).sum(), len(delays), delays.sum() / SECOND
            self.delays.add(delays)
            self._hold_to_deadline(place, done)

    def _hold_to_deadline(self, actuator: int, commands: list[Command]) -> None:
        """It runs from the reading of the estimate. One that is under way at the end counts only if it is overdue."""
        loop = loop_of(self.setup)
        if (deadline := loop.actuators[actuator].table.deadline) is None:
            return
        allowed, end = deadline - loop.kind.processing_delay, self.setup.duration
        decided = [each for each in commands if each.fate != IN_FLIGHT or each.handed + allowed < end]
        met = sum(each.fate == DELIVERED and each.ended <= each.handed + allowed for each in decided)
        self.deadlines[actuator] += len(decided) - met, len(decided)

    def means(self) -> tuple[Floats, Floats]:
        """A loop that has stopped has no estimate."""
        return (
            super().means() if self.plant.diverged is None else (np.full(len(self.score.scored.names), math.inf),) * 2
        )

    def sensor_columns(self) -> dict[str, Floats | Ints]:
        columns = super().sensor_columns()
        return (
            columns if self.plant.diverged is None else columns | {"distortion": np.full(len(self.sensors), math.inf)}
        )


class BlindLoopRun(LoopRun):
    """Its sensors choose a block's packets at once, as those of an open loop do."""

    estimator: BlindLoop

    def _sensor(self, index: int, place: int, network: Network, log: Log) -> SensorProcess:
        sensor = PlantRun._sensor(self, index, place, network, log)
        sensor.rule = NoiseOnly(sensor.rule)
        return sensor

    def draw(self) -> None:
        clipped = [sensor.clipped for sensor in self.sensors]
        super().draw()
        for sensor, count in zip(self.sensors, clipped, strict=True):
            sensor.clipped = count  # What it has read is only noise.

    def _close(self) -> None:
        if self.estimator.stopped or not self.plant.has_kept_bounds(self.block):
            raise MayHaveDiverged
        self.estimator.close(self.block)
        for sensor in self.sensors:
            sensor.count_clipped(*cast(NoiseOnly, sensor.rule).oldest())

    def _delivered(self) -> Arrivals:
        return self.estimator.completed(self.estimator.hand_in())


def close_loops(runs: Sequence[PlantRun]) -> tuple[dict[str, float], Columns, Columns, Columns]:
    """The summary's columns, those of the table `plants`, the table `actuators`, and the histogram of `loop_delay`."""
    if not (loops := [run for run in runs if isinstance(run, LoopRun)]):
        return {}, {}, {}, {}
    counts, costs = (
        np.array([run.counts.sum(axis=0) for run in loops]),
        np.array([run.plant.figures() for run in loops]),
    )
    diverged = np.array([run.plant.diverged is not None for run in loops], dtype=float)
    summary = {name: float(each[0]) for name, each in _traffic(counts.sum(axis=0)[None]).items()}
    summary |= {"cost": float(costs[:, 0].sum()), "iae": float(costs[:, 1].sum()), "diverged": float(diverged.max())}

    places = {name: place for place, name in enumerate(dict.fromkeys(run.setup.only.name for run in runs))}
    own = {"cost": costs[:, 0], "iae": costs[:, 1], "diverged": diverged, **_traffic(counts)}
    plants = {name: np.full(len(places), math.nan) for name in own if name != "commands_applied"}
    for name, values in plants.items():
        values[[places[run.setup.only.name] for run in loops]] = own[name]

    named = [(each.name, each.node, run.setup.only.name) for run in loops for each in loop_of(run.setup).actuators]
    actuators: Columns = dict(zip(("actuator", "node", "plant"), map(list, zip(*named, strict=True)), strict=True))
    actuators |= _traffic(np.vstack([run.counts for run in loops]))
    with np.errstate(invalid="ignore"):
        actuators["deadline_miss_ratio"] = np.divide(*np.vstack([run.deadlines for run in loops]).T)
    return summary, plants, actuators, loops[0].delays.table("loop_delay")


def commands_missed(runs: Sequence[PlantRun]) -> dict[str, Floats]:
    """By plant: the commands that missed their deadlines, and of how many."""
    return {run.setup.only.name: run.deadlines.sum(axis=0) for run in runs if isinstance(run, LoopRun)}


def _traffic(counts: Floats) -> Columns:
    with np.errstate(invalid="ignore"):
        return dict(zip(_COUNTS, counts.T.astype(np.int64), strict=False)) | {"loop_delay": counts[:, 4] / counts[:, 3]}
