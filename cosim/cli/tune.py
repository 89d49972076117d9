"""``cosim tune``."""

import re
from typing import Annotated, Any

import typer

from cosim.cli import console, options
from cosim.cli.compare import show_missing, show_verdict
from cosim.cli.options import File, Format, Out, Overwrite, Policy, Scheduler, Settings, TableFormat, Workers
from cosim.errors import ScenarioError
from cosim.report.text import Grid, counted
from cosim.scenario.values.keys import assignment


def tune(
    file: File,
    vary: Annotated[
        list[str],
        typer.Option(metavar="KEY=LOW..HIGH", help="A key to search, as in sensors.probe.period=10ms..1s. Repeatable."),
    ],
    policy: Policy = None,
    minimize: Annotated[
        str | None, typer.Option(metavar="NAME", help="A column or a varied key. By default the goal is the objective.")
    ] = None,
    maximize: Annotated[str | None, typer.Option(metavar="NAME", help="The same, where more is wanted.")] = None,
    require: Annotated[
        list[str] | None,
        typer.Option(metavar="BOUND", help="Such as 'p99_error < 0.1', to hold with 95% confidence. Repeatable."),
    ] = None,
    max_bitrate: Annotated[str | None, typer.Option(metavar="RATE", help="A limit on channel_bitrate.")] = None,
    max_energy: Annotated[str | None, typer.Option(metavar="ENERGY", help="A limit on energy.")] = None,
    budget: Annotated[
        int | None, typer.Option(min=2, metavar="N", help="Candidates to try. By default 8, and 16 for each key.")
    ] = None,
    out: Out = None,
    settings: Settings = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    table_format: Format = TableFormat.csv,
    overwrite: Overwrite = False,
) -> None:
    """Search keys for the best objective, or size a network under requirements.

    The winner is measured on fresh replications, so that the search does not flatter it. With --out it also writes
    tuned.toml, the scenario with the winner's values.
    """
    from cosim.api.tune import tune
    from cosim.report.tables import results as tables
    from cosim.study.spelling import inline

    keys = dict(map(_bounds, vary))
    scenario = options.load(file, settings)
    if out is not None:
        options.require_writable(out)
    with console.progress(f"Tuning {scenario.name}") as advance:
        tuning = tune(
            scenario,
            keys,
            policy=policy,
            minimize=minimize,
            maximize=maximize,
            require=require or (),
            max_bitrate=max_bitrate,
            max_energy=max_energy,
            budget=budget,
            out=out,
            workers=workers,
            client=scheduler,
            format=table_format.value,
            overwrite=overwrite,
            progress=advance,
        )
    show_verdict(tuning.study)
    console.say()
    console.say(f"{scenario.name}: the best of {counted(len(tuning.candidates), 'candidate')}", "bold")
    console.say()
    console.show(Grid(["key", "value"], [[key, inline(value)] for key, value in tuning.overrides.items()], left=2))
    console.say()
    console.say(f"On {counted(scenario.replications, 'fresh replication')}:")
    console.show(tables.ranking(tuning.study))
    if out is not None:
        console.note(f"Wrote {out / 'tuned.toml'}, with the candidates and the report beside it.")
    show_missing(tuning.study)


def _bounds(text: str) -> tuple[str, tuple[Any, Any]]:
    mend = "Write it like --vary sensors.probe.period=10ms..1s."
    try:
        key, span = assignment(text)
        if not isinstance(span, list):
            span = [assignment(f"end={end}")[1] for end in re.split(r"\.\.|:", str(span))]
        low, high = span
    except ValueError:
        raise ScenarioError(f"{text!r} is not KEY=LOW..HIGH", mend, key="--vary") from None
    return key, (low, high)
