import math

import pytest
from scipy import integrate, stats

from cosim.errors import ScenarioError
from cosim.files.graphs.topologies import read_topology


@pytest.fixture
def read(save):
    """Motes 1, 2 and so on along a line, with the first at the origin."""

    def read(medium, *distances, inside="", after="", **settings):
        motes = "".join(
            f'<mote><interface_config><pos x="{x}" y="0"/></interface_config>'
            f"<interface_config><id>{name}</id></interface_config></mote>"
            for name, x in enumerate((0, *distances), 1)
        )
        inside += "".join(f"<{tag}>{value}</{tag}>" for tag, value in settings.items())
        medium = f"<radiomedium>\n org.contikios.cooja.radiomediums.{medium}\n {inside}</radiomedium>"
        return read_topology(save(f"<simconf><simulation>{medium}{motes}</simulation>{after}</simconf>"))

    return read


def from_first(graph):
    return {target: link.get("delivery") for target, link in graph["1"].items()}


def notes(graph):
    return " ".join(graph.graph["notes"])


def test_unit_disks(read):
    settings = {"transmitting_range": 40, "success_ratio_tx": 0.8, "success_ratio_rx": 0.5}
    assert from_first(read("UDGM", 20, 40, 41, **settings)) == pytest.approx({"2": 0.7, "3": 0.4})
    assert from_first(read("UDGMConstantLoss", 20, 40, 41, **settings)) == {"2": 0.4, "3": 0.4}
    assert from_first(read("UDGM", 50, 51)) == {"2": None}
    assert from_first(read("UDGM", 10, success_ratio=0.25)) == {"2": 0.25}


def test_the_interference_range_is_noted_and_decides_the_edge_of_the_disk(read):
    assert "interference range of 80 m" in notes(read("UDGM", 50, interference_range=80))
    graph = read("UDGM", 49, 50, interference_range=50)
    assert list(graph["1"]) == ["2"]
    assert "interference" not in notes(graph)


def test_the_logistic_curve_without_noise(read):
    graph = read("LogisticLoss", 45, 50, transmitting_range=50, awgn_sigma=0)
    assert from_first(graph) == pytest.approx({"2": 0.001322}, rel=1e-3)
    assert "etx" in notes(graph)
    settings = {"rx_sensitivity": -95, "rssi_inflection_point": -75, "path_loss_exponent": 2, "success_ratio_tx": 0.5}
    assert from_first(read("LogisticLoss", 2, **settings)) == pytest.approx({"2": 0.25})


@pytest.mark.parametrize(("distance", "sigma"), [(45, 3), (30, 3), (0, 3), (20, 25)])
def test_the_logistic_curve_is_averaged_over_its_noise(read, distance, sigma):
    level = -100 - 30 * math.log10((distance or 0.01) / 50) + 92
    expected, _ = integrate.quad(lambda z: stats.norm.pdf(z) / (1 + math.exp(-level - sigma * z)), -9, 9)
    graph = read("LogisticLoss", distance, transmitting_range=50, **({} if sigma == 3 else {"awgn_sigma": sigma}))
    assert from_first(graph) == pytest.approx({"2": expected}, rel=1e-6)


def test_a_logistic_medium_without_a_range_has_that_of_its_link_budget(read):
    # Free space loses 40.05 dB over the first metre, so 100 dB are gone after 99.6 m.
    graph = read("LogisticLoss", 99.5, 99.7, path_loss_exponent=3, awgn_sigma=0, enable_time_variation="true")
    assert from_first(graph) == pytest.approx({"2": 0.01}, rel=0.02)
    assert "0 dBm" in notes(graph)
    assert "drift" in notes(graph)


def test_the_ray_tracer_in_free_space(read):
    # 2400 MHz loses 94.02 dB over 500 m, and 80.04 dB over 100 m.
    graph = read("MRM", 1, 500, 5000, inside="<obstacles/>")
    assert from_first(graph) == pytest.approx({"2": 1, "3": stats.norm.cdf(-0.024 / 5**0.5)}, abs=1e-4)
    inside = '<rx_sensitivity value="-77.044"/><bg_noise_var value="5"/><obstacles><obst>0;0;1;1</obst></obstacles>'
    graph = read("MRM", 100, inside=inside)
    assert from_first(graph) == pytest.approx({"2": stats.norm.cdf(-1)}, abs=1e-4)
    assert "1 obstacle" in notes(graph)


def edge(source, target, **settings):
    values = "".join(f"<{tag}>{value}</{tag}>" for tag, value in settings.items())
    return f"<edge><source>{source}</source><dest>DGRMDestinationRadio<radio>{target}</radio>{values}</dest></edge>"


def test_a_directed_graph_has_ratios_delays_and_radio_channels(read):
    edges = edge(1, 2, ratio=0.8, delay=1500, channel=-1) + edge(2, 3, ratio=0.6, delay=0, channel=11)
    edges += edge(3, 1, ratio=1, channel=11) + edge(3, 1, ratio=0.5, channel=12)
    assert list(read("DirectedGraphMedium", 1, 2, inside=edges).edges(data=True)) == [
        ("1", "2", {"delivery": 0.8, "delay": 0.0015}),
        ("2", "3", {"delivery": 0.3}),
        ("3", "1", {"delivery": 0.75}),
    ]
    early = "<edge><src>Sky 1</src><dest>Sky 2</dest><ratio>0.9</ratio></edge>"
    assert from_first(read("DirectedGraphMedium", 1, inside=early)) == {"2": 0.9}


@pytest.mark.parametrize(
    ("medium", "keys", "linked", "words"),
    [
        ("SilentRadioMedium", {}, [], "no radio traffic"),
        ("UDGMWithWalls", {"transmitting_range": 15}, ["2"], "'UDGMWithWalls' is unknown"),
        ("Replay", {"inside": edge(1, 3)}, ["3"], "'Replay' is unknown"),
        ("Acoustic", {}, [], "'Acoustic' is unknown"),
        ("UDGM", {"after": "<plugin>org.example.Mobility</plugin>"}, ["2", "3"], "Mobility"),
    ],
)
def test_what_is_left_out_is_noted(read, medium, keys, linked, words):
    graph = read(medium, 10, 20, **keys)
    assert len(graph) == 3
    assert list(graph["1"]) == linked
    assert words in notes(graph)


@pytest.mark.parametrize(
    ("medium", "tag", "value"),
    [("UDGM", "success_ratio_rx", 80), ("UDGM", "transmitting_range", 0), ("LogisticLoss", "awgn_sigma", "loud")],
)
def test_a_bad_setting_is_refused_with_its_line(read, medium, tag, value):
    with pytest.raises(ScenarioError, match=f"line 3 has .* in <{tag}>"):
        read(medium, 10, **{tag: value})
