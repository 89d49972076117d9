"""A run of the network alone, with no plant and no filter, from which a planner learns its delays and losses."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NoReturn, cast

import numpy as np

from cosim.control.controller import loop_of
from cosim.engine.run import Replication, collector_paused
from cosim.estimation.estimator import LostDigits
from cosim.events.clock import COMMANDS, HANDS_OVER, Clock, Process
from cosim.events.packet import DELIVERED, DROPPED, IN_FLIGHT, Packet, column, leads_of, new_packet, new_packets
from cosim.events.timers import Timer
from cosim.network.acknowledgements import acknowledger
from cosim.network.network import Network
from cosim.network.traffic import start_traffic
from cosim.numerics.arrays import Ints
from cosim.numerics.sampling import sample_time
from cosim.numerics.streams import Streams
from cosim.queueing.measurement import Measurement, Window
from cosim.routing.flows import COMMAND, SAMPLE, Flow
from cosim.routing.layout import Layout
from cosim.scenario.resolving import steps
from cosim.scenario.setup import Sensor, Setup, Share
from cosim.sensors.trigger import Statement
from cosim.sensors.triggers.pattern import Pattern


def measure(setup: Setup, like: Layout, replication: int, window: Window) -> Measurement:
    """An event trigger sends all that it could. A channel that goes by the estimate needs a whole run after all."""
    with collector_paused():
        try:
            return _alone(setup, like, replication, window)
        except _NeedsEstimator:
            return _whole(setup, replication)


class _NeedsEstimator(Exception):
    pass


class _Sink:
    """Stands in for the estimators, and knows only what has arrived."""

    def __init__(self, setup: Setup) -> None:
        self.inbox: list[Packet] = []
        self.shares: Sequence[Share] = setup.by_plant
        self.bands: list[Statement] = []
        self._newest = np.full(len(setup.sensors), -1)

    def newest_ticks(self) -> Ints:
        for packet in self.inbox:
            if packet.source >= 0 and packet.tick > self._newest[packet.source]:
                self._newest[packet.source] = packet.tick
        self.inbox.clear()
        return self._newest

    def reader(self) -> NoReturn:
        raise _NeedsEstimator

    def benefits(self, sensors: Sequence[int]) -> NoReturn:
        raise _NeedsEstimator


class _Sender:
    """Hands over the empty packets of a sensor or a controller at their times, or keeps the newest for a poll."""

    def __init__(self, network: Network, flow: Flow, sent: list[Packet]) -> None:
        self.network, self.flow, self.index, self.sent = network, flow, flow.source, sent
        self.origin, self.body = cast(Sensor, flow.origin), network.codec.pack(flow.source, 0, 0, ())
        trigger = self.origin.trigger
        share = trigger.share_sent(self.origin)
        self.chance = trigger.most_sent(self.origin) if share is None else share
        self.random = network.streams.generator("measured", flow.role, flow.name)
        self._packets, self._answered, self._numbers = self._timed(), -1, count()

    def start(self) -> None:
        port = self.network.exits[self.index].get(self.flow.node)
        if self.flow.role == SAMPLE and port is not None and port.medium.fetches(self.flow):
            self._next = next(self._packets, None)
            port.medium.adopt(self, port)
            port.medium.sleeper.wake()
        else:
            self.network.clock.process(self.run())

    def run(self) -> Process:
        rank = HANDS_OVER if self.flow.role == SAMPLE else COMMANDS
        timer = Timer(self.network.clock, rank + self.index)
        for packet in self._packets:
            if timer.set(packet.handed):
                yield timer
            self._send(packet)

    def take(self) -> Packet | None:
        packet, now = None, self.network.clock.now
        while self._next is not None and self._next.handed <= now:
            if packet is not None:
                packet.fate = DROPPED
            packet, self._next = self._next, next(self._packets, None)
            self.sent.append(packet)
        if packet is not None:
            packet.handed = now
        return packet

    def ready_at(self) -> int | None:
        return None if self._next is None else self._next.handed

    def answer(self, _: Packet) -> None:
        """A sample has reached a controller with no period. Those that come together set off one command."""
        clock, flow, delay = self.network.clock, self.flow, self.origin.processing_delay
        if clock.now > self._answered and (self.chance == 1 or self.random.random() < self.chance):
            command = new_packet(
                flow.source, next(self._numbers), self.body, flow.bits, flow.priority, clock.now + delay
            )
            clock.call(delay, COMMANDS + self.index, self._send, command)
        self._answered = clock.now

    def _send(self, packet: Packet) -> None:
        self.sent.append(packet)
        self.network.send(self.flow.node, packet)

    def _timed(self) -> Iterator[Packet]:
        origin, flow, setup = self.origin, self.flow, self.network.layout.setup
        samples = int((setup.duration - origin.phase) / (origin.period + origin.period_excess)) + 1
        for first in range(0, samples, 1024):
            numbers = np.arange(first, min(first + 1024, samples))
            if isinstance(origin.trigger, Pattern):
                numbers = numbers[np.array(origin.trigger.send, dtype=bool)[numbers % len(origin.trigger.send)]]
            elif self.chance < 1:
                numbers = numbers[self.random.random(len(numbers)) < self.chance]
            times = sample_time(*origin.timing, numbers)
            ticks, ready = origin.tick_of(times, setup.step).tolist(), (times + origin.processing_delay).tolist()
            rows = [(tick, self.body, time) for tick, time in zip(ticks, ready, strict=True)]
            for packet in new_packets(flow.source, flow.bits, flow.priority, rows):
                packet.sampled = packet.handed - origin.processing_delay
                yield packet


def _alone(setup: Setup, like: Layout, replication: int, window: Window) -> Measurement:
    streams, clock, sent = Streams(setup.seed, replication), Clock(), list[Packet]()
    step = min(setup.step, *(sensor.period for sensor in setup.sensors))  # so that a tick names one sample
    setup = replace(setup, step=step, warmup=0, duration=window.end).drawn(streams)
    layout = Layout(setup, like=like)
    if any(layout.channel(medium).reads_values for medium in layout.carried):
        raise _NeedsEstimator
    network = Network(layout, clock, streams, _Sink(setup))
    for flow in layout.flows[: len(setup.sensors)]:
        _Sender(network, flow, sent).start()
    for alone, sensors in setup.by_plant:
        for flow in layout.command_flows.get(alone.only.name, ()) if alone.only.controller else ():
            sender = _Sender(network, flow, sent)
            for index in () if flow.period else sensors[loop_of(alone).kind.sensors_read(alone)]:
                network.listen(layout.flows[index], sender.answer)
            if flow.period:
                sender.start()
    for flow in layout.flows:
        if flow.acknowledged:
            network.listen(flow, acknowledger(network, flow, lambda _: None))
    start_traffic(network)
    clock.run(window.end)

    sources, times, arrivals = _columns(layout, sent)
    fates, counts = column([packet.fate for packet in sent]), partial(np.bincount, minlength=_sources(layout))
    within = (times >= window.start) & (times < window.stop)
    arrived, is_sample = within & (fates == DELIVERED), within & (sources < len(setup.sensors))
    delivery = counts(sources[arrived]) / np.maximum(counts(sources[within & (fates != IN_FLIGHT)]), 1)
    backlog = (fates[is_sample] == IN_FLIGHT).sum() / max(is_sample.sum(), 1)
    return Measurement(window, *_in_order(arrived, sources, times, arrivals), delivery, backlog)


def _whole(setup: Setup, replication: int) -> Measurement:
    if setup.continuous_time:
        setup = replace(setup, step=steps.own_step(setup, setup.noise_step))
    run, arrived = Replication(setup, replication, None), list[Packet]()
    for flow in run.layout.flows:
        if flow.role in (SAMPLE, COMMAND):
            run.network.listen(flow, arrived.append)
    try:
        record = run.run()
    except LostDigits:
        return _whole(replace(setup, factored=True), replication)
    sources, times, arrivals = _columns(run.layout, arrived)
    samples, commands = record.tables["sensors"], record.tables["actuators"]
    got, sent = (
        np.concatenate([samples[f"packets_{fate}"], commands.get(f"commands_{fate}", ())])
        for fate in ("delivered", "sent")
    )
    window, found = (
        Window(setup.warmup, setup.duration, setup.duration),
        _in_order(times >= setup.warmup, sources, times, arrivals),
    )
    return Measurement(window, *found, got / np.maximum(sent, 1), predicted_mse=record.summary["predicted_mse"])


def _sources(layout: Layout) -> int:
    return sum(flow.role in (SAMPLE, COMMAND) for flow in layout.flows)


def _columns(layout: Layout, packets: list[Packet]) -> tuple[Ints, Ints, Ints]:
    """Each packet's source, time and end."""
    setup = layout.setup
    sources, ticks = column([packet.source for packet in packets]), column([packet.tick for packet in packets])
    is_sample, taken = sources < len(setup.sensors), ticks * setup.step
    if setup.continuous_time:
        taken = taken - leads_of(packets, sources * is_sample, ticks, setup)
    times = np.where(is_sample, taken, column([packet.handed for packet in packets]))
    return sources, times, column([packet.ended for packet in packets])


def _in_order(kept: np.ndarray, sources: Ints, times: Ints, arrivals: Ints) -> tuple[Ints, Ints, Ints]:
    order = np.flatnonzero(kept)[np.lexsort((sources[kept], times[kept]))]
    return sources[order], times[order], arrivals[order]
