"""Feedback from the estimate, with the user's gain or the optimal one."""

from typing import ClassVar

import numpy as np

from cosim.control import design
from cosim.control.controller import LinearController, LinearLaw, loop_of
from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats
from cosim.scenario.kinds import register
from cosim.scenario.loop_tables import Lead
from cosim.scenario.setup import Setup
from cosim.scenario.values import matrices
from cosim.scenario.values.matrices import Matrix


class GainController(LinearController):
    """``u = steady input - K (estimate - steady state)``. With no setpoint, both of those are zero."""

    def gain(self, setup: Setup) -> Floats:
        """Inputs by states."""
        raise NotImplementedError

    def start(self, setup: Setup) -> LinearLaw:
        model, K = setup.model, self.gain(setup)
        n, m = model.B.shape
        state, held = design.steady_state(model, loop_of(setup).driven) if model.setpoint else (0, 0)
        D = np.hstack([-K, held + K @ (state + np.zeros((n, n + m)))])
        none = np.zeros((0, 2 * n + m))
        return LinearLaw(np.zeros((0, 0)), none, np.zeros((m, 0)), D, none)

    def check(self, setup: Setup) -> list[str]:
        warnings, model = super().check(setup), setup.model
        if model.setpoint:
            n, W, targets = len(model.A), model.costs[0], design.setpoints(model)
            rests = targets @ design.steady_state(model, loop_of(setup).driven)[0].T
            for wanted, rest in zip(targets[:, :n], rests, strict=True):
                if (rest - wanted) @ W @ (rest - wanted) > 1e-12 * (wanted @ W @ wanted + rest @ W @ rest):
                    shown = [
                        f"[{', '.join(f'{value + 0:.4g}' for value in each[:8])}]" for each in (wanted, rest.round(12))
                    ]
                    problem = f"no steady input holds the setpoint {shown[0]}, so it aims for {shown[1]}"
                    return [
                        *warnings,
                        f"{loop_of(setup).key}: {problem}, the nearest state at which the plant can rest.",
                    ]
        return warnings


@register("state_feedback")
class StateFeedback(GainController):
    """``u = -K (estimate - setpoint)``, and the steady input that holds the setpoint."""

    K: Matrix
    """The gain: a row for each input, and a column for each state."""

    def gain(self, setup: Setup) -> Floats:
        (n, m), driven = setup.model.B.shape, loop_of(setup).driven
        K = self.K.reshape(-1, 1) if n == 1 and self.K.ndim < 2 else np.atleast_2d(self.K)
        if K.shape not in ((m, n), (len(driven), n)):
            mend = f"Give a {len(driven)} by {n} matrix: a row for each input, and a column for each state."
            raise ScenarioError(matrices.describe(self.K), mend, key="K")
        gain = np.zeros((m, n))
        gain[driven] = K[driven] if len(K) == m else K
        return gain


@register("lqr")
class Lqr(GainController):
    """The gain that minimizes the plant's cost at this period: over continuous time, if the plant is continuous."""

    needs_decay: ClassVar[bool] = True
    gain_key: ClassVar[str] = "estimator.model"
    lead: Lead = None
    """How far the estimate is predicted. "auto" is the mean time that a command takes to act on an idle network."""

    def gain(self, setup: Setup) -> Floats:
        if not setup.model.costs[0].any():
            raise ScenarioError("the plant's `state_cost` is zero, so there is nothing to minimize", "Weigh a state.")
        return design.lqr(setup.model, setup.control_period, setup.step, loop_of(setup).driven).K
