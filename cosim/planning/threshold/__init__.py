"""Thresholds that make event triggers send at a given rate, so that policies are compared at equal load."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from cosim.errors import ScenarioError
from cosim.files.text.units import format_quantity
from cosim.planning.base import Curve, Infeasible, Planner, Proposal, Simulate, table
from cosim.planning.sensors import BySensor, each_sensor, packet_bits, sensor_key
from cosim.planning.threshold.calibration import KEYS, TOLERANCE, Thresholds, threshold_key
from cosim.planning.threshold.fleets import Fleet, alike_plants
from cosim.planning.threshold.trials import Trials, needs_trials
from cosim.routing.layout import Layout
from cosim.scenario import kinds
from cosim.scenario.kinds import register
from cosim.scenario.resolving.graph import some
from cosim.scenario.scenario import Variant
from cosim.scenario.values.fields import Bitrate, Frequency, positive, show_time


@register("threshold")
class Threshold(Planner):
    """Choose `delta` or `alpha` for each event-triggered sensor."""

    rate: BySensor[Annotated[Frequency, AfterValidator(positive)]] = Field(default_factory=dict)
    """Packets a second from each such sensor: one rate, or a table by name."""
    budget: Bitrate | None = None
    """The bit rate of all sensors together, with headers and every hop on a shared medium."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.rate) == (self.budget is not None):
            problem = "both `rate` and `budget` are given" if self.rate else "it has no target"
            raise ScenarioError(problem, 'Give one of `rate = "5 Hz"` and `budget = "500 bit/s"`.', key="rate")
        return self

    @classmethod
    def complete(cls, document: dict[str, Any]) -> dict[str, Any]:
        sensors, plan = document.get("sensors"), document["plan"]
        if not isinstance(sensors, Mapping):
            return document
        rate = plan.get("rate") if isinstance(plan, Mapping) else None
        named = rate if isinstance(rate, Mapping) and "*" not in rate else sensors
        filled = {name: _with_threshold(sensor) for name, sensor in sensors.items() if name in named}
        return {**document, "sensors": {**sensors, **filled}}

    def plan_with(self, variant: Variant, simulate: Simulate) -> Proposal:
        setup = variant.setup
        rates = each_sensor(self.rate, setup.sensors, "rate")
        tuned = [i for i, each in enumerate(setup.sensors) if threshold_key(each) and (self.budget or rates[i])]
        plain = [each.name for each in setup.sensors if not threshold_key(each) and each.name in self.rate]
        if plain or not tuned:
            problem = f"{some(plain)} without a threshold" if plain else "no sensor has a threshold to set"
            mend = 'Give the policy such as `"sensors.*.trigger" = "send_on_delta"`.'
            raise ScenarioError(problem, mend, key="plan.rate" if self.rate else "plan.budget")
        fleets: Sequence[Fleet | Trials] = (
            [Trials(setup, tuned, rates, simulate)] if needs_trials(setup, tuned) else alike_plants(setup, tuned, rates)
        )
        targets = self._share(variant, fleets) if self.budget else [rate or 0.0 for rate in rates]

        chosen: dict[int, float | list[float]] = {}
        rows, notes, listening, durations, drawn = [], [], [], [], 0
        for fleet in fleets:
            for calibration, scale in fleet.solve(targets):
                notes += self._misses(calibration, targets[calibration.places[0]], scale)
                values = calibration.thresholds(scale)
                chosen |= dict.fromkeys(calibration.places, values if values[1:] else values[0])
                listening += [setup.sensors[index].name for index in calibration.places if calibration.listens]
                for tried, counts in sorted(calibration.counts.items()):
                    row = {"sensor": calibration.sensor.name, "threshold": max(calibration.thresholds(tried))}
                    rows.append(row | {"rate": np.mean(counts), "paths": len(counts), "chosen": tried == scale})
            durations.append(calibration.setup.duration)
            drawn += len(calibration.counts[scale])
        overrides = {
            sensor_key(each, "trigger", threshold_key(each)): chosen[i] for i in tuned for each in [setup.sensors[i]]
        }
        if listening:
            notes.append(
                f"{some(listening)} steered by the network, but calibrated as if every packet arrived at once."
            )
        if min(durations) < setup.duration:
            notes.append(f"The thresholds are calibrated on the first {show_time(min(durations))} of a run only.")
        curve = Curve("threshold", ("rate",), "threshold", "packets a second", by="sensor")
        method = "calibration by trial runs" if isinstance(fleets[0], Trials) else f"calibration on {drawn} paths"
        return Proposal(overrides, candidates=table(rows), warnings=tuple(notes), curve=curve, method=method)

    def _share(self, variant: Variant, fleets: Sequence[Fleet | Trials]) -> list[float]:
        """Packet rates that use up the budget, and are equal as far as each sensor can send so much or so little."""
        from scipy.optimize import brentq

        assert self.budget
        layout, sensors = Layout(variant.setup), variant.setup.sensors
        bits = np.array([packet_bits(layout, sensor) for sensor in sensors])
        reach = np.array([[flow.rate] * 2 for flow in layout.flows[: len(sensors)]])
        for fleet in fleets:
            for each in fleet.calibrations():
                reach[each.places] = each.reach()
        least, most = reach.T
        low, high = bits @ least, bits @ most
        if not low * (1 - TOLERANCE) <= self.budget <= high * (1 + TOLERANCE):
            spelled = [format_quantity(float(f"{rate:.4g}"), "bitrate") for rate in (self.budget, low, high)]
            span = f"from {spelled[1]} to" if low else "up to"
            mend = f"Give {span} {spelled[2]}, or change the sensors' periods and intervals."
            raise Infeasible(f"no thresholds make the sensors send {spelled[0]}", mend, key="plan.budget")
        budget = float(np.clip(self.budget, low, high))
        level = brentq(lambda rate: bits @ np.clip(rate, least, most) - budget, 0, most.max())
        return np.clip(level, least, most).tolist()

    def _misses(self, calibration: Thresholds, target: float, scale: float) -> list[str]:
        """Raise `Infeasible` if the rate misses its target. A trigger that sends in cycles only gets a warning."""
        rate, error = calibration.rate(scale), calibration.standard_error(scale)
        if abs(rate - target) <= max(TOLERANCE * target, 2 * error):
            return []
        least, most = calibration.reach()
        sensor, key = calibration.sensor, "plan.budget" if self.budget else "plan.rate"
        problem = f"no threshold makes {sensor.name!r} send {target:.4g} packets a second"
        setup, finer = calibration.setup, "" if sensor.range is None else ", or give it more `bits`"
        if target > most:
            limit = "`min_interval`" if sensor.trigger.most_sent(sensor) < 1 else "its period"
            mend = f"It sends at most {most:.4g}. Ask for less, or shorten {limit}{finer}."
        elif target < least:
            limit = "max_silence" if getattr(sensor.trigger, "max_silence", None) else "duration"
            mend = f"It sends at least {least:.4g}. Ask for more, or lengthen `{limit}`."
        elif not rate:
            mend = f"That is too few to count in {show_time(setup.duration - setup.warmup)}. Ask for more{finer}."
        elif sensor.trigger.sends_in_cycles:
            instead = f"{rate:.4g} packets a second, not {target:.4g}"
            return [f"The rate of {sensor.name!r} moves in steps, so it sends {instead}."]
        else:
            mend = f"The rate moves in steps, and the nearest is {rate:.4g}. Ask for that{finer}."
        raise Infeasible(problem, mend, key=key)


def _with_threshold(sensor: Any) -> Any:
    """A sensor's table, and those of its members, with a stand-in for a threshold that it leaves out."""
    if not isinstance(sensor, Mapping):
        return sensor
    filled, trigger = dict(sensor), sensor.get("trigger")
    trigger = {"kind": trigger} if isinstance(trigger, str) else trigger
    if isinstance(trigger, Mapping) and (kind := kinds.find("trigger", trigger.get("kind"))):
        filled["trigger"] = {**{key: 1.0 for key in KEYS if key in kind.model_fields}, **trigger}
    if isinstance(members := sensor.get("members"), Mapping):
        filled["members"] = {name: _with_threshold(member) for name, member in members.items()}
    return filled
