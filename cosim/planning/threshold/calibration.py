"""How often an event trigger sends, counted on paths of the plant that no replication uses."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from cosim.errors import SimulationError
from cosim.events.packet import DELIVERED, encode, new_packet
from cosim.numerics.arrays import Ints
from cosim.numerics.streams import Streams
from cosim.planning.base import Infeasible
from cosim.routing.layout import Layout
from cosim.scenario.kinds import Kind
from cosim.scenario.setup import Sensor, Setup, TriggerKind
from cosim.scenario.values.fields import SECOND
from cosim.sensors.samples import Samples
from cosim.sensors.trigger import FeedbackRule, Post, Rule

KEYS = ("delta", "alpha")
TOLERANCE = 0.05  # how far from its target a rate may end up
_PRECISION = 0.008  # the standard error to aim for, as a share of the target
_MOST_NUMBERS = 20_000_000  # held for all paths together
_MOST_PATHS = 4000  # counted once for each sensor
_BLOCK = 65_536
_HUGE = 1e100


def threshold_key(sensor: Sensor) -> str:
    return next((key for key in KEYS if key in cast(type[Kind], type(sensor.trigger)).model_fields), "")


class Paths:
    """As many paths as it takes for the mean rates to be sure, within a limit on memory."""

    def __init__(self, setup: Setup, sensors: int) -> None:
        setup, self._recentre = setup.plant.framed(setup)
        numbers = 2 * len(setup.dynamics.states) + sum(
            3 * each.outputs * setup.step / each.period for each in setup.sensors
        )
        ticks = min(setup.ticks, int(_MOST_NUMBERS / numbers / 2) + 1)
        warmup = setup.warmup if ticks == setup.ticks else min(setup.warmup, ticks // 2 * setup.step)
        self.setup = replace(setup, duration=min(setup.duration, ticks * setup.step), warmup=warmup)
        self.layout = Layout(setup)
        self.most = max(2, min(int(_MOST_NUMBERS / numbers / ticks), max(8, _MOST_PATHS // sensors)))
        self.drawn: list[tuple[Setup, Streams, list[list[Samples]]]] = []  # samples by sensor and block
        self._draw(min(self.most, 8))

    def solve(self, calibrations: list["Calibration"], targets: list[float]) -> list[float]:
        """The scale of each one's thresholds."""
        scales = [each.guess(target) for each, target in zip(calibrations, targets, strict=True)]
        while True:
            aims = list(zip(calibrations, targets, strict=True))
            scales = [each.solve(target, scale) for (each, target), scale in zip(aims, scales, strict=True)]
            noise = max(each.standard_error(scale) / target for (each, target), scale in zip(aims, scales, strict=True))
            if noise <= 1.25 * _PRECISION or len(self.drawn) >= self.most:
                return scales
            self._draw(min(self.most, math.ceil(len(self.drawn) * (noise / _PRECISION) ** 2)))

    def _draw(self, count: int) -> None:
        for path in range(len(self.drawn), count):
            streams = Streams(self.setup.seed, -1 - path)
            setup = self.setup.drawn(streams)
            try:
                blocks = list(setup.plant.blocks(setup, streams, _BLOCK, recentre=self._recentre))
            except SimulationError:
                problem = "the plant's state outgrows floating point within a run, so no threshold holds a rate"
                mend = (
                    "Shorten `duration` if it is unstable, measure from nearer `x0` if that is large, "
                    "or give every sensor a smart or model-predicting trigger and no `range`."
                )
                raise Infeasible(problem, mend, key="plan") from None
            samples = [
                [Samples(block, i, each, setup.step) for block in blocks] for i, each in enumerate(setup.sensors)
            ]
            self.drawn.append((setup, streams, samples))


class Thresholds:
    """One sensor's rate against the scale of its thresholds, which keep the ratios that the scenario gives them."""

    def __init__(self, setup: Setup, index: int, places: list[int]) -> None:
        self.setup = setup  # on which its packets are counted
        self.places = places  # in the scenario, of all the sensors that it stands for
        self.sensor = setup.sensors[index]
        self.key = threshold_key(self.sensor)
        self.listens = False
        self.counts: dict[float, list[float]] = {}  # by scale: packets a second on each path
        given = getattr(self.sensor.trigger, self.key)
        self._listed = isinstance(given, tuple)
        stated = np.atleast_1d(np.array(given, dtype=float))
        self._shape = np.where(stated > 0, stated / (stated.max() or 1.0), 1.0)

    def thresholds(self, scale: float) -> list[float]:
        return [float(f"{value:.6g}") for value in scale * self._shape]

    def trigger(self, scale: float) -> TriggerKind:
        values = self.thresholds(scale)
        return self.sensor.trigger.model_copy(update={self.key: tuple(values) if self._listed else values[0]})

    def rate(self, scale: float) -> float:
        raise NotImplementedError

    def standard_error(self, scale: float) -> float:
        raise NotImplementedError

    def reach(self) -> tuple[float, float]:
        """The least and the most packets a second."""
        raise NotImplementedError


class Calibration(Thresholds):
    """Counts on `Paths`."""

    def __init__(self, paths: Paths, index: int, places: list[int]) -> None:
        super().__init__(paths.setup, index, places)
        self.paths, self.index = paths, index

    def rate(self, scale: float) -> float:
        counts = self.counts.setdefault(scale, [])
        counts += [self._count(scale, path) for path in range(len(counts), len(self.paths.drawn))]
        return float(np.mean(counts))

    def standard_error(self, scale: float) -> float:
        self.rate(scale)
        return float(np.std(self.counts[scale], ddof=1)) / math.sqrt(len(self.counts[scale]))

    def reach(self) -> tuple[float, float]:
        paths = range(min(4, len(self.paths.drawn)))
        least, most = (float(np.mean([self._count(scale, path) for path in paths])) for scale in (_HUGE, 1 / _HUGE))
        return least, most

    def guess(self, target: float) -> float:
        """About how far the values move between two packets."""
        values = np.concatenate([samples.raw for samples in self.paths.drawn[0][2][self.index]])
        apart = int(np.clip(SECOND / self.sensor.period / target, 1, max(1, len(values) - 1)))
        return float(f"{np.abs(values[apart:] - values[:-apart]).sum() / max(1, values.size):.4g}") or 1.0

    def solve(self, target: float, scale: float) -> float:
        """Step outwards until the target is between two scales, and bisect. The rate falls as the scale grows."""
        tried: list[float] = []
        low, high, stride = 0.0, math.inf, 1.05 if self.counts else 2.0
        while scale not in tried and 1e-30 < scale < 1e30:
            tried.append(scale)
            if abs(self.rate(scale) - target) <= 0.002 * target:
                break
            low, high = (scale, high) if self.rate(scale) > target else (low, scale)
            if low and high < math.inf:
                scale = math.sqrt(low * high)
            else:
                scale, stride = low * stride if low else high / stride, min(stride**2, 1e3)
            scale = float(f"{scale:.4g}")
        return min(tried or [1.0], key=lambda each: abs(self.rate(each) - target))

    def _count(self, scale: float, path: int) -> float:
        setup, streams, samples = self.paths.drawn[path]
        trigger = self.trigger(scale)
        sensor = replace(setup.sensors[self.index], trigger=trigger)
        rule = trigger.start(Post(sensor, self.paths.layout.setup, self.paths.layout, streams))
        self.listens = isinstance(rule, FeedbackRule)
        stepwise = self.listens and type(rule).select is Rule.select
        sent = 0
        for block in samples[self.index]:
            chosen = _undisturbed(rule, block, sensor) if stepwise else rule.select(block)
            times = block.times[chosen]
            sent += int(np.count_nonzero((times >= setup.warmup) & (times < setup.duration)))
        return sent * SECOND / (setup.duration - setup.warmup)


def _undisturbed(rule: FeedbackRule, samples: Samples, sensor: Sensor) -> Ints:
    """What a feedback rule sends if each packet leaves, arrives and is acknowledged at once."""
    chosen: list[int] = []
    row = rule.scan(samples, 0)
    while row < len(samples.ticks):
        tick, now = int(samples.ticks[row]), int(samples.times[row])
        body = encode(0, len(chosen), tick, rule.send(tick, samples.values[row]) or ())
        packet = new_packet(0, tick, body, sensor.payload_bits, 0, now)
        packet.started, packet.fate, packet.ended = now, DELIVERED, now
        rule.handed_over(packet)
        if rule.wants_acknowledgements:
            rule.acknowledged(packet, now)
        chosen.append(row)
        row = rule.scan(samples, row + 1)
    return np.array(chosen, dtype=np.int64)
