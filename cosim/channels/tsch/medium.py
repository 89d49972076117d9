"""TSCH while it runs: one process for each link, which sleeps from one cell that it needs to the next."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from cosim.channels.tsch import timeslot
from cosim.channels.tsch.allocation import Routes
from cosim.channels.tsch.slotframe import Slotframe
from cosim.events.clock import Process
from cosim.events.packet import Packet
from cosim.events.timers import RankedTimer, Sleeper
from cosim.network.buffers import BufferedChannel
from cosim.network.energy import Windows
from cosim.network.medium import Medium, NetworkLayer
from cosim.network.port import Port
from cosim.network.radio.contention import duplicate
from cosim.routing.links import Link, LosesOn, LossModel
from cosim.routing.timebase import SlotGrid


class Neighbour:
    """What a node keeps for one receiver."""

    def __init__(self, medium: "TschMedium", port: Port) -> None:
        network, link = medium.network, port.link
        self.port = port
        self.room = medium.frame.slot + 0.5 - timeslot.overhead(link)  # for a frame
        self.buffer = medium.settings.new_buffer(network)
        self.waiting = self.buffer.waiting
        self.duplicate: Packet | None = None  # of one that crossed unacknowledged. The receiver will discard it.
        self.idler = Sleeper(medium.clock, medium.chooses)  # until a packet comes
        self.sleeper = Sleeper(medium.clock, medium.chooses)  # until a cell comes
        self.loses_on = _by_channel(network, link, "loss")
        self.loses_back_on = _by_channel(
            network, network.layout.links.get((link.target, link.source), link), "return loss"
        )


def _by_channel(network: NetworkLayer, link: Link, purpose: str) -> LosesOn | None:
    if not isinstance(link.loss, LossModel):
        return None
    return link.loss.start_hopping(link, link.setup, network.streams.generator(purpose, link.source, link.target))


class TschMedium(Medium):
    """`replan` gives the slotframe for other routes, unless it is to stay as it is."""

    def __init__(
        self,
        network: NetworkLayer,
        name: str,
        settings: BufferedChannel,
        frame: Slotframe,
        replan: Callable[[Routes], Slotframe] | None,
    ) -> None:
        super().__init__(network, name)
        self.settings, self.replan = settings, replan
        self.hopping: Sequence[int] = settings.radio_channels
        self.grid = SlotGrid(frame.slot)
        self.neighbours: dict[Port, Neighbour] = {}
        self.routes: Routes = [(flow, network.layout.route(flow)) for flow in network.layout.flows] if replan else ()
        self.listeners: set[str] = set()
        self._install(frame)

    def offer(self, packet: Packet) -> None:
        port = packet.port
        if port.link not in self.frame.offsets:
            self.routes_changed()  # Waiting packets move to their new routes before the media are told.
        if (neighbour := self.neighbours.get(port)) is None:
            neighbour = self.neighbours[port] = Neighbour(self, port)
            self.start(self.serve(neighbour))
        if port.link in self.frame.offsets and port.airtime(packet.bits) <= neighbour.room:
            neighbour.buffer.add(packet)
            neighbour.idler.wake_at_once()
        else:
            self.network.drop(packet)  # Only a new route can bring this about.

    def serve(self, neighbour: Neighbour) -> Process:
        clock, grid, port, slot = self.clock, self.grid, neighbour.port, -1
        link, ack_time, timer = port.link, round(port.time(timeslot.ACK_BITS)), RankedTimer(clock, self.chooses)
        while True:
            while not (neighbour.waiting or neighbour.duplicate):
                yield neighbour.idler.sleep()
            frame = self.frame
            coming = frame.schedule.next_slot(link, max(grid.first_from(clock.now), slot + 1))
            yield neighbour.sleeper.sleep(grid.start(coming) - clock.now)
            if frame is not self.frame or (packet := self._next_packet(neighbour)) is None:
                continue
            slot = coming
            channel = self.hopping[(slot + frame.offsets[link][slot % frame.length]) % len(self.hopping)]
            if timer.until(clock.now + timeslot.TX_OFFSET, self.chooses):
                yield timer
            yield self.transmit(packet, port.airtime(packet.bits))
            is_new, tries, bits = (
                packet is not neighbour.duplicate,
                packet.tries,
                timeslot.ACK_BITS * (packet.source >= 0),
            )
            received = self._is_received(neighbour, channel)
            if self.meter is not None:
                self._meter_the_wait(link, slot, received)
            if not received:
                self._retry(neighbour, packet, tries, is_new)
            else:
                if is_new:
                    self.network.forward(packet)
                if timer.until(clock.now + timeslot.TX_ACK_DELAY, self.chooses):
                    yield timer
                self.signal(link.target, link.source, ack_time, bits)
                neighbour.duplicate = None
                if not self._is_acknowledged(neighbour, channel):
                    self._retry(neighbour, duplicate(packet, port), tries, is_new=False)
            if link not in self.frame.offsets:
                self._abandon(neighbour)

    def routes_changed(self) -> None:
        network = self.network
        if self.replan is None:
            return
        routes = [(flow, [port.link for port in network.path(flow)]) for flow in network.layout.flows]
        if routes != self.routes:
            self.routes, frame = routes, self.replan(routes)
            if (frame.length, frame.cells) != (self.frame.length, self.frame.cells):
                self._install(frame)

    def queue_length(self) -> int:
        return sum(len(neighbour.waiting) for neighbour in self.neighbours.values())

    def withdraw(self, unwanted: Callable[[Packet], bool]) -> list[Packet]:
        return [packet for neighbour in self.neighbours.values() for packet in neighbour.buffer.withdraw(unwanted)]

    def _next_packet(self, neighbour: Neighbour) -> Packet | None:
        if neighbour.duplicate and not neighbour.buffer.may_repeat(neighbour.duplicate):
            neighbour.duplicate = None
        return neighbour.duplicate or (neighbour.buffer.take() if neighbour.waiting else None)

    def _is_received(self, neighbour: Neighbour, channel: int) -> bool:
        port, now = neighbour.port, self.clock.now
        if neighbour.loses_on is None:
            return port.loses is None or not port.loses(now)
        return not (neighbour.loses_on(now, channel) or port.is_cut(now))

    def _is_acknowledged(self, neighbour: Neighbour, channel: int) -> bool:
        if neighbour.loses_back_on is None:
            return not self.network.loses_back(neighbour.port)
        return not (neighbour.loses_back_on(self.clock.now, channel) or neighbour.port.down)

    def _retry(self, neighbour: Neighbour, packet: Packet, tries: int, is_new: bool) -> None:
        """Keep an unacknowledged packet for a later cell, while retries last."""
        packet.tries = tries + 1
        goes_again = tries < self.settings.retries and neighbour.buffer.may_repeat(packet)
        if not is_new:
            neighbour.duplicate = packet if goes_again else None
        elif goes_again:
            neighbour.buffer.put_back(packet)
        else:
            self.network.lose(packet)

    def _abandon(self, neighbour: Neighbour) -> None:
        """Its link has lost its cells."""
        neighbour.duplicate = None
        for packet in neighbour.buffer.withdraw(lambda packet: True):
            self.network.drop(packet)

    def _install(self, frame: Slotframe) -> None:
        self.frame = frame
        for neighbour in self.neighbours.values():
            if neighbour.port.link not in frame.offsets:
                self._abandon(neighbour)
            neighbour.sleeper.wake()
        if self.meter is not None:
            starts: dict[str, list[float]] = defaultdict(list)
            for cell in frame.cells:
                starts[cell.link.target].append(cell.slot * frame.slot + timeslot.RX_OFFSET)
            self.listeners.update(starts)
            for node in sorted(self.listeners):
                windows = Windows(sorted(starts[node]), timeslot.RX_WAIT, frame.slot * frame.length)
                self.meter.listen_regularly(node, self.name, windows)

    def _meter_the_wait(self, link: Link, slot: int, received: bool) -> None:
        """A frame has ended. Its receiver stops listening for one, and its sender will listen for the answer."""
        meter = self.meter
        assert meter is not None
        if received:
            meter.skip_windows(link.target, self.grid.start(slot + 1))
        self.clock.call(
            timeslot.RX_ACK_DELAY, self.chooses, lambda node: meter.listen(node, timeslot.ACK_WAIT), link.source
        )
