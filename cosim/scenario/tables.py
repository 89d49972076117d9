"""The tables of a scenario file, as they read once a policy and a sweep point have been applied."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo, WithJsonSchema, model_validator

from cosim.errors import ScenarioError, suggest
from cosim.files.graphs.positions import OnGlobe
from cosim.files.graphs.topologies import read_positions
from cosim.scenario.clocks import Drift
from cosim.scenario.kinds import KindOf, build
from cosim.scenario.loop_tables import ActuatorTable
from cosim.scenario.values import fields
from cosim.scenario.values.columns import COLUMNS, Column, column
from cosim.scenario.values.fields import (
    Bitrate,
    Bits,
    Count,
    Duration,
    Energy,
    ExactPeriod,
    Flag,
    Frequency,
    Integer,
    Name,
    Names,
    Period,
    PerOutput,
    PositiveBits,
    PositiveCount,
    PositiveDuration,
    Power,
    Probability,
    Ratio,
    choice,
)
from cosim.scenario.values.inputs import Context
from cosim.scenario.values.matrices import Matrix
from cosim.scenario.values.settings import Settings, shown

Delay = Annotated[Any, KindOf("delay", fields.nanoseconds)]  # nanoseconds, or a distribution
Loss = Annotated[Any, KindOf("loss", fields.probability)]  # a probability, or a loss model


def _phase(value: Any) -> int | str:
    if isinstance(value, str) and (word := value.strip().casefold()).isalpha():
        if word not in ("staggered", "random"):
            raise ScenarioError(f"{value!r} is not a phase", suggest(value, ["staggered", "random"]))
        return word
    return fields.nanoseconds(value)


def _nodes(value: Any) -> str | tuple[str, ...]:
    return tuple(map(fields.name, value)) if isinstance(value, list) else fields.name(value)


def _position(value: Any) -> tuple[float, ...]:
    if isinstance(value, OnGlobe):
        return value
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ScenarioError(f"{shown(value)} is not a position", "Give two coordinates, as in [3, 4.5].")
    return tuple(float(fields.exact(each, "length")) for each in value)


def _positions(value: Any, info: ValidationInfo) -> Any:
    assert isinstance(info.context, Context)
    return info.context.inputs.read(value, read_positions) if isinstance(value, str) else value


def _topology(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


Positions = Annotated[
    dict[str, Annotated[tuple[float, float], PlainValidator(_position)]],
    BeforeValidator(_positions),
    WithJsonSchema({"type": ["string", "object"]}),
]


class SensorTable(Settings):
    """A sensor, or a group of like sensors."""

    plant: Name | None = None
    """Whose it is, where there are several plants. Each copy of that plant gets its own."""
    C: Matrix | None = None
    """Output rows."""
    measures: Names | None = None
    """The states that it measures, in place of `C`."""
    columns: Names | None = None
    """On a recorded plant, the columns that it replays."""
    R: Matrix
    """The covariance of one sample."""
    period: ExactPeriod
    """The time between samples, or a rate such as "60 Hz": a multiple of `step`, if that is stated."""
    phase: Annotated[int | str, PlainValidator(_phase), WithJsonSchema(fields.QUANTITY)] = 0
    """The time of the first sample, "staggered" or "random"."""
    drift: Drift = (0.0, 0.0)
    """By how much its clock runs fast, such as "40 ppm", or a spread to draw that from, such as "±40 ppm"."""
    jitter: Duration = 0
    """Each sample is late by a time drawn evenly from zero up to this."""
    bits: PositiveBits = 32
    """Payload bits for each value."""
    range: PerOutput | None = None
    """Values are rounded to levels `range / 2^(bits-1)` apart."""
    overflow: Annotated[Literal["clip", "ignore"], choice("clip", "ignore")] = "clip"
    """What becomes of a value past `range`."""
    processing_delay: Duration = 0
    """From the sample to the hand-over to the network."""
    priority: Integer = 0
    """Lower goes first, where a channel goes by priority."""
    deadline: Duration | None = None
    """A packet that has not arrived this long after its sample counts in `deadline_miss_ratio`. It is not dropped."""
    node: Annotated[str | tuple[str, ...] | None, PlainValidator(_nodes), WithJsonSchema({})] = None
    """Where it sits. A list, or "*" for every node but the sink, makes one sensor on each."""
    count: PositiveCount | None = None
    """Makes this many sensors, each with its own noise."""
    trigger: Annotated[Any, KindOf("trigger")] = Field(default_factory=lambda: build("trigger", {}, None))
    """Which samples are sent."""
    members: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Keys that differ for single members of the group, by name."""


class LinkTable(Settings):
    """A link, both ways unless `directed`. What it leaves out comes from its channel."""

    source: Name = Field(alias="from")
    target: Name = Field(alias="to")
    directed: Flag = False
    channel: Name | None = None
    bitrate: Bitrate | None = None
    delay: Delay = None
    loss: Loss = None
    delivery: Probability | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.loss is not None and self.delivery is not None:
            raise ScenarioError("both `loss` and `delivery` are given", "Keep one of them.")
        if self.source == self.target:
            raise ScenarioError(f"the link joins {self.source!r} to itself", "Name two different nodes.")
        return self


class AcknowledgementTable(Settings):
    """The way back to a sender that listens for acknowledgements."""

    delay: Delay = None
    """By default, the route's propagation and airtime."""
    loss: Probability | None = None
    """By default, the route's own."""
    bits: Bits = 8
    """Payload of one acknowledgement; each hop adds its header."""
    routed: Flag = False
    """Whether they are real packets, which wait for the channels."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("delay", "loss") if self.routed else ():
            if getattr(self, key) is not None:
                problem = f"routed acknowledgements take their {key} from the links that they cross"
                raise ScenarioError(problem, "Remove it, or set `routed = false`.", key=key)
        return self


class NetworkTable(Settings):
    """Who can send to whom."""

    topology: Annotated[Any, KindOf("topology"), BeforeValidator(_topology)] = None
    """A file, or a generator."""
    links: tuple[LinkTable, ...] = ()
    """Links, on their own or on top of the topology."""
    positions: Positions = Field(default_factory=dict)
    """A file of coordinates, or a table of them by node."""
    sink: Name | None = None
    """The estimator's node: "estimator", or "0" in a generated topology."""
    channel: Name | None = None
    """Among several channels, that of the links which name none."""
    routing: Annotated[Literal["hops", "etx", "delay"], choice("hops", "etx", "delay")] = "hops"
    """What a route minimizes."""
    reroute: Flag = False
    """Whether routes are recomputed when an outage starts or ends."""
    unreachable: Annotated[Literal["error", "skip"], choice("error", "skip")] = "error"
    """What to do about a sensor with no route."""
    acknowledgements: AcknowledgementTable = Field(default_factory=AcknowledgementTable)

    @model_validator(mode="after")
    def _check(self) -> Self:
        first: dict[tuple[str, str], LinkTable] = {}
        for i, link in enumerate(self.links):
            if first.setdefault((link.source, link.target), link) != link:
                problem = f"the link from {link.source!r} to {link.target!r} is listed twice, with different values"
                raise ScenarioError(problem, "Keep one of them.", key=f"links[{i}]")
        return self


class TrafficTable(Settings):
    """Competing packets, which carry no measurement."""

    rate: Frequency | None = None
    """Poisson arrivals."""
    period: Period | None = None
    """Periodic arrivals, from `phase` on."""
    load: Ratio | None = None
    """Poisson arrivals that take this share of the first link's capacity."""
    phase: Duration = 0
    bits: PositiveBits = 32
    node: Name | None = None
    to: Name | None = None
    """Where they go. By default, the sink."""
    priority: Integer = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [key for key in ("rate", "period", "load") if getattr(self, key) is not None]
        if len(given) != 1:
            problem = f"{' and '.join(given)} are both given" if given else "it has no rate"
            raise ScenarioError(problem, "Give one of `rate`, `period` and `load`.")
        return self


class OutageTable(Settings):
    """A node, or a link both ways, that is down from `start` until `end`."""

    node: Name | None = None
    link: tuple[Name, Name] | None = None
    start: Duration = 0
    end: Duration | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.node is None) == (self.link is None):
            raise ScenarioError("an outage needs one subject", 'Give `node = "a"` or `link = ["a", "b"]`.')
        if self.end is not None and self.end <= self.start:
            problem = f"{fields.show_time(self.end)} is not after the start, {fields.show_time(self.start)}"
            raise ScenarioError(problem, "Give a later end, or none for ever.", key="end")
        return self


class EnergyTable(Settings):
    """The power that each node draws, and the battery of each but the sink and the estimators' nodes."""

    transmit: Power = 0.0
    receive: Power = 0.0
    idle: Power = 0.0
    battery: Annotated[Energy, Field(gt=0)] | None = None
    mains: Names = ()
    """Further nodes without a battery."""


class ScenarioTable(Settings):
    """One policy at one sweep point."""

    description: str = ""
    """One line on what the scenario shows."""
    duration: PositiveDuration
    """Ticks run over [0, duration)."""
    warmup: Duration = 0
    """Figures cover [warmup, duration)."""
    step: ExactPeriod | None = None
    """The tick. Without it, the figures of a continuous plant are those of continuous time."""
    noise_step: ExactPeriod | None = None
    """With no `step`: the interval at which policies share the plant's noise. It changes the draws, and no mean."""
    seed: Count = 0
    replications: PositiveCount = 10
    objective: Annotated[Column | None, PlainValidator(column), WithJsonSchema({"enum": list(COLUMNS)})] = None
    """The column that ranks the policies: by default `cost` with a controller, and else `mse`."""
    # These two and `estimator` are here for the schema. `read_plants` validates them, each with its own `system`.
    plant: Annotated[Any, KindOf("plant")] = None
    plants: dict[str, Annotated[Any, KindOf("plant")]] = Field(default_factory=dict)
    sensors: dict[str, SensorTable]
    controllers: dict[str, Annotated[Any, KindOf("controller")]] = Field(default_factory=dict)  # See `read_loops`.
    actuators: dict[str, ActuatorTable] = Field(default_factory=dict)
    network: NetworkTable = Field(default_factory=NetworkTable)
    channels: dict[str, Annotated[Any, KindOf("channel")]] = Field(default_factory=dict)
    traffic: dict[str, TrafficTable] = Field(default_factory=dict)
    outages: tuple[OutageTable, ...] = ()
    energy: EnergyTable | None = None
    estimator: Annotated[Any, KindOf("estimator")] = None
    plan: Annotated[Any, KindOf("planner")] = None

    @classmethod
    def accepted_keys(cls) -> list[str]:
        return [*super().accepted_keys(), "policies", "sweep"]  # These two are gone by now, but worth suggesting.

    @model_validator(mode="before")
    @classmethod
    def _need_sensors(cls, table: Any) -> Any:
        if isinstance(table, Mapping) and table.get("sensors") == {}:
            raise ScenarioError("there are no sensors", "Add a table such as [sensors.probe].", key="sensors")
        return table

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.warmup >= self.duration:
            problem = f"{fields.show_time(self.warmup)} is not before the end, {fields.show_time(self.duration)}"
            raise ScenarioError(problem, "Shorten `warmup` or lengthen `duration`.", key="warmup")
        return self


OWNED: dict[str, type[Settings]] = {"sensors": SensorTable}  # the sections whose tables belong to a plant
