import math
import sys
import xml.etree.ElementTree as ET

import matplotlib
import networkx as nx
import numpy as np
import pytest
from matplotlib.collections import LineCollection

import cosim
from cosim.report.figures import style
from cosim.report.figures.catalogue import KINDS, plot
from cosim.report.figures.placement import place
from cosim.report.figures.scales import fit_scale

pytestmark = pytest.mark.filterwarnings("error")


def texts(figure):
    root = ET.fromstring(style.render(figure, "svg"))
    return ["".join(each.itertext()) for each in root.iterfind(".//{*}text")]


def test_error_shows_each_mean_with_its_interval_and_load_growing_rightwards(swept):
    (axes,) = plot(swept, "error").axes
    runs = swept.runs[swept.runs["policy"] == "half"].groupby("sensors.probe.period")["mse"]
    assert axes.lines[1].get_xydata() == pytest.approx(runs.mean().reset_index().to_numpy())
    tops = [segment[1, 1] for segment in axes.collections[1].get_segments()]
    assert tops == pytest.approx((runs.mean() + 4.302653 * runs.std() / math.sqrt(3)).tolist())
    assert [label.get_text() for label in axes.get_xticklabels()] == ["20 ms\n160%", "50 ms\n64%", "200 ms\n16%"]
    assert axes.xaxis_inverted()


def test_any_figure_can_stand_against_load(swept):
    (axes,) = plot(swept, "error", x="load", metric="mean_age").axes
    assert axes.lines[0].get_xdata() == pytest.approx([0.16, 0.64, 1.6])


def test_seeds_get_no_line_and_a_loss_is_named_in_words(made):
    errors = {("a", 0.5): [2, 2], ("a", 0.25): [1, 1]}
    figure = plot(made(errors, key="channels.radio.loss"))
    assert figure.get_label() == "Error against loss on the radio"
    assert {"loss on the radio", "25%", "50%"} <= set(texts(figure))
    assert figure.axes[0].lines[0].get_linestyle() == "-"
    assert plot(made({("a", 4): [2], ("a", 2): [1]}, key="seed")).axes[0].lines[0].get_linestyle() == "None"


def test_a_saved_pdf_embeds_real_fonts(made, tmp_path):
    plot(made({("a", None): [1], ("b", None): [2]})).savefig(tmp_path / "figure.pdf")
    content = (tmp_path / "figure.pdf").read_bytes()
    assert b"/FontFile2" in content
    assert b"/Type3" not in content


def test_colours_stay_with_their_policy(swept):
    for kind in ("error", "front", "delay", "age"):
        (legend,) = plot(swept, kind).legends
        pairs = zip(legend.get_texts(), legend.legend_handles, strict=True)
        assert {text.get_text(): line.get_color() for text, line in pairs} == {"every": "#0072b2", "half": "#d55e00"}
    assert plot(swept, "age", policy="half").axes[0].lines[0].get_color() == "#d55e00"


def test_a_fixed_delay_is_one_step_of_the_distribution(compare):
    delays, shares = plot(compare(replications=1), "delay").axes[0].lines[0].get_data()
    assert delays == pytest.approx([0.032, 0.032], rel=0.15)
    assert list(shares) == [0, 1]


def test_the_trace_marks_each_packet_in_its_window(swept):
    top, _, bottom = plot(swept, "trace", policy="half", start="1 s", end=3).axes
    packets = swept.packets.query("policy == 'half' and fate == 'delivered' and 1 <= ended_at <= 3")
    assert sorted(bottom.lines[0].get_xdata()) == sorted(packets["ended_at"])
    estimates = swept.estimates.query("policy == 'half' and 1 <= time <= 3")
    assert list(top.lines[1].get_ydata()) == list(estimates["estimate"])


def test_routes_are_coloured_by_their_load(compare):
    study = compare(
        replications=1,
        sensors={"probe": {"C": [[1]], "R": 0.01, "period": "200 ms", "node": "*"}},
        network={"topology": {"kind": "line", "nodes": 3}},
        channels={"wire": {"kind": "queue", "bitrate": "1 kbit/s", "shared": False}},
    )
    lines = [each for each in plot(study, "topology").axes[0].collections if isinstance(each, LineCollection)]
    assert lines[-1].get_array().tolist() == pytest.approx([0.16, 0.32])
    assert [segment[:, 0].tolist() for segment in lines[-1].get_segments()] == [[2, 1], [1, 0]]


def test_policies_that_differ_in_topology_each_get_a_drawing(compare):
    policies = {"line": {}, "same": {"sensors.probe.R": 1}, "star": {"network.topology.kind": "star"}}
    sensors = {"probe": {"C": [[1]], "R": 0.01, "period": "200 ms", "node": "3"}}
    network = {"topology": {"kind": "line", "nodes": 4}}
    study = compare(duration="1 s", replications=1, sensors=sensors, network=network, policies=policies)
    *panels, _ = plot(study, "topology").axes
    hops = {each.get_title("left"): len(each.collections[1].get_segments()) for each in panels}
    assert hops == {"line": 3, "star": 1}


def test_an_overloaded_queue_fills_its_buffer(compare):
    study = compare(replications=1, sensors={"probe": {"C": [[1]], "R": 0.01, "period": "10 ms"}})
    waiting = plot(study, "queues").axes[0].lines[0].get_ydata()
    assert 2.5 < np.median(waiting) <= max(waiting) <= 3


def test_long_times_are_ticked_in_minutes_and_hours():
    _, axes = style.new_axes()
    axes.set_xlim(0, 9000)
    fit_scale(axes, "x", [0, 9000], "time")
    assert [each.get_text() for each in axes.get_xticklabels()][1:7] == [
        "0",
        "30 min",
        "1 h",
        "90 min",
        "2 h",
        "150 min",
    ]


def test_planned_stands_against_simulated(made):
    results = made({("a", None): [1, 3], ("b", None): [5, 5]}, planned={"a": 1.5})
    assert plot(results, "planned").axes[0].lines[0].get_xydata().tolist() == [[1.5, 2]]


def test_names_stay_text_and_nothing_global_changes(hostile):
    settings, had_pyplot = matplotlib.rcParams.copy(), "matplotlib.pyplot" in sys.modules
    assert r"_$y^{$\x1b[2J温" in texts(plot(hostile, "front"))
    assert "$x^{$" in texts(plot(hostile, "trace"))
    assert dict.__eq__(matplotlib.rcParams, settings)
    assert ("matplotlib.pyplot" in sys.modules) == had_pyplot


@pytest.mark.parametrize("errors", [[0.0, 0.0], [1.0], [1e-200, 1e200], [math.inf, 1.0]])
def test_odd_errors_are_drawn_without_complaint(made, errors):
    results = made({("a", 0.1): errors, ("a", 0.2): errors[:1], ("b", 0.1): [], ("b", 0.2): [0.0]}, planned={"a": 0.0})
    assert "mean squared error" in texts(plot(results, "error"))


@pytest.mark.parametrize("kind", KINDS)
def test_a_figure_without_data_says_why(made, kind):
    assert style.why_empty(plot(made({("a", 0.1): [], ("b", 0.1): []}), kind)).startswith("No ")


def test_of_very_many_policies_the_best_are_drawn(made):
    figure = plot(made({(f"p{i}", period): [100 - i + period] for i in range(100) for period in (1, 2)}))
    assert {"the best 18 of 100 policies", "p82"} <= set(texts(figure))
    assert len(figure.axes[0].lines) == 18


def test_distributions_and_queues_say_which_policies_they_leave_out(compare):
    policies = {f"p{i}": {"sensors.probe.R": 0.01 * 1.5**i} for i in range(19)} | {"p18": {"channels.bus.loss": 1}}
    study = compare(duration="1 s", replications=1, policies=policies, traffic={"other": {"load": 1}})
    for kind in ("delay", "age", "queues"):
        assert plot(study, kind).get_suptitle().startswith("the best 18 of 19 policies")
    study = compare(duration="1 s", policies={"heard": {}, "unheard": {"channels.bus.loss": 1}})
    assert plot(study, "delay").get_suptitle() == "no packet delivered: unheard"


@pytest.mark.parametrize(
    ("kind", "options", "mend"),
    [
        ("eror", {}, "'error'"),
        ("error", {"x": "sensors.probe.perid"}, "'sensors.probe.period'"),
        ("error", {"metric": "msee"}, "'mse'"),
        ("trace", {"policy": "halff"}, "'half'"),
        ("trace", {"stat": "x1"}, "Did you mean 'sta"),
    ],
)
def test_a_misspelt_option_gets_the_nearest(swept, kind, options, mend):
    with pytest.raises(cosim.ScenarioError, match=mend):
        plot(swept, kind, **options)


@pytest.mark.parametrize(
    "graph",
    [
        nx.empty_graph(1),
        nx.star_graph(1000),
        nx.balanced_tree(3, 5),
        nx.barabasi_albert_graph(1000, 2, seed=0),
        nx.disjoint_union_all([nx.complete_graph(4), nx.path_graph(6), nx.cycle_graph(9), nx.empty_graph(3)]),
    ],
)
@pytest.mark.parametrize("given", [{}, {"0": (5.0, 5.0), "2": (25.0, 5.0)}])
def test_every_node_gets_a_place_of_its_own(graph, given):
    graph = nx.relabel_nodes(graph, str)
    points, invented = place(graph, given if len(graph) > 1 else {})
    assert len(set(points.values())) == len(graph)
    assert np.isfinite(list(points.values())).all()
    assert all(points[node] == given[node] for node in set(graph) - invented)
    assert len(graph) - len(invented) == (len(given) if len(graph) > 1 else 0)
