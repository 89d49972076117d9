import numpy as np
import pytest
from scipy import linalg, stats

from cosim.numerics.arrays import independent_rows, square_root, symmetric
from cosim.numerics.consistency import normalized_squares
from cosim.numerics.discretize import discretize, input_gain, repeat
from cosim.numerics.kalman import fuse, new_gaussian, predict
from cosim.numerics.modes import undetectable_modes
from cosim.numerics.streams import Streams, normals, philox
from cosim.numerics.truncation import truncated_normal


def test_integrators_with_a_singular_intensity():
    F, Q = discretize(np.eye(3, k=1), np.diag([0, 0, 2.0]), 3.0)
    np.testing.assert_allclose(F, [[1, 3, 4.5], [0, 1, 3], [0, 0, 1]], atol=1e-13)
    np.testing.assert_allclose(Q / 2, [[243 / 20, 81 / 8, 27 / 6], [81 / 8, 9, 4.5], [27 / 6, 4.5, 3]])
    np.testing.assert_allclose(input_gain(np.eye(2, k=1), np.array([[0], [1.0]]), 3.0), [[4.5], [3]])


def test_a_very_fast_pole_gives_its_steady_variance_and_no_nan():
    F, Q = discretize(np.array([[-1000.0]]), np.eye(1), 1.0)
    assert F[0, 0] == pytest.approx(0, abs=1e-300)
    assert Q[0, 0] == pytest.approx(1 / 2000)


def test_a_stiff_plant_agrees_with_its_lyapunov_equation():
    A, Q = np.array([[0, 1], [-50, -51.0]]), np.diag([0, 1.0])
    steady, F = linalg.solve_continuous_lyapunov(A, -Q), linalg.expm(A)
    np.testing.assert_allclose(discretize(A, Q, 1.0)[1], steady - F @ steady @ F.T, rtol=1e-10)


def test_repeating_a_step_is_one_longer_step():
    F, Q = repeat(np.array([[0.5]]), np.eye(1), 11)
    assert (F[0, 0], Q[0, 0]) == pytest.approx((0.5**11, (1 - 0.25**11) / 0.75))


def test_a_square_root_keeps_small_variances_beside_large_ones():
    P = np.array([[1e12, 0.5, 0], [0.5, 1e-12, 0], [0, 0, 0]])
    root = square_root(P)
    assert root.shape == (3, 2)
    np.testing.assert_allclose(root @ root.T, P, rtol=1e-12)


@pytest.mark.parametrize("extra", [[0, 0, 1], [1, 0, -2]])
def test_an_output_that_others_make_up_is_dropped_however_they_are_correlated(extra):
    random = np.random.default_rng(0)
    for _ in range(500):
        C = np.insert(np.eye(3), 1, extra, axis=0) * random.uniform(0.5, 2, (4, 1))
        root = random.standard_normal((3, 3))
        _, rows, variances = independent_rows(C, C @ root @ root.T @ C.T)
        assert len(rows) == 3
        np.testing.assert_allclose(np.linalg.inv(rows.T / variances @ rows), root @ root.T, atol=1e-6)


@pytest.mark.parametrize(
    ("key", "low", "high", "words"),
    [
        (0, 0, 0, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        (2**64 - 1, 2**64 - 1, 2**64 - 1, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    ],
)
def test_philox_gives_random123s_known_answers(key, low, high, words):
    first, second = philox(np.uint64(key), np.uint64(low), np.uint64(high))
    assert tuple(int(word) >> shift & 0xFFFFFFFF for word in (first, second) for shift in (0, 32)) == words


def test_draws_by_tick_are_normal_independent_and_the_same_in_any_order():
    ticks, streams = np.arange(40_000), Streams(0, 0)
    draws = np.hstack([streams.by_tick("noise", name).normal(ticks, 2) for name in "ab"])
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-4
    correlations = np.corrcoef(np.hstack([draws[1:], draws[:-1], draws[1:] ** 2, draws[:-1] ** 2]).T)
    assert np.abs(correlations - np.eye(16)).max() < 4.5 / 200
    assert (streams.by_tick("noise", "a").normal(ticks[::-7].copy(), 2) == draws[::-7, :2]).all()


@pytest.mark.parametrize(
    ("low", "high"),
    [(-1, 2), (-np.inf, 0.5), (3, np.inf), (-9, -7), (20, 20.01), (30, 31), (-200, -199), (1, 1.0005), (-12, 12)],
)
def test_truncated_moments_are_those_of_a_plain_sum_even_far_in_the_tails(low, high):
    edges = np.linspace(max(low, -12) if high > -12 else low, min(high, 12) if low < 12 else high, 400_001)
    z = (edges[1:] + edges[:-1]) / 2
    weights = np.exp((np.min(z * z) - z * z) / 2)
    mean = np.average(z, weights=weights)
    mass, got_mean, got_variance = truncated_normal(float(low), float(high))
    assert mass == pytest.approx(stats.norm.cdf(high) - stats.norm.cdf(low), abs=1e-10)
    assert got_mean == pytest.approx(mean, rel=1e-5, abs=1e-9)
    assert got_variance == pytest.approx(np.average((z - mean) ** 2, weights=weights), rel=0.01)


def nees(errors, covariances):
    with np.errstate(invalid="ignore"):
        return np.divide(*normalized_squares(errors, covariances))


def test_nees_takes_the_pseudo_inverse_and_the_rank():
    errors = np.array([[1, 2.0], [2, 0], [3, np.nan], [1, 1]])
    covariances = np.array([[[2, 1], [1, 4.0]], [[1, 1], [1, 1]], [[9, 1], [1, 1]], [[0, 0], [0, 0]]])
    np.testing.assert_allclose(nees(errors, covariances), [4 / 7, 1, 1, np.nan])


@pytest.mark.parametrize(("variance", "last"), [(0.5, 2), (0, np.nan)])
def test_the_nees_of_one_state_is_its_squared_error_over_its_variance(variance, last):
    errors, covariances = np.array([[3], [np.nan], [-1]]), np.array([[[2]], [[1]], [[variance]]])
    np.testing.assert_allclose(nees(errors, covariances), [4.5, np.nan, last])


def test_only_lasting_modes_that_no_sensor_sees_are_undetectable():
    A = linalg.block_diag([[0, 1], [0, 0]], -1, [[0.1, 2], [-2, 0.1]])
    states = ["position", "speed", "heat", "a", "b"]
    found = [mode.describe(states) for mode in undetectable_modes(A, np.eye(5)[[1]], discrete=False)]
    assert sorted(found)[0] == "the mode at 0 (mostly 'position')"
    assert "0.1 ± 2j" in sorted(found)[1]
    assert len(found) == 2
    assert undetectable_modes(A, np.eye(5)[[0, 3]], discrete=False) == []


@pytest.mark.parametrize("n", [1, 3, 12, 20, 67])
def test_prediction_is_the_plain_formula_by_loops_by_blas_and_in_strips(n):
    random = np.random.default_rng(n)
    F, root, x = random.standard_normal((n, n)), random.standard_normal((n, n)), random.standard_normal(n)
    P = symmetric(root @ root.T)
    belief = new_gaussian(x, P)
    predict(belief, F, x, P)
    np.testing.assert_allclose(belief.x, F @ x + x)
    np.testing.assert_allclose(belief.P, F @ P @ F.T + P, atol=1e-9)
    assert (belief.P == belief.P.T).all()


@pytest.mark.parametrize("n", [1, 2])
@pytest.mark.parametrize(
    ("prior", "c", "noise", "mean", "variance"),
    [(2, -3, 6, -1.25, 0.5), (2, -3, 0, -2, 0), (1e12, 1, 1e-12, 6, 1e-12), (0, 1, 0, 1, 0), (2, 0, 0, 1, 2)],
)
def test_a_measurement_adds_its_information_even_if_exact_or_empty(n, prior, c, noise, mean, variance):
    belief = new_gaussian(np.ones(n), prior * np.eye(n))
    fuse(belief, c * np.eye(n)[0], 6.0, float(noise))
    assert (belief.x[0], belief.P[0, 0]) == pytest.approx((mean, variance), rel=1e-9, abs=1e-25)


@pytest.mark.parametrize("columns", [0, 1, 3])
def test_compiled_normals_are_numpys_however_they_are_split(columns):
    generator = np.random.default_rng(0)
    drawn = np.vstack([normals(generator, rows, columns) for rows in (1, 7, 50_000)])
    np.testing.assert_array_equal(drawn, np.random.default_rng(0).standard_normal((50_008, columns)))
