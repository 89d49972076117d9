"""SimPy's clock in integer nanoseconds, with one order for what happens at the same instant."""

import math
from collections.abc import Callable, Generator
from functools import partial
from heapq import heappush
from typing import Any

import simpy
from simpy.core import StopSimulation
from simpy.events import NORMAL, URGENT, Condition, Interruption

from cosim.errors import SimulationError

Process = Generator[simpy.Event, Any, None]

# Ranks: at one instant, lower goes first. Media and senders add their own index to theirs.
BLOCK = 2  # the plant's next block is drawn, and the figures' window opens
OUTAGE = 3
ENDS = 1_000
ARRIVES = 100_000_000
ACTS = 150_000_000
HANDS_OVER = 200_000_000
SENDS = 250_000_000  # commands that took time to work out
INTERRUPTS = 280_000_000  # These three are for users' channels.
WAKES = 280_000_001  # before timeouts, so that a packet which comes at the last moment is in time
ORDINARY = 280_000_002  # SimPy's own events, in the order in which they were scheduled
CHOOSES = 300_000_000
EXPIRES = 350_000_000
OVERDUE = 390_000_000  # answers to commands
READS = 400_000_000
CONTROLS = 500_000_000
COMMANDS = 600_000_000  # those that took none


class Clock(simpy.Environment):
    """Airtimes need not be whole nanoseconds. The clock remembers by how much it rounded each coming instant, and
    what starts there starts from the exact time. So a chain of them is never off by over half a nanosecond.
    """

    __slots__ = ("_now",)
    now: int

    def __init__(self) -> None:
        super().__init__()
        self.lags: dict[int, float] = {}  # the exact time less the rounded one, by the latter
        self._most_lags = 256
        self._slivers = 0  # timeouts in a row that were under a nanosecond
        self.has_started = False
        self.call(0, URGENT, partial(setattr, self, "has_started"), True)

    def after(self, start: int, span: float, lag: float | None = None) -> int:
        """The instant nearest to `span` after `start`. `lag` is how much later `start` exactly is, if that is known."""
        lags = self.lags
        exact = span + (lags.get(start, 0.0) if lag is None else lag)
        whole = round(exact) or int(span > 0)
        if exact != whole:
            if len(lags) > self._most_lags:
                lags = self.lags = {time: each for time, each in lags.items() if time >= self.now}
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
