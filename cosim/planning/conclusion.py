"""The last word on a plan's choice: its error with all the effort that it deserves, and how a run's start moves it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats
from cosim.numerics.riccati.solver import Cycle
from cosim.numerics.streams import Streams
from cosim.planning.forecast import FINAL, Forecast, Forecaster
from cosim.planning.loops.assumptions import loop_caveats
from cosim.planning.packets import Packets
from cosim.planning.part import Part
from cosim.planning.refusals import Advice, explain
from cosim.queueing.transit import Transit
from cosim.scenario.setup import Sensor

_BATCHES = 16
_NOISY = 0.05  # the standard error of a measured figure that needs a warning
_MOST_PARTS = 64  # that are looked at closely. They stand for the rest.
_MOST_REPLAYED, _REPLAY_SECONDS = 160_000, 0.6  # samples, and the effort that they may take


class Conclusion(NamedTuple):
    mse: float
    cost: float  # NaN if there is no loop
    notes: list[str]


def conclude(forecaster: Forecaster, sensors: Sequence[Sensor], advice: Advice) -> Conclusion:
    """What to expect of the chosen sensors, and any warning about it."""
    forecast = forecaster(sensors, FINAL)
    if not math.isfinite(forecast.objective):
        raise explain(forecaster, sensors, forecast, advice)
    forecast, notes = concluded(forecaster, sensors, forecast)
    return Conclusion(forecast.mse, forecaster.figures(forecast).get("planned_cost", math.nan), notes)


def concluded(forecaster: Forecaster, sensors: Sequence[Sensor], forecast: Forecast) -> tuple[Forecast, list[str]]:
    """A finite forecast, mended where the formula is only close, and any warning about it."""
    errors, notes = _sharpened(forecaster, sensors, forecast)
    if forecast.noise > _NOISY:
        notes.append(
            f"Runs of this network differ widely, so the planned figure has a standard error of {forecast.noise:.0%}."
        )
    objective = forecast.objective + float(
        np.nansum(errors[np.isnan(forecast.costs)] - forecast.errors[np.isnan(forecast.costs)])
    )
    return replace(forecast, objective=objective, errors=errors), notes + doubts_about(forecaster, forecast)


def doubts_about(forecaster: Forecaster, forecast: Forecast | None) -> list[str]:
    """Where the loops lie outside what is forecast of them."""
    network = forecaster.network
    if not network.controllers.of or (forecast and not forecast.loops):
        return []
    candidates = {
        part.plant: own for part, own in zip(forecaster.parts, forecast.loops if forecast else (), strict=False)
    }
    loops = [(own, candidates.get(own.only.name)) for own, _ in forecaster.setup.by_plant if own.only.controller]
    queues = bool(forecast and forecast.queues)
    return loop_caveats(network.layout, loops, forecast.doubts if forecast else (), queues=queues)


def _sharpened(forecaster: Forecaster, sensors: Sequence[Sensor], forecast: Forecast) -> tuple[Floats, list[str]]:
    errors, phases = forecast.errors.copy(), forecast.phases or (forecast,)
    heard = [
        index for index, (table, _) in enumerate(phases[0].packets) if len(table.ticks) and errors[index] < math.inf
    ]
    if not heard:
        return errors, []
    close = heard[:: -(-len(heard) // _MOST_PARTS)]
    random, excess, rounding = Streams(0, -1).generator("fates"), 0.0, 0.0
    offs: dict[int, Floats] = {}  # by part, how far each batch of drawn fates is from the formula
    for index in close:
        part, packets = forecaster.parts[index], [each.packets[index] for each in phases]
        cycles = [part.cycle(sensors, table, transit.delivery) for table, transit in packets]
        is_chancy = (forecaster.network.jitters or cycles[0].delivery.min() < 1) and packets[0].transit.weights is None
        if is_chancy and not part.loop and _draws_settle(part, cycles[0], packets[0].transit):
            draws = (
                _replays(part, *each, len(phases), len(close), random) for each in zip(cycles, packets, strict=True)
            )
            offs[index] = np.concatenate(
                [np.array(list(own)) - one.errors[index] for own, one in zip(draws, phases, strict=True)]
            )
        moved, least = _start(part, cycles[0], packets[0], len(close))
        excess, rounding = excess + moved, rounding + least

    scale = errors[heard].sum() / (errors[close].sum() or 1.0) if close != heard else 1.0
    # Drawn fates replace the formula where they show it to be off, beyond their own noise.
    off = np.sum(list(offs.values()), axis=0)
    if offs and np.isfinite(off).all() and abs(off.mean()) > 3 * off.std(ddof=1) / math.sqrt(len(off)):
        errors[[index for index in set(heard) - set(close) if not forecaster.parts[index].loop]] *= 1 + off.mean() / (
            errors[close].sum() or 1.0
        )
        errors[list(offs)] += [each.mean() for each in offs.values()]
    if not abs(excess * scale) > (0.02 * errors.sum() or rounding):
        return errors, []
    return errors, [
        f"The plan is for the steady state, but the start from `P0` moves a run's mean error by {excess * scale:+.2g}, "
        f"beside the planned {errors.sum():.2g}. Lengthen `warmup` to compare them."
    ]


def _replays(
    part: Part, cycle: Cycle, packets: Packets, phases: int, parts: int, random: np.random.Generator
) -> Iterator[float]:
    """The error over stretches in which each packet has its own drawn delay and fate.

    So many `phases` share the batches, and so many `parts` the effort.
    """
    table, transit = packets
    samples, batches = min(_MOST_REPLAYED, _REPLAY_SECONDS / part.seconds(1)) / parts, _BATCHES // phases
    cycles = max(1, min(int(samples / _BATCHES / len(table.ticks)), 2**59 // (table.length * table.step)))
    cycles = cycles if len(transit.delays) == 1 else min(cycles, max(1, len(transit.delays) // batches))
    for batch in range(batches):
        rows = np.arange(batch * cycles, (batch + 1) * cycles) % len(transit.delays)
        chance = cycle.delivery if transit.fates is None else transit.fates[rows]
        turn, sample = np.nonzero(random.random((cycles, len(table.ticks))) < chance)
        lags = table.lags(transit.delays[rows][:, transit.columns])[turn, sample]
        ticks = turn * table.length + table.ticks[sample]
        stretch = cycle.retimed(cycles * table.length, ticks, table.sensors[sample], np.ones(len(ticks)))
        yield float(part.riccati.mean_error(stretch, lags[None])[0]) if len(ticks) else math.inf


def _draws_settle(part: Part, cycle: Cycle, transit: Transit) -> bool:
    """Whether the error has a variance, without which a mean over draws misses the rare long gaps that rule it.

    After `k` misses, which have the chance ``miss^k``, the error's square has grown by ``exp(4 growth k gap)``.
    """
    if (growth := part.reduction.growth) <= 0:
        return True
    fewest = np.bincount(cycle.sensors)[cycle.sensors].min()
    gap = cycle.length * part.tick / fewest + np.ptp(transit.delays, axis=0).max()
    miss = max(1 - cycle.delivery.min(), 0.01)
    return bool(math.log(miss) + 4 * gap * growth < 0)


def _start(part: Part, cycle: Cycle, packets: Packets, parts: int) -> tuple[float, float]:
    """How far the start from `P0` moves a run's mean error, and how much of that could be rounding."""
    (table, transit), riccati, P0 = packets, part.riccati, part.reduction.model.P0
    first, end = (-(-time // part.tick) for time in (part.setup.warmup, part.setup.duration))
    stop = min(end, math.ceil(max(20_000 / parts, 2000) / len(table.ticks) * table.length))
    if first >= stop or (steady := riccati.solve(cycle)) is None:
        return 0.0, 0.0
    rows, weights = table.spread(transit, overtaking=False)
    sums = [riccati.summed_from_start(P, cycle, weights @ rows, first, stop, steady) for P in (P0, steady.P)]
    rounding = 1e-12 * riccati.error(np.diag(riccati.sizes(cycle) ** 2)) + 1e-18 * riccati.error(P0)
    return (sums[0] - sums[1]) / (end - first), rounding
