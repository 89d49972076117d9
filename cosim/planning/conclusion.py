"""The last word on a plan's choice: its error with all the effort that it deserves, and how a run's start moves it."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cosim.numerics.riccati.solver import Cycle
from cosim.numerics.streams import Streams
from cosim.planning.forecast import FINAL, Forecaster
from cosim.planning.refusals import Advice, explain
from cosim.planning.timetable import Timetable
from cosim.queueing.transit import Transit
from cosim.scenario.setup import Sensor

_BATCHES = 16
_MOST_REPLAYED, _REPLAY_SECONDS = 160_000, 0.6  # samples, and the effort that they may take


def conclude(forecaster: Forecaster, sensors: Sequence[Sensor], advice: Advice) -> tuple[float, list[str]]:
    """The planned error of the chosen sensors, and any warning about it."""
    forecast = forecaster(sensors, FINAL)
    if not math.isfinite(mse := forecast.mse):
        raise explain(forecaster, sensors, forecast, advice)
    parts = [
        (part.mse, forecaster.cycle(sensors, part.table, part.transit.delivery), part.table, part.transit)
        for part in forecast.parts or [forecast]
        if part.table and part.transit
    ]
    if not parts:
        return mse, []
    _, cycle, table, transit = parts[0]
    is_chancy = (forecaster.jitters or cycle.delivery.min() < 1) and transit.weights is None
    if is_chancy and _draws_settle(forecaster, cycle, transit):
        # Here the formula is only close. Drawn fates replace it where they show it to be off, beyond their own noise.
        random = Streams(0, -1).generator("fates")
        off = np.array(
            [each - part[0] for part in parts for each in _replays(forecaster, *part[1:], len(parts), random)]
        )
        if np.isfinite(off).all() and abs(off.mean()) > 3 * off.std(ddof=1) / math.sqrt(len(off)):
            mse += float(off.mean())
    return mse, _start_caveats(forecaster, cycle, table, transit, mse)


def _replays(
    forecaster: Forecaster, cycle: Cycle, table: Timetable, transit: Transit, parts: int, random: np.random.Generator
) -> Iterator[float]:
    """The error over stretches in which each packet has its own drawn delay and fate: one of so many `parts`' share."""
    samples, batches = min(_MOST_REPLAYED, _REPLAY_SECONDS / forecaster.seconds(1)), _BATCHES // parts
    cycles = max(1, min(int(samples / _BATCHES / len(table.ticks)), 2**59 // (table.length * table.step)))
    cycles = cycles if len(transit.delays) == 1 else min(cycles, max(1, len(transit.delays) // batches))
    for batch in range(batches):
        rows = np.arange(batch * cycles, (batch + 1) * cycles) % len(transit.delays)
        chance = cycle.delivery if transit.fates is None else transit.fates[rows]
        turn, sample = np.nonzero(random.random((cycles, len(table.ticks))) < chance)
        lags = table.lags(transit.delays[rows][:, transit.columns])[turn, sample]
        ticks = turn * table.length + table.ticks[sample]
        stretch = cycle.retimed(cycles * table.length, ticks, table.sensors[sample], np.ones(len(ticks)))
        yield float(forecaster.riccati.mean_error(stretch, lags[None])[0]) if len(ticks) else math.inf


def _draws_settle(forecaster: Forecaster, cycle: Cycle, transit: Transit) -> bool:
    """Whether the error has a variance, without which a mean over draws misses the rare long gaps that rule it.

    After `k` misses, which have the chance ``miss^k``, the error's square has grown by ``exp(4 growth k gap)``.
    """
    if (growth := forecaster.reduction.growth) <= 0:
        return True
    fewest = np.bincount(cycle.sensors)[cycle.sensors].min()
    gap = cycle.length * forecaster.tick / fewest + np.ptp(transit.delays, axis=0).max()
    miss = max(1 - cycle.delivery.min(), 0.01)
    return bool(math.log(miss) + 4 * gap * growth < 0)


def _start_caveats(forecaster: Forecaster, cycle: Cycle, table: Timetable, transit: Transit, mse: float) -> list[str]:
    """A warning if the warm-up is too short for a run to show the steady state."""
    riccati, P0 = forecaster.riccati, forecaster.reduction.model.P0
    first, end = (-(-time // forecaster.tick) for time in (forecaster.setup.warmup, forecaster.setup.duration))
    stop = min(end, math.ceil(20_000 / len(table.ticks) * table.length))
    if first >= stop or (steady := riccati.solve(cycle)) is None:
        return []
    rows, weights = table.spread(transit, overtaking=False)
    sums = [riccati.summed_from_start(P, cycle, weights @ rows, first, stop, steady) for P in (P0, steady.P)]
    excess = (sums[0] - sums[1]) / (end - first)
    rounding = 1e-12 * riccati.error(np.diag(riccati.sizes(cycle) ** 2)) + 1e-18 * riccati.error(P0)
    if not abs(excess) > (0.02 * mse or rounding):
        return []
    return [
        f"The plan is for the steady state, but the start from `P0` moves a run's mean error by {excess:+.2g}, "
        f"beside the planned {mse:.2g}. Lengthen `warmup` to compare them."
    ]
