"""Finding and validating a scenario."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from cosim.api.kinds import load_kinds
from cosim.engine.checks.preflight import preflight
from cosim.errors import ScenarioError, suggest
from cosim.scenario.scenario import Scenario, from_document, from_file, variants
from cosim.scenario.values.settings import shown

__all__ = ["Scenario", "Source", "load", "locate", "shipped"]

Source = Scenario | str | PathLike[str] | Mapping[str, Any]


def load(source: Source, settings: Mapping[str, Any] | None = None) -> Scenario:
    """Read and validate a scenario: a TOML or JSON file, the name of a shipped one, or a dict.

    `settings` changes values by dotted key first, as ``--set`` does. Bad input raises `ScenarioError`.
    """
    load_kinds()
    if not isinstance(settings, Mapping | None):
        raise ScenarioError(f"{shown(settings)} is not a dict", 'Write it like {"duration": "5 s"}.', key="settings")
    if isinstance(source, Scenario):
        if not settings:
            return source
        scenario = source.set(settings)
    elif isinstance(source, Mapping):
        scenario = from_document(source, settings)
    elif isinstance(source, str | PathLike):
        scenario = from_file(locate(source), settings)
    else:
        raise ScenarioError(f"{shown(source)} is not a scenario", "Give a path, the name of an example, or a dict.")
    for variant in variants(scenario):
        if variant.planner is None:  # A plan may be what makes the rest feasible, so it is checked once applied.
            variant.require(preflight)
    return scenario


def shipped() -> dict[str, Path]:
    """The example scenarios, by name. A wheel holds them in the package, and a checkout beside it."""
    package = Path(__file__).parents[1]
    folder = package / "topologies" if (package / "topologies").is_dir() else package.parent / "topologies"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(name: str | PathLike[str]) -> Path:
    """A file of that name, or else the shipped example."""
    path, examples = Path(name), shipped()
    try:
        if path.is_file() or path.parent != Path():
            return path
    except OSError as error:
        raise ScenarioError(f"it cannot be opened: {error.strerror}", "Check the path.", file=path) from None
    if str(name) in examples:
        return examples[str(name)]
    if path.exists():
        return path
    nearby = [each.name for pattern in ("*.toml", "*.json") for each in sorted(Path().glob(pattern))]
    raise ScenarioError(
        "there is no such file, and no example of that name", suggest(name, [*examples, *nearby]), file=path
    )
