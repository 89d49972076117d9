from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

from cosim.numerics.discretize import repeat
from cosim.numerics.riccati.solver import Cycle, Riccati, stack


def solver(F, Q):
    F, Q = np.atleast_2d(F).astype(float), np.atleast_2d(Q).astype(float)
    return Riccati(partial(repeat, F, Q), np.eye(len(F)))


def every_tick(C, R, delivery=1.0):
    first = np.zeros(1, dtype=np.int64)
    return Cycle(1, first, first, np.array([delivery]), *stack([np.atleast_2d(C)], [np.atleast_2d(R)]))


def refiltered(F, Q, C, R, length, samples, tick):
    """The error at `tick`, from a filter run afresh over the samples that have arrived by then."""
    P = np.eye(len(F))
    for now in range(tick + 1):
        P = F @ P @ F.T + Q
        for at, sensor, lag in samples:
            if now % length == at and now + lag <= tick:
                P = P - P @ C[sensor].T @ np.linalg.solve(C[sensor] @ P @ C[sensor].T + R[sensor], C[sensor] @ P)
                P = (P + P.T) / 2
    return np.trace(P)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 6), st.sampled_from([1, 2, 3, 10]))
def test_the_mean_error_is_that_of_a_filter_run_afresh_at_every_tick(seed, length, states):
    random = np.random.default_rng(seed)
    F = random.standard_normal((states, states))
    F *= 0.9 / np.abs(np.linalg.eigvals(F)).max()
    Q = np.diag(random.uniform(0.1, 1, states))
    C = [random.standard_normal((outputs, states)) for outputs in (1, 2)]
    R = [np.array([[0.3]]), np.array([[0.2, 0.1], [0.1, 0.4]])]
    samples = sorted(
        zip(random.integers(length, size=4), random.integers(2, size=4), random.integers(12, size=4), strict=True)
    )
    ticks, sensors, lags = np.array(samples).T.copy()
    found = solver(F, Q).mean_error(Cycle(length, ticks, sensors, np.ones(4), *stack(C, R)), lags[None] * 1.0)
    expected = np.mean([refiltered(F, Q, C, R, length, samples, 120 + tick) for tick in range(length)])
    assert found[0] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("F", "Q", "R"),
    [
        ([[1, 1], [0, 1]], [[0, 0], [0, 1e-12]], 1),  # a filter that takes thousands of ticks to settle
        ([[1.5, 1], [0, 1.2]], [[0, 0], [0, 0]], 1),  # unstable, and with no noise to stir it
        ([[1, 1], [0, 1]], [[0, 0], [0, 1]], 1e-14),  # a sensor that is all but perfect
        ([[0.5, 1], [0, 1]], [[1e6, 0], [0, 1e-6]], 1e3),  # states of very different sizes
    ],
)
def test_hard_plants_give_the_algebraic_solution(F, Q, R):
    C = np.array([[1.0, 0.0]])
    expected = solve_discrete_are(np.transpose(F), C.T, np.array(Q, dtype=float), [[R]])
    assert np.diag(solver(F, Q).steady(every_tick(C, R))) == pytest.approx(np.diag(expected), rel=1e-5)


@pytest.mark.parametrize("delivery", [0.31, 0.5, 0.9])
def test_an_unstable_plant_settles_while_enough_packets_arrive(delivery):
    P = solver(1.2, 1).steady(every_tick(1, 0, delivery))
    assert P[0, 0] == pytest.approx(1 / (1 - 1.44 * (1 - delivery)), rel=1e-6)


def test_nothing_settles_with_too_much_loss_or_an_unseen_mode():
    assert solver(1.2, 1).steady(every_tick(1, 0, 0.3)) is None  # The threshold is 1 - 1 / 1.2^2 = 0.3056.
    assert solver(np.eye(2), np.eye(2)).steady(every_tick([[1, 0]], 1)) is None


def test_a_constant_ends_up_known_exactly():
    P = solver(np.eye(2), np.diag([1, 0])).steady(every_tick(np.eye(2), np.eye(2)))
    assert np.diag(P) == pytest.approx([(1 + 5**0.5) / 2, 0], abs=1e-9)
    for noise in (0.1, 0.3, 7):
        assert solver(1, 0).steady(every_tick(1, noise)) == pytest.approx(0, abs=1e-9)
