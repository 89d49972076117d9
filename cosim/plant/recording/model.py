"""The parts of a recorded plant's model that the scenario leaves to the data."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from cosim.errors import ScenarioError, located
from cosim.files.logs.recordings import Recording
from cosim.numerics.arrays import Floats
from cosim.scenario.resolving.sensors import Placed
from cosim.scenario.tables import SensorTable


def named_columns(node: str, table: SensorTable) -> tuple[str, ...]:
    """The columns that a sensor replays, as it spells them: its own, or else those named as its states or its node."""
    return table.columns or table.measures or (node,)


def find_columns(log: Recording, sensor: Placed) -> list[int]:
    table = sensor.table
    with located(sensor.key):
        try:
            return [log.index(name) for name in named_columns(sensor.node, table)]
        except ScenarioError as error:
            mend = error.mend if table.columns else f"Say what it replays with `columns`. {error.mend}"
            raise ScenarioError(error.problem, mend, key="columns") from None


def default_states(log: Recording, sensors: Sequence[Placed], columns: list[list[int]]) -> tuple[str, ...]:
    """One state for each replayed column, named as the column unless its sensor says what it `measures`."""
    names = [
        sensor.table.measures or [log.columns[column] for column in replayed]
        for sensor, replayed in zip(sensors, columns, strict=True)
    ]
    return tuple(dict.fromkeys(name for each in names for name in each))


def state_of(log: Recording, column: int, states: Sequence[str]) -> str | None:
    """The state that is named as a column."""
    if log.columns[column] in states:
        return log.columns[column]
    for state in states:
        with suppress(ScenarioError):
            if log.index(state) == column:
                return state
    return None


def outputs(
    log: Recording, sensors: Sequence[Placed], columns: list[list[int]], states: tuple[str, ...]
) -> tuple[list[int], Floats]:
    """The replayed columns and their output rows. Those that make no sense are left for the sensors' own checks."""
    rows: dict[int, Floats] = {}
    for sensor, replayed in zip(sensors, columns, strict=True):
        measured = sensor.table.measures or [state_of(log, column, states) for column in replayed]
        C = np.array([[float(state == name) for state in states] for name in measured])
        C = C if sensor.table.C is None else np.atleast_2d(sensor.table.C)
        if C.shape == (len(replayed), len(states)):
            rows |= {j: row for j, row in zip(replayed, C, strict=True) if not np.isnan(log.values[:, j]).all()}
    return list(rows), np.array(list(rows.values())).reshape(len(rows), len(states))


def quantities(columns: list[int], C: Floats, truth: dict[int, int]) -> list[list[int]]:
    """The replayed `columns` and the `truth` of each state, with those together that have the same output row."""
    rows = [*zip(columns, C, strict=True), *((column, np.eye(1, C.shape[1], i)[0]) for i, column in truth.items())]
    found: dict[bytes, list[int]] = {}
    for column, row in dict(reversed(rows)).items():
        found.setdefault(row.astype(float).tobytes(), []).insert(0, column)
    return list(found.values())[::-1]


def moments(log: Recording, columns: list[int], C: Floats) -> tuple[Floats, Floats, Floats]:
    """For each state: its first value, its variance, and its mean squared change in a second if it walks at random.

    They are those of the columns, carried over by least squares. A state that no column sees starts at zero, and
    varies as much as the liveliest one.
    """
    figures = np.zeros((len(columns), 3))
    for row, column in enumerate(columns):
        known = ~np.isnan(log.values[:, column])
        times, values = log.times[known], log.values[known, column]
        change = np.sum(np.diff(values) ** 2) / (times[-1] - times[0] or 1)
        figures[row] = values[0], values.var(), change
    inverse = np.linalg.pinv(C)
    spreads = inverse**2 @ figures[:, 1:]
    liveliest = spreads.max(axis=0)
    variances, changes = np.where(spreads > 1e-24 * liveliest, spreads, np.where(liveliest > 0, liveliest, 1)).T
    return inverse @ figures[:, 0], variances, changes
