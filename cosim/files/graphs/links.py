"""A link's delay, bit rate, delivery ratio and channel, from attributes under their usual names."""

import math
import re
from collections.abc import Mapping
from typing import Any

from cosim.errors import ScenarioError
from cosim.files.tables.cells import is_missing, split_unit, words
from cosim.files.text.decoding import some
from cosim.files.text.units import parse_quantity, unit_factor

_SPELLINGS = {
    "from": "from source src sender tx transmitter u start origin node1 nodea fromnode fromnodeid sourcenode",
    "to": "to target dst dest destination receiver rx v end node2 nodeb tonode tonodeid targetnode",
    "delay": "delay latency propagationdelay linkdelay",
    "bitrate": "bitrate bandwidth capacity datarate linkspeedraw",
    "delivery": "delivery deliveryratio deliveryprobability pdr prr reliability",
    "loss": "loss packetloss lossrate lossratio lossprobability",
    "channel": "channel",
}
ROLES = {spelling: role for role, spellings in _SPELLINGS.items() for spelling in spellings.split()}
DIMENSIONS = {"delay": "time", "bitrate": "bitrate", "delivery": "ratio", "loss": "ratio"}
_VAGUE = ("weight", "cost", "value", "quality", "probability", "bw", "speed", "rate")


def role_of(heading: str) -> tuple[str, str]:
    """What a heading such as "latency_ms" or "Loss (%)" names, and its unit. Either may be ""."""
    name, unit = split_unit(heading.strip())
    if role := ROLES.get("".join(words(name))):
        return role, unit
    for cut in re.finditer(r"[\s_/]+(?:in[\s_])?|(?<=[a-z])(?=[A-Z%])", name[:60]):
        role, unit = ROLES.get("".join(words(name[: cut.start()])), ""), name[cut.end() :].replace("_", " ")
        if role in DIMENSIONS and unit_factor(unit, DIMENSIONS[role]) is not None:
            return role, unit
        if role in ("from", "to") and unit.lower() in ("id", "node", "name"):
            return role, ""
    return "", ""


class LinkReader:
    """Reads one graph's links, and remembers what it assumed. The graph may state units, as in `delay_unit = "ms"`."""

    def __init__(self, graph_attributes: Mapping[str, Any], delay_unit: float | None) -> None:
        if delay_unit is not None and not 0 < delay_unit < math.inf:
            raise ScenarioError(f"{delay_unit!r} is not a unit of time", 'Write one like "1 ms".', key="delay_unit")
        self._graph_attributes = graph_attributes
        self._delay_unit = delay_unit
        self._roles: dict[str, tuple[str, str]] = {}
        self._bare: dict[str, float] = {}

    def read(self, attributes: Mapping[str, Any], place: str) -> dict[str, Any]:
        """The link's `delay` (s), `bitrate` (bit/s), `delivery` and `channel`, where it has them."""
        values: dict[str, Any] = {}
        for key, value in attributes.items():
            role, unit = self._role(str(key))
            if value is None or (isinstance(value, str | float) and is_missing(str(value).strip())):
                continue
            if role == "channel":
                values[role] = str(value).strip()
            elif role in DIMENSIONS:
                try:
                    values[role] = self._measure(value, role, unit)
                except ScenarioError as error:
                    raise ScenarioError(f"{place}, {key}: {error.problem}", error.mend) from None
        if (loss := values.pop("loss", None)) is not None:
            delivery = round(1 - loss, 15)
            if abs(values.setdefault("delivery", delivery) - delivery) > 0.011:
                raise ScenarioError(f"{place} has a loss and a delivery that do not add up to 1", "Keep one of them.")
        if values.get("bitrate") == 0:
            raise ScenarioError(f"{place} has a bit rate of zero", "Give a positive one, or leave it empty.")
        return values

    def _role(self, key: str) -> tuple[str, str]:
        if key not in self._roles:
            role, unit = role_of(key)
            self._roles[key] = role, unit or str(self._graph_attributes.get(f"{key}_unit", ""))
        return self._roles[key]

    def _measure(self, value: Any, role: str, unit: str) -> float:
        dimension = DIMENSIONS[role]
        text = str(value).strip()
        try:
            number = float(text)
        except ValueError:
            number = float(parse_quantity(text, dimension))
        if text[-1].isdigit() or text[-1] == ".":
            if unit:
                if (factor := unit_factor(unit, dimension)) is None:
                    parse_quantity(f"1 {unit}", dimension)
                number = number * (factor or 1).numerator / (factor or 1).denominator
            elif role == "delay" and self._delay_unit:
                number = float(f"{number * self._delay_unit:.15g}")
            else:
                self._bare[role] = max(number, self._bare.get(role, 0.0))
        if dimension == "ratio" and not 0 <= number <= 1:
            raise ScenarioError(f"{text!r} is not between 0 and 1", f'For percentages, name the column "{role} (%)".')
        if not 0 <= number < math.inf:
            raise ScenarioError(f"{text!r} is negative or not finite", "Correct it.")
        return number

    def notes(self) -> list[str]:
        notes = []
        if self._bare.get("delay", 0) >= 1:
            longest = self._bare["delay"]
            notes.append(
                f"Delays have no unit, so they were read as seconds, up to {longest:g} s. "
                'A name like "delay (ms)" sets another.'
            )
        if 0 < self._bare.get("bitrate", 0) <= 1000:
            notes.append(
                'Bit rates have no unit, so they were read as bit/s. A name like "bitrate (kbit/s)" sets another.'
            )
        if vague := [key for key in self._roles if key.lower() in _VAGUE]:
            notes.append(
                f"Did not use the links' {some(vague)}. Only delay, delivery, loss, bitrate and channel count."
            )
        return notes
