"""Polling: nobody speaks until the sink asks, and a sensor answers with its newest sample."""

from typing import Annotated, Any, cast

from pydantic import Field

from cosim.channels.polling import orders
from cosim.channels.polling.masters import is_fetched, sent_unasked
from cosim.channels.polling.medium import PollingMedium
from cosim.network.medium import Medium, NetworkLayer
from cosim.network.stations import AccessChannel
from cosim.queueing.laws import DelayLaw, Measured
from cosim.routing.layout import Carried, Layout
from cosim.routing.links import Link
from cosim.scenario.kinds import KindOf, register
from cosim.scenario.values.fields import SECOND, PositiveBits


@register("polling")
class Polling(AccessChannel):
    """The buffers hold what cannot be fetched on demand: relayed packets, traffic, and triggers with feedback."""

    order: Annotated[Any, KindOf("scheduler")] = Field(default_factory=lambda: orders.RoundRobin(kind="round_robin"))
    """Whom the sink asks: `round_robin`, `oldest`, `covariance`, `whittle`, or a scheduler of your own."""
    poll_bits: PositiveBits = 8
    """The payload of a poll. Like an answer, empty or not, it also has `header_bits`."""

    @property
    def reads_estimates(self) -> bool:
        return True

    @property
    def weighs_errors(self) -> bool:
        return self.reads_values or isinstance(self.order, orders.Whittle)

    def open(self, network: NetworkLayer, name: str) -> Medium:
        return PollingMedium(network, name, self, self.order, self.poll_bits)

    def exchange(self, link: Link, payload: int) -> float:
        """The mean nanoseconds from the start of a poll to the arrival of its answer."""
        answer = link.exact_airtime(payload) if payload or self.header_bits else 0
        return link.exact_airtime(self.poll_bits) + answer + 2 * link.mean_delay

    def turn(self, layout: Layout, link: Link, payload: int) -> int:
        """One round, in which all the others answer that they have nothing."""
        others = max(0, len(layout.carried.get(link.medium, ())) - 1)
        return round(self.exchange(link, payload) + others * self.exchange(link, 0))

    def offered_load(self, layout: Layout, medium: str) -> float:
        """Sensors can fill the channel but not overload it, since a sample that is not fetched in time is skipped."""
        sampled, queued = self._demands(layout, medium)
        return max(queued, min(1.0, queued + sampled))

    def share_taken(self, layout: Layout, carried: Carried) -> float:
        if carried.link.source != carried.flow.node or not is_fetched(layout, carried.flow):
            return 1.0
        return layout.derived(self._share_fetched, carried.link.medium)

    @property
    def replaces_retries(self) -> bool:
        return False

    def delay_law(self, layout: Layout, medium: str) -> DelayLaw:
        return Measured(sheds=True, load=sum(self._demands(layout, medium)))

    @staticmethod
    def _share_fetched(layout: Layout, medium: str) -> float:
        """Of all the samples, if each sensor gets the same share."""
        return 1 / max(1, sum(cast(Polling, layout.channel(medium))._demands(layout, medium)))

    def _demands(self, layout: Layout, medium: str) -> tuple[float, float]:
        """The share of time that it would take to fetch every sample, and every packet that waits in a buffer."""
        sampled = queued = 0.0
        for each in layout.carried[medium]:
            flow, route = each.flow, layout.route(each.flow)
            takes = self.exchange(each.link, flow.bits)
            if each.link in sent_unasked(layout, flow, route):
                takes += self.exchange(each.link, 0) - 2 * (
                    each.link.exact_airtime(self.poll_bits) + each.link.mean_delay
                )
            load = layout.attempt_rate(each) * takes / SECOND
            if route[0].medium == medium and is_fetched(layout, flow):
                sampled += load
            else:
                queued += load
        return sampled, queued
