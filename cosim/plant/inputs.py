"""Inputs that are constant, or that step at stated times."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo, WithJsonSchema

from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats
from cosim.numerics.discretize import input_gain
from cosim.scenario.dynamics import Dynamics, Steps
from cosim.scenario.values import matrices
from cosim.scenario.values.fields import SECOND, Duration, show_time
from cosim.scenario.values.inputs import Context
from cosim.scenario.values.settings import Settings, parse, shown

_HOW = 'Give a constant vector, or steps such as `{ times = [0, "5 s"], values = [[1], [0]] }`.'


class StepTable(Settings):
    times: tuple[Duration, ...]
    values: matrices.Matrix


def _read_steps(value: Any, info: ValidationInfo) -> Steps:
    assert isinstance(info.context, Context)
    if isinstance(value, Mapping):
        is_unknown = not value.keys() & {"times", "values"}
    else:
        is_unknown = isinstance(value, list) and any(isinstance(each, Mapping) for each in value)
    if is_unknown:
        raise ScenarioError(f"{shown(value)} is not an input", _HOW)
    if not isinstance(value, Mapping):
        constant = matrices.as_array(value, info.context)
        if constant.size != max(constant.shape, default=1):
            raise ScenarioError(matrices.describe(constant), _HOW)
        return Steps((0,), matrices.frozen(constant.reshape(1, -1)))
    table = parse(StepTable, value, info.context)
    values = table.values if table.values.ndim == 2 else table.values.reshape(-1, 1)
    if len(values) != len(table.times):
        mend = f"Give one value, or one row of inputs, for each of the {len(table.times)} times."
        raise ScenarioError(matrices.describe(table.values), mend, key="values")
    for earlier, later in pairwise(table.times):
        if later <= earlier:
            problem = f"{show_time(later)} follows {show_time(earlier)}"
            raise ScenarioError(problem, "List the times in rising order.", key="times")
    return Steps(table.times, values)


Input = Annotated[Steps, PlainValidator(_read_steps), WithJsonSchema({"type": ["number", "array", "string", "object"]})]


class Drive:
    """What an input adds to the state over each tick. A step between two ticks counts for its part of the tick."""

    def __init__(self, dynamics: Dynamics, steps: Steps | None, step: int) -> None:
        self._states = len(dynamics.states)
        self._steps = steps
        if steps is None:
            return
        A, B, self._F = dynamics.A, dynamics.B, dynamics.transition(step)[0]
        gain = B if dynamics.discrete else input_gain(A, B, step / SECOND)
        values = np.vstack([np.zeros(B.shape[1]), steps.values])
        self._levels = values @ gain.T
        self._from_tick = np.array([-(-time // step) for time in steps.times])
        self._partial = [
            (time // step, input_gain(A, B, (-time % step) / SECOND) @ change)
            for time, change in zip(steps.times, np.diff(values, axis=0), strict=True)
            if time % step and not dynamics.discrete
        ]

    def reach(self, ticks: int) -> Floats:
        """About how far the input's largest values move each state, if they are held for so many ticks."""
        largest = np.abs(self._levels).max(axis=0)[:, None]
        whole = np.block([[self._F, largest], [np.zeros(self._states), 1]])
        return np.abs(np.linalg.matrix_power(whole, ticks)[:-1, -1])

    def over(self, start: int, stop: int) -> Floats:
        """Ticks by states."""
        if self._steps is None:
            return np.zeros((stop - start, self._states))
        drive = self._levels[np.searchsorted(self._from_tick, np.arange(start, stop), side="right")]
        for tick, part in self._partial:
            if start <= tick < stop:
                drive[tick - start] += part
        return drive
