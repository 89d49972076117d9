"""A scenario that states its `step` keeps its seeded results from release to release.

seeded_figures.csv has replication 0 of each shipped policy, at the middle of its sweep, as its first release gave it.
A row may be added for a new policy. One changes only if it was wrong, and the commit then says why.
"""

import tomllib
from pathlib import Path

import pandas as pd
import pytest

import cosim

HERE = Path(__file__).parent
PINNED = pd.read_csv(HERE / "seeded_figures.csv", index_col=["scenario", "policy"])
SHIPPED = {
    path.stem: tomllib.loads(path.read_text("utf-8")) for path in (HERE.parents[1] / "topologies").glob("*.toml")
}


def test_every_shipped_policy_is_pinned():
    assert set(PINNED.index) == {(name, policy) for name, each in SHIPPED.items() for policy in each["policies"]}


@pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
@pytest.mark.parametrize(("name", "policy"), list(PINNED.index))
def test_a_shipped_policy_keeps_its_seeded_figures(name, policy):
    sweep = SHIPPED[name].get("sweep", {}) | SHIPPED[name]["policies"][policy].get("sweep", {})
    middle = {key: values[len(values) // 2] for key, values in sweep.items()}
    summary = cosim.simulate(cosim.load(name, middle), policy=policy).summary
    assert dict(summary[PINNED.columns]) == pytest.approx(dict(PINNED.loc[name, policy]), rel=1e-7, abs=0)
