"""Angles that wrap, as a heading does from 359 degrees to 0: telling them from other jumps, and unwrapping them."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainValidator, WithJsonSchema

from cosim.errors import ScenarioError, located
from cosim.files.tables.cells import words
from cosim.numerics.arrays import Floats
from cosim.scenario.values.settings import shown

TURNS = {"deg": 360.0, "rad": math.tau}
_UNITS = {"deg": "deg", "degree": "deg", "degrees": "deg", "rad": "rad", "radian": "rad", "radians": "rad"}
_NAMES = frozenset(
    {"angle", "heading", "hdg", "bearing", "azimuth", "course", "cog", "direction", "dir", "compass"}
    | {"wd", "wdir", "winddir", "winddirection"}
    | {"yaw", "roll", "pitch", "euler", "orientation", "rotation", "theta", "phi", "psi", "longitude", "lon"}
)


def _turn(value: Any) -> float:
    if isinstance(value, str) and (unit := _UNITS.get(value.strip().casefold())):
        return TURNS[unit]
    if value is False or (isinstance(value, int | float) and value is not True and 0 < value < 1e50):
        return float(value)
    mend = 'Give "deg", "rad", the number that makes a full turn, or false for a column that is no angle.'
    raise ScenarioError(f"{shown(value)} is not a full turn", mend)


def read_angles(value: Any) -> dict[str, float] | bool:
    """A full turn by column, or zero for one that is no angle. True finds them all, and False takes none for one."""
    if isinstance(value, bool):
        return value
    if not isinstance(value, Mapping):
        mend = 'Give a table such as `{ heading = "deg" }`, or false to unwrap nothing.'
        raise ScenarioError(f"{shown(value)} does not say which columns are angles", mend)
    turns = {}
    for column, turn in value.items():
        with located(str(column)):
            turns[str(column)] = _turn(turn)
    return turns


Angles = Annotated[
    dict[str, float] | bool, PlainValidator(read_angles), WithJsonSchema({"type": ["object", "boolean"]})
]


def spell(turn: float) -> str | float | bool:
    """A full turn as a scenario gives it."""
    return next((unit for unit, size in TURNS.items() if size == turn), turn or False)


def find_turn(name: str, values: Floats) -> tuple[float, bool]:
    """The full turn at which the values wrap, or zero, and whether that is sure."""
    named = words(name.replace("°", " deg ").replace("º", " deg "))
    units = {_UNITS[word] for word in named if word in _UNITS}
    called = bool(_NAMES.intersection(named)) or bool(named and named[-1] in _UNITS)
    if not (called or units) and name.rstrip().endswith((")", "]")):  # It has some other unit.
        return 0.0, False
    for unit in sorted(units) or (["deg"] if (values == np.rint(values)).all() else TURNS):
        angles = _within_a_turn(values, turn := TURNS[unit])
        if angles is not None and (sure := _wraps(angles, turn, called=called)) is not None:
            return turn, sure
    return 0.0, False


def _wraps(angles: Floats, turn: float, *, called: bool) -> bool | None:
    """True if they wrap, False if they may, and None if they do not. Less will do if the column is `called` an angle.

    A wrap is a change of over half a turn, which is an ordinary change once a turn is taken off.
    """
    changes = np.diff(angles)
    wraps, sizes = np.abs(changes) > turn / 2, np.abs(changes - turn * np.rint(changes / turn))
    if not wraps.any() or (across := np.median(sizes[wraps])) > turn * (0.3 if called else 0.125):
        return None
    # A large change is the likelier to cross the seam, so the others are weighed by their size.
    others = sizes[~wraps]
    if not others.any() or across > min(4 * (others @ others) / others.sum(), 1.5 * others.max()):
        return False if called else None
    if called:
        return True
    # Two levels that happen to be a turn apart stay at the seam without crossing it.
    to_seam = np.minimum(angles - angles.min(), angles.max() - angles)[:-1]
    if wraps.sum() < 0.1 * np.sum((to_seam <= across) & (sizes > 0)):
        return None
    # Going round and round in one direction gives the same numbers as a sawtooth of that height.
    ways = -np.sign(changes[wraps])
    path = np.unwrap(angles, period=turn) * ways[0]
    return bool(np.ptp(ways) or np.ptp(path) < 0.75 * turn or np.max(np.maximum.accumulate(path) - path) > turn / 20)


def _within_a_turn(values: Floats, turn: float) -> Floats | None:
    """The values but for a few far-off faults, if they keep to 0..360 or to -180..180, or the same in radians."""
    if not (near := _near(values, turn)).any() or near.mean() < 0.8:
        return None
    low, high, rounding = values[near].min() / turn, values[near].max() / turn, 0.003
    return (
        values[near] if any(start - rounding <= low and high <= start + 1 + rounding for start in (0, -0.5)) else None
    )


def _near(values: Floats, turn: float) -> NDArray[np.bool_]:
    return (values > -0.75 * turn) & (values < 1.25 * turn)


def unwrap(values: Floats, turn: float) -> Floats:
    """Each change goes the shorter way round. Gaps stay, and so do a few far-off faults, such as -999."""
    near, known = _near(values, turn), ~np.isnan(values)
    angles = near if _within_a_turn(values[known], turn) is not None else known
    unwrapped = values.copy()
    unwrapped[angles] = np.unwrap(values[angles], period=turn)
    return unwrapped
