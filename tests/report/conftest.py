import warnings

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.study.results import TABLES, Results
from cosim.study.statistics.ranking import ranking_table


@pytest.fixture(scope="session")
def compare():
    """Runs a small scenario with the given keys replaced."""

    def run(**changes):
        scenario = {
            "duration": "4 s",
            "replications": 3,
            "plant": {"A": [[-1]], "Q": 1},
            "sensors": {"probe": {"C": [[1]], "R": 0.01, "period": "100 ms"}},
            "channels": {"bus": {"kind": "queue", "bitrate": "1 kbit/s", "buffer": 3, "loss": 0.1}},
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cosim.CosimWarning)
            return cosim.compare(scenario | changes, workers=1, progress=False)

    return run


@pytest.fixture(scope="session")
def swept(compare):
    """Packets take 32 ms, so `every` offers loads of 16%, 64% and 160%."""
    half = {"sensors.probe.trigger": {"kind": "pattern", "send": [1, 0]}}
    return compare(policies={"every": {}, "half": half}, sweep={"sensors.probe.period": ["200 ms", "50 ms", "20 ms"]})


@pytest.fixture(scope="session")
def hostile(compare):
    delta = {"sensors.*.trigger": {"kind": "send_on_delta", "delta": 0.3}}
    return compare(
        description="</pre><script>document.body.remove()</script>",
        plant={"A": [[-1]], "Q": 1, "states": ["$x^{$"]},
        sensors={"<img src=x onerror=document.body.remove()>": {"C": [[1]], "R": 0.01, "period": "100 ms"}},
        channels={"$a_$": {"kind": "queue", "bitrate": "1 kbit/s", "buffer": 3}},
        policies={"<script>document.body.remove()</script>": {}, "_$y^{$\x1b[2J温": delta, "w" * 300: delta},
        sweep={"sensors.*.period": ["100 ms", "20 ms"]},
    )


@pytest.fixture(scope="session")
def made():
    """Results with stated errors: ``{(policy, period or None): [mse of each replication]}``.

    `key` sweeps a condition in place of the period. `columns` gives other figures in the same way as `errors`.
    """

    def make(
        errors, planned=None, loads=None, tails=None, packets=None, certain=False, key=None, objective="mse", **columns
    ):
        variants, runs = [], []
        for (policy, period), values in errors.items():
            point = {} if period is None else {key or "sensors.*.period": period}
            load = {"bus": [loads[period]] * 2} if loads else {}
            variants.append({"policy": policy, "point": point, "loads": load, "topology": None})
            figures = {"planned_mse": (planned or {}).get(policy, float("nan")), "channel_bitrate": 1234.0}
            figures |= {"mean_delay": 0.0123, "delivery_ratio": 0.875, "utilization": 0.456, "nees": 1.0}
            figures |= {"packets_sent": packets[policy]} if packets else {}
            for i, value in enumerate(values):
                more = {name: np.broadcast_to(each[policy, period], len(values))[i] for name, each in columns.items()}
                runs.append({"policy": policy, **point, "replication": i, "mse": value, **figures, **more})
        swept = {each: {"dimension": None, "shared": True, "condition": bool(key)} for each in variants[0]["point"]}
        manifest = {
            "name": "made",
            "scenario": {},
            "duration": 1.0,
            "policies": list(dict.fromkeys(policy for policy, _ in errors)),
            "replications": max(map(len, errors.values())),
            "swept": swept,
            "certain": certain,
            "objective": objective,
            "variants": variants,
            **{key: {} for key in ("inputs", "versions")},
            **{key: [] for key in ("notes", "warnings")},
        }
        tables = dict.fromkeys(TABLES, pd.DataFrame(columns=["policy", *swept, "replication"]))
        tables |= {"runs": pd.DataFrame(runs)} if runs else {}
        places = {list(errors).index(variant): why for variant, why in (tails or {}).items()}
        return Results(manifest, **tables | {"ranking": ranking_table(manifest, tables["runs"], places)})

    return make
