"""What a plant takes from its `system`, by the conventions of MATLAB and python-control."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.errors import ScenarioError, located
from cosim.numerics.arrays import Floats
from cosim.scenario.values import fields
from cosim.scenario.values.inputs import Context

_ANY_PERIOD = -1  # as a sample time: discrete, with the period left open
_LABELS = ("StateName", "StateNames", "state_labels", "state_names", "states")
_DELAYS = ("InputDelay", "OutputDelay", "InternalDelay", "ioDelay")


class System:
    """The variables of a plant's `system`, seen from its `A`.

    A file may hold several models, in structs or under other names. `E`, the sample time and the states' names are
    those that stand beside the `A` in use, under their usual names in any letter case.
    """

    def __init__(self, table: Mapping[str, Any], context: Context) -> None:
        self._table = table
        self._variables, self._others = context.variables, context.others
        self._is_object = isinstance(table["system"], Mapping)
        self._names = [*self._variables, *self._others]
        self._struct = ""
        self._A = self._variable_in("A") or self._find("A") or "A"
        self._struct = self._A[: self._A.rfind(".") + 1]
        self._is_usual = self._A.removeprefix(self._struct) in ("A", "a")
        self._has_own_A = self._is_usual and ("A" not in table or self._variable_in("A") is not None)
        self._size = self._shape(self._A)[0]
        self.notes: list[str] = []

    def filled(self) -> dict[str, Any]:
        """The plant's table, with the keys that the system gives."""
        table = self._table
        if "A" not in table and not self._variables and self._others:
            mend = "MATLAB's objects cannot be read. Run [A, B, C, D, E] = dssdata(sys); Ts = sys.Ts; and save those."
            raise ScenarioError("it holds no real matrix", mend, key="system")
        filled: dict[str, Any] = {"A": self._A, "discrete": self._is_discrete()}
        if table.keys() & {"u", "disturbance", "input_cost"} and (B := self._find("B")):
            filled["B"] = B
        if "E" not in table and (E := self._descriptor()):
            filled["E"] = E
        filled |= table
        for key in ("B", "G"):  # A vector in a .npz file is read as a row.
            if self._shape(filled.get(key)) == (1, self._shape(filled["A"])[0]):
                filled[key] = {"variable": filled[key], "transpose": True}
        self._note_left_out()
        return filled

    def period(self) -> float | None:
        """The seconds between samples, if the system states them."""
        _, value = self._sample_time()
        return value if value is not None and value > 0 else None

    def input_matrix(self) -> Floats | None:
        return self._variables.get(self._find("B"))

    def labels(self) -> tuple[str, ...]:
        """The states' names, if it has any. A state without one keeps its number."""
        found = (self._others.get(self._beside(name)) for name in _LABELS)
        given = next((each for each in found if isinstance(each, tuple) and any(each)), ())
        if not given or not self._is_usual or "states" in self._table:
            return ()
        labels = tuple(label or f"x{i + 1}" for i, label in enumerate(given))
        if len(set(labels)) == len(labels) == self._size:
            return labels
        self.notes.append(f"The system does not give each of its {self._size} states its own name. `states` can.")
        return ()

    def _variable_in(self, key: str) -> str | None:
        value = self._table.get(key)
        name = value.get("variable") if isinstance(value, Mapping) and "file" not in value else value
        return name.strip() if isinstance(name, str) and name.strip() in self._variables else None

    def _shape(self, value: Any) -> tuple[int, ...]:
        is_variable = isinstance(value, str) and value in self._variables
        return np.atleast_2d(self._variables[value]).shape if is_variable else (0, 0)

    def _beside(self, name: str) -> str:
        """The variable of that name in the same struct as `A`, or ""."""
        wanted = self._struct + name
        alike = [each for each in self._names if each.casefold() == wanted.casefold()]
        return wanted if wanted in alike else alike[0] if len(alike) == 1 else ""

    def _find(self, name: str) -> str:
        """The matrix beside `A`, or else the only one of that name that is not part of another model, or ""."""
        if (beside := self._beside(name)) in self._variables:
            return beside
        models = {each[:-1] for each in self._variables if each.endswith((".A", ".a"))} if name != "A" else set()
        alike = [
            each
            for each in self._variables
            if each.rpartition(".")[2].casefold() == name.casefold() and each[: -len(name)] not in models
        ]
        return name if name in alike else alike[0] if len(alike) == 1 else ""

    def _sample_time(self) -> tuple[str, float | None]:
        if self._is_object:
            with located("system.dt"):
                dt = self._table["system"].get("dt")
                if dt is not None:
                    return "dt", _ANY_PERIOD * dt if isinstance(dt, bool) else fields.number(dt)
        for name in (self._beside("Ts"), self._beside("dt"), self._find("Ts"), self._find("dt")):
            if self._others.get(name) is True:
                return name, _ANY_PERIOD
            if self._shape(name) == (1, 1):
                return name, self._variables[name].item()
        return "", None

    def _is_discrete(self) -> bool:
        """An object knows. In a file, a period may just as well lie beside a continuous model."""
        name, value = self._sample_time()
        stated = self._table.get("discrete")
        if value is None:
            return False
        said = f"{name} = {'True' if self._others.get(name) is True else f'{value:g}'}"
        is_its_own = self._is_usual and name in (self._beside("Ts"), self._beside("dt"))
        is_known = self._is_object or (is_its_own and value in (0, _ANY_PERIOD))
        if not is_known and value != 0 and stated is None:
            problem = f"the system holds a sample time, {said}, so it may be discrete or not"
            mend = "Set `discrete = true` if `A` describes one step, or else false."
            raise ScenarioError(problem, mend, key="discrete")
        if is_known and self._has_own_A and stated is (value == 0):
            problem = "the system is continuous" if value == 0 else "the system has a sample time, so it is discrete"
            raise ScenarioError(
                problem if self._is_object else f"{problem} ({said})", "Remove this key.", key="discrete"
            )
        return value != 0

    def _descriptor(self) -> str:
        """The variable that is `E`, or "". In many models the letter is the matrix of a disturbance instead."""
        # Among loose variables, `e` beside `A` is more likely an error or a constant.
        name = self._beside("E") if self._struct else "e" if self._A == "a" and "e" in self._names else "E"
        if isinstance(kind := self._others.get(name), str) and kind != "empty" and self._is_usual:
            problem = f"the system's {name} is {kind}"
            raise ScenarioError(
                problem, "Save it as a real matrix. If it is no descriptor matrix, set `E = 1`.", key="E"
            )
        if name not in self._variables or name in map(self._variable_in, ("A", "B", "G")):
            return ""
        E = np.atleast_2d(self._variables[name])
        if np.array_equal(E, np.eye(len(E))):
            return ""
        if not self._is_usual or E.shape != (self._size, self._size):
            self.notes.append(f'Did not use the system\'s {name}. If the model is E dx/dt = A x, set `E = "{name}"`.')
            return ""
        if not self._is_object:
            self.notes.append(
                f"Took the system's {name} for the E of E dx/dt = A x + B u + G w. If it is not, set `E = 1`."
            )
        return name

    def _note_left_out(self) -> None:
        for name in map(self._beside, _DELAYS):
            if name in self._variables and self._variables[name].any():
                self.notes.append(f"Left out the system's {name}.")
        unit = self._others.get(self._beside("TimeUnit"))
        if isinstance(unit, tuple) and unit[0].lower() not in ("", "s", "second", "seconds"):
            self.notes.append(
                f"The system's TimeUnit is {unit[0][:20]!r}, but it was read in seconds. "
                "Convert it first, with chgTimeUnit(sys, 'seconds')."
            )
