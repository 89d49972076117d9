"""What the flows ask of a LoRaWAN channel, before anything runs."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import cast

from cosim.network.radio.lora import FIRST_WINDOW, LoraLink
from cosim.routing.flows import COMMAND
from cosim.routing.layout import Carried, Layout
from cosim.routing.links import Link
from cosim.scenario.setup import Sensor
from cosim.scenario.values.fields import SECOND


class Demand:
    def __init__(self, layout: Layout, medium: str) -> None:
        self.layout = layout
        carried = layout.carried.get(medium, ())
        self.up = [each for each in carried if not cast(LoraLink, each.link).is_downlink]
        self.down = [each for each in carried if cast(LoraLink, each.link).is_downlink]
        self.addressed = dict.fromkeys(each.link.target for each in self.down)  # the devices that are sent to

    def by_sender(self, carried: list[Carried], takes: Callable[[Carried], float]) -> dict[str, float]:
        """Each sender's share of time, if an attempt `takes` so many nanoseconds."""
        shares: dict[str, float] = defaultdict(float)
        for each in carried:
            shares[each.link.source] += self.layout.attempt_rate(each) * takes(each) / SECOND
        return shares

    def stranded_gateways(self) -> list[str]:
        """Those that hear a flow, and cannot pass it on."""
        stranded: dict[str, None] = {}
        for flow, link, _ in self.up:
            useful = {spare for spare, _ in self.layout.branches(flow)}
            stranded |= {spare.target: None for spare in link.spares if spare not in useful}
        return list(stranded)

    def windows(self) -> float:
        """The most downlinks that a device needs for each of its uplinks."""
        uplinks, shares = self.by_sender(self.up, lambda _: SECOND), dict.fromkeys(self.addressed, 0.0)
        for _, link, rate in self.down:
            shares[link.target] += rate / uplinks[link.target] if uplinks[link.target] else 0
        return max(shares.values(), default=0)

    def wait_for_window(self, link: Link) -> float:
        """The mean nanoseconds for which a command waits at its gateway for the first window of a downlink's device."""
        uplinks = self._by_link.get((link.target, False), [])
        commands = [each.flow for each in self._by_link.get((link.target, True), []) if each.flow.role == COMMAND]
        if not commands or not (rate := sum(each.rate for each in uplinks)):
            return FIRST_WINDOW
        command, up, route = commands[0], uplinks[0], self.layout.route(commands[0])
        way_there = sum(each.mean_delay + each.airtime(command.bits) for each in route[:-1])
        origin = up.flow.origin
        if not command.period and isinstance(origin, Sensor) and origin.destination == command.node:
            way_back = (each.mean_delay + each.airtime(up.flow.bits) for each in self.layout.route(up.flow)[1:])
            return max(0, FIRST_WINDOW - sum(way_back) - way_there - command.phase)  # It answers the uplink.
        period, phase = (
            (origin.period, origin.phase + origin.processing_delay)
            if isinstance(origin, Sensor)
            else (up.flow.period, up.flow.phase)
        )
        if not (command.period and math.isclose(rate * period, SECOND)):
            return SECOND / rate / 2
        beat = math.gcd(period, command.period)  # Both are periodic, so only some waits occur.
        return (period - beat) / 2 + (phase + up.airtime + FIRST_WINDOW - command.phase - way_there) % beat

    @cached_property
    def _by_link(self) -> dict[tuple[str, bool], list[Carried]]:
        """By the device, and by whether it is a downlink."""
        found = defaultdict(list)
        for each in self.up:
            found[each.link.source, False].append(each)
        for each in self.down:
            found[each.link.target, True].append(each)
        return found

    def crowding(self) -> float:
        """The most frames of one spreading factor that a gateway hears at once on average, over all frequencies."""
        heard: dict[tuple[str, int], float] = defaultdict(float)
        for each in self.up:
            share = self.layout.attempt_rate(each) * each.airtime / SECOND
            for link in (each.link, *each.link.spares):
                heard["" if self.layout.all_hear_each_other else link.target, cast(LoraLink, link).factor] += share
        return max(heard.values(), default=0)
