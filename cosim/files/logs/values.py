"""A log's columns of numbers."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from cosim.errors import ScenarioError
from cosim.files.logs.roughness import Array, Rows
from cosim.files.tables.cells import is_date, is_missing, is_value
from cosim.files.tables.table import Table
from cosim.files.text.decoding import count, some

Marks = Sequence[float | str]

_ODD_NUMBER = re.compile(r"\W*\d[\d.,]*\W*")  # such as (1.5), which is to be reported and not skipped


def gap_words(missing: Marks) -> set[str]:
    return {mark.strip().lower() for mark in missing if isinstance(mark, str)}


class Values:
    """Read in two steps, since a word among numbers is a slip in a reading, but not in an id."""

    def __init__(self, table: Table, others: list[int], missing: Marks) -> None:
        self._table, self._others, self._words = table, others, gap_words(missing)
        self._gaps = [mark for mark in missing if not isinstance(mark, str)]
        for word in self._words:
            with suppress(ValueError):
                self._gaps.append(float(word))
        self._wordy: set[int] = set()
        self.columns = [column for column in others if self._holds_numbers(column)]
        self._numbers = np.empty((len(table.lines), len(self.columns)))
        for index, column in enumerate(self.columns):
            self._numbers[:, index] = self._read(column)

    def rough(self) -> Array:
        """The numbers of `columns`, with NaN for gaps and for whatever is not a number. Sums cannot overflow."""
        return np.clip(self._with_gaps(self._numbers), -1e100, 1e100)

    def final(self, keys: list[int], labels: list[str], groups: Rows) -> Array:
        """The numbers of the `columns` that are not `keys`. Reports a slip, and notes what is skipped."""
        table = self._table
        if skipped := [table.names[column] for column in self._others if column not in keys + self.columns]:
            table.notes.append(f"Skipped {count(len(skipped), 'column')} of text or dates: {some(skipped)}.")
        for column in sorted(self._wordy - set(keys)):
            self._blank_text_series(column, labels, groups)
            self._numbers[:, self.columns.index(column)] = table.numbers(column, self._words)
        numbers = self._numbers[:, [column not in keys for column in self.columns]]
        if infinite := int(np.isinf(numbers).sum()):
            table.notes.append(f"Took {count(infinite, 'infinite value')} as missing.")
        numbers = self._with_gaps(numbers)
        if np.isnan(numbers).all():
            raise ScenarioError("the table has no readings", "Give at least one column of numbers.", file=table.path)
        if gaps := int(np.isnan(numbers).sum()):
            table.notes.append(f"There are gaps: {count(gaps, 'missing value')} of {numbers.size}.")
        return numbers

    def _holds_numbers(self, column: int) -> bool:
        sample = [cell for cell in self._table.sample(column) if cell.lower() not in self._words]
        return 4 * sum(is_value(cell) and not is_date(cell) for cell in sample) >= len(sample)

    def _read(self, column: int) -> Array:
        with suppress(ScenarioError):
            return self._table.numbers(column, self._words)
        self._wordy.add(column)
        known = dict.fromkeys(self._table.columns[column], math.nan)
        for cell in known:
            with suppress(ValueError):
                known[cell] = float(cell.replace(",", "."))
        return np.array([known[cell] for cell in self._table.columns[column]])

    def _with_gaps(self, numbers: Array) -> Array:
        return np.where(np.isinf(numbers) | np.isin(numbers, self._gaps), math.nan, numbers)

    def _blank_text_series(self, column: int, labels: list[str], groups: Rows) -> None:
        """In a long layout, one series may hold words, such as "on" and "off", where the others hold numbers."""
        cells = self._table.columns[column]
        has_values = np.bincount(groups, [is_value(cell) or bool(_ODD_NUMBER.fullmatch(cell)) for cell in cells]) > 0
        has_words = np.bincount(groups, [not is_missing(cell) for cell in cells]) > 0
        if (texts := has_words & ~has_values).any() and has_values.any():
            names = [labels[group] for group in np.flatnonzero(texts)]
            self._table.notes.append(f"Skipped the text in {self._table.names[column]!r} of the series {some(names)}.")
            self._table.columns[column] = [
                "" if text else cell for cell, text in zip(cells, texts[groups], strict=True)
            ]
