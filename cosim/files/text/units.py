"""Quantities with their units as people type them, to exact SI values and back."""

import math
import re
import unicodedata
from fractions import Fraction

from cosim.errors import ScenarioError

MAX_EXPONENT = 100
_MAX_LENGTH = 200


def _units(*rows: tuple[str, int | str]) -> dict[str, Fraction]:
    return {name: Fraction(factor) for names, factor in rows for name in names.split()}


def _prefixed(units: dict[str, Fraction], prefixes: dict[str, Fraction]) -> dict[str, Fraction]:
    return units | {p + u: scale * factor for p, scale in prefixes.items() for u, factor in units.items()}


_SMALL = _units(("n nano", "1e-9"), ("u micro", "1e-6"), ("m milli", "1e-3"))
_LARGE = _units(("k K kilo", "1e3"), ("M mega", "1e6"), ("G giga", "1e9"))
# Nobody means a thousandth of a bit, so "mbps" is megabits.
_DATA = _LARGE | _units(("m", "1e6"), ("g", "1e9"), ("T", "1e12"), ("Ki", 2**10), ("Mi", 2**20), ("Gi", 2**30))
_BITS = _prefixed(_units(("b bit bits", 1), ("B byte bytes octet octets", 8)), _DATA)
_TIME = _prefixed(_units(("s sec secs second seconds", 1)), _SMALL) | _units(
    ("min mins minute minutes", 60),
    ("h hr hrs hour hours", 3600),
    ("d day days", 86400),
    ("week weeks", 604800),
    ("millis", "1e-3"),
    ("micros", "1e-6"),
)
_COUNTED = ("", "packet", "packets", "pkt", "sample", "samples")
_UNITS = {
    "time": _TIME,
    "frequency": _prefixed(_units(("Hz hertz", 1)), _SMALL | _LARGE)
    | {f"{what}/{unit}": 1 / seconds for what in _COUNTED for unit, seconds in _TIME.items()}
    | _units(("pps s^-1 s-1", 1)),
    "bitrate": {unit + per: bits for unit, bits in _BITS.items() for per in ("/s", "ps", "/sec", "/second")}
    | _prefixed(_units(("baud Bd", 1)), _LARGE),
    "bits": _BITS,
    "power": _prefixed(_units(("W watt watts", 1)), _SMALL | _LARGE),
    "energy": _prefixed(_units(("J joule joules Ws", 1), ("Wh", 3600)), _SMALL | _LARGE),
    "length": _units(
        ("m meter meters metre metres", 1), ("mm", "1e-3"), ("cm", "1e-2"), ("km", "1e3"), ("ft feet", "0.3048")
    ),
    "ratio": _units(("% percent pct", "1e-2"), ("ppm", "1e-6")),
}
# The units that are written, from the smallest up.
_SHOWN = {
    "time": ("ns", "µs", "ms", "s"),
    "frequency": ("Hz", "kHz", "MHz", "GHz"),
    "bitrate": ("bit/s", "kbit/s", "Mbit/s", "Gbit/s"),
    "bits": ("bit",),
    "power": ("nW", "µW", "mW", "W", "kW"),
    "energy": ("nJ", "µJ", "mJ", "J", "kJ"),
    "length": ("m", "km"),
    "ratio": ("%",),
}
_EXAMPLES = {
    "time": ("a time", '"10 ms", "0.5 s" or "2 min"'),
    "frequency": ("a frequency", '"25 Hz" or "5 /s"'),
    "bitrate": ("a bit rate", '"250 kbit/s" or "1 Mbit/s"'),
    "bits": ("a size", '"64 bit" or "8 bytes"'),
    "power": ("a power", '"50 mW"'),
    "energy": ("an energy", '"3 J" or "2 mWh"'),
    "length": ("a length", '"30 m" or "2 km"'),
    "ratio": ("a ratio", '"20%" or 0.2'),
}
_QUANTITY = re.compile(
    r"(?P<number>[+-]?(?:\d+(?:[ _']\d{3}(?!\d))*[\d.,]*|[.,]\d+))(?:[eE](?P<exponent>[+-]?\d+))?"
    r"(?: ?/ ?(?P<divisor>\d+))? ?(?P<unit>.*)",
    re.ASCII,
)


def unit_factor(unit: str, dimension: str) -> Fraction | None:
    """The SI value of one `unit`, or None if `dimension` has no such unit.

    Letter case matters only where it changes the meaning: "MS" is milliseconds, but "mW" and "MW" differ.
    """
    name = re.sub(r"\bper\b", "/", unicodedata.normalize("NFKC", unit)).replace("μ", "u").replace(" ", "")
    units = _UNITS[dimension]
    if name in units:
        return units[name]
    near = {known: factor for known, factor in units.items() if known.lower() == name.lower()}
    if len(set(near.values())) > 1:
        near = {known: factor for known, factor in near.items() if known[0] == name[0]}
    factors = set(near.values())
    return factors.pop() if len(factors) == 1 else None


def parse_quantity(text: str, dimension: str) -> Fraction:
    """The exact SI value of `text`, such as "10 ms". A bare number is SI already."""
    noun, examples = _EXAMPLES[dimension]
    mend = f"Write it like {examples}."
    plain = " ".join(unicodedata.normalize("NFKC", text).replace("−", "-").split())
    match = _QUANTITY.fullmatch(plain) if len(plain) <= _MAX_LENGTH else None
    if match is None or (match["divisor"] and int(match["divisor"]) == 0):
        raise ScenarioError(f"{text[:60]!r} is not {noun}", mend)
    exponent = int(match["exponent"] or 0)
    if abs(exponent) > MAX_EXPONENT:
        raise ScenarioError(f"{text!r} is out of range", f"Keep the exponent within ±{MAX_EXPONENT}.")
    value = _number(match["number"], text, mend) * Fraction(10) ** exponent / int(match["divisor"] or 1)
    if not (unit := match["unit"]):
        return value
    if (factor := unit_factor(unit, dimension)) is not None:
        return value * factor
    for other, (other_noun, _) in _EXAMPLES.items():
        if unit_factor(unit, other) is not None:
            raise ScenarioError(f"{text!r} is {other_noun}, not {noun}", mend)
    raise ScenarioError(f"{text!r} has the unknown unit {unit!r}", mend)


def _number(digits: str, text: str, mend: str) -> Fraction:
    digits = re.sub(r"[ _']", "", digits)
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", digits):
        whole, fraction = digits.replace(",", ""), digits.replace(",", ".")
        raise ScenarioError(f"{text!r} is ambiguous, as its comma may mark thousands", f"Write {whole} or {fraction}.")
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", digits):
        digits = digits.replace(",", "")
    elif re.fullmatch(r"[+-]?[1-9]\d{0,2}((\.\d{3})+,\d+|(\.\d{3}){2,})", digits):
        digits = digits.replace(".", "")
    try:
        return Fraction(digits.replace(",", "."))
    except ValueError:
        raise ScenarioError(f"{text!r} does not start with a number", mend) from None


def format_quantity(value: float, dimension: str) -> str:
    """An SI `value` in a handy unit, such as "40 ms", to 12 significant digits."""
    value = float(value)
    factors = {unit: float(unit_factor(unit, dimension) or 1) for unit in _SHOWN[dimension]}
    size = abs(value) if value and math.isfinite(value) else 1.0
    fitting = [unit for unit, factor in factors.items() if size >= factor * (1 - 1e-13)]
    unit = fitting[-1] if fitting else _SHOWN[dimension][0]
    return f"{value / factors[unit]:.12g}{'' if unit == '%' else ' '}{unit}"
