"""The base of every table in a scenario, and its errors in the scenario's own words."""

import reprlib
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from cosim.errors import ScenarioError, suggest
from cosim.scenario.values.inputs import Context
from cosim.scenario.values.keys import join


class Settings(BaseModel):
    """A frozen table that refuses unknown keys. A validator reports a fault by raising `ScenarioError`."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )

    @classmethod
    def accepted_keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, table: Any) -> Any:
        return cls.refuse_unknown_keys(table)

    @classmethod
    def refuse_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, Mapping):
            known = cls.accepted_keys()
            for key, value in table.items():
                if key not in known:
                    owner = f" for the kind {table['kind']!r}" if "kind" in table and "kind" in known else ""
                    problem = f"unknown key{owner} (set to {shown(value)})"
                    raise ScenarioError(problem, cls._mend_for(key), key=join(str(key)))
        return table

    @classmethod
    def _mend_for(cls, unknown: str) -> str:
        return suggest(unknown, cls.accepted_keys())


Table = TypeVar("Table", bound=Settings)


def parse(settings: type[Table], table: Any, context: Context | None) -> Table:
    """Validate `table`, and report its first fault."""
    try:
        return settings.model_validate(table, context=context)
    except ValidationError as failure:
        raise translate(failure.errors()[0]) from None


def shown(value: Any) -> str:
    """A value as an error quotes it: escaped, and cut short."""
    brief = reprlib.Repr()
    brief.maxstring = brief.maxother = 80
    return str(value).lower() if isinstance(value, bool) else brief.repr(value)


def translate(fault: Mapping[str, Any]) -> ScenarioError:
    """One of pydantic's faults, in the scenario's own words."""
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{join(part)}" for part in fault["loc"]).lstrip(".")
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, ScenarioError):
        return ScenarioError(cause.problem, cause.mend, key=".".join(filter(None, (key, cause.key))))
    if fault["type"] == "missing":
        return ScenarioError("this key is missing", f"Add `{fault['loc'][-1]} = ...`.", key=key)
    wanted = {
        "model_type": "It should be a table of keys",
        "dict_type": "It should be a table of keys",
        "tuple_type": "It should be a list",
    }.get(fault["type"], str(cause or fault["msg"]).replace("Input should", "It should"))
    return ScenarioError(f"{shown(fault['input'])} is not valid here", f"{wanted.rstrip('.')}.", key=key)
