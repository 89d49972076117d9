"""What planners expect of a medium. A channel's `delay_law` returns one of these laws."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import cast

from cosim.routing.layout import Layout, LoadModel
from cosim.routing.links import Link
from cosim.routing.slot_tables import Schedule


@dataclass(frozen=True, kw_only=True)
class DelayLaw:
    """How a medium makes packets wait, first come, first served. Delay and loss come from its links."""

    buffer: int = 1000
    exponential: bool = False  # whether the service is the mean of an exponential
    schedule: Schedule[str] | None = None  # None if a packet may start at any time
    ignored: tuple[str, ...] = ()  # the channel's settings that the law leaves out, which planners warn of
    # A protocol that the recursion cannot follow has a stand-in:
    assumes: str = ""  # what it is, to end the sentence "The plan assumes ..."
    holds: Callable[[Link, int], float] | None = None  # the nanoseconds that an attempt takes, if not its airtime
    load: float = 0.0  # the share of its capacity in use, if that is more than the channel's offered load

    def queue(self, link: Link) -> Hashable | None:
        """Which of the medium's queues a packet for `link` joins, or None if it meets no other packet."""
        raise NotImplementedError

    def service(self, link: Link, payload: int) -> int:
        """The nanoseconds for which one attempt holds up its queue: rounded down, so that an exact fit still fits."""
        return round(self.holds(link, payload)) if self.holds else math.floor(link.exact_airtime(payload) + 1e-6)


class NoWaiting(DelayLaw):
    """Packets never meet."""

    def queue(self, link: Link) -> None:
        return None


class OneServer(DelayLaw):
    """All nodes share one queue, and one packet is on the air at a time."""

    def queue(self, link: Link) -> str:
        return "all"


class BySender(DelayLaw):
    """Each node has a queue. With a `schedule`, it sends in its own slots what was ready when they began."""

    def queue(self, link: Link) -> str:
        return link.source


class ByReceiver(DelayLaw):
    """The packets for one node take turns."""

    def queue(self, link: Link) -> str:
        return link.target


class QueueingModel(LoadModel):
    """What planners need of a channel."""

    def delay_law(self, layout: Layout, medium: str) -> DelayLaw:
        """The waiting that planners should expect on a medium. By default, a guess that they warn of."""
        if any(link.airtime(1) for link in layout.media[medium]):
            return OneServer(assumes="one first-come, first-served queue with the same airtime")
        return NoWaiting(assumes="that packets never wait")


def delay_law(layout: Layout, medium: str) -> DelayLaw:
    return cast(QueueingModel, layout.channel(medium)).delay_law(layout, medium)
