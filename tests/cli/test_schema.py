import json
import re
from importlib.resources import files
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from cosim.api.kinds import load_kinds
from cosim.api.load import shipped
from cosim.cli import application
from cosim.files.text.documents import read_document
from cosim.scenario.schema import scenario_schema

ROOT = Path(__file__).parents[2]
STARTER = Path(str(files("cosim.cli") / "starter.toml"))
SCENARIOS = [STARTER, *shipped().values(), *sorted(ROOT.glob("tests/cases/**/*.toml"))]


@pytest.fixture(scope="module")
def validator():
    load_kinds()
    return Draft202012Validator(scenario_schema())


def test_the_command_prints_a_valid_schema(cosim):
    schema = json.loads(cosim("schema").out)
    Draft202012Validator.check_schema(schema)
    assert "x-family" not in json.dumps(schema)


@pytest.mark.parametrize("path", SCENARIOS, ids=lambda path: path.stem)
def test_every_scenario_of_the_project_is_valid(validator, path):
    assert [error.message for error in validator.iter_errors(read_document(path))] == []


@pytest.mark.parametrize(
    ("changes", "valid"),
    [
        ({"sensors": {"a": {"R": 1}}}, True),  # The sweep supplies its period.
        ({"sensors": {"a": {"trigger": "Periodic", "overflow": "CLIP"}}}, True),
        ({"channels": {"a": {"kind": "Queue", "loss": "5%", "delay": {"kind": "exponential", "mean": 1}}}}, True),
        ({"network": {"topology": "links.txt"}}, True),
        ({"policies": {"a": {"plan": {"kind": "sampling_rate"}, "sweep": {"seed": [1]}}}}, True),
        ({"duratoin": 1}, False),
        ({"plan": {"kind": "sampling_rate"}}, False),
        ({"plant": {"A": 1, "coupling": 1}}, False),
        ({"sensors": {"a": {"trigger": {"kind": "send_on_delta", "alpha": 1}}}}, False),
        ({"channels": {"a": {"kind": "pigeon"}}}, False),
        ({"policies": {"a": {"plan": {"kind": "guess"}}}}, False),
        ({"sweep": {"seed": 1}}, False),
    ],
)
def test_keys_are_checked_for_their_kind(validator, changes, valid):
    assert validator.is_valid(read_document(STARTER) | changes) == valid


def test_keys_are_required_where_nothing_else_can_supply_them(validator):
    assert not validator.is_valid({"duration": 1})


def test_the_manual_has_every_command_and_flag(cosim):
    manual = (ROOT / "docs/commands.md").read_text(encoding="utf-8")
    for command in application().registered_commands:
        assert f"## `cosim {command.name}" in manual
        flags = set(re.findall(r"--[a-z-]+", cosim(command.name, "--help").out))
        assert [flag for flag in flags if f"`{flag}" not in manual] == []
