"""Tuning under requirements. With `-s` the simulations print the figures that docs/statistics.md gives."""

import math
import os

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.cli import main
from cosim.study.running import jobs
from cosim.study.tuning.confirmation import confirmed
from cosim.study.tuning.question import Question
from cosim.study.tuning.requirements import read_requirement
from cosim.study.tuning.search import Edge, Score, best, search
from cosim.study.tuning.space import Axis

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
STUDIES = int(os.environ.get("COSIM_STUDIES", "100"))
BITRATE, PERIOD = "channels.bus.bitrate", "sensors.probe.period"


@pytest.fixture
def walk(walk):
    """Ten packets of 32 bits a second, and none lost."""
    walk["channels"]["bus"]["loss"] = 0
    return {key: value for key, value in walk.items() if key not in ("policies", "sweep")} | {"replications": 2}


def test_the_slowest_bus_for_a_delay_is_the_packet_over_that_delay(walk, made, tmp_path):
    asked = {"minimize": BITRATE, "require": "max_delay <= 20 ms", "workers": 1, "out": tmp_path}
    tuning = cosim.tune(walk, {BITRATE: (100, "20 kbit/s")}, **asked)
    (bitrate,) = tuning.candidates.query("chosen")[BITRATE]
    assert 1600 <= bitrate < 1610
    assert tuning.requirements["bound"][0] == pytest.approx(32 / bitrate)
    assert tuning.study.manifest["answer"].startswith(f"Use a bit rate of {tuning.overrides[BITRATE]} on the bus: ")
    assert pd.read_csv(tmp_path / "requirements.csv")["requirement"].tolist() == ["max_delay <= 20 ms"]
    made.clear()
    assert cosim.tune(walk, {BITRATE: (100, "20 kbit/s")}, **asked).candidates.equals(tuning.candidates)
    assert len(made) == 4


def test_the_most_sensors_is_exact_and_the_command_says_so(walk, tmp_path, capsys):
    """Each takes 16% of the bus."""
    (tmp_path / "walk.json").write_text(pd.Series(walk).to_json())
    asked = ["--maximize", "sensors.probe.count", "--require", "utilization<90%", "--require", "delivery_ratio>=0.5"]
    assert main(["tune", str(tmp_path / "walk.json"), "--vary", "sensors.probe.count=1..20", *asked]) == 0
    printed = capsys.readouterr().out
    assert "Use 5 sensors: the greatest number that meets the requirements." in printed
    assert "`utilization < 90%` holds: utilization is 80%." in printed


def test_the_longest_battery_life_under_a_bound_on_age(walk):
    """The mean age is half a period and 16 ms."""
    walk |= {"energy": {"transmit": 1, "battery": 0.25}, "duration": 3.6}
    tuning = cosim.tune(walk, {PERIOD: (0.1, 0.3)}, maximize="first_death", require=["mean_age < 0.2"], budget=21)
    fit = tuning.candidates.query("mean_age < 0.2")
    assert tuning.study.ranking["metric"][0] == "first_death"
    assert tuning.study.ranking["mean"][1] == fit["first_death"].max() > tuning.study.ranking["mean"][0]


def test_if_nothing_will_do_it_says_what_fails_and_by_how_much(walk):
    message = (
        r"bitrate = 1.6 kbit/s, and .* `max_delay < 16 ms` fails: max_delay is 20 ms, which is 4 ms too high \(25% "
    )
    with pytest.raises(cosim.ScenarioError, match=message) as raised:
        cosim.tune(walk, {BITRATE: (400, 1600)}, minimize=BITRATE, require=["max_delay < 16 ms", "mse < 1e9"], budget=4)
    assert "mse" not in str(raised.value)


def test_what_only_the_search_passes_is_no_answer(walk, monkeypatch):
    run = jobs.run

    def slower_when_fresh(setup, replication, **options):
        record = run(setup, replication, **options)
        record.summary["max_delay"] *= 1.1 if replication < 2 else 1
        return record

    monkeypatch.setattr(jobs, "run", slower_when_fresh)
    tuning = cosim.tune(walk, {BITRATE: (1000, 4000)}, minimize=BITRATE, require="max_delay < 20 ms", workers=1)
    assert 1760 < tuning.candidates.query("chosen")[BITRATE].item() < 2000
    assert tuning.candidates["reason"].str.startswith("on fresh replications").sum() == 1


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"require": "mse"}, "require: 'mse' is not a requirement"),
        ({"require": "0 < mse < 1"}, "is not a requirement"),
        ({"require": "mes < 1"}, "Did you mean 'mse'"),
        ({"require": "mse < 1 ms"}, "has no unit"),
        ({"require": "mean_age < 1 Hz"}, "is a frequency, not a time"),
        ({"require": "delivery_ratio > 95"}, "is over 100%"),
        ({"require": "packets_lost < 0"}, "Write <= in place of <"),
        ({"require": "energy < 1 J"}, r"Add an \[energy\] table"),
        ({"minimize": "bitrate"}, "minimize: 'bitrate' is neither .* Did you mean 'channels.bus.bitrate'"),
        ({"minimize": BITRATE}, "nothing keeps"),
        ({"minimize": "planned_mse"}, "is a plan's"),
        ({"minimize": "mse", "maximize": BITRATE}, "both"),
        ({"require": "mse < 1", "replications": 1}, "one replication gives no confidence"),
        ({"require": "first_death > 1 h", "energy": {"battery": 1}}, "a run of 4 s cannot show"),
    ],
)
def test_a_bad_question_is_refused_before_any_run(walk, made, asked, message):
    walk |= {key: asked.pop(key) for key in ("replications", "energy") if key in asked}
    with pytest.raises(cosim.ScenarioError, match=message):
        cosim.tune(walk, {BITRATE: (400, 1600)}, **asked)
    assert not made


def test_a_key_is_sized_while_another_is_free():
    """The least `x` with ``(1 + (y - 0.3)^2) / x <= 0.5`` is 2."""
    axes = [Axis("x", 0.5, 50, None), Axis("y", -1, 1, None)]

    def evaluate(points):
        return [Score(math.exp(axes[0].position(x)), 2 * (1 + (y - 0.3) ** 2) / x) for x, y in points]

    assert 2 <= best(search(axes, (10, 0), evaluate, 40, Edge(0, -1)))[0] < 2.05


def test_a_small_budget_still_leaves_something_near_to_fall_back_on():
    """The search sees the edge at 0.56, and fresh replications at 0.48."""

    def evaluate(points):
        return [Score(math.exp(-x) if x < 0.56 else math.nan, 0) for (x,) in points]

    scores = search([Axis("x", 0, 1, None)], (0.5,), evaluate, 8, Edge(0, 1))
    assert confirmed(scores, lambda point: point[0] < 0.48)[0] > 0.35


def test_a_candidate_that_diverged_is_ruled_out():
    question = Question("cost", False, (), {}, True)
    figures = {"cost": np.array([1, math.inf, 1]), "diverged": np.array([0, 1, 0])}
    assert question.shortfall(figures) == "it diverged in 1 of 3 runs"


NOISES = {
    "normal, 10%": lambda random, shape: random.normal(1, 0.1, shape),
    "log-normal, 30%": lambda random, shape: random.lognormal(-0.045, 0.3, shape),
    "exponential": lambda random, shape: random.exponential(1, shape),
}


@pytest.mark.parametrize("noise", NOISES if "COSIM_STUDIES" in os.environ else ["exponential"])
def test_at_most_one_answer_in_twenty_breaks_its_requirement(noise):
    """The mean is ``1 / x``, so an answer under 1 is wrong. No noise is shared, which gives luck the most chances."""
    random, axis, wanted, answers = np.random.default_rng(0), Axis("x", 0.1, 30, None), read_requirement("mse < 1"), []

    def check(point):
        return wanted.check(NOISES[noise](random, 10) / point[0])

    def evaluate(points):
        return [Score(math.exp(axis.position(*point)), check(point).share) for point in points]

    for _ in range(STUDIES):
        answers += confirmed(search([axis], (3,), evaluate, 24, Edge(0, -1)), lambda point: check(point).is_met) or []
    at_the_limit = np.mean([check((1,)).is_met for _ in range(10 * STUDIES)])
    wrong = np.mean(np.array(answers) < 1)
    print(f"{noise}: {wrong:.2%} wrong, median {np.median(answers):.3f}; {at_the_limit:.2%} pass at the limit")
    assert len(answers) == STUDIES
    assert wrong <= 0.05
    assert 0 < at_the_limit < 0.05 + 4 * math.sqrt(0.05 / (10 * STUDIES))
