"""A log's columns as they are fitted and replayed: with angles unwrapped, and if asked without spikes."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from cosim.errors import located
from cosim.files.logs.recordings import Recording, read_recording
from cosim.files.text.decoding import count, some
from cosim.numerics.arrays import Floats, Ints
from cosim.plant.recording.angles import find_turn, spell, unwrap
from cosim.plant.recording.faults import spike_heights
from cosim.scenario.values.keys import join


@dataclass(frozen=True, eq=False)
class Signals:
    log: Recording
    used: tuple[int, ...] = ()  # the columns that are looked at
    settled: dict[int, float] = field(default_factory=dict)  # the full turn of each angle; zero if said to be none
    doubtful: dict[int, float] = field(default_factory=dict)  # the same of columns that may be angles, but are kept
    dropped: dict[int, int] = field(default_factory=dict)  # how many spikes, by column

    @cached_property
    def spikes(self) -> dict[int, tuple[Ints, Floats]]:
        """For each column that has spikes: their rows, and their heights."""
        found = {}
        for column in self.used:
            known = np.flatnonzero(~np.isnan(self.log.values[:, column]))
            if (heights := spike_heights(self.log.values[known, column])).any():
                found[column] = known[heights > 0], heights[heights > 0]
        return found

    def without_spikes(self) -> "Signals":
        values = self.log.values.copy()
        for column, (rows, _) in self.spikes.items():
            values[rows, column] = np.nan
        dropped = {column: len(rows) for column, (rows, _) in self.spikes.items()}
        return replace(self, log=replace(self.log, values=values), dropped=dropped)

    def names(self, columns: Iterable[int]) -> str:
        return some([self.log.columns[column] for column in columns])

    def notes(self, key: str) -> list[str]:
        """`key` is how the user spells the setting for angles."""
        notes = []
        if angles := [column for column, turn in self.settled.items() if turn and column in self.used]:
            notes.append(
                f"Unwrapped {self.names(angles)}: an angle goes on past a full turn, and does not jump back. "
                f"To keep the jumps, set `{key} = false`."
            )
        if self.doubtful:
            column, turn = next(iter(self.doubtful.items()))
            example = f"{join(self.log.columns[column])} = {json.dumps(spell(turn))}"
            notes.append(
                f"The jumps in {self.names(self.doubtful)} are kept, though they may be an angle's wraps. To unwrap "
                f"one, give its unit, as in `{key} = {{ {example} }}`."
            )
        if self.dropped:
            spikes = count(sum(self.dropped.values()), "spike")
            notes.append(f"Dropped {spikes} in {self.names(self.dropped)}, so neither sent nor scored.")
        return notes


def prepare(
    log: Recording, quantities: Sequence[Sequence[int]], angles: Mapping[str, float] | bool, kept: Sequence[int] = ()
) -> Signals:
    """Each of `quantities` is the columns that hold one quantity, such as a reading and its truth.

    They are unwrapped together, onto the turn that the first one starts in. Those with a column in `kept` are
    unwrapped only if `angles` names them.
    """
    with located("angles"):
        stated = {} if isinstance(angles, bool) else {log.index(name): turn for name, turn in angles.items()}
    turns, doubtful = {}, {}
    unwrapped: dict[int, Floats] = {}
    for columns in quantities if angles is not False else ():
        if given := [stated[column] for column in columns if column in stated]:
            turn = given[0]
        else:
            found = [find_turn(log.columns[column], _known(log.times, log.values[:, column])[1]) for column in columns]
            turn, sure = max(found, key=lambda each: each[::-1])
            if turn and (not sure or set(columns) & set(kept)):
                doubtful[columns[0]], turn = turn, 0.0
        for column in columns if turn else ():
            values = unwrap(log.values[:, column], turn)
            values -= turn * _turns_apart(log.times, values, unwrapped.get(columns[0], values), turn)
            turns[column], unwrapped[column] = turn, values
    if unwrapped:
        log = replace(log, values=log.values.copy())
        log.values[:, list(unwrapped)] = np.column_stack(list(unwrapped.values()))
    return Signals(log, tuple(column for columns in quantities for column in columns), stated | turns, doubtful)


def _known(times: Floats, values: Floats) -> tuple[Floats, Floats]:
    return times[~np.isnan(values)], values[~np.isnan(values)]


def _turns_apart(times: Floats, values: Floats, other: Floats, turn: float) -> Floats:
    """The whole turns from `other` to each value, so that a turn which one of them missed in a gap does no harm."""
    apart, known = np.zeros(len(values)), ~np.isnan(values)
    apart[known] = np.rint((values[known] - np.interp(times[known], *_known(times, other))) / turn)
    apart[known] = median_filter(apart[known], size=9, mode="mirror")  # A spike in one does not move the other.
    return apart


class Source:
    """A log as it was read. The variants of a scenario share it, and what is prepared from it."""

    def __init__(self, path: Path, **options: Any) -> None:
        self.log = read_recording(path, **options)
        self._prepared: dict[str, Signals] = {}

    def signals(
        self, quantities: list[list[int]], angles: Mapping[str, float] | bool, kept: list[int], *, spikes: bool
    ) -> Signals:
        if (request := repr((quantities, angles, kept, spikes))) not in self._prepared:
            signals = prepare(self.log, quantities, angles, kept)
            self._prepared[request] = signals if spikes else signals.without_spikes()
        return self._prepared[request]
