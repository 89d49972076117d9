"""IEEE 802.15.4 without beacons: back off at random, listen, send, and wait for the acknowledgement."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Mapping
from copy import copy
from functools import partial
from typing import Annotated, Any, Self

import simpy
from pydantic import Field, model_validator

from cosim.errors import ScenarioError
from cosim.events.clock import Alarm, Process
from cosim.events.packet import Packet
from cosim.network.interference import CollisionModel, collision_domains
from cosim.network.medium import Medium, NetworkLayer
from cosim.network.port import Port
from cosim.network.stations import AccessChannel, Station, StationMedium
from cosim.queueing.laws import ByReceiver, DelayLaw
from cosim.routing.layout import Layout
from cosim.routing.links import Link
from cosim.scenario.kinds import register
from cosim.scenario.values.fields import SECOND, Bitrate, Bits, Count, Flag

SYMBOL = 4  # bits
# In symbols, which take 16 us at 250 kbit/s.
BACKOFF, ASSESSMENT, TURNAROUND, SHORT_GAP, LONG_GAP, ACKNOWLEDGEMENT, ACKNOWLEDGEMENT_WAIT = 20, 8, 12, 12, 40, 22, 54
# In bytes. Every frame has a control field, a sequence number and a checksum.
PHY_HEADER, MAC_OVERHEAD, SHORT_FRAME, LONGEST_FRAME = 6, 5, 18, 127

Outcome = Generator[simpy.Event, Any, bool]


@register("csma")
class Csma(AccessChannel):
    """Unslotted CSMA/CA. Nodes hear each other where they share a link, so hidden terminals collide."""

    bitrate: Bitrate = 250_000.0
    retries: Count = 3
    """Further attempts after a missing acknowledgement."""
    acknowledge: Flag = True
    """Whether receivers acknowledge each frame. Without that, there are no retries."""
    address_bits: Bits = 48
    """The addresses in each frame: by default two short ones and a network identifier."""
    min_exponent: Annotated[Count, Field(le=16)] = 3
    """The first backoff is under 2 to this power, in periods of 20 symbols."""
    max_exponent: Annotated[Count, Field(le=16)] = 5
    """Each busy channel raises the exponent by one, up to this."""
    max_backoffs: Count = 4
    """Further backoffs after a busy channel, before the packet is given up."""

    @model_validator(mode="before")
    @classmethod
    def _default_retries(cls, table: Any) -> Any:
        return {"retries": 0, **table} if isinstance(table, Mapping) and table.get("acknowledge") is False else table

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.retries and not self.acknowledge:
            problem = f"{self.retries} cannot apply, since without acknowledgements no sender learns of a loss"
            raise ScenarioError(problem, "Remove it, or set `acknowledge = true`.", key="retries")
        if self.min_exponent > self.max_exponent:
            problem = f"{self.min_exponent} is above `max_exponent`, {self.max_exponent}"
            raise ScenarioError(problem, "Lower it, or raise `max_exponent`.", key="min_exponent")
        return self

    def open(self, network: NetworkLayer, name: str) -> Medium:
        return CsmaMedium(network, name, self)

    def frame_bytes(self, payload: int) -> int:
        return MAC_OVERHEAD + -(-(self.address_bits + self.header_bits + payload) // 8)

    def frame_bits(self, payload: int) -> int:
        return 8 * (PHY_HEADER + self.frame_bytes(payload))

    def gap(self, payload: int) -> int:
        """The symbols that a sender leaves before its next frame."""
        return SHORT_GAP if self.frame_bytes(payload) <= SHORT_FRAME else LONG_GAP

    def check(self, layout: Layout, medium: str) -> list[str]:
        for flow, _, _ in layout.carried[medium]:
            if (size := self.frame_bytes(flow.bits)) > LONGEST_FRAME:
                most = 8 * (LONGEST_FRAME - MAC_OVERHEAD)
                problem = f"a packet of {flow.label} makes a frame of {size} bytes, and 802.15.4 takes {LONGEST_FRAME}"
                mend = f"Keep its payload, `header_bits` and `address_bits` to {most} bits together."
                if (left := most - self.address_bits - self.header_bits) > 0:
                    mend += f" That leaves {left} for the payload."
                raise ScenarioError(problem, mend)
        return super().check(layout, medium)

    @property
    def replaces_retries(self) -> bool:
        return False

    def exchange(self, link: Link, payload: int) -> float:
        """From the start of a clear assessment to the end of the acknowledgement."""
        answer = TURNAROUND + ACKNOWLEDGEMENT if self.acknowledge else 0
        return link.exact_airtime(payload) + _time(link, ASSESSMENT + TURNAROUND + answer)

    def turn(self, layout: Layout, link: Link, payload: int) -> int:
        return round(self._cycle(link, payload))

    def idle_time(self, layout: Layout, link: Link, payload: int) -> float:
        backoff = BACKOFF * (2**self.min_exponent - 1) / 2
        return _time(link, backoff + ASSESSMENT + TURNAROUND) + link.exact_airtime(payload)

    def _cycle(self, link: Link, payload: int) -> float:
        return self.exchange(link, payload) + _time(link, BACKOFF * (2**self.min_exponent - 1) / 2 + self.gap(payload))

    def offered_load(self, layout: Layout, medium: str) -> float:
        """The busiest sender's share of time, or the busiest neighbourhood's. Collisions come on top."""
        senders = _shares(layout, medium, self._cycle)
        return max(*senders.values(), _busiest_place(layout, medium, self.exchange))

    def delay_law(self, layout: Layout, medium: str) -> DelayLaw:
        """Backoffs overlap, but counting each in full keeps a plan under the load at which retries take over."""
        turn = partial(self.turn, layout)
        assumes = "that neighbours take turns, each after a backoff of its own, and never collide"
        return ByReceiver(assumes=assumes, holds=turn, load=_busiest_place(layout, medium, turn))


def _shares(layout: Layout, medium: str, takes: Callable[[Link, int], float]) -> dict[str, float]:
    """Each sender's share of time, if an attempt `takes` so many nanoseconds."""
    shares: dict[str, float] = defaultdict(float)
    for each in layout.carried[medium]:
        shares[each.link.source] += layout.attempt_rate(each) * takes(each.link, each.flow.bits) / SECOND
    return shares


def _busiest_place(layout: Layout, medium: str, takes: Callable[[Link, int], float]) -> float:
    """The most that the shares of the senders within one node's earshot add up to."""
    _, audiences = collision_domains(layout, medium)
    places: dict[str, float] = defaultdict(float)
    for node, share in _shares(layout, medium, takes).items():
        for place in audiences[node]:
            places[place] += share
    return max(places.values())


def _time(link: Link, symbols: float) -> float:
    return link.time(SYMBOL * symbols)


class CsmaMedium(StationMedium):
    settings: Csma

    def __init__(self, network: NetworkLayer, name: str, settings: Csma) -> None:
        super().__init__(network, name, settings)
        self.air = CollisionModel(network.layout, name)
        self.answers_until: dict[str, int] = defaultdict(int)  # the end of each node's latest acknowledgement

    def serve(self, station: Station) -> Process:
        draws = self.network.streams.uniforms("access", self.name, station.node)
        while True:
            while not station.waiting:
                yield station.sleeper.sleep()
            yield from self.let_others_act()
            if station.waiting:
                packet = station.buffer.take()
                port = packet.port  # Once the packet has crossed, its port is that of the next hop.
                if (yield from self._send(station, packet, draws)):
                    yield self._wait(port.time(SYMBOL * self.settings.gap(packet.bits)), self.chooses)

    def _send(self, station: Station, packet: Packet, draws: Iterator[float]) -> Outcome:
        """Try until the packet is acknowledged or given up. Returns whether the exchange ended in order."""
        network, clock, settings, port = self.network, self.clock, self.settings, packet.port
        link = port.link
        aired = crossed = done = False
        for _ in range(settings.retries + 1):
            if not (yield from self._find_clear(port, draws)) or not station.buffer.may_repeat(packet):
                break
            aired, start = True, clock.now
            end = self.transmit(packet)
            self.air.emit(link.source, start, port.busy_until)
            yield end
            clean = self.air.was_clean(link.target, start)
            self.collisions += not clean
            received = (port.loses is None or not port.loses(clock.now)) and clean
            if received and settings.acknowledge:
                self.answers_until[link.target] = self._after(
                    clock.now, port.time(SYMBOL * (TURNAROUND + ACKNOWLEDGEMENT))
                )
            if received and not crossed:
                # If the acknowledgement is lost, the sender repeats a copy, which the receiver knows and discards.
                crossed, original, packet = True, packet, copy(packet)
                network.forward(original)
            done = not settings.acknowledge or (yield from self._hear_answer(port, packet, received))
            if done or not station.buffer.may_repeat(packet):
                break
        if not crossed:
            (network.lose if aired else network.drop)(packet)
        return done

    def _find_clear(self, port: Port, draws: Iterator[float]) -> Outcome:
        """Back off and listen until the channel is clear, then turn the radio round. False if it never is."""
        clock, settings, node, listening = self.clock, self.settings, port.link.source, port.time(SYMBOL * ASSESSMENT)
        for backoffs in range(settings.max_backoffs + 1):
            periods = int(next(draws) * 2 ** min(settings.min_exponent + backoffs, settings.max_exponent))
            start = max(self.answers_until[node], clock.now)
            if periods:
                start = self._after(start, port.time(SYMBOL * periods * BACKOFF))
            yield Alarm(clock, self._after(start, listening) - clock.now, self.ends)
            if self.meter is not None:
                self.meter.listen(node, clock.now - start)
            if self.air.was_quiet(node, start) and self.answers_until[node] <= start:
                yield self._wait(port.time(SYMBOL * TURNAROUND), self.chooses)
                return True
        return False

    def _hear_answer(self, port: Port, packet: Packet, received: bool) -> Outcome:
        """The receiver answers without listening first. The sender waits for that, or for its time to run out."""
        clock, link = self.clock, port.link
        deadline = self._after(clock.now, port.time(SYMBOL * ACKNOWLEDGEMENT_WAIT))
        if received:
            yield self._wait(port.time(SYMBOL * TURNAROUND), self.chooses)
            start, bits = clock.now, SYMBOL * ACKNOWLEDGEMENT if packet.source >= 0 else 0
            end = self.signal(link.target, link.source, port.time(SYMBOL * ACKNOWLEDGEMENT), bits)
            self.air.emit(link.target, start, end)
            yield Alarm(clock, end - start, self.ends)
            if not self.network.loses_back(port) and self.air.was_clean(link.source, start):
                return True
        if self.meter is not None:
            self.meter.listen(link.source, deadline - clock.now)
        yield Alarm(clock, max(0, deadline - clock.now), self.chooses)
        return False
