"""One plant in a run: its path, its sensors, its estimator and its score, a block at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cosim.engine.scoring.distortion import Distortion
from cosim.engine.scoring.integral import start_score
from cosim.engine.scoring.score import Consistency
from cosim.estimation.plant_estimator import PlantEstimator
from cosim.network.network import Network
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.streams import Streams
from cosim.plant.base import Block
from cosim.plant.noise import Noise, ProcessNoise
from cosim.scenario.parts import parts_of
from cosim.scenario.setup import Setup
from cosim.sensors.process import Log, SensorProcess, make_sensor
from cosim.sensors.trigger import Post


class Unit(NamedTuple):
    """What one filter estimates: a plant, or an uncoupled part of one."""

    setup: Setup  # of it alone, in the run's coordinates
    sensors: Ints  # their places among all
    whole: Setup  # of its plant
    states: Ints  # their places in that
    origin: Floats  # of the run's coordinates, in the scenario's
    recentred: bool  # whether that origin follows the state
    noise: Noise | None  # its share of the plant's, if it is a part
    consistency: Consistency  # the plant's


def units_of(setup: Setup, streams: Streams) -> Iterator[Unit]:
    for whole, sensors in setup.by_plant:
        parts, consistency = parts_of(whole), Consistency(whole, streams)
        noise = ProcessNoise(whole, streams) if len(parts) > 1 else None
        for part, own, states in parts:
            framed, recentred = part.plant.framed(part)
            origin, share = part.dynamics.x0 - framed.dynamics.x0, noise.of(states) if noise else None
            yield Unit(framed, sensors[own], whole, states, origin, recentred, share, consistency)


class PlantRun:
    """Runs one `Unit`."""

    block: Block

    def __init__(self, unit: Unit, estimator: PlantEstimator, network: Network, log: Log) -> None:
        self.unit, self.setup, self.estimator, self.streams = unit, unit.setup, estimator, network.streams
        self.score = start_score(unit.setup, self.streams, estimator.filter, unit.consistency, int(unit.states[0]))
        self.distortion = Distortion(unit.setup)
        self.sensors = [self._sensor(index, place, network, log) for place, index in enumerate(unit.sensors.tolist())]
        self._drawn: list[Block] = []

    def _sensor(self, index: int, place: int, network: Network, log: Log) -> SensorProcess:
        return make_sensor(index, place, self._post(place, index, network), network, log)

    def _post(self, place: int, index: int, network: Network) -> Post:
        """A user's trigger sees the whole plant."""
        sensor, layout = self.setup.sensors[place], network.layout
        if self.unit.noise and not sensor.trigger.works_on_parts:
            return Post(layout.setup.sensors[index], self.unit.whole, layout, self.streams)
        return Post(sensor, self.setup, layout, self.streams)

    def start(self, size: int) -> None:
        unit = self.unit
        self._blocks = unit.setup.plant.blocks(unit.setup, self.streams, size, unit.noise, recentre=unit.recentred)

    def draw(self) -> None:
        """Draw the next block, and let the sensors choose their packets."""
        self._drawn.append(block := next(self._blocks))
        for sensor in self.sensors:
            sensor.load(block)

    def begin(self, oldest: int) -> None:
        """The first block that was drawn begins. No sample from before the tick `oldest` is under way."""
        self.block = self._drawn.pop(0)
        self.estimates = self.score.blank(self.block)
        self.estimator.load(self.estimates, self.block.drive, oldest)

    def skip(self) -> None:
        """Let go of the first block that was drawn, unestimated."""
        self._drawn.pop(0)

    def settle(self) -> None:
        """The block has ended, and all its arrivals have been read."""
        self.estimator.catch_up(self.block.stop * self.setup.step - 1)
        delivered = self.estimator.hand_in()
        self.score.add(self.block, self.estimates, delivered)
        if not self.unit.recentred:
            self.distortion.add(self.block, delivered)

    def means(self) -> tuple[Floats, Floats]:
        """Of each scored quantity's squared error, and of the variance claimed for it."""
        return self.score.means()

    def sensor_columns(self) -> dict[str, Floats | Ints]:
        clipped = np.array([sensor.clipped for sensor in self.sensors], dtype=np.int64)
        return {"packets_clipped": clipped, "distortion": self.distortion.distortions()}
