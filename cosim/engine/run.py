"""One replication: the processes wired together, and the clock run from block to block."""

import gc
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np
import simpy

from cosim.control.batched import BlindLoop, MayHaveDiverged, loop_estimator
from cosim.control.estimator import LoopEstimator
from cosim.control.process import Outbox
from cosim.control.scheduling import weighed_by_cost
from cosim.engine.checks.coarseness import Rounding
from cosim.engine.checks.diagnosis import diagnose
from cosim.engine.loop_run import BlindLoopRun, LoopRun, close_loops, commands_missed
from cosim.engine.plant_run import PlantRun, Unit, units_of
from cosim.engine.plant_tables import close_plants
from cosim.engine.record import SUMMARY_COLUMNS, Columns, Record, Trace
from cosim.engine.scoring.error_tails import ErrorTails
from cosim.engine.scoring.histogram import Delays
from cosim.engine.scoring.packet_statistics import PacketStatistics
from cosim.engine.tracing import Tracer
from cosim.estimation.arrivals import Arrivals
from cosim.estimation.estimator import LostDigits, Site
from cosim.estimation.plant_estimator import PlantEstimator
from cosim.estimation.process import EstimatorProcess
from cosim.events.clock import BLOCK, Alarm, Clock, Process
from cosim.events.packet import column
from cosim.network import usage
from cosim.network.network import Network
from cosim.network.traffic import start_traffic
from cosim.numerics.streams import Streams
from cosim.routing.layout import Layout
from cosim.scenario.setup import Setup, Share
from cosim.scenario.values.fields import SECOND


def run(setup: Setup, replication: int, *, trace: Trace | None = None, block: int | None = None) -> Record:
    """Simulate one replication. `block` is the number of ticks drawn at once, which changes nothing but rounding."""
    with collector_paused():
        return _with_enough_digits(setup, replication, trace, block)  # It leaves nothing held, for the collector.


def _with_enough_digits(setup: Setup, replication: int, trace: Trace | None, block: int | None) -> Record:
    """A run takes the quick ways first, and starts again without one that proves not to hold."""
    given = 0
    while True:
        attempt = Replication(setup, replication, trace)
        if attempt.tracer:
            attempt.tracer.given = given
        try:
            return attempt.run(block)
        except MayHaveDiverged:
            setup = replace(setup, stepwise=True)
        except LostDigits:
            if setup.factored:
                raise
            setup, given = replace(setup, factored=True), attempt.tracer.given if attempt.tracer else 0


@contextmanager
def collector_paused() -> Iterator[None]:
    """Packets form no cycles, but their coming and going would set Python's collector off for a fifth of a run."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.collect(1)  # The run's own objects do form cycles, and all are still young.
        if was_on:
            gc.enable()


def _estimator(is_traced: bool, site: Site, nothing: Arrivals) -> PlantEstimator:
    if site.setup.only.controller:
        return loop_estimator(site, nothing, is_traced=is_traced)
    return PlantEstimator(site, nothing)


class Replication:
    def __init__(self, setup: Setup, replication: int, trace: Trace | None) -> None:
        self.streams = Streams(setup.seed, replication)
        self.setup = setup = setup.drawn(self.streams)
        self.clock = Clock()
        self.layout = Layout(setup)
        units = list(units_of(setup, self.streams))
        if any(self.layout.channel(medium).weighs_errors for medium in self.layout.media):
            units = [each._replace(setup=weighed_by_cost(each.setup)) for each in units]
        shares, states = [Share(unit.setup, unit.sensors) for unit in units], [unit.states for unit in units]
        make = partial(_estimator, trace is not None)
        self.estimator = EstimatorProcess(self.layout, self.clock, shares, states, make, stamps=trace is not None)
        self.packets, self.tails = PacketStatistics(setup), ErrorTails([unit.setup.only.name for unit in units])
        is_rounded = not setup.continuous_time and any(plant.kind.is_continuous() for plant in setup.plants)
        self.rounding = Rounding(setup) if is_rounded else None
        self.network = Network(self.layout, self.clock, self.streams, self.estimator)
        self.plants = list(self._plants(units))
        self.sensors = sorted((sensor for plant in self.plants for sensor in plant.sensors), key=attrgetter("index"))
        for sensor in self.sensors:
            sensor.start()
        start_traffic(self.network)
        self.tracer = Tracer(trace, setup, self.plants, self.network) if trace else None

    def _plants(self, units: list[Unit]) -> Iterator[PlantRun]:
        network, log, shared = self.network, self.packets.log, None
        for unit, estimator in zip(units, self.estimator.plants, strict=True):
            if not isinstance(estimator, LoopEstimator):
                yield PlantRun(unit, estimator, network, log)
                continue
            shared = shared or (Outbox(network), Delays())
            if isinstance(estimator, BlindLoop):
                estimator.deal = lambda: self.estimator.deal(self.clock.now)
                yield BlindLoopRun(unit, estimator, network, log, *shared)
            else:
                self.estimator.follow(int(unit.sensors[0]))
                estimator.feed = self.estimator.feed
                yield LoopRun(unit, estimator, network, log, *shared)

    def run(self, block: int | None = None) -> Record:
        self.clock.run(self.start(block))
        return self._record()

    def start(self, block: int | None = None) -> simpy.Event:
        """Return the event of its end."""
        self.clock.call(self.setup.warmup, BLOCK, usage.open_window, self.network)
        return self.clock.process(self._blocks(block or self._block_size()))

    def _blocks(self, size: int) -> Process:
        """Draw a block of every plant, let everything act on it, and score it."""
        setup = self.setup
        for plant in self.plants:
            plant.start(size)
        for start in range(0, setup.ticks, size):
            stop = min(start + size, setup.ticks)
            self.estimator.begin(start, stop)
            oldest = self._oldest_under_way(start)
            if not (setup.off_ticks and start):
                self._draw()
            for plant, tick in zip(self.plants, oldest, strict=True):
                plant.begin(tick)
            self.network.arbiters.appraiser.load(start, [plant.block.drive for plant in self.plants], oldest)
            if setup.off_ticks:  # The samples after a block's last tick are read in the next block.
                yield self._until((stop - 1) * setup.step + 1)
                if stop < setup.ticks:
                    self._draw()
            yield self._until(stop * setup.step)
            self._settle(final=stop == setup.ticks)
            gc.collect(0)  # in case a user's own kind leaves cycles behind

    def _until(self, time: int) -> Alarm:
        return Alarm(self.clock, min(time, self.setup.duration) - self.clock.now, BLOCK)

    def _draw(self) -> None:
        for plant in self.plants:
            plant.draw()

    def _settle(self, *, final: bool) -> None:
        delivered, others = self.estimator.hand_in(final=final), self.packets.settle(final=final)
        self.packets.add_delivered(delivered)
        if self.rounding:
            self.rounding.add(delivered)
        for plant in self.plants:
            plant.settle()
        self.tails.add([plant.score.squares for plant in self.plants])
        if self.tracer:
            self.tracer.add(delivered, others)

    def _oldest_under_way(self, start: int) -> list[int]:
        """For each plant, the tick of the oldest sample that its estimator has yet to be given."""
        unread = (packet for packet in self.estimator.inbox if packet.source >= 0)
        packets, oldest = [*self.packets.under_way, *unread], np.full(len(self.plants), start)
        owners = self.estimator.owners[column([packet.source for packet in packets])]
        np.minimum.at(oldest, owners, column([packet.tick for packet in packets]))
        held_back = [(each.index, tick) for each in self.sensors if (tick := each.oldest_held()) is not None]
        sensors, ticks = np.array(held_back + self.network.arbiters.appraiser.unreported(), np.int64).reshape(-1, 2).T
        np.minimum.at(oldest, self.estimator.owners[sensors], ticks)
        return oldest.tolist()

    def _block_size(self) -> int:
        """As many ticks as keep a block's packets, samples and covariances to a few megabytes each."""
        setup = self.setup
        samples = sum(setup.step / sensor.period * sensor.outputs for sensor in setup.sensors)
        packets = sum(flow.rate / (1 if flow.rate_is_known else 8) for flow in self.layout.flows) * setup.step / SECOND
        crowd = 1 + len(setup.sensors) / 200  # Each sensor costs something in each block, so many need longer ones.
        crowd += sum(isinstance(plant, LoopRun) for plant in self.plants) / 16  # A loop binds its kernels anew.
        numbers = sum(plant.score.numbers_a_tick for plant in self.plants)
        revisions = 2 * packets / len(self.plants) * setup.continuous_time
        sizes = (
            2**16,
            2**18 * crowd / samples,
            2**14 * crowd / max(packets, 1e-9),
            (2**20 + 2**11 * len(self.plants)) / numbers / (1 + revisions),  # and each plant costs more
        )
        return max(1, int(min(sizes)))

    def _record(self) -> Record:
        packets, sensors, timeliness, histograms = self.packets.close(commands_missed(self.plants))
        own = [plant.sensor_columns() for plant in self.plants]
        order = np.argsort(np.concatenate([plant.unit.sensors for plant in self.plants]))
        sensors |= {name: np.concatenate([each[name] for each in own])[order] for name in own[0]}
        sensors["plant"] = [sensor.plant for sensor in self.setup.sensors]
        errors, plants, states = close_plants(self.setup, self.plants, sensors)
        overall, tails = self.tails.close()
        plants |= tails | timeliness
        network, tables, warnings = usage.measure(self.network)
        loops, costs, actuators, loop_delays = close_loops(self.plants)
        plants, tables = plants | costs, tables | {"actuators": actuators}
        histograms = {name: [*own, *loop_delays.get(name, ())] for name, own in histograms.items()}
        figures = errors | overall | packets | network | loops
        summary = {name: figures.get(name, math.nan) for name in SUMMARY_COLUMNS}
        return Record(
            summary=summary,
            tables={"plants": plants, "sensors": sensors, "states": states, **tables, "histograms": histograms},
            warnings=self._warnings(summary, sensors) | warnings,
            traces=self.tracer.close() if self.tracer else {},
        )

    def _warnings(self, summary: dict[str, float], sensors: Columns) -> dict[str, str]:
        warnings = diagnose(summary, sensors, recentred=any(plant.unit.recentred for plant in self.plants))
        if "overload" in warnings and any(self.layout.channel(medium).arbitrates for medium in self.layout.carried):
            full = (name for name, load in self.layout.offered_loads().items() if load > 0.98)
            if all(map(self.layout.picks_samples, full)):
                del warnings["overload"]
        scores = [plant.score for plant in self.plants]
        for score in scores:
            warnings |= score.review.warnings()
        if self.rounding:
            rounded = (score for score in scores if score.counted and score.setup.plant.is_continuous())
            warnings |= self.rounding.warnings((each.setup, each.some_covariances / each.counted) for each in rounded)
        return warnings
