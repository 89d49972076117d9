"""Finding the columns that tell apart the series of a long layout."""

import re
from contextlib import suppress
from functools import reduce
from itertools import combinations

import numpy as np

from cosim.errors import ScenarioError
from cosim.files.logs.date_parts import is_part
from cosim.files.logs.roughness import Rows
from cosim.files.logs.turns import FEW, Key, Readings, combine, judge
from cosim.files.tables.cells import identifiers, words
from cosim.files.tables.table import Table
from cosim.files.text.decoding import some

_QUANTITIES = frozenset({"variable", "field", "measurement", "parameter", "metric", "quantity"})
_SOURCES = frozenset(
    {"id", "mote", "moteid", "node", "nodeid", "sensor", "device", "station", "series", "name", "channel"}
    | {"tag", "topic", "location", "room", "site", "signal"}
)
# These name states and readings too, so the name alone does not do.
_HINTS = frozenset({"ch", "chan", "src", "source", "addr", "address", "probe", "host"})


def _keys(table: Table, others: list[int], readings: Readings) -> list[Key]:
    """The columns of text or of whole numbers that recur, the likeliest first."""
    keys, rows = [], len(table.lines)
    for column in others:
        # Ids such as "1a" and "2b" look like numbers with a unit.
        is_text = column not in readings.columns or np.isnan(readings.values[:, readings.columns.index(column)]).all()
        parts = words(table.names[column])
        if is_part(table.names[column]) or not (is_text or all(map(str.isdecimal, identifiers(table.sample(column))))):
            continue
        labels = {label: code for code, label in enumerate(dict.fromkeys(table.columns[column]))}
        if not 1 < len(labels) < rows or not table.sample(column):
            continue
        stem = set(parts) - {"no", "nr", "num", "number"}
        is_named = bool(stem) and (stem <= _SOURCES | _QUANTITIES or parts[-1] == "id")
        # A column of numbers called "sensor" or "channel" may just as well hold readings.
        is_id = is_named and (is_text or parts[-1] in ("id", "mote", "node", "moteid", "nodeid"))
        codes = np.array([labels[cell] for cell in table.columns[column]])
        keys.append(
            Key(
                column,
                codes,
                bool(is_text),
                is_named or (bool(stem) and stem <= _HINTS | _SOURCES),
                is_id and 2 * len(labels) <= rows,
            )
        )
    return sorted(keys, key=lambda key: (not key.is_named, not key.is_text))


def find_series(table: Table, others: list[int], readings: Readings) -> list[int]:
    """The columns of ids, if the layout is long.

    A column is one if it tells rows of one time apart, if its values take turns, or if its name says so.
    """
    keys = _keys(table, others, readings) if len(others) > 1 else []
    chosen: list[Key] = []
    groups = np.zeros(len(table.lines), dtype=np.intp)
    while (keys := _refining(keys, groups)) and (found := _next_keys(table, keys, groups, readings)):
        for key in found:
            chosen.append(key)
            groups = combine(groups, key.codes)
    _check_numbers(table, keys, chosen, groups, readings)
    if chosen:
        names = [table.names[column] for column in sorted(key.column for key in chosen)]
        table.notes.append(
            f"Read a long layout, with a series for each {' and '.join(map(repr, names))}."
            + ' If those are readings, set series to "".' * any(not (key.is_id or key.is_text) for key in chosen)
        )
    for key in [key for key in keys if judge(key, groups, readings) == "doubtful"][:1]:
        table.notes.append(
            f"Did not split the rows by {table.names[key.column]!r}, though it may tell several sources apart. "
            "If it does, set series to it."
        )
    return sorted(key.column for key in chosen)


def _refining(keys: list[Key], groups: Rows) -> list[Key]:
    return [key for key in keys if combine(groups, key.codes).max() > groups.max()]


def _next_keys(table: Table, keys: list[Key], groups: Rows, readings: Readings) -> list[Key]:
    repeats = readings.repeats(groups)
    if 4 * repeats >= len(groups) and (found := _separating(keys, groups, readings)):
        return found
    if turning := next((key for key in keys if judge(key, groups, readings) == "sources"), None):
        # An id that settles this one is the better name, as a node's is beside its gateway's.
        finer = (key for key in keys if key.is_id and not _refining([turning], key.codes))
        return [next(finer, turning) if not groups.any() else turning]
    # The turns of one id may be hidden by the jumps of another.
    for one, other in combinations([key for key in keys if key.codes.max() < FEW][:5], 2):
        both = Key(one.column, combine(one.codes, other.codes), is_text=False)
        is_pair = both.codes.max() > max(one.codes.max(), other.codes.max())
        trials = [(both, groups), (one, combine(groups, other.codes)), (other, combine(groups, one.codes))]
        if is_pair and all(judge(key, within, readings) == "sources" for key, within in trials):
            return [one, other]
    if groups.any():
        return [key for key in keys if key.is_id and _is_quantity(table, key)][:1]
    named = [key for key in keys if key.is_id or (key.is_named and 10 * readings.repeats(key.codes) < repeats)]
    return _finest(table, named) if named else []


def _is_quantity(table: Table, key: Key) -> bool:
    return key.is_text and not _QUANTITIES.isdisjoint(words(table.names[key.column]))


def _separating(keys: list[Key], groups: Rows, readings: Readings) -> list[Key]:
    """The fewest columns of text, or named as ids, that together tell nearly all rows of one time apart."""
    repeats, rows = readings.repeats(groups), len(groups)

    def separate(keys: list[Key]) -> bool:
        combined = reduce(combine, [key.codes for key in keys], groups)
        return 10 * readings.repeats(combined) < repeats

    # A remark, or the number of a packet, tells any rows apart.
    keys = [key for key in keys if (key.is_named or key.is_text) and (2 * key.codes.max() < rows or rows < 10)]
    keys = [key for key in keys if key.is_text or judge(key, groups, readings) != "counter"]
    for size in range(1, len(keys) + 1):
        if separate(found := keys[:size]):
            for key in reversed(keys[: size - 1]):
                if separate(rest := [each for each in found if each is not key]):
                    found = rest
            return found
    return []


def _finest(table: Table, keys: list[Key]) -> list[Key]:
    """Of several columns that are named as ids, the one that settles all others, and those that name a quantity."""
    sources = [key for key in keys if not _is_quantity(table, key)]
    for key in sources:
        if all(combine(key.codes, other.codes).max() == key.codes.max() for other in sources):
            return [key]
    if sources:
        raise _ask(table, sources, [])
    return keys[:1]


def _check_numbers(table: Table, keys: list[Key], chosen: list[Key], groups: Rows, readings: Readings) -> None:
    """Refuse to average rows of one time that a column of whole numbers tells apart, though it may be a reading."""
    rows, repeats = len(groups), readings.repeats(groups)
    if 4 * repeats >= rows:
        few = [key for key in keys if key.codes.max() < 2 * rows / (rows - repeats)]
        if fitting := [key for key in few if 10 * readings.repeats(combine(groups, key.codes)) < repeats]:
            raise _ask(table, fitting, chosen)


def _ask(table: Table, keys: list[Key], chosen: list[Key]) -> ScenarioError:
    names = [table.names[key.column] for key in keys]
    example = ",".join([*(table.names[key.column] for key in chosen), names[0]])
    problem = f"the rows seem to come from several sources, told apart by {some(names)}"
    mend = f'Set series to the columns of ids, as in series = {example!r}, or to "" if there are none.'
    return ScenarioError(problem, mend, key="series", file=table.path)


def left_out_key(table: Table, others: list[int], groups: Rows, readings: Readings) -> int | None:
    """A further column of ids, whose sources the stated `groups` merge."""
    with suppress(ScenarioError):
        for key in _next_keys(table, _refining(_keys(table, others, readings), groups), groups, readings):
            return key.column
    return None


def label_rows(table: Table, keys: list[int]) -> tuple[list[str], Rows]:
    """The names of the series in ascending order, and each row's index among them."""
    if not keys:
        return [""], np.zeros(len(table.lines), dtype=np.intp)
    cells = list(zip(*(identifiers(table.columns[key]) for key in keys), strict=True))

    def natural(ids: tuple[str, ...]) -> tuple[list[str], tuple[str, ...]]:
        return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), each) for each in ids], ids

    indices = {ids: index for index, ids in enumerate(sorted(set(cells), key=natural))}
    if (blank := ("",) * len(keys)) in indices:
        raise table.error(cells.index(blank), f"has nothing in the column {table.names[keys[0]]!r}", "Give its id.")
    labels = ["_".join(filter(None, ids)) for ids in indices]
    if len(set(labels)) < len(labels):
        labels = ["|".join(ids) for ids in indices]
    return labels, np.array([indices[ids] for ids in cells])
