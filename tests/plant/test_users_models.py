import numpy as np
import pytest
from scipy import io, signal, sparse

import cosim
from cosim.scenario.scenario import variants

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")

A, B, C = np.array([[0, 1], [-2, -3]]), np.array([[0], [4]]), np.array([[1, 0], [5, 6]])


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    io.savemat("model.mat", {"A": sparse.csc_matrix(A), "B": B.astype(np.uint8), "C": C, "R": np.eye(7)})
    io.savemat("named.mat", {"F": A, "Bw": B, "H": C.T})
    io.savemat("struct.mat", {"sys": {"A": A, "B": B, "C": C}})
    io.savemat("lower.mat", {"a": A, "b": B, "c": C})
    io.savemat("sampled.mat", {"A": A / 10, "B": B, "C": C, "Ts": 0.1})
    np.savez("model.npz", A=A, B=B, C=C)
    np.savez("flat.npz", A=A, B=B.ravel(), C=C)
    np.savetxt("A.csv", A, delimiter=";")


def setup_of(plant, C="C", **keys):
    sensors = {"probe": {"C": C, "R": 0.1, "period": 0.1}}
    return variants(cosim.load({"duration": 1, "plant": {"Q": 0.5, **plant}, "sensors": sensors, **keys}))[0].setup


@pytest.mark.parametrize(
    ("plant", "rows"),
    [
        ({"system": "model.mat", "G": "B"}, "C"),
        ({"system": "model.npz", "G": "B"}, {"variable": "C", "rows": [0, 1]}),
        ({"system": "flat.npz", "G": "B"}, "C"),
        ({"system": "named.mat", "A": "F", "G": "Bw"}, {"variable": "H", "transpose": True}),
        ({"system": "struct.mat", "A": "sys.A", "G": "sys.B"}, "sys.C"),
        ({"system": "struct.mat", "G": "sys.B"}, "sys.C"),
        ({"system": "lower.mat", "G": "b"}, "c"),
        ({"A": "A.csv", "G": {"file": "named.mat", "variable": "Bw"}}, "[1 0; 5 6]"),
        ({"A": "[0 1; -2 -3]", "G": "[0 4]'"}, C),
        ({"A": sparse.csr_array(A), "G": [0, 4]}, C),
        ({"system": signal.StateSpace(A, B, C, np.zeros((2, 1))), "G": "B"}, "C"),
    ],
)
def test_every_spelling_gives_the_same_plant(plant, rows):
    setup = setup_of(plant, rows)
    assert setup.dynamics.A.tolist() == A.tolist()
    assert setup.dynamics.Q.tolist() == [[0, 0], [0, 8]]
    assert setup.sensors[0].C.tolist() == C.tolist()
    assert not setup.dynamics.discrete


def test_an_input_enters_through_the_systems_own_matrix():
    assert setup_of({"system": "model.mat", "u": 2}).dynamics.B.tolist() == B.tolist()


def test_transfer_functions_keep_their_poles():
    control = pytest.importorskip("control")
    for system in (signal.lti([1], [1, 3, 2]), control.tf([1], [1, 3, 2]), control.ss(A, B, C, 0)):
        assert sorted(np.linalg.eigvals(setup_of({"system": system}).dynamics.A)) == pytest.approx([-2, -1])


@pytest.mark.parametrize(
    "plant",
    [
        {"system": signal.StateSpace(A / 10, B, C, np.zeros((2, 1)), dt=0.1)},
        {"system": "sampled.mat", "discrete": True},
    ],
)
def test_the_sample_time_of_a_discrete_system_must_be_the_step(plant):
    assert setup_of(plant, step=0.1).dynamics.discrete
    with pytest.raises(cosim.ScenarioError, match=r"step = 0\.1"):
        setup_of(plant, step=0.05)


@pytest.mark.parametrize(
    ("plant", "key", "words"),
    [
        ({"system": "named.mat"}, "plant.A", "Bw"),
        ({"system": "model.mat", "G": "B1"}, "plant.G", "Did you mean 'B'"),
        ({"system": "struct.mat", "G": "B"}, "plant.G", "sys.B"),
        ({"system": "sampled.mat"}, "plant.discrete", "Ts = 0.1"),
        ({"system": signal.dlti([1], [1, 0.5, 0], dt=1), "discrete": False}, "plant.discrete", "Remove"),
        ({"system": "model.mat", "Q": "R"}, "plant.Q", "7 by 7"),
        ({"system": "model.mat", "G": {"variable": "B", "rows": [2]}}, "plant.G.rows", "0 to 1"),
        ({"system": "absent.mat"}, "plant.system", "absent.mat"),
        ({"system": "A.csv"}, "plant.system", "not a readable"),
        ({"A": "model.mat"}, "plant.A", "Name one"),
        ({"A": "[0 1; 2]"}, "plant.A", "row 2"),
    ],
)
def test_bad_models_name_the_key_and_the_mend(plant, key, words):
    with pytest.raises(cosim.ScenarioError, match=words) as caught:
        setup_of(plant, [1, 0])
    assert caught.value.key == key


@pytest.mark.parametrize(
    ("file", "noise", "states", "step"),
    [
        ("build.mat", "B", 48, 0.05),
        ("CDplayer.mat", "B", 120, 0.01),
        ("heat-cont.mat", "B", 200, 1),
        ("ac18.mat", "B1", 10, 0.05),
        ("cm1.mat", "B1", 20, 0.5),
    ],
)
def test_public_models_run_with_an_honest_filter(data, file, noise, states, step):
    scenario = {
        "duration": 40 * step,
        "step": step,
        "replications": 8,
        "plant": {"system": str(data / "models" / file), "G": noise, "Q": 1},
        "sensors": {"probe": {"C": "C", "R": 1e-4, "period": 2 * step}},
    }
    study = cosim.compare(scenario, workers=1)
    assert len(study.states) == 8 * states
    nees = study.runs["nees"]
    assert nees.mean() == pytest.approx(1, abs=4 * nees.sem())
    assert nees.sem() < 0.2
