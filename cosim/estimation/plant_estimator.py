"""One plant's estimator: its filter, and the packets that wait for it."""

from bisect import bisect_right
from collections.abc import Sequence
from operator import attrgetter
from typing import cast

from cosim.estimation.arrivals import Arrivals, joined
from cosim.estimation.estimator import Estimates, Site
from cosim.estimation.kalman_filter import KalmanFilter
from cosim.estimation.repeats import Repeats
from cosim.estimation.replay import BEFORE_SENSORS
from cosim.events.packet import Packet
from cosim.numerics.arrays import Floats

_ENDED = attrgetter("ended")


class PlantEstimator:
    """Sensors go by their places in that plant."""

    def __init__(self, site: Site, nothing: Arrivals) -> None:
        self.setup = setup = site.setup
        self.filter = setup.estimator.start(site)
        self.reach = setup.estimator.reach(setup)
        self._nothing, self._repeats = nothing, Repeats(setup)
        self._is_new = self._repeats.is_new
        self._received: list[Arrivals] = []  # in this block
        self._waiting: list[Arrivals] = []  # for the filter
        self._time = -1  # up to when it has estimated
        self._unsettled: int | None = None  # an instant that was read before the sensors acted
        self.packets: list[Packet] | None = None  # in step: those that wait, in place of `_waiting`
        self.places = {index: place for place, index in enumerate(site.sensors.tolist())}

    def load(self, estimates: Estimates, drive: Floats, oldest: int) -> None:
        """A block begins. `oldest` is the tick of the oldest sample still under way, and only bounds the history."""
        waiting = [int(each.tick.min()) for each in self._waiting] + [each.tick for each in self.packets or ()]
        self.filter.load(estimates, drive, oldest := min([oldest, *waiting]))
        self._repeats.forget_before(oldest)

    def receive(self, arrivals: Arrivals) -> None:
        self._received.append(arrivals)
        if self.packets is None:
            timely = arrivals.where(arrivals.arrived - arrivals.sampled(self.setup.step) <= self.reach)
            timely = self._repeats.without(timely)
            self._waiting += [timely] if len(timely.tick) else []

    def catch_up(self, until: int) -> None:
        until -= until % self.setup.grid
        if self.packets is not None:
            self.step_on(until, reads=False).require_digits()
        elif len((arrivals := self._take(until)).tick) or until > self._time or until == self._unsettled:
            self._time, self._unsettled = max(self._time, until), None
            self.filter.catch_up(arrivals, self._time)

    def step_on(self, until: int, *, reads: bool) -> KalmanFilter:
        """The built-in filter, brought up to `until` by the quick way. Its last tick can still be revised."""
        kalman, packets = cast(KalmanFilter, self.filter), self.packets
        if packets is None:
            self.catch_up(until)
        elif packets:
            self._admit(
                kalman, len(packets) if packets[-1].ended <= until else bisect_right(packets, until, key=_ENDED)
            )
        self._time = max(self._time, until)
        kalman.step_on(self._time, reads)
        return kalman

    def predict(self, now: int, tick: int) -> tuple[Floats, Floats]:
        """The mean and covariance of the state at `tick`, from all that came before the sensors act at this instant."""
        if not isinstance(self.filter, KalmanFilter):
            self.catch_up(now - 1)
            return self.filter.moments(tick)
        if self.packets is None:
            self.filter.log(self._take(now), now)
        else:
            self._admit(self.filter, len(self.packets) - self._just_sent(now))
        self._time = self._unsettled = now
        self.filter.step_on(now, BEFORE_SENSORS)
        return self.filter.moments(tick)

    def hand_in(self) -> Arrivals:
        """What it has received since it was last asked."""
        parts, self._received = self._received, []
        return joined(parts) if parts else self._nothing

    def benefits(self, samples: Sequence[tuple[int, int]], now: int) -> list[float]:
        self.catch_up(now - 1)
        if self.packets:
            self.step_on(now, reads=True)
        return self.filter.benefits(self._take(now), self._time // self.setup.step + 1, samples)

    def _just_sent(self, now: int) -> int:
        """How many of the waiting `packets` were handed over at this very instant."""
        return sum(packet.handed == now for packet in self.packets) if self.packets else 0

    def _admit(self, kalman: KalmanFilter, count: int) -> None:
        packets, step, grid = cast(list[Packet], self.packets), self.setup.step, self.setup.grid
        for packet in packets[:count]:
            place = self.places[packet.source]
            if packet.ended - packet.tick * step <= self.reach and self._is_new(place, packet.tick):
                kalman.admit(place, packet, -(-packet.ended // grid) * grid)
        del packets[:count]

    def _take(self, until: int) -> Arrivals:
        if not self._waiting:
            return self._nothing
        waiting, self._waiting = joined(self._waiting), []
        if waiting.arrived[-1] <= until:
            return waiting
        self._waiting = [waiting.where(waiting.arrived > until)]
        return waiting.where(waiting.arrived <= until)
