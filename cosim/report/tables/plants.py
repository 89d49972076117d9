"""The worst-served plants, of one run or of each policy."""

import math

from cosim.report.entries import busiest, by_rank, caption, leading
from cosim.report.plants import fleets
from cosim.report.text import Grid, figure_of, number
from cosim.study.results import Results

_MOST_ROWS = 12
_COLUMNS = {
    "cost": "cost",
    "mse": "mse",
    "p99 error": "p99_error",
    "nees": "nees",
    "age": "mean_age",
    "loop delay": "loop_delay",
    "sent": "packets_sent",
    "delivered": "delivery_ratio",
    "missed": "deadline_miss_ratio",
}


def worst_plants(results: Results) -> Grid:
    """At the busiest sweep point. It has no rows if there is only one plant."""
    found = fleets(results, sorted(leading(busiest(results)), key=by_rank))
    if not found:
        return Grid([], [])
    metric = next(iter(found.values())).metric
    named = {metric.name: metric.name} | {head: name for head, name in _COLUMNS.items() if name != metric.name}
    columns = {
        head: name
        for head, name in named.items()
        if any(name in fleet.means and fleet.means[name].notna().any() for fleet in found.values())
    }
    has_nodes = any(fleet.means["node"].nunique() > 1 for fleet in found.values())
    most, rows = max(3, _MOST_ROWS // len(found)), []
    for entry, fleet in found.items():
        rows += [[caption(results, entry)]] * (len(results.manifest["variants"]) > 1)
        for plant, row in fleet.means.head(most).iterrows():
            rows.append(
                [str(plant), *[row["node"]] * has_nodes, *(_cell(name, row[name]) for name in columns.values())]
            )
        if len(fleet.means) > most:
            medians = (_cell(name, fleet.means[name].median()) for name in columns.values())
            rows.append([f"median of {len(fleet.means):,}", *[""] * has_nodes, *medians])
    headers = ["plant", *["estimator at"] * has_nodes, *columns]
    optional = [head for head in ("p99 error", "sent", "nees", "estimator at", "loop delay") if head != metric.name]
    return Grid(headers, rows, "The plants, worst-served first", left=1 + has_nodes, optional=optional)


def _cell(name: str, value: float) -> str:
    return number(value, 3) if name == "nees" and math.isfinite(value) else figure_of(name, float(value))
