"""A PID controller with setpoint weighting and a filtered derivative (Åström and Wittenmark, 1997, 8.5)."""

from typing import ClassVar

import numpy as np

from cosim.control.controller import LinearController, LinearLaw, loop_of, sensor_named
from cosim.errors import ScenarioError
from cosim.scenario.kinds import register
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND, Duration, Name, Number, Positive, PositiveDuration


@register("pid")
class Pid(LinearController):
    """``u = K (beta r - y) + I + D`` on one sensor's newest sample `y`, where `r` is its output at the setpoint."""

    waits_for_sample: ClassVar[bool] = True
    sensor: Name | None = None
    """The one that it reads, if its plant has several."""
    K: Number
    """The proportional gain."""
    Ti: PositiveDuration | None = None
    """The integral time. With none, there is no integral action."""
    Td: Duration = 0
    """The derivative time."""
    N: Positive = 10.0
    """The derivative's gain at high frequencies, over `K`."""
    beta: Number = 1.0
    """The setpoint's weight in the proportional part."""

    def sensors_read(self, setup: Setup) -> list[int]:
        found = sensor_named(setup, self.sensor, "sensor") if self.sensor else super().sensors_read(setup)
        if len(found) != 1:
            names = ", ".join(setup.sensors[index].name for index in found[:8])
            raise ScenarioError(f"it could read any of {len(found)} sensors", f"Name one of {names}.", key="sensor")
        return found

    def start(self, setup: Setup) -> LinearLaw:
        """Its states are `I` and ``w = D + N K y`` of the run before, so that ``D = a (w - N K y)``."""
        (index,), (n, m), driven = self.sensors_read(setup), setup.model.B.shape, loop_of(setup).driven
        sensor = setup.sensors[index]
        if sensor.outputs > 1:
            problem = f"{sensor.name!r} has {sensor.outputs} outputs, and a PID controller reads one"
            raise ScenarioError(problem, 'Give it a sensor of its own, or use `kind = "linear"`.', key="sensor")
        if len(driven) > 1:
            problem = f"the plant has {len(driven)} inputs, and a PID controller drives one"
            raise ScenarioError(problem, "Give the plant a `B` of one column, or an actuator with `inputs = [0]`.")
        K, N, h, Td = self.K, self.N, setup.control_period / SECOND, self.Td / SECOND
        a, y, r = Td / (N * h + Td), np.eye(1, 1 + n + m)[0], np.concatenate([[0], sensor.C[0], np.zeros(m)])
        A, B = np.diag([1, a]), np.array([K * h * SECOND / (self.Ti or np.inf) * (r - y), (1 - a) * N * K * y])
        C, D = np.zeros((m, 2)), np.zeros((m, len(y)))
        C[driven], D[driven] = [1, a], K * (self.beta * r - y) - a * N * K * y
        kept = np.flatnonzero([self.Ti is not None, a > 0])
        start = np.array([0 * y, N * K * y])[kept]  # The first sample gives no kick.
        return LinearLaw(A[np.ix_(kept, kept)], B[kept], C[:, kept], D, start, (index,), self.Ti is not None)
