"""The built-in orders of polling."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import partial

from cosim.channels.polling.scheduler import Chooser, Scheduler, Turn, View, time_of
from cosim.network.medium import NetworkLayer, Sink
from cosim.scenario.kinds import register
from cosim.scenario.setup import Setup
from cosim.scheduling.whittle import Index, indices_of

Urgencies = Callable[[list[Turn], list[Turn]], Sequence[float]]  # of those that may be asked, among all

_PATIENCE = 4  # packets that should have come
_LONGEST_REST = 4  # rounds
_BURST = 32  # turns in a row without an answer
_DEAR = 3  # times the polls that the best link takes
_HOPELESS = 1e-6  # a chance that is as good as none


@register("round_robin")
class RoundRobin(Scheduler):
    """Each sensor in turn."""

    def start(self, view: View) -> None:
        return None


@register("oldest")
class Oldest(Scheduler):
    """The sensor whose newest received sample is oldest."""

    def start(self, view: View) -> Chooser:
        network = view._network
        return MostUrgent(network, partial(_ages, network.sink, network.layout.setup))


@register("covariance")
class Covariance(Scheduler):
    """The sensor whose sample would cut the weighted covariance most."""

    def start(self, view: View) -> Chooser:
        return MostUrgent(view._network, partial(_benefits, view._network.sink))


@register("whittle")
class Whittle(Scheduler):
    """The sensor with the largest Whittle index, from its age, its link's loss and how its error grows."""

    def start(self, view: View) -> Chooser:
        return MostUrgent(view._network, _Indices(view._network))


def _ages(sink: Sink, setup: Setup, turns: list[Turn], _: list[Turn]) -> Sequence[float]:
    """By the times of the samples, which need not lie on the ticks at which they are read."""
    newest = sink.newest_ticks()
    for turn in turns:
        if turn.sensor is not None and (tick := newest[turn.sensor]) != turn.sampled[0]:
            turn.sampled = tick, time_of(setup, turn.sensor, int(tick))
    return [-turn.sampled[1] for turn in turns]


def _benefits(sink: Sink, turns: list[Turn], _: list[Turn]) -> Sequence[float]:
    """A sample counts for less if it takes many more polls than the others, since those are lost to them.

    Those within rounding of the best tie with it, or else a symmetric plant's polls would vary with the machine.
    """
    cuts = sink.benefits([turn.sensor for turn in turns if turn.sensor is not None])
    fair = max(_HOPELESS, *(turn.chance for turn in turns)) / _DEAR
    best = max(
        benefits := [cut * min(1, max(_HOPELESS, turn.chance) / fair) for cut, turn in zip(cuts, turns, strict=True)]
    )
    return [best if math.isclose(each, best) else each for each in benefits]


class _Indices:
    """Ages count in polls of the mean length. An index is divided by the time that its own sensor's poll takes."""

    def __init__(self, network: NetworkLayer) -> None:
        self.network, self.setup = network, network.layout.setup
        self.planned: list[Turn] = []
        self.indices: dict[int, Index] = {}

    def __call__(self, awake: list[Turn], turns: list[Turn]) -> Sequence[float]:
        if turns is not self.planned:
            polled = {
                turn.sensor: (max(turn.chance, _HOPELESS), turn.takes) for turn in turns if turn.sensor is not None
            }
            self.planned, self.indices = turns, indices_of(self.network.sink.shares, polled)
        now, found = self.network.clock.now, []
        for turn, before in zip(awake, _ages(self.network.sink, self.setup, awake, turns), strict=True):
            ages, values = self.indices[turn.flow.source]
            place = min(max(bisect_right(ages, age := now + before), 1), len(ages) - 1)
            share = max(age - ages[place - 1], 0) / (ages[place] - ages[place - 1])
            index = values[place - 1] + share * (values[place] - values[place - 1])
            found.append(index if turn.sampled[0] >= 0 else math.inf)  # The first sample of each comes first.
        return found


class MostUrgent(Chooser):
    """Picks the most urgent sensor.

    One that is dead or silent only grows more urgent, and would take every poll, while one behind a poor link needs
    many. So each fruitless turn counts by its chance of success. Once four packets are overdue, or it has answered that
    it has nothing, each further one doubles the number of the others' turns that it sits out, up to four rounds.
    """

    def __init__(self, network: NetworkLayer, urgencies: Urgencies) -> None:
        self.sink, self.clock = network.sink, network.clock
        self.urgencies = urgencies
        self.count = 0

    def choose(self, turns: list[Turn], place: Turn) -> Turn:
        now = self.clock.now
        due = [turn for turn in turns if turn.sensor is not None and turn.due <= now]
        awake = [turn for turn in due if turn.rests_until <= self.count]
        if len(awake) < 2:
            return min(awake or due, key=lambda turn: turn.rests_until, default=place)
        urgencies = self.urgencies(awake, turns)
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
