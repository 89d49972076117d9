"""A fitted model on held-out data: one step ahead, and over the gaps that the policies leave."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cosim.fitting.filtering import Part, run_filter
from cosim.fitting.models import Columns
from cosim.fitting.policies import Trial
from cosim.fitting.stretches import Stretches
from cosim.numerics.arrays import Floats

_MARGIN = 0.98  # of a simpler model's error, which a richer one must get under


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fitted model. Each array but the last has an entry for each column, in the log's units."""

    name: str
    parts: list[Part]
    R: Floats
    error: Floats  # the held-out mean squared error of predicting the next value
    holding: Floats  # the same of repeating the last value
    consistency: Floats  # the mean of each squared error over the variance that the model gives it
    gap_ratios: Floats  # for each policy and sweep point: `mse` over that of holding the last value sent

    @property
    def ratios(self) -> Floats:
        """NaN for a column that stands still wherever it is held out."""
        return self.error / np.where(self.holding > 0, self.holding, np.nan)

    @property
    def ratio(self) -> float:
        """One step ahead. Every column counts alike."""
        return _geometric_mean(self.ratios[self.holding > 0])

    @property
    def gap_ratio(self) -> float:
        """Every sweep point counts alike."""
        return _geometric_mean(self.gap_ratios)

    def beats(self, simpler: "Candidate", rows: float) -> bool:
        """Held-out `rows` hold few long gaps, so a gain that does not show one step ahead too may be chance."""
        margin = _MARGIN if self.ratio < _MARGIN * simpler.ratio else np.clip(1 - 2 / np.sqrt(rows), 0.5, _MARGIN)
        return bool(self.gap_ratio < margin * simpler.gap_ratio)


def _geometric_mean(ratios: Floats) -> float:
    return float(np.exp(np.log(ratios.clip(min=1e-12)).mean())) if len(ratios) else np.nan


class Checker:
    def __init__(self, columns: Columns, held_out: Stretches, trial: Trial) -> None:
        self._held_out, self._trial, self._unit = held_out, trial, columns.change**2
        self._weights = columns.weights * self._unit
        self._holding = trial.holding() @ self._weights

    def check(self, name: str, parts: Iterable[Part]) -> Candidate:
        """Raises `FloatingPointError` for a model whose filter breaks down."""
        data, unit = self._held_out, self._unit
        R, error, consistency = np.empty((3, len(unit)))
        gap_errors, checked = np.zeros(len(self._holding)), []
        for part in parts:
            rows = data.rows(part.columns)
            found = run_filter(part, rows)
            for place, column in enumerate(part.columns):
                at = np.searchsorted(rows.ticks, data.columns[column].ticks[data.counted[column]]), place
                squares = (rows.values[at] - found.predicted[at]) ** 2
                error[column], consistency[column] = squares.mean(), np.mean(squares / found.predicted_variance[at])
            R[part.columns] = part.R
            gap_errors += self._trial.errors(part) @ self._weights[part.columns]
            checked.append(part)
        if not (np.isfinite(gap_errors).all() and (np.isfinite(consistency) & (consistency >= 0)).all()):
            raise FloatingPointError
        holding = np.array([np.mean(each**2) for each in data.changes])
        telling = self._holding > 0  # A threshold under one level of a coarse reading leaves nothing to estimate.
        gap_ratios = gap_errors[telling] / self._holding[telling]
        return Candidate(name, checked, R * unit, error * unit, holding * unit, consistency, gap_ratios)
