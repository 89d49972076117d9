"""A link, and the three things that describe it: its channel's framing, a loss model and a delay distribution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np

from cosim.errors import located
from cosim.numerics.arrays import Floats
from cosim.scenario.kinds import Kind
from cosim.scenario.setup import ChannelKind, Setup
from cosim.scenario.tables import Delay, Loss
from cosim.scenario.values.fields import Bits, Count, Flag
from cosim.scenario.values.keys import join

LosesOn = Callable[[int, int], bool]  # of a time and a radio channel


def independent_attempts(loss: float, retries: int) -> tuple[float, float]:
    """The chance that one of the attempts succeeds, and the mean number made."""
    delivery = 1 - loss ** (retries + 1)
    return delivery, delivery / (1 - loss) if loss < 1 else retries + 1


class LossModel(Kind):
    """Decides which attempts on a link fail."""

    family: ClassVar[str] = "loss"

    def mean(self, link: "Link", setup: Setup) -> float:
        """The long-run share of attempts lost, for routing and planning."""
        raise NotImplementedError

    def with_retries(self, link: "Link", setup: Setup) -> tuple[float, float]:
        """The chance that a packet crosses, and its mean number of attempts. By default attempts are independent."""
        return independent_attempts(link.mean_loss, link.settings.retries)

    def start(self, link: "Link", setup: Setup, random: np.random.Generator) -> Callable[[int], bool]:
        """A function for one link and one run: is the attempt that ends at this time, in nanoseconds, lost?"""
        raise NotImplementedError

    def start_hopping(self, link: "Link", setup: Setup, random: np.random.Generator) -> LosesOn | None:
        """The same for a protocol that hops, or None if all radio channels are alike."""
        return None


class DelayDistribution(Kind):
    """Propagation delays that differ from packet to packet, in nanoseconds."""

    family: ClassVar[str] = "delay"

    def expectation(self) -> float:
        raise NotImplementedError

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        raise NotImplementedError


class Framing(Kind):
    """What a link needs of its channel: the bits and the airtime of an attempt, and how many there may be."""

    family: ClassVar[str] = "channel"

    shared: Flag = True
    """Whether its links are one medium. If not, each link and direction has its own copy."""
    header_bits: Bits = 0
    """Added to each packet's payload."""
    delay: Delay = 0
    """Propagation after the airtime: a time, or a distribution."""
    loss: Loss = 0.0
    """For each attempt: a probability, or a loss model."""
    retries: Count = 0
    """Further attempts after a loss."""

    def set_up_links(self, links: Sequence["Link"]) -> Sequence["Link"]:
        """All of the channel's links, for a protocol that sets each up by the others."""
        return links

    @property
    def radio_channels(self) -> tuple[int, ...]:
        """Those that it hops over, in order."""
        return ()

    def frame_bits(self, payload: int) -> int:
        """The bits that one attempt puts on the air."""
        return payload + self.header_bits

    def exact_airtime(self, link: "Link", payload: int) -> float:
        """The nanoseconds that one attempt takes, or takes on average."""
        return link.time(self.frame_bits(payload)) if link.bitrate else 0.0

    def airtime(self, link: "Link", payload: int) -> int:
        """The same to the nearest nanosecond."""
        return round(self.exact_airtime(link, payload))


@dataclass(frozen=True, eq=False)
class Link:
    """One direction of a link, with what it takes from its channel filled in."""

    source: str
    target: str
    channel: str
    medium: str  # the copy of the channel that it uses
    settings: Framing
    bitrate: float | None
    delay: int | DelayDistribution
    loss: float | LossModel
    setup: Setup
    second: float  # in nanoseconds; see `pace`
    spares: tuple["Link", ...] = ()  # to other nodes that may pass a frame on in the target's place
    penalty: float = 1  # by which routing multiplies its cost

    def time(self, bits: float) -> float:
        """The nanoseconds that some bits take, which is at least one."""
        return max(1.0, bits * self.second / (self.bitrate or 1))

    @property
    def is_whole(self) -> bool:
        """Whether any number of bits takes a whole number of nanoseconds."""
        return not self.bitrate or (self.second / self.bitrate).is_integer()

    def airtime(self, payload: int) -> int:
        return self.settings.airtime(self, payload)

    def exact_airtime(self, payload: int) -> float:
        """Before rounding, unless a kind has its own `airtime`."""
        exact, rounded = self.settings.exact_airtime(self, payload), self.airtime(payload)
        return exact if round(exact) == rounded else rounded

    def limited_to(self, attempts: int) -> "Link":
        """The link as it is for a packet that has time for only so many attempts."""
        if attempts > self.settings.retries:
            return self
        return replace(self, settings=self.settings.model_copy(update={"retries": attempts - 1}))

    @property
    def mean_delay(self) -> float:
        return self.delay if isinstance(self.delay, int) else self.delay.expectation()

    @cached_property
    def mean_loss(self) -> float:
        """For one attempt."""
        if not isinstance(self.loss, LossModel):
            return self.loss
        with located(join("channels", self.channel, "loss") if self.loss is self.settings.loss else "network.links"):
            return self.loss.mean(self, self.setup)

    @property
    def delivery(self) -> float:
        """The chance that a packet crosses, with its retries."""
        return self._with_retries[0]

    @property
    def attempts(self) -> float:
        """The mean number of attempts for a packet."""
        return self._with_retries[1]

    @cached_property
    def _with_retries(self) -> tuple[float, float]:
        independent = independent_attempts(self.mean_loss, self.settings.retries)
        if self.settings.retries and isinstance(self.loss, LossModel):
            return self.loss.with_retries(self, self.setup)
        return independent


def build_links(setup: Setup, second: float) -> dict[tuple[str, str], Link]:
    links = {(a, b): _link(setup, a, b, given, second) for a, b, given in setup.graph.edges(data=True)}
    by_channel: dict[str, list[Link]] = {}
    for link in links.values():
        by_channel.setdefault(link.channel, []).append(link)
    for name, plain in by_channel.items():
        with located(join("channels", name)):
            if (own := plain[0].settings.set_up_links(plain)) is not plain:
                links.update(((link.source, link.target), link) for link in own)
    return links


def _link(setup: Setup, source: str, target: str, given: dict[str, Any], second: float) -> Link:
    name = given["channel"]
    channel = cast(Framing, setup.channels[name])
    delay: int | DelayDistribution = channel.delay
    loss: float | LossModel = channel.loss
    # A loss model says more about a link than the one figure in its topology's file.
    loss = loss if isinstance(loss, LossModel) else given.get("measured_loss", loss)
    return Link(
        source=source,
        target=target,
        channel=name,
        medium=name if channel.shared else f"{name} from {source!r} to {target!r}",
        settings=channel,
        bitrate=given.get("bitrate", channel.bitrate) if hasattr(channel, "bitrate") else None,
        delay=given.get("delay", delay),
        loss=given.get("loss", loss),
        setup=setup,
        second=second,
    )


_CONFORMS: type[ChannelKind] = Framing  # for mypy to check
