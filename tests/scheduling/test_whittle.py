"""`order = "whittle"`, against its formula and against the optimum that value iteration finds."""

import itertools

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from cosim.engine.run import run
from cosim.scheduling.whittle import growth, indices, indices_of
from tests.network.rig import document, layout_of, links

OLDEST = 24  # Value iteration takes no age further.
CASES = {  # poles, noises, and the chances that a poll succeeds
    "mixed": ([0.9, 1, 1.1], [1, 4, 0.1], [0.85] * 3),
    "uneven links": ([1, 1, 1], [1, 1, 3], [0.95, 0.5, 0.7]),
    "stable": ([0.5, 0.95, 1.2], [5, 1, 0.2], [0.9, 0.6, 0.9]),
    "sure": ([1, 1.25], [9, 0.3], [1, 1]),
}


def scenario(poles, noises, chances, **tables):
    """A poll and its answer take one step, and only answers are lost."""
    names = "abc"[: len(poles)]
    up = [((name, "s"), {"directed": True, "delivery": each}) for name, each in zip(names, chances, strict=True)]
    network = links(*up, *((("s", name), {"directed": True}) for name in names))
    sensors = {name: {"C": np.eye(len(names))[[i]], "R": 1e-12} for i, name in enumerate(names)}
    plant = {"discrete": True, "A": np.diag(poles), "Q": noises}
    channel = {"kind": "polling", "bitrate": 40, "order": "whittle"}
    return document(channel, sensors, plant=plant, network=network, step=1, **tables)


def errors_by_age(poles, noises):
    return np.cumsum(np.array(noises)[:, None] * np.array(poles)[:, None] ** (2 * np.arange(OLDEST)), axis=1)


def long_run_cost(poles, noises, chances, choices=None):
    """By relative value iteration on the ages: of these choices, or of the best."""
    count = len(poles)
    cost, older = sum(np.ix_(*errors_by_age(poles, noises))), np.minimum(np.arange(OLDEST) + 1, OLDEST - 1)
    values = np.zeros(cost.shape)
    for _ in range(1000):
        aged = values[np.ix_(*[older] * count)]
        fresh = [values[np.ix_(*([0] if j == i else older for j in range(count)))] for i in range(count)]
        options = np.array([s * each + (1 - s) * aged for s, each in zip(chances, fresh, strict=True)])
        change = cost + (options.min(axis=0) if choices is None else np.choose(choices, options)) - values
        if np.ptp(change) < 1e-4 * change.min():
            return change.mean()
        values += (change - change.flat[0]) / 2  # Half steps keep a periodic chain from ringing.
    raise AssertionError("it did not settle")


@pytest.mark.parametrize("case", CASES)
def test_the_index_is_within_two_percent_of_the_optimum(case):
    setup = layout_of(scenario(*CASES[case], duration=1000)).setup
    found = indices_of(setup.by_plant, {i: (chance, setup.step) for i, chance in enumerate(CASES[case][2])})
    tables = [np.interp((np.arange(OLDEST) + 1) * setup.step, *found[i]) for i in range(len(found))]
    choices = np.argmax(np.broadcast_arrays(*np.ix_(*tables)), axis=0)
    assert long_run_cost(*CASES[case], choices) < 1.02 * long_run_cost(*CASES[case])


@pytest.mark.parametrize(("case", "noise"), [("sure", 0), ("uneven links", 0.04)])
def test_so_is_a_run_that_polls_by_it(case, noise):
    summary = run(layout_of(scenario(*CASES[case], duration=8000 if noise else 700, warmup=100)).setup, 0).summary
    assert summary["predicted_mse"] == pytest.approx(long_run_cost(*CASES[case]), rel=0.02 + noise)


@pytest.mark.parametrize(("pole", "s"), [(0.9, 0.3), (1, 0.01), (1.1, 0.85), (1.2, 1)])
def test_an_exact_sensor_has_the_index_of_the_formula(pole, s):
    g = np.cumsum([0, *pole ** (2 * np.arange(2000 if pole <= 1 else 100))])
    found = growth(np.array([[pole]]), np.eye(1), np.eye(1), [(np.eye(1), np.zeros((1, 1)))], 1, 1, 5000)
    table = indices(found.ages, found.errors[0], s)
    for n in (1, 2, 9, 21):
        ahead = sum((1 - s) ** j * error for j, error in enumerate(g[n + 1 :]))
        assert np.interp(n, found.ages, table) == pytest.approx(s * s * n * ahead - s * g[: n + 1].sum(), rel=0.02)


def test_a_noisy_sensors_index_is_the_price_at_which_two_periods_tie():
    F, Q, C, R = np.array([[1, 0.1], [0, 1]]), np.diag([0, 1.0]), np.array([[1.0, 0]]), np.array([[4.0]])

    def mean_error(period):
        noises = list(itertools.accumulate(range(period), lambda P, _: F @ P @ F.T + Q, initial=0 * Q))
        moves = [np.linalg.matrix_power(F, age) for age in range(period + 1)]
        P = solve_discrete_are(moves[-1].T, C.T, noises[-1], R)
        P = P - P @ C.T @ C @ P / (C @ P @ C.T + R)
        return np.mean([np.trace(move @ P @ move.T + noise) for move, noise in zip(moves[1:], noises[1:], strict=True)])

    found = growth(F, Q, np.eye(2), [(C, R)], 1, 1, 100)
    expected = [n * (n + 1) * (mean_error(n + 1) - mean_error(n)) for n in range(1, 6)]
    assert indices(found.ages, found.errors[0], 1)[:5] == pytest.approx(expected, rel=1e-4)


def test_a_sensor_that_adds_nothing_to_a_better_one_is_seldom_asked():
    sensors = {"good": {"R": 1e-3, "period": "1 ms"}, "poor": {"R": 10, "period": "1 ms"}}
    channel = {"kind": "polling", "bitrate": 8000, "order": "whittle"}
    good, poor = run(layout_of(document(channel, sensors, duration=1)).setup, 0).tables["sensors"]["packets_sent"]
    assert good > 10 * poor
