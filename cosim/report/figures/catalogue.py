"""Every figure of a study or a run, by name."""

import inspect
from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from cosim.errors import ScenarioError, suggest
from cosim.report.figures import curves, loops, networks, plants, series, traces
from cosim.study.results import Results

KINDS: dict[str, Callable[..., Figure]] = {
    "error": curves.error,
    "front": curves.front,
    "planned": curves.planned,
    "plants": plants.plants,
    "loop": loops.loop,
    "loop_delay": partial(series.distribution, quantity="loop_delay"),
    "delay": partial(series.distribution, quantity="delay"),
    "age": partial(series.distribution, quantity="age"),
    "topology": networks.topology,
    "trace": traces.trace,
    "queues": series.queues,
}


def plot(results: Results, kind: str = "error", **options: str | float | None) -> Figure:
    """One figure. One with nothing to show says why.

    "error" takes `x` (a swept key, a column of the runs, or "load") and `metric`. "front" and "planned" take
    nothing. The others take `policy`, and "trace" and "loop" also `plant`, `state`, `start` and `end`.
    """
    if kind not in KINDS:
        raise ScenarioError(f"there is no figure {kind!r}", suggest(kind, KINDS), key="kind")
    given = {name: value for name, value in options.items() if value is not None}
    accepted = [name for name in inspect.signature(KINDS[kind]).parameters if name not in ("results", "quantity")]
    for name in given.keys() - accepted:
        raise ScenarioError(f"the figure {kind!r} takes no {name!r}", suggest(name, accepted), key=name)
    return KINDS[kind](results, **given)
