"""The model is chosen by its error over the gaps that the written policies leave."""

import numpy as np
import pytest
from scipy.signal import lfilter

import cosim
from cosim.fitting.filtering import Part
from cosim.fitting.policies import MULTIPLES, SCALES, Trial
from cosim.fitting.stretches import Series, Stretches
from cosim.report.tables import fits

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")


def test_a_velocity_that_soon_dies_away_is_not_carried_through_the_gaps(write_log, tmp_path):
    # With changes that keep 0.7 of the last one, the next is well predicted by a velocity, and the tenth is not.
    y = np.cumsum(lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=2000)))
    log = write_log({"time": range(2000), "y": y})
    fit = cosim.fit(log)
    assert fit.models.set_index("model")["error_ratio"].idxmin() == "constant_velocity"
    assert fit.model != "constant_velocity"
    assert fit.models.set_index("model")["gap_error_ratio"].idxmax() == "constant_velocity"
    sparse = {"sensors.*.period": 16}
    kept, moving = (
        cosim.simulate(cosim.load(each.scenario.to_dict(), sparse)).summary["mse"]
        for each in (fit, cosim.fit(log, model="constant_velocity"))
    )
    assert kept < moving
    assert "gaps that the policies below leave" in fit.save(tmp_path).read_text()
    assert "over the policies' gaps" in fits.grids(fit._fitted)[0].headers


def test_the_errors_over_the_gaps_are_those_of_a_random_walk():
    rows = 40_000
    data = Stretches([Series(np.arange(rows), np.cumsum(np.random.default_rng(0).normal(size=rows)))], np.array([0]))
    trial = Trial(data, data, 1, [1.0], np.ones(1))
    errors = trial.errors(Part([0], np.eye(1), np.eye(1), np.array([1e-9]), 1e9 * np.eye(1)))[:, 0]
    for multiple, error, holding in zip(MULTIPLES, errors, trial.holding()[:, 0], strict=False):
        # The mean of 0 to m - 1. Over one gap, the mean square has a relative variance of at most 2.
        assert error == pytest.approx((multiple - 1) / 2, rel=4 * (2 * multiple / rows) ** 0.5)
        assert error == pytest.approx(holding)
    held, squares = data.columns[0].values[0], []
    for value in data.columns[0].values:
        held = value if abs(value - held) > SCALES[-1] else held
        squares.append((value - held) ** 2)
    assert errors[-1] == pytest.approx(np.mean(squares))
