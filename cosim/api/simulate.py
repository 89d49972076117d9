"""One run: `simulate`, and the `Run` that it gives. Nothing here loads pandas before a table is asked for."""

from contextlib import closing
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.api.common import first_variant, source_of, warn
from cosim.api.load import Scenario, Source, load
from cosim.engine.record import Record, Trace
from cosim.scenario.values import limits
from cosim.study import notices
from cosim.study.cases import Case, prepare, solve
from cosim.study.results import TRACES, Results
from cosim.study.running.executors import whole
from cosim.study.running.jobs import Job, perform
from cosim.study.storing.fingerprints import fingerprint, identify
from cosim.study.storing.folder import Place, checked_format, claim, file_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame, Series

    from cosim.study.assemble import Design


class Run:
    """One replication of one policy, in SI units. `cosim.simulate` makes one."""

    _record: Record

    def __init__(self, scenario: Scenario, case: Case, job: Job, notes: list[str]) -> None:
        self._scenario, self._case, self._job, self._notes = scenario, case, job, notes
        self._is_traced = job.trace is not None
        self._streamed: set[str] = set()  # the traces that went to a file, and are not held

    def __repr__(self) -> str:
        which = f"policy {self._case.variant.policy}, replication {self._job.replication}"
        return f"<Run {self._scenario.name!r}: {which}; mse {self._record.summary['mse']:.4g}>"

    def _repr_html_(self) -> str:
        from cosim.report.page import fragment

        return fragment(results_of(self))

    @property
    def warnings(self) -> list[str]:
        merged = notices.merged([self._case], {(0, 0): self._record})
        return list(dict.fromkeys([*self._notes, *self._scenario.warnings, *merged]))

    @cached_property
    def summary(self) -> "Series":
        """The run's row of a study's `runs`: ``run.summary["mse"]`` is a number."""
        from cosim.study.frames import runs_table

        records = {(0, self._job.replication): self._record}
        return runs_table(self._design().keys(), records, [self._case.answer.planned]).iloc[0].rename(None)

    @cached_property
    def plants(self) -> "DataFrame":
        return self._table("plants")

    @cached_property
    def sensors(self) -> "DataFrame":
        return self._table("sensors")

    @cached_property
    def actuators(self) -> "DataFrame":
        return self._table("actuators")

    @cached_property
    def states(self) -> "DataFrame":
        return self._table("states")

    @cached_property
    def channels(self) -> "DataFrame":
        return self._table("channels")

    @cached_property
    def links(self) -> "DataFrame":
        return self._table("links")

    @cached_property
    def nodes(self) -> "DataFrame":
        return self._table("nodes")

    @cached_property
    def packets(self) -> "DataFrame":
        """Each packet's times and fate, warm-up included. If the run was not traced, it is repeated for this, once."""
        return self._table("packets")

    @cached_property
    def estimates(self) -> "DataFrame":
        """The truth, the estimate and its standard deviation, for each tick and state. See `packets`."""
        return self._table("estimates")

    @cached_property
    def queues(self) -> "DataFrame":
        """The packets waiting on each channel over time. See `packets`."""
        return self._table("queues")

    @cached_property
    def inputs(self) -> "DataFrame":
        """What the actuators applied, as its mean over each tick. See `packets`."""
        return self._table("inputs")

    def plot(self, kind: str = "trace", **options: Any) -> "Figure":
        """Draw one of the report's figures: by default truth, estimate and confidence band, with the packets."""
        from cosim.report.figures.catalogue import plot

        return plot(results_of(self, traces=True), kind, **options)

    def save(self, folder: Place, *, format: str = "csv", overwrite: bool = False) -> Path:
        """Write the run as a study of one, with its traces if it has them. `cosim.read_study` opens it."""
        return self._save(folder, format, overwrite, is_made=not self._streamed)

    def _table(self, name: str) -> "DataFrame":
        from cosim.study.frames import stacked

        if name in TRACES and (not self._is_traced or name in self._streamed):
            self._job = replace(self._job, trace=self._job.trace or Trace())
            self._record, self._is_traced, self._streamed = perform(self._job), True, set()
        columns = (self._record.traces if name in TRACES else self._record.tables).get(name, {})
        keys = self._design().keys()
        return stacked(keys, name, {(0, 0): columns}).iloc[:, len(keys.frame.columns) + 1 :]

    def _design(self) -> "Design":
        from cosim.study.assemble import Design

        return Design(self._scenario, source_of(self._scenario), [self._case], [self._fingerprint], 1)

    @cached_property
    def _fingerprint(self) -> str:
        return fingerprint(self._case.variant, "run", self._job.replication)

    @cached_property
    def _preview(self) -> Record:
        from cosim.study.runner import preview

        return perform(replace(self._job, trace=preview(self._job.setup)))

    def _results(self, record: Record) -> Results:
        from cosim.study.assemble import assemble

        return assemble(self._design(), {(0, self._job.replication): record}, self._notes)

    def _save(self, place: Place, format: str, overwrite: bool, *, is_made: bool) -> Path:
        """Unless the run `is_made`, make it with the folder in hand, so that long traces can go straight there."""
        from cosim.study.storing import store
        from cosim.study.storing.streaming import TraceWriter

        format, job = checked_format(format), self._job
        what = f"a run of replication {job.replication}"
        identity = identify(what, self._scenario, {self._case.variant: self._fingerprint}, 1)
        names = [*file_names(format), *(f"{name}.parquet" for name in TRACES if job.trace)]
        with (
            claim(place, identity, names, overwrite) as folder,
            closing(TraceWriter(folder, self._design().keys(), job.replication)) as writer,
        ):
            if not is_made:
                record = perform(replace(job, trace=job.trace and replace(job.trace, write=writer.write)))
                for name, columns in record.traces.items():
                    writer.write(name, columns)
                self._record, self._streamed = replace(record, traces=writer.finish()), set(writer.streamed)
            store.write(self._results(self._record), folder, format, writer.streamed)
            return folder.path


def simulate(
    scenario: Source,
    *,
    policy: str | None = None,
    replication: int = 0,
    trace: bool | int = False,
    out: Place | None = None,
    format: str = "csv",
    overwrite: bool = False,
) -> Run:
    """Run one replication of one policy, by default the first, at the first sweep point.

    Its figures are exactly those that `compare` finds for that run. `trace` records estimates, packets and queues
    along the way: all with True, and one tick and packet in so many with a number. With `out`, the run is saved to that
    folder, and long traces stream there as Parquet, in bounded memory. A run that fails raises `SimulationError`.
    """
    loaded, format = load(scenario), checked_format(format)
    replication = whole(replication, "replication", 0, 2 * limits.RUNS)
    every = int(trace) if isinstance(trace, bool) else whole(trace, "trace", 1, limits.TICKS)
    variant, notes = first_variant(loaded, policy)
    variant = variant.in_replication(replication)
    case = prepare(variant, solve(variant))
    assert case.setup
    job = Job(case.setup, replication, Trace(every=every, packets_every=every) if every else None)
    run = Run(loaded, case, job, notes)
    if out is None:
        run._record = perform(job)
    else:
        run._save(out, format, overwrite, is_made=False)
    warn(run.warnings)
    return run


def results_of(run: Run, traces: bool = False) -> Results:
    """A run as a study of one. If `traces` are wanted and it holds none, it is repeated for a thinned one."""
    is_held = run._is_traced and not run._streamed
    if not traces:
        return run._results(replace(run._record, traces={}))
    return run._results(run._record if is_held else run._preview)
