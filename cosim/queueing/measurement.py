"""What a planner is told of a network that has no delay law."""

from collections.abc import Callable
from typing import NamedTuple

from cosim.numerics.arrays import Floats, Ints
from cosim.routing.layout import Layout
from cosim.scenario.setup import Setup


class Window(NamedTuple):
    """The packets that count are those from `start` up to `stop`. The run goes on until `end`, for them to arrive."""

    start: int
    stop: int
    end: int


class Measurement(NamedTuple):
    """The samples and commands of a window that arrived, in the order of their `times`, in nanoseconds."""

    window: Window
    sources: Ints
    times: Ints  # of a sample as its filter takes it, or of a command's hand-over
    arrivals: Ints
    delivery: Floats  # by source: the share of those sent that arrived
    backlog: float = 0.0  # the share of the samples that were still under way at the end
    # Where a channel goes by the estimate, it takes a whole run, over the scenario's own window. This is its error.
    predicted_mse: float | None = None


# For a setup, a layout with the same links, a replication and a window. The study layer provides it.
Measure = Callable[[Setup, Layout, int, Window], Measurement]
