"""A sensor's imperfect clock. Sample `n` is taken at ``phase + n period / (1 + drift) + u[n] jitter``.

Each `u[n]` is drawn anew from 0 to 1, so jitter does not add up. Drift does.
"""

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated, Any

from pydantic import PlainValidator, WithJsonSchema

from cosim.errors import ScenarioError
from cosim.scenario.values.fields import exact, show_time
from cosim.scenario.values.settings import shown

_MOST_DRIFT = 0.2
_PLUS_OR_MINUS = re.compile(r"\s*(±|\+/?-)")
_MEND = 'Write it like "40 ppm", or "±40 ppm" or ["-10 ppm", "30 ppm"] for a spread to draw from.'


def _drift(value: Any) -> tuple[float, float]:
    spread = _PLUS_OR_MINUS.match(value) if isinstance(value, str) else None
    try:
        ends = value if isinstance(value, list | tuple) else [value[spread.end() :] if spread else value] * 2
        low, high = (float(exact(each, "ratio")) for each in ends)
    except (ScenarioError, ValueError):
        raise ScenarioError(f"{shown(value)} is not a drift", _MEND) from None
    if max(abs(low), abs(high)) > _MOST_DRIFT:
        raise ScenarioError(f"{shown(value)} is over {_MOST_DRIFT:.0%}, which no clock is off by", _MEND)
    low = -low if spread else low
    return min(low, high), max(low, high)


Drift = Annotated[tuple[float, float], PlainValidator(_drift), WithJsonSchema({"type": ["number", "string", "array"]})]


@dataclass(frozen=True)
class SamplingClock:
    drift: tuple[float, float]  # the least and the most by which it runs fast
    jitter: int
    slack: int  # how long after its tick a sample may be taken: all but a step if that is stated, and else nothing
    key: int = 0  # of the jitter's draws, in one replication


def sampling_clock(drift: tuple[float, float], jitter: int, period: Fraction, step: int | None) -> SamplingClock | None:
    if jitter > period:
        problem = f"{show_time(jitter)} is over the period, {show_time(period)}, so samples would change their order"
        raise ScenarioError(problem, "Shorten it, or lengthen `period`.", key="jitter")
    return SamplingClock(drift, jitter, step - 1 if step else 0) if jitter or any(drift) else None
