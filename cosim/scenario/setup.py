"""What one policy at one sweep point resolves to: all that the engine and the planners read."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar, cast

import networkx as nx
import numpy as np

from cosim.errors import ScenarioError
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.sampling import last_sample, sample_time
from cosim.numerics.streams import Streams
from cosim.scenario.clocks import SamplingClock
from cosim.scenario.dynamics import Dynamics
from cosim.scenario.loop_tables import Actuator, ControllerSetup
from cosim.scenario.tables import EnergyTable, NetworkTable, OutageTable, SensorTable, TrafficTable
from cosim.scenario.values.keys import join

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Sensor:
    """One sensor. Times are nanoseconds; `C` is outputs by states."""

    name: str
    group: str  # the table that made it
    plant: str
    node: str
    destination: str  # its estimator's node
    C: Floats
    R: Floats
    believed_R: Floats  # what the filter takes `R` to be
    period: int
    phase: int
    random_phase: bool  # if so, each replication draws its own `phase`
    bits: int
    range: Floats | None
    clips: bool
    processing_delay: int
    priority: int
    trigger: "TriggerKind"
    columns: tuple[str, ...] = ()
    spread: bool = False  # whether its phase is random or staggered
    period_excess: float = 0.0  # what a period such as that of 60 Hz has over the nearest whole nanosecond
    deadline: int | None = None
    clock: SamplingClock | None = None  # if it is not perfect; in one replication, its drift is part of that excess

    @property
    def timing(self) -> tuple[int, float, int, int, int]:
        """The first arguments of the functions in `cosim.numerics.sampling`."""
        if self.clock is None:
            return self.period, self.period_excess, self.phase, 0, 0
        jitter = min(self.clock.jitter, int(self.period + self.period_excess) - 1)  # No two samples coincide.
        return self.period, self.period_excess, self.phase, max(jitter, 0), self.clock.key

    @property
    def slack(self) -> int:
        """How long after its tick a sample may be taken."""
        return self.clock.slack if self.clock else 0

    def tick_of(self, time: Any, step: int) -> Any:
        """At which a sample of this time, or each of an array, is read: the next, or with a stated step the last."""
        return -((self.slack - time) // step)

    def may_repeat(self, step: int) -> bool:
        """Whether two samples may fall within one tick."""
        return self.clock is not None and self.period + self.period_excess - self.clock.jitter < step + 1

    def is_on_ticks(self, step: int) -> bool:
        return not (self.period_excess or self.period % step or self.phase % step or self.random_phase or self.clock)

    @property
    def outputs(self) -> int:
        return len(self.C)

    @property
    def payload_bits(self) -> int:
        return self.trigger.payload_bits(self)

    @property
    def level(self) -> Floats:
        """The distance between the quantizer's levels for each output; zero where nothing is rounded."""
        return np.zeros(self.outputs) if self.range is None else self.range * 2.0 ** (1 - min(self.bits, 200))

    @cached_property
    def filter_R(self) -> Floats:
        """The covariance that the filter gives a received sample: its belief, plus the rounding."""
        return self.believed_R + np.diag(self.level**2 / 12)


@dataclass(frozen=True, eq=False)
class PlantSetup:
    """One plant, and its estimator. Copies share all but their names and nodes."""

    name: str
    group: str  # the table that made it
    kind: "PlantKind"  # makes the state path
    dynamics: Dynamics  # the truth
    model: Dynamics  # what the filter believes
    estimator: "EstimatorKind"
    node: str  # the estimator's
    stream: tuple[str, ...] = ()  # what sets its draws apart from those of other plants
    controller: ControllerSetup | None = None
    cost_weights: Floats | None = None  # in the run of a loop: what each error costs it, `Gamma`

    @property
    def estimator_key(self) -> str:
        """Where the file has its estimator's keys."""
        table = ("plant",) if self.group == "plant" else ("plants", self.group)
        return join(*table, "estimator") if self.kind.estimator else "estimator"

    def owning(self, phrase: str) -> str:
        """A phrase about one of its states or modes, for a message."""
        return phrase if self.name == "plant" else f"{phrase} of plant {self.name!r}"


class Share(NamedTuple):
    """One plant of a setup, as if it were the only one."""

    setup: "Setup"
    sensors: Ints  # the places of its sensors in the whole


@dataclass(frozen=True, eq=False)
class Setup:
    """Times are nanoseconds. It holds all that it read from files, so it can travel to another machine."""

    duration: int
    warmup: int
    step: int
    seed: int
    plants: tuple[PlantSetup, ...]
    sensors: tuple[Sensor, ...]
    graph: nx.DiGraph  # each link has a `channel`, and may have a `bitrate`, `delay`, `loss` or `measured_loss`
    sink: str
    network: NetworkTable
    channels: Mapping[str, "ChannelKind"]
    traffic: dict[str, TrafficTable]  # each with its `node` filled in
    outages: tuple[OutageTable, ...]
    energy: EnergyTable | None
    notes: tuple[str, ...] = ()  # how its files were read, and what its error is measured against
    warnings: tuple[str, ...] = ()
    noise_step: int = 0  # in continuous time: what `step` is a part of
    factored: bool = False  # whether the filter must work with square roots
    stepwise: bool = False  # whether every loop must take each sample at its time, and so can stop at once
    _memo: dict[object, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def by_plant(self) -> list[Share]:
        """Whatever needs a plant's matrices works on these. Their network is still the whole's."""
        return self._shares if len(self.plants) > 1 else [Share(self, np.arange(len(self.sensors)))]

    @cached_property
    def _shares(self) -> list[Share]:
        places: dict[str, list[int]] = {plant.name: [] for plant in self.plants}
        for place, sensor in enumerate(self.sensors):
            places[sensor.plant].append(place)
        shares = []
        firsts: dict[Hashable, Setup] = {}
        for plant, own in zip(self.plants, places.values(), strict=True):
            alone = replace(self, plants=(plant,), sensors=tuple(self.sensors[i] for i in own))
            shares.append(Share(alone.sharing(firsts.setdefault(alone.likeness, alone)), np.array(own, dtype=np.int64)))
        return shares

    @property
    def likeness(self) -> Hashable:
        """The same for plants that differ only in names, nodes and phases, as copies do."""
        plant = self.only
        sensors = (
            (id(each.C), id(each.R), id(each.believed_R), id(each.range), id(each.trigger), each.period, each.bits)
            for each in self.sensors
        )
        loop = plant.controller
        control = loop and (id(loop.kind), loop.period, *(id(each.table) for each in loop.actuators))
        return plant.dynamics, plant.model, id(plant.estimator), control, *sensors

    def derived(self, work: Callable[["Setup"], Result]) -> Result:
        """``work(setup)``, done once for all the plants of one `likeness`. They share the result."""
        if work not in self._memo:
            self._memo[work] = work(self)
        return self._memo[work]

    def sharing(self, alike: "Setup") -> Self:
        """Itself, with what is `derived` kept together with that of a setup of the same `likeness`."""
        object.__setattr__(self, "_memo", alike._memo)
        return self

    @property
    def only(self) -> PlantSetup:
        if len(self.plants) > 1:
            problem = f"there are {len(self.plants):,} plants, and this works on one"
            raise ScenarioError(problem, "In a kind of your own, go through `setup.by_plant`.")
        return self.plants[0]

    @property
    def error_weights(self) -> Floats:
        """The matrix by which schedulers weigh the error of the estimate."""
        return np.diag(self.model.weights) if self.only.cost_weights is None else self.only.cost_weights

    @property
    def plant(self) -> "PlantKind":
        return self.only.kind

    @property
    def dynamics(self) -> Dynamics:
        return self.only.dynamics

    @property
    def model(self) -> Dynamics:
        return self.only.model

    @property
    def estimator(self) -> "EstimatorKind":
        return self.only.estimator

    @property
    def control_period(self) -> int:
        """That of the one plant's controller, or else the shortest of the sensors whose samples set it off."""
        loop = cast(ControllerSetup, self.only.controller)
        return loop.period or min(self.sensors[place].period for place in loop.kind.sensors_read(self))

    def commands_to(self, actuator: Actuator) -> Sensor:
        """The one plant's controller as its trigger sees it: a sensor whose outputs are an actuator's inputs."""
        loop = cast(ControllerSetup, self.only.controller)
        count, table = len(actuator.inputs), actuator.table
        return Sensor(
            name=f"commands to {actuator.name}",
            group=loop.name,
            plant=self.only.name,
            node=self.only.node,
            destination=actuator.node,
            C=np.eye(count),
            R=np.zeros((count, count)),
            believed_R=np.zeros((count, count)),
            period=self.control_period,
            period_excess=loop.period_excess,
            phase=loop.phase,
            random_phase=False,
            bits=table.bits,
            range=actuator.range,
            clips=True,
            processing_delay=loop.kind.processing_delay,
            priority=table.priority,
            trigger=loop.kind.trigger,
        )

    def with_plant(self, **changes: Any) -> Self:
        return replace(self, plants=(replace(self.only, **changes),))

    def __getstate__(self) -> dict[str, Any]:
        """What was derived is quicker to derive again than to send."""
        return {each.name: getattr(self, each.name) for each in fields(self)} | {"_memo": {}}

    @property
    def continuous_time(self) -> bool:
        """Whether figures are integrals over time, and not means over ticks. A sample is then read at the next tick."""
        return self.noise_step > 0

    @property
    def grid(self) -> int:
        """What sample times are multiples of."""
        return 1 if self.continuous_time else self.step

    @property
    def ticks(self) -> int:
        """In continuous time, one more closes the last interval."""
        return -(-self.duration // self.step) + self.continuous_time

    @cached_property
    def off_ticks(self) -> bool:
        return self.continuous_time and not all(sensor.is_on_ticks(self.step) for sensor in self.sensors)

    @cached_property
    def has_clocks(self) -> bool:
        """Whether any sensor's clock drifts or jitters."""
        return any(sensor.clock for sensor in self.sensors)

    def leads(self, sources: Ints, ticks: Ints) -> Ints:
        """How long before its tick each of these sensors' samples was taken, if their clocks are perfect.

        Competing traffic gets zero.
        """
        if not self.off_ticks:
            return np.zeros(len(ticks), dtype=np.int64)
        period, excess, phase = (each[np.maximum(sources, 0)] for each in self._timings[:3])
        timing = period, excess, phase, 0, 0
        return (ticks * self.step - sample_time(*timing, last_sample(*timing, ticks * self.step))) * (sources >= 0)

    def draw_keys(self, sensor: int, ticks: Ints) -> Ints:
        """What a sensor's draws at these ticks go by: in continuous time its sample times, which no step changes."""
        if not self.off_ticks:
            return ticks * self.step if self.continuous_time else ticks
        timing = self.sensors[sensor].timing
        return np.asarray(sample_time(*timing, last_sample(*timing, ticks * self.step)))

    @cached_property
    def _timings(self) -> list[Any]:
        return [np.array(each) for each in zip(*(sensor.timing for sensor in self.sensors), strict=True)]

    @property
    def first_tick(self) -> int:
        """The first tick that counts towards the figures."""
        return -(-self.warmup // self.step)

    def with_phases(self, streams: Streams) -> Self:
        """The setup of one replication, in which random phases have been drawn."""

        def drawn(sensor: Sensor) -> Sensor:
            share = streams.generator("phase", sensor.name).random()
            return replace(sensor, phase=int(share * (sensor.period // self.grid)) * self.grid, random_phase=False)

        if not any(sensor.random_phase for sensor in self.sensors):
            return self
        sensors = tuple(drawn(each) if each.random_phase else each for each in self.sensors)
        return replace(self, sensors=sensors).sharing(self)

    def drawn(self, streams: Streams) -> Self:
        """The same, with each clock's drift and jitter drawn too. Sensors on one node share its oscillator."""

        def timed(sensor: Sensor) -> Sensor:
            if (clock := sensor.clock) is None:
                return sensor
            drift = streams.generator("drift", sensor.node).uniform(*clock.drift)
            excess = sensor.period_excess - (sensor.period + sensor.period_excess) * drift / (1 + drift)
            key = int(streams.generator("jitter", sensor.name).integers(2**32))
            return replace(sensor, period_excess=excess, clock=replace(clock, key=key))

        setup = self.with_phases(streams)
        return replace(setup, sensors=tuple(map(timed, setup.sensors))).sharing(self) if self.has_clocks else setup


# What a setup holds of each family of kinds. The family's base class documents the members, and mypy checks that it
# has them. `Any` stands only for a class of a later layer, which the comment names.


class KindSettings(Protocol):
    """What every `Kind` has."""

    @property
    def kind(self) -> str: ...
    @property
    def model_fields_set(self) -> set[str]: ...
    def model_copy(self, *, update: Mapping[str, Any] | None = None) -> Self: ...


class PlantKind(KindSettings, Protocol):
    """See `cosim.plant.base.Plant`."""

    @property
    def discrete(self) -> bool: ...
    @property
    def count(self) -> int | None: ...
    @property
    def members(self) -> dict[str, dict[str, Any]]: ...
    @property
    def estimator(self) -> dict[str, Any]: ...
    def stated_periods(self) -> tuple[int, ...]: ...
    def for_control(self) -> Self: ...
    def for_sensors(self, sensors: Sequence[Any]) -> Self: ...  # Placed
    def dynamics(self, graph: nx.DiGraph, sink: str, step: int) -> Dynamics: ...
    def is_continuous(self) -> bool: ...
    def natural_duration(self) -> int | None: ...
    def framed(self, setup: Setup) -> tuple[Setup, bool]: ...
    def sample_ticks(self, setup: Setup) -> dict[int, Ints]: ...
    def measured_by_default(self, node: str, table: SensorTable, dynamics: Dynamics) -> tuple[str, ...]: ...
    def check_sensor(self, sensor: Sensor) -> None: ...
    def check(self, setup: Setup) -> list[str]: ...
    def notes(self) -> list[str]: ...
    def is_separable(self) -> bool: ...
    def blocks(
        self, setup: Setup, streams: Streams, size: int, noise: Any = None, *, recentre: bool = False
    ) -> Iterator[Any]: ...  # Noise to Block
    def review(self, setup: Setup) -> Any: ...  # Review
    def scored(self, setup: Setup) -> Any: ...  # Scored


class OriginAware(KindSettings, Protocol):
    """A kind that says whether the origin of the state may be moved."""

    reads_levels: ClassVar[bool]

    def follows_origin(self) -> bool: ...


class TriggerKind(OriginAware, Protocol):
    """See `cosim.sensors.trigger.Trigger`."""

    sends_estimates: ClassVar[bool]
    sends_by_clock: ClassVar[bool]
    states_band: ClassVar[bool]
    hears_estimator: ClassVar[bool]
    hears_deliveries: ClassVar[bool]
    works_on_parts: ClassVar[bool]
    sends_in_cycles: ClassVar[bool]

    @property
    def wants_acknowledgements(self) -> bool: ...
    def payload_bits(self, sensor: Sensor) -> int: ...
    def payload_values(self, sensor: Sensor) -> int: ...
    def share_sent(self, sensor: Sensor) -> float | None: ...
    def most_sent(self, sensor: Sensor) -> float: ...
    def uniform_variance(self, sensor: Sensor) -> Floats | None: ...
    def band(self, sensor: Sensor, step: int) -> Any: ...  # Band or None
    def local_gains(self, sensor: Sensor, setup: Setup) -> Any: ...  # Gains
    def start(self, post: Any) -> Any: ...  # Post to Rule


class ChannelKind(KindSettings, Protocol):
    """See `cosim.routing.links.Framing`. All else is reached through a `Layout`."""

    @property
    def shared(self) -> bool: ...


class EstimatorKind(OriginAware, Protocol):
    """See `cosim.estimation.estimator.Estimator`."""

    runs_in_step: ClassVar[bool]

    @property
    def model(self) -> dict[str, Any]: ...
    @property
    def node(self) -> str | None: ...
    def longest_step(self, setup: Setup, gap: Callable[[], float]) -> float: ...
    def reach(self, setup: Setup) -> int: ...
    def caveats(self, sensors: Sequence[Sensor], step: int) -> list[str]: ...
    def silence_rules(self, setup: Setup, layout: Any) -> dict[str, str]: ...  # Layout
    def for_parts(self, setup: Setup) -> Self | None: ...
    def start(self, site: Any) -> Any: ...  # Site to Filter
