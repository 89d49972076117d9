"""Comparing policies: `compare`, and the `Study` that it gives."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.api.common import source_of, warn
from cosim.api.load import Source, load
from cosim.files.text.documents import write_atomically
from cosim.study.notices import counted
from cosim.study.results import Results
from cosim.study.runner import Runner
from cosim.study.running.executors import executor
from cosim.study.running.progress import Progress, reporting
from cosim.study.stopping import read_precision
from cosim.study.storing import store
from cosim.study.storing.fingerprints import identity_of
from cosim.study.storing.folder import REPORT, Folder, Place, as_path, checked_format, claim, file_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Study(Results):
    """Every policy at every sweep point, over the replications, as DataFrames in SI units.

    `runs` has a row for each run, and `summary` the means, 95% intervals and paired differences from the first policy.
    `ranking` has each policy's rank at each sweep point, its saving, and whether it is clearly `beaten`.
    `plants`, `sensors`, `actuators`, `states`, `channels`, `links` and `nodes` break each run down. `histograms` holds
    delays and ages, `fronts` error against bit rate, and `missing` what failed or had no plan. `estimates`, `packets`,
    `queues` and `inputs` are a thinned trace of one run of each policy. `manifest` says how it was made, and `warnings`
    what to beware of.
    """

    def __repr__(self) -> str:
        manifest = self.manifest
        missing = f", {len(self.missing):,} missing" if len(self.missing) else ""
        runs = counted(len(self.runs), "run")
        return f"<Study {manifest['name']!r}: policies {', '.join(manifest['policies'])}; {runs}{missing}>"

    def _repr_html_(self) -> str:
        from cosim.report.page import fragment

        return fragment(self)

    def plot(self, kind: str = "error", **options: Any) -> "Figure":
        """Draw one of the report's figures: by default, the error of each policy over the sweep."""
        from cosim.report.figures.catalogue import plot

        return plot(self, kind, **options)

    def report(self, path: Place) -> Path:
        """Write the report, one HTML file that needs no network. In a folder, its name is report.html."""
        from cosim.report.page import render

        file = as_path(path)
        file = file / REPORT if os.path.isdir(file) else file
        write_atomically(file, render(self))
        return file

    def save(self, folder: Place, *, format: str = "csv", overwrite: bool = False) -> Path:
        """Write the tables, as "csv" or "parquet", the manifest and the report. `cosim.read_study` opens them again."""
        format = checked_format(format)
        with claim(folder, identity_of(self.manifest), file_names(format), overwrite) as held:
            publish(self, held, format)
            return held.path


def publish(study: Study, folder: Folder, format: str) -> None:
    """Write a study with its report, and whatever else is staged."""
    from cosim.report.page import files

    try:
        drawn = files(study)
    except Exception:  # The tables are worth having even if they cannot be drawn.
        store.write(study, folder, format)
        raise
    for name, content in drawn.items():
        folder.stage(name).write_bytes(content)
    store.write(study, folder, format)


def compare(
    scenario: Source,
    *,
    precision: float | str | None = None,
    max_replications: int | None = None,
    out: Place | None = None,
    workers: int | None = None,
    client: Any = None,
    format: str = "csv",
    overwrite: bool = False,
    progress: Progress = None,
) -> Study:
    """Run every policy at every sweep point, on common random numbers.

    With a `precision` such as "2%", replications are added until the ranking is settled or the objective's means are
    known that closely, up to `max_replications` (200). The intervals widen to allow for stopping early.

    With `out`, each run is kept in that folder as it finishes, and the tables ("csv" or "parquet") and report.html
    follow at the end. The same call resumes a study that was cut short, and one with more replications, sweep points or
    policies runs only those. A folder that holds another study is refused, unless `overwrite`.

    `workers` is a number of local processes: by default every core, if the study is long enough to pay for them.
    `client` is a Dask client, or a scheduler's address. The tables depend on neither.

    `progress` turns the bar on or off, or is a function of the runs done and their total.
    A run that fails does not raise: it is listed in `Study.missing`, with a warning.
    """
    loaded, format = load(scenario), checked_format(format)
    runner = Runner(loaded, source_of(loaded), read_precision(loaded, precision, max_replications))
    with ExitStack() as stack:
        with executor(workers, client) as chosen:
            folder = None
            if out is not None:
                folder = stack.enter_context(claim(out, runner.identity(), file_names(format), overwrite))
            with reporting(progress, loaded.name) as report:
                study = Study(**vars(runner.run(chosen, report, folder)))
        if folder:
            publish(study, folder, format)
    warn(study.warnings)
    return study


def read_study(folder: Place) -> Study:
    """Open a saved study. Its tables are equal to those that were saved."""
    return Study(**vars(store.read(folder)))
