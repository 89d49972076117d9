"""Where a stated step itself sways the figures, and a step that would not."""

import math
from collections import Counter
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from cosim.estimation.arrivals import Arrivals
from cosim.numerics.arrays import Floats
from cosim.routing.layout import Layout
from cosim.scenario.resolving.steps import tidy_below
from cosim.scenario.setup import Sensor, Setup
from cosim.scenario.values.fields import SECOND, show_time

_NOTICEABLE, _HARMLESS = 0.05, 0.01  # shares of the error
_CROWDED, _SPARSE = 0.1, 0.03  # other senders that a packet meets on its tick, and would not meet otherwise


def _advice(setup: Setup, longest: float) -> str:
    """Any part of the step fits the periods and phases that the step does."""
    least = math.ceil(setup.step / max(longest, 1))
    tidy = (math.gcd(setup.step, tidy_below(longest / shrink)) for shrink in (1, 2, 4))
    whole = (setup.step // parts for parts in range(least, 4 * least) if setup.step % parts == 0)
    step = next((each for each in tidy if 4 * each > longest), 0) or next(whole, Fraction(setup.step, least))
    is_continuous = all(plant.kind.is_continuous() for plant in setup.plants)
    free = "Leave `step` out for the figures of continuous time, or set" if is_continuous else "Set"
    return f'{free} `step = "{show_time(step)}"`.'


def crowded_phases(layout: Layout) -> list[str]:
    """A warning if random or staggered phases fall on so few ticks that the channels see other traffic."""
    setup, longest = layout.setup, math.inf
    if setup.continuous_time or any(plant.dynamics.discrete for plant in setup.plants):
        return []
    for carried in layout.carried.values():
        own = {
            flow.origin: (flow, link)
            for flow, link, _ in carried[::-1]
            if isinstance(flow.origin, Sensor) and flow.origin.spread and not flow.origin.timing[3]
        }
        airtime = min((link.airtime(flow.bits) for flow, link in own.values()), default=0)
        if 0 < airtime < setup.step:
            longest = min(
                longest, _uncrowded(setup, [(sensor, flow.rate) for sensor, (flow, _) in own.items()], airtime)
            )
    if longest >= setup.step:
        return []
    return [
        f"The `step` of {show_time(setup.step)} sways the result: random and staggered phases fall on its ticks, so "
        f"sensors that would send apart send at the same instant. {_advice(setup, longest)}"
    ]


def _uncrowded(setup: Setup, senders: list[tuple[Sensor, float]], airtime: int) -> float:
    """The longest step that does not bunch these senders, with their packets a second; or the stated one."""
    longest = float(setup.step)
    rates = [rate / SECOND for sensor, rate in senders if sensor.random_phase]
    others = sum(rate for _, rate in senders) / SECOND - max(rates, default=math.inf)
    if others * (setup.step - airtime) > _CROWDED:
        longest = max(airtime / 4, _SPARSE / others)
    for period, count in Counter(sensor.period for sensor, _ in senders if not sensor.random_phase).items():
        if count * setup.step > period:
            longest = min(longest, max(period / count, airtime))
    return longest


class Rounding:
    """How long the packets wait for the next tick, and what that does to the error."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._waits, self._count = np.zeros(len(setup.sensors)), np.zeros(len(setup.sensors))

    def add(self, delivered: Arrivals) -> None:
        some = slice(None, None, 7 if len(delivered.source) > 700 * len(self._count) else 1)
        source, waits = delivered.source[some], -delivered.arrived[some] % self._setup.step
        waits = waits - delivered.lead[some]  # A sample between ticks holds the value of the last.
        self._waits += np.bincount(source, waits, len(self._count))
        self._count += np.bincount(source, minlength=len(self._count))

    def warnings(self, plants: Iterable[tuple[Setup, Floats]]) -> dict[str, str]:
        """Each continuous plant comes with its filter's mean covariance.

        A wait of half a tick gives the error of continuous time, and none gives that of the ticks, as stated.
        """
        step, error, growth = self._setup.step, 0.0, 0.0
        for setup, covariance in plants:
            (F, Q), weights = setup.model.transition(step), setup.model.weights
            error += float(weights @ covariance.diagonal())
            growth += float(weights @ (F @ covariance @ F.T + Q - covariance).diagonal())
        waits = self._waits / np.maximum(self._count, 1) / step
        sway = np.minimum(waits, np.abs(waits - 0.5)) @ self._count / max(self._count.sum(), 1) * growth
        if not sway > _NOTICEABLE * error > 0:
            return {}
        advice = _advice(self._setup, step * 2 * _HARMLESS * error / growth)
        return {
            "step": f"The `step` of {show_time(step)} sways the result: a packet counts only from the next tick, which "
            f"moves the error by about {sway / error:.0%}. {advice}"
        }
