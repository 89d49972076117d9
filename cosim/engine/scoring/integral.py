"""The error in continuous time.

Samples are read at ticks, so the noise within a tick is news to every estimate within it. Given the error `e` at the
tick, and with `F(s)` and `Q(s)` the transition and the noise over `s`, the error's second moment is then::

    E e(s) e(s)' = F(s) e e' F(s)' + Q(s)

That is linear in ``e e'``. So a run only sums those products, apart for each part of the tick in which they hold, and
integrates once, at its end. The filter's covariance takes the same way.
"""

import numpy as np

from cosim.engine.scoring.error_tails import Squares
from cosim.engine.scoring.score import Consistency, Score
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


class _ContinuousScore(Score):
    """What is not linear in the squared error is taken at random instants, the same for all plants."""

    def __init__(self, setup: Setup, streams: Streams, estimator: Filter, consistency: Consistency, part: int) -> None:
        super().__init__(setup, streams, estimator, consistency, part)
        self._spacing = max(1, min(8, (setup.ticks - setup.first_tick) // 2000))  # in ticks
        self._timing, weights = streams.by_tick("nees"), self.scored.weights
        self._weights = np.column_stack(
            [weights, weights * (weights * np.diag(setup.dynamics.transition(setup.step)[1]))]
        )

    def _instants(self, block: Block, ticks: int) -> Ints:
        """One in each stretch of so many `ticks`."""
        setup, length = self.setup, ticks * self.setup.step
        stretches = np.arange(block.start // ticks, -(-block.stop // ticks))
        starts, stops = (np.clip(each * length, setup.warmup, setup.duration) for each in (stretches, stretches + 1))
        instants = (starts + (self._timing.uniform(stretches) * (stops - starts)).astype(np.int64))[stops > starts]
        return instants[(block.start * setup.step <= instants) & (instants < block.stop * setup.step)]

    def _weigh(self, block: Block, sampled: Floats, at_ticks: Floats, rows: Ints, before: Floats) -> Squares:
        """From the errors at the instants, at the ticks, and `before` the news that the ticks in `rows` follow."""
        peaks = np.empty((2, len(at_ticks), 2))
        np.matmul(at_ticks * at_ticks, self._weights, out=peaks[0])
        peaks[0, : max(self.setup.first_tick - block.start, 0)] = 0
        peaks[0, max(self.setup.duration // self.setup.step + 1 - block.start, 0) :] = 0
        peaks[1] = peaks[0]
        peaks[1, rows] = (before * before) @ self._weights
        return Squares((sampled * sampled) @ self.scored.weights, *peaks.reshape(-1, 2).T)


class IntegratedScore(_ContinuousScore):
    """For a filter that revises its estimate at each arrival."""

    def __init__(self, setup: Setup, streams: Streams, estimator: Filter, consistency: Consistency, part: int) -> None:
        super().__init__(setup, streams, estimator, consistency, part)
        plant, model, n = setup.dynamics, setup.model, len(setup.model.A)
        self.numbers_a_tick = n * n
        self.thinning = max(self.thinning, self._spacing)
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
        self._last = np.zeros((1, self._width)), np.zeros(1, dtype=np.int64), np.zeros(1)  # see `_before_arrivals`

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
            none = estimates.means[:0]
            self.squares = self._weigh(block, none, estimates.means, estimates.slots[:0], none)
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

        def holding(instants: Ints) -> tuple[Ints, Ints, Floats]:
            """The tick of each instant; the revision that holds then, or -1; and a draw of the error."""
            rows = instants // step - block.start
            revision = np.where(instants >= ends[rows], np.searchsorted(revisions.times, instants, side="right"), 0) - 1
            z = at_ticks[rows]
            z[revision >= 0] = revised[revision[revision >= 0]]
            return rows, revision, self._errors_at(instants, z)

        rows, revision, errors = holding(self._instants(block, self.thinning))
        P = estimates.covariances[rows]
        P[revision >= 0] = revisions.covariances[revision[revision >= 0]]
        n, (F, Q) = len(setup.model.A), self._covariances.to_middle
        moved = (P.reshape(-1, n) @ F.T).reshape(P.shape).transpose(0, 2, 1)
        self._judge(errors, (moved.reshape(-1, n) @ F.T).reshape(P.shape) + Q, estimates.means[rows])
        if self.thinning != self._spacing:
            *_, errors = holding(self._instants(block, self._spacing))
        before = self._before_arrivals(at_ticks, estimates.variances, starts, ends)
        self.squares = self._weigh(block, errors, at_ticks[:, :n], *before)

    def _errors_at(self, instants: Ints, z: Floats) -> Floats:
        """Draws of the error in the middle of a tick, from `z` at its start."""
        noise = self._draws.normal(instants, self._noise.shape[1]) @ self._noise.T
        return z @ self._errors.to_middle[0][: len(self._noise)].T + noise

    def _before_arrivals(self, z: Floats, variances: Floats, starts: Ints, ends: Ints) -> tuple[Ints, Floats]:
        """The error peaks just before news. Gives the ticks that follow some, and draws of the error then."""
        earlier, claimed = self._last, variances @ self.scored.weights
        self._last = z[-1:].copy(), ends[-1:], claimed[-1:]
        ends = np.concatenate([earlier[1], ends[:-1]])
        falls = claimed < (1 - 1e-6) * np.concatenate([earlier[2], claimed[:-1]])
        rows = np.flatnonzero(falls & (self.setup.warmup < ends) & (ends <= self.setup.duration))
        z, ends, n = np.where(rows[:, None], z[rows - 1], earlier[0]), ends[rows], len(self._noise)
        for half, share in enumerate((0.25, 0.75)):
            if (goes_on := starts[rows] - ends < (1 - share) * self.setup.step).any():
                z[goes_on, :n] = self._errors_at(ends[goes_on] + half, z[goes_on])
        return rows, z[:, :n]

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


class InterpolatedScore(_ContinuousScore):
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
        errors, instants = estimates.means - block.truth, self._instants(block, self._spacing)
        self.squares = self._weigh(block, errors[instants // step - block.start], errors, instants[:0], errors[:0])
        values = np.vstack([self._before, np.hstack([errors**2, estimates.variances])])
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
