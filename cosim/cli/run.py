"""``cosim run``."""

from typing import Annotated

import typer

from cosim.cli import console, options
from cosim.cli.options import File, Format, Out, Overwrite, Policy, Settings, TableFormat
from cosim.errors import ScenarioError

_FIGURES = ("trace", "queues", "delay", "age", "loop", "loop_delay", "plants", "topology")


def run(
    file: File,
    policy: Policy = None,
    replication: Annotated[int, typer.Option(min=0, metavar="N", help="Which replication, counted from 0.")] = 0,
    out: Out = None,
    settings: Settings = None,
    trace: Annotated[bool, typer.Option("--trace", help="Also write every estimate and packet.")] = False,
    every: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Write a trace of one tick and one packet in N.")
    ] = None,
    table_format: Format = TableFormat.csv,
    overwrite: Overwrite = False,
) -> None:
    """Run one replication of one policy.

    It takes the first policy unless --policy names another, and the first sweep point unless --set pins another. With
    --out it also writes the tables and figures.
    """
    from cosim.api.simulate import results_of, simulate
    from cosim.report.keys import Terms
    from cosim.report.page import run_grids

    if out is None and (trace or every):
        raise ScenarioError("a trace has nowhere to go", "Add --out DIR.", key="--every" if every else "--trace")
    scenario = options.load(file, settings, shows_notes=True)
    if out is not None:
        options.require_writable(out)
    with console.progress(scenario.name):
        done = simulate(
            scenario,
            policy=policy,
            replication=replication,
            trace=every or trace,
            out=out,
            format=table_format.value,
            overwrite=overwrite,
        )
    results = results_of(done, traces=out is not None)
    (variant,) = results.manifest["variants"]
    where = f", {Terms(results.manifest).label(variant['point'])}" if variant["point"] else ""
    console.say(f"{scenario.name}: {variant['policy']}{where}, replication {replication}", "bold")
    for text in results.manifest["notes"]:
        console.tell(text, "dim")
    for grid in run_grids(results):
        console.say()
        console.show(grid)
    if out is not None:
        from cosim.report.figures import catalogue as figures
        from cosim.report.figures import style

        out = out.expanduser()  # as the tables' folder was
        for kind in _FIGURES:
            if style.why_empty(figure := figures.plot(results, kind)):
                (out / f"{kind}.png").unlink(missing_ok=True)  # It would be that of an earlier run.
            else:
                style.save(figure, out / f"{kind}.png")
        console.note(f"Wrote the tables and figures into {out}.")
