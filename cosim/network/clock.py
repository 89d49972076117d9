"""SimPy's clock in integer nanoseconds, with one order for what happens at the same instant."""

from collections.abc import Callable, Generator
from heapq import heappush
from typing import Any, Self

import simpy

Process = Generator[simpy.Event, Any, None]

# Ranks: at one instant, lower goes first. Media and senders add their own index to theirs.
BLOCK = 2  # the plant's next block is drawn, and the figures' window opens
OUTAGE = 3
ENDS = 1_000
ARRIVES = 100_000_000
HANDS_OVER = 200_000_000
CHOOSES = 300_000_000
EXPIRES = 350_000_000
READS = 400_000_000


class Clock(simpy.Environment):
    __slots__ = ("_now",)
    now: int

    def call(self, delay: int, rank: int, function: Callable[[Any], None], argument: Any) -> None:
        """Call `function(argument)` later, for one event and no process."""
        Alarm(self, delay, rank).callbacks.append(lambda _: function(argument))


Clock.now = vars(Clock)["_now"]  # The same slot by a second name, which is read faster than SimPy's property.


class Alarm(simpy.Event):
    """A timeout with a rank. It does the one line of `Environment.schedule` itself, since nothing runs more often."""

    _ok = True
    _value = None

    def __init__(self, clock: Clock, delay: int, rank: int) -> None:
        self.env = clock
        self.callbacks = []
        heappush(clock._queue, (clock.now + delay, rank, next(clock._eid), self))  # type: ignore[misc]


class Timer(simpy.Event):
    """The one event that a busy process waits for, again and again, which saves making one for every packet.

    Such a process waits with ``if timer.set(time): yield timer``, and sleeps with ``yield timer.sleep()``.
    """

    env: Clock

    def __init__(self, clock: Clock, rank: int) -> None:
        super().__init__(clock)
        self._ok, self._value = True, None
        self._queue, self._rank, self._order = clock._queue, rank, next(clock._eid)  # Its rank is its own.
        self._asleep = False

    def set(self, time: int) -> bool:
        """Whether the process must yield. If nothing else happens until `time`, the clock just moves there.

        That is safe only if SimPy itself resumed the process, which leaves `callbacks` None. After a `wake`, the
        process that woke it has yet to say when it acts next.
        """
        if self.callbacks is None and time < self._queue[0][0]:
            self.env.now = time
            return False
        self.callbacks = []
        heappush(self._queue, (time, self._rank, self._order, self))  # type: ignore[misc]
        return True

    def sleep(self) -> Self:
        self.callbacks, self._asleep = [], True
        return self

    def wake(self) -> None:
        """End the sleep, if the process is asleep, before returning and for no event."""
        if self._asleep:
            self._asleep = False
            self.callbacks.pop()(self)


class Sleeper:
    """Lets one process sleep until a time, or until it is woken. Sleeping without an end costs no event."""

    def __init__(self, clock: Clock, rank: int) -> None:
        self._clock = clock
        self._rank = rank
        self._event = simpy.Event(clock)
        self._open_ended = simpy.Event(clock)
        self._open_ended._ok, self._open_ended._value = True, None

    def sleep(self, delay: int | None = None) -> simpy.Event:
        self._event = self._open_ended if delay is None else Alarm(self._clock, delay, self._rank)
        return self._event

    def wake(self, rank: int | None = None) -> None:
        """End the sleep at this instant, in its turn. Does nothing if the process is not asleep here."""
        if self._event.callbacks:
            Alarm(self._clock, 0, self._rank if rank is None else rank).callbacks.append(self._event.callbacks.pop())

    def wake_at_once(self) -> None:
        """End the sleep before returning, for no event: for a process that nothing else at this instant can sway."""
        if self._event.callbacks:
            self._event.callbacks.pop()(self._event)
