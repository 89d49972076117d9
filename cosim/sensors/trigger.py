"""What every kind of trigger provides: its settings, the rule that runs them, and what its silence means."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from cosim.errors import ScenarioError, SimulationError
from cosim.events.packet import Packet
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.streams import Streams
from cosim.routing.layout import Layout
from cosim.scenario.kinds import Kind
from cosim.scenario.setup import Sensor, Setup, TriggerKind
from cosim.scenario.values.fields import SECOND, Duration, PositiveDuration, show_time
from cosim.sensors.gains import Gains
from cosim.sensors.samples import Samples, quantize

NEVER = 2**62  # in ticks or nanoseconds

# The band of one output of one sample: the time from which the estimator may know it, the sensor's index, the sample's
# tick, the output, the low and the high edge, and the tick of the sensor's own last packet, from which it follows.
Statement = tuple[int, int, int, int, float, float, int]
SHARED = -2  # in place of that tick, for a band that the estimator knows whatever was lost


class Centre(IntEnum):
    """What a trigger compares a sample with."""

    HELD = 1  # the last value sent
    LINE = 2  # the line through the last two
    MIRROR = 3  # a Kalman filter that has seen only the values sent
    AREA = 4  # the last value sent, with the difference integrated
    LOCAL = 5  # the last estimate sent, carried forward; what is compared is the sensor's own estimate
    STATED = 6  # whatever a `Statement` says for that sample, in place of the widths too


@dataclass(frozen=True, eq=False)
class Band:
    """A sample that was not sent lay within `widths` of the centre, in every output."""

    centre: Centre
    widths: Floats
    blind: int = 0  # ticks after a packet in which nothing can be sent, and silence says nothing
    longest: int = NEVER  # ticks after a packet at which the next is sent regardless
    scaled: bool = False  # whether each payload ends with a factor on `widths`, which holds until the next
    certain: bool = False  # whether its statements hold as soon as they are known, with no silence to vouch for
    fresh: bool = False  # whether each is cut in full, for one that follows the spread which the last cut left
    # If given, the band has no edges. Silence has the chance ``exp(-z^2 / 2)`` for each output of ``mix @ sample``,
    # with `z` its distance from the middle of the stated band, in half widths. But a `certain` band just bounds
    # those outputs.
    mix: Floats | None = None


class Prediction(NamedTuple):
    """What the estimator expects of a sample: ``C x`` and ``C P C' + R``, with its own `x` and `P` of that time."""

    mean: Floats
    covariance: Floats
    x: Floats
    P: Floats

    @property
    def std(self) -> Floats:
        """Of each output's innovation."""
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))


def _unheard() -> Prediction:
    raise SimulationError(
        "A trigger asks for a prediction that it cannot hear. Set `hears_estimator = True` in its class."
    )


@dataclass(frozen=True)
class Post:
    """What a sensor knows of its own situation."""

    sensor: Sensor
    setup: Setup  # of its plant alone
    layout: Layout  # of the whole network
    streams: Streams
    prediction: Callable[[], Prediction] = _unheard  # of the sample that is being decided on


class Rule:
    """A trigger on one sensor in one run. In plain Python, `decide` is all that it needs."""

    def decide(self, time: float, value: Floats) -> bool:
        """Whether to send the sample taken at `time` seconds."""
        raise NotImplementedError

    def implied_band(self, time: float) -> tuple[Floats | float, Floats | float] | None:
        """If its trigger `states_band`: the low and high edge outside which it will send the sample at `time`."""
        return None

    def hear_delivery(self, time: float, value: Floats) -> None:
        """If its trigger `hears_deliveries`: word has come back that the sample taken at `time` arrived."""

    def select(self, samples: Samples) -> Ints:
        """The indices of the samples to send. Blocks come in order."""
        times, values = (samples.times / SECOND).tolist(), samples.values.copy()  # A rule may keep a value.
        return np.flatnonzero([self.decide(time, value) for time, value in zip(times, values, strict=True)])

    def sends(self, samples: Samples) -> bool:
        """The same in a loop, where each sample comes alone, and always in the same arrays."""
        return len(self.select(samples)) > 0

    def payloads(self, samples: Samples, chosen: Ints, sensor: Sensor) -> Floats:
        """What each of the samples just selected carries, a row for each."""
        return quantize(samples.raw_at(chosen), sensor)


class FeedbackRule(Rule):
    """A rule that depends on what the network does, and so decides one packet at a time."""

    wants_acknowledgements = False

    def scan(self, samples: Samples, start: int) -> int:
        """The index of the next sample to send if nothing is heard before it, or else the number of samples.

        It looks ahead only so that the sensor can sleep, and must change nothing.
        """
        raise NotImplementedError

    def send(self, tick: int, value: Floats) -> list[float] | None:
        """Commit to sending this sample, and return its payload. A rule that cannot look ahead may yet decline."""
        raise NotImplementedError

    def handed_over(self, packet: Packet) -> None:
        """The node may watch its own packet: when it `started`, or that it was dropped first, and nothing more."""

    def acknowledged(self, packet: Packet, now: int) -> None:
        """Word has come back that `packet` arrived."""


class Trigger(Kind):
    family: ClassVar[str] = "trigger"
    reads_levels: ClassVar[bool] = True  # whether adding a constant to every value may change what it sends
    sends_estimates: ClassVar[bool] = False  # of the whole state, in place of samples
    sends_by_clock: ClassVar[bool] = False  # whether the estimator knows beforehand which samples it sends
    states_band: ClassVar[bool] = False  # whether its rule has an `implied_band`
    hears_estimator: ClassVar[bool] = False  # whether its rule may ask its `Post` for the `prediction`
    hears_deliveries: ClassVar[bool] = False  # whether its rule is to `hear_delivery`
    works_on_parts: ClassVar[bool] = False  # whether it needs no more of the plant than the part that its sensor reads
    sends_in_cycles: ClassVar[bool] = False  # whether its threshold is on no value, and so gives only some rates

    def start(self, post: Post) -> Rule:
        raise NotImplementedError

    def check(self, sensor: Sensor) -> None:
        """Raise `ScenarioError` if the settings do not suit this sensor."""

    @property
    def wants_acknowledgements(self) -> bool:
        return self.hears_deliveries

    def follows_origin(self) -> bool:
        """Whether it would send the same if the origin moved at every tick, by way of the drive."""
        return False

    def payload_bits(self, sensor: Sensor) -> int:
        return sensor.bits * self.payload_values(sensor)

    def payload_values(self, sensor: Sensor) -> int:
        return sensor.C.shape[1] if self.sends_estimates else sensor.outputs

    def share_sent(self, sensor: Sensor) -> float | None:
        """The share of samples sent, or None if that depends on their values."""
        return None

    def most_sent(self, sensor: Sensor) -> float:
        return 1.0

    def band(self, sensor: Sensor, step: int) -> Band | None:
        """What its silence tells the estimator, if anything."""
        return Band(Centre.STATED, np.ones(sensor.outputs)) if self.states_band else None

    def uniform_variance(self, sensor: Sensor) -> Floats | None:
        """What the papers' rule adds to the variance of each held output, if it covers this trigger."""
        return None

    def local_gains(self, sensor: Sensor, setup: Setup) -> Gains:
        """If it sends estimates: its own filter's."""
        raise NotImplementedError


class EventTrigger(Trigger):
    """Sends its first sample, and then when a threshold is crossed."""

    reads_levels: ClassVar[bool] = False
    works_on_parts: ClassVar[bool] = True
    min_interval: Duration = 0
    """The least time between two packets."""
    max_silence: PositiveDuration | None = None
    """The longest time between two packets."""

    @model_validator(mode="after")
    def _check_intervals(self) -> Self:
        if self.max_silence is not None and self.max_silence < self.min_interval:
            problem = f"{show_time(self.max_silence)} is under `min_interval`, {show_time(self.min_interval)}"
            raise ScenarioError(problem, "Lengthen it, or shorten `min_interval`.", key="max_silence")
        return self

    def spacing(self, sensor: Sensor, step: int) -> tuple[int, int]:
        """The least and the most ticks from one packet to the next, as whole periods."""
        least = self.least_periods(sensor)
        if self.max_silence is None:
            return ticks_in(least, sensor, step), NEVER
        most = int((self.max_silence + 0.5) / _own_period(sensor))
        return ticks_in(least, sensor, step), ticks_in(max(least, most), sensor, step)

    def most_sent(self, sensor: Sensor) -> float:
        return 1 / self.least_periods(sensor)

    def least_periods(self, sensor: Sensor) -> int:
        return max(1, math.ceil((self.min_interval - 0.5) / _own_period(sensor)))


def _own_period(sensor: Sensor) -> float:
    """As its own clock counts it."""
    return sensor.period + (0 if sensor.clock else sensor.period_excess)


def ticks_in(periods: float, sensor: Sensor, step: int) -> int:
    """The ticks after a sample from which another counts as so many periods later: to the nearest, if they jitter."""
    period = (sensor.period + sensor.period_excess) / step
    return int(periods * period) if sensor.clock is None else math.ceil((periods - 0.5) * period) if periods > 1 else 1


_CONFORMS: type[TriggerKind] = Trigger  # for mypy to check
