from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad_vec
from scipy.linalg import expm

from cosim.control import batched
from cosim.control.plant import divergence
from cosim.engine.record import Trace
from cosim.engine.run import run
from tests.control.loops import loops
from tests.oracle_loops import PlainLoop, costs_of
from tests.scenarios import OTHER_TRIGGERS, PLAIN_TRIGGERS, pick, setup_of, traced


def expected_cost(setup, plain):
    plant, step = setup.dynamics, setup.step / 1e9
    if plant.discrete:
        return plain.cost / ((setup.ticks - setup.first_tick) * step)
    within = quad_vec(lambda t: (1 - t / step) * expm(plant.A * t) @ plant.Q @ expm(plant.A.T * t), 0, step)[0]
    return plain.cost / ((setup.duration - setup.warmup) / 1e9) + np.trace(costs_of(plant)[0] @ within)


@mock.patch.object(
    divergence, "_LAST_FACTOR", divergence._FACTOR
)  # The plain engine follows an unstable loop to the end.
def compare(setup, block):
    plain = PlainLoop(setup)
    truth, means = np.array(plain.truth[:-1]), np.array([x for x, _ in plain.estimates])
    sent = [each for each in plain.commands if setup.warmup <= each.decided and each.handed < setup.duration]
    delays = [each.acted - each.newest for each in sent if each.acted is not None and each.newest is not None]
    expected = {
        "cost": expected_cost(setup, plain),
        "mse": np.mean((means - truth)[setup.first_tick :] ** 2, axis=0).sum(),
        "predicted_mse": np.mean([np.trace(P) for _, P in plain.estimates[setup.first_tick :]]),
        "commands_sent": len(sent),
        "commands_delivered": sum(each.fate == "delivered" for each in sent),
        "loop_delay": np.mean(delays) / 1e9 if delays else np.nan,
    }
    record, _, estimates = traced(setup, block=block)
    np.testing.assert_allclose(estimates.truth, truth.ravel(), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(estimates.estimate, means.ravel(), rtol=1e-6, atol=1e-7)
    for summary in (record.summary, run(setup, 0).summary, run(setup, 0, block=block).summary):
        assert {name: summary[name] for name in expected} == pytest.approx(expected, rel=1e-6, nan_ok=True)


@settings(max_examples=40)
@given(loops(), st.integers(1, 12))
def test_a_closed_loop_follows_the_plain_engine_at_any_block_size(document, block):
    compare(setup_of(document), block)


def in_time(document, continuous):
    return setup_of(document, {"step": None} if continuous and "discrete" not in document["plant"] else {})


@settings(max_examples=20)
@given(loops(silences=["auto"]), st.booleans(), pick(3, 17))
def test_batches_and_blocks_change_no_figure(document, continuous, block):
    document["controllers"]["law"] |= {"inputs": "assumed", "trigger": {}}
    setup = in_time(document, continuous)
    quick = run(setup, 0, block=block)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batched, "steady_lead", lambda setup: None)
        stepwise = run(setup, 0)
    assert quick.summary == pytest.approx(stepwise.summary, rel=1e-6, nan_ok=True)
    for column in ("distortion", "packets_clipped"):
        np.testing.assert_allclose(quick.tables["sensors"][column], stepwise.tables["sensors"][column], rtol=1e-6)


@settings(max_examples=25)
@given(loops(PLAIN_TRIGGERS + OTHER_TRIGGERS, ["auto"]), st.booleans())
def test_no_command_depends_on_what_its_controller_could_not_know(document, continuous):
    """A shove that the filter is not told of changes no input, until a later sample or its silence can have arrived."""
    inputs, runs = len(document["plant"].get("B", [[1, 1]])[0]), []
    for size in (0, 50):
        shove = {"times": ["70 ms"], "values": [[size] * inputs]}
        setup = in_time(document | {"plant": document["plant"] | {"disturbance": shove}}, continuous)
        runs.append(run(setup, 0, trace=Trace()).traces)
    step, (quiet, shoved) = setup.step / 1e9, runs
    if all(sensor.trigger.share_sent(sensor) is not None for sensor in setup.sensors):
        packets = shoved["packets"]
        news = packets["ended_at"][(packets["sampled_at"] > 0.07 - step) & (packets["fate"] == "delivered")]
    else:
        way = next(iter(setup.channels.values())).delay
        news = [0.07 - step + (each.processing_delay + way * int(each.node)) / 1e9 for each in setup.sensors]
    blind = quiet["inputs"]["time"] + step <= min(news, default=np.inf)
    np.testing.assert_array_equal(quiet["inputs"]["value"][blind], shoved["inputs"]["value"][blind])
    assert not np.array_equal(quiet["estimates"]["truth"], shoved["estimates"]["truth"])
