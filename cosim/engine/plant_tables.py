"""The errors of a run's plants, put together: the summary's columns, and the tables `plants` and `states`."""

import math
from collections.abc import Sequence
from itertools import chain, groupby

import numpy as np

from cosim.engine.plant_run import PlantRun
from cosim.engine.record import Columns
from cosim.numerics.arrays import Floats
from cosim.scenario.setup import Setup

_COUNTS = ("packets_sent", "packets_delivered", "packets_lost", "packets_dropped", "packets_in_flight")


def close_plants(setup: Setup, runs: Sequence[PlantRun], sensors: Columns) -> tuple[dict[str, float], Columns, Columns]:
    """`sensors` is that table. Errors are summed over the plants, and `nees` is the mean over all their states."""
    rows, states = [], []
    for plant, (_, group) in zip(setup.plants, groupby(runs, lambda run: run.setup.only.name), strict=True):
        parts = list(group)
        (names, weights), (squares, claimed) = _scored(parts)
        weighed = weights > 0
        errors = (float(weights[weighed] @ each[weighed]) for each in (squares, claimed))
        rows.append((*errors, parts[0].unit.consistency.mean(), len(names)))
        states.append((names, squares, claimed, [plant.name] * len(names)))
    mse, predicted, nees, sizes = np.array(rows).T
    judged = ~np.isnan(nees)
    summary = {
        "mse": float(mse.sum()),
        "predicted_mse": float(predicted.sum()),
        "nees": float(nees[judged] @ (sizes[judged] / sizes[judged].sum())) if judged.any() else math.nan,
    }
    table = {
        "plant": [plant.name for plant in setup.plants],
        "group": [plant.group for plant in setup.plants],
        "node": [plant.node for plant in setup.plants],
        "mse": mse,
        "predicted_mse": predicted,
        "nees": nees,
    }
    columns = zip(("state", "mse", "predicted_mse", "plant"), zip(*states, strict=True), strict=True)
    by_state = {name: np.concatenate(own) if "mse" in name else list(chain(*own)) for name, own in columns}
    return summary, table | _service(table["plant"], sensors), by_state


def _scored(parts: list[PlantRun]) -> tuple[tuple[tuple[str, ...], Floats], tuple[Floats, Floats]]:
    """A plant's scored quantities and their weights; and the mean square of their errors, as found and as claimed."""
    if len(parts) == 1:
        return (parts[0].score.scored.names, parts[0].score.scored.weights), parts[0].means()
    plant = parts[0].unit.whole.dynamics
    means = np.empty((2, len(plant.states)))
    for part in parts:
        means[:, part.unit.states] = part.means()
    return (plant.states, plant.weights), (means[0], means[1])


def _service(plants: Sequence[str], sensors: Columns) -> Columns:
    """What the network did for each plant's sensors."""
    places = {name: place for place, name in enumerate(plants)}
    owners = np.array([places[name] for name in sensors["plant"]])

    def total(values: Floats) -> Floats:
        return np.bincount(owners, np.nan_to_num(values), len(plants)).astype(float)

    counts = {name: total(sensors[name]).astype(np.int64) for name in _COUNTS}
    with np.errstate(invalid="ignore"):
        return {
            "mean_delay": total(sensors["mean_delay"] * sensors["packets_delivered"]) / counts["packets_delivered"],
            **counts,
            "delivery_ratio": counts["packets_delivered"] / counts["packets_sent"],
            "offered_bitrate": total(sensors["offered_bitrate"]),
        }
