"""The estimator, as a SimPy process."""

from bisect import bisect_right
from collections.abc import Sequence
from operator import attrgetter
from typing import cast

import numpy as np

from cosim.estimation.arrivals import Arrivals, joined
from cosim.estimation.estimator import Estimates
from cosim.estimation.kalman_filter import KalmanFilter
from cosim.events.clock import READS, Alarm, Clock, Process
from cosim.events.packet import Codec, Packet, column
from cosim.events.timers import Sleeper
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.sampling import last_sample, sample_time
from cosim.routing.layout import Layout
from cosim.sensors.trigger import Statement


class EstimatorProcess:
    """Logs what arrives, and has its filter catch up when a block ends or a channel asks for advice."""

    def __init__(self, layout: Layout, clock: Clock, *, stamps: bool = False) -> None:
        """With `stamps`, arrivals say when they were handed over, whether or not the filter wants to know."""
        self.setup = setup = layout.setup
        self.clock = clock
        self.filter = setup.estimator.start(layout)
        self.inbox: list[Packet] = []
        self.bands: list[Statement] = []  # in the order in which they become known
        self._taken: list[Arrivals] = []
        self._stamps = stamps or self.filter.reads_stamps
        self._reach = setup.estimator.reach(setup)
        self._newest = np.full(len(setup.sensors), -1)
        self._noted = 0  # how much of the inbox `_newest` covers
        self._fed = 0  # and how much the filter has been given in step
        self._time, self._stop = -1, 0  # up to when it has estimated, and the tick at which the block ends
        self._codec = Codec(setup)
        self._sleeper = Sleeper(clock, READS)
        clock.process(self.run())

    def run(self) -> Process:
        while True:
            yield self._sleeper.sleep()
            yield Alarm(self.clock, (self._stop - 1) * self.setup.step - self.clock.now, READS)
            self._catch_up(self.clock.now)

    def load(self, estimates: Estimates, drive: Floats, oldest: int) -> None:
        """A block begins. `oldest` is the tick of the oldest sample still under way, and only bounds the history."""
        arrived = (packet.tick for packet in self.inbox if packet.source >= 0)
        self.filter.load(estimates, drive, min(oldest, min(arrived, default=oldest)))
        self._stop = estimates.start + len(drive)
        self._sleeper.wake_at_once()

    def hand_in(self, *, final: bool) -> Arrivals:
        """The sensors' packets that it has read since it was last asked, and at the end those too that it has not."""
        self._catch_up(self._stop * self.setup.step - 1)
        if final or not self._taken:
            self._take(len(self.inbox) if final else 0)
        parts, self._taken = self._taken, []
        arrivals = joined(parts)
        return arrivals.where(arrivals.source >= 0)

    def newest_ticks(self) -> Ints:
        for packet in self.inbox[self._noted :]:
            if packet.source >= 0 and packet.tick > self._newest[packet.source]:
                self._newest[packet.source] = packet.tick
        self._noted = len(self.inbox)
        return self._newest

    def benefits(self, sensors: Sequence[int]) -> Sequence[float]:
        step, now = self.setup.step, self.clock.now
        self._catch_up(now - 1)
        arrivals = self._take(len(self.inbox))
        fresh = {}
        for index in sensors:
            sensor = self.setup.sensors[index]
            number = last_sample(*sensor.timing, now - sensor.processing_delay)
            tick = -(-(time := int(sample_time(*sensor.timing, number))) // step)
            if number >= 0 and tick > self._newest[index] and now - time <= self._reach:
                fresh[index] = tick
        cuts = dict(
            zip(fresh, self.filter.benefits(arrivals, self._time // step + 1, list(fresh.items())), strict=True)
        )
        return [cuts.get(index, 0.0) for index in sensors]

    def read(self) -> tuple[Floats, Floats]:
        """The built-in filter's mean and covariance of the state at the first tick from now, given all that is here."""
        kalman, now, grid = cast(KalmanFilter, self.filter), self.clock.now, self.setup.grid
        self._pass_on_bands()
        if self.setup.off_ticks:
            kalman.catch_up(self._take(len(self.inbox)), now)
        for packet in self.inbox[self._fed :]:
            if packet.source >= 0 and packet.ended - packet.tick * self.setup.step <= self._reach:
                kalman.admit(packet.source, packet, -(-packet.ended // grid) * grid)
        self._fed, self._time = len(self.inbox), now
        kalman.step_on(now, reads=True)
        return kalman.moments(-(-now // self.setup.step))

    def _catch_up(self, until: int) -> None:
        until -= until % self.setup.grid
        count = bisect_right(self.inbox, until, key=attrgetter("ended"))
        if count or until > self._time:
            self._time = max(self._time, until)
            self.filter.catch_up(self._take(count), self._time)

    def _pass_on_bands(self) -> None:
        if self.bands:
            self.filter.bound(self.bands)
            self.bands.clear()

    def _take(self, count: int) -> Arrivals:
        """Remove the first packets from the inbox, and return those within the horizon."""
        self._pass_on_bands()
        packets, self.inbox[:count] = self.inbox[:count], []
        arrived = column([packet.ended for packet in packets])
        handed = column([packet.handed for packet in packets]) if self._stamps else arrived
        contents = self._codec.unpack_all(packets)
        arrivals = Arrivals(*contents, arrived, handed, self.setup.leads(contents.source, contents.tick))
        if count or not self._taken:
            self._taken.append(arrivals)
        sampled = arrivals.source >= 0
        if self._noted < count:
            np.maximum.at(self._newest, arrivals.source[sampled], arrivals.tick[sampled])
        self._noted = max(self._noted - count, 0)
        usable = ~sampled | (arrived - arrivals.sampled(self.setup.step) <= self._reach)
        usable[: self._fed], self._fed = False, max(self._fed - count, 0)
        return arrivals.where(usable)
