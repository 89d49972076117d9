import numpy as np
import pytest

import cosim
from cosim.report.figures.catalogue import plot
from cosim.report.tables import check
from cosim.report.verdict.sentences import findings
from cosim.scenario.scenario import variants

# An integrator under deadbeat control. With a gain of 30 its pole is -29 instead.
LOOP = {
    "duration": 60,
    "step": 1,
    "replications": 2,
    "plant": {"discrete": True, "A": [[1]], "B": [[1]], "Q": 0, "P0": 0, "setpoint": {"times": [5], "values": [[2]]}},
    "sensors": {"probe": {"C": [[1]], "R": 0, "period": 1}},
    "channels": {},
    "controllers": {"law": {"kind": "state_feedback", "K": [[1]], "period": 1}},
    "actuators": {"valve": {}},
    "policies": {"calm": {}, "wild": {"controllers.law.K": [[30]]}},
}


@pytest.fixture(scope="module")
def study(compare):
    return compare(**LOOP)


def test_the_loop_shows_the_state_its_setpoint_and_the_applied_input(study):
    top, bottom = plot(study, "loop", end=8).axes
    (state, _, setpoint), applied = top.lines, bottom.lines[0]
    assert list(setpoint.get_ydata()) == [0] * 5 + [2] * 4
    assert list(applied.get_ydata()) == pytest.approx([0] * 5 + [2, 0, 0, 0])
    assert list(state.get_ydata()) == pytest.approx([0] * 6 + [2] * 3)
    assert np.abs(top.get_ylim()).max() <= 5  # The policy that runs away does not set the scale.


def test_the_verdict_ranks_by_cost_and_counts_the_runs_that_diverged(study):
    said = findings(study)
    assert said[0] == "Best: calm. It is the only policy that did not diverge."
    assert said[1] == f"Its control cost is {4 / 60:#.4g}."
    assert said[2].startswith("wild diverged in 2 of 2 runs.")


def test_check_shows_the_controller_and_its_actuator():
    scenario = cosim.load(LOOP, {"actuators.valve.limits": [-3, 3]})
    rows = dict(check.overview(scenario, [check.examine(each) for each in variants(scenario, "calm")]).rows)
    assert rows["controllers"] == "law: state_feedback, every 1 s, assumed inputs"
    assert rows["actuators"] == "valve: input 0, 32 bits, limited to -3 to 3, fallback hold"
