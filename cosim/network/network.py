"""The running network: it moves each packet from medium to medium, until the packet meets its fate."""

from collections.abc import Callable, Iterator
from typing import cast

from cosim.events.clock import ARRIVES, Clock
from cosim.events.packet import DELIVERED, DROPPED, LOST, Codec, Packet
from cosim.network.channel import Channel
from cosim.network.energy import Meter
from cosim.network.medium import Medium, Sink
from cosim.network.outages import Outages
from cosim.network.port import Port, losses
from cosim.numerics.streams import Streams
from cosim.routing.layout import Layout
from cosim.routing.links import Link


class Network:
    def __init__(self, layout: Layout, clock: Clock, streams: Streams, sink: Sink) -> None:
        self.layout = layout
        self.clock = clock
        self.streams = streams
        self.sink = sink
        self.rounds = not all(link.is_whole for link in layout.links.values())  # whether any airtime needs rounding
        self.codec = Codec(layout.setup)
        self.listeners: dict[int, Callable[[Packet], None]] = {}  # told of a sensor's deliveries, by its index
        self.control_bits = 0  # end-to-end acknowledgements
        # Media nearer the sink end their transmissions first, and so have room for what reaches them at that instant.
        names = dict.fromkeys([*(link.medium for link in layout.exits.values()), *layout.media])
        self.medium_order = {name: index for index, name in enumerate(names)}
        self.media: dict[str, Medium] = {}
        self.ports: dict[Link, Port] = {}
        self._return_losses: dict[Port, Callable[[int], bool] | None] = {}
        self.outages = Outages(self)
        energy = layout.setup.energy
        self.meter = None if energy is None else Meter(layout.setup, energy, clock, self.outages.fail)
        self.routes = {node: self.port(link) for node, link in layout.exits.items()}
        self.exits = dict(self.routes)  # the same, but that a node which is down has a dead end
        for port in self.exits.values():
            port.onward = self.exits.get(port.link.target)

    def port(self, link: Link) -> Port:
        if link.medium not in self.media:
            self.media[link.medium] = medium = cast(Channel, link.settings).open(self, link.medium)
            medium.start(medium.run())
        if link not in self.ports:
            self.ports[link] = Port(link, self.media[link.medium], self)
            self.media[link.medium].ports.append(self.ports[link])
        return self.ports[link]

    def path(self, node: str) -> Iterator[Port]:
        """The present route from a node to the sink, working or not."""
        while port := self.routes.get(node):
            yield port
            node = port.link.target

    def loses_back(self, port: Port) -> bool:
        """Whether a poll or an acknowledgement that has just crossed a port's link the other way is lost."""
        if port not in self._return_losses:
            link = self.layout.links.get((port.link.target, port.link.source), port.link)
            self._return_losses[port] = losses(link, self.streams, "return loss")
        loses = self._return_losses[port]
        return (loses is not None and loses(self.clock.now)) or port.down

    def is_current(self, port: Port) -> bool:
        """Whether a port's node is up, and still routes over it."""
        return self.exits.get(port.link.source) is port

    def send(self, node: str, packet: Packet) -> None:
        packet.port = port = self.exits.get(node)
        if port is None:
            self.arrive(packet)
        else:
            port.medium.offer(packet)

    def forward(self, packet: Packet) -> None:
        """A packet has left the air unharmed, and propagates to the link's far end."""
        if packet.port.delays is None:
            self.arrive(packet)
        else:
            clock, delay = self.clock, next(packet.port.delays)
            clock.call(
                clock.after(clock.now, delay) - clock.now if self.rounds else delay, ARRIVES, self.arrive, packet
            )

    def arrive(self, packet: Packet) -> None:
        """A packet has reached the far end of its port's link, or has no port because it started at the sink."""
        if packet.port is not None and (onward := packet.port.onward) is not None:
            packet.port = onward
            onward.medium.offer(packet)
            return
        packet.fate, packet.ended = DELIVERED, self.clock.now
        self.sink.inbox.append(packet)
        if self.listeners and packet.source in self.listeners:
            self.listeners[packet.source](packet)

    def lose(self, packet: Packet) -> None:
        """A packet's last attempt failed on the air."""
        packet.fate, packet.ended = LOST, self.clock.now
        packet.port.lost += 1

    def drop(self, packet: Packet) -> None:
        """A packet was refused by a buffer, replaced in it, too old, or at a node that is down."""
        packet.fate, packet.ended = DROPPED, self.clock.now
        packet.port.dropped += 1
