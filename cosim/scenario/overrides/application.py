"""Applying overrides by dotted key to a scenario document."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

from cosim.errors import ScenarioError, suggest
from cosim.scenario import kinds
from cosim.scenario.overrides.edits import GROUPED, Edit, keys_of, leaves
from cosim.scenario.values.keys import KeyPath, join, matches
from cosim.scenario.values.settings import shown

Document = dict[str, Any]

# Where a table names a kind, and of which family.
_FAMILIES: dict[KeyPath, str] = {
    ("plant",): "plant",
    ("plants", "*"): "plant",
    ("estimator",): "estimator",
    ("plan",): "planner",
    ("network", "topology"): "topology",
    ("network", "acknowledgements", "delay"): "delay",
    ("channels", "*"): "channel",
    ("channels", "*", "loss"): "loss",
    ("channels", "*", "delay"): "delay",
    ("channels", "*", "order"): "scheduler",
    ("sensors", "*", "trigger"): "trigger",
    ("controllers", "*"): "controller",
    ("controllers", "*", "trigger"): "trigger",
}
# An override may add a name only with these keys. Without them, an unknown name is a misspelling.
_DEFINING = {
    "plants": [{"A", "Q"}, {"system", "Q"}, {"kind", "file"}, {"kind", "coupling"}],
    "sensors": [{"R", "period"}],
    "controllers": [{"kind"}],
    "actuators": [{"node"}, {"inputs"}, {"bits"}, {"limits"}],
    "channels": [{"kind"}],
    "traffic": [{"bits"}, {"load"}, {"rate"}, {"period"}],
}
# Keys that say the same thing in different ways, so that setting one clears the others.
_RIVALS = {"sensors": ("C", "measures"), "traffic": ("rate", "period", "load")}


def apply(document: Document, overrides: Mapping[str, Any]) -> Document:
    """A copy of `document` with `overrides` applied. What they do not touch is shared, so never change either."""
    return apply_edits(document, list(leaves(overrides)))


def apply_edits(document: Document, edits: Iterable[Edit]) -> Document:
    edits = [_spell_out(edit) for edit in edits]
    for section, name in dict.fromkeys((path[0], path[1]) for path, _ in edits if len(path) > 2):
        if _is_defined(document, section, name, edits):
            document = _set(document, (), (section, name), {})

    def turn(edit: Edit) -> tuple[bool, ...]:
        """Groups go before members, kinds before their keys and wildcards before names, whatever the file's order."""
        path = edit[0]
        return _is_stranger(document, path), path[-1] != "kind", "*" not in path

    for path, value in sorted(edits, key=turn):
        for target in _targets(document, path):
            document = _set(document, (), target, value)
    return document


def has_place_for(document: Document, path: KeyPath) -> bool:
    """Whether the document has the name in `path`, and of a kind that takes its key."""
    try:
        return path[0] != "plan" and any(_accepts(document, target) for target in _targets(document, path))
    except ScenarioError:
        return False


def outranks(document: Document, path: KeyPath, later: KeyPath) -> bool:
    """Whether `path` is a single member's key, which a `later` wildcard leaves alone."""
    return path[0] in GROUPED and _is_stranger(document, path) and "*" in later


def member_table(section: str, group: Document, changes: Mapping[str, Any]) -> Document:
    """The table of one member of a group."""
    shared = {key: value for key, value in group.items() if key != "members"}
    edits = leaves(changes, (section, "member"))
    return apply_edits({section: {"member": shared}}, edits)[section]["member"]


def _family(path: KeyPath) -> str | None:
    return next((family for slot, family in _FAMILIES.items() if matches(slot, path)), None)


def _spell_out(edit: Edit) -> Edit:
    path, value = edit
    return (
        ((*path, "kind"), value)
        if isinstance(value, str) and _family(path) in ("trigger", "planner", "scheduler")
        else edit
    )


def _is_stranger(document: Document, path: KeyPath) -> bool:
    """Whether `path` names a plant, a sensor, a channel or traffic that has no table of its own."""
    tables = document.get(path[0], {})
    return path[0] in _DEFINING and len(path) > 1 and isinstance(tables, dict) and path[1] not in ("*", *tables)


def _is_defined(document: Document, section: str, name: str, edits: list[Edit]) -> bool:
    """Whether `edits` add this name, and do not misspell another or mean a group's member."""
    if not _is_stranger(document, (section, name)):
        return False
    given = {path[2] for path, _ in edits if path[:2] == (section, name) and len(path) > 2}
    if not any(needed <= given for needed in _DEFINING[section]):
        return False
    if section in GROUPED:
        alike = get_close_matches(name, document.get(section, {}), cutoff=0.8)
        regrouped = any(name.startswith(f"{path[1]}_") for path, _ in edits if path[2:] in (("count",), ("node",)))
        return not (_group_of(document, section, name) or regrouped) and (not alike or len(given) > 2)
    is_used = any(path[0] == "network" and repr(name) in repr(value) for path, value in edits)
    return is_used or not get_close_matches(name, document.get(section, {}), cutoff=0.8)


def _targets(document: Document, path: KeyPath) -> list[KeyPath]:
    """The places that a key means, once its wildcard or its member's name is resolved."""
    section, tables = path[0], document.get(path[0], {})
    if section == "plants" and "plant" in document and path[1:2] in (("*",), ("plant",)):
        return [("plant", *path[2:])]
    if section == "plants" and "plant" in document and "".join(path[1:2]).startswith("plant_"):
        return [("plant", "members", *path[1:])]
    if section in _DEFINING and path[1:2] == ("*",) and isinstance(tables, dict):
        if not tables:
            raise ScenarioError(f"there are no {section} for * to match", "Remove the key.", key=join(*path))
        every = [(section, each, *path[2:]) for each in tables]
        return [target for target in every if _accepts(document, target)] or every
    if not _is_stranger(document, path):
        return [path]
    name = path[1]
    if section in GROUPED and (group := _group_of(document, section, name)):
        return [(section, group, "members", *path[1:])]
    if name in keys_of(section):
        mend = f"Put a name or * before it, as in {join(section, '*', *path[1:])}."
    elif dotted := [each for each in tables if each.startswith(f"{name}.")]:
        mend = f"Quote a name with dots in it, as in {join(section, dotted[0])}."
    else:
        mend = suggest(name, tables)
    raise ScenarioError(f"there is no {name!r} among the {section}", mend, key=join(*path))


def _group_of(document: Document, section: str, name: str) -> str | None:
    tables = document.get(section, {})
    groups = (group for group in tables if name.startswith(f"{group}_") and _is_group(document, section, tables[group]))
    return max(groups, key=len, default=None)


def _is_group(document: Document, section: str, table: Any) -> bool:
    """Whether a table makes several: by itself, or by belonging to a plant that does."""
    if not isinstance(table, dict):
        return False
    if "count" in table or isinstance(node := table.get("node"), list) or node == "*":
        return True
    plants = document.get("plants", {"plant": document.get("plant")}) if section != "plants" else {}
    owners = (plant for name, plant in plants.items() if str(table.get("plant", name)) == name)
    return any(_is_group(document, "plants", plant) for plant in owners)


def _accepts(document: Document, path: KeyPath) -> bool:
    """Whether every kind along `path` knows the key that follows it."""
    table: Any = document
    for depth, part in enumerate(path):
        table = table if isinstance(table, dict) else {"kind": table}
        family = _family(path[:depth])
        if family and (kind := kinds.find(family, table.get("kind"))) and part not in kind.accepted_keys():
            return False
        table = table.get(part, {})
    return True


def _set(table: Any, here: KeyPath, path: KeyPath, value: Any) -> Document:
    family = _family(here)
    if isinstance(table, list) and (path[0].isdigit() or any(isinstance(item, dict) for item in table)):
        raise ScenarioError(f"{shown(table)} is a list, and has no keys", "Set the whole list.", key=join(*here))
    if isinstance(table, str) and family not in (None, "loss", "delay"):
        table = {"file" if family == "topology" else "kind": table}
    table = dict(table) if isinstance(table, dict) else {}
    key, *rest = path
    if len(here) == 2 and key in (rivals := _RIVALS.get(here[0], ())):
        table = {other: kept for other, kept in table.items() if other == key or other not in rivals}
    if rest:
        table[key] = _set(table.get(key), (*here, key), tuple(rest), value)
        if len(here) == 2 and path == ("trigger", "kind") and isinstance(table.get("members"), dict):
            table["members"] = {name: _follow_kind(member, value) for name, member in table["members"].items()}
        return table
    if family and key == "kind":
        table = _for_kind(table, family, value)
    elif family == "topology" and key == "file":
        table = _for_kind({**table, "kind": "file"}, family, "file")
    if value is None:
        table.pop(key, None)
    elif value != {} or not isinstance(table.get(key), dict):
        table[key] = value
    return table


def _for_kind(table: Document, family: str, name: Any) -> Document:
    """Drop the keys of other kinds. A key that no kind knows stays, to be reported as a misspelling."""
    if (kind := kinds.find(family, name)) is None:
        return table
    foreign = {key for other in kinds.kinds(family).values() for key in other.accepted_keys()}
    foreign -= set(kind.accepted_keys())
    return {key: value for key, value in table.items() if key not in foreign}


def _follow_kind(member: Any, kind: Any) -> Any:
    """A member that only tunes its group's trigger loses the keys that the group's new kind does not take."""
    trigger = member.get("trigger") if isinstance(member, dict) else None
    if not isinstance(trigger, dict) or "kind" in trigger:
        return member
    return {**member, "trigger": _for_kind(trigger, "trigger", kind)}
