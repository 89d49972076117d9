"""The gains of the Kalman filter along each path of a loop's chain.

The filter's state is joined by the samples under way, so a late one is fused exactly as a replay would fuse it. Where
paths meet, their covariances are averaged. That is exact unless samples are lost. It then gives the best filter whose
gains depend only on the fates that the chain remembers (Smith and Seiler, 2003), which nears the Kalman filter fast.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats
from cosim.planning.loops.timing import Chain, Event, Path, Timers


class _Stage(NamedTuple):
    """``P = T P T' + Q``, and then the sample in these rows arrives, if there are any."""

    T: Floats
    Q: Floats
    rows: slice | None


def samples_under_way(timers: Timers) -> list[tuple[int, int]]:
    """When each was taken and by which sensor, the oldest first."""
    return sorted((timer.born, timer.who) for timer in timers if timer.event == Event.ARRIVE)


class Gains:
    """`moved(start, stop)` gives the model's `F` and `Q`. `C` and `R` are by sensor."""

    def __init__(
        self,
        moved: Callable[[int, int], tuple[Floats, Floats]],
        C: Sequence[Floats],
        R: Sequence[Floats],
        prior: Floats,
    ) -> None:
        self._moved, self._C, self._prior = moved, C, prior
        self._R = [
            own + np.diag(1e-13 * np.diag(rows @ prior @ rows.T) + 1e-300) for rows, own in zip(C, R, strict=True)
        ]

    def along(self, chain: Chain, rounds: int) -> list[list[Floats]]:
        """For each path and each arrival on it, the gain for the state and then for each sample under way.

        It starts from the `prior`, and goes on for at most so many `rounds` once the chain has settled.
        """
        stages = [self._stages(chain.states[path.source].timers, path) for path in chain.paths]
        gains: list[list[Floats]] = [[] for _ in stages]
        chances, sums = {0: 1.0}, {0: self._prior}  # by node: its chance, and that times its mean covariance
        for turn in range(chain.cycles + rounds):
            before, later = dict(sums), (dict[int, float](), dict[int, Floats]())
            for index, (source, target, chance, *_) in enumerate(chain.paths):
                if source in sums:
                    P, gains[index] = _filtered(sums[source] / chances[source], stages[index])
                    into = later if chain.states[target].starts_cycle else (chances, sums)
                    into[0][target] = into[0].get(target, 0) + chance * chances[source]
                    into[1][target] = into[1].get(target, 0) + chance * chances[source] * P
            chances, sums = later
            if turn + 1 >= chain.cycles and all(_are_near(P, before[node]) for node, P in sums.items()):
                break
        return gains

    def _stages(self, timers: Timers, path: Path) -> list[_Stage]:
        n, live, stages = len(self._prior), samples_under_way(timers), []

        def rows_of(samples: Sequence[tuple[int, int]]) -> list[int]:
            ends = dict(zip(live, n + np.cumsum([len(self._C[who]) for _, who in live]), strict=True))
            return [row for each in samples for row in range(ends[each] - len(self._C[each[1]]), ends[each])]

        T = np.eye(n + len(rows_of(live)))
        Q = np.zeros_like(T)
        for (time, event, who, born, *_), after in path.actions:
            if event == Event.SAMPLE:
                grown = np.vstack([np.eye(len(T)), self._C[who] @ np.eye(n, len(T))])
                T, Q = grown @ T, grown @ Q @ grown.T
                Q[grown.shape[1] :, grown.shape[1] :] += self._R[who]
                live.append((born, who))
            elif event == Event.ARRIVE:
                kept = [each for each in live if each == (born, who) or each in samples_under_way(after)]
                rows, live = [*range(n), *rows_of(kept)], kept
                own = rows_of([(born, who)])
                stages.append(_Stage(T[rows], Q[rows][:, rows], slice(own[0], own[-1] + 1)))
                T, Q = np.eye(len(rows)), np.zeros((len(rows), len(rows)))
            elif event == Event.WAIT:
                F, noise = self._moved(born, time)
                T[:n], Q[:n] = F @ T[:n], F @ Q[:n]
                Q[:, :n] = Q[:, :n] @ F.T
                Q[:n, :n] += noise
        rows = [*range(n), *rows_of(samples_under_way(path.end))]
        return [*stages, _Stage(T[rows], Q[rows][:, rows], None)]


def _filtered(P: Floats, stages: Sequence[_Stage]) -> tuple[Floats, list[Floats]]:
    gains: list[Floats] = []
    for T, Q, rows in stages:
        P = T @ P @ T.T + Q
        if rows:
            S = P[rows, rows]
            gains.append(K := np.asarray(P[:, rows] / S if len(S) == 1 else np.linalg.solve(S, P[rows]).T, float))
            P = P - K @ P[rows]
            P = (P + P.T) / 2
    return P, gains


def _are_near(P: Floats, other: Floats) -> bool:
    return not (np.abs(P - other).diagonal() > 1e-8 * np.abs(P.diagonal())).any()
