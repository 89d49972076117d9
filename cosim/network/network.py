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
from cosim.routing.flows import SAMPLE, TRAFFIC, Flow
from cosim.routing.layout import Layout
from cosim.routing.links import Link
from cosim.routing.routes import is_down
from cosim.scheduling.appraiser import Appraiser
from cosim.scheduling.arbiter import Arbiters

Listener = Callable[[Packet], None]


class Network:
    def __init__(self, layout: Layout, clock: Clock, streams: Streams, sink: Sink) -> None:
        self.layout = layout
        self.clock = clock
        self.streams = streams
        self.sink = sink
        self.arbiters = Arbiters(Appraiser(layout, sink.shares), clock, sink.bands)
        self.rounds = not all(link.is_whole for link in layout.links.values())  # whether any airtime needs rounding
        self.codec = Codec(layout.setup)
        self.control_bits = 0  # end-to-end acknowledgements that are not routed
        # Media later on a route end their transmissions first, and so have room for what reaches them at that instant.
        self.medium_order = {name: index for index, name in enumerate(layout.medium_order)}
        self.media: dict[str, Medium] = {}
        self.ports: dict[Link, Port] = {}
        self._return_losses: dict[Port, Callable[[int], bool] | None] = {}
        self.outages = Outages(self)
        energy = layout.setup.energy
        self.meter = None if energy is None else Meter(layout.setup, energy, clock, self.outages.fail)
        # By destination, and then by node.
        self.routes = {
            end: {node: self.port(link) for node, link in hops.items()} for end, hops in layout.next_hops.items()
        }
        self.tables = {end: dict(ports) for end, ports in self.routes.items()}  # with dead ends at nodes that are down
        # By a packet's source.
        self.exits = [self.tables[flow.destination] for flow in layout.flow_of]
        self._listeners: list[tuple[Listener, ...]] = [() for _ in layout.flow_of]
        self._for_sink = [flow.role in (SAMPLE, TRAFFIC) for flow in layout.flow_of]

    def listen(self, flow: Flow, listener: Listener) -> None:
        """Call `listener` with each packet of a flow, at the instant of its delivery."""
        self._listeners[flow.source] += (listener,)

    def port(self, link: Link) -> Port:
        if link.medium not in self.media:
            self.media[link.medium] = medium = cast(Channel, link.settings).open(self, link.medium)
            medium.start(medium.run())
        if link not in self.ports:
            self.ports[link] = Port(link, self.media[link.medium], self)
            self.ports[link].down = is_down(link, self.outages.down)
            self.media[link.medium].ports.append(self.ports[link])
        return self.ports[link]

    def path(self, flow: Flow) -> Iterator[Port]:
        """A flow's present route, working or not."""
        node, routes = flow.node, self.routes[flow.destination]
        while port := routes.get(node):
            yield port
            node = port.link.target

    def towards_sink(self) -> dict[str, Link]:
        """Each node's present next hop, whether or not any flow goes there."""
        return self.outages.inward if self.layout.routes_can_change else self.layout.exits

    def loses_back(self, port: Port) -> bool:
        """Whether a poll or an acknowledgement that has just crossed a port's link the other way is lost."""
        if port not in self._return_losses:
            link = self.layout.links.get((port.link.target, port.link.source), port.link)
            self._return_losses[port] = losses(link, self.streams, "return loss")
        loses = self._return_losses[port]
        return (loses is not None and loses(self.clock.now)) or port.down

    def is_on_route(self, packet: Packet) -> bool:
        """Whether the node that holds a packet is up, and still routes it over its port."""
        return self.exits[packet.source].get(packet.port.link.source) is packet.port

    def send(self, node: str, packet: Packet) -> None:
        """Start a packet of any flow from a node. Its `source` says where it goes."""
        packet.port = port = self.exits[packet.source].get(node)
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
        """A packet has reached the far end of its port's link, or has no port because it started at its destination."""
        source, port = packet.source, packet.port
        if port is not None and port.target in self.exits[source]:
            packet.port = port = self.exits[source][port.target]
            port.medium.offer(packet)
            return
        packet.fate, packet.ended = DELIVERED, self.clock.now
        if self._for_sink[source]:
            self.sink.inbox.append(packet)
        if self._listeners[source]:
            for listener in self._listeners[source]:
                listener(packet)

    def lose(self, packet: Packet) -> None:
        """A packet's last attempt failed on the air."""
        packet.fate, packet.ended = LOST, self.clock.now
        packet.port.lost += 1

    def drop(self, packet: Packet) -> None:
        """A packet was refused by a buffer, replaced in it, too old, or at a node that is down."""
        packet.fate, packet.ended = DROPPED, self.clock.now
        packet.port.dropped += 1
