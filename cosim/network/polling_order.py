"""Whom a polling sink asks next. It goes by what has reached it and by the sampling times, never by what waits."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cosim.network.channel import Source
from cosim.network.layout import Flow
from cosim.network.network import Sink
from cosim.network.port import Port
from cosim.scenario.setup import Sensor

_PATIENCE = 4  # turns without an answer
_LONGEST_REST = 4  # rounds


@dataclass(eq=False)
class Turn:
    """One flow's place in the round. Rests are counted in turns of the sensors."""

    flow: Flow
    sensor: int | None  # its index; None for competing traffic
    ports: list[Port]  # the hops of its route that are on this medium
    source: Source | None = None
    due: int = 0  # before this time, it cannot have a sample that it did not have when it last answered
    answered: bool = False  # in its present turn
    newest: int = -1  # the newest tick that the sink had from it after its last turn
    misses: int = 0
    asked: int = -1
    rests_until: int = 0


def next_sample(sensor: Sensor, now: int) -> int:
    """The first time after `now` at which the sensor may have a new sample ready."""
    return now + sensor.period - (now - sensor.phase - sensor.processing_delay) % sensor.period


def _ages(sink: Sink, sensors: list[int]) -> Sequence[float]:
    newest = sink.newest_ticks()
    return [-newest[sensor] for sensor in sensors]


def _benefits(sink: Sink, sensors: list[int]) -> Sequence[float]:
    """Those within rounding of the best tie with it, or else a symmetric plant's polls would vary with the machine."""
    best = max(benefits := sink.benefits(sensors))
    return [best if math.isclose(each, best) else each for each in benefits]


URGENCIES: dict[str, Callable[[Sink, list[int]], Sequence[float]]] = {"oldest": _ages, "covariance": _benefits}


class Chooser:
    """Picks the most urgent sensor.

    One that is dead or silent only grows more urgent, and would take every poll. So once it has answered that
    it has nothing, or not answered four times, each further turn that brings nothing doubles the number of the others'
    turns that it sits out, up to four rounds.
    """

    def __init__(self, sink: Sink, order: str) -> None:
        self.sink = sink
        self.urgencies = URGENCIES[order]
        self.count = 0

    def choose(self, turns: list[Turn], now: int) -> Turn | None:
        due = [turn for turn in turns if turn.sensor is not None and turn.due <= now]
        awake = [turn for turn in due if turn.rests_until <= self.count]
        if len(awake) < 2:
            return min(awake or due, key=lambda turn: turn.rests_until, default=None)
        urgencies = self.urgencies(self.sink, [turn.sensor for turn in awake if turn.sensor is not None])
        return max(zip(awake, urgencies, strict=True), key=lambda pair: (pair[1], -pair[0].asked))[0]

    def review(self, turn: Turn, round_length: int) -> None:
        """A sensor's turn is over."""
        assert turn.sensor is not None
        newest = self.sink.newest_ticks()[turn.sensor]
        turn.misses = 0 if newest > turn.newest else min(max(turn.misses + 1, _PATIENCE * turn.answered), 40)
        self.count += 1
        turn.newest, turn.asked, turn.answered = newest, self.count, False
        turn.rests_until = self.count + min(2 ** max(0, turn.misses - _PATIENCE) - 1, _LONGEST_REST * round_length)
