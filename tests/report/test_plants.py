import re

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.report.figures.catalogue import plot
from cosim.report.metrics import Metric
from cosim.report.plants import Fleet
from cosim.report.tables import results as tables
from cosim.report.tables.plants import worst_plants
from cosim.report.verdict.sentences import findings


@pytest.fixture(scope="module")
def starved(compare):
    """Five carts sample at once. One packet goes on the air, three wait, and the last cart's is always refused."""
    sensors = {"probe": {"C": [[1]], "R": 0.01, "period": "200 ms"}}
    channels = {"bus": {"kind": "queue", "bitrate": "1 kbit/s", "buffer": 3}}
    return compare(
        plant=None, plants={"cart": {"count": 5, "A": [[0]], "Q": 1, "P0": 4}}, sensors=sensors, channels=channels
    )


def test_the_verdict_and_the_tables_name_the_plant_that_starves(starved):
    error = starved.plants.query("plant == 'cart_4'")["mse"].mean()
    said = findings(starved)
    assert said[1].startswith(f"The worst-served plant is cart_4: its error is {error:#.4g}, ")
    assert said[2] == "No packet arrives from 1 plant of 5: cart_4."
    grid = tables.ranking(starved)
    assert grid.rows[0][grid.headers.index("worst plant")] == f"{error:#.4g}"
    assert worst_plants(starved).rows[0][:2] == ["cart_4", f"{error:#.4g}"]
    assert plot(starved, "plants").axes[0].get_yticklabels()[0].get_text() == "cart_4"


def test_a_trace_is_of_one_plant_and_its_own_packets(starved):
    top, _, bottom = plot(starved, "trace", plant="cart_1").axes
    assert top.get_title("left") == "cart_1 under base"
    assert [label.get_text() for label in bottom.get_yticklabels()] == ["probe_1"]
    assert (np.diff(top.lines[0].get_xdata()) > 0).all()
    with pytest.raises(cosim.ScenarioError, match=re.escape("no plant 'cart_4'")):
        plot(starved, "trace", plant="cart_4")


def test_the_worst_of_many_equal_plants_seldom_stands_out():
    def stands_out(factor):
        runs = index.assign(
            mse=np.exp(generator.normal(0, 0.3, len(index))) * np.where(index["plant"] == "7", factor, 1)
        )
        means = runs.groupby("plant")[["mse"]].mean().sort_values("mse", ascending=False).assign(group="cart")
        return Fleet(Metric("mse"), means, 0.0, runs).stands_out

    generator = np.random.default_rng(0)
    index = pd.DataFrame(
        [(run, str(plant)) for run in range(2) for plant in range(100)], columns=["replication", "plant"]
    )
    assert sum(stands_out(1) for _ in range(40)) <= 7  # 5% of 40, and four standard errors
    assert stands_out(10)
