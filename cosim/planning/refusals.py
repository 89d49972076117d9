"""Why no plan exists. Each reason is tested on the scenario before it is given."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats
from cosim.planning.base import Infeasible
from cosim.planning.forecast import ROUGH, Forecast, Forecaster
from cosim.planning.loops.solver import MOST_UNDER_WAY, Doubt
from cosim.planning.part import Part
from cosim.planning.sensors import is_on
from cosim.planning.timetable import share, timetable
from cosim.queueing.models import Framed
from cosim.queueing.transit import FULL, Routes
from cosim.routing.layout import Layout
from cosim.scenario.resolving.graph import some
from cosim.scenario.setup import Sensor
from cosim.scenario.values.fields import show_time

_STEEPEST = math.log(1e6)  # growth between two samples


class Advice(NamedTuple):
    """How a planner's keys would let the sensors send less or sample faster, in words. Empty where they cannot."""

    lighter: str = ""
    faster: str = ""


def require_detectable(parts: Sequence[Part]) -> None:
    for part in {part.kind: part for part in reversed(parts)}.values():
        if modes := part.reduction.unseen():
            problem = f"no sensor sees {modes[0].describe(part.reduction.model.states)}, so its error never settles"
            mend = "Add a sensor that measures it, or take it out of the plant."
            raise _of_plant(parts, part, Infeasible(f"{problem}, whatever the plan", mend, key="plan"))


def explain(forecaster: Forecaster, sensors: Sequence[Sensor], forecast: Forecast, advice: Advice) -> Infeasible:
    """Why even these sensors, the likeliest to work, have no finite error. The causes are added one at a time."""
    if refusal := forecast.refusal:
        return Infeasible(refusal.problem, refusal.mend, key=refusal.key)
    if math.isnan(forecast.delay) and forecast.load > FULL:
        return _overload(forecaster, sensors, forecast.load, advice)
    if math.isnan(forecast.delay) and forecast.load:
        problem = f"the delay model gives no delay even for the lightest load, {forecast.load:.0%}"
        return Infeasible(problem, _either("extend it to that load", advice.lighter), key="plan.model")
    if forecast.delivery == 0:
        return Infeasible("no packet ever arrives", "Lower the loss on the sensors' routes.", key="plan")
    index = int(np.argmax(forecast.objectives)) if len(forecast.errors) else 0
    return _of_plant(
        forecaster.parts, forecaster.parts[index], _unsettled(forecaster, index, sensors, forecast, advice)
    )


def _of_plant(parts: Sequence[Part], part: Part, reason: Infeasible) -> Infeasible:
    if all(other.plant == part.plant for other in parts):
        return reason
    return Infeasible(f"in plant {part.plant!r}, {reason.problem}", reason.mend, key=reason.key)


def _unsettled(
    forecaster: Forecaster, index: int, candidate: Sequence[Sensor], forecast: Forecast, advice: Advice
) -> Infeasible:
    """For the part at this `index`, whose packets the network carries."""
    part, network = forecaster.parts[index], forecaster.network
    if part.loop and Doubt.CROWDED in forecast.doubts:
        problem = f"over {MOST_UNDER_WAY} packets of the loop are under way at once, which is too many to forecast"
        return Infeasible(problem, "Allow longer periods, or search by simulation with `cosim tune`.", key="plan")
    if part.loop:
        mend = _either(advice.faster, "cut its delays or its losses", "change the controller")
        return Infeasible("the loop is not stable in the mean square, so its cost has no bound", mend, key="plan")
    sensors, delivery = part.own(candidate), forecaster.by_sensor(candidate, forecast)[1][part.sensors]
    on, growth = list(filter(is_on, sensors)), part.reduction.growth
    table = forecast.packets[index].table if forecast.packets else timetable(forecaster.setup, sensors, ROUGH // 8)

    def settles(delivery: Floats, chance: Floats = table.chance) -> bool:
        """With no delay, each sensor's `delivery`, and each sample's `chance` to be sent."""
        cycle = part.cycle(candidate, replace(table, chance=chance), delivery[table.sensors])
        return math.isfinite(part.mean(cycle, np.zeros((1, len(chance))), np.ones(1)))

    if not settles(np.ones(len(sensors)), np.ones(len(table.ticks))):
        if growth * (period := max((sensor.period for sensor in on), default=0)) > _STEEPEST:
            problem = f"the plant is so unstable that its error outgrows floating point within {show_time(period)}"
            return Infeasible(problem, _either("check the signs in `A`", advice.faster), key="plan")
        problem = "no candidate gives an error that settles: at these sampling times the sensors miss a mode"
        return Infeasible(problem, "Allow other periods, or add a sensor.", key="plan")
    if not settles(np.ones(len(sensors))):
        problem = f"the plant is unstable and a trigger sends as little as {min(map(share, on)):.1%} of its samples"
        mend = _either("let the triggers send more of them", advice.faster)
        return Infeasible(f"{problem}, so the mean error has no bound", mend, key="plan")
    if not settles(delivery):
        return _loss(sensors, delivery, network.delivery[part.sensors], settles, advice)

    if not forecast.varies:
        problem = f"the error outgrows floating point within a packet's delay, {show_time(round(forecast.delay))}"
        return Infeasible(problem, "Shorten the delay, or check the signs in `A`.", key="plan")
    problem = "the plant is unstable, and its error grows faster than long delays become rare"
    stated = network.model and network.model.service
    mends = ["shorten `service`" if stated else "raise the channel's `bitrate`" * network.takes_time]
    return Infeasible(problem, _either(*mends, "narrow the spread of `delay`" * network.jitters), key="plan")


def _overload(forecaster: Forecaster, sensors: Sequence[Sensor], load: float, advice: Advice) -> Infeasible:
    setup, model = forecaster.setup, forecaster.network.model
    layout = forecaster.network.with_sensors(sensors)
    loads = Routes(layout).loads()
    channel = max(loads, key=loads.__getitem__) if forecaster.network.takes_time and loads else None
    where = "the network" if channel is None else f"channel {channel!r}"
    problem = f"{where} is overloaded: even the lightest candidate offers it {load:.0%} of its capacity"
    if isinstance(model, Framed) or (model and model.service):
        key = "frame" if isinstance(model, Framed) else "service"
        mend = _either(f"shorten `{key}` by more than {math.ceil(100 - 100 * FULL / load)}%", advice.lighter)
        return Infeasible(problem, mend, key="plan")

    # Traffic that is given as a `load` grows with the capacity, and none shrinks when the sensors send less.
    quiet = forecaster.network.with_sensors([replace(each, period=10**18) for each in sensors])
    others = max(Routes(quiet).loads().values(), default=0.0)
    rated = replace(layout.setup, traffic={k: v for k, v in setup.traffic.items() if v.load is None})
    fixed = load - max(Routes(Layout(rated)).loads().values(), default=0.0) if rated.traffic != setup.traffic else 0.0
    if fixed >= FULL:
        return Infeasible(problem, "First cut the competing traffic, whose `load` alone fills it.", key="plan")
    mend = _either(
        f"raise its capacity by more than {math.ceil(100 * (load - fixed) / (FULL - fixed) - 100):,}%",
        "cut the competing traffic" * (others > 0.001 and load - others < FULL),
        advice.lighter * (others < FULL),
    )
    return Infeasible(problem, " ".join([*layout.check(), mend]), key="plan")


def _loss(
    sensors: Sequence[Sensor], delivery: Floats, unloaded: Floats, settles: Callable[[Floats], bool], advice: Advice
) -> Infeasible:
    """`unloaded` is each sensor's delivery if no buffer refused a packet."""
    dead = [sensor.name for sensor, arrives in zip(sensors, delivery, strict=True) if is_on(sensor) and not arrives]
    if dead and settles(np.where(delivery > 0, delivery, 1)):
        problem = f"{some(dead)} needed for the error to settle, but never heard"
        return Infeasible(problem, "Lower the loss on the route.", key="plan")

    needed = bisect_left(range(1000), True, key=lambda each: settles(np.full(len(sensors), each / 1000))) / 1000
    period = show_time(min(sensor.period for sensor in sensors if is_on(sensor)))
    refused = bool((delivery < unloaded * (1 - 1e-9))[list(map(is_on, sensors))].any())
    lossy = bool(unloaded.min() < 1)
    arrived = np.average(delivery, weights=[share(sensor) / sensor.period for sensor in sensors])
    problem = f"the plant is unstable and {1 - arrived:.1%} of the packets are lost"
    mend = _either(
        "lower the loss" * lossy,
        "add retries" * (lossy and not refused),
        "lengthen the channel's `buffer`" * refused,
        advice.faster * (not refused),
    )
    least = "all" if needed == 1 else f"more than {needed:.1%}"
    mend = f"At a period of {period}, {least} must arrive{' from each sensor' * (len(sensors) > 1)}. {mend}"
    return Infeasible(f"{problem}, so the mean error has no bound", mend, key="plan")


def _either(*mends: str) -> str:
    """A sentence of those that are not empty."""
    *first, last = [each for each in mends if each] or ["shorten the delays"]
    text = f"{', '.join(first)}, or {last}." if first else f"{last}."
    return text[0].upper() + text[1:]
