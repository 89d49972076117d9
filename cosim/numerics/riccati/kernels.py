"""The compiled loops behind `cosim.numerics.riccati.solver`. They work in place, and time is in ticks.

Where `factors` are given, each covariance is held as a square root. Numba compiles only the form that is called for.
"""

import math
from typing import NamedTuple

from cosim.numerics.arrays import Floats
from cosim.numerics.jit.compiled import inline, inner, kernel
from cosim.numerics.kalman import copy, multiply, product
from cosim.numerics.riccati.cycle import Cycle
from cosim.numerics.riccati.doubling import add_sandwich
from cosim.numerics.riccati.factored import Factors, predict, update, weighed


class Powers(NamedTuple):
    """Spans of ticks, over which the summed error from `P` is ``trace(G P) + c``.

    There is an entry for each digit but zero at each place of a number in the `base`, which is 2 or 10.
    """

    F: Floats
    Q: Floats
    G: Floats
    c: Floats
    base: int


@inner
def _add_outer(left: Floats, right: Floats, factor: float, total: Floats) -> None:
    """``total += factor * left right'``, over the size of `total`."""
    for i in range(len(total)):
        scaled = left[i] * factor
        for j in range(len(total)):
            total[i, j] += scaled * right[j]


@inline
def _last_digit(ticks: int, base: int) -> tuple[int, int]:
    """The digits before it, and the digit."""
    return (ticks >> 1, ticks & 1) if base == 2 else (ticks // 10, ticks % 10)


@inner
def _carry(P: Floats, powers: Powers, factors: Factors | None, ticks: int, work: Floats) -> float:
    """Predict `P` over `ticks`, and return the error summed on the way, the last tick left out."""
    total, place = 0.0, -1
    while ticks > 0:
        ticks, digit = _last_digit(ticks, powers.base)
        if digit:
            total += _error(P, powers, factors, place + digit)
            if factors is None:
                add_sandwich(powers.F[place + digit], P, powers.Q[place + digit], P, work)
            else:
                predict(P, powers.F[place + digit], factors, place + digit)
        place += powers.base - 1
    return total


@inner
def _error(P: Floats, powers: Powers, factors: Factors | None, entry: int) -> float:
    total, G = powers.c[entry], powers.G[entry]
    if factors is not None:
        return total + weighed(P, G)
    for i in range(len(P)):
        for j in range(len(P)):
            total += G[i, j] * P[i, j]
    return total


@inner
def _fuse(P: Floats, cycle: Cycle, factors: Factors | None, sample: int, rows: Floats) -> int:
    """``P -= p P C' (C P C' + R)^-1 C P``, for a sample that arrives with probability `p`.

    It returns the number of `rows`. Each starts with ``P c`` given the earlier ones, and ends with the inverse of the
    innovation's variance.
    """
    sensor, n = cycle.sensors[sample], len(P)
    C, m = cycle.C[sensor], cycle.outputs[sensor]
    if factors is not None:
        update(P, C[:m], cycle.R[sensor], cycle.delivery[sample], factors, rows)
        return m
    for i in range(m):
        for j in range(n):
            rows[i, j] = 0.0
        for k in range(n):
            if C[i, k] != 0.0:
                for j in range(n):
                    rows[i, j] += C[i, k] * P[k, j]
        for j in range(m):
            total = cycle.R[sensor, i, j]
            for k in range(n):
                total += rows[i, k] * C[j, k]
            rows[i, n + j] = total
        rows[i, -1] = rows[i, n + i]
    for i in range(m):
        variance = rows[i, n + i]
        rows[i, -1] = 1 / variance if variance > 1e-14 * abs(rows[i, -1]) else 0.0  # It may repeat a perfect output.
        for below in range(i + 1, m):
            factor = rows[below, n + i] * rows[i, -1]
            for j in range(n + m):
                rows[below, j] -= factor * rows[i, j]
        _add_outer(rows[i], rows[i], -rows[i, -1] * cycle.delivery[sample], P)
    return m


@inner
def _track(A: Floats, G: Floats, cycle: Cycle, factors: Factors | None, sample: int, rows: Floats) -> None:
    """Take the `A` and `G` of `filter_cycle` past a sample whose `rows` have just been fused."""
    sensor, n = cycle.sensors[sample], len(A)
    C, m, first = cycle.C[sensor], cycle.outputs[sensor], rows.shape[1] - 1 - n
    for i in range(m):
        seen = rows[i, first:]
        for j in range(n):
            seen[j] = 0.0
        for k in range(n):
            if C[i, k] != 0.0:
                for j in range(n):
                    seen[j] += C[i, k] * A[k, j]
        for above in range(i):
            shared = rows[above, n + i] if factors is None else product(C[i], rows[above])
            for j in range(n):
                seen[j] -= shared * rows[above, -1] * rows[above, first + j]
    for i in range(m):
        seen, weight = rows[i, first:], rows[i, -1] * cycle.delivery[sample]
        _add_outer(seen, seen, weight, G)
        _add_outer(rows[i], seen, -weight, A)


@kernel
def filter_cycle(
    H: Floats, sizes: Floats, powers: Powers, factors: Factors | None, cycle: Cycle, work: Floats, rows: Floats
) -> float:
    """Take `H` through one cycle. Started from ``H + D`` instead, it would end at ``H + A D (I + G D)^-1 A'``.

    `A` and `G` are left in ``work[6:]``. It returns how sharp the cycle is: the most by which the variance of an
    output exceeds that of its innovation, for states as uncertain as in `H` or `sizes`. The plain form loses as much.
    """
    n, now, count, A, G, sharpest = len(H), 0, len(cycle.ticks), work[6], work[7], 0.0
    spreads = work[2, 0]
    for i in range(n):
        spreads[i] = max(sizes[i], math.sqrt(abs(H[i, i])))
        for j in range(n):
            A[i, j], G[i, j] = i == j, 0.0
    for sample in range(count + 1):
        gap, place = (cycle.ticks[sample] if sample < count else cycle.length) - now, -1
        now += gap
        while gap > 0:
            gap, digit = _last_digit(gap, powers.base)
            if digit:
                F = powers.F[place + digit]
                if factors is None:
                    add_sandwich(F, H, powers.Q[place + digit], H, work)
                else:
                    predict(H, F, factors, place + digit)
                multiply(F, A, work[0])
                copy(work[0], A)
            place += powers.base - 1
        if sample < count:
            for i in range(_fuse(H, cycle, factors, sample, rows)):
                size = 0.0
                for k in range(n):
                    size += abs(cycle.C[cycle.sensors[sample], i, k]) * spreads[k]
                if size > 0.0:
                    sharpest = max(sharpest, rows[i, -1] * size**2 if rows[i, -1] > 0.0 else math.inf)
            _track(A, G, cycle, factors, sample, rows)
    return sharpest


@inner
def _tick(cycle: Cycle, sample: int) -> int:
    count = len(cycle.ticks)
    return cycle.ticks[sample % count] + sample // count * cycle.length


@inner
def _sum_between(P: Floats, powers: Powers, factors: Factors | None, start: float, stop: float, work: Floats) -> float:
    """The error summed from `start` to `stop` ticks after `P`. Part of a tick counts in proportion."""
    first, last = math.floor(start), math.floor(stop)
    _carry(P, powers, factors, first, work)
    total = (first - start) * _error(P, powers, factors, 0) + _carry(P, powers, factors, last - first, work)
    return total + (stop - last) * _error(P, powers, factors, 0)


@kernel
def summed_error(
    prior: Floats,
    powers: Powers,
    factors: Factors | None,
    cycle: Cycle,
    lags: Floats,
    start: float,
    stop: float,
    work: Floats,
    rows: Floats,
) -> float:
    """The error summed over ticks from `start` to `stop`, with sample `i` known from ``lags[i]`` ticks after it.

    `prior` is the covariance at tick 0. The samples before the oldest that is still under way are fused once and
    for all. Those after it are replayed at each arrival.
    """
    settled, P, count = work[2], work[3], len(cycle.ticks)
    copy(prior, settled)
    least = lags[0]
    for sample in range(count):
        least = min(least, lags[sample])
    total, now, oldest, settled_at = 0.0, start, 0, 0
    while now < stop:
        while _tick(cycle, oldest) + lags[oldest % count] <= now:
            _carry(settled, powers, factors, _tick(cycle, oldest) - settled_at, work)
            _fuse(settled, cycle, factors, oldest % count, rows)
            settled_at, oldest = _tick(cycle, oldest), oldest + 1
        copy(settled, P)
        at, until, sample = settled_at, stop, oldest
        while _tick(cycle, sample) + least < until:
            tick = _tick(cycle, sample)
            if tick + lags[sample % count] > now:
                until = min(until, tick + lags[sample % count])
            else:
                _carry(P, powers, factors, tick - at, work)
                _fuse(P, cycle, factors, sample % count, rows)
                at = tick
            sample += 1
        total += _sum_between(P, powers, factors, now - at, until - at, work)
        now = until
    return total
