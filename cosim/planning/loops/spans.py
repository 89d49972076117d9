"""What a stretch of time without events does to a loop's signals, and what it costs."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from cosim.numerics.arrays import Floats
from cosim.numerics.discretize import discretize, mean_noise
from cosim.planning.loops.moments import Step
from cosim.scenario.dynamics import Dynamics, Steps
from cosim.scenario.values.fields import SECOND

COST, ERROR = 0, 1  # the places of the two figures in a step's `G`


class _Multiples:
    """The step of any count of units, made up digit by digit. `exact` gives that of a power of ten, or None."""

    def __init__(self, exact: Callable[[int], Step | None], size: int) -> None:
        self._exact, self._known = exact, {0: Step(np.eye(size), np.zeros((size, size)), np.zeros((2, size, size)))}

    def __call__(self, count: int) -> Step:
        if count not in self._known:
            power = 10 ** (len(str(count)) - 1)
            first = count - count % power if count % power else count // power // 2 * power or count // 2
            self._known[count] = (count == power and self._exact(count)) or self(first).then(self(count - first))
        return self._known[count]


class Spans:
    """Of ``dz/dt = A z + w``, or of its steps if `discrete`. The figures `W` are summed over nanoseconds.

    Those that are `ticked` hold their value from each tick of `step` to the next.
    """

    def __init__(self, A: Floats, Q: Floats, W: Floats, step: int, *, discrete: bool, ticked: list[int]) -> None:
        self._A, self._Q, self._step, self._discrete = A, Q, step, discrete
        self._held = np.zeros_like(W)
        self._held[ticked] = W[ticked]
        self._W, self._held = W - self._held, self._held * step
        self._flow = _Multiples(self._integrated, len(A))
        self._ticks = _Multiples(lambda count: self._tick() if count == 1 else None, len(A))
        self._known: dict[tuple[int, int], Step] = {}

    def __call__(self, start: int, stop: int) -> Step:
        if not self._held.any() and not self._discrete:
            return self._flow(stop - start)
        key = start % self._step, stop - start
        if key not in self._known:
            self._known[key] = self._over_ticks(key[0], sum(key))
        return self._known[key]

    def _over_ticks(self, start: int, stop: int) -> Step:
        """A figure is read as time leaves a tick. A discrete state moves as time reaches one."""
        step = self._step
        first, last = -(-start // step), stop // step
        if first > last:
            return self._part(stop - start, reads=False)
        head = self._part(first * step - start, reads=False)
        if self._discrete and first * step > start:
            head = Step(self._A, self._Q, head.G)
        return head.then(self._ticks(last - first)).then(self._part(stop - last * step, reads=stop > last * step))

    def _part(self, span: int, *, reads: bool) -> Step:
        part = self._flow(0 if self._discrete else span)
        return part._replace(G=part.G + self._held) if reads else part

    def _tick(self) -> Step:
        return Step(self._A, self._Q, self._held) if self._discrete else self._part(self._step, reads=True)

    def _integrated(self, span: int) -> Step:
        A, Q, seconds = self._A, self._Q, span / SECOND
        G = np.array([discretize(A.T, W, seconds)[1] * SECOND if W.any() else W for W in self._W])
        if G.any():
            G[:, 0, 0] += (self._W * mean_noise(A, Q, seconds)).sum(axis=(1, 2)) * span
        return Step(*discretize(A, Q, seconds), G)


class Motion:
    """A plant and its filter's model, once the setpoint and the known inputs have taken their last values.

    States are measured from the setpoint. The signals of the `whole` are 1, the state, the estimate's error, the input
    as applied and the input as the filter takes it. Those of the `model` are 1, the estimate and the latter input.
    """

    def __init__(self, plant: Dynamics, model: Dynamics, step: int, *, ticked: bool) -> None:
        (n, m), discrete = plant.B.shape, plant.discrete
        self.states, self.inputs = n, m
        self.setpoint, self.known_input = _last(plant.setpoint, n), _last(model.u, m)
        pull = (plant.A - discrete * np.eye(n)) @ self.setpoint + plant.B @ (
            _last(plant.u, m) + _last(plant.disturbance, m)
        )
        believed = (model.A - discrete * np.eye(n)) @ self.setpoint + model.B @ self.known_input

        def held(rows: Floats) -> Floats:
            A = discrete * np.eye(rows.shape[1])
            A[1 : 1 + len(rows)] = rows
            return A

        true = np.hstack([pull[:, None], plant.A, np.zeros((n, n)), plant.B, np.zeros((n, m))])
        estimated = np.hstack([believed[:, None], model.A, -model.A, np.zeros((n, m)), model.B])
        none, (state_cost, input_cost) = np.zeros((m, m)), plant.costs
        Q = block_diag(0, np.tile(plant.Q, (2, 2)), none, none)
        cost = block_diag(0, state_cost, np.zeros((n, n)), input_cost, none)
        error = block_diag(0, np.zeros((n, n)), np.diag(plant.weights), none, none)
        held_figures = [COST, ERROR] if discrete else [ERROR] * ticked
        A = held(np.vstack([true, true - estimated]))
        self.whole = Spans(A, Q, np.array([cost, error]), step, discrete=discrete, ticked=held_figures)
        A = held(np.hstack([believed[:, None], model.A, model.B]))
        self.model = Spans(A, block_diag(0, model.Q, none), np.zeros((2, *A.shape)), step, discrete=discrete, ticked=[])

    def of_filter(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """The model's transition and noise."""
        step, states = self.model(start, stop), slice(1, 1 + self.states)
        return step.A[states, states], step.N[states, states]


def _last(steps: Steps | None, width: int) -> Floats:
    return np.zeros(width) if steps is None else steps.values[-1]
