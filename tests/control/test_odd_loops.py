"""Loops in odd units, and at the edge of stability."""

import numpy as np
import pytest

from cosim import ScenarioError
from cosim.control import design
from tests.control.loops import loop
from tests.scenarios import figures, setup_of


@pytest.mark.parametrize("input_cost", [1e8, 1e14, 1e24])
def test_a_dear_input_mirrors_the_unstable_pole(input_cost):
    plant = {"A": [[0, 1], [9, 0]], "B": [[0], [1]], "state_cost": [10, 1], "input_cost": input_cost}
    model, period = setup_of(loop({"kind": "lqr"}, plant=plant, sensor={"period": 0.25})).model, 250_000_000
    F, G, _ = design.sampled(model, period, period)
    poles = np.linalg.eigvals(F - G @ design.lqr(model, period, period, [0]).K)
    assert np.abs(poles) == pytest.approx([np.exp(-3 * 0.25)] * 2, rel=1e-3)


def test_a_state_that_only_the_controller_moves_may_be_in_any_unit():
    def cost(position, force):
        plant = {"A": [[-1, position / force], [0, -2]], "B": [[0], [force]], "Q": [position**2, 0]}
        plant |= {"state_cost": [position**-2, 0.01 * force**-2], "input_cost": 0.01}
        return figures(loop({"kind": "lqr"}, plant=plant)).cost[0]

    assert cost(1e-9, 1e6) == pytest.approx(cost(1, 1), rel=1e-6)


@pytest.mark.parametrize(("K", "diverged"), [(1.999, 0), (2.05, 1)])
def test_a_slow_instability_is_found_at_the_end(K, diverged):
    """The state is multiplied by 1 - K each second: in all by 0.8, or by 17,000."""
    document = loop({"kind": "state_feedback", "K": K}, plant={"x0": 1}, duration=200)
    assert figures(document).diverged[0] == diverged


@pytest.mark.parametrize(("B", "words"), [([[1, 1]], "2 columns in `estimator.model`"), ([[0]], "model` cannot be")])
def test_a_model_that_no_controller_can_use_is_refused(B, words):
    with pytest.raises(ScenarioError, match=words):
        setup_of(loop({"kind": "lqr"}, estimator={"model": {"B": B}}))


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-9, 1e9, 1], [1e9, 1e-9, 1e-6]])
def test_the_nearest_state_of_rest_is_the_same_in_any_units(units):
    """Three lags in a row rest only at one common level, and the nearest to [1, 2, 6] is their mean."""
    T = np.array(units)
    A = T[:, None] * np.array([[-1, 1, 1e-17], [0, -1, 1], [1e-17, 0, -1]]) / T
    plant = {"A": A, "B": [[0], [0], [T[2]]], "state_cost": 1 / T**2, "setpoint": T * [1, 2, 6]}
    model = setup_of(loop({"kind": "state_feedback", "K": [0, 0, 0]}, plant=plant)).model
    state, held = (each @ design.setpoints(model)[0] for each in design.steady_state(model, [0]))
    assert [*state / T, *held] == pytest.approx([3] * 4)
