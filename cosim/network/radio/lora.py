"""LoRa links: the time on air, which way each link points, its spreading factor, and the gateways that overhear it."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, Literal

import networkx as nx
from pydantic import AfterValidator, BeforeValidator, WithJsonSchema

from cosim.errors import ScenarioError
from cosim.routing.links import Link, independent_attempts
from cosim.routing.losses import Distance
from cosim.scenario.resolving.graph import distance
from cosim.scenario.values.fields import SECOND, Frequency
from cosim.scenario.values.settings import shown

FACTORS = range(7, 13)
NARROW = 125e3  # Hz
PREAMBLE = 8 + 4.25  # symbols
FIRST_WINDOW, SECOND_WINDOW = SECOND, 2 * SECOND  # in which a device listens, after the end of its uplink
STEP = 2.5  # dB of sensitivity from one spreading factor to the next
# ns-3's LoRaWAN examples: 14 dBm sent, 7.7 dB lost in the first metre, and -130 dBm needed at a factor of 7.
PATH_LOSS_EXPONENT = 3.76
REACH = 10 ** ((14 - 7.7 + 130) / (10 * PATH_LOSS_EXPONENT))  # metres
MARGIN = 1.2816  # standard deviations of the shadowing, with which a link loses one frame in ten


def _factor(value: Any) -> int | str:
    text = str(value).strip().casefold().removeprefix("sf").removesuffix(".0")
    if text != "auto" and text not in map(str, FACTORS):
        raise ScenarioError(f"{shown(value)} is not a spreading factor of LoRaWAN", 'Give 7 to 12, or "auto".')
    return text if text == "auto" else int(text)


def _bandwidth(hertz: float) -> float:
    if hertz not in (NARROW, 2 * NARROW, 4 * NARROW):
        raise ScenarioError(f"{hertz:g} Hz is not a bandwidth of LoRaWAN", 'Give "125 kHz", "250 kHz" or "500 kHz".')
    return hertz


SpreadingFactor = Annotated[
    int | Literal["auto"], BeforeValidator(_factor), WithJsonSchema({"enum": [*FACTORS, "auto"]})
]
Bandwidth = Annotated[Frequency, AfterValidator(_bandwidth)]


def symbol_time(factor: int, bandwidth: float) -> int:
    return round(2**factor * SECOND / bandwidth)


def time_on_air(size: int, factor: int, bandwidth: float, *, checksum: bool) -> int:
    """The nanoseconds that so many bytes take, at code rate 4/5 with an explicit header (Semtech AN1200.13).

    After the preamble come ``8 + 5 ceil((8 size - 4 SF + 28 + 16 CRC) / (4 (SF - 2 DE)))`` symbols, where DE is 1 for
    symbols of over 16 ms.
    """
    symbol = symbol_time(factor, bandwidth)
    blocks = math.ceil((8 * size - 4 * factor + 28 + 16 * checksum) / (4 * (factor - 2 * (symbol > 16e6))))
    return round((PREAMBLE + 8 + 5 * max(0, blocks)) * symbol)


def gain(factor: int, bandwidth: float) -> float:
    """The dB of sensitivity beyond those of a factor of 7 at 125 kHz."""
    return STEP * (factor - FACTORS[0]) - 10 * math.log10(bandwidth / NARROW)


@dataclass(frozen=True, eq=False, kw_only=True)
class LoraLink(Link):
    factor: int
    is_downlink: bool

    @cached_property
    def _with_retries(self) -> tuple[float, float]:
        """An uplink is repeated whether it arrived or not, and any gateway will do. A downlink is sent once."""
        if self.is_downlink:
            return 1 - self.mean_loss, 1
        loss = math.prod(link.mean_loss for link in (self, *self.spares))
        return independent_attempts(loss, self.settings.retries)[0], self.settings.retries + 1


def set_up(links: Sequence[Link], gateways: Collection[str], factor: int | None, bandwidth: float) -> list[LoraLink]:
    """A channel's links with their roles. With no `factor`, each device takes the least that reaches a gateway."""
    setup = links[0].setup
    depths = defaultdict(lambda: math.inf, nx.shortest_path_length(setup.graph, target=setup.sink))
    estimators = {sensor.destination for sensor in setup.sensors}
    # A link's device is its end of lower rank: no gateway, farther from the sink, or without an estimator.
    ranks = {node: (node in gateways, -depths[node], node in estimators) for node in setup.graph}

    def reaches_gateway(device: str, other: str) -> bool:
        return other in gateways if gateways else depths[other] < depths[device]

    def least(link: Link) -> int:
        return factor or _least_factor(link, bandwidth)

    best: dict[str, int] = {}
    for link in links:
        if reaches_gateway(link.source, link.target):
            best[link.source] = min(least(link), best.get(link.source, FACTORS[-1]))

    def with_roles(link: Link) -> LoraLink:
        # A downlink needs an uplink before it, so even a channel that is not shared runs as one medium.
        keys: dict[str, Any] = vars(link) | {"medium": link.channel}
        keys["is_downlink"] = ranks[link.source] > ranks[link.target]
        if gateways and link.target not in gateways:  # Devices relay nothing, and decode only gateways.
            keys["penalty"] = 1e3
            if link.source not in gateways:
                keys["loss"] = 1.0
                return LoraLink(**keys, factor=factor or FACTORS[0])
        device, other = (link.target, link.source) if keys["is_downlink"] else (link.source, link.target)
        chosen = best[device] if device in best and reaches_gateway(device, other) else least(link)
        if isinstance(loss := link.loss, Distance):
            stretch = 10 ** min(gain(chosen, bandwidth) / (10 * loss.exponent), 100)
            keys["loss"] = loss.model_copy(update={"range": loss.range * stretch})
        return LoraLink(**keys, factor=chosen)

    return _with_spares([with_roles(link) for link in links], gateways)


def _least_factor(link: Link, bandwidth: float) -> int:
    """At which the link's `distance` loss is at most a tenth, or with no such loss that reaches so far in ns-3."""
    graph, loss = link.setup.graph, link.loss
    if not all("position" in graph.nodes[node] for node in (link.source, link.target)):
        return FACTORS[0]
    reach, exponent, needed = REACH, PATH_LOSS_EXPONENT, 0.0
    if isinstance(loss, Distance):
        reach, exponent, needed = loss.range, loss.exponent, MARGIN * loss.shadowing
    needed += 10 * exponent * math.log10(max(distance(graph, link.source, link.target) / reach, 1e-300))
    return next((factor for factor in FACTORS if gain(factor, bandwidth) >= needed), FACTORS[-1])


def _with_spares(links: Iterable[LoraLink], gateways: Collection[str]) -> list[LoraLink]:
    """Give each of a device's links to a gateway the device's others, the better ones first."""
    others: list[LoraLink] = []
    heard: dict[str, list[LoraLink]] = defaultdict(list)
    for link in links:
        (heard[link.source] if link.target in gateways and link.source not in gateways else others).append(link)
    for group in heard.values():
        ranked = sorted(group, key=lambda link: link.mean_loss) if len(group) > 1 else group
        others += [replace(link, spares=tuple(each for each in ranked if each is not link)) for link in group]
    return others
