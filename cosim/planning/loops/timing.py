"""A loop's timing as a Markov chain, as in Jitterbug (Lincoln and Cervin, 2002).

A state of the chain is the timers that are running. A packet under way is a timer at the next of its possible delays,
where it arrives with the chance that is left for it. So delays may be longer than the period, and packets may overtake.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats
from cosim.planning.loops.delays import Delay


class Event(IntEnum):
    """In their order at one instant."""

    SAMPLE = 0
    ARRIVE = 1  # a sample, at the estimator
    CONTROL = 2
    NEXT = 3  # an actuator goes on to the next input of a sequence, or falls back to zero
    ACT = 4  # a command, at an actuator
    NEXT_ASSUMED = 5  # the same two, as the filter takes them to happen
    ACT_ASSUMED = 6
    WAIT = 7  # Time passes from `born` to `time`.


class Timer(NamedTuple):
    time: int
    event: Event
    who: int  # the sensor or the actuator
    born: int  # when its sample was taken, or its command was computed
    packet: int = 0  # the place of that sample or run in the cycle
    stage: int = 0  # which of a packet's delays, or of a sequence's inputs
    is_stale: bool = False  # whether a newer sample of its sensor has arrived

    def earlier(self, span: int) -> "Timer":
        return Timer(self.time - span, self.event, self.who, self.born - span, *self[4:])


Timers = tuple[Timer, ...]
Fates = tuple[bool, ...]  # whether each of the latest samples arrived
Action = tuple[Timer, Timers]  # what happens, and the timers that run on


class Sample(NamedTuple):
    time: int
    sensor: int
    delay: Delay


class Run(NamedTuple):
    """Of the controller. If it runs on arrival there is one for each sample, and `time` says nothing."""

    time: int
    delays: tuple[Delay, ...]  # until its command acts, by actuator


@dataclass(frozen=True)
class Timing:
    """One cycle of `length` nanoseconds. Commands act on multiples of `grid`."""

    length: int
    grid: int
    samples: tuple[Sample, ...]
    runs: tuple[Run, ...]
    starters: frozenset[int]  # the sensors whose arrivals set the controller off, if it has no period
    period: int  # for which each input of a sequence holds
    sequence: int
    zeroes: tuple[bool, ...]  # by actuator: whether it falls back to zero
    assumed: tuple[int, ...]  # and the delay that the controller expects
    is_acknowledged: bool
    memory: int = 0  # of how many of the latest samples the chain keeps the fates, on which the filter's gains depend
    reorders: bool = True  # whether a sample still counts once a newer one of its sensor has arrived

    def following(self, timer: Timer) -> list[Timer]:
        """The timer for an actuator's next input, if any comes, when `timer` starts one."""
        stage = 1 if timer.event in (Event.ACT, Event.ACT_ASSUMED) else timer.stage + 1
        event = Event.NEXT if timer.event <= Event.ACT else Event.NEXT_ASSUMED
        has_next = stage < self.sequence + self.zeroes[timer.who]
        return [Timer(timer.time + self.period, event, timer.who, timer.born, 0, stage)] if has_next else []

    def on_grid(self, time: int) -> int:
        return -(-time // self.grid) * self.grid


class Path(NamedTuple):
    source: int
    target: int
    chance: float
    actions: tuple[Action, ...]
    end: Timers  # those of the target, with times from the start of the source's cycle


class State(NamedTuple):
    timers: Timers
    fates: Fates
    starts_cycle: bool


class TooLarge(Exception):
    """The chain has more paths than were allowed."""


class Chain:
    """Its nodes are the states that start a cycle, and those in which chance decides. Node 0 has no packet under way.

    The `paths` are in the order of their sources' times. It raises `TooLarge` once over `most` of them are by chance.
    """

    def __init__(self, timing: Timing, most: int) -> None:
        self._timing = timing
        first = [*self._scheduled(Event.SAMPLE, 0), *([] if timing.starters else self._scheduled(Event.CONTROL, 0))]
        self.states = [State(tuple(sorted(first)), (True,) * timing.memory, True)]
        numbers, paths = {self.states[0]: 0}, []
        for source, state in enumerate(self.states):
            for chance, actions, timers, fates in self._branches(state):
                end = State(timers, fates, False)
                if actions and actions[-1][0][:2] == (timing.length, Event.WAIT):
                    end = State(tuple(each.earlier(timing.length) for each in timers), fates, True)
                if numbers.setdefault(end, len(self.states)) == len(self.states):
                    self.states.append(end)
                paths.append(Path(source, numbers[end], chance, actions, timers))
                if (most := most - (chance < 1)) < 0:
                    raise TooLarge
        order = [(not state.starts_cycle, state.timers[0][:6]) for state in self.states]
        self.paths = sorted(paths, key=lambda path: order[path.source])
        self.cycles, self.chances = self._settled()

    def _settled(self) -> tuple[int, Floats]:
        """The cycles after which the start is forgotten, since every timer ends, and each node's chance then."""
        starts = np.array([state.starts_cycle for state in self.states])
        chances, cycles = np.eye(1, len(starts))[0], 0
        while True:
            now, later, cycles = chances.tolist(), [0.0] * len(starts), cycles + 1
            for source, target, chance, *_ in self.paths:
                (later if starts[target] else now)[target] += now[source] * chance
            if np.allclose(later, chances, rtol=1e-11, atol=0):
                return cycles, np.array(now)
            chances = np.array(later)

    def _branches(self, state: State) -> Iterator[tuple[float, tuple[Action, ...], Timers, Fates]]:
        """Each way from a node to the next."""
        chance = 1.0 if state.starts_cycle else self._chance(state.timers[0])
        for happens, share in ((True, chance), (False, 1 - chance)):
            if share > 0:
                yield share, *self._walk(state, happens)

    def _walk(self, state: State, happens: bool) -> tuple[tuple[Action, ...], Timers, Fates]:
        timers, fates, is_decided = state.timers, state.fates, not state.starts_cycle
        length, now, actions = self._timing.length, timers[0].time * is_decided, list[Action]()
        while True:
            if (until := min(timers[0].time, length)) > now:
                actions.append((Timer(until, Event.WAIT, 0, now), timers))
            now, timer, rest = until, timers[0], list(timers[1:])
            if now == length or (not is_decided and self._chance(timer) < 1):
                return tuple(actions), timers, fates
            after = self._fire(timer, rest) if happens else rest + self._under_way(timer, timer.stage + 1)
            timers = tuple(sorted(after))
            if timer.event == Event.ARRIVE and fates and (happens or len(after) == len(rest)):
                fates = (*fates[1:], happens)
            actions += [(timer, timers)] * happens
            is_decided, happens = False, True

    def _delay(self, timer: Timer) -> Delay:
        if timer.event == Event.ARRIVE:
            return self._timing.samples[timer.packet].delay
        return self._timing.runs[timer.packet].delays[timer.who]

    def _chance(self, timer: Timer) -> float:
        """That it fires, given that it has not so far."""
        if timer.event not in (Event.ARRIVE, Event.ACT):
            return 1.0
        chances = self._delay(timer).chances
        left = 1 - sum(chances[: timer.stage])
        return chances[timer.stage] / left if left - chances[timer.stage] > 1e-12 else 1.0

    def _under_way(self, timer: Timer, stage: int) -> list[Timer]:
        """The timer of a packet at one of its delays. There is none if it is lost."""
        times = [timer.born + delay for delay in self._delay(timer).times[stage : stage + 1]]
        times = times if timer.event == Event.ARRIVE else list(map(self._timing.on_grid, times))
        return [timer._replace(time=time, stage=stage) for time in times]

    def _scheduled(self, event: Event, place: int) -> list[Timer]:
        """The timer of the sample or the run at this place, which may be in the next cycle."""
        timing = self._timing
        if not (count := len(timing.samples if event == Event.SAMPLE else timing.runs)):
            return []
        cycles, place = divmod(place, count)
        time = (
            timing.samples[place].time if event == Event.SAMPLE else timing.runs[place].time
        ) + cycles * timing.length
        return [Timer(time, event, timing.samples[place].sensor if event == Event.SAMPLE else 0, time, place)]

    def _fire(self, timer: Timer, rest: list[Timer]) -> list[Timer]:
        """The timers that run on."""
        timing, (now, event, who, born, packet, _, _) = self._timing, timer
        if event == Event.SAMPLE:
            return rest + self._scheduled(event, packet + 1) + self._under_way(timer._replace(event=Event.ARRIVE), 0)
        if event == Event.ARRIVE:
            older = [each for each in rest if each.event == event and each.who == who and each.born < born]
            rest = [each for each in rest if each not in older]
            rest += [each._replace(is_stale=True) for each in older if timing.reorders]
            starts = who in timing.starters and not any(each.event == Event.CONTROL for each in rest)
            return rest + [Timer(now, Event.CONTROL, 0, now, packet)] * starts
        if event == Event.CONTROL:
            for actuator, delay in enumerate(timing.assumed):
                rest += self._under_way(Timer(now, Event.ACT, actuator, now, packet), 0)
                rest.append(Timer(timing.on_grid(now + delay), Event.ACT_ASSUMED, actuator, now))
            return rest + ([] if timing.starters else self._scheduled(event, packet + 1))
        if event == Event.ACT_ASSUMED and timing.is_acknowledged:
            return rest
        if event in (Event.ACT, Event.ACT_ASSUMED):  # It takes the place of all older commands.
            ended = {Event.NEXT, Event.ACT} if event == Event.ACT else {Event.NEXT_ASSUMED}
            ended |= {Event.ACT_ASSUMED} if timing.is_acknowledged else set()
            rest = [each for each in rest if not (each.event in ended and each.who == who and each.born <= born)]
        return rest + timing.following(timer)
