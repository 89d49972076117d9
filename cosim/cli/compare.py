"""``cosim compare``."""

from typing import TYPE_CHECKING, Annotated

import typer

from cosim.cli import console, options
from cosim.cli.guard import BAD_INPUT, FAILED
from cosim.cli.options import File, Format, Out, Overwrite, Scheduler, Settings, TableFormat, Workers

if TYPE_CHECKING:
    from cosim.report.verdict.sentences import Verdict
    from cosim.study.results import Results


def compare(
    file: File,
    out: Out = None,
    settings: Settings = None,
    precision: Annotated[
        str | None,
        typer.Option(metavar="SHARE", help="Add replications until the ranking, or each mean to 2%, say, is settled."),
    ] = None,
    max_replications: Annotated[int | None, typer.Option(metavar="N", help="The cap on that. By default 200.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    table_format: Format = TableFormat.csv,
    overwrite: Overwrite = False,
) -> None:
    """Rank the policies at every sweep point.

    With --out it also writes the tables, the figures and report.html. The same command then resumes a study that was
    stopped, and reuses the runs that exist.
    """
    from cosim.api.compare import compare

    scenario = options.load(file, settings, shows_notes=True)
    if out is not None:
        options.require_writable(out)
    try:
        with console.progress(scenario.name) as advance:
            study = compare(
                scenario,
                precision=precision,
                max_replications=max_replications,
                out=out,
                workers=workers,
                client=scheduler,
                format=table_format.value,
                overwrite=overwrite,
                progress=advance,
            )
    except KeyboardInterrupt as interrupt:
        if out is not None:
            interrupt.add_note(f"The finished runs are kept in {out}, and the same command resumes.")
        raise
    show_study(study)
    if out is not None:
        console.note(f"Wrote {out / 'report.html'}, with the tables and figures beside it.")
    show_missing(study)


def show_study(results: "Results") -> None:
    """The verdict, and then the table. Where that pushes the answer off the screen, it comes again at the end."""
    from cosim.report.tables import results as tables

    verdict, grid = show_verdict(results), tables.ranking(results)
    console.say()
    console.say(f"{results.manifest['name']}: {tables.scope(results)}", "bold")
    for text in results.manifest["notes"]:
        console.tell(text, "dim")
    console.show(grid)
    if console.scrolls(len(grid.rows) + 2 * len(verdict.points) + 10):
        console.say()
        console.tell(verdict.gain, lead=verdict.answer)


def show_verdict(results: "Results") -> "Verdict":
    from cosim.report.verdict.sentences import judge

    verdict = judge(results)
    console.tell(verdict.gain, lead=verdict.answer)
    for point in verdict.points:
        console.tell(f"- {point}", indent=2)
    return verdict


def show_missing(results: "Results") -> None:
    """Say which runs are missing, and exit with a failure if any of them failed."""
    from cosim.report.tables import results as tables
    from cosim.study.results import failed

    for line in tables.missing(results):
        console.note(line, "missing", "bold red")
    if failed(results):
        raise typer.Exit(FAILED)
    if results.runs.empty:  # No plan was feasible, so only the scenario can be mended.
        raise typer.Exit(BAD_INPUT)
