"""A network on its own, fed by hand, with no plant and no filter."""

import math
from dataclasses import replace

import numpy as np

import cosim
from cosim.events.clock import BLOCK, HANDS_OVER, Alarm, Clock
from cosim.events.packet import DELIVERED, FATES, new_packet
from cosim.network import usage
from cosim.network.network import Network
from cosim.network.traffic import start_traffic
from cosim.numerics.streams import Streams
from cosim.routing.layout import Layout
from cosim.scenario.scenario import variants

MS, US = 1_000_000, 1_000


def document(channel, sensors="a", **tables):
    """`sensors` is a string of one-letter names, or a dict of their keys. Each sends 32 bits by default."""
    sensors = sensors if isinstance(sensors, dict) else {name: {} for name in sensors}
    return {
        "duration": 10,
        "step": "1 ms",
        "replications": 1,
        "plant": {"A": [[0]], "Q": 1},
        "sensors": {name: {"C": [[1]], "R": 1, "period": 1, **keys} for name, keys in sensors.items()},
        "channels": {"net": channel} if channel else {},
        **tables,
    }


def links(*pairs, sink="s", **keys):
    """The network of such links as "ab", or ("ab", {"loss": 1})."""
    pairs = [(pair, {}) if isinstance(pair, str) else pair for pair in pairs]
    return {"links": [{"from": a, "to": b, **own} for (a, b), own in pairs], "sink": sink, **keys}


def layout_of(scenario, to=None):
    """`to` gives some sensors a destination of their own, by name."""
    setup = variants(cosim.load(scenario))[0].setup
    if to:
        sensors = (replace(each, destination=to.get(each.name, each.destination)) for each in setup.sensors)
        setup = replace(setup, sensors=tuple(sensors))
    return Layout(setup)


def within_four_errors(values, expected, batches=20):
    """Whether a series has this mean, by the means of its batches, which are near enough independent."""
    means = [np.mean(batch) for batch in np.array_split(np.asarray(values, float), batches)]
    return abs(np.mean(values) - expected) <= 4 * np.std(means, ddof=1) / math.sqrt(batches)


class CountingClock(Clock):
    events = 0

    def step(self):
        self.events += 1
        super().step()


class Rig:
    def __init__(self, channel, sensors="a", to=None, **tables):
        self.layout = layout_of(document(channel, sensors, **tables), to)
        self.setup = self.layout.setup
        self.names = [sensor.name for sensor in self.setup.sensors]
        self.clock = CountingClock()
        self.packets, self.received = [], []
        self.inbox, self.shares, self.bands = self.received, [], []
        self.network = Network(self.layout, self.clock, Streams(self.setup.seed, 0), self)
        self.clock.call(self.setup.warmup, BLOCK, usage.open_window, self.network)
        start_traffic(self.network)

    def newest_ticks(self):
        return [max((p.tick for p in self.received if p.source == i), default=-1) for i in range(len(self.names))]

    def benefits(self, sensors):
        return [1.0] * len(sensors)

    def send(self, name, *times):
        """Hand over one of a sensor's packets at each of these rising times, in milliseconds."""
        self.clock.process(self._hand_over(self.names.index(name), times))
        return self

    def _hand_over(self, index, times):
        sensor = self.setup.sensors[index]
        for sequence, time in enumerate(times):
            time = round(time * MS)
            yield Alarm(self.clock, time - self.clock.now, HANDS_OVER + index)
            packet = new_packet(index, sequence, b"", sensor.payload_bits, sensor.priority, time)
            self.packets.append(packet)
            self.network.send(sensor.node, packet)

    def run(self, until=None):
        self.clock.run(self.setup.duration if until is None else round(until * MS))
        return self

    def fates(self):
        """Each packet's sensor, fate and the millisecond at which it met it, in the order of hand-over."""
        return [(self.names[p.source], FATES[p.fate], p.ended / MS) for p in self.packets]

    def arrivals(self):
        return [p.ended / MS if p.fate == DELIVERED else None for p in self.packets]

    def summary(self):
        return usage.measure(self.network)[0]

    def table(self, name):
        """A table of the run as columns, each a dict by the first column."""
        columns = usage.measure(self.network)[1][name]
        keys = next(iter(columns.values()))
        return {column: dict(zip(keys, values, strict=True)) for column, values in columns.items()}
