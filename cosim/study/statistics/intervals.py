"""Means over replications with Student's intervals, and paired comparisons of two."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri, stdtr, stdtrit

from cosim.numerics.arrays import Floats, Ints

CONFIDENCE = 0.95
_POWER = 0.8
_ROUNDING = 1e-9  # a relative difference under this is none
_COUNTS = np.unique(np.outer(np.arange(2, 101), 10 ** np.arange(5)))  # up to a million, with two digits


def interval(values: ArrayLike, confidence: float = CONFIDENCE) -> tuple[Ints, Floats, Floats, Floats]:
    """Count, mean and interval along the first axis, NaN left out: ``mean +- t(n - 1) s / sqrt(n)``.

    Fewer than two values have no interval. For a paired comparison, pass the differences. One infinite value
    makes the mean infinite for certain. With one of each sign, nothing is known: zero, and any number.
    """
    sample = np.asarray(values, dtype=float)
    known = ~np.isnan(sample)
    n = known.sum(axis=0)
    with np.errstate(all="ignore"):
        # Measuring from one of the values keeps a constant exact, and scaling keeps huge errors from overflowing.
        origin = np.nan_to_num(np.fmin.reduce(sample, axis=0, initial=np.inf), posinf=0, neginf=0)
        mean = origin + np.where(known, sample - origin, 0).sum(axis=0) / n
        deviations = np.where(known, sample - mean, 0)
        scale = np.abs(deviations).max(axis=0, initial=np.finfo(float).tiny)
        error = scale * np.sqrt(((deviations / scale) ** 2).sum(axis=0) / (n * (n - 1)))
        half = np.where(n > 1, quantile(np.maximum(n, 2), confidence) * error, np.nan)
        low, high = mean - half, mean + half
    above, below = np.isposinf(sample).any(axis=0), np.isneginf(sample).any(axis=0)
    if np.any(infinite := above | below):
        mean = np.where(above & below, 0.0, mean)[()]
        low = np.where(infinite & (n > 1), np.where(below, -np.inf, np.inf), low)[()]
        high = np.where(infinite & (n > 1), np.where(above, np.inf, -np.inf), high)[()]
    return n, mean, low, high


@dataclass(frozen=True)
class Saving:
    """The share of one mean that another saves, ``1 - mean(values) / mean(others)``, and its interval."""

    share: float
    low: float = math.nan
    high: float = math.nan

    def reversed(self) -> "Saving":
        """What the other saves of this one."""
        return Saving(*(-math.inf if end >= 1 else 1 - 1 / (1 - end) for end in (self.share, self.high, self.low)))


class Gain(Saving):
    """Where more is better: the share that one mean adds to another, ``mean(values) / mean(others) - 1``."""

    def reversed(self) -> "Gain":
        return Gain(*(math.inf if end <= -1 else 1 / (1 + end) - 1 for end in (self.share, self.high, self.low)))


def advantage(values: Floats, others: Floats, confidence: float, more_is_better: bool) -> Saving:
    """A saving or a gain: either is positive where `values` are the better."""
    saved = saving(values, others, confidence)
    return Gain(0.0 - saved.share, 0.0 - saved.high, 0.0 - saved.low) if more_is_better else saved


def quantile(n: ArrayLike, confidence: float) -> Floats:
    """Student's two-sided factor for a mean of `n` values."""
    return stdtrit(np.asarray(n) - 1, (1 + confidence) / 2)


def is_same(values: Floats, others: Floats) -> bool:
    """Whether they agree in every replication, but for rounding."""
    return np.allclose(values, others, rtol=_ROUNDING, atol=0, equal_nan=True)


def p_value(values: Floats, others: Floats) -> Floats:
    """Of Student's two-sided paired test, along the first axis. It is 1 unless `values` are less, beyond rounding."""
    n, gap, _, high = interval(others - values)
    with np.errstate(all="ignore"):
        chance = 2 * stdtr(n - 1, -quantile(n, CONFIDENCE) * (gap / (high - gap)))
        return np.where((n > 1) & (gap > _ROUNDING * np.fmax.reduce(np.abs(others), axis=0)), chance, 1.0)


def saving(values: Floats, others: Floats, confidence: float) -> Saving:
    """For paired figures that are never negative. Its interval spans zero just where the paired test finds no gap.

    With `a` and `b` the two, Fieller's interval holds each ratio `r` for which Student's interval of ``a - r b`` holds
    zero. It covers too little where `b` is skewed, and the delta method's ``r +- t s(a - r b) / (sqrt(n) mean(b))``
    where the two are near proportional. So on each side this takes the wider.
    """
    known = ~np.isnan(values) & ~np.isnan(others)
    a, b, n = values[known], others[known], int(known.sum())
    if not n:
        return Saving(math.nan)
    if is_same(a, b):
        return Saving(0.0, *[0.0 if n > 1 else math.nan] * 2)
    if not math.isfinite(scale := max(a.max(), b.max())):
        share = math.nan if a.max() == b.max() else 1.0 if b.max() == scale else -math.inf
        return Saving(share, *[share if n > 1 else math.nan] * 2)
    if (a / scale).mean() > (b / scale).mean():
        return saving(b, a, confidence).reversed()
    clear = p_value(a, b) <= 1 - confidence
    a, b = (each / scale / (b / scale).mean() for each in (a, b))
    ratio = float(a.mean())
    if n < 2:
        return Saving(1 - ratio)
    # With x the distance from the estimate, Fieller's condition is (1 - bb) x^2 + 2 eb x - ee <= 0.
    (ee, eb), (_, bb) = (np.cov(a - ratio * b, b) * quantile(n, confidence) ** 2 / n).tolist()
    below = above = math.inf
    if not ee:
        below = above = 0.0 if bb < 1 else math.inf
    elif (square := eb**2 + (1 - bb) * ee) >= 0:
        below, above = (ee / end if end > 0 else math.inf for end in (math.sqrt(square) - eb, math.sqrt(square) + eb))
    low, high = 1 - ratio - max(above, math.sqrt(ee)), min(1.0, 1 - ratio + max(below, math.sqrt(ee)))
    return Saving(1 - ratio, float(max(low, 0.0) if clear else low), float(high))


def replications_needed(values: Floats, others: Floats, confidence: float) -> float:
    """About how many would tell the two apart four times in five, if their gap and its spread are as measured.

    That is the least `n` with ``(t(n - 1, confidence) + t(n - 1, 80%)) s / sqrt(n) <= gap``, rounded up to two digits.
    Few runs tend to understate `s`, so it is raised until it is as often over the truth as under.
    It is NaN with no spread to go by, and infinite if a million would not do.
    """
    n, gap, _, high = interval(others - values)
    if n < 2:
        return math.nan
    spread = (high - gap) * math.sqrt(n) / quantile(n, CONFIDENCE) * math.sqrt((n - 1) / chdtri(n - 1, 0.5))
    counts = _COUNTS[n < _COUNTS]
    enough = (quantile(counts, confidence) + stdtrit(counts - 1, _POWER)) / np.sqrt(counts) * spread <= abs(gap)
    return float(counts[enough][0]) if enough.any() else math.inf
