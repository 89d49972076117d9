"""The normal form of a topology, built from the nodes and links that any format lists."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import networkx as nx

from cosim.errors import ScenarioError
from cosim.files.graphs.links import LinkReader
from cosim.files.text.decoding import count, some

MAX_LINKS = 2_000_000


@dataclass
class Link:
    source: str
    target: str
    attributes: Mapping[str, Any]
    place: str
    """Where the file lists it, such as "line 7"."""
    directed: bool | None = None
    """None follows the graph."""


@dataclass
class Listing:
    """A graph as its file has it. Nodes are keyed by id."""

    nodes: dict[str, Mapping[str, Any]] = field(default_factory=dict)
    links: list[Link] = field(default_factory=list)
    directed: bool | None = None
    """None where the format does not say: a link then serves both ways, unless the way back is listed too."""
    attributes: Mapping[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add_node(self, identifier: object, attributes: Mapping[str, Any], place: str) -> None:
        if identifier is None:
            raise ScenarioError(f"{place} has a node without an id", "Give every node an id.")
        if str(identifier) in self.nodes:
            raise ScenarioError(f"{place} repeats the node id {identifier!r}", "Give every node an id of its own.")
        self.nodes[str(identifier)] = attributes

    def add_link(
        self, source: object, target: object, attributes: Mapping[str, Any], place: str, directed: bool | None = None
    ) -> None:
        if source is None or target is None:
            raise ScenarioError(f"{place} has a link without a source or a target", "Give it both ends.")
        if len(self.links) >= MAX_LINKS:
            raise ScenarioError(f"there are more than the limit of {MAX_LINKS:,} links", "Use a part of the network.")
        self.links.append(Link(str(source), str(target), attributes, place, directed))


def normalize(
    listing: Listing, *, directed: bool | None = None, delay_unit: float | None = None, labels: bool = True
) -> nx.DiGraph:
    """The graph in normal form, as `read_topology` describes it."""
    if not listing.nodes:
        raise ScenarioError("the topology has no nodes", "Check that it is the right one.")
    graph = nx.DiGraph(notes=list(listing.notes), geographic=False)
    names = _names(listing, graph.graph["notes"]) if labels else {node: node for node in listing.nodes}
    graph.add_nodes_from((name, {"id": node}) for node, name in names.items())
    _note_lookalikes(listing, graph.graph["notes"])
    _add_positions(graph, listing, names)
    _add_links(graph, listing, names, directed, LinkReader(listing.attributes, delay_unit))
    return graph


def _lowered(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {str(key).lower(): value for key, value in attributes.items() if value is not None}


def _names(listing: Listing, notes: list[str]) -> dict[str, str]:
    names = {}
    for node, attributes in listing.nodes.items():
        known = _lowered(attributes)
        names[node] = " ".join(str(known.get("label", known.get("name", ""))).split()) or node
    taken = set(names.values())
    copies: dict[str, int] = {}
    renamed = []
    for node, name in names.items():
        copies[name] = copies.get(name, 0) + 1
        if copies[name] > 1:
            while f"{name}_{copies[name]}" in taken:
                copies[name] += 1
            names[node] = f"{name}_{copies[name]}"
            taken.add(names[node])
            renamed.append(names[node])
    if renamed:
        notes.append(f"Renamed {count(len(renamed), 'node')} with a repeated label: {some(renamed)}.")
    return names


def _note_lookalikes(listing: Listing, notes: list[str]) -> None:
    """Ids that differ only in letter case, width, spacing or a closing mark were likely meant as one."""
    spellings: dict[str, list[str]] = {}
    for node in listing.nodes:
        plain = re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", node).casefold()).rstrip(".,;: ")
        spellings.setdefault(plain, []).append(node)
    if alike := [node for group in spellings.values() if len(group) > 1 for node in group]:
        notes.append(
            f"Kept apart nodes whose names are nearly the same: {some(alike)}. If some are one node, spell them alike."
        )


def _coordinates(attributes: Mapping[str, Any]) -> tuple[Any, Any, bool] | None:
    """A node's two coordinates as written, and whether they are a longitude and a latitude."""
    known = _lowered(attributes)
    for x, y in (("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("long", "lat"), ("x", "y")):
        if known.get(x, "") != "" and known.get(y, "") != "":
            return known[x], known[y], x != "x"
    pair: Any = known.get("position", known.get("pos", known.get("graphics")))
    if isinstance(pair, Mapping):
        return _coordinates(pair)
    if isinstance(pair, str):
        pair = re.findall(r"[^\s,;()\[\]!]+", pair)
    return (pair[0], pair[1], False) if hasattr(pair, "__len__") and len(pair) in (2, 3) else None


def _add_positions(graph: nx.DiGraph, listing: Listing, names: dict[str, str]) -> None:
    found = {names[node]: place for node, known in listing.nodes.items() if (place := _coordinates(known))}
    geographic = any(place[2] for place in found.values())
    positions = {}
    for name, (x, y, on_globe) in found.items():
        try:
            position = (float(x), float(y))
        except (TypeError, ValueError, OverflowError):
            problem = f"node {name!r} has the coordinates {x!r} and {y!r}"
            raise ScenarioError(problem, "Write two numbers, with decimal points.") from None
        if on_globe == geographic and all(map(math.isfinite, position)):
            positions[name] = graph.nodes[name]["position"] = position
    stated = listing.attributes.get("geographic") is True
    graph.graph["geographic"] = geographic or stated or _lengths_are_kilometres(listing, names, positions)
    if positions and (unplaced := [name for name in graph if name not in positions]):
        graph.graph["notes"].append(f"There are no coordinates for {count(len(unplaced), 'node')}: {some(unplaced)}.")


def _lengths_are_kilometres(listing: Listing, names: dict[str, str], positions: dict[str, tuple[float, float]]) -> bool:
    """Whether links' `dist` is the great circle between their ends, which shows TopoHub's `pos` to be degrees."""
    for link in listing.links[:10]:
        length = link.attributes.get("dist")
        ends = [positions.get(names.get(end, "")) for end in (link.source, link.target)]
        if not isinstance(length, float) or ends[0] is None or ends[1] is None:
            return False
        x1, y1, x2, y2 = map(math.radians, (*ends[0], *ends[1]))
        cosine = math.sin(y1) * math.sin(y2) + math.cos(y1) * math.cos(y2) * math.cos(x1 - x2)
        if not math.isclose(6371 * math.acos(max(-1, min(1, cosine))), length, rel_tol=0.02, abs_tol=2):
            return False
    return bool(listing.links)


def _quality(values: dict[str, Any]) -> tuple[float, float, float]:
    return values.get("delivery", 1.0), values.get("bitrate", 0.0), -values.get("delay", math.inf)


def _add_links(
    graph: nx.DiGraph, listing: Listing, names: dict[str, str], directed: bool | None, reader: LinkReader
) -> None:
    listed: dict[tuple[str, str], dict[str, Any]] = {}
    both_ways: set[tuple[str, str]] = set()
    loops = parallel = 0
    for link in listing.links:
        for end in (link.source, link.target):
            if end not in names:
                raise ScenarioError(f"{link.place} links to {end!r}, which is not a node's id", "Add it or correct it.")
        pair = (names[link.source], names[link.target])
        if pair[0] == pair[1]:
            loops += 1
            continue
        values = reader.read(link.attributes, link.place)
        in_file = listing.directed if link.directed is None else link.directed
        if in_file is False and not directed and pair[::-1] in both_ways:
            pair = (pair[1], pair[0])
        if not (in_file if directed is None else directed):
            both_ways.add(pair)
        parallel += pair in listed
        listed[pair] = max(listed.get(pair, values), values, key=_quality)
    for (source, target), values in listed.items():
        if values.get("delivery") != 0:
            graph.add_edge(source, target, **values)
            if (source, target) in both_ways and (target, source) not in listed:
                graph.add_edge(target, source, **values)
    notes = graph.graph["notes"]
    if parallel:
        notes.append(f"Merged {count(parallel, 'parallel link')}, keeping the best between each pair of nodes.")
    if loops:
        notes.append(f"Skipped {count(loops, 'link')} from a node to itself.")
    if dead := sum(values.get("delivery") == 0 for values in listed.values()):
        notes.append(f"Skipped {count(dead, 'link')} with a delivery ratio of zero.")
    notes += reader.notes()
