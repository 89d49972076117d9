"""The delay of each packet of a repeating timetable, from the laws of the media on its route."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.streams import Streams
from cosim.queueing.laws import Measured, delay_law
from cosim.queueing.lindley import Hops, Queues, follow
from cosim.queueing.queues import EXPONENTIAL, WEIGHTS, periodic_sojourn
from cosim.routing.flows import TRAFFIC, Flow
from cosim.routing.layout import Layout
from cosim.routing.links import Link
from cosim.routing.slot_tables import Schedule
from cosim.scenario.tables import TrafficTable
from cosim.scenario.values import limits
from cosim.scenario.values.fields import SECOND

FULL = 0.99  # the load above which a queue of random arrivals counts as overloaded
_PROPAGATIONS = 2048  # values that stand for a distribution
_MEMORY = 2000  # competing packets, after which a queue has forgotten how it began
_MOST_PACKETS = 10_000_000


@dataclass(frozen=True)
class Handovers:
    """The samples and commands of one cycle of `length` nanoseconds. Each is sent with its `chance`."""

    length: int
    times: Ints
    sensors: Ints  # the place of each one's flow in the layout
    chance: Floats


@dataclass(frozen=True)
class Transit:
    """From hand-over to arrival, in nanoseconds. Packet `i` has the delays of column ``columns[i]``."""

    delays: Floats  # outcomes by columns
    columns: Ints
    delivery: Floats  # for each packet, given that it is sent
    weights: Floats | None = None  # of ascending outcomes. If None, they are those of successive cycles.
    bias: float = 0.0  # the mean delay less that of `delays`, where those are stretched to give the right age
    hops: int = 0  # the steps that the recursion took
    # Like `delays`: the chance that each was sent and arrived, where what became of one changed the delays of others.
    fates: Floats | None = None


class Routes:
    """The flows of a layout, each with its route and the laws along it. Each `draw` has a luck of its own."""

    def __init__(self, layout: Layout, draw: int = 0) -> None:
        self.layout, self._draw = layout, draw
        self._streams = Streams(seed=0, replication=-1 - draw)  # no run's own
        self.laws = {medium: delay_law(layout, medium) for medium in layout.carried}
        self.routes = [layout.route(flow) if flow.rate and not flow.answers else [] for flow in layout.flows]
        self.traffic = [
            (index, flow)
            for index, flow in enumerate(layout.flows)
            if flow.role == TRAFFIC and flow.rate and self.routes[index]
        ]
        self.delivery = np.array([layout.delivery(flow) for flow in layout.flows])
        # A routed acknowledgement is its packet's way back: each hop of the round trip, with the bits that cross it.
        self._trips = [
            [(link, flow.bits) for link in route] for flow, route in zip(layout.flows, self.routes, strict=True)
        ]
        for flow, trip in zip(layout.flows, self._trips, strict=True):
            if trip and (back := layout.answer_flows.get(flow)):
                trip += [(link, back.bits) for link in layout.route(back)]
        self.jitters = any(not isinstance(link.delay, int) for trip in self._trips for link, _ in trip)

    def loads(self) -> dict[str, float]:
        """For each channel in use, the share of its capacity that the laws take to be asked for."""
        loads = self.layout.offered_loads()
        for medium, law in self.laws.items():
            channel = self.layout.media[medium][0].channel
            loads[channel] = max(loads[channel], law.load if isinstance(law, Measured) else 0)
        return loads

    def rhythms(self) -> list[int | Fraction]:
        """The periods, besides the sensors', with which delays repeat."""
        frames = [exact_slot(law.schedule) * len(law.schedule.owners) for law in self.laws.values() if law.schedule]
        return [*frames, *(flow.period for _, flow in self.traffic if flow.period)]

    def is_bursty(self, handovers: Handovers) -> bool:
        """Whether the work that comes varies by chance, so that at full load a queue wanders without bound."""
        return any(not flow.period for _, flow in self.traffic) or self._has_bursty_sensors(handovers)

    def queues(self, handovers: Handovers) -> bool:
        """Whether chance has a part in any wait."""
        late = any(not isinstance(link.delay, int) or link.mean_loss for trip in self._trips for link, _ in trip[:-1])
        return late or self.is_bursty(handovers)

    def is_overloaded(self, handovers: Handovers, load: float) -> bool:
        """At this `load` of the busiest queue. That may be quite full if nothing in it comes by chance."""
        if not FULL < load <= 1 + 1e-9 or not self.is_bursty(handovers):
            return load > 1 + 1e-9
        if self._has_bursty_sensors(handovers):
            return True
        more = {
            flow.name: flow.origin.model_copy(update={"rate": flow.rate / FULL, "load": None})
            for _, flow in self.traffic
            if isinstance(flow.origin, TrafficTable) and not flow.period
        }
        busier = Layout(replace(self.layout.setup, traffic=self.layout.setup.traffic | more))
        return max(Routes(busier).loads().values()) > load * (1 + 1e-9)

    def _has_bursty_sensors(self, handovers: Handovers) -> bool:
        retried = any(link.settings.retries and link.mean_loss for trip in self._trips for link, _ in trip)
        return retried or handovers.chance.min() < 1 or any(law.exponential for law in self.laws.values())

    def transit(self, handovers: Handovers, effort: int) -> Transit:
        """Exact where nothing is random, and for D/M/1. Otherwise from about `effort` hops with fixed draws."""
        if closed := self._periodic_into_exponential(handovers):
            return closed
        hops, queues, entries = self._tables()
        lengths = np.array([max(1, len(trip)) for trip in self._trips])
        hops_a_cycle = lengths[handovers.sensors].sum() + sum(
            flow.rate * lengths[index] * handovers.length / SECOND for index, flow in self.traffic
        )
        onward = hops.propagation.max(axis=1) * (self.jitters | (hops.last == 0))  # while it can meet other packets
        latency = int(np.add.reduceat(hops.airtime + onward + np.append(queues.frame, 0)[hops.queue], entries).max())
        margin = 2 + (latency + int(np.ptp(handovers.times))) // handovers.length
        run = partial(self._follow, (hops, queues, entries), handovers, latency)
        if not self._is_random(hops, handovers):
            found = run(2 * margin, 3, margin)
            if not np.ptp(found.delays, axis=0).any() and (found.delivery == self.delivery[handovers.sensors]).all():
                return Transit(found.delays[:1], found.columns, found.delivery, hops=found.hops)
        # Heavy competing traffic may cost some more hops, so that enough of them are the sensors'.
        cycles = int(np.clip(effort / 10 / len(handovers.times), effort / hops_a_cycle, 4 * effort / hops_a_cycle)) + 2
        cycles = min(cycles, 2**61 // handovers.length // 2)
        return run(margin + cycles // 20, cycles, margin)

    def _periodic_into_exponential(self, handovers: Handovers) -> Transit | None:
        if (
            self.traffic
            or self.layout.answer_flows
            or self.jitters
            or len(handovers.times) > 1
            or handovers.chance[0] < 1
        ):
            return None
        route, flow = self.routes[handovers.sensors[0]], self.layout.flows[handovers.sensors[0]]
        if len(route) != 1 or route[0].mean_loss or not (law := self.laws[route[0].medium]).exponential:
            return None
        service = law.service(route[0], flow.bits)
        if law.schedule or service > 0.9999 * handovers.length:
            return None
        sojourn = periodic_sojourn(service / handovers.length)
        if law.buffer < 20 * sojourn:
            return None
        delays = route[0].mean_delay + service * sojourn * EXPONENTIAL[:, None]
        return Transit(delays, np.zeros(1, dtype=np.int64), np.ones(1), WEIGHTS)

    def _is_random(self, hops: Hops, handovers: Handovers) -> bool:
        waits = bool((hops.queue >= 0).any())
        return self.jitters or (waits and (self.is_bursty(handovers) or bool(hops.loss.any())))

    def _tables(self) -> tuple[Hops, Queues, Ints]:
        """The hops, the queues, and each flow's first hop."""
        numbers: dict[Hashable, int] = {}
        queues: list[tuple[int, int, int]] = []
        excesses: list[float] = []
        starts: list[list[float]] = []
        rows: list[tuple[Any, ...]] = []
        entries, spread = [], _PROPAGATIONS if self.jitters else 1
        for route, trip in zip(self.routes, self._trips, strict=True):
            entries.append(len(rows))
            for done, (link, bits) in enumerate(trip, 1):
                law = self.laws[link.medium]
                key = law.queue(link)
                if key is not None and numbers.setdefault((link.medium, key), len(queues)) == len(queues):
                    table = law.schedule
                    queues.append((min(law.buffer, 100_000), table.frame if table else 0, table.room if table else 0))
                    excesses.append(float(exact_slot(table) * len(table.owners) - table.frame) if table else 0.0)
                    starts.append([place * table.length for place in table.places[link.source]] if table else [])
                last, retries = done == len(trip), link.settings.retries
                loss = link.mean_loss if retries or not last else 0.0  # Otherwise it changes no packet's timing.
                queue = numbers.get((link.medium, key), -1)
                service, delays = law.service(link, bits), _delays(link, spread, self._streams)
                rows.append((queue, service, law.exponential, loss, retries, last, len(route) - done, delays))
            if not route:
                rows.append((-1, 0, False, 0.0, 0, True, 0, np.zeros(spread)))
        columns = zip(Hops._fields, zip(*rows, strict=True), strict=True)
        hops = Hops(**{name: np.array(column, dtype=float if name == "loss" else np.int64) for name, column in columns})
        buffer, frame, room = np.array(queues, dtype=np.int64).reshape(-1, 3).T.copy()
        slots = np.array([start for each in starts for start in each], dtype=float)
        return (
            hops,
            Queues(buffer, frame, np.array(excesses), room, np.cumsum([0, *map(len, starts)]), slots),
            np.array(entries),
        )

    def _follow(
        self, tables: tuple[Hops, Queues, Ints], handovers: Handovers, latency: int, before: int, kept: int, after: int
    ) -> Transit:
        """Run the recursion over so many cycles, and keep the middle ones."""
        hops, queues, entries = tables
        cycles, count = before + kept + after, len(handovers.times)
        _require_few(cycles * count)
        times = [(np.arange(cycles)[:, None] * handovers.length + handovers.times).ravel()]
        flows = [np.tile(handovers.sensors, cycles)]
        if self.traffic:
            memory = min(_MEMORY * SECOND / sum(flow.rate for _, flow in self.traffic), 2**58)
            spans = _around(np.sort(times[0]), latency + int(memory))
        for index, flow in self.traffic:
            times.append(_competing(flow, self._streams, *spans))
            flows.append(np.full(len(times[-1]), index))
        time, origin = np.concatenate(times), np.concatenate(flows)
        numbers = np.concatenate([np.arange(len(each)) for each in times]) + (self._draw << 32)
        sent = np.ones(len(time), dtype=np.int64)
        if handovers.chance.min() < 1:
            sent[: cycles * count] = (
                self._streams.generator("sent").random((cycles, count)) < handovers.chance
            ).ravel()
        order = np.lexsort((origin, time))
        packets = np.stack([time, entries[origin], numbers, sent], axis=1)[order]

        sizes = np.maximum(queues.buffer, 1)
        state = np.zeros((len(sizes), 4), dtype=np.int64)
        state[:, 1], state[:, 3] = -1, np.cumsum(sizes) - sizes
        arrivals, drops = np.zeros((2, len(time)), dtype=np.int64)
        follow(hops, queues, state, np.zeros(sizes.sum(), dtype=np.int64), packets, arrivals, drops)

        outcome = np.empty((2, len(time)))
        outcome[0, order], outcome[1, order] = arrivals - packets[:, 0], drops
        delays, dropped = outcome[:, before * count : (before + kept) * count].reshape(2, kept, count)
        survival, fates = self.delivery[handovers.sensors], None
        if dropped.any() or (handovers.chance.min() < 1 and len(sizes)):
            fates = survival * (1 - dropped) * sent[before * count : (before + kept) * count].reshape(kept, count)
        # A full buffer refuses just the packets that would have waited longest, so each takes its forerunner's delay.
        admitted = np.maximum.accumulate(np.where(dropped, 0, np.arange(kept)[:, None]))
        delays, steps = np.take_along_axis(delays, admitted, axis=0), len(time) * len(hops.last) // len(entries)
        return Transit(delays, np.arange(count), survival * (1 - dropped.mean(axis=0)), hops=steps, fates=fates)


def exact_slot(schedule: Schedule[str]) -> int | Fraction:
    length = Fraction(schedule.length).limit_denominator(10**6)
    return length.numerator if length.denominator == 1 else length


def _delays(link: Link, count: int, streams: Streams) -> Floats:
    """Equally likely values of a link's propagation delay."""
    if isinstance(link.delay, int):
        return np.full(count, link.delay)
    values = np.sort(link.delay.draw(streams.generator("delay"), 16 * count)).reshape(count, 16).mean(axis=1)
    if link.setup.continuous_time and values.any():  # The draws' own mean may be off by half a percent.
        values *= link.mean_delay / values.mean()
    return values.round()


def _around(times: Ints, reach: int) -> tuple[Ints, Ints]:
    """The starts and ends of the stretches within `reach` of the ascending `times`. Only there does traffic matter."""
    apart = np.flatnonzero(np.diff(times) > 2 * reach)
    return np.append(0, times[apart + 1] - reach), np.append(times[apart] + reach, times[-1])


def _competing(flow: Flow, streams: Streams, starts: Ints, ends: Ints) -> Ints:
    lengths = np.cumsum(ends - starts)
    count = round(flow.rate * lengths[-1] / SECOND)  # Fixing the count takes the noise out of the load.
    _require_few(count)
    if period := flow.period:
        firsts = starts + (flow.phase - starts) % period
        return np.concatenate([np.arange(first, end, period) for first, end in zip(firsts, ends, strict=True)])
    sums = np.cumsum(streams.generator("traffic", flow.name).standard_exponential(count + 1))
    elapsed = (sums[:-1] * (lengths[-1] / sums[-1])).astype(np.int64)
    return elapsed + (ends - lengths)[np.searchsorted(lengths[:-1], elapsed, side="right")]


def _require_few(packets: int) -> None:
    mend = "Bring the periods and the delays nearer to each other, or search by simulation with `cosim tune`."
    limits.require(packets, _MOST_PACKETS, "packets to follow for one candidate", mend, key="plan")
