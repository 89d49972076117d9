"""What a process waits on again and again, for few events or none."""

from collections.abc import Callable
from functools import partial
from heapq import heappush
from typing import Self, cast

import simpy
from simpy.events import URGENT

from cosim.events.clock import WAKES, Alarm, Clock, Process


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
            self._asleep, waker = False, self.env._active_proc  # `Clock.resume`, without the call
            self.callbacks.pop()(self)
            self.env._active_proc = waker


class SoleTimer(Timer):
    """The timer of a process that waits for nothing else, and that nobody interrupts or waits for.

    It resumes the generator itself, which saves the bookkeeping of a `simpy.Process` at every wait.
    """

    def start(self, process: Process) -> None:
        """In place of `Clock.process`."""
        # The event becomes the default of `next`, so the process may end.
        self._resume = cast(Callable[[simpy.Event], None], partial(next, process))
        self._waiting = [self._resume]
        Alarm(self.env, 0, URGENT).callbacks += self._waiting

    def set(self, time: int) -> bool:
        queue = self._queue
        if self.callbacks is None and time < queue[0][0]:
            self.env.now = time
            return False
        self.callbacks = self._waiting
        heappush(queue, (time, self._rank, self._order, self))  # type: ignore[misc]
        return True

    def sleep(self) -> Self:
        self.callbacks, self._asleep = self._waiting, True
        return self

    def wake(self) -> None:
        if self._asleep:
            self._asleep = False
            self._resume(self)


class RankedTimer(Timer):
    """A timer for a process whose waits differ in rank. Among equal ranks it takes its turn as an `Alarm` would."""

    def until(self, time: int, rank: int) -> bool:
        """As `set`."""
        if self.callbacks is None and time < self._queue[0][0]:
            self.env.now = time
            return False
        self.callbacks = []
        heappush(self._queue, (time, rank, next(self.env._eid), self))  # type: ignore[misc]
        return True


class Sleeper:
    """Lets one process sleep until a time, or until it is woken. Sleeping without an end costs no event.

    What `sleep` returns can only be yielded at once, and on its own.
    """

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
            self._clock.resume(self._event)


class EventSleeper(Sleeper):
    """Sleeps on an ordinary event, which conditions can hold and any number of processes can wait for."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._pending: simpy.Event | None = None

    def sleep(self, delay: float | None = None) -> simpy.Event:
        woken = self._pending = self._pending or self._clock.event()
        return woken if delay is None else woken | self._clock.timeout(delay)

    def wake(self, rank: int | None = None) -> None:
        if (woken := self._pending) is not None:
            self._pending, woken._ok, woken._value = None, True, None
            self._clock.schedule(woken, WAKES)

    def wake_at_once(self) -> None:
        """A protocol may well choose among packets, so it always waits for the instant's other hand-overs."""
        self.wake()
