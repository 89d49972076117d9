"""The energy that each node uses, and the end of its battery."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from typing import NamedTuple

from cosim.events.clock import OUTAGE, Clock
from cosim.scenario.setup import Setup
from cosim.scenario.tables import EnergyTable
from cosim.scenario.values.fields import SECOND


class Windows(NamedTuple):
    """The times at which a receiver wakes to listen, again and again from time 0, whether or not a frame comes."""

    starts: list[float]  # in order, within one period
    length: int
    period: float

    def before(self, time: int) -> float:
        """The nanoseconds of listening up to a time."""
        periods, rest = divmod(time, self.period)
        begun = bisect_right(self.starts, rest)
        unfinished = max(0, self.starts[begun - 1] + self.length - rest) if begun else 0
        return (periods * len(self.starts) + begun) * self.length - unfinished


class Radio:
    """At any time it transmits, or else receives, or else idles. Times are nanoseconds, and energies joules."""

    def __init__(self, power: EnergyTable, battery: float) -> None:
        self.power = power
        self.battery = battery
        self.on = True
        self.used = 0.0  # up to `time`
        self.used_in_warmup = 0.0
        self.time = 0
        self.sends_until = self.receives_until = 0
        self.review = math.inf  # when its battery will next be looked at
        self.windows: dict[str, Windows] = {}  # by medium. They cost no events.
        self.skips_until = 0

    def advance(self, now: int) -> None:
        if self.on:
            self.used += sum(watts * span for watts, span in self._spans(now)) / SECOND
        self.time = now

    def empty_at(self, end: int) -> float:
        """When the battery runs out if nothing more is sent or received, or infinity if that is not before `end`."""
        time: float = self.time
        left = (self.battery - self.used) * SECOND
        if self.windows and self.on:

            def is_empty(until: int) -> bool:
                return sum(watts * span for watts, span in self._spans(until)) > left

            return time + bisect_left(range(self.time + 1, end), True, key=is_empty) if is_empty(end) else math.inf
        for watts, span in self._spans(end) if self.on else ():
            if watts * span > left:
                return time + (max(0, round(left / watts)) if watts else 0)
            time, left = time + span, left - watts * span
        return math.inf

    def _spans(self, end: int) -> tuple[tuple[float, float], ...]:
        """The power and the length of each state, from `time` to `end`."""
        sent = min(max(self.time, self.sends_until), end)
        received = min(max(sent, self.receives_until), end)
        power, woken = self.power, 0.0
        if self.windows and (start := max(received, self.skips_until)) < end:
            woken = min(end - start, sum(each.before(end) - each.before(start) for each in self.windows.values()))
        return (
            (power.transmit, sent - self.time),
            (power.receive, received - sent + woken),
            (power.idle, end - received - woken),
        )


class Meter:
    """Keeps each node's account, and calls `on_empty` with a node whose battery has run out."""

    def __init__(self, setup: Setup, settings: EnergyTable, clock: Clock, on_empty: Callable[[str], None]) -> None:
        self.clock = clock
        self.on_empty = on_empty
        self.settings = settings
        self.end = setup.duration
        self.deaths: dict[str, int] = {}
        unstated = {"transmit", "receive"} - settings.model_fields_set
        power = settings.model_copy(update=dict.fromkeys(unstated, settings.idle))  # Working never saves energy.
        mains = {setup.sink, *(plant.node for plant in setup.plants), *settings.mains}
        self.radios = {
            node: Radio(power, math.inf if node in mains else settings.battery or math.inf) for node in setup.graph
        }
        for node in self.radios:
            self._watch(node)

    def charge(self, sender: str, receiver: str, airtime: int) -> None:
        """A frame starts. Only the node that it is for pays to receive it."""
        radio, now = self.radios[sender], self.clock.now
        radio.advance(now)
        radio.sends_until = max(radio.sends_until, now + airtime)
        self._watch(sender)
        self.listen(receiver, airtime)

    def listen(self, node: str, span: int) -> None:
        radio, now = self.radios[node], self.clock.now
        radio.advance(now)
        radio.receives_until = max(radio.receives_until, now + span)
        self._watch(node)

    def keep_listening(self, node: str, *, on: bool) -> None:
        """Start or stop listening, where it is not known beforehand for how long."""
        radio, now = self.radios[node], self.clock.now
        radio.advance(now)
        radio.receives_until = self.end if on else now
        self._watch(node)

    def listen_regularly(self, node: str, medium: str, windows: Windows) -> None:
        """From now on, in place of the node's earlier windows on that medium."""
        self.radios[node].advance(self.clock.now)
        self.radios[node].windows[medium] = windows
        self._watch(node)

    def skip_windows(self, node: str, until: int) -> None:
        self.radios[node].advance(self.clock.now)
        self.radios[node].skips_until = until

    def refund(self, sender: str, receiver: str) -> None:
        """The frame between two nodes is cut short."""
        now = self.clock.now
        for node in (sender, receiver):
            self.radios[node].advance(now)
        self.radios[sender].sends_until = self.radios[receiver].receives_until = now

    def switch(self, node: str, *, on: bool) -> None:
        """A node uses nothing while it is down."""
        self.radios[node].advance(self.clock.now)
        self.radios[node].on = on
        self._watch(node)

    def open_window(self) -> None:
        for radio in self.radios.values():
            radio.advance(self.clock.now)
            radio.used_in_warmup = radio.used

    def columns(self) -> dict[str, list[float]]:
        """For the table of nodes, at the end of a run."""
        radios = self.radios.values()
        for radio in radios:
            radio.advance(self.end)
        columns = {"energy": [radio.used - radio.used_in_warmup for radio in radios]}
        if self.settings.battery:
            left = [radio.battery - radio.used for radio in radios]
            columns["battery_left"] = [max(0.0, joules) if math.isfinite(joules) else math.nan for joules in left]
            columns["died_at"] = [self.deaths.get(node, math.nan) / SECOND for node in self.radios]
        return columns

    def _watch(self, node: str) -> None:
        """Each frame brings the end nearer. Looking again half way there takes a few dozen events, not one a frame."""
        radio = self.radios[node]
        if radio.battery < math.inf and (empty := radio.empty_at(int(min(self.end, radio.review)))) < radio.review:
            delay = (int(empty) - self.clock.now) // 2
            radio.review = self.clock.now + delay
            self.clock.call(delay, OUTAGE, self._review, node)

    def _review(self, node: str) -> None:
        radio, now = self.radios[node], self.clock.now
        if now != radio.review:
            return  # An earlier review took its place.
        radio.advance(now)
        radio.review = radio.empty_at(self.end)
        if radio.review == now:
            radio.used, radio.review = radio.battery, math.inf
            self.deaths[node] = now
            self.on_empty(node)
        elif radio.review < math.inf:
            self.clock.call(int(radio.review) - now, OUTAGE, self._review, node)
