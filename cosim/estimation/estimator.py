"""What every kind of estimator provides: its settings, and the filter that runs them."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from cosim.network.layout import Layout
from cosim.numerics.arrays import Floats, Ints
from cosim.scenario.fields import LONGEST, SECOND, Duration
from cosim.scenario.kinds import Kind
from cosim.scenario.setup import Sensor, Setup

DEFAULT_HORIZON = 100_000  # ticks


class Estimates(NamedTuple):
    """Where a filter writes a block's estimates: of the states, or of `readout` times the state if that has rows."""

    start: int
    readout: Floats
    means: Floats  # ticks by quantities
    variances: Floats
    slots: Ints  # for each tick, where in `covariances` its whole covariance is wanted, or -1
    covariances: Floats


class Arrivals(NamedTuple):
    """Packets in the order of their arrival, competing traffic among them. Times are nanoseconds."""

    source: Ints
    sequence: Ints
    tick: Ints
    values: Floats
    arrived: Ints
    handed: Ints  # if anything reads these stamps; else the same as `arrived`

    def where(self, kept: NDArray[np.bool_]) -> "Arrivals":
        return self if kept.all() else Arrivals._make(each[kept] for each in self)


class Received(NamedTuple):
    """A packet, as the estimator sees it."""

    sensor: Sensor
    time: float  # of the sample, in seconds
    value: Floats


class Filter:
    """An estimator in one run. In plain Python, `update` is all that it needs."""

    reads_stamps = False  # whether it needs to know when each packet was handed to the network

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._covariance = setup.model.P0
        self._received: dict[int, list[Received]] = {}  # by the tick at which they count

    def update(self, time: float, received: list[Received], drive: Floats) -> tuple[Floats, Floats]:
        """The state's mean and covariance at one tick, given the packets that have arrived since the last.

        `drive` is what the known input will add to the state on the way to the next tick.
        """
        raise NotImplementedError

    def load(self, estimates: Estimates, drive: Floats, oldest: int) -> None:
        """A block begins. No packet still to come was sampled before the tick `oldest`."""
        self._estimates, self._drive = estimates, drive

    def catch_up(self, arrivals: Arrivals, start: int, stop: int) -> None:
        """Estimate the ticks from `start` up to `stop`."""
        step, out = self.setup.step, self._estimates
        self._note(arrivals)
        for tick in range(start, stop):
            row = tick - out.start
            x, P = self.update(tick * step / SECOND, self._received.pop(tick, []), self._drive[row])
            self._covariance = P
            if len(out.readout):
                x, P = out.readout @ x, out.readout @ P @ out.readout.T
            out.means[row], out.variances[row] = x, np.diag(P)
            if out.slots[row] >= 0:
                out.covariances[out.slots[row]] = P

    def benefits(self, arrivals: Arrivals, tick: int, samples: Sequence[tuple[int, int]]) -> list[float]:
        """By how much each (sensor, sample tick) would cut the weighted covariance at `tick`, the next to estimate.

        `arrivals` are those for that tick so far. They are not given again.
        """
        self._note(arrivals)
        P, weights, cuts = self._covariance, self.setup.model.weights, []
        for index, _ in samples:
            sensor = self.setup.sensors[index]
            cross = P @ sensor.C.T
            cuts.append(float(weights @ np.diag(cross @ np.linalg.pinv(sensor.C @ cross + sensor.filter_R) @ cross.T)))
        return cuts

    def _note(self, arrivals: Arrivals) -> None:
        step = self.setup.step
        for source, _, tick, values, time, _ in zip(*arrivals, strict=True):
            if source >= 0:
                sensor = self.setup.sensors[source]
                value = values[: sensor.trigger.payload_values(sensor)].copy()
                received = Received(sensor, int(tick) * step / SECOND, value)
                self._received.setdefault(-(-int(time) // step), []).append(received)


class Estimator(Kind):
    family: ClassVar[str] = "estimator"

    model: dict[str, Any] = Field(default_factory=dict)
    """What the filter believes where that differs from the truth: keys of the plant, and `sensors.NAME.R`."""
    horizon: Duration | None = None
    """Older packets are not fused, and history is not kept for longer. By default 100,000 ticks."""

    def start(self, layout: Layout) -> Filter:
        raise NotImplementedError

    def reach(self, step: int) -> int:
        """The horizon in nanoseconds."""
        return min(DEFAULT_HORIZON * step, LONGEST) if self.horizon is None else self.horizon

    def silence_rules(self, layout: Layout) -> dict[str, str]:
        """The rule for each sensor whose silence says something. Raises `ScenarioError` if one cannot apply."""
        return {}

    def follows_origin(self) -> bool:
        """Whether moving the origin of every state and measurement, by way of the drive, leaves its error as it is."""
        return False
