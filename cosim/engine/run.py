"""One replication: the processes wired together, and the clock run from block to block."""

import gc
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from cosim.engine.coarseness import Rounding
from cosim.engine.diagnosis import diagnose
from cosim.engine.distortion import Distortion
from cosim.engine.integral import start_score
from cosim.engine.packet_statistics import PacketStatistics
from cosim.engine.record import SUMMARY_COLUMNS, Record, Trace
from cosim.engine.tracing import Tracer
from cosim.estimation.estimator import Estimates, LostDigits
from cosim.estimation.process import EstimatorProcess
from cosim.events.clock import BLOCK, Alarm, Clock, Process
from cosim.network import usage
from cosim.network.network import Network
from cosim.network.traffic import start_traffic
from cosim.numerics.streams import Streams
from cosim.plant.base import Block
from cosim.routing.layout import Layout
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND
from cosim.sensors.process import start_sensor


def run(setup: Setup, replication: int, *, trace: Trace | None = None, block: int | None = None) -> Record:
    """Simulate one replication. `block` is the number of ticks drawn at once, which changes nothing but rounding."""
    with _collector_paused():
        return _with_enough_digits(setup, replication, trace, block)  # It leaves nothing held, for the collector.


def _with_enough_digits(setup: Setup, replication: int, trace: Trace | None, block: int | None) -> Record:
    first = Replication(setup, replication, trace)
    try:
        return first.run(block)
    except LostDigits:
        again = Replication(replace(setup, factored=True), replication, trace)
    if first.tracer and again.tracer:
        again.tracer.given = first.tracer.given
    return again.run(block)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Packets form no cycles, but their coming and going would set Python's collector off for a fifth of a run."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.collect(1)  # The run's own objects do form cycles, and all are still young.
        if was_on:
            gc.enable()


class Replication:
    def __init__(self, setup: Setup, replication: int, trace: Trace | None) -> None:
        self.streams = Streams(setup.seed, replication)
        self.setup, self.recentred = setup.plant.framed(setup.with_phases(self.streams))
        setup, origin = self.setup, setup.dynamics.x0 - self.setup.dynamics.x0
        self.clock = Clock()
        self.layout = Layout(setup)
        self.estimator = EstimatorProcess(self.layout, self.clock, stamps=trace is not None)
        self.packets, self.distortion = PacketStatistics(setup), Distortion(setup)
        self.score = start_score(setup, self.streams, self.estimator.filter)
        self.rounding = Rounding(setup) if setup.plant.is_continuous() and not setup.continuous_time else None
        self.network = Network(self.layout, self.clock, self.streams, self.estimator)
        self.sensors = [start_sensor(index, self.network, self.packets.log) for index in range(len(setup.sensors))]
        start_traffic(self.network)
        self.tracer = Tracer(trace, setup, self.score.scored, self.network, origin) if trace else None

    def run(self, block: int | None = None) -> Record:
        self.clock.call(self.setup.warmup, BLOCK, usage.open_window, self.network)
        self.clock.run(self.clock.process(self._plant(block or self._block_size())))
        return self._record()

    def _plant(self, size: int) -> Process:
        """Draw a block, let everything act on it, and score it."""
        setup = self.setup
        blocks, early = setup.plant.blocks(setup, self.streams, size, recentre=self.recentred), None
        while block := early or next(blocks, None):
            estimates = self.score.blank(block)
            self.estimator.load(estimates, block.drive, self._oldest_under_way(block))
            if not early:
                self._sense(block)
            if setup.off_ticks:  # The samples after a block's last tick are read in the next block.
                yield self._until((block.stop - 1) * setup.step + 1)
                if early := next(blocks, None):
                    self._sense(early)
            yield self._until(block.stop * setup.step)
            self._settle(block, estimates)
            gc.collect(0)  # in case a user's own kind leaves cycles behind

    def _until(self, time: int) -> Alarm:
        return Alarm(self.clock, min(time, self.setup.duration) - self.clock.now, BLOCK)

    def _sense(self, block: Block) -> None:
        for sensor in self.sensors:
            sensor.load(block)

    def _settle(self, block: Block, estimates: Estimates) -> None:
        final = block.stop == self.setup.ticks
        delivered, others = self.estimator.hand_in(final=final), self.packets.settle(final=final)
        self.packets.add_delivered(delivered)
        self.score.add(block, estimates, delivered)
        if self.rounding:
            self.rounding.add(delivered)
        if not self.recentred:
            self.distortion.add(block, delivered)
        if self.tracer:
            self.tracer.add(block, estimates, delivered, others)

    def _oldest_under_way(self, block: Block) -> int:
        held_back = (sensor.outbox[0] for sensor in self.sensors if sensor.outbox)
        return min((packet.tick for packet in (*self.packets.under_way, *held_back)), default=block.start)

    def _block_size(self) -> int:
        """As many ticks as keep a block's packets, samples and covariances to a few megabytes each."""
        setup = self.setup
        samples = sum(setup.step / sensor.period * sensor.outputs for sensor in setup.sensors)
        packets = sum(flow.rate / (1 if flow.rate_is_known else 8) for flow in self.layout.flows) * setup.step / SECOND
        crowd = 1 + len(setup.sensors) / 200  # Each sensor costs something in each block, so many need longer ones.
        sizes = (
            2**16,
            2**18 * crowd / samples,
            2**14 * crowd / max(packets, 1e-9),
            2**20 / self.score.numbers_a_tick / (1 + 2 * packets * setup.continuous_time),
        )
        return max(1, int(min(sizes)))

    def _record(self) -> Record:
        errors, states = self.score.close()
        packets, sensors, histograms = self.packets.close()
        sensors["packets_clipped"] = np.array([sensor.clipped for sensor in self.sensors])
        sensors["distortion"] = self.distortion.distortions()
        network, tables, warnings = usage.measure(self.network)
        if self.rounding and self.score.counted:
            warnings |= self.rounding.warnings(
                self.score.some_covariances / self.score.counted, self.setup.model.weights
            )
        figures = errors | packets | network
        summary = {column: figures.get(column, math.nan) for column in SUMMARY_COLUMNS}
        return Record(
            summary=summary,
            tables={"sensors": sensors, "states": states, **tables, "histograms": histograms},
            warnings=diagnose(summary, sensors, recentred=self.recentred) | self.score.review.warnings() | warnings,
            traces=self.tracer.close() if self.tracer else {},
        )
