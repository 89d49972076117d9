"""SimPy's clock in integer nanoseconds, with one order for what happens at the same instant."""

import math
from collections.abc import Callable, Generator
from heapq import heappush
from typing import Any, Self

import simpy
from simpy.core import StopSimulation
from simpy.events import NORMAL, Condition, Interruption

from cosim.errors import SimulationError

Process = Generator[simpy.Event, Any, None]

# Ranks: at one instant, lower goes first. Media and senders add their own index to theirs.
BLOCK = 2  # the plant's next block is drawn, and the figures' window opens
OUTAGE = 3
ENDS = 1_000
ARRIVES = 100_000_000
HANDS_OVER = 200_000_000
INTERRUPTS = 280_000_000  # These three are for users' channels.
WAKES = 280_000_001  # before timeouts, so that a packet which comes at the last moment is in time
ORDINARY = 280_000_002  # SimPy's own events, in the order in which they were scheduled
CHOOSES = 300_000_000
EXPIRES = 350_000_000
READS = 400_000_000


class Clock(simpy.Environment):
    """Airtimes need not be whole nanoseconds. The clock remembers by how much it rounded each coming instant, and
    what starts there starts from the exact time. So a chain of them is never off by over half a nanosecond.
    """

    __slots__ = ("_now",)
    now: int

    def __init__(self) -> None:
        super().__init__()
        self._lags: dict[int, float] = {}  # the exact time less the rounded one, by the latter
        self._most_lags = 256
        self._slivers = 0  # timeouts in a row that were under a nanosecond

    def after(self, start: int, span: float, lag: float | None = None) -> int:
        """The instant nearest to `span` after `start`. `lag` is how much later `start` exactly is, if that is known."""
        lags = self._lags
        exact = span + (lags.get(start, 0.0) if lag is None else lag)
        whole = round(exact) or int(span > 0)
        if exact != whole:
            if len(lags) > self._most_lags:
                lags = self._lags = {time: each for time, each in lags.items() if time >= self.now}
                self._most_lags = 256 + 2 * len(lags)
            lags[start + whole] = exact - whole
        return start + whole

    def wait(self, span: float, rank: int) -> "Alarm":
        """An alarm after an exact time."""
        return Alarm(self, self.after(self.now, span) - self.now, rank)

    def resume(self, event: simpy.Event) -> None:
        """Run the process that waits for an event up to its next `yield`, from within another."""
        waker = self._active_proc
        event.callbacks.pop()(event)
        self._active_proc = waker

    def schedule(self, event: simpy.Event, priority: int = NORMAL, delay: float = 0) -> None:
        """SimPy's own events come through here, and take their turn after the instant's hand-overs."""
        if priority == NORMAL and not _is_immediate(event):
            priority = ORDINARY
        elif isinstance(event, Interruption) and not self._is_ending():
            priority = INTERRUPTS
        if delay != math.inf:
            heappush(self._queue, (self._due(delay), priority, next(self._eid), event))  # type: ignore[misc]

    def _due(self, delay: float) -> int:
        if math.isnan(delay):
            raise SimulationError("A process asked for a timeout of NaN. Give it a number of nanoseconds.")
        if delay:
            self._slivers = self._slivers + 1 if delay < 1 else 0
        if self._slivers > 1000:
            raise SimulationError(f"A process keeps asking for timeouts such as {delay:g}. Give them in nanoseconds.")
        return self.now + int(delay) if delay == int(delay) else self.after(self.now, max(1.0, float(delay)))

    def _is_ending(self) -> bool:
        """Whether a transmission has yet to end now. Its process would then move on before a deferred interrupt."""
        return any(time == self.now and NORMAL <= rank < ARRIVES for time, rank, _, _ in self._queue)

    def call(self, delay: int, rank: int, function: Callable[[Any], None], argument: Any) -> None:
        """Call `function(argument)` later, for one event and no process."""
        Alarm(self, delay, rank).callbacks.append(lambda _: function(argument))


def _is_immediate(event: simpy.Event) -> bool:
    """The end of the run, and a condition on a transmission that has just ended, which keeps that end's place."""
    if isinstance(event, Condition):
        return any(each.processed and (isinstance(each, Alarm) or _is_immediate(each)) for each in event._events)
    return StopSimulation.callback in (event.callbacks or ())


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
            self._asleep, waker = False, self.env._active_proc  # `Clock.resume`, without the call
            self.callbacks.pop()(self)
            self.env._active_proc = waker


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
