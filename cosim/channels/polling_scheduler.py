"""Whom a polling sink asks next. It goes by what has reached it and by the sampling times, never by what waits."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cosim.network.medium import Sink
from cosim.network.port import Port, Source
from cosim.numerics.sampling import last_sample, sample_time
from cosim.routing.flows import Flow
from cosim.scenario.setup import Sensor, Setup

_PATIENCE = 4  # packets that should have come
_LONGEST_REST = 4  # rounds
_BURST = 32  # turns in a row without an answer
_DEAR = 3  # times the polls that the best link takes
_HOPELESS = 1e-6  # a chance that is as good as none


@dataclass(eq=False)
class Turn:
    """One flow's place in the round. Rests are counted in turns of the sensors."""

    flow: Flow
    sensor: int | None  # its index; None for competing traffic
    ports: list[Port]  # the hops of its route that are on this medium
    source: Source | None = None
    chance: float = 1.0  # that a turn gets a packet through, by the links' mean losses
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


def _ages(sink: Sink, setup: Setup, turns: list[Turn]) -> Sequence[float]:
    """By the times of the samples, which need not lie on the ticks at which they are read."""
    newest = sink.newest_ticks()
    for turn in turns:
        if turn.sensor is not None and (tick := newest[turn.sensor]) != turn.sampled[0]:
            time, timing = int(tick) * setup.step + setup.sensors[turn.sensor].slack, setup.sensors[turn.sensor].timing
            turn.sampled = (
                tick,
                int(sample_time(*timing, last_sample(*timing, time))) if setup.off_ticks or setup.has_clocks else time,
            )
    return [-turn.sampled[1] for turn in turns]


def _benefits(sink: Sink, setup: Setup, turns: list[Turn]) -> Sequence[float]:
    """A sample counts for less if it takes many more polls than the others, since those are lost to them.

    Those within rounding of the best tie with it, or else a symmetric plant's polls would vary with the machine.
    """
    cuts = sink.benefits([turn.sensor for turn in turns if turn.sensor is not None])
    fair = max(_HOPELESS, *(turn.chance for turn in turns)) / _DEAR
    best = max(
        benefits := [cut * min(1, max(_HOPELESS, turn.chance) / fair) for cut, turn in zip(cuts, turns, strict=True)]
    )
    return [best if math.isclose(each, best) else each for each in benefits]


URGENCIES: dict[str, Callable[[Sink, Setup, list[Turn]], Sequence[float]]] = {"oldest": _ages, "covariance": _benefits}


class Scheduler:
    """Picks the most urgent sensor.

    One that is dead or silent only grows more urgent, and would take every poll, while one behind a poor link needs
    many. So each fruitless turn counts by its chance of success. Once four packets are overdue, or it has answered that
    it has nothing, each further one doubles the number of the others' turns that it sits out, up to four rounds.
    """

    def __init__(self, sink: Sink, setup: Setup, order: str) -> None:
        self.setup = setup
        self.sink = sink
        self.urgencies = URGENCIES[order]
        self.count = 0

    def choose(self, turns: list[Turn], now: int) -> Turn | None:
        due = [turn for turn in turns if turn.sensor is not None and turn.due <= now]
        awake = [turn for turn in due if turn.rests_until <= self.count]
        if len(awake) < 2:
            return min(awake or due, key=lambda turn: turn.rests_until, default=None)
        urgencies = self.urgencies(self.sink, self.setup, awake)
        return max(zip(awake, urgencies, strict=True), key=lambda pair: (pair[1], -pair[0].asked))[0]

    def review(self, turn: Turn, round_length: int) -> None:
        """A sensor's turn is over."""
        assert turn.sensor is not None
        newest = self.sink.newest_ticks()[turn.sensor]
        news, lossy = newest > turn.newest, _HOPELESS < turn.chance < 1
        chance = min(turn.chance, 1 / turn.usual) if lossy else 1.0  # A link may be in a worse spell than its mean.
        silent = turn.answered and not (lossy and turn.misses)  # After a miss, its sample may just have been lost.
        turn.overdue = 0 if news else min(max(turn.overdue + chance, _PATIENCE * silent), 40)
        if news or turn.answered:
            turn.usual += (min(turn.misses + 1, 4 * turn.usual) - turn.usual) / 4  # One outage teaches little.
            turn.misses = 0
        else:
            turn.misses += 1
        # However poor its link, it must not hold the others up for long: it falls back to its place in the round.
        rest = max(int(2 ** max(0, turn.overdue - _PATIENCE)) - 1, min(turn.misses // _BURST, round_length - 1))
        self.count += 1
        turn.newest, turn.asked, turn.answered = newest, self.count, False
        turn.rests_until = self.count + min(rest, _LONGEST_REST * round_length)
