"""Competing traffic."""

import itertools
from collections.abc import Iterator

from cosim.events.clock import HANDS_OVER, Process
from cosim.events.packet import new_packets
from cosim.events.timers import Timer
from cosim.network.network import Network
from cosim.routing.layout import Flow
from cosim.scenario.tables import TrafficTable
from cosim.scenario.values.fields import SECOND


def start_traffic(network: Network) -> None:
    sensors = len(network.layout.setup.sensors)
    for index, flow in enumerate(network.layout.flows[sensors:] if network.layout.setup.traffic else ()):
        if flow.rate:
            network.clock.process(_source(network, flow, -1 - index, HANDS_OVER + sensors + index))


def _source(network: Network, flow: Flow, source: int, rank: int) -> Process:
    timer, body = Timer(network.clock, rank), network.codec.pack(source, 0, 0, ())
    times = itertools.accumulate(_gaps(network, flow))
    while True:
        for packet in new_packets(source, flow.bits, flow.priority, [(0, body, next(times)) for _ in range(32)]):
            if timer.set(packet.handed):
                yield timer
            network.send(flow.node, packet)


def _gaps(network: Network, flow: Flow) -> Iterator[int]:
    traffic = flow.origin
    assert isinstance(traffic, TrafficTable)
    if traffic.period:
        return itertools.chain([traffic.phase], itertools.repeat(traffic.period))
    mean = min(SECOND / flow.rate, 1e30)
    return (round(draw * mean) for draw in network.streams.exponentials("traffic", flow.name))
