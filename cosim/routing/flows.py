"""The flows of a scenario: who sends what to whom, and how often."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Final, Literal

from cosim.errors import located
from cosim.routing.links import Link
from cosim.scenario.setup import Sensor, Setup
from cosim.scenario.tables import TrafficTable
from cosim.scenario.values import limits
from cosim.scenario.values.fields import SECOND
from cosim.scenario.values.keys import join

Role = Literal["sample", "traffic", "command", "acknowledgement"]
SAMPLE: Final = "sample"
TRAFFIC: Final = "traffic"
COMMAND: Final = "command"
ACKNOWLEDGEMENT: Final = "acknowledgement"

FindRoute = Callable[[str, str], list[Link]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Flow:
    """Like packets from one node to another."""

    name: str  # of its sensor, traffic or actuator
    role: Role
    source: int  # what its packets carry: a sensor's index, -1 and down for traffic, and past the sensors for the rest
    node: str
    destination: str
    bits: int  # of each payload
    priority: int
    rate: float  # packets a second; for an event trigger, the most that it could send
    rate_is_known: bool = True
    origin: object = None  # its `Sensor`, or whatever else in the setup sends it
    key: str  # of the scenario, to blame if there is no route
    acknowledged: bool = False  # whether its destination answers each packet
    answers: "Flow | None" = None  # whose routed acknowledgements it carries
    period: int = 0  # of traffic or commands that come regularly, from `phase` on, in nanoseconds
    phase: int = 0

    @property
    def is_used(self) -> bool:
        return bool(self.rate) or not self.rate_is_known

    @property
    def label(self) -> str:
        """For messages, after "a packet of"."""
        whose = {COMMAND: "the commands to ", ACKNOWLEDGEMENT: "the acknowledgements for "}
        return whose.get(self.role, "") + repr(self.name)


def declare_flows(setup: Setup, route: FindRoute, *, assume_silent: bool) -> list[Flow]:
    """The sensors' in their order, the competing traffic, and then the rest. `route` refuses what has none."""
    flows = [_samples(index, sensor, assume_silent) for index, sensor in enumerate(setup.sensors)]
    flows += [_traffic(-1 - index, name, setup, route) for index, name in enumerate(setup.traffic)]
    sources = count(len(setup.sensors))
    for alone, own in setup.by_plant if any(plant.controller for plant in setup.plants) else ():
        flows += _commands(alone, [flows[index] for index in own], sources, route, assume_silent)
    if setup.network.acknowledgements.routed:
        flows += [_answers(flow, sources, setup, route) for flow in flows if flow.acknowledged]
    return flows


def _samples(index: int, sensor: Sensor, assume_silent: bool) -> Flow:
    share = sensor.trigger.share_sent(sensor)
    assumed = share if share is not None else 0.0 if assume_silent else sensor.trigger.most_sent(sensor)
    return Flow(
        name=sensor.name,
        role=SAMPLE,
        source=index,
        node=sensor.node,
        destination=sensor.destination,
        bits=sensor.payload_bits,
        priority=sensor.priority,
        rate=assumed * SECOND / (sensor.period + sensor.period_excess),
        rate_is_known=share is not None,
        origin=sensor,
        key=f"sensors.{sensor.group}.node",
        acknowledged=sensor.trigger.wants_acknowledgements,
    )


def _commands(alone: Setup, samples: list[Flow], sources: Iterator[int], route: FindRoute, silent: bool) -> list[Flow]:
    """Those of one plant, whose sensors' flows are given. Samples that are taken together set off one run."""
    if (loop := alone.only.controller) is None:
        return []
    runs, are_known = SECOND / (loop.period + loop.period_excess) if loop.period else 0.0, True
    if not loop.period:
        read, rates = loop.kind.sensors_read(alone), {}
        for flow, sensor in ((samples[place], alone.sensors[place]) for place in read):
            links = route(flow.node, flow.destination)
            together = sensor.timing if not any(link.airtime(flow.bits) for link in links) else flow
            rates[together] = flow.rate * math.prod(link.delivery for link in links)
        runs, are_known = sum(rates.values()), all(samples[place].rate_is_known for place in read)
    flows = []
    for actuator in loop.actuators:
        each = _samples(next(sources), commands := alone.commands_to(actuator), silent)
        flows.append(
            replace(
                each,
                name=actuator.name,
                role=COMMAND,
                bits=each.bits + (loop.kind.sequence - 1) * commands.bits * commands.outputs,
                rate=each.rate * runs * (commands.period + commands.period_excess) / SECOND,
                rate_is_known=each.rate_is_known and are_known,
                key=f"{actuator.key}.node",
                acknowledged=each.acknowledged or loop.kind.inputs == "acknowledged",
                period=loop.period or 0,
                phase=loop.phase + loop.kind.processing_delay,
            )
        )
    return flows


def _traffic(source: int, name: str, setup: Setup, route: FindRoute) -> Flow:
    traffic, key = setup.traffic[name], join("traffic", name, "to")
    node, destination = str(traffic.node), traffic.to or setup.sink
    with located(key):
        first = route(node, destination)[0]
    with located(join("traffic", name)):
        rate = _traffic_rate(traffic, first, setup.duration)
    return Flow(
        name=name,
        role=TRAFFIC,
        source=source,
        node=node,
        destination=destination,
        bits=traffic.bits,
        priority=traffic.priority,
        rate=rate,
        origin=traffic,
        key=key,
        period=traffic.period or 0,
        phase=traffic.phase,
    )


def _traffic_rate(traffic: TrafficTable, first: Link, duration: int) -> float:
    if traffic.load is None:
        rate = SECOND / traffic.period if traffic.period else float(traffic.rate or 0)
    elif airtime := first.exact_airtime(traffic.bits):
        # Where rounding makes no odds, it keeps the arrivals that a seed has always given.
        rate = traffic.load * SECOND / (round(airtime) if airtime > 5000 else airtime)
    else:
        rate = 0.0  # Nothing can crowd a channel that takes no time.
    packets = rate * duration / SECOND
    limits.require(packets, limits.TRAFFIC_PACKETS, "packets", "Send them less often, or shorten `duration`.")
    return rate


def _answers(flow: Flow, sources: Iterator[int], setup: Setup, route: FindRoute) -> Flow:
    """One for each packet that arrives, with that packet's priority."""
    with located(flow.key):
        delivery = math.prod(link.delivery for link in route(flow.node, flow.destination))
    return Flow(
        name=flow.name,
        role=ACKNOWLEDGEMENT,
        source=next(sources),
        node=flow.destination,
        destination=flow.node,
        bits=setup.network.acknowledgements.bits,
        priority=flow.priority,
        rate=flow.rate * delivery,
        rate_is_known=flow.rate_is_known,
        key="network.acknowledgements.routed",
        answers=flow,
    )
