"""Node-link JSON, as NetworkX, TopoHub and D3 write it."""

from typing import Any

from cosim.errors import ScenarioError
from cosim.files.graphs.graph import Listing

_SHAPE = 'Write {"nodes": [{"id": "a"}, {"id": "b"}], "links": [{"source": "a", "target": "b"}]}.'


def list_node_link(document: Any) -> Listing:
    document = _lowered(document) if isinstance(document, dict) else {}
    nodes, links = document.get("nodes", []), document.get("links") or document.get("edges", document.get("links"))
    if not isinstance(nodes, list) or not isinstance(links, list):
        raise ScenarioError('the JSON has no lists of "nodes" and of "links" or "edges"', _SHAPE)
    directed = document.get("directed")
    if directed not in (None, True, False):
        raise ScenarioError(f'"directed" is {directed!r}', "Write true or false, without quotes.")
    attributes = document.get("graph")
    listing = Listing(
        directed=None if directed is None else bool(directed),
        attributes=attributes if isinstance(attributes, dict) else {},
    )
    # Older D3 files give nodes no id, and link them by their place in the list.
    ends = [_ends(link, number) for number, link in enumerate(links, 1)]
    by_place = all(isinstance(end, int) for pair in ends for end in pair)
    for index, node in enumerate(nodes):
        known = _lowered(node) if isinstance(node, dict) else {"id": node}
        fallback = index if by_place else known.get("name", known.get("label"))
        listing.add_node(known.get("id", fallback), known, f'item {index + 1} of "nodes"')
    for number, (link, (source, target)) in enumerate(zip(links, ends, strict=True), 1):
        listing.add_link(source, target, link if isinstance(link, dict) else {}, f"link {number}")
        if not nodes:
            listing.nodes |= {str(source): {}, str(target): {}}
    return listing


def _lowered(table: dict[str, Any]) -> dict[str, Any]:
    return {key.lower(): value for key, value in table.items()}


def _ends(link: Any, number: int) -> tuple[Any, Any]:
    if isinstance(link, list) and len(link) == 2:
        return link[0], link[1]
    if not isinstance(link, dict):
        raise ScenarioError(f"link {number} is {str(link)[:40]}", _SHAPE)
    known = _lowered(link)
    return known.get("source", known.get("from")), known.get("target", known.get("to"))
