"""A run that stops whenever its polling channel has to choose, and goes on when it is told whom to poll."""

import math
from dataclasses import replace
from typing import Any, Literal, cast

import numpy as np
from simpy.core import StopSimulation

from cosim.channels.polling.medium import PollingMedium
from cosim.channels.polling.scheduler import Remote, RemoteChooser
from cosim.engine.loop_run import LoopRun
from cosim.engine.run import Replication
from cosim.estimation.kalman import Kalman
from cosim.events.clock import Process
from cosim.numerics.arrays import Floats
from cosim.plant.simulated import SimulatedPlant
from cosim.routing.layout import Layout
from cosim.scenario.setup import Setup
from cosim.scheduling.appraiser import Appraiser
from cosim.scheduling.tracker import LARGEST, Singles, Tracker

Measure = Literal["covariance", "error", "cost"]


def observation(ages: Floats, variances: Floats) -> Singles:
    return np.concatenate((ages, np.fmin(np.abs(variances), LARGEST)), dtype=np.float32)


def start_episode(setup: Setup, replication: int, channel: str, measure: Measure) -> "Episode":
    kind = TrackedEpisode if measure == "covariance" and _can_track(setup, channel) else Episode
    return kind(setup, replication, channel, measure)


def _can_track(setup: Setup, channel: str) -> bool:
    """Whether the covariances are those of plain Kalman filters, on periodic samples that are polled directly."""
    routes = map(Layout(setup).route, setup.sensors)
    return (
        not (setup.off_ticks or setup.has_clocks or setup.factored or setup.outages or setup.energy)
        and all(len(route) == 1 and route[0].channel == channel for route in routes)
        and all(each.trigger.sends_by_clock and each.trigger.share_sent(each) == 1 for each in setup.sensors)
        and all(isinstance(each.kind, SimulatedPlant) and not each.controller for each in setup.plants)
        and all(_is_plain(each.estimator) for each in setup.plants)
    )


def _is_plain(estimator: object) -> bool:
    return type(estimator) is Kalman and estimator.late == "replay" and estimator.horizon is None


class Episode(Replication):
    """It has no warm-up. `measure` is what `collect` sums."""

    def __init__(self, setup: Setup, replication: int, channel: str, measure: Measure) -> None:
        remote = setup.channels[channel].model_copy(update={"order": Remote()})
        super().__init__(replace(setup, warmup=0, channels={**setup.channels, channel: remote}), replication, None)
        (medium,) = (each for each in self.network.media.values() if getattr(each, "settings", None) is remote)
        self.chooser = cast(RemoteChooser, cast(PollingMedium, medium).chooser)
        self.view, self.is_over, self.has_diverged = self.chooser.view, False, False
        self._measure, self._loops = measure, [each for each in self.plants if isinstance(each, LoopRun)]
        self._weights = np.concatenate([plant.score.scored.weights for plant in self.plants])
        self._sum = self._cost = 0.0
        self._summed = 0  # ticks
        self._watch()
        cast(list[Any], self.start().callbacks).append(StopSimulation.callback)

    def advance(self) -> None:
        """Until the next choice, or the end."""
        try:
            while not self.chooser.is_waiting:
                self.clock.step()
        except StopSimulation:
            self.is_over = True

    def collect(self) -> float:
        """The measure, over the ticks since the last call and up to now. It brings every filter up to now."""
        if not self.is_over:
            self._add(self.view._reader.catch_up() // self.setup.step + 1)
        total, self._sum = self._sum, 0.0
        return total

    def observe(self) -> Singles:
        """After `collect`."""
        return observation(self.view.ages, self.view._reader.weighted_variances())

    def _watch(self) -> None:
        self.view._reader = self.estimator.reader()

    def _settle(self, *, final: bool) -> None:
        super()._settle(final=final)
        self._add(self.plants[0].block.stop - (final and self.setup.continuous_time))

    def _add(self, stop: int) -> None:
        if stop <= self._summed and self._measure != "cost":  # That goes on after the last tick.
            return
        start = self.plants[0].block.start
        rows, self._summed = slice(self._summed - start, stop - start), stop
        if self._measure != "covariance":
            for loop in self._loops:
                loop.plant.advance(stop - 1, math.inf)
        self.has_diverged = any(loop.plant.diverged is not None for loop in self._loops)
        if self.has_diverged and self._measure != "cost":
            return  # A loop that has stopped has no estimates.
        if self._measure == "covariance":
            self._sum += self._weighed([plant.estimates.variances[rows] for plant in self.plants])
        elif self._measure == "error":
            errors = [plant.estimates.means[rows] - plant.block.truth[rows] for plant in self.plants]
            self._sum += self._weighed([np.where(each == each, each * each, 0) for each in errors])
        else:
            before, self._cost = self._cost, sum(loop.plant.cost_so_far for loop in self._loops)
            self._sum += self._cost - before

    def _weighed(self, parts: list[Floats]) -> float:
        return sum((parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)).dot(self._weights).tolist())


class TrackedEpisode(Episode):
    """The same figures of the covariance, several times as fast, since it need make no estimates."""

    def collect(self) -> float:
        total = self._tracker.collect(self.clock.now - self.is_over)
        if self.is_over and self.setup.continuous_time:  # The tick that closes the run is shown, and not summed.
            self._tracker.collect(self.clock.now)
        return total

    def observe(self) -> Singles:
        return self._shown.copy()

    def _watch(self) -> None:
        sensors, sizes = len(self.setup.sensors), {plant.name: len(plant.model.A) for plant in self.setup.plants}
        firsts = dict(zip(sizes, np.cumsum([sensors, *sizes.values()]).tolist(), strict=False))
        entries = [firsts[plant.setup.only.name] + plant.unit.states for plant in self.plants]
        self._shown = np.zeros(sensors + sum(sizes.values()), np.float32)
        size = len(self.network.codec.pack(0, 0, 0, ()))
        appraiser = Appraiser(self.layout, self.estimator.shares)
        self._tracker = Tracker(appraiser, self.view._medium, entries, self._shown, size)
        for flow in self.layout.flows[:sensors]:
            self.network.listen(flow, self._tracker.arrive)

    def _blocks(self, size: int) -> Process:
        for plant in self.plants:
            plant.start(size)
        for start in range(0, self.setup.ticks, size):
            for plant in self.plants:
                plant.draw()
                plant.skip()
            yield self._until((start + size) * self.setup.step)
            self.estimator.inbox.clear()
            self.packets.settle(final=False)
