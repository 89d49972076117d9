"""One run as a piece of work, here or on another machine. Workers import this, so it stays light."""

import sys
import textwrap
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np

from cosim import __version__
from cosim.engine.record import Columns, Record, Trace
from cosim.engine.run import run
from cosim.errors import ScenarioError, SimulationError
from cosim.scenario.setup import Setup
from cosim.study.running.threads import one_blas_thread

Outcome = Record | str  # a run's record, or the reason why it failed
_SHORTENED_BY, _LEAST_TICKS = 100, 50
_LONGEST_REASON = 600


@dataclass(frozen=True, eq=False)
class Job:
    setup: Setup
    replication: int
    trace: Trace | None = None


def perform(job: Job) -> Record:
    with one_blas_thread():
        record = run(job.setup, job.replication, trace=job.trace)
    return from_plain(vars(record))


def attempt(job: Job) -> Outcome:
    try:
        return perform(job)
    except Exception as error:  # Whatever stops one run, a user's own kind included, must not stop the others.
        if _hides_interrupt(error):
            raise KeyboardInterrupt from None
        return reason(error)


def _hides_interrupt(error: BaseException | None) -> bool:
    """Ctrl-C can come out of compiled code as a `SystemError`, and out of an import as an `ImportError`."""
    return error is not None and (isinstance(error, KeyboardInterrupt) or _hides_interrupt(error.__context__))


def reason(error: BaseException) -> str:
    """One line. The command that repeats the run shows the rest."""
    text = str(error) if isinstance(error, SimulationError | ScenarioError) else f"{type(error).__name__}: {error}"
    return textwrap.shorten(text, _LONGEST_REASON, placeholder=" ...")


def pack(setup: Setup) -> bytes:
    """A setup for the journey, with the code of any kind that a script or a notebook defined."""
    try:
        return cloudpickle.dumps(setup)
    except Exception as error:
        problem = f"the scenario cannot be sent to a worker ({reason(error)})"
        raise ScenarioError(problem, "Keep open files and locks out of your own kinds, or use one worker.") from None


def attempt_packed(packed: bytes, replication: int, trace: Trace | None, version: str) -> Outcome:
    if version != __version__:
        return f"a worker has cosim {__version__}, and the study {version}. Install the same on every machine."
    try:
        setup = cloudpickle.loads(packed)
    except Exception as error:
        return f"a worker could not load the scenario ({reason(error)}). Install your own kinds on every machine."
    return attempt(Job(setup, replication, trace))


def shortened(job: Job) -> Job:
    """The start of a run: enough to compile its kernels, and to tell roughly how long it takes."""
    ticks = max(_LEAST_TICKS, job.setup.ticks // _SHORTENED_BY)
    return replace(job, setup=replace(job.setup, warmup=0, duration=min(job.setup.duration, ticks * job.setup.step)))


def to_plain(record: Record) -> dict[str, Any]:
    """A record as JSON can hold it."""

    def lists(tables: Mapping[str, Columns]) -> dict[str, Columns]:
        return {name: {key: _listed(column) for key, column in table.items()} for name, table in tables.items()}

    return {**vars(record), "tables": lists(record.tables), "traces": lists(record.traces)}


def from_plain(plain: Mapping[str, Any]) -> Record:
    """A record in the one compact form that it has whether it was just made or read back."""

    def compact(tables: Mapping[str, Columns]) -> dict[str, Columns]:
        return {name: compact_columns(table) for name, table in tables.items()}

    summary = {name: np.asarray(value).item() for name, value in plain["summary"].items()}
    return Record(summary, compact(plain["tables"]), dict(plain["warnings"]), compact(plain["traces"]))


def compact_columns(table: Columns) -> Columns:
    """Numbers as arrays of 64 bits, and text as arrays of shared strings."""
    return {key: _compact(column) for key, column in table.items()}


def _compact(column: Any) -> Any:
    if not isinstance(column, np.ndarray) or column.dtype.kind not in "biuf":
        values = _listed(column)
        if any(isinstance(value, str) for value in values):
            return np.array([None if value is None else sys.intern(str(value)) for value in values], dtype=object)
        column = np.array([np.nan if value is None else value for value in values])
    return column.astype({"b": bool, "i": np.int64, "u": np.int64}.get(column.dtype.kind, float), copy=False)


def _listed(column: Any) -> list[Any]:
    with suppress(AttributeError):
        return column.tolist()
    return list(column)
