"""On simulated logs, a fit finds the model and the parameters that made them."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import cosim
from cosim.fitting.autoregression import fit_group
from cosim.fitting.filtering import Part, gradient, log_likelihood, run_filter
from cosim.fitting.kinematic import WALK, fit_column
from cosim.fitting.stretches import Series, Stretches
from cosim.scenario.scenario import variants

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")

ROWS, FITTED = 6000, 4500


def simulate(F, Q, R, rows=ROWS):
    random = np.random.default_rng(0)
    F, states = np.array(F), np.zeros((rows, len(F)))
    for k, push in enumerate(random.multivariate_normal(np.zeros(len(F)), Q, rows - 1)):
        states[k + 1] = F @ states[k] + push
    return states[:, : len(R)] + random.normal(size=(rows, len(R))) * np.sqrt(R)


def found(fit):
    setup = variants(fit.scenario)[0].setup
    return setup.model, np.array([sensor.R.item() for sensor in setup.sensors])


def relative_errors(spectra, rows=FITTED):
    """Whittle's standard errors of log Q and log R, from each one's part in the differenced readings' spectrum."""
    parts = np.array(spectra(np.linspace(0, np.pi, 4001)[1:]))
    shares = parts / parts.sum(axis=0)
    return np.sqrt(np.diag(np.linalg.inv(rows / 2 * shares @ shares.T / shares.shape[1])))


@pytest.mark.parametrize(("Q", "R", "kept"), [(3.0, 0.5, 1), (2e-9, 1e-8, 1), (3.0, 0.5, 0.7)])
def test_a_random_walk(write_log, Q, R, kept):
    dt = 0.25
    y = simulate([[1]], [[Q * dt]], [R])[:, 0] + 1000
    rows = np.flatnonzero(np.random.default_rng(1).random(ROWS) < kept)
    fit = cosim.fit(write_log({"time": rows * dt, "y": y[rows]}))
    model, noise = found(fit)
    errors = relative_errors(lambda w: [Q * dt + 0 * w, R * (2 - 2 * np.cos(w))], FITTED * kept**3)
    assert fit.model == "random_walk"
    assert (np.abs(np.log([model.Q.item() / Q, noise.item() / R])) < 4 * errors).all()
    assert fit.columns["consistency"].item() == pytest.approx(1, abs=4 * (2 / (1500 * kept) + 2 / FITTED) ** 0.5)


def test_the_check_gives_the_known_gain_over_holding(write_log):
    # With Q = 1 and R = 2, the one-step error has the variance 4, and a change 5.
    fit = cosim.fit(write_log({"time": range(ROWS), "y": simulate([[1]], [[1]], [2])[:, 0]}), model="random walk")
    assert fit.columns["mse"].item() == pytest.approx(4, rel=4 * (2 / 1500) ** 0.5)
    assert fit.models["error_ratio"].item() == pytest.approx(0.8, rel=4 * (4 * 0.2 / 1500) ** 0.5)


def test_a_constant_velocity(write_log):
    Q, R, dt = 40.0, 0.02, 0.1
    y = simulate([[1, dt], [0, 1]], Q * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), [R])[:, 0]
    fit = cosim.fit(write_log({"time": np.arange(ROWS) * dt, "y": y}))
    model, noise = found(fit)
    errors = relative_errors(lambda w: [Q * dt**3 * (2 + np.cos(w)) / 3, R * (2 - 2 * np.cos(w)) ** 2])
    assert fit.model == "constant_velocity"
    assert model.A.tolist() == [[0, 1], [0, 0]]
    assert (np.abs(np.log([model.Q[1, 1] / Q, noise.item() / R])) < 4 * errors).all()


def test_an_autoregression_in_unlike_units(write_log):
    F, Q, R = np.array([[0.8, 0.4], [-0.3, 0.7]]), np.array([[1, 0.3], [0.3, 1]]), np.array([1, 0.6])
    unit, mean = np.array([1e3, 1e-2]), np.array([5e4, -3])
    y = simulate(F, Q, R) * unit + mean
    fit = cosim.fit(write_log({"time": range(ROWS), "a": y[:, 0], "b": y[:, 1]}))
    model, noise = found(fit)
    assert fit.model == "autoregression"
    # Four standard errors, from the spread over 30 such logs.
    assert model.A * unit / unit[:, None] == pytest.approx(F, abs=0.06)
    assert model.Q / np.outer(unit, unit) == pytest.approx(Q, abs=0.3)
    assert noise / unit**2 == pytest.approx(R, abs=0.2)
    level = np.linalg.solve(np.eye(2) - model.A, model.u.values[0])
    assert (level - mean) / unit == pytest.approx([0, 0], abs=0.22)


def density(ticks, y, F, Q, R, prior):
    """The log density of rows of readings, from their whole covariance, built tick by tick."""
    powers, spreads, at = [np.eye(len(F))], [prior], ticks - ticks[0]
    for _ in range(at[-1]):
        powers.append(F @ powers[-1])
        spreads.append(F @ spreads[-1] @ F.T + Q)
    blocks = np.array(powers)[abs(at[:, None] - at)] @ np.array(spreads)[np.minimum(at[:, None], at)]
    below = np.tril(blocks.transpose(0, 2, 1, 3).reshape(y.size, y.size))
    known = ~np.isnan(y.ravel())
    covariance = (below + np.tril(below, -1).T + np.diag(np.resize(R, y.size)))[np.ix_(known, known)]
    return multivariate_normal.logpdf(y.ravel()[known], cov=covariance) + known.sum() * np.log(2 * np.pi) / 2


@pytest.mark.parametrize("longest", [1, 9])
def test_an_autoregression_maximizes_the_density_of_the_readings(longest):
    ticks = np.cumsum(np.random.default_rng(0).integers(1, longest + 1, 80))
    y = simulate([[0.9]], [[1]], [0.7], rows=ticks[-1] + 1)[ticks]
    data = Stretches([Series(ticks, y[:, 0])], ticks[[0, 40]])
    part = fit_group(data, [fit_column(WALK, data, 0)])

    def cost(theta):
        F, Q, R = np.array([theta[0], *np.exp(theta[1:])]).reshape(3, 1, 1)
        return -sum(density(ticks[half], y[half], F, Q, R, part.prior) for half in (slice(40), slice(40, 80)))

    found = [part.F.item(), np.log(part.Q.item()), np.log(part.R.item())]
    best = minimize(cost, found, method="Nelder-Mead", options={"fatol": 1e-2, "xatol": 0.1})
    assert cost(found) < best.fun + 0.05


def test_the_likelihood_and_its_gradient_hold_over_gaps_of_any_length():
    random = np.random.default_rng(0)
    ticks, y = np.cumsum([0, 1, 2, 37, 3, 1, 100, 7, 7, 12]), random.normal(size=(10, 2))
    y[[2, 5], 0] = y[6, 1] = np.nan
    rows = Stretches([Series(ticks, each).where(~np.isnan(each)) for each in y.T], ticks[:1]).rows([0, 1])
    model = [np.array([[0.97, 0.1], [-0.05, 0.99]]), np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([0.5, 0.2])]
    found = run_filter(Part([0, 1], *model, np.eye(2)), rows)
    assert log_likelihood(found) == pytest.approx(density(ticks, y, *model, np.eye(2)))
    for place, slope in enumerate(gradient(found, rows)[:3]):
        nudge = 1e-7 * random.normal(size=slope.shape)
        nudge = nudge + nudge.T if place == 1 else nudge
        up, down = ([each + sign * nudge * (i == place) for i, each in enumerate(model)] for sign in (1, -1))
        change = (density(ticks, y, *up, np.eye(2)) - density(ticks, y, *down, np.eye(2))) / 2
        assert np.sum(slope * nudge) == pytest.approx(change, rel=1e-4)


def test_a_walk_read_at_random_times(write_log):
    random = np.random.default_rng(0)
    times = np.cumsum(random.exponential(60, 2000))
    y = np.cumsum(random.normal(0, np.sqrt(0.01 * np.diff(times, prepend=0))))
    fit = cosim.fit(write_log({"time": times, "y": y + random.normal(0, 0.3, 2000)}), model="random_walk")
    model, noise = found(fit)
    errors = relative_errors(lambda w: [0.6 + 0 * w, 0.09 * (2 - 2 * np.cos(w))], 1400)
    assert (np.abs(np.log([model.Q.item() / 0.01, noise.item() / 0.09])) < 4 * errors).all()


def test_faults_and_long_gaps_do_not_move_the_fit(write_log):
    y = simulate([[1]], [[1]], [1])[:, 0]
    y[3000:] += 40  # It drifted while the logger was off.
    y[[101, 902, 903, 4001]] += 300
    y[::50] = -9999
    times = np.arange(ROWS) + 10**7 * (np.arange(ROWS) >= 3000)
    fit = cosim.fit(write_log({"time": times, "y": y}), model="random_walk")
    model, noise = found(fit)
    errors = relative_errors(lambda w: [1 + 0 * w, 2 - 2 * np.cos(w)])
    assert (np.abs(np.log([model.Q.item(), noise.item()])) < 4 * errors).all()
    assert any(text.startswith("-9999 lies far") for text in fit.warnings)
    assert any("4 spikes" in text for text in fit.warnings)
