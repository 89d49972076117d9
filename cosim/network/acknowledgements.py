"""End-to-end acknowledgements. They cost bits on every hop, but unless `routed` they wait for no channel."""

from cosim.events.clock import ARRIVES
from cosim.events.packet import Packet, new_packet
from cosim.network.network import Listener, Network
from cosim.network.port import delays
from cosim.routing.flows import SAMPLE, Flow
from cosim.routing.layout import Layout
from cosim.scenario.setup import Sensor


def return_delay(layout: Layout, sender: Flow | Sensor) -> int:
    """The mean time that an acknowledgement takes to get back, with the network otherwise empty."""
    settings = layout.setup.network.acknowledgements
    if settings.delay is None:
        route = layout.router.route(sender.destination, sender.node) if settings.routed else layout.route(sender)
        return round(sum(link.mean_delay + link.exact_airtime(settings.bits) for link in route))
    return settings.delay if isinstance(settings.delay, int) else round(settings.delay.expectation())


def round_trip(layout: Layout, sensor: Sensor) -> int:
    """From a packet's hand-over to its acknowledgement's return, with the network otherwise empty."""
    way_out = sum(link.mean_delay + link.exact_airtime(sensor.payload_bits) for link in layout.route(sensor))
    return round(way_out) + return_delay(layout, sensor)


def acknowledger(network: Network, flow: Flow, heard: Listener) -> Listener:
    """A function by which a flow's destination answers a packet. If the answer gets back, `heard` gets that packet."""
    routed = network.layout.setup.network.acknowledgements.routed
    return (_routed if routed else _immediate)(network, flow, heard)


def _routed(network: Network, flow: Flow, heard: Listener) -> Listener:
    back, clock = network.layout.answer_flows[flow], network.clock

    def answer(packet: Packet) -> None:
        reply = new_packet(back.source, packet.tick, b"", back.bits, back.priority, clock.now)
        reply.answers = packet
        network.send(back.node, reply)

    network.listen(back, lambda reply: clock.call(0, ARRIVES, heard, reply.answers))
    return answer


def _immediate(network: Network, flow: Flow, heard: Listener) -> Listener:
    layout, streams = network.layout, network.streams
    settings = layout.setup.network.acknowledgements
    bits = sum(link.settings.frame_bits(settings.bits) for link in layout.route(flow))
    loss = 1 - layout.delivery(flow) if settings.loss is None else settings.loss
    delay = return_delay(layout, flow) if settings.delay is None else settings.delay
    name = (flow.name,) if flow.role == SAMPLE else (flow.role, flow.name)
    waits = delays(delay, streams, "acknowledgement delay", *name)
    chances = streams.uniforms("acknowledgement loss", *name)
    can_fail = layout.can_fail

    def answer(packet: Packet) -> None:
        network.control_bits += bits
        if network.meter is not None:
            for port in network.path(flow):
                network.meter.charge(port.link.target, port.link.source, port.airtime(settings.bits))
        if next(chances) >= loss and not (can_fail and any(port.down for port in network.path(flow))):
            network.clock.call(0 if waits is None else next(waits), ARRIVES, heard, packet)

    return answer
