"""A log as a scenario names it, and its rows on the ticks."""

from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator, StrictFloat, StrictStr

from cosim.files.logs.recordings import Recording
from cosim.numerics.arrays import Floats, Ints
from cosim.scenario.values.fields import SECOND, Name, Names, PositiveDuration, choice, one_or_more
from cosim.scenario.values.settings import Settings


def _one_of_unit(value: Any) -> Any:
    return f"1 {value}" if isinstance(value, str) and value.strip().isalpha() else value


class LogTable(Settings):
    """A log, and what settles how it is read."""

    file: Name
    """The table of readings."""
    time: Name | None = None
    """The time column."""
    period: PositiveDuration | None = None
    """The time between rows, or for each count of the time column."""
    time_unit: Annotated[PositiveDuration, BeforeValidator(_one_of_unit)] | None = None
    """What one unit of the time column stands for."""
    series: Names | None = None
    """The id columns of a long layout, or "" for a wide one."""
    date_order: Annotated[Literal["dmy", "mdy", "ymd"], choice("dmy", "mdy", "ymd")] | None = None
    """The order of day, month and year."""
    decimal: Annotated[Literal[".", ","], choice(".", ",")] | None = None
    """The decimal mark."""
    missing: Annotated[tuple[StrictFloat | StrictStr, ...], one_or_more()] = ()
    """Further numbers or words that mark a gap."""

    def reader_options(self) -> dict[str, Any]:
        options = {key: getattr(self, key) for key in LogTable.model_fields if key != "file"}
        return options | {key: options[key] and options[key] / SECOND for key in ("period", "time_unit")}


class Readings(NamedTuple):
    """One column on the ticks. A row counts from the first tick at or after its time, and the newest on a tick wins."""

    ticks: Ints  # strictly ascending
    values: Floats
    hidden: int  # rows that a newer one on the same tick hides


def ticks_of(seconds: Floats, step: int) -> Ints:
    """The first tick at or after each time, rounding apart."""
    ticks = seconds * SECOND / step
    slack = min(1000 / step, 1e-3)  # Times written in decimal are off by this much without being late.
    drift = ticks * 0.5 / step if step % 10 and step > 10**6 else 0  # A step of 1/30 s is cut to whole nanoseconds.
    return np.ceil(ticks - slack - drift).astype(np.int64)


def on_ticks(log: Recording, column: int, step: int) -> Readings:
    known = ~np.isnan(log.values[:, column])
    ticks = ticks_of(log.times[known], step)
    newest = np.diff(ticks, append=np.iinfo(np.int64).max) > 0
    return Readings(ticks[newest], log.values[known, column][newest], int(np.sum(~newest)))


def spacing(log: Recording, column: int, quantile: float) -> int | None:
    """A quantile of the nanoseconds between a column's values, or None if it has fewer than two."""
    steps = np.diff(log.times[~np.isnan(log.values[:, column])])
    return max(1, round(np.quantile(steps, quantile, method="lower") * SECOND)) if len(steps) else None


def usual_period(log: Recording, columns: list[int]) -> int:
    """The median nanoseconds between values of the fastest column: exact if the rows keep to it, else two digits."""
    spacings = [each for column in columns if (each := spacing(log, column, 0.5))]
    if not spacings:
        return SECOND
    period = min(spacings)
    for candidate in (round(period, 5 - len(str(period))), period):
        beats = log.times * SECOND / candidate
        if np.mean(np.abs(beats - np.rint(beats)) < 1e-3 + beats / candidate) > 0.5:
            return candidate
    return round(period, -9) if period > 10 * SECOND else round(period, 2 - len(str(period)))
