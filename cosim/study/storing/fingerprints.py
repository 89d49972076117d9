"""Telling whether two studies ask for the same runs."""

import hashlib
import inspect
import json
from collections.abc import Iterator, Mapping
from typing import Any, TypedDict

import cloudpickle

from cosim import __version__
from cosim.files.text.units import format_quantity
from cosim.scenario import kinds
from cosim.scenario.scenario import Scenario, Variant
from cosim.scenario.values.fields import SECOND
from cosim.study.spelling import label

STUDY = "a comparison"
_ORDERED = ("sensors", "channels", "traffic")  # Their order breaks ties.
_IDENTIFYING = ("policy", "label", "fingerprint", "step", "noise_step")


class Identity(TypedDict):
    """What a folder remembers of its study, from before the first run."""

    what: str  # a study, one run or a tuning, in words
    version: str
    inputs: dict[str, str]
    variants: list[dict[str, Any]]  # with the keys `_IDENTIFYING`
    replications: int


def fingerprint(variant: Variant, *more: Any) -> str:
    """A digest of a variant's keys, its plan's, and the code of the user's own kinds among them."""
    document = {key: value for key, value in variant.document.items() if key not in ("replications", "objective")}
    order = [list(document.get(section, ())) for section in _ORDERED]
    plan = variant.planner and [variant.planner.kind, vars(variant.planner)]
    own_code = sorted({_code(kind) for kind in _own_kinds([document, plan])})
    if variant.networks and variant.networks.rivals:  # They have a say in which draws are kept.
        more = (*more, sorted(map(repr, variant.networks.rivals)))
    text = json.dumps(
        [variant.policy, variant.point, document, order, plan, own_code, more], sort_keys=True, default=_plain
    )
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _plain(value: Any) -> Any:
    if callable(value):  # Its pickle holds the values that it closes over.
        try:
            return [_code(value), hashlib.sha256(cloudpickle.dumps(value)).hexdigest()]
        except Exception:
            return repr(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    return getattr(value, "__dict__", None) or str(value)


def _own_kinds(value: Any) -> Iterator[type]:
    if isinstance(value, str):
        found = (kinds.find(family, value) for family in kinds.FAMILIES)
        yield from (kind for kind in found if kind and not kind.__module__.startswith("cosim."))
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            if not isinstance(item, float | int):
                yield from _own_kinds(item)


def _code(thing: Any) -> str:
    try:
        return inspect.getsource(thing)
    except (OSError, TypeError):  # A notebook's class has no source, but its methods have their instructions.
        members = [thing, *getattr(thing, "__dict__", {}).values()]
        defaults = {name: repr(field.default) for name, field in getattr(thing, "model_fields", {}).items()}
        return repr([defaults, *(_instructions(each.__code__) for each in members if inspect.isfunction(each))])


def _instructions(code: Any) -> Any:
    if not inspect.iscode(code):
        return sorted(map(repr, code)) if isinstance(code, frozenset) else code
    return code.co_code, code.co_names, [_instructions(constant) for constant in code.co_consts]


def identify(what: str, scenario: Scenario, fingerprints: Mapping[Variant, str], replications: int) -> Identity:
    variants = [
        {"policy": variant.policy, "label": label(variant), "fingerprint": each}
        | {"step": variant.setup.step / SECOND, "noise_step": variant.setup.noise_step / SECOND}
        for variant, each in fingerprints.items()
    ]
    inputs = dict(scenario._inputs.digests)
    return Identity(what=what, version=__version__, inputs=inputs, variants=variants, replications=replications)


def identity_of(manifest: Any) -> Identity:
    return Identity(
        what=STUDY,
        version=manifest["versions"]["cosim"],
        inputs=manifest["inputs"],
        variants=[{key: each.get(key) for key in _IDENTIFYING} for each in manifest["variants"]],
        replications=manifest["replications"],
    )


def difference(old: Identity, new: Identity) -> str | None:
    """Why `new` is not `old` or an extension of it, as a phrase; None if it is."""
    if old["what"] != new["what"]:
        return f"it is {old['what']}, and this is {new['what']}"
    if old["version"] != new["version"]:
        return f"it was made by cosim {old['version']}, and this is {new['version']}"
    for name, digest in old["inputs"].items():
        if new["inputs"].get(name, digest) != digest:
            return f"the input file {name!r} has changed"
    fingerprints = {variant["fingerprint"] for variant in new["variants"]}
    by_name = {(variant["policy"], variant["label"]): variant for variant in new["variants"]}
    for variant in old["variants"]:
        if variant["fingerprint"] in fingerprints:
            continue
        where = f"policy {variant['policy']!r}" + (f" at {variant['label']}" if variant["label"] else "")
        if (now := by_name.get((variant["policy"], variant["label"]))) is None:
            return f"it has {where}, which this one lacks"
        key = "noise_step" if variant.get("noise_step") else "step"
        if now[key] and now[key] != variant[key]:
            before, after = (format_quantity(each[key], "time") for each in (variant, now))
            return f'its {key} is {before}, and this one\'s {after}; `{key} = "{before}"` would keep it'
        return f"the settings have changed for {where}"
    if old["replications"] > new["replications"]:
        return f"it has {old['replications']} replications, and this one only {new['replications']}"
    return None
