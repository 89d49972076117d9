"""MATLAB's, SciPy's and python-control's conventions, from a file or an object to the plant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import io, signal

import cosim
from cosim.files.models.transfer_functions import proper_fractions, realize
from cosim.scenario.scenario import variants

control = pytest.importorskip("control")
pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")

A, B, C = np.array([[-0.5, 0.25], [0, -0.25]]), np.array([[0.0], [4]]), np.array([[1.0, 0]])
MODEL = {"A": A, "B": B, "C": C}


@pytest.fixture(params=["mat", "struct", "npz"])
def saved(request, tmp_path):
    def saved(**variables):
        path = tmp_path / ("model.npz" if request.param == "npz" else "model.mat")
        if request.param == "npz":
            np.savez(path, **MODEL | variables)
        else:
            io.savemat(path, {"sys": MODEL | variables} if request.param == "struct" else MODEL | variables)
        return str(path)

    return saved


def load(system, sensor=None, **plant):
    sensors = {"probe": {"R": 0.1, "period": 0.1, **(sensor or {"C": [1, 0]})}}
    return cosim.load({"duration": 1, "step": 0.1, "plant": {"system": system, "Q": 1, **plant}, "sensors": sensors})


def setup_of(*arguments, **plant):
    return variants(load(*arguments, **plant))[0].setup


def assert_timebase(system, discrete):
    assert setup_of(system).dynamics.discrete == setup_of(system, discrete=discrete).dynamics.discrete == discrete
    with pytest.raises(cosim.ScenarioError, match="Remove this key") as caught:
        setup_of(system, discrete=not discrete)
    assert caught.value.key == "plant.discrete"


@pytest.mark.parametrize(("name", "value", "discrete"), [("Ts", -1, True), ("dt", True, True), ("Ts", 0, False)])
def test_a_files_sample_time_says_whether_it_is_discrete(saved, name, value, discrete):
    assert_timebase(saved(**{name: value}), discrete)


def test_a_period_of_one_is_not_true(saved):
    with pytest.raises(cosim.ScenarioError, match=r"step = 1\.0"):
        setup_of(saved(Ts=np.uint8(1)), discrete=True)


@pytest.mark.parametrize(
    ("system", "discrete"),
    [
        (control.ss(A, B, C, 0), False),
        (control.ss(A, B, C, 0, True), True),
        (control.tf([1], [1, 0, 0.25], 0.1), True),
        (signal.StateSpace(A, B, C, 0), False),
        (signal.ZerosPolesGain([], [-1, -2], 1), False),
        (signal.dlti(A, B, C, 0), True),
        ({"A": A, "dt": -1}, True),
        ({"A": A, "dt": 0}, False),
    ],
)
def test_an_object_knows_whether_it_is_discrete(system, discrete):
    assert_timebase(system, discrete)


def test_an_open_timebase_may_be_either():
    system = control.ss(A, B, C, 0, None)
    assert not setup_of(system).dynamics.discrete
    assert setup_of(system, discrete=True).dynamics.discrete


def test_each_struct_has_its_own_conventions(tmp_path):
    path = str(tmp_path / "two.mat")
    sampled = {"a": A, "b": 2 * B, "e": 2 * np.eye(2), "Ts": -1, "StateName": np.array(["p", "v"], object)}
    io.savemat(path, {"slow": MODEL, "sampled": sampled})
    first, second = (setup_of(path, A=name, u=1).dynamics for name in ("slow.A", "sampled.a"))
    assert (first.discrete, first.states, first.A.tolist()) == (False, ("x1", "x2"), A.tolist())
    assert (second.discrete, second.states, second.A.tolist()) == (True, ("p", "v"), (A / 2).tolist())
    assert first.B.tolist() == second.B.tolist() == B.tolist()


def test_another_matrix_of_the_file_does_not_inherit_them(tmp_path):
    io.savemat(tmp_path / "m.mat", MODEL | {"Ad": A / 2, "E": 2 * np.eye(2), "Ts": 0})
    setup = setup_of(str(tmp_path / "m.mat"), A="Ad", discrete=True)
    assert setup.dynamics.A.tolist() == (A / 2).tolist()
    assert 'set `E = "E"`' in setup.notes[0]


def test_an_override_replaces_the_whole_system():
    scenario = load(control.ss(A, B, C, 0, 0.1, states=["p", "v"]))
    dynamics = variants(cosim.load(scenario, {"plant.system": control.ss(A, B, C, 0)}))[0].setup.dynamics
    assert (dynamics.discrete, dynamics.states) == (False, ("x1", "x2"))


def test_a_descriptor_divides_the_whole_right_side(saved):
    path, inverse = saved(E=np.array([[2, 1], [0, 4]])), np.array([[0.5, -0.125], [0, 0.25]])
    setup = setup_of(path, u=1, G=[0, 4], Q=3)
    assert_allclose(setup.dynamics.A, inverse @ A)
    assert_allclose(setup.dynamics.B, [[-0.5], [1]])
    assert_allclose(setup.dynamics.Q, [[0.75, -1.5], [-1.5, 3]])
    assert "set `E = 1`" in setup.notes[0]
    assert_allclose(setup_of(path).dynamics.Q, inverse @ inverse.T)
    assert setup_of(path, E=1).dynamics.A.tolist() == A.tolist()


def test_a_descriptor_plant_has_its_stationary_variance():
    # 10 dx/dt = -x + w has the pole -0.1 and the variance Q / 20, all of which a useless sensor leaves.
    plant = {"A": -1, "E": 10, "Q": 4, "P0": 0.2}
    run = cosim.simulate(
        {"duration": 5, "step": 0.5, "plant": plant, "sensors": {"s": {"C": 1, "R": 1e9, "period": 1}}}
    )
    assert run.summary["predicted_mse"] == pytest.approx(0.2)


@pytest.mark.parametrize("E", [np.zeros((0, 0)), np.eye(2)])
def test_an_empty_descriptor_is_the_identity(saved, E):
    for system in (saved(E=E), {"A": A, "E": E}):
        setup = setup_of(system)
        assert setup.dynamics.A.tolist() == A.tolist()
        assert not setup.notes


def test_a_matrix_of_disturbances_called_E_is_no_descriptor(tmp_path):
    io.savemat(tmp_path / "m.mat", MODEL | {"E": np.diag([2, 0])})
    assert setup_of(str(tmp_path / "m.mat"), G="E").dynamics.A.tolist() == A.tolist()
    io.savemat(tmp_path / "m.mat", MODEL | {"E": 210e9})
    assert "Did not use" in setup_of(str(tmp_path / "m.mat")).notes[0]


@pytest.mark.parametrize(("rows", "columns"), [([1e-15, 1e6], [1, 1]), ([1, 1], [1e-9, 1e9]), ([1e9, 1], [1e-20, 1])])
def test_a_badly_scaled_descriptor_is_regular(rows, columns):
    E = np.outer(rows, columns) * [[2, 1], [1, 3]]
    diagonal = np.diag([-1.0, -2])
    assert_allclose(np.diag(setup_of({"A": E @ diagonal, "E": E}, Q=0).dynamics.A), [-1, -2])


@pytest.mark.parametrize(
    ("E", "words"),
    [
        ([[1, 0], [0, 0]], "singular"),
        ([[0.1, 0.3], [0.7, 2.1]], "singular"),
        ([[1e-10, 3e5], [7e-10, 21e5]], "singular"),
        ([[1j, 0], [0, 1]], "complex"),
        ([[np.nan, 0], [0, 1]], "NaN"),
    ],
)
def test_a_descriptor_that_cannot_be_divided_out_is_refused(saved, E, words):
    with pytest.raises(cosim.ScenarioError, match=words) as caught:
        setup_of(saved(E=np.array(E)))
    assert caught.value.key == "plant.E"


def test_labels_name_the_states(saved):
    for system in (saved(StateName=["angle", "rate"]), control.ss(A, B, C, 0, states=["angle", "rate"])):
        setup = setup_of(system, {"measures": "rate"})
        assert setup.dynamics.states == ("angle", "rate")
        assert setup.sensors[0].C.tolist() == [[0, 1]]
        assert setup_of(system, states=["a", "b"]).dynamics.states == ("a", "b")
        assert setup_of(system, {"measures": "x2"}).sensors[0].C.tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("names", "states"), [(["", ""], ("x1", "x2")), (["", "v"], ("x1", "v")), (["v", "v"], ("x1", "x2"))]
)
def test_states_without_a_name_of_their_own_keep_their_numbers(tmp_path, names, states):
    io.savemat(tmp_path / "m.mat", MODEL | {"StateName": np.array(names, object)[:, None]})
    assert setup_of(str(tmp_path / "m.mat")).dynamics.states == states


def test_automatic_labels_are_not_names():
    lag = control.ss(-1, 1, 1, 0)
    for system in (control.ss(A, B, C, 0), control.series(lag, lag.copy())):
        assert setup_of(system).dynamics.states == ("x1", "x2")


def test_delays_and_units_of_time_are_noted(saved):
    assert not setup_of(saved(InputDelay=0, TimeUnit="seconds")).notes
    notes = " ".join(setup_of(saved(InputDelay=0.3, TimeUnit="minutes")).notes)
    assert "InputDelay" in notes
    assert "'minutes'" in notes


def assert_response(A, B, C, numerators, denominators):
    """Up to the feedthrough, which is not used."""
    for s in (0.003 + 0.01j, 0.3 + 1j, 50j):
        for (i, j), value in np.ndenumerate(C @ np.linalg.solve(s * np.eye(len(A)) - A, B)):
            top, bottom = numerators[i][j], denominators[i][j]
            direct = top[0] / bottom[0] if len(top) == len(bottom) else 0
            assert value == pytest.approx(np.polyval(top, s) / np.polyval(bottom, s) - direct, rel=1e-6, abs=1e-13)


@pytest.mark.parametrize(
    ("numerators", "denominators", "states"),
    [
        ([[[1], [2]]], [[[1, 1], [1, 3]]], 2),
        ([[[1], [2]]], [[[1, 0], [1, 0]]], 1),
        ([[[1], [1, 0, 1]]], [[[1, 0, 0], [1, 2, 0]]], 3),
        ([[[1]], [[1, 0]]], [[[2, 1, 8]], [[2, 1, 8]]], 2),
        ([[[1], [0]], [[3], [1]]], [[[1, 1], [1]], [[1], [1, 1]]], 2),
        ([[[1], [2]], [[2], [4]]], [[[5, 1]] * 2] * 2, 1),
        ([[[1e16], [1e12, 0]]], [[np.poly([0, -1e4, -2e4, -3e4])] * 2], 4),
        ([[[1e-9], [1e6]]], [[[1, 1e-3], [1, 1e5]]], 2),
        ([[[1], [1]]], [[[1, 1e5, 1], [1, 2e-5]]], 3),
    ],
)
def test_a_matrix_of_transfer_functions_gets_a_minimal_realization(numerators, denominators, states):
    A, B, C = realize(proper_fractions(numerators, denominators), len(numerators), len(numerators[0]))
    assert len(A) == states
    assert_response(A, B, C, numerators, denominators)


def test_transfer_functions_with_several_inputs_or_outputs_are_plants():
    ratio = [[[1], [2, 1]], [[3], [1]]], [[[1, 1], [1, 3, 2]], [[1, 4], [1, 2]]]
    setup = setup_of(control.tf(*ratio), {"C": "C"}, u=[0, 0])
    assert_response(setup.dynamics.A, setup.dynamics.B, setup.sensors[0].C, *ratio)
    setup = setup_of(signal.lti([[0, 1], [2, 1]], [1, 3, 2]), {"C": "C"}, u=0)
    assert_response(setup.dynamics.A, setup.dynamics.B, setup.sensors[0].C, [[[1]], [[2, 1]]], [[[1, 3, 2]]] * 2)


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (control.tf([1, 0, 0], [1, 1]), "improper"),
        (control.tf([[[1], [1, 1]]], [[[1, 1], [1]]]), "input 2 to output 1 is improper"),
        (signal.lti([1, 0, 0], [1, 1]), "improper"),
        (signal.dlti([1, 2], [0.5], 1), "improper"),
        (signal.lti([], [1j], 1), "complex"),
        (control.tf(2, 1), "no state"),
        (control.ss([], [], [], 2), "no state"),
        (control.frd([1, 2], [1, 2]), "no linear model"),
        (control.nlsys(lambda t, x, u, _: -x, states=1, inputs=1), "no linear model"),
    ],
)
def test_what_has_no_state_space_model_is_refused(system, words):
    with pytest.raises(cosim.ScenarioError, match=words) as caught:
        setup_of(system)
    assert caught.value.key == "plant.system"
