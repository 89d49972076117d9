"""Delay models that a user names, in place of the waiting and the airtime of the scenario's own channels."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cosim.numerics.arrays import Floats
from cosim.queueing.queues import EXPONENTIAL, UNIFORM, WEIGHTS, Queue
from cosim.queueing.transit import FULL, Handovers, Transit
from cosim.routing.flows import COMMAND
from cosim.routing.layout import Layout
from cosim.scenario.values.fields import SECOND


@dataclass(frozen=True)
class DelayModel:
    """Each packet takes `service` nanoseconds of one medium, or by default its airtime on the busiest.

    The routes' propagation delays and losses come on top.
    """

    service: int | None

    def delays(self, load: float, service: float, share: float) -> tuple[Floats, float] | None:
        """One delay or a distribution, and its `Transit.bias`. One sensor sends `share` of the medium's packets."""
        raise NotImplementedError

    def load(self, layout: Layout) -> float:
        return self._usage(layout)[0]

    def transit(self, layout: Layout, handovers: Handovers) -> Transit | None:
        """None where the model has no delay for such a load."""
        load, rate = self._usage(layout)
        sensors = layout.setup.sensors
        busiest = max(flow.rate for flow in layout.flows[: len(sensors)])
        if not rate or (found := self.delays(load, load / rate * SECOND, min(1.0, busiest / rate))) is None:
            return None
        delays, bias = found
        propagation = np.array([sum(link.mean_delay for link in layout.route(flow)) for flow in layout.flows])
        delivery = np.array([layout.delivery(flow) for flow in layout.flows])[handovers.sensors]
        travels = [flow.role != COMMAND or flow.node != flow.destination for flow in layout.flows]
        weights = WEIGHTS if len(delays) > 1 else np.ones(1)
        return Transit(delays[:, None] * travels + propagation, handovers.sensors, delivery, weights, bias)

    def _usage(self, layout: Layout) -> tuple[float, float]:
        """The load, and the packets a second that make it."""
        usage = [(0.0, 0.0)]
        for carried in layout.carried.values():
            attempts = [(rate * link.attempts, self.service or link.airtime(flow.bits)) for flow, link, rate in carried]
            usage.append((sum(rate * time for rate, time in attempts) / SECOND, sum(rate for rate, _ in attempts)))
        if not layout.carried:
            rate = sum(flow.rate for flow in layout.flows)
            usage.append((rate * (self.service or 0) / SECOND, rate))
        return max(usage)


@dataclass(frozen=True)
class ByLoad(DelayModel):
    """Every packet takes ``delay(load)`` seconds, which is infinite for a load that cannot be carried."""

    delay: Callable[[float], float]

    def delays(self, load: float, service: float, share: float) -> tuple[Floats, float] | None:
        seconds = self.delay(load)
        return (np.array([float(round(seconds * SECOND))]), 0.0) if math.isfinite(seconds) else None


@dataclass(frozen=True)
class Queueing(DelayModel):
    """A queue of the textbooks. The delay beyond the queue's floor is taken to be exponential."""

    queue: Queue

    def delays(self, load: float, service: float, share: float) -> tuple[Floats, float] | None:
        if load > FULL:
            return None
        sojourn = self.queue.sojourn(load)
        # Poisson arrivals come unevenly, which ages the newest sample like more delay would. That is a lone sensor's
        # own doing, while one among many meets just the sojourn.
        effective = sojourn + share * (self.queue.age(load) - 0.5 / load - sojourn)
        floor = self.queue.floor
        return service * (floor + (effective - floor) * EXPONENTIAL), service * (sojourn - effective)


@dataclass(frozen=True)
class Framed(DelayModel):
    """Each sensor may send one packet a `frame`, and waits for its slot for any part of one."""

    frame: int

    def load(self, layout: Layout) -> float:
        return max(flow.rate for flow in layout.flows[: len(layout.setup.sensors)]) * self.frame / SECOND

    def transit(self, layout: Layout, handovers: Handovers) -> Transit | None:
        return super().transit(layout, handovers) if self.load(layout) <= 1 + 1e-9 else None

    def delays(self, load: float, service: float, share: float) -> tuple[Floats, float]:
        return service + self.frame * UNIFORM, 0.0
