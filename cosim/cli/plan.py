"""``cosim plan``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cosim.cli import console, options
from cosim.cli.options import File, Overwrite, Policy, Settings
from cosim.scenario.values.keys import assignment, join, split

_MOST_LOOPS = 6  # whose margins are shown


def plan(
    file: File,
    policy: Policy = None,
    kind: Annotated[
        str | None,
        typer.Option("--kind", metavar="KIND", help="allocation, forecast, sampling_rate, schedule or threshold."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="DIR", help="A folder for all of it, or a .toml file for the scenario."),
    ] = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Choose periods, bits, a schedule or thresholds, or forecast a scenario as it is, without simulating.

    It runs a policy's own plan, or the planner that --kind names. The planner's keys go in as --set plan.budget=500.
    With --out it writes planned.toml, which runs as it is, with the candidates and their figure.
    """
    from cosim.api.plan import plan_with
    from cosim.report import plans

    own: dict[str, Any] = {} if kind is None else {"kind": kind}
    others = {}
    for key, value in map(assignment, settings or ()):
        first, *rest = split(key)
        if first != "plan":
            others[key] = value
        elif rest:
            own[join(*rest)] = value
        else:
            own |= value if isinstance(value, dict) else {"kind": value}
    if out is not None:
        options.require_writable(out.parent if out.suffix.lower() in (".toml", ".json") else out)
    with console.progress("Planning"):
        found = plan_with(file, others, policy, own)
        margins = found._margins(_MOST_LOOPS)
    for text in found.warnings:
        console.warn(text)

    console.say(f"{found.scenario.name}: the {found.kind} plan", "bold")
    for grid in plans.grids(found._proposal):
        console.say()
        console.show(grid)
    if lines := plans.sketch(found._proposal):
        console.say()
    for line in lines:
        console.say(line)
    if margins is not None:
        console.say()
        console.show(plans.margins(margins, is_cut=len(margins) == 2 * _MOST_LOOPS))
    console.say()
    console.tell(plans.verdict(found._proposal), "bold")
    if out is not None:
        console.note(f"Wrote {found.save(out, overwrite=overwrite)}")
