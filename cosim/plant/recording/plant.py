"""A plant that was recorded: sensors replay the columns of a log, and the matrices are only the filter's model."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Annotated, Any, Literal, Self

import networkx as nx
import numpy as np
from pydantic import PlainValidator, PrivateAttr, ValidationInfo, WithJsonSchema, model_validator
from pydantic.json_schema import SkipJsonSchema
from scipy.linalg import block_diag

from cosim.errors import ScenarioError, located, suggest
from cosim.files.logs.recordings import Recording
from cosim.files.text.decoding import count, some
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.streams import Streams
from cosim.plant.base import Block, Review, Scored
from cosim.plant.inputs import Drive
from cosim.plant.linear import LinearPlant
from cosim.plant.noise import Noise
from cosim.plant.recording import model as defaults
from cosim.plant.recording.angles import Angles
from cosim.plant.recording.log import LogTable, Readings, on_ticks, usual_period
from cosim.plant.recording.replay import RecordedBlock, Track, caveats, track
from cosim.plant.recording.review import ReplayReview, Span, Spikes, outside
from cosim.plant.recording.signals import Signals, Source
from cosim.plant.reference import ReferenceNoise
from cosim.scenario.dynamics import Dynamics
from cosim.scenario.kinds import register
from cosim.scenario.resolving.sensors import Placed
from cosim.scenario.setup import Sensor, Setup
from cosim.scenario.tables import SensorTable
from cosim.scenario.values import fields, limits
from cosim.scenario.values.fields import LONGEST, SECOND, choice, one_or_more
from cosim.scenario.values.inputs import Context
from cosim.scenario.values.keys import join
from cosim.scenario.values.matrices import LARGEST, Matrix


def _truth(value: Any) -> dict[str, str] | tuple[str, ...]:
    if isinstance(value, Mapping):
        return {state: fields.name(column) for state, column in value.items()}
    return tuple(map(fields.name, value if isinstance(value, list) else [value]))


Truth = Annotated[
    dict[str, str] | tuple[str, ...], PlainValidator(_truth), WithJsonSchema({"type": ["object", "array", "string"]})
]


@register("recording")
class RecordedPlant(LinearPlant, LogTable):
    """A log that the sensors replay. The matrices are the filter's model of it: by default a random walk."""

    A: Matrix | None = None  # type: ignore[assignment]
    Q: Matrix | None = None  # type: ignore[assignment]
    """The intensity of the process noise. For a random walk, by default the columns' mean squared change."""
    truth: Truth = ()
    """The columns that error is measured against: a table by state, or a list with one for each state."""
    angles: Angles = True
    """Columns to unwrap or not, by name: "deg", "rad", a full turn, or false. The rest go by their values."""
    spikes: Annotated[Literal["keep", "drop"], choice("keep", "drop")] = "keep"
    """Whether isolated spikes are replayed, or are neither sent nor scored."""
    unscored: Annotated[tuple[Span, ...], one_or_more()] = ()
    """Times that are replayed, but left out of the error."""
    disturbance: SkipJsonSchema[None] = None

    _source: Source = PrivateAttr()
    _signals: Signals = PrivateAttr()
    _period: int = PrivateAttr()
    _sensors: Sequence[Placed] = PrivateAttr(default=())

    @classmethod
    def accepted_keys(cls) -> list[str]:
        return [key for key in super().accepted_keys() if key != "disturbance"]

    @model_validator(mode="after")
    def _read(self, info: ValidationInfo) -> Self:
        assert isinstance(info.context, Context)
        if self.Q is None and (self.A is not None or self.G is not None):
            mend = "Add `Q = ...`, remove `A` and `G` for a random walk, or let `cosim fit` find a model."
            raise ScenarioError("this key is missing", mend, key="Q")
        with located("file"):
            self._source = info.context.inputs.read(self.file, Source, **self.reader_options())
            self._signals = Signals(log := self._source.log)
            if log.times[-1] * SECOND > LONGEST:
                raise ScenarioError(f"{self.file!r} spans over 100 years", "Check its time column, or set `time_unit`.")
        self._period = usual_period(log, list(range(len(log.columns))))
        return self

    @property
    def _log(self) -> Recording:
        return self._signals.log

    def natural_duration(self) -> int:
        """Up to when the row after the last would have been due."""
        return round(self._log.times[-1] * SECOND) + self._period

    def stated_periods(self) -> tuple[int, ...]:
        """A period such as 1/30 s shares no usable step with a round one, so it is left to the sensors."""
        return (self._period,) if len(str(self._period).rstrip("0")) <= 5 else ()

    def for_sensors(self, sensors: Sequence[Placed]) -> Self:
        if not sensors:
            raise ScenarioError("no sensor replays this recording", "Give one this `plant`, or remove it.", key="plant")
        replayer: dict[int, Placed] = {}
        for sensor in sensors:
            for column in defaults.find_columns(self._log, sensor):
                name, key = self._log.columns[column], f"{sensor.key}.columns"
                if other := replayer.get(column):
                    problem = f"{name!r} is replayed by {other.name!r}, and again by {sensor.name!r}"
                    mend = "Give each column to one sensor: the filter would take two copies for independent readings."
                    raise ScenarioError(problem, mend, key=key)
                with located(key):
                    self._require_usable(column)
                replayer[column] = sensor
        plant = self.model_copy()
        plant._sensors = sensors
        with located("plant"):
            states, columns, C = plant._outputs()
            quantities = defaults.quantities(columns, C, self._truth_columns(states))
            bounded = [column for column, sensor in replayer.items() if sensor.table.range is not None]
            plant._signals = self._source.signals(quantities, self.angles, bounded, spikes=self.spikes == "keep")
        return plant

    def _require_usable(self, column: int) -> None:
        name, values = self._log.columns[column], self._log.values[:, column]
        if np.isnan(values).all():
            raise ScenarioError(f"the column {name!r} is empty", "Choose another.")
        if np.nanmax(np.abs(values)) > LARGEST**0.5:
            raise ScenarioError(
                f"the column {name!r} has a value past 1e50", "If it marks a gap, list it in `missing`."
            )

    def _outputs(self) -> tuple[tuple[str, ...], list[int], Floats]:
        """The states, the replayed columns, and their output rows."""
        log, sensors = self._log, self._sensors
        columns = [defaults.find_columns(log, sensor) for sensor in sensors]
        states = self.states or defaults.default_states(log, sensors, columns)
        if self.A is not None and not self.states and len(states) != (size := len(np.atleast_2d(self.A))):
            states = tuple(f"x{i + 1}" for i in range(size))
        elif self.A is not None and not self.states and any(sensor.table.C is not None for sensor in sensors):
            states = tuple(f"x{i + 1}" for i in range(len(states)))
        limits.require(len(states), limits.STATES, "states", "Replay fewer columns.", key="states")
        return states, *defaults.outputs(log, sensors, columns, states)

    def dynamics(self, graph: nx.DiGraph, sink: str, step: int) -> Dynamics:
        states, columns, C = self._outputs()
        first, variances, changes = defaults.moments(self._log, columns, C)
        filled = {
            "states": states,
            "A": np.eye(len(states)) * self.discrete,
            "Q": changes * (step / SECOND if self.discrete else 1),
            "x0": first,
            "P0": variances,
        }
        model = self.model_copy(update={key: value for key, value in filled.items() if getattr(self, key) is None})
        return LinearPlant.dynamics(model, graph, sink, step)

    def _truth_columns(self, states: tuple[str, ...]) -> dict[int, int]:
        """The truth's column for each state that has one."""
        if isinstance(self.truth, tuple) and len(self.truth) not in (0, len(states)):
            problem = f"{some(list(self.truth))} is not one column for each of the {len(states)} states"
            mend = f'Say which state each is the truth of, as in `{{ {join(states[0])} = "{self.truth[0]}" }}`.'
            raise ScenarioError(problem, mend, key="truth")
        pairs = self.truth.items() if isinstance(self.truth, dict) else zip(states, self.truth, strict=False)
        found = {}
        with located("truth"):
            for state, name in pairs:
                if state not in states:
                    raise ScenarioError(f"there is no state {state!r}", suggest(state, states))
                found[states.index(state)] = column = self._log.index(name)
                self._require_usable(column)
        return dict(sorted(found.items()))

    def measured_by_default(self, node: str, table: SensorTable, dynamics: Dynamics) -> tuple[str, ...]:
        measured = []
        for name in defaults.named_columns(node, table):
            if (state := defaults.state_of(self._log, self._log.index(name), dynamics.states)) is None:
                mend = f"Say what it reads with `C`, or with `measures` from {some(list(dynamics.states))}."
                raise ScenarioError(f"no state is named as the column {name!r}", mend, key="measures")
            measured.append(state)
        return tuple(measured)

    def check_sensor(self, sensor: Sensor) -> None:
        if (replayed := len(self._columns([sensor])[0])) != sensor.outputs:
            problem = f"it replays {count(replayed, 'column')}, and has {count(sensor.outputs, 'output')}"
            raise ScenarioError(problem, "Give one column for each row of `C` or entry of `measures`.", key="columns")

    def _columns(self, sensors: Sequence[Sensor]) -> list[list[int]]:
        placed = {each.name: each for each in self._sensors}
        return [defaults.find_columns(self._log, placed[sensor.name]) for sensor in sensors]

    def _replayed(self, setup: Setup) -> list[int]:
        return [column for columns in self._columns(setup.sensors) for column in columns]

    def _tracks(self, setup: Setup) -> list[Track]:
        pairs = zip(self._columns(setup.sensors), setup.sensors, strict=True)
        return [track(self._log, columns, sensor, setup) for columns, sensor in pairs]

    def check(self, setup: Setup) -> list[str]:
        end = self.natural_duration()
        if setup.ticks > -(-end // setup.step):
            problem = f"{setup.duration / SECOND:g} s is past the end of {self._name}, at {end / SECOND:g} s"
            raise ScenarioError(problem, "Shorten it, or leave it out to replay the whole recording.", key="duration")
        for place, span in enumerate(self.unscored):
            if span.start >= end:
                problem = f"{span.start / SECOND:g} s is past the end of {self._name}, at {end / SECOND:g} s"
                raise ScenarioError(problem, "Count from the first row.", key=f"plant.unscored[{place}].start")
        if not self.scored(setup).weights.any():
            problem = "every state that error is measured on has the weight zero"
            raise ScenarioError(problem, "Give one of them a weight.", key="plant.weights")
        columns = [on_ticks(self._log, column, setup.step) for column in self._replayed(setup)]
        return caveats(setup, self._tracks(setup), columns)

    def is_continuous(self) -> bool:
        return False

    def is_separable(self) -> bool:
        return False

    def framed(self, setup: Setup) -> tuple[Setup, bool]:
        return setup, False

    def sample_ticks(self, setup: Setup) -> dict[int, Ints]:
        tracks = enumerate(self._tracks(setup))
        return {index: found.ticks for index, found in tracks if found.skipped or setup.sensors[index].clock}

    def scored(self, setup: Setup) -> Scored:
        states, weights = setup.dynamics.states, setup.dynamics.weights
        if known := list(self._truth_columns(states)):
            return Scored(tuple(states[i] for i in known), weights[known], np.eye(len(states))[known])
        sensors = setup.sensors
        C = np.vstack([sensor.C for sensor in sensors])
        believed, received = (np.hstack([np.diag(getattr(s, R)) for s in sensors]) for R in ("believed_R", "filter_R"))
        noise = ReferenceNoise(
            R=block_diag(*(sensor.believed_R for sensor in sensors)),
            owners=np.repeat(np.arange(len(sensors)), [sensor.outputs for sensor in sensors]),
            shares=np.divide(believed, received, out=np.ones(len(C)), where=received > 0),
        )
        names = tuple(self._log.columns[column] for column in self._replayed(setup))
        return Scored(names, C**2 @ weights / np.maximum(np.sum(C**2, axis=1), 1e-300), C, noise)

    def blocks(
        self, setup: Setup, streams: Streams, size: int, noise: Noise | None = None, *, recentre: bool = False
    ) -> Iterator[Block]:
        tracks, drive = self._tracks(setup), Drive(setup.model, setup.model.u, setup.step)
        outputs = self._scored_rows(self._replayed(setup), setup)
        truth = self._scored_rows(self._truth_columns(setup.dynamics.states).values(), setup)
        for start in range(0, setup.ticks, size):
            pushes = drive.over(start, min(start + size, setup.ticks))
            yield RecordedBlock(start, pushes, tracks, outputs, truth or None)

    def _scored_rows(self, columns: Iterable[int], setup: Setup) -> list[Readings]:
        return [outside(self.unscored, on_ticks(self._log, column, setup.step), setup.step) for column in columns]

    def review(self, setup: Setup) -> Review:
        replayed, truth = self._replayed(setup), self._truth_columns(setup.dynamics.states)
        references = list(truth.values()) or replayed
        # What one unit of each scored quantity is in each column that bears on it.
        units = dict(zip(references, np.eye(len(references)), strict=True))
        if truth:
            units |= zip(replayed, np.vstack([sensor.C for sensor in setup.sensors])[:, list(truth)], strict=True)
        spikes = [
            Spikes(self._log.columns[column], int(i), self._log.times[rows], heights / unit)
            for column, (rows, heights) in self._signals.spikes.items()
            if self.spikes == "keep" and column in units
            for i, unit in enumerate(units[column])
            if unit
        ]
        return ReplayReview(setup, self.scored(setup), self._scored_rows(references, setup), spikes, self.unscored)

    @property
    def _name(self) -> str:
        return PurePath(self.file).name

    def notes(self) -> list[str]:
        notes = super().notes()
        notes += [f"{self._name}: {note}" for note in (*self._log.notes, *self._signals.notes("plant.angles"))]
        if self.unscored:
            notes.append(f"The error leaves out {count(len(self.unscored), 'span')} of time, as `plant.unscored` asks.")
        if truth := list(self.truth.values() if isinstance(self.truth, dict) else self.truth):
            return [*notes, f"Error is measured against the truth in {some(truth)} of {self._name}."]
        return [*notes, f"Error is measured against the full-rate recording in {self._name}, noise and all."]
