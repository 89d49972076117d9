"""A plant given by its matrices."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import networkx as nx
import numpy as np
from pydantic import ModelWrapValidatorHandler, PrivateAttr, ValidationInfo, model_validator

from cosim.errors import ScenarioError, located
from cosim.numerics.arrays import Floats
from cosim.numerics.balance import components
from cosim.plant.descriptor import divided
from cosim.plant.simulated import SimulatedPlant
from cosim.plant.system import System
from cosim.scenario.dynamics import Dynamics
from cosim.scenario.kinds import register
from cosim.scenario.resolving.sensors import Placed
from cosim.scenario.values import fields, limits, matrices
from cosim.scenario.values.fields import Names
from cosim.scenario.values.inputs import Context
from cosim.scenario.values.matrices import Matrix


@register("linear")
class LinearPlant(SimulatedPlant):
    """``E dx/dt = A x + B u + G w``, or one step of it."""

    A: Matrix
    E: Matrix | None = None
    """A descriptor model's matrix, which must not be singular; by default the identity."""
    states: Names | None = None
    """The states' names: those of the `system`, or else x1, x2 and so on."""
    system: str | dict[str, Any] | None = None
    """A .mat or .npz file, or in Python a system object. It gives `A`, `B` and `E`; any matrix may name a variable."""

    _sample_time: float | None = PrivateAttr(default=None)
    _system_B: Floats | None = PrivateAttr(default=None)
    _labels: tuple[str, ...] = PrivateAttr(default=())
    _system_notes: tuple[str, ...] = PrivateAttr(default=())

    @model_validator(mode="wrap")
    @classmethod
    def _take_from_system(cls, table: Any, validate: ModelWrapValidatorHandler[Self], info: ValidationInfo) -> Self:
        if not (isinstance(table, Mapping) and "system" in table and isinstance(info.context, Context)):
            return validate(table)
        system = System(table, info.context)
        plant = validate(system.filled())
        plant._sample_time = system.period() if plant.discrete else None
        plant._system_B = system.input_matrix()
        plant._labels = system.labels()
        plant._system_notes = tuple(system.notes)
        return plant

    @model_validator(mode="after")
    def _require_A_with_E(self) -> Self:
        if self.E is not None and self.A is None:
            raise ScenarioError("there is no `A` for it to go with", "Add `A`, or remove this key.", key="E")
        return self

    def for_sensors(self, sensors: Sequence[Placed]) -> Self:
        """The system's labels name the states, unless the sensors go by x1, x2 and so on."""
        measured = {name for sensor in sensors for name in sensor.table.measures or ()}
        if not self._labels or len(self._labels) != len(np.atleast_2d(self.A)):
            return self
        by_number = measured <= set(_numbered(len(self._labels))) and not measured <= set(self._labels)
        return self if by_number else self.model_copy(update={"states": self._labels})

    def for_control(self) -> Self:
        return self.model_copy(update={"B": self._system_B}) if self.B is None else self

    def notes(self) -> list[str]:
        return list(self._system_notes)

    def dynamics(self, graph: nx.DiGraph, sink: str, step: int) -> Dynamics:
        A = np.atleast_2d(self.A)
        if A.shape[0] != A.shape[1]:
            raise ScenarioError(matrices.describe(self.A), "Give a square matrix, such as [[0, 1], [0, 0]].", key="A")
        limits.require(len(A), limits.PLANT_STATES, "states", "Split it into [plants.NAME].", key="A")
        if len(A) > limits.STATES:
            limits.require_uncoupled(max(map(len, components(A != 0))))
        states = _numbered(len(A)) if self.states is None else self.states
        if len(states) != len(A) or len(set(states)) != len(A):
            mend = f"Give {len(A)} different names, one for each row of `A`."
            raise ScenarioError(f"{list(states)[:8]} does not name the states", mend, key="states")
        self._check_sample_time(step)
        if self.E is None:
            return self.assemble(states, A)
        B = np.eye(len(A)) if self.B is None else matrices.with_rows(self.B, len(A), "B")
        G = np.eye(len(A)) if self.G is None else matrices.with_rows(self.G, len(A), "G")
        A, B, G = divided(self.E, A, B, G)
        return self.model_copy(update={"B": B, "G": G}).assemble(states, A)

    def _check_sample_time(self, step: int) -> None:
        with located("system"):
            if (dt := self._sample_time) is not None and fields.nanoseconds(dt) != step:
                problem = f"its sample time is {dt} s, and the step is {fields.show_time(step)}"
                raise ScenarioError(problem, f"Set `step = {dt}`.")


def _numbered(size: int) -> tuple[str, ...]:
    return tuple(f"x{i + 1}" for i in range(size))
