import numpy as np
import pytest

import cosim
from cosim.api.kinds import load_built_in
from cosim.engine.run import run
from cosim.scenario import kinds
from tests.channels.test_every_kind import at_rate
from tests.control.loops import loop
from tests.scenarios import figures, setup_of, traced

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
UNSTABLE = {"A": [[0.2]], "Q": 1, "P0": 1, "input_cost": 0.1}
TRIGGERS = {
    "random": {"probability": 0.7},
    "pattern": {"send": [1, 1, 0]},
    "send_on_area": {"alpha": 0.5},
    "variance": {"delta": 1},
    **{kind: {"delta": 0.8} for kind in ("send_on_delta", "prediction", "smart", "innovation", "stochastic")},
}


def built_in(family):
    load_built_in()
    return [name for name, kind in kinds.kinds(family).items() if kind.__module__.startswith("cosim.")]


@pytest.mark.parametrize("kind", built_in("trigger"))
def test_every_trigger_holds_an_unstable_plant_with_an_honest_filter(kind):
    sensor = {"R": 0.01, "trigger": {"kind": kind, **TRIGGERS.get(kind, {})}}
    document = loop({"kind": "lqr", "period": 1}, plant=UNSTABLE, sensor=sensor, duration=400)
    setup = setup_of(document, {"channels.link.delay": 0.3})
    summary = run(setup, 0).summary
    assert summary["cost"] < 10
    assert 0.75 < summary["nees"] < 1.3
    assert run(setup, 0, block=501).summary == pytest.approx(summary, rel=1e-6, nan_ok=True)


@pytest.mark.parametrize("kind", built_in("channel"))
def test_every_channel_carries_a_loop_through_an_outage(kind):
    law = {"kind": "lqr", "inputs": "acknowledged"}
    document = loop(law, plant=UNSTABLE | {"A": [[0.005]]}, sensor={"R": 0.01, "period": 20}, duration=800, step=5)
    channel = {"kind": kind} if kind == "ideal" else at_rate(kind, 250e3)
    document |= {"channels": {"link": channel}, "energy": {"transmit": 1}, "actuators": {"motor": {"node": "probe"}}}
    summary = figures(document, {"outages": [{"node": "probe", "start": 199, "end": 239}]}).iloc[0]
    assert summary.commands_sent == summary.commands_delivered == summary.packets_delivered in (38, 39)  # if polled
    assert summary.cost < 100


@pytest.mark.parametrize("kind", ["prediction", "smart"])
def test_a_known_input_changes_neither_what_a_model_sends_nor_the_error(kind):
    """Sensor and filter both allow for it, so the errors are those of the open loop."""
    closed = loop(plant={"Q": 1}, sensor={"R": 0.1, "trigger": {"kind": kind, "delta": 1}}, duration=60)
    unactuated = {key: value for key, value in closed.items() if key not in ("controllers", "actuators")}
    columns = ["mse", "predicted_mse", "packets_sent"]
    np.testing.assert_allclose(figures(closed)[columns], figures(unactuated)[columns])


def test_commands_of_one_instant_go_by_priority():
    document = loop(channel={"kind": "queue", "bitrate": 3200, "discipline": "priority"}, sensor={"node": "estimator"})
    settings = {"plant.count": 2, "actuators.motor_0.priority": 1}
    assert cosim.simulate(cosim.load(document, settings)).actuators.loop_delay.tolist() == pytest.approx([0.02, 0.01])


def test_with_sure_acknowledgements_lost_commands_cost_the_filter_nothing():
    links = [{"from": "probe", "to": "estimator"}, {"from": "estimator", "to": "motor", "loss": 0.4}]
    links[1]["delay"] = {"kind": "uniform", "high": 1.7}
    document = loop(plant={"Q": 1}, sensor={"R": 0.1}, duration=60, network={"links": links})
    alone = figures({key: value for key, value in document.items() if key not in ("controllers", "actuators")}).mse[0]
    sure = {"controllers.law.inputs": "acknowledged", "network.acknowledgements": {"delay": 0, "loss": 0}}
    assert figures(document, sure).mse[0] == pytest.approx(alone)
    assert figures(document).mse[0] > 1.01 * alone


def test_corrections_of_the_past_do_not_depend_on_the_block():
    law, link = {"kind": "lqr", "inputs": "acknowledged"}, {"kind": "ideal", "delay": 0.2, "loss": 0.3}
    setup = setup_of(loop(law, plant=UNSTABLE, sensor={"R": 0.1, "period": "1.07 Hz"}, channel=link), {"step": None})
    assert run(setup, 0, block=3).summary == pytest.approx(run(setup, 0).summary, nan_ok=True)


def test_a_loop_that_diverges_stops_and_the_others_go_on():
    document = loop(plant={"Q": 1, "count": 2}, duration=100)
    setup = setup_of(document, {"controllers.law_1.K": 4})
    record, packets, estimates = traced(setup)
    plants = record.tables["plants"]
    assert plants["diverged"].tolist() == [0, 1]
    assert plants["cost"].tolist() == [pytest.approx(run(setup_of(document), 0).tables["plants"]["cost"][0]), np.inf]
    assert record.summary["cost"] == np.inf
    last = packets.sampled_at[packets.sensor == "probe_1"].max()
    assert 10 < last < 20  # It grows threefold each second, from about 1 to ten million.
    assert estimates.dropna().query("plant == 'plant_1'").time.max() == last + 0.75
    for block in (None, 7):
        assert run(setup, 0, block=block).summary == pytest.approx(record.summary, nan_ok=True)


def test_drifting_or_a_far_setpoint_is_no_divergence():
    drifting = {"A": [[0, 1], [0, 0]], "B": [[0], [1]], "Q": 1e-12}
    assert not figures(loop({"kind": "state_feedback", "K": [0, 0]}, plant=drifting, duration=20_000)).diverged[0]
    far = drifting | {"setpoint": [1e6, 0], "state_cost": [1e-30, 1]}
    assert not figures(loop({"kind": "state_feedback", "K": [0.1, 0.5]}, plant=far)).diverged[0]
