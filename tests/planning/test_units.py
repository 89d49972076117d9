"""Plans depend on neither the units, the origin nor the order of rows, and awkward ones match a precise recursion."""

import re

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim.numerics.modes import growth_rates, undetectable_modes
from cosim.planning.base import Infeasible

PLANNERS = {
    "sampling_rate": {"min_period": 1, "max_period": 4},
    "allocation": {"periods": [1, 2], "budget": 100},
    "schedule": {"method": "periodic", "period": 1},
}
EXPONENTS = st.lists(st.floats(-9, 9), min_size=8, max_size=8).map(lambda each: 10.0 ** np.array(each))


def scenario(plant, *sensors, **more):
    tables = {name: {"C": C, "R": R, "period": 1} for name, (C, R) in zip("ab", sensors, strict=False)}
    return {"duration": 60, "warmup": 3, "step": 1, "plant": plant, "sensors": tables, **more}


def held(document):
    return cosim.plan(document, "sampling_rate", min_period=1, max_period=1)


def sparse(random, *shape):
    return random.integers(-2, 3, shape) * (random.random(shape) < 0.6) * 1.0


def outcome(document, kind):
    try:
        plan = cosim.plan(document, kind, **PLANNERS[kind])
    except Infeasible as refusal:
        return np.inf, str(refusal)
    return plan.planned_mse, plan.overrides, [re.sub(r"planned \S+", "", each) for each in plan.warnings]


@pytest.mark.parametrize("kind", PLANNERS)
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans(), EXPONENTS, EXPONENTS)
def test_units_origin_and_rows_change_no_plan(kind, seed, discrete, state_units, output_units):
    random = np.random.default_rng(seed)
    n = random.integers(1, 5)
    A, G = sparse(random, n, n) * 0.3, sparse(random, n, random.integers(1, n + 1))
    weights = np.maximum(random.random(n) < 0.7, np.arange(n) == 0)
    outputs = [(sparse(random, m, n) * random.uniform(0.5, 1, n), random.standard_normal((m, 2))) for m in (1, 3)]
    channel = {"kind": "ideal", "delay": int(random.integers(3))}

    def posed(states, rows, x0):
        plant = {"A": A * states[:, None] / states, "G": G * states[:, None], "Q": 1, "P0": states**2, "x0": x0}
        sensors = [(row @ C / states, row @ N @ (row @ N).T) for row, (C, N) in zip(rows, outputs, strict=True)]
        plant |= {"weights": weights / states**2, "discrete": discrete}
        document = scenario(plant, *sensors, channels={"link": channel})
        for table in document["sensors"].values():
            table["bits"] = 48 // len(table["C"])
        return document

    rows = [np.eye(1)[[0, 0]] * output_units[:2, None], np.eye(3)[[2, 0, 2, 1]] * output_units[2:6, None]]
    error, *rest = outcome(posed(np.ones(n), [np.eye(1), np.eye(3)], 0), kind)
    other_error, *other_rest = outcome(posed(state_units[:n], rows, 1e9 * state_units[:n]), kind)
    assert other_error == pytest.approx(error, rel=1e-7, abs=1e-12)
    assert other_rest == rest


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.booleans(), EXPONENTS, EXPONENTS)
def test_the_undetectable_modes_are_those_built_in_whatever_the_units(seed, discrete, state_units, output_units):
    """Kalman's form, with a chain that the output sees, is mixed up by steps that keep every entry exact."""
    random = np.random.default_rng(seed)
    seen, n = random.integers(1, 4), random.integers(3, 7)
    poles = random.choice([-2, -0.5, 0, 1, 2], n)
    A, C = np.diag(poles) + np.diag(np.arange(1, n) < seen, 1), np.eye(n)[[0, 0]]
    A[seen:, :seen] = sparse(random, n - seen, seen)
    C[1, :seen] = sparse(random, seen)
    for i, j in [random.choice(n, 2, replace=False) for _ in range(random.integers(4))]:
        A[i] += A[j]
        A[:, j] -= A[:, i]
        C[:, j] -= C[:, i]
    expected = sorted(pole for pole in poles[seen:] if (abs(pole) >= 1 if discrete else pole >= 0))
    states, found = state_units[:n], []
    for each in (A, C), (A * states[:, None] / states, C[[1, 0, 1]] / states * output_units[:3, None]):
        modes = undetectable_modes(*each, discrete=discrete)
        assert sorted(mode.eigenvalue.real for mode in modes) == pytest.approx(expected, abs=1e-6)
        found.append([mode.describe("abcdef") for mode in modes])
    assert found[0] == found[1]


def test_rounding_makes_no_mode_unstable_and_no_slow_one_lasting():
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    assert growth_rates(turn @ np.diag([1.0, 1.0], 1) @ turn.T, discrete=False).tolist() == [0, 0, 0]
    assert undetectable_modes(np.diag([-1e6, -1e-9]), np.eye(2)[:1], discrete=False) == []


def recursion(plant, C, R, ticks):
    """The weighted error after each tick's sample, at 120 digits. A trace of noise stands in for a pseudo-inverse."""
    with mpmath.workdps(120):
        F, Q, P, C, R = (
            mpmath.matrix(np.array(each, float).tolist()) for each in (*map(plant.get, ("A", "Q", "P0")), C, R)
        )
        errors = []
        for _ in range(ticks):
            P -= P * C.T * (C * P * C.T + R + mpmath.eye(C.rows) * mpmath.mpf("1e-60")) ** -1 * C * P
            errors.append(float(sum(P[i, i] * weight for i, weight in enumerate(plant["weights"]))))
            P = F * (P + P.T) / 2 * F.T + Q
    return np.array(errors)


def discrete(A, Q, P0=1, weights=None):
    n = len(A)
    Q = np.diag(Q) if np.ndim(Q) == 1 else Q
    return {"discrete": True, "A": A, "Q": Q, "P0": P0 * np.eye(n), "weights": weights or [1] * n}


@pytest.mark.parametrize(
    ("plant", "C", "R"),
    [
        (discrete([[0.5, 1], [0, 1]], [1, 1]), [[1, 1], [0, 1]], [[4, 2], [2, 1]]),  # a singular R
        (discrete([[1]], [0.1]), [[1], [3]], [[0.25, 0.75], [0.75, 2.25]]),  # one reading twice
        (discrete([[0, 1], [0, 0]], [0, 1]), [[3, 1], [1, 0]], np.zeros((2, 2))),  # all known, and a singular Q
        (discrete([[0, 1], [0, 0]], [0, 1]), [[1, 2]], [[0]]),  # The noise can be worked out from the samples,
        (discrete([[0, 1], [0, 0]], [0, 1]), [[2, 1]], [[0]]),  # and here it cannot.
        (discrete([[1, 1], [0, 1]], [[1, 3], [3, 9]]), [[1, 0], [1, 1]], np.diag([0, 1])),
        (discrete([[1.5, 1], [0.5, -0.5]], [0, 0]), [[1, 0]], [[1]]),  # no noise, and unstable
        (discrete([[1.5, 1], [0.5, -0.5]], [0, 0]), [[1, 0]], [[0]]),
        (discrete([[1, 1], [0, 1]], [0.5, 1]), [[1, 0], [1, 1]], np.diag([1e-20, 1e-22])),  # all but exact
        (discrete([[1, 0], [0, 1]], [1e18, 1]), np.eye(2), np.diag([0, 1])),  # A huge state is known exactly.
        (discrete([[1.2, 1], [0, 0.5]], [1e-40, 1]), [[1, 0]], [[0]]),  # A state's own noise is no measure of it.
        (discrete([[1e9]], [1]), [[1]], [[1]]),
        (discrete(np.eye(2), [1, 1]), [[1e9, 0], [1e-9, 1e-9]], [[1e18, 0.9], [0.9, 1e-18]]),
    ],
)
def test_awkward_plants_settle_where_a_precise_recursion_does(plant, C, R):
    assert held(scenario(plant, (C, R))).planned_mse == pytest.approx(
        recursion(plant, C, R, 60)[-1], rel=1e-6, abs=1e-28
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_repeated_row_adds_nothing_beside_strongly_correlated_ones(seed):
    random = np.random.default_rng(seed)
    plant, noise = discrete(np.eye(3) / 2, [1, 1, 1]), 1 + 0.01 * random.standard_normal((3, 3))
    rows = np.eye(3)[[2, 0, 2, 1]] * random.uniform(0.5, 2, (4, 1))
    plan = held(scenario(plant, (rows, rows @ noise @ (rows @ noise).T)))
    assert plan.planned_mse == pytest.approx(recursion(plant, np.eye(3), noise @ noise.T, 20)[-1], rel=1e-7)


@pytest.mark.parametrize("kind", PLANNERS)
@pytest.mark.parametrize("A", [[[0, 1], [0, 0]], [[0, 2], [-2, 0]], [[-1, 1], [1, -1]]])
def test_without_noise_a_plant_ends_up_known_exactly(kind, A):
    assert cosim.plan(scenario({"A": A, "Q": 0}, ([[1, 0]], 1)), kind, **PLANNERS[kind]).planned_mse == 0


def test_a_noiseless_state_is_known_only_if_it_is_sampled():
    document = scenario({"A": np.zeros((2, 2)), "Q": [1, 0]}, ([[1, 0]], 1), ([[0, 1]], 1))
    table = cosim.plan(document, "schedule", method="periodic").candidates
    assert table.query("pattern == 'a'")["mse"].item() == np.inf


def test_an_error_that_falls_as_one_over_k_is_planned_as_none():
    plant = {"discrete": True, "A": [[0, 0], [-1, 2]], "Q": [1, 0]}
    assert held(scenario(plant, ([[1, 1], [0, 1]], [[4, 2], [2, 1]]))).planned_mse < 1e-6


@pytest.mark.parametrize(("P0", "R", "warmup"), [(1e12, 1e-4, 3), (1e12, 1e-8, 2), (1e12, 1e-8, 1), (1e12, 1e-4, 40)])
def test_the_warning_about_a_wide_start_has_the_right_figure(P0, R, warmup):
    plant = discrete([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]], [0, 0, R / 100], P0)
    errors = recursion(plant, [[1, 0, 0]], [[R]], 100)
    excess = errors[warmup:60].mean() - errors[-1]
    warnings = held(scenario(plant, ([[1, 0, 0]], R), warmup=warmup)).warnings
    assert [f"{excess:+.2g}," in each for each in warnings] == [True] * int(excess > 0.02 * errors[-1])


WALK = (0.1 * 4.1) ** 0.5 / 2 - 0.05  # the filtered variance of a random walk with q = 0.1 and r = 1


@pytest.mark.parametrize("kind", PLANNERS)
@pytest.mark.parametrize(
    ("A", "weights", "C"),
    [
        ([[0, 1], [0, 0]], [0, 1], [[0, 1]]),
        ([[3, 1], [0, 0]], [0, 1], [[0, 1]]),
        ([[0.5, 0.5, 1], [0.5, 0.5, 1], [0, 0, 0]], [0, 0, 1], [[1, -1, 0], [0, 0, 1]]),  # Their sum is not seen.
    ],
)
def test_an_unseen_mode_is_refused_only_if_it_has_a_weight(kind, A, weights, C):
    plant = {"A": A, "Q": 0.1, "weights": weights}
    plan = cosim.plan(scenario(plant, (C, 1)), kind, **PLANNERS[kind])
    assert plan.planned_mse == pytest.approx(WALK, rel=1e-9)
    with pytest.raises(Infeasible, match=r"no sensor sees the mode at .*'x1'"):
        cosim.plan(scenario({**plant, "weights": [1e-30, *weights[1:]]}, (C, 1)), kind, **PLANNERS[kind])


@pytest.mark.parametrize("method", ["search", "periodic", "switching"])
@pytest.mark.parametrize("drive", [0, 1e-6])
def test_a_schedule_leaves_out_the_sensor_of_a_mode_without_weight(method, drive):
    plant = {"A": [[0, 0], [drive, 0.5]], "Q": 0.1, "weights": [1, 0]}
    plan = cosim.plan(scenario(plant, ([[1, 0]], 1), ([[0, 1]], 1)), "schedule", method=method)
    if method != "switching" or not drive:  # Given time, that rule learns from the mode that the first one drives.
        assert plan.planned_mse == pytest.approx(WALK, rel=1e-9)
    assert plan.planned_mse < 1.1 * WALK


def test_loss_may_be_too_high_for_a_mode_without_weight():
    plant = {"discrete": True, "A": np.diag([1, 3]), "Q": 1, "weights": [1, 0]}
    document = scenario(plant, (np.eye(2), 0), channels={"link": {"kind": "ideal", "loss": 0.5}})
    assert held(document).planned_mse == pytest.approx(1, rel=1e-7)
