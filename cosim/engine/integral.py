"""The error in continuous time.

Samples are read at ticks, so the noise within a tick is news to every estimate within it. Given the error `e` at the
tick, and with `F(s)` and `Q(s)` the transition and the noise over `s`, the error's second moment is then::

    E e(s) e(s)' = F(s) e e' F(s)' + Q(s)

That is linear in ``e e'``. So a run only sums those products, apart for each part of the tick in which they hold, and
integrates once, at its end. The filter's covariance takes the same way.
"""

import numpy as np

from cosim.engine.score import Consistency, Score
from cosim.estimation.arrivals import Arrivals
from cosim.estimation.estimator import Estimates, Filter
from cosim.numerics.arrays import Floats, Ints, square_root
from cosim.numerics.discretize import discretize, mean_noise
from cosim.numerics.streams import Streams
from cosim.plant.base import Block
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND

_PARTS = 8  # An estimate that holds for some of a part counts in proportion, which is exact for a random walk.


def start_score(setup: Setup, streams: Streams, estimator: Filter, consistency: Consistency, part: int) -> Score:
    kind = Score if not setup.continuous_time else IntegratedScore if estimator.revises else InterpolatedScore
    return kind(setup, streams, estimator, consistency, part)


class _Moments:
    """The sums for ``dz/dt = A z + noise``, whose intensity is `Q`."""

    def __init__(self, A: Floats, Q: Floats, step: int) -> None:
        self._A, self._Q, self._seconds = A, Q, step / SECOND
        self.whole, self.parts = np.zeros(A.shape), np.zeros((_PARTS, *A.shape))
        self.to_middle = discretize(A, Q, self._seconds / 2)

    def mean(self, counts: Floats) -> Floats:
        """Each entry's mean square over time. `counts` is how many times each part was covered."""
        A, part = self._A, self._seconds / _PARTS
        F, Q = discretize(A, self._Q, part)
        gathered, total, moved = np.zeros_like(Q), np.zeros_like(Q), np.eye(len(A))
        for own, count in zip(self.parts, counts, strict=True):
            total += moved @ (self.whole + own) @ moved.T + count * gathered
            gathered, moved = F @ gathered @ F.T + Q, F @ moved
        mean = discretize(A, total / counts.sum(), part)[1] / part + mean_noise(A, self._Q, part)
        return np.maximum(np.diag(mean), 0)


class IntegratedScore(Score):
    """For a filter that revises its estimate at each arrival."""

    def __init__(self, setup: Setup, streams: Streams, estimator: Filter, consistency: Consistency, part: int) -> None:
        super().__init__(setup, streams, estimator, consistency, part)
        plant, model, n = setup.dynamics, setup.model, len(setup.model.A)
        self.numbers_a_tick = n * n
        self.thinning = max(self.thinning, min(8, (setup.ticks - setup.first_tick) // 2000))
        self._draws = streams.by_tick("nees", "noise", *setup.only.stream, *[str(part)] * bool(part))
        self._counts = np.zeros(_PARTS)
        # The error is driven by what the filter has wrong of the input, and by the state if it has `A` wrong.
        self._width = 4 * n if not np.array_equal(plant.A, model.A) else 2 * n if self._misses_input() else n
        zero, one = np.zeros((n, n)), np.eye(n)
        rows = [[model.A, one, model.A - plant.A, zero], [zero] * 4, [zero, zero, plant.A, one], [zero] * 4]
        entry = np.vstack([-one, zero, one, zero][: self._width // n])
        A = np.block([row[: self._width // n] for row in rows[: self._width // n]])
        self._errors = _Moments(A, entry @ plant.Q @ entry.T, setup.step)
        self._covariances = _Moments(model.A, model.Q, setup.step)
        self._noise = square_root(self._errors.to_middle[1][:n, :n])

    def _misses_input(self) -> bool:
        plant, model = self.setup.dynamics, self.setup.model
        if self.setup.only.controller:
            return True
        return plant.disturbance is not None or (plant is not model and not (plant.u is model.u is None))

    def _slots(self, block: Block) -> Ints:
        return np.arange(block.stop - block.start)

    def add(self, block: Block, estimates: Estimates, delivered: Arrivals) -> None:
        self._require_sound(estimates)
        setup, step, revisions = self.setup, self.setup.step, block.revisions or self.estimator.revisions()
        if block.stop * step <= setup.warmup:
            return
        starts = np.arange(block.start, block.stop) * step
        rows = revisions.times // step - block.start
        at_ticks = self._states(block, estimates.means, slice(None))
        revised = self._states(block, revisions.means, rows)

        # An estimate holds until the next revision, or else until the end of its tick.
        ends, first = starts + step, np.diff(rows, prepend=-1) > 0
        ends[rows[first]] = revisions.times[first]
        self._deposit(at_ticks, estimates.covariances, starts, starts, ends)
        following = np.minimum(np.append(revisions.times[1:], setup.duration), starts[rows] + step)
        self._deposit(revised, revisions.covariances, starts[rows], revisions.times, following)

        # `nees` is not linear in anything, so it is taken of the estimates that hold at random instants.
        instants = self._instants(block)
        rows, revision = instants // step - block.start, np.searchsorted(revisions.times, instants, side="right") - 1
        z, P = at_ticks[rows], estimates.covariances[rows]
        if (late := instants >= ends[rows]).any():
            z[late], P[late] = revised[revision[late]], revisions.covariances[revision[late]]
        n, (F, Q) = len(setup.model.A), self._covariances.to_middle
        errors = (
            z @ self._errors.to_middle[0][:n].T + self._draws.normal(instants, self._noise.shape[1]) @ self._noise.T
        )
        moved = (P.reshape(-1, n) @ F.T).reshape(P.shape).transpose(0, 2, 1)
        self._judge(errors, (moved.reshape(-1, n) @ F.T).reshape(P.shape) + Q, estimates.means[rows])

    def _instants(self, block: Block) -> Ints:
        """One in each stretch of `thinning` ticks."""
        setup, length = self.setup, self.thinning * self.setup.step
        stretches = np.arange(block.start // self.thinning, -(-block.stop // self.thinning))
        starts, stops = (np.clip(each * length, setup.warmup, setup.duration) for each in (stretches, stretches + 1))
        instants = (starts + (self._lottery.uniform(stretches) * (stops - starts)).astype(np.int64))[stops > starts]
        return instants[(block.start * setup.step <= instants) & (instants < block.stop * setup.step)]

    def _states(self, block: Block, means: Floats, rows: Ints | slice) -> Floats:
        """The error, and all that drives it."""
        plant, model, errors = self.setup.dynamics, self.setup.model, means - block.truth[rows]
        if self._width == errors.shape[1]:
            return errors
        middles = np.arange(block.start, block.stop)[rows] * self.setup.step + self.setup.step // 2
        known, unknown = plant.rates(plant.u, middles), plant.rates(plant.disturbance, middles)
        missed = model.rates(model.u, middles) - known - unknown
        if block.applied is not None and block.assumed is not None:
            known += (commanded := block.applied[rows] @ plant.B.T)
            missed += block.assumed[rows] @ model.B.T - commanded
        return np.hstack([errors, missed, block.truth[rows], known + unknown])[:, : self._width]

    def _deposit(self, z: Floats, P: Floats, ticks: Ints, starts: Ints, ends: Ints) -> None:
        """Add estimates that hold from `starts` to `ends`, within the ticks that begin at the times `ticks`."""
        setup = self.setup
        starts, ends = np.maximum(starts, setup.warmup), np.minimum(ends, setup.duration)
        whole = ends - starts == setup.step
        weights = whole.astype(float)
        self._errors.whole += (z.T * weights) @ z
        self._covariances.whole += np.tensordot(weights, P, 1)
        self._counts += weights.sum()
        if len(partly := np.flatnonzero((ends > starts) & ~whole)):
            low, high = ((times[partly] - ticks[partly]) * (_PARTS / setup.step) for times in (starts, ends))
            shares = (high - np.arange(_PARTS)[:, None]).clip(0, 1) - (low - np.arange(_PARTS)[:, None]).clip(0, 1)
            z = z[partly]
            for total, share in zip(self._errors.parts, shares, strict=True):
                total += (z.T * share) @ z
            self._covariances.parts += np.tensordot(shares, P[partly], 1)
            self._counts += shares.sum(axis=1)

    def means(self) -> tuple[Floats, Floats]:
        return self._errors.mean(self._counts)[: len(self.setup.model.A)], self._covariances.mean(self._counts)


class InterpolatedScore(Score):
    """For a filter that is known only at ticks.

    The error is that of the tick before until the packets arrive, and that of the tick after from then on. With no
    packet it is their mean.
    """

    def __init__(self, setup: Setup, streams: Streams, estimator: Filter, consistency: Consistency, part: int) -> None:
        super().__init__(setup, streams, estimator, consistency, part)
        self._before = np.zeros((1, 2 * len(self.scored.names)))  # the last tick's squares and variances
        self._later = np.zeros(0, dtype=np.int64)  # arrivals after that tick
        self._weighted = np.zeros(self._before.size)

    def add(self, block: Block, estimates: Estimates, delivered: Arrivals) -> None:
        super().add(block, estimates, delivered)
        setup, step, count = self.setup, self.setup.step, block.stop - block.start
        values = np.vstack([self._before, np.hstack([(estimates.means - block.truth) ** 2, estimates.variances])])
        times = np.concatenate([self._later, delivered.arrived + delivered.lead])
        rows = -(-times // step) - block.start
        ends = np.arange(block.start, block.stop) * step
        self._before, self._later, due = values[-1:], times[rows >= count], rows < count
        arrivals = np.bincount(rows[due], minlength=count)
        waits = np.bincount(rows[due], ends[rows[due]] - times[due], count) / np.maximum(arrivals, 1)
        changes = ends - np.where(arrivals > 0, waits, step / 2)
        starts, changes, ends = (each.clip(setup.warmup, setup.duration) for each in (ends - step, changes, ends))
        self._weighted += (changes - starts) @ values[:-1] + (ends - changes) @ values[1:]

    def means(self) -> tuple[Floats, Floats]:
        squares, claimed = self._weighted.reshape(2, -1) / (self.setup.duration - self.setup.warmup)
        return squares, claimed
