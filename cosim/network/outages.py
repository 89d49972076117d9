"""Nodes and links that go down and come back."""

from collections import Counter
from collections.abc import Callable
from typing import Protocol, cast

from cosim.events.clock import OUTAGE, Clock
from cosim.events.packet import Packet
from cosim.network.energy import Meter
from cosim.network.medium import Medium
from cosim.network.port import Port
from cosim.routing.layout import Layout
from cosim.routing.links import Link
from cosim.routing.routes import Subject, is_down


class RunningNetwork(Protocol):
    """What outages use of the `Network`. They rewrite its `routes` and `tables`."""

    layout: Layout
    clock: Clock
    meter: Meter | None
    media: dict[str, Medium]
    ports: dict[Link, Port]
    routes: dict[str, dict[str, Port]]
    tables: dict[str, dict[str, Port]]

    def port(self, link: Link) -> Port: ...
    def is_on_route(self, packet: Packet) -> bool: ...
    def send(self, node: str, packet: Packet) -> None: ...
    def drop(self, packet: Packet) -> None: ...


class DeadEnd:
    """Stands in for the port and the medium of a node that is down, so that no packet need ask whether it is."""

    def __init__(self, drop: Callable[[Packet], None]) -> None:
        self.medium = self
        self.offer = drop
        self.dropped = 0


class Outages:
    """Senders are not told of an outage: their attempts fail, unless the routes are recomputed."""

    def __init__(self, network: RunningNetwork) -> None:
        self.network = network
        self.down: Counter[Subject] = Counter()  # how many outages hold each subject down
        self.dead_ends: dict[str, DeadEnd] = {}
        self.inward = network.layout.exits  # the next hops towards the sink
        self._since: dict[Subject, int] = {}
        self._downtime: Counter[Subject] = Counter()
        changes: dict[int, Counter[Subject]] = {}
        for outage in network.layout.setup.outages:
            subjects: list[Subject] = [outage.link, outage.link[::-1]] if outage.link else [str(outage.node)]
            changes.setdefault(outage.start, Counter()).update(subjects)
            if outage.end is not None:
                changes.setdefault(outage.end, Counter()).subtract(subjects)
        for time, change in changes.items():
            network.clock.call(time, OUTAGE, self.apply, change)

    def apply(self, change: Counter[Subject]) -> None:
        """Start (+1) and end (-1) outages, all at once."""
        network, now = self.network, self.network.clock.now
        self.down += change
        for subject in change:
            if subject in self.down:
                self._since.setdefault(subject, now)
            elif subject in self._since:
                self._downtime[subject] += now - self._since.pop(subject)
            if network.meter is not None and isinstance(subject, str):
                network.meter.switch(subject, on=subject not in self.down)
        self._route()
        media = list(network.media.values())
        for packet in [packet for medium in media for packet in medium.withdraw(self._is_stranded)]:
            network.send(packet.port.link.source, packet)
        for medium in media:
            medium.routes_changed()

    def fail(self, node: str) -> None:
        """Start an outage that never ends."""
        self.apply(Counter([node]))

    def downtime(self, node: str) -> int:
        """The nanoseconds of the figures' window for which a node was down, at the end of a run."""
        end = self.network.layout.setup.duration
        return self._downtime[node] + end - self._since.get(node, end)

    def open_window(self) -> None:
        self._downtime.clear()
        self._since = dict.fromkeys(self._since, self.network.clock.now)
        for dead_end in self.dead_ends.values():
            dead_end.dropped = 0

    def _route(self) -> None:
        """A node that is cut off keeps its first route, on which its attempts fail."""
        network, layout, down = self.network, self.network.layout, self.down
        if layout.routes_can_change:
            detours = layout.router.detours({layout.setup.sink: (), **network.routes}, down)
            self.inward = detours[layout.setup.sink]
            for end in network.routes:
                network.routes[end] = {node: network.port(link) for node, link in detours[end].items()}
        for node in down:
            if isinstance(node, str) and node not in self.dead_ends:
                self.dead_ends[node] = DeadEnd(network.drop)
        for end, table in network.tables.items():
            table.clear()
            table.update(network.routes[end])
            table.update({node: cast(Port, self.dead_ends[node]) for node in (*table, end) if node in down})
        for link, port in network.ports.items():
            port.set_down(is_down(link, down), network.clock.now)

    def _is_stranded(self, packet: Packet) -> bool:
        return not self.network.is_on_route(packet)
