import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import savemat

from cosim.errors import ScenarioError
from cosim.files.models.matrices import parse_matrix, read_matrix, read_model

A = np.array([[0, 1], [-1, -0.5]])


@pytest.mark.parametrize(
    "text", ["[0 1; -1 -.5]", "0, 1; -1, -1/2", "A = [0 1 % top\n -1 -5e-1];", "[[0, 1], [-1, -0.5]]", "[0 -1; 1 -.5]'"]
)
def test_matlab_notation(text):
    assert_array_equal(parse_matrix(text), A)


def test_diagonals():
    assert parse_matrix("diag([1 2])").tolist() == [[1, 0], [0, 2]]


@pytest.mark.parametrize(
    "text", ["[1 2; 3]", "[1 - 2]", "[0,5 1,5]", "[pi]", "[]", "[1/0]", "[1e999]", "[1 2", "[1,,2]"]
)
def test_anything_but_a_matrix_of_numbers_is_refused(text):
    with pytest.raises(ScenarioError):
        parse_matrix(text)


@pytest.mark.parametrize("compressed", [False, True])
def test_mat_files_give_dense_floats(tmp_path, compressed):
    path = tmp_path / "m.mat"
    variables = {"A": sparse.csc_matrix(A), "C": np.array([[255, 0]], np.uint8), "sys": {"B": A}, "z": 1j, "s": "text"}
    savemat(path, variables, do_compression=compressed)
    found, _ = read_model(path)
    assert {name: value.tolist() for name, value in found.items()} == {
        "A": A.tolist(),
        "C": [[255, 0]],
        "sys.B": A.tolist(),
    }
    assert found["C"].dtype == np.float64
    for variable, message in [("a", "Did you mean 'A'"), ("z", "complex"), (None, "Name one"), ("B", "sys.B")]:
        with pytest.raises(ScenarioError, match=message):
            read_matrix(path, variable)


def test_a_damaged_tag_is_refused_before_scipy_sees_it(tmp_path, save):
    savemat(tmp_path / "a.mat", {"A": A})
    content = bytearray((tmp_path / "a.mat").read_bytes())
    content[-A.nbytes - 8] = 200  # The type of the values, which come last.
    with pytest.raises(ScenarioError, match="not a readable"):
        read_model(save(bytes(content), "damaged.mat"))


def test_version_4_files(tmp_path):
    savemat(tmp_path / "old.mat", {"A": A}, format="4")
    assert_array_equal(read_matrix(tmp_path / "old.mat"), A)


def test_numpy_files_and_tables(tmp_path, save):
    np.save(tmp_path / "a.npy", A.astype(">f4"))
    np.savez(tmp_path / "a.npz", A=A, code=np.array([{}], dtype=object))
    texts = ["x;v\n0;1\n-1;-0,5", "0 1\n-1 -.5", ",0,1\n0,0,1\n1,-1,-.5", "[0 1; -1 -.5]"]
    for path in [tmp_path / "a.npy", tmp_path / "a.npz", *(save(text, f"{n}.csv") for n, text in enumerate(texts))]:
        assert_array_equal(read_matrix(path), A)


def test_unreadable_models_say_why(tmp_path, save):
    savemat(tmp_path / "huge.mat", {"A": sparse.csc_matrix((10**5, 10**5))})
    np.save(tmp_path / "nan.npy", [[1, np.nan]])
    for path, message in [
        (tmp_path / "huge.mat", "limit"),
        (tmp_path / "nan.npy", "row 1, column 2"),
        (save(b"MATLAB 7.3 MAT-file" + bytes(600), "new.mat"), "-v7"),
        (save(b"MATLAB 5.0", "cut.mat"), "not a readable"),
        (save("1,2\n3,\n5,6"), "line 2 has nothing"),
    ]:
        with pytest.raises(ScenarioError, match=message):
            read_matrix(path)


@pytest.mark.parametrize(
    ("name", "states"), {"build": 48, "CDplayer": 120, "heat-cont": 200, "ac18": 10, "cm1": 20}.items()
)
def test_published_models(data, name, states):
    found, _ = read_model(data / "models" / f"{name}.mat")
    assert found["A"].shape == (states, states) == (len(found["B"]), found["C"].shape[1])
