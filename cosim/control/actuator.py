"""An actuator, as a SimPy process."""

from collections import deque
from typing import cast

from cosim.control.estimator import LoopEstimator
from cosim.control.inputs import CommandLog
from cosim.events.clock import ACTS, Process
from cosim.events.packet import LOST, Packet
from cosim.events.timers import Timer
from cosim.network.network import Listener, Network
from cosim.routing.flows import Flow
from cosim.scenario.loop_tables import Actuator

UNDER_WAY, DISCARDED = -1, -2


class Command(Packet):
    """Its `body` holds the inputs, and its `tick` is its number. Times are the loop's."""

    __slots__ = ("acted", "awaited", "decided", "sampled")
    decided: int
    sampled: int  # the newest sample that it used, or -1
    acted: int  # or else one of the two above
    awaited: bool  # whether the filter waits to hear that it acted

    @property
    def is_open(self) -> bool:
        """Whether it may yet act, or be answered."""
        return self.fate < LOST if self.acted == UNDER_WAY else self.awaited and self.acted != DISCARDED


class AsSample:
    """A command as a trigger knows a packet of its own."""

    def __init__(self, command: Command, step: int) -> None:
        self._command, self.tick, self.body = command, command.decided // step, bytes(24) + command.body

    def __getattr__(self, name: str) -> object:
        return getattr(self._command, name)


class ActuatorProcess:
    def __init__(
        self, place: int, actuator: Actuator, flow: Flow, network: Network, applied: CommandLog, loop: LoopEstimator
    ) -> None:
        self.place, self.actuator, self.clock, self.applied, self.loop = place, actuator, network.clock, applied, loop
        self.acknowledge: Listener | None = None
        self.inbox: deque[Command] = deque()
        self.timer = Timer(self.clock, ACTS + flow.source)
        network.listen(flow, self._receive)
        self.clock.process(self.run())

    def _receive(self, packet: Packet) -> None:
        self.inbox.append(cast(Command, packet))
        self.timer.wake()

    def run(self) -> Process:
        inbox, timer, clock, loop, setup = self.inbox, self.timer, self.clock, self.loop, self.loop.setup
        delay, grid = self.actuator.table.processing_delay, setup.step if setup.dynamics.discrete else 1
        in_use = -1
        while True:
            while not inbox:
                yield timer.sleep()
            command = inbox.popleft()
            if command.ended + delay > clock.now and timer.set(command.ended + delay):
                yield timer
            if command.tick > in_use:
                in_use, command.acted = command.tick, -(-loop.time(clock.now) // grid) * grid
                self.applied.append(self.place, command.acted, command.body)
                if self.acknowledge:
                    self.acknowledge(command)
            else:
                command.acted = DISCARDED
