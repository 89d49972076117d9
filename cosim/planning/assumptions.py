"""What the forecasts assume, and the warnings where a scenario differs."""

import math
from collections.abc import Sequence

import numpy as np

from cosim.network.impairments import LossModel
from cosim.network.laws.transit import Transit
from cosim.network.layout import Layout
from cosim.numerics.riccati import Cycle
from cosim.planning.forecast import FINAL, Forecaster
from cosim.planning.refusals import Advice, explain
from cosim.planning.timetable import Timetable
from cosim.scenario.graph import some
from cosim.scenario.setup import Sensor, Setup


def conclude(forecaster: Forecaster, sensors: Sequence[Sensor], advice: Advice) -> tuple[float, list[str]]:
    """The planned error of the chosen sensors, with all the effort that it deserves, and any warning about it."""
    forecast = forecaster(sensors, FINAL)
    if not math.isfinite(forecast.mse):
        raise explain(forecaster, sensors, forecast, advice)
    table, transit, mse = forecast.table, forecast.transit, forecast.mse
    if table is None or transit is None:
        return mse, []
    cycle = forecaster.cycle(sensors, table, transit.delivery)
    is_chancy = (forecaster.jitters or cycle.delivery.min() < 1) and transit.weights is None
    if is_chancy and _draws_settle(forecaster, cycle, transit):
        # Here the formula is only close. Drawn fates replace it where they show it to be off, beyond their own noise.
        drawn = np.array(list(forecaster.replays(cycle, table, transit, 16)))
        if np.isfinite(drawn).all() and abs(drawn.mean() - mse) > 3 * drawn.std(ddof=1) / 4:
            mse = float(drawn.mean())
    return mse, _start_caveats(forecaster, cycle, table, transit, mse)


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
    if not abs(excess) > (0.02 * mse or 1e-12 * riccati.error(np.diag(riccati.sizes(cycle) ** 2))):
        return []
    return [
        f"The plan is for the steady state, but the start from `P0` moves a run's mean error by {excess:+.2g}, "
        f"beside the planned {mse:.2g}. Lengthen `warmup` to compare them."
    ]


def caveats(setup: Setup, *, channels: bool = True) -> list[str]:
    """A warning for each thing in a planned setup that its forecast leaves out."""
    notes = []
    if unknown := [each.name for each in setup.sensors if each.trigger.share_sent(each) is None]:
        notes.append(f"{some(unknown)} event-triggered, but the plan assumes that every sample is sent.")
    if smart := [each.name for each in setup.sensors if each.trigger.sends_estimates]:
        notes.append(f"{some(smart)} sending estimates, but the plan assumes plain samples.")
    if (late := getattr(setup.estimator, "late", "replay")) != "replay":
        notes.append(f"The plan assumes that late packets are replayed, but `estimator.late` is {late!r}.")
    if "horizon" in setup.estimator.model_fields_set:
        notes.append("The plan assumes that no packet is older than `estimator.horizon`.")
    if setup.estimator.model or setup.dynamics.disturbance is not None:
        notes.append("The plan assumes that the filter's model is right, so it forecasts `predicted_mse`, not `mse`.")
    if setup.outages or (setup.energy and setup.energy.battery):
        notes.append("The plan assumes that no node or link ever goes down.")
    if setup.plant.natural_duration() is not None:
        notes.append(
            "The plan assumes that the recording follows the model, and leaves out its gaps and its own noise."
        )
    return notes + (_channel_caveats(Layout(setup)) if channels else [])


def _channel_caveats(layout: Layout) -> list[str]:
    notes = []
    for medium, carried in layout.carried.items():
        link = carried[0].link
        law = link.settings.delay_law(layout, medium)
        if law.assumes:
            notes.append(
                f"Channel {link.channel!r} is of the kind {link.settings.kind!r}, which has no delay law of its own. "
                f"The plan assumes {law.assumes}. Check it by simulation, or use `cosim tune`."
            )
        elif law.ignored:
            notes.append(
                f"The plan assumes that channel {link.channel!r} serves every packet in order of arrival, "
                f"and leaves out its {' and '.join(f'`{key}`' for key in law.ignored)}."
            )
        if any(isinstance(each.link.loss, LossModel) for each in carried):
            notes.append(
                f"The plan assumes that losses on channel {link.channel!r} are independent, at their mean rate."
            )
    return list(dict.fromkeys(notes))
