"""Fitting each model to a log, and keeping the one that best predicts what it was not shown."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.errors import ScenarioError, located
from cosim.files.logs.recordings import Recording
from cosim.files.text.decoding import count, some
from cosim.fitting.checking import Candidate, Checker
from cosim.fitting.filtering import Part
from cosim.fitting.kinematic import WALK, fit_column
from cosim.fitting.models import MODELS, Columns
from cosim.fitting.policies import Trial
from cosim.fitting.progress import Report, reporting
from cosim.fitting.stretches import Series, Split, Stretches, choose_step, split
from cosim.plant.recording.angles import read_angles
from cosim.plant.recording.faults import gap_mark, spike_heights
from cosim.plant.recording.log import on_ticks, usual_period
from cosim.plant.recording.replay import usual_spacing
from cosim.plant.recording.signals import prepare
from cosim.scenario.values import limits
from cosim.scenario.values.fields import SECOND

_FEWEST_FITTED, _FEWEST_CHECKED = 10, 3  # values of each column


@dataclass(frozen=True, eq=False)
class Fitted:
    columns: Columns
    truth: list[str]  # a column for each, or none
    period: int  # nanoseconds between values
    step: int
    values: tuple[int, int]  # how many were fitted on, and how many held out
    candidates: list[Candidate]
    chosen: Candidate
    angles: dict[str, float] | None  # a full turn by column, or zero for no angle. None if none is to be unwrapped
    spiked: bool  # whether spikes were left out


def fit_log(
    log: Recording,
    chosen: list[int],
    truth: list[int],
    models: list[str],
    notes: list[str],
    progress: Report | bool = False,
    angles: Any = True,
) -> Fitted:
    """Fit `models` to the `chosen` columns. What is set aside or doubtful is added to `notes`.

    `progress` turns a bar on or off, or is a function of the steps done and their total. `angles` is as in a plant.
    """
    period = usual_period(log, chosen)
    step = choose_step(log, chosen, period)
    notes += _span_caveats(log, step)
    with located("angles"):
        angles = read_angles(angles)
    signals = prepare(log, [[column, *truth[i : i + 1]] for i, column in enumerate(chosen)], angles)
    notes += signals.notes("angles")
    names = [log.columns[column] for column in chosen]
    readings, spiked = _without_faults(log, signals.log, chosen, step, notes)
    pieces = split(readings, period // step)
    kept = _usable(pieces, names, notes)
    training = pieces.training.of(kept)
    columns = Columns(
        names=[names[i] for i in kept],
        first=np.array([readings[i].values[0] for i in kept]),
        mean=np.array([each.values.mean() for each in training.columns]),
        variance=np.array([readings[i].values.var() for i in kept]),
        change=np.sqrt([np.mean(each**2) for each in training.changes]),
        tick=step / SECOND,
    )
    training, held_out, led_in = (each.of(kept).scaled(columns.mean, columns.change) for each in pieces)
    spacings = [usual_spacing(log, chosen[i], step) for i in kept]
    trial = Trial(led_in, held_out, period // step, spacings, columns.deltas / columns.change)
    with reporting(progress, len(kept) * (len(models) + 1)) as advance:
        candidates = _try(models, training, Checker(columns, held_out, trial), notes, advance)
    best = candidates[0]
    for candidate in candidates[1:]:
        best = candidate if candidate.beats(best, max(map(len, held_out.changes))) else best
    notes += _doubts(best, columns.names)
    return Fitted(
        columns=columns,
        truth=[log.columns[truth[i]] for i in kept if truth],
        period=period,
        step=step,
        values=(sum(map(len, training.changes)), sum(map(len, held_out.changes))),
        candidates=candidates,
        chosen=best,
        angles=None if angles is False else {log.columns[i]: turn for i, turn in signals.settled.items()},
        spiked=spiked,
    )


def _try(
    models: list[str], training: Stretches, checker: Checker, notes: list[str], advance: Callable[[int], None]
) -> list[Candidate]:
    """`advance` is told of the columns that are done: once for the walks that all start from, and for each model."""

    def tracked(parts: Iterable[Part]) -> Iterator[Part]:
        for part in parts:
            yield part
            advance(len(part.columns))

    walks = list(tracked(fit_column(WALK, training, column) for column in range(len(training.columns))))
    candidates = []
    for name in models:
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                candidates.append(checker.check(name, tracked(MODELS[name].fit(training, walks))))
        except (np.linalg.LinAlgError, FloatingPointError):
            if len(models) == 1:
                mend = "Leave out columns that follow from the others, or choose another model."
                raise ScenarioError(f"{name} cannot be fitted to these columns", mend, key="model") from None
            notes.append(f"The model {name} could not be fitted to these columns.")
    return candidates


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


def _without_faults(
    raw: Recording, log: Recording, chosen: list[int], step: int, notes: list[str]
) -> tuple[list[Series], bool]:
    """The columns on the ticks, and whether any had spikes. `log` is `raw` with its angles unwrapped."""
    cleaned = []
    marked: dict[float, list[str]] = {}
    spiked: dict[str, int] = {}
    for column in chosen:
        name, recorded = log.columns[column], on_ticks(raw, column, step).values
        series = Series(*on_ticks(log, column, step)[:2])
        if (mark := gap_mark(recorded)) is not None and (series.values == mark).any():
            marked.setdefault(mark, []).append(name)
            series = series.where(recorded != mark)
        if (wild := spike_heights(series.values) > 0).any():
            spiked[name] = int(wild.sum())
        cleaned.append(series.where(~wild))
    notes += [
        f"{mark:.12g} lies far from all other values of {some(where)}. The fit leaves it out, but the scenario replays "
        "it. If it marks a gap, give it as `missing`."
        for mark, where in marked.items()
    ]
    if spiked:
        notes.append(
            f"The fit leaves out {count(sum(spiked.values()), 'spike')} in {some(list(spiked))}. The scenario replays "
            'spikes, unless you set `plant.spikes = "drop"` in it.'
        )
    return cleaned, bool(spiked)


def _usable(pieces: Split, names: list[str], notes: list[str]) -> list[int]:
    usable = [
        len(fitted) >= _FEWEST_FITTED and len(checked) >= _FEWEST_CHECKED and bool(fitted @ fitted)
        for fitted, checked in zip(pieces.training.changes, pieces.held_out.changes, strict=True)
    ]
    if not all(usable):
        rest = some([name for name, good in zip(names, usable, strict=True) if not good])
        if not any(usable):
            problem = f"{rest}: too few changing values to fit on and to hold out"
            raise ScenarioError(problem, "Give a longer log, or one with fewer gaps.", key="columns")
        notes.append(f"Left out {rest} (too few changing values to fit on and to hold out).")
    return np.flatnonzero(usable).tolist()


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
