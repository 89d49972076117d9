"""What a replay's mean error hides: that a few rows make most of it, or that it passes the signal's own variance."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from cosim.errors import ScenarioError
from cosim.files.text.decoding import count, some
from cosim.numerics.arrays import Floats
from cosim.plant.base import Review, Scored
from cosim.plant.recording.log import Readings, ticks_of
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import Duration, show_time
from cosim.scenario.values.settings import Settings

_WAKE = 64  # rows after a spike or a jump, in which a slow policy may still be off by it
_FEW = 20  # rows at most, and one in a hundred
_STANDS_OUT = 100  # times the other rows' mean squared error
_LARGE = 25  # times a column's mean squared change: a smaller squared error is no outlier, however exact the rest is
_PAST = 1.1  # times the variance, which an estimate that stays at the mean may reach by chance


class Span(Settings):
    """A time in a recording, counted from its first row."""

    start: Duration
    end: Duration

    @model_validator(mode="after")
    def _ascends(self) -> Self:
        if self.end <= self.start:
            problem = f"{show_time(self.end)} is not after the start, {show_time(self.start)}"
            raise ScenarioError(problem, "Give a later time.", key="end")
        return self


def outside(spans: Sequence[Span], readings: Readings, step: int) -> Readings:
    kept = np.ones(len(readings.ticks), dtype=bool)
    for span in spans:
        kept[slice(*np.searchsorted(readings.ticks * step, [span.start, span.end]))] = False
    return Readings(readings.ticks[kept], readings.values[kept], readings.hidden) if spans else readings


class Spikes(NamedTuple):
    """Those of one column, as they bear on one scored quantity."""

    column: str
    quantity: int
    times: Floats  # seconds
    heights: Floats  # in the quantity's unit


class ReplayReview(Review):
    def __init__(
        self, setup: Setup, scored: Scored, truth: list[Readings], spikes: list[Spikes], unscored: Sequence[Span]
    ) -> None:
        self._step, self._names, self._unscored = setup.step, scored.names, unscored
        self._spikes = [(each, ticks_of(each.times, setup.step)) for each in spikes]
        self._end = setup.ticks
        within = [slice(*np.searchsorted(each.ticks, [setup.first_tick, setup.ticks])) for each in truth]
        values = [each.values[part] for each, part in zip(truth, within, strict=True)]
        self._counts = np.array([len(each) for each in values])
        self._variances, self._changes = np.array([_spreads(each) for each in values]).T
        self._weights = scored.weights / np.maximum(self._counts, 1)  # of one squared error in `mse`
        self._spacing = -(-(setup.ticks - setup.first_tick) // max(self._counts.max(), 1))
        self._wake = max(_WAKE * self._spacing, 4 * max(each.period for each in setup.sensors) // setup.step)
        self._squares, self._from_spikes = np.zeros(len(truth)), np.zeros(len(spikes))
        self._worst, self._worst_ticks = np.zeros(0), np.zeros(0, dtype=np.int64)

    def add(self, start: int, errors: Floats, truth: Floats) -> None:
        rows = np.flatnonzero(~np.isnan(errors).all(axis=1))
        ticks, squares = start + rows, np.nan_to_num(errors[rows] ** 2)
        self._squares += squares.sum(axis=0)
        large = np.where(squares > _LARGE * self._changes, squares, 0) @ self._weights
        worst, at = np.append(self._worst, large[large > 0]), np.append(self._worst_ticks, ticks[large > 0])
        kept = np.argsort(-worst, kind="stable")[: np.clip(self._counts.max() // 100, 1, _FEW)]
        self._worst, self._worst_ticks = worst[kept], at[kept]
        # A spike answers for its own row, and for errors of about its size while the filter gets over it.
        for place, ((_, quantity, _, heights), spikes) in enumerate(self._spikes):
            last, own = np.searchsorted(spikes, ticks, "right") - 1, squares[:, quantity]
            since = np.where(last >= 0, ticks - spikes[last], np.inf)
            blamed = (since == 0) | ((since <= self._wake) & (own > (heights[last] / 5) ** 2))
            self._from_spikes[place] += own[blamed].sum() * self._weights[quantity]
            own[blamed] = 0

    def warnings(self) -> dict[str, str]:
        total = float(self._squares @ self._weights)
        if self._from_spikes.sum() > total / 2:
            return {"spikes": self._about_spikes()}
        found = {"few_rows": self._about_few_rows(total), "past_variance": self._about_variance()}
        return {code: text for code, text in found.items() if text}

    def _about_spikes(self) -> str:
        """It has no figure of this run, so that a study says it once for all policies."""
        by_column = {each.column: each.times[ticks < self._end] for each, ticks in self._spikes if ticks[0] < self._end}
        times = np.concatenate(list(by_column.values()))
        makes, them = ("makes", "it") if len(times) == 1 else ("make", "them")
        return (
            f"{count(len(times), 'spike')} in {some(list(by_column))}, at {_listed(times)}, {makes} most of the "
            f"error, so the figures say little about the rest of the log. To leave {them} out, neither sent nor "
            'scored, set `plant.spikes = "drop"`.'
        )

    def _about_few_rows(self, total: float) -> str:
        rows = int(self._counts.max())
        few = self._worst > _STANDS_OUT * (total - self._worst.sum()) / max(rows, 1)
        if rows < 30 or self._worst[few].sum() <= total / 2:
            return ""
        ticks = np.sort(self._worst_ticks[few])
        events = np.split(ticks, np.flatnonzero(np.diff(ticks) > _WAKE // 2 * self._spacing) + 1)
        wake = int(np.clip(rows // (10 * len(events)), 1, _WAKE // 2)) * self._spacing
        spans = [(span.start, span.end) for span in self._unscored]
        spans += [(int(each[0]) * self._step, int(each[-1] + wake) * self._step) for each in events]
        listed = ", ".join(f'{{ start = "{show_time(a)}", end = "{show_time(b)}" }}' for a, b in sorted(spans))
        makes, them = ("makes", "it") if len(ticks) == 1 else ("make", "them")
        return (
            f"{len(ticks)} of {rows:,} rows {makes} {self._worst[few].sum() / total:.0%} of the error, so the figures "
            f"say little about the rest. To leave {them} and the recovery out of the score, set "
            f"`plant.unscored = [{listed}]`."
        )

    def _about_variance(self) -> str:
        telling = (self._variances > 0) & (self._weights > 0)
        ratios = np.divide(self._squares, self._counts * self._variances, out=np.zeros(len(telling)), where=telling)
        if not (past := [self._names[i] for i in np.argsort(-ratios) if ratios[i] > _PAST]):
            return ""
        return (
            f"The error in {some(past)} is {'up to ' * (len(past) > 1)}{float(f'{ratios.max():.2g}'):,g} times the "
            "signal's own variance, so its mean would do better. Too little is sent, or the model overshoots."
        )


def _listed(seconds: Floats) -> str:
    times = [f"{each:.10g} s" for each in np.unique(seconds)[:4]]
    return " and ".join(times) if len(times) < 3 else ", ".join(times[:3]) + " and later" * (len(times) > 3)


def _spreads(values: Floats) -> tuple[float, float]:
    """The variance and the mean squared change. Those of a constant, rounding apart, are zero and infinite."""
    if len(values) < 2 or np.ptp(values) <= 1e-12 * np.abs(values).max():
        return 0.0, np.inf
    return float(values.var()), float(np.mean(np.diff(values) ** 2))
