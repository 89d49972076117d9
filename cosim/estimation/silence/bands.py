"""Conditioning the filter on values that stayed in their bands, by moment matching."""

import math

import numpy as np

from cosim.estimation.history.buffer import Record, Records
from cosim.estimation.silence.sensors import Memory
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import deferred, inner
from cosim.numerics.kalman import Gaussian, absorb, covariance, product, shrink, spread
from cosim.numerics.truncation import density, truncated_normal, upper_tail, windowed_normal

# A Gaussian fitted to a truncated distribution has tails again, and cutting those at every tick would count the same
# silence over and over. So a tick's cut applies only to the extent that something new could have crossed the edge.
# Each factor makes the filter settle where the true distribution does:
_SMOOTH = 3.0  # a spreading smooth signal becomes uniform, with edges 1.7 deviations out, where a cut takes 1/3
_ROUGH = 6.5  # a random walk becomes a cosine, with edges 2.2 to 2.3 out, where a cut takes about 1/6.5
_DRIFT = 3.0  # a signal that drifts into an edge becomes an exponential, one deviation from it, and narrows no further
_NOISE = 3.0  # fresh noise makes a fresh check only where it blurs the edge over the whole distribution
_OUTSIDE = 0.25  # none of these shapes has this much of its Gaussian past the edge, so more is a real surprise
_CLEAR = 6.0  # standard deviations from both edges, at which a cut changes nothing
# An area that seems this far outside its band shows that earlier cuts led the filter astray. Forcing it back, by way
# of the states that it sums, would overshoot further each time, so its silence rests until the next packet.
_ASTRAY = 5.0


@inner
def condition(belief: Gaussian, row: Floats, checks: Records, members: Ints, memory: Memory, tick: int) -> None:
    """Apply the due `members` of `checks`, on ``row'x``. They meet as scalars, and the state is updated once."""
    floor = ceiling = -1
    for j in members:
        if checks[j].tick == tick:
            floor = j if floor < 0 or checks[j].low > checks[floor].low else floor
            ceiling = j if ceiling < 0 or checks[j].high < checks[ceiling].high else ceiling
    if floor < 0:
        return
    mean = prior_mean = product(row, belief.x)
    variance = prior_variance = spread(belief, row)
    for j in members:
        check = checks[j]
        total = variance + check.noise
        if check.tick != tick or total <= 0:
            continue
        if check.soft:
            mean, variance = _cut(mean, variance, check, 1.0, 1.0, memory.trust)
            continue
        margin = min(mean - check.low, check.high - mean)
        if margin > 0 and margin * margin > _CLEAR**2 * total:
            continue
        if check.summed and margin < 0 and margin * margin > _ASTRAY**2 * total:
            memory.trust[check.owner] = 0.0
            continue
        pull = squeeze = _NOISE * (check.noise / total) ** 2 * math.sqrt(check.noise / total)
        if j in (floor, ceiling):  # The plant's motion is news only once, so it counts for the tightest edges alone.
            grown = max(prior_variance - memory.variances[j], 0.0)
            rough = min(grown, check.roughness)
            spreading = (_ROUGH * rough + _SMOOTH * (grown - rough)) / total
            if len(memory.widths) and check.high - check.low < memory.widths[j]:  # as if the signal had spread
                spreading += _DRIFT * (memory.widths[j] - (check.high - check.low)) / 2 / math.sqrt(total)
            drift = _DRIFT * abs(prior_mean - check.centre - memory.offsets[j]) / math.sqrt(total)
            if np.isnan(drift) or check.fresh:
                pull = squeeze = 1.0
            else:
                pull += spreading + drift
                squeeze += spreading + drift * min(max(margin / math.sqrt(total) - 1, 0.0), 1.0)
        mean, variance = _cut(mean, variance, check, pull, squeeze, memory.trust)
    move(belief, mean - prior_mean, variance, prior_variance)
    for j in members:
        if checks[j].tick == tick:
            memory.offsets[j], memory.variances[j] = mean - checks[j].centre, variance
            if len(memory.widths):
                memory.widths[j] = checks[j].high - checks[j].low


@inner
def _cut(
    mean: float, variance: float, check: Record, pull: float, squeeze: float, trust: Floats
) -> tuple[float, float]:
    """One check, applied to the extent `pull` to the mean and `squeeze` to the variance.

    The likelihood of silence is 1 inside the band. Outside, it is the chance that the cut does not apply: because it
    is no news, because the packet sent now would be lost, or because one was lost earlier and the band is elsewhere.
    """
    total = variance + check.noise
    deviation = math.sqrt(total)
    low, high = (check.low - mean) / deviation, (check.high - mean) / deviation
    inside, shift, ratio = windowed_normal(low, high) if check.soft else truncated_normal(low, high)
    surprise = 2 * (1 - inside - _OUTSIDE)
    pull, squeeze = min(max(pull, surprise, 1e-12), 1.0), min(max(squeeze, surprise), 1.0)
    applies = trust[check.owner] * pull * (1 - check.doubt)
    share = 1.0  # of the posterior that is truncated
    if applies < 1:
        evidence = 1 - applies + applies * inside
        share = applies * inside / evidence
        trust[check.owner] *= (1 - pull + pull * (inside + (1 - inside) * check.doubt * check.recovery)) / evidence
    removed = share * (1 - ratio - (1 - share) * shift * shift) * squeeze / pull
    return mean + share * shift * variance / deviation, variance - removed * variance * variance / total


@inner
def move(belief: Gaussian, shift: float, variance: float, prior_variance: float) -> None:
    """Give the quantity of the last `spread` a new mean and variance, and let the rest of the state follow."""
    if prior_variance <= 0 or (shift == 0 and variance == prior_variance):
        return
    for i in range(len(belief.x)):
        belief.x[i] += belief.h[i] * shift / prior_variance
    ratio = max(variance / prior_variance, 1e-9)
    shrink(belief, (1 - ratio) / prior_variance, ratio)


@inner
def accumulate(belief: Gaussian, place: int, c: Floats, held: float, noise: float, weight: float) -> None:
    """Add ``weight (c'x + noise - held)`` to the area at `place` in the state."""
    own = spread(belief, c)
    P, h = belief.P, belief.h
    belief.x[place] += weight * (product(c, belief.x) - held)
    if belief.factored:
        for i in range(len(h)):
            P[place, i] += weight * belief.gain[i]
            for j in range(len(h)):
                belief.work[i, j] = 0.0
        belief.work[place, 0] = weight * math.sqrt(noise)
        absorb(P, belief.work)
        return
    for i in range(len(h)):
        P[place, i] += weight * h[i]
        P[i, place] += weight * h[i]
    P[place, place] += weight * weight * (own + noise)


@inner
def restart(belief: Gaussian, place: int) -> None:
    belief.x[place] = 0.0
    for i in range(len(belief.x)):
        belief.P[place, i] = 0.0
        if not belief.factored:
            belief.P[i, place] = 0.0


@deferred
def cross(belief: Gaussian, place: int, change: float, noise: float, width: float) -> None:
    """Condition on an area that passed `width` just now, by a sample `change` from the held value.

    It lies within one step of an edge, and the step's direction says which edge is the likelier.
    """
    prior_mean, prior_variance = belief.x[place] + change / 2, covariance(belief, place, place)
    if prior_variance <= 0:
        return
    jitter = math.sqrt(noise / 2) + 1e-150  # of a step, which also holds half of the previous sample
    step = math.sqrt(change * change + noise)
    total = prior_variance + step * step / 12
    edge, deviation = width + step / 2, math.sqrt(total)
    up = upper_tail(-change / jitter) * density((edge - prior_mean) / deviation)
    down = upper_tail(change / jitter) * density((edge + prior_mean) / deviation)
    upward = up / (up + down) if up + down > 0 else 1.0 * (change > 0)
    gain = prior_variance / total
    variance = prior_variance * (1 - gain) + upward * (1 - upward) * (2 * edge * gain) ** 2
    for i in range(len(belief.h)):
        belief.h[i], belief.gain[i] = covariance(belief, place, i), belief.P[place, i]  # as `spread` leaves them
    move(belief, gain * ((2 * upward - 1) * edge - prior_mean), variance, prior_variance)
