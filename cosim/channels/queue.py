"""One server with one queue: a bus, or a point-to-point link."""

from collections import deque
from collections.abc import Callable
from itertools import islice
from math import ceil
from typing import Annotated, Literal

from cosim.events.clock import Alarm, Process
from cosim.events.packet import Packet
from cosim.events.timers import SoleTimer
from cosim.network.buffers import BufferedChannel
from cosim.network.medium import Medium, NetworkLayer
from cosim.queueing.laws import DelayLaw, Measured, OneServer
from cosim.routing.layout import Layout
from cosim.scenario.kinds import register
from cosim.scenario.values.fields import Bitrate, choice

Service = Annotated[Literal["deterministic", "exponential"], choice("deterministic", "exponential")]


@register("queue")
class Queue(BufferedChannel):
    """One packet on the air at a time."""

    bitrate: Bitrate
    service: Service = "deterministic"
    """Whether the airtime is exact, or the mean of an exponential."""

    @property
    def is_first_come(self) -> bool:
        """Whether every packet that is let in is sent, in its turn."""
        return self.discipline == "fifo" and self.lifetime is None

    @property
    def replaces_retries(self) -> bool:
        return self.discipline == "preemptive"

    @property
    def arbitrates(self) -> bool:
        return self.reads_values

    def open(self, network: NetworkLayer, name: str) -> Medium:
        return (QueueMedium if self.is_first_come else DisciplinedMedium)(network, name, self)

    def delay_law(self, layout: Layout, medium: str) -> DelayLaw:
        exponential = self.service == "exponential"
        if self.keeps_order(layout, medium):
            return OneServer(buffer=self.buffer, exponential=exponential)
        return Measured(sheds=self.sheds_samples, exponential=exponential)

    def order_guarantee(self) -> int | None:
        return self.buffer if self.is_first_come and self.service == "deterministic" and not self.retries else None


class QueueMedium(Medium):
    """The plain queue. Most packets of most studies pass through here, so it does nothing that it need not."""

    def __init__(self, network: NetworkLayer, name: str, settings: Queue) -> None:
        super().__init__(network, name)
        self.settings = settings
        self.line: deque[Packet] = deque()  # The first is on the air.
        self.room = settings.buffer
        self.timer = SoleTimer(self.clock, self.ends)

    def start(self, process: Process) -> None:
        self.timer.start(process)

    def offer(self, packet: Packet) -> None:
        ahead = len(self.line)
        if ahead > self.room:
            self.network.drop(packet)
            return
        self.line.append(packet)
        if not ahead:
            self.timer.wake()  # First come, first served: no later packet can change the choice.

    def run(self) -> Process:
        network, line, timer, retries = self.network, self.line, self.timer, self.settings.retries
        stretch = network.streams.exponentials("service", self.name) if self.settings.service == "exponential" else None
        clock, now, failures = self.clock, self.clock.now, 0
        plain = stretch is None and not network.rounds
        while True:
            while not line:
                yield timer.sleep()
                now = clock.now
            packet = line[0]
            port = packet.port
            if plain:
                airtime = port.airtime(packet.bits)
            elif stretch is None:
                exact = port.exact_airtime(packet.bits)
                airtime = clock.after(now, exact) - now if clock.lags or exact % 1.0 else int(exact)
            else:
                airtime = ceil(port.airtime(packet.bits) * next(stretch))
            now = port.occupy(packet, now, airtime)
            if timer.set(now):
                yield timer
            if port.loses is None or not port.loses(now):
                port.forward(line.popleft())
            elif failures < retries and network.is_on_route(packet):
                failures += 1
                continue
            else:
                network.lose(line.popleft())
            failures = 0

    def queue_length(self) -> int:
        return max(len(self.line) - 1, 0)

    def withdraw(self, unwanted: Callable[[Packet], bool]) -> list[Packet]:
        packets = list(filter(unwanted, islice(self.line, 1, None)))
        for packet in packets:
            self.line.remove(packet)
        return packets

    def time_on_air(self, end: int) -> int:
        return sum(port.time_on_air(end) for port in self.ports)  # They take turns.


class DisciplinedMedium(Medium):
    """A queue in which packets may overtake or replace each other, or expire."""

    def __init__(self, network: NetworkLayer, name: str, settings: Queue) -> None:
        super().__init__(network, name)
        self.settings = settings
        self.buffer = settings.new_buffer(network)
        self.buffer.room += 1  # While idle, there is room for the packet about to be sent.
        self.preempts = settings.discipline == "preemptive"
        self.sending: Packet | None = None
        self.attempt: tuple[Alarm, int] | None = None  # the end of the one on the air, and its start

    def offer(self, packet: Packet) -> None:
        if self.preempts and self.sending is not None and self._supersedes(packet, self.sending):
            self._preempt(self.sending, packet)
        else:
            self.buffer.add(packet)
            self.sleeper.wake()

    def run(self) -> Process:
        network, clock, buffer, retries = self.network, self.clock, self.buffer, self.settings.retries
        stretch = network.streams.exponentials("service", self.name) if self.settings.service == "exponential" else None
        while True:
            while not buffer.waiting:
                yield self.sleeper.sleep()
            self.sending = packet = buffer.take()
            port = packet.port
            buffer.room -= 1
            while True:
                end = self.transmit(
                    packet, None if stretch is None else ceil(port.airtime(packet.bits) * next(stretch))
                )
                self.attempt = end, clock.now
                yield end
                if self.sending is not packet:
                    packet = self.sending
                    continue
                crossed = port.loses is None or not port.loses(clock.now)
                packet.tries += 1
                if crossed or packet.tries > retries or not buffer.may_repeat(packet):
                    break
            self.sending = None
            buffer.room += 1
            (network.forward if crossed else network.lose)(packet)
            yield from self.let_others_act()

    def queue_length(self) -> int:
        return len(self.buffer.waiting)

    def withdraw(self, unwanted: Callable[[Packet], bool]) -> list[Packet]:
        return self.buffer.withdraw(unwanted)

    def _supersedes(self, new: Packet, old: Packet) -> bool:
        is_same = new.source == old.source >= 0 and new.port is old.port
        return is_same and new.tick > old.tick and not self.buffer.has_expired(new)

    def _preempt(self, old: Packet, new: Packet) -> None:
        """Take back the airtime and the bits that `old` will not use, and let `new` start at once."""
        assert self.attempt is not None
        (end, start), port, now = self.attempt, old.port, self.clock.now
        unused = self.busy_until - now
        if start >= self.network.layout.setup.warmup:
            port.unsent_bits += self.settings.frame_bits(old.bits) * unused / (self.busy_until - start)
        port.busy -= unused
        self.busy -= unused
        port.busy_until = self.busy_until = now
        if self.meter is not None:
            self.meter.refund(port.link.source, port.link.target)
        self.network.drop(old)
        self.sending, new.tries = new, 0
        self.clock.resume(end)
