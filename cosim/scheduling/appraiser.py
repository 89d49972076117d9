"""All the replicas of one run: who holds which, and the models and inputs that they work with."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from cosim.numerics.arrays import Floats
from cosim.routing.layout import Layout
from cosim.scenario.setup import Setup, Share
from cosim.scheduling import replicas
from cosim.scheduling.readings import Reading, reading
from cosim.scheduling.replicas import ENTRY, LEVELS, REPLICA, Bank, Records

Fill = Callable[[Floats, int, int], None]
_MEMORY = 2**21  # numbers in one replica's history


class Replicas:
    """Owns a `Bank`, and makes room in it. Each plant's first replica is given no packet, and new ones start as it."""

    def __init__(self, number: int, plants: list[Share], readings: list[Reading]) -> None:
        n, own = len(plants[0].setup.model.A), sorted({i for _, sensors in plants for i in sensors.tolist()})
        models = {(setup.model, setup.error_weights.tobytes()): setup for setup, _ in plants}
        places = {key: place for place, key in enumerate(models)}
        F, Q = np.array([_powers(setup) for setup in models.values()]).swapaxes(0, 1).copy()
        counts, spans = [len(readings[i].rows) for i in own], np.zeros((len(readings), 2), dtype=np.int64)
        spans[own] = np.column_stack([np.cumsum([0, *counts])[:-1], counts])
        mixes = np.zeros((sum(counts), max((readings[i].mix.shape[1] for i in own), default=1)))
        for i in own:
            mixes[spans[i, 0] : spans[i].sum(), : readings[i].mix.shape[1]] = readings[i].mix
        self._described = [
            (places[setup.model, setup.error_weights.tobytes()], -(-setup.estimator.reach(setup) // setup.step) + 1)
            for setup, _ in plants
        ]
        self.bank = Bank(
            number=number,
            F=F,
            Q=Q,
            weights=np.array([setup.error_weights for setup in models.values()]),
            driven=np.zeros(len(plants), dtype=np.int64),
            drive=np.zeros((len(plants), 1, n)),
            spans=spans,
            rows=np.vstack([np.zeros((0, n)), *(readings[i].rows for i in own)]),
            mixes=mixes,
            noises=np.concatenate([np.zeros(0), *(readings[i].noises for i in own)]),
            replicas=np.zeros(0, REPLICA),
            entries=np.zeros(0, ENTRY),
            x=np.zeros((0, n)),
            P=np.zeros((0, n, n)),
            h=np.zeros((0, n)),
            G=np.zeros((max(counts, default=0), n)),
            work=np.zeros((n, n)),
        )
        self.rings, self._count, self._slots = list(self.bank.drive), 0, 0
        self._of_plant: list[list[int]] = [[] for _ in plants]
        for plant, (setup, _) in enumerate(plants):
            self._add(plant, 1, 0, setup.model.x0, setup.model.P0)

    def add(self, plant: int, size: int) -> int:
        """A new replica that remembers so many rows. It returns its place."""
        bank, blank = self.bank, self.bank.replicas["first"][plant]
        size = max(min(size, _MEMORY // bank.P[0].size), 2 * len(bank.G) + 2)
        return self._add(plant, size, bank.entries["tick"][blank], bank.x[blank], bank.P[blank])

    def enter(self, plant: int, start: int, stop: int, oldest: int) -> Floats:
        """A driven plant's block begins, and no sample from before `oldest` is still to come. Return its ring."""
        oldest = max(oldest, start - self._described[plant][1])
        for place in self._of_plant[plant]:
            replicas.forget(self.bank, place, oldest)
        while self.bank.drive.shape[1] < stop - oldest:
            self.bank = self.bank._replace(drive=np.tile(self.bank.drive, (1, 2, 1)))
            self.rings = list(self.bank.drive)
        self.bank.driven[plant] = True
        return self.rings[plant]

    def _add(self, plant: int, size: int, tick: int, x: Floats, P: Floats) -> int:
        bank, place, first = self.bank, self._count, self._slots
        self._count, self._slots = place + 1, first + size + 1
        if self._count > len(bank.replicas) or self._slots > len(bank.entries):
            entries, means, covariances, h = (
                _longer(each, self._slots) for each in (bank.entries, bank.x, bank.P, bank.h)
            )
            table = _longer(bank.replicas, self._count)
            self.bank = bank = bank._replace(replicas=table, entries=entries, x=means, P=covariances, h=h)
        bank.replicas[place] = plant, *self._described[plant], first, size, 0, 0, -1
        bank.entries["tick"][first], bank.x[first], bank.P[first] = tick, x, P
        self._of_plant[plant].append(place)
        return place


def _longer(array: Records, length: int) -> Records:
    longer = np.zeros((length + length // 2, *array.shape[1:]), array.dtype)
    longer[: min(len(array), length)] = array[:length]
    return longer


def _powers(setup: Setup) -> tuple[list[Floats], list[Floats]]:
    F, Q = setup.model.transition(setup.step)
    moves, noises = [], []
    with np.errstate(all="ignore"):
        for _ in range(LEVELS):
            moves.append(F := np.where(np.abs(F) < 1e-100, 0.0, F))  # Denormal products are slow.
            noises.append(Q)
            F, Q = F @ F, F @ Q @ F.T + Q
    return moves, noises


class Feed:
    """The input of a loop, which comes into being as time passes. `fill` writes some ticks of it to a ring."""

    def __init__(self, fill: Fill, replicas: Replicas, plant: int) -> None:
        self._fill, self._replicas, self._plant, self._filled = fill, replicas, plant, 0

    def reach(self, tick: int) -> None:
        if tick > self._filled:
            self._fill(self._replicas.rings[self._plant], self._filled, tick)
            self._filled = tick

    def enter(self, start: int, stop: int, oldest: int) -> None:
        self.reach(start)
        self._replicas.enter(self._plant, start, stop, oldest)


class Appraiser:
    """It builds nothing until a sample has a rival. `plants` are what each filter estimates."""

    def __init__(self, layout: Layout, plants: Sequence[Share]) -> None:
        self.layout, self.plants = layout, plants
        self.waits: list[Callable[[], dict[int, int]]] = []  # each gives samples that it has yet to report on
        self._places: dict[tuple[str, str | None, int], tuple[int, int]] = {}
        self._driven: set[int] = set()
        self.feeds: dict[tuple[int, bool], Feed] = {}  # by plant, and by whether the replica is shared
        self._is_used = any(layout.channel(medium).reads_values for medium in layout.media)

    @cached_property
    def readings(self) -> list[Reading]:
        found: dict[int, Reading] = {}
        for setup, sensors in self.plants:
            found.update(zip(sensors.tolist(), (reading(sensor, setup) for sensor in setup.sensors), strict=True))
        return [found[index] for index in range(len(found))]

    @cached_property
    def most_rows(self) -> int:
        return max(1, *(len(each.rows) for each in self.readings))

    @cached_property
    def typical_value(self) -> float:
        """Of the first samples, roughly."""
        setups = {setup.model: setup for setup, _ in self.plants}.values()
        errors = (np.vdot(each.error_weights, each.model.P0 + each.model.transition(each.step)[1]) for each in setups)
        return float(max(errors, default=0)) or 1.0

    @cached_property
    def owners(self) -> dict[int, int]:
        """Each sensor's plant."""
        return {index: plant for plant, (_, sensors) in enumerate(self.plants) for index in sensors.tolist()}

    @cached_property
    def _members(self) -> tuple[list[list[Share]], dict[tuple[int, bool], tuple[int, int]]]:
        """The plants of each bank, and the bank and the place of each, keyed as `feeds`. A loop has two places."""
        members: dict[int, list[Share]] = {}
        homes = {}
        for plant, share in enumerate(self.plants):
            alike = members.setdefault(states := len(share.setup.model.A), [])
            for is_shared in (False, True):
                alike += [share] * (not is_shared or share.setup.only.controller is not None)
                homes[plant, is_shared] = list(members).index(states), len(alike) - 1
        return list(members.values()), homes

    @property
    def _homes(self) -> dict[tuple[int, bool], tuple[int, int]]:
        return self._members[1]

    @cached_property
    def banks(self) -> list[Replicas]:
        return [Replicas(number, alike, self.readings) for number, alike in enumerate(self._members[0])]

    def follow(self, sensor: int, assumed: Fill, applied: Fill) -> Callable[[int, int, int], None]:
        """A sensor's plant is under control. Return what to call, as `Replicas.enter`, when a block of it begins.

        Nodes that hear every delivery can work out the commands, and so the input that the estimator has `assumed`.
        Any other goes by the input that was `applied`, which a sensor at the plant can see.
        """
        own: list[Feed] = []
        for is_shared, fill in ((True, assumed), (False, applied)) if self._is_used else ():
            number, place = self._homes[key := (self.owners[sensor], is_shared)]
            own.append(self.feeds.setdefault(key, Feed(fill, self.banks[number], place)))

        def enter(start: int, stop: int, oldest: int) -> None:
            for feed in own:
                feed.enter(start, stop, oldest)

        return enter

    def replica(self, medium: str, node: str | None, sensor: int) -> tuple[int, int]:
        """The bank and the place of a node's replica of a sensor's plant, or with None of the one that all share."""
        plant, layout = self.owners[sensor], self.layout

        def passes(index: int) -> bool:
            route = layout.route(layout.flows[index])
            return index == sensor or any(link.medium == medium and node in (None, link.source) for link in route)

        if (medium, node, plant) not in self._places:
            own = {i: layout.setup.sensors[i] for i in self.plants[plant].sensors.tolist() if passes(i)}
            span = 2 * max(each.period + each.processing_delay for each in own.values())
            size = sum(len(self.readings[i].rows) * (4 + span // each.period) for i, each in own.items())
            number, place = self._homes[plant, node is None]
            self._places[medium, node, plant] = number, self.banks[number].add(place, size)
        return self._places[medium, node, plant]

    def shared_replica(self, medium: str, plant: int) -> tuple[int, int]:
        """The same by plant, which may have no sensor."""
        sensors = self.plants[plant].sensors.tolist()
        return self.replica(medium, None, sensors[0]) if sensors else self._homes[plant, True]

    def unreported(self) -> list[tuple[int, int]]:
        """The sensors and ticks of samples that may be gone, but that a filter or a replica may yet hear of."""
        return [each for wait in self.waits for each in wait().items()]

    def load(self, start: int, drives: Sequence[Floats], oldest: Sequence[int]) -> None:
        """A block begins. `oldest` is the tick of each plant's oldest sample that is under way or `unreported`."""
        for plant, drive in enumerate(drives if self._is_used else ()):
            if plant in self._driven or drive.any():
                self._driven.add(plant)
                number, place = self._homes[plant, True]
                ring = self.banks[number].enter(place, start, start + len(drive), oldest[plant])
                ring[np.arange(start, start + len(drive)) % len(ring)] = drive
