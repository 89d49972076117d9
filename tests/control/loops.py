"""Loops for tests: a small builder, and a Hypothesis strategy."""

import numpy as np
from hypothesis import strategies as st

from tests.scenarios import PLAIN_TRIGGERS, pick, sensors

STEPS = {"times": [0, "123 ms"], "values": [[0.5, 0], [-1, 0]]}
PLANTS = [
    {"A": [[0, 1], [9, 0]], "B": [[0], [1]], "Q": [0, 1], "state_cost": [10, 1], "input_cost": 0.01},
    {"A": [[0, 1], [-2, -3]], "B": [[0], [4]], "Q": 0.1, "setpoint": STEPS, "u": [0.3], "disturbance": [0.5]},
    {"A": [[-1, 2], [0, 1]], "B": [[1, 0], [0.5, 2]], "Q": 0.5, "setpoint": [1, 2], "input_cost": [0.1, 0.01]},
    {"discrete": True, "A": [[1.05, 0.2], [0, 0.9]], "B": [[0.1], [0.5]], "Q": 0.01, "input_cost": 0.2},
    {"discrete": True, "A": [[1, 0.1], [0, 0.8]], "Q": 0.01, "setpoint": STEPS, "input_cost": 1},
]


def loop(law=None, *, plant=None, sensor=None, actuator=None, channel=None, **keys):
    """An integrator that is read exactly, and controlled, once a second."""
    document = {
        "duration": 20,
        "step": 0.25,
        "plant": {"A": [[0]], "B": [[1]], "Q": 0, "P0": 0} | (plant or {}),
        "controllers": {"law": law or {"kind": "state_feedback", "K": 0.5, "period": 1}},
        "actuators": {"motor": actuator or {}},
        "channels": {"link": channel or {"kind": "ideal"}},
    }
    C = np.eye(len(document["plant"]["A"]))[:1]
    return document | {"sensors": {"probe": {"C": C, "R": 0, "period": 1} | (sensor or {})}} | keys


@st.composite
def laws(draw, inputs, outputs):
    kinds = [
        {"kind": "lqr"},
        {"kind": "state_feedback", "K": [[1.5, 0.4], [-0.2, 0.3]][:inputs]},
        {"kind": "linear", "A": [[0.5]], "B": [[1] * sum(outputs)], "C": [[-0.1]] * inputs},
    ]
    kinds[2]["D"] = [[-0.3] * sum(outputs)] * inputs
    if inputs == 1 and outputs[0] == 1:
        kinds += [{"kind": "pid", "sensor": "s0", "K": 0.8, "Ti": 0.1, "Td": 0.02, "beta": 0.7}] * 2
    timing = pick({}, {"period": "10 ms"}, {"period": "30 ms", "phase": "20 ms"})
    rare = {"inputs": pick("assumed", "acknowledged"), "trigger": pick({}, {"kind": "send_on_delta", "delta": 0.15})}
    optional = {"processing_delay": pick("3 ms", "20 ms"), "lead": pick(0, "auto", "20 ms"), "sequence": st.just(3)}
    return draw(st.sampled_from(kinds)) | draw(timing) | draw(st.fixed_dictionaries({}, optional=optional | rare))


@st.composite
def loops(draw, triggers=PLAIN_TRIGGERS, silences=("ignore", "uniform")):
    plant = draw(st.sampled_from(PLANTS))
    inputs, nodes = len(plant.get("B", [[1, 1]])[0]), ["0", "1", "2"]
    listed = draw(st.lists(sensors(2, nodes, triggers), min_size=1, max_size=2))
    listed = [{key: value for key, value in each.items() if key != "count"} for each in listed]
    keys = {"limits": st.just([-0.6, 1.1]), "range": st.just(2), "fallback": st.just("zero")}
    actuator = st.fixed_dictionaries(
        {"node": st.sampled_from(nodes), "bits": pick(8, 5)}, optional=keys | {"processing_delay": pick("1.7 ms", 0.01)}
    )
    apart = {f"a{i}": draw(actuator) | {"inputs": [i]} for i in range(inputs)}
    queue = st.fixed_dictionaries(
        {"kind": st.just("queue"), "bitrate": pick(4000, 12000)},
        optional={"buffer": st.just(2), "service": st.just("exponential"), "shared": st.just(False)},
    )
    impairments = st.fixed_dictionaries({}, optional={"delay": pick("4 ms", "10 ms", "55 ms"), "loss": st.just(0.3)})
    beliefs = {"late": st.just("discard"), "model": st.just({"Q": 0.5, "A": (np.array(plant["A"]) * 0.9).tolist()})}
    law = draw(laws(inputs, [len(each["C"]) for each in listed]))
    return {
        "duration": draw(pick("250 ms", "195 ms")),
        "warmup": draw(pick(0, "45 ms")),
        "step": "10 ms",
        "seed": draw(st.integers(0, 1000)),
        "plant": plant,
        "sensors": {f"s{i}": sensor for i, sensor in enumerate(listed)},
        "controllers": {"law": law},
        "actuators": draw(pick(apart, apart, {"all": draw(actuator)}, {})),
        "network": {
            "topology": {"kind": "line", "nodes": 3},
            "acknowledgements": {"delay": draw(pick(0, "13 ms")), "loss": draw(pick(0, 0.5))},
        },
        "channels": {"link": draw(st.just({"kind": "ideal"}) | queue) | draw(impairments)},
        "traffic": draw(pick({}, {}, {"others": {"rate": 60, "node": "2"}})),
        "estimator": draw(st.fixed_dictionaries({"silence": st.sampled_from(silences)}, optional=beliefs)),
    }
