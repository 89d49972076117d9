"""``cosim check``."""

from cosim.cli import console, options
from cosim.cli.options import File, Policy, Settings


def check(file: File, policy: Policy = None, settings: Settings = None) -> None:
    """Show what a scenario resolves to, without running it.

    That is its step, routes, the load offered to each channel, and the modes that no sensor sees. It warns where
    losses leave an unstable plant's error with no mean, or no variance.
    """
    from cosim.report.tables import check as check_tables
    from cosim.scenario.scenario import variants

    scenario = options.load(file, settings)
    checked = [check_tables.examine(variant) for variant in variants(scenario, policy)]
    description = scenario.to_dict().get("description")
    console.tell(f"{scenario.name}: {description}" if description else scenario.name, "bold")
    grids = [check_tables.overview(scenario, checked)]
    feasible = (each for each in checked if each.found)
    if first := max(feasible, key=lambda each: len(each.variant.setup.plants), default=None):
        assert first.found
        grids.append(check_tables.routes(first.found.layout, first.variant.policy))
    if any(most for each in checked if each.found for _, most in each.found.loads.values()):
        grids.append(check_tables.loads(checked))
    for grid in grids:
        console.say()
        console.show(grid)
    for text in check_tables.cautions(checked):
        console.warn(text)
