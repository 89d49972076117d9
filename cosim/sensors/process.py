"""The sensor, as a SimPy process."""

from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterable

import numpy as np

from cosim.events.clock import HANDS_OVER, Process
from cosim.events.packet import Packet, new_packet, new_packets
from cosim.events.timers import Sleeper, SoleTimer
from cosim.network.acknowledgements import acknowledger
from cosim.network.network import Network
from cosim.numerics.arrays import Ints
from cosim.plant.base import Block
from cosim.sensors.listening import start_rule
from cosim.sensors.samples import Samples
from cosim.sensors.trigger import FeedbackRule, Post, Rule

Log = Callable[[Iterable[Packet]], None]


def make_sensor(index: int, place: int, post: Post, network: Network, log: Log) -> "SensorProcess":
    """The process that suits a sensor's trigger and channel. It calls `log` with the packets it will send.

    `index` is its place among all sensors, and `place` among those of its plant.
    """
    sensor, rule = post.sensor, start_rule(index, post, network)
    flow, port = network.layout.flows[index], network.exits[index].get(sensor.node)
    if isinstance(rule, FeedbackRule):
        kind: type[SensorProcess] = ListeningSensor
    else:
        kind = ScanningPolledSensor if port is not None and port.medium.fetches(flow) else ScanningSensor
    return kind(index, place, rule, network, log)


class SensorProcess:
    """What every sensor has. `load` gives it each block as it is drawn."""

    def __init__(self, index: int, place: int, rule: Rule, network: Network, log: Log) -> None:
        self.index, self.place = index, place
        self.sensor = network.layout.setup.sensors[index]
        self.rule = rule
        self.network = network
        self.log = log
        self.clock = network.clock
        self.step = network.layout.setup.step
        self.rank = HANDS_OVER + index
        self.outbox: deque[Packet] = deque()  # chosen, and not yet due
        self.chosen = self.clipped = 0
        self.bits = self.sensor.payload_bits

    def start(self) -> None:
        raise NotImplementedError

    def load(self, block: Block) -> None:
        raise NotImplementedError

    def oldest_held(self) -> int | None:
        """The tick of the oldest sample that it has chosen, and may yet hand over."""
        return self.outbox[0].tick if self.outbox else None

    def _choose(self, block: Block) -> tuple[list[int], list[bytes], list[int]]:
        """The ticks, bodies and hand-over times of a block's packets, by a rule that hears nothing from the network."""
        sensor, index = self.sensor, self.index
        samples = Samples(block, self.place, sensor, self.step)
        chosen = self.rule.select(samples)
        if not len(chosen):
            return [], [], []
        self.count_clipped(samples, chosen)
        ticks = samples.ticks[chosen]
        bodies = self.network.codec.pack_all(index, self.chosen, ticks, self.rule.payloads(samples, chosen, sensor))
        self.chosen += len(chosen)
        return ticks.tolist(), bodies, (samples.times[chosen] + sensor.processing_delay).tolist()

    def _packets(self, samples: Iterable[tuple[int, bytes, int]]) -> list[Packet]:
        packets = new_packets(self.index, self.bits, self.sensor.priority, samples)
        for packet in packets if self.sensor.clock else ():
            packet.sampled = packet.handed - self.sensor.processing_delay
        return packets

    def count_clipped(self, samples: Samples, chosen: Ints) -> None:
        sensor = self.sensor
        if sensor.range is not None and sensor.clips:
            setup, times = self.network.layout.setup, samples.times[chosen]
            counted = chosen[(times >= setup.warmup) & (times < setup.duration)]
            self.clipped += int((np.abs(samples.raw_at(counted)) > sensor.range + sensor.level / 2).any(axis=1).sum())


class ScanningSensor(SensorProcess):
    """Scans each block as it is drawn, and sleeps from one packet to the next."""

    def start(self) -> None:
        self.timer = SoleTimer(self.clock, self.rank)
        self.timer.start(self.run())

    def load(self, block: Block) -> None:
        packets = self._packets(zip(*self._choose(block), strict=True))
        self.log(packets)
        self.outbox += packets
        self.timer.wake()

    def run(self) -> Process:
        network, node, timer, outbox = self.network, self.sensor.node, self.timer, self.outbox
        while True:
            while not outbox:
                yield timer.sleep()
            packet = outbox.popleft()
            if timer.set(packet.handed):
                yield timer
            network.send(node, packet)


class PolledSensor(SensorProcess):
    """Leaves the waiting to the channel that polls it."""

    def start(self) -> None:
        port = self.network.exits[self.index][self.sensor.node]
        port.medium.adopt(self, port)
        self.poller = port.medium.sleeper

    def take(self) -> Packet | None:
        """Answer a poll with the newest sample that is ready. Older ones are never sent."""
        self._skip_to_newest()
        if not self.outbox or self.outbox[0].handed > self.clock.now:
            return None
        packet = self.outbox.popleft()
        packet.handed = self.clock.now
        self.log([packet])
        return packet

    def ready_at(self) -> int | None:
        return self.outbox[0].handed if self.outbox else None

    def _skip_to_newest(self) -> None:
        outbox, now = self.outbox, self.clock.now
        while len(outbox) > 1 and outbox[1].handed <= now:
            outbox.popleft()


class ScanningPolledSensor(PolledSensor):
    """Scans each block as it is drawn. Most samples may never be asked for, so only an answer is made a packet."""

    def start(self) -> None:
        super().start()
        self._ticks: list[int] = []
        self._bodies: list[bytes] = []
        self._times: list[int] = []
        self._next = 0  # the first of those that is neither sent nor skipped

    def load(self, block: Block) -> None:
        kept = max(self._next, bisect_right(self._times, self.clock.now) - 1)
        ticks, bodies, times = self._choose(block)
        self._ticks, self._bodies = self._ticks[kept:] + ticks, self._bodies[kept:] + bodies
        self._times, self._next = self._times[kept:] + times, 0
        if ticks:
            self.poller.wake()

    def take(self) -> Packet | None:
        newest = bisect_right(self._times, now := self.clock.now, self._next) - 1
        if newest < self._next:
            return None
        sensor, self._next = self.sensor, newest + 1
        packet = new_packet(self.index, self._ticks[newest], self._bodies[newest], self.bits, sensor.priority, now)
        if sensor.clock:
            packet.sampled = self._times[newest] - sensor.processing_delay
        self.log((packet,))
        return packet

    def ready_at(self) -> int | None:
        return self._times[self._next] if self._next < len(self._times) else None

    def oldest_held(self) -> int | None:
        first = max(self._next, bisect_right(self._times, self.clock.now) - 1)
        return self._ticks[first] if first < len(self._ticks) else None


class ListeningSensor(SensorProcess):
    """Scans only as far as its next packet, and scans again whenever it hears from the network."""

    rule: FeedbackRule
    samples: Samples

    def start(self) -> None:
        self.sleeper = Sleeper(self.clock, self.rank)
        if self.rule.wants_acknowledgements:
            flow = self.network.layout.flows[self.index]
            self.network.listen(flow, acknowledger(self.network, flow, self._hear))
        self.clock.process(self.run())

    def load(self, block: Block) -> None:
        self.samples = Samples(block, self.place, self.sensor, self.step)
        self.sleeper.wake()

    def run(self) -> Process:
        clock, undecided = self.clock, 0
        yield self.sleeper.sleep()
        while True:
            samples = self.samples
            undecided = max(undecided, clock.now)
            found = self.rule.scan(samples, int(samples.times.searchsorted(undecided)))
            if found == len(samples.ticks):
                yield self.sleeper.sleep()
                continue
            tick, time = int(samples.ticks[found]), int(samples.times[found])
            if time > clock.now:
                yield self.sleeper.sleep(time - clock.now)
                continue
            if (payload := self.rule.send(tick, samples.values[found])) is not None:
                self._send(tick, payload)
                self.count_clipped(samples, np.array([found]))
            undecided = time + 1

    def _send(self, tick: int, payload: list[float]) -> None:
        delay, body = self.sensor.processing_delay, self.network.codec.pack(self.index, self.chosen, tick, payload)
        packet = new_packet(self.index, tick, body, self.bits, self.sensor.priority, self.clock.now + delay)
        packet.sampled = self.clock.now
        self.chosen += 1
        self.log([packet])
        if delay:
            self.clock.call(delay, self.rank, self._hand_over, packet)
        else:
            self._hand_over(packet)

    def _hand_over(self, packet: Packet) -> None:
        self.rule.handed_over(packet)
        self.network.send(self.sensor.node, packet)

    def _hear(self, packet: Packet) -> None:
        self.rule.acknowledged(packet, self.clock.now)
        self.sleeper.wake()
