"""Competing traffic."""

import itertools
from collections.abc import Iterator

from cosim.events.clock import HANDS_OVER, Process
from cosim.events.packet import new_packets
from cosim.events.timers import Timer
from cosim.network.network import Network
from cosim.routing.flows import TRAFFIC, Flow
from cosim.scenario.values.fields import SECOND


def start_traffic(network: Network) -> None:
    sensors = len(network.layout.setup.sensors)
    for flow in network.layout.flows:
        if flow.role == TRAFFIC and flow.rate:
            network.clock.process(_source(network, flow, HANDS_OVER + sensors - 1 - flow.source))


def _source(network: Network, flow: Flow, rank: int) -> Process:
    source = flow.source
    timer, body = Timer(network.clock, rank), network.codec.pack(source, 0, 0, ())
    times = itertools.accumulate(_gaps(network, flow))
    while True:
        for packet in new_packets(source, flow.bits, flow.priority, [(0, body, next(times)) for _ in range(32)]):
            if timer.set(packet.handed):
                yield timer
            network.send(flow.node, packet)


def _gaps(network: Network, flow: Flow) -> Iterator[int]:
    if flow.period:
        return itertools.chain([flow.phase], itertools.repeat(flow.period))
    mean = min(SECOND / flow.rate, 1e30)
    return (round(draw * mean) for draw in network.streams.exponentials("traffic", flow.name))
