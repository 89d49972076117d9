"""GraphML, as NetworkX, the Topology Zoo, Gephi and yEd write it."""

from cosim.errors import ScenarioError
from cosim.files.graphs.graph import Listing
from cosim.files.text.markup import Element


def list_graphml(root: Element) -> Listing:
    graphs = root.all("graph")
    if not graphs:
        raise ScenarioError(f"{root.place} starts GraphML that holds no <graph>", "Export the network again.")
    graph = graphs[0]
    if hyperedge := graph.first("hyperedge"):
        raise ScenarioError(f"{hyperedge.place} has a hyperedge", "Replace it with links between pairs of nodes.")
    keys = {key.attributes.get("id", ""): key for key in root.all("key")}
    names = {identifier: key.attributes.get("attr.name", identifier) for identifier, key in keys.items()}
    defaults: dict[str, dict[str, str]] = {"graph": {}, "node": {}, "edge": {}}
    for identifier, key in keys.items():
        for tag, values in defaults.items():
            if (default := key.first("default")) and key.attributes.get("for", "all") in (tag, "all"):
                values[names[identifier]] = default.text

    def attributes(element: Element) -> dict[str, str]:
        found = dict(defaults[element.tag])
        for data in element.all("data"):
            key = data.attributes.get("key", "")
            found[names.get(key, key)] = data.text
            if (label := data.first("NodeLabel")) and not found.get("label"):
                found["label"] = label.text
        return found

    listing = Listing(directed=graph.attributes.get("edgedefault") == "directed", attributes=attributes(graph))
    if len(graphs) > 1:
        listing.notes.append(f"Read only the first of the file's {len(graphs)} graphs.")
    for node in graph.below("node"):
        listing.add_node(node.attributes.get("id"), attributes(node), node.place)
    for edge in graph.below("edge"):
        directed = {"true": True, "false": False}.get(edge.attributes.get("directed", ""))
        source, target = edge.attributes.get("source"), edge.attributes.get("target")
        listing.add_link(source, target, attributes(edge), edge.place, directed)
    return listing
