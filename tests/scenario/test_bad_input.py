import copy
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim.engine.run import run
from cosim.files.text.documents import to_toml
from cosim.scenario.overrides.application import apply
from cosim.scenario.scenario import variants
from tests.scenarios import OSCILLATOR, walk

GOOD = walk({"kind": "queue", "bitrate": "10 kbit/s"}, plant=OSCILLATOR)
SLOTS = {"channels.link.kind": "tdma", "channels.link.slot": "5 ms"}


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        ({"duratoin": 3}, "duratoin", "Did you mean 'duration'"),
        ({"sensors.probe.perod": 1}, "sensors.probe.perod", "Did you mean 'period'"),
        ({"channels.link.kind": "qeue"}, "channels.link.kind", "Did you mean 'queue'"),
        ({"estimator.late": "replya"}, "estimator.late", "Did you mean 'replay'"),
        ({"sensors.probe.measures": "x3"}, "sensors.probe.measures", "no state 'x3'"),
        ({"policies": {"p": {"sensors.prob.period": 1}}}, "policies.p.sensors.prob.period", "Did you mean 'probe'"),
        ({"policies": {"p": {"sensors.*.perod": 1}}}, "policies.p.sensors.probe.perod", "Did you mean 'period'"),
        ({"policies": {"p": {"chanels.link.loss": 1}}}, "policies.p.chanels", "Did you mean 'channels'"),
        ({"policies": {"p": {"replications": 1}}}, "policies.p.replications", "whole study"),
        ({"policies": {"p": {"period": 1}}}, "policies.p.period", "sensors.*.period"),
        ({"policies": {"p": {"seed": 1, '"seed"': 2}}}, "policies.p.seed", "twice"),
        ({"policies": {"p": {"sweep": {"seed": [1, -1]}}}}, "policies.p.sweep.seed", "negative"),
        ({"policies": {"p": {"sensors.*.trigger": "random"}}}, "policies.p.sensors.probe.trigger.probability", "miss"),
        ({"policies": {"p": {"sensors.*.trigger.delta": 1}}}, "policies.p.sensors.probe.trigger.delta", "belongs to"),
        (SLOTS | {"policies": {"p": {"sensors.*.bits": 200}}}, "policies.p.channels.link.slot", "20 ms"),
        (SLOTS | {"sweep": {"sensors.*.bits": [8, 200]}}, "channels.link.slot", "sweep point sensors.*.bits = 200"),
        (
            {"sensors.probe.count": 2, "sensors.probe.R": -1, "policies": {"p": {"sensors.probe_0.bits": 9}}},
            "sensors.probe.R",
            "semidefinite",
        ),
        ({"sensors": [{"R": 1}], "policies": {"p": {"sensors.*.bits": 9}}}, "sensors", "[sensors.NAME]"),
        ({"plant.u": [{"time": 0, "value": 1}]}, "plant.u", "times = "),
        ({"channels.link.bitrate": 1e-300}, "channels.link.bitrate", "too slow"),
        ({"network.links": [{"from": 1, "to": 2, "loss": p} for p in (0, 1)]}, "network.links[1]", "twice"),
        ({"sweep": {"channels.link.loss": [0, 2]}}, "sweep.channels.link.loss", "2 is not a probability"),
        ({"sweep": {"channels.link.loss": 0.1}}, "sweep.channels.link.loss", "not a list"),
        ({"sweep": {"sensors.probe.period": [0.01, "10 ms"]}}, "sweep.sensors.probe.period", "twice"),
        ({"plant.A": [[0, 1]]}, "plant.A", "1 by 2"),
        ({"plant.A": [[0, 1], [2]]}, "plant.A", "equal length"),
        ({"plant.A": [[0, 1], [math.nan, 0]]}, "plant.A", "NaN"),
        ({"plant.A": [[1e6, 0], [0, 0]]}, "plant.A", "within one step"),
        ({"plant.Q": [[1, 2], [2, 1]]}, "plant.Q", "eigenvalue -1"),
        ({"plant.Q": [[1, 0.5], [0, 1]]}, "plant.Q", "not symmetric"),
        ({"plant.Q": [1e6, -1e-3]}, "plant.Q", "not positive semidefinite"),
        ({"plant.u": [1, 2, 3]}, "plant.u", "3 inputs"),
        ({"sensors.probe.C": [[1, 0, 0]]}, "sensors.probe.C", "rows of 2"),
        ({"sensors.probe.R": True}, "sensors.probe.R", "not a matrix"),
        ({"sensors.probe.period": "60 Hz"}, "sensors.probe.period", "Use 10 ms or 20 ms, or leave `step` out"),
        ({"sensors.probe.period": "0 Hz"}, "sensors.probe.period", "not above zero"),
        ({"sensors.probe.processing_delay": "10 Hz"}, "sensors.probe.processing_delay", "not a time"),
        ({"sensors.probe.period": "15 ms"}, "sensors.probe.period", "Use 10 ms or 20 ms"),
        (
            {"sensors.probe.trigger": {"kind": "send_on_delta", "delta": [1, 2]}},
            "sensors.probe.trigger.delta",
            "2 entries",
        ),
        ({"channels.link.bitrate": 0}, "channels.link.bitrate", "not above zero"),
        ({"channels.link.delay": math.inf}, "channels.link.delay", "not a finite"),
        ({"channels.link.kind": "tdma", "channels.link.slot": "1 ms"}, "channels.link.slot", "3.2 ms"),
        ({"warmup": "1 min"}, "warmup", "not before the end"),
        (
            {"network.links": [{"from": "probe", "to": "a"}, {"from": "b", "to": "estimator"}]},
            "sensors.probe.node",
            "no route",
        ),
        ({"step": None, "plant.discrete": True}, "step", "must state"),
        ({"duration": "1e9 s"}, "duration", "ticks, and the limit"),
        ({"sensors.probe.count": 10**12}, "sensors.probe.count", "sensors, and the limit"),
        ({"sensors.probe.count": 6000, "sweep": {"seed": list(range(900))}}, "sweep", "5,400,000 sensors"),
        ({"replications": 10**9}, "replications", "runs, and the limit"),
        ({"network.topology": {"kind": "tree", "depth": 10**9}}, "network.topology", "nodes, and the limit"),
        ({"traffic.flood.rate": 1e15}, "traffic.flood", "packets, and the limit"),
        ({"sweep": {key: list(range(1, 200)) for key in ("seed", "duration", "plant.Q")}}, "sweep", "limit"),
        ({"estimator.model.sensors.prob.R": 1}, "estimator.model.sensors.prob.R", "Did you mean 'probe'"),
    ],
)
def test_the_error_names_the_file_the_key_the_fault_and_a_mend(changes, key, words, tmp_path):
    whole = {name: value for name, value in changes.items() if name in ("policies", "sweep")}
    path = tmp_path / "bad.toml"
    path.write_text(to_toml(apply(GOOD, {name: changes[name] for name in changes.keys() - whole}) | whole))
    with pytest.raises(cosim.ScenarioError) as caught:
        cosim.load(path)
    assert str(caught.value).startswith(f"{path}: {key}: ")
    assert words in str(caught.value)
    assert caught.value.mend


@pytest.mark.parametrize("settings", [{"sweep.seed": range(10**12)}, {"plant.A": np.broadcast_to(0, (10**5, 10**5))}])
def test_huge_python_objects_are_refused_before_they_are_copied(settings):
    with pytest.raises(cosim.ScenarioError, match="the limit is"):
        cosim.load(GOOD, settings)


RICH = {
    **walk({"kind": "queue", "bitrate": 9000, "header_bits": 8, "delay": 0.01, "loss": 0.1, "buffer": 3, "retries": 1}),
    "duration": 0.2,
    "warmup": 0.01,
    "seed": 1,
    "replications": 2,
    "plant": {
        **OSCILLATOR,
        "B": [[0], [1]],
        "u": {"times": [0], "values": [1]},
        "x0": [0, 0],
        "P0": 1,
        "weights": [1, 1],
    },
    "network": {
        "topology": {"kind": "grid", "rows": 2, "columns": 2},
        "links": [{"from": "3", "to": "0", "bitrate": 100, "delivery": 0.5}],
        "positions": {"1": [0, 1]},
        "sink": "0",
        "routing": "etx",
    },
    "traffic": {"others": {"load": 0.1, "node": "1", "bits": 8}},
    "outages": [{"node": "1", "start": 0.1}],
    "estimator": {"horizon": 1, "model": {"Q": 1}},
    "policies": {"p": {"sensors.probe_0.bits": 9, "sweep": {"seed": [1]}}},
    "sweep": {"channels.link.loss": [0.2]},
}
RICH["sensors"]["probe"] |= {
    "C": [[1, 0]],
    "node": "2",
    "count": 2,
    "bits": 8,
    "range": 4,
    "phase": 0,
    "processing_delay": 0,
    "trigger": {"kind": "send_on_delta", "delta": 0.1, "min_interval": 0, "max_silence": 1},
}
ODD = [0, -1, 1e-300, 1e300, 10**30, 2**62, math.nan, True, "", "*", "x", "1 Hz", "99 year", "\0", None]
ODD += [[], [[]], [0], ["a"], {}, {"kind": 1}, {"a": {}}]


def places(value, path=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield (*path, key)
            yield from places(value[key], (*path, key))


@settings(max_examples=700)
@given(st.sampled_from(list(places(RICH))), st.sampled_from(ODD))
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_odd_value_anywhere_is_refused_in_words_or_runs(path, value):
    table = document = copy.deepcopy(RICH)
    for key in path[:-1]:
        table = table[key]
    table[path[-1]] = value
    try:
        outcome = run(variants(cosim.load(document))[0].setup, 0).summary["mse"]
    except (cosim.ScenarioError, cosim.SimulationError) as error:
        outcome = len(str(error))
    assert 0 <= outcome < math.inf
