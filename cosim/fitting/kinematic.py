"""A random walk, or a velocity that walks at random, fitted to one column by maximum likelihood."""

import numpy as np
from scipy.optimize import minimize_scalar

from cosim.fitting.filtering import Part, run_filter
from cosim.fitting.stretches import Stretches
from cosim.numerics.arrays import Floats

# Over one tick: the transition, and the covariance that white noise of intensity 1 leaves.
WALK = np.array([[1.0]]), np.array([[1.0]])
VELOCITY = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1 / 3, 1 / 2], [1 / 2, 1.0]])

_LOG_RATIOS = np.array([-22.0, -13, -7, -2.5, 2, 9])  # of Q over a mean gap to R; at the last, R is next to zero
_VAGUE = 1e8


def fit_column(motion: tuple[Floats, Floats], data: Stretches, column: int) -> Part:
    """For a given ratio of `Q` to `R` their common factor has a closed form, so the search is over the ratio alone."""
    F, Q = motion
    rows, counted = data.rows([column]), data.counted[column]
    values, gap = rows.values[counted, 0], rows.gaps.lengths[rows.gaps.of_row[counted]].mean()
    # The search is scaled to the mean gap, so that it is the same however many ticks that has.
    Q, prior = Q / gap ** (2 * len(F) - 1), _VAGUE * np.diag(gap ** (-2.0 * np.arange(len(F))))

    def part(log_ratio: float, factor: float = 1.0) -> Part:
        q, r = factor / (1 + np.exp([-log_ratio, log_ratio]))
        return Part([column], F, q * Q, np.array([r]), factor * prior)

    factors: dict[float, float] = {}

    def cost(log_ratio: float) -> float:
        """Twice the negative log-likelihood of a value at the best factor, less a constant."""
        found = run_filter(part(log_ratio), rows)
        errors, variances = values - found.predicted[counted, 0], found.predicted_variance[counted, 0]
        factors[log_ratio] = factor = max(float(np.mean(errors**2 / variances)), 1e-12)
        return float(np.log(factor) + np.mean(np.log(variances)))

    costs = [cost(each) for each in _LOG_RATIOS]
    nearest = int(np.argmin(costs))
    best = _LOG_RATIOS[nearest]
    if nearest < len(costs) - 1 or cost(best - 3) < costs[nearest]:
        around = _LOG_RATIOS[max(nearest - 1, 0)], _LOG_RATIOS[min(nearest + 1, len(costs) - 1)]
        found = minimize_scalar(cost, bounds=around, method="bounded", options={"xatol": 0.05})
        best = found.x if found.fun < costs[nearest] else best
    return part(best, factors[best])
