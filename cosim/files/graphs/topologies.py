"""Topologies from files of any known format, and from NetworkX, in one normal form.

That form is a `DiGraph` in file order, with strings for node names, both directions of each undirected link, and
neither self-loops nor links that deliver nothing. Nodes have the file's own `id`, and may have a `position` (x, y),
which is (longitude, latitude) if `graph.graph["geographic"]`. Links may have a `delay` (s), a `bitrate` (bit/s),
a `delivery` ratio and a `channel`. `graph.graph["notes"]` says what was merged, skipped or assumed.
"""

import re
from collections.abc import Sequence
from pathlib import Path

import networkx as nx

from cosim.errors import ScenarioError, located
from cosim.files.graphs.cooja import list_cooja
from cosim.files.graphs.edge_lists import edge_table, list_edges, names_links
from cosim.files.graphs.gml import list_gml
from cosim.files.graphs.graph import Listing, normalize
from cosim.files.graphs.graphml import list_graphml
from cosim.files.graphs.k7 import LinkTrace, parse_k7
from cosim.files.graphs.node_link import list_node_link
from cosim.files.graphs.positions import could_be_positions, holds_positions, list_placed_nodes, list_positions, marked
from cosim.files.tables.dialect import Grid
from cosim.files.tables.table import read_grid
from cosim.files.tables.xlsx import is_workbook
from cosim.files.text.decoding import MEGABYTE, decode, extension, line_at, read_bytes
from cosim.files.text.documents import parse_json
from cosim.files.text.markup import parse_xml

MAX_TOPOLOGY_BYTES = 64 * MEGABYTE

_XML_ROOTS = {"graphml": list_graphml, "simconf": list_cooja}
_GML = re.compile(r"^[ \t]*graph\s*\[", re.M | re.I)
# TOML, Pajek and Graphviz would otherwise pass for edge lists.
_FOREIGN = re.compile(r"^(?:\[[\w.]+\]$|\*vertices\b|(?:strict )?(?:di)?graph\b.*\{)", re.M | re.I)
_K7 = re.compile(r"""\s*\{.*\n\s*[^\n{}:]*\bpdr\b""", re.I)


def read_topology(
    path: Path,
    *,
    columns: Sequence[str] | None = None,
    directed: bool | None = None,
    delay_unit: float | None = None,
    campaign: bool | None = None,
) -> nx.DiGraph:
    """Read GraphML, GML, node-link JSON, an edge list, positions, Cooja or K7, told apart by content.

    `columns` names an edge list's columns, `directed` overrides the file, and `delay_unit` is the seconds that one
    unit of a bare delay stands for. `campaign` says whether a K7 trace logs only receptions.
    """
    data = read_bytes(path, limit=MAX_TOPOLOGY_BYTES)
    with located(file=path):
        if (listing := _list_graph(data, path, campaign)) is None:
            listing = _list_table(read_grid(path, data, single_column=False), path, columns)
        elif columns is not None:
            raise ScenarioError("only an edge list has columns to name", "Leave columns out.", key="columns")
        return normalize(listing, directed=directed, delay_unit=delay_unit)


def from_networkx(graph: nx.Graph) -> nx.DiGraph:
    """Any NetworkX graph in normal form. Its nodes are named as `str` writes them, whatever labels they have."""
    listing = Listing(directed=graph.is_directed(), attributes=graph.graph)
    for node, attributes in graph.nodes(data=True):
        listing.add_node(str(node), attributes, "the graph")
    for source, target, attributes in graph.edges(data=True):
        listing.add_link(source, target, attributes, f"the link from {source!r} to {target!r}")
    return normalize(listing, labels=False)


def read_positions(path: Path) -> dict[str, tuple[float, float]]:
    """Each node's (x, y), from a table of node, x and y, or from a topology file that has coordinates."""
    data = read_bytes(path, limit=MAX_TOPOLOGY_BYTES)
    with located(file=path):
        if (listing := _list_graph(data, path)) is None:
            return list_positions(read_grid(path, data, single_column=False), path)
        if positions := nx.get_node_attributes(graph := normalize(listing), "position"):
            return marked(positions, geographic=graph.graph["geographic"])
        raise ScenarioError(
            "the topology has no coordinates", "Give a table with a node, its x and its y on each line."
        )


def _list_table(grid: Grid, path: Path, columns: Sequence[str] | None) -> Listing:
    table = edge_table(grid, path)
    if columns is None and not names_links(table):
        if holds_positions(table):
            return list_placed_nodes(grid, path)
        if could_be_positions(table):
            table.notes.append(
                "Read each row as a link. If the rows are positions, put the header node,x,y above them."
            )
    return list_edges(table, columns)


def _list_trace(trace: LinkTrace) -> Listing:
    listing = Listing(directed=True, notes=["Each link's delivery is its mean over time and radio channels."])
    listing.notes += trace.notes
    for link in trace.links:
        listing.nodes |= {node: {} for node in link}
        listing.add_link(*link, {"delivery": trace.mean(link)}, "the trace")
    return listing


def _list_graph(data: bytes, path: Path, campaign: bool | None = None) -> Listing | None:
    """The graph in a file of one of the structured formats, or None for a table."""
    text, kind = ("", "") if is_workbook(data) else (decode(data, path), extension(path))
    opening = text.lstrip()[:1]
    if opening != "<" and (kind == ".k7" or _K7.match(text)):
        return _list_trace(parse_k7(text, path, campaign=campaign))
    if campaign is not None:
        raise ScenarioError("only a K7 trace can be a measurement campaign", "Leave campaign out.", key="campaign")
    if opening == "<" or kind in (".graphml", ".csc"):
        root = parse_xml(text)
        if root.tag not in _XML_ROOTS:
            raise ScenarioError(f"{root.place} starts <{root.tag}>, not GraphML or Cooja", "Export it as GraphML.")
        return _XML_ROOTS[root.tag](root)
    if opening == "{" or kind == ".json":
        return list_node_link(parse_json(text, path))
    if kind == ".gml" or _GML.search(text[:10_000]):
        return list_gml(text)
    if foreign := _FOREIGN.search(text[:10_000]):
        problem = f"line {line_at(text, foreign.start())} has {foreign[0].strip()[:40]!r}, which no known topology has"
        raise ScenarioError(problem, "Give an edge list, or GraphML, GML, node-link JSON, Cooja or K7.")
    return None
