"""Whether the error of an unstable plant has a mean and a variance, under the losses that its samples meet.

While nothing about an unstable mode arrives, its squared error grows as ``exp(growth t)``, whatever the estimator. If
the chance of so long a blackout falls as ``exp(-rate t)``, that error has a power tail of index ``rate / growth``. It
has no mean up to an index of 1, and no variance up to 2. For a scalar plant with pole `a` and independent loss, those
are the losses ``1 / a^2`` (the critical loss of Sinopoli et al., 2004) and ``1 / a^4``.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import matrix_balance, null_space

from cosim.engine.checks.blackouts import blackout_rate, is_exact
from cosim.numerics.arrays import Floats
from cosim.numerics.modes import Mode
from cosim.routing.flows import Flow
from cosim.routing.layout import Layout
from cosim.scenario.parts import parts_of
from cosim.scenario.setup import Sensor, Setup
from cosim.scenario.values.fields import SECOND

HEAVY, INFINITE = "heavy tails", "infinite mean"
_ROUNDING = 1e-9
_AMPLE = 20  # a tail index past which its value is of no interest
_MOST_ALIKE = 32  # modes with one eigenvalue, whose combinations are searched too

Vectors = NDArray[np.complex128]


@dataclass(frozen=True)
class UnstableMode:
    name: str  # as a phrase
    growth: float  # of its squared error while nothing about it arrives, in 1/s
    seen_by: tuple[Flow, ...]
    blackout_rate: float  # of those sensors together, in 1/s
    is_exact: bool  # if not, the true rate may be lower

    @property
    def tail_index(self) -> float:
        return self.blackout_rate / self.growth


def unstable_modes(layout: Layout) -> list[UnstableMode]:
    """Those that count towards the error, heaviest tail first. Of those that the same sensors see, only the fastest."""
    modes: list[UnstableMode] = []
    for whole, sensors in layout.setup.by_plant:
        if whole.plant.natural_duration() is None:  # A recording does not follow its model.
            for part, own, _ in parts_of(whole):
                pairs = zip(sensors[own].tolist(), part.sensors, strict=True)
                outputs = {layout.flows[index]: sensor.C for index, sensor in pairs if layout.flows[index].rate}
                modes += _modes_of(layout, part, outputs)
    return sorted(modes, key=lambda mode: mode.tail_index)


def _modes_of(layout: Layout, setup: Setup, outputs: dict[Flow, Floats]) -> Iterator[UnstableMode]:
    """`outputs` has the rows of each of the plant's sensors that sends."""
    different = {id(C): C for C in outputs.values()}
    fastest: dict[tuple[Flow, ...], tuple[float, Mode]] = {}
    for growth, value, vectors in setup.derived(_eigenspaces):
        for vector in (*vectors.T, *_least_seen(layout, outputs, vectors)):
            if _counts(setup, vector):
                sees = {key: _product(C, vector).any() for key, C in different.items()}
                seen_by = tuple(flow for flow, C in outputs.items() if sees[id(C)])
                if growth > fastest.get(seen_by, (0.0,))[0]:
                    shares = np.abs(vector) ** 2 * setup.dynamics.weights  # of the error, which has no unit
                    fastest[seen_by] = growth, Mode(value, shares / shares.sum())
    for seen_by, (growth, mode) in fastest.items():
        name, rate = (
            setup.only.owning(mode.describe(setup.dynamics.states)),
            blackout_rate(layout, seen_by, _AMPLE * growth),
        )
        yield UnstableMode(name, growth, seen_by, rate, is_exact(layout, seen_by))


def tail_of(modes: Sequence[UnstableMode]) -> tuple[str, str] | None:
    """`INFINITE` or `HEAVY` with a warning, unless the error may have both a mean and a variance."""
    if not modes or (mode := modes[0]).tail_index > 2 + _ROUNDING:
        return None
    if not mode.seen_by:
        why = f"{mode.name} is unstable, and no sensor sends anything of it. Add one that does, or give it no weight."
    else:
        period = min(flow.origin.period for flow in mode.seen_by if isinstance(flow.origin, Sensor)) / SECOND
        goes_on, mean, variance = (
            f"{100 * math.exp(-rate * period):.3g}%" for rate in (mode.blackout_rate, mode.growth, 2 * mode.growth)
        )
        why = (
            f"{mode.name} is unstable, and a gap in the packets of {_names(mode.seen_by)} lasts one more period with a "
            f"chance of {goes_on}{'' if mode.is_exact else ' or more'}. The error has a mean only under {mean}, and a "
            f"variance only under {variance}. Get more of those samples through."
        )
    if mode.tail_index <= 1 + _ROUNDING:
        return INFINITE, f"The mean error is infinite, whatever a finite run shows: {why}"
    return HEAVY, f"The error is heavy-tailed, with no finite variance, so no interval for its mean holds: {why}"


def _names(flows: Sequence[Flow]) -> str:
    return repr(flows[0].name) + (f" and {len(flows) - 1:,} more" if len(flows) > 1 else "")


def _eigenspaces(setup: Setup) -> list[tuple[float, complex, Vectors]]:
    """The growth, value and vectors of each unstable eigenvalue, but for those too slow to show within a run."""
    plant = setup.dynamics
    rows, diagonal = np.abs(plant.A).sum(axis=1), np.diag(plant.A)
    if np.all(rows <= 1 if plant.discrete else rows - np.abs(diagonal) <= -diagonal * (1 + 1e-14)):
        return []  # By Gershgorin's discs, which spares a large field its eigenvectors.
    with np.errstate(invalid="ignore"):  # It casts its scales to integers, for a permutation that is not asked for.
        balanced, (scales, _) = matrix_balance(plant.A, permute=False, separate=True)
    values, vectors = np.linalg.eig(balanced)
    with np.errstate(divide="ignore"):
        growths = 2 * (np.log(np.abs(values)) * float(SECOND / setup.step) if plant.discrete else values.real)
    left = (growths * (setup.duration / SECOND) > 1) & (values.imag >= 0)
    spaces = []
    while left.any():
        first = int(np.argmax(left))
        alike = left & np.isclose(values, values[first], rtol=_ROUNDING, atol=0)
        own = vectors[:, alike].astype(complex)
        # A tiny entry is rounding if the vector does as well without it. If not, its state just has a large unit.
        tidy = np.where(np.abs(own) < 1e-12, 0, own)
        holds = np.abs(balanced @ tidy - values[first] * tidy) <= 1e-6 * (np.abs(balanced) @ np.abs(tidy))
        own = np.where(holds.all(axis=0), tidy, own)
        spaces.append((float(growths[first]), complex(values[first]), scales[:, None] * own))
        left &= ~alike
    return spaces


def _product(matrix: Floats | Vectors, vectors: Vectors) -> Vectors:
    """With zero where the terms cancel, so that the answer does not depend on units."""
    product = matrix @ vectors
    return np.where(np.abs(product) > _ROUNDING * (np.abs(matrix) @ np.abs(vectors)), product, 0)


def _counts(setup: Setup, vector: Vectors) -> bool:
    """Whether a mode has weight, and noise or an uncertain start can reach it."""
    plant, states = setup.dynamics, vector != 0
    if not plant.weights[states].any():
        return False
    uncertain = (np.diag(plant.Q) > 0) | (np.diag(plant.P0) > 0)
    while (reached := uncertain | (plant.A[:, uncertain] != 0).any(axis=1)).sum() > uncertain.sum():
        uncertain = reached
    return bool(uncertain[states].all())


def _least_seen(layout: Layout, outputs: dict[Flow, Floats], vectors: Vectors) -> list[Vectors]:
    """Where modes share an eigenvalue, any mixture is a mode too. This one hides from the most reliable sensors."""
    if not 1 < vectors.shape[1] <= _MOST_ALIKE:
        return []
    seeing = [flow for flow, C in outputs.items() if _product(C, vectors).any()]
    for flow in sorted(seeing, key=lambda flow: -blackout_rate(layout, [flow])):
        seen = _product(outputs[flow], vectors)
        mixtures = null_space(seen / np.maximum(np.abs(seen).max(axis=1, keepdims=True), 1e-300), _ROUNDING)
        hidden = _product(vectors, np.where(np.abs(mixtures) > 1e-14, mixtures, 0))
        vectors = hidden if hidden.any() else vectors
    return [vector for vector in vectors.T if vector.any()]
