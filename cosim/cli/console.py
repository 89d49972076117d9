"""All that the commands print: results on standard output, and progress and warnings on standard error."""

import contextlib
import io
import os
import shutil
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterator
from typing import TextIO

from rich.console import Console
from rich.text import Text

from cosim.report.terminal import lay_out
from cosim.report.text import Grid, printable

_PLAIN = {"±": "+-", "µ": "u", "–": "-", "−": "-", "─": "-", "…": "...", "×": "x", "≈": "~", "·": "-", "→": "->"}


def say(text: str = "", style: str = "") -> None:
    """A line of the result."""
    _print(sys.stdout, Text(_spell(text, sys.stdout), style))


def tell(text: str, style: str = "", *, indent: int = 0, lead: str = "") -> None:
    """A paragraph of the result, after a bold `lead`. Only a terminal wraps it, so that a file can be searched."""
    text = _spell(f"{lead} {text}".strip() if lead else text, sys.stdout)
    if _is_terminal(sys.stdout):
        width = max(indent + 20, min(_width(), 110))
        text = textwrap.fill(
            text, width, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False
        )
    paragraph = Text(text, style)
    paragraph.stylize("bold", 0, len(_spell(lead, sys.stdout)))
    _print(sys.stdout, paragraph)


def scrolls(lines: int) -> bool:
    """Whether so many lines would push the first of them off the screen."""
    return _is_terminal(sys.stdout) and lines > shutil.get_terminal_size().lines


def show(grid: Grid) -> None:
    _print(sys.stdout, lay_out(grid, _width(), lambda text: _spell(text, sys.stdout)))


def emit(text: str) -> None:
    """Output for another program, such as JSON, exactly as it is."""
    _write(sys.stdout, text + "\n")


def note(text: str, label: str = "", style: str = "") -> None:
    """A line on standard error, never wrapped."""
    _print(sys.stderr, Text.assemble((f"{label}: " if label else "", style), _spell(text, sys.stderr)))


def warn(text: str) -> None:
    note(text, "warning", "bold yellow")


def complain(text: str) -> None:
    note(text, "error", "bold red")


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """Gives ``advance(done, total)``, which moves a bar if standard error is a terminal."""
    if not _is_terminal(sys.stderr):
        yield lambda done, total: None
        return
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    # What goes to standard error meanwhile, such as the notice of compiling, is printed above the bar.
    bar = Progress(*columns, console=Console(file=sys.stderr), transient=True, redirect_stdout=False)
    task = bar.add_task(_spell(label, sys.stderr), total=None)
    held: list[warnings.WarningMessage] = []  # until the bar is gone, which they would tear
    try:
        with warnings.catch_warnings(record=True) as held, bar:
            yield lambda done, total: bar.update(task, completed=done, total=total)
    finally:
        for each in held:
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)


def _is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty()


def _width() -> int:
    """A file or a pipe has no edge, unless COLUMNS says so."""
    return shutil.get_terminal_size((80 if _is_terminal(sys.stdout) else 1000, 24)).columns


def _spell(text: str, stream: TextIO) -> str:
    """`text` without control characters, and within the stream's encoding."""
    text, encoding = printable(text), getattr(stream, "encoding", None) or "utf-8"
    if text.isascii():
        return text
    for character, plain in _PLAIN.items():
        if not character.encode(encoding, "ignore"):
            text = text.replace(character, plain)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _print(stream: TextIO, text: Text) -> None:
    if _is_terminal(stream):
        Console(file=stream, soft_wrap=True, highlight=False).print(text)
    else:
        _write(stream, text.plain + "\n")


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    try:
        stream.write(text)
        stream.flush()
    except OSError as error:
        silence(stream)
        # A reader that has seen enough, such as `head`, is no reason to leave files unwritten.
        if stream is not sys.stderr and not isinstance(error, BrokenPipeError):
            raise OSError(error.errno, error.strerror, "standard output") from None


def silence(stream: TextIO) -> None:
    """Send what is left for a broken stream nowhere, or Python would fail again on flushing it at exit."""
    with contextlib.suppress(io.UnsupportedOperation), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
