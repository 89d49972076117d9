import numpy as np
import pytest

from cosim.engine.record import Trace
from cosim.engine.run import Replication
from cosim.estimation.history.checkpoints import new_checkpoints, restore, save
from tests.scenarios import OSCILLATOR, figures, setup_of, traced, walk, within

SMART = {"trigger": {"kind": "smart"}}


def test_smart_sensors_at_full_rate_tell_exactly_what_their_samples_would():
    """Each estimate reveals its sample, so anything better than the plain filter would be information counted twice."""
    plain, smart = (traced(setup_of(walk(plant=OSCILLATOR, sensor={"count": 3, **keys})))[2] for keys in ({}, SMART))
    np.testing.assert_allclose(smart.estimate, plain.estimate, atol=1e-5)
    np.testing.assert_allclose(smart["std"], plain["std"], rtol=1e-5)


def test_one_smart_packet_makes_up_for_all_that_were_lost():
    """The error is the local filter's steady variance, plus Q times the geometric age."""
    document = walk({"kind": "ideal", "loss": 0.8}, sensor={"R": 1, **SMART}, duration=60, warmup=5)
    steady = (np.sqrt(0.01**2 + 4 * 0.01) - 0.01) / 2
    runs = figures(document, replications=10)
    assert within(runs.predicted_mse, steady + 0.01 * 0.8 / 0.2)
    assert within(runs.mse, steady + 0.01 * 0.8 / 0.2)


def test_several_smart_sensors_under_loss_are_fused_honestly_and_pay_for_every_value():
    document = walk({"kind": "ideal", "loss": 0.9, "delay": 0.03}, plant=OSCILLATOR, sensor={"count": 3, **SMART})
    runs = figures(document, {"duration": 30}, replications=10)
    assert within(runs.nees, 1)
    assert runs.offered_bitrate[0] == 3 * 100 * 2 * 32


def test_the_benefit_of_a_slow_sensor_is_that_of_sandbergs_switching_rule():
    """For a random walk that has not been measured, a sample d steps old cuts P(k-d)^2 / (P(k-d) + R)."""
    document = walk(sensor={"R": 0.5, "trigger": {"kind": "pattern", "send": [0]}}, duration=1)
    document["sensors"]["camera"] = {**document["sensors"]["probe"], "R": 0.1, "processing_delay": 0.07}
    replication, asked = Replication(setup_of(document), 0, None), []
    replication.clock.call(500_000_000, 5, lambda _: asked.extend(replication.estimator.benefits([0, 1])), None)
    summary = replication.run().summary
    assert asked == pytest.approx([1.5**2 / (1.5 + 0.5), 1.43**2 / (1.43 + 0.1)])
    assert summary["predicted_mse"] == pytest.approx(1.495)  # Asking left no mark.


@pytest.mark.parametrize("trigger", [{"kind": "periodic"}, {"kind": "send_on_delta", "delta": 0.05}])
def test_history_stays_bounded_under_overload(trigger):
    def held(duration):
        document = walk(
            {"kind": "queue", "bitrate": 1000, "buffer": 300}, sensor={"trigger": trigger}, duration=duration
        )
        replication = Replication(setup_of(document), 0, None)
        replication.run(block=500)
        history = replication.estimator.plants[0].filter._buffer.history
        return len(history.heads) + len(history.packets)

    assert held(600) < 2 * held(60)


@pytest.mark.parametrize("trigger", [{"kind": "send_on_delta", "delta": 0.2}, {"kind": "send_on_area", "alpha": 0.02}])
@pytest.mark.parametrize("period", ["10 ms", "300 ms"])
def test_jumping_over_silence_that_is_not_yet_vouched_for_changes_nothing(trigger, period):
    sensor = {"count": 2, "phase": "staggered", "period": period, "trigger": trigger}
    setup = setup_of(walk({"kind": "ideal", "delay": 1.5, "loss": 0.1}, plant=OSCILLATOR, sensor=sensor))
    stepwise = Replication(setup, 0, Trace())
    stepwise.estimator.plants[0].filter._workspace = stepwise.estimator.plants[0].filter._workspace._replace(
        linear=False
    )
    expected = stepwise.run().traces["estimates"]["estimate"]
    np.testing.assert_allclose(traced(setup)[2].estimate, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("states", "late", "apart"), [(1, 40, 9), (1, 300, 1), (2, 70, 290), (2, 255, 20), (17, 300, 45)]
)
@pytest.mark.parametrize("u", [0, 0.3])
def test_a_fixed_delay_gives_the_prompt_filters_prediction_from_that_long_ago(states, late, apart, u):
    """Delays and gaps lie on both sides of the longest stretch that is crossed in one step."""
    F, Q, ticks = 0.995 * np.eye(states) + 0.002 * np.eye(states, k=1), 0.01 * np.eye(states), 1000
    inputs = {"times": [0, "3.33 s", "6.1 s"], "values": [[u] * states, [0] * states, [-u] * states]}
    plant = {"discrete": True, "A": F, "Q": Q, "u": inputs}
    document = walk({"kind": "ideal", "delay": f"{10 * late} ms"}, plant=plant, sensor={"period": f"{10 * apart} ms"})
    _, packets, estimates = traced(setup_of(document))

    blind = [(np.zeros(states), np.eye(states))]  # A filter that is told nothing.
    drives = np.repeat([u, 0, -u], [333, 277, 390])
    for drive in drives:
        blind.append((F @ blind[-1][0] + drive, F @ blind[-1][1] @ F.T + Q))
    expected, (x, P), ahead = blind[:late], blind[0], np.linalg.matrix_power(F, late)
    for tick in range(ticks - late):
        if tick % apart == 0:
            gain = P[0] / (P[0, 0] + 0.01)
            x, P = x + gain * (packets.value[tick // apart] - x[0]), P - np.outer(gain, P[0])
        (x_then, P_then), (x_now, P_now) = blind[tick], blind[tick + late]
        expected.append((x_now + ahead @ (x - x_then), P_now + ahead @ (P - P_then) @ ahead.T))
        x, P = F @ x + drives[tick], F @ P @ F.T + Q
    np.testing.assert_allclose(estimates.estimate, np.ravel([x for x, _ in expected]), atol=1e-8)
    np.testing.assert_allclose(estimates["std"] ** 2, np.ravel([np.diag(P) for _, P in expected]), rtol=1e-8)


def test_checkpoints_thin_out_with_age_and_restore_what_was_saved():
    stack, state = new_checkpoints(np.zeros(1)), np.zeros(1)
    for tick in range(1, 20_001):
        save(stack, tick, np.array([float(tick)]))
    for wanted in (19_990, 19_000, 10_000, 1):
        tick = restore(stack, wanted, state)
        assert state[0] == tick
        assert 0 <= wanted - tick <= (20_000 - wanted) / 4
