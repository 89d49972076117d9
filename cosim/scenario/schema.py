"""The JSON Schema of a scenario file, from its tables and the registered kinds.

It helps an editor complete and check keys. Loading a scenario checks much more, such as units and shapes.
"""

import re
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from cosim.scenario import kinds
from cosim.scenario.tables import ScenarioTable
from cosim.scenario.values.fields import QUANTITY
from cosim.scenario.values.settings import Settings

Schema = dict[str, Any]
_MAPS = ("properties", "$defs")  # whose keys are names, not keywords


class _Generator(GenerateJsonSchema):
    def default_schema(self, schema: Any) -> Any:
        """Leaves out the defaults that are held in other units than a file's, as times are."""
        found = super().default_schema(schema)
        default = found.get("default")
        is_quantity = found.get("type") == QUANTITY["type"] and isinstance(default, int) and default >= 1000
        return {key: value for key, value in found.items() if key != "default" or not (default is None or is_quantity)}

    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> Any:
        return {}  # An extension may validate a key in a way that has no schema.

    def emit_warning(self, kind: Any, detail: str) -> None:
        """A default that JSON cannot spell is simply left out."""


def scenario_schema() -> Schema:
    registered = dict.fromkeys(each for family in kinds.FAMILIES for each in kinds.kinds(family).values())
    classes: list[type[Settings]] = [ScenarioTable, *registered]
    references, whole = models_json_schema([(each, "validation") for each in classes], schema_generator=_Generator)
    names = {each: references[each, "validation"]["$ref"].rpartition("/")[2] for each in classes}
    definitions = _rewritten(whole)["$defs"]
    root = definitions.pop(names[ScenarioTable])
    for family in kinds.FAMILIES:
        definitions[family] = _family(family, {name: names[each] for name, each in kinds.kinds(family).items()})

    sweep = {
        "description": "Dotted keys, each with a list of values. Every policy runs at every point of their product.",
        "type": "object",
        "additionalProperties": {"type": ["array", "object"], "minItems": 1},
    }
    policy = {
        "description": 'Overrides by dotted key, where * matches every name: "sensors.*.period" = "40 ms".',
        "type": "object",
        "properties": {"plan": root["properties"].pop("plan"), "sweep": sweep},
    }
    policies = {"description": "The policies to compare, by name.", "type": "object", "additionalProperties": policy}
    root["properties"] |= {"policies": policies, "sweep": sweep, "$schema": {"type": "string"}}
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **root,
        "title": "cosim scenario",
        "description": "A plant, its sensors, a network, and the policies to compare on them.",
        # With neither policies nor a sweep, nothing else can supply these.
        "anyOf": [{"required": ["policies"]}, {"required": ["sweep"]}, {"required": ["duration", "plant", "sensors"]}],
        "$defs": definitions,
    }


def _rewritten(schema: Any, *, is_map: bool = False) -> Any:
    """Point each kind's place to its family, and require no key, since a policy or a sweep may supply any."""
    if isinstance(schema, list):
        return [_rewritten(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    if is_map:
        return {name: _rewritten(each) for name, each in schema.items()}
    left_out = ("required", "title", "x-family", "x-plain")
    found = {key: _rewritten(value, is_map=key in _MAPS) for key, value in schema.items() if key not in left_out}
    if family := schema.get("x-family"):
        options: list[Schema] = [{"$ref": f"#/$defs/{family}"}, {"type": "null"}]
        if schema["x-plain"] or family == "topology":  # a time, a probability or a path
            options.append(QUANTITY if schema["x-plain"] else {"type": "string"})
        return {**found, "anyOf": options}
    if "enum" in found and all(isinstance(each, str) for each in found["enum"]):
        found |= _any_spelling(found.pop("enum"))
    return found


def _family(family: str, definitions: dict[str, str]) -> Schema:
    """A kind's name, or a table whose `kind` decides which other keys it may have."""
    cases = []
    for name, definition in definitions.items():
        chosen: Schema = {"type": "object", "properties": {"kind": {"pattern": _pattern([name])}}}
        chosen |= {} if name == kinds.DEFAULTS.get(family) else {"required": ["kind"]}
        cases.append({"if": chosen, "then": {"$ref": f"#/$defs/{definition}"}})
    named = _any_spelling(list(definitions))
    table = {"type": "object", "properties": {"kind": named}} | ({"allOf": cases} if cases else {})
    return {"if": {"type": "string"}, "then": named, "else": table}


def _any_spelling(words: list[str]) -> Schema:
    """Editors offer the words, and accept them in any letter case."""
    return {"type": "string", "anyOf": [{"enum": words}, {"pattern": _pattern(words)}]}


def _pattern(words: list[str]) -> str:
    def either(letter: str) -> str:
        if letter.isalpha():
            return f"[{letter.lower()}{letter.upper()}]"
        return "[-_ ]" if letter == "_" else re.escape(letter)

    return f"^({'|'.join(''.join(map(either, word)) for word in words)})$"
