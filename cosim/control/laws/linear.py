"""Any linear controller on the samples: matrices, or a system from SciPy or python-control."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pydantic import model_validator

from cosim.control.controller import LinearController, LinearLaw, loop_of, sensor_named
from cosim.errors import ScenarioError, located
from cosim.numerics.arrays import Floats
from cosim.scenario.kinds import register
from cosim.scenario.setup import Setup
from cosim.scenario.values import fields, matrices
from cosim.scenario.values.fields import SECOND, Flag, Names, show_time
from cosim.scenario.values.matrices import Matrix


@register("linear")
class Linear(LinearController):
    """Each run does ``u = C z + D y`` and ``z = A z + B y``. `y` is the newest samples, less those of the setpoint."""

    gain_key: ClassVar[str] = "D"
    A: Matrix | None = None
    B: Matrix | None = None
    C: Matrix | None = None
    D: Matrix | None = None
    """By default zero. With no other matrix, it is a plain gain."""
    discrete: Flag = True
    """Whether the matrices describe one run. If not, they are discretized by Tustin's rule."""
    system: dict[str, Any] | None = None
    """In Python, a system object. It gives the matrices and `discrete`."""
    sensors: Names | None = None
    """Those that it reads, in the order of the columns of `D`. By default, all of its plant's."""

    @model_validator(mode="before")
    @classmethod
    def _take_from_system(cls, table: Any) -> Any:
        if not (isinstance(table, Mapping) and isinstance(system := table.get("system"), Mapping)):
            return table
        if system.get("E") is not None:
            raise ScenarioError("it is a descriptor system", "Divide `A` and `B` by its `E`.", key="system")
        given = {name: system[name] for name in "ABCD" if system.get(name) is not None}
        return {**given, "discrete": system.get("dt") != 0, **table}

    def sensors_read(self, setup: Setup) -> list[int]:
        if not self.sensors:
            return super().sensors_read(setup)
        read = [index for name in self.sensors for index in sensor_named(setup, name, "sensors")]
        if len(set(read)) < len(read):
            raise ScenarioError(f"{list(self.sensors)} names a sensor twice", "List each once.", key="sensors")
        return read

    def start(self, setup: Setup) -> LinearLaw:
        read, m, driven = self.sensors_read(setup), setup.model.B.shape[1], loop_of(setup).driven
        outputs, period = np.vstack([setup.sensors[index].C for index in read]), setup.control_period
        A, B, C, D = self._matrices(len(outputs), len(driven))
        if not self.discrete and len(A):
            A, B, C, D = _tustin(A, B, C, D, period / SECOND)
        elif self.system and not isinstance(dt := self.system.get("dt"), bool) and dt:
            with located("system"):
                if abs(fields.nanoseconds(dt) - period) > 1:
                    problem = f"its sample time is {dt} s, and it runs every {show_time(period)}"
                    raise ScenarioError(problem, f"Set `period = {dt}`.")
        error = np.hstack([np.eye(len(outputs)), -outputs, np.zeros((len(outputs), m))])
        spread = np.eye(m)[:, driven]
        return LinearLaw(A, B @ error, spread @ C, spread @ D @ error, 0 * B @ error, tuple(read))

    def _matrices(self, outputs: int, inputs: int) -> list[Floats]:
        order = 0 if self.A is None else len(np.atleast_2d(self.A))
        if self.A is None and (self.B is not None or self.C is not None or self.D is None):
            raise ScenarioError("this key is missing", "Give `A`, `B` and `C`, or `D` alone, or a `system`.", key="A")
        own, sampled, driven = (order, "of its own states"), (outputs, "output that it reads"), (inputs, "input")
        shapes = {"A": (own, own), "B": (own, sampled), "C": (driven, own), "D": (driven, sampled)}
        found = []
        for key, ((rows, row), (columns, column)) in shapes.items():
            given = getattr(self, key)
            mend = f"Give a {rows} by {columns} matrix: a row for each {row}, and a column for each {column}."
            if given is None and key != "D" and order:
                raise ScenarioError("this key is missing", mend, key=key)
            matrix = np.zeros((rows, columns)) if given is None else given
            is_flat = matrix.ndim < 2 and matrix.size == rows * columns and 1 in (rows, columns)
            if matrix.shape != (rows, columns) and not is_flat:
                raise ScenarioError(matrices.describe(matrix), mend, key="system" if self.system else key)
            found.append(matrix.reshape(rows, columns))
        return found


def _tustin(A: Floats, B: Floats, C: Floats, D: Floats, h: float) -> tuple[Floats, Floats, Floats, Floats]:
    """With ``s = (2 / h) (z - 1) / (z + 1)``."""
    try:
        back = np.linalg.inv(np.eye(len(A)) - A * h / 2)
    except np.linalg.LinAlgError:
        problem = f"Tustin's rule cannot discretize its pole at {2 / h:g}"
        raise ScenarioError(problem, "Change the period.", key="A") from None
    return back @ (np.eye(len(A)) + A * h / 2), back @ B * h, C @ back, D + C @ back @ B * h / 2
