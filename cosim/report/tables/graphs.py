"""A graph in figures and words, alone or as the network of a scenario."""

from typing import Any

import networkx as nx

from cosim.report.text import Grid, counted, listed, quantity
from cosim.routing.layout import Layout
from cosim.scenario.values.fields import SECOND
from cosim.study.cases import topology_of
from cosim.study.results import Topology

_MOST_FOR_DIAMETER = 300_000  # nodes times links


def counts(graph: nx.DiGraph) -> dict[str, Any]:
    """Links are distinct pairs of nodes, and neither they nor components heed direction."""
    plain = graph.to_undirected(as_view=True)
    return {
        "nodes": len(graph),
        "links": plain.number_of_edges(),
        "components": nx.number_connected_components(plain),
        "one_way_links": sum(not graph.has_edge(target, source) for source, target in graph.edges),
        "positions": len(nx.get_node_attributes(graph, "position")),
        "notes": list(graph.graph.get("notes", ())),
    }


def summary(graph: nx.DiGraph, layout: Layout | None) -> Grid:
    found, plain = counts(graph), nx.Graph(graph.edges)
    plain.add_nodes_from(graph)
    parts = sorted(nx.connected_components(plain), key=len, reverse=True)
    one_way = f", of which {found['one_way_links']:,} one way" if found["one_way_links"] else ""
    sizes = f", of {listed([f'{len(part):,}' for part in parts[:4]] + ['fewer'] * (len(parts) > 4), 5)} nodes"
    degrees = [degree for _, degree in plain.degree] or [0]
    rows = [
        ["nodes", f"{len(graph):,}: {listed(list(graph), 6)}"],
        ["links", f"{found['links']:,}{one_way}"],
        ["components", f"{len(parts):,}{sizes if len(parts) > 1 else ''}"],
        ["neighbours", f"{min(degrees)} to {max(degrees):,}, {sum(degrees) / len(degrees):.1f} on average"],
        ["coordinates", f"for {counted(found['positions'], 'node')}" if found["positions"] else "none"],
    ]
    if parts and len(graph) * found["links"] <= _MOST_FOR_DIAMETER:
        rows.append(["diameter", counted(nx.diameter(plain.subgraph(parts[0]).copy()), "hop")])
    if layout is None:
        for name, dimension in (("delay", "time"), ("bitrate", "bitrate"), ("delivery", "ratio")):
            if values := nx.get_edge_attributes(graph, name).values():
                ends = dict.fromkeys(quantity(pick(values), dimension) for pick in (min, max))
                rows.append([name, " to ".join(ends)])
    else:
        setup = layout.setup
        longest, homes = max(len(layout.route(each)) for each in setup.sensors), [each.node for each in setup.plants]
        goal = "the sink" if set(homes) == {setup.sink} else "their estimators"
        rows.append(["sink", setup.sink])
        rows += [["estimators", f"{len(homes):,}, at {listed(list(dict.fromkeys(homes)))}"]] * (goal != "the sink")
        rows.append(["sensors", f"{len(setup.sensors):,}, up to {counted(longest, 'hop')} from {goal}"])
    return Grid(["", ""], rows, left=2)


def outline(graph: nx.DiGraph, layout: Layout | None) -> Topology:
    """What `cosim.report.figures.maps.draw` takes."""
    if layout:
        return topology_of(layout)
    positions = {node: list(point) for node, point in nx.get_node_attributes(graph, "position").items()}
    links = [[source, target, ""] for source, target in graph.edges]
    return Topology(nodes=list(graph), positions=positions, links=links, sink="", sensors={}, routes={})


def link_loads(layout: Layout) -> dict[tuple[str, str], float]:
    """The share of the time that each link would send, were event triggers to send all they can."""
    loads: dict[tuple[str, str], float] = {}
    for flow, link, rate in (each for carried in layout.carried.values() for each in carried):
        ends = link.source, link.target
        loads[ends] = loads.get(ends, 0) + rate * link.attempts * link.airtime(flow.bits) / SECOND
    return loads
