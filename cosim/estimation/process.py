"""The estimators: a SimPy process that reads what has arrived, and a filter for each plant."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from operator import attrgetter

import numpy as np

from cosim.estimation.arrivals import Arrivals, joined
from cosim.estimation.estimator import Site
from cosim.estimation.kalman_filter import KalmanFilter
from cosim.estimation.lanes import LaneLog
from cosim.estimation.plant_estimator import PlantEstimator
from cosim.estimation.reader import Reader
from cosim.events.clock import READS, Alarm, Clock, Process
from cosim.events.packet import Codec, Packet, column, leads_of
from cosim.events.timers import Sleeper
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.sampling import last_sample, sample_time
from cosim.routing.layout import Layout
from cosim.scenario.setup import Share
from cosim.sensors.trigger import Statement

Make = Callable[[Site, Arrivals], PlantEstimator]
_ENDED = attrgetter("ended")


class EstimatorProcess:
    """Logs what arrives at any estimator, and deals it out when a block ends or a channel asks for advice."""

    def __init__(
        self,
        layout: Layout,
        clock: Clock,
        plants: Sequence[Share],
        states: Sequence[Ints],  # where each of those lies in its whole plant
        make: Make = PlantEstimator,
        *,
        stamps: bool = False,
    ) -> None:
        """With `stamps`, arrivals say when they were handed over, whether or not a filter wants to know."""
        self.shares, self._states = plants, states
        self.setup = setup = layout.setup
        self.clock = clock
        self.inbox: list[Packet] = []
        self._codec, self._lanes, self._stamps = Codec(setup), LaneLog(layout), stamps
        self._nothing = self._unpack([])
        self.plants = [make(Site(*each, layout, self._lanes), self._nothing) for each in plants]
        self._logs_lanes = any(each.filter.reads_lanes for each in self.plants)
        self._stamps |= self._logs_lanes
        # For each sensor: its plant, and its place there.
        self.owners, self._places = np.zeros((2, len(setup.sensors)), dtype=np.int64)
        for owner, (_, sensors) in enumerate(plants):
            self.owners[sensors], self._places[sensors] = owner, np.arange(len(sensors))
        self._where = list(zip(self.owners.tolist(), self._places.tolist(), strict=True))
        self.bands: list[Statement] = []  # in the order in which they become known
        self._in_step: dict[int, list[Packet]] = {}  # where each sensor's packets go, if its plant is followed
        self._fed = 0  # how much of the inbox has gone there
        self._read: list[Arrivals] = []  # in this block
        self._newest = np.full(len(setup.sensors), -1)
        self._noted = 0  # how much of the inbox `_newest` covers
        self._end = 0  # the block's last instant at which an estimate is made
        self._sleeper = Sleeper(clock, READS)
        clock.process(self.run())

    def run(self) -> Process:
        while True:
            yield self._sleeper.sleep()
            yield Alarm(self.clock, min(self._end, self.setup.duration) - self.clock.now, READS)
            self.deal(self._end)

    def begin(self, start: int, stop: int) -> None:
        """The block of these ticks begins."""
        self._lanes.oldest, self._end = (start - 1) * self.setup.step, stop * self.setup.step - self.setup.grid
        self._sleeper.wake_at_once()

    def hand_in(self, *, final: bool) -> Arrivals:
        """The sensors' packets that it has read since it was last asked, and at the end those too that it has not."""
        self.deal(self.clock.now if final else self._end)
        parts, self._read = self._read, []
        return joined(parts) if parts else self._nothing

    def newest_ticks(self) -> Ints:
        for packet in self.inbox[self._noted :]:
            if packet.source >= 0 and packet.tick > self._newest[packet.source]:
                self._newest[packet.source] = packet.tick
        self._noted = len(self.inbox)
        return self._newest

    def benefits(self, sensors: Sequence[int]) -> Sequence[float]:
        step, now = self.setup.step, self.clock.now
        self.deal(now)
        fresh: dict[PlantEstimator, dict[int, tuple[int, int]]] = {}
        for index in sensors:
            sensor, plant = self.setup.sensors[index], self.plants[self._where[index][0]]
            number = last_sample(*sensor.timing, now - sensor.processing_delay)
            tick = sensor.tick_of(time := int(sample_time(*sensor.timing, number)), step)
            if number >= 0 and tick > self._newest[index] and now - time <= plant.reach:
                fresh.setdefault(plant, {})[index] = self._where[index][1], tick
        cuts: dict[int, float] = {}
        for plant, samples in fresh.items():
            cuts.update(zip(samples, plant.benefits(list(samples.values()), now), strict=True))
        return [cuts.get(index, 0.0) for index in sensors]

    def follow(self, sensor: int) -> PlantEstimator:
        """Before the run: the estimator of a sensor's plant, made ready to be `read` in step with the clock."""
        plant = self.plants[self.owners[sensor]]
        if plant.packets is None and not self.setup.off_ticks:
            plant.packets = []
        if plant.packets is not None:
            self._in_step |= dict.fromkeys(plant.places, plant.packets)
        return plant

    def reader(self) -> Reader:
        """Before the run: the means to read every covariance in step with the clock."""
        for plant, (_, sensors) in zip(self.plants, self.shares, strict=True):
            if isinstance(plant.filter, KalmanFilter) and len(sensors):
                self.follow(sensors[0])
        all_follow = all(plant.packets is not None or not plant.places for plant in self.plants)
        return Reader(
            self.plants, self._states, self.clock, self.feed if all_follow else lambda: self.deal(self.clock.now)
        )

    def read(self, plant: PlantEstimator) -> tuple[Floats, Floats]:
        """The built-in filter's mean and covariance of the state at the first tick from now, given all that is here."""
        now = self.clock.now
        if plant.packets is None:
            self.deal(now)
        else:
            self.feed()
        return plant.step_on(now, reads=True).moments(-(-now // self.setup.step))

    def broadcast(self, sensor: int) -> Callable[[int], tuple[Floats, Floats]]:
        """Before the run: what gives the mean and covariance of the state at the tick of a sample that is taken now."""
        plant = self.plants[self.owners[sensor]]
        if plant.setup.estimator.runs_in_step:
            self.follow(sensor)

        def predict(tick: int) -> tuple[Floats, Floats]:
            now = self.clock.now
            if plant.packets is None:  # What another sensor has just sent is not yet in a broadcast.
                self.deal(now - bool(self.inbox and self.inbox[-1].handed == now))
            else:
                self.feed()
            return plant.predict(now, tick)

        return predict

    def feed(self) -> None:
        """Pass the newest arrivals on one by one: to the lanes, and to the plants that are followed."""
        if self.bands:
            self._pass_on_bands()
        if self._fed == len(self.inbox):
            return
        for packet in self.inbox[self._fed :]:
            if self._logs_lanes:
                self._lanes.append(packet)
            if packet.source in self._in_step:
                self._in_step[packet.source].append(packet)
        self._fed = len(self.inbox)

    def _pass_on_bands(self) -> None:
        own: dict[int, list[Statement]] = {0: self.bands}
        if len(self.plants) > 1:
            own = {}
            for known, sensor, tick, output, low, high, basis in self.bands:
                owner, place = self._where[sensor]
                own.setdefault(owner, []).append((known, place, tick, output, low, high, basis))
        for owner, statements in own.items():
            self.plants[owner].filter.bound(statements)
        self.bands.clear()

    def deal(self, until: int) -> None:
        """Move the packets that arrived up to a time from the inbox to their plants."""
        if self._in_step:
            self.feed()
        elif self.bands:
            self._pass_on_bands()
        if not (count := bisect_right(self.inbox, until, key=_ENDED)):
            return
        arrivals, self.inbox[:count] = self._unpack(self.inbox[:count]), []
        self._fed = max(self._fed - count, 0)
        if self._logs_lanes and not self._in_step:
            self._lanes.add(arrivals)
        arrivals = arrivals.where(arrivals.source >= 0)
        if self._noted < count:
            np.maximum.at(self._newest, arrivals.source, arrivals.tick)
        self._noted = max(self._noted - count, 0)
        self._read.append(arrivals)
        if len(self.plants) == 1:
            self.plants[0].receive(arrivals)
            return
        owners = self.owners[arrivals.source]
        dealt = arrivals._replace(source=self._places[arrivals.source]).take(np.argsort(owners, kind="stable"))
        counts = np.bincount(owners)
        stops = np.cumsum(counts).tolist()
        for owner in np.flatnonzero(counts).tolist():
            self.plants[owner].receive(dealt.take(slice(stops[owner - 1] if owner else 0, stops[owner])))

    def _unpack(self, packets: list[Packet]) -> Arrivals:
        arrived = column([packet.ended for packet in packets])
        handed = column([packet.handed for packet in packets]) if self._stamps else arrived
        contents = self._codec.unpack_all(packets)
        return Arrivals(*contents, arrived, handed, leads_of(packets, contents.source, contents.tick, self.setup))
