"""From a pattern of turns to the overrides that run it."""

import math
from fractions import Fraction
from typing import Any

from cosim.planning.base import Infeasible
from cosim.planning.loops.controllers import Controllers
from cosim.planning.periods import Time, common_multiple, exact_period, on_grid, simplest, spelled, with_period
from cosim.planning.refusals import Advice
from cosim.planning.sensors import sensor_key
from cosim.queueing.laws import delay_law
from cosim.queueing.transit import exact_slot
from cosim.routing.flows import COMMAND, Flow
from cosim.routing.layout import Layout
from cosim.scenario.scenario import Variant
from cosim.scenario.values.fields import SECOND, show_time
from cosim.scenario.values.keys import join

IDLE = -1
Pattern = tuple[int, ...]  # the index of the sensor that hands a packet over at each turn, repeated

_MOST_SLOTS = 1000  # in one turn
_MARGIN = 1.25  # on the slots of what comes by chance


def everyone(variant: Variant) -> Variant:
    """With every sensor sending all its samples."""
    return variant.override({sensor_key(sensor, "trigger"): {"kind": "periodic"} for sensor in variant.setup.sensors})


class Turns:
    """Turns come every `period` from time 0. A sensor samples its processing delay before its turn, on its grid."""

    def __init__(self, variant: Variant, period: Time | None) -> None:
        self.variant = variant
        setup = variant.setup
        self.round_robin: Pattern = tuple(range(len(setup.sensors)))
        self.notes: list[str] = []
        period = period and on_grid(period, variant, "period")
        is_discrete = all(plant.model.discrete for plant in setup.plants)
        self.period = period or (setup.step if is_discrete else min(map(exact_period, setup.sensors)))
        self.leads = [-(-sensor.processing_delay // setup.grid) * setup.grid for sensor in setup.sensors]
        self._layout = Layout(everyone(variant).setup)
        self._controllers = Controllers(self._layout.setup)
        self._follows = len(setup.plants) == 1  # Among several, each controller would send a command at every turn.
        self._slots: dict[str, Time] = {}  # their length, for each channel whose table the plan writes
        for medium, carried in self._layout.carried.items():
            link = carried[0].link
            if (schedule := delay_law(self._layout, medium).schedule) and link.settings.shared:
                self._slots[link.channel] = exact_slot(schedule)
            elif schedule:
                self.notes = [f"Each link of channel {link.channel!r} has its own frame, which the plan leaves alone."]
        self.has_slots = bool(self._slots)
        if self.has_slots:
            self._fit_slots(period)
        self.advice = Advice(
            "lengthen `period`", "shorten `period`" * (self.period > setup.grid and not self.has_slots)
        )

    def sends(self, pattern: Pattern, index: int) -> list[int]:
        """Whether each of a sensor's samples is sent, from its first on."""
        first = -(-self.leads[index] // self.period)  # the turn that its first sample is for
        return [int(pattern[(first + turn) % len(pattern)] == index) for turn in range(len(pattern))]

    def overrides(self, pattern: Pattern) -> dict[str, Any]:
        overrides: dict[str, Any] = {}
        for index, (sensor, lead) in enumerate(zip(self.variant.setup.sensors, self.leads, strict=True)):
            send = self.sends(pattern, index) if index in pattern else [0]
            overrides[sensor_key(sensor, "period")] = spelled(self.period, self.variant)
            overrides[sensor_key(sensor, "phase")] = show_time(int(-lead % self.period))
            overrides[sensor_key(sensor, "trigger")] = {"kind": "pattern", "send": send}
        if self._follows:
            sensors = [with_period(sensor, self.period) for sensor in self.variant.setup.sensors]
            overrides |= self._controllers.overrides(sensors, self.variant)
        for channel, slot in self._slots.items():
            rows = [self._owners(channel, index) for index in pattern]
            overrides[join("channels", channel, "slot")] = spelled(slot, self.variant) if slot % 1 else show_time(slot)
            overrides[join("channels", channel, "slots")] = [
                node for row in rows for node in (*row, *[""] * (self.period // slot - len(row)))
            ]
        return overrides

    def _owners(self, channel: str, index: int) -> list[str]:
        """Of one turn's slots: the nodes along the sensor's route, and then those of commands and competing traffic."""

        def along(flow: Flow, packets: float) -> list[str]:
            hops = [link for link in self._layout.route(flow) if link.channel == channel]
            counts = [
                math.ceil(packets * link.attempts * (_MARGIN if link.attempts > 1.001 else 1) - 1e-3) for link in hops
            ]
            return [link.source for link, count in zip(hops, counts, strict=True) for _ in range(max(1, count))]

        flows = self._layout.flows
        owners = [] if index == IDLE else along(flows[index], 1)
        shared: dict[str, float] = {}  # attempts in a turn, by node, for the commands that keep their own time
        for plant, controlled in self._controllers.of.items():
            for flow in self._layout.command_flows[plant]:
                if index in controlled.starters or (controlled.leaders and self._follows):
                    owners += along(flow, 1)
                elif not controlled.starters:
                    for link in filter(lambda link: link.channel == channel, self._layout.route(flow)):
                        attempts = link.attempts * (_MARGIN if link.attempts > 1.001 else 1) * flow.rate
                        shared[link.source] = shared.get(link.source, 0) + attempts * self.period / SECOND
        owners += [node for node, attempts in shared.items() for _ in range(math.ceil(attempts - 1e-9))]
        for flow in flows[len(self.round_robin) :]:
            owners += (
                along(flow, _MARGIN * flow.rate * self.period / SECOND) if flow.rate and flow.role != COMMAND else []
            )
        return owners

    def _needed(self, channel: str) -> int:
        return max(len(self._owners(channel, index)) for index in self.round_robin)

    def _own_slot(self, least: Time, needed: int) -> Time:
        """The longest slot that divides a turn into as many as are `needed`. Else the turn grows to hold them."""
        grid = self.variant.setup.grid
        if self.variant.setup.continuous_time:
            return max(least, simplest(Fraction(self.period, needed)))
        lengths = (self.period // parts for parts in range(needed, _MOST_SLOTS))
        slot = max(least, next((each for each in lengths if each and self.period % each == 0), least))
        if slot.denominator == 1 and self._unit(slot) <= _MOST_SLOTS * slot:
            return slot
        return simplest(Fraction(max(self.period, -(-least * needed // grid) * grid), needed))

    def _unit(self, *slots: Time) -> Time:
        """The shortest time that holds a whole number of each, and of ticks if there are any."""
        times = slots if self.variant.setup.continuous_time else (*slots, self.variant.setup.step)
        return Fraction(common_multiple(times), math.gcd(*(time.denominator for time in times)))

    def _fit_slots(self, stated: Time | None) -> None:
        """Make a turn the least whole number of ticks and of slots that has room for the longest route."""
        setup, least = self.variant.setup, stated or 1
        for channel, slot in self._slots.items():
            if getattr(setup.channels[channel], "slot", slot) is None:  # Its length is ours to choose.
                self._slots[channel], least = self._own_slot(slot, self._needed(channel)), self.period
        unit = self._unit(*self._slots.values())
        self.period = -(-least // unit) * unit
        while (room := max(slot * self._needed(channel) for channel, slot in self._slots.items())) > self.period:
            if room > _MOST_SLOTS * max(self._slots.values()):
                problem = "the competing traffic and the retries leave the sensors no slots"
                raise Infeasible(problem, "Shorten `slot`, or cut the traffic or the loss.", key="plan")
            self.period = -(-room // unit) * unit
        self.period = simplest(self.period)
        if unit > _MOST_SLOTS * min(self._slots.values()):
            what = "the channels' slots" if setup.continuous_time else "ticks and slots"
            slot = max(self._slots.values())
            mend = f'Give each TDMA channel `slot = "{show_time(-(-slot // setup.grid) * setup.grid)}"`.'
            raise Infeasible(f"{what} start together only every {show_time(unit)}", mend, key="plan")
        if stated and self.period != stated:
            problem = f"{spelled(stated, self.variant)} is not a whole number of slots with room for every hop"
            raise Infeasible(problem, f"Use {spelled(self.period, self.variant)}.", key="plan.period")
