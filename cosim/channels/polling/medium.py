"""The polling master, as a SimPy process."""

from collections.abc import Generator, Iterator
from itertools import chain
from math import prod
from typing import Any

import simpy

from cosim.channels.polling.masters import is_fetched, is_master, polled_over, sent_unasked
from cosim.channels.polling.scheduler import Chooser, Exchange, Scheduler, Turn, View, next_sample
from cosim.events.clock import ARRIVES, Alarm, Process
from cosim.events.packet import IN_FLIGHT, Packet
from cosim.events.timers import Timer
from cosim.network.medium import NetworkLayer
from cosim.network.port import Port, Source
from cosim.network.stations import AccessChannel, Station, StationMedium
from cosim.routing.flows import SAMPLE, TRAFFIC, Flow
from cosim.routing.links import independent_attempts

_VAIN_ROUNDS = 32  # after which the sink tries only one round for each new sample


class PollingMedium(StationMedium):
    def __init__(
        self, network: NetworkLayer, name: str, settings: AccessChannel, order: Scheduler, poll_bits: int
    ) -> None:
        super().__init__(network, name, settings)
        self.poll_bits, self.can_fail = poll_bits, network.layout.can_fail
        self.chooser = order.start(View(network, name))
        # Polled sensors cost no events, so with these the clock mostly just moves on.
        self.polled, self.answered = Timer(self.clock, self.chooses), Timer(self.clock, self.ends)
        self.sources: dict[int, tuple[Source, Flow]] = {}  # with their flows, by the sensor's index
        self.turns: list[Turn] | None = None  # planned when first needed, and again when the routes change
        self.ready: tuple[tuple[Source, Flow], ...] = ()  # the sensor last seen to have a sample: looked at first
        self.in_vain = 0  # turns since a packet last came, or anything changed
        self.masters: dict[Station, None] = {}  # those that have packets of their own to send
        self.all_inward = list(network.layout.next_hops) == [network.layout.setup.sink]

    def fetches(self, flow: Flow) -> bool:
        return is_fetched(self.network.layout, flow)

    def adopt(self, source: Source, port: Port) -> None:
        self.sources[source.index] = source, self.network.layout.flows[source.index]

    def offer(self, packet: Packet) -> None:
        layout, station = self.network.layout, self.station(packet.port.link.source)
        station.buffer.add(packet)
        if (
            is_master(layout, station.node, self.name)
            and layout.flow_of[packet.source].destination != layout.setup.sink
        ):
            self.masters[station] = None
        self.in_vain = 0
        self.sleeper.wake()

    def routes_changed(self) -> None:
        if self.network.layout.routes_can_change:
            self.turns = None
        self.in_vain = 0
        self.sleeper.wake()

    def run(self) -> Process:
        clock, rounds = self.clock, self._rounds()
        while True:
            while not self.masters and (pause := self._pause()) != 0:
                yield self.sleeper.sleep(pause)
            if self.masters:
                yield from self._send_down()
                if self._pause() != 0:
                    continue
            turn = next(rounds)
            if turn.bare and not self.masters:
                turn, time = self._pass_over(turn, rounds)
                if time > clock.now and self.polled.set(time):
                    yield self.polled
            self.in_vain += 1
            if self.chooser is not None and turn.sensor is not None:
                yield from self._serve(self.chooser, turn)
            elif turn.direct is not None:
                yield from self._fetch(turn, turn.direct)
            else:
                yield from self._visit(turn)
            if clock.peek() == clock.now:
                yield from self.let_others_act()
            if self.in_vain >= _VAIN_ROUNDS and self.turns and self.in_vain >= _VAIN_ROUNDS * len(self.turns):
                yield from self._back_off(self.turns)

    def _pass_over(self, turn: Turn, rounds: Iterator[Turn]) -> tuple[Turn, int]:
        """Count the polls from this turn on that find nothing, and that nothing disturbs. Return the next, and when."""
        time = start = self.clock.now
        until, most = self.clock.peek(), _VAIN_ROUNDS * len(self.turns or ()) - 1
        while (bare := turn.bare) and turn.source and self.in_vain < most:
            end, ready = time + bare.poll + bare.empty, turn.source.ready_at()
            if end >= until or (ready is not None and ready <= time + bare.poll):
                break
            self.control_bits += bare.poll_bits + bare.empty_bits
            self.in_vain += 1
            time, turn = end, next(rounds)  # type: ignore[assignment]
        self.busy, self.busy_until = self.busy + time - start, max(self.busy_until, time)
        return turn, time

    def _serve(self, chooser: Chooser, place: Turn) -> Process:
        """A sensor's place in the round goes to whichever the scheduler chooses."""
        turns = self.turns or [place]
        if (asking := chooser.ask(turns)) is not None:
            yield asking
        if (turn := chooser.choose(turns, place)) is None:
            yield self.sleeper.sleep(self._next_sample(turns) - self.clock.now)
            return
        yield from self._visit(turn) if turn.direct is None else self._fetch(turn, turn.direct)
        chooser.review(turn, len(turns))

    def _send_down(self) -> Process:
        """Before the next poll, each master sends as many packets as it now holds. Relays pass each on at once."""
        for master, held in [(station, len(station.waiting)) for station in self.masters]:
            for _ in range(held):
                packet = master.buffer.take() if master.waiting else None
                while packet and (yield from self._push(packet)):
                    relay = self.stations.get(packet.port.link.source)
                    if relay is None or relay in self.masters or packet not in relay.waiting:
                        break
                    relay.buffer.remove(packet)
            yield from self.let_others_act()
            if not master.waiting:
                del self.masters[master]

    def _push(self, packet: Packet) -> Generator[simpy.Event, Any, bool]:
        """Send a packet one hop, until the receiver answers with a bare header. Returns whether it is now in flight."""
        network, settings, port = self.network, self.settings, packet.port
        link, empty = port.link, port.exact_airtime(0) if settings.header_bits else 0
        for _ in range(settings.retries + 1):
            yield self.transmit(packet)
            lost = port.loses is not None and port.loses(self.clock.now)
            if delay := _delay(port):
                yield self._wait(delay, ARRIVES)
            if not lost:
                network.arrive(packet)
                self.signal(link.target, link.source, empty, (packet.source >= 0) * settings.header_bits)
            if wait := empty + _delay(port):
                yield self._wait(wait, self.chooses)
            if not lost:
                return packet.fate == IN_FLIGHT
            if not self.station(link.source).buffer.may_repeat(packet):
                break
        network.lose(packet)
        return False

    def _back_off(self, turns: list[Turn]) -> Process:
        """Behind a link that loses everything, a fast channel would otherwise poll millions of times a second."""
        clock, until = self.clock, self._next_sample(turns)
        while self.in_vain and clock.now < until:
            yield self.sleeper.sleep(until - clock.now)
        self.in_vain = max(0, self.in_vain - len(turns))

    def _next_sample(self, turns: list[Turn]) -> int:
        sensors = self.network.layout.setup.sensors
        asked = [sensors[turn.sensor] for turn in turns if turn.sensor is not None] or sensors
        return min(next_sample(sensor, self.clock.now) for sensor in asked)

    def _visit(self, turn: Turn) -> Process:
        """Fetch one packet, hop by hop. A relay is asked until it has passed on what it held."""
        flow = turn.flow
        if turn.source is not None and (port := self.network.routes[flow.destination][flow.node]).medium is not self:
            # Its new route starts on another channel, so it just hands its sample over when its turn comes.
            yield Alarm(self.clock, max(1, port.airtime(self.poll_bits)), self.chooses)
            if self.network.exits[flow.source][flow.node] is port and (packet := turn.source.take()):
                self.in_vain = 0
                self.network.send(flow.node, packet)
        for hop, port in enumerate(turn.ports):
            held = len(self.station(port.link.source).waiting) if hop else 1
            for _ in range(held):
                if not (yield from self._fetch(turn, port)):
                    break

    def _fetch(self, turn: Turn, hop: Port) -> Generator[simpy.Event, Any, bool]:
        """Poll one node, again after each failure while retries last. Returns whether a packet came."""
        network, clock, packet = self.network, self.clock, None
        port, poll, empty, poll_bits, empty_bits = turn.exchanges.get(hop) or self._exchange(turn, hop)
        link = port.link
        for _ in range(self.settings.retries + 1):
            self.signal(link.target, link.source, poll, poll_bits)
            if self.polled.set(self._after(clock.now, poll if port.delays is None else poll + next(port.delays))):
                yield self.polled
            heard = not network.loses_back(port)
            if heard and (packet := packet or self._answer(turn, hop)):
                if self.answered.set(self._start_attempt(packet)):
                    yield self.answered
                way = port if self.all_inward else packet.port
                lost = way.loses is not None and way.loses(clock.now)
                if way.delays is not None and (delay := next(way.delays)):
                    yield self._wait(delay, ARRIVES)
                if not lost:
                    self.in_vain = 0
                    network.arrive(packet)
                    return True
            else:
                if heard and (empty or self.meter):
                    self.signal(link.source, link.target, empty, empty_bits)
                if (wait := empty + _delay(port)) and self.polled.set(self._after(clock.now, wait)):
                    yield self.polled
                if heard:
                    break
            if packet and not self.station(link.source).buffer.may_repeat(packet):
                break
        if packet:
            network.lose(packet)
        if packet or (not heard and turn.chance < 1):
            turn.due, turn.answered = 0, False  # The sink cannot tell whether its poll or the answer was lost.
        return False

    def _exchange(self, turn: Turn, hop: Port) -> Exchange:
        network, header = self.network, self.settings.header_bits
        port = hop if self.all_inward else network.port(polled_over(network, turn.flow, hop.link))
        counts = turn.sensor is not None or turn.flow.role not in (SAMPLE, TRAFFIC)
        times = port.exact_airtime(self.poll_bits), port.exact_airtime(0) if header else 0
        bits = counts * self.settings.frame_bits(self.poll_bits), counts * header
        return turn.exchanges.setdefault(hop, Exchange(port, *times, *bits))

    def _answer(self, turn: Turn, port: Port) -> Packet | None:
        if turn.source is None or port.link.source != turn.flow.node:
            station = self.station(port.link.source)
            return station.buffer.take() if station.waiting else None
        if self.chooser is not None:
            turn.answered = True
            turn.due = next_sample(self.network.layout.setup.sensors[turn.source.index], self.clock.now)
        if packet := turn.source.take():
            packet.port = port
        return packet

    def _pause(self) -> int | None:
        """How long until anyone within reach has anything to send, or None if that is not known."""
        now, routes = self.clock.now, self.network.routes
        for station in self.stations.values():
            if station.waiting and not station.waiting[0].port.down and station not in self.masters:
                return 0
        soonest = None
        for source, flow in chain(self.ready, reversed(self.sources.values())):
            time = None if self.can_fail and routes[flow.destination][flow.node].down else source.ready_at()
            if time is not None and (soonest is None or time < soonest):
                soonest, self.ready = time, ((source, flow),)
                if time <= now:
                    return 0
        return None if soonest is None else soonest - now

    def _rounds(self) -> Iterator[Turn]:
        while True:
            turns = self.turns = self.turns or self._plan()
            yield from turns
            if self.network.layout.routes_can_change or self.network.layout.has_spares:
                # A relay may be left with packets, and on nobody's route.
                on_route = {port.link.source for turn in turns for port in turn.ports[turn.source is not None :]}
                for node, station in list(self.stations.items()):
                    if station.waiting and node not in on_route and station not in self.masters:
                        packet = station.waiting[0]
                        yield Turn(self.network.layout.flow_of[packet.source], None, [packet.port])

    def _plan(self) -> list[Turn]:
        turns = []
        for index, flow in enumerate(self.network.layout.flows):
            path = list(self.network.path(flow))
            unasked = sent_unasked(self.network.layout, flow, [port.link for port in path])
            ports = [port for port in path if port.medium is self and port.link not in unasked]
            source = self.sources[index][0] if index in self.sources else None
            if (ports or source) and flow.is_used:
                chance = prod(map(self._chance, path))
                turns.append(turn := Turn(flow, index if flow.role == SAMPLE else None, ports, source, chance))
                if len(ports) == 1 and ports[0] is path[0] and not self.network.layout.routes_can_change:
                    turn.direct = ports[0]
                    turn.bare = self._exchange(turn, ports[0]) if source and self._is_bare(ports[0]) else None
                turn.takes = sum(self._takes(port, flow) for port in ports)
        return turns

    def _is_bare(self, port: Port) -> bool:
        """Whether a poll over a port draws nothing, and only takes whole nanoseconds and bits."""
        network, link = self.network, port.link
        back = network.layout.links.get((link.target, link.source), link)
        is_plain = not (self.chooser or self.meter or network.rounds or self.can_fail)
        return is_plain and self.all_inward and port.delays is None and back.loss == 0

    def _takes(self, port: Port, flow: Flow) -> float:
        """The mean nanoseconds that a turn spends on one link."""
        exchange = port.exact_airtime(self.poll_bits) + port.exact_airtime(flow.bits) + 2 * port.link.mean_delay
        return exchange * port.link.attempts

    def _chance(self, port: Port) -> float:
        """That a turn gets a packet over one link, by the mean losses. On this medium a poll must cross it first."""
        link = port.link
        if port.medium is not self:
            return link.delivery
        back = self.network.layout.links.get((link.target, link.source), link)
        return independent_attempts(1 - (1 - link.mean_loss) * (1 - back.mean_loss), self.settings.retries)[0]


def _delay(port: Port) -> int:
    return 0 if port.delays is None else next(port.delays)
