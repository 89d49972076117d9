"""What a filter believes of its plant and of its sensors' noise: `estimator.model`."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

from cosim.errors import ScenarioError, located, suggest
from cosim.scenario import kinds
from cosim.scenario.dynamics import Dynamics
from cosim.scenario.overrides.application import apply_edits
from cosim.scenario.overrides.edits import Edit, leaves
from cosim.scenario.resolving.plants import Copy, context_of
from cosim.scenario.setup import Sensor
from cosim.scenario.values import matrices
from cosim.scenario.values.keys import KeyPath, join
from cosim.scenario.values.settings import shown

_NO_BELIEFS = ("disturbance", "weights", "count", "members", "estimator", "state_cost", "input_cost", "setpoint")


def believed_model(copy: Copy, truth: Dynamics, dynamics_of: Callable[[Any], Dynamics]) -> Dynamics:
    """`dynamics_of` resolves a plant's table."""
    model = truth
    if changes := [(("plant", *path), value) for path, value in _edits(copy) if path[0] != "sensors"]:
        with located("estimator.model"):
            for key in {path[1] for path, _ in changes}.intersection(_NO_BELIEFS):
                raise ScenarioError(f"a filter has no belief about `{key}`", f"Set it in [{copy.key}].")
            table = apply_edits({"plant": copy.document}, changes)["plant"]
            model = dynamics_of(kinds.build("plant", table, context_of(table, copy.context.inputs)))
        if len(model.states) != len(truth.states):
            problem = f"it has {len(model.states)} states, and the plant {len(truth.states)}"
            raise ScenarioError(problem, "Give the model the plant's states.", key="estimator.model")
    return model if model.disturbance is None else replace(model, disturbance=None)


def believed_noises(copy: Copy, sensors: list[Sensor], names: Collection[str]) -> list[Sensor]:
    """The plant's sensors. `names` are those of all sensors and groups, of which a shared `[estimator]` may speak."""
    groups = {sensor.group for sensor in sensors}
    noises = [(path, value) for path, value in _edits(copy) if path[0] == "sensors"]
    for path, value in sorted(noises, key=lambda edit: (edit[0][1:2] != ("*",), "".join(edit[0][1:2]) not in groups)):
        with located(join("estimator", "model", *path)):
            if len(path) != 3 or path[2] != "R":
                raise ScenarioError(f"{shown(value)} is not a sensor's `R`", "Write `sensors.NAME.R = ...`.")
            if path[1] != "*" and path[1] not in names:
                raise ScenarioError(f"there is no sensor {path[1]!r}", suggest(path[1], ["*", *names]))
            R = matrices.as_array(value, copy.context)
            sensors = [
                replace(each, believed_R=matrices.covariance(R, each.outputs, ""))
                if path[1] in ("*", each.group, each.name)
                else each
                for each in sensors
            ]
    return sensors


def _edits(copy: Copy) -> list[Edit]:
    with located("estimator.model"):
        return [(_belief(path), value) for path, value in leaves(copy.estimator.model)]


def _belief(path: KeyPath) -> KeyPath:
    """`R` alone is that of every sensor, and a key of the plant may be written with `plant.` before it."""
    if path == ("R",):
        return ("sensors", "*", "R")
    return path[1:] if path[0] == "plant" and len(path) > 1 else path
