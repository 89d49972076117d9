"""Descriptor models, ``E dx/dt = A x + B u + G w``, made explicit."""

import numpy as np

from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats
from cosim.scenario.values import matrices

_WORST_CONDITION = 1e12  # which leaves four digits


def divided(E: Floats, *others: Floats) -> list[Floats]:
    """``E^-1 M`` for each of `others`. `E` is a number times the identity, a diagonal, or a full matrix."""
    n = len(others[0])
    if E.size == 1 or E.shape in ((n,), (1, n), (n, 1)):
        E = np.eye(n) * E.ravel()
    if E.shape != (n, n):
        raise ScenarioError(matrices.describe(E), f"Give a number, a diagonal of {n}, or a {n} by {n} matrix.", key="E")
    with np.errstate(all="ignore"):
        rows = np.abs(E).max(axis=1, keepdims=True)  # Each equation in its own units, for the sake of the pivots.
        if not (rows.all() and _is_regular(E / rows)):
            problem = "it is singular, so some of the model's equations are algebraic"
            mend = "Eliminate those, as MATLAB's ss(sys, 'explicit') does. If it is no descriptor matrix, set `E = 1`."
            raise ScenarioError(problem, mend, key="E")
        results = [np.linalg.solve(E / rows, other / rows) for other in others]
    if not all((np.abs(result) <= matrices.LARGEST).all() for result in results):
        raise ScenarioError("dividing by it gives numbers past 1e100", "Choose other units for the states.", key="E")
    return results


def _is_regular(E: Floats) -> bool:
    """By the condition number in the best units for states and equations, ``rho(|E^-1| |E|)`` (Bauer, 1963)."""
    try:
        growth = np.abs(np.linalg.inv(E)) @ np.abs(E)
        # The norm bounds the spectral radius, and is far cheaper.
        return bool(
            growth.sum(axis=1).max() < _WORST_CONDITION or np.abs(np.linalg.eigvals(growth)).max() < _WORST_CONDITION
        )
    except np.linalg.LinAlgError:
        return False
