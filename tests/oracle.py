"""A plain engine to hold the fast one against: every tick, every sample, no SimPy, no blocks and no Numba of its own.

It shares the scenario, the routes and the random streams with the real engine, and nothing else.
"""

from dataclasses import replace
from fractions import Fraction

import numpy as np
from scipy.linalg import block_diag, expm

from cosim.numerics.arrays import square_root
from cosim.numerics.streams import Streams
from cosim.routing.layout import Layout
from tests.oracle_sensors import (
    Packet,
    Silence,
    is_due,
    noise_of,
    packet_of,
    reading,
    samples_at,
    sensor_packets,
    truncate,
)

LISTENERS = ("innovation", "stochastic", "variance")


def simulate(setup, replication):
    """The sensors' packets, and at every tick the truth, the estimate and its covariance, of all plants in a row."""
    streams = Streams(setup.seed, replication)
    setup = setup.drawn(streams)
    plants = [alone(setup, plant) for plant in setup.plants]
    truths = {plant.only.name: plant_path(plant, streams) for plant in plants}
    deaf = [(i, sensor) for i, sensor in enumerate(setup.sensors) if sensor.trigger.kind not in LISTENERS]
    packets = [p for i, s in deaf for p in sensor_packets(i, s, truths[s.plant], setup, streams)]
    silences = listen(setup, streams, truths, packets)
    packets = [packet for packet in packets if packet.handed < setup.duration]
    delivered = PlainNetwork(setup, streams).carry(packets + traffic_packets(setup, streams))
    estimates = [[estimate_of(plant, delivered, silences, tick) for tick in range(setup.ticks)] for plant in plants]
    means = [np.concatenate([x for x, _ in tick]) for tick in zip(*estimates, strict=True)]
    covariances = [block_diag(*(P for _, P in tick)) for tick in zip(*estimates, strict=True)]
    return packets, np.hstack(list(truths.values())), np.array(means), np.array(covariances)


def alone(setup, plant):
    """It keeps every sensor, so that packets' sources still find theirs."""
    return replace(setup, plants=(plant,))


def estimate_of(plant, delivered, silences, tick):
    own, silent = (
        [x for x in each if plant.sensors[x.source].plant == plant.only.name] for each in (delivered, silences)
    )
    model = *plant.model.transition(plant.step), push(plant.model, plant.model.u, plant.step)
    return estimate(plant, *model, own, tick, silent)


def listen(setup, streams, truths, packets):
    """Add the packets of the triggers that hear the estimator, and return their `Silence`s.

    For each sample, it runs the network and the filter afresh on all that was sent before.
    """
    listeners = {i: sensor for i, sensor in enumerate(setup.sensors) if sensor.trigger.kind in LISTENERS}
    coins = {i: streams.uniforms("trigger", sensor.name) for i, sensor in listeners.items()}
    plants, silences, last = {plant.name: alone(setup, plant) for plant in setup.plants}, [], {}
    for tick in range(setup.ticks):
        time = tick * setup.step
        if not (sampling := {i: sensor for i, sensor in listeners.items() if samples_at(sensor, tick, setup.step)}):
            continue
        earlier = [replace(p) for p in packets + traffic_packets(setup, streams) if p.handed < time]
        delivered = PlainNetwork(replace(setup, duration=time + 1), streams).carry(earlier)
        past = [each for each in silences if each.handed < time]
        for i, sensor in sampling.items():
            x, P = estimate_of(plants[sensor.plant], delivered, past, tick)
            trigger, y = sensor.trigger, reading(sensor, truths[sensor.plant], tick, streams)
            delta, centre = np.resize(trigger.delta, len(y)), sensor.C @ x
            if trigger.kind == "innovation":
                delta = delta * np.sqrt(np.diag(sensor.C @ P @ sensor.C.T + noise_of(sensor)))
                moved = (np.abs(y - centre) > delta).any()
            elif trigger.kind == "stochastic":
                moved = next(coins[i]) > np.exp(-np.sum(((y - centre) / delta) ** 2) / 2)
            else:
                moved = (np.diag(sensor.C @ P @ sensor.C.T) > delta * (1 + 1e-9)).any()
            handed = time + sensor.processing_delay
            if i not in last or is_due(sensor, time - last[i], moved):
                last[i] = time
                packets.append(packet_of(i, sensor, tick, time, y))
            elif trigger.kind != "variance" and time - last[i] >= trigger.min_interval:
                silences.append(Silence(i, tick, handed, centre, delta))
    return silences


def push(dynamics, steps, step):
    """What a constant input adds in one tick."""
    n = len(dynamics.A)
    if steps is None:
        return np.zeros(n)
    force = dynamics.B @ steps.values[0]
    if dynamics.discrete:
        return force
    return expm(np.block([[dynamics.A, force[:, None]], [np.zeros((1, n + 1))]]) * step / 1e9)[:n, n]


def plant_path(setup, streams):
    plant = setup.dynamics
    F, Q = plant.transition(setup.step)
    start, spread, noise = square_root(plant.P0), square_root(Q), streams.generator("plant", *setup.only.stream)
    drive = push(plant, plant.u, setup.step) + push(plant, plant.disturbance, setup.step)
    path = [plant.x0 + start @ streams.generator("start", *setup.only.stream).standard_normal(start.shape[1])]
    while len(path) < setup.ticks:
        path.append(F @ path[-1] + drive + spread @ noise.standard_normal(spread.shape[1]))
    return np.array(path)


def traffic_packets(setup, streams):
    packets = []
    for index, (name, traffic) in enumerate(setup.traffic.items()):
        draws = streams.exponentials("traffic", name)
        time = traffic.phase if traffic.period else round(next(draws) * (1e9 / traffic.rate))
        while time < setup.duration:
            packets.append(Packet(-1 - index, 0, None, traffic.bits, time, traffic.node, traffic.to or setup.sink))
            time += traffic.period or round(next(draws) * (1e9 / traffic.rate))
    return packets


class PlainNetwork:
    """One ideal, queue or TDMA channel. It visits every instant at which anything can happen, idle slots included."""

    def __init__(self, setup, streams):
        self.setup = setup
        layout = Layout(setup)
        self.next_hops, self.media = layout.next_hops, layout.medium_order
        (self.channel,) = setup.channels.values()
        self.chances = {link: streams.uniforms("loss", *ends) for ends, link in layout.links.items()}
        self.stretches = {medium: streams.exponentials("service", medium) for medium in self.media}
        self.waiting = {medium: [] for medium in self.media}
        self.on_air = {}  # medium: (end, packet)
        self.propagating = []  # (arrival, packet)
        self.delivered = []
        self.exact = {}  # the exact time of each instant at which an airtime or a delay ends
        self.now = 0

    def carry(self, packets):
        handing = sorted(packets, key=lambda p: (p.handed, p.source < 0, abs(p.source)))
        while self.now < self.setup.duration:
            for medium in self.media:
                if medium in self.on_air and self.on_air[medium][0] == self.now:
                    self.end(medium, self.on_air.pop(medium)[1])
            self.settle()
            while handing and handing[0].handed == self.now:
                self.offer(handing.pop(0))
                self.settle()
            for medium in self.media:
                self.choose(medium)
            coming = [time for time, _ in (*self.on_air.values(), *self.propagating)] + [p.handed for p in handing[:1]]
            if self.channel.kind == "tdma":
                coming.append(self.now - self.now % self.channel.slot + self.channel.slot)
            self.now = min(coming, default=self.setup.duration)
        return [packet for packet in self.delivered if packet.source >= 0]

    def settle(self):
        while due := [entry for entry in self.propagating if entry[0] == self.now]:
            self.propagating.remove(due[0])
            self.offer(due[0][1])

    def link(self, packet):
        return self.next_hops[packet.destination][packet.node]

    def finish(self, packet, fate):
        packet.fate, packet.ended = fate, self.now

    def offer(self, packet):
        if packet.node == packet.destination:
            self.finish(packet, "delivered")
            self.delivered.append(packet)
            return
        medium, packet.queued, packet.tries = self.link(packet).medium, self.now, 0
        if self.channel.kind == "ideal":
            if all(self.lost(packet) for _ in range(self.channel.retries + 1)):
                self.finish(packet, "lost")
            else:
                self.cross(packet)
            return
        if self.channel.kind == "queue":
            full = len(self.waiting[medium]) >= self.channel.buffer + (medium not in self.on_air)
        else:
            full = sum(other.node == packet.node for other in self.waiting[medium]) >= self.channel.buffer
        if full:
            self.finish(packet, "dropped")
        else:
            self.waiting[medium].append(packet)

    def lost(self, packet):
        return self.channel.loss > 0 and next(self.chances[self.link(packet)]) < self.channel.loss

    def cross(self, packet):
        packet.node = self.link(packet).target
        if self.channel.delay:
            self.propagating.append((self.note(self.exactly() + self.channel.delay), packet))
        else:
            self.offer(packet)

    def exactly(self):
        """Packets that follow each other add up their exact airtimes. A slot starts afresh."""
        fresh = self.channel.kind == "tdma" and self.now % self.channel.slot == 0
        return self.now if fresh else self.exact.get(self.now, self.now)

    def note(self, time):
        self.exact[round(time)] = time
        return round(time)

    def airtime(self, packet):
        return (packet.bits + self.channel.header_bits) * 10**9 / Fraction(self.channel.bitrate)

    def transmit(self, medium, packet):
        airtime = self.airtime(packet)
        if self.channel.kind == "queue" and self.channel.service == "exponential":
            airtime = int(round(airtime) * next(self.stretches[medium])) + 1
        self.on_air[medium] = self.note(self.exactly() + airtime), packet

    def end(self, medium, packet):
        if not self.lost(packet):
            self.cross(packet)
        elif packet.tries < self.channel.retries:
            packet.tries += 1
            self.transmit(medium, packet)
        else:
            self.finish(packet, "lost")
        if self.channel.kind == "tdma" and self.now % self.channel.slot:
            self.use_slot(medium)

    def choose(self, medium):
        if self.channel.kind == "tdma" and self.now % self.channel.slot == 0:
            self.use_slot(medium)
        elif self.channel.kind == "queue" and self.waiting[medium] and medium not in self.on_air:
            self.transmit(medium, self.waiting[medium].pop(0))

    def use_slot(self, medium):
        slot, start = self.channel.slot, self.now - self.now % self.channel.slot
        owner = self.channel.slots[start // slot % len(self.channel.slots)]
        ready = [packet for packet in self.waiting[medium] if packet.node == owner and packet.queued <= start]
        if ready and round(self.exactly() + self.airtime(ready[0])) <= start + slot:
            self.waiting[medium].remove(ready[0])
            self.transmit(medium, ready[0])


def usable(setup, delivered, now):
    """(tick, packet) for what the estimator may fuse by the tick `now`, in the order of arrival."""
    settings, step, newest, found = setup.estimator, setup.step, -1, []
    for packet in delivered:
        if packet.ended > now * step or packet.ended - packet.tick * step > settings.reach(setup):
            continue
        if any((other.source, other.tick) == (packet.source, packet.tick) for _, other in found):
            continue
        if settings.late != "discard" or packet.tick >= newest:
            found.append((-(-packet.ended // step) if settings.late == "as_fresh" else packet.tick, packet))
        newest = max(newest, packet.tick)
    return found


def estimate(setup, F, Q, drive, delivered, now, silences=()):
    """Filter from the very start, with all that has arrived by the tick `now`.

    It uses a `Silence` once the packet would be there, which holds on one ideal hop that loses nothing.
    """
    model, known = setup.model, usable(setup, delivered, now)
    (channel,) = setup.channels.values()
    silences = [each for each in silences if each.handed + channel.delay <= now * setup.step]
    x, P, held = model.x0, model.P0, {}
    for tick in range(now + 1):
        if tick:
            x, P = F @ x + (drive[tick - 1] if np.ndim(drive) == 2 else drive), F @ P @ F.T + Q
        here = [packet for at, packet in known if at == tick]
        measurements = [(setup.sensors[packet.source], packet.value, 0) for packet in here]
        for index, value in held.items() if setup.estimator.silence == "uniform" else ():
            sensor = setup.sensors[index]
            if samples_at(sensor, tick, setup.step) and all(packet.source != index for packet in here):
                if sensor.trigger.kind == "send_on_delta":
                    measurements.append((sensor, value, np.square(sensor.trigger.delta) / 3))
                elif sensor.trigger.kind == "send_on_area":
                    measurements.append(
                        (sensor, value, (6e9 * np.array(sensor.trigger.alpha) / sensor.period) ** 2 / 3)
                    )
        held |= {packet.source: packet.value for packet in here}
        silent = [each for each in silences if each.tick == tick and setup.estimator.silence in ("auto", "truncated")]
        for each in silent:
            if setup.sensors[each.source].trigger.kind == "stochastic":
                measurements.append((setup.sensors[each.source], each.centre, each.width**2))
        for sensor, y, extra in measurements:
            R = noise_of(sensor) + np.eye(len(y)) * extra
            K = np.linalg.solve(sensor.C @ P @ sensor.C.T + R, sensor.C @ P).T
            keep = np.eye(len(x)) - K @ sensor.C
            x, P = x + K @ (y - sensor.C @ x), keep @ P @ keep.T + K @ R @ K.T
        for each in silent:
            if (sensor := setup.sensors[each.source]).trigger.kind == "innovation":
                for output in zip(sensor.C, np.diag(noise_of(sensor)), each.centre, each.width, strict=True):
                    x, P = truncate(x, P, *output)
    return x, P
