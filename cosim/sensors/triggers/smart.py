"""A smart sensor: it filters every sample itself, and sends its estimate of the whole state."""

from typing import ClassVar

import numpy as np

from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import inner, kernel
from cosim.numerics.kalman import advance, product
from cosim.numerics.sampling import last_within
from cosim.scenario.kinds import register
from cosim.scenario.setup import Sensor, Setup
from cosim.scenario.values.fields import PerOutput
from cosim.sensors.gains import Gains, local_gains
from cosim.sensors.samples import Samples
from cosim.sensors.scans import due
from cosim.sensors.trigger import Band, Centre, Post, Rule
from cosim.sensors.triggers.delta import DeltaTrigger


@register("smart")
class Smart(DeltaTrigger):
    """Send the local estimate when its outputs are more than `delta` from the last one sent, carried forward."""

    sends_estimates: ClassVar[bool] = True
    delta: PerOutput = (0.0,)
    """The threshold: a number, or one for each output. With 0, every sample sends."""

    def check(self, sensor: Sensor) -> None:
        super().check(sensor)
        if sensor.range is not None and np.ptp(sensor.range):
            raise ScenarioError("a smart sensor rounds states, not outputs", "Give its `range` as one number.")

    def share_sent(self, sensor: Sensor) -> float | None:
        return None if all(self.delta) else self.most_sent(sensor)

    def start(self, post: Post) -> Rule:
        return _LocalFilter(self, post)

    def band(self, sensor: Sensor, step: int) -> Band | None:
        return Band(Centre.LOCAL, self.widths(sensor), *self.spacing(sensor, step)) if all(self.delta) else None

    def follows_origin(self) -> bool:
        return True

    def local_gains(self, sensor: Sensor, setup: Setup) -> Gains:
        return local_gains(sensor, setup)


class _LocalFilter(Rule):
    def __init__(self, trigger: Smart, post: Post) -> None:
        sensor, setup = post.sensor, post.setup
        self.model = setup.model.transition(setup.step)[0], np.array(sensor.C), trigger.local_gains(sensor, setup)
        widths = trigger.widths(sensor) if all(trigger.delta) else np.full(sensor.outputs, -1.0)
        self.limits = widths, *trigger.spacing(sensor, setup.step)
        self.rounding = (
            float(sensor.level[0]),
            float(sensor.range[0]) if sensor.range is not None and sensor.clips else np.inf,
        )
        self.states = np.tile(setup.model.x0, (3, 1))  # its estimate, the last one sent, and room to work
        self.last = -1
        self.sent = np.empty((0, 0))

    def select(self, samples: Samples) -> Ints:
        chosen = np.empty(len(samples.ticks), dtype=np.int64)
        self.sent = np.empty((len(chosen), self.states.shape[1]))
        block = samples.ticks, samples.raw, samples.block.start, samples.block.drive
        count, self.last = _follow(
            block, (self.states, self.last), self.model, self.limits, self.rounding, chosen, self.sent
        )
        return chosen[:count]

    def payloads(self, samples: Samples, chosen: Ints, sensor: Sensor) -> Floats:
        return self.sent[: len(chosen)]


@kernel
def _follow(
    block: tuple[Ints, Floats, int, Floats],
    state: tuple[Floats, int],
    model: tuple[Floats, Floats, Gains],
    limits: tuple[Floats, int, int],
    rounding: tuple[float, float],
    chosen: Ints,
    sent: Floats,
) -> tuple[int, int]:
    ticks, values, start, drive = block
    own, told, work, last = state[0][0], state[0][1], state[0][2], state[1]
    F, C, gains = model
    widths, least, most = limits
    level, reach = rounding
    count = row = 0
    for tick in range(start, start + len(drive) + 1):  # In a loop the sample comes last, with no input known past it.
        if row < len(ticks) and ticks[row] == tick:
            _correct(own, work, C, gains.K[last_within(gains.ticks, tick)], values[row])
            crossed = False
            for j in range(len(C)):
                crossed |= abs(product(C[j], own) - product(C[j], told)) > widths[j]
            if due(tick, last, least, most, crossed):
                for i in range(len(own)):
                    rounded = np.rint(own[i] / level) * level if level else own[i]
                    sent[count, i] = told[i] = min(max(rounded, -reach), reach)
                chosen[count], last = row, tick
                count += 1
            row += 1
        if tick < start + len(drive):
            advance(own, F, drive[tick - start], work)
            advance(told, F, drive[tick - start], work)
    return count, last


@inner
def _correct(estimate: Floats, before: Floats, C: Floats, gain: Floats, sample: Floats) -> None:
    for i in range(len(estimate)):
        before[i] = estimate[i]
    for j in range(len(C)):
        innovation = sample[j] - product(C[j], before)
        for i in range(len(estimate)):
            estimate[i] += gain[i, j] * innovation
