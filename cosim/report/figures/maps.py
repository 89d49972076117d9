"""Topologies, with their routes coloured by their load."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from cosim.numerics.arrays import Floats
from cosim.report.figures import style
from cosim.report.figures.placement import Point, place
from cosim.report.figures.scales import short
from cosim.report.text import shorten
from cosim.study.results import Topology

Loads = Mapping[tuple[str, str], float]  # the share of the time that each link sends, by its ends
_MOST_LABELS = 60
_MOST_ARROWS = 150
_MOST_VECTORS = 1500  # more lines than this are drawn as pixels, also in SVG
_MOST_LINKS = 30_000
_SPOKES = 64
_HOLLOW = {"markerfacecolor": "white", "markeredgecolor": style.colour(1), "markeredgewidth": 1.2}


class Panel(NamedTuple):
    network: Topology
    loads: Loads
    title: str = ""


def draw(network: Topology, loads: Loads, title: str = "", meaning: str = "") -> Figure:
    """A graph alone has no sink, sensors or routes. `meaning` labels the scale of `loads`."""
    return (
        draw_all([Panel(network, loads, title)], meaning)
        if network["nodes"]
        else style.empty("The topology has no nodes.")
    )


def draw_all(panels: Sequence[Panel], meaning: str) -> Figure:
    """Side by side, on one scale of load."""
    most = max(len(panel.network["nodes"]) for panel in panels)
    panels = list(map(_fewer_spokes, panels))
    graphs = [_graph(panel.network) for panel in panels]
    placed = [
        place(graph, each.network["positions"], each.network["sink"])
        for graph, each in zip(graphs, panels, strict=True)
    ]
    spans = (np.ptp(np.array(list(points.values())), axis=0) for points, _ in placed)
    shapes = [height / width if width else 9 for width, height in spans]
    rows, columns = -(-len(panels) // 2), min(len(panels), 2)
    heights = [float(np.clip(0.6 + 3 * max(shapes[2 * row : 2 * row + 2]), 1.2, 3.4)) for row in range(rows)]
    if len(panels) == 1:
        figure = style.new_figure(height=float(np.clip(1.5 + 4.8 * shapes[0], 2.8, 5.6)))
    else:
        figure = style.new_figure(8.4, 1 + sum(heights))
    cells = figure.add_gridspec(rows, columns, height_ratios=heights)
    if (shown := max(map(len, graphs))) < most:
        style.remark(figure, f"{shown} of the {most:,} nodes of this star")
    # Light to dark, so that it reads in grey too, without the palest end, which white would swallow.
    colours = ListedColormap(colormaps["viridis_r"](np.linspace(0.1, 1, 128)))
    heaviest = max(max(panel.loads.values(), default=0) for panel in panels)
    scale = ScalarMappable(Normalize(0, heaviest), colours) if heaviest else None
    room = 72 * (figure.get_size_inches() - 1.3) / (columns, rows)
    handles: dict[str, Any] = {}
    for number, (panel, graph, (points, invented)) in enumerate(zip(panels, graphs, placed, strict=True)):
        axes = style.dress(figure.add_subplot(cells[number]), shorten(panel.title, 64 if columns == 1 else 42))
        axes.set_axis_off()
        axes.set(xticks=[], yticks=[])
        marks = _links(axes, panel, graph, points, scale) + _nodes(axes, panel.network, points, invented)
        handles |= {label: handle for handle, label in marks}
        homes = [panel.network["sink"], *panel.network.get("estimators", ())]
        named = [
            *(homes if len(homes) <= _MOST_LABELS // 4 else homes[:1]),
            *(points if len(points) <= _MOST_LABELS else ()),
        ]
        _labels(axes, graph, points, list(dict.fromkeys(named)), room)
        axes.set_aspect("equal", adjustable="datalim")
        axes.margins(0.08)
    if scale:
        ticks = FuncFormatter(lambda share, _: short(share, "ratio"))
        bar = figure.colorbar(scale, ax=figure.axes, shrink=0.7 / rows**0.5, aspect=24, format=ticks)
        bar.outline.set_visible(False)
        bar.ax.tick_params(labelsize=9, labelcolor=style.MUTED, length=0)
        bar.set_label(meaning, color=style.INK, size=10)
    style.legend(figure, [(handle, label) for label, handle in handles.items()])
    return figure


def _fewer_spokes(panel: Panel) -> Panel:
    """A large star with no coordinates would be a solid disc, so it keeps some spokes, from busiest to idlest."""
    network, hub = panel.network, panel.network["sink"]
    if (
        len(network["nodes"]) <= 4 * _SPOKES
        or network["positions"]
        or not all(hub in link[:2] for link in network["links"])
    ):
        return panel
    spokes = sorted(set(network["nodes"]) - {hub}, key=lambda node: (-panel.loads.get((node, hub), 0), node))
    kept = {hub, *(spokes[index] for index in np.linspace(0, len(spokes) - 1, _SPOKES).astype(int))}
    fewer = network.copy()
    fewer["nodes"] = [node for node in network["nodes"] if node in kept]
    fewer["links"] = [link for link in network["links"] if kept.issuperset(link[:2])]
    fewer["hops"] = [list(hop) for hop in routes_in_use(network, {}) if kept.issuperset(hop)]
    return Panel(fewer, {ends: load for ends, load in panel.loads.items() if kept.issuperset(ends)}, panel.title)


def _graph(network: Topology) -> nx.Graph:
    graph = nx.Graph()
    graph.add_nodes_from(network["nodes"])
    graph.add_edges_from(link[:2] for link in network["links"])
    return graph


def _links(
    axes: Axes, panel: Panel, graph: nx.Graph, points: dict[str, Point], scale: ScalarMappable | None
) -> list[tuple[Any, str]]:
    thickness = float(np.clip(10 / math.sqrt(len(graph)), 1.1, 2.4))
    pairs = list(graph.edges)[:: 1 + len(graph.edges) // _MOST_LINKS]
    routes = sorted(routes_in_use(panel.network, panel.loads), key=lambda pair: panel.loads.get(pair, 0))
    look = {"color": "#d3d9e1" if routes else "#9aa5b4", "linewidth": thickness * (0.25 if len(pairs) > 300 else 0.4)}
    lines = _lines(axes, np.array([(points[a], points[b]) for a, b in pairs]), **look)
    handles = [(lines, "link")] if len(pairs) > len({frozenset(pair) for pair in routes}) else []
    if not routes:
        return handles
    # Where packets go both ways, each direction has the half of the link that it starts on.
    ends, used = np.array([(points[a], points[b]) for a, b in routes]), set(routes)
    shared = np.array([(b, a) in used for a, b in routes])
    ends[shared, 1] = ends[shared].mean(axis=1)
    if scale:
        shares = np.array([panel.loads.get(pair, 0) for pair in routes])
        widths = thickness * (0.7 + 0.7 * shares / (scale.norm.vmax or 1))
        _lines(axes, ends, linewidth=widths, array=shares, cmap=scale.cmap, norm=scale.norm)
    else:
        handles.append((_lines(axes, ends, color=style.colour(0), linewidth=thickness), "route"))
    _arrows(axes, ends, scale.to_rgba(shares) if scale else style.colour(0))
    return handles


def routes_in_use(network: Topology, loads: Loads) -> list[tuple[str, str]]:
    """The hops of every flow, and any other link that carried something. Older studies send only to the sink."""
    hops: dict[str, str] = {}
    for node in () if "hops" in network else network["sensors"].values():
        while node in network["routes"] and node not in hops:
            hops[node] = network["routes"][node]
            node = hops[node]
    flows = ((source, target) for source, target in network.get("hops", ()))
    return list(dict.fromkeys([*flows, *hops.items(), *(pair for pair, load in loads.items() if load)]))


def _lines(axes: Axes, ends: Floats, **look: Any) -> LineCollection:
    lines = LineCollection(list(ends), rasterized=len(ends) > _MOST_VECTORS, capstyle="round", zorder=1, **look)
    axes.add_collection(lines)
    return lines


def _arrows(axes: Axes, ends: Floats, colours: Any) -> None:
    along = ends[:, 1] - ends[:, 0]
    if len(ends) <= _MOST_ARROWS and (lengths := np.hypot(*along.T)).all():
        size = 0.13 if len(ends) <= 30 else 0.09  # inches
        heads: dict[str, Any] = {
            "units": "inches",
            "width": size / 5,
            "headwidth": 5,
            "headlength": 5,
            "headaxislength": 4.2,
        }
        heading = (along / lengths[:, None]).T
        axes.quiver(*ends.mean(axis=1).T, *heading, color=colours, scale=1 / size, pivot="mid", zorder=2, **heads)


def _nodes(axes: Axes, network: Topology, points: dict[str, Point], invented: set[str]) -> list[tuple[Any, str]]:
    size = _node_size(len(points))
    sink, sensing = {network["sink"]} & points.keys(), set(network["sensors"].values())
    homes, acting = set(network.get("estimators", sink)), set(network.get("actuators", ()))
    others = points.keys() - sink - sensing - homes - acting
    guessed = invented if len(invented) < len(points) and not sink else set()
    filled = {"markeredgecolor": "white", "markerfacecolor": style.INK}
    square = {**filled, "marker": "s", "markersize": min(10, 1.3 * size), "markerfacecolor": style.colour(1)}
    roles: dict[str, tuple[set[str], dict[str, Any]]] = {
        "node": (others - guessed, {"markerfacecolor": "white" if sink else style.colour(0)}),
        "node without coordinates": (others & guessed, {"markerfacecolor": "white"}),
        "sensor": (sensing - sink - homes - acting, filled),
        "actuator": (acting - sensing - sink - homes, {**filled, "marker": "D", "markerfacecolor": style.colour(3)}),
        "sensor and actuator": (acting & sensing - sink - homes, {**filled, "marker": "D"}),
        "estimator": (homes if homes != sink else set(), square | ({"markersize": 10} if len(homes) < 20 else {})),
        "sink": (
            sink if homes == sink else sink - homes,
            square | {"markersize": 10} | ({} if homes == sink else _HOLLOW),
        ),
    }
    handles = []
    for role, (nodes, own) in roles.items():
        if nodes := nodes & points.keys():
            look: dict[str, Any] = {
                "marker": "o",
                "markersize": size,
                "markeredgecolor": style.MUTED,
                "markeredgewidth": size / 10,
            }
            where = np.array([point for node, point in points.items() if node in nodes]).T
            (marks,) = axes.plot(
                *where, linestyle="", zorder=3, rasterized=len(nodes) > _MOST_VECTORS, **{**look, **own}
            )
            handles.append((marks, role))
    return handles


def _node_size(count: int) -> float:
    return float(np.clip(48 / math.sqrt(count), 2, 8))


def _labels(axes: Axes, graph: nx.Graph, points: dict[str, Point], nodes: list[str], room: Floats) -> None:
    """Each name goes above or below its node, by choice on the side with fewer links. One with no room is left out."""
    size = 8.5 if len(nodes) <= 24 else 7
    scale = (room / np.maximum(np.ptp(np.array(list(points.values())), axis=0), 1e-300) / 1.16).min()  # to points
    backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.6}
    taken: list[tuple[float, float, float]] = []  # the centre and half the width of each label
    for node in filter(points.__contains__, nodes):
        text, (x, y) = style.literal(node, 16), np.array(points[node]) * min(scale, 1e100)
        half = 0.3 * size * len(text) + 1
        side = -1 if sum(np.sign(points[other][1] - points[node][1]) for other in graph[node]) > 0 else 1
        for rise in (each * (_node_size(len(points)) / 2 + 7) for each in (side, -side)):
            if all(abs(x - left) > half + other or abs(y + rise - up) > size for left, up, other in taken):
                taken.append((x, y + rise, half))
                label = axes.annotate(text, points[node], (0, rise), textcoords="offset points", bbox=backing)
                label.set(size=size, color=style.INK, ha="center", va="center", zorder=4, in_layout=False)
                break
