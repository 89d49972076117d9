"""LoRaWAN class A: send on any frequency without listening, open two receive windows, and keep to the duty cycle."""

from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from typing import Annotated, cast

import simpy
from pydantic import AfterValidator, Field

from cosim.errors import ScenarioError, suggest
from cosim.events.clock import Process
from cosim.events.packet import Packet
from cosim.network.medium import Medium, NetworkLayer
from cosim.network.port import Port
from cosim.network.radio import lora
from cosim.network.radio.contention import RadioMedium, Transceiver, duplicate
from cosim.network.radio.gateways import best_gateway
from cosim.network.radio.lora import FIRST_WINDOW, NARROW, SECOND_WINDOW, LoraLink
from cosim.network.radio.lora_load import Demand
from cosim.network.radio.spectrum import Frame, Spectrum
from cosim.network.stations import Station, StationChannel
from cosim.routing.layout import Carried, Layout
from cosim.routing.links import Link
from cosim.scenario.kinds import register
from cosim.scenario.resolving.graph import some
from cosim.scenario.values import fields
from cosim.scenario.values.fields import LONGEST, Count, Flag, Names, PositiveCount, Probability

# Those of EU868, as Semtech's LoRaMac-node has them.
MAC_OVERHEAD = 13  # bytes
LONGEST_PAYLOAD = {7: 242, 8: 242, 9: 115, 10: 51, 11: 51, 12: 51}  # bytes, by the spreading factor
WINDOW = 6  # symbols, for which a device listens for a preamble
SECOND_FACTOR, SECOND_DUTY_CYCLE = 12, 0.1  # The second window has a band of its own.

Outcome = Generator[simpy.Event, None, bool]


def _period(airtime: int, duty_cycle: float) -> int:
    """From the start of a frame until its sender may start the next."""
    return round(min(airtime / duty_cycle, LONGEST))


@register("lorawan")
class Lorawan(StationChannel):
    """Unconfirmed uplinks by unslotted ALOHA, on each frequency and spreading factor. A downlink follows an uplink."""

    spreading_factor: lora.SpreadingFactor = "auto"
    """7 to 12. With "auto", each device takes the least that reaches a gateway, by their positions."""
    bandwidth: lora.Bandwidth = NARROW
    """125, 250 or 500 kHz."""
    frequencies: PositiveCount = 3
    """How many there are. Each uplink takes one at random."""
    duty_cycle: Annotated[Probability, AfterValidator(fields.positive)] = 0.01
    """The most of its time that a node may send for, over all the frequencies."""
    capture: Flag = True
    """Whether a frame survives others on its frequency and spreading factor if it has 6 dB more energy."""
    gateways: Names = ()
    """The nodes that listen, any of which may pass a frame on. By default, only a device's next hop."""
    retries: Annotated[Count, Field(le=14)] = 0
    """How often each uplink is repeated, whether it arrived or not."""

    def open(self, network: NetworkLayer, name: str) -> Medium:
        return LorawanMedium(network, name, self)

    def set_up_links(self, links: Sequence[Link]) -> Sequence[Link]:
        nodes = dict.fromkeys(node for link in links for node in (link.source, link.target))
        for name in self.gateways:
            if name not in nodes:
                known = name in links[0].setup.graph
                mend = "Link it to the devices that it hears, in `network.links`." if known else suggest(name, nodes)
                raise ScenarioError(f"{name!r} is on no link of this channel", mend, key="gateways")
        factor = None if self.spreading_factor == "auto" else self.spreading_factor
        return lora.set_up(links, frozenset(self.gateways), factor, self.bandwidth)

    def payload_bytes(self, payload: int) -> int:
        return -(-(self.header_bits + payload) // 8)

    def frame_bits(self, payload: int) -> int:
        return 8 * (MAC_OVERHEAD + self.payload_bytes(payload))

    def exact_airtime(self, link: Link, payload: int) -> float:
        link = cast(LoraLink, link)
        size = self.frame_bits(payload) // 8
        return lora.time_on_air(size, link.factor, self.bandwidth, checksum=not link.is_downlink)

    def second_airtime(self, payload: int) -> int:
        """That of a downlink in the second window, or 0 if it is too long for that."""
        fits = self.payload_bytes(payload) <= LONGEST_PAYLOAD[SECOND_FACTOR]
        return fits * lora.time_on_air(self.frame_bits(payload) // 8, SECOND_FACTOR, NARROW, checksum=False)

    @property
    def second_duty_cycle(self) -> float:
        return max(self.duty_cycle, SECOND_DUTY_CYCLE)

    def windows(self, factor: int) -> tuple[int, int]:
        """For how long each of the two stays open if nothing comes."""
        return WINDOW * lora.symbol_time(factor, self.bandwidth), WINDOW * lora.symbol_time(SECOND_FACTOR, NARROW)

    def turn(self, layout: Layout, link: Link, payload: int) -> int:
        return _period(link.airtime(payload), self.duty_cycle)

    def idle_time(self, layout: Layout, link: Link, payload: int) -> float:
        is_downlink = cast(LoraLink, link).is_downlink
        return link.airtime(payload) + (layout.derived(Demand, link.medium).wait_for_window(link) if is_downlink else 0)

    @property
    def replaces_retries(self) -> bool:
        return False

    def offered_load(self, layout: Layout, medium: str) -> float:
        """The most that is asked of a node's duty cycle, of a device's receive windows, or of one frequency and
        spreading factor at a gateway. Collisions come on top.
        """
        demand = Demand(layout, medium)

        def uplink(each: Carried) -> float:
            windows = each.airtime + FIRST_WINDOW if each.link.source in demand.addressed else 0
            return max(each.airtime / self.duty_cycle, windows)

        def downlink(each: Carried) -> float:
            second = self.second_airtime(each.flow.bits)
            rate = self.duty_cycle / each.airtime + (self.second_duty_cycle / second if second else 0)
            return max(1 / rate, each.airtime)

        nodes = *demand.by_sender(demand.up, uplink).values(), *demand.by_sender(demand.down, downlink).values()
        return max(*nodes, demand.windows(), demand.crowding() / self.frequencies if self.shared else 0)

    def check(self, layout: Layout, medium: str) -> list[str]:
        demand = Demand(layout, medium)
        senders = {each.link.source for each in demand.up}
        for flow, link, _ in demand.up + demand.down:
            self._require_fit(flow.label, flow.bits, cast(LoraLink, link))
            if self.gateways and link.source not in self.gateways and link.target not in self.gateways:
                problem = (
                    f"a packet of {flow.label} must go from {link.source!r} to {link.target!r}, but neither is one"
                )
                raise ScenarioError(problem, "Devices relay nothing, so link each to a gateway.", key="gateways")
        for flow, link, _ in demand.down:
            if link.target not in senders:
                problem = f"a packet of {flow.label} cannot reach {link.target!r}, which listens only after it has sent"
                raise ScenarioError(problem, "Put a sensor on that node, or give it `[traffic]` with a `period`.")
        return super().check(layout, medium) + self._advice(layout.media[medium][0].channel, demand)

    def _require_fit(self, label: str, payload: int, link: LoraLink) -> None:
        if (size := self.payload_bytes(payload)) > (most := LONGEST_PAYLOAD[link.factor]):
            problem = f"a packet of {label} has {size} bytes, and a spreading factor of {link.factor} takes {most}"
            fitting = [factor for factor, longest in LONGEST_PAYLOAD.items() if size <= longest]
            lower = f", or set `spreading_factor` to at most {max(fitting)}" if fitting else ""
            raise ScenarioError(problem, f"Keep its payload and `header_bits` to {8 * most} bits together{lower}.")

    def _advice(self, name: str, demand: Demand) -> list[str]:
        graph, warnings = demand.layout.setup.graph, []
        if any("bitrate" in graph.edges[link.source, link.target] for _, link, _ in demand.up):
            warnings.append(f"Channel {name!r} ignores its links' `bitrate`, since `spreading_factor` sets the rate.")
        if stranded := demand.stranded_gateways():
            warnings.append(f"On channel {name!r}, {some(stranded)} among the `gateways` with no route onward.")
        free = [each for each in demand.up if each.flow.rate_is_known and each.link.source not in demand.addressed]
        free = [each for each in free if each.airtime < SECOND_WINDOW * self.duty_cycle]
        if hasty := [node for node, share in demand.by_sender(free, lambda _: SECOND_WINDOW).items() if share > 1]:
            warnings.append(
                f"On channel {name!r}, {some(hasty)} sending more often than every 2 s. A class A device would first"
                " wait out its receive windows, which is simulated only for those that are sent to."
            )
        return warnings


class Device(Transceiver):
    rests_until = 0  # for its duty cycle


class LorawanMedium(RadioMedium):
    settings: Lorawan

    def __init__(self, network: NetworkLayer, name: str, settings: Lorawan) -> None:
        super().__init__(network, name, settings)
        self.spectrum = Spectrum(network.layout, name, capture=settings.capture)
        self.downlinks = {device: settings.new_buffer(network) for device in Demand(network.layout, name).addressed}
        self.rests_until: dict[tuple[str, int], int] = defaultdict(int)  # by gateway and window
        self.spares: dict[Link, list[Port]] = {}
        self.can_fail = network.layout.can_fail

    def new_station(self, node: str) -> Station:
        return Device(self, node)

    def run(self) -> Process:
        """Nothing but the devices acts. The ports to their other gateways must be there before any outage."""
        network, links = self.network, self.network.layout.links
        for link in network.layout.media[self.name]:
            self.spares[link] = [network.port(links[spare.source, spare.target]) for spare in link.spares]
        return super().run()

    def offer(self, packet: Packet) -> None:
        if not packet.port.link.is_downlink:
            return super().offer(packet)
        if packet.port.target not in self.downlinks:
            self.downlinks[packet.port.target] = self.settings.new_buffer(self.network)
        return self.downlinks[packet.port.target].add(packet)

    def serve(self, station: Station) -> Process:
        device, clock = cast(Device, station), self.clock
        while True:
            while not device.waiting:
                yield device.timer.sleep()
            start = max(clock.now, device.rests_until)
            if (start > clock.now or clock.peek() == start) and device.timer.until(start, self.chooses):
                yield device.timer
            if device.waiting:
                yield from self._send(device, device.buffer.take())

    def _send(self, device: Device, packet: Packet) -> Process:
        """Send an uplink, and repeat it as often as `retries` says, or until a downlink shows that it has arrived."""
        clock, settings, port, timer = self.clock, self.settings, packet.port, device.timer
        airtime, factor, crossed = port.airtime(packet.bits), port.link.factor, False
        for repeats in range(settings.retries, -1, -1):
            start, frequency = clock.now, int(next(device.draws) * settings.frequencies)
            self.occupy(packet, start + airtime)
            frame = self.spectrum.emit((frequency, factor), device.node, start, start + airtime)
            device.rests_until = start + _period(airtime, settings.duty_cycle)
            if timer.until(frame.end, self.ends):
                yield timer
            gateway = self._receive(packet, frame)
            if gateway is not None and not crossed:
                crossed, original, packet = True, packet, duplicate(packet, port) if repeats else packet
                original.port = gateway
                self.network.forward(original)
            elif not crossed and not repeats:
                self.network.lose(packet)
            answered = False
            if device.node in self.downlinks:
                answered = yield from self._open_windows(device, factor, frequency, heard=gateway is not None)
            elif self.meter is not None:
                self.meter.listen(device.node, sum(settings.windows(factor)))
            if answered or not repeats:
                return
            if timer.until(max(clock.now, device.rests_until), self.chooses):
                yield timer
            if not device.buffer.may_repeat(packet):
                break
        if not crossed:
            self.network.lose(packet)

    def _receive(self, packet: Packet, frame: Frame) -> Port | None:
        """The port to the gateway that passes an uplink on: the first that decoded it and has a working way onward."""
        decoded, clean = [], False
        for port in (packet.port, *self.spares[packet.port.link]):
            is_clean = self.spectrum.is_clean(frame, port.target)
            clean |= is_clean
            if (port.loses is None or not port.loses(frame.end)) and is_clean:
                decoded.append(port)
        self.collisions += not clean
        if decoded and decoded[0] is packet.port and not self.can_fail:
            return packet.port
        return best_gateway(self.network, packet, decoded)

    def _open_windows(self, device: Device, factor: int, frequency: int, *, heard: bool) -> Outcome:
        """Listen a second and two seconds after an uplink. If that was `heard`, one waiting downlink may come."""
        clock, settings, timer, buffer = self.clock, self.settings, device.timer, self.downlinks[device.node]
        ended, spans = clock.now, settings.windows(factor)
        for window, delay in enumerate((FIRST_WINDOW, SECOND_WINDOW)):
            if timer.until(start := ended + delay, self.chooses):
                yield timer
            if not heard or not buffer.waiting or not (airtime := self._book(buffer.waiting[0], window)):
                if self.meter is not None:
                    self.meter.listen(device.node, spans[window])
                continue
            packet = buffer.take()
            port, band = packet.port, ("second",) if window else ("first", frequency, factor)
            self.occupy(packet, start + airtime)
            frame = self.spectrum.emit(band, port.link.source, start, start + airtime)
            if timer.until(frame.end, self.ends):
                yield timer
            clean = self.spectrum.is_clean(frame, device.node)
            self.collisions += not clean
            received = (port.loses is None or not port.loses(frame.end)) and clean
            (self.network.forward if received else self.network.lose)(packet)
            return received
        if timer.until(clock.now + spans[-1], self.chooses):
            yield timer
        return False

    def _book(self, packet: Packet, window: int) -> int:
        """A downlink's airtime in this window, now counted against its gateway's duty cycle. 0 if it cannot go."""
        settings, gateway, now = self.settings, packet.port.link.source, self.clock.now
        airtime = settings.second_airtime(packet.bits) if window else packet.port.airtime(packet.bits)
        if not airtime or now < max(self.rests_until[gateway, window], self.spectrum.sends_until[gateway]):
            return 0
        duty_cycle = settings.second_duty_cycle if window else settings.duty_cycle
        self.rests_until[gateway, window] = now + _period(airtime, duty_cycle)
        return airtime

    def queue_length(self) -> int:
        return super().queue_length() + sum(len(buffer.waiting) for buffer in self.downlinks.values())

    def withdraw(self, unwanted: Callable[[Packet], bool]) -> list[Packet]:
        downlinks = [packet for buffer in self.downlinks.values() for packet in buffer.withdraw(unwanted)]
        return super().withdraw(unwanted) + downlinks
