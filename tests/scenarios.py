"""Scenarios for tests: small builders, and Hypothesis strategies."""

import numpy as np
import pandas as pd
from hypothesis import strategies as st
from scipy.linalg import block_diag

import cosim
from cosim.engine.record import Trace
from cosim.engine.run import run
from cosim.scenario.scenario import variants

WIENER = {"A": [[0]], "Q": 1}
OSCILLATOR = {"A": [[0, 1], [-2, -0.4]], "Q": [0, 1]}
PLANTS = [
    WIENER,
    OSCILLATOR,
    {"A": [[0, 1], [0, 0]], "B": [[0], [1]], "u": [3], "disturbance": [1], "Q": [0, 2], "x0": [1, -1], "P0": [0.5, 0]},
    {"discrete": True, "A": [[0.9, 0.2, 0], [0, 1.02, 0.1], [0, 0, 0]], "Q": 0.01, "u": [0.1, 0, -0.1]},
]


def walk(channel=None, *, plant=WIENER, sensor=None, **keys):
    """One sensor on the first state, at 100 Hz for 10 s."""
    probe = {"C": [[1] + [0] * (len(plant["A"]) - 1)], "R": 0.01, "period": "10 ms", **(sensor or {})}
    document = {"duration": 10, "step": "10 ms", "plant": plant, "sensors": {"probe": probe}, **keys}
    return document | ({"channels": {"link": channel}} if channel else {})


def setup_of(document, settings=None):
    return variants(cosim.load(document, settings))[0].setup


def figures(document, settings=None, replications=1):
    """A row of the summary for each replication."""
    setup = setup_of(document, settings)
    return pd.DataFrame([run(setup, replication).summary for replication in range(replications)])


def traced(setup, replication=0, block=None):
    """The record, the packets and the estimates."""
    record = run(setup, replication, trace=Trace(), block=block)
    return record, pd.DataFrame(record.traces["packets"]), pd.DataFrame(record.traces["estimates"])


def within(samples, expected, errors=4):
    """Whether the mean of independent samples is within so many standard errors of `expected`."""
    return abs(samples.mean() - expected) <= errors * samples.std(ddof=1) / len(samples) ** 0.5


def pick(*options):
    return st.sampled_from(options)


SPACING = {"min_interval": pick("25 ms", "40 ms"), "max_silence": pick("50 ms", "115 ms")}
PLAIN_TRIGGERS = [
    st.just({"kind": "periodic"}),
    st.fixed_dictionaries({"kind": st.just("random"), "probability": pick(0.1, 0.6)}),
    st.fixed_dictionaries({"kind": st.just("pattern"), "send": st.lists(pick(0, 1), min_size=1, max_size=4)}),
    st.fixed_dictionaries({"kind": st.just("send_on_delta"), "delta": pick(0.07, 0.33)}, optional=SPACING),
    st.fixed_dictionaries({"kind": st.just("send_on_area"), "alpha": pick(0.0013, 0.0171)}, optional=SPACING),
]
LISTENING_TRIGGERS = [
    st.fixed_dictionaries({"kind": st.just(kind), "delta": pick(*deltas)}, optional=SPACING)
    for kind, *deltas in [("innovation", 0.5, 1.5), ("stochastic", 0.07, 0.33), ("variance", 0.003, 0.033)]
]
OTHER_TRIGGERS = [
    st.fixed_dictionaries({"kind": st.just("prediction"), "delta": st.just(0.3), "predictor": pick("model", "linear")}),
    st.fixed_dictionaries({"kind": st.just("smart"), "delta": pick(0, 0.1)}, optional=SPACING),
    st.just({"kind": "send_on_delta", "delta": 0.3, "reference": "acknowledged"}),
    st.fixed_dictionaries(
        {"kind": st.just("adaptive")},
        optional={"moves": st.just("period"), "signal": st.just("acknowledgements")},
    ),
]


@st.composite
def sensors(draw, states, nodes, triggers):
    row = st.lists(pick(0, 1, -0.5), min_size=states, max_size=states)
    C = draw(st.lists(row, min_size=1, max_size=2))
    optional = {
        "phase": pick("10 ms", "70 ms", "random", "staggered"),
        "processing_delay": pick("3 ms", "10 ms", "260 ms"),
        "count": st.just(2),
        "range": pick(1.0, 16.0),
        "overflow": st.just("ignore"),
    }
    required = {
        "C": st.just(C),
        "R": pick(0.01, 1e-6, [[0.02, 0.01], [0.01, 0.03]] if len(C) == 2 else 0.3),
        "period": pick("10 ms", "20 ms", "50 ms"),
        "bits": pick(8, 16),
        "node": st.sampled_from(nodes),
        "trigger": st.one_of(triggers),
    }
    return draw(st.fixed_dictionaries(required, optional=optional))


@st.composite
def channels(draw, nodes):
    common = {"delay": pick("4 ms", "10 ms", "190 ms"), "loss": st.just(0.3), "shared": st.just(False)}
    kind = draw(pick("queue", "tdma", "ideal"))
    required = {"kind": st.just(kind)}
    if kind == "queue":
        required["bitrate"] = pick(800, 1600, 16000)
        common |= {"buffer": pick(0, 2), "service": st.just("exponential"), "retries": st.just(2)}
    elif kind == "tdma":
        required |= {
            "bitrate": pick(16000, 48000),
            "slot": pick("10 ms", "7 ms"),
            "slots": st.permutations([*nodes, "0", ""]),
        }
        common["buffer"] = pick(1, 3)
    return draw(st.fixed_dictionaries(required, optional=common | {"header_bits": st.just(8)}))


@st.composite
def scenarios(draw, triggers=PLAIN_TRIGGERS, silences=("ignore", "uniform"), lates=("replay", "as_fresh", "discard")):
    plant = draw(st.sampled_from(PLANTS))
    topology = draw(
        pick({"kind": "star", "nodes": 4}, {"kind": "line", "nodes": 4}, {"kind": "grid", "rows": 2, "columns": 2})
    )
    nodes = ["1", "2", "3"]
    listed = draw(st.lists(sensors(len(plant["A"]), [*nodes, "0"], triggers), min_size=1, max_size=3))
    ends = pick({"node": "2"}, {"node": "0", "to": "3"}, {"node": "3", "to": "1"})
    traffic = st.builds(dict.__or__, pick({"rate": 40}, {"period": "30 ms", "phase": "10 ms"}), ends)
    estimator = st.fixed_dictionaries(
        {"silence": st.sampled_from(silences), "late": st.sampled_from(lates)},
        optional={"model": st.just({"Q": 0.5, "sensors": {"*": {"R": 0.05}}})},
    )
    return {
        "duration": draw(pick("700 ms", "495 ms")),
        "warmup": draw(pick(0, "105 ms")),
        "step": "10 ms",
        "seed": draw(st.integers(0, 1000)),
        "plant": plant,
        "sensors": {f"s{i}": sensor for i, sensor in enumerate(listed)},
        "network": {"topology": topology},
        "channels": {"link": draw(channels(nodes))},
        "traffic": draw(st.dictionaries(st.just("others"), traffic)),
        "estimator": draw(estimator),
    }


@st.composite
def fleets(draw):
    """Several plants, some of them copies, with estimators at any node."""
    document, nodes = draw(scenarios()), ["0", "1", "2", "3"]
    document["plants"], document["sensors"] = {}, {}
    own = {"node": st.sampled_from(nodes), "late": pick("replay", "discard"), "horizon": st.just("35 ms")}
    for name in "ab"[: draw(st.integers(1, 2))]:
        plant = draw(st.sampled_from(PLANTS))
        copies = draw(pick({}, {"count": 2}, {"count": 2, "members": {f"{name}_1": {"Q": 0.3}}}))
        document["plants"][name] = plant | copies | {"estimator": draw(st.fixed_dictionaries({}, optional=own))}
        for i in range(draw(st.integers(name == "a", 2))):
            sensor = draw(sensors(len(plant["A"]), nodes, PLAIN_TRIGGERS))
            document["sensors"][f"{name}{i}"] = sensor | {"plant": name}
    return {key: value for key, value in document.items() if key != "plant"}


@st.composite
def uncoupled_plants(draw, triggers=PLAIN_TRIGGERS, silences=("ignore", "uniform")):
    """One plant whose states, in any order, fall into parts. Some of those have no sensor."""
    document = draw(scenarios(silences=silences))
    blocks = [*draw(st.lists(st.sampled_from(PLANTS[:2]), min_size=1, max_size=2)), OSCILLATOR, OSCILLATOR]
    ends = np.cumsum([len(block["A"]) for block in blocks])
    order = draw(st.permutations(range(ends[-1])))
    A, Q = block_diag(*(block["A"] for block in blocks)), np.hstack([block["Q"] for block in blocks])
    document["plant"] = {"A": A[np.ix_(order, order)], "Q": Q[order], "u": [0.5] * len(A), "x0": list(order)}
    document["sensors"] = {}
    for i, part in enumerate(draw(st.lists(st.integers(0, len(blocks) - 1), min_size=1, max_size=4))):
        size = len(blocks[part]["A"])
        sensor = draw(sensors(size, ["0", "1", "2", "3"], triggers))
        rows = np.pad(sensor["C"], ((0, 0), (ends[part] - size, ends[-1] - ends[part])))
        document["sensors"][f"s{i}"] = sensor | {"C": rows[:, order]}
    return document
