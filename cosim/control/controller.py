"""What every kind of controller provides: its settings, and the law that turns what it knows into inputs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from cosim.control import design
from cosim.errors import ScenarioError, located, suggest
from cosim.numerics.arrays import Floats
from cosim.numerics.modes import growth_rates, undetectable_modes
from cosim.scenario.dynamics import Dynamics
from cosim.scenario.loop_tables import ControllerSetup, ControllerTable
from cosim.scenario.setup import Sensor, Setup
from cosim.scenario.values import limits
from cosim.scenario.values.fields import show_time

_MOST_STATES = 500  # The tables that carry so many between ticks take some 400 MB.


class Knowledge(NamedTuple):
    """All that a controller knows when it runs."""

    time: float  # seconds
    estimate: Floats  # of the state, predicted by `lead`
    setpoint: Floats
    samples: Mapping[str, Floats]  # the newest received from each sensor that has been heard, by name


class ControlLaw:
    """A controller in one run. In plain Python, `command` is all that it needs."""

    def command(self, known: Knowledge) -> Floats | float | None:
        """An input for each column of `B`, or a row of them for each period of a `sequence`. None sends nothing."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class LinearLaw(ControlLaw):
    """With ``v = [reading; setpoint; the plant's own known u]``, each run does ``u = C z + D v`` and ``z = A z + B v``.

    The reading is the estimate, or else the newest samples of some `sensors`, one after another. `z` starts as
    ``start v``. `u` has an entry for each column of the plant's `B`.
    """

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    start: Floats
    sensors: tuple[int, ...] | None = None  # by their places in the setup of its one plant
    integrates: bool = False  # whether `z[0]` is an integral, which rests while it would deepen a saturation

    def outputs(self, setup: Setup) -> Floats:
        """The rows of the state that it reads."""
        if self.sensors is None:
            return np.eye(len(setup.model.A))
        return np.vstack([setup.sensors[index].C for index in self.sensors])

    def closed(self, setup: Setup) -> Floats:
        """What a period does to ``[x; z]`` with no network, and with readings that are exact."""
        (F, G, _), reads = design.sampled(setup.dynamics, setup.control_period, setup.step), self.outputs(setup)
        feedback = np.vstack([G @ self.D, self.B])[:, : len(reads)] @ reads
        return np.block([[F + feedback[: len(F)], G @ self.C], [feedback[len(F) :], self.A]])


class Controller(ControllerTable):
    """Every method gets the setup of its one plant, whose `model` is what the controller believes."""

    waits_for_sample: ClassVar[bool] = False  # whether it sends nothing until it has a sample
    needs_decay: ClassVar[bool] = False  # whether even a mode that the cost does not see must decay or be reached

    def start(self, setup: Setup) -> ControlLaw:
        raise NotImplementedError

    def check(self, setup: Setup) -> list[str]:
        if not setup.sensors:
            raise ScenarioError("its plant has no sensor", "Add one, such as [sensors.probe].")
        limits.require(len(setup.dynamics.A), _MOST_STATES, "states in a plant under control", "Reduce the model.")
        if not setup.estimator.runs_in_step:
            problem = f"the estimator {setup.estimator.kind!r} cannot be told of commands as they are sent"
            raise ScenarioError(problem, 'Give a plant under control `estimator.kind = "kalman"`.')
        with located("trigger"):
            for actuator in loop_of(setup).actuators:
                _require_trigger_without_model(commands := setup.commands_to(actuator))
                self.trigger.check(commands)
        if (believed := setup.model.B.shape[1]) != (true := setup.dynamics.B.shape[1]):
            problem = f"`B` has {believed} column{'s' * (believed > 1)} in `estimator.model`, and {true} in the plant"
            raise ScenarioError(problem, "Give the model the plant's inputs.")
        _require_stabilizable(setup, setup.dynamics, "the plant", strictly=self.needs_decay)
        if self.needs_decay and setup.model is not setup.dynamics:  # Its gain comes from the model.
            _require_stabilizable(setup, setup.model, "`estimator.model`", strictly=True)
        return []


class LinearController(Controller):
    """One whose law is matrices. It runs compiled, and planners can forecast its cost."""

    gain_key: ClassVar[str] = "K"  # what a warning about its stability points at

    def start(self, setup: Setup) -> LinearLaw:
        """It keeps no state, so copies of a plant share it."""
        raise NotImplementedError

    def check(self, setup: Setup) -> list[str]:
        super().check(setup)
        closed, loop, period = self.start(setup).closed(setup), loop_of(setup), setup.control_period
        growth = growth_rates(closed, discrete=True).max() if np.isfinite(closed).all() else np.inf
        if growth <= 0:
            return []
        return [
            f"{loop.key}: the loop is unstable even with no network, where it grows {np.exp(growth):.4g} times "
            f"every {show_time(period)}. Check the sign and the size of `{self.gain_key}`, or shorten the period."
        ]


def loop_of(setup: Setup) -> ControllerSetup:
    controller = setup.only.controller
    assert controller is not None
    return controller


def sensor_named(setup: Setup, name: str, key: str) -> list[int]:
    """The places of the plant's sensor of that name, or of its sensors from the table of that name."""
    if found := [index for index, sensor in enumerate(setup.sensors) if name in (sensor.name, sensor.group)]:
        return found
    raise ScenarioError(
        f"its plant has no sensor {name!r}", suggest(name, {s.group: 0 for s in setup.sensors}), key=key
    )


def _require_trigger_without_model(commands: Sensor) -> None:
    trigger = commands.trigger
    if trigger.hears_deliveries:
        problem = f"this {trigger.kind!r} trigger hears of its samples' deliveries, and not of commands'"
        raise ScenarioError(problem, 'Use another, such as `{ kind = "send_on_delta", reference = "acknowledged" }`.')
    predicts = trigger.hears_estimator or (trigger.follows_origin() and trigger.share_sent(commands) is None)
    if trigger.sends_estimates or predicts:
        problem = f"this {trigger.kind!r} trigger predicts a plant's samples, and nothing predicts commands"
        raise ScenarioError(problem, 'Use one that compares with what it has sent, such as "send_on_delta".')


def _require_stabilizable(setup: Setup, plant: Dynamics, name: str, *, strictly: bool) -> None:
    """A mode that no input reaches must decay. One that only drifts may stay, if the cost does not see it."""
    loop = loop_of(setup)
    for mode in undetectable_modes(plant.A.T, plant.B[:, loop.driven].T, discrete=plant.discrete):
        grows = abs(mode.eigenvalue) > 1 + 1e-10 if plant.discrete else mode.eigenvalue.real > 0
        if grows or strictly or np.diag(plant.costs[0])[mode.shares > 1e-9].any():
            problem = f"{name} cannot be stabilized: no input reaches {mode.describe(plant.states)}"
            raise ScenarioError(problem, "Check `B` and the actuators' `inputs`, or let that mode decay in `A`.")
