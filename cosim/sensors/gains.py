"""The gains of a smart sensor's own Kalman filter."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats, Ints, independent_rows, square_root
from cosim.numerics.discretize import discretize, repeat
from cosim.numerics.sampling import sample_time
from cosim.scenario.setup import Sensor, Setup
from cosim.scenario.values.fields import SECOND

_HOLD = 64  # Sample k's gain is held for k / 64 samples, which adds under 0.01% to the error.


class Gains(NamedTuple):
    ticks: Ints  # from which each holds
    K: Floats  # each is states by outputs


def local_gains(sensor: Sensor, setup: Setup) -> Gains:
    """The steady gain, if that has caught up with the Kalman filter by the middle of the figures' window.

    With little or no process noise it would hardly learn, and the Kalman filter's own gains serve.
    """
    model = setup.model
    if model.discrete:
        F, Q = model.transition(setup.step, sensor.period // setup.step)
    else:
        F, Q = discretize(model.A, model.Q, sensor.period / SECOND)
    middle = max(((setup.warmup + setup.duration) // 2 - sensor.phase) // sensor.period, 1)
    matrices = tuple((each.tobytes(), len(each)) for each in (F, Q, model.P0, sensor.C, sensor.believed_R))
    numbers, K = _schedule(matrices, middle, max(8 * setup.duration // sensor.period, 5000))
    return Gains(np.where(numbers > 0, sensor.tick_of(sample_time(*sensor.timing, numbers), setup.step), 0), K)


@lru_cache(maxsize=64)  # Every run asks, for the sensor and for the estimator.
def _schedule(matrices: tuple[tuple[bytes, int], ...], middle: int, most: int) -> tuple[Ints, Floats]:
    """The number of the sample from which each gain holds, and the gains."""
    F, Q, P0, C, R = (np.frombuffer(entries).reshape(rows, -1) for entries, rows in matrices)
    outputs, noise = independent_rows(C, R), square_root(Q)

    def carried(S: Floats, K: Floats, samples: int) -> Floats:
        """The root of the prior covariance after so many samples at one gain."""
        moved, added = repeat(F - F @ K @ C, F @ K @ R @ K.T @ F.T + Q, samples)
        return np.hstack([moved @ S, square_root(added)]) if np.isfinite(moved + added).all() else S * np.inf

    S = start = best = square_root(P0)
    number, numbers, gains = 0, [], [np.zeros(C.T.shape)]
    with np.errstate(all="ignore"):
        while number < most and np.abs(S).max(initial=0) < 1e50:
            best = S if number <= middle else best
            K, after = _update(S, *outputs)
            change = np.abs(K - gains[-1]) * np.sqrt(np.sum((C @ S) ** 2, axis=1) + np.diag(R))
            numbers.append(number)
            gains.append(K)
            if number > len(F) and (change <= 1e-11 * np.linalg.norm(S, axis=1, keepdims=True)).all():
                break
            S, held = np.hstack([F @ after, noise]), number // _HOLD
            S = np.transpose(np.linalg.qr((carried(S, K, held) if held else S).T, mode="r"))
            number += 1 + held
        steady, least = (np.sum((C @ root) ** 2, axis=1) for root in (carried(start, gains[-1], middle), best))
    if (steady > 1.5 * least).any():
        return np.array(numbers), np.array(gains[1:])
    return np.zeros(1, dtype=np.int64), np.array(gains[-1:])


def _update(S: Floats, mix: Floats, rows: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The Kalman gain, and the root of the covariance that it leaves, by Potter's update for one row after another."""
    K = np.zeros((len(S), mix.shape[1]))
    for taken, c, variance in zip(mix, rows, variances, strict=True):
        variance = max(variance, 1e-22 * c**2 @ np.sum(S**2, axis=1))  # as the filter does, for an exact reading
        if (total := (f := c @ S) @ f + variance) > 0:
            gain = S @ f / total
            K += np.outer(gain, taken - c @ K)
            S = S - np.outer(gain, f) / (1 + np.sqrt(variance / total))
    return K, S
