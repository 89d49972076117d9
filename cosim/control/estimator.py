"""The estimator of a plant under control: it runs in step with the clock, on what is known of the input."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import cast

import numpy as np

from cosim.control.controller import loop_of
from cosim.control.plant.controlled import ControlledPlant, LoopBlock
from cosim.control.plant.inputs import CommandLog, Commands
from cosim.control.plant.motion import Motion, believed_motion, drive_of
from cosim.estimation.arrivals import Arrivals
from cosim.estimation.estimator import Estimates, Site
from cosim.estimation.in_step import KnownInput, set_drive
from cosim.estimation.kalman_filter import KalmanFilter
from cosim.estimation.plant_estimator import PlantEstimator
from cosim.estimation.replay import BEFORE_SENSORS
from cosim.events.packet import Packet
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.binding import Binding
from cosim.numerics.jit.compiled import kernel
from cosim.scenario.setup import Setup

_ENDED = attrgetter("ended")


def steady_lead(setup: Setup) -> int | None:
    """How long before its tick each of a plant's samples is taken, if that is always the same."""
    if not setup.continuous_time:
        return 0
    is_even = not any(each.period % setup.step or each.period_excess or each.clock for each in setup.sensors)
    leads = {-each.phase % setup.step for each in setup.sensors}
    return leads.pop() if is_even and len(leads) == 1 else None


class LoopEstimator(PlantEstimator):
    """It also keeps the loop's time.

    In continuous time a sample between two ticks is read at the next. The whole loop then runs `ahead` of the clock
    by as much, so that every delay keeps its length while the packets keep their places on the network.
    """

    packets: list[Packet]
    plant: ControlledPlant
    feed: Callable[[], None]  # passes the latest arrivals on to `packets`
    cross: Callable[[], None]  # moves the loop into its next block, if it gets there before the clock

    def __init__(self, site: Site, nothing: Arrivals) -> None:
        super().__init__(site, nothing)
        setup, loop = self.setup, loop_of(self.setup)
        self.kalman, self.packets = cast(KalmanFilter, self.filter), []
        self.log = CommandLog(loop, setup.control_period)  # of the commands that it takes to act
        self.motion = believed_motion(setup)
        self.newest: list[Packet | None] = [None] * len(setup.sensors)  # from each sensor
        self.ahead, self.end = steady_lead(setup) or 0, 0
        self.stopped = False
        self._floor = 0  # The loop's time never goes back.
        self._step, self._grid = setup.step, setup.grid if loop.period else 1
        self._driven = self._kept = 0  # the ticks up to which the filter has the input, and from which it keeps it
        self._binding = Binding(_drive, 2)
        self._drive: Callable[[int, int], None]
        self._bound: Commands | None = None

    def time(self, now: int) -> int:
        """The loop's, at this time of the clock."""
        time = now + self.ahead
        if time < self._floor:
            time = self._floor
        if time >= self.end:
            self.cross()
        return time

    def shift(self, now: int, ahead: int) -> None:
        """A sample is being taken, so far before its tick."""
        if ahead != self.ahead:
            self.step_on(now, reads=False)
            self._floor, self.ahead = self.time(now), ahead
        self.time(now)

    def enter(self, estimates: Estimates, assumed: Floats, oldest: int) -> None:
        """A block begins, whose mean inputs it writes to `assumed`."""
        self.load(estimates, np.zeros((len(assumed), len(self.motion.moved))), oldest)
        self._known, self._kept = self.kalman.known_input(), self.kalman.kept_from
        self._assumed, self._bound = (estimates.start, assumed, np.array([estimates.start])), None
        self.end = (estimates.start + len(assumed)) * self._step
        self.log.forget_before(self._kept * self._step)

    def leave(self) -> None:
        self.estimate(self.end - self.setup.grid, False)
        self._drive_to(self.end // self._step)

    def follow(self, block: LoopBlock) -> None:
        """The plant has entered it too."""

    def contents(self, actuator: int, number: int) -> bytes:
        """Those of a command that was sent without them, if they are known by now."""
        raise NotImplementedError

    def advance(self, tick: int) -> bool:
        """Bring the plant to the tick of a sample, and say whether the loop goes on."""
        if self.stopped or not self.plant.advance(tick):
            self.stop(tick)
        return not self.stopped

    def stop(self, tick: int) -> None:
        """The plant has blown up, so nothing is estimated from this tick on."""
        if not self.stopped:
            self.estimate(tick * self._step - self.setup.grid, False)
            self.kalman.require_digits()
            self.stopped = True

    def estimate(self, time: int, reads: int, unheard: int = 0) -> None:
        """Up to the loop's `time`. If someone `reads` it, the filter's belief is then that of the last tick.

        It then takes all the packets that are here, but the last few that are `unheard`.
        """
        self.feed()
        if self.packets:
            self._take_in(len(self.packets) - unheard if reads else self._count_by(time))
        if time // self._step > self._driven:
            self._drive_to(time // self._step)
        if time > self._time:
            self._time = time
        self.kalman.step_on(self._time, reads)

    def _count_by(self, time: int) -> int:
        packets, time = self.packets, time - self.ahead
        return len(packets) if packets[-1].ended <= time else bisect_right(packets, time, key=_ENDED)

    def _take_in(self, count: int) -> None:
        packets, ahead, grid, newest, repeats = self.packets, self.ahead, self._grid, self.newest, self._repeats.sensors
        for packet in packets[:count]:
            place, tick, known = self.places[packet.source], packet.tick, packet.ended + ahead
            if (last := newest[place]) is None or tick > last.tick:
                newest[place] = packet
            if known - tick * self._step <= self.reach and (place not in repeats or self._is_new(place, tick)):
                self.kalman.admit(place, packet, -(-max(known, self._floor) // grid) * grid, ahead)
        del packets[:count]

    def revise(self, time: int, actuator: int, number: int, acted: int | None, values: bytes) -> None:
        """Word has come that a command acted at a time, or it is overdue. Earlier estimates did not have that."""
        if self.stopped:
            return
        self.estimate((time - 1) // self.setup.grid * self.setup.grid, False)
        if self.kalman.revises:
            self._drive_to(time // self._step)
        if (changed := self.log.revise(actuator, number, acted, values)) is not None:
            self._driven = min(self._driven, max(changed // self._step, self._kept))
            if self.kalman.revises:
                self.estimate(time, True)

    def step_on(self, until: int, *, reads: bool) -> KalmanFilter:
        time = self.time(until)
        if self.stopped:
            self.packets.clear()
        else:
            self.estimate(time, reads)
        return self.kalman

    def predict(self, now: int, tick: int) -> tuple[Floats, Floats]:
        self.estimate(self.time(now), BEFORE_SENSORS, self._just_sent(now))
        return self.kalman.moments(tick)

    def benefits(self, samples: Sequence[tuple[int, int]], now: int) -> list[float]:
        self.step_on(now, reads=True)
        if self.stopped:
            return [0.0] * len(samples)
        self._drive_to(tick := -(-self._time // self._step))
        self._driven = self._time // self._step  # The rest of this tick may yet bring a command.
        return self.kalman.benefits(self._nothing, tick, samples)

    def _drive_to(self, tick: int) -> None:
        self._drive_kernel()(self._driven, tick)
        self._driven = tick

    def _drive_kernel(self) -> Callable[[int, int], None]:
        if self.log.commands is not self._bound:
            self._bound = self.log.commands
            self._drive = self._binding(self.motion, self._bound, self._known, self._assumed)
        return self._drive


@kernel
def _drive(
    motion: Motion, commands: Commands, known: KnownInput, assumed: tuple[int, Floats, Ints], start: int, stop: int
) -> None:
    """The block's mean inputs are kept as they were first assumed, as its estimates are."""
    first, means, unwritten = assumed
    for tick in range(start, stop):
        drive_of(motion, commands, tick)
        set_drive(known, tick, motion.z[: len(motion.moved)])
        if tick >= unwritten[0]:
            unwritten[0] = tick + 1
            for j in range(len(motion.mean)):
                means[tick - first, j] = motion.mean[j]
