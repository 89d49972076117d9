"""A plain engine to hold the fast one against: every tick, every sample, no SimPy, no blocks and no Numba of its own.

It shares the scenario, the routes and the random streams with the real engine, and nothing else.
"""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from scipy.linalg import block_diag, expm

from cosim.numerics.arrays import square_root
from cosim.numerics.streams import Streams
from cosim.routing.layout import Layout


@dataclass(eq=False)
class Packet:
    source: int  # negative for competing traffic
    tick: int
    value: np.ndarray
    bits: int
    handed: int
    node: str
    destination: str
    fate: str = "in_flight"
    ended: int | None = None
    queued: int = 0
    tries: int = 0


def simulate(setup, replication):
    """The sensors' packets, and at every tick the truth, the estimate and its covariance, of all plants in a row."""
    streams = Streams(setup.seed, replication)
    setup = setup.with_phases(streams)
    plants = [alone(setup, plant) for plant in setup.plants]
    truths = {plant.only.name: plant_path(plant, streams) for plant in plants}
    packets = [p for i, s in enumerate(setup.sensors) for p in sensor_packets(i, s, truths[s.plant], setup, streams)]
    packets = [packet for packet in packets if packet.handed < setup.duration]
    delivered = PlainNetwork(setup, streams).carry(packets + traffic_packets(setup, streams))
    estimates = []
    for plant in plants:
        own = [packet for packet in delivered if setup.sensors[packet.source].plant == plant.only.name]
        model = *plant.model.transition(setup.step), push(plant.model, plant.model.u, setup.step)
        estimates.append([estimate(plant, *model, own, tick) for tick in range(setup.ticks)])
    means = [np.concatenate([x for x, _ in tick]) for tick in zip(*estimates, strict=True)]
    covariances = [block_diag(*(P for _, P in tick)) for tick in zip(*estimates, strict=True)]
    return packets, np.hstack(list(truths.values())), np.array(means), np.array(covariances)


def alone(setup, plant):
    """It keeps every sensor, so that packets' sources still find theirs."""
    return replace(setup, plants=(plant,))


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


def samples_at(sensor, tick, step):
    return tick * step >= sensor.phase and (tick * step - sensor.phase) % sensor.period == 0


def sensor_packets(index, sensor, truth, setup, streams):
    trigger, spread = sensor.trigger, square_root(sensor.R)
    last = previous = last_time = None
    area = 0
    ticks = [tick for tick in range(setup.ticks) if samples_at(sensor, tick, setup.step)]
    for number, tick in enumerate(ticks):
        time, at = tick * setup.step, np.array([tick])
        y = sensor.C @ truth[tick] + spread @ streams.by_tick("noise", sensor.name).normal(at, spread.shape[1])[0]
        if sensor.range is not None:
            level = sensor.range / 2 ** (sensor.bits - 1)
            y = np.round(y / level) * level
            y = np.clip(y, -sensor.range, sensor.range) if sensor.clips else y
        if trigger.kind == "periodic":
            send = True
        elif trigger.kind == "random":
            send = streams.by_tick("trigger", sensor.name).uniform(at)[0] < trigger.probability
        elif trigger.kind == "pattern":
            send = trigger.send[number % len(trigger.send)]
        elif last is None:
            send = True
        else:
            area = area + (y + previous - 2 * last) * (sensor.period / 1e9) / 2
            moved = (
                np.abs(y - last) > trigger.delta if trigger.kind == "send_on_delta" else np.abs(area) > trigger.alpha
            )
            overdue = trigger.max_silence is not None and time + sensor.period - last_time > trigger.max_silence
            send = time - last_time >= trigger.min_interval and (moved.any() or overdue)
        previous = y
        if send:
            last, last_time, area = y, time, 0
            yield Packet(
                index, tick, y, sensor.bits * len(y), time + sensor.processing_delay, sensor.node, sensor.destination
            )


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
        if settings.late != "discard" or packet.tick >= newest:
            found.append((-(-packet.ended // step) if settings.late == "as_fresh" else packet.tick, packet))
        newest = max(newest, packet.tick)
    return found


def estimate(setup, F, Q, drive, delivered, now):
    """Filter from the very start, with all that has arrived by the tick `now`."""
    model, known = setup.model, usable(setup, delivered, now)
    x, P, held = model.x0, model.P0, {}
    for tick in range(now + 1):
        if tick:
            x, P = F @ x + drive, F @ P @ F.T + Q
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
        for sensor, y, extra in measurements:
            level = 0 if sensor.range is None else sensor.range / 2 ** (sensor.bits - 1)
            R = sensor.believed_R + np.eye(len(y)) * (level**2 / 12 + extra)
            K = np.linalg.solve(sensor.C @ P @ sensor.C.T + R, sensor.C @ P).T
            keep = np.eye(len(x)) - K @ sensor.C
            x, P = x + K @ (y - sensor.C @ x), keep @ P @ keep.T + K @ R @ K.T
    return x, P
