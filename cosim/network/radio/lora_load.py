"""What the flows ask of a LoRaWAN channel, before anything runs."""

from collections import defaultdict
from collections.abc import Callable
from typing import cast

from cosim.network.radio.lora import LoraLink
from cosim.routing.layout import Carried, Layout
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

    def crowding(self) -> float:
        """The most frames of one spreading factor that a gateway hears at once on average, over all frequencies."""
        heard: dict[tuple[str, int], float] = defaultdict(float)
        for each in self.up:
            share = self.layout.attempt_rate(each) * each.airtime / SECOND
            for link in (each.link, *each.link.spares):
                heard["" if self.layout.all_hear_each_other else link.target, cast(LoraLink, link).factor] += share
        return max(heard.values(), default=0)
