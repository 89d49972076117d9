"""End-to-end acknowledgements. They cost bits on every hop, but wait for no channel and hold none up."""

from collections.abc import Callable

from cosim.events.clock import ARRIVES
from cosim.events.packet import Packet
from cosim.network.network import Network
from cosim.network.port import delays
from cosim.routing.layout import Layout
from cosim.scenario.setup import Sensor


def return_delay(layout: Layout, node: str) -> int:
    """The mean time that an acknowledgement takes to reach `node`."""
    settings = layout.setup.network.acknowledgements
    if settings.delay is None:
        return round(sum(link.mean_delay + link.exact_airtime(settings.bits) for link in layout.route(node)))
    return settings.delay if isinstance(settings.delay, int) else round(settings.delay.expectation())


def round_trip(layout: Layout, sensor: Sensor) -> int:
    """From a packet's hand-over to its acknowledgement's return, with the network otherwise empty."""
    way_out = sum(link.mean_delay + link.exact_airtime(sensor.payload_bits) for link in layout.route(sensor.node))
    return round(way_out) + return_delay(layout, sensor.node)


def acknowledge(network: Network, index: int, sensor: Sensor, listener: Callable[[Packet], None]) -> None:
    """Answer each delivered packet of a sensor, and call `listener` with it if the answer gets back."""
    layout, streams = network.layout, network.streams
    settings, route = layout.setup.network.acknowledgements, layout.route(sensor.node)
    bits = sum(link.settings.frame_bits(settings.bits) for link in route)
    loss = 1 - layout.delivery(sensor.node) if settings.loss is None else settings.loss
    delay = return_delay(layout, sensor.node) if settings.delay is None else settings.delay
    waits = delays(delay, streams, "acknowledgement delay", sensor.name)
    chances = streams.uniforms("acknowledgement loss", sensor.name)
    can_fail = layout.can_fail

    def answer(packet: Packet) -> None:
        network.control_bits += bits
        if network.meter is not None:
            for port in network.path(sensor.node):
                network.meter.charge(port.link.target, port.link.source, port.airtime(settings.bits))
        if next(chances) >= loss and not (can_fail and any(port.down for port in network.path(sensor.node))):
            network.clock.call(0 if waits is None else next(waits), ARRIVES, listener, packet)

    network.listeners[index] = answer
