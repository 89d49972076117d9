"""Swept keys and their values in words: ``channels.radio.loss`` is the "loss on the radio"."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cosim.report.text import listed, setting, shorten
from cosim.scenario.values.keys import split
from cosim.study.results import Manifest, is_range

# By how a key ends, less the names that the user chose. The longest ending counts, and one that is not here reads as it
# is spelled. After a comma comes the dimension of a bare number, and "#" marks things that are counted.
_TERMS = {
    "duration": "duration, time",
    "warmup": "warm-up, time",
    "step": "time step, time",
    "seed": "random seed",
    "A": "matrix A",
    "B": "matrix B",
    "C": "matrix C",
    "D": "matrix D",
    "E": "matrix E",
    "G": "matrix G",
    "Q": "process noise",
    "R": "sensor noise variance",
    "P0": "prior variance",
    "x0": "initial state",
    "u": "known input",
    "weights": "error weight",
    "decay": "decay rate",
    "plants.count": "#plants",
    "plants.kind": "kind of plant",
    "sensors.count": "#sensors",
    "sensors.period": "sampling period, time",
    "sensors.phase": "sampling phase, time",
    "sensors.bits": "sample size, bits",
    "range": "quantizer range",
    "overflow": "overflow rule",
    "measures": "measured state",
    "drift": "clock drift, ppm",
    "jitter": "sampling jitter, time",
    "deadline": "deadline, time",
    "trigger.kind": "trigger",
    "delta": "threshold",
    "alpha": "area threshold",
    "trigger.probability": "sending probability, ratio",
    "trigger.scale": "threshold scale",
    "send": "sending pattern",
    "min_interval": "minimum interval, time",
    "max_silence": "maximum silence, time",
    "channels.kind": "protocol",
    "bitrate": "bit rate, bitrate",
    "header_bits": "header size, bits",
    "address_bits": "address size, bits",
    "poll_bits": "poll size, bits",
    "buffer": "buffer size",
    "discipline": "queue discipline",
    "service": "service time",
    "order": "polling order",
    "lifetime": "packet lifetime, time",
    "retries": "retry limit",
    "slot": "slot length, time",
    "slots": "slot table",
    "slotframe": "slotframe length",
    "guard": "guard time, time",
    "hopping": "hopping sequence",
    "channels.probability": "access probability, ratio",
    "acknowledge": "acknowledgements",
    "extended": "extended identifiers",
    "shared": "sharing",
    "max_backoffs": "backoff limit",
    "min_exponent": "minimum backoff exponent",
    "max_exponent": "maximum backoff exponent",
    "frequencies": "#frequencies",
    "bandwidth": "bandwidth, frequency",
    "duty_cycle": "duty cycle, ratio",
    "loss": "loss, ratio",
    "loss.kind": "loss model",
    "loss.probability": "loss, ratio",
    "loss.range": "radio range, length",
    "loss.exponent": "path-loss exponent",
    "loss.channel": "radio channel",
    "loss.file": "loss trace",
    "loss.offset": "trace offset, time",
    "bad_loss": "loss in bursts, ratio",
    "good_loss": "loss between bursts, ratio",
    "bad_time": "burst length, time",
    "good_time": "time between bursts, time",
    "to_bad": "chance that a burst starts, ratio",
    "to_good": "chance that a burst ends, ratio",
    "delay": "delay, time",
    "delay.kind": "delay model",
    "delay.mean": "mean delay, time",
    "delay.low": "minimum delay, time",
    "delay.high": "maximum delay, time",
    "delay.std": "delay spread, time",
    "traffic.load": "traffic load, ratio",
    "traffic.rate": "packet rate, frequency",
    "traffic.period": "packet period, time",
    "traffic.bits": "packet size, bits",
    "to": "destination",
    "routing": "routing metric",
    "reroute": "rerouting",
    "acknowledgements.bits": "acknowledgement size, bits",
    "acknowledgements.delay": "acknowledgement delay, time",
    "acknowledgements.loss": "acknowledgement loss, ratio",
    "routed": "routed acknowledgements",
    "topology.kind": "topology",
    "topology.file": "topology",
    "topology.seed": "topology seed",
    "topology.nodes": "#nodes",
    "topology.rows": "#rows",
    "topology.columns": "#columns",
    "topology.size": "field size, length",
    "topology.radius": "radio range, length",
    "radius": "coupling radius, length",
    "spacing": "node spacing, length",
    "depth": "tree depth",
    "branching": "branching factor",
    "battery": "battery capacity, energy",
    "idle": "idle power, power",
    "receive": "receive power, power",
    "transmit": "transmit power, power",
    "estimator.kind": "estimator",
    "estimator.node": "estimator's node",
    "horizon": "replay horizon, time",
    "late": "late-packet rule",
    "silence": "silence rule",
    "controllers.kind": "control law",
    "controllers.period": "control period, time",
    "controllers.phase": "control phase, time",
    "controllers.inputs": "input model",
    "lead": "prediction lead, time",
    "sequence": "sequence length",
    "K": "gain",
    "Ti": "integral time, time",
    "Td": "derivative time, time",
    "N": "derivative filter N",
    "beta": "setpoint weight",
    "actuators.bits": "command size, bits",
    "limits": "input limits",
    "plan.kind": "planner",
    "plan.method": "planning method",
    "plan.cost": "packet cost",
    "plan.rate": "planned packet rate, frequency",
    "budget": "bit-rate budget, bitrate",
    "min_period": "minimum period, time",
    "max_period": "maximum period, time",
}
_NAMED = ("sensors", "channels", "traffic", "plants", "controllers", "actuators")  # A user's name follows these.
_MEDIUM = re.compile(r"(bus|radio|link|line|net|network|channel|wire|air|mesh|backbone|can|lan|wifi)$", re.IGNORECASE)


@dataclass(frozen=True)
class Term:
    noun: str
    owner: str = ""  # "on the radio", or "for probe"
    dimension: str | None = None
    counts: bool = False
    is_range: bool = True

    @property
    def label(self) -> str:
        """For an axis, or after "the"."""
        return f"{'number of ' * self.counts}{self.noun} {self.owner}".strip()

    def value(self, value: Any) -> str:
        if isinstance(value, str) and value[:1] in "{[":
            return _table(value)
        if type(value).__name__.startswith("bool"):
            return "on" if value else "off"
        if self.dimension == "ppm" and not isinstance(value, str):
            return f"{value * 1e6:.6g} ppm"
        return setting(value, self.dimension)

    def phrase(self, values: Sequence[Any], *, spans: bool = False) -> str:
        """Such as "a loss of 2% or 10% on the radio". If the values `spans` all between them, their ends will do."""
        shown = list(map(self.value, values))
        text = f"{shown[0]} to {shown[-1]}" if spans and self.is_range and len(shown) > 2 else listed(shown, 5, "or")
        if self.counts and self.is_range:
            noun = re.sub("ies$", "y", self.noun).removesuffix("s") if text == "1" else self.noun
            return f"{text} {noun} {self.owner}".strip()
        article = "an" if self.noun[0] in "aeioAEIO" else "a"
        return f"{f'{article} {self.noun} of' if self.is_range else self.noun} {text} {self.owner}".strip()


def term(key: str, scenario: Mapping[str, Any] | None = None) -> Term:
    """A key in words. Given the `scenario`, the only sensor, plant or controller goes without its name."""
    path = split(key.removeprefix("sweep."))
    is_name = [before in (*_NAMED, "members") for before in ("", *path[:-1])]
    parts = [part for part, named in zip(path, is_name, strict=True) if not named and part != "members"]
    endings = (".".join(parts[start:]) for start in range(len(parts)))
    plain = parts[-1].replace("_", " ") if len(path) != 2 or not is_name[1] else path[0].removesuffix("s")
    noun, _, dimension = next((_TERMS[each] for each in endings if each in _TERMS), plain).partition(", ")
    name = next((part for part, named in zip(path[::-1], is_name[::-1], strict=True) if named), "*")
    if path[0] == "channels" and name != "*":
        owner = f"on the {name}" if _MEDIUM.search(name) else f"on channel {name}"
    elif path[0] == "traffic" and name != "*":
        owner = f"from {name}"
    else:
        owner = "" if name == "*" or list((scenario or {}).get(path[0]) or ()) == [name] else f"for {name}"
    return Term(noun.lstrip("#") or key, owner, dimension or None, noun.startswith("#"))


class Terms(dict[str, Term]):
    """A study's swept keys. Two that would read alike keep their own spelling."""

    def __init__(self, manifest: Manifest) -> None:
        found = {key: term(key, manifest["scenario"]) for key in manifest["swept"]}
        labels = [each.label for each in found.values()]
        for key, each in found.items():
            dimension = each.dimension if each.dimension == "ppm" else manifest["swept"][key]["dimension"]
            own = each if labels.count(each.label) == 1 else Term(key)
            self[key] = replace(own, dimension=dimension or each.dimension, is_range=is_range(manifest, key))

    def _among(self, point: Mapping[str, Any], keys: Iterable[str] | None) -> list[str]:
        return [key for key in (point if keys is None else keys) if key in point]

    def label(self, point: Mapping[str, Any], keys: Iterable[str] | None = None, *, brief: bool = False) -> str:
        """For a heading or a legend: "loss on the radio 2%". If `brief`, without owners that tell nothing apart."""
        keys = self._among(point, keys)
        nouns = [each.noun for each in self.values()]
        terms = (
            replace(self[key], owner="") if brief and nouns.count(self[key].noun) == 1 else self[key] for key in keys
        )
        return ", ".join(
            each.phrase([point[key]]) if each.counts else f"{each.label} {each.value(point[key])}"
            for key, each in zip(keys, terms, strict=True)
        )

    def phrase(self, point: Mapping[str, Any], keys: Iterable[str] | None = None) -> str:
        """For a sentence, after "with": "a loss of 2% on the radio and 40 plants"."""
        return listed([self[key].phrase([point[key]]) for key in self._among(point, keys)], 6)


def _table(text: str) -> str:
    """A swept table or list, which the tables hold as JSON: "send_on_delta (delta 0.1)"."""
    try:
        table = json.loads(text)
    except ValueError:
        return text
    if not isinstance(table, dict):
        return shorten(text.replace('"', ""), 60)
    kind = table.pop("kind", "")
    rest = ", ".join(f"{key} {json.dumps(value, ensure_ascii=False)}" for key, value in table.items()).replace('"', "")
    return f"{kind} ({rest})" if kind and rest else str(kind or rest or "none")
