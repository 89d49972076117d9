"""The filter cares nothing for units, origin or order, and keeps its digits on awkward models."""

from dataclasses import replace

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim import extend
from cosim.engine.record import Trace
from cosim.engine.run import run
from cosim.estimation.arrivals import Arrivals
from cosim.estimation.estimator import Estimates, LostDigits, Site
from cosim.estimation.lanes import LaneLog
from cosim.routing.layout import Layout
from tests.scenarios import OSCILLATOR, figures, pick, setup_of, traced, walk, within

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")

TRIPLE = {"A": np.eye(3, k=1), "Q": [0, 0, 1e-6]}
MODELS = [
    ({"A": [[0, 1], [-1, -0.1]], "Q": [0, 1]}, [[1, 0]], [[1]]),
    ({"A": [[0, 1], [-2, -0.4]], "Q": [[1, 0.5], [0.5, 2]]}, [[1, 0], [1, 1]], [[0.02, 0.01], [0.01, 0.03]]),
    (TRIPLE | {"P0": 1e12}, [[1, 0, 0]], [[1e-4]]),
    ({"A": [[-1, 0, 0], [1, -90, 0], [0, 1, 0]], "Q": [1, 0, 0]}, [[0, 0, 1], [1, 1, 0]], [[0.1, 0], [0, 0]]),
    ({"discrete": True, "A": [[0, 0], [-1, 0.9]], "Q": [1, 0.1]}, [[1, 1], [0, 1]], [[4, 2], [2, 1]]),
]


def document_of(plant, C, R, trigger="periodic", **keys):
    n = len(plant["A"])
    full = {
        key: np.diag(np.ones(n) * value) if np.ndim(value) < 2 else np.array(value)
        for key, value in (("Q", plant["Q"]), ("P0", plant.get("P0", 1)))
    }
    plant = {"x0": np.zeros(n), "weights": np.ones(n), **plant, **full, "A": np.array(plant["A"], dtype=float)}
    sensor = {"C": np.array(C, dtype=float), "R": np.array(R, dtype=float), "period": 0.2, "trigger": {"kind": trigger}}
    link = {"kind": "ideal", "delay": 0.25, "loss": 0.2}
    return {
        "duration": 6,
        "warmup": 3,
        "step": 0.1,
        "plant": plant,
        "sensors": {"probe": sensor},
        "channels": {"link": link},
        **keys,
    }


def transformed(document, states, outputs, origin):
    """With ``x' = states (x + origin)`` and ``y' = outputs y``."""
    plant, sensor = document["plant"], document["sensors"]["probe"]
    A, square = plant["A"] * states[:, None] / states, np.outer(states, states)
    x0 = states * (plant["x0"] + origin)
    pull = (plant.get("discrete", False) * np.eye(len(A)) - A) @ (states * origin)
    plant = plant | {
        "A": A,
        "Q": plant["Q"] * square,
        "P0": plant["P0"] * square,
        "x0": x0,
        "u": pull,
        "weights": states**-2,
    }
    sensor = sensor | {"C": outputs @ sensor["C"] / states, "R": outputs @ sensor["R"] @ outputs.T}
    return document | {"plant": plant, "sensors": {"probe": sensor}}


@st.composite
def changes(draw, states, outputs):
    def scales(count):
        return np.array(draw(st.lists(pick(1e-9, 3e-5, 1.0, -7.0, 2e4, 1e9), min_size=count, max_size=count)))

    rows = [*draw(st.permutations(range(outputs))), *draw(st.lists(st.integers(0, outputs - 1), max_size=2))]
    return (
        np.abs(scales(states)),
        scales(len(rows))[:, None] * np.eye(outputs)[rows],
        np.full(states, draw(pick(0, 37.0))),
    )


def estimates_from(setup, samples):
    """The filter alone, on a sample at every second tick that arrives three ticks later."""
    count, n = 2 * len(samples), len(setup.model.A)
    out = Estimates(
        0, np.zeros((0, n)), np.zeros((count, n)), np.zeros((count, n)), np.full(count, -1), np.zeros((0, n, n))
    )
    number = np.arange(len(samples) - 2)
    arrived = (2 * number + 3) * setup.step
    layout = Layout(setup)
    estimator = setup.estimator.start(Site(setup, np.arange(1), layout, LaneLog(layout)))
    estimator.load(out, next(setup.plant.blocks(setup, cosim.numerics.streams.Streams(0, 0), count)).drive, 0)
    try:
        estimator.catch_up(
            Arrivals(0 * number, number, 2 * number, samples[:-2], arrived, arrived, 0 * number),
            (count - 1) * setup.step,
        )
    except LostDigits:
        return estimates_from(replace(setup, factored=True), samples)
    return out.means, np.sqrt(out.variances)


@settings(max_examples=60)
@given(st.sampled_from(MODELS), pick("periodic", "smart"), pick(0.1, None), st.data())
def test_units_origin_and_order_change_no_figure(model, trigger, step, data):
    document = document_of(*model, trigger, step=0.1 if model[0].get("discrete") else step)
    other = transformed(document, *data.draw(changes(len(model[0]["A"]), len(model[1]))))
    assert figures(other).predicted_mse[0] == pytest.approx(figures(document).predicted_mse[0], rel=1e-5)


@settings(max_examples=60)
@given(st.sampled_from(MODELS), st.data())
def test_nor_the_estimate_from_the_same_samples(model, data):
    document = document_of(*model)
    states, outputs, origin = data.draw(changes(len(model[0]["A"]), len(model[1])))
    samples = np.random.default_rng(0).standard_normal((30, len(model[1])))
    means, deviations = estimates_from(setup_of(document), samples)
    moved = (samples + np.array(model[1]) @ origin) @ outputs.T
    others, _ = estimates_from(setup_of(transformed(document, states, outputs, origin)), moved)
    assert (np.abs(others / states - origin - means) <= 1e-5 * (deviations + np.abs(means))).all()


def precise_variances(setup, packets):
    """The covariance recursion at 100 digits, for packets that come in order. An exact reading has 1e-45 of noise."""
    with mpmath.workdps(100):
        A, Q, P = (mpmath.matrix(each.tolist()) for each in (setup.model.A, setup.model.Q, setup.model.P0))
        F, n = A, len(A)
        if not setup.model.discrete:
            whole = np.block([[-setup.model.A, setup.model.Q], [np.zeros((n, n)), setup.model.A.T]])
            E = mpmath.expm(mpmath.matrix(whole.tolist()) * setup.step / 10**9)
            F = E[n:, n:].T
            Q = F * E[:n, n:]
        C, R = (mpmath.matrix(each.tolist()) for each in (setup.sensors[0].C, setup.sensors[0].R))
        arrived = packets[packets.fate == "delivered"]
        sampled, known = (np.ceil(times * 1e9 / setup.step - 1e-6) for times in (arrived.sampled_at, arrived.ended_at))
        news, shown, rows = {}, P, []
        for tick in range(setup.ticks):
            if tick in sampled.values:
                P = P - P * C.T * (C * P * C.T + R + mpmath.eye(len(R)) * mpmath.mpf("1e-45")) ** -1 * C * P
                lag = int(known[sampled == tick].item()) - tick
                news[tick + lag] = P, lag
            shown, lag = news.get(tick, (shown, 0))
            for _ in range(lag):
                shown = F * shown * F.T + Q
            rows.append([float(shown[i, i]) for i in range(n)])
            P, shown = F * P * F.T + Q, F * shown * F.T + Q
    return np.array(rows)


@pytest.mark.parametrize("link", [{"kind": "ideal"}, {"kind": "ideal", "delay": 2.05, "loss": 0.3}])
@pytest.mark.parametrize(
    ("plant", "C", "R"),
    [
        *MODELS[2:],
        (TRIPLE | {"P0": 1e16}, [[1, 0.5, 0]], [[1e-4]]),
        (TRIPLE | {"Q": 0, "P0": 1e10}, [[1, 0, 0]], [[1e-6]]),
        ({"A": [[0, 0], [0, 0]], "Q": 1e-4, "P0": 1e14}, [[1, -1]], [[1e-3]]),
        ({"A": [[0]], "Q": 1}, [[1], [4]], [[0.25, 1], [1, 4]]),
        ({"discrete": True, "A": [[0, 1], [0, 0]], "Q": [0, 1]}, [[3, 1], [1, 0]], [[0, 0], [0, 0]]),
        ({"discrete": True, "A": [[2, 1], [0, 1.5]], "Q": [0, 1]}, [[1, 0], [1, 0], [1, 1]], np.zeros((3, 3))),
    ],
)
def test_awkward_models_agree_with_a_precise_recursion(plant, C, R, link):
    setup = setup_of(document_of(plant, C, R, channels={"link": link}), {"sensors.probe.period": 0.1})
    _, packets, estimates = traced(setup)
    expected = precise_variances(setup, packets).ravel()
    np.testing.assert_allclose(estimates["std"] ** 2, expected, rtol=1e-4, atol=1e-18)
    assert (np.abs(estimates.estimate - estimates.truth) <= 6 * np.sqrt(expected) + 1e-9).all()


def test_a_reading_that_repeats_another_but_for_rounding_adds_nothing():
    twice = {"C": [[1], [3]], "R": [[0.01, 0.03], [0.03, 0.09]]}
    runs = figures(walk(sensor=twice | {"period": 0.1}, step=0.1, duration=50, warmup=5), replications=8)
    assert runs.predicted_mse[0] == pytest.approx((np.sqrt(0.01 + 0.004) - 0.1) / 2)
    assert within(runs.mse, runs.predicted_mse[0])


EVENTS = [
    {"kind": "send_on_delta", "delta": 0.2},
    {"kind": "send_on_area", "alpha": 0.01},
    {"kind": "prediction", "delta": 0.1},
    {"kind": "prediction", "delta": 0.1, "predictor": "linear"},
    {"kind": "smart", "delta": 0.1},
]


@pytest.mark.parametrize("trigger", EVENTS)
def test_the_factored_filter_is_the_plain_one(trigger):
    link = {"kind": "ideal", "delay": 0.035, "loss": 0.05}
    setup = setup_of(walk(link, plant=OSCILLATOR, sensor={"trigger": trigger, "R": 1e-3, "count": 2}, duration=4))
    assert run(replace(setup, factored=True), 0).summary == pytest.approx(run(setup, 0).summary, rel=1e-5, nan_ok=True)


@pytest.mark.parametrize("trigger", EVENTS)
def test_every_trigger_can_start_from_an_unknown_state(trigger):
    plant = OSCILLATOR | {"A": [[0, 1], [-30, -11]], "P0": 1e14}
    document = walk(plant=plant, sensor={"trigger": trigger, "R": 1e-3}, duration=30, warmup=10)
    wide, usual = figures(document, replications=6), figures(document, {"plant.P0": 1}, replications=6)
    assert within(wide.mse - usual.mse, 0) or wide.mse.mean() == pytest.approx(usual.mse.mean(), rel=0.01)


def test_the_silence_of_an_exact_area_does_not_lead_the_filter_astray():
    sensor = {"R": 0, "trigger": {"kind": "send_on_area", "alpha": 0.005}}
    document = walk(
        {"kind": "ideal", "delay": 0.013}, plant=OSCILLATOR, sensor=sensor, duration=300, warmup=1, step=0.001
    )
    assert figures(document).mse[0] < figures(document, {"estimator.silence": "ignore"}).mse[0]


@pytest.mark.parametrize("factor", [1e-9, -1e3])
def test_silence_does_not_care_for_a_sensors_unit_or_a_repeated_row(factor):
    def with_second(C, R, delta):
        document = walk(sensor={"trigger": EVENTS[0], "R": 0})
        document["sensors"]["second"] = {
            "C": C,
            "R": R,
            "period": 0.01,
            "phase": 0.5,
            "trigger": EVENTS[0] | {"delta": delta},
        }
        return figures(document, replications=1).iloc[0][["mse", "predicted_mse"]].tolist()

    usual = with_second([[1]], 0, 0.15)
    assert with_second([[factor]], 0, 0.15 * abs(factor)) == pytest.approx(usual)
    assert with_second([[2], [factor]], 0, [0.9, 0.15 * abs(factor)]) == pytest.approx(usual)


@pytest.mark.parametrize("trigger", [{"kind": "periodic"}, {"kind": "adaptive"}, *EVENTS])
@pytest.mark.parametrize("step", [0.01, None])
def test_a_far_origin_does_not_swallow_the_noise(trigger, step):
    trigger = {key: value * 1e-9 if key in ("delta", "alpha") else value for key, value in trigger.items()}
    document = walk(
        plant={"A": [[0]], "Q": 1e-18, "P0": 1e-18}, sensor={"R": 1e-20, "trigger": trigger}, duration=1, step=step
    )
    near, (far, packets, estimates) = run(setup_of(document), 0), traced(setup_of(document, {"plant.x0": 1.7e9}))
    assert far.summary == pytest.approx(near.summary, rel=1e-9, abs=0, nan_ok=True)
    np.testing.assert_allclose([*estimates.truth, *estimates.estimate, *packets.value], 1.7e9)


@pytest.mark.parametrize("plant", [{"A": [[-0.01]], "x0": 1e17}, {"A": [[0]], "u": [1e17]}])
def test_nor_does_a_long_journey(plant):
    assert figures(walk(plant=plant | {"Q": 1})).mse[0] == pytest.approx(
        figures(walk(plant={"A": plant["A"], "Q": 1})).mse[0]
    )


def test_where_the_origin_cannot_move_the_run_fails_with_the_reason():
    document = walk(plant={"A": [[0]], "Q": 1, "x0": 1e16}, sensor={"range": 2e16, "bits": 64})
    with pytest.raises(cosim.SimulationError, match="rounding would swamp"):
        figures(document)


def test_nees_has_no_unit():
    def nees(scale):
        plant = {"A": -np.eye(3), "Q": [1, scale**2, 0], "P0": [1, scale**2, 0]}
        sensor = {"C": np.eye(3)[:2], "R": [1, scale**2]}
        return figures(
            walk(plant=plant, sensor=sensor, estimator={"model": {"Q": [1, scale**2 / 100, 0]}}), replications=8
        ).nees

    small, usual = nees(1e-7), nees(1)
    assert abs(small.mean() - usual.mean()) <= 4 * np.hypot(small.sem(), usual.sem())
    assert usual.mean() > 2


@pytest.mark.parametrize("trigger", ["periodic", "smart"])
def test_a_state_that_is_known_exactly_stays_out_of_nees(trigger):
    assert within(figures(walk(plant=OSCILLATOR, sensor={"R": 0, "trigger": trigger}), replications=8).nees, 1)


@pytest.mark.parametrize("Q", [0, 1e-12])
def test_a_smart_sensor_learns_a_constant(Q):
    document = walk(plant={"A": [[0]], "Q": Q}, sensor={"R": 1, "trigger": "smart"}, duration=3, warmup=2)
    runs = figures(document, replications=40)
    assert runs.predicted_mse[0] == pytest.approx(np.mean(1 / np.arange(202, 302)), rel=1e-3)
    assert within(runs.mse, runs.predicted_mse[0])


def test_smart_and_predicting_sensors_follow_an_unstable_plant():
    a, R, loss = 1.25, 2.5, 0.2
    document = walk(
        {"kind": "ideal", "loss": loss},
        plant={"discrete": True, "A": [[-a]], "Q": 1},
        sensor={"R": R},
        duration=30,
        warmup=1,
    )
    P = max(np.roots([a * a, 1 + R - a * a * R, -R]))
    runs = figures(document, {"sensors.probe.trigger": "smart"}, replications=8)
    assert within(runs.mse, ((1 - loss) * P + loss) / (1 - loss * a * a))
    for trigger in ({"kind": "prediction", "delta": 2}, {"kind": "smart", "delta": 2}):
        short = setup_of(document, {"sensors.probe.trigger": trigger, "duration": 0.5, "warmup": 0})
        (_, few, start), (_, many, whole) = traced(short), traced(replace(short, duration=30 * 10**9))
        assert many.sampled_at[many.sampled_at < 0.5].tolist() == few.sampled_at.tolist()
        np.testing.assert_allclose((whole.estimate - whole.truth)[:50], start.estimate - start.truth, atol=1e-7)


def test_starting_again_with_the_factored_filter_writes_each_row_once():
    outage = {"node": "probe", "start": 2, "end": 6}
    plant = {"discrete": True, "A": [[1.05, 1], [0, 1.05]], "Q": 1}
    times = []
    trace = Trace(write=lambda name, columns: times.extend(columns["time"] if name == "estimates" else ()))
    record = run(setup_of(walk(plant=plant, outages=[outage], warmup=7)), 0, trace=trace, block=50)
    np.testing.assert_allclose(times, np.repeat(np.arange(1000) / 100, 2))
    assert record.summary["predicted_mse"] == pytest.approx(figures(walk(plant=plant, warmup=7)).predicted_mse[0])


@extend.register("overdrawn")
class Overdrawn(extend.Estimator):
    def start(self, layout):
        return OverdrawnFilter(layout.setup)


class OverdrawnFilter(extend.Filter):
    def update(self, time, received, drive):
        return np.zeros(1), np.array([[0.5 - time]])


def test_a_covariance_that_goes_bad_fails_the_run():
    with pytest.raises(cosim.SimulationError, match=r"'x1' the negative variance -0.01 at 0.51 s"):
        figures(walk(estimator={"kind": "overdrawn"}))


@extend.register("positive")
class Positive(extend.Trigger):
    def start(self, post):
        return PositiveRule()


class PositiveRule(extend.Rule):
    def decide(self, time, value):
        return value[0] > 0


@pytest.mark.parametrize(("silence", "warned"), [("truncated", True), ("uniform", True), ("auto", False)])
def test_a_rule_for_silence_that_cannot_apply_says_so(silence, warned):
    warnings = cosim.load(walk(sensor={"trigger": "positive"}, estimator={"silence": silence})).warnings
    assert any("does nothing for 'probe'" in warning for warning in warnings) == warned
