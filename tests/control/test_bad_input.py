import pytest

import cosim
from tests.control.loops import loop

TWO = {"plant.A": [[0, 1], [0, 0]], "plant.B": [[1, 0], [0, 1]], "sensors.probe.C": [[1, 0]]}
LQR, PID = {"controllers.law.kind": "lqr"}, {"controllers.law": {"kind": "pid", "K": 1}}
ONE_WAY = [{"from": "probe", "to": "estimator"}, {"from": "motor", "to": "estimator", "directed": True}]


@pytest.mark.parametrize(
    ("settings", "key", "words"),
    [
        (TWO | {"plant.A": [[2, 0], [0, 0]], "plant.B": [0, 1]}, "controllers.law", "the mode at 2 (mostly 'x1')"),
        (TWO | LQR | {"actuators.motor.inputs": [0]}, "controllers.law", "no input reaches the mode at 0"),
        ({"controllers.law.K": [1, 2]}, "controllers.law.K", "Give a 1 by 1 matrix"),
        ({"actuators.other.bits": 8}, "actuators.other.inputs", "'motor' and 'other' both drive column 0"),
        ({"actuators.motor.inputs": [1]}, "actuators.motor.inputs", "run from 0 to 0"),
        ({"network.links": ONE_WAY}, "actuators.motor.node", "no route leads from the controller"),
        ({"actuators.motor.limits": [1, -1]}, "actuators.motor.limits", "lower limit first"),
        ({"actuators.motor.limits": [[0, 1], [0, 1]]}, "actuators.motor.limits", "2 pairs for 1 input"),
        ({"controllers.other.kind": "lqr"}, "controllers.other", "already has the controller 'law'"),
        ({"controllers.law.period": 0.3}, "controllers.law.period", "not a multiple of the step"),
        ({"controllers.law.period": None, "controllers.law.phase": 1}, "controllers.law.phase", "on each arrival"),
        ({"controllers.law.trigger": "smart"}, "controllers.law.trigger", "nothing predicts commands"),
        (PID | {"controllers.law.sensor": "prob"}, "controllers.law.sensor", "Did you mean 'probe'?"),
        (PID | TWO, "controllers.law", "a PID controller drives one"),
        ({"controllers.law": {"kind": "linear", "A": 1, "B": [1, 2], "C": 1}}, "controllers.law.B", "1 by 1"),
        (LQR | {"plant.state_cost": 0}, "controllers.law", "nothing to minimize"),
        ({"plant.input_cost": -1}, "plant.input_cost", "A cost cannot be negative"),
        ({"plant.setpoint": [1, 2]}, "plant.setpoint", "the whole state"),
        (TWO | LQR | {"plant.A": [[0, 6.283185307179586], [-6.283185307179586, 0]]}, "controllers.law.period", "held"),
    ],
)
def test_a_fault_is_refused_with_its_key_and_its_mend(settings, key, words):
    with pytest.raises(cosim.ScenarioError) as caught:
        cosim.load(loop(), settings)
    assert caught.value.key == key
    assert words in str(caught.value)


def test_a_recording_cannot_be_controlled(tmp_path):
    (tmp_path / "log.csv").write_text("time,level\n" + "".join(f"{k},{k % 3}\n" for k in range(30)))
    document = loop() | {"plant": {"kind": "recording", "file": tmp_path / "log.csv", "A": [[0]], "Q": 1}}
    document["sensors"]["probe"]["columns"] = "level"
    with pytest.raises(cosim.ScenarioError, match="law: a recording cannot answer to commands"):
        cosim.load(document)


def test_a_gain_that_is_unstable_with_no_network_gets_a_warning():
    assert cosim.load(loop(), {"controllers.law.K": 1.9}).warnings == ()
    (warning,) = cosim.load(loop(), {"controllers.law.K": 2.5}).warnings
    assert "unstable even with no network, where it grows 1.5 times every 1 s" in warning
