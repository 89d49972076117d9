"""Turning the Python objects in a scenario into the plain data that a file could hold."""

from collections.abc import Mapping
from datetime import timedelta
from os import PathLike, fspath
from typing import Any

import networkx as nx
import numpy as np

from cosim.errors import ScenarioError, located
from cosim.files.graphs.topologies import from_networkx
from cosim.files.models.systems import is_system, system_table
from cosim.scenario.values import limits
from cosim.scenario.values.settings import shown


def plain(value: Any, depth: int = 0) -> Any:
    """A deep copy made of dicts, lists, text and numbers. Functions stay as they are, and None removes a key later."""
    limits.require(depth, limits.NESTING, "levels of nesting", "Flatten it.")
    if value is None or type(value) in (str, int, float, bool):
        return value
    if isinstance(value, Mapping):
        table = {}
        for key, item in value.items():
            with located(str(key)):
                table[str(key)] = plain(item, depth + 1)
        return table
    if isinstance(value, range):
        limits.require((value.stop - value.start) // value.step, limits.RUNS, "values", "Use fewer.")
    if isinstance(value, list | tuple | range):
        return [plain(item, depth + 1) for item in value]
    return _convert(value, depth)


def _convert(value: Any, depth: int) -> Any:
    if isinstance(value, nx.Graph):
        return _graph(from_networkx(value))
    if isinstance(value, PathLike):
        return fspath(value)
    if isinstance(value, timedelta):
        return value.total_seconds()
    if hasattr(value, "toarray"):
        limits.require(max(value.shape), limits.PLANT_STATES, "rows or columns", "Reduce the model.")
        return value.toarray().tolist()
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        limits.require(
            array.size, limits.PLANT_STATES**2, "entries", f"Reduce the model to {limits.PLANT_STATES:,} states."
        )
        return array.tolist() if array.dtype == float else plain(array.tolist(), depth + 1)
    if is_system(value):
        return system_table(value)
    if callable(value):
        return value
    raise ScenarioError(f"{shown(value)} cannot stand in a scenario", "Give text, a number, a list or a table.")


def _graph(graph: nx.DiGraph) -> dict[str, Any]:
    keys = ("channel", "bitrate", "delay", "delivery")
    links = [
        {"from": source, "to": target, "directed": True, **{key: link[key] for key in keys if key in link}}
        for source, target, link in graph.edges(data=True)
    ]
    positions = {node: position for node, position in graph.nodes(data="position") if position is not None}
    return plain({"kind": "graph", "nodes": list(graph), "links": links, "positions": positions})
