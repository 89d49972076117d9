"""The networks of a study: one drawing for each that differs."""

from matplotlib.figure import Figure

from cosim.report.entries import Entry, busiest, by_rank, caption, entries, shared_keys
from cosim.report.figures import style
from cosim.report.figures.maps import Panel, draw_all, routes_in_use
from cosim.study.results import Results, Topology, is_range, rows_of

_MOST_PANELS = 6


def topology(results: Results, policy: str | None = None) -> Figure:
    """Each different network at the busiest sweep point, as its best policy uses it, or that of one policy."""
    if not (chosen := _different(results, policy)):
        return style.empty("No policy could be run.")
    panels = []
    for entry in chosen[:_MOST_PANELS]:
        # Where each replication draws its own network, the first one's is kept.
        links = rows_of(results.links, entry.variant) if len(results.links) else results.links
        links = links[links["replication"] == 0] if len(links) and "topology_seeds" in entry.variant else links
        means = links.groupby(["source", "target"], observed=True)["utilization"].mean().to_dict() if len(links) else {}
        panels.append(Panel(_network(results, entry), means, caption(results, entry)))
    figure = draw_all(panels, "link busy")
    cut = f"the best {_MOST_PANELS} of {len(chosen)} networks" * (len(chosen) > _MOST_PANELS)
    is_drawn = any("topology_seeds" in entry.variant for entry in chosen)
    style.remark(figure, cut, "each replication draws its own network, and this is the first" * is_drawn)
    return style.entitled(figure, "the networks" if chosen[1:] else "the network")


def _network(results: Results, entry: Entry) -> Topology:
    return results.manifest["topologies"][entry.variant["topology"] or 0]


def _different(results: Results, policy: str | None) -> list[Entry]:
    """The best entry on each network. All swept names and seeds count, but of a range only the busiest point."""
    point = min(busiest(results, policy), key=lambda entry: any(map(entry.planned, entry.point))).point
    fixed = [key for key in shared_keys(results) if key in point and is_range(results.manifest, key)]
    found: dict[object, Entry] = {}
    for entry in sorted(entries(results), key=by_rank):
        is_there = all(entry.point.get(key, point[key]) == point[key] for key in fixed)
        if is_there and policy in (None, entry.policy) and entry.variant["topology"] is not None:
            network = _network(results, entry)
            links = frozenset(tuple(link[:2]) for link in network["links"])
            found.setdefault((links, frozenset(routes_in_use(network, {})), str(network["positions"])), entry)
    return list(found.values())
