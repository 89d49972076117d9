"""Send on area (Nguyen and Suh, 2008): when the integral of a value's change has grown large enough."""

import numpy as np

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import kernel
from cosim.scenario.kinds import register
from cosim.scenario.setup import Sensor
from cosim.scenario.values.fields import SECOND, PerOutput, per_output
from cosim.sensors.samples import Samples
from cosim.sensors.scans import due
from cosim.sensors.trigger import Band, Centre, EventTrigger, Post, Rule


@register("send_on_area")
class SendOnArea(EventTrigger):
    """Send when the signed trapezoid sum of (value - last value sent) passes `alpha`."""

    alpha: PerOutput
    """The threshold, in the output's unit times seconds: a number, or one for each output."""

    def check(self, sensor: Sensor) -> None:
        self.widths(sensor)

    def widths(self, sensor: Sensor) -> Floats:
        return np.array(per_output(self.alpha, sensor.outputs, "alpha"))

    def start(self, post: Post) -> Rule:
        return _Integrator(self, post)

    def band(self, sensor: Sensor, step: int) -> Band:
        return Band(Centre.AREA, self.widths(sensor) * SECOND / sensor.period, *self.spacing(sensor, step))

    def uniform_variance(self, sensor: Sensor) -> Floats:
        return (6 * self.widths(sensor) * SECOND / sensor.period) ** 2 / 3


class _Integrator(Rule):
    def __init__(self, trigger: SendOnArea, post: Post) -> None:
        self.widths = trigger.widths(post.sensor)
        self.spacing = trigger.spacing(post.sensor, post.setup.step)
        self.seconds = post.setup.step / SECOND
        self.memory = np.zeros((3, post.sensor.outputs))  # the value sent, the previous sample, the area
        self.times = np.array([-1, 0])  # the ticks of the first two

    def select(self, samples: Samples) -> Ints:
        chosen = np.empty(len(samples.ticks), dtype=np.int64)
        state = self.memory, self.times
        return chosen[
            : _select(samples.ticks, samples.values, *state, self.widths, self.seconds, *self.spacing, chosen)
        ]


@kernel
def _select(
    ticks: Ints,
    values: Floats,
    memory: Floats,
    times: Ints,
    widths: Floats,
    seconds: float,
    least: int,
    most: int,
    chosen: Ints,
) -> int:
    held, previous, area = memory[0], memory[1], memory[2]
    count = 0
    for row in range(len(ticks)):
        crossed = False
        for j in range(len(widths)):
            area[j] += (values[row, j] + previous[j] - 2 * held[j]) * ((ticks[row] - times[1]) * seconds) / 2
            previous[j] = values[row, j]
            crossed |= abs(area[j]) > widths[j]
        times[1] = ticks[row]
        if due(ticks[row], times[0], least, most, crossed):
            chosen[count], times[0] = row, ticks[row]
            count += 1
            for j in range(len(widths)):
                held[j], area[j] = values[row, j], 0.0
    return count
