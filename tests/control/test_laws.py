import numpy as np
import pytest
from scipy import signal

import cosim
from cosim import extend
from cosim.control import design
from cosim.control.timing import acting_delays
from cosim.routing.layout import Layout
from tests.control.loops import loop
from tests.scenarios import figures, setup_of, within

PENDULUM = {"A": [[0, 1], [9, 0]], "B": [[0], [1]], "state_cost": [10, 1], "input_cost": 0.01}
TANKS = {"A": [[-1, 1], [0, -2]], "B": [[0], [1]], "state_cost": [1, 0], "input_cost": 0.01}


def series(document, settings=None):
    run = cosim.simulate(cosim.load(document, settings), trace=True)
    return run.estimates.truth.to_numpy().reshape(-1, len(document["plant"]["A"])), run.inputs.value.to_numpy()


def test_lqr_minimizes_the_cost_between_samples_too():
    """JitterTime's first example: the gain is (3 + sqrt 3) / (2 + sqrt 3), and the cost (3 + sqrt 3) / 6."""
    document = loop({"kind": "lqr"}, plant={"Q": 1}, sensor={"phase": "random"}, duration=1000)
    assert design.lqr(setup_of(document).model, 10**9, 1, [0]).K.item() == pytest.approx((3 + 3**0.5) / (2 + 3**0.5))
    assert within(figures(document, {"step": None}, 8).cost, (3 + 3**0.5) / 6)


@pytest.mark.parametrize("units", [[1e-6, 1e5], [1e7, 1e7]])
def test_the_gain_does_not_depend_on_the_units(units):
    T, plain = np.diag(units), setup_of(loop({"kind": "lqr"}, plant=PENDULUM)).model
    moved = {"A": T @ plain.A / units, "B": T @ plain.B * 1e4, "state_cost": plain.state_cost / np.outer(units, units)}
    other = setup_of(loop({"kind": "lqr"}, plant=moved | {"input_cost": 0.01 * 1e8})).model
    np.testing.assert_allclose(design.lqr(other, 10**8, 1, [0]).K @ T * 1e4, design.lqr(plain, 10**8, 1, [0]).K)


def test_a_command_acts_from_its_nanosecond():
    """From 1, the state holds for the delay d, falls at 1/2 for a second, and at (1 + d) / 4 for the rest."""
    d = 0.123456789
    summary = figures(loop(plant={"x0": 1, "input_cost": 2}, actuator={"processing_delay": d}, duration=2)).iloc[0]
    slope, rest = (1 + d) / 4, 1 - d
    squares = d + 7 / 12 + (0.5**3 - (0.5 - slope * rest) ** 3) / (3 * slope)
    assert summary.cost == pytest.approx((squares + 2 * (0.25 + slope**2 * rest)) / 2, rel=1e-12)
    assert summary.iae == pytest.approx(d + 0.75 + rest * (0.5 - slope * rest / 2), rel=1e-9)
    assert summary.loop_delay == pytest.approx(d)


@pytest.mark.parametrize("phase", ["0.0137 s", "random"])
def test_in_continuous_time_a_phase_changes_no_delay(phase):
    """With x+ = x - K (h - d) x - K d x- + w, the variance at the samples solves an AR(2) model's equations."""
    K, d = 1.2, 0.33
    a, b = 1 - K * (1 - d), -K * d
    variance = (1 - b) / ((1 + b) * ((1 - b) ** 2 - a**2))
    moments, times = variance * np.array([[1, a / (1 - b)], [a / (1 - b), 1]]), (np.arange(1000) + 0.5) / 1000
    maps = np.column_stack([1 - K * np.maximum(times - d, 0), -K * np.minimum(times, d)])
    document = loop({"kind": "state_feedback", "K": K}, plant={"Q": 1}, sensor={"phase": phase}, duration=2000)
    runs = figures(document, {"step": None, "actuators.motor.processing_delay": d}, 6)
    assert within(runs.cost, np.mean(np.einsum("ti,ij,tj->t", maps, moments, maps) + times))
    assert runs.loop_delay.tolist() == pytest.approx([d] * 6)


@pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
def test_feedback_settles_at_the_setpoint_with_the_steady_input():
    """The second tank's level is not weighed, so the setpoint's zero there gives way."""
    for wanted in ([3, 3], [3, 0]):
        document = loop({"kind": "lqr"}, plant=TANKS | {"setpoint": wanted, "u": [1]})
        assert cosim.load(document).warnings == ()
        states, inputs = series(document)
        assert (*states[-1], inputs[-1]) == pytest.approx((3, 3, 5))
    (warning,) = cosim.load(document, {"plant.state_cost": 1}).warnings
    assert "no steady input holds the setpoint [3, 0], so it aims for [1.5, 1.5]" in warning


def test_a_pid_does_not_wind_up():
    law = {"kind": "pid", "K": 0.5, "Ti": 8}
    states, inputs = series(loop(law, plant={"setpoint": [10]}, actuator={"limits": [-0.2, 0.2]}, duration=120))
    assert inputs.max() == 0.2
    assert states.max() < 10.1  # Wound up, it would overshoot to nearly 20.
    assert states[-1] == pytest.approx(10, abs=1e-3)


def test_a_system_object_runs_as_its_difference_equation():
    lag, plant = signal.TransferFunction([-0.4, -0.1], [1, 2]), {"x0": 1}
    top, bottom = signal.bilinear(lag.num, lag.den)
    for system in (lag, signal.TransferFunction(top, bottom, dt=1)):
        states, inputs = series(loop({"kind": "linear", "system": system}, plant=plant))
        np.testing.assert_allclose(inputs[::4], signal.lfilter(top, bottom, states[::4, 0]))


def test_a_plant_under_control_takes_its_systems_inputs():
    document = loop({"kind": "lqr"})
    document["plant"] = {"system": signal.StateSpace([[0]], [[7]], [[1]], [[0]]), "Q": 1}
    assert setup_of(document).dynamics.B.item() == 7


@extend.register("proportional")
class Proportional(extend.Controller):
    gain: float
    answer: str | None = None

    def start(self, setup):
        return ProportionalLaw(self)


class ProportionalLaw(extend.ControlLaw):
    def __init__(self, settings):
        self.settings = settings

    def command(self, known):
        return self.settings.answer or self.settings.gain * (known.setpoint - known.estimate)


def test_a_users_controller_gets_prediction_sequences_and_limits():
    shared = {"period": 1, "lead": "auto", "sequence": 3}
    keys = {"plant": {"Q": 1, "setpoint": [2]}, "actuator": {"limits": [-1, 0.5], "range": 2, "bits": 6}}
    keys["channel"] = {"kind": "ideal", "delay": 0.3, "loss": 0.4}
    own = figures(loop({"kind": "proportional", "gain": 0.7, **shared}, **keys))
    built_in = figures(loop({"kind": "state_feedback", "K": 0.7, **shared}, **keys))
    assert own.cost[0] == pytest.approx(built_in.cost[0])
    with pytest.raises(cosim.SimulationError, match="'law' gave 'full' at 0 s"):
        figures(loop({"kind": "proportional", "gain": 1, "answer": "full"}))


@pytest.mark.parametrize(
    ("channel", "expected"),
    [
        ({"kind": "queue", "bitrate": 3200, "delay": {"kind": "uniform", "high": 0.1}}, 0.06),
        ({"kind": "tdma", "bitrate": 3200, "slot": 0.02, "slots": ["estimator", "probe", "estimator", ""]}, 0.03),
    ],
)
def test_auto_is_the_mean_time_on_an_idle_network(channel, expected):
    setup = setup_of(
        loop({"kind": "lqr", "processing_delay": 0.2}, actuator={"processing_delay": 0.1}, channel=channel)
    )
    assert acting_delays(Layout(setup), setup) == [pytest.approx((0.3 + expected) * 1e9)]
