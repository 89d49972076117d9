"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

Report = Callable[[int, int], None]  # the runs that are done, and all that there are
Progress = Report | bool | None


@contextmanager
def reporting(progress: Progress, title: str) -> Iterator[Report]:
    """With None, a bar shows only where somebody watches: on a terminal, or in a notebook."""
    if callable(progress):
        yield progress
    elif progress or (progress is None and _is_watched()):
        with _bar(title) as report:
            yield report
    else:
        yield lambda done, total: None


def _is_watched() -> bool:
    in_notebook = "ipykernel" in sys.modules and find_spec("ipywidgets") is not None
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def _bar(title: str) -> Iterator[Report]:
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("runs"),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    stderr = console.Console(stderr=True)
    with progress.Progress(*columns, console=stderr, refresh_per_second=4, redirect_stdout=False) as bar:
        task = bar.add_task("".join(filter(str.isprintable, title)), total=None)

        def report(done: int, total: int) -> None:
            if bar.tasks[0].total is None:  # Runs from before a resumption say nothing of the speed.
                bar.reset(task, total=total, completed=done)
            bar.update(task, total=total, completed=done)

        yield report
