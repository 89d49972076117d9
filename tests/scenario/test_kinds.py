import pytest

from cosim import extend
from cosim.scenario import kinds
from tests.scenarios import setup_of, walk


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(kinds, "_REGISTRY", {family: dict(each) for family, each in kinds._REGISTRY.items()})


def test_a_users_kind_takes_the_place_of_a_later_built_in_one():
    @extend.register("TSCH")
    class Mine(extend.AccessChannel):
        depth: int

    assert type(setup_of(walk({"kind": "tsch", "bitrate": 1e6, "depth": 2})).channels["link"]) is Mine
    with pytest.raises(ValueError, match="is taken by"):
        extend.register("tsch")(type("Other", (Mine,), {"__module__": "elsewhere"}))


def test_that_holds_for_every_kind_but_those_of_the_first_release():
    refused = set()
    for family, members in kinds._REGISTRY.items():
        mine = type("Mine", (kinds.Kind,), {"__module__": __name__})
        mine.family = family
        for name in [name for name, kind in members.items() if kind.__module__.startswith("cosim.")]:
            try:
                assert extend.register(name)(mine) is kinds.find(family, name)
            except ValueError:
                refused.add((family, name))
    assert len(refused) == 38
    assert {("channel", "csma"), ("trigger", "smart"), ("planner", "threshold")} < refused
