"""Changing a scenario file itself, as `--set` does."""

from collections.abc import Iterator, Mapping
from typing import Any

from cosim.errors import ScenarioError, suggest
from cosim.scenario.overrides.application import Document, apply_edits, has_place_for, outranks
from cosim.scenario.overrides.edits import Edit, flatten, leaves
from cosim.scenario.overrides.sweeps import Policy, Sweep, read_policies, read_sweep
from cosim.scenario.values.keys import KeyPath, covers, join, matches, split


def edit(document: Document, settings: Mapping[str, Any]) -> Document:
    """The file with `settings` applied. Setting a swept key pins it."""
    sweep, policies = read_sweep(document.get("sweep", {})), {each.name: each for each in read_policies(document)}
    for path, value in [*leaves(settings), *((split(key), value) for key, value in settings.items())]:
        for each in (sweep, *(policy.sweep for policy in policies.values())):
            each.update({swept: [value] for swept in each if matches(path, _narrowed(swept, path, document))})
    edits = []
    for path, value in leaves(settings):
        if path[0] == "sweep" and len(path) > 1:
            sweep[_swept(path)] = value
        elif path[0] == "policies" and len(path) > 2:
            if path[1] != "*" and path[1] not in policies:
                raise ScenarioError(f"there is no policy {path[1]!r}", suggest(path[1], policies), key=join(*path))
            for policy in policies.values() if path[1] == "*" else [policies[path[1]]]:
                _edit_policy(policy, path[2:], value)
        else:
            edits.append((path, value))

    edited = {key: value for key, value in document.items() if key not in ("sweep", "policies")}
    for path, value in _only_for_policies(edited, edits):
        owners = [each for each in policies.values() if any(covers(key, path) for key in _keys(each))]
        for policy in owners:
            _edit_policy(policy, path, value)
        if owners:
            edits.remove((path, value))
    if "policies" in document or any(map(_keys, policies.values())):
        edited["policies"] = {name: _policy_table(policy) for name, policy in policies.items()}
    if table := _sweep_table(sweep):
        edited["sweep"] = table
    replaced = {path[0] for path, _ in edits if path in (("sweep",), ("policies",))}
    return apply_edits({key: value for key, value in edited.items() if key not in replaced}, edits)


def in_vain(settings: Mapping[str, Any], sweep: Sweep, policies: list[Policy], base: Document) -> Iterator[str]:
    """A warning for each setting that no run would see."""

    def undone(path: KeyPath, value: Any, later: list[Edit]) -> bool:
        return any(covers(key, path) and other != value and not outranks(base, path, key) for key, other in later)

    for path, value in leaves(settings):
        lead = f"Setting {join(*path)} has no effect"
        for swept, values in sweep.items():
            if undone(path, value, flatten((swept, each) for each in values)):
                yield f"{lead}, as the sweep overwrites it. Set {join(*swept)} to pin that."
        if all(undone(path, value, policy.edits) for policy in policies):
            yield f"{lead}, as every policy overwrites it. Set, say, {join('policies', policies[0].name, *path)}."


def _narrowed(swept: KeyPath, path: KeyPath, document: Document) -> KeyPath:
    """A wildcard with only one name to match is that name."""
    tables = document.get(swept[0])
    if swept[1:2] == ("*",) and isinstance(tables, dict) and tuple(tables) == path[1:2]:
        return (swept[0], *tables, *swept[2:])
    return swept


def _only_for_policies(base: Document, edits: list[Edit]) -> list[Edit]:
    """The edits with no place in the file's own tables, such as a threshold where all triggers are periodic."""
    changes_kind = any(path[-1] in ("kind", "trigger") for path, _ in edits)
    return [] if changes_kind else [(path, value) for path, value in edits if not has_place_for(base, path)]


def _keys(policy: Policy) -> list[KeyPath]:
    return [*(path for path, _ in policy.edits), *policy.sweep]


def _edit_policy(policy: Policy, path: KeyPath, value: Any) -> None:
    if path[0] == "sweep" and len(path) > 1:
        policy.sweep[_swept(path)] = value
    elif path in policy.sweep:
        policy.sweep[path] = [value]
    else:
        policy.edits[:] = [*(edit for edit in policy.edits if not covers(path, edit[0])), (path, value)]


def _swept(path: KeyPath) -> KeyPath:
    """The key after `sweep.`, which may be quoted whole."""
    return split(path[1]) if len(path) == 2 else path[1:]


def _sweep_table(sweep: Sweep) -> Document:
    return {join(*path): values for path, values in sweep.items() if values is not None}


def _policy_table(policy: Policy) -> Document:
    table = {join(*path): value for path, value in policy.edits}
    return {**table, "sweep": _sweep_table(policy.sweep)} if policy.sweep else table
