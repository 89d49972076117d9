"""Time-slotted channel hopping of IEEE 802.15.4, as in 6TiSCH and WirelessHART, with dedicated cells."""

import math
from collections import Counter, defaultdict
from fractions import Fraction
from functools import partial
from typing import Annotated, Self, cast

from pydantic import Field, model_validator

from cosim.channels.tsch import timeslot
from cosim.channels.tsch.allocation import Allocation, Routes, attempts
from cosim.channels.tsch.listing import LONGEST_SLOTFRAME, Cells, listed_slotframe
from cosim.channels.tsch.medium import TschMedium
from cosim.channels.tsch.slotframe import Slotframe, hopping_lengths
from cosim.errors import ScenarioError
from cosim.network.medium import Medium, NetworkLayer
from cosim.network.radio.ieee802154 import Ieee802154
from cosim.network.stations import slot_length
from cosim.routing.layout import Layout
from cosim.routing.links import Link
from cosim.scenario.kinds import register
from cosim.scenario.values.fields import LONGEST, SECOND, Count, ExactPeriod, PositiveCount, one_or_more, show_time

RadioChannels = Annotated[tuple[Count, ...], one_or_more()]


@register("tsch")
class Tsch(Ieee802154):
    """A link sends one frame in each of its cells, each time on another radio channel. A retry waits for the next."""

    slot: ExactPeriod = Fraction(10_000_000)
    """The length of a slot, which holds one frame and its acknowledgement."""
    slotframe: Annotated[PositiveCount, Field(le=LONGEST_SLOTFRAME)] | None = None
    """The slots after which the cells repeat. By default the fewest that hold them, and let them visit each channel."""
    hopping: RadioChannels = timeslot.HOPPING
    """The radio channels, in the order in which they are used."""
    blacklist: RadioChannels = ()
    """Radio channels to leave out of `hopping`."""
    cells: Cells = ()
    """Each with `from`, `to`, `slot` and `offset`. By default, or with "auto", they are built from the routes."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("hopping", "blacklist") if self.bitrate == 250_000 else ():
            for channel in getattr(self, key):
                if channel not in timeslot.HOPPING:
                    problem = f"802.15.4 has no radio channel {channel} at 2.4 GHz"
                    raise ScenarioError(problem, "Choose from 11 to 26.", key=key)
        for channel, times in Counter(self.hopping).items():
            if times > 1:
                raise ScenarioError(f"radio channel {channel} is listed {times} times", "Keep one.", key="hopping")
        if not self.hopping:
            raise ScenarioError("it has no radio channel", "List some, such as [15, 20, 25, 26].", key="hopping")
        if not self.radio_channels:
            raise ScenarioError("it leaves no radio channel of `hopping`", "Take one out of it.", key="blacklist")
        return self

    @property
    def radio_channels(self) -> tuple[int, ...]:
        return tuple(channel for channel in self.hopping if channel not in self.blacklist)

    def open(self, network: NetworkLayer, name: str) -> Medium:
        layout = network.layout
        replan = partial(self._replan, layout, name) if layout.routes_can_change and not self.cells else None
        return TschMedium(network, name, self, self.frame(layout, name), replan)

    def frame(self, layout: Layout, medium: str) -> Slotframe:
        """The slotframe that a medium starts with."""
        return layout.derived(_first_frame, medium)

    def turn(self, layout: Layout, link: Link, payload: int) -> int:
        return round(min(self.frame(layout, link.medium).spacing(link), LONGEST))

    def idle_time(self, layout: Layout, link: Link, payload: int) -> float:
        wait = self.frame(layout, link.medium).schedule.mean_wait(link)
        return wait + timeslot.TX_OFFSET + link.exact_airtime(payload)

    def offered_load(self, layout: Layout, medium: str) -> float:
        """The share of its own cells that the busiest link asks for."""
        frame, rates = self.frame(layout, medium), defaultdict[Link, float](float)
        for each in layout.carried[medium]:
            limited = each.link.limited_to(self.most_attempts(layout, each))
            rates[each.link] += each.rate * attempts(layout, limited)
        return max(rate * frame.spacing(link) / SECOND if rate else 0.0 for link, rate in rates.items())

    def check(self, layout: Layout, medium: str) -> list[str]:
        warnings, frame = super().check(layout, medium), self.frame(layout, medium)
        self._require_slot(layout, medium, frame.slot)
        self._require_cells(layout, medium, frame)
        name, channels = layout.media[medium][0].channel, len(self.radio_channels)
        if (factor := math.gcd(frame.length, channels)) > 1:
            warnings.append(
                f"On channel {name!r} the slotframe defeats the hopping: its {frame.length} slots share a factor with "
                f"the {channels} radio channels, so each cell uses only {channels // factor} of them. "
                f"Set `slotframe = {next(hopping_lengths(frame.length, channels))}`."
            )
        if self.cells and layout.routes_can_change:
            warnings.append(f"Channel {name!r} lists its `cells`, so what is rerouted to a link with none is dropped.")
        return warnings

    def _require_slot(self, layout: Layout, medium: str, slot: float) -> None:
        needs = {each: each.airtime + timeslot.overhead(each.link) for each in layout.carried[medium]}
        each = max(needs, key=needs.__getitem__)
        if needs[each] > slot + 0.5:
            need = show_time(math.ceil(needs[each]))
            problem = f"{show_time(round(slot))} is too short for a packet of {each.flow.label} and its acknowledgement"
            raise ScenarioError(problem, f"Give at least {need}, or send fewer bits.", key="slot")

    def _require_cells(self, layout: Layout, medium: str, frame: Slotframe) -> None:
        """A stated schedule must have a cell for each packet that is sure to come, unless stale ones are shed."""
        rates: dict[Link, float] = defaultdict(float)
        for flow, link, rate in layout.carried[medium]:
            if link not in frame.offsets:
                problem = f"the link from {link.source!r} to {link.target!r} has none, but carries {flow.label}"
                raise ScenarioError(problem, 'Add a cell, or set `cells = "auto"`.', key="cells")
            rates[link] += rate * flow.rate_is_known
        if not (self.cells or self.slotframe) or self.lifetime or self.replaces_retries:
            return
        link = max(rates, key=lambda link: rates[link] * frame.spacing(link))
        if rates[link] * (spacing := frame.spacing(link) / SECOND) > 1 + 1e-6:
            problem = (
                f"the link from {link.source!r} to {link.target!r} gets {1 / spacing:.4g} cells a second, "
                f"for {rates[link]:.4g} packets"
            )
            more = "Add cells" if self.cells else "Leave `slotframe` out, shorten `slot`"
            mend = f'{more}, send less often, or let new packets replace old ones with `discipline = "freshest"`.'
            raise ScenarioError(problem, mend, key="cells" if self.cells else "slotframe")

    def _allocation(self, layout: Layout, medium: str, routes: Routes) -> Allocation:
        return Allocation(layout, medium, routes, slot_length(layout, medium, self.slot), len(self.radio_channels))

    def _replan(self, layout: Layout, medium: str, routes: Routes) -> Slotframe:
        """A stated slotframe grows if it has to, since a run cannot refuse."""
        allocation = self._allocation(layout, medium, routes)
        if self.slotframe is None:
            return allocation.shortest()
        return allocation.within(self.slotframe) or allocation.sparsest()


def _first_frame(layout: Layout, medium: str) -> Slotframe:
    settings = cast(Tsch, layout.channel(medium))
    if settings.cells:
        slot, channels = slot_length(layout, medium, settings.slot), len(settings.radio_channels)
        return listed_slotframe(layout, medium, settings.cells, slot, settings.slotframe, channels)
    flows = dict.fromkeys(layout.at_most[each.flow.source] for each in layout.carried.get(medium, ()))
    frame = settings._replan(layout, medium, [(flow, layout.route(flow)) for flow in flows])
    if settings.slotframe not in (None, frame.length):
        problem = f"{settings.slotframe} slots cannot hold a cell for each of the {len(frame.cells)} links in use"
        raise ScenarioError(problem, f"Give at least {frame.length}, or leave it out.", key="slotframe")
    return frame
