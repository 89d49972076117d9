"""IEEE 802.15.4 without beacons: back off at random, listen, send, and wait for the acknowledgement."""

from collections import defaultdict
from collections.abc import Generator, Mapping
from functools import cache
from typing import Annotated, Any, Self, cast

import simpy
from pydantic import Field, model_validator

from cosim.errors import ScenarioError
from cosim.events.clock import Process
from cosim.events.packet import Packet
from cosim.network.interference import CollisionModel
from cosim.network.medium import Medium, NetworkLayer
from cosim.network.port import Port
from cosim.network.radio.capture import CaptureModel
from cosim.network.radio.contention import (
    ContentionChannel,
    ContentionMedium,
    Transceiver,
    backoff,
    duplicate,
    mean_backoff,
)
from cosim.network.radio.ieee802154 import Ieee802154
from cosim.network.stations import Station
from cosim.routing.layout import Layout
from cosim.routing.links import Link
from cosim.scenario.kinds import register
from cosim.scenario.values.fields import Count, Flag

SYMBOL = 4  # bits
# In symbols, which take 16 us at 250 kbit/s.
BACKOFF, ASSESSMENT, TURNAROUND, SHORT_GAP, LONG_GAP, ACKNOWLEDGEMENT, ACKNOWLEDGEMENT_WAIT = 20, 8, 12, 12, 40, 22, 54
SHORT_FRAME = 18  # bytes

Outcome = Generator[simpy.Event, None, bool]


@register("csma")
class Csma(Ieee802154, ContentionChannel):
    """Unslotted CSMA/CA. Nodes hear each other where they share a link, so hidden terminals collide."""

    acknowledge: Flag = True
    """Whether receivers acknowledge each frame. Without that, there are no retries."""
    min_exponent: Annotated[Count, Field(le=16)] = 3
    """The first backoff is under 2 to this power, in periods of 20 symbols."""
    max_exponent: Annotated[Count, Field(le=16)] = 5
    """Each busy channel raises the exponent by one, up to this."""
    max_backoffs: Count = 4
    """Further backoffs after a busy channel, before the packet is given up."""
    capture: Flag = False
    """Whether a receiver may still decode the first of several frames that overlap."""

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

    def gap(self, payload: int) -> int:
        """The symbols that a sender leaves before its next frame."""
        return SHORT_GAP if self.frame_bytes(payload) <= SHORT_FRAME else LONG_GAP

    def exchange(self, link: Link, payload: int) -> float:
        """From the start of a clear assessment to the end of the acknowledgement."""
        answer = TURNAROUND + ACKNOWLEDGEMENT if self.acknowledge else 0
        return link.exact_airtime(payload) + link.time(SYMBOL * (ASSESSMENT + TURNAROUND + answer))

    def cycle(self, link: Link, payload: int) -> float:
        idle = BACKOFF * mean_backoff(self.min_exponent) + self.gap(payload)
        return self.exchange(link, payload) + link.time(SYMBOL * idle)

    def idle_time(self, layout: Layout, link: Link, payload: int) -> float:
        before = BACKOFF * mean_backoff(self.min_exponent) + ASSESSMENT + TURNAROUND
        return link.time(SYMBOL * before) + link.exact_airtime(payload)


class CsmaMedium(ContentionMedium):
    settings: Csma

    def __init__(self, network: NetworkLayer, name: str, settings: Csma) -> None:
        if settings.capture:
            air: CollisionModel = CaptureModel(network.layout, name, network.streams.uniforms("capture", name))
        else:
            air = CollisionModel(network.layout, name)
        super().__init__(network, name, settings, air)
        self.answers_until: dict[str, int] = defaultdict(int)  # the end of each node's latest acknowledgement

    def serve(self, station: Station) -> Process:
        radio, clock, gap = cast(Transceiver, station), self.clock, cache(self.settings.gap)
        timer = radio.timer
        while True:
            while not radio.waiting:
                yield timer.sleep()
            if clock.peek() == clock.now and timer.until(clock.now, self.chooses):  # Let the others act first.
                yield timer
            if radio.waiting:
                packet = radio.buffer.take()
                space = packet.port.time(SYMBOL * gap(packet.bits))
                if (yield from self._send(radio, packet)) and timer.until(self._after(clock.now, space), self.chooses):
                    yield timer

    def _send(self, radio: Transceiver, packet: Packet) -> Outcome:
        """Try until the packet is acknowledged or given up. Returns whether the exchange ended in order."""
        network, clock, settings, port, timer = self.network, self.clock, self.settings, packet.port, radio.timer
        aired = crossed = False
        for _ in range(settings.retries + 1):
            if not (yield from self._find_clear(radio, port)) or not radio.buffer.may_repeat(packet):
                break
            aired, start = True, clock.now
            end = self._after(start, port.exact_airtime(packet.bits))
            self.occupy(packet, end)
            self.air.emit(radio.node, start, end)
            if timer.until(end, self.ends):
                yield timer
            received = self.frame_arrives(port, start)
            if received and settings.acknowledge:
                answered = self._after(end, port.time(SYMBOL * (TURNAROUND + ACKNOWLEDGEMENT)))
                self.answers_until[port.link.target] = answered
            if received and not crossed:
                crossed = True
                network.forward(packet)
            if not settings.acknowledge or (yield from self._hear_answer(radio, port, packet, received)):
                if not crossed:
                    network.lose(packet)
                return True
            packet = duplicate(packet, port) if received else packet
            if not radio.buffer.may_repeat(packet):
                break
        if not crossed:
            (network.lose if aired else network.drop)(packet)
        return False

    def _find_clear(self, radio: Transceiver, port: Port) -> Outcome:
        """Back off and listen until the channel is clear, then turn the radio round. False if it never is."""
        clock, settings, node, timer, after = self.clock, self.settings, radio.node, radio.timer, self._after
        for backoffs in range(settings.max_backoffs + 1):
            start = max(self.answers_until[node], clock.now)
            if periods := backoff(next(radio.draws), backoffs, settings.min_exponent, settings.max_exponent):
                start = after(start, port.time(SYMBOL * periods * BACKOFF))
            if timer.until(after(start, port.time(SYMBOL * ASSESSMENT)), self.ends):
                yield timer
            if self.meter is not None:
                self.meter.listen(node, clock.now - start)
            if self.air.was_quiet(node, start) and self.answers_until[node] <= start:
                if timer.until(after(clock.now, port.time(SYMBOL * TURNAROUND)), self.chooses):
                    yield timer
                return True
        return False

    def _hear_answer(self, radio: Transceiver, port: Port, packet: Packet, received: bool) -> Outcome:
        """The receiver answers without listening first. The sender waits for that, or for its time to run out."""
        clock, link, timer = self.clock, port.link, radio.timer
        deadline = self._after(clock.now, port.time(SYMBOL * ACKNOWLEDGEMENT_WAIT))
        if received:
            if timer.until(self._after(clock.now, port.time(SYMBOL * TURNAROUND)), self.chooses):
                yield timer
            start, bits = clock.now, SYMBOL * ACKNOWLEDGEMENT if packet.source >= 0 else 0
            end = self.signal(link.target, link.source, port.time(SYMBOL * ACKNOWLEDGEMENT), bits)
            self.air.emit(link.target, start, end)
            if timer.until(end, self.ends):
                yield timer
            if self.answer_arrives(port, start):
                return True
        if self.meter is not None:
            self.meter.listen(link.source, deadline - clock.now)
        if timer.until(max(deadline, clock.now), self.chooses):
            yield timer
        return False
