"""The network at rest: links, routes, and the flows that each medium is asked to carry."""

import math
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple, TypeVar, cast

from cosim.errors import ScenarioError, located
from cosim.routing.flows import COMMAND, SAMPLE, Flow, declare_flows
from cosim.routing.links import Framing, Link, build_links
from cosim.routing.routes import NextHops, Router
from cosim.routing.timebase import pace
from cosim.scenario.setup import Sensor, Setup
from cosim.scenario.values.fields import SECOND
from cosim.scenario.values.keys import join

Result = TypeVar("Result")


class Carried(NamedTuple):
    flow: Flow
    link: Link
    rate: float  # packets a second that reach the link, after the losses before it

    @property
    def airtime(self) -> float:
        return self.link.exact_airtime(self.flow.bits)


class LoadModel(Framing):
    """What a channel makes of the flows that are routed over it, before anything runs."""

    @property
    def reads_values(self) -> bool:
        """Whether samples go by their value of information."""
        return False

    @property
    def reads_estimates(self) -> bool:
        """Whether it may ask an estimator anything while it runs, or look at what a packet holds."""
        return self.reads_values

    @property
    def weighs_errors(self) -> bool:
        """Whether it goes by `Setup.error_weights`."""
        return self.reads_values

    @property
    def arbitrates(self) -> bool:
        """Whether the nodes of a medium compare the values of their samples, and the highest goes."""
        return False

    def turn(self, layout: "Layout", link: Link, payload: int) -> int:
        """The mean nanoseconds between a node's packets, if it alone always had one to send."""
        return link.airtime(payload)

    def idle_time(self, layout: "Layout", link: Link, payload: int) -> float:
        """The mean nanoseconds until a packet has left the air, if it comes at any time and meets no other."""
        return link.exact_airtime(payload)

    def offered_load(self, layout: "Layout", medium: str) -> float:
        """The share of a medium's capacity that its flows ask for. Above 1, its queues fill."""
        return sum(layout.attempt_rate(each) * each.airtime for each in layout.carried[medium]) / SECOND

    def most_attempts(self, layout: "Layout", carried: Carried) -> int:
        """That one packet of a flow can get on a link."""
        return self.retries + 1

    def share_taken(self, layout: "Layout", carried: Carried) -> float:
        """The share of a flow's packets that it sends at all, if it skips some without being overloaded."""
        return 1.0

    def check(self, layout: "Layout", medium: str) -> list[str]:
        """Raise `ScenarioError` if the medium cannot carry its flows at all, and return any warnings."""
        return []

    def order_guarantee(self) -> int | None:
        """If packets leave a medium in the order they came, back to back, each after exactly its airtime: how many
        may wait before one is refused. The estimator then learns from any arrival. Otherwise None.
        """
        return None


class Layout:
    """`assume_silent` counts event triggers as sending nothing, which gives the least load in place of the most.

    `like` is the layout of a setup with the same network, whose links and routes it then need not find again.
    """

    def __init__(self, setup: Setup, *, assume_silent: bool = False, like: "Layout | None" = None) -> None:
        self.setup = setup
        self._assume_silent = assume_silent
        self.pace = pace(setup)
        second = SECOND * min(1.0, self.pace)  # Longer airtimes would not fit the slots that the scenario states.
        self.links: dict[tuple[str, str], Link] = like.links if like else build_links(setup, second)
        self.media: dict[str, list[Link]] = {}
        for link in self.links.values():
            self.media.setdefault(link.medium, []).append(link)
        goes_by_bits = setup.network.routing == "delay"
        self.router: Router = like.router if like and not goes_by_bits else Router(setup, self.links)
        self.exits = self.router.exits  # each node's next hop towards the sink, nearest nodes first
        self._derived: dict[tuple[Any, str], Any] = {}

    def derived(self, work: Callable[["Layout", str], Result], medium: str) -> Result:
        """``work(layout, medium)``, done once: for what a channel derives from all its nodes, and each asks for."""
        if (work, medium) not in self._derived:
            self._derived[work, medium] = work(self, medium)
        return self._derived[work, medium]

    def route(self, sender: Flow | Sensor | str) -> list[Link]:
        """The links that a flow's packets cross while everything works, or those from a node to the sink."""
        if isinstance(sender, str):
            return self.router.route(sender, self.setup.sink) if sender in self.exits else []
        return self.router.route(sender.node, sender.destination)

    def branches(self, flow: Flow) -> list[tuple[Link, list[Link]]]:
        """The spare links beside a flow's route from which it can go on, each with the route from there."""
        found = []
        for spare in (spare for link in self.route(flow) for spare in link.spares):
            with suppress(ScenarioError):
                onward = self.router.route(spare.target, flow.destination)
                if all(link.source != spare.source and link.penalty == 1 for link in onward):
                    found.append((spare, onward))
        return found

    def beside(self, flow: Flow) -> dict[Link, Link]:
        """The links of those branches that are not on the flow's route, each with a spare that leads to it."""
        route = self.route(flow)
        return {link: spare for spare, onward in self.branches(flow) for link in onward if link not in route}

    @cached_property
    def has_spares(self) -> bool:
        return any(link.spares for link in self.links.values())

    def delivery(self, sender: Flow | Sensor | str) -> float:
        """The chance that a packet survives the loss of every link on its route."""
        return math.prod(link.delivery for link in self.route(sender))

    @cached_property
    def next_hops(self) -> dict[str, NextHops]:
        """By destination. Those to the sink cover every node, and the others the nodes on their flows' routes."""
        tables = (
            {self.setup.sink: self.exits} if any(flow.destination == self.setup.sink for flow in self.flows) else {}
        )
        for flow in self._flows_elsewhere:
            for route in (self.route(flow), *(onward for _, onward in self.branches(flow))):
                tables.setdefault(flow.destination, {}).update((link.source, link) for link in route)
        return tables

    @cached_property
    def depths(self) -> dict[str, int]:
        """The hops to the sink, from each node that can reach it."""
        depths = {self.setup.sink: 0}
        for node, link in self.exits.items():
            depths[node] = depths[link.target] + 1
        return depths

    @cached_property
    def medium_order(self) -> list[str]:
        """Media nearer the end of a route come first: those towards the sink, and then the others."""
        ahead: dict[str, int] = {}
        for flow in self._flows_elsewhere:
            for hops, link in enumerate(reversed(self.route(flow))):
                ahead[link.medium] = max(hops, ahead.get(link.medium, 0))
        inward = (link.medium for link in self.next_hops.get(self.setup.sink, {}).values())
        return list(dict.fromkeys([*inward, *sorted(ahead, key=ahead.__getitem__), *self.media]))

    @cached_property
    def largest_payload(self) -> int:
        return max(flow.bits for flow in self.flows)

    @property
    def can_fail(self) -> bool:
        """Whether any node or link may go down."""
        return bool(self.setup.outages or (self.setup.energy and self.setup.energy.battery))

    @property
    def routes_can_change(self) -> bool:
        return self.can_fail and self.setup.network.reroute

    def senders(self, medium: str) -> list[str]:
        """The nodes that transmit on a medium: those at which flows start, then relays, then spare relays."""
        carried = self.carried.get(medium, [])
        nodes = [flow.node for flow, link, _ in carried if link.source == flow.node]
        nodes += [link.source for _, link, _ in carried]
        if self.routes_can_change:
            anywhere = bool(self._flows_elsewhere)
            nodes += [link.source for link in self.media[medium] if anywhere or link.source in self.exits]
        return list(dict.fromkeys(nodes))

    def neighbours(self, medium: str) -> dict[str, list[str]]:
        """Who hears whom on a medium: the two ends of each link, whichever way it points."""
        heard: dict[str, dict[str, None]] = {}
        for link in self.media[medium]:
            heard.setdefault(link.source, {})[link.target] = None
            heard.setdefault(link.target, {})[link.source] = None
        return {node: list(others) for node, others in heard.items()}

    @property
    def all_hear_each_other(self) -> bool:
        """A scenario that states no topology says nothing of hidden nodes."""
        return self.setup.network.topology is None and not self.setup.network.links

    def channel(self, medium: str) -> LoadModel:
        return cast(LoadModel, self.media[medium][0].settings)

    @cached_property
    def flows(self) -> list[Flow]:
        """The sensors' in their order, the competing traffic, and then commands and acknowledgements."""
        flows = declare_flows(self.setup, self.router.route, assume_silent=self._assume_silent)
        for flow in flows:
            if flow.destination != self.setup.sink or flow.node not in self.exits:
                with located(flow.key):
                    self.route(flow)
        return flows

    @cached_property
    def flow_of(self) -> list[Flow]:
        """By a packet's `source`. Competing traffic, which is negative, indexes from the end."""
        return sorted(self.flows, key=lambda flow: (flow.source < 0, flow.source))

    @cached_property
    def command_flows(self) -> dict[str, list[Flow]]:
        """By plant: the commands to each of its actuators."""
        flows = (flow for flow in self.flows if flow.role == COMMAND)
        return {
            plant.name: list(islice(flows, len(plant.controller.actuators)))
            for plant in self.setup.plants
            if plant.controller
        }

    @cached_property
    def at_most(self) -> dict[int, Flow]:
        """The flows by their `source`, with event triggers sending all that they can even under `assume_silent`."""
        flows = declare_flows(self.setup, self.router.route, assume_silent=False) if self._assume_silent else self.flows
        return {flow.source: flow for flow in flows}

    @cached_property
    def answer_flows(self) -> dict[Flow, Flow]:
        """The routed acknowledgements of each flow that has them."""
        return {flow.answers: flow for flow in self.flows if flow.answers}

    @cached_property
    def _flows_elsewhere(self) -> list[Flow]:
        return [flow for flow in self.flows if flow.destination != self.setup.sink]

    @cached_property
    def carried(self) -> dict[str, list[Carried]]:
        """What each medium in use carries, in the order of the flows and along each one's route."""
        return self._carry(lambda each: each.link.delivery)

    def attempt_rate(self, carried: Carried) -> float:
        """A flow's attempts a second on a link, given whatever cuts its retries short."""
        return carried.rate * self._limited(carried).attempts

    def offered_loads(self) -> dict[str, float]:
        """For each channel in use, the load offered to its busiest copy, as a share of its capacity."""
        loads = self._loads()  # first, so that what channels derive comes from the plain rates
        if any(len(self.route(flow)) > 1 or flow.answers for flow in self.flows):
            thinned = copy(self)
            thinned.carried = self._carry(
                lambda each: self.channel(each.link.medium).share_taken(self, each) * self._limited(each).delivery
            )
            loads = loads if thinned.carried == self.carried else thinned._loads()
        return {name: 1.0 if 1 < load < 1 + 1e-9 else load for name, load in loads.items()}

    def picks_samples(self, channel: str) -> bool:
        """Whether a channel is meant to be offered more samples than it can carry, and has room for all else."""
        for medium, carried in self.carried.items():
            if self.media[medium][0].channel == channel:
                others = sum(each.rate * each.airtime for each in carried if each.flow.role != SAMPLE)
                if not self.channel(medium).arbitrates or others >= SECOND:
                    return False
        return True

    def check(self) -> list[str]:
        """Raise `ScenarioError` for what a channel could never carry, and return the channels' warnings."""
        for link in self.links.values():
            if self.routes_can_change or self.exits.get(link.source) is link:
                _ = link.mean_loss  # A loss model refuses a link that it knows nothing of.
        warnings = []
        for medium in self.carried:
            with located(join("channels", self.media[medium][0].channel)):
                warnings += self.channel(medium).check(self, medium)
        return list(dict.fromkeys(warnings))

    def _carry(self, crosses: Callable[[Carried], float]) -> dict[str, list[Carried]]:
        carried: dict[str, list[Carried]] = {}
        arrives: dict[Flow | None, float] = {}
        for flow in self.flows:
            if flow.is_used:
                rate = sent = arrives.get(flow.answers, flow.rate)
                for link in self.route(flow):
                    carried.setdefault(link.medium, []).append(each := Carried(flow, link, rate))
                    rate *= crosses(each)
                arrives[flow] = rate
                for link, spare in self.beside(flow).items() if self.has_spares else ():  # as if it passed on all
                    carried.setdefault(link.medium, []).append(Carried(flow, link, sent * spare.delivery))
        return carried

    def _limited(self, carried: Carried) -> Link:
        link = carried.link
        if not link.settings.retries:
            return link
        return link.limited_to(self.channel(link.medium).most_attempts(self, carried))

    def _loads(self) -> dict[str, float]:
        loads: dict[str, float] = {}
        for medium in self.carried:
            link = self.media[medium][0]
            loads[link.channel] = max(loads.get(link.channel, 0.0), self.channel(medium).offered_load(self, medium))
        return loads
