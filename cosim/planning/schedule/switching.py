"""Covariance-based switching: at each turn, the sensor that leaves the least error plus cost."""

import math

import numpy as np

from cosim.control.scheduling import weighed_by_cost
from cosim.numerics.arrays import Floats, Ints, square_factor
from cosim.numerics.riccati.steady import Steady
from cosim.planning.schedule.patterns import Patterns, canonical
from cosim.planning.schedule.turns import IDLE, Pattern

_MOST_TURNS = 4000
_LONGEST = 120  # turns, of a stretch that stands in for a cycle
_ALLOWANCE = 4.0  # in the forecaster's seconds


class _Window:
    """One part's covariance, and the samples after it. Tick 0 is the earliest that this turn's sample could have."""

    def __init__(self, patterns: Patterns, index: int, horizon: int) -> None:
        self._patterns, self._index, self._part = patterns, index, patterns.forecaster.parts[index]
        part, cycle = self._part, patterns.round_robin[index]
        self._riccati = riccati = (
            part.reduction.weighed(weighed_by_cost(part.setup).error_weights, part.tick) if part.loop else part.riccati
        )
        steady, sizes = riccati.solve(cycle), riccati.sizes(cycle)
        self._factored, P = bool(steady and steady.factored), _narrowed(self._part.reduction.model.P0, sizes, steady)
        self._P, self._units = square_factor(P) if self._factored else P, np.outer(sizes, sizes)
        self._ticks, self._sensors = np.zeros((2, 0), dtype=np.int64)
        self._reach = int(patterns.leads.max())
        # By then this turn's packet has arrived, whoever sent it.
        self._start = math.ceil((patterns.lags - patterns.leads).max()) + self._reach
        self._stop = self._start + (horizon - 1) * patterns.period + 1
        self._ticks_weighed = patterns.period if horizon > 1 else 1
        self.nothing = 1e-18 * riccati.error(np.diag(sizes**2))

    def state(self) -> bytes:
        """To ten digits. It is empty if the error is past all bounds."""
        balanced = (self._P @ self._P.T if self._factored else self._P) / self._units
        if not (scale := np.abs(balanced).max() or 1.0) < 1e100:
            return b""
        digits = f"{scale:.9e}".encode() + (np.round(balanced / scale, 10) + 0.0).tobytes()
        return digits + self._ticks.tobytes() + self._sensors.tobytes()

    def error(self, sensor: int) -> float:
        """If this sensor has the turn."""
        cycle, lags = self._patterns.cycle(self._index, *self._with(sensor), self._stop)
        self._patterns.forecaster.charge(self._part, len(lags))
        summed = self._riccati.summed(self._P, cycle, lags, self._start, self._stop, factored=self._factored)
        return summed / self._ticks_weighed

    def advance(self, sensor: int) -> None:
        """Past a turn that this sensor has."""
        (ticks, sensors), period = self._with(sensor), self._patterns.period
        past = ticks < period
        cycle = self._patterns.cycle(self._index, ticks[past], sensors[past], period)[0]
        self._P = self._riccati.after(self._P, cycle, factored=self._factored)
        self._ticks, self._sensors = ticks[~past] - period, sensors[~past]

    def _with(self, sensor: int) -> tuple[Ints, Ints]:
        if self._patterns.owners[sensor] != self._index:
            return self._ticks, self._sensors
        return np.append(self._ticks, self._reach - self._patterns.leads[sensor]), np.append(self._sensors, sensor)


def switching(patterns: Patterns, horizon: int = 1) -> tuple[Pattern, bool]:
    """The cycle that the rule settles into from `P0`, and whether it did. It weighs the error of `horizon` turns."""
    forecaster, limit = patterns.forecaster, patterns.forecaster.work + _ALLOWANCE
    windows = [_Window(patterns, index, horizon) for index in range(len(forecaster.parts))]
    nothing = sum(window.nothing for window in windows)
    history: list[int] = []
    seen: dict[tuple[bytes, ...], int] = {}
    while len(history) < _MOST_TURNS and (forecaster.work < limit or len(history) < 2 * patterns.count):
        if not all(state := tuple(window.state() for window in windows)):
            break
        if state in seen:
            return canonical(history[seen[state] :]), True
        seen[state] = len(history)

        scores = _errors(patterns, windows) + patterns.costs[patterns.choices]
        least = scores.min() * (1 + 1e-11) + nothing  # Rounding must not choose.
        history.append(patterns.choices[int(np.argmax(scores <= least))])
        for window in windows:
            window.advance(history[-1])
    return _from_tail(patterns, history or patterns.choices)


def _errors(patterns: Patterns, windows: list[_Window]) -> Floats:
    """Of all parts together, for each choice. It changes only that of its own part."""
    if len(windows) == 1:
        return np.array([windows[0].error(sensor) for sensor in patterns.choices])
    patterns.forecaster.work += 1.5e-4 * len(windows)
    idle = np.array([window.error(IDLE) for window in windows])
    errors = np.tile(idle, (len(patterns.choices), 1))
    for row, sensor in enumerate(patterns.choices):
        if (owner := patterns.owners[sensor]) >= 0:
            errors[row, owner] = windows[owner].error(sensor)
    return errors.sum(axis=1)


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
    longest = min(len(tail), max(_LONGEST, 2 * len(patterns.round_robin)))
    return patterns.best([tail[-length:] for length in range(max(1, longest - _LONGEST + 1), longest + 1)]), False
