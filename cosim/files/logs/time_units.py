"""What one unit of a column of times stands for, and the period that a log's preamble states."""

import math
import re
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from cosim.errors import ScenarioError
from cosim.files.tables.cells import is_number, split_unit, words
from cosim.files.tables.numbers import to_number
from cosim.files.tables.table import Table
from cosim.files.text.units import format_quantity, parse_quantity, unit_factor

DAY = 86_400
_NAMES = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
# Seconds since 1970 stay under this for three thousand years.
_LARGEST_SECONDS = 1e11
# Programs that name no unit: their time column, another name that shows who wrote it, and the unit.
_CONVENTIONS = (
    ("%?time", r"field\d*(\..*)?", 1e-9),  # ROS
    ("timestamp", r"timestamp_sample|\w+_timestamp_relative", 1e-6),  # PX4
    (r"X_Value(_\d+)?", ".*", 1.0),  # LabVIEW
)
_INTERVAL = re.compile(r"delta ?[xt]|dt|(?:(?:sampl(?:e|ing)|scan|log(?:ging)?|time) ?)?(?:interval|period)")
_RATE = re.compile(r"fs|(?:sampl(?:e|ing)|scan|data) ?(?:rate|frequency)")


def heading_unit(heading: str) -> str:
    name, unit = split_unit(heading)
    return unit or next((word for word in words(name)[-1:] if unit_factor(word, "time")), "")


def epoch_unit(counts: NDArray[np.float64]) -> float | None:
    """The unit in which these are times since 1970 of the years 2001 to 2039, if there is one."""
    low, high = np.quantile(counts, [0.1, 0.9], method="nearest")
    return next((unit for unit in _NAMES if low * unit >= 1e9 and high * unit < 2.2e9), None)


def own_unit(table: Table, column: int, counts: NDArray[np.float64]) -> float:
    """The seconds in one unit of a column, from its name, its cells or their size. A guess is noted."""
    name, largest = table.names[column], float(np.abs(counts).max())
    mend = 'Set time_unit to what one unit stands for, as in time_unit = "1 ms", or set period.'
    if unit := table.unit(column) or heading_unit(name):
        if (factor := unit_factor(unit, "time")) is not None:
            return float(factor)
        if unit.lower() not in ("utc", "gmt", "unix", "epoch"):
            problem = f"the column {name!r} is in {unit!r}, which is not a unit of time"
            raise ScenarioError(problem, mend, key="time_unit", file=table.path)
    steps = np.diff(np.unique(counts))
    step = float(np.median(steps)) if len(steps) else 0.0
    guess = guess_unit(table, name, counts)
    if guess is None or ("date" in name.lower() and largest < 1e6) or _could_be_days(counts, step):
        problem = f"the column {name!r} has no unit, and {table.columns[column][0]} is hardly in seconds"
        mend += ' A spreadsheet\'s dates count days, which is time_unit = "1 d".' if largest < 1e6 else ""
        raise ScenarioError(problem, mend, key="time_unit", file=table.path)
    if not name.startswith("X_Value"):
        table.notes.append(
            f"The column {name!r} has no unit, so it was read as {_NAMES[guess]}"
            + " since 1970" * (guess == epoch_unit(counts))
            + f", which puts its times {format_quantity(float(f'{step * guess:.3g}'), 'time')} apart" * (step > 0)
            + ". If that is wrong, set time_unit."
        )
    return guess


def guess_unit(table: Table, name: str, counts: NDArray[np.float64]) -> float | None:
    """The unit that makes sense of times that have none, or None if several might."""
    steps = np.diff(np.unique(counts))
    step = float(np.median(steps)) if len(steps) else 0.0
    is_whole = bool(np.all(counts == np.rint(counts)))
    is_steady = len(steps) > 8 and np.mean(np.abs(steps - step) <= 0.25 * step) > 0.5
    epoch = epoch_unit(counts)
    for time, other, unit in _CONVENTIONS:
        fits = unit == 1 or (is_whole and step * unit >= 1e-5)
        if fits and re.fullmatch(time, name) and any(re.fullmatch(other, each) for each in table.names):
            return unit
    if epoch and not (is_whole and is_steady and step * epoch > 1900 and not _is_round(step * epoch)):
        return epoch
    if np.quantile(np.abs(counts), 0.5, method="lower") > _LARGEST_SECONDS:
        return None
    # Nobody logs every 1001 or 4000 seconds. These are a controller's counts since it started.
    is_odd = is_whole and step >= 450 and not _is_round(step)
    if name == "timestamp" and is_whole and step >= 450:
        has_arrays = any(re.fullmatch(r"[a-z_]+\[0\]", each) for each in table.names)
        if has_arrays or (is_odd and step > 1900 and counts.min() >= 1e6 and (is_steady or counts.min() < 3e8)):
            return 1e-6  # PX4 again, in a topic with one stamp.
    if is_odd and is_steady and np.ptp(steps[np.abs(steps - step) <= 0.25 * step]) > 0:
        return 1e-3 if step < 1e5 else None
    return 1.0


def _is_round(seconds: float) -> bool:
    """Whether people would choose this interval: ten minutes, a quarter of an hour, two hours, a week."""
    minutes = (10, 12, 15, 20, 30, 40, 45, 60, 90, 120, 180, 240, 360, 480, 720, 1440, 2880, 10_080, 43_830, 525_960)
    return any(abs(seconds / 60 / each - 1) < (0.02 if each != 43_830 else 0.05) for each in minutes)


def _could_be_days(counts: NDArray[np.float64], step: float) -> bool:
    """Whether these look like a spreadsheet's dates: days since 1900, in steps that are round only as days."""
    if not (counts.min() > 30_000 and counts.max() < 60_000):
        return False
    return abs(math.remainder(step * DAY, 1)) < 1e-3 < abs(math.remainder(step * 1e4, 1))


def stated_period(table: Table) -> float | None:
    """The seconds between rows, from a line above the table such as "Delta_X,0.01" or "Sample rate: 100 Hz"."""
    for row in table.preamble:
        line = " ".join(filter(None, row))
        if not (found := re.fullmatch(r"([^\d:=]{2,40}?)[\s:=]+(\.?\d.*)", line)):
            continue
        label, unit = split_unit(found[1])
        key, cells = " ".join(words(label)), found[2].split()
        is_rate = _RATE.fullmatch(key) is not None
        if not (is_rate or _INTERVAL.fullmatch(key)):
            continue
        if len(cells) > 1 and all(map(is_number, cells)):  # Each column has its own.
            pairs = zip(row, table.columns, strict=False) if len(row) > len(cells) else []
            cells = sorted({cell for cell, column in pairs if is_number(cell) and any(column)} or set(cells))
            if len(cells) > 1:
                problem = f"the columns have different periods, by the line {line[:60]!r}"
                raise ScenarioError(problem, "Save those of each period in a file of their own.", file=table.path)
        if not (unit or is_rate or key == "delta x" or not is_number(" ".join(cells))):
            continue  # A bare "Interval: 10" may be in any unit.
        with suppress(ValueError, ZeroDivisionError):
            number = f"{to_number(cells[0], table.decimal)!r}" if is_number(cells[0]) else cells[0]
            value = parse_quantity(" ".join([number, *cells[1:], unit]), "frequency" if is_rate else "time")
            if 1e-9 <= (period := float(1 / value if is_rate else value)) <= 1e9:
                table.notes.append(f"The rows are {format_quantity(period, 'time')} apart, by the line {line[:60]!r}.")
                return period
    return None
