"""What every kind of plant provides."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

import networkx as nx
from pydantic import BeforeValidator, Field

from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.streams import Streams
from cosim.plant.noise import Noise
from cosim.plant.reference import ReferenceNoise
from cosim.scenario.dynamics import Dynamics
from cosim.scenario.kinds import Kind
from cosim.scenario.resolving.sensors import Placed
from cosim.scenario.setup import PlantKind, Sensor, Setup
from cosim.scenario.tables import SensorTable
from cosim.scenario.values.fields import Flag, PositiveCount


@dataclass(frozen=True, eq=False)
class Scored:
    """The quantities whose error is measured: the states, or `rows` times the state."""

    names: tuple[str, ...]
    weights: Floats
    rows: Floats | None = None  # quantities by states
    noise: ReferenceNoise | None = None  # where the truth is itself what the sensors measure


class Block:
    """The plant over the ticks from `start` up to `stop`."""

    start: int
    stop: int
    truth: Floats  # ticks by scored quantities; NaN where it is not known
    drive: Floats  # ticks by states: what the filter adds to its estimate on the way to the next tick
    # Under control, as ticks by inputs: the commands' mean over each tick, as they acted and as the filter took them.
    applied: Floats | None = None
    assumed: Floats | None = None
    revisions: Any = None  # the filter's, where it may have moved on to the next block

    def available(self, sensor: int, ticks: Ints) -> Ints:
        """Those of a sensor's sample ticks at which it has a value."""
        return ticks

    def read(self, sensor: int, ticks: Ints) -> Floats:
        """A sensor's noisy outputs, as ticks by outputs."""
        raise NotImplementedError

    def true_outputs(self) -> tuple[Floats, Ints]:
        """The outputs without noise, as ticks by columns, and the column of each output of each sensor in turn."""
        raise NotImplementedError

    def expected_outputs(self) -> tuple[Floats, Floats, Ints]:
        """The same as the line that each is expected to follow until the next tick: its middle, and its rise."""
        raise NotImplementedError


class Review:
    """Looks over one run's errors, for what only the plant's kind can tell about them."""

    def add(self, start: int, errors: Floats, truth: Floats) -> None:
        """The scored ticks from `start` on, by scored quantities. Both are NaN where the truth is not known."""

    def warnings(self) -> dict[str, str]:
        """By a short code."""
        return {}


def _as_table(value: Any) -> Any:
    return {"kind": value} if isinstance(value, str) else value


class Plant(Kind):
    family: ClassVar[str] = "plant"
    discrete: Flag = False
    """Whether the matrices describe one step."""
    count: PositiveCount | None = None
    """Makes this many copies, each with its own noise, estimator and sensors."""
    members: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Keys that differ for single copies, by name."""
    estimator: Annotated[dict[str, Any], BeforeValidator(_as_table)] = Field(default_factory=dict)
    """The keys of `[estimator]` that differ for this plant."""

    def for_sensors(self, sensors: Sequence[Placed]) -> Self:
        """The plant with those defaults filled in that depend on its sensors."""
        return self

    def for_control(self) -> Self:
        """The same for those that depend on its having a controller."""
        return self

    def dynamics(self, graph: nx.DiGraph, sink: str, step: int) -> Dynamics:
        raise NotImplementedError

    def blocks(
        self, setup: Setup, streams: Streams, size: int, noise: Noise | None = None, *, recentre: bool = False
    ) -> Iterator[Block]:
        """The whole run, `size` ticks at a time. If `recentre`, the origin follows the true state.

        An uncoupled part is given its share of the plant's `noise`.
        """
        raise NotImplementedError

    def is_separable(self) -> bool:
        """Whether its uncoupled parts can be run as plants of their own."""
        return False

    def is_continuous(self) -> bool:
        """Whether the state is known between ticks too."""
        return False

    def framed(self, setup: Setup) -> tuple[Setup, bool]:
        """The setup in coordinates in which rounding spares the noise, and whether `blocks` must `recentre` too."""
        return setup, False

    def natural_duration(self) -> int | None:
        """The nanoseconds that a run lasts if the scenario does not say."""
        return None

    def sample_ticks(self, setup: Setup) -> dict[int, Ints]:
        """For each sensor that has no value at some of its sample times, by index: the ticks at which it has one."""
        return {}

    def review(self, setup: Setup) -> Review:
        return Review()

    def scored(self, setup: Setup) -> Scored:
        return Scored(setup.dynamics.states, setup.dynamics.weights)

    def measured_by_default(self, node: str, table: SensorTable, dynamics: Dynamics) -> tuple[str, ...]:
        """The states that a sensor with neither `C` nor `measures` sees."""
        return ()

    def check_sensor(self, sensor: Sensor) -> None:
        if sensor.columns:
            raise ScenarioError("only a recorded plant has columns", "Use `C` or `measures`.", key="columns")

    def check(self, setup: Setup) -> list[str]:
        """Raise `ScenarioError` if the rest of the scenario does not suit the plant, and return any warnings."""
        return []

    def notes(self) -> list[str]:
        """What the user should know about how the plant was read."""
        return []


_CONFORMS: type[PlantKind] = Plant  # for mypy to check
