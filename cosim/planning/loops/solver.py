"""From a loop's packets to its cost: build the chain, find the filter's gains, and solve for the moments."""

import math
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats
from cosim.planning.loops.delays import Delay, Distribution
from cosim.planning.loops.gains import Gains
from cosim.planning.loops.moments import Edge, JumpSystem
from cosim.planning.loops.signals import Elements, Signals
from cosim.planning.loops.spans import COST, ERROR
from cosim.planning.loops.timing import Chain, Run, Sample, Timing, TooLarge

MOST_UNDER_WAY = 200  # packets of one loop at once


class Detail(NamedTuple):
    points: int  # delays that stand for those between two events
    paths: int  # by chance, in the chain
    memory: int  # fates of samples
    rounds: int  # of the filter's equation
    events: int  # samples and runs in a cycle


# The points, the chance that counts as none, and whether overtaken samples count.
_SIMPLER = ((2, 1e-4, True), (2, 1e-3, False), (1, 0.03, False), (0, 1.0, False))
ROUGHLY, CLOSELY = Detail(2, 300, 1, 8, 48), Detail(4, 1500, 6, 60, 400)


class Doubt(Enum):
    """Why a loop's figures are less than exact."""

    NONE = auto()
    POOLED = auto()  # Delays that differ along the network's longer cycle are taken as random.
    COARSE = auto()  # The chain would be too large without simpler delays.
    QUIET = auto()  # A mode that has no noise neither grows nor decays, and is taken to be at rest.
    CROWDED = auto()  # So many packets are under way at once that there are no figures.


class Traffic(NamedTuple):
    """A loop's packets over a cycle, with delays from the sample or the run on. Its `timing` has none yet."""

    timing: Timing
    samples: list[tuple[int, int, Distribution]]  # the time, the sensor and the delay
    runs: list[tuple[int, list[Distribution]]]
    tick: int  # at whose multiples alone a sample's arrival shows
    is_in_order: bool = False  # whether random delays are waits in queues, so that no packet overtakes

    def condensed(self, points: int, rare: float) -> Timing:
        """See `Distribution.condensed`. With no `points`, every delay is its mean."""
        timing, length = self.timing, self.timing.length
        events = np.unique([time for time, *_ in (self.samples if timing.starters else self.runs + self.samples)])
        sent = np.bincount([sensor for _, sensor, _ in self.samples])

        def few(delay: Distribution, time: int, grid: int, gap: float) -> Delay:
            delay = delay.at(delay.mean) if not points else delay.in_order(gap) if self.is_in_order else delay
            first, last = delay.values.min() // length, min(delay.values.max(), delay.values.min() + 64 * gap) // length
            cuts = (np.arange(first, last + 2)[:, None] * length + events - time).ravel()
            return delay.condensed(cuts, grid, max(points, 1), gap, rare)

        gap, grid = length / max(len(self.runs), 1), 1 if timing.starters else timing.grid
        samples = (Sample(time, who, few(own, time, self.tick, length / sent[who])) for time, who, own in self.samples)
        runs = (Run(time, tuple(few(own, time, grid, gap) for own in delays)) for time, delays in self.runs)
        return replace(timing, samples=tuple(samples), runs=tuple(runs))


class Figures(NamedTuple):
    cost: float  # infinite unless the loop is shown to be stable in the mean square
    mse: float
    doubt: Doubt = Doubt.NONE
    work: float = 0.0  # see `Forecaster.work`


def solve(elements: Elements, traffic: Traffic, prior: Floats | None, detail: Detail) -> Figures:
    """`prior` is the filter's steady covariance at the start of a cycle, or near it, if that is known."""
    if not traffic.runs:
        return Figures(math.inf, math.inf)
    if (found := _chain(traffic, detail)) is None:
        return Figures(math.inf, math.inf, Doubt.CROWDED, 1e-2)
    timing, chain, doubt = found
    motion, signals = elements.motion, Signals(elements, timing)
    with np.errstate(all="ignore"):
        start = motion.of_filter(0, timing.period)[1] if prior is None else prior
        try:
            filtered = Gains(motion.of_filter, elements.C, elements.believed_R, start)
            gains = filtered.along(chain, detail.rounds if prior is not None else 100)
        except np.linalg.LinAlgError:
            return Figures(math.inf, math.inf, doubt, 1e-2)
        nodes = sorted(np.flatnonzero(chain.chances).tolist(), key=lambda node: not chain.states[node].starts_cycle)
        places = {node: place for place, node in enumerate(nodes)}
        edges = [
            Edge(places[source], places[target], chance, signals.step(chain.states[source].timers, path, own))
            for path, own in zip(chain.paths, gains, strict=True)
            for source, target, chance, *_ in [path]
            if source in places
        ]
    chances = chain.chances[[node for node in nodes if chain.states[node].starts_cycle]]
    size = max(len(edge.step.A) for edge in edges)
    work = 1.5e-3 + sum(len(path.actions) + 4 for path in chain.paths) * (6e-5 + 2e-9 * size**3)
    if (both := JumpSystem(chances, edges, [COST, ERROR]).costs()) is None:
        alone = JumpSystem(chances, edges, [COST]).costs() if elements.sampled else None
        both = np.array([math.inf if alone is None else alone[0], math.inf])
        if alone is None and not np.diag(motion.of_filter(0, motion.states * timing.period)[1]).all():
            # The cost of a mode that nothing stirs is the same for any small leak. That of an unstable one is not.
            first, second = (JumpSystem(chances, edges, [COST, ERROR], leak).costs() for leak in (1e-6, 2e-6))
            if first is not None and second is not None and np.allclose(first, second, rtol=1e-3, atol=0):
                both, doubt = 2 * first - second, Doubt.QUIET
    cost, mse = (both / timing.length).tolist()
    return Figures(cost, mse, doubt, work)


def _chain(traffic: Traffic, detail: Detail) -> tuple[Timing, Chain, Doubt] | None:
    """In as much detail as fits."""
    for points, rare, reorders in ((detail.points, 1e-6, True), *_SIMPLER):
        timing = replace(traffic.condensed(points, rare), reorders=reorders)
        delays = [sample.delay for sample in timing.samples] + [own for run in timing.runs for own in run.delays]
        waits = sum(delay.times[-1] for delay in delays if delay.times) + max(timing.assumed) * len(timing.runs)
        with suppress(TooLarge):
            if waits / timing.length > MOST_UNDER_WAY:
                raise TooLarge
            chain = Chain(timing, detail.paths if points else 20 * detail.paths)
            memory = min(detail.memory, int(math.log2(max(detail.paths / 3 / len(chain.paths), 1))))
            if memory and any(1e-12 < sum(sample.delay.chances) < 1 - 1e-12 for sample in timing.samples):
                with suppress(TooLarge):
                    chain = Chain(replace(timing, memory=memory), 2 * detail.paths)
            return timing, chain, Doubt.NONE if reorders else Doubt.COARSE
    return None
