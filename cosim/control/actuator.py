"""An actuator, as a SimPy process."""

from collections import deque
from typing import cast

from cosim.control.estimator import LoopEstimator
from cosim.events.clock import ACTS, Process
from cosim.events.packet import LOST, Packet
from cosim.events.timers import Timer
from cosim.network.network import Listener, Network
from cosim.routing.flows import Flow
from cosim.scenario.loop_tables import Actuator

UNDER_WAY, DISCARDED = -1, -2
NOT_YET = -2  # in place of the newest sample, until the command has been worked out


class Command(Packet):
    """Its `body` holds the inputs, and its `tick` is its number. Times are the loop's."""

    __slots__ = ("acted", "awaited", "decided")
    decided: int
    sampled: int  # the newest sample that it used, or -1
    acted: int  # or else one of the two above
    awaited: bool  # whether the filter waits to hear that it acted

    @property
    def is_open(self) -> bool:
        """Whether it may yet act or be answered, or has not been worked out."""
        return self.awaited or self.sampled == NOT_YET or (self.acted == UNDER_WAY and self.fate < LOST)


class AsSample:
    """A command as a trigger knows a packet of its own."""

    def __init__(self, command: Command, processing_delay: int) -> None:
        self._command, self.tick, self.body = command, command.handed - processing_delay, bytes(24) + command.body

    def __getattr__(self, name: str) -> object:
        return getattr(self._command, name)


class ActuatorProcess:
    def __init__(self, place: int, actuator: Actuator, flow: Flow, network: Network, loop: LoopEstimator) -> None:
        self.place, self.clock, self.loop, self.applied = place, network.clock, loop, loop.plant.log
        self.acknowledge: Listener | None = None
        self.delay, self.grid = actuator.table.processing_delay, loop.setup.step if loop.setup.dynamics.discrete else 1
        self.in_use = -1  # the number of that command
        self.inbox: deque[Command] = deque()
        self.timer = Timer(self.clock, ACTS + flow.source)
        self.clock.process(self.run())
        network.listen(flow, cast(Listener, self._receive if self.delay else self.apply))  # At once needs no event.

    def run(self) -> Process:
        while True:
            while not self.inbox:
                yield self.timer.sleep()
            command = self.inbox.popleft()
            if self.timer.set(command.ended + self.delay):
                yield self.timer
            self.apply(command)

    def apply(self, command: Command) -> None:
        if command.tick < self.in_use:
            command.acted = DISCARDED
            return
        self.in_use = number = command.tick
        time = self.loop.time(self.clock.now)
        command.acted = time = time if self.grid == 1 else time + -time % self.grid
        self.applied.append(self.place, time, number, command.body or self.loop.contents(self.place, number))
        if self.acknowledge:
            self.acknowledge(command)

    def _receive(self, command: Command) -> None:
        self.inbox.append(command)
        self.timer.wake()
