"""The network at rest: links, routes, and the flows that each medium is asked to carry."""

import math
from collections.abc import Callable, Collection
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import networkx as nx

from cosim.errors import located
from cosim.routing.links import DelayDistribution, Framing, Link, LossModel
from cosim.routing.timebase import pace
from cosim.scenario.setup import Sensor, Setup
from cosim.scenario.tables import TrafficTable
from cosim.scenario.values import limits
from cosim.scenario.values.fields import SECOND
from cosim.scenario.values.keys import join

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Flow:
    """The packets of one sensor, or of one source of competing traffic."""

    name: str
    node: str
    bits: int  # of each payload
    priority: int
    rate: float  # packets a second; for an event trigger, the most that it could send
    rate_is_known: bool
    origin: Sensor | TrafficTable


class Carried(NamedTuple):
    flow: Flow
    link: Link
    rate: float  # packets a second that reach the link, after the losses before it

    @property
    def airtime(self) -> float:
        return self.link.exact_airtime(self.flow.bits)


class LoadModel(Framing):
    """What a channel makes of the flows that are routed over it, before anything runs."""

    def turn(self, layout: "Layout", link: Link, payload: int) -> int:
        """The mean nanoseconds between a node's packets, if it alone always had one to send."""
        return link.airtime(payload)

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
    """`assume_silent` counts event triggers as sending nothing, which gives the least load in place of the most."""

    def __init__(self, setup: Setup, *, assume_silent: bool = False) -> None:
        self.setup = setup
        self._assume_silent = assume_silent
        self.pace = pace(setup)
        second = SECOND * min(1.0, self.pace)  # Longer airtimes would not fit the slots that the scenario states.
        self.links = {(a, b): _link(setup, a, b, given, second) for a, b, given in setup.graph.edges(data=True)}
        self.media: dict[str, list[Link]] = {}
        for link in self.links.values():
            self.media.setdefault(link.medium, []).append(link)
        self.exits = self.find_exits()
        self._derived: dict[tuple[Any, str], Any] = {}

    def derived(self, work: Callable[["Layout", str], Result], medium: str) -> Result:
        """``work(layout, medium)``, done once: for what a channel derives from all its nodes, and each asks for."""
        if (work, medium) not in self._derived:
            self._derived[work, medium] = work(self, medium)
        return self._derived[work, medium]

    def find_exits(self, down: Collection[Any] = ()) -> dict[str, Link]:
        """Each node's next hop towards the sink, nearest nodes first. `down` holds nodes and pairs to avoid."""
        setup = self.setup
        payload = max(sensor.payload_bits for sensor in setup.sensors)
        costs = {
            "hops": lambda link: 1 + 1e-7 * link.mean_loss,  # Among routes of equal length, take the better links.
            "etx": lambda link: 1 / max(1 - link.mean_loss, 1e-12),
            "delay": lambda link: 1 + link.mean_delay + link.airtime(payload),
        }
        cost = costs[setup.network.routing]

        def weight(nearer: str, farther: str, _: Any) -> float | None:
            avoided = down and (nearer in down or farther in down or (farther, nearer) in down)
            return None if avoided else cost(self.links[farther, nearer])

        onward, distance = nx.dijkstra_predecessor_and_distance(setup.graph.reverse(False), setup.sink, weight=weight)
        return {node: self.links[node, onward[node][0]] for node in distance if node != setup.sink}

    def route(self, node: str) -> list[Link]:
        links = []
        while link := self.exits.get(node):
            links.append(link)
            node = link.target
        return links

    def delivery(self, node: str) -> float:
        """The chance that a packet from `node` survives every link's loss."""
        return math.prod(link.delivery for link in self.route(node))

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
        """The nodes that transmit on a medium: those of sensors, then of traffic, then relays, then spare relays."""
        carried = self.carried.get(medium, [])
        nodes = [flow.node for flow, link, _ in carried if link.source == flow.node]
        nodes += [link.source for _, link, _ in carried]
        if self.routes_can_change:
            nodes += [link.source for link in self.media[medium] if link.source in self.exits]
        return list(dict.fromkeys(nodes))

    def neighbours(self, medium: str) -> dict[str, list[str]]:
        """Who hears whom on a medium: the two ends of each link, whichever way it points."""
        heard: dict[str, dict[str, None]] = {}
        for link in self.media[medium]:
            heard.setdefault(link.source, {})[link.target] = None
            heard.setdefault(link.target, {})[link.source] = None
        return {node: list(others) for node, others in heard.items()}

    def channel(self, medium: str) -> LoadModel:
        return cast(LoadModel, self.media[medium][0].settings)

    @cached_property
    def flows(self) -> list[Flow]:
        """The sensors in their order, and then the competing traffic."""
        flows = []
        for sensor in self.setup.sensors:
            share = sensor.trigger.share_sent(sensor)
            assumed = share if share is not None else 0.0 if self._assume_silent else sensor.trigger.most_sent(sensor)
            rate = assumed * SECOND / (sensor.period + sensor.period_excess)
            flows.append(
                Flow(sensor.name, sensor.node, sensor.payload_bits, sensor.priority, rate, share is not None, sensor)
            )
        for name, traffic in self.setup.traffic.items():
            with located(join("traffic", name)):
                rate = self._traffic_rate(traffic)
            flows.append(Flow(name, str(traffic.node), traffic.bits, traffic.priority, rate, True, traffic))
        return flows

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
        if any(link.target != self.setup.sink for each in self.carried.values() for _, link, _ in each):
            thinned = copy(self)
            thinned.carried = self._carry(
                lambda each: self.channel(each.link.medium).share_taken(self, each) * self._limited(each).delivery
            )
            loads = loads if thinned.carried == self.carried else thinned._loads()
        return {name: 1.0 if 1 < load < 1 + 1e-9 else load for name, load in loads.items()}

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
        for flow in self.flows:
            if flow.rate or not flow.rate_is_known:
                rate = flow.rate
                for link in self.route(flow.node):
                    carried.setdefault(link.medium, []).append(each := Carried(flow, link, rate))
                    rate *= crosses(each)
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

    def _traffic_rate(self, traffic: TrafficTable) -> float:
        if traffic.load is None:
            rate = SECOND / traffic.period if traffic.period else float(traffic.rate or 0)
        elif airtime := self.exits[str(traffic.node)].exact_airtime(traffic.bits):
            # Where rounding makes no odds, it keeps the arrivals that a seed has always given.
            rate = traffic.load * SECOND / (round(airtime) if airtime > 5000 else airtime)
        else:
            rate = 0.0  # Nothing can crowd a channel that takes no time.
        packets = rate * self.setup.duration / SECOND
        limits.require(packets, limits.TRAFFIC_PACKETS, "packets", "Send them less often, or shorten `duration`.")
        return rate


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
