"""How long a command takes, as its controller expects."""

from cosim.control.controller import loop_of
from cosim.routing.layout import Layout
from cosim.scenario.setup import Setup


def acting_delays(layout: Layout, setup: Setup) -> list[int]:
    """For each actuator of one plant: the mean nanoseconds from reading the estimate to acting, on an idle network.

    That is `lead = "auto"`, once a discrete plant has rounded the time of acting up to a tick.
    """
    loop, delays = loop_of(setup), []
    for actuator, flow in zip(loop.actuators, layout.command_flows[setup.only.name], strict=True):
        hops = (
            link.mean_delay + layout.channel(link.medium).idle_time(layout, link, flow.bits)
            for link in layout.route(flow)
        )
        delays.append(loop.kind.processing_delay + round(sum(hops)) + actuator.table.processing_delay)
    return delays
