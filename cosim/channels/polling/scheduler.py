"""What every order of polling provides, and what it may go by: all that has reached the sink, never what waits."""

import operator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import simpy
from numpy.typing import NDArray

from cosim.errors import SimulationError
from cosim.events.timers import Sleeper
from cosim.network.medium import Covariances, NetworkLayer
from cosim.network.port import Port, Source
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.sampling import last_sample, sample_time
from cosim.routing.flows import Flow
from cosim.scenario.kinds import Kind
from cosim.scenario.setup import Sensor, Setup
from cosim.scenario.values.fields import SECOND
from cosim.scenario.values.settings import shown


class Exchange(NamedTuple):
    """A poll over one port: its airtime and that of an empty answer, and what each adds to the sensors' bit rate."""

    port: Port
    poll: float
    empty: float
    poll_bits: int
    empty_bits: int


@dataclass(eq=False)
class Turn:
    """One flow's place in the round. Rests are counted in turns of the sensors."""

    flow: Flow
    sensor: int | None  # its index; None for competing traffic
    ports: list[Port]  # the hops of its route that are on this medium
    source: Source | None = None
    chance: float = 1.0  # that a turn gets a packet through, by the links' mean losses
    takes: float = 0.0  # nanoseconds, on average
    direct: Port | None = None  # its only port, if it starts there for good
    bare: Exchange | None = None  # over that, if its poll in vain can simply be counted
    exchanges: dict[Port, Exchange] = field(default_factory=dict)  # by hop
    due: int = 0  # before this time, it cannot have a sample that it did not have when it last answered
    answered: bool = False  # in its present turn
    newest: int = -1  # the newest tick that the sink had from it after its last turn
    sampled: tuple[int, int] = (-1, -1)  # the newest tick that the sink is known to have, and its sample's time
    misses: int = 0  # turns in a row without an answer
    usual: float = 1.0  # the turns that an answer has lately taken
    overdue: float = 0.0  # the packets that its turns since the last one should have brought
    asked: int = -1
    rests_until: int = 0


def next_sample(sensor: Sensor, now: int) -> int:
    """The first time after `now` at which the sensor may have a new sample ready."""
    if not (sensor.period_excess or sensor.clock):
        return now + sensor.period - (now - sensor.phase - sensor.processing_delay) % sensor.period
    number = last_sample(*sensor.timing, now - sensor.processing_delay)
    return int(sample_time(*sensor.timing, number + 1)) + sensor.processing_delay


def time_of(setup: Setup, sensor: int, tick: int) -> int:
    """When the sample that is read at a tick was taken."""
    if not (setup.off_ticks or setup.has_clocks):
        return tick * setup.step
    timing = setup.sensors[sensor].timing
    return int(sample_time(*timing, last_sample(*timing, tick * setup.step + setup.sensors[sensor].slack)))


class View:
    """What the sink knows when it chooses. Arrays go by `sensors`, and each is worked out when it is read."""

    _reader: Covariances

    def __init__(self, network: NetworkLayer, medium: str) -> None:
        self._network, self._medium = network, medium
        self._turns: dict[int | None, Turn] = {}
        self._planned: list[Turn] = []
        self._newest = [-1] * len(network.layout.setup.sensors)  # the ticks that `_sampled` is of
        self.memory: dict[Any, Any] = {}

    @cached_property
    def _indices(self) -> list[int]:
        layout = self._network.layout
        flows = layout.flows[: len(layout.setup.sensors)]
        crosses = [any(link.medium == self._medium for link in layout.route(flow)) for flow in flows]
        return np.flatnonzero(np.array(crosses) | layout.routes_can_change).tolist()

    @cached_property
    def _sampled(self) -> Ints:
        return np.zeros(len(self._indices), dtype=np.int64)

    @cached_property
    def sensors(self) -> tuple[Sensor, ...]:
        """Those whose route crosses the channel, in the scenario's order. Where routes can change, all."""
        return tuple(self._network.layout.setup.sensors[index] for index in self._indices)

    @cached_property
    def random(self) -> np.random.Generator:
        return self._network.streams.generator("scheduler", self._medium)

    @property
    def time(self) -> float:
        return self._network.clock.now / SECOND

    @property
    def ages(self) -> Floats:
        """The seconds since each one's newest received sample was taken, or else since the start."""
        newest, sampled = self._network.sink.newest_ticks().tolist(), self._sampled
        if newest != self._newest:
            for place, index in enumerate(self._indices):
                if newest[index] != self._newest[index]:
                    sampled[place] = time_of(self._network.layout.setup, index, newest[index])
            self._newest = newest
        return (self._network.clock.now - sampled) / SECOND

    @property
    def ready(self) -> NDArray[np.bool_]:
        """Whether each may have a sample that it did not have when it last answered."""
        now = self._network.clock.now
        return np.array([turn is not None and turn.due <= now for turn in map(self._turns.get, self._indices)])

    @property
    def delivery(self) -> Floats:
        """The chance that a poll of each brings its sample, by the links' mean losses."""
        return np.array([turn.chance if turn else 0.0 for turn in map(self._turns.get, self._indices)])

    @property
    def benefits(self) -> Floats:
        """By how much each one's newest sample would cut the weighted covariance."""
        return np.array(self._network.sink.benefits(self._indices))

    @property
    def variances(self) -> Floats:
        """Of every state of every plant, times its weight. They add up to `predicted_mse` at the last tick."""
        self._reader.catch_up()
        return self._reader.weighted_variances()

    def covariance(self, sensor: int) -> Floats:
        """Of the estimate of one sensor's plant."""
        return self._reader.covariance(self.sensors[sensor].plant)

    def _turn(self, choice: Any, who: str) -> Turn | None:
        try:
            place = -1 if choice is True or choice is False else operator.index(choice)
        except TypeError:
            place = -1
        if not 0 <= place < len(self.sensors):
            raise SimulationError(
                f"{who} chose {shown(choice)} at {self.time:g} s. Choose a sensor by its place, a whole number from 0 "
                f"to {len(self.sensors) - 1}."
            )
        return self._turns.get(self._indices[place])

    def _follow(self, turns: list[Turn]) -> None:
        if turns is not self._planned:
            self._planned, self._turns = turns, {turn.sensor: turn for turn in turns}


class Chooser:
    """An order in one run."""

    def ask(self, turns: list[Turn]) -> simpy.Event | None:
        """A choice is due. If someone outside the run makes it: the event of their answer."""
        return None

    def choose(self, turns: list[Turn], place: Turn) -> Turn | None:
        """Who gets a sensor's `place` in the round. With None, the sink rests until the next sample is taken."""
        raise NotImplementedError

    def review(self, turn: Turn, round_length: int) -> None:
        """That turn is over."""


class Scheduler(Kind):
    """An order of polling. In plain Python, `choose` is all that it needs."""

    family: ClassVar[str] = "scheduler"

    def choose(self, view: View) -> int | None:
        """The place in `view.sensors` of the one to poll, or None to poll nobody until the next sample is taken."""
        raise NotImplementedError(f"The scheduler {self.kind!r} needs a method `choose(self, view)`.")

    def start(self, view: View) -> Chooser | None:
        """None leaves each sensor its own place in the round."""
        return _Own(self, view)


class _Own(Chooser):
    def __init__(self, scheduler: Scheduler, view: View) -> None:
        self.scheduler, self.view, self.name = scheduler, view, f"The scheduler {scheduler.kind!r}"
        view._reader = view._network.sink.reader()

    def choose(self, turns: list[Turn], place: Turn) -> Turn | None:
        self.view._follow(turns)
        choice = self.scheduler.choose(self.view)
        return None if choice is None else self.view._turn(choice, self.name)


class Remote(Scheduler):
    """Leaves each choice to someone outside the run. No scenario can name it."""

    def start(self, view: View) -> Chooser:
        return RemoteChooser(view)


class RemoteChooser(Chooser):
    """While it `is_waiting`, the clock must not be stepped."""

    def __init__(self, view: View) -> None:
        self.view, self.is_waiting = view, False
        self._sleeper = Sleeper(view._network.clock, 0)
        self._chosen: Turn | None = None

    def ask(self, turns: list[Turn]) -> simpy.Event:
        self.view._follow(turns)
        self.is_waiting = True
        return self._sleeper.sleep()

    def answer(self, choice: object) -> None:
        self._chosen, self.is_waiting = self.view._turn(choice, "The agent"), False
        self._sleeper.wake_at_once()

    def choose(self, turns: list[Turn], place: Turn) -> Turn | None:
        return self._chosen
