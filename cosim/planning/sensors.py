"""What planners ask of a variant's sensors."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, TypeVar

from pydantic import Field, ValidationError, WithJsonSchema, WrapValidator

from cosim.errors import ScenarioError, suggest
from cosim.routing.flows import Flow
from cosim.routing.layout import Layout
from cosim.scenario.overrides.application import member_table
from cosim.scenario.resolving.sensors import stagger
from cosim.scenario.scenario import Variant
from cosim.scenario.setup import Sensor
from cosim.scenario.values.fields import one_or_more
from cosim.scenario.values.keys import join
from cosim.scenario.values.settings import translate

Value = TypeVar("Value")


def _by_sensor(*, of_lists: bool) -> WrapValidator:
    def read(value: Any, validate: Callable[[Any], Any]) -> Any:
        table = value if isinstance(value, Mapping) else {"*": value}
        if isinstance(value, list | tuple) and value and all(isinstance(v, list | tuple) == of_lists for v in value):
            table = {f"[{index}]": each for index, each in enumerate(value)}
        try:
            return validate(table)
        except ValidationError as failure:  # Report it under the key that the user wrote, which has no "*".
            fault = failure.errors()[0]
            names = [part for part in fault["loc"] if isinstance(part, str) and part != "*" and table is value]
            raise translate({**fault, "loc": names}) from None

    return WrapValidator(read)


# One value for all sensors, a list in their order, or a table by sensor or group, with "*" for the rest.
_SCHEMA = WithJsonSchema({"type": ["number", "string", "array", "object"]})
BySensor = Annotated[dict[str, Value], _by_sensor(of_lists=False), _SCHEMA]
ListBySensor = Annotated[
    dict[str, Annotated[tuple[Value, ...], Field(min_length=1), one_or_more()]], _by_sensor(of_lists=True), _SCHEMA
]


def each_sensor(table: Mapping[str, Value], sensors: Sequence[Sensor], key: str) -> list[Value | None]:
    """Each sensor's entry in a `BySensor` table. Its own name wins over its group's."""
    if "[0]" in table:
        if len(table) != len(sensors):
            problem = f"it has {len(table)} entries for {len(sensors)} sensors"
            raise ScenarioError(
                problem, "Give one for all, one for each sensor, or a table by name.", key=f"plan.{key}"
            )
        return list(table.values())
    known = list(dict.fromkeys(name for sensor in sensors for name in (sensor.group, sensor.name)))
    for name in table:
        if name != "*" and name not in known:
            raise ScenarioError(
                f"there is no sensor {name!r} to plan", suggest(name, known), key=join("plan", key, name)
            )
    return [table.get(sensor.name, table.get(sensor.group, table.get("*"))) for sensor in sensors]


def sensor_key(sensor: Sensor, *keys: str) -> str:
    return join("sensors", sensor.name, *keys)


def written(variant: Variant, section: str, values: Sequence[tuple[str, str, str, Any]]) -> dict[str, Any]:
    """Overrides for these groups, names, keys and values. Copies of a plant get their commonest value as a group."""
    shared: dict[tuple[str, str], list[Any]] = {}
    for group, name, key, value in values if len(variant.setup.plants) > 1 else ():
        shared.setdefault((group, key), []).extend([value] * (name != group))
    loops = (plant.controller for plant in variant.setup.plants if plant.controller)
    sizes = Counter(each.group for each in (variant.setup.sensors if section == "sensors" else loops))
    common = {
        place: Counter(own).most_common(1)[0][0] for place, own in shared.items() if len(own) == sizes[place[0]] > 1
    }
    overrides = {join(section, group, key): value for (group, key), value in common.items()}
    for group, name, key, value in values:
        if value != common.get((group, key)) or key in variant.document[section][group].get("members", {}).get(
            name, {}
        ):
            overrides[join(section, name, key)] = value
    return overrides


def is_on(sensor: Sensor) -> bool:
    return bool(sensor.trigger.share_sent(sensor) != 0)


def staggered(variant: Variant) -> list[bool]:
    """Whether each sensor's phase follows from its period and its peers."""
    groups = variant.document["sensors"]
    tables = (
        member_table("sensors", groups[each.group], groups[each.group].get("members", {}).get(each.name, {}))
        for each in variant.setup.sensors
    )
    return [str(table.get("phase")).strip().casefold() == "staggered" for table in tables]


def rephased(sensors: list[Sensor], staggered: list[bool], grid: int) -> list[Sensor]:
    """Sensors with new periods, at the phases that the scenario would give them."""
    return stagger(sensors, staggered, grid) if any(staggered) else sensors


def packet_bits(layout: Layout, sender: Sensor | Flow) -> int:
    """What one packet takes from a budget: its frame on every hop over a shared medium, and at least once."""
    route, payload = layout.route(sender), sender.bits if isinstance(sender, Flow) else sender.payload_bits
    shared = sum(link.settings.frame_bits(payload) for link in route if link.settings.shared)
    return max([shared, payload, *(link.settings.frame_bits(payload) for link in route)])
