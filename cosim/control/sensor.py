"""A sensor of a plant under control, as a SimPy process. It takes each sample at its time."""

from collections import deque
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np

from cosim.control.estimator import LoopEstimator
from cosim.control.plant.controlled import LoopBlock
from cosim.control.plant.motion import believed_motion
from cosim.control.scheduling import fill_drives
from cosim.control.triggering import Latest, ignores_values
from cosim.events.clock import Process
from cosim.events.packet import Packet, new_packet
from cosim.events.timers import SoleTimer
from cosim.network.acknowledgements import acknowledger
from cosim.network.network import Network
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.binding import Binding
from cosim.numerics.jit.compiled import kernel
from cosim.numerics.kalman import product
from cosim.plant.base import Block
from cosim.sensors.process import Log, PolledSensor
from cosim.sensors.samples import Samples
from cosim.sensors.trigger import FeedbackRule, Rule


class _Probe(NamedTuple):
    C: Floats
    level: Floats
    reach: Floats  # where it clips
    raw: Floats
    values: Floats
    head: Ints  # these two are the parts of a packet's body
    body: Floats


class LoopSensor(PolledSensor):
    """A trigger that ignores the values chooses for a whole block, and the others are asked about each sample."""

    def __init__(
        self,
        index: int,
        place: int,
        rule: Rule,
        network: Network,
        log: Log,
        loop: LoopEstimator,
    ) -> None:
        super().__init__(index, place, rule, network, log)
        sensor, self.plant, self.loop = self.sensor, loop.plant, loop
        self.listener = rule if isinstance(rule, FeedbackRule) else None
        self.is_blind = ignores_values(sensor) and not self.listener
        self.latest = latest = Latest(rule, sensor, self.step, self._drives)
        self._body = body = np.frombuffer(bytearray(network.codec.pack(index, 0, 0, ())))
        reach = sensor.range if sensor.range is not None and sensor.clips else np.full(sensor.outputs, np.inf)
        arrays = np.array(sensor.C), sensor.level, np.array(reach), latest.raw[0], latest.values[0]
        self._probe = _Probe(*arrays, body[:3].view(np.int64), body[3:])
        self._binding, self._motion = Binding(_measure, 3), believed_motion(loop.setup)
        self._blocks: deque[tuple[Callable[[int, int, int], bool], list[int], list[int]]] = deque()

    def start(self) -> None:
        flow, port = self.network.layout.flows[self.index], self.network.exits[self.index].get(self.sensor.node)
        self.is_polled = not self.listener and port is not None and port.medium.fetches(flow)
        if self.is_polled:
            super().start()
        if self.listener and self.listener.wants_acknowledgements:
            self.network.listen(flow, acknowledger(self.network, flow, self._hear))
        self.timer = SoleTimer(self.clock, self.rank)
        self.timer.start(self.run())

    def load(self, block: Block) -> None:
        """Note the tick and the time of each sample that may be sent."""
        assert isinstance(block, LoopBlock)
        samples = Samples(block, self.place, self.sensor, self.step)
        due = self.rule.select(samples) if self.is_blind else slice(None)
        if len(ticks := samples.ticks[due]):
            measure = self._binding(self._probe, block.start, block.truth, block.sensor_noise(self.place, ticks))
            self._blocks.append((measure, ticks.tolist(), samples.times[due].tolist()))
            self.timer.wake()

    def run(self) -> Process:
        timer, loop, latest, step = self.timer, self.loop, self.latest, self.step
        shifts, warmup = loop.setup.continuous_time and loop.setup.off_ticks, loop.setup.warmup
        priority, delay = self.sensor.priority, self.sensor.processing_delay
        while True:
            while not self._blocks:
                yield timer.sleep()
            measure, ticks, times = self._blocks.popleft()
            for row, tick, time in zip(count(), ticks, times):
                if timer.set(time):
                    yield timer
                if shifts:
                    loop.shift(time, tick * step - time)
                if not loop.advance(tick):
                    return
                clipped = measure(row, tick, self.chosen)
                if not (self.is_blind or latest.is_sent(tick, time)):
                    continue
                if latest.payload is None:
                    body = self._body.tobytes()
                else:
                    body = self.network.codec.pack(self.index, self.chosen, tick, latest.payload)
                packet = new_packet(self.index, tick, body, self.bits, priority, time + delay)
                packet.sampled = time
                self.chosen += 1
                self.clipped += clipped and time >= warmup
                self._send(packet, delay)

    def _send(self, packet: Packet, delay: int) -> None:
        if self.is_polled:
            self.outbox.append(packet)
            self._skip_to_newest()
            self.poller.wake()
            return
        self.log((packet,))
        if delay:
            self.clock.call(delay, self.rank, self._hand_over, packet)
        elif self.listener:
            self._hand_over(packet)
        else:
            self.network.send(self.sensor.node, packet)

    def _hand_over(self, packet: Packet) -> None:
        if self.listener:
            self.listener.handed_over(packet)
        self.network.send(self.sensor.node, packet)

    def _hear(self, packet: Packet) -> None:
        assert self.listener
        self.listener.acknowledged(packet, self.clock.now)

    def _drives(self, start: int, stop: int) -> Floats:
        """A trigger that runs a model sits at the plant, and so knows the input that was applied."""
        drives = np.empty((stop - start, len(self._motion.moved)))
        fill_drives(self._motion, self.plant.log.commands, drives, start, start, stop)
        return drives


@kernel
def _measure(probe: _Probe, start: int, truth: Floats, noise: Floats, row: int, tick: int, sequence: int) -> bool:
    """Read and round a sample, and say whether it was clipped."""
    clipped, probe.head[1], probe.head[2] = False, sequence, tick
    for j in range(len(probe.C)):
        raw, level, reach = product(probe.C[j], truth[tick - start]) + noise[row, j], probe.level[j], probe.reach[j]
        probe.raw[j], probe.values[j] = raw, min(max(np.rint(raw / level) * level if level else raw, -reach), reach)
        if j < len(probe.body):
            probe.body[j] = probe.values[j]
        clipped |= abs(raw) > reach + level / 2
    return clipped
