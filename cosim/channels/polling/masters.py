"""Who has to be polled on a polling channel, and by whom."""

from cosim.network.medium import NetworkLayer
from cosim.routing.flows import SAMPLE, Flow
from cosim.routing.layout import Layout
from cosim.routing.links import Link


def is_master(layout: Layout, node: str, medium: str) -> bool:
    """Whether a node is the sink, or the gateway by which a medium's packets leave for it."""
    return node not in layout.exits or layout.exits[node].medium != medium


def sent_unasked(layout: Layout, flow: Flow, route: list[Link]) -> list[Link]:
    """The hops of a route that need no poll: a master's, and those that follow it on the same medium."""
    links: list[Link] = []
    for before, link in zip([None, *route], route, strict=False) if flow.destination != layout.setup.sink else ():
        follows = bool(links) and links[-1] is before and links[-1].medium == link.medium
        if follows or is_master(layout, link.source, link.medium):
            links.append(link)
    return links


def polled_over(network: NetworkLayer, flow: Flow, link: Link) -> Link:
    """The link whose far end polls a hop's sender: its own next hop towards the sink, wherever the packet goes."""
    inward = link if flow.destination == network.layout.setup.sink else network.towards_sink().get(link.source, link)
    return inward if inward.medium == link.medium else link


def is_fetched(layout: Layout, flow: Flow) -> bool:
    """Whether it is a sensor's whose route starts with a poll."""
    return flow.role == SAMPLE and not sent_unasked(layout, flow, layout.route(flow)[:1])
