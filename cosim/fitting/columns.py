"""Which columns of a log to fit."""

import re
from collections.abc import Sequence

import numpy as np

from cosim.errors import ScenarioError, located, suggest
from cosim.files.logs.date_parts import is_part
from cosim.files.logs.recordings import Recording
from cosim.files.tables.cells import split_unit, words
from cosim.files.text.decoding import count, some
from cosim.files.text.units import unit_factor
from cosim.numerics.arrays import Floats
from cosim.scenario.values import limits

FEWEST_VALUES = 40
MOST_COLUMNS = 200
_LABELS = frozenset({"id", "label", "class", "flag", "flags", "status", "mode", "code", "crc", "checksum"})
_COUNTERS = frozenset({"seq", "sequence", "seqno", "counter", "index", "epoch", "packet", "frame", "sample", "reading"})
_COUNTERS |= {"record", "rec"}
_STAMPS = frozenset({"stamp", "timestamp", "nsec", "nsecs", "nanosec"})
_CLOCKS = _STAMPS | {"time", "t", "ts", "clock", "uptime", "elapsed", "epoch", "utc", "unix", "tow", "itow", "tick"}
_CLOCKS |= {"ticks", "millis", "micros", "sec", "secs", "seconds", "ms", "us", "ns", "minutes", "hours", "date"}


def choose(
    log: Recording, columns: Sequence[str], truth: Sequence[str], notes: list[str]
) -> tuple[list[int], list[int]]:
    """The columns to fit, by default all that look like readings, and the truth of each if there is any."""
    with located("truth"):
        true = _find(log, truth)
        if empty := [log.columns[column] for column in true if not len(_known(log, column))]:
            raise ScenarioError(f"{some(empty)} holds no values", "Choose another column.")
    with located("columns"):
        chosen = _find(log, columns) or _readings(log, true, notes)
        limits.require(len(chosen), MOST_COLUMNS, "columns", "Name those to fit.")
        for column in chosen:
            name = log.columns[column]
            if flaw := _flaw(_known(log, column)):
                raise ScenarioError(f"{name!r} cannot be fitted ({flaw})", "Leave it out.")
            if chosen.count(column) > 1 or column in true:
                raise ScenarioError(f"{name!r} is named twice", "Name it once, as a reading or as a truth.")
    if true and len(true) != len(chosen):
        problem = f"{count(len(true), 'column')} of truth for the {count(len(chosen), 'column')} to be fitted"
        mend = "Name the columns to fit too, and in the same order the true value of what each measures."
        raise ScenarioError(f"it gives {problem}, {some([log.columns[each] for each in chosen])}", mend, key="truth")
    for reading, column in zip(chosen, true, strict=False):
        errors = log.values[:, reading] - log.values[:, column]
        if not np.isnan(errors).all() and np.nanmean(errors**2) > 4 * np.nanvar(log.values[:, column]) > 0:
            notes.append(
                f"{log.columns[reading]!r} is far from its truth {log.columns[column]!r}. "
                "Check that they are the same quantity, in the same unit."
            )
    return chosen, true


def _find(log: Recording, names: Sequence[str]) -> list[int]:
    """Names may hold `*`, and several may be joined by commas."""
    found = []
    for name in names:
        try:
            found.append(log.index(name.strip()))
        except ScenarioError:
            if "," in name:
                found += _find(log, [part for part in name.split(",") if part.strip()])
            elif "*" in name:
                found += _matching(log, name.strip())
            else:
                raise
    return found


def _matching(log: Recording, name: str) -> list[int]:
    pattern = re.compile(".*".join(map(re.escape, re.split(r"\*+", name))), re.IGNORECASE)
    if not (found := [index for index, column in enumerate(log.columns) if pattern.fullmatch(column)]):
        raise ScenarioError(f"no column matches {name!r}", suggest(name, log.columns))
    return found


def _readings(log: Recording, true: list[int], notes: list[str]) -> list[int]:
    kept: dict[bytes, int] = {}
    left_out: dict[str, list[str]] = {}
    for column, name in enumerate(log.columns):
        if column not in true:
            values, content = _known(log, column), log.values[:, column].tobytes()
            if reason := _flaw(values) or _role(log, column) or ("a copy of another" if content in kept else ""):
                left_out.setdefault(reason, []).append(name)
            else:
                kept[content] = column
    listed = "; ".join(f"{some(names)} ({reason})" for reason, names in left_out.items())
    if not kept:
        mend = f"Give a log with at least {FEWEST_VALUES} changing readings, or name the columns to fit."
        raise ScenarioError(f"no column looks like a reading to fit: {listed or 'all are truth'}", mend)
    if left_out:
        notes.append(f"Left out {listed}.")
    return list(kept.values())


def _known(log: Recording, column: int) -> Floats:
    return log.values[~np.isnan(log.values[:, column]), column]


def _flaw(values: Floats) -> str:
    """Why nothing can be fitted to these values, if so."""
    if len(values) < FEWEST_VALUES:
        return f"under {FEWEST_VALUES} values"
    if np.abs(values).max() > 1e50:
        return "values past 1e50"
    return "constant" if np.ptp(values) <= max(1e-12 * np.abs(values).max(), 1e-50) else ""


def _role(log: Recording, column: int) -> str:
    """What a column's values are if they are not readings."""
    name, values = log.columns[column], _known(log, column)
    steps, named = np.diff(values), set(words(name))
    usual, whole = np.median(steps), (values == np.rint(values)).all()
    if usual and np.mean(np.abs(steps - usual) <= 1e-6 * abs(usual)) > 0.9:
        return "a counter or clock"
    if whole and named & _COUNTERS and np.mean(steps > 0) > 0.9:
        return "a counter or clock"
    if _is_clock(name, log.times[~np.isnan(log.values[:, column])], values):
        return "a counter or clock"
    if whole and (len(np.unique(values)) <= 2 or named & _LABELS):
        return "a label"
    if whole and np.mean((steps == 1) | (steps == -np.ptp(values))) > 0.9 and np.mean(steps == -1) < 0.01:
        return "a counter or clock"
    return ""


def _is_clock(name: str, times: Floats, values: Floats) -> bool:
    """Whether these are a second time stamp, or a part of one. To rise steadily is not enough, as a reading may."""
    named, whole = words(split_unit(name)[0]), bool((values == np.rint(values)).all())
    if whole and (is_part(name) or not _STAMPS.isdisjoint(named) or named[-1:] == ["dt"]):
        return True
    lag = len(values) // 8
    rates = (values[lag:] - values[:-lag]) / (times[lag:] - times[:-lag])
    rate = float(np.median(rates))
    if rate <= 0 or np.mean(np.abs(rates - rate) < 0.2 * rate) < 0.7:
        return False
    if not _CLOCKS.isdisjoint(named) or unit_factor(split_unit(name)[1], "time"):
        return True
    keeps_time = any(abs(rate * unit - 1) < 0.01 for unit in (1, 1e-3, 1e-6, 1e-9))
    is_large = values.min() > 1e9 or (whole and rate > 2) or name.isdecimal()
    return bool(keeps_time and is_large and np.mean(np.diff(values) >= 0) > 0.9)
