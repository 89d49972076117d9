"""Adding replications until a study is settled. With `-s` the simulations print the figures of docs/statistics.md."""

import os

import numpy as np
import pytest
from scipy import stats

import cosim
from cosim.study.results import confidence_of
from cosim.study.statistics.ranking import rank
from cosim.study.stopping import Precision, account, why_settled

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
STUDIES = int(os.environ.get("COSIM_STUDIES", "0"))


@pytest.fixture
def walk(walk):
    return {key: value for key, value in walk.items() if key not in ("policies", "sweep")}


def half_width(values, looks):
    return stats.t.ppf(1 - 0.025 / looks, len(values) - 1) * stats.sem(values)


def test_it_stops_at_the_first_look_that_is_precise_enough_and_resumes(walk, made, tmp_path, same_tables):
    def interrupt(done, total):
        if done == 7:
            raise KeyboardInterrupt

    asked = {"precision": "15%", "max_replications": 60, "workers": 1}
    with pytest.raises(KeyboardInterrupt):
        cosim.compare(walk, **asked, out=tmp_path, progress=interrupt)
    study = cosim.compare(walk, **asked, out=tmp_path)
    errors, looks = study.runs["mse"], [5, 8, 12, 18, 27, 41, 60]
    enough = next(n for n in looks if half_width(errors[:n], 7) <= 0.15 * errors[:n].mean())
    assert 7 < enough < 60
    assert made == list(range(enough))
    for table in (study.ranking, study.fronts, study.summary.query("metric == 'mse'")):
        assert (table["high"] - table["mean"]).item() == pytest.approx(half_width(errors, 7))
    assert account(study.manifest) == (
        f"It stopped at {enough} of at most 60 replications: each mean of mse is known within ±15%."
    )
    same_tables(study, cosim.read_study(tmp_path))
    assert len(cosim.compare(walk, **asked | {"precision": 0.9}, out=tmp_path).runs) == enough
    assert len(cosim.compare(walk | {"replications": enough + 1}, out=tmp_path).runs) == len(made) == enough + 1


def test_a_clear_ranking_needs_no_precise_means_and_the_cap_is_told(walk):
    walk["policies"] = {"prompt": {}, "late": {"channels.bus.delay": 0.05}}
    clear = cosim.compare(walk | {"objective": "mean_age"}, precision=1e-6, workers=1)
    assert (len(clear.runs), clear.manifest["stopping"]["reason"]) == (10, "ranking")
    assert clear.ranking["confidence"][0] == pytest.approx(1 - 0.05 / 10)
    capped = cosim.compare(walk | {"policies": None}, precision=1e-6, max_replications=6, workers=1)
    assert len(capped.runs) == 6
    assert capped.warnings[0].startswith("It stopped at the cap of 6 replications")


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"precision": 2}, "precision: 2 is not between 0 and 100%"),
        ({"precision": "2 s"}, "is a time"),
        ({"max_replications": 50}, "none is given"),
        ({"precision": "2%", "max_replications": 2}, "2 is under the 3 replications"),
    ],
)
def test_a_bad_precision_is_refused(walk, asked, message):
    with pytest.raises(cosim.ScenarioError, match=message):
        cosim.compare(walk, **asked)


def stopped_studies(means, spread, precision, *, corrected=True):
    """The shares of false claims, and of intervals that miss the first policy's mean and its saving."""
    random, looks, places = np.random.default_rng(0), Precision(precision, 10, 200).looks, range(len(means))
    level, outcomes = confidence_of({"stopping": {"looks": len(looks) if corrected else 1}}), []
    for _ in range(STUDIES):
        values = means * random.lognormal(-(spread**2) / 2, spread, (200, len(means)))
        for count in looks:
            table = rank(values[:count], [places], "abcd"[: len(means)], {}, level=level)
            if why_settled(table, [places], precision):
                break
        first = table.iloc[0]
        false_claim = table["beaten"][np.array(means) == min(means)].any()
        saved = not means[1:] or first.saving_low <= 1 - means[0] / means[1] <= first.saving_high
        outcomes.append([false_claim, not first.low <= means[0] <= first.high, not saved, count])
    *shares, count = np.mean(outcomes, axis=0)
    print(f"{means}, spread {spread}, {level:.2%} at each look: {np.round(shares, 3)}, with {count:.0f} replications")
    return shares


@pytest.mark.skipif(STUDIES < 1000, reason="it takes COSIM_STUDIES=1000 or more to tell")
def test_stopping_early_flatters_nothing_but_would_without_the_correction():
    assert stopped_studies([1, 1], 0.1, 0.02, corrected=False)[0] > 0.1
    for setting in (([1, 1], 0.1, 0.02), ([1] * 4, 0.1, 0.02), ([0.95, 1], 0.1, 0.02), ([1], 0.5, 0.15)):
        assert max(stopped_studies(*setting)) < 0.05


def test_the_best_of_all_settings_must_be_clear_too(walk):
    """At each phase the prompt policy is clearly better, but which phase suits it is a matter of chance."""
    walk |= {"policies": {"prompt": {}, "late": {"channels.bus.delay": 0.2}}, "duration": 60}
    walk["sweep"] = {"sensors.probe.phase": [0, "50 ms"]}
    study = cosim.compare(walk, precision=1e-4, max_replications=5, workers=1)
    assert study.ranking["beaten"].tolist() == [False, False, True, True]
    assert study.manifest["stopping"]["reason"] == "cap"
