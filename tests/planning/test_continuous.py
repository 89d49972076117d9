"""With no `step`, plans are for continuous time. A Wiener plant with perfect sensors has the mean age as its error."""

import math
from fractions import Fraction

import numpy as np
import pytest

import cosim


def wiener(*periods, **settings):
    sensors = {name: {"C": 1, "R": 0, "period": period} for name, period in zip("abc", periods, strict=False)}
    return cosim.load({"duration": 20, "warmup": 1, "plant": {"A": 0, "Q": 1}, "sensors": sensors}, settings)


def held(scenario, period):
    return cosim.plan(scenario, "sampling_rate", min_period=period, max_period=period)


def link(kind, **keys):
    return {"channels.link": {"kind": kind, **keys}}


@pytest.mark.parametrize("bitrate", [1e9, 1200])
@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        ("sampling_rate", {"min_period": "30 Hz"}),
        ("allocation", {"periods": ["30 Hz", "47.3 ms"]}),
        ("schedule", {}),
    ],
)
def test_a_delay_counts_for_exactly_its_length(bitrate, kind, keys):
    plan = cosim.plan(wiener("30 Hz", **link("queue", bitrate=bitrate)), kind, **keys)
    assert plan.overrides["sensors.a.period"] == "1/30 s"
    assert plan.planned_mse == pytest.approx(1 / 60 + 32 / bitrate, abs=1e-9)
    assert plan.warnings == []


@pytest.mark.parametrize(("rate", "delay"), [(1, 0.013), (1e3, 2e-4), (1e6, 1e-7), (-5, 0.3)])
def test_a_stiff_or_unstable_plant(rate, delay):
    plan = held(wiener(0.1, **{"plant.A": -rate}, **link("ideal", delay=delay)), 0.1)
    expected = (1 + math.exp(-2 * rate * delay) * math.expm1(-0.2 * rate) / (0.2 * rate)) / (2 * rate)
    assert plan.planned_mse == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("periods", "phase", "tolerance"),
    [
        ((Fraction(1, 60), Fraction(1, 30)), 0, 1e-7),
        ((Fraction(1, 60), Fraction(1, 30)), 0.004, 1e-7),
        ((0.007, 0.0113), 0, 1e-3),
        ((0.016667, 0.033333), 0, 2e-3),  # They drift apart by a thirtieth of a period in the run,
        ((0.01, 0.010001), 0, 2e-3),  # these by a fifth,
        ((0.01, 0.0101731), 0.002, 4e-3),  # and these by thirty periods, of which the plan takes one.
        ((Fraction(100, 5994), 0.02, 0.0314159), 0, 2e-3),
    ],
)
def test_any_periods_give_the_mean_age_over_the_run(periods, phase, tolerance):
    times = [np.arange(round(21 / period)) * float(period) + phase * (i == 1) for i, period in enumerate(periods)]
    gaps = np.diff(np.sort(np.concatenate(times)).clip(1, 20))
    plan = held(wiener(*(f"{each} s" for each in periods), **{"sensors.b.phase": phase}), f"{periods[0]} s")
    assert plan.planned_mse == pytest.approx(gaps @ gaps / 2 / 19, rel=tolerance)


@pytest.mark.parametrize("count", [2, 3, 8])
def test_phases_fall_anywhere(count):
    for phase, age, tolerance in (("staggered", 0.1 / 2 / count, 1e-7), ("random", 0.1 / (count + 1), 0.006)):
        plan = held(wiener(0.1, **{"sensors.a": {"count": count, "phase": phase}}), 0.1)
        assert plan.planned_mse == pytest.approx(age, rel=tolerance)


def test_a_random_phase_waits_half_a_frame():
    channel = link("tdma", bitrate=32_000, slot="7 ms")
    plan = held(wiener(0.07, **{"sensors.a.phase": "random"}, **channel), 0.07)
    assert plan.planned_mse == pytest.approx(0.035 + 0.0035 + 0.001, rel=0.002)


def test_packets_that_overtake_each_other():
    """The age exceeds a value if each packet since has been delayed beyond now."""
    ages, since = np.meshgrid(np.arange(200) + 1, (np.arange(1000) + 0.5) / 1000)
    late = np.cumprod(np.exp(-(since + ages - 1) / 3), axis=1)
    plan = held(wiener(0.1, **link("ideal", delay={"kind": "exponential", "mean": 0.3})), 0.1)
    assert plan.planned_mse == pytest.approx(0.1 * (0.5 + late.sum(axis=1).mean()), rel=0.006)


def test_the_best_period_is_tidy_and_owes_nothing_to_the_engines_tick():
    channel = link("queue", bitrate=3200, service="exponential")
    plans = [
        cosim.plan(wiener(own, **channel, **more), "sampling_rate")
        for own, more in [(1, {}), (1, {"noise_step": 0.007})]
    ]
    assert plans[0].candidates.equals(plans[1].candidates)
    assert plans[0].overrides == {"sensors.a.period": "19.3 ms"}  # D/M/1 is best at a load of 0.5169.
    assert plans[0].planned_mse == pytest.approx(0.022526, rel=1e-4)


def test_ratios_stay_exact_and_no_note_speaks_of_the_step():
    plan = cosim.plan(wiener("60 Hz", "45 Hz"), "sampling_rate")
    assert plan.overrides == {"sensors.a.period": "1.68 ms", "sensors.b.period": "2.24 ms"}
    assert ["`min_period`" in each and "step" not in each for each in plan.warnings] == [True]


def test_a_period_may_match_a_frame_that_is_not_tidy():
    plan = cosim.plan(wiener(0.1, **link("tdma", bitrate=3200, slot="12.3456 ms")), "sampling_rate")
    assert plan.overrides == {"sensors.a.period": "12.3456 ms"}
    assert plan.planned_mse == pytest.approx(0.0123456 / 2 + 0.01, rel=1e-7)


def test_an_exact_allocation_among_periods_with_no_common_part():
    plan = cosim.plan(wiener(1, 1), "allocation", periods=[["60 Hz", "7 ms"], ["30 Hz", "11.3 ms"]], budget=4800)
    assert list(plan.overrides.values()) == ["1/60 s", "11.3 ms"]
    assert plan.planned_mse == pytest.approx(0.0113 / 2 - 0.0113**2 * 60 / 6, rel=1e-3)  # the lesser of two ages


def test_a_schedule_samples_ahead_by_the_exact_processing_delay():
    plan = cosim.plan(wiener(0.1, 0.1, **{"sensors.*.processing_delay": "1.2345 ms"}), "schedule")
    assert (plan.overrides["sensors.a.phase"], plan.planned_mse) == ("98.7655 ms", pytest.approx(0.0512345, rel=1e-7))


@pytest.mark.parametrize(
    ("channel", "tolerance"),
    [(link("queue", bitrate=9600, delay="0.77 ms"), 0.002), (link("ideal", loss=0.5, delay="3 ms"), 0.02)],
)
def test_a_run_predicts_what_was_planned(channel, tolerance):
    plant = {"A": [[0, 1], [-40, -0.5]], "Q": [0, 1]}
    sensors = {"a": {"C": [[1, 0]], "R": 1e-5, "period": "60 Hz"}, "b": {"C": [[0, 1]], "R": 0.01, "period": "23.7 ms"}}
    plan = held(cosim.load({"duration": 200, "warmup": 5, "plant": plant, "sensors": sensors}, channel), "60 Hz")
    assert plan.planned_mse == pytest.approx(cosim.simulate(plan.scenario).summary["predicted_mse"], rel=tolerance)
