"""A topology, with its routes coloured by their load."""

import math
from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from cosim.report.entries import busiest, by_rank, caption
from cosim.report.figures import style
from cosim.report.figures.placement import Point, place
from cosim.report.figures.scales import short
from cosim.study.results import Results, Topology, rows_of

Loads = Mapping[tuple[str, str], float]  # the share of the time that each link sends, by its ends
_MOST_LABELS = 60
_MOST_ARROWS = 150
_MOST_VECTORS = 1500  # more lines than this are drawn as pixels, also in SVG
_MOST_LINKS = 30_000


def topology(results: Results, policy: str | None = None) -> Figure:
    """The network of one policy, by default the best, with each link's mean utilization."""
    chosen = [entry for entry in busiest(results, policy) if entry.variant["topology"] is not None]
    if not chosen:
        return style.empty("No policy could be run.")
    entry = min(chosen, key=by_rank)
    links = rows_of(results.links, entry.variant) if len(results.links) else results.links
    loads = links.groupby(["source", "target"], observed=True)["utilization"].mean().to_dict() if len(links) else {}
    network = results.manifest["topologies"][entry.variant["topology"] or 0]
    return style.entitled(draw(network, loads, caption(results, entry), "link busy"), "the network")


def draw(network: Topology, loads: Loads, title: str = "", meaning: str = "") -> Figure:
    """A graph alone has no sink, sensors or routes. `meaning` labels the scale of `loads`."""
    graph = nx.Graph()
    graph.add_nodes_from(network["nodes"])
    graph.add_edges_from(link[:2] for link in network["links"])
    if not graph:
        return style.empty("The topology has no nodes.")
    points, invented = place(graph, network["positions"], network["sink"])
    width, height = np.ptp(np.array(list(points.values())), axis=0)
    figure = style.new_figure(height=float(np.clip(1.5 + 4.8 * height / width if width else 9, 2.8, 5.6)))
    axes = style.dress(figure.add_subplot(), title)
    axes.set_axis_off()
    axes.set(xticks=[], yticks=[])

    thickness = float(np.clip(10 / math.sqrt(len(graph)), 1.1, 2.4))
    pairs = list(graph.edges)[:: 1 + len(graph.edges) // _MOST_LINKS]
    routes = _routes_in_use(network, loads)
    shade = "#d3d9e1" if routes else "#9aa5b4"
    lines = _lines(axes, points, pairs, color=shade, linewidth=thickness * (0.25 if len(pairs) > 300 else 0.4))
    handles = [(lines, "link")] if len(pairs) > len(routes) else []
    if any(loads.values()):
        routes.sort(key=lambda pair: loads.get(pair, 0))
        shares = np.array([loads.get(pair, 0) for pair in routes])
        # Light to dark, so that it reads in grey too, without the palest end, which white would swallow.
        colours = ListedColormap(colormaps["viridis_r"](np.linspace(0.1, 1, 128)))
        scale = {"array": shares, "cmap": colours, "norm": Normalize(0, shares.max())}
        drawn = _lines(axes, points, routes, linewidth=thickness * (0.7 + 0.7 * shares / shares.max()), **scale)
        bar = figure.colorbar(
            drawn, shrink=0.7, aspect=24, format=FuncFormatter(lambda share, _: short(share, "ratio"))
        )
        bar.outline.set_visible(False)
        bar.ax.tick_params(labelsize=9, labelcolor=style.MUTED, length=0)
        bar.set_label(meaning, color=style.INK, size=10)
        _arrows(axes, points, routes, drawn.to_rgba(shares))
    elif routes:
        handles.append((_lines(axes, points, routes, color=style.colour(0), linewidth=thickness), "route"))
        _arrows(axes, points, routes, style.colour(0))
    handles += _nodes(axes, network, points, invented)
    _labels(
        axes, graph, points, list(dict.fromkeys([network["sink"], *(points if len(points) <= _MOST_LABELS else ())]))
    )
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.08)
    style.legend(figure, handles)
    return figure


def _routes_in_use(network: Topology, loads: Loads) -> list[tuple[str, str]]:
    """The hops from the sensors to the sink, and any other link that carried something."""
    hops: dict[str, str] = {}
    for node in network["sensors"].values():
        while node in network["routes"] and node not in hops:
            hops[node] = network["routes"][node]
            node = hops[node]
    return list(dict.fromkeys([*hops.items(), *(pair for pair, load in loads.items() if load)]))


def _lines(axes: Axes, points: dict[str, Point], pairs: list[tuple[str, str]], **look: Any) -> LineCollection:
    segments = [(points[a], points[b]) for a, b in pairs]
    lines = LineCollection(segments, rasterized=len(pairs) > _MOST_VECTORS, capstyle="round", zorder=1, **look)
    axes.add_collection(lines)
    return lines


def _arrows(axes: Axes, points: dict[str, Point], pairs: list[tuple[str, str]], colours: Any) -> None:
    ends = np.array([(points[a], points[b]) for a, b in pairs])
    along = ends[:, 1] - ends[:, 0]
    if len(pairs) <= _MOST_ARROWS and (lengths := np.hypot(*along.T)).all():
        size = 0.13 if len(pairs) <= 30 else 0.09  # inches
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
    others = points.keys() - sink - sensing
    guessed = invented if len(invented) < len(points) and not sink else set()
    roles: dict[str, tuple[set[str], dict[str, Any]]] = {
        "node": (others - guessed, {"markerfacecolor": "white" if sink else style.colour(0)}),
        "node without coordinates": (others & guessed, {"markerfacecolor": "white"}),
        "sensor": (sensing - sink, {"markerfacecolor": style.INK, "markeredgecolor": "white"}),
        "sink": (
            sink,
            {"marker": "s", "markersize": 10, "markerfacecolor": style.colour(1), "markeredgecolor": "white"},
        ),
    }
    handles = []
    for role, (nodes, own) in roles.items():
        if nodes:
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


def _labels(axes: Axes, graph: nx.Graph, points: dict[str, Point], nodes: list[str]) -> None:
    """Each name goes above or below its node, by choice on the side with fewer links. One with no room is left out."""
    size = 8.5 if len(nodes) <= 24 else 7
    room = 72 * (axes.figure.get_size_inches() - 1.3)  # type: ignore[union-attr]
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
