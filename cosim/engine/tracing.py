"""The time series of a run, kept only when asked for."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from cosim.engine.plant_run import PlantRun
from cosim.engine.record import Columns, Trace
from cosim.estimation.arrivals import Arrivals, joined
from cosim.events.clock import READS, Alarm, Process
from cosim.events.packet import DELIVERED, FATES, IN_FLIGHT, Packet, column, leads_of
from cosim.network.network import Network
from cosim.network.usage import queue_lengths
from cosim.numerics.arrays import Floats, Ints
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND

_QUEUE_SAMPLES = 1000


def _choose(plants: Sequence[PlantRun], most: int | None) -> list[tuple[PlantRun, int]]:
    """The quantities of most weight, in the scenario's order: each one's run, and its place there."""
    every: list[tuple[PlantRun, int]] = []
    for _, parts in groupby(plants, lambda run: run.setup.only.name):
        own = [(run, i) for run in parts for i in range(len(run.score.scored.names))]
        every += sorted(own, key=lambda each: each[0].unit.states[each[1]]) if own[0][0].unit.noise else own
    weights = np.array([run.score.scored.weights[i] for run, i in every])
    return [every[place] for place in np.sort(np.argsort(-weights, kind="stable")[:most])]


class Tracer:
    def __init__(self, trace: Trace, setup: Setup, plants: Sequence[PlantRun], network: Network) -> None:
        self.given = 0  # the ticks that `trace.write` already has
        self._trace, self._setup, self._plants = trace, setup, plants
        self._first_values = np.zeros(len(setup.sensors))  # what the run's coordinates take off each packet's
        for unit in (plant.unit for plant in plants):
            origin, sensors = unit.origin, unit.setup.sensors
            self._first_values[unit.sensors] = [
                origin[0] if s.trigger.sends_estimates else s.C[0] @ origin for s in sensors
            ]
        self._series = _choose(plants, trace.states)
        self._state_names = np.array([run.score.scored.names[i] for run, i in self._series], dtype=object)
        self._plant_names = np.array([run.setup.only.name for run, _ in self._series], dtype=object)
        self._origin = np.array([run.unit.origin[i % len(run.unit.origin)] for run, i in self._series])
        self._sensor_names = np.array([sensor.name for sensor in setup.sensors], dtype=object)
        traced = set(self._plant_names)
        self._is_kept = np.array([trace.states is None or sensor.plant in traced for sensor in setup.sensors])
        self._bits = np.array([sensor.payload_bits for sensor in setup.sensors], dtype=np.int64)
        self._codec = network.codec
        self._inputs = [
            (run, actuator.name, column)
            for run in dict.fromkeys(run for run, _ in self._series)
            if (loop := run.setup.only.controller)
            for actuator in loop.actuators
            for column in actuator.inputs
        ]
        self._parts: dict[str, list[Columns]] = {"estimates": [], "packets": [], "queues": [], "inputs": []}
        self._queues: list[tuple[float, str, int]] = []
        network.clock.process(self._watch_queues(network))

    def _watch_queues(self, network: Network) -> Process:
        """One look at a random instant of each stretch, since regular looks would alias with periodic senders."""
        clock, duration = network.clock, self._setup.duration
        for stretch, share in zip(range(_QUEUE_SAMPLES), network.streams.uniforms("queue trace"), strict=False):
            yield Alarm(clock, max(0, int((stretch + share) * duration / _QUEUE_SAMPLES) - clock.now), READS + 1)
            self._queues += [(clock.now / SECOND, name, length) for name, length in queue_lengths(network).items()]

    def add(self, delivered: Arrivals, others: list[Packet]) -> None:
        """The plants have settled a block."""
        trace, step, block = self._trace, self._setup.step, self._plants[0].block
        if block.stop <= self.given:
            return
        self.given = block.stop if trace.write else 0
        ticks = np.arange(block.start, min(block.stop, -(-self._setup.duration // step)))
        rows = np.flatnonzero((ticks % trace.every == 0) & (ticks * step / SECOND <= trace.until))
        cells = np.empty((3, len(rows), len(self._series)))
        for place, (run, i) in enumerate(self._series):
            cells[:, :, place] = (
                run.block.truth[rows, i],
                run.estimates.means[rows, i],
                run.estimates.variances[rows, i],
            )
        series = {
            "time": np.repeat(ticks[rows] * step / SECOND, len(self._series)),
            "state": np.tile(self._state_names, len(rows)),
            "truth": (cells[0] + self._origin).ravel(),
            "estimate": (cells[1] + self._origin).ravel(),
            "std": np.sqrt(cells[2].clip(min=0)).ravel(),
            "plant": np.tile(self._plant_names, len(rows)),
        }
        if self._inputs:
            series["setpoint"] = self._setpoints(ticks[rows] * step).ravel()
            self._emit("inputs", self._applied(rows, ticks[rows] * step / SECOND))
        self._emit("estimates", series)
        self._emit("packets", self._packets(delivered, others))

    def _setpoints(self, times: Ints) -> Floats:
        """Times by traced quantities. A plant with no controller has none."""
        setpoints = np.full((len(times), len(self._series)), np.nan)
        for place, (run, i) in enumerate(self._series):
            if run.setup.only.controller:
                setpoints[:, place] = steps.at(times)[:, i] if (steps := run.setup.dynamics.setpoint) else 0
        return setpoints

    def _applied(self, rows: Ints, times: Floats) -> Columns:
        runs, actuators, columns = zip(*self._inputs, strict=True)
        values = [run.block.applied[rows, column] for run, column in zip(runs, columns, strict=True)]
        return {
            "time": np.repeat(times, len(runs)),
            "plant": np.tile(np.array([run.setup.only.name for run in runs], dtype=object), len(rows)),
            "actuator": np.tile(np.array(actuators, dtype=object), len(rows)),
            "input": np.tile(columns, len(rows)),
            "value": np.column_stack(values).ravel(),
        }

    def _packets(self, delivered: Arrivals, others: list[Packet]) -> Columns:
        """Their rows, in the order in which they were handed over."""
        times = column([packet.ended for packet in others]), column([packet.handed for packet in others])
        contents = self._codec.unpack_all(others)
        failed = Arrivals(*contents, *times, leads_of(others, contents.source, contents.tick, self._setup))
        source, sequence, tick, values, ended, handed, lead = joined([delivered, failed])
        fate = np.concatenate([np.full(len(delivered.source), DELIVERED), column([packet.fate for packet in others])])
        sampled = tick * self._setup.step - lead
        kept = np.flatnonzero((sampled / SECOND <= self._trace.until) & (sequence % self._trace.packets_every == 0))
        kept = kept[self._is_kept[source[kept]]]
        kept = kept[np.lexsort((source[kept], handed[kept]))]
        log = {
            "sensor": self._sensor_names[source],
            "sequence": sequence,
            "sampled_at": sampled / SECOND,
            "sent_at": handed / SECOND,
            "ended_at": np.where(fate == IN_FLIGHT, np.nan, ended / SECOND),
            "fate": np.array(FATES, dtype=object)[fate],
            "delay": np.where(fate == DELIVERED, (ended - sampled) / SECOND, np.nan),
            "bits": self._bits[source],
            "value": values[:, 0] + self._first_values[source],
        }
        return {name: each[kept] for name, each in log.items()}

    def close(self) -> dict[str, Columns]:
        times, channels, lengths = zip(*self._queues, strict=True)
        self._emit(
            "queues",
            {"time": np.array(times), "channel": np.array(channels, dtype=object), "waiting": np.array(lengths)},
        )
        traces = {
            name: {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            for name, parts in self._parts.items()
            if parts
        }
        if packets := traces.get("packets"):  # Blocks give them up as they meet their fates.
            order = np.argsort(packets["sent_at"], kind="stable")
            traces["packets"] = {key: values[order] for key, values in packets.items()}
        return traces

    def _emit(self, name: str, columns: Columns) -> None:
        if self._trace.write is None:
            self._parts[name].append(columns)
        else:
            self._trace.write(name, columns)
