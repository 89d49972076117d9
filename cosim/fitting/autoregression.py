"""A first-order vector autoregression seen through noise, fitted by maximum likelihood."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csr_array

from cosim.fitting.filtering import Part, gradient, log_likelihood, run_filter
from cosim.fitting.stretches import Rows, Stretches
from cosim.fitting.transitions import distinct
from cosim.numerics.arrays import Floats, symmetric

GROUP = 8  # columns; the work grows with the cube of this, and the parameters with its square
_MOST_PASSES = 40


def groups(data: Stretches) -> list[list[int]]:
    """The columns in groups of about equal size, those that change together kept together."""
    ticks = [each.ticks[counted] for each, counted in zip(data.columns, data.counted, strict=True)]
    period = min(_usual_gap(data, column) for column in range(len(ticks)))
    _, when = np.unique(np.concatenate(ticks) // period, return_inverse=True)
    which = np.repeat(np.arange(len(ticks)), [len(each) for each in ticks])
    changes = csr_array((np.concatenate(data.changes), (when, which)))
    likeness = np.abs((changes.T @ changes).toarray())
    left, found = list(range(len(likeness))), []
    for remaining in range(-(-len(left) // GROUP), 0, -1):
        group = sorted(left, key=lambda column: -likeness[left[0], column])[: -(-len(left) // remaining)]
        # Columns that are recorded at times of their own each cost the filter a step, so fewer go together.
        own = [data.columns[column].ticks for column in group]
        apart = len(group) > GROUP // 2 and len(distinct(np.hstack(own))) > 3 * max(map(len, own))
        middle = len(group) // 2 if apart else 0
        found += [sorted(half) for half in (group[:middle], group[middle:]) if half]
        left = [column for column in left if column not in group]
    return found


def _usual_gap(data: Stretches, column: int) -> float:
    """The mean ticks between a column's values, within the stretches."""
    return float(np.diff(data.columns[column].ticks)[data.counted[column][1:]].mean())


def _regress(walks: Part, rows: Rows) -> tuple[Floats, Floats, Floats]:
    """One step of EM from random walks: `F`, `Q`, and the mean of ``x x'`` over the ticks.

    It regresses the smoothed change over a gap of `g` ticks on the state before it, as ``d = g (F - I) x + sqrt(g) w``.
    """
    found = run_filter(walks, rows)
    slope, g = gradient(found, rows), rows.gaps.lengths[rows.gaps.of_row[1:]].astype(float)
    Q, P, r, N = walks.Q, found.P[:-1], slope.r[1:], slope.N[1:]
    x = found.x[:-1] + np.einsum("tij,tj->ti", P, r)
    xx = (x.T * g) @ x + np.tensordot(g, P - P @ N @ P, 1)
    dx = Q @ ((r.T * g) @ x - np.tensordot(g, N @ P, 1))
    dd = np.count_nonzero(g) * Q + 2 * Q @ slope.Q @ Q
    D = np.linalg.solve(xx, dx.T).T
    return np.eye(len(Q)) + D, symmetric(dd - D @ dx.T) / np.count_nonzero(g), xx / g.sum()


def fit_group(data: Stretches, walks: list[Part]) -> Part:
    """Start from each column's random walk, take one step of EM, and climb from there by L-BFGS.

    The parameters are whitened by the start, so that they all have about the same curvature.
    """
    columns = [walk.columns[0] for walk in walks]
    rows, n = data.rows(columns), len(columns)
    gaps = np.array([_usual_gap(data, column) for column in columns])
    Q = (np.array([walk.Q.item() for walk in walks]) * gaps).clip(min=1e-3)
    R = np.maximum([walk.R.item() for walk in walks], 0.02 * Q)  # At zero, the gradient in log R vanishes.
    start = Part(columns, np.eye(n), np.diag(Q / gaps), R, np.diag(4 * np.nanmean(rows.values**2, axis=0) + 1))
    F0, Q0, xx = _regress(start, rows)
    L0, whiten = np.linalg.cholesky(Q0), np.linalg.inv(np.linalg.cholesky(xx * gaps.min()))
    lower, steps = np.tril_indices(n, -1), max(len(data.columns[column].ticks) for column in columns)

    def unpack(theta: Floats) -> tuple[Part, Floats]:
        log_r, log_scale, below, shift = np.split(theta, np.cumsum([n, n, len(lower[0])]))
        M = np.diag(np.exp(log_scale))
        M[lower] = below
        F = F0 + L0 @ shift.reshape(n, n) @ whiten
        return replace(start, F=F, Q=L0 @ M @ M.T @ L0.T, R=R * np.exp(log_r * 3)), M

    costs: list[float] = []

    def cost(theta: Floats) -> tuple[float, Floats]:
        part, M = unpack(theta)
        with np.errstate(all="ignore"):
            found = run_filter(part, rows)
            value, slope = -log_likelihood(found) / steps, gradient(found, rows)
            by_M, by_F = 2 * L0.T @ slope.Q @ L0 @ M, L0.T @ slope.F @ whiten.T
            by_theta = np.concatenate([3 * part.R * slope.R, np.diag(by_M) * np.diag(M), by_M[lower], by_F.ravel()])
        if np.isfinite(value + by_theta.sum()):
            costs.append(value)
            return value, -by_theta / steps
        if not costs:
            raise FloatingPointError
        return costs[0] + n, np.zeros_like(theta)  # A trial pole outside the unit circle blew up in a long gap.

    bounds = [(-1.8, 2.0)] * n + [(-4.0, 3.0)] * n + [(-10.0, 10.0)] * (len(lower[0]) + n * n)
    # It stops once a step gains far less log-likelihood than chance would give a single parameter.
    options = {"maxfun": _MOST_PASSES, "ftol": 0.01 / steps, "gtol": 0.02 / np.sqrt(steps), "maxcor": 30}
    found = minimize(cost, np.zeros(len(bounds)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    part = unpack(found.x)[0]
    return replace(part, F=_stable(part.F))


def _stable(F: Floats) -> Floats:
    """A pole outside the unit circle is a trend in the sample, and would blow up over a long silence."""
    poles, modes = np.linalg.eig(F)
    if np.abs(poles).max() <= 1:
        return F
    return ((modes * (poles / np.maximum(np.abs(poles), 1))) @ np.linalg.inv(modes)).real
