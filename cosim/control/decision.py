"""Working out a command: predict the state, apply the law, and round and limit what it asks for."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosim.control import design
from cosim.control.controller import ControlLaw, Controller, Knowledge, LinearController, LinearLaw, loop_of
from cosim.control.estimator import LoopEstimator
from cosim.control.plant.inputs import Commands
from cosim.control.plant.motion import Motion, roll
from cosim.errors import SimulationError
from cosim.events.packet import Packet, values_of
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.binding import Binding
from cosim.numerics.jit.compiled import inner, kernel
from cosim.numerics.kalman import product
from cosim.numerics.sampling import last_within
from cosim.scenario.setup import Sensor, Setup
from cosim.scenario.values.fields import SECOND
from cosim.scenario.values.settings import shown


class _Actuation(NamedTuple):
    """What the actuators do to each input, and what a period of it then does to the model."""

    level: Floats
    reach: Floats
    low: Floats
    high: Floats
    F: Floats
    G: Floats


def _actuation(setup: Setup) -> _Actuation:
    level, reach, low, high = np.zeros((4, setup.model.B.shape[1]))
    for actuator in loop_of(setup).actuators:
        own = list(actuator.inputs)
        level[own], low[own], high[own] = actuator.level, actuator.low, actuator.high
        reach[own] = np.inf if actuator.range is None else actuator.range
    F, G, _ = design.sampled(setup.model, setup.control_period, setup.step)
    return _Actuation(level, reach, low, high, F.copy(), G.copy())


def _law(setup: Setup) -> ControlLaw:
    kind = loop_of(setup).kind
    assert isinstance(kind, Controller)
    return kind.start(setup)


def start_decider(setup: Setup, estimator: LoopEstimator) -> "Decider":
    law = setup.derived(_law) if isinstance(loop_of(setup).kind, LinearController) else _law(setup)
    return CompiledDecider(law, estimator) if isinstance(law, LinearLaw) else _Plain(law, estimator)


class Decider:
    """A law in one run. Each run of the controller asks it about each actuator in turn."""

    def decide(self, actuator: int, time: int, target: int, acts: int, turn: int) -> bool:
        """Add a command, which `acts` at that time, to those that the estimator assumes, and say whether there is one.

        The estimate has just been read at `time`, and is predicted to `target`. `turn` counts down to 0 in a run.
        """
        raise NotImplementedError


def sample_in(packet: Packet, sensor: Sensor) -> Floats:
    values = values_of(packet)
    return sensor.C @ values[: sensor.C.shape[1]] if sensor.trigger.sends_estimates else values[: sensor.outputs]


class _Matrices(NamedTuple):
    law: Floats  # from [z; v] to [u; z]
    start: Floats
    outputs: Floats
    sampled: bool  # whether the first input of a command comes from `samples`, and not from the estimate
    integrates: bool
    samples: Floats
    state: Floats  # z, and last whether it has started
    given: Floats  # room for [z; v]
    found: Floats  # and for [u; z]


class CompiledDecider(Decider):
    def __init__(self, law: LinearLaw, estimator: LoopEstimator) -> None:
        setup, self._estimator = estimator.setup, estimator
        whole, outputs = np.block([[law.C, law.D], [law.A, law.B]]), np.array(law.outputs(setup), order="C")
        sampled = law.sensors is not None and loop_of(setup).kind.lead == 0
        sizes = len(outputs), len(law.A) + 1, *whole.shape[::-1]
        arrays = np.array(whole, order="C"), np.array(law.start, order="C"), outputs
        self.matrices = _Matrices(*arrays, sampled, law.integrates, *map(np.zeros, sizes))
        places = (law.sensors or ()) if sampled else ()
        parts = np.split(self.matrices.samples, np.cumsum([setup.sensors[place].outputs for place in places]))
        self._samples = list(zip(places, parts, strict=False))
        self._fixed = self.matrices, setup.derived(_actuation), estimator.motion, estimator.kalman.belief.x
        self._binding = Binding(_decide, 5)
        self._decide: Callable[..., bool]
        self._bound: Commands | None = None

    def decide(self, actuator: int, time: int, target: int, acts: int, turn: int) -> bool:
        estimator = self._estimator
        for place, part in self._samples:
            if (packet := estimator.newest[place]) is not None:
                part[:] = sample_in(packet, estimator.setup.sensors[place])
        return self.kernel()(actuator, time, target, acts, turn)

    def kernel(self) -> Callable[..., bool]:
        if self._estimator.log.commands is not self._bound:
            self._bound = self._estimator.log.commands
            self._decide = self._binding(*self._fixed, self._bound)
        return self._decide

    def places(self, read: list[int]) -> Ints:
        """Where each sensor's outputs go among the samples: -1 if they do not, and -2 if it is not even `read`."""
        places, start = np.full(len(self._estimator.newest), -2), 0
        places[read] = -1
        for place, part in self._samples:
            places[place], start = start, start + len(part)
        return places


@kernel
def _decide(
    law: _Matrices,
    actuation: _Actuation,
    motion: Motion,
    estimate: Floats,
    commands: Commands,
    actuator: int,
    time: int,
    target: int,
    acts: int,
    turn: int,
) -> bool:
    x, given, found = motion.z[: len(motion.moved)], law.given, law.found
    row = _predict(motion, estimate, commands, time, target)
    own, reads, n, m = len(law.start), len(law.outputs), len(x), len(motion.u)
    known, slot, width = motion.signals.inputs[row], commands.counts[actuator], commands.widths[actuator]
    for i in range(n):
        given[own + reads + i] = motion.signals.setpoints[row, i]
    for j in range(m):
        given[own + reads + n + j] = known[j]
    for period in range(commands.sequence):
        for i in range(reads):
            given[own + i] = law.samples[i] if law.sampled and not period else product(x, law.outputs[i])
        for i in range(0 if period else own):
            given[i] = law.state[i] if law.state[own] else product(law.start[i], given[own:])
        for i in range(len(found)):
            found[i] = product(given, law.law[i])
        _apply(actuation, found, given, law.integrates)
        for k in range(width):
            commands.values[actuator, slot, period * width + k] = found[commands.columns[actuator, k]]
        for i in range(own):
            given[i] = found[m + i]
            if not (period or turn):
                law.state[i], law.state[own] = given[i], 1.0
        if period + 1 < commands.sequence:
            for i in range(n):
                motion.moved[i] = product(x, actuation.F[i]) + product(actuation.G[i], found)
                motion.moved[i] += product(actuation.G[i], known)
            for i in range(n):
                x[i] = motion.moved[i]
    _file(commands, actuator, acts)
    return True


@inner
def _predict(motion: Motion, estimate: Floats, commands: Commands, time: int, target: int) -> int:
    """Leave the state at `target` at the start of `motion.z`, and return the present row of the signals."""
    for i in range(len(motion.moved)):
        motion.z[i] = estimate[i]
    step = motion.spans.step
    roll(motion, commands, time - time % step, target - target % step if motion.spans.discrete else target)
    return last_within(motion.signals.times, time)


@inner
def _apply(actuation: _Actuation, found: Floats, given: Floats, integrates: bool) -> None:
    """Round and limit the inputs at the start of `found`. An integral rests while it would push past a limit."""
    m = len(actuation.level)
    for j in range(m):
        wanted, level, reach = found[j], actuation.level[j], actuation.reach[j]
        low, high = (
            min(max(-reach, actuation.low[j]), actuation.high[j]),
            max(min(reach, actuation.high[j]), actuation.low[j]),
        )
        found[j] = min(max(np.rint(wanted / level) * level if level else wanted, low), high)
        if integrates and ((wanted > high and found[m] > given[0]) or (wanted < low and found[m] < given[0])):
            found[m] = given[0]


@inner
def _file(commands: Commands, actuator: int, acts: int) -> None:
    """Count the command whose values have been written. It cannot act before one that was sent earlier."""
    slot = commands.counts[actuator]
    commands.times[actuator, slot] = max(acts, commands.times[actuator, slot - 1]) if slot else acts
    commands.counts[actuator] = slot + 1


@kernel
def _predicted(motion: Motion, estimate: Floats, commands: Commands, time: int, target: int) -> int:
    return _predict(motion, estimate, commands, time, target)


class _Plain(Decider):
    """A user's law, which is asked once in each run, with the estimate for the actuator that acts first."""

    def __init__(self, law: ControlLaw, estimator: LoopEstimator) -> None:
        self._law, self._estimator, self._setup = law, estimator, estimator.setup
        self._loop, self._actuation = loop_of(self._setup), self._setup.derived(_actuation)
        self._binding = Binding(_predicted, 2)
        self._bound: Commands | None = None
        self._inputs: Floats | None = None

    def decide(self, actuator: int, time: int, target: int, acts: int, turn: int) -> bool:
        if turn == len(self._loop.actuators) - 1:
            self._inputs = self._sequence(*self._knowledge(time, target))
        if self._inputs is None:
            return False
        commands, own = self._estimator.log.commands, self._inputs[:, self._loop.actuators[actuator].inputs]
        commands.values[actuator, commands.counts[actuator], : own.size] = own.ravel()
        _file(commands, actuator, acts)
        return True

    def _knowledge(self, time: int, target: int) -> tuple[Knowledge, Floats]:
        """And the plant's own known input."""
        estimator, motion, sensors = self._estimator, self._estimator.motion, self._setup.sensors
        if estimator.log.commands is not self._bound:
            self._bound = estimator.log.commands
            self._predict = self._binding(motion, estimator.kalman.belief.x, self._bound)
        row = self._predict(time, target)
        heard = zip(sensors, estimator.newest, strict=True)
        samples = {sensor.name: sample_in(packet, sensor).copy() for sensor, packet in heard if packet is not None}
        x, setpoint = motion.z[: len(motion.moved)].copy(), motion.signals.setpoints[row].copy()
        return Knowledge(time / SECOND, x, setpoint, samples), motion.signals.inputs[row]

    def _sequence(self, known: Knowledge, drive: Floats) -> Floats | None:
        """A law that gives one input where more are wanted is copied, and the copy run on the model."""
        count, (*_, F, G) = self._loop.kind.sequence, self._actuation
        x, law = known.estimate.copy(), self._law
        if (inputs := self._ask(law, known)) is None or len(inputs) == count:
            return inputs
        law, rows = copy.deepcopy(law), [inputs[0]]
        for period in range(1, count):
            x = F @ x + G @ (rows[-1] + drive)
            samples = {sensor.name: sensor.C @ x for sensor in self._setup.sensors}
            time = known.time + period * self._setup.control_period / SECOND
            inputs = self._ask(law, Knowledge(time, x.copy(), known.setpoint, samples))
            rows.append(rows[-1] if inputs is None else inputs[0])
        return np.array(rows)

    def _ask(self, law: ControlLaw, known: Knowledge) -> Floats | None:
        if (answer := law.command(known)) is None:
            return None
        count, m = self._loop.kind.sequence, len(self._actuation.level)
        try:
            inputs = np.array(answer, dtype=float)
        except (TypeError, ValueError):
            inputs = np.zeros(0)
        fits = inputs.shape in ((m,), (1, m), (m, 1), (count, m)) or (m == 1 and inputs.shape in ((), (count,)))
        if not fits or (np.isnan(inputs).any() and np.abs(known.estimate).max() < 1e100):
            raise SimulationError(
                f"The controller {self._loop.name!r} gave {shown(answer)} at {known.time:g} s. Have `command` return "
                f"None, or {m} number{'s' * (m > 1)}: one for each column of `B`"
                + (f", or {count} rows of those." if count > 1 else ".")
            )
        inputs = inputs.reshape(-1, m)
        for row in inputs:
            _apply(self._actuation, row, row, False)
        return inputs
