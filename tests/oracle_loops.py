"""The plain engine with the loop closed: one instant after another, with the filter run afresh for each estimate.

It works out its own gains, and integrates the cost by quadrature.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag, expm

from cosim.numerics.arrays import square_root
from cosim.numerics.streams import Streams
from cosim.routing.layout import Layout
from tests.oracle import PlainNetwork, estimate, traffic_packets
from tests.oracle_sensors import Packet, samples_at, sensor_packets

NODES, WEIGHTS = np.polynomial.legendre.leggauss(4)


@dataclass(eq=False)
class Command(Packet):
    actuator: int = 0
    decided: int = 0
    assumed: int = 0
    newest: int | None = None  # the time of the newest sample that it used
    acted: int | None = None
    heard: int | None = None  # when its acknowledgement gets back


def value_of(steps, time, size):
    rows = [row for start, row in zip(steps.times, steps.values, strict=True) if start <= time] if steps else []
    return rows[-1] if rows else np.zeros(size)


def costs_of(plant):
    m = plant.B.shape[1]
    W = np.diag(plant.weights) if plant.state_cost is None else plant.state_cost
    return W, np.zeros((m, m)) if plant.input_cost is None else plant.input_cost


@cache
def held(plant, span, step):
    """The map of [x; u] over a span."""
    n, m = plant.B.shape
    whole = np.block([[plant.A, plant.B], [np.zeros((m, n)), plant.discrete * np.eye(m)]])
    return np.linalg.matrix_power(whole, span // step) if plant.discrete else expm(whole * span / 1e9)


def points(plant, span, step):
    """Times within a span and their seconds, for an integral over it."""
    if plant.discrete:
        return [(time, step / 1e9) for time in range(0, span, step)]
    return list(zip((NODES + 1) / 2 * span, WEIGHTS / 2 * span / 1e9, strict=True))


def optimal_gain(plant, period, step):
    """By dynamic programming, doubling the horizon each time."""
    n, whole = len(plant.A), held(plant, period, step)[: len(plant.A)]
    maps = [(held(plant, time, step), seconds) for time, seconds in points(plant, period, step)]
    W = sum(seconds * each.T @ block_diag(*costs_of(plant)) @ each for each, seconds in maps)
    cross = np.linalg.solve(W[n:, n:], W[n:, :n])
    F, G = whole[:, :n] - whole[:, n:] @ cross, whole[:, n:] @ np.linalg.solve(W[n:, n:], whole[:, n:].T)
    S = W[:n, :n] - W[:n, n:] @ cross
    for _ in range(30):
        inverse = np.linalg.inv(np.eye(n) + G @ S)
        F, G, S = F @ inverse @ F, G + F @ inverse @ G @ F.T, S + F.T @ S @ inverse @ F
    total = W + whole.T @ S @ whole
    return np.linalg.solve(total[n:, n:], total[n:, :n])


class PlainLoop(PlainNetwork):
    """One plant and its controller, on an ideal or a queue channel."""

    def __init__(self, setup, replication=0):
        self.streams = streams = Streams(setup.seed, replication)
        super().__init__(setup := setup.drawn(streams), streams)
        plant, self.loop, self.step = setup.dynamics, setup.only.controller, setup.step
        self.kind, self.actuators, (self.n, self.m) = self.loop.kind, self.loop.actuators, plant.B.shape
        self.reads = [0] if self.kind.kind == "pid" else range(len(setup.sensors))
        self.period = self.loop.period or min(setup.sensors[i].period for i in self.reads)
        self.routes = [Layout(setup).router.route(setup.sink, each.node) for each in self.actuators]
        self.answers = [streams.uniforms("acknowledgement loss", "command", each.name) for each in self.actuators]
        self.gain = optimal_gain(setup.model, self.period, self.step) if self.kind.kind == "lqr" else None
        start, self.noise = square_root(plant.P0), streams.generator("plant")
        self.truth = [plant.x0 + start @ streams.generator("start").standard_normal(start.shape[1])]
        self.samples, self.commands, self.estimates, self.memory, self.cost = [], [], [], None, 0.0
        self.run()

    def run(self):
        setup, traffic, seen = self.setup, traffic_packets(self.setup, self.streams), 0
        while self.now < setup.duration:
            now, tick = self.now, self.now // self.step
            if tick == len(self.truth):
                self.move_plant()
            for medium in self.media:
                if medium in self.on_air and self.on_air[medium][0] == now:
                    self.end(medium, self.on_air.pop(medium)[1])
            self.settle()
            for i, sensor in enumerate(setup.sensors):
                if now % self.step == 0 and samples_at(sensor, tick, self.step):
                    so_far = sensor_packets(i, sensor, self.truth, replace(setup, duration=now + 1), self.streams)
                    self.samples += [packet for packet in so_far if packet.tick == tick]
            delayed = sorted((each for each in self.commands if each.decided < now), key=lambda each: each.actuator)
            self.hand_over([*sorted(self.samples, key=lambda each: each.source), *traffic, *delayed])
            if now % self.step == 0:
                self.estimates.append(self.estimate())
            fresh, seen = [each for each in self.delivered[seen:] if each.source in self.reads], len(self.delivered)
            if now >= self.loop.phase and (now - self.loop.phase) % self.period == 0 if self.loop.period else fresh:
                self.hand_over(self.control())
            times = [each.handed for each in (*self.samples, *traffic, *self.commands)] + [(tick + 1) * self.step]
            times += [time for time, _ in (*self.on_air.values(), *self.propagating)]
            times += [self.ready(each) for each in self.commands if each.fate == "delivered"]
            self.now = min(time for time in times if time > now)
        self.move_plant()

    def hand_over(self, packets):
        for packet in packets:
            if packet.handed == self.now:
                self.offer(packet)
                self.settle()
        for medium in self.media:
            self.choose(medium)
        for command in self.delivered:
            if isinstance(command, Command) and command.acted is None and self.ready(command) == self.now:
                self.act(command)

    def ready(self, command):
        return command.ended + self.actuators[command.actuator].table.processing_delay

    def on_grid(self, time):
        return -(-time // self.step) * self.step if self.setup.dynamics.discrete else time

    def act(self, command):
        later = self.commands[self.commands.index(command) + 1 :]
        if all(each.acted is None for each in later if each.actuator == command.actuator):
            command.acted, way_back = self.on_grid(self.now), self.setup.network.acknowledgements
            if self.kind.inputs == "acknowledged" and next(self.answers[command.actuator]) >= way_back.loss:
                command.heard = self.now + way_back.delay

    def applied(self):
        return [(each.acted, each) for each in self.commands if each.acted is not None]

    def believed(self):
        """When the filter now takes each command to act."""
        found, way_back, floors = [], self.setup.network.acknowledgements, {}
        for place, each in enumerate(self.commands):
            since = [other for other in self.commands[place:] if other.actuator == each.actuator]
            if any(other.heard is not None and other.heard <= self.now for other in since):
                if each.acted is not None:
                    floors[each.actuator] = each.acted  # No later one had acted by then.
                    found.append((each.acted, each))
                continue
            crosses = 1 - self.channel.loss ** (self.channel.retries + 1)
            delivery = crosses ** len(self.routes[each.actuator])
            doubts = self.kind.inputs == "acknowledged" and delivery * way_back.loss <= 1 - delivery
            if not (doubts and each.decided < self.now and each.assumed + way_back.delay <= self.now):
                found.append((max(each.assumed, floors.get(each.actuator, 0)), each))
        return found

    def input_at(self, timeline, time):
        u = np.zeros(self.m)
        for start, command in timeline:
            actuator, row = self.actuators[command.actuator], (time - start) // self.period
            if start <= time:
                is_over = row >= len(command.value) and actuator.table.fallback == "zero"
                u[list(actuator.inputs)] = 0 if is_over else command.value[min(row, len(command.value) - 1)]
        return u

    def carried(self, plant, x, timeline, start, stop, *, counts=False):
        setup, signals = self.setup, [steps for steps in (plant.u, plant.disturbance, plant.setpoint) if steps]
        changes = {time + k * self.period for time, _ in timeline for k in range(self.kind.sequence + 1)}
        changes |= {setup.warmup, setup.duration, *(time for steps in signals for time in steps.times)}
        changes = range(start, stop, self.step) if plant.discrete else changes
        for begin, end in pairwise(sorted({start, stop, *(time for time in changes if start < time < stop)})):
            u, (W, R) = self.input_at(timeline, begin), costs_of(plant)
            z = np.concatenate([x, u + value_of(plant.u, begin, self.m) + value_of(plant.disturbance, begin, self.m)])
            for time, seconds in points(plant, end - begin, self.step) if counts else ():
                e = (held(plant, time, self.step) @ z)[: self.n] - value_of(plant.setpoint, begin, self.n)
                self.cost += (setup.warmup <= begin < setup.duration) * seconds * (e @ W @ e + u @ R @ u)
            x = (held(plant, end - begin, self.step) @ z)[: self.n]
        return x

    def move_plant(self):
        plant, start = self.setup.dynamics, (len(self.truth) - 1) * self.step
        spread = square_root(plant.transition(self.step)[1])
        x = self.carried(plant, self.truth[-1], self.applied(), start, start + self.step, counts=True)
        self.truth.append(x + spread @ self.noise.standard_normal(spread.shape[1]))

    def received(self):
        return [each for each in self.delivered if 0 <= each.source < len(self.setup.sensors)]

    def estimate(self):
        """Of the last tick's state, from all that is here now."""
        model, tick, step, timeline = self.setup.model, self.now // self.step, self.step, self.believed()
        drives = [self.carried(model, np.zeros(self.n), timeline, k * step, (k + 1) * step) for k in range(tick)]
        here = [replace(each, ended=min(each.ended, tick * step)) for each in self.received()]
        return estimate(self.setup, *model.transition(step), np.reshape(drives, (-1, self.n)), here, tick)

    def control(self):
        setup, kind, now = self.setup, self.kind, self.now
        newest = {each.source: each for each in sorted(self.received(), key=lambda each: each.tick)}
        sampled = max((newest[i].tick * self.step for i in self.reads if i in newest), default=None)
        if kind.kind == "pid" and sampled is None:
            return []
        y = [newest[i].value if i in newest else np.zeros(setup.sensors[i].outputs) for i in self.reads]
        x, sent, before = self.estimate()[0], [], self.memory
        for a in sorted(range(len(self.actuators)), key=self.idle_delay):
            actuator, assumed = self.actuators[a], self.on_grid(now + self.idle_delay(a))
            target = assumed if kind.lead is None else now + kind.lead
            target -= target % self.step * setup.model.discrete
            ahead = self.carried(setup.model, x, self.believed(), now - now % self.step, target)
            rows = self.sequence(ahead, np.concatenate(y) if kind.lead == 0 else None, before)[:, actuator.inputs]
            last = [each.value[0] for each in self.commands if each.actuator == a]
            if kind.trigger.kind == "periodic" or not last or (np.abs(rows[0] - last[-1]) > kind.trigger.delta).any():
                way = self.bits(a), now + kind.processing_delay, setup.sink, actuator.node
                details = {"actuator": a, "decided": now, "assumed": assumed, "newest": sampled}
                sent.append(Command(len(setup.sensors) + a, 0, rows, *way, **details))
                self.commands.append(sent[-1])
        return sent

    def bits(self, a):
        return self.actuators[a].table.bits * len(self.actuators[a].inputs) * self.kind.sequence

    def idle_delay(self, a):
        airtime = (self.bits(a) + self.channel.header_bits) * 1e9 / getattr(self.channel, "bitrate", np.inf)
        on_the_way = round(len(self.routes[a]) * (airtime + self.channel.delay))
        return self.kind.processing_delay + on_the_way + self.actuators[a].table.processing_delay

    def sequence(self, x, y, memory):
        model, rows = self.setup.model, []
        C = np.vstack([self.setup.sensors[i].C for i in self.reads])
        r, known = value_of(model.setpoint, self.now, self.n), value_of(model.u, self.now, self.m)
        for row in range(self.kind.sequence):
            u, memory = self.law(x, C @ x if row or y is None else y, r, C @ r, known, memory)
            self.memory = self.memory if row else memory
            for actuator in self.actuators:
                own, table = list(actuator.inputs), actuator.table
                if table.range:
                    level = table.range[0] / 2 ** (table.bits - 1)
                    u[own] = np.clip(np.round(u[own] / level) * level, -table.range[0], table.range[0])
                u[own] = np.clip(u[own], *(table.limits or [(-np.inf, np.inf)])[0])
            rows.append(u)
            x = (held(model, self.period, self.step) @ np.concatenate([x, u + known]))[: self.n]
        return np.array(rows)

    def law(self, x, y, setpoint, r, known, memory):
        kind, model, h = self.kind, self.setup.model, self.period / 1e9
        if kind.kind == "linear":
            z = np.zeros(len(kind.A)) if memory is None else memory
            return kind.C @ z + kind.D @ (y - r), kind.A @ z + kind.B @ (y - r)
        if kind.kind == "pid":
            (integral, D, before), table = memory or (0, 0, y), self.actuators[0].table
            D = kind.Td / (kind.N * self.period + kind.Td) * (D + kind.N * kind.K * (before - y))
            u, growth = kind.K * (kind.beta * r - y) + integral + D, kind.K * h * 1e9 / (kind.Ti or np.inf) * (r - y)
            low, high = np.clip((table.limits or [(-np.inf, np.inf)])[0], *(-1, 1) * np.array(table.range or np.inf))
            winds_up = (u > high and growth > 0) or (u < low and growth < 0)
            return u, (integral + growth * (not winds_up), D, y)
        pull = (model.A - model.discrete * np.eye(self.n)) @ setpoint
        steady = np.linalg.lstsq(model.B, -pull)[0] - known if model.setpoint else 0
        return steady - (kind.K if self.gain is None else self.gain) @ (x - setpoint), None
