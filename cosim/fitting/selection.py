"""Fitting each model to a log, and keeping the one that best predicts what it was not shown."""

from dataclasses import dataclass, replace

import numpy as np

from cosim.errors import ScenarioError
from cosim.files.logs.recordings import Recording
from cosim.files.text.decoding import count, some
from cosim.fitting import faults
from cosim.fitting.filtering import Part, innovations, smoother
from cosim.fitting.kinematic import WALK, fit_column
from cosim.fitting.models import MODELS, Columns
from cosim.fitting.progress import Report, reporting
from cosim.fitting.stretches import Stretches, choose_step, split
from cosim.numerics.arrays import Floats
from cosim.plant.recording_log import Readings, on_ticks, usual_period
from cosim.scenario import limits
from cosim.scenario.fields import SECOND

_MARGIN = 0.98  # of a simpler model's held-out error, which a richer one must get under
_FEWEST_FITTED, _FEWEST_CHECKED = 10, 3  # values of each column


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fitted model. Each array has an entry for each column, in the log's units."""

    name: str
    parts: list[Part]
    R: Floats
    error: Floats  # the held-out mean squared error of predicting the next value
    holding: Floats  # the same of repeating the last value
    consistency: Floats  # the mean of each squared error over the variance that the model gives it

    @property
    def ratios(self) -> Floats:
        """NaN for a column that stands still wherever it is held out."""
        return self.error / np.where(self.holding > 0, self.holding, np.nan)

    @property
    def ratio(self) -> float:
        """The geometric mean, in which every column counts alike."""
        ratios = self.ratios[self.holding > 0].clip(min=1e-12)
        return float(np.exp(np.log(ratios).mean())) if len(ratios) else np.nan


@dataclass(frozen=True, eq=False)
class Fitted:
    columns: Columns
    truth: list[str]  # a column for each, or none
    period: int  # nanoseconds between values
    step: int
    values: tuple[int, int]  # how many were fitted on, and how many held out
    candidates: list[Candidate]
    chosen: Candidate


def fit_log(
    log: Recording,
    chosen: list[int],
    truth: list[int],
    models: list[str],
    notes: list[str],
    progress: Report | bool = False,
) -> Fitted:
    """Fit `models` to the `chosen` columns. What is set aside or doubtful is added to `notes`.

    `progress` turns a bar on or off, or is a function of the steps done and their total.
    """
    with reporting(progress) as report:
        return _fit(log, chosen, truth, models, notes, report)


def _fit(
    log: Recording, chosen: list[int], truth: list[int], models: list[str], notes: list[str], progress: Report
) -> Fitted:
    period = usual_period(log, chosen)
    step = choose_step(log, chosen, period)
    notes += _span_caveats(log, step)
    names = [log.columns[column] for column in chosen]
    readings = _without_faults([on_ticks(log, column, step) for column in chosen], names, notes)
    training, held_out = split(readings, period // step)
    kept = _usable(training, held_out, names, notes)
    training, held_out = training.of(kept), held_out.of(kept)
    columns = Columns(
        names=[names[i] for i in kept],
        first=np.array([readings[i].values[0] for i in kept]),
        mean=np.nanmean(training.values, axis=0),
        variance=np.array([readings[i].values.var() for i in kept]),
        change=np.sqrt(np.nanmean(training.changes**2, axis=0)),
        tick=step / SECOND,
    )
    training, held_out = (replace(d, values=(d.values - columns.mean) / columns.change) for d in (training, held_out))

    progress(0, len(models))
    walks = [fit_column(WALK, training, column) for column in range(len(kept))]
    candidates = []
    for done, name in enumerate(models, 1):
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                candidates.append(_check(name, MODELS[name].fit(training, walks), held_out, columns))
        except (np.linalg.LinAlgError, FloatingPointError):
            if len(models) == 1:
                mend = "Leave out columns that follow from the others, or choose another model."
                raise ScenarioError(f"{name} cannot be fitted to these columns", mend, key="model") from None
            notes.append(f"The model {name} could not be fitted to these columns.")
        progress(done, len(models))
    best = candidates[0]
    for candidate in candidates[1:]:
        best = candidate if candidate.ratio < _MARGIN * best.ratio else best
    notes += _doubts(best, columns.names)
    sizes = int(training.counted.sum()), int(held_out.counted.sum())
    return Fitted(columns, [log.columns[truth[i]] for i in kept if truth], period, step, sizes, candidates, best)


def _span_caveats(log: Recording, step: int) -> list[str]:
    """A replay has to tick through every gap."""
    ticks, longest = log.times[-1] * SECOND / step, np.argmax(np.diff(log.times))
    gap = f"from {log.times[longest]:g} s to {log.times[longest + 1]:g} s"
    limits.require(
        ticks + 10, limits.TICKS, "ticks", f"Check the times around its longest gap, {gap}, or split it there."
    )
    if ticks > max(100 * len(log.times), 1e7):
        return [f"The log is mostly gaps, the longest {gap}, so a replay takes {ticks:,.0f} ticks and will be slow."]
    return []


def _without_faults(readings: list[Readings], names: list[str], notes: list[str]) -> list[Readings]:
    cleaned = []
    marked: dict[float, list[str]] = {}
    spiked: dict[str, int] = {}
    for name, (ticks, values, hidden) in zip(names, readings, strict=True):
        if (mark := faults.gap_mark(values)) is not None:
            marked.setdefault(mark, []).append(name)
            ticks, values = ticks[values != mark], values[values != mark]
        if (wild := faults.spikes(values)).any():
            spiked[name] = int(wild.sum())
        cleaned.append(Readings(ticks[~wild], values[~wild], hidden))
    notes += [
        f"{mark:.12g} lies far from all other values of {some(where)}. The fit leaves it out, but the scenario replays "
        "it. If it marks a gap, give it as `missing`."
        for mark, where in marked.items()
    ]
    if spiked:
        spikes = count(sum(spiked.values()), "spike")
        notes.append(f"The fit leaves out {spikes} in {some(list(spiked))}. The scenario replays them.")
    return cleaned


def _usable(training: Stretches, held_out: Stretches, names: list[str], notes: list[str]) -> list[int]:
    usable = (training.counted.sum(axis=0) >= _FEWEST_FITTED) & (held_out.counted.sum(axis=0) >= _FEWEST_CHECKED)
    usable &= np.nansum(training.changes**2, axis=0) > 0
    if not usable.all():
        rest = some([name for name, good in zip(names, usable, strict=True) if not good])
        if not usable.any():
            problem = f"{rest}: too few changing values to fit on and to hold out"
            raise ScenarioError(problem, "Give a longer log, or one with fewer gaps.", key="columns")
        notes.append(f"Left out {rest} (too few changing values to fit on and to hold out).")
    return np.flatnonzero(usable).tolist()


def _check(name: str, parts: list[Part], held_out: Stretches, columns: Columns) -> Candidate:
    R, error, consistency = np.empty((3, len(columns.names)))
    for part in parts:
        data = held_out.of(part.columns)
        errors, variances = innovations(smoother(part, data), part, data)
        R[part.columns] = part.R
        error[part.columns] = np.nanmean(errors**2, axis=0)
        consistency[part.columns] = np.nanmean(errors**2 / variances, axis=0)
    if not (np.isfinite(consistency) & (consistency >= 0)).all():
        raise FloatingPointError
    unit = columns.change**2
    return Candidate(name, parts, R * unit, error * unit, np.nanmean(held_out.changes**2, axis=0) * unit, consistency)


def _doubts(best: Candidate, names: list[str]) -> list[str]:
    doubts = []
    if worse := [name for name, ratio in zip(names, best.ratios, strict=True) if ratio > 1.5]:
        doubts.append(f"On held-out data, {best.name} predicts {some(worse)} worse than holding the last value does.")
    if off := [name for name, each in zip(names, best.consistency, strict=True) if not 1 / 3 < each < 3]:
        doubts.append(
            f"Held-out errors of {some(off)} are over three times, or under a third of, the variance that the model "
            "expects: the log is calm at times and lively at others. Go by `mse`, not by `predicted_mse`."
        )
    return doubts
