"""A controller, as a SimPy process."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from typing import cast

import numpy as np

from cosim.control.actuator import NOT_YET, UNDER_WAY, ActuatorProcess, AsSample, Command
from cosim.control.batched import BatchedLoop
from cosim.control.controller import Controller, loop_of
from cosim.control.decision import CompiledDecider, start_decider
from cosim.control.estimator import LoopEstimator
from cosim.control.timing import acting_delays
from cosim.control.triggering import Latest
from cosim.events.clock import COMMANDS, CONTROLS, OVERDUE, SENDS, Alarm, Clock, Process
from cosim.events.packet import IN_FLIGHT, Packet
from cosim.events.timers import Sleeper, SoleTimer
from cosim.network.acknowledgements import acknowledger, return_delay
from cosim.network.network import Network
from cosim.routing.flows import Flow
from cosim.scenario.setup import Sensor
from cosim.sensors.trigger import FeedbackRule, Post


class Rota:
    """One process for periodic controllers that run at the same instants, with nothing between one and the next."""

    def __init__(self, clock: Clock, rank: int, timing: tuple[int, float, int]) -> None:
        self.timing, self.next_rank = timing, rank
        self.controls: list[Callable[[], bool]] = []  # Each says whether its loop still runs.
        self._timer = SoleTimer(clock, rank)
        self._timer.start(self.run())

    def run(self) -> Process:
        timer, (period, excess, phase) = self._timer, self.timing
        for time in (phase + k * period + round(k * excess) for k in count()) if excess else count(phase, period):
            if timer.set(time):
                yield timer
            self.controls = [control for control in self.controls if control()]
            if not self.controls:
                return


class Outbox:
    """Holds the commands of one instant until every controller has run, so that the channels see them all."""

    def __init__(self, network: Network) -> None:
        self._network, self._clock = network, network.clock
        self.waiting: list[Command] = []
        self._nodes = [flow.node for flow in network.layout.flow_of]
        self.rota: Rota | None = None  # the newest, which the next controller may join

    def open(self) -> None:
        """Before the first command of an instant joins those `waiting`."""
        Alarm(self._clock, 0, COMMANDS).callbacks.append(self._send)

    def _send(self, _: object) -> None:
        waiting, self.waiting, send, nodes = self.waiting, [], self._network.send, self._nodes
        for command in waiting:
            send(nodes[command.source], command)


class Sender:
    """A controller's dealings with one actuator: which commands go, and what it hears of them."""

    def __init__(
        self, place: int, flow: Flow, delay: int, network: Network, loop: LoopEstimator, outbox: Outbox
    ) -> None:
        self.place, self.flow, self.delay, self.network, self.loop = place, flow, delay, network, loop
        self.clock, self.outbox, self.kind = network.clock, outbox, loop_of(loop.setup).kind
        self.commands: list[Command] = []  # that the figures have yet to count
        self._numbers, self._wait = count(), self.kind.processing_delay
        source, layout = cast(Sensor, flow.origin), network.layout
        self._awaited: deque[Command] = deque()
        self._latest: Latest | None = None
        self._listener: FeedbackRule | None = None
        if source.trigger.kind != "periodic":  # Commands keep to no ticks, so it counts in nanoseconds.
            rule = source.trigger.start(Post(source, replace(loop.setup, step=1), layout, network.streams))
            self._latest, self._listener = Latest(rule, source, 1), rule if isinstance(rule, FeedbackRule) else None
        # One with no period shows its trigger evenly spaced runs, unless that listens to the network.
        is_even = loop_of(loop.setup).period or self._listener
        self._runs = None if is_even else count(0, source.period)
        self.revises = self.kind.inputs == "acknowledged"
        # With no answer, a command is taken as lost, unless it is likelier that only the answer was.
        delivery, stated = layout.delivery(flow), layout.setup.network.acknowledgements.loss
        doubts = self.revises and delivery * (1 - delivery if stated is None else stated) <= 1 - delivery
        self._patience = return_delay(layout, flow) if doubts else None

    def send(self, time: int, acts: int, sampled: int) -> None:
        """The command that has just been worked out at the loop's `time`, if its trigger lets it go."""
        log = self.loop.log
        body = log.values(self.place)
        if self._latest and not self._is_wanted(self._latest, body):
            log.retract(self.place)
            return
        command = self.hand_over(time)
        command.body, command.sampled, command.awaited = body, sampled, self.revises
        if not command.tick & 127:
            log.reserve(256)
        if self.revises:
            log.number(self.place, command.tick)
            self._awaited.append(command)
            while time - self._awaited[0].decided > self.loop.reach:
                self._awaited.popleft().awaited = False
            if self._patience is not None:
                self.clock.call(acts - time + self._patience, OVERDUE, self._give_up, command)
        if self._listener:
            view = AsSample(command, self._wait)
            self.clock.call(self._wait, SENDS, self._listener.handed_over, view)

    def hand_over(self, time: int) -> Command:
        """An empty command of the loop's `time`. It reaches the network once the controller has done."""
        command, flow = Command(), self.flow
        command.source, command.bits, command.priority = flow.source, flow.bits, flow.priority
        command.tick, command.body, command.handed = next(self._numbers), b"", self.clock.now
        command.started, command.fate, command.ended = -1, IN_FLIGHT, -1
        command.decided, command.sampled, command.acted = time, NOT_YET, UNDER_WAY
        command.awaited = False
        self.commands.append(command)
        if self._wait:
            command.handed += self._wait
            self.clock.call(self._wait, SENDS + flow.source, partial(self.network.send, flow.node), command)
            return command
        if not (waiting := self.outbox.waiting):
            self.outbox.open()
        waiting.append(command)
        return command

    def complete(self, fresh: int) -> None:
        """Fill in the last few commands, whose runs have now been worked out, before the log forgets them."""
        log, empty = self.loop.log, self.commands[len(self.commands) - fresh :]
        count = log.commands.counts[self.place]
        for command, sampled in zip(empty, log.numbers[self.place, count - len(empty) : count].tolist(), strict=True):
            command.sampled = sampled
            if command.acted == UNDER_WAY:
                command.body = self.loop.contents(self.place, command.tick)

    def hear(self, packet: Packet) -> None:
        """An answer also tells what became of the commands before its own, which makes up for lost answers."""
        command, now, awaited = cast(Command, packet), self.clock.now, self._awaited
        while awaited and awaited[0].tick <= command.tick:
            (earlier := awaited.popleft()).awaited = False
            self._revise(earlier, earlier.acted if earlier.acted >= 0 else None)
        if self._listener:
            self._listener.acknowledged(cast(Packet, AsSample(command, self._wait)), now)

    def _give_up(self, command: Command) -> None:
        if command.awaited:
            self._revise(command, None)

    def _revise(self, command: Command, acted: int | None) -> None:
        if (time := self.loop.time(self.clock.now)) - command.decided <= self.loop.reach:
            self.loop.revise(time, self.place, command.tick, acted, command.body)

    def _is_wanted(self, latest: Latest, body: bytes) -> bool:
        latest.raw[0] = latest.values[0] = np.frombuffer(body, count=latest.raw.size)
        return latest.is_sent(time := next(self._runs) if self._runs else self.clock.now, time)


class ControllerProcess:
    def __init__(self, sensors: list[int], loop: LoopEstimator, network: Network, outbox: Outbox) -> None:
        """`sensors` are the plant's, by their places among all."""
        setup, self.loop, self.clock = loop.setup, loop, network.clock
        self.controller, layout = loop_of(setup), network.layout
        self.kind, self.decider = cast(Controller, self.controller.kind), start_decider(setup, loop)
        self.reads = self.kind.sensors_read(setup)
        self.senders, self._completed = [], 0
        flows = layout.command_flows[setup.only.name]
        for place, (flow, delay) in enumerate(zip(flows, acting_delays(layout, setup), strict=True)):
            self.senders.append(sender := Sender(place, flow, delay, network, loop, outbox))
            actuator = ActuatorProcess(place, self.controller.actuators[place], flow, network, loop)
            if flow.acknowledged:
                actuator.acknowledge = acknowledger(network, flow, sender.hear)
        # One that acts later is predicted for with the commands of those before it.
        self._turns = list(enumerate(sorted(self.senders, key=lambda sender: sender.delay)[::-1]))[::-1]
        self._step, self._grid = setup.step, setup.step if setup.dynamics.discrete else 1
        self.control, self._heard = self._control, deque[object]([None] * (not self.kind.waits_for_sample), maxlen=1)
        if isinstance(loop, BatchedLoop):
            loop.prepare(cast(CompiledDecider, self.decider), [sender.delay for sender in self.senders], self.reads)
            self.control, self._add_run = self._send_ahead, loop.batch.add
            for place in self.reads if self.kind.waits_for_sample else ():
                network.listen(layout.flows[sensors[place]], self._heard.append)
        rank = CONTROLS + flows[0].source
        if self.controller.period:
            self._join_rota(outbox, rank, self.controller.period)
        else:
            sleeper = Sleeper(self.clock, rank)
            for place in self.reads:
                network.listen(layout.flows[sensors[place]], lambda _: sleeper.wake())
            self.clock.process(self.run_on_arrival(sleeper))

    def _join_rota(self, outbox: Outbox, rank: int, period: int) -> None:
        """Only a batched run is sure to set off nothing that must happen before the next controller's."""
        rota, timing = outbox.rota, (period, self.controller.period_excess, self.controller.phase)
        if rota is None or (rota.timing, rota.next_rank) != (timing, rank):
            rota = Rota(self.clock, rank, timing)
        rota.controls.append(self.control)
        rota.next_rank += len(self.senders)
        outbox.rota = rota if isinstance(self.loop, BatchedLoop) else None

    def run_on_arrival(self, sleeper: Sleeper) -> Process:
        while True:
            yield sleeper.sleep()
            if not self.control():
                return

    def _control(self) -> bool:
        """Read the estimate, and send each actuator its command. Return whether the loop still runs."""
        loop, lead, grid = self.loop, self.kind.lead, self._grid
        time = loop.time(self.clock.now)
        if loop.stopped:
            return False
        loop.estimate(time, True)
        sampled = -1
        for place in self.reads:
            if (packet := loop.newest[place]) is not None and packet.tick * self._step > sampled:
                sampled = packet.tick * self._step
        if sampled >= 0 or not self.kind.waits_for_sample:
            for turn, sender in self._turns:
                acts = -(-(time + sender.delay) // grid) * grid
                if self.decider.decide(sender.place, time, acts if lead is None else time + lead, acts, turn):
                    sender.send(time, acts, sampled)
        return True

    def _send_ahead(self) -> bool:
        """The same, with the commands' contents left to a batch."""
        loop = self.loop
        time = self.clock.now + loop.ahead if loop.ahead else self.clock.now
        if time >= loop.end:
            loop.cross()
        if loop.stopped:
            return False
        if self._heard:
            self._add_run(time)
            for _, sender in self._turns:
                sender.hand_over(time)
        return True

    def complete(self) -> None:
        """A block has ended."""
        if isinstance(self.loop, BatchedLoop):
            fresh, self._completed = self.loop.batch.done - self._completed, self.loop.batch.done
            for sender in self.senders:
                sender.complete(fresh)
