"""Covariance-based switching: at each turn, the sensor that leaves the least error plus cost."""

import math

import numpy as np

from cosim.numerics.arrays import Floats, square_factor
from cosim.numerics.riccati.steady import Steady
from cosim.planning.schedule.patterns import Patterns, canonical
from cosim.planning.schedule.turns import IDLE, Pattern

_MOST_TURNS = 4000
_LONGEST = 120  # turns, of a stretch that stands in for a cycle
_ALLOWANCE = 4.0  # in the forecaster's seconds


def switching(patterns: Patterns, horizon: int = 1) -> tuple[Pattern, bool]:
    """The cycle that the rule settles into from `P0`, and whether it did. It weighs the error of `horizon` turns."""
    forecaster, period, leads = patterns.forecaster, patterns.period, patterns.leads
    riccati, limit = forecaster.riccati, forecaster.work + _ALLOWANCE
    reach = int(leads.max())
    # Tick 0 of the window is the earliest at which this turn's sample could have been taken.
    steady, sizes = riccati.solve(patterns.round_robin), riccati.sizes(patterns.round_robin)
    factored, P = bool(steady and steady.factored), _narrowed(forecaster.reduction.model.P0, sizes, steady)
    P, units = square_factor(P) if factored else P, np.outer(sizes, sizes)
    ticks, sensors = np.zeros((2, 0), dtype=np.int64)
    start = math.ceil((patterns.lags - leads).max()) + reach  # By then this turn's packet has arrived, whoever sent it.
    nothing = 1e-18 * riccati.error(np.diag(sizes**2))
    history: list[int] = []
    seen: dict[bytes, int] = {}
    while len(history) < _MOST_TURNS and (forecaster.work < limit or len(history) < 2 * patterns.count):
        balanced = (P @ P.T if factored else P) / units
        if not (scale := np.abs(balanced).max() or 1.0) < 1e100:
            break
        state = f"{scale:.9e}".encode() + (np.round(balanced / scale, 10) + 0.0).tobytes()
        state += ticks.tobytes() + sensors.tobytes()
        if state in seen:
            return canonical(history[seen[state] :]), True
        seen[state] = len(history)

        scores = []
        for index in patterns.choices:
            both = (
                (ticks, sensors)
                if index == IDLE
                else (np.append(ticks, reach - leads[index]), np.append(sensors, index))
            )
            stop = start + (horizon - 1) * period + 1
            cycle, lags = patterns.cycle(both[0], both[1], stop)
            error = riccati.summed(P, cycle, lags, start, stop, factored=factored)
            scores.append((error / (period if horizon > 1 else 1) + patterns.costs[index], both))
            forecaster.charge(len(lags))
        least = min(score for score, _ in scores) * (1 + 1e-11) + nothing
        choice = next(i for i, (score, _) in enumerate(scores) if score <= least)  # Rounding must not choose.
        history.append(patterns.choices[choice])
        ticks, sensors = scores[choice][1]
        past = ticks < period
        P = riccati.after(P, patterns.cycle(ticks[past], sensors[past], period)[0], factored=factored)
        ticks, sensors = ticks[~past] - period, sensors[~past]
    return _from_tail(patterns, history or patterns.choices)


def _narrowed(P0: Floats, sizes: Floats, steady: Steady | None) -> Floats:
    """A start that says "unknown" says no less at a width whose rounding does not swamp what is then learned."""
    widest = 1e9 * np.maximum(sizes**2, np.diag(steady.P) if steady else 0)
    shrink = np.sqrt(widest / np.maximum(np.diag(P0), widest))
    return P0 * np.outer(shrink, shrink)


def _from_tail(patterns: Patterns, history: list[int]) -> tuple[Pattern, bool]:
    """Where the covariance is slow to settle, the choices may repeat all the same."""
    tail = history[len(history) // 2 :]
    for length in range(1, len(tail) // 3 + 1):
        if tail[length:] == tail[:-length]:
            return canonical(tail[:length]), True
    return patterns.best([tail[-length:] for length in range(1, min(len(tail), _LONGEST) + 1)]), False
