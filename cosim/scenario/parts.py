"""The uncoupled parts of a plant. Their errors are independent, so a filter for each gives what one for all would."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.balance import components
from cosim.scenario.dynamics import Dynamics
from cosim.scenario.setup import Setup

_FEW = 4  # states; so few cost less together than apart, as does one more beside a small part


class Part(NamedTuple):
    """Some states of a plant and their sensors, as if they were the only plant."""

    setup: Setup
    sensors: Ints  # the places of its sensors in the plant's
    states: Ints


def uncoupled(models: Iterable[Dynamics], outputs: Sequence[Floats]) -> list[tuple[Ints, Ints]]:
    """The states and the `outputs` of each part. Motion, noise, the prior or one sensor's `C` couples two states."""
    links = np.logical_or.reduce([matrix != 0 for each in models for matrix in (each.A, each.Q, each.P0)])
    firsts = {}
    for key, C in {id(C): C for C in outputs}.items():
        reads = C.any(axis=0)
        firsts[key] = first = reads.argmax()
        links[first] |= reads
    parts, labels = components(links), np.zeros(len(links), dtype=np.int64)
    for label, states in enumerate(parts):
        labels[states] = label
    owners = labels[np.array([firsts[id(C)] for C in outputs], dtype=np.int64)]
    return [(states, np.flatnonzero(owners == label)) for label, states in enumerate(parts)]


def parts_of(setup: Setup) -> list[Part]:
    """Those of one plant that a run may treat apart. It stays whole if anything needs all of its state at once."""
    cuts = setup.derived(_cuts)
    return [_part(setup, cut) for cut in cuts] or [
        Part(setup, np.arange(len(setup.sensors)), np.arange(len(setup.model.A)))
    ]


def _cuts(setup: Setup) -> list[Part]:
    plant = setup.only
    if len(plant.model.A) <= _FEW or plant.controller or not plant.kind.is_separable():
        return []
    estimator = plant.estimator.for_parts(setup)
    triggers = [sensor.trigger for sensor in setup.sensors]
    if estimator is None or any(
        each.sends_estimates or (each.hears_estimator and not each.works_on_parts) for each in triggers
    ):
        return []
    found = uncoupled({plant.dynamics, plant.model}, [sensor.C for sensor in setup.sensors])
    if max(len(states) for states, _ in found) >= len(plant.model.A) - (len(plant.model.A) <= 4 * _FEW):
        return []
    cuts, models = [], {plant.dynamics, plant.model}
    for states, places in found:
        own = {each: each.restricted(states, setup.step) for each in models}
        rows: dict[int, Floats] = {id(setup.sensors[i].C): setup.sensors[i].C for i in places}
        rows = {key: np.ascontiguousarray(C[:, states]) for key, C in rows.items()}
        sensors = tuple(replace(setup.sensors[i], C=rows[id(setup.sensors[i].C)]) for i in places)
        part = replace(plant, dynamics=own[plant.dynamics], model=own[plant.model], estimator=estimator)
        cuts.append(Part(replace(setup, plants=(part,), sensors=sensors), places, states))
    return cuts


def _part(setup: Setup, cut: Part) -> Part:
    """The same cut of this copy, which has its own names and phases."""
    part, like = cut.setup.only, zip(cut.sensors, cut.setup.sensors, strict=True)
    plant = replace(setup.only, dynamics=part.dynamics, model=part.model, estimator=part.estimator)
    sensors = tuple(replace(setup.sensors[i], C=narrow.C) for i, narrow in like)
    return cut._replace(setup=replace(setup, plants=(plant,), sensors=sensors).sharing(cut.setup))
