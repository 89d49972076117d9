"""The registry of kinds. The packages that give a kind its behaviour register it here."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar

from pydantic import PlainValidator, ValidationInfo

from cosim.errors import ScenarioError, suggest
from cosim.scenario.values.settings import Settings, parse, shown

FAMILIES = (
    "plant", "topology", "channel", "scheduler", "loss", "delay", "trigger", "estimator", "controller", "planner"
)  # fmt: skip
DEFAULTS = {
    "plant": "linear",
    "trigger": "periodic",
    "estimator": "kalman",
    "topology": "file",
    "scheduler": "round_robin",
}


class Kind(Settings):
    """A table whose `kind` picks the class that validates it and acts on it."""

    family: ClassVar[str]
    kind: str = ""

    def stated_periods(self) -> tuple[int, ...]:
        """Sampling periods, in nanoseconds, that a default `step` must divide."""
        return ()

    @classmethod
    def _mend_for(cls, unknown: str) -> str:
        if owners := [name for name, kind in kinds(cls.family).items() if unknown in kind.accepted_keys()]:
            return f"It belongs to {', '.join(owners)}. Change `kind`, or set the key only in a policy that does."
        return super()._mend_for(unknown)


Registered = TypeVar("Registered", bound=type[Kind])
_REGISTRY: dict[str, dict[str, type[Kind]]] = {}
# Other built-in kinds give way to a user's of the same name, which may be older than they are. Never add to this.
_RESERVED = {
    "channel": "aloha can csma ideal polling queue tdma",
    "delay": "exponential lognormal samples uniform",
    "estimator": "kalman",
    "loss": "distance gilbert_elliott independent trace",
    "plant": "diffusion linear recording",
    "planner": "allocation sampling_rate schedule threshold",
    "topology": "file graph grid line random_geometric star tree",
    "trigger": "adaptive pattern periodic prediction random send_on_area send_on_delta smart",
}


def register(name: str) -> Callable[[Registered], Registered]:
    """A class decorator that makes a kind of any family, such as a trigger or a channel, usable as `kind = name`."""

    def add(kind: Registered) -> Registered:
        if not (isinstance(kind, type) and issubclass(kind, Kind) and hasattr(kind, "family")):
            raise TypeError(f"{kind!r} must subclass a family of kinds, such as Trigger or Channel")
        family = _REGISTRY.setdefault(kind.family, {})
        taken = family.get(_fold(name), kind)
        gives_way = taken.__module__.startswith("cosim.") and _fold(name) not in _RESERVED.get(kind.family, "").split()
        if taken.__module__ != kind.__module__ and not gives_way:  # A notebook may run its own cell again.
            raise ValueError(f"the {kind.family} kind {name!r} is taken by {taken.__module__}")
        family[_fold(name)] = kind
        return kind

    return add


def kinds(family: str) -> Mapping[str, type[Kind]]:
    return _REGISTRY.get(family, {})


def find(family: str, name: Any) -> type[Kind] | None:
    """The class of a kind, or of the family's default for None."""
    return kinds(family).get(_fold(DEFAULTS.get(family) if name is None else name))


def build(family: str, table: Any, context: Any) -> Any:
    """Validate a table as the kind that it names. A bare name stands for a table with nothing else."""
    if isinstance(table, str):
        table = {"kind": table}
    if not isinstance(table, Mapping):
        raise ScenarioError(f"{shown(table)} is not a {family}", 'Give a table, such as `{ kind = "..." }`.')
    name = table.get("kind", DEFAULTS.get(family))
    if name is None:
        misspelt = [key for key in table if not any(key in kind.accepted_keys() for kind in kinds(family).values())]
        problem = "this key is missing" + (f", and {misspelt[0]!r} is unknown" if misspelt else "")
        raise ScenarioError(problem, f"Add `kind`: one of {', '.join(kinds(family))}.", key="kind")
    if (found := find(family, name)) is None:
        raise ScenarioError(f"{shown(name)} is no kind of {family}", suggest(name, kinds(family)), key="kind")
    return parse(found, {**table, "kind": _fold(name)}, context)


class KindOf:
    """Annotates a field that holds a kind of `family`, or else a plain value that `otherwise` reads."""

    def __init__(self, family: str, otherwise: Callable[[Any], Any] | None = None) -> None:
        self.family = family
        self.otherwise = otherwise

    def _validate(self, value: Any, info: ValidationInfo) -> Any:
        if self.otherwise and not isinstance(value, Mapping):
            return self.otherwise(value)
        return build(self.family, value, info.context)

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return PlainValidator(self._validate).__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        return {"x-family": self.family, "x-plain": self.otherwise is not None}


def _fold(name: Any) -> str:
    return str(name).strip().casefold().replace("-", "_").replace(" ", "_")
