"""Sampled-data design: the plant and its cost under a held input, the optimal gain, and the steady input."""

import warnings
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats, square_root, symmetric
from cosim.numerics.discretize import discretize, repeat
from cosim.scenario.dynamics import Dynamics
from cosim.scenario.values.fields import SECOND, show_time


class Sampled(NamedTuple):
    """Under a held input, ``x+ = F x + G u``, and the period costs ``[x; u]' cost [x; u]``.

    That is an integral over seconds, or for a discrete plant a sum over ticks (Åström and Wittenmark, 1997, 11.1).
    """

    F: Floats
    G: Floats
    cost: Floats


class Regulator(NamedTuple):
    """``u = -K x``, whose cost to go is ``x' S x``. An error `e` in `x` adds ``e' Gamma e`` to a period's cost."""

    K: Floats  # with a row of zeros for an input that no actuator drives
    S: Floats
    Gamma: Floats


def sampled(plant: Dynamics, span: int, step: int) -> Sampled:
    """Over `span` nanoseconds, which for a discrete plant are whole ticks of `step`."""
    n, m = plant.B.shape
    held = np.block([[plant.A, plant.B], [np.zeros((m, n)), plant.discrete * np.eye(m)]])
    weights = linalg.block_diag(*plant.costs)
    moved, cost = (
        repeat(held.T, weights, span // step) if plant.discrete else discretize(held.T, weights, span / SECOND)
    )
    return Sampled(moved.T[:n, :n], moved.T[:n, n:], cost)


def lqr(plant: Dynamics, period: int, step: int, driven: list[int]) -> Regulator:
    """The stabilizing gain of least cost, from the discrete Riccati equation with a cross term.

    If the cost does not see a mode on the edge of stability, no gain is least. That mode is then damped a little.
    """
    (F, G, cost), n = sampled(plant, period, step), len(plant.A)
    G, kept = G[:, driven], [*range(n), *(n + column for column in driven)]
    cost = cost[np.ix_(kept, kept)]
    is_finite = all(np.isfinite(each).all() for each in (F, G, cost))
    for slack, units in product((0, 1e-9, 1e-7, 1e-5, 1e-3), _units(F, G, cost) if is_finite else ()):
        with suppress(ValueError), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", linalg.LinAlgWarning)
            scaled = np.hstack([F, G]) * units / units[:n, None]
            gain, S, Gamma = _solve(scaled, cost * np.outer(units, units), slack)
            K, squares = np.zeros((plant.B.shape[1], n)), np.outer(units[:n], units[:n])
            K[driven] = units[n:, None] * gain / units[:n]
            return Regulator(K, S / squares, Gamma / squares)
    problem = f"no gain stabilizes the plant with an input that is held for {show_time(period)}"
    raise ScenarioError(problem, "Shorten the period, or give the plant an `input_cost` above zero.", key="period")


def _units(F: Floats, G: Floats, cost: Floats) -> list[Floats]:
    """Of the states and the inputs, in which each costs about 1 over the next few periods.

    An unstable state also costs the input that holds it. Where that is far more, the second choice allows for it.
    """
    n, m = G.shape
    held = np.block([[F, G], [np.zeros((m, n)), np.eye(m)]])
    with np.errstate(all="ignore"):
        growth = max(1.0, float(np.abs(np.linalg.eigvals(F)).max()))
        sizes = np.diag(repeat(held.T / growth, cost, n + 1)[1])
        units = np.where((sizes > 0) & np.isfinite(sizes), sizes**-0.5, 1.0)
        effect = np.abs(G * units[n:] / units[:n, None]).max()
    return [units, np.append(units[:n] * effect, units[n:])] if growth > 1 and 0 < effect < 1 else [units]


def _solve(motion: Floats, cost: Floats, slack: float) -> tuple[Floats, Floats, Floats]:
    """`motion` is ``[F G]``. It raises ValueError if there is no solution."""
    n = len(motion)
    F, G = motion[:, :n], motion[:, n:]
    cost = symmetric(cost) + slack * np.eye(len(cost))
    S = linalg.solve_discrete_are(F, G, cost[:n, :n], cost[n:, n:], s=cost[:n, n:])
    whole = cost + motion.T @ S @ motion
    K = np.linalg.solve(whole[n:, n:], whole[n:, :n])
    Gamma = symmetric(whole[:n, n:] @ K)
    is_solution = np.abs(whole[:n, :n] - Gamma - S).max() <= 1e-7 * np.abs(whole).max()
    if not (is_solution and np.abs(np.linalg.eigvals(F - G @ K)).max() < 1 - 1e-10):
        raise ValueError
    return K, S, Gamma


def steady_state(plant: Dynamics, driven: list[int]) -> tuple[Floats, Floats]:
    """The maps from ``[setpoint; u]`` to the state at which the plant is to rest, and to the input that holds it there.

    `u` is the plant's own known input. If no input holds the setpoint, the state is the nearest by the cost.
    """
    n, m = plant.B.shape
    A, B = plant.A - plant.discrete * np.eye(n), plant.B[:, driven]
    wanted, inputs = np.eye(n, n + m), np.zeros((m, n + m))
    rows = np.linalg.norm(B / _lengths(B), axis=1, keepdims=True)
    rows[rows == 0] = 1
    inputs[driven] = -_solved(B / rows, np.hstack([A, plant.B]) / rows)
    targets = setpoints(plant)
    terms = np.abs(np.hstack([A, plant.B])) @ np.abs(targets.T)
    if (np.abs((np.hstack([A, plant.B]) + plant.B @ inputs) @ targets.T) <= 1e-9 * terms).all():
        return wanted, inputs

    units = _balanced(np.hstack([A, B]), np.diag(plant.costs[0]))
    motion, wanted = np.hstack([A, B]) * units, wanted / units[:n, None]
    rows = _lengths(motion.T)[:, None]
    rest, free = _solved(motion / rows, -np.hstack([0 * A, plant.B]) / rows), linalg.null_space(motion / rows)
    cost = square_root(plant.costs[0] * np.outer(units[:n], units[:n])).T
    for weights in (cost, np.eye(n)):  # What the cost leaves open stays near the setpoint.
        left, strengths, right = np.linalg.svd(weights @ free[:n])
        rank = int(np.sum(strengths > 1e-10 * np.linalg.norm(weights)))
        rest += free @ (right[:rank].T / strengths[:rank]) @ left[:, :rank].T @ weights @ (wanted - rest[:n])
        free = free @ right[rank:].T
    rest *= units[:, None]
    inputs[driven] = rest[n:]
    return rest[:n], inputs


def _balanced(motion: Floats, weights: Floats) -> Floats:
    """Units for the columns, in which each row's entries are alike and the first columns' `weights` are near 1.

    They are a least-squares fit of the logarithms (Curtis and Reid, 1972), so they follow a change of units.
    """
    sizes = np.abs(motion)
    known = sizes > 1e-13 * np.minimum(sizes.max(axis=0), sizes.max(axis=1, keepdims=True))  # The rest is rounding.
    logs = np.log(np.where(known, sizes, 1))
    shares = known / np.maximum(known.sum(axis=1, keepdims=True), 1)
    normal, right = np.diag(known.sum(axis=0)) - shares.T @ known, shares.T @ logs.sum(axis=1) - logs.sum(axis=0)
    weighed = np.flatnonzero(weights > 0)
    normal[weighed, weighed] += 100
    right[weighed] -= 100 * np.log(weights[weighed]) / 2
    return np.exp(np.linalg.lstsq(normal, right, rcond=1e-12)[0])


def setpoints(plant: Dynamics) -> Floats:
    """Each ``[setpoint; u]`` that holds at some time, as a row."""
    times = np.array(sorted({0, *(time for steps in (plant.setpoint, plant.u) if steps for time in steps.times)}))
    return np.hstack(
        [
            steps.at(times) if steps else np.zeros((len(times), width))
            for steps, width in zip((plant.setpoint, plant.u), plant.B.shape, strict=True)
        ]
    )


def _lengths(matrix: Floats) -> Floats:
    lengths = np.linalg.norm(matrix, axis=0)
    return np.where(lengths > 0, lengths, 1)


def _solved(matrix: Floats, right: Floats) -> Floats:
    """By least squares, whatever the units of the unknowns."""
    return np.linalg.pinv(matrix / _lengths(matrix), 1e-12) @ right / _lengths(matrix)[:, None]
