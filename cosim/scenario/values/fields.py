"""The types of a scenario's values. Times become integer nanoseconds, and all else SI floats."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, StrictBool, WithJsonSchema

from cosim.errors import ScenarioError, suggest
from cosim.files.text.units import format_quantity, parse_quantity
from cosim.scenario.values.settings import shown

SECOND = 1_000_000_000
LONGEST = 100 * 365 * 86_400 * SECOND  # leaves room to add two times in 64 bits
_SLOWEST = 1e-6  # bit/s
QUANTITY = {"type": ["number", "string"]}


def show_time(nanoseconds: int | Fraction) -> str:
    """A time as a scenario would spell it, exactly."""
    if nanoseconds.denominator != 1:
        return f"{Fraction(nanoseconds, SECOND)} s"
    text = format_quantity(float(nanoseconds / SECOND), "time")
    return text if parse_quantity(text, "time") * SECOND == nanoseconds else f"{nanoseconds} ns"


def number(value: Any) -> float:
    """A finite number without a unit. Text counts, since that is how a command line gives it."""
    try:
        result = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not math.isfinite(result):
        raise ScenarioError(f"{shown(value)} is not a finite number", "Give a plain number, such as 0.5.")
    return result


def exact(value: Any, dimension: str) -> Fraction:
    return parse_quantity(value, dimension) if isinstance(value, str) else Fraction(repr(number(value)))


def nanoseconds(value: Any) -> int:
    seconds = not_negative(exact(value, "time"), value)
    if seconds * SECOND > LONGEST:
        raise ScenarioError(f"{shown(value)} is over 100 years", "Give a shorter time, in seconds or with its unit.")
    if seconds and not round(seconds * SECOND):
        raise ScenarioError(f"{shown(value)} is under the clock's resolution", "Give at least 1 ns.")
    return round(seconds * SECOND)


def period(value: Any) -> Fraction:
    """The nanoseconds between samples, from a time or a rate. They need not be whole."""
    if (rate := as_rate(value)) is not None:
        seconds = 1 / positive(rate)
        if not 1 <= seconds * SECOND <= LONGEST:
            raise ScenarioError(f"{shown(value)} is out of range", "Give a period from 1 ns to 100 years.")
    else:
        positive(nanoseconds(value))
        seconds = exact(value, "time")
    whole = Fraction(round(seconds * SECOND))
    # A float such as 0.1 + 0.2 is meant to be whole, and one such as 1 / 30 to be a simple fraction.
    simple = (seconds * SECOND).limit_denominator(100_000)
    return whole if abs(simple - whole) <= 1e-15 * whole or whole < 1000 else simple


def as_rate(value: Any) -> Fraction | None:
    """In hertz, if the value is a text with the unit of a frequency."""
    if not isinstance(value, str) or _parses(value, "time"):
        return None
    return parse_quantity(value, "frequency") if _parses(value, "frequency") else None


def _parses(text: str, dimension: str) -> bool:
    try:
        parse_quantity(text, dimension)
    except ScenarioError:
        return False
    return True


def not_negative(amount: Any, value: Any = None) -> Any:
    if amount < 0:
        raise ScenarioError(f"{shown(amount if value is None else value)} is negative", "Give zero or more.")
    return amount


def positive(amount: Any) -> Any:
    if amount <= 0:
        raise ScenarioError(f"{float(amount):g} is not above zero", "Give a positive value.")
    return amount


def probability(value: Any) -> float:
    share = float(exact(value, "ratio"))
    if not 0 <= share <= 1:
        raise ScenarioError(f"{shown(value)} is not a probability", 'Give a number from 0 to 1, or such as "20%".')
    return share


def integer(value: Any) -> int:
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    if not number(value).is_integer():
        raise ScenarioError(f"{shown(value)} is not a whole number", "Round it.")
    return int(number(value))


def name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ScenarioError(f"{shown(value)} is not a name", "Write it in quotes.")
    return str(value)


def _bits(value: Any) -> int:
    bits = not_negative(exact(value, "bits"), value)
    if bits.denominator != 1 or bits > 2**40:
        raise ScenarioError(f"{shown(value)} is not a number of bits", "Give a whole number, up to 2^40.")
    return int(bits)


def _bitrate(value: Any) -> float:
    rate = positive(_amount("bitrate")(value))
    if rate < _SLOWEST:
        raise ScenarioError(f"{shown(value)} is too slow for any packet to arrive", 'Write it like "250 kbit/s".')
    return float(rate)


def _amount(dimension: str) -> Callable[[Any], float]:
    return lambda value: float(not_negative(exact(value, dimension), value))


def choice(*options: str) -> BeforeValidator:
    """Annotates a `Literal` so that it takes any letter case, and suggests the nearest option."""

    def pick(value: Any) -> str:
        for option in options:
            if isinstance(value, str) and value.strip().casefold() == option.casefold():
                return option
        raise ScenarioError(f"{shown(value)} is not one of {', '.join(options)}", suggest(value, options))

    return BeforeValidator(pick)


def one_or_more() -> BeforeValidator:
    """Annotates a tuple so that a lone value stands for a list of one."""
    return BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])


_QUANTITY = WithJsonSchema(QUANTITY)
_POSITIVE = AfterValidator(positive)

Number = Annotated[float, BeforeValidator(number)]
NonNegative = Annotated[Number, AfterValidator(not_negative)]
Positive = Annotated[Number, _POSITIVE]
Integer = Annotated[int, BeforeValidator(integer), Field(ge=-(2**63), lt=2**63)]
Count = Annotated[Integer, AfterValidator(not_negative)]
PositiveCount = Annotated[Integer, _POSITIVE]
Flag = StrictBool
Name = Annotated[str, BeforeValidator(name), WithJsonSchema({"type": ["string", "integer"]})]
Names = Annotated[tuple[Name, ...], one_or_more(), WithJsonSchema({"type": ["array", "string", "integer"]})]

Duration = Annotated[int, BeforeValidator(nanoseconds), _QUANTITY]
PositiveDuration = Annotated[Duration, _POSITIVE]
ExactPeriod = Annotated[Fraction, PlainValidator(period), _QUANTITY]
Period = Annotated[int, BeforeValidator(lambda value: round(period(value))), _QUANTITY]
Probability = Annotated[float, BeforeValidator(probability), _QUANTITY]
Ratio = Annotated[float, BeforeValidator(_amount("ratio")), _QUANTITY]
Bits = Annotated[int, BeforeValidator(_bits), _QUANTITY]
PositiveBits = Annotated[Bits, _POSITIVE]
Bitrate = Annotated[float, BeforeValidator(_bitrate), _QUANTITY]
Frequency = Annotated[float, BeforeValidator(_amount("frequency")), _QUANTITY]
Length = Annotated[float, BeforeValidator(_amount("length")), _QUANTITY]
Power = Annotated[float, BeforeValidator(_amount("power")), _QUANTITY]
Energy = Annotated[float, BeforeValidator(_amount("energy")), _QUANTITY]

PerOutput = Annotated[tuple[NonNegative, ...], one_or_more(), WithJsonSchema({"type": ["number", "array"]})]


def per_output(values: tuple[float, ...], outputs: int, key: str) -> tuple[float, ...]:
    """Spread a `PerOutput` value over a sensor's outputs."""
    if len(values) not in (1, outputs):
        problem = f"{shown(list(values))} has {len(values)} entries for {outputs} outputs"
        raise ScenarioError(problem, "Give one number, or one for each output.", key=key)
    return values * (outputs // len(values))
