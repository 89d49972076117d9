"""``cosim topology``."""

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cosim.cli import console, options
from cosim.cli.options import Policy, Settings
from cosim.errors import ScenarioError

if TYPE_CHECKING:
    import networkx as nx

    from cosim.routing.layout import Layout

_FORMATS = (".png", ".svg")


def topology(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A graph file, a scenario, or the name of an example.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the counts as one JSON object.")] = False,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="PATH", help="The drawing's .png or .svg file, or its folder."),
    ] = None,
    columns: Annotated[
        str | None, typer.Option(metavar="NAMES", help="What an edge list's columns hold, as in from,to,delivery.")
    ] = None,
    directed: Annotated[
        bool | None, typer.Option("--directed/--undirected", help="Whether links go one way, whatever the file says.")
    ] = None,
    campaign: Annotated[
        bool | None, typer.Option("--campaign/--no-campaign", help="Whether a K7 trace logs only receptions.")
    ] = None,
    policy: Policy = None,
    settings: Settings = None,
) -> None:
    """Summarize and draw a graph, or a scenario's network.

    It reads GraphML, GML, node-link JSON, edge lists, tables of positions, Cooja simulations and K7 traces, gzipped
    or not. Without --out or --json, the drawing is NAME.topology.png in the working folder.
    """
    from cosim.report.tables import graphs

    if out is not None and out.suffix.lower() in (".pdf", ".jpg", ".jpeg", ".eps"):
        raise ScenarioError(f"it cannot draw {out.suffix}", "End the name in .png or .svg.", key="--out", file=out)
    graph, layout = _read(file, columns, directed, campaign, policy, settings)
    counts = graphs.counts(graph)
    if as_json:
        console.emit(json.dumps(counts))
    else:
        console.say(Path(file).name, "bold")
        console.show(graphs.summary(graph, layout))
    for text in counts["notes"]:
        console.note(text, "note", "bold")
    if out is not None:
        _draw(graph, layout, Path(file).name, out if out.suffix.lower() in _FORMATS else out / "topology.png")
    elif not as_json:
        _draw(graph, layout, Path(file).name, Path(f"{Path(file).stem}.topology.png"))


def _draw(graph: "nx.DiGraph", layout: "Layout | None", title: str, path: Path) -> None:
    from cosim.report.figures import maps, style
    from cosim.report.tables import graphs

    loads = graphs.link_loads(layout) if layout else {}
    style.save(maps.draw(graphs.outline(graph, layout), loads, title, "offered load"), path)
    console.note(f"Wrote {path}.")


def _read(
    file: str,
    columns: str | None,
    directed: bool | None,
    campaign: bool | None,
    policy: str | None,
    settings: list[str] | None,
) -> tuple["nx.DiGraph", "Layout | None"]:
    from cosim.api.load import locate
    from cosim.files.graphs.topologies import read_topology
    from cosim.routing.layout import Layout
    from cosim.scenario.scenario import variants

    path = locate(file)
    if _is_scenario(path):
        if (columns, directed, campaign) != (None, None, None):
            problem = "--columns, --directed and --campaign are for graph files, and this is a scenario"
            raise ScenarioError(problem, "Set them in its `network.topology`.", file=file)
        setup = variants(options.load(file, settings), policy)[0].setup
        return setup.graph, Layout(setup)
    if policy is not None or settings:
        raise ScenarioError("--policy and --set are for scenarios, and this is a graph", "Leave them out.", file=file)
    names = None if columns is None else [name.strip() for name in re.split("[,;]", columns)]
    return read_topology(path, columns=names, directed=directed, campaign=campaign), None


def _is_scenario(path: Path) -> bool:
    from cosim.files.text.decoding import extension
    from cosim.files.text.documents import read_document

    if extension(path) == ".toml":
        return True
    try:
        document = read_document(path)
    except ScenarioError:
        return False
    return "nodes" not in document and not {"plant", "sensors"}.isdisjoint(document)
