"""One replication: the processes wired together, and the clock run from block to block."""

import gc
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from cosim.engine.diagnosis import diagnose
from cosim.engine.holding import Holding
from cosim.engine.ledger import Ledger
from cosim.engine.record import SUMMARY_COLUMNS, Record, Trace
from cosim.engine.score import Score
from cosim.engine.tracing import Tracer
from cosim.estimation.estimator import Estimates
from cosim.estimation.process import EstimatorProcess
from cosim.network import usage
from cosim.network.clock import BLOCK, Alarm, Clock, Process
from cosim.network.layout import Layout
from cosim.network.network import Network
from cosim.network.traffic import start_traffic
from cosim.numerics.streams import Streams
from cosim.plant.base import Block
from cosim.scenario.fields import SECOND
from cosim.scenario.setup import Setup
from cosim.sensors.process import start_sensor


def run(setup: Setup, replication: int, *, trace: Trace | None = None, block: int | None = None) -> Record:
    """Simulate one replication. `block` is the number of ticks drawn at once, which changes nothing but rounding."""
    with _collector_paused():
        return Replication(setup, replication, trace).run(block)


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
        self.setup = setup = setup.with_phases(self.streams)
        self.recentred = _may_recentre(setup) and setup.plant.outgrows_floats(setup)
        self.clock = Clock()
        self.layout = Layout(setup)
        self.ledger, self.score, self.holding = Ledger(setup), Score(setup, self.streams), Holding(setup)
        self.estimator = EstimatorProcess(self.layout, self.clock, stamps=trace is not None)
        self.network = Network(self.layout, self.clock, self.streams, self.estimator)
        self.sensors = [start_sensor(index, self.network, self.ledger.log) for index in range(len(setup.sensors))]
        start_traffic(self.network)
        self.tracer = Tracer(trace, setup, self.score.scored, self.network) if trace else None

    def run(self, block: int | None = None) -> Record:
        self.clock.call(self.setup.warmup, BLOCK, usage.open_window, self.network)
        self.clock.run(self.clock.process(self._plant(block or self._block_size())))
        return self._record()

    def _plant(self, size: int) -> Process:
        """Draw a block, let everything act on it, and score it."""
        setup, clock = self.setup, self.clock
        for block in setup.plant.blocks(setup, self.streams, size, recentre=self.recentred):
            estimates = self.score.blank(block)
            self.estimator.load(estimates, block.drive, self._oldest_under_way(block))
            for sensor in self.sensors:
                sensor.load(block)
            yield Alarm(clock, min(block.stop * setup.step, setup.duration) - clock.now, BLOCK)
            self._settle(block, estimates)
            gc.collect(0)  # in case a user's own kind leaves cycles behind

    def _settle(self, block: Block, estimates: Estimates) -> None:
        final = block.stop == self.setup.ticks
        delivered, others = self.estimator.hand_in(final=final), self.ledger.settle(final=final)
        self.ledger.add_delivered(delivered)
        self.score.add(block, estimates, delivered)
        if not self.recentred:
            self.holding.add(block, delivered)
        if self.tracer:
            self.tracer.add(block, estimates, delivered, others)

    def _oldest_under_way(self, block: Block) -> int:
        held_back = (sensor.outbox[0] for sensor in self.sensors if sensor.outbox)
        return min((packet.tick for packet in (*self.ledger.under_way, *held_back)), default=block.start)

    def _block_size(self) -> int:
        """As many ticks as keep a block's packets, samples and covariances to a few megabytes each."""
        setup, count = self.setup, len(self.score.scored.names)
        samples = sum(setup.step / sensor.period * sensor.outputs for sensor in setup.sensors)
        packets = sum(flow.rate / (1 if flow.rate_is_known else 8) for flow in self.layout.flows) * setup.step / SECOND
        crowd = 1 + len(setup.sensors) / 200  # Each sensor costs something in each block, so many need longer ones.
        sizes = (
            2**16,
            2**18 * crowd / samples,
            2**14 * crowd / max(packets, 1e-9),
            2**20 * self.score.thinning / count**2,
        )
        return max(1, int(min(sizes)))

    def _record(self) -> Record:
        errors, states = self.score.close()
        packets, sensors, histograms = self.ledger.close()
        sensors["packets_clipped"] = np.array([sensor.clipped for sensor in self.sensors])
        sensors["distortion"] = self.holding.distortions()
        network, tables, warnings = usage.measure(self.network)
        figures = errors | packets | network
        summary = {column: figures.get(column, math.nan) for column in SUMMARY_COLUMNS}
        return Record(
            summary=summary,
            tables={"sensors": sensors, "states": states, **tables, "histograms": histograms},
            warnings=diagnose(summary, sensors, recentred=self.recentred) | self.score.review.warnings() | warnings,
            traces=self.tracer.close() if self.tracer else {},
        )


def _may_recentre(setup: Setup) -> bool:
    """Whether nothing in the run depends on where the origin is."""
    blind = not any(sensor.trigger.reads_values or sensor.range is not None for sensor in setup.sensors)
    return blind and setup.estimator.follows_origin() and np.array_equal(setup.dynamics.A, setup.model.A)
