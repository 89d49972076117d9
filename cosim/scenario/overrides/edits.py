"""Reading a table of overrides as edits, however it divides its keys between dots and nested tables."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from cosim.errors import ScenarioError
from cosim.scenario import kinds
from cosim.scenario.loop_tables import ActuatorTable
from cosim.scenario.tables import OWNED, TrafficTable
from cosim.scenario.values.keys import KeyPath, join, matches, split
from cosim.scenario.values.settings import shown

Edit = tuple[KeyPath, Any]

# Tables of plain values by the user's own names, in which a dot is always part of the name.
_BY_NAME = (
    ("network", "positions"),
    ("network", "topology", "positions"),
    ("plan", "cost"),
    ("plant", "truth"),
    ("plants", "*", "truth"),
)
GROUPED = ("plants", *OWNED, "controllers", "actuators")  # the sections whose tables may have members


def leaves(table: Mapping[str, Any], prefix: KeyPath = ()) -> Iterator[Edit]:
    """Each value of a table that stands at `prefix`, with its whole path."""
    for key, value in table.items():
        path = prefix + ((key,) if _is_name(prefix, key, value) else split(key))
        if isinstance(value, Mapping) and value:
            yield from leaves(value, path)
        else:
            yield path, value


def flatten(edits: Iterable[Edit]) -> list[Edit]:
    """The same edits with each table spelled out key by key."""
    return [
        leaf
        for path, value in edits
        for leaf in (leaves(value, path) if isinstance(value, Mapping) and value else [(path, value)])
    ]


def each_once(edits: Iterable[Edit]) -> dict[KeyPath, Any]:
    """Two spellings let a file set one key twice, which TOML itself would refuse."""
    values: dict[KeyPath, Any] = {}
    for path, value in edits:
        if path in values and values[path] != value:
            problem = f"it is set twice, to {shown(values[path])} and to {shown(value)}"
            raise ScenarioError(problem, "Keep one of them.", key=join(*path))
        values[path] = value
    return values


def keys_of(section: str) -> set[str]:
    """The keys that a named table in a section may have."""
    if family := {"channels": "channel", "plants": "plant", "controllers": "controller"}.get(section):
        return {key for kind in kinds.kinds(family).values() for key in kind.accepted_keys()}
    return set((OWNED | {"actuators": ActuatorTable}).get(section, TrafficTable).accepted_keys())


def _is_name(place: KeyPath, key: str, value: Any) -> bool:
    """Whether `key` is one name with any dots in it, and no dotted key.

    TOML has taken the quotes off by now. So under `sensors`, "a.b" is a name, and "a.trigger" a name and its key.
    """
    if place == ("policies",):
        return isinstance(value, Mapping)
    place = place[2:] if place[:1] == ("policies",) else place
    place = place[1:] if place[:1] == ("sweep",) else place
    place = place[2:] if place[:2] == ("estimator", "model") else place
    if any(matches(each, place) for each in _BY_NAME):
        return True
    is_section = len(place) == 1 and place[0] in (*GROUPED, "channels", "traffic")
    if is_section or any(matches((section, "*", "members"), place) for section in GROUPED):
        return isinstance(value, Mapping) and keys_of(place[0]).isdisjoint(key.split(".")[1:])
    return False
