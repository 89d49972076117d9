"""Which of the gateways that decoded a frame passes it on."""

from cosim.events.packet import Packet
from cosim.network.medium import NetworkLayer
from cosim.network.port import Port


def best_gateway(network: NetworkLayer, packet: Packet, decoded: list[Port]) -> Port | None:
    """The first whose way onward works, as its copy is the one that a server would get. Else the first that has one."""
    fallback = None
    for port in decoded:
        way = _way_on(network, packet, port)
        if way is not None and not any(each.down for each in way):
            return port
        if way is not None or port is packet.port:
            fallback = fallback or port
    return fallback


def _way_on(network: NetworkLayer, packet: Packet, port: Port) -> list[Port] | None:
    """From the far end of `port` to the packet's destination. None if there is none, or only through a device."""
    node, destination = port.target, network.layout.flow_of[packet.source].destination
    routes, way = network.routes[destination], []
    while node != destination:
        if node == port.link.source or node not in routes or routes[node].link.penalty > 1:
            return None
        way.append(routes[node])
        node = routes[node].target
    return way
