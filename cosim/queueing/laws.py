"""What planners expect of a medium. A channel's `delay_law` returns one of these laws."""

import math
from collections.abc import Hashable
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

    def queue(self, link: Link) -> Hashable | None:
        """Which of the medium's queues a packet for `link` joins, or None if it meets no other packet."""
        raise NotImplementedError

    def service(self, link: Link, payload: int) -> int:
        """The nanoseconds for which one attempt holds up its queue: rounded down, so that an exact fit still fits."""
        return math.floor(link.exact_airtime(payload) + 1e-6)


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


@dataclass(frozen=True, kw_only=True)
class Measured(DelayLaw):
    """No law holds, so planners are given a measurement of the network."""

    sheds: bool = False  # whether it skips old samples for new ones, so that it can pay to offer more than it carries
    load: float = 0.0  # the share of its capacity that is asked for, if that is more than the channel's offered load


class QueueingModel(LoadModel):
    """What planners need of a channel."""

    def delay_law(self, layout: Layout, medium: str) -> DelayLaw:
        """The waiting that planners should expect on a medium."""
        return Measured(sheds=self.sheds_samples)

    @property
    def sheds_samples(self) -> bool:
        return False


def delay_law(layout: Layout, medium: str) -> DelayLaw:
    return cast(QueueingModel, layout.channel(medium)).delay_law(layout, medium)
