"""The backoff counters of IEEE 802.11, which count idle slots and stand still while the air is taken."""

import math
from heapq import heappop, heappush
from itertools import count

import simpy

from cosim.events.clock import Alarm, Clock, Process
from cosim.events.timers import Timer

# In nanoseconds, for OFDM in 20 MHz.
SLOT, SIFS = 9_000, 16_000
DIFS = SIFS + 2 * SLOT
EIFS = SIFS + 44_000 + DIFS  # leaves room for an acknowledgement at 6 Mbit/s
SENSING = 4_000  # from the start of a frame until others notice it


class Countdown:
    """The counters of all the stations that hear the same frames.

    They stop and go together. So one tally of idle slots serves them all, each waits for the tally to reach its own
    `goal`, and a frame costs the same however many stations it holds up.
    """

    def __init__(self, clock: Clock, rank: int) -> None:
        self._clock, self._rank = clock, rank
        self._tally = 0  # the idle slots before `_resumes`
        self._resumes = 0  # when counting last went on, or next will
        self._unnoticed_until = 0
        self._heard_until = 0
        self._decoding: tuple[int, int, int] | None = None  # the start and end of that frame, and `_resumes` before it
        self._goals: list[tuple[int, int, Timer]] = []
        self._order = count()
        self._alarm = math.inf
        self._asleep: set[Timer] = set()

    def goal(self, slots: int) -> int:
        """That of a counter which starts now, from the next slot boundary."""
        return self._tally + max(0, -((self._resumes - self._clock.now) // SLOT)) + slots

    def is_free(self, goal: int) -> bool:
        """Whether a counter has run out, and the air has been idle for long enough, as far as anyone has noticed."""
        now = self._clock.now
        if now < self._resumes:
            return now < self._unnoticed_until and goal <= self._tally
        return goal <= self._tally + (now - self._resumes) // SLOT

    def needs_backoff(self, goal: int) -> bool:
        """Whether a frame that comes now finds the air taken, and its counter at zero."""
        return goal <= self._tally and self._unnoticed_until <= self._clock.now < self._resumes - DIFS

    def run_down(self, goal: int, timer: Timer) -> Process:
        """Sleep on `timer` until the counter has run out, whatever else wakes it."""
        self._asleep.add(timer)
        heappush(self._goals, (goal, next(self._order), timer))
        self._set_alarm()
        while timer in self._asleep:
            yield timer.sleep()

    def hear(self, start: int, end: int, reserves: int) -> None:
        """A frame starts. Whoever decodes it also keeps off the air for as long as it `reserves` after its end."""
        if (noticed := start + SENSING) > self._resumes:
            while self._goals and (due := self._due()) < noticed:
                self._clock.call(due - start, self._rank, self._release, heappop(self._goals)[2])
            self._tally += (noticed - 1 - self._resumes) // SLOT
            self._unnoticed_until = noticed if start >= self._resumes else 0
        if self._heard_until <= start:
            self._decoding, self._heard_until = (start, end, self._resumes), end
            self._resumes = max(self._resumes, end + reserves + DIFS)
            return
        self._heard_until = max(self._heard_until, end)
        if self._decoding is not None:
            # Frames that start together hide each other's preambles. One that is spoilt later is a frame in error.
            (first_start, first_end, before), self._decoding = self._decoding, None
            self._resumes = before if start < first_start + SENSING else max(before, first_end + EIFS)
        self._resumes = max(self._resumes, self._heard_until + DIFS)
        self._set_alarm()

    def _due(self) -> int:
        return self._resumes + max(0, self._goals[0][0] - self._tally) * SLOT

    def _set_alarm(self) -> None:
        """An alarm that a frame has made too early is left to ring."""
        if self._goals and (due := self._due()) < self._alarm:
            self._alarm = due
            Alarm(self._clock, due - self._clock.now, self._rank).callbacks.append(self._ring)

    def _ring(self, _: simpy.Event) -> None:
        if self._alarm == self._clock.now:
            self._alarm = math.inf
            if self._goals and self._due() == self._clock.now:
                self._release(heappop(self._goals)[2])
            self._set_alarm()

    def _release(self, timer: Timer) -> None:
        self._asleep.remove(timer)
        timer.wake()
