"""How far a fit has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Report = Callable[[int, int], None]  # the steps that are done, and all that there are


@contextmanager
def reporting(progress: Report | bool, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each few steps that are done."""
    done = 0

    def advance(steps: int) -> None:
        nonlocal done
        done += steps
        report(done, total)

    with _reporter(progress) as report:
        advance(0)
        yield advance
        if done < total:  # A model could not be fitted.
            advance(total - done)


@contextmanager
def _reporter(progress: Report | bool) -> Iterator[Report]:
    """True draws a bar where somebody watches, on a terminal or in a notebook, and clears it afterwards."""
    if not isinstance(progress, bool):
        yield progress
    elif not progress:
        yield lambda done, total: None
    else:
        from rich.console import Console
        from rich.progress import Progress

        stderr = Console(stderr=True)
        watched = stderr.is_terminal or stderr.is_jupyter
        with Progress(console=stderr, transient=True, redirect_stdout=False, disable=not watched) as bar:
            task = bar.add_task("Fitting", total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
