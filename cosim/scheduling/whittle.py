"""The Whittle index of a polled sensor: the price of a poll at which it is just worth asking, at each age of its data.

With ``g(n)`` its weighted error at an age of `n` polls, and `s` the chance that a poll succeeds, the index is

    s^2 n sum over j >= 0 of (1 - s)^j g(n + 1 + j)  -  s sum over j = 1..n of g(j)

A noisy or partial sample does not reset the error, so `g` is taken to be the rise of ``n J(n)``, where ``J(n)`` is the
steady mean error with a sample every `n` polls. Where a sample does reset it, that is the error at age `n`. Sensors of
one plant age together in `J`, and share `g` in proportion to what each one's sample alone would remove.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.discretize import repeat
from cosim.scenario.parts import uncoupled
from cosim.scenario.setup import Setup, Share
from cosim.scheduling.covariances import fused, steady_priors

_NEGLIGIBLE = 1e-7  # a chance of so many losses in a row
_VAST = 1e100
_Key = tuple[tuple[bytes, int], ...]  # matrices, with their numbers of rows


class _Stretch(NamedTuple):
    """Some ticks. From the covariance `P`, the error summed over them is ``trace(M P) + added``."""

    F: Floats
    Q: Floats
    M: Floats
    added: float

    def then(self, later: "_Stretch") -> "_Stretch":
        added = self.added + later.added + float(np.vdot(later.M, self.Q))
        Q = later.F @ self.Q @ later.F.T + later.Q
        return _Stretch(later.F @ self.F, Q, self.M + self.F.T @ later.M @ self.F, added)

    def times(self, count: int) -> "_Stretch":
        if count == 1:
            return self
        half = self.times(count // 2)
        return half.then(half).then(self) if count % 2 else half.then(half)


class Growth(NamedTuple):
    ages: Floats  # in polls, from 1
    errors: Floats  # `g`, by sensors and ages


class Index(NamedTuple):
    """One sensor's, to be interpolated."""

    ages: list[float]  # in nanoseconds
    values: list[float]


def indices_of(plants: Sequence[Share], polled: Mapping[int, tuple[float, float]]) -> dict[int, Index]:
    """By sensor. `polled` has for each the chance that a poll succeeds, and the nanoseconds that it takes.

    A poll of the mean length is the unit of age, and each index is for a unit of time.
    """
    step, found = plants[0].setup.step, {}
    usual = sum(takes for _, takes in polled.values()) / len(polled)
    poll = max(1, round(usual / step))
    for setup, sources in plants:
        matrices = *setup.model.transition(step), setup.error_weights
        for states, places in setup.derived(_uncoupled):
            own = {int(sources[i]): setup.sensors[i] for i in places if sources[i] in polled}
            if not own:
                continue
            seen = [matrix for each in own.values() for matrix in (each.C[:, states], each.filter_R)]
            key = tuple((each.tobytes(), len(each)) for each in (*(M[np.ix_(states, states)] for M in matrices), *seen))
            latency = math.ceil(
                np.mean([polled[i][1] + each.processing_delay for i, each in own.items()]) / step - 1e-9
            )
            for place, (index, sensor) in enumerate(own.items()):
                chance, takes = polled[index]
                ages, values = _table(key, poll, latency, 2 * setup.ticks / poll + 100, place, chance)
                times = ages * poll * step + sensor.processing_delay
                found[index] = Index(times.tolist(), (values * (usual / takes if takes else 1)).tolist())
    return found


def _uncoupled(setup: Setup) -> list[tuple[Ints, Ints]]:
    """Their errors are independent, so a weight that joins two of them adds nothing."""
    return uncoupled([setup.model], [sensor.C for sensor in setup.sensors])


@lru_cache(maxsize=4096)  # Copies of a plant ask alike, and so does every run.
def _table(key: _Key, poll: int, latency: int, oldest: float, place: int, chance: float) -> tuple[Floats, Floats]:
    ages, errors = _growth(key, poll, latency, oldest)
    return ages, indices(ages, errors[place], chance)


@lru_cache(maxsize=16)
def _growth(key: _Key, poll: int, latency: int, oldest: float) -> Growth:
    F, Q, W, *seen = (np.frombuffer(entries).reshape(rows, -1) for entries, rows in key)
    return growth(F, Q, W, list(zip(seen[::2], seen[1::2], strict=True)), poll, latency, oldest)


def growth(
    F: Floats, Q: Floats, W: Floats, sensors: Sequence[tuple[Floats, Floats]], poll: int, latency: int, oldest: float
) -> Growth:
    """How the error ``trace(W P)`` grows, for each sensor's `C` and `R`, up to the age `oldest`.

    `F` and `Q` span a tick. A poll takes `poll` ticks, and a sample counts after `latency`.
    """
    with np.errstate(all="ignore"):
        late = repeat(F, Q, latency)[0]
        one = gap = _Stretch(F, Q, late.T @ W @ late, 0.0).times(poll)
        ages, stretches, spacing = [1], [one], 1
        every = 64 if len(F) <= 16 else 16  # Each age up to this is worked out, and then half as many in an octave.
        while ages[-1] < max(oldest, 3) and (len(ages) < 3 or np.abs(stretches[-1].F).max() < _VAST**0.25):
            if ages[-1] == every * spacing:
                gap, spacing = gap.then(gap), 2 * spacing
            ages.append(ages[-1] + spacing)
            stretches.append(stretches[-1].then(gap))
        moves, noises, sums, added = (np.array(each) for each in zip(*stretches, strict=True))
        C, R = np.vstack([C for C, _ in sensors]), block_diag(*(R for _, R in sensors))
        priors = steady_priors(moves, noises, C, R)
        totals = np.einsum("aij,aij->a", sums, fused(priors, C, R)) + added
        spacings = np.diff(ages, prepend=0)
        rises, middles = np.diff(totals, prepend=0) / spacings, ages - (spacings - 1) / 2
        cuts = np.array([np.einsum("ij,aij->a", one.M, priors - fused(priors, *each)) for each in sensors])
        cuts = np.exp([np.interp(middles - 1, ages, np.log(each.clip(min=1e-300))) for each in cuts])
        errors = np.nan_to_num(cuts / cuts.sum(axis=0) * (rises - rises[0]) / poll, nan=_VAST)
    return Growth(middles, np.maximum.accumulate(errors.clip(0, _VAST), axis=1))


def indices(ages: Floats, errors: Floats, chance: float) -> Floats:
    """One sensor's index at each of the `ages`. Beyond the last, the error is taken to grow no more."""
    losses = 1 if chance >= 1 else math.ceil(math.log(_NEGLIGIBLE) / math.log1p(-chance))
    edges = np.unique(np.geomspace(1, losses + 1, 400).round()) - 1  # The longer runs of losses go in groups.
    shares = -np.diff((1 - chance) ** edges)
    ahead = np.interp(ages[:, None] + 1 + (edges[:-1] + edges[1:] - 1) / 2, ages, errors) @ shares / shares.sum()
    so_far = np.cumsum(np.diff(ages, prepend=0) * (errors + np.append(0, errors[:-1])) / 2) + errors / 2
    return np.maximum.accumulate(chance * (ages * ahead - so_far))
