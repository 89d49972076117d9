"""The input over time: the commands that act on a plant, or that its controller believes to."""

from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import inner
from cosim.numerics.sampling import last_within
from cosim.scenario.loop_tables import ControllerSetup


class Commands(NamedTuple):
    """For each actuator, its commands in the order of their acting. Each holds until the next acts."""

    counts: Ints
    times: Ints  # actuators by commands
    values: Floats  # actuators by commands by numbers: each input for the first period, then for the second, and so on
    columns: Ints  # of `B`, for each actuator
    widths: Ints  # how many of those it has
    holds: Ints  # whether it keeps the last input of a sequence, or falls back to zero
    sequence: int
    period: int


@inner
def input_at(commands: Commands, time: int, stop: int, u: Floats) -> int:
    """Write the input at `time` to `u`. Return when it next may change, or else `stop`."""
    for a in range(len(commands.counts)):
        count, width, times = commands.counts[a], commands.widths[a], commands.times[a]
        i = count - 1
        if count and times[i] > time:
            i = i - 1 if i and times[i - 1] <= time else last_within(times[:count], time)
            stop = min(stop, times[i + 1])
        j, last = 0, commands.sequence - commands.holds[a]  # From the period `last` on, nothing changes.
        if i >= 0 and last:
            j = min((time - times[i]) // commands.period, last)
            stop = min(stop, times[i] + (j + 1) * commands.period) if j < last else stop
        for k in range(width):
            u[commands.columns[a, k]] = commands.values[a, i, j * width + k] if i >= 0 and j < commands.sequence else 0
    return stop


class CommandLog:
    """Owns `Commands`, which are replaced as they grow."""

    def __init__(self, loop: ControllerSetup, period: int) -> None:
        widths = np.array([len(actuator.inputs) for actuator in loop.actuators])
        columns = np.zeros((len(widths), widths.max()), dtype=np.int64)
        for row, actuator in zip(columns, loop.actuators, strict=True):
            row[: len(actuator.inputs)] = actuator.inputs
        holds = np.array([actuator.table.fallback == "hold" for actuator in loop.actuators], dtype=np.int64)
        times, values = (
            np.zeros((len(widths), 0), np.int64),
            np.zeros((len(widths), 0, widths.max() * loop.kind.sequence)),
        )
        self.commands = Commands(0 * widths, times, values, columns, widths, holds, loop.kind.sequence, period)
        self.numbers = times  # one for each command, for whoever must find it again
        self._counts, self._size = self.commands.counts.data, values.shape[2] * 8
        self._lengths = (widths * loop.kind.sequence * 8).tolist()
        self.grow()

    def grow(self) -> None:
        old = self.commands
        more = ((0, 0), (0, max(old.times.shape[1], 256)), (0, 0))
        self.commands = new = old._replace(times=np.pad(old.times, more[:2]), values=np.pad(old.values, more))
        self.numbers, self.room = np.pad(self.numbers, more[:2]), new.times.shape[1]
        self._numbers = self.numbers.reshape(-1).data
        self._times, self._values = new.times.reshape(-1).data, new.values.reshape(-1).view("B").data

    def append(self, actuator: int, time: int, number: int, values: bytes) -> None:
        count = self._counts[actuator]
        place = actuator * self.room + count
        self._times[place], self._numbers[place] = time, number
        if values:
            self._values[place * self._size : place * self._size + len(values)] = values
        self._counts[actuator] = count + 1
        if count + 1 == self.room:
            self.grow()

    def reserve(self, count: int) -> None:
        """Room for a kernel to add so many to each actuator's."""
        while max(self._counts) + count >= self.room:
            self.grow()

    def values(self, actuator: int, back: int = 1) -> bytes:
        """Those of the newest command, or of an earlier one."""
        start = (actuator * self.room + self._counts[actuator] - back) * self._size
        return self._values[start : start + self._lengths[actuator]].tobytes()

    def retract(self, actuator: int) -> None:
        """Take back the newest."""
        self._counts[actuator] -= 1

    def number(self, actuator: int, number: int) -> None:
        """Give the newest a number, by which to `revise` it. They rise."""
        self.numbers[actuator, self._counts[actuator] - 1] = number

    def revise(self, actuator: int, number: int, time: int | None, values: bytes) -> int | None:
        """A command acted at `time`, or not at all. Return the time from which that changes the input, if it does."""
        count, numbers, times = self._counts[actuator], self.numbers[actuator], self.commands.times[actuator]
        rows = numbers, times, self.commands.values[actuator]
        place = int(numbers[:count].searchsorted(number))
        before = int(times[place]) if place < count and numbers[place] == number else None
        if before == time:
            return None
        if time is None:
            for row in rows:
                row[place : count - 1] = row[place + 1 : count]
            self._counts[actuator] -= 1
            return before
        if before is None:
            for row in rows:
                row[place + 1 : count + 1] = row[place:count]
            numbers[place], rows[2][place, : len(values) // 8] = number, np.frombuffer(values)
            self._counts[actuator] = count = count + 1
        # The actuator would have discarded it, had a later one acted by then.
        first = min(time, time if before is None else before, int(times[place + 1]) if place + 1 < count else time)
        times[place] = time
        times[times[:place].searchsorted(time) : place] = time
        times[place + 1 : place + 1 + times[place + 1 : count].searchsorted(time)] = time
        if count == self.room:
            self.grow()
        return first

    def forget_before(self, time: int) -> None:
        for actuator, count in enumerate(self._counts.tolist()):
            times = self.commands.times[actuator]
            gone = max(int(times[:count].searchsorted(time, side="right")) - 1, 0)
            for row in (times, self.commands.values[actuator], self.numbers[actuator]):
                row[: count - gone] = row[gone:count]
            self._counts[actuator] = count - gone
