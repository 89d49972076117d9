"""What a sensor's packet says of the state, in the rows by which it is valued and bounded."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats, independent_rows
from cosim.numerics.discretize import repeat
from cosim.scenario.setup import Sensor, Setup
from cosim.scheduling.covariances import fused, steady_priors


class Reading(NamedTuple):
    """``rows[j] x = mix[j] payload + noise``, with independent `noises`."""

    mix: Floats
    rows: Floats
    noises: Floats


def reading(sensor: Sensor, setup: Setup) -> Reading:
    """`setup` is that of the sensor's plant alone."""
    if sensor.outputs == 1 and not sensor.trigger.sends_estimates:
        return Reading(np.ones((1, 1)), sensor.C, sensor.filter_R[0])
    matrices = *setup.model.transition(setup.step), setup.error_weights, sensor.C, sensor.filter_R
    key = tuple((each.tobytes(), len(each)) for each in matrices)
    return _several(key, max(1, round(sensor.period / setup.step)), sensor.trigger.sends_estimates)


@lru_cache(maxsize=256)  # Copies of a plant ask alike, and so does every run.
def _several(matrices: tuple[tuple[bytes, int], ...], period: int, is_estimate: bool) -> Reading:
    F, Q, W, C, R = (np.frombuffer(entries).reshape(rows, -1) for entries, rows in matrices)
    with np.errstate(all="ignore"):
        if is_estimate:
            return _of_estimate(*repeat(F, Q, period), C, R)
        return _along_value(Reading(*independent_rows(C, R)), repeat(F, Q, period * len(F))[1], W)


def _of_estimate(F: Floats, Q: Floats, C: Floats, R: Floats) -> Reading:
    """A smart sensor's estimate counts as a reading of its outputs and their slopes, which it knows well.

    Its errors in the rest of the state last from packet to packet, and would pass for news each time.
    """
    error = np.nan_to_num(fused(steady_priors(F[None], Q[None], C, R), C, R)[0]).clip(-1e100, 1e100)
    slopes = C @ (F - np.eye(len(F)))
    known = np.vstack([C, slopes - slopes @ np.linalg.pinv(C) @ C])
    known = known[np.abs(known).max(axis=1) > 1e-9 * np.abs(np.vstack([C, slopes])).max(axis=1)]
    return Reading(known, known, np.diag(known @ error @ known.T).clip(min=0))


def _along_value(plain: Reading, P: Floats, W: Floats) -> Reading:
    """Turn the rows so that the value is a sum of their squares, for a typical covariance `P`.

    The samples that are worth less than some other fill an ellipsoid, and the filter can use only a box. These rows
    are the ellipsoid's axes. The noises stay independent, if all of them are zero or none.
    """
    mix, rows, noises = plain
    S = rows @ P @ rows.T + np.diag(noises)
    scale = np.sqrt(noises if noises.any() else np.diag(S))
    if not (np.isfinite(S).all() and (scale > 0).all()):
        return plain
    gain = P @ (rows / scale[:, None]).T @ np.linalg.pinv(S / np.outer(scale, scale), 1e-13, hermitian=True)
    turn = np.linalg.eigh(gain.T @ W @ gain)[1].T / scale
    return Reading(turn @ mix, turn @ rows, np.full(len(rows), float(noises.any())))
