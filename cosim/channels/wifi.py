"""IEEE 802.11a/g with the distributed coordination function (DCF): count idle slots down, send, and be acknowledged."""

from collections.abc import Generator
from functools import cache
from itertools import count
from typing import Annotated, cast

import simpy
from pydantic import AfterValidator

from cosim.errors import ScenarioError
from cosim.events.clock import Process
from cosim.events.packet import Packet
from cosim.network.interference import CollisionModel, collision_domains
from cosim.network.medium import Medium, NetworkLayer
from cosim.network.port import Port
from cosim.network.radio.contention import (
    ContentionChannel,
    ContentionMedium,
    Transceiver,
    backoff,
    duplicate,
    mean_backoff,
)
from cosim.network.radio.countdown import DIFS, SIFS, SLOT, Countdown
from cosim.network.stations import Station
from cosim.routing.layout import Layout
from cosim.routing.links import Link
from cosim.scenario.kinds import register
from cosim.scenario.values.fields import SECOND, Bitrate, Count

RATES, BASIC_RATES = (6e6, 9e6, 12e6, 18e6, 24e6, 36e6, 48e6, 54e6), (6e6, 12e6, 24e6)
PREAMBLE, SYMBOL = 20_000, 4_000  # nanoseconds
ACKNOWLEDGEMENT_WAIT = SIFS + SLOT + PREAMBLE
SERVICE_AND_TAIL = 22  # bits
# In bytes. A frame's own are a header of 24, 8 of LLC and SNAP, and a checksum of 4.
MAC_OVERHEAD, ACKNOWLEDGEMENT, LONGEST_PAYLOAD = 36, 14, 2296
MIN_EXPONENT, MAX_EXPONENT = 4, 10  # contention windows of 15 to 1023


def time_on_air(size: int, bitrate: float) -> int:
    """The nanoseconds that a frame of so many bytes takes: the preamble, and a whole number of OFDM symbols."""
    return PREAMBLE + SYMBOL * -(-(SERVICE_AND_TAIL + 8 * size) // max(1, round(bitrate * SYMBOL / SECOND)))


@cache
def answer_time(bitrate: float) -> int:
    """That of the acknowledgement of a frame at this rate."""
    return time_on_air(ACKNOWLEDGEMENT, max((rate for rate in BASIC_RATES if rate <= bitrate), default=bitrate))


def _ofdm_rate(bitrate: float, whose: str = "") -> float:
    if bitrate not in RATES:
        listed = ", ".join(f"{rate / 1e6:g}" for rate in RATES[:-1])
        nearest = min(RATES, key=lambda rate: abs(rate - bitrate))
        mend = f'Give {listed} or 54 Mbit/s, such as "{nearest / 1e6:g} Mbit/s".'
        raise ScenarioError(f"{bitrate / 1e6:g} Mbit/s{whose} is not a rate of 802.11a/g", mend)
    return bitrate


@register("wifi")
class Wifi(ContentionChannel):
    """802.11a/g DCF without RTS/CTS. Nodes hear each other where they share a link, so hidden terminals collide."""

    bitrate: Annotated[Bitrate, AfterValidator(_ofdm_rate)] = 54e6
    """6, 9, 12, 18, 24, 36, 48 or 54 Mbit/s."""
    retries: Count = 6
    """Further attempts after a missing acknowledgement."""

    def open(self, network: NetworkLayer, name: str) -> Medium:
        return WifiMedium(network, name, self)

    def frame_bits(self, payload: int) -> int:
        return 8 * (MAC_OVERHEAD + -(-(self.header_bits + payload) // 8))

    def exact_airtime(self, link: Link, payload: int) -> float:
        return time_on_air(self.frame_bits(payload) // 8, link.bitrate or self.bitrate)

    def check(self, layout: Layout, medium: str) -> list[str]:
        for link in layout.media[medium]:
            _ofdm_rate(link.bitrate or self.bitrate, f", the `bitrate` from {link.source!r} to {link.target!r},")
        for flow, _, _ in layout.carried[medium]:
            if (size := self.frame_bits(flow.bits) // 8 - MAC_OVERHEAD) > LONGEST_PAYLOAD:
                problem = f"a packet of {flow.label} has {size} bytes, and an 802.11 frame takes {LONGEST_PAYLOAD}"
                raise ScenarioError(
                    problem, f"Keep its payload and `header_bits` to {8 * LONGEST_PAYLOAD} bits together."
                )
        return super().check(layout, medium)

    def exchange(self, link: Link, payload: int) -> float:
        return DIFS + link.airtime(payload) + SIFS + answer_time(link.bitrate)

    def cycle(self, link: Link, payload: int) -> float:
        return self.exchange(link, payload) + SLOT * mean_backoff(MIN_EXPONENT)


class WifiStation(Transceiver):
    def __init__(self, medium: "WifiMedium", node: str) -> None:
        super().__init__(medium, node)
        self.countdown = medium.countdowns[node]
        self.goal = 0  # where its backoff ends

    def back_off(self, failures: int = 0) -> None:
        self.goal = self.countdown.goal(backoff(next(self.draws), failures, MIN_EXPONENT, MAX_EXPONENT))


class WifiMedium(ContentionMedium):
    def __init__(self, network: NetworkLayer, name: str, settings: Wifi) -> None:
        super().__init__(network, name, settings, CollisionModel(network.layout, name))
        places, audiences = collision_domains(network.layout, name)
        at = {place: Countdown(self.clock, self.chooses) for place in dict.fromkeys(places.values())}
        self.countdowns = {node: at[place] for node, place in places.items()}
        self.audiences = {node: [at[place] for place in audience] for node, audience in audiences.items()}

    def new_station(self, node: str) -> Station:
        return WifiStation(self, node)

    def serve(self, station: Station) -> Process:
        radio, clock = cast(WifiStation, station), self.clock
        timer, countdown = radio.timer, radio.countdown
        while True:
            while not radio.waiting:
                yield timer.sleep()
            if clock.peek() == clock.now and timer.until(clock.now, self.chooses):  # Let the others act first.
                yield timer
            if countdown.needs_backoff(radio.goal):
                radio.back_off()
            if self.meter is not None:
                self.meter.keep_listening(radio.node, on=True)
            while radio.waiting:
                if not countdown.is_free(radio.goal):
                    yield from countdown.run_down(radio.goal, timer)
                if radio.waiting:
                    yield from self._send(radio, radio.buffer.take())
            if self.meter is not None:
                self.meter.keep_listening(radio.node, on=False)

    def _send(self, radio: WifiStation, packet: Packet) -> Process:
        """Try until the packet is acknowledged or given up. A backoff follows even if there is no more to send."""
        network, clock, port, timer = self.network, self.clock, packet.port, radio.timer
        answer, crossed = answer_time(port.link.bitrate), False
        for failures in count(1):
            start = clock.now
            self.occupy(packet, end := start + port.airtime(packet.bits))
            self._emit(radio.node, start, end, reserves=SIFS + answer)
            if timer.until(end, self.ends):
                yield timer
            if self.frame_arrives(port, start):
                if not crossed:
                    crossed = True
                    network.forward(packet)
                if (yield from self._hear_answer(radio, port, packet, answer)):
                    radio.back_off()
                    return
                packet = duplicate(packet, port)
            if timer.until(max(end + ACKNOWLEDGEMENT_WAIT, clock.now) + DIFS, self.chooses):
                yield timer
            if failures > self.settings.retries:
                break
            radio.back_off(failures)
            if not radio.countdown.is_free(radio.goal):
                yield from radio.countdown.run_down(radio.goal, timer)
            if not radio.buffer.may_repeat(packet):
                break
        if not crossed:
            network.lose(packet)
        radio.back_off()

    def _hear_answer(
        self, radio: WifiStation, port: Port, packet: Packet, airtime: int
    ) -> Generator[simpy.Event, None, bool]:
        """The receiver answers after the short space, without listening first."""
        link, timer = port.link, radio.timer
        if timer.until(start := self.clock.now + SIFS, self.chooses):
            yield timer
        end = self.signal(link.target, link.source, airtime, 8 * ACKNOWLEDGEMENT if packet.source >= 0 else 0)
        self._emit(link.target, start, end, reserves=0)
        if timer.until(end, self.ends):
            yield timer
        return self.answer_arrives(port, start)

    def _emit(self, node: str, start: int, end: int, reserves: int) -> None:
        self.air.emit(node, start, end)
        for countdown in self.audiences[node]:
            countdown.hear(start, end, reserves)
