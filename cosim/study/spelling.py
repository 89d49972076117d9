"""Sweep points and runs, as a user would write them."""

import json
import shlex
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from cosim.errors import ScenarioError
from cosim.scenario.overrides.sweeps import column_value
from cosim.scenario.resolving.random_networks import SEED_KEY
from cosim.scenario.scenario import Scenario, Variant
from cosim.scenario.values.keys import assignment, join, split

_DIMENSIONS = {
    "time": "duration warmup step noise_step period phase delay processing_delay min_interval max_silence slot "
    "horizon timeout deadline jitter",
    "bitrate": "bitrate max_bitrate",
    "frequency": "rate",
    "bits": "bits header_bits",
    "ratio": "load loss delivery probability drift",
}


def dimension(key: str, values: list[Any]) -> str | None:
    """What a key measures: by its values' units, or else by its name."""
    by_unit = (column_value(value, split(key))[1] for value in values)
    by_name = (each for each, names in _DIMENSIONS.items() if split(key)[-1] in names.split())
    return next(filter(None, (*by_unit, *by_name)), None)


def label(variant: Variant) -> str:
    point = variant.spelled_point.items()
    return ", ".join(f"{key} = {value if isinstance(value, str) else inline(value)}" for key, value in point)


def inline(value: Any) -> str:
    """A value as one line of TOML."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{inline(key)} = {inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(inline, value))}]"
    return json.dumps(value, ensure_ascii=False, default=repr)


def command(scenario: Scenario, source: str, variant: Variant, replication: int | None) -> str:
    """What repeats one run: a shell command, or a line of Python if the scenario is in no file."""
    pins = _pins(variant)
    if variant.networks and variant.networks.rivals and variant.origin.own:  # Pinning its sweep takes rivals away.
        with suppress(ScenarioError):
            pins[f"{join('policies', variant.policy)}.{SEED_KEY}"] = variant.networks.seed_of(replication or 0)
    if not source:
        loaded = f"cosim.load(scenario, {pins!r})" if pins else "scenario"
        return f"cosim.simulate({loaded}, policy={variant.policy!r}, replication={replication or 0})"
    earlier = {key: value for settings in scenario._settings for key, value in settings.items()}
    settings = {key: value for key, value in earlier.items() if key not in pins} | pins
    words = ["cosim", "run", f"./{source}" if source.startswith("-") else source, "--policy", variant.policy]
    words += [] if replication is None else ["--replication", str(replication)]
    return shlex.join(words + [word for key, value in settings.items() for word in ("--set", _setting(key, value))])


def _pins(variant: Variant) -> dict[str, Any]:
    """The settings that leave its policy no other sweep point, and every other policy valid."""
    origin = variant.origin
    # A wildcard would pin a narrower swept key too, so it goes first.
    pins = {join(*path): value for path, value in sorted(origin.shared, key=lambda pin: "*" not in pin[0])}
    pins |= {join("policies", variant.policy, "sweep", *path): [value] for path, value in origin.own}
    if pins and variant.step_key not in origin.document():  # Fewer periods may have another default step.
        pins[variant.step_key] = variant.document[variant.step_key]
    return pins


def _setting(key: str, value: Any) -> str:
    is_bare = isinstance(value, str) and value[:1].isalnum() and assignment(f"key={value}")[1] == value
    return f"{key}={value if is_bare else inline(value)}"
