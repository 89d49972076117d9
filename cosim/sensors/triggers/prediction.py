"""Send when a sample leaves a prediction that the estimator can compute too."""

from typing import Annotated, Literal

import numpy as np

from cosim.numerics.arrays import Floats, Ints, independent_rows
from cosim.numerics.jit.compiled import kernel
from cosim.numerics.kalman import (
    LEAST_MARGIN,
    Gaussian,
    fuse,
    in_form,
    margin,
    needs_factor,
    new_gaussian,
    predict,
    product,
)
from cosim.scenario.kinds import register
from cosim.scenario.setup import Sensor
from cosim.scenario.values.fields import choice
from cosim.sensors.samples import Samples
from cosim.sensors.scans import due, leaves_band
from cosim.sensors.trigger import Band, Centre, Post, Rule
from cosim.sensors.triggers.delta import DeltaTrigger


@register("prediction")
class Prediction(DeltaTrigger):
    """Send when a value is more than `delta` from what the values already sent predict."""

    predictor: Annotated[Literal["model", "linear"], choice("model", "linear")] = "model"
    """A Kalman filter on the values sent, or the line through the last two."""

    def follows_origin(self) -> bool:
        return self.predictor == "model"

    def start(self, post: Post) -> Rule:
        return _Mirror(self, post) if self.predictor == "model" else _Line(self, post)

    def band(self, sensor: Sensor, step: int) -> Band:
        centre = Centre.MIRROR if self.predictor == "model" else Centre.LINE
        return Band(centre, self.widths(sensor), *self.spacing(sensor, step))


class _Line(Rule):
    def __init__(self, trigger: Prediction, post: Post) -> None:
        self.widths = trigger.widths(post.sensor)
        self.spacing = trigger.spacing(post.sensor, post.setup.step)
        self.line = np.zeros((3, post.sensor.outputs))  # the value sent, the slope for each tick, the prediction
        self.last = -1

    def select(self, samples: Samples) -> Ints:
        chosen = np.empty(len(samples.ticks), dtype=np.int64)
        state = self.line, self.last
        count, self.last = _follow_line(samples.ticks, samples.values, *state, self.widths, *self.spacing, chosen)
        return chosen[:count]


@kernel
def _follow_line(
    ticks: Ints, values: Floats, line: Floats, last: int, widths: Floats, least: int, most: int, chosen: Ints
) -> tuple[int, int]:
    held, slope, centre = line[0], line[1], line[2]
    count = 0
    for row in range(len(ticks)):
        for j in range(len(widths)):
            centre[j] = held[j] + slope[j] * (ticks[row] - last)
        if due(ticks[row], last, least, most, leaves_band(values, row, centre, widths)):
            for j in range(len(widths)):
                slope[j] = (values[row, j] - held[j]) / (ticks[row] - last) if last >= 0 else 0.0
                held[j] = values[row, j]
            chosen[count], last = row, ticks[row]
            count += 1
    return count, last


class _Mirror(Rule):
    def __init__(self, trigger: Prediction, post: Post) -> None:
        sensor, model, step = post.sensor, post.setup.model, post.setup.step
        self.outputs = np.array(sensor.C), *independent_rows(sensor.C, sensor.filter_R)
        self.F, self.Q = model.transition(step)
        self.mirror = new_gaussian(model.x0, model.P0, factored=needs_factor(self.Q, *self.outputs[2:]))
        self.limits = trigger.widths(sensor), *trigger.spacing(sensor, step)
        self.centre = np.zeros(sensor.outputs)
        self.last = -1

    def select(self, samples: Samples) -> Ints:
        chosen, mirror = np.empty(len(samples.ticks), dtype=np.int64), self.mirror
        before = mirror.x.copy(), mirror.P.copy()
        count, last = _follow_mirror(
            (samples.ticks, samples.values, samples.block.start, samples.block.drive),
            (mirror, self.centre, self.last),
            (self.F, in_form(self.Q, mirror.factored)),
            self.outputs,
            self.limits,
            chosen,
        )
        if margin(mirror) < LEAST_MARGIN:
            self.mirror = new_gaussian(*before, factored=True)
            return self.select(samples)
        self.last = last
        return chosen[:count]


@kernel
def _follow_mirror(
    block: tuple[Ints, Floats, int, Floats],
    state: tuple[Gaussian, Floats, int],
    transition: tuple[Floats, Floats],
    outputs: tuple[Floats, Floats, Floats, Floats],
    limits: tuple[Floats, int, int],
    chosen: Ints,
) -> tuple[int, int]:
    ticks, values, start, drive = block
    mirror, centre, last = state
    C, mix, rows, variances = outputs
    widths, least, most = limits
    count = row = 0
    for tick in range(start, start + len(drive) + 1):  # In a loop the sample comes last, with no input known past it.
        if row < len(ticks) and ticks[row] == tick:
            for j in range(len(C)):
                centre[j] = product(C[j], mirror.x)
            if due(tick, last, least, most, leaves_band(values, row, centre, widths)):
                for j in range(len(rows)):
                    fuse(mirror, rows[j], product(mix[j], values[row]), variances[j])
                chosen[count], last = row, tick
                count += 1
            row += 1
        if tick < start + len(drive):
            predict(mirror, transition[0], drive[tick - start], transition[1])
    return count, last
