"""What a release has promised. A line of surface.txt may be added, deliberately, but never removed or changed."""

import dataclasses
import inspect
import typing
from pathlib import Path

import pandas as pd
import pytest
import typer.main

import cosim
import cosim.extend
import cosim.gym
from cosim.cli import application
from cosim.scenario import kinds, tables
from cosim.scenario.values.settings import Settings
from cosim.study.results import Results
from tests.scenarios import walk

HERE = Path(__file__).parent
FAMILIES = ("plant", "topology", "trigger", "channel", "loss", "delay", "estimator", "controller", "planner")


def parameters(name, function):
    for parameter in inspect.signature(function).parameters.values():
        if parameter.name != "self":
            default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
            yield f"argument {name}({'*, ' * (parameter.kind is parameter.KEYWORD_ONLY)}{parameter.name}{default})"


def python_names():
    yield from (f"name cosim.extend.{name}" for name in cosim.extend.__all__)
    yield from (f"name cosim.gym.{name}" for name in cosim.gym.__all__)
    yield from parameters("gym.PollingEnv", cosim.gym.PollingEnv.__init__)
    for name in cosim.__all__:
        yield f"name cosim.{name}"
        thing = getattr(cosim, name)
        if inspect.isfunction(thing):
            yield from parameters(name, thing)
        elif not issubclass(thing, Exception):
            for member in {*dir(thing), *(key for base in thing.__mro__ for key in inspect.get_annotations(base))}:
                if not member.startswith("_"):
                    yield f"name cosim.{name}.{member}"
                    if inspect.isfunction(method := getattr(thing, member, None)):
                        yield from parameters(f"{name}.{member}", method)


def flags():
    for name, command in typer.main.get_command(application()).commands.items():
        yield f"command {name}"
        yield from (f"flag {name} {flag}" for each in command.params for flag in each.opts if flag.startswith("-"))


def keys_of(place, settings):
    for name, field in settings.model_fields.items():
        key = f"key {place}.{field.alias or name}"
        yield key
        if typing.get_origin(field.annotation) is typing.Literal:
            yield from (f"{key} = {option}" for option in typing.get_args(field.annotation))


def keys():
    built_in = (name for name, kind in kinds.kinds("scheduler").items() if kind.__module__.startswith("cosim."))
    yield from (f"key channel:polling.order = {name}" for name in built_in)
    for name, table in vars(tables).items():
        if inspect.isclass(table) and issubclass(table, Settings) and table is not Settings:
            yield from keys_of(name.removesuffix("Table").lower(), table)
    for family in FAMILIES:
        for name, kind in kinds.kinds(family).items():
            if kind.__module__.startswith("cosim."):
                yield from keys_of(f"{family}:{name}", kind)


def columns():
    document = walk({"kind": "queue", "bitrate": 9600}, duration=1, replications=2, energy={"idle": 1, "battery": 9})
    study = cosim.compare(document | {"controllers": {"law": {"kind": "lqr"}}}, progress=False)
    for field in dataclasses.fields(Results):
        if isinstance(table := getattr(study, field.name), pd.DataFrame):
            yield from (f"column {field.name}.{column}" for column in table)


def surface():
    return {*python_names(), *flags(), *keys(), *columns()}


@pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
def test_the_public_surface_is_the_pinned_one():
    pinned, found = set((HERE / "surface.txt").read_text().splitlines()), surface()
    assert sorted(pinned - found) == [], "these were promised"
    assert sorted(found - pinned) == [], "pin these if they are meant to be public for ever"
