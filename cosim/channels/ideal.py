"""A channel with no airtime, on which packets never meet."""

from typing import Annotated

from pydantic import Field

from cosim.events.clock import ARRIVES
from cosim.events.packet import Packet
from cosim.network.channel import Channel
from cosim.network.medium import Medium, NetworkLayer
from cosim.queueing.laws import DelayLaw, NoWaiting
from cosim.routing.layout import Layout
from cosim.routing.links import Link
from cosim.scenario.kinds import register
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import Count


@register("ideal")
class Ideal(Channel):
    """Delay and loss only."""

    retries: Annotated[Count, Field(le=1000)] = 0  # They take no time, so nothing else would end them.
    """Further attempts after a loss."""

    def open(self, network: NetworkLayer, name: str) -> Medium:
        return IdealMedium(network, name, self.retries)

    def delay_law(self, layout: Layout, medium: str) -> DelayLaw:
        return NoWaiting()

    def check(self, layout: Layout, medium: str) -> list[str]:
        name, setup, warnings = layout.media[medium][0].channel, layout.setup, []
        for link in layout.media[medium] if setup.network.links else ():
            if "bitrate" in setup.graph.edges[link.source, link.target] and _is_written(link, setup):
                mend = 'Use `kind = "queue"`, with a `bitrate` for the links that state none.'
                warnings.append(f"Channel {name!r} is ideal, so the `bitrate` of its links does nothing. {mend}")
                break
        if setup.energy and (setup.energy.transmit or setup.energy.receive):
            warnings.append(f"Channel {name!r} is ideal, so its packets take no time and cost no energy.")
        return warnings


def _is_written(link: Link, setup: Setup) -> bool:
    """Whether the scenario itself states a link's bit rate. A topology's file may well hold some that go unused."""
    ends = {link.source, link.target}
    return any(table.bitrate and {table.source, table.target} == ends for table in setup.network.links)


class IdealMedium(Medium):
    """It holds no packet, so there is nothing for a process to wait for."""

    def __init__(self, network: NetworkLayer, name: str, retries: int) -> None:
        super().__init__(network, name)
        self.tries = range(retries + 1)

    def offer(self, packet: Packet) -> None:
        port, now = packet.port, self.clock.now
        attempts = port.sensor_attempts if packet.source >= 0 else port.other_attempts
        packet.started = now if packet.started < 0 else packet.started
        for _ in self.tries:
            attempts[packet.bits] += 1
            if port.loses is None or not port.loses(now):
                break
        else:
            self.network.lose(packet)
            return
        if port.delays is None and port.target in self.network.exits[packet.source]:
            self.clock.call(0, ARRIVES, self.network.arrive, packet)  # A long route must not become a deep recursion.
        else:
            self.network.forward(packet)
