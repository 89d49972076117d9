"""What every kind of estimator provides: its settings, and the filter that runs them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field

from cosim.estimation.arrivals import Arrivals
from cosim.estimation.lanes import LaneLog
from cosim.numerics.arrays import Floats, Ints, independent_rows
from cosim.routing.layout import Layout
from cosim.scenario.kinds import Kind
from cosim.scenario.setup import EstimatorKind, Sensor, Setup
from cosim.scenario.values.fields import LONGEST, SECOND, Duration, Name
from cosim.sensors.trigger import Statement

DEFAULT_HORIZON = 100_000  # ticks


class LostDigits(Exception):
    """The plain form of the filter is too coarse for this run, which must start again with the factored one."""


class Estimates(NamedTuple):
    """Where a filter writes a block's estimates: of the states, or of `readout` times the state if that has rows."""

    start: int
    readout: Floats
    means: Floats  # ticks by quantities
    variances: Floats
    slots: Ints  # for each tick, where in `covariances` its whole covariance is wanted, or -1
    covariances: Floats


class Revisions(NamedTuple):
    """In continuous time: the estimates of the last tick's state, after each piece of news between two ticks."""

    times: Ints
    means: Floats
    covariances: Floats


class Received(NamedTuple):
    """A packet, as the estimator sees it."""

    sensor: Sensor
    time: float  # of the sample, in seconds
    value: Floats


class Site(NamedTuple):
    """What an estimator knows of its own situation."""

    setup: Setup  # of its plant alone
    sensors: Ints  # the places of that plant's sensors among all
    layout: Layout  # of the whole network
    lanes: LaneLog


class Filter:
    """An estimator in one run. In plain Python, `update` is all that it needs."""

    reads_lanes = False  # whether it needs the `LaneLog` kept
    revises = False  # whether it has `revisions`
    reads_exactly = False  # whether it has readings without noise, which leave only rounding of a variance
    can_factor = False  # whether `Setup.factored` would give it more digits

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._next = 0  # the tick to estimate next
        self._mean, self._covariance = setup.model.x0, setup.model.P0
        self._push = np.zeros(len(self._mean))  # the drive after that tick
        self._received: dict[int, list[Received]] = {}  # by the tick at which they count

    def update(self, time: float, received: list[Received], drive: Floats) -> tuple[Floats, Floats]:
        """The state's mean and covariance at one tick, given the packets that have arrived since the last.

        `drive` is what the known input will add to the state on the way to the next tick.
        """
        raise NotImplementedError

    def load(self, estimates: Estimates, drive: Floats, oldest: int) -> None:
        """A block begins. No packet still to come was sampled before the tick `oldest`."""
        self._estimates, self._drive = estimates, drive

    def bound(self, statements: Sequence[Statement]) -> None:
        """Take note of bands that have been stated. Each counts from its own time, which may be yet to come."""

    def catch_up(self, arrivals: Arrivals, until: int) -> None:
        """Estimate up to the time `until`. The `arrivals` are those up to then that it has not yet been given."""
        step, out = self.setup.step, self._estimates
        self._note(arrivals)
        start, self._next = self._next, until // step + 1
        for tick in range(start, self._next):
            row = tick - out.start
            x, P = self.update(tick * step / SECOND, self._received.pop(tick, []), self._drive[row])
            self._mean, self._covariance, self._push = x, P, self._drive[row]
            if len(out.readout):
                x, P = out.readout @ x, out.readout @ P @ out.readout.T
            out.means[row], out.variances[row] = x, np.diag(P)
            if out.slots[row] >= 0:
                out.covariances[out.slots[row]] = P

    def moments(self, tick: int) -> tuple[Floats, Floats]:
        """The state's mean and covariance at the last tick that it estimated, or predicted to the next."""
        x, P = np.array(self._mean, dtype=float), np.array(self._covariance, dtype=float)
        return (x, P) if tick < self._next or not self._next else self._predicted(x, P, self._push)

    def _predicted(self, x: Floats, P: Floats, drive: Floats) -> tuple[Floats, Floats]:
        F, Q = self.setup.model.transition(self.setup.step)
        return F.dot(x) + drive, F.dot(P).dot(F.T) + Q

    def revisions(self) -> Revisions:
        """Those of the block."""
        raise NotImplementedError

    def benefits(self, arrivals: Arrivals, tick: int, samples: Sequence[tuple[int, int]]) -> list[float]:
        """By how much each (sensor, sample tick) would cut the weighted covariance at `tick`, the next to estimate.

        `arrivals` are those for that tick so far. They are not given again.
        """
        self._note(arrivals)
        P, weights, cuts = self._covariance, self.setup.model.weights, []
        for index, _ in samples:
            sensor = self.setup.sensors[index]
            _, rows, variances = independent_rows(sensor.C, sensor.C @ P @ sensor.C.T + sensor.filter_R)
            cuts.append(float(weights @ (P @ rows.T) ** 2 @ (1 / np.where(variances > 0, variances, np.inf))))
        return cuts

    def _note(self, arrivals: Arrivals) -> None:
        step = self.setup.step
        for source, _, tick, values, time, _, lead in zip(*arrivals, strict=True):
            sensor = self.setup.sensors[source]
            value = values[: sensor.trigger.payload_values(sensor)].copy()
            received = Received(sensor, int(tick) * step / SECOND, value)
            self._received.setdefault(-(-int(time + max(lead, 0)) // step), []).append(received)


class Estimator(Kind):
    family: ClassVar[str] = "estimator"
    reads_levels: ClassVar[bool] = True  # whether adding a constant to every state may change its error
    runs_in_step: ClassVar[bool] = False  # whether its filter can be read at any instant

    node: Name | None = None
    """Where it sits: by default at the sink."""
    model: dict[str, Any] = Field(default_factory=dict)
    """What the filter believes where that differs from the truth: keys of the plant, and `sensors.NAME.R`."""
    horizon: Duration | None = None
    """Older packets are not fused, and history is not kept for longer. By default 100,000 ticks, or with no `step`
    10,000 of the shortest period."""

    def start(self, site: Site) -> Filter:
        raise NotImplementedError

    def longest_step(self, setup: Setup, gap: Callable[[], float]) -> float:
        """What it needs for the figures of continuous time, given the `gap` between samples of one quantity.

        Its error is known only at ticks, and is off by about ``1 / ticks^2`` for each arrival in a period, or by half
        a tick where the plant is stiff.
        """
        shortest = min(sensor.period for sensor in setup.sensors)
        stiff = np.abs(np.linalg.eigvals(setup.dynamics.A)).max() * shortest > 20 * SECOND
        return min(gap() / 20, shortest / (200 if stiff else min(200, 40 * math.sqrt(len(setup.sensors)))))

    def reach(self, setup: Setup) -> int:
        """The horizon in nanoseconds."""
        shortest = min((sensor.period for sensor in setup.sensors), default=0)
        step = shortest // 10 + 1 if setup.continuous_time else setup.step
        return min(DEFAULT_HORIZON * step, LONGEST) if self.horizon is None else self.horizon

    def silence_rules(self, setup: Setup, layout: Layout) -> dict[str, str]:
        """The rule for each sensor whose silence says something. Raises `ScenarioError` if one cannot apply."""
        return {}

    def caveats(self, sensors: Sequence[Sensor], step: int) -> list[str]:
        """Warnings about settings that will not do what they say for these sensors."""
        return []

    def for_parts(self, setup: Setup) -> Self | None:
        """The settings with which filters for the plant's uncoupled parts give what one would, if there are any."""
        return None

    def follows_origin(self) -> bool:
        """Whether moving the origin of every state and measurement, by way of the drive, leaves its error as it is."""
        return False


_CONFORMS: type[EstimatorKind] = Estimator  # for mypy to check
